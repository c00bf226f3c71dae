"""The exact filter as an estimator, with the same results and checkpoints as ensembles."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hpc_enkbf.core import Floats, InputError
from hpc_enkbf.diagnostics.innovations import WINDOWS, TrackedData
from hpc_enkbf.estimators.base import (
    BASE_BYTES,
    CACHE_BYTES,
    Estimator,
    Held,
    Projection,
    TermProjection,
)
from hpc_enkbf.estimators.estimate import Estimate
from hpc_enkbf.estimators.plan import Plan
from hpc_enkbf.estimators.problem import Problem
from hpc_enkbf.estimators.request import Request
from hpc_enkbf.methods import FilterSettings, Report, Tracked
from hpc_enkbf.methods.exact.filter import ExactRun, slot_bytes
from hpc_enkbf.methods.exact.riccati import Riccati
from hpc_enkbf.models import Model
from hpc_enkbf.observations import Instants, recorded
from hpc_enkbf.parallel import Comm
from hpc_enkbf.schedule import Anchor, Clock
from hpc_enkbf.twin.continuous import Twin


class ExactEstimator(Estimator):
    """Every rank computes all of it. It has no error bars and no innovation statistics.

    Of a plan it uses only the first level, which gives its longest step.
    """

    has_levels = False

    def __init__(
        self, problem: Problem, plan: Plan, comm: Comm, clock: Clock | None = None
    ) -> None:
        super().__init__(problem, plan, comm, clock)
        self.subdomain, self.peers = problem.method.subdomain, comm
        self._tracked = Tracked(self.subdomain, problem.report)
        self._data = TrackedData(problem.source, self._tracked.rows)
        with comm.agree():
            self._run = ExactRun(
                problem.model, problem.source, problem.horizon, self.clock, "auto", "continuous"
            )

    @classmethod
    def admit(cls, request: Request) -> tuple[Request, None]:
        if request.endless:
            raise InputError('OnlineFilter has no variant "exact". Use run_filter, or an ensemble.')
        if request.final_ensemble:
            raise InputError(
                'variant = "exact" has no final_ensemble. Remove that, or choose another variant.'
            )
        if name := _obstacle(request.model, request.settings, request.report):
            raise InputError(
                f'variant = "exact" has no ensemble, and so cannot take {name}. Remove that, or '
                "choose another variant."
            )
        plain = replace(request.settings, localization=None, integrator="auto", centred=None)
        return replace(request, settings=plain, state_shards=None), None

    @classmethod
    def own_plan(cls, problem: Problem, first: int | None) -> Plan:
        if first is None:
            source, whole = problem.source, -math.ceil(math.log2(problem.horizon / problem.unit))
            first = 8 if problem.model.depends_on_time else whole
            if isinstance(source, Twin) and not isinstance(source, Instants):
                first = max(first, round(math.log2(problem.unit / source.dt)))
        return Plan(first, (2,), (1,))

    @classmethod
    def clock_for(cls, problem: Problem, plan: Plan, anchor: Anchor | None = None) -> Clock:
        """Its steps also end with the recorded intervals, within which the data are constant."""
        due, edges = problem.outputs, getattr(recorded(problem.source), "time", None)
        assert due is not None
        if edges is not None and not isinstance(problem.source, Instants):
            asked = np.array([time for _, time in due.since(0.0)])
            after = np.searchsorted(asked, edges).clip(1, len(asked) - 1)
            gaps = np.minimum(edges - asked[after - 1], asked[after] - edges)
            listed = np.union1d(asked[1:], edges[gaps > due.slack(edges - due.start)])
            due = replace(due, every=None, listed=listed)
        return Clock(plan.first, problem.dt(plan.first), due, anchor=anchor or Anchor())

    @classmethod
    def project(cls, problem: Problem, plan: Plan, ranks: int) -> Projection:
        clock, model = cls.clock_for(problem, plan), problem.model
        seconds = min(exact_seconds(problem), 1e-6 * model.dim * clock.steps + 1.0)
        only = TermProjection(plan.first, False, 0, 1, "exact", 1.0, tuple(range(ranks)), 1)
        notes = ['variant = "exact" gains nothing from more than one rank.'] * (ranks > 1)
        held = BASE_BYTES + CACHE_BYTES + model.nbytes + cls.past_bytes(problem)
        rate, memory = seconds / problem.horizon, [held] * ranks
        return Projection([only], memory, rate, notes, 1, rate, clock.longest_taken, 1 / ranks)

    @staticmethod
    def past_bytes(problem: Problem) -> int:
        """The size of all the slots of its smoother."""
        slots = problem.lagged_outputs
        return slots and slots * slot_bytes(problem.model, problem.source, problem.horizon)

    @property
    def tick(self) -> int:
        return self._run.steps

    def set_tick(self, tick: int) -> None:
        self._run.steps = tick

    def advance(self, tick: int) -> None:
        with self.comm.agree():
            self._run.advance(tick)

    def estimate(self, everywhere: bool = True) -> Estimate:
        problem, run, offset = self.problem, self._run, self.offset
        with self.comm.agree():
            run.advance(self.tick)  # for a snapshot at the start
            mean, variance = run.moments()
        states = {"mean": mean, "variance": variance, f"levels/{self.plan.first}/mean": mean}
        if self.twin is not None:
            states["truth"] = self.twin.truth(offset)
        fields = self._tracked.means(states) | self._sensor_data(offset)
        reported = problem.report.states(problem.model)
        fields |= {name: values[reported] for name, values in states.items()}
        fields |= self._on_grid(mean)
        fields |= {f"innovation_{name}": np.zeros(len(WINDOWS)) for name in ("ratio", "count")}
        fields |= {"log_likelihood": np.array(run.totals[0, 0]), "variance_replaced": np.array(0.0)}
        with self.comm.agree():
            past = self.lagged.turn(offset, fields, self._smoothed)
        return Estimate(problem.source.start + offset, fields, smoothed=past)

    def reserve(self, count: int, room: int) -> None:
        self._run.reserve(count, room)

    def keep(self, slot: int) -> None:
        self._run.keep(slot)

    def state(self) -> Iterator[Held]:
        yield from self.lag_state()
        found = {"exact/totals": self._run.totals}
        found |= {"readings/sums": self._data.sums, "readings/clock": self._data.clock}
        stacks: dict[int | str, Riccati] = dict(enumerate(self._run.solver.stacks))
        if ahead := self._run.ahead:
            (stacks["ahead"],), found["exact/ahead/totals"] = ahead.solver.stacks, ahead.totals
        for k, stack in stacks.items():
            stack.m, stack.P = np.ascontiguousarray(stack.m), np.ascontiguousarray(stack.P)
            parts = {"mean": stack.m, "covariance": stack.P}
            for slot in range(len(stack.past)):
                names = (f"past/{slot}/{name}" for name in ("mean", "covariance", "cross"))
                parts |= dict(zip(names, stack.past[slot], strict=True))
            for name, values in parts.items():
                found[f"exact/{k}/{name}"] = values.reshape(len(values), -1).view(np.float64)
        yield from (Held(name, one, self.comm.rank == 0) for name, one in found.items() if one.size)

    def _smoothed(self, slot: int) -> dict[str, Floats]:
        mean, variance = self._run.moments(slot)
        reported = self.problem.report.states(self.problem.model)
        return {"mean": mean[reported], "variance": variance[reported]} | self._on_grid(mean, slot)

    def _on_grid(self, mean: Floats, slot: int | None = None) -> dict[str, Floats]:
        if (B := self.problem.model.to_grid) is None:
            return {}
        rows = B if isinstance(B, np.ndarray) else B @ np.eye(len(mean))
        return {"grid_mean": B @ mean, "grid_variance": self._run.solver.variances_of(rows, slot)}

    def _sensor_data(self, offset: float) -> dict[str, Floats]:
        source, rows, fields = self.problem.source, self._tracked.rows, {}
        if len(rows):
            picks = np.zeros((self.problem.model.obs_dim, len(rows)))
            picks[rows, np.arange(len(rows))] = 1.0
            combinations = (self.problem.model.C.T @ picks).T
            fields["sensor_variance"] = self._run.solver.variances_of(combinations)
        if not isinstance(source, Instants):
            return fields | self._data.close(offset)
        _, taken, used, outside = self._run.totals[0]
        counts = {"used": used, "rejected": 0.0, "outside": outside}
        fields |= {f"readings_{name}": np.array(count) for name, count in counts.items()}
        if len(rows):
            fresh, self._data.clock[0, 0] = taken > self._data.clock[0, 0], taken
            values, latest = np.full(len(rows), np.nan), offset
            if fresh:
                values = source.snapshot(int(taken) - 1).values[rows]
                latest = source.offset(int(taken) - 1)
            when = np.where(np.isnan(values), offset, latest)
            fields |= {"sensor_reading": np.nan_to_num(values), "sensor_time": source.start + when}
            fields["sensor_presence"] = 1.0 - np.isnan(values)
        return fields


def _obstacle(model: Model, settings: FilterSettings, report: Report) -> str:
    """The first thing that is asked for and needs an ensemble."""
    asked = {
        "a drift, step or observe function": model.A is None or model.observe is not None,
        "bounds": model.bounds,
        "inflation": settings.inflation,
        "a gate": settings.gate,
        "an analysis": settings.analysis != "auto",
        "phi": report.phi,
        "forecast": report.forecast,
    }
    return next((name for name, value in asked.items() if value), "")


def exact_seconds(problem: Problem) -> float:
    """A projection for a dense exact filter. Infinite if there is none, or it would not serve."""
    model, dim = problem.model, problem.model.dim
    if _obstacle(model, problem.settings, problem.report) or not problem.outputs or dim > 1000:
        return math.inf
    steps = ExactEstimator.clock_for(problem, ExactEstimator.own_plan(problem, None)).steps
    # Each new pattern of gaps, and each new length of step, needs a matrix exponential.
    simulated = isinstance(recorded(problem.source), Twin)
    each = 1e-4 + 1e-9 * dim**3 if simulated else 1e-3 + 2e-8 * dim**3
    each += problem.lagged_outputs * (1e-6 + 2e-10 * dim**3)
    return steps * (each + 1e-9 * dim**2 * model.obs_dim)
