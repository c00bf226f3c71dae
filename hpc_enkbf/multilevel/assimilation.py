"""Snapshots, taken in by all of a rank's terms at once."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from hpc_enkbf.arrays import Flags, Floats
from hpc_enkbf.events import Clock
from hpc_enkbf.filter.snapshots.step import SnapshotStep
from hpc_enkbf.multilevel.plan import Term
from hpc_enkbf.multilevel.problem import Problem
from hpc_enkbf.multilevel.term import RunningTerm
from hpc_enkbf.observations import Instants
from hpc_enkbf.observations.whitening.readings import Readings
from hpc_enkbf.parallel import Comm, Domain


class Assimilation:
    """Takes the snapshots in order."""

    def __init__(
        self,
        problem: Problem,
        clock: Clock,
        terms: Sequence[Term],
        running: list[RunningTerm],
        comm: Comm,
    ) -> None:
        assert isinstance(problem.data, Instants)
        self._problem, self._source, self._clock, self._comm = problem, problem.data, clock, comm
        self._replicas = Counter(term.level for term in terms)
        self._telescoping = not all(term.coupled for term in terms)  # A pilot has pairs only.
        steps: dict[tuple[int, Comm], SnapshotStep] = {}
        for size, group in ((one.term.particles, one.comm) for one in running):
            if (size, group) not in steps:
                steps[size, group] = SnapshotStep(problem.analyses, Domain(size, group))
        self._work = [(one, steps[one.term.particles, one.comm]) for one in running]
        self.fresh = False
        """Whether this process has analysed a snapshot, and so holds its forecast."""
        self._tracked = problem.report.tracked(problem.model)
        self.counts = np.zeros((1, 4))
        """Snapshots taken; readings used, rejected, and outside the domain."""
        self.latest = np.zeros((3, len(self._tracked)))
        """For the tracked sensors since the last output: a reading, its offset, and 1 if any."""

    @property
    def done(self) -> int:
        """How many snapshots have been taken."""
        return int(self.counts[0, 0])

    def due(self) -> float:
        """The step of the first level at which the next one comes, or infinity."""
        offset = self._source.offset(self.done)
        return self._clock.step_at(offset) if self._clock.reaches(offset) else math.inf

    def take(self) -> None:
        """Analyse the next snapshot. Collective within each term and, with a gate, over all."""
        problem, source, number = self._problem, self._source, self.done
        offset = source.offset(number)
        time, since = source.start + offset, offset - (source.offset(number - 1) if number else 0.0)
        readings = given = problem.analyses.network.readings(source.snapshot(number))
        if problem.settings.gate is not None and (far := self._too_far(given, time)).any():
            readings = problem.analyses.network.without(given, far)
        self.fresh = True
        self.counts[0] += 1, readings.count, given.count - readings.count, given.outside
        seen = given.present[self._tracked]
        self.latest[0, seen] = given.values[self._tracked][seen]
        self.latest[1, seen], self.latest[2, seen] = offset, 1.0
        occasion = problem.analyses.occasion(time, since, number, readings) if self._work else None
        for running, step in self._work:
            for level, ensemble in running.ensembles.items():
                if running.divergence is not None or occasion is None:
                    break
                if problem.report.forecast:
                    ensemble.forecast = np.append(ensemble.state.mean, ensemble.variance())
                fineness = 2.0 ** max(level, 0)
                if since:  # The steps since the last snapshot, which double with the level.
                    fineness = max(1.0, since / self._clock.length(ensemble.steps - 1, level))
                if not step.assimilate(ensemble, occasion, fineness):
                    running.fail(level, step.take_failure())

    def memory(self) -> dict[str, Floats]:
        """What a checkpoint must hold."""
        tracked = {"snapshots/latest": self.latest} if self.latest.size else {}
        return {"snapshots/counts": self.counts, **tracked}

    def close(self, offset: float) -> dict[str, Floats]:
        """The counts so far, and the tracked sensors' last readings since the last output."""
        names = "readings_used", "readings_rejected", "readings_outside"
        fields = {
            name: np.array(count) for name, count in zip(names, self.counts[0, 1:], strict=True)
        }
        if len(self._tracked):
            reading, when, present = self.latest.copy()
            time = self._source.start + np.where(present, when, offset)
            fields |= {"sensor_reading": reading, "sensor_time": time, "sensor_presence": present}
        self.latest[:] = 0.0
        return fields

    def _too_far(self, readings: Readings, time: float) -> Flags:
        """Judged by the multilevel forecast, so that every term rejects the same. Collective."""
        moments = np.zeros((2, len(readings.values)))
        near = self._problem.analyses.near(readings)
        owned = near.share.listed(len(near.values))[near.share.owned]
        for running, step in self._work:
            if running.divergence is None:
                fine, *coarse = (
                    step.expected(one, near, time) for one in running.ensembles.values()
                )
                if running.comm.rank == 0:
                    share = fine - self._telescoping * sum(coarse)
                    moments[:, owned] += (
                        share[:, near.share.owned] / self._replicas[running.term.level]
                    )
        self._comm.sum(moments)
        self._problem.piece.team.sum(moments)
        spread = np.sqrt(1 + np.maximum(moments[1], 0) * readings.scale**2)
        limit = (self._problem.settings.gate or math.inf) * spread
        return np.abs(readings.values - moments[0]) * readings.scale > limit
