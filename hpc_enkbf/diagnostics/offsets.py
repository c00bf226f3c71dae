"""Notice readings that differ from their forecasts by a constant offset or factor.

A filter without a gate soon follows such readings, and its innovations shrink again. So there are
two signs: a *jump*, to a snapshot that is far off from one that was much nearer, and a *lean* of
the whole run to one side. Each is judged from sums over a field's readings.
"""

import math
from collections.abc import Sequence

import numpy as np

from hpc_enkbf.core import Floats, Ints

_CALM, _LEAN, _FAR = 3.0, 1.5, 6.0
"""Sizes of the innovations, in standard deviations of one."""
_FEWEST_READINGS, _FEWEST_SNAPSHOTS = 5, 12
_OPENING = "The readings"

# A field's row: the sums of the whole run, those of a jump, and these.
_SUMS = 7
_SNAPSHOTS, _Z, _ZZ, _LAST, _NAMED = range(2 * _SUMS, 2 * _SUMS + 5)


def sums_by_field(
    fields: Ints, count: int, read: Floats, forecast: Floats, variance: Floats
) -> Floats:
    """Of 1, f, d, f², f d, d² and the variance of d, for forecasts f and innovations d."""
    d = read - forecast
    terms = np.array([np.ones(len(d)), forecast, d, forecast**2, forecast * d, d**2, variance])
    return (fields == np.arange(count)[:, None]) @ terms.T


def lasting(earlier: str, later: str) -> str:
    """Which of two notices a run keeps: the first, unless the later one names an offset."""
    return later if not earlier or later.startswith(_OPENING) else earlier


class OffsetWatch:
    """For the fields of these `names`, where "" stands for readings of no one field."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = list(names)
        self.state = np.zeros((len(names), _NAMED + 1))

    def see(self, sums: Floats, gated: bool) -> None:
        """Take in a snapshot's `sums_by_field`."""
        for row, new in zip(self.state, sums, strict=True):
            if new[0] and not row[_NAMED] and np.isfinite(new).all():
                _see(row, new, gated)

    def notice(self) -> str:
        """What has been found so far, or ""."""
        found = [
            f"{_OPENING}{f' of {name}' * bool(name)} {_described(row[_SUMS : 2 * _SUMS])}."
            for name, row in zip(self.names, self.state, strict=True)
            if row[_NAMED]
        ]
        advice = (
            "That points to different units, or to a bias in the readings or the model. Check the "
            "units of both, the level that they count from, and m0."
        )
        return " ".join([*found, advice]) if found else ""


def _see(row: Floats, new: Floats, gated: bool) -> None:
    whole, jump, z = row[:_SUMS], row[_SUMS : 2 * _SUMS], _distance(new)
    whole += new
    row[_SNAPSHOTS:_LAST] += 1, z, z * z
    size = math.sqrt(new[5] / new[6])
    if size > _FAR and (row[_LAST] < _CALM or size > 4 * row[_LAST]):
        jump[:] = new
    elif jump[0]:  # Too few readings so far. If they have moved the forecast, the first one stands.
        jump += new if gated else _against(new, jump[1] / jump[0])
    row[_LAST] = size
    if jump[0] >= _FEWEST_READINGS:
        _, _, after_offset, after_factor = _fit(jump)
        if min(after_offset, after_factor) < jump[5] / 16 and jump[5] > _FAR**2 * jump[6]:
            row[_NAMED] = 1
            return
        jump[:] = 0
    count, total, squares = row[_SNAPSHOTS:_LAST]
    steady = total**2 > 0.7 * count * squares
    if count >= _FEWEST_SNAPSHOTS and abs(total) > _LEAN * count and steady:
        jump[:], row[_NAMED] = whole, 1


def _distance(sums: Floats) -> float:
    return float(sums[2] / math.sqrt(sums[0] * sums[6]))


def _against(sums: Floats, forecast: float) -> Floats:
    """The sums that the same readings give with one other forecast."""
    n, f, d, ff, fd, dd, variance = sums
    y, yy = f + d, ff + 2 * fd + dd
    d, dd = y - n * forecast, yy - 2 * forecast * y + n * forecast**2
    return np.array([n, n * forecast, d, n * forecast**2, forecast * d, dd, variance])


def _fit(sums: Floats) -> tuple[float, float, float, float]:
    """The best offset, the best factor, and the sum of squares that each leaves."""
    n, _, d, ff, fd, dd, _ = sums
    gain = fd / ff if ff else 0.0
    return d / n, 1 + gain, dd - d * d / n, dd - gain * fd


def _described(sums: Floats) -> str:
    offset, factor, after_offset, after_factor = _fit(sums)
    shifted = f"lie {abs(offset):.4g} {'above' if offset > 0 else 'below'} their forecasts"
    noise = sums[6]  # Neither can leave much less than this, so less is no evidence.
    if after_offset > 2 * max(after_factor, noise):
        return f"are {factor:.3g} times their forecasts, a constant factor"
    if after_factor > 2 * max(after_offset, noise) or sums[1] ** 2 < sums[0] * noise:
        return f"{shifted}, a constant offset"
    return f"{shifted}, or are {factor:.3g} times as large: a constant offset or factor"
