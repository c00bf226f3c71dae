"""What a study compares: the accuracies, and the plans of the paper's two methods at each."""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from hpc_enkbf.core import InputError
from hpc_enkbf.estimators import Plan, Problem
from hpc_enkbf.planning import Goal
from hpc_enkbf.planning.allocation import Allocator
from hpc_enkbf.planning.error_model import ErrorModel

Variant = Literal["vanilla", "deterministic"]
METHODS = {"single": "single level", "paper": "multilevel, paper", "ours": "multilevel, ours"}
FILTERS = {"paper": "euler, plain", "ours": "tamed, quiet"}
_POINTS = 4


@dataclass(frozen=True)
class StudySpec:
    """The settings of a study. Those left as None follow from the job."""

    tolerances: tuple[float, ...] | None = None
    levels: tuple[int, int] | None = None  # the coarsest and the finest, for the rates
    exact_level: int | None = None
    repeats: int = 8
    particles: int | None = None  # for the rates
    replicas: int | None = None
    variants: tuple[Variant, ...] = ("vanilla", "deterministic")


class Point(NamedTuple):
    """One accuracy, and the plans of the Euler methods for it."""

    tolerance: float
    single: Plan
    paper: Plan


def filters(problem: Problem, variant: Variant) -> dict[str, Problem]:
    """The job's problem with the paper's scheme and coupling, and with ours."""
    paper = replace(problem.settings, variant=variant, centred=None)
    paper = replace(paper, scheme="euler", coupling="plain")
    ours = replace(paper, scheme="tamed", coupling="quiet", centred=problem.settings.centred)
    return {"paper": replace(problem, settings=paper), "ours": replace(problem, settings=ours)}


def paper_plan(first: int, last: int, epsilon: float, constant: float, least: int) -> Plan:
    """The paper's allocation: N_l = constant epsilon^-2 2^-l |log epsilon|, at least `least`."""
    scale = constant * max(1.0, -math.log(epsilon)) / epsilon**2
    sizes = tuple(max(least, math.ceil(scale / 2**level)) for level in range(first, last + 1))
    return Plan(first, sizes, (1,) * len(sizes))


def points(
    problem: Problem, errors: ErrorModel, levels: Plan | Goal, horizon: float, study: StudySpec
) -> list[Point]:
    """The accuracies to run, loosest first. `errors` describes the paper's filter, `problem`."""
    tolerances = study.tolerances
    if tolerances is None:
        if isinstance(levels, Plan) and len(levels.levels) > 1:
            return _per_level(errors, levels)
        if isinstance(levels, Goal):
            tightest = levels.tolerance
        else:
            tightest = errors.error(replace(levels, first=max(levels.first, errors.lowest)))
        tolerances = tuple(tightest * 2**k for k in range(_POINTS))
    return _per_tolerance(problem, errors, sorted(tolerances, reverse=True), horizon)


def _per_tolerance(
    problem: Problem, errors: ErrorModel, tolerances: list[float], horizon: float
) -> list[Point]:
    """The best single level, and the paper's levels up to that one.

    The paper leaves its constant open. It is set to meet the tightest tolerance.
    """
    from scipy.optimize import brentq  # Slow to import, and every run reads this module.

    allocator, singles = Allocator(problem, errors, horizon, single_level=True), []
    for tolerance in tolerances:
        if (plan := allocator.cheapest(tolerance)) is None:
            raise InputError(f"no single level reaches {tolerance:g}. Raise study.tolerances.")
        singles.append(plan)

    def paper(point: int, constant: float) -> Plan:
        last = singles[point].first
        return paper_plan(errors.lowest, last, tolerances[point], constant, errors.particles)

    def excess(log_constant: float) -> float:
        return errors.error(paper(-1, math.exp(log_constant))) - tolerances[-1]

    bound = 0.0
    while excess(bound) > 0:
        bound += 1.0
    constant = math.exp(brentq(excess, -60, bound, xtol=0.01) if excess(-60) > 0 else -60)
    return [Point(tolerances[k], singles[k], paper(k, constant)) for k in range(len(singles))]


def _per_level(errors: ErrorModel, plan: Plan) -> list[Point]:
    """The paper's own protocol: a point for each finest level L, with epsilon = 2^-L.

    The constant gives the job's first ensemble at the job's last level. The single level has the
    same finest level and the same variance.
    """
    first, top = max(plan.first, errors.lowest), plan.levels[-1]
    constant = plan.particles[0] * 2.0 ** (plan.first - 2 * top) / max(1.0, top * math.log(2))
    found = []
    for last in range(first, max(first, top) + 1):
        paper = paper_plan(first, last, 2.0**-last, constant, errors.particles)
        variance = max(errors.parts(paper)[1] ** 2, 1e-300)
        size = max(errors.particles, math.ceil(errors.term(last, False).variance / variance))
        found.append(Point(errors.error(paper), Plan(last, (size,), (1,)), paper))
    return found
