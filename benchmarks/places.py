"""Reading a large curvilinear grid, and placing readings on it."""

import time

import numpy as np
import xarray as xr

import hpc_enkbf as enkbf

SHAPES = (1, 3163, 3163), (40, 500, 500)


def measure() -> dict[str, list[dict]]:
    rows, rng = [], np.random.default_rng(0)
    for levels, *sides in SHAPES:
        j, i = np.indices(sides) / sides[0]
        places = {
            "lon": (("j", "i"), 40 * i - 10 * j + 3 * np.sin(3 * j), {"units": "degrees_east"}),
            "lat": (("j", "i"), 20 + 10 * i + 40 * j, {"units": "degrees_north"}),
            "depth": 5.0 * np.arange(levels),
        }
        data = xr.Dataset({"t": (("depth", "j", "i"), np.ones((levels, *sides), "f4"))}, places)
        started, space = time.perf_counter(), enkbf.Space.of(data, "t")
        seconds = time.perf_counter() - started
        at = space.coords[rng.integers(space.size, size=10**6)] + [0.003, 0.003, 0]
        started, read = time.perf_counter(), space.interpolate(space.coords[:, 0].copy(), at)
        row = {"grid": f"{sides[0]} × {sides[1]} × {levels}", "Space.of, s": seconds}
        row["10⁶ readings, s"] = time.perf_counter() - started
        rows.append(row | {"largest error in longitude": float(np.nanmax(np.abs(read - at[:, 0])))})
    return {"places": rows}
