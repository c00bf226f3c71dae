"""The one set-up: from a request to a checked problem, its levels, and a started estimator."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Self

from hpc_enkbf.core import InputError
from hpc_enkbf.core.time_axis import as_duration, axis_of
from hpc_enkbf.estimators import Estimator, Plan, Problem, Projection, Request, estimator_for
from hpc_enkbf.estimators.multilevel.advice import cycle_note, integrator_note
from hpc_enkbf.methods import with_data
from hpc_enkbf.models import Model
from hpc_enkbf.models.forcing import on_time_axis
from hpc_enkbf.observations import Instants, Survey, fitted
from hpc_enkbf.parallel import Comm, Node
from hpc_enkbf.planning import Goal, Notes, Planned, plan_for
from hpc_enkbf.planning.start import coarsest_level
from hpc_enkbf.run.memory import check_projection, plan_memory
from hpc_enkbf.schedule import Clock, Outputs
from hpc_enkbf.twin.simulation import Simulation

_SHORT = 0.02
"""Between snapshots, a drift function gets Euler steps only if they are this short for it."""


@dataclass(frozen=True)
class Setup:
    """If `levels` is a goal, there is no `plan` until a pilot has filled in `planned`."""

    problem: Problem
    levels: Plan | Goal
    _: KW_ONLY
    planned: Planned | None = None
    final_ensemble: bool = False
    readings: bool = False  # whether their table is kept
    survey: Survey = field(default_factory=Survey)  # of recorded data, on rank 0
    left_open: frozenset[str] = frozenset()  # keys whose values were chosen, not given

    @property
    def plan(self) -> Plan:
        """The levels and ensembles, given or planned."""
        if isinstance(self.levels, Plan):
            return self.levels
        if self.planned is None:
            raise ValueError("a tolerance has no plan before its pilot has run")
        return self.planned.plan

    @property
    def outputs(self) -> Outputs:
        """When estimates are due."""
        assert self.problem.outputs is not None
        return self.problem.outputs

    @property
    def horizon(self) -> float:
        """How long the run lasts."""
        return self.outputs.horizon

    @property
    def estimator(self) -> type[Estimator]:
        """The kind that runs it."""
        return estimator_for(self.problem.settings, self.problem.hierarchy)

    @property
    def analysis(self) -> str:
        """The name of the one that its ensembles take, if any."""
        return self.problem.method.analysis if self.estimator.has_levels else ""

    def with_plan(self, notes: Notes) -> Self:
        """Itself or, if it needs a plan, a copy with one that meets its goal. Collective."""
        if not isinstance(self.levels, Goal) or self.planned is not None:
            return self
        planned = plan_for(self.problem, self.levels, notes)
        return replace(self, problem=planned.settle(self.problem), planned=planned)

    def admit(self, comm: Comm, machines: Sequence[Node]) -> Projection:
        """What the plan will need, unless that does not fit in memory. Collective."""
        with comm.agree():
            expected = self.estimator.project(self.problem, self.plan, comm.size)
            check_projection(expected, machines)
        return expected

    def warnings(self, expected: Projection) -> list[str]:
        """Those about the plan, after any about the choice of integrator for given levels."""
        chosen = "filter.integrator" in self.left_open and self.planned is None
        found = integrator_note(self.problem, self.plan) if chosen else []
        if self.estimator.has_levels:
            found += cycle_note(self.problem, self.plan, self.problem.source)
        return found + expected.warnings + (self.planned.warnings() if self.planned else [])

    def start(self, comm: Comm, clock: Clock | None = None) -> Estimator:
        """The estimator, at its prior. Collective."""
        return self.estimator(self.problem, self.plan, comm, clock)


def set_up(
    request: Request,
    comm: Comm,
    machines: Sequence[Node],
    try_functions: Callable[[Model, float, float], None] = Model.check_drift,
) -> Setup:
    """Check a request, and make the choices that it leaves open. Call it inside `comm.agree()`."""
    request.check()
    left_open, kind = request.left_open(), estimator_for(request.settings, request.hierarchy)
    request, plan = kind.admit(request)
    model, source, unit, report = request.model, request.data, request.unit, request.report
    model = on_time_axis(model, axis := axis_of(source))
    report = report.on(axis)
    if isinstance(source, Simulation):
        try_functions(model, 0.0, min(source.every or unit, unit / 256))
        source = source.source(model, unit, as_duration(request.horizon, axis, "horizon"))
    outputs, step = None, unit * 2.0 ** -(plan.first if plan else 8)
    if request.hierarchy:
        step = request.hierarchy.longest_steps(step)[-1] or step
    if not request.endless:
        times = request.horizon, request.output_every, request.outputs
        outputs = Outputs.of(source, *times, step if plan else None)
        step = min(step, outputs.horizon / (1 if plan else 256) or step)
    model, source, read = fitted(model, source, outputs.horizon if outputs else None)
    if read is not None:
        report = replace(report, sensors=with_data(model, read))
    try_functions(model, source.start, step)
    settings = request.settings
    possible = model.A is None or isinstance(source, Instants) or request.hierarchy
    if settings.rotate == "auto" and possible and model.is_affine(source.start, step):
        settings = replace(settings, rotate=False)
    parts = model, source, settings, request.seed, unit, report, outputs
    problem = kind.pose(request, *parts, request.state_shards)
    problem.check(plan)
    if settings.rotate == "auto" and problem.method.renewal * unit >= 1:
        problem = problem.changed(rotate=False)
    if plan is not None and "filter.integrator" in left_open:
        problem = with_integrator(problem, plan)
    if kind.has_levels:
        problem = with_analysis(problem, plan)
        problem = problem.changed(parameters=problem.treatment(step))
    if isinstance(source, Simulation):
        twin = source.continuous(model, unit, problem.horizon, problem.integrator if plan else None)
        problem = replace(problem, source=twin)
    if request.readings:
        _check_table(problem, kind)
    # One rank is enough to scan a file for values that a run could not use.
    found = problem.method.survey() if outputs and comm.rank == 0 else Survey()
    levels = plan or kind.own_plan(problem, request.first) or _goal(request, problem, machines)
    return Setup(
        problem,
        levels,
        final_ensemble=request.final_ensemble,
        readings=request.readings,
        survey=found,
        left_open=left_open,
    )


def with_integrator(problem: Problem, plan: Plan) -> Problem:
    """With the first integrator that suits the steps which the problem's clock has so far."""
    if problem.model.step is not None:
        return problem
    check, steps = problem.stability, problem.steps(plan)
    euler = not problem.method.free_running or steps[1] * check.fastest < _SHORT
    return problem.using(check.choose(*steps, euler))


def with_analysis(problem: Problem, plan: Plan | None) -> Problem:
    """With the cheapest analysis that the settings allow. Without a plan, the pilot chooses."""
    names = problem.method.analyses([term.particles for term in plan.terms] if plan else ())
    return problem.changed(analysis=names[0]) if plan else problem


def _check_table(problem: Problem, kind: type[Estimator]) -> None:
    if not kind.tabulates:
        raise InputError(
            f'readings = true cannot be had with variant = "{problem.settings.variant}" and these '
            "settings, as only ensembles on independent levels keep that table. Remove it."
        )
    problem.method.check_table()


def _goal(request: Request, problem: Problem, machines: Sequence[Node]) -> Goal:
    memory, lowest = request.memory or plan_memory(machines), coarsest_level(problem)
    goal = Goal(request.tolerance or 0.0, problem.horizon, lowest, memory, request.tolerance_on)
    return goal.check(problem)
