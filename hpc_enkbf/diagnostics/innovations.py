"""Checks that need no truth. Their state is plain matrices, so that checkpoints can hold it."""

import numpy as np

from hpc_enkbf.core import Floats, Ints
from hpc_enkbf.models import Submodel
from hpc_enkbf.observations import Source, time_tolerance

WINDOWS = (1, 8, 64)
"""Innovations are summed over this many output intervals. Long windows see slow errors."""


class Innovations:
    """Compares summed innovations with their law.

    For an optimal filter the whitened innovation is a Brownian motion, so its increment over any
    window, squared and divided by the time that the sensor was seen, has mean 1. An overconfident
    filter leaves errors uncorrected, and they add up to more. After a diffuse prior the first
    interval is left out, as no step is short enough there.
    """

    def __init__(self, subdomain: Submodel, sensors: int) -> None:
        self._subdomain = subdomain
        self.marks = np.zeros((2 * len(WINDOWS), sensors))  # the totals when each window opened
        self.clock = np.zeros((1, 2))  # output intervals so far, and the tick of the last output
        self.leeway = np.zeros((1, 2))  # that of the first ensemble's snapshots, and their readings

    @property
    def limit(self) -> float:
        """The ratio that a sound filter may reach. Only the first ensemble's ranks know it."""
        return float(1 + self.leeway[0, 0] / max(self.leeway[0, 1], 1))

    def close(self, tick: int, totals: Floats, diffuse: bool) -> dict[str, Floats]:
        """Close the windows that end now. `totals` are the innovations and times seen so far."""
        ratio, count = np.zeros((2, len(WINDOWS)))
        if tick > self.clock[0, 1]:
            self.clock[0] = self.clock[0, 0] + 1, tick
            for k, mark in enumerate(self.marks.reshape(len(WINDOWS), 2, -1)):
                if diffuse and self.clock[0, 0] == 1:
                    mark[:] = totals
                if self.clock[0, 0] % WINDOWS[k] == 0:
                    innovation, time = totals - mark
                    total, count[k] = self._squares(innovation, time, totals[1])
                    ratio[k] = total / max(count[k], 1)
                    mark[:] = totals
        return {"innovation_ratio": ratio, "innovation_count": count}

    def _squares(self, innovation: Floats, time: Floats, ever: Floats) -> tuple[float, float]:
        """The sum of a window's squared, standardized innovations, and how many there are."""
        owned = self._subdomain.sensors.owned
        innovation, time, ever = (one[owned] for one in (innovation, time, ever))
        seen = time > 1e-12 * ever
        sums = np.array([np.sum(innovation[seen] ** 2 / time[seen]), seen.sum()])
        self._subdomain.comm.sum(sums)
        return float(sums[0]), int(sums[1])


class Misfits(Innovations):
    """The same for snapshots, whose totals are sums of dᵀ (C P Cᵀ + R)⁻¹ d, and of readings."""

    def __init__(self, subdomain: Submodel) -> None:
        super().__init__(subdomain, 1)
        self.clock[0, 1] = -1  # There may be a snapshot at the start.

    def _squares(self, innovation: Floats, time: Floats, ever: Floats) -> tuple[float, float]:
        return float(innovation[0]), round(time[0])


class TrackedData:
    """The mean reading over each output interval of a few of the source's `sensors`."""

    def __init__(self, source: Source, sensors: Ints) -> None:
        self._source, self._sensors = source, sensors
        # Rows: the increment and the time seen over whole data intervals; both at the last output.
        self.sums = np.zeros((4, len(sensors)))
        self.clock = np.zeros((1, 2))  # where those intervals end, and the last output's offset

    def follow(self, offset: float) -> Floats:
        """Take in the data intervals that end by `offset`. Returns the share of the next one."""
        rest, slack = np.zeros((2, len(self._sensors))), time_tolerance(self._source.start, offset)
        reached = float(self.clock[0, 0])
        for edges, dY in self._source.pieces(reached, offset) if offset > reached + slack else ():
            values, lengths = dY[:, self._sensors], np.diff(edges)
            rows = np.stack([np.nan_to_num(values), ~np.isnan(values) * lengths[:, None]], axis=1)
            whole = int(np.searchsorted(edges[1:], offset + slack, side="right"))
            # A running sum rounds alike however the run is cut into slices.
            self.sums[:2] = np.concatenate([self.sums[None, :2], rows[:whole]]).cumsum(axis=0)[-1]
            self.clock[0, 0] = edges[whole]
            if whole < len(rows):
                rest = rows[whole] * max(0.0, offset - edges[whole]) / lengths[whole]
                break
        return rest

    def close(self, offset: float) -> dict[str, Floats]:
        """The readings since the last output. They are 0 for a sensor that was never seen."""
        rest = self.follow(offset)
        totals, elapsed = self.sums[:2] + rest, offset - self.clock[0, 1]
        increment, time = totals - self.sums[2:]
        self.sums[2:], self.clock[0, 1] = totals, offset
        seen = time > 1e-9 * elapsed
        return {
            "sensor_reading": np.divide(increment, time, out=np.zeros_like(time), where=seen),
            "sensor_presence": np.divide(time, elapsed, out=np.zeros_like(time), where=seen),
        }
