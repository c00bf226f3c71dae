"""Continuous data, which every step takes in."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from hpc_enkbf.core import Floats, InputError
from hpc_enkbf.diagnostics.innovations import Innovations, TrackedData
from hpc_enkbf.linalg import row_norms
from hpc_enkbf.methods.base import NO_SENSORS, Assimilation, Group, Method, Update
from hpc_enkbf.methods.ensemble import Ensemble
from hpc_enkbf.methods.report import Report
from hpc_enkbf.methods.rotation import CONTINUOUS, LARGE, rotates
from hpc_enkbf.methods.settings import FilterSettings
from hpc_enkbf.methods.snapshot.step import Instant
from hpc_enkbf.models import Submodel
from hpc_enkbf.observations import Network, Observations, Readings, Snapshot, Source
from hpc_enkbf.observations.forecast import longest_blind, recorded
from hpc_enkbf.observations.selection import selected
from hpc_enkbf.observations.survey import Survey, survey
from hpc_enkbf.observations.whitening.steps import StepData, step_data, step_totals
from hpc_enkbf.parallel import Comm
from hpc_enkbf.schedule import Clock, Stretch
from hpc_enkbf.space import IndexSet

if TYPE_CHECKING:
    from hpc_enkbf.methods.shared.analysis import Fit

WHITENING_SECONDS = 12e-9
"""For one reading."""
_DRAWS, _ORDERS = 4, 3
"""Samples of the prior, and powers of A, that show what the drift carries to the sensors."""
_FEW_STEPS = 64


class Bucy(Method):
    """The forecast is the Kalman–Bucy step, and there is no analysis apart from it."""

    def rotates(self, size: int) -> bool:
        if self.settings.rotate == "auto" and self.model.A is not None:
            return False
        return rotates(self.settings, size, self.model.dim, LARGE if self._noisy else CONTINUOUS)

    @cached_property
    def _noisy(self) -> bool:
        return bool(row_norms(self.model.R1_sqrt).any())

    @cached_property
    def renewal(self) -> float:  # type: ignore[override]
        model = self.model
        if model.A is not None or not row_norms(model.R1_sqrt).all():
            return 0.0
        return float(row_norms(model.R1_sqrt, model.H).min())

    def check(self, report: Report) -> None:
        for name, asked in (
            ('inflation = "auto"', self.settings.inflation == "auto"),
            ("gate", self.settings.gate is not None),
            ("forecast", report.forecast),
            ("lattice", self.settings.lattice is not None),
            ("analysis", self.settings.analysis != "auto"),
        ):
            if asked and self.model.obs_dim:
                raise InputError(
                    f"{name} is for snapshots and points, and these data are continuous. Remove it."
                )
        if not self.model.obs_dim:
            raise InputError(NO_SENSORS)

    def survey(self) -> Survey:
        data = recorded(self.source)
        if not isinstance(data, Observations):
            return Survey()
        return survey(data, min(self.horizon, data.duration))

    def presence(self, length: float, count: int) -> Floats:
        ends, seen = np.minimum(length * np.arange(count + 1), self.horizon), np.zeros(count)
        for edges, dY in self.source.pieces(0.0, self.horizon):
            total = np.append(0, np.cumsum(np.diff(edges) * np.mean(~np.isnan(dY), axis=1)))
            seen += np.diff(np.interp(ends, edges, total))
        return seen

    def longest_step(self, between_outputs: float) -> float:
        # Longer steps than the filter's memory can average away the data, and yet seem to converge.
        step, horizon = between_outputs, self.horizon
        edges = getattr(recorded(self.source), "time", None)
        interval = horizon / 2**12 if edges is None else float(np.median(np.diff(edges)))
        if gain := float(row_norms(self.model.R1_sqrt, self.model.H).max()):
            return min(step, max(2 / gain, min(interval, horizon / _FEW_STEPS)))
        return min(step, horizon / 16)

    def longest_blind(self) -> float:
        return longest_blind(self.source, self.horizon) if self.outputs else 0.0

    def reading_seconds(self, dt: float, held: float) -> float:
        return WHITENING_SECONDS * self.model.obs_dim * held / dt

    def extra_steps(self, ratio: float) -> float:
        return ratio

    @cached_property
    def prior_gain(self) -> float:  # type: ignore[override]
        return float(row_norms(self.model.P0_sqrt, self.model.H).max(initial=0.0)) ** 2

    @cached_property
    def carried_gains(self) -> Sequence[float]:  # type: ignore[override]
        model, rng = self.model, np.random.default_rng(0)
        if model.A is None or not 0 < model.obs_dim < model.dim:
            return ()
        gains = np.zeros((_DRAWS, _ORDERS))
        for row in gains:  # One draw at a time, as the model may be large.
            x = model.P0_sqrt @ rng.standard_normal((model.P0_sqrt.shape[1], 1))
            for k in range(_ORDERS):
                x = model.A @ x / (k + 1)
                row[k] = np.abs(model.H @ x).max() ** 2
        return list(gains.mean(axis=0))

    @cached_property
    def fastest_gain(self) -> float:  # type: ignore[override]
        return max(self.prior_gain, float(row_norms(self.model.R1_sqrt, self.model.H).max()))

    def assimilation(self, clock: Clock, report: Report, comm: Comm) -> Assimilation:
        return _Continuous(self, clock, report, comm)

    def _stepped(self) -> tuple[Submodel, FilterSettings]:
        return self.subdomain, self.settings

    def _recorded_part(self) -> Source:
        return selected(self.source, self.subdomain.sensors.numbers)

    @property
    def _entries(self) -> int:
        return self.forecaster.costs.pattern[0]


class _Continuous(Assimilation):
    def __init__(self, method: Method, clock: Clock, report: Report, comm: Comm) -> None:
        super().__init__(method, clock, report, comm)
        self._subdomain = subdomain = method.subdomain
        self.innovations = Innovations(subdomain, subdomain.model.obs_dim)
        self._means = TrackedData(method.data, self.tracked.rows)

    def new_tally(self) -> Floats:
        return np.zeros((3, self._subdomain.model.obs_dim))

    def step_data(self, stretch: Stretch) -> StepData:
        return step_data(self._subdomain.model, self.method.data, *stretch)

    def next_feed(self, step: int) -> float:
        return step + 1

    def feed(self, step: int, samples: Callable[[], Sequence[Group]], update: Update) -> None:
        """The mean over a step is a reading of variance R2 / dt, whose gain is the tamed one."""
        clock, source = self.clock, self.method.data
        (stretch,) = clock.stretches(clock.level, step - 1, step)
        dY, time = step_totals(source, *stretch)
        rates = np.divide(dY, time, out=np.full_like(dY, np.nan), where=time > 0)
        readings = self._network.readings(Snapshot(rates[0]))
        offset = clock.offset(step, clock.level)
        self._time = time[0]
        readings = replace(readings, scale=readings.scale * np.sqrt(self._time))
        update(readings, Instant(source.start + offset, stretch.dt, step), step, True)
        self.follow(offset)

    def account(self, tally: Floats, readings: Readings, fit: "Fit") -> None:
        white = readings.values * readings.scale
        white = white if readings.mixer is None else readings.mixer @ white
        tally[0] += fit.innovations * np.sqrt(self._time / (1 + fit.variances))
        tally[1] += self._time
        tally[2, 0] += (white @ white - fit.misfit - fit.log_det) / 2

    @cached_property
    def _network(self) -> Network:
        return Network(self._subdomain.model)

    def follow(self, offset: float) -> object:
        return self._means.follow(offset)

    @property
    def tally_columns(self) -> IndexSet | None:
        return self._subdomain.sensors

    def log_likelihood(self, ensemble: Ensemble) -> Floats:
        total = ensemble.tally[2, self._subdomain.sensors.owned].sum(keepdims=True)
        self._subdomain.comm.sum(total)
        return total

    def close(self, offset: float) -> dict[str, Floats]:
        return {name: self.tracked.collect(one) for name, one in self._means.close(offset).items()}

    def memory(self) -> dict[str, tuple[Floats, IndexSet | None]]:
        tracked = IndexSet(self.tracked.places) if self._subdomain.comm.size > 1 else None
        means = self._means
        return {"readings/sums": (means.sums, tracked), "readings/clock": (means.clock, None)}
