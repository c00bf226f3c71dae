"""The vertical coordinate of a variable, also where a file gives only a recipe for it.

The sea's surface is taken to be at rest, so that all members and times share one set of levels.
"""

import re
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from hpc_enkbf.core import InputError
from hpc_enkbf.io.netcdf.axes import Candidates, at_first, is_pressure, stated

GRAVITY = 9.81


def _s_levels(t: Any) -> Any:
    stretched = np.tanh(t.a * (t.s + 0.5)) / (2 * np.tanh(t.a / 2)) - 0.5
    C = (1 - t.b) * np.sinh(t.a * t.s) / np.sinh(t.a) + t.b * stretched
    return t.depth_c * t.s + (t.depth - t.depth_c) * C


_RECIPES: dict[str, Callable[[Any], Any]] = {
    "ocean_sigma_coordinate": lambda t: t.sigma * t.depth,
    "ocean_s_coordinate": _s_levels,
    "ocean_s_coordinate_g1": lambda t: t.depth_c * t.s + (t.depth - t.depth_c) * t.C,
    "ocean_s_coordinate_g2": lambda t: (
        t.depth * (t.depth_c * t.s + t.depth * t.C) / (t.depth_c + t.depth)
    ),
    "atmosphere_hybrid_height_coordinate": lambda t: t.a + t.b * t.orog,
    "atmosphere_sigma_coordinate": lambda t: t.ptop + t.sigma * (t.ps - t.ptop),
    "atmosphere_ln_pressure_coordinate": lambda t: t.p0 * np.exp(-t.lev),
    "atmosphere_hybrid_sigma_pressure_coordinate": lambda t: (
        (t.ap if hasattr(t, "ap") else t.a * t.p0) + t.b * t.ps
    ),
}
"""From appendix D of the CF conventions."""


def vertical(dataset: Any, candidates: Candidates, dim: str) -> Any:
    """Along the dimension `dim`, with its units and its `positive` direction. None if unknown."""
    found = candidates.best("Z", lambda array: dim in array.dims)
    if found is not None and "_coordinate" in (kind := stated(found, "standard_name")):
        terms = dict(re.findall(r"(\w+):\s*(\S+)", stated(found, "formula_terms")))
        return _from_recipe(dataset, kind, terms)
    if (found is None or found.name == dim) and dim in ("s_rho", "s_w"):  # ROMS, without attributes
        if "Vtransform" not in dataset.variables:
            raise InputError(
                f"The levels along {dim} need Vtransform. Give the grid's file as grid=."
            )
        terms = {"s": dim, "C": f"Cs_{dim[2]}", "depth": "h", "depth_c": "hc"}
        return _from_recipe(dataset, f"ocean_s_coordinate_g{int(dataset['Vtransform'])}", terms)
    if found is None and dim.startswith("bottom_top") and {"PH", "PHB"} <= set(dataset.variables):
        height = at_first(dataset, dataset["PH"].astype(float) + dataset["PHB"]) / GRAVITY  # WRF
        return height.rename("height").assign_attrs(units="m", positive="up")
    return found if found is None else described(found)


def described(array: Any) -> Any:
    """With the direction that its name or its units imply, if it states none."""
    words = f"{stated(array, 'standard_name')} {array.name}".lower()
    down = re.search("dep|nav_lev", words) or is_pressure(array)
    implied = "down" if down else "up" if re.search("height|altitude", words) else ""
    return array.assign_attrs(positive=stated(array, "positive").lower() or implied)


def _from_recipe(dataset: Any, kind: str, terms: dict[str, str]) -> Any:
    terms.pop("eta", None)
    if lacking := [name for name in terms.values() if name not in dataset.variables]:
        raise InputError(f"The levels need {', '.join(lacking)}. Give the grid's file as grid=.")
    values = {key: at_first(dataset, dataset[name]).astype(float) for key, name in terms.items()}
    try:
        levels = _RECIPES[kind](SimpleNamespace(**values))
    except (KeyError, AttributeError):
        raise InputError(
            f"Levels of the kind {kind} cannot be worked out from the terms {list(terms)}. Add "
            "their depth, height or pressure as a variable, and name it in coords=."
        ) from None
    scale = next(values[key] for key in ("ps", "p0", "depth", "a") if key in values)
    pressure = "ps" in values or "p0" in values
    levels.attrs = {"units": stated(scale, "units"), "positive": "down" if pressure else "up"}
    return levels.rename("pressure" if pressure else "height")


def destaggered(array: Any, sizes: dict[str, int]) -> Any:
    """On the dimensions of `sizes`, from any that are staggered against them."""
    import xarray

    def stem(dim: str) -> str:
        return re.sub(r"_(rho|psi|u|v|stag)$", "", dim)

    values, dims = array.values, list(array.dims)
    for axis, dim in enumerate(dims):
        partner = next((one for one in sizes if one == dim or stem(one) == stem(dim)), None)
        change = 9 if partner is None else sizes[partner] - values.shape[axis]
        if abs(change) > 1:
            raise InputError(f"{array.name} lies along {dim}, which does not fit {list(sizes)}.")
        if change:
            along = np.moveaxis(values, axis, 0)
            if change > 0:
                along = np.concatenate(
                    [2 * along[:1] - along[1:2], along, 2 * along[-1:] - along[-2:-1]]
                )
            values = np.moveaxis((along[1:] + along[:-1]) / 2, 0, axis)
        dims[axis] = partner
    return xarray.DataArray(values, dims=dims, name=array.name, attrs=array.attrs)
