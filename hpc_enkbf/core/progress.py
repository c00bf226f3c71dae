"""Progress with the time remaining: a bar on a terminal, sparse lines in a log."""

import time
from collections.abc import Callable
from typing import TextIO

from tqdm import tqdm

from hpc_enkbf.core.text import format_seconds


def progress_on(stream: TextIO) -> "Progress":
    """The display that suits `stream`."""
    return Bar(stream) if stream.isatty() else Lines(stream)


class Bar:
    """One line, redrawn in place and erased at the end."""

    def __init__(self, stream: TextIO) -> None:
        bar = "{percentage:3.0f}% |{bar}| {elapsed} elapsed, {remaining} left"
        self._bar = tqdm(total=1.0, file=stream, bar_format=bar, leave=False, miniters=0, delay=0.5)

    def update(self, done: float) -> None:
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        self._bar.close()


class Lines:
    """A line after a few seconds, then ever more rarely, down to one every ten minutes."""

    SHORTEST_GAP = 5.0
    LONGEST_GAP = 600.0

    def __init__(self, stream: TextIO, clock: Callable[[], float] = time.monotonic) -> None:
        self._stream = stream
        self._clock = clock
        self._started = clock()
        self._next_line = self.SHORTEST_GAP
        # Speed is measured from the end of the first slice, which may include compilation.
        self._first: tuple[float, float] | None = None

    def update(self, done: float) -> None:
        elapsed = self._clock() - self._started
        if self._first is None:
            self._first = (done, elapsed) if done > 0 else None
            return
        first_done, first_elapsed = self._first
        if elapsed < self._next_line or not first_done < done < 1:
            return
        left = (1 - done) * (elapsed - first_elapsed) / (done - first_done)
        line = f"{done:6.1%} after {format_seconds(elapsed)}, about {format_seconds(left)} left"
        print(line, file=self._stream, flush=True)
        self._next_line = elapsed + min(max(elapsed / 2, self.SHORTEST_GAP), self.LONGEST_GAP)

    def close(self) -> None:
        self._stream.flush()


Progress = Bar | Lines
"""Somewhere to report the fraction of a run that is done."""
