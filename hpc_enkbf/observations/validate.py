"""Checks on the times and the shapes of observed data."""

from typing import Any

import numpy as np

from hpc_enkbf.core import Floats, InputError


def real_array(values: Any, field: str) -> Any:
    """Return something sliceable that holds real numbers. Data on disk stay there."""
    if hasattr(values, "to_numpy") and hasattr(values, "isna"):  # pandas, whose gaps may be NA
        kinds = {kind.kind for kind in (values.dtypes if values.ndim == 2 else [values.dtype])}
        real = kinds <= set("fiu")
        values = values.to_numpy(np.float64, na_value=np.nan) if real else values.to_numpy()
    if not (hasattr(values, "shape") and hasattr(values, "dtype")):
        try:
            values = with_masks(values)
        except ValueError as error:
            raise InputError(
                f"{field} is not a rectangular array. Give every row the same length, "
                "with NaN where a sensor was not observed."
            ) from error
    if np.dtype(values.dtype).kind in "mM":
        raise InputError(
            f"{field} holds dates or durations, expected numbers in the model's unit. Convert "
            'them, as in (dates - dates[0]) / np.timedelta64(1, "D").'
        )
    if np.dtype(values.dtype).kind not in "fiu":
        raise InputError(
            f"{field} has type {values.dtype}, expected real numbers. Convert it to floats."
        )
    return values


def with_masks(values: Any) -> Any:
    """An array from nested lists, which keeps the masks of any masked rows or entries."""
    if isinstance(values, list | tuple) and any(
        np.ma.isMaskedArray(one)
        or (isinstance(one, list | tuple) and any(map(np.ma.isMaskedArray, one)))
        for one in values
    ):
        return np.ma.stack([with_masks(one) for one in values])
    return np.asanyarray(values)


def as_floats(values: Any) -> Floats:
    """Copy to a float array, in which masked entries are NaN."""
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    return np.array(values, dtype=np.float64, order="C")


def checked_time(time: Any, origin: str, least: int = 2) -> Floats:
    """The edges of intervals or the times of snapshots, if finite and strictly increasing."""
    time = real_array(time, f"{origin}: time")
    shape: tuple[int, ...] = tuple(time.shape or ())
    if len(shape) != 1 or shape[0] < least:
        if least == 1:
            raise InputError(f"{origin}: time has shape {shape}, expected a flat array of times.")
        raise InputError(
            f"{origin}: time has shape {shape}, expected (n + 1,) with n ≥ 1. "
            "Give the edges of the n data intervals as one flat array."
        )
    edges = as_floats(time[:])
    if (bad := np.flatnonzero(~np.isfinite(edges))).size:
        raise InputError(
            f"{origin}: time[{bad[0]}] is {edges[bad[0]]}, expected a finite number. "
            "Correct it, or remove that row."
        )
    if (bad := np.flatnonzero(np.diff(edges) <= 0)).size:
        i = bad[0] + 1
        raise InputError(
            f"{origin}: time[{i}] is {edges[i]}, expected more than time[{i - 1}] = "
            f"{edges[i - 1]}. Time must be strictly increasing: sort the rows and merge repeats."
        )
    return edges


def check_shape(shape: tuple[int, ...], form: str, edge_count: int, origin: str) -> None:
    """Require one column per sensor, and one row per edge (Y) or per interval (dY, rate)."""
    rows = edge_count if form in ("Y", "snapshot") else edge_count - 1
    if len(shape) == 2 and shape[0] == rows and shape[1] > 0:
        return
    if shape == (rows,):
        fix = f"For a single sensor, reshape it to ({rows}, 1)."
    elif len(shape) == 2 and shape[1] == rows:
        fix = "It looks transposed: make rows times, or set observations.transposed = true."
    elif form == "snapshot":
        fix = "Give one row per time."
    elif form == "Y":
        fix = "Give one row per time; increments over the intervals go in dY."
    else:
        fix = "Give one row per interval, so one fewer than times; a cumulative path goes in Y."
    raise InputError(
        f"{origin}: {form} has shape {shape}, expected ({rows}, sensors) for {edge_count} "
        f"times. {fix}"
    )
