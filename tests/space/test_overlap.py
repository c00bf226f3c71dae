"""The transfers that come from positions: exact for linear fields, and never across land."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from hpc_enkbf import Grid, InputError, Space
from hpc_enkbf.space.overlap import alike, carried
from hpc_enkbf.space.space import space_for

KINDS = "bare", "grid", "file"


def centres(count, length=24.0, start=0.0):
    return start + (np.arange(count) + 0.5) * length / count


def plane(kind, x, y, land=lambda x, y: x < -99, period=None):
    wet = ~land(*np.meshgrid(x, y))
    grid = Grid({"y": y, "x": x}, wet)
    if kind == "file":
        data = xr.Dataset({"h": (("y", "x"), np.where(wet, 1.0, np.nan))}, {"x": x, "y": y})
        return Space.of(data, "h", period=period)
    return space_for(
        grid.size, grid.coords, period, "euclidean", None, (kind == "grid" and grid) or None
    )


def linear(space):
    return 1 + space.coords @ [0.3, -0.7, 0.02][: space.coords.shape[1]]


def exact(source, target, field=linear, where=slice(None), precision=1e-9):
    assert_allclose(
        (carried(source, target) @ field(source))[where], field(target)[where], 0, precision
    )


def reached(source, target):
    return np.diff(carried(source, target).indptr) > 0


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("counts", [(6, 12), (5, 24)])
def test_cell_centred_grids_are_exact_up_to_their_edges(kind, counts):
    coarse, fine = (plane(kind, centres(n), centres(n + 1)) for n in counts)
    exact(coarse, fine)
    exact(fine, coarse)


@pytest.mark.parametrize("kind", KINDS)
def test_masks_that_differ(kind):
    def land(x, y):
        return (x + y > 35) | ((x - 8) ** 2 + (y - 9) ** 2 < 9)

    coarse, fine = (plane(kind, centres(n), centres(n), land) for n in (8, 24))
    shared = ~land(*(3 * (fine.coords.T // 3) + 1.5))
    exact(coarse, fine, where=shared)
    exact(fine, coarse)
    assert not shared.all()
    assert_allclose(carried(coarse, fine).sum(axis=1), 1)


WALLS = {
    "straight": (lambda x, y: x == 12.5, lambda x, y: x > 12.5),
    "diagonal": (lambda x, y: x == y + 1, lambda x, y: x > y + 1),
}


@pytest.mark.parametrize("kind", KINDS[1:])
@pytest.mark.parametrize("wall", WALLS)
@pytest.mark.parametrize("walled", [8, 24])
def test_no_water_crosses_a_wall_that_one_grid_alone_has(kind, wall, walled):
    land, side = WALLS[wall]
    one = plane(kind, centres(24), centres(24), land)
    other = plane(kind, *[centres(walled)] * 2)
    other = other if walled == 8 else plane(kind, centres(12) + 0.3, centres(12) - 0.3)

    def basins(space):
        return linear(space) + 100.0 * side(*space.coords.T)

    for source, target in (one, other), (other, one):
        away = np.abs(target.coords - 12).max(axis=1) < 8
        dry = one.interpolator.reasons(target.coords) > 0
        dry |= land(*(np.floor(target.coords.T) + 0.5))
        mixed = abs(carried(source, target)) @ (
            (side(*source.coords.T) & ~land(*(np.floor(source.coords.T) + 0.5))) * 1.0
        )
        assert not mixed[~side(*target.coords.T) & ~dry].any()
        if walled == 8:
            exact(source, target, basins, away & ~dry)


@pytest.mark.parametrize("kind", KINDS)
def test_periodic_edges(kind):
    coarse, fine = (plane(kind, centres(n), centres(n), period=[24, 0]) for n in (12, 24))

    def across(space):
        return (space.coords[:, 0] + 12) % 24 + space.coords[:, 1]

    exact(coarse, fine, across, np.abs(fine.coords[:, 0] - 12) > 6)
    with pytest.raises(InputError, match="with the period"):
        carried(plane(kind, centres(6), centres(6)), fine)


def globe(lon, lat, bare):
    east, north = np.meshgrid(lon, lat) if np.ndim(lon) == 1 else (lon, lat)
    if bare:
        return Space(np.column_stack([east.ravel(), north.ravel()]), metric="sphere")
    dims = ("lat", "lon") if np.ndim(lon) == 1 else ("j", "i")
    coords = {
        name: (name if np.ndim(one) == 1 else dims, one, {"units": f"degrees_{way}"})
        for name, one, way in (("lon", lon, "east"), ("lat", lat, "north"))
    }
    return Space.of(xr.Dataset({"h": (dims, 0 * east + 1)}, coords), "h")


@pytest.mark.parametrize("bare", [False, True])
def test_the_sphere_with_two_kinds_of_longitude(bare):
    coarse = globe(centres(36, 360), centres(18, 180, -90), bare)
    fine = globe(centres(72, 360, -180), centres(36, 180, -90), bare)

    def smooth(space):
        lon, lat = np.radians(space.coords.T)
        return np.cos(lat) * np.sin(lon + 1) + np.sin(lat)

    exact(coarse, fine, smooth, precision=0.015)
    exact(fine, coarse, smooth, precision=0.004)


@pytest.mark.parametrize("bare", [False, True])
def test_a_curvilinear_region_across_the_date_line(bare):
    i, j = np.meshgrid(np.linspace(-1, 1, 21), np.linspace(-1, 1, 17))
    fine = globe((8 * i + 2 * j + j * j) % 360 - 180, 30 + 6 * j - i, bare)
    coarse = globe(centres(15, 45, 157.5), centres(10, 30, 15), bare)

    def sloping(space):
        return space.coords[:, 0] % 360 - 2 * space.coords[:, 1]

    exact(coarse, fine, sloping)
    inside = fine.interpolator.reasons(coarse.coords) == 0
    exact(fine, coarse, sloping, inside, 0.03 if bare else 1e-6)
    assert 15 < inside.sum() <= reached(fine, coarse).sum() < 45


def ocean(count, depths, names=("temp", "u", "zeta")):
    x, z = centres(count), xr.Variable("z", depths, {"units": "m", "positive": "down"})
    data = xr.Dataset(coords={"x": x, "y": x, "x_u": x[1:] - 12 / count, "z": z})
    floor = (data.z < 60 + 4 * data.y) * 1.0
    cells = {"temp": floor + 0 * data.x, "salt": floor + 0 * data.x, "u": floor + 0 * data.x_u}
    cells["zeta"] = 1 + 0 * data.y + 0 * data.x
    return Space.of(data.assign({k: v.where(v > 0) for k, v in cells.items()}), list(names))


def test_staggered_fields_on_other_levels_and_one_that_a_level_lacks():
    coarse = ocean(6, [5.0, 30, 55, 100], ("zeta", "u", "temp"))
    fine = ocean(12, [5.0, 15, 40, 55, 80, 120], ("temp", "salt", "u", "zeta"))

    def fields(space):
        return linear(space) + 50.0 * np.searchsorted(["salt", "temp", "u", "zeta"], space.fields)

    within = (fine.coords[:, 2] <= 55) & (fine.fields != "salt")
    exact(coarse, fine, fields, within)
    exact(fine, coarse, fields, coarse.coords[:, 2] <= 55)
    assert np.array_equal(reached(coarse, fine), fine.fields != "salt")
    assert (
        np.abs(carried(coarse, fine) @ fields(coarse) - fields(fine))[fine.fields != "salt"].max()
        < 4
    )


def test_a_shallow_level_does_not_reach_the_deep():
    shallow, deep = ocean(6, [2.0, 6, 10], ["temp"]), ocean(12, [2.0, 10, 14, 50], ["temp"])
    assert np.array_equal(reached(shallow, deep), deep.coords[:, 2] < 50)


@pytest.mark.parametrize("kind", KINDS)
def test_beyond_a_nested_region_nothing_is_reached(kind):
    coarse, nest = plane(kind, centres(8), centres(8)), plane(kind, *[centres(18, 6, 9)] * 2)
    exact(coarse, nest)
    exact(nest, coarse, where=(inside := np.abs(coarse.coords - 12).max(axis=1) < 3))
    assert np.array_equal(reached(nest, coarse), inside)


def test_states_with_no_position_are_paired_in_order():
    def line(count, names):
        coords = np.append(centres(count), np.full(len(names), np.nan))
        return Space(coords, fields=["h"] * count + names)

    coarse, fine = line(3, ["drag", "drag", "wind"]), line(6, ["wind", "heat", "drag", "drag"])
    found = carried(coarse, fine) @ [4.0, 12, 20, 1, 2, 3]
    assert_allclose(found, [*centres(6), 3, 0, 1, 2], 0, 1e-9)


def test_levels_that_do_not_overlap_are_refused():
    here, there = Space(centres(6)), Space(centres(12, start=100))
    with pytest.raises(
        InputError, match="do not overlap: one has states at 2 to 22, and the other"
    ):
        carried(here, there)
    named = [Space(centres(6), fields=[name] * 6) for name in ("temp", "salt")]
    assert alike(here, named[0]) and not alike(*named)
    with pytest.raises(InputError, match="one has temp at 2 to 22, and the other salt"):
        carried(*named)
    with pytest.raises(InputError, match=r"1 euclidean coordinate.*2 euclidean"):
        carried(here, plane("bare", centres(6), centres(6)))
