"""One pass over recorded data before a run: what they hold, and what in them looks mistaken."""

from dataclasses import dataclass

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.observations.series import Observations

_NINES = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, 999.9, 9999.0)
_FILL_VALUES = (*_NINES, -32767.0, -32768.0)
_HUGE = 1e19
_DOUBTFUL = (99.0, 99.9, 99.99, 999.0, 999.99, 9999.9, 99999.0, -7999.0, -8888.0, -9999.9, -99999.0)
"""These count as codes only if they lie far from the rest of their column."""
_NEARLY_ALL = 0.95
_LONG = 5
"""An interval this many times the median may be an outage whose rows were left out."""


@dataclass(frozen=True)
class Survey:
    """Lines for `enkbf check`, and warnings."""

    lines: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def code_warnings(origin: str, low: float, high: float) -> list[str]:
    """A warning if the lowest or the highest value looks like a code for no reading."""
    return [
        f"{origin} holds {value:.7g}, which looks like a code for no reading. If it is, "
        f"set observations.missing = [{value:.7g}]."
        for value in (low, high)
        if _HUGE < abs(value) < np.inf or np.isclose(value, _FILL_VALUES, rtol=1e-7).any()
    ][:1]


def missing_warnings(origin: str, absent: int, entries: int) -> list[str]:
    """One if all or nearly all readings are missing."""
    if absent < _NEARLY_ALL * entries or not entries:
        return []
    share = "All" if absent == entries else f"{absent / entries:.1%} of the"
    return [
        f"{share} readings in {origin} up to the horizon are missing, so the run is "
        f"{'' if absent == entries else 'mostly '}a forecast. Check observations.variables, "
        "observations.missing and the file's fill values."
    ]


def _column_codes(values: Floats) -> dict[float, int]:
    """Codes that stand out from the rest of a column, each with the first such column."""
    found: dict[float, int] = {}
    codes = np.array(_FILL_VALUES + _DOUBTFUL)
    for extremes in np.fmin.reduce(values), np.fmax.reduce(values):
        for column in np.flatnonzero(np.isin(np.round(extremes, 2), codes))[:200]:
            own, code = values[:, column], float(np.round(extremes[column], 2))
            rest = own[~np.isin(np.round(own, 2), codes) & ~np.isnan(own)]
            if len(rest) and np.abs(rest - code).min() > max(np.ptp(rest), 0.05 * abs(code)):
                found.setdefault(code, int(column))
    return found


def survey(data: Observations, horizon: float) -> Survey:
    """Read the data up to `horizon`. Raises `InputError` if a run could not use them."""
    lengths = np.diff(data.time)
    usual = float(np.median(lengths))
    low, high, absent, entries, row = np.inf, -np.inf, 0, 0, 0
    stretched: list[int] = []
    codes: dict[float, int] = {}
    for edges, dY in data.pieces(0.0, horizon):
        values, gaps = dY / np.diff(edges)[:, None] if data.form == "rate" else dY, np.isnan(dY)
        absent, entries = absent + int(gaps.sum()), entries + gaps.size
        if not gaps.all():
            for extreme in (float(np.nanmin(values)), float(np.nanmax(values))):
                low, high = min(low, extreme), max(high, extreme)
        codes = _column_codes(values) | codes
        long = (np.diff(edges) > _LONG * usual) & ~gaps.all(axis=1)
        stretched += (row + np.flatnonzero(long)).tolist()
        row += len(dY)

    warnings = code_warnings(data.origin, low, high)
    if len(codes) > len(warnings):
        names = {k: data.names[k] if data.names else f"column {k}" for k in codes.values()}
        listed = (f"{code:g} in {names[k]}" for code, k in codes.items())
        warnings = [
            f"{data.origin} holds {', '.join(listed)}. Each looks like a code for no reading. If "
            f"so, set observations.missing = [{', '.join(f'{code:g}' for code in codes)}]."
        ]
    warnings += data.notes + missing_warnings(data.origin, absent, entries)
    misread = any("are taken as numbers" in note for note in data.notes)
    if stretched and data.form == "rate" and data.stamped and not misread:
        worst = max(stretched, key=lambda k: lengths[k])
        warnings.append(
            f"In {data.origin}, one reading stands for all of time {data.time[worst]:.10g} to "
            f"{data.time[worst + 1]:.10g}, {lengths[worst] / usual:.0f} times the usual interval. "
            f"If that was an outage, set observations.max_interval, such as {2 * usual:.3g}."
        )
    kind = "readings" if data.form == "rate" else "increments"
    lines = [f"{row:,} intervals of about {usual:.4g}, {absent / max(entries, 1):.1%} missing"]
    lines[0] += f", {kind} from {low:.4g} to {high:.4g}" if absent < entries else ""
    if data.names:
        lines.append("sensors " + ", ".join(data.names[:8]) + ", ..." * (len(data.names) > 8))
    if "units" in data.time_attributes:
        lines.append(f"time in {data.time_attributes['units']}")
    return Survey(tuple(lines), tuple(warnings))
