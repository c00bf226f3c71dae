"""The times at which a level's steps end."""

import bisect
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from hpc_enkbf.schedule.outputs import Outputs


class Stretch(NamedTuple):
    """Steps `first` to `first + count - 1` of a grid whose step k starts at `origin + k dt`."""

    dt: float
    first: int
    count: int  # type: ignore[assignment]
    origin: float = 0.0

    def halved(self) -> "Stretch":
        """The same time on the next level."""
        return Stretch(self.dt / 2, 2 * self.first, 2 * self.count, self.origin)


class Anchor(NamedTuple):
    """Where a clock begins: at this step of the first level, from `start` to `end` if under way."""

    step: int = 0
    start: float = 0.0
    end: float = 0.0


class Opening(NamedTuple):
    """Short steps at the start: the time doubles from `first`, in so many `steps` each time."""

    first: float = math.inf
    steps: int = 1

    def cut(
        self, gaps: Iterable[tuple[float, int]], reached: float, longest: float
    ) -> Iterator[tuple[float, int]]:
        """The same gaps from `reached` on, cut up until the steps have grown to `longest`."""
        mark, limit = self.first, self.steps * longest
        for last, repeats in gaps:
            while repeats and mark < limit:
                end, start = reached + (last - reached) / repeats, reached
                while mark < min(limit, 0.9 * end):
                    if mark > 1.1 * reached:
                        yield mark, self._count(start, start := mark)
                    mark *= 2
                yield end, self._count(start, end) if mark < limit else 1
                reached, repeats = end, repeats - 1
            if repeats:
                yield last, repeats

    def _count(self, start: float, end: float) -> int:
        return 1 if self.steps == 1 else math.ceil(2 * self.steps * (1 - start / end) - 1e-9)


_BEGINNING, _AT_ONCE = Anchor(), Opening()


class Clock:
    """The first level cuts each gap between events into the fewest equal steps up to `longest`.

    Each finer level halves those, so that steps are nested and noise can be addressed by their
    numbers. Without `outputs` there are no events, and no end. With an `opening`, the first
    steps are shorter.
    """

    def __init__(
        self,
        level: int,
        longest: float,
        outputs: Outputs | None = None,
        opening: Opening = _AT_ONCE,
        anchor: Anchor = _BEGINNING,
    ) -> None:
        self.level, self.longest, self.anchor = level, longest, anchor
        self._outputs = outputs or Outputs(0.0, math.inf)
        # Runs of equal steps: the number of the first, its offset, and their length.
        self._firsts, self._origins, self._lengths = [anchor.step], [anchor.start], [longest]
        self.steps = anchor.step
        """Where the first level ends."""
        if anchor.end > anchor.start:
            self.extend(anchor.end)
        gaps = outputs.gaps(anchor.end) if outputs else [(math.inf, 1)]
        for end, repeats in opening.cut(gaps, anchor.end, longest):
            self.extend(end, repeats)

    def extend(self, end: float, gaps: int = 1) -> None:
        """Go on to `end` in this many equal gaps."""
        start = self.offset(self.steps, self.level)
        if math.isinf(end):
            count, length = 2**62, self.longest
        else:
            span, slack = end - start, self._outputs.slack(end)
            slack = min(slack, self.longest / 8, span / 8)
            count = gaps * max(1, math.ceil((span - slack) / gaps / self.longest))
            # A length in use is kept if it fits to rounding, unless it would overrun the data.
            most = min(span + slack, self._outputs.last_offset(end) - start)
            usual = self._lengths[-1], self.longest
            length = next((dt for dt in usual if span - slack <= count * dt <= most), span / count)
        if self.steps == self._firsts[-1]:
            self._lengths[-1] = length
        elif length != self._lengths[-1]:
            self._firsts.append(self.steps)
            self._origins.append(start)
            self._lengths.append(length)
        self.steps += count

    def forget(self) -> None:
        """Drop all but the last run of steps, so that an endless clock stays small."""
        for runs in self._firsts, self._origins, self._lengths:
            del runs[:-1]

    @property
    def longest_taken(self) -> float:
        """The longest step of the first level. Close outputs make it less than `longest`."""
        return max(self._lengths)

    def _run(self, step: int, level: int) -> int:
        return max(0, bisect.bisect_right(self._firsts, step >> (level - self.level)) - 1)

    def length(self, step: int, level: int) -> float:
        """How long this step of `level` is."""
        return math.ldexp(self._lengths[self._run(step, level)], self.level - level)

    def offset(self, step: int, level: int) -> float:
        """When this step of `level` starts."""
        run = self._run(step, level)
        into = step - (self._firsts[run] << (level - self.level))
        return self._origins[run] + into * self.length(step, level)

    def reaches(self, offset: float) -> bool:
        """Whether the clock goes on to `offset`."""
        end = self.offset(self.steps, self.level)
        return bool(offset <= end + 2 * self._outputs.slack(end))

    def step_at(self, offset: float) -> int:
        """The step of the first level that starts nearest to `offset`."""
        run = max(0, bisect.bisect_right(self._origins, offset) - 1)
        return self._firsts[run] + round((offset - self._origins[run]) / self._lengths[run])

    def stretches(self, level: int, first: int, stop: int) -> Iterator[Stretch]:
        """Steps `first` to `stop - 1` of `level`, in runs of equal length."""
        finer, run = level - self.level, self._run(first, level)
        while first < stop:
            end = min([stop, *(one << finer for one in self._firsts[run + 1 : run + 2])])
            into = first - (self._firsts[run] << finer)
            yield Stretch(self.length(first, level), into, end - first, self._origins[run])
            first, run = end, run + 1

    def position(self, step: int, level: int) -> Anchor:
        """The step of the first level that this step of `level` is at the start of, or inside."""
        own, inside = divmod(step, 1 << (level - self.level))
        return Anchor(own, *(self.offset(k, self.level) for k in (own, own + bool(inside))))

    def passes(self, position: Anchor) -> bool:
        """Whether this clock has the same step as another's `position`."""
        steps = position.step, position.step + (position.end > position.start)
        return steps[1] <= self.steps and all(
            abs(self.offset(step, self.level) - offset) <= self._outputs.slack(offset)
            for step, offset in zip(steps, position[1:], strict=True)
        )
