"""What a run must notice about its own steps, and how it says so."""

import math

from hpc_enkbf.core import DivergenceError, Floats
from hpc_enkbf.estimators.multilevel.advice import remedy
from hpc_enkbf.estimators.multilevel.pool import Pool
from hpc_enkbf.estimators.multilevel.term import Divergence
from hpc_enkbf.estimators.plan import Plan
from hpc_enkbf.estimators.problem import Problem
from hpc_enkbf.parallel import Comm

COARSE_GAIN = 0.7
"""With this `step_gain`, the variance of what a sensor sees is about a third too large."""
_STEPS_BETWEEN_CHECKS = 64


def halvings_for(gain: float, share: float) -> int:
    """How often to halve a step of this `step_gain`, until it is `share` of the filter's memory.

    That memory follows from the steady state of the tamed step, for one sensor and no drift.
    """
    steps = gain * math.sqrt(4 + 3 * gain) / (2 + 2 * gain)
    return max(0, math.ceil(math.log2(steps / share))) if gain else 0


def gate_notice(fields: dict[str, Floats]) -> str:
    """A warning if the gate rejects so much that the filter may have lost the truth."""
    rejected, used = (float(fields.get(f"readings_{name}", 0.0)) for name in ("rejected", "used"))
    if rejected < max(20, used / 4):
        return ""
    return (
        f"The gate has rejected {rejected:.0f} of {rejected + used:.0f} readings, so the filter is "
        "overconfident and may be shutting out the data. Raise filter.gate, or add inflation."
    )


class DivergenceMonitor:
    """Checks on all terms of a plan. Every method is collective."""

    def __init__(self, problem: Problem, plan: Plan, pool: Pool, comm: Comm) -> None:
        self._problem, self._plan, self._pool, self._comm = problem, plan, pool, comm
        self._method, self._checked = pool.assimilation.method, 0

    def stop_if_diverged(self) -> None:
        """Raise on every rank if any ensemble has blown up."""
        own = [running.divergence for running in self._pool.running if running.divergence]
        found = [one for theirs in self._comm.allgather(own) for one in theirs]
        if found:
            with self._comm.agree():
                raise DivergenceError(self._explain(min(found)))

    def stop_if_stiff(self, mean: Floats) -> None:
        """From time to time, try an explicit step on a drift function where the run now is."""
        problem, pool = self._problem, self._pool
        steps = pool.tick // pool.coarsest
        due = steps == pool.clock.steps or steps - self._checked >= _STEPS_BETWEEN_CHECKS
        if problem.model.drift is None or self._method.forecaster.integrator.takes_noise or not due:
            return
        self._checked, name, t = steps, problem.integrator, problem.source.start + pool.offset
        mean = self._method.subdomain.collect(mean)
        with self._comm.agree():
            if flaw := problem.stability.runaway_at(name, pool.clock.longest_taken, mean, t):
                level = self._plan.first + math.ceil(math.log2(flaw.dt * abs(flaw.rate)))
                raise DivergenceError(
                    f"by time {t:.12g} the drift has become stiff: {flaw.describe(name)}. Set "
                    f'filter.integrator = "implicit", or raise levels.first to {level}.'
                )

    def coarse_step(self, variance: Floats | None) -> str:
        """A warning if the data outrun the finest step. Its first replica gives its `variance`."""
        problem, finest, gain = self._problem, self._pool.finest, 0.0
        if variance is not None and self._method.forecaster.costs.tamed:
            on_finest = (one for one in self._pool.running if one.term.level == finest)
            running = next(one for one in on_finest if one.term.replica == 0)
            # The largest of many sample variances, by Wilson and Hilferty's rule.
            spread = math.sqrt(2 / (9 * (running.term.particles - 1)))
            luck = (1 + spread * (2 + math.sqrt(2 * math.log(problem.model.obs_dim)))) ** 3
            gain = running.step_gain(finest, variance, COARSE_GAIN * luck)
        if not (gain := max(self._comm.allgather(gain))):
            return ""
        return (
            f"The variance is too large at time {problem.source.start + self._pool.offset:.12g}, "
            f"because the step is too long for so precise a sensor: the data of one step of level "
            f"{finest} are {gain:.3g} times as precise as the estimate. Take steps of level "
            f"{finest + halvings_for(gain, 1 / 8)} or finer, or check that R2 is not too small."
        )

    def offset(self) -> str:
        """A warning if readings differ from their forecasts by a constant offset or factor."""
        if (watch := self._pool.assimilation.watch) is None:
            return ""
        leads = any(running.leads for running in self._pool.running)
        return max(self._comm.allgather(watch.notice() if leads else ""))

    def innovation_limit(self) -> float:
        """The innovation ratio that a sound filter may reach, as the first ensemble has found."""
        leads = any(running.leads for running in self._pool.running)
        return self._comm.max(self._pool.assimilation.innovations.limit if leads else 1.0)

    def _explain(self, divergence: Divergence) -> str:
        problem, (offset, level, particles, cause) = self._problem, divergence
        if cause:
            return f"on level {level}, {cause}"
        where = (
            f"the ensemble of {particles} particles at level {level} diverged by time "
            f"{problem.source.start + offset:.12g}"
        )
        if problem.model.step is None:
            flaw = problem.stability.flaw(problem.integrator, *problem.steps(self._plan))
            if flaw and flaw.grows:
                fix = remedy(problem, self._plan)
                return f"{where}: {flaw.describe(problem.integrator)}. {fix}"
        advice = [f"raise levels.first above {level}", "use more particles"]
        if problem.model.drift is not None and problem.integrator != "implicit":
            advice.insert(1, 'set filter.integrator = "implicit" if the drift is stiff')
        if problem.settings.scheme == "euler":
            advice.insert(0, 'set filter.scheme = "tamed"')
        if problem.settings.inflation:
            advice.append("lower filter.inflation")
        fixes = ", or ".join(advice)
        return f"{where}. Its step, {problem.dt(level):g}, is probably too long: {fixes}."
