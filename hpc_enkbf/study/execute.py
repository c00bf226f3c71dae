"""Run a study's measurements."""

import math
import time
from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np

from hpc_enkbf.core import DivergenceError, Floats, InputError
from hpc_enkbf.estimators import Plan, Problem, estimator_for
from hpc_enkbf.estimators.multilevel.estimator import MultilevelEstimator
from hpc_enkbf.estimators.multilevel.projection import project
from hpc_enkbf.methods.exact.filter import exact_filter
from hpc_enkbf.observations import watched
from hpc_enkbf.parallel import nodes
from hpc_enkbf.planning import Goal, LevelSample, measure_level, plan_for
from hpc_enkbf.planning.allocation import plan_seconds
from hpc_enkbf.planning.error_model import ErrorModel
from hpc_enkbf.planning.excerpt import Excerpts
from hpc_enkbf.planning.planner import pilot_shape, probe_for
from hpc_enkbf.planning.start import candidates, coarsest_level
from hpc_enkbf.run.measurements import Measurements
from hpc_enkbf.run.memory import check_projection
from hpc_enkbf.run.spec import RunSpec
from hpc_enkbf.study.design import METHODS, Point, StudySpec, Variant, filters, points
from hpc_enkbf.twin.continuous import Twin

Figures = dict[str, list[dict[str, float]]]
"""Rows of figures, by their group in the study's file."""

_FEWEST_PAIRS, _MOST_UNSTABLE = 3, 10
_FINER = 3.0
"""A reference is this many times as accurate as the tightest point, so it adds 5% to that."""


def run_study(spec: RunSpec, study: StudySpec, measurements: Measurements) -> Figures:
    """Measure rates, and error against cost. Collective."""
    runner = _Runner(spec, study, measurements)
    for variant in study.variants:
        runner.compare(variant)
    return dict(runner.tables)


class _Runner:
    def __init__(self, spec: RunSpec, study: StudySpec, measurements: Measurements) -> None:
        problem = replace(spec.problem, outputs=replace(spec.outputs, every=None, listed=None))
        model = problem.model
        self.linear = model.A is not None and model.observe is None and model.bounds is None
        with measurements.comm.agree():
            settings = problem.settings
            if problem.hierarchy:
                raise InputError(
                    "A study cannot take a hierarchy, which has no limit to converge to. Give it "
                    "one model, or compare members with `enkbf check JOB --pilot`."
                )
            if not estimator_for(settings).has_levels or settings.localization == "auto":
                raise InputError(
                    'A study compares ensembles with one taper. Give a radius in place of "auto", '
                    'and a variant other than "exact".'
                )
        lowest = coarsest_level(problem)
        # The three methods share one integrator, so that they differ in nothing else.
        self.spec = spec = replace(spec, problem=candidates(problem, lowest)[0])
        self.study, self.measurements = study, measurements
        self.comm, self.machines = measurements.comm, nodes(measurements.comm)
        self.tables: Figures = defaultdict(list)
        with self.comm.agree():
            goal = spec.levels if isinstance(spec.levels, Goal) else Goal(1.0, spec.horizon)
            self.goal = replace(goal, lowest=lowest, on="final", judges_taper=False)
            pair, particles, replicas = pilot_shape(spec.problem, self.goal)
        self.shape = study.particles or particles, study.replicas or replicas
        first = last = max(pair, 3 + min(0, lowest))
        if isinstance(spec.levels, Plan):
            first, last = spec.levels.first, spec.levels.levels[-1]
        first, last = study.levels or (first, last)
        self.first, self.last = max(first, min(0, lowest)), last
        self.truth = self._truth() if self.linear else np.empty(0)
        self.probe = probe_for(spec.problem, self.goal, measurements, Excerpts(spec.problem))

    def _reference(self, problem: Problem, tolerance: float) -> Floats:
        """For a nonlinear model, the same filter's last mean to a far tighter tolerance."""
        plan = plan_for(problem, replace(self.goal, tolerance=tolerance), self.measurements).plan
        with self.comm.agree():
            check_projection(project(problem, plan, self.comm.size), self.machines)
        name = f"{problem.settings.variant}, reference to {tolerance:.3g}"
        mean = self.measurements.get(name, lambda: self._last_mean(problem, plan).tolist())
        return np.array(mean)

    def _stop_if_asked(self) -> None:
        """On this rank alone."""
        if self.measurements.context.stop.received:
            raise self.measurements.stopped()

    def _truth(self) -> Floats:
        """The continuous-time filter's last mean, on the twin's own grid or a fine one."""
        problem, horizon, unit = self.spec.problem, self.spec.horizon, self.spec.problem.unit
        source, mean = problem.source, np.zeros(problem.model.dim)
        level = max(self.last + 2, 10)
        level = max(source.level, self.first) if isinstance(source, Twin) else level
        level = level if self.study.exact_level is None else self.study.exact_level

        def compute() -> list[float]:
            self.measurements.say(f"Exact filter on level {level}")
            with self.comm.agree():
                if self.comm.rank == 0:
                    data = watched(source, self._stop_if_asked)
                    solve = partial(exact_filter, problem.model, data, scheme="continuous")
                    exact = solve(horizon=horizon, output_every=horizon, level=level, unit=unit)
                    mean[:] = exact.mean[-1]
            self.comm.sum(mean)
            return mean.tolist()

        return np.array(self.measurements.get("exact filter", compute))

    def compare(self, variant: Variant) -> None:
        problems, horizon = filters(self.spec.problem, variant), self.spec.horizon
        samples = {name: self._rates(variant, name, one) for name, one in problems.items()}
        euler, ours = problems["paper"], problems["ours"]
        with self.comm.agree():
            errors = ErrorModel(samples["paper"], euler.settings)
            accuracies = points(euler, errors, self.spec.levels, horizon, self.study)
            for plan in accuracies[-1][1:]:
                check_projection(project(euler, plan, self.comm.size), self.machines)
        if not self.linear:
            self.truth = self._reference(ours, accuracies[-1].tolerance / _FINER)
        for point in accuracies:
            goal = replace(self.goal, tolerance=point.tolerance)
            planned = plan_for(ours, goal, self.measurements)
            with self.comm.agree():
                check_projection(project(ours, planned.plan, self.comm.size), self.machines)
            self._race(variant, point, problems, planned.plan, planned.pilot_particle_steps)

    def _rates(self, variant: Variant, name: str, problem: Problem) -> list[LevelSample]:
        """Measure pairs above the last that diverges, up to the last level and at least three."""
        samples: list[LevelSample] = []
        level = self.first
        while level < self.last or len(samples) < _FEWEST_PAIRS:
            level += 1
            sample = measure_level(problem, self.probe, level, *self.shape, self.measurements)
            samples = [] if sample is None else [*samples, sample]
            if sample is None and level > self.last + _MOST_UNSTABLE:
                with self.comm.agree():
                    raise DivergenceError(
                        f"the {problem.settings.scheme} scheme diverges up to level {level}. "
                        "Raise study.particles or study.levels."
                    )
        self.tables[f"{variant}/rates/{name}"] = [
            {"level": s.level, "bias": s.difference.size, "variance": s.difference.variance}
            for s in samples
        ]
        return samples

    def _race(
        self, variant: Variant, point: Point, problems: dict[str, Problem], ours: Plan, pilot: float
    ) -> None:
        """Run the three methods in turns, so that the machine's noise hits all alike."""
        plans = {"single": point.single, "paper": point.paper, "ours": ours}
        runs: dict[str, list[list[float] | None]] = {method: [] for method in plans}
        for repeat in range(self.study.repeats):
            for method, plan in plans.items():
                # With the plan in the name, a resume never averages runs of different plans.
                name = (
                    f"{variant}, {METHODS[method]}, tolerance {point.tolerance:.6g}, from level "
                    f"{plan.first} with {plan.particles} x {plan.replicas}, run {repeat}"
                )
                problem = problems["ours" if method == "ours" else "paper"]
                compute = partial(self._once, problem.reseeded(1 + repeat), plan)
                runs[method].append(self.measurements.get(name, compute))
        steps = self.spec.horizon / self.spec.problem.unit
        for method, plan in plans.items():
            label = f"{variant}, {METHODS[method]}, tolerance {point.tolerance:.3g}"
            finished = [run for run in runs[method] if run is not None]
            if not finished:
                self.measurements.say(f"{label}: every run diverged, so the point is left out")
                continue
            squares, seconds = np.array(finished).T
            row = {
                "tolerance": point.tolerance,
                "mse": squares.mean(),
                "runs": len(finished),
                "diverged": len(runs[method]) - len(finished),
                "particle_steps": sum(term.particle_steps(steps) for term in plan.terms),
                "pilot_particle_steps": pilot if method == "ours" else 0.0,
                "seconds": float(np.median(seconds)),
                "first": plan.first,
                "last": plan.levels[-1],
                "particles": plan.particles[0] * plan.replicas[0],
            }
            self.tables[f"{variant}/{method}"].append(row)
            self.measurements.say(f"{label}: error {math.sqrt(row['mse']):.3g}")

    def _once(self, problem: Problem, plan: Plan) -> list[float] | None:
        """One run's mean square error and wall-clock seconds, or None if it diverges."""
        self.comm.barrier()
        started = time.perf_counter()
        try:
            mean = self._last_mean(problem, plan)
        except DivergenceError:
            return None
        seconds = self.comm.broadcast(time.perf_counter() - started)
        return [float(np.mean((mean - self.truth) ** 2)), seconds]

    def _last_mean(self, problem: Problem, plan: Plan) -> Floats:
        estimator, horizon = MultilevelEstimator(problem, plan, self.comm), self.spec.horizon
        projected = horizon * plan_seconds(problem, plan) / self.comm.size
        try:
            self.measurements.advance(estimator, estimator.tick_at(horizon), projected)
            mean = estimator.estimate().mean
        except DivergenceError:
            estimator.close()
            raise
        estimator.close()
        return mean
