"""Every pair of the larger features works together, or is refused by name."""

import itertools
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from checks import rms

import hpc_enkbf as enkbf

RNG = np.random.default_rng(0)
COUNT, DAYS = 240, 4
ROWS = pd.DataFrame(
    {
        "time": np.repeat(np.arange(1, 2 * DAYS + 1) / 2, COUNT // (2 * DAYS)),
        "lon": RNG.uniform(0, 12, COUNT),
        "lat": RNG.uniform(0, 8, COUNT),
    }
)


def field(lon, lat):
    return 1.2 + np.sin(lon / 2.5) * np.cos(lat / 3)


ROWS["value"] = field(ROWS.lon, ROWS.lat) + 0.2 * RNG.normal(size=COUNT)


def space_of(asked, step=1):
    lon, lat = np.arange(0.0, 13, step), np.arange(0.0, 9, step)
    bounds = {"ice": (0.0, None)} if "bounds" in asked else None
    if "grid" in asked:
        axes = {
            "lat": ("lat", lat, {"units": "degrees_north"}),
            "lon": ("lon", lon, {"units": "degrees_east"}),
        }
        fields = {"ice": (("lat", "lon"), np.zeros((len(lat), len(lon))))}
        fields |= {"rate": ((), 0.0)} if "parameter" in asked else {}
        return enkbf.Space.of(xr.Dataset(fields, axes), list(fields), bounds=bounds)
    coords = np.column_stack([one.ravel() for one in np.meshgrid(lon, lat)])
    names = ["ice"] * len(coords) + ["rate"] * ("parameter" in asked)
    coords = np.vstack([coords, [np.nan, np.nan]])[: len(names)]
    return enkbf.Space(coords, metric="sphere", fields=names, bounds=bounds)


def spread_on(space):
    """A factor of a smooth covariance, with a column of its own for any parameter."""
    centres = np.array(list(itertools.product(range(0, 13, 3), range(0, 9, 2))))
    bumps = np.nan_to_num(np.exp(-np.sum((space.coords[:, None] - centres) ** 2, axis=2) / 12))
    return np.column_stack([0.4 * bumps, 0.1 * np.isnan(space.coords[:, 0])])


def model_on(space):
    """A field that relaxes slowly, to 1 and any parameter."""
    free = np.isnan(space.coords[:, 0])
    A = 0.02 * (np.outer(~free, free) - np.diag(1.0 * ~free))
    return enkbf.Model(
        A=A,
        b=0.02 * ~free,
        R1_sqrt=0.1 * spread_on(space) * ~free[:, None],
        m0=1.0 * ~free,
        P0_sqrt=spread_on(space),
        space=space,
    )


def readings_of(asked):
    rows, keys = ROWS.assign(field="ice"), {"form": "points", "sd": 0.2, "start": 0.0}
    if "dates" in asked:
        rows["time"] = pd.Timestamp("2024-03-01") + pd.to_timedelta(rows.time, "D")
        keys |= {"start": "2024-03-01", "time_unit": "days"}
    if "flags" in asked:
        rows = pd.concat([rows.assign(qc=1), rows.assign(qc=4, value=99.0)])
        keys["keep"] = {"qc": [1]}
    keys |= {"cells": [0.5, 0.5]} if "cells" in asked else {}
    keys |= {"withhold": 0.2} if "withheld" in asked else {}
    keys |= {"cycle": 1.0} if "cycle" in asked else {}
    return enkbf.read_observations(rows, variables=["value"], coords=["lon", "lat"], **keys)


def settings_of(asked):
    keys = {"localization": enkbf.Localization("gaspari-cohn", 1200.0)}
    keys |= {"analysis": "letkf"} if "letkf" in asked else {}
    keys |= {"rotate": True} if "rotation" in asked else {}
    keys |= {"inflation": 0.02} if "inflation" in asked else {}
    return enkbf.FilterSettings("exact" if "exact" in asked else "deterministic", **keys)


def in_a_run(asked):
    space = space_of(asked)
    model, sizes = model_on(space), [20, 8][: 1 + ("levels" in asked)]
    others = [model_on(space_of(asked, 2))] * ("hierarchy" in asked)
    others += [spread_on(space) @ np.random.default_rng(1).normal(size=(26, 20))] * (
        "fixed" in asked
    )
    if others:
        model, sizes = enkbf.Hierarchy([*others, model]), [20] * len(others) + [6]
    plan = {"first": 2, "particles": sizes, "output_every": 1.0, "settings": settings_of(asked)}
    plan |= {"lag": 2.0 if "lag" in asked else None, "readings": "withheld" in asked}
    result = enkbf.run_filter(
        model, readings_of(asked), final_ensemble="exact" not in asked, **plan
    )
    assert all(np.isfinite(values).all() for values in result.fields.values())
    if "lag" in asked:  # A fixed level takes most of the gain, and corrects only the present.
        share = 0.8 if "fixed" in asked else 0.4
        assert error_of(result.smoothed_mean[0], space) < share * error_of(result.mean[0], space)
    if "grid" in asked:
        assert result.to_xarray().ice_mean.dims == ("time", "lat", "lon")
    members = [x for key, x in result.ensembles.items() if "fixed" not in asked or key[0] > 2]
    return SimpleNamespace(
        space=space,
        mean=result.mean[-1],
        variance=result.variance[-1],
        members=members,
        readings=result.readings,
    )


def in_one_analysis(asked):
    space, rng = space_of(asked), np.random.default_rng(1)

    def drawn(own):
        return 1.0 * ~np.isnan(own.coords[:, :1]) + spread_on(own) @ rng.normal(size=(26, 20))

    further = [(drawn(coarse := space_of(asked, 2)), coarse)] if "hierarchy" in asked else []
    further += [enkbf.FixedEnsemble(drawn(space), space)] * ("fixed" in asked)
    more = {"further": further} if further else {}
    done = enkbf.analyse(drawn(space), readings_of(asked), space, settings_of(asked), **more)
    x = done.ensemble
    return SimpleNamespace(
        space=space,
        mean=x.mean(axis=1),
        variance=x.var(axis=1),
        members=[x],
        readings=done.readings,
    )


def error_of(mean, space):
    return rms((mean - field(*space.coords.T))[space.fields == "ice"])


ALONE = (
    "letkf",
    "grid",
    "dates",
    "flags",
    "cells",
    "withheld",
    "hierarchy",
    "fixed",
    "parameter",
    "bounds",
    "rotation",
    "inflation",
)
OF_RUNS = "lag", "cycle", "levels", "exact"
REFUSED = {
    ("letkf", "exact"): "cannot take an analysis",
    ("withheld", "exact"): "readings = true cannot",
    ("hierarchy", "exact"): 'cannot take variant = "exact"',
    ("fixed", "exact"): 'cannot take variant = "exact"',
    ("bounds", "exact"): "cannot take bounds",
    ("rotation", "exact"): 'rotate is for .* variant = "exact"',
    ("inflation", "exact"): "cannot take inflation",
}
WARNED = {("hierarchy", "parameter"), ("fixed", "parameter")}
PAIRS = [(in_a_run, pair) for pair in itertools.combinations(ALONE + OF_RUNS, 2)]
PAIRS += [(in_one_analysis, pair) for pair in itertools.combinations(ALONE, 2)]


@pytest.mark.parametrize(
    ("how", "pair"), PAIRS, ids=[f"{f.__name__}-{a}-{b}" for f, (a, b) in PAIRS]
)
def test_a_pair(how, pair):
    if pair in REFUSED:
        with pytest.raises(enkbf.InputError, match=REFUSED[pair]):
            how(pair)
        return
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as said:
        found = how(pair)
    assert bool([one for one in said if "no position" in str(one.message)]) == (pair in WARNED)
    assert error_of(found.mean, found.space) < 0.15  # The prior's is 0.5.
    if "parameter" in pair:  # The readings say next to nothing of it.
        assert pair in WARNED or 0.001 < found.variance[-1] < 0.025
    if "bounds" in pair:
        assert all(x[:-1].min() >= 0 for x in found.members)
    if "withheld" in pair:
        unused = ~found.readings["used"] & np.isfinite(
            found.readings["analysis"] - found.readings["value"]
        )
        assert 0.1 < rms((found.readings["analysis"] - found.readings["value"])[unused]) < 0.4
