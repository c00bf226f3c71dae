"""The exact filter in the place of an estimator, with the same results and checkpoints."""

import math
from dataclasses import replace

import numpy as np

from hpc_enkbf.arrays import Floats
from hpc_enkbf.errors import InputError
from hpc_enkbf.events import Clock
from hpc_enkbf.exact.filter import ExactRun
from hpc_enkbf.model.pieces import Share
from hpc_enkbf.multilevel.diagnostics import WINDOWS, TrackedData
from hpc_enkbf.multilevel.estimate import Estimate
from hpc_enkbf.multilevel.estimator import Estimator
from hpc_enkbf.multilevel.layout import Arrangement
from hpc_enkbf.multilevel.plan import Plan
from hpc_enkbf.multilevel.problem import Problem
from hpc_enkbf.multilevel.term import RunningTerm
from hpc_enkbf.multilevel.tracked import Tracked
from hpc_enkbf.observations import Instants
from hpc_enkbf.observations.forecast import recorded
from hpc_enkbf.observations.twin import Twin
from hpc_enkbf.parallel import Comm


def as_exact(problem: Problem, first: int | None) -> tuple[Problem, Plan]:
    """The problem for the exact filter, and a plan that gives its longest step."""
    model, settings, report = problem.model, problem.settings, problem.report
    for name, asked in (
        ("a drift, step or observe function", model.A is None or model.observe is not None),
        ("inflation", settings.inflation),
        ("a gate", settings.gate),
        ("phi", report.phi),
        ("forecast", report.forecast),
    ):
        if asked:
            raise InputError(
                f'variant = "exact" has no ensemble, and so cannot take {name}. Remove that, or '
                "choose another variant."
            )
    if first is None:
        first = (
            8 if model.depends_on_time else -math.ceil(math.log2(problem.horizon / problem.unit))
        )
        if isinstance(problem.source, Twin) and not problem.at_instants:
            first = max(first, round(math.log2(problem.unit / problem.source.dt)))
    plain = replace(settings, localization=None, centred=None)
    return replace(problem, settings=plain, exact=True, state_shards=None), Plan(first, (2,), (1,))


def require_no_ensemble(final_ensemble: bool) -> None:
    """Refuse to store what the exact filter does not have."""
    if final_ensemble:
        raise InputError(
            'variant = "exact" has no final_ensemble. Remove that, or choose another variant.'
        )


def exact_seconds(problem: Problem) -> float:
    """A projection for a dense exact filter. Infinite if there is none, or it would not serve."""
    try:
        exact, plan = as_exact(problem, None)
    except InputError:
        return math.inf
    if problem.outputs is None or problem.model.dim > 1000:
        return math.inf
    model, steps = problem.model, exact.clock(plan).steps
    # Each new pattern of gaps, and each new length of step, needs a matrix exponential.
    each = (
        1e-4 + 1e-9 * model.dim**3
        if isinstance(recorded(problem.source), Twin)
        else 1e-3 + 2e-8 * model.dim**3
    )
    return steps * (each + 1e-9 * model.dim**2 * model.obs_dim)


def estimator_for(
    problem: Problem, plan: Plan, comm: Comm, clock: Clock | None = None
) -> Estimator:
    """Of the kind that the problem asks for. Collective."""
    return (ExactEstimator if problem.exact else Estimator)(problem, plan, comm, clock)


class ExactEstimator(Estimator):
    """Every rank computes all of it. It has no error bars and no innovation statistics."""

    def __init__(
        self, problem: Problem, plan: Plan, comm: Comm, clock: Clock | None = None
    ) -> None:
        self.problem, self.plan, self.comm, self.peers = problem, plan, comm, comm
        self.clock, self.piece, self.coarsest = clock or problem.clock(plan), problem.piece, 1
        self.layout, self._tracked = Arrangement(1, [], 0.0), Tracked(problem)
        self._data = TrackedData(problem.source, self._tracked.rows)
        with comm.agree():
            self._run = ExactRun(
                problem.model, problem.source, problem.horizon, self.clock, "auto", "continuous"
            )

    @property
    def running(self) -> list[RunningTerm]:
        return []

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
        fields = self._sensor_means(states) | self._sensor_data(offset)
        fields |= {
            name: values[problem.report.states(problem.model)] for name, values in states.items()
        }
        if (B := problem.model.to_grid) is not None:
            rows = B if isinstance(B, np.ndarray) else B @ np.eye(len(mean))
            fields |= {"grid_mean": B @ mean, "grid_variance": run.solver.variances_of(rows)}
        fields |= {f"innovation_{name}": np.zeros(len(WINDOWS)) for name in ("ratio", "count")}
        fields |= {"log_likelihood": np.array(run.totals[0, 0]), "variance_replaced": np.array(0.0)}
        return Estimate(problem.source.start + offset, fields)

    def memory(self) -> dict[str, tuple[Floats, Share | None]]:
        found = {
            "exact/totals": self._run.totals,
            "readings/sums": self._data.sums,
            "readings/clock": self._data.clock,
        }
        for k, stack in enumerate(self._run.solver.stacks):
            stack.m, stack.P = np.ascontiguousarray(stack.m), np.ascontiguousarray(stack.P)
            for name, values in ("mean", stack.m), ("covariance", stack.P):
                found[f"exact/{k}/{name}"] = values.reshape(len(values), -1).view(np.float64)
        return {name: (values, None) for name, values in found.items() if values.size}

    def close(self) -> None:
        pass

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
            values = (
                source.snapshot(int(taken) - 1).values[rows]
                if fresh
                else np.full(len(rows), np.nan)
            )
            when = np.where(
                np.isnan(values), offset, source.offset(int(taken) - 1) if fresh else offset
            )
            fields |= {"sensor_reading": np.nan_to_num(values), "sensor_time": source.start + when}
            fields["sensor_presence"] = 1.0 - np.isnan(values)
        return fields
