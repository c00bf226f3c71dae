"""Cut points into compact, equal pieces, whatever their numbering."""

import numpy as np

from hpc_enkbf.core import Flags, Floats, Ints


class Bisection:
    """Halves each group across its longest side, until there are `parts`.

    Points that tie with a cut stay together if that moves it by at most the share `slack`. A
    point with no position counts as lying at the origin.
    """

    def __init__(self, points: Floats, parts: int, slack: float) -> None:
        self._parts = parts
        self._cuts: dict[tuple[int, int], tuple[int, float]] = {}
        self.owners: Ints = np.zeros(len(points), np.int32)
        """The piece of each point."""
        axes = (np.nan_to_num(points) if np.isnan(points[:, 0]).any() else points).T
        groups = [(0, parts, np.arange(len(points), dtype=np.uint32))]
        while groups:
            first, count, members = groups.pop()
            if count == 1:
                self.owners[members] = first
                continue
            axis = int(np.argmax([np.ptp(column[members]) for column in axes]))
            cut, low = _lowest(axes[axis][members], count, slack)
            self._cuts[first, count], half = (axis, cut), count // 2
            groups += [(first, half, members[low]), (first + half, count - half, members[~low])]

    def locate(self, points: Floats) -> Ints:
        """The piece in which each of some other points lies."""
        owners = np.zeros(len(points), np.int64)
        groups = [(0, self._parts, np.arange(len(points), dtype=np.uint32))]
        while groups:
            first, count, members = groups.pop()
            if count == 1 or not len(members):
                owners[members] = first
                continue
            (axis, cut), half = self._cuts[first, count], count // 2
            low = points[members, axis] < cut
            groups += [(first, half, members[low]), (first + half, count - half, members[~low])]
        return owners


def _lowest(values: Floats, parts: int, slack: float) -> tuple[float, Flags]:
    """Where to cut, and the values that go to the first half of `parts` pieces."""
    half = parts // 2
    wanted = len(values) * half // parts
    cut = float(np.partition(values, wanted)[wanted])
    low, ties = values < cut, np.flatnonzero(values == cut)
    below = int(np.count_nonzero(low))
    straight = min(below, below + len(ties), key=lambda count: abs(count - wanted))
    if abs(straight - wanted) <= slack * wanted and half <= straight <= len(values) - parts + half:
        wanted = straight
    low[ties[: wanted - below]] = True
    return np.nextafter(cut, np.inf) if wanted == below + len(ties) else cut, low


def near_box(points: Floats, inside: Floats, reach: float, period: Floats) -> Flags:
    """Which points are within `reach` of the box around `inside`. No position is near to all."""
    low, high = inside.min(axis=0), inside.max(axis=0)
    squares = np.zeros(len(points))
    for column, middle, half, turn in zip(
        points.T, (low + high) / 2, (high - low) / 2, period, strict=True
    ):
        gap = np.abs(column - middle)
        squares += np.maximum((np.minimum(gap, turn - gap) if turn else gap) - half, 0) ** 2
    return ~(squares > (reach * (1 + 1e-6)) ** 2)
