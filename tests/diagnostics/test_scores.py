"""Scores against known answers, and the commands that print and draw them."""

import shutil

import netCDF4
import numpy as np
import pandas as pd
import pytest
import restarts
import xarray as xr
from numpy.testing import assert_allclose
from runs import command
from scipy.stats import chisquare

import hpc_enkbf as enkbf
from hpc_enkbf.diagnostics.scores import RankCounts, Sums, scores
from hpc_enkbf.diagnostics.table import ranks_among
from hpc_enkbf.figures import cycle_maps, cycles
from hpc_enkbf.observations.placing import Status, placed_in
from hpc_enkbf.storage import readings_file
from hpc_enkbf.storage.cycles import Cycles

COUNT, LINE = 20_000, enkbf.Space(np.arange(20_000.0))


def twin(members=9, spread=2.0, stated=0.5, bias=0.0):
    """Independent states with a true spread of 2, read with a true error of 0.5."""
    rng = np.random.default_rng(members)
    y = rng.normal(0, 2, COUNT) + rng.normal(0, 0.5, COUNT)
    placed = placed_in(enkbf.Points(0 * y, y, stated**2, LINE.coords), LINE, COUNT)
    rank = ranks_among(rng.normal(bias, spread, (COUNT, members)), placed, 1)
    after = bias + spread**2 / (spread**2 + stated**2) * (y - bias)
    table = {"value": y, "error": stated, "forecast": bias, "forecast_sd": spread, "rank": rank}
    return pd.DataFrame(table).assign(analysis=after, field="a", status=0, members=members)


def scored(*pieces):
    total = Sums()
    for piece in pieces:
        total.add(piece)
    return scores(total.sums)


def histogram(bins, *pieces):
    ranks = RankCounts(bins)
    for piece in pieces:
        ranks.add(piece)
    return ranks.counts["a", 0]


def test_a_right_ensemble_has_the_known_scores():
    table, noise = twin(), 4 / np.sqrt(2 * COUNT)
    found = scored(table[:7000], table[7000:]).iloc[0]
    assert_allclose(found, scored(table).iloc[0])
    assert_allclose(found[["count", "spread", "stated", "expected"]], [COUNT, 2, 0.5, 4.25**0.5])
    assert_allclose(found[["rms", "desroziers"]], [4.25**0.5, 0.5], noise)
    assert_allclose(found["rms_after"], 0.25 / 4.25**0.5, noise)
    assert_allclose(found[["extreme", "extreme_expected"]], 0.2, 0, 4 * 0.4 / COUNT**0.5)
    assert_allclose(scored(twin(bias=0.3))["bias"], 0.3, 0, 4 * 2.1 / COUNT**0.5)
    assert np.isnan(scored(table.assign(status=Status.WITHHELD))["desroziers"]).all()


def test_rank_histograms_are_flat_only_for_a_right_ensemble():
    assert chisquare(histogram(10, twin())).pvalue > 1e-3
    assert chisquare(histogram(7, twin(), twin(members=12))).pvalue > 1e-3
    narrow, wide, high = (
        histogram(10, twin(**keys)) for keys in ({"spread": 1.6}, {"spread": 2.5}, {"bias": 0.4})
    )
    assert min(narrow[[0, -1]]) > 1.2 * narrow[5] and max(wide[[0, -1]]) < 0.8 * wide[5]
    assert high[0] > 1.3 * high[-1]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Two cycles, whose files count their times from different dates."""
    folder = tmp_path_factory.mktemp("cycles")
    restarts.write_members(folder)
    for k in 1, 2:
        restarts.write_readings(folder, 200, (24.0 * k - 3, 24.0 * k), k)
        output = {"folder": f"c{k}", "statistics": True}
        command(
            "analyse", restarts.write_job(folder, observations={"withhold": 0.3}, output=output)
        )
    shutil.copytree(folder / "c2", folder / "c3.work")
    return folder


def stored(folder):
    return pd.concat(xr.load_dataset(folder / f"c{k}/readings.nc").to_dataframe() for k in (1, 2))


def test_show_prints_the_scores_of_the_files(folder, monkeypatch):
    monkeypatch.setattr(readings_file, "_PIECE", 70)
    shown, table = command("show", folder / "c*").output, stored(folder)
    assert "c3.work: no finished analysis" in shown
    listed = command("show", folder / "c2", folder / "c1", folder / "c1/readings.nc").output
    assert listed.split("\n\n")[1:3] == shown.split("\n\n")[1:3]
    for status in Status.USED, Status.WITHHELD:
        own = table[(table.field == "u") & (table.status == status)]
        d, e = own.forecast - own.value, own.analysis - own.value
        line = next(v for v in shown.splitlines() if v.split()[:3] == ["u", "(m)", status.words])
        expected = [d.mean(), e.mean(), (d**2).mean() ** 0.5, (e**2).mean() ** 0.5]
        assert_allclose(np.array(line.split()[3:7], float), expected, 6e-3)


def test_plot_draws_the_numbers_of_the_files(folder, monkeypatch):
    drawn, table = {}, stored(folder)
    monkeypatch.setattr(cycles, "save", lambda figure, path: drawn.setdefault(path.name, figure))
    command("plot", folder / "c?")
    kinds = "time", "depth", "ranks", "map", "increment"
    names = {f"cycles-{field}-{kind}.png" for field in ("temp", "u") for kind in kinds}
    assert set(drawn) == names | {"cycles-zeta-increment.png"}
    used = table[(table.field == "u") & table.used]
    by_day = used.groupby(used.time.dt.day)
    dates, counts = drawn["cycles-u-time.png"].axes[0].lines[1].get_data()
    assert list(counts) == list(by_day.size())
    assert abs(dates - by_day.time.mean().to_numpy()).max() < np.timedelta64(1, "s")
    depth = drawn["cycles-u-depth.png"].axes[0]
    assert depth.yaxis_inverted() and depth.lines[1].get_xdata().sum() == len(used)
    both = [
        xr.load_dataset(folder / f"c{k}/statistics.nc").zeta_increment.squeeze() for k in (1, 2)
    ]
    mean = drawn["cycles-zeta-increment.png"].axes[1].collections[0].get_array()
    assert_allclose(mean.filled(np.nan), (both[0] + both[1]) / 2, 1e-6)
    assert list(cycle_maps._largest(np.array([1.0, -3, 2]), np.array([0, 0, 1]), 2)) == [-3, 2]


def test_a_map_keeps_readings_on_both_sides_of_the_date_line_in_place(tmp_path, monkeypatch):
    drawn, table = {}, twin().assign(time=0.0)
    lon, lat = np.random.default_rng(0).uniform([170, -5], [190, 5], (COUNT, 2)).T
    columns = {name: table[name].to_numpy() for name in table if name != "field"}
    columns["coords"] = np.column_stack([(lon + 180) % 360 - 180, lat])
    space, path = enkbf.Space(columns["coords"][:9], metric="sphere"), tmp_path / "a-readings.nc"
    readings_file.write_readings(path, columns, space, {}, {"members": 9})
    monkeypatch.setattr(cycles, "save", lambda figure, path: drawn.setdefault(path.name, figure))
    command("plot", path)
    x = drawn["a-readings-state-map.png"].axes[0].collections[0].get_offsets()[:, 0]
    assert_allclose([x.min(), x.max()], [170, 190], 0, 0.2)


def test_what_is_no_analysis_is_refused(folder, tmp_path):
    for path, why in (folder / "x*", "There is no"), (folder / "c3.work", "no finished analysis"):
        assert why in command("show", path, status=2).output
    assert "such as" in command("plot", folder, status=2).output
    assert "--component" in command("plot", folder / "c1", "--component", 0, status=2).output
    table = shutil.copytree(folder / "c1", tmp_path / "other") / "readings.nc"
    with netCDF4.Dataset(table, "r+") as file:
        file.field_units = "temp: K;"
    with pytest.raises(enkbf.InputError, match="one model at a time"):
        Cycles([folder / "c1", table])
    table.write_bytes(table.read_bytes()[:3000])
    assert "Cannot read" in command("show", table.parent, status=2).output
