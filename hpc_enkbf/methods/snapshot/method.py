"""Snapshots and points: forecasts with no sensors, and an analysis at each instant."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from hpc_enkbf.core import Floats, InputError, Ints
from hpc_enkbf.methods.base import NO_SENSORS, Assimilation, Method
from hpc_enkbf.methods.bucy.method import WHITENING_SECONDS
from hpc_enkbf.methods.bucy.step import Step
from hpc_enkbf.methods.parameters.analysis import parameter_doubles
from hpc_enkbf.methods.parameters.choice import parameters_of
from hpc_enkbf.methods.parameters.forecast import TrackedStep
from hpc_enkbf.methods.parameters.regression import Regression, fewest_members
from hpc_enkbf.methods.report import Report
from hpc_enkbf.methods.settings import FilterSettings
from hpc_enkbf.methods.snapshot.analyses import analysis_for, cheapest, choices, name_of
from hpc_enkbf.methods.snapshot.analyses.base import Analysis
from hpc_enkbf.methods.snapshot.assimilation import Analyses, is_large
from hpc_enkbf.methods.snapshot.ledger import check_withheld
from hpc_enkbf.methods.snapshot.model_step import ModelAnalysisStep
from hpc_enkbf.methods.snapshot.workload import Workload
from hpc_enkbf.models import Cut, Submodel
from hpc_enkbf.noise import round_up
from hpc_enkbf.observations import Instants, Network, Source, Survey, survey_instants
from hpc_enkbf.observations.points import FEW_TIMES
from hpc_enkbf.parallel import Comm, Members
from hpc_enkbf.schedule import Clock, Outputs
from hpc_enkbf.twin.continuous import Twin

_PLACE = 1e-6
"""Seconds to interpolate to a reading, and to find the ranks that need it."""
_WHOLE = 100
"""Bytes of each reading of a snapshot that every rank holds."""


class Sequential(Method):
    """Every rank reads all of a snapshot, and places the readings that it owns."""

    source: Instants
    copy_cost = 0.2

    @property
    def free_running(self) -> bool:  # type: ignore[override]
        return self.model.drift is not None

    @property
    def caches_data(self) -> bool:  # type: ignore[override]
        return isinstance(self.source, Twin) or bool(self.source.dim)

    @property
    def events(self) -> Outputs:
        """Without outputs there are none at first, and the clock grows as snapshots come."""
        return self.outputs or Outputs(self.source.start, 0.0, listed=np.empty(0))

    @cached_property
    def step(self) -> ModelAnalysisStep:
        """The analysis."""
        return ModelAnalysisStep(self.subdomain, self.settings)

    @cached_property
    def network(self) -> Network:
        """From snapshots to readings."""
        return Network(self.model)

    @property
    def readings(self) -> int:
        return self._work.readings

    @property
    def analysis(self) -> str:  # type: ignore[override]
        return name_of(self._kind)

    def step_for(self, size: int, comm: Comm, coupled: bool) -> Step:
        step, subdomain = super().step_for(size, comm, coupled), self.subdomain
        if not self._tracks(size):
            return step
        regression = Regression(subdomain, self._parameters, Members(size, comm))
        return TrackedStep(step, subdomain, regression)

    def feeds(self, dt: float) -> float:
        return self._rate

    def analyses(self, sizes: Sequence[int] = ()) -> list[str]:
        taper = self.settings.taper
        names = choices(self._work, taper is not None and taper.splits_noise(self.model))
        return [cheapest(names, self._work, sizes)] if sizes else names

    def form(self, size: int) -> str:
        return self._kind.form(self._work, size)

    def seconds(self, size: int, coupled: bool, dt: float, cut: Cut) -> float:
        each = self._kind.seconds(self._moved, size, max(1, 1 / (self._rate * dt)), cut)
        forecast = super().seconds(size, coupled, dt, cut)
        if self._tracks(size):
            own = TrackedStep.seconds(self.model.dim * cut.held, size)
            forecast = 2 * forecast + own * (1 + coupled / 2) / dt
        return forecast + self._rate * each * (1 + coupled) * (1 + self._apart(size))

    def work_copies(self, lagged: int) -> int:
        transposed = self.analysis == "letkf"  # if the members lie on several ranks
        return lagged * (transposed + bool(len(self._parameters)))

    def held(self, shards: int) -> float:
        """Points fetch what they read, so only the dynamics need a halo."""
        if shards == 1 or self.model.obs_dim:
            return super().held(shards)
        return self.cuts._replace(reach=1.0)(shards).held

    def buffer_bytes(self, size: int, count: int, coupled: bool, shards: int = 1) -> int:
        analysis = 8 * self._kind.doubles(self._moved, size, count) * super().held(shards)
        analysis += 8 * self._kept * round_up(count) * (2 + coupled) / shards
        analysis += _WHOLE * self.readings * (shards > 1)
        lent = 8 * self.model.dim * count * self.held(shards) * is_large(self.source)
        analysis += 8 * parameter_doubles(self._work, size, count) * self.held(shards)
        return int(max(0, analysis - lent)) + super().buffer_bytes(size, count, coupled, shards)

    def check(self, report: Report) -> None:
        if self.source.dim and not self.model.obs_dim:
            raise InputError(NO_SENSORS)
        if report.lag is not None and not self._kind.smooths:
            raise InputError(f'analysis = "{self.analysis}" cannot take a lag. Choose another.')
        if self.source.cycle:
            self.check_cycle()

    def check_cycle(self) -> None:
        if not self._kind.keeps:
            raise InputError(f'analysis = "{self.analysis}" cannot take a cycle. Choose another.')
        if self.settings.variant == "transport":
            raise InputError(
                'variant = "transport" cannot take a cycle, since its members do not say how '
                "one time bears on another. Choose another, or use a window."
            )

    def check_table(self) -> None:
        check_withheld(self)

    def survey(self) -> Survey:
        simulated, count = isinstance(self.source, Twin), self._count
        count += self.source.offset(count) - self.source.cycle < self.horizon * (1 - 1e-9)
        numbers = range(min(count, 1) if simulated else count)
        found = survey_instants(self.source, self.model, self.settings.taper, numbers)
        return Survey((), found.warnings) if simulated else found

    def presence(self, length: float, count: int) -> Floats:
        seen = np.zeros(count + 1)
        for k, offset in enumerate(self.source.offsets(self.horizon)):
            window = max(0, math.ceil(offset / length) - 1)
            seen[window] += np.sum(~np.isnan(self.source.snapshot(k).values))
        return seen[:-1]

    def longest_step(self, between_outputs: float) -> float:
        usual = min(between_outputs, 1 / self._rate)
        return min(usual, self.source.cycle / FEW_TIMES) if self.source.crowded else usual

    def longest_blind(self) -> float:
        return self.horizon

    def reading_seconds(self, dt: float, held: float) -> float:
        return self._rate * self.readings * (WHITENING_SECONDS if self.source.dim else _PLACE)

    def extra_steps(self, ratio: float) -> float:
        return 1.0

    def assimilation(self, clock: Clock, report: Report, comm: Comm) -> Assimilation:
        return Analyses(self, clock, report, comm)

    @cached_property
    def _parameters(self) -> Ints:
        return parameters_of(self.model.space, self.settings)

    def _apart(self, size: int) -> int:
        """How many parameters an ensemble of this size treats apart."""
        return len(self._parameters) * (size >= fewest_members(len(self._parameters)))

    def _tracks(self, size: int) -> bool:
        return self.settings.parameters == "tracked" and self._apart(size) > 0

    def _margin(self) -> float:
        return self._kind.margin(self.settings)

    def _stepped(self) -> tuple[Submodel, FilterSettings]:
        own = self.settings
        plain = FilterSettings(
            own.variant, "euler", "plain", integrator=own.integrator, centred=own.centred
        )
        return self.subdomain.without_sensors(), plain

    def _recorded_part(self) -> Source:
        return self.source

    @property
    def _entries(self) -> int:
        return self._work.entries

    @property
    def _kind(self) -> type[Analysis]:
        return analysis_for(self.settings.analysis, self.settings.taper is not None)

    @property
    def _kept(self) -> int:
        """How many predictions a member keeps in a cycle."""
        return self.readings if self.source.cycle else 0

    @cached_property
    def _moved(self) -> Workload:
        """An analysis moves those like states."""
        return replace(self._work, dim=self.model.dim + self._kept) if self._kept else self._work

    @property
    def _count(self) -> int:
        offsets = self.outputs.snapshots if self.outputs else None
        return 0 if offsets is None else len(offsets)

    @property
    def _rate(self) -> float:
        return max(1, self._count) / self.horizon

    @cached_property
    def _work(self) -> Workload:
        source, model = self.source, self.model
        readings, coords = model.obs_dim, model.obs_coords
        if not source.dim and math.isfinite(source.offset(0)):
            coords = source.snapshot(0).coords
            assert coords is not None
            readings = getattr(source, "largest", len(coords))
        return Workload(model.dim, readings, self.settings, model.space, coords, bool(source.dim))
