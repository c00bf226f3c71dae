"""One pass over recorded data before a run: what they hold, and what in them looks mistaken."""

import re
from dataclasses import dataclass

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.observations.series import Observations

_NINES = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, 999.9, 9999.0)
_FILL_VALUES = (*_NINES, -32767.0, -32768.0)
_HUGE = 1e19
_REPEATED = re.compile(
    r"99+(\.9+)?|999+8|([1-8])\2{3,}(\.\2+)?|[1-8]999+|32767|65535|214748364[78]"
)
"""The sizes that count as codes only if they lie far from the other values."""
_ENDS = 4
_NEARLY_ALL = 0.95
_LONG = 5
"""An interval this many times the median may be an outage whose rows were left out."""


@dataclass(frozen=True)
class Survey:
    """Lines for `enkbf check`, and warnings."""

    lines: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def _may_be_code(value: float) -> bool:
    return any(_REPEATED.fullmatch(f"{abs(value):.{digits}g}") for digits in (7, 10))


def _stands_out(code: float, rest: Floats) -> bool:
    return len(rest) > 0 and np.abs(rest - code).min() > max(np.ptp(rest), 0.05 * abs(code))


class Extremes:
    """The few lowest and the few highest of the distinct values that have been added."""

    def __init__(self) -> None:
        self.values: Floats = np.empty(0)

    def add(self, values: Floats) -> None:
        """Take in more, of which none is NaN."""
        if len(kept := self.values) == 2 * _ENDS:
            values = values[(values < kept[_ENDS - 1]) | (values > kept[_ENDS])]
        kept = np.union1d(kept, values)
        self.values = np.delete(kept, slice(_ENDS, max(_ENDS, len(kept) - _ENDS)))

    def __str__(self) -> str:
        return f"from {self.values[0]:.4g} to {self.values[-1]:.4g}" if len(self.values) else ""

    def codes(self) -> list[float]:
        """Those that look like codes for no reading."""
        values = self.values
        sure = np.isclose(values[:, None], _FILL_VALUES, rtol=1e-7).any(axis=1)
        sure &= np.isin(values, [*values[:1], *values[-1:]])
        sure |= (np.abs(values) > _HUGE) & np.isfinite(values)
        doubtful = np.array([_may_be_code(value) for value in values], bool)
        rest = values[~sure & ~doubtful]
        far = [
            bool(maybe) and _stands_out(one, rest)
            for one, maybe in zip(values, doubtful, strict=True)
        ]
        return list(values[sure | np.array(far, bool)])


def code_warnings(origin: str, extremes: Extremes) -> list[str]:
    """A warning if the lowest or the highest values look like codes for no reading."""
    listed = ", ".join(
        f"{code:.{7 if code % 1 or abs(code) > _HUGE else 10}g}" for code in extremes.codes()
    )
    return [
        f"{origin} holds {listed}, which looks like a code for no reading. If it is, "
        f"set observations.missing = [{listed}]."
    ] * bool(listed)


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
    for extremes in np.fmin.reduce(values), np.fmax.reduce(values):
        rounded: Floats = np.round(np.asarray(extremes), 2)
        likely = [
            one for one in np.unique(rounded[np.abs(rounded) >= 99])[-2000:] if _may_be_code(one)
        ]
        for column in np.flatnonzero(np.isin(rounded, [*likely, *_FILL_VALUES]))[:200]:
            own, code = values[:, column], float(rounded[column])
            rest = own[~np.isin(np.round(own, 2), [*likely, *_FILL_VALUES]) & ~np.isnan(own)]
            if _stands_out(code, rest):
                found.setdefault(code, int(column))
    return found


def survey(data: Observations, horizon: float) -> Survey:
    """Read the data up to `horizon`. Raises `InputError` if a run could not use them."""
    lengths = np.diff(data.time)
    usual = float(np.median(lengths))
    extremes, absent, entries, row = Extremes(), 0, 0, 0
    stretched: list[int] = []
    codes: dict[float, int] = {}
    for edges, dY in data.pieces(0.0, horizon):
        values, gaps = dY / np.diff(edges)[:, None] if data.form == "rate" else dY, np.isnan(dY)
        absent, entries = absent + int(gaps.sum()), entries + gaps.size
        extremes.add(values[~gaps])
        codes = _column_codes(values) | codes
        long = (np.diff(edges) > _LONG * usual) & ~gaps.all(axis=1)
        stretched += (row + np.flatnonzero(long)).tolist()
        row += len(dY)

    warnings = code_warnings(data.origin, extremes)
    if len(codes) > min(1, len(extremes.codes())):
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
    lines[0] += f", {kind} {extremes}" if absent < entries else ""
    if data.names:
        lines.append("sensors " + ", ".join(data.names[:8]) + ", ..." * (len(data.names) > 8))
    if "units" in data.time_attributes:
        lines.append(f"time in {data.time_attributes['units']}")
    return Survey(tuple(lines), tuple(warnings))
