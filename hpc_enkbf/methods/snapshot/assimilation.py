"""Snapshots in order, each taken in by all of a rank's ensembles at once."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.diagnostics.health import leeway
from hpc_enkbf.diagnostics.innovations import Misfits
from hpc_enkbf.diagnostics.table import Table
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.methods.base import Assimilation, Group, Update
from hpc_enkbf.methods.ensemble import Ensemble
from hpc_enkbf.methods.report import Report
from hpc_enkbf.methods.snapshot.cadence import Cadence
from hpc_enkbf.methods.snapshot.ledger import Ledger
from hpc_enkbf.methods.snapshot.passage import Keeper, Passage, Share, slack_at
from hpc_enkbf.methods.snapshot.step import TALLY, Instant, too_far
from hpc_enkbf.methods.snapshot.watch import FieldWatch
from hpc_enkbf.observations import Instants, Readings, Snapshot, StepData
from hpc_enkbf.parallel import Comm, release_freed
from hpc_enkbf.schedule import Clock, Stretch
from hpc_enkbf.space import IndexSet

if TYPE_CHECKING:
    from hpc_enkbf.methods.shared.analysis import Fit
    from hpc_enkbf.methods.snapshot.method import Sequential

_MANY = 2**16
"""With this many readings, forecasts and analyses give back their work arrays in turn."""


def is_large(source: Instants) -> bool:
    """Whether it is known to have snapshots of that many."""
    return getattr(source, "largest", source.dim) >= _MANY


def _tidy(readings: Readings) -> None:
    if len(readings.values) >= _MANY:
        release_freed()


def _sound(groups: Sequence[Group]) -> list[Ensemble]:
    return [one for group in groups if not group.divergence for one in group.ensembles.values()]


class Analyses(Assimilation):
    """Counts the readings, and keeps the latest of the tracked sensors."""

    method: "Sequential"
    watch: FieldWatch
    tally_columns = None
    _ledger: Ledger | None = None

    def __init__(self, method: "Sequential", clock: Clock, report: Report, comm: Comm) -> None:
        super().__init__(method, clock, report, comm)
        assert isinstance(method.data, Instants)
        self._source, self._sensors = method.data, report.tracked(method.model)
        self.innovations = Misfits(method.subdomain)
        self.watch = FieldWatch(method.model)
        self._last_step: float | None = None
        self._cadence = Cadence()
        self._counts = np.zeros((1, 4))
        """Snapshots taken; readings used, rejected, and outside the domain."""
        self._latest = np.zeros((3, len(self._sensors)))
        """For the tracked sensors since the last output: a reading, its offset, and 1 if any."""
        self._reached, self._first_step = np.zeros((1, 1)), 0
        """In a cycle: where the last step that the ensembles began ends, and their first step."""
        self._passage: Passage | None = None

    def new_tally(self) -> Floats:
        return np.zeros(TALLY)

    def step_data(self, stretch: Stretch) -> StepData:
        return StepData(np.empty((stretch.count, 0)))

    def due(self) -> float:
        offset = self._source.offset(int(self._counts[0, 0]))
        return self.clock.step_at(offset) if self.clock.reaches(offset) else math.inf

    def share(self, step: int, at_end: bool) -> Share | None:
        if not self._source.cycle:
            return None
        self._reached[:] = self.clock.offset(step + 1, self.clock.level)
        passage = self._passage_by(self._reached.item())
        return passage.share(step, at_end) if passage else None

    def pause(self, step: int) -> float:
        if passage := self._passage_by(self.clock.offset(step + 1, self.clock.level)):
            return math.inf if passage.idle else passage.pause(step)
        opening = self._source.offset(int(self._counts[0, 0])) - self._source.cycle
        if not (self._source.cycle and self.clock.reaches(opening)):
            return math.inf
        return max(step + 1, self.clock.step_at(opening))

    def kept(self, keeper: Keeper) -> tuple[Batch, IndexSet] | None:
        passage = self._passage_by(reached := self._reached.item())
        return passage.written(keeper, reached) if passage else None

    def complete(self, keepers: Sequence[Keeper]) -> None:
        if (passage := self._passage_by(math.inf)) and not passage.idle:
            for keeper in keepers:
                passage.arrange(keeper)

    def _passage_by(self, offset: float) -> Passage | None:
        """That of the next analysis, if it has a cycle which begins before `offset`."""
        source, number = self._source, int(self._counts[0, 0])
        if not source.cycle or math.isinf(end := source.offset(number)):
            return None
        if self._passage is None and offset > end - source.cycle + slack_at(source, end):
            self._passage = Passage(source, number, self.method.subdomain, self.clock)
        return self._passage

    def take(self, groups: Sequence[Group]) -> None:
        for group in groups if is_large(self._source) else ():
            group.rest()
        self.complete(_sound(groups))
        count, self._passage = self._take(groups), None
        for ensemble in _sound(groups):
            ensemble.kept = None
        if count >= _MANY:
            self.method.step.release()
            release_freed()

    def _take(self, groups: Sequence[Group]) -> int:
        """Returns how many readings there were."""
        step, when = self.method.step, self._next()
        given = self._read(groups, when)
        readings, since = self._admit(groups, given, when), when.since
        if groups:
            step.prepare(readings)
            _tidy(readings)
        for group in groups:
            for level, ensemble in group.ensembles.items():
                if group.divergence is not None:
                    break
                if self._report.forecast:
                    ensemble.forecast = np.append(ensemble.state.mean, ensemble.variance())
                fineness = 2.0 ** max(level, 0)
                if since:  # The steps since the last snapshot, which double with the level.
                    fineness = max(1.0, since / self.clock.length(ensemble.steps - 1, level))
                if not step.assimilate(ensemble, when, fineness):
                    group.fail(level, step.take_failure())
                elif group.leads and readings.count:
                    self._allow_for(step.informed, readings.count, ensemble.size)
        if self._ledger:
            self._ledger.close(groups, when, readings.present)
        return len(given.values)

    def _allow_for(self, informed: float, count: int, size: int) -> None:
        tapered = self.method.settings.taper is not None
        self.innovations.leeway += leeway(informed, count, size, tapered), count

    def feed(self, step: int, samples: Callable[[], Sequence[Group]], update: Update) -> None:
        when, gated = self._next(), self.method.settings.gate is not None
        snapshot = self._source.snapshot(when.number)
        given, *withheld = self._located(when, snapshot)
        groups = samples() if gated or self._ledger else ()
        if self._ledger:
            self._ledger.open(groups, when, snapshot, given, *withheld)
        readings = self._admit(groups, given, when)
        if (expected := update(readings, when, step, False)) is not None:
            self.watch.compare(snapshot, given, given, expected, gated, Comm())
        if self._ledger:
            self._ledger.close(samples(), when, readings.present)
        self._passage = None

    def account(self, tally: Floats, readings: Readings, fit: "Fit") -> None:
        density = readings.log_density(fit.misfit, fit.log_det)
        tally[:3, 0] += fit.misfit, readings.count, density

    def _next(self) -> Instant:
        source, number, self._last_step = self._source, int(self._counts[0, 0]), self.due()
        offset = source.offset(number)
        since, settings = offset - (number and source.offset(number - 1)), self.method.settings
        if settings.pause and settings.inflation not in (0, "auto"):
            for k in range(self._cadence.seen, number):  # After a restart it has to catch up.
                since = self._cadence.counted(source.offset(k + 1) - source.offset(k))
        return Instant(source.start + offset, since, number)

    def _admit(self, groups: Sequence[Group], given: Readings, when: Instant) -> Readings:
        """Those that pass any gate, after counting them. Collective."""
        readings = given
        if (gate := self.method.settings.gate) is not None:
            far = too_far(given, self.expected(groups, given, when.time), gate)
            readings = self.method.network.without(given, far) if far.any() else given
        self._counts[0] += 1, readings.count, given.count - readings.count, given.outside
        seen = given.present[self._sensors]
        self._latest[0, seen] = given.values[self._sensors][seen]
        self._latest[1, seen], self._latest[2, seen] = self._source.offset(when.number), 1.0
        return readings

    def tabulate(self, seed: int, keep: Callable[[Table], None]) -> None:
        self._ledger = Ledger(self, self._comm, seed, keep)

    def analysed_at(self, step: int) -> bool:
        return step == self._last_step

    def skip_to(self, offset: float) -> None:
        if (due := self.method.outputs) and due.snapshots is not None:
            self._counts[0, 0] = np.searchsorted(due.snapshots, offset - due.slack(offset))
        self._first_step = self.clock.step_at(offset)

    def log_likelihood(self, ensemble: Ensemble) -> Floats:
        return ensemble.tally[2]

    def close(self, offset: float) -> dict[str, Floats]:
        names = "readings_used", "readings_rejected", "readings_outside"
        fields = dict(zip(names, map(np.array, self._counts[0, 1:]), strict=True))
        if len(self._sensors):
            reading, when, present = self._latest.copy()
            time = self._source.start + np.where(present, when, offset)
            fields |= {"sensor_reading": reading, "sensor_time": time, "sensor_presence": present}
        self._latest[:] = 0.0
        return fields

    def memory(self) -> dict[str, tuple[Floats, IndexSet | None]]:
        found = {"snapshots/counts": self._counts, "snapshots/latest": self._latest}
        found |= {"snapshots/reached": self._reached} if self._source.cycle else {}
        return {name: (values, None) for name, values in found.items() if values.size}

    def _read(self, groups: Sequence[Group], when: Instant) -> Readings:
        """A snapshot's readings, which the watch has seen. Collective."""
        method, step, snapshot = self.method, self.method.step, self._source.snapshot(when.number)
        given, *withheld = self._located(when, snapshot)
        _tidy(given)
        for group in (one for one in groups if one.leads and not one.divergence and given.count):
            local, (ensemble,) = step.local(given), group.ensembles.values()
            expected, gated = step.expected(ensemble, local, when.time), method.settings.gate
            parts = step.subdomain.comm
            self.watch.compare(snapshot, given, local, expected, gated is not None, parts)
        if self._ledger:
            self._ledger.open(groups, when, snapshot, given, *withheld)
        return given

    def _located(self, when: Instant, snapshot: Snapshot) -> list[Readings]:
        """The readings and, for a cycle or a table, any that are withheld. Collective."""
        if passage := self._passage_by(math.inf):
            return passage.readings(self._first_step)
        held = self._source.withheld_at(when.number) if self._ledger else None
        tables = snapshot, *(held or ())[:1]
        return [self.method.network.readings(one, self.method.subdomain) for one in tables]

    def expected(self, groups: Sequence[Group], readings: Readings, time: float) -> Floats:
        """The forecast of all groups together, so that each rejects the same. Collective."""
        moments, step = np.zeros((2, len(readings.values))), self.method.step
        local = step.local(readings)
        owned = local.share.listed(len(local.values))[local.share.owned]
        for group in (one for one in groups if one.divergence is None):
            for weight, ensemble in zip(group.weights, group.ensembles.values(), strict=True):
                own = step.expected(ensemble, local, time)[:, local.share.owned]
                moments[:, owned] += own * (weight * (group.comm.rank == 0))
        self._comm.sum(moments)
        step.subdomain.comm.sum(moments)
        return moments
