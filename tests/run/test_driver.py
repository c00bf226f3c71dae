"""The loop over time and the progress display."""

import io
import time
from itertools import pairwise

import numpy as np
import pytest

from hpc_enkbf import DivergenceError, Estimate
from hpc_enkbf.core.progress import Lines, progress_on
from hpc_enkbf.core.text import format_ranks
from hpc_enkbf.parallel import Comm
from hpc_enkbf.run.driver import drive, slice_length
from hpc_enkbf.schedule.outputs import Outputs


class Counter:
    """An estimator that only counts ticks."""

    coarsest = 4

    def __init__(self, value=0.0):
        self.tick, self.value = 0, value

    def advance(self, tick):
        assert tick > self.tick
        self.tick = tick

    @property
    def offset(self):
        return self.tick / self.coarsest

    def tick_at(self, offset):
        return round(offset) * self.coarsest

    def estimate(self, everywhere):
        return Estimate(self.offset, {"mean": np.array([self.value]), "tick": self.tick})


def test_driver_stops_at_every_output_and_between_them():
    pauses = list(drive(Counter(), Outputs(0.0, 70.0, 30.0), Comm()))
    assert [pause.estimate.fields["tick"] for pause in pauses if pause.estimate] == [
        0,
        120,
        240,
        280,
    ]
    assert any(pause.estimate is None for pause in pauses)
    assert all(a.done < b.done for a, b in pairwise(pauses))
    assert pauses[-1].done == 1


def test_driver_lets_no_nan_through():
    with pytest.raises(DivergenceError, match="`mean` is not finite"):
        next(drive(Counter(np.nan), Outputs(0.0, 1.0), Comm()))


@pytest.mark.parametrize(
    ("tick_seconds", "previous", "length"),
    [(0.01, 256, 64), (0.0, 16, 64), (0.3, 16, 16), (0.4, 16, 2), (60.0, 16, 1), (0.01, 1, 16)],
)
def test_slice_length(tick_seconds, previous, length):
    assert slice_length(tick_seconds, previous, coarsest=16) == length


def test_log_lines_are_sparse_and_ignore_compilation():
    log, now = io.StringIO(), 0
    lines = Lines(log, clock=lambda: now)
    for second in range(1, 3601):
        now = 30 + second
        lines.update(second / 3600)
    printed = log.getvalue().splitlines()
    assert printed[0].endswith("about 60 min left")
    assert 5 < len(printed) < 20


def test_a_terminal_gets_a_bar():
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    progress = progress_on(terminal := Terminal())
    time.sleep(0.6)  # A short run draws none.
    progress.update(0.5)
    progress.close()
    assert "\r" in terminal.getvalue()
    assert "left" in terminal.getvalue()


def test_ranks_are_listed_in_runs():
    assert format_ranks((0, 1, 2, 5, 7, 8)) == "0-2, 5, 7-8"
