"""How the intervals of a data grid fall into the steps of a level."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.core import Floats, InputError, Ints
from hpc_enkbf.observations import Source, time_tolerance

# An edge is moved onto a step boundary by at most this fraction of a step.
_LARGEST_SNAP = 0.125


@dataclass(frozen=True)
class Overlaps:
    """A piece of data, with one entry for each pair of a step and an interval that meet.

    The entries are in order of time.
    """

    dY: Floats  # (intervals, d_y), raw increments
    step: Ints  # the step, counted within the batch
    row: Ints  # the interval, as a row of dY
    length: Floats  # the overlap, as a fraction of the step
    share: Floats  # the overlap, as a fraction of the interval

    def add_to(self, totals: Floats, weights: Floats, values: Floats) -> None:
        """Add `weights[e] * values[row[e]]` to `totals[step[e]]`, entry after entry.

        A step that began in an earlier piece continues its running sum, so the rounding does
        not depend on where pieces end.
        """
        first, stop = self.step[0], self.step[-1] + 1
        starts = np.searchsorted(self.step, np.arange(first, stop + 1))
        rows = self.row
        if totals[first].any():
            values = np.vstack([totals[first], values])
            weights = np.concatenate([[1.0], weights])
            rows = np.concatenate([[0], rows + 1])
            starts[1:] += 1
        summation = csr_array((weights, rows, starts), shape=(stop - first, len(values)))
        totals[first:stop] = summation @ values


def overlaps(
    source: Source, dt: float, first: int, count: int, origin: float
) -> Iterator[Overlaps]:
    """Yield, piece by piece, the data in steps `first` to `first + count - 1` after `origin`."""
    stop = first + count
    reached = float(first)
    for edges, dY in source.pieces(origin + first * dt, origin + stop * dt):
        position = _in_steps(edges, source.start, dt, origin)
        if position[0] > reached:
            break
        reached = max(reached, position[-1])
        left, right = position[:-1], position[1:]
        # An interval shorter than the rounding collapses onto a boundary. It goes, whole, to
        # the step in which it began.
        collapsed = left == right
        begin = np.floor(left) - (collapsed & (edges[:-1] < origin + np.floor(left) * dt))
        end = np.where(collapsed, begin + 1, np.ceil(right))
        row, step = _expand(np.clip(begin, first, stop), np.clip(end, first, stop))
        if row.size:
            length = np.minimum(right[row], step + 1) - np.maximum(left[row], step)
            width = right[row] - left[row]
            share = np.divide(length, width, out=np.ones_like(length), where=width > 0)
            yield Overlaps(dY, step - first, row, length, share)
    if reached < stop:
        raise InputError(
            f"observations: the data stop {origin + reached * dt:.12g} after their start, "
            f"expected them to reach {origin + stop * dt:.12g}. "
            "Shorten the horizon or supply more data."
        )


def _in_steps(edges: Floats, start: float, dt: float, origin: float) -> Floats:
    """Measure edges in steps. One within rounding of a step boundary lands exactly on it."""
    position = (edges - origin) / dt
    boundary = np.rint(position)
    tolerance = np.minimum(time_tolerance(start, edges) / dt, _LARGEST_SNAP)
    return np.where(np.abs(position - boundary) <= tolerance, boundary, position)


def _expand(begin: Floats, end: Floats) -> tuple[Ints, Ints]:
    """List every pair (i, k) with begin[i] ≤ k < end[i]."""
    counts = (end - begin).astype(np.int64)
    row = np.repeat(np.arange(len(counts)), counts)
    skipped = np.cumsum(counts) - counts
    return row, np.arange(len(row)) + (begin.astype(np.int64) - skipped)[row]
