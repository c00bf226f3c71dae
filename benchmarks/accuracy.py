"""Variance rates, error bars and the planner, over many seeds: `python -m benchmarks.accuracy`."""

import itertools
import math

import numpy as np

from hpc_enkbf.core.text import format_table
from hpc_enkbf.estimators.estimate import Estimate
from hpc_enkbf.estimators.multilevel.estimator import MultilevelEstimator
from hpc_enkbf.estimators.plan import Plan
from hpc_enkbf.estimators.problem import Problem
from hpc_enkbf.methods.exact.filter import exact_filter
from hpc_enkbf.methods.settings import FilterSettings
from hpc_enkbf.models.builtin import advection_diffusion, ou_blocks
from hpc_enkbf.models.model import Model
from hpc_enkbf.parallel import Comm
from hpc_enkbf.planning import Goal, Notes, measure_level, plan_for
from hpc_enkbf.planning.probe import Probe
from hpc_enkbf.space.localization import Localization
from hpc_enkbf.twin.continuous import Twin

HORIZON, TAPER = 1.0, Localization("gaspari-cohn", 4.0)


def problem_of(model: Model, twin_level: int = 8, **settings: object) -> Problem:
    return Problem(
        model,
        Twin(model, seed=1, level=twin_level),
        FilterSettings(**{"centred": True} | settings),
        seed=0,
    )


def final(problem: Problem, plan: Plan) -> Estimate:
    estimator = MultilevelEstimator(problem, plan, Comm())
    estimator.advance(estimator.tick_at(HORIZON))
    return estimator.estimate()


def rms(values: object) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def variance_rates() -> list[tuple[str, ...]]:
    """Fitted over the pairs at levels 7 to 11, from 48 replicas of 64 particles."""
    rows, levels = [("Ring", "Variant", "Scheme", "plain", "quiet")], range(7, 12)
    rings = {"d = 10": (10, None), "d = 40, radius 4": (40, TAPER)}
    for ring, variant, scheme in itertools.product(
        rings, ("vanilla", "deterministic"), ("tamed", "euler")
    ):
        dim, taper = rings[ring]
        options, rates = {"variant": variant, "scheme": scheme, "localization": taper}, []
        for coupling in ("plain", "quiet"):
            problem = problem_of(advection_diffusion(dim), levels[-1], coupling=coupling, **options)
            samples = [
                measure_level(problem, Probe.whole(HORIZON), level, 64, 48, Notes(Comm()))
                for level in levels
            ]
            variances = [sample.difference.variance for sample in samples]
            rates.append(f"{-np.polyfit(levels, np.log2(variances), 1)[0]:.2f}")
        rows.append((ring, variant, scheme, *rates))
    return rows


def error_bars() -> list[tuple[str, ...]]:
    """The RMS of `stderr` over the RMS scatter of the mean, from 300 seeds."""
    plans = {"single": Plan(6, (64,), (4,)), "multilevel": Plan(3, (256, 32, 16), (4, 4, 4))}
    rows = [("Ring", "Variant", "Centred", *plans)]
    for (dim, taper), variant, centred in itertools.product(
        ((10, None), (40, TAPER)), ("vanilla", "deterministic"), (False, True)
    ):
        problem = problem_of(
            advection_diffusion(dim), variant=variant, localization=taper, centred=centred
        )
        ratios = []
        for plan in plans.values():
            runs = [final(problem.reseeded(seed), plan) for seed in range(300)]
            scatter = np.std([run.mean for run in runs], axis=0, ddof=1)
            ratios.append(f"{rms([run.stderr for run in runs]) / rms(scatter):.2f}")
        rows.append((f"d = {dim}" + ", radius 4" * bool(taper), variant, str(centred), *ratios))
    return rows


def oscillators() -> Model:
    """Three weakly damped, coupled oscillators, with correlated sensors on their positions."""
    stiffness = np.array([[4.0, -1.0, 0.0], [-1.0, 6.0, -2.0], [0.0, -2.0, 9.0]])
    A = np.block([[np.zeros((3, 3)), np.eye(3)], [-stiffness, -0.3 * np.eye(3)]])
    R1, R2 = [0, 0, 0, 1.0, 1.0, 1.0], 0.1 * (np.eye(3) + 0.5)
    return Model(A=A, C=np.eye(3, 6), R1=R1, R2=R2, P0=0.5, m0=[1.0, 0, -1.0, 0, 0, 0])


def least_cost(problem: Problem, tolerance: float) -> float:
    """Particle-steps of an ideal plan, which knows every variance and bias beforehand.

    It needs no replicas and no least ensemble size, and small ensembles have no bias in it, so no
    real plan can beat it. The figures come from 64 replicas of 128 particles on levels 1 to 13.
    """
    size, replicas, levels = 128, 64, range(1, 14)
    fields = final(problem, Plan(1, (size,) * len(levels), (replicas,) * len(levels))).fields
    shares = {level: fields[f"levels/{level}/mean"] for level in levels}
    pairs = {level: rms(fields[f"levels/{level}/stderr"]) for level in levels}
    best = math.inf
    for first in range(1, 9):
        alone = rms(final(problem, Plan(first, (size,), (replicas,))).stderr)
        for last in range(first, levels[-1]):
            bias = rms(sum(shares[level] for level in levels if level > last) + shares[levels[-1]])
            effort = alone * 2 ** (first / 2)
            effort += sum(pairs[k] * (1.5 * 2**k) ** 0.5 for k in range(first + 1, last + 1))
            if bias < tolerance:
                best = min(best, HORIZON * size * replicas * effort**2 / (tolerance**2 - bias**2))
    return best


def tolerances(seeds: int = 24) -> list[tuple[str, ...]]:
    """Error against the exact filter, with a new pilot for each seed, and cost with that pilot."""
    blocks = Localization("blocks", 10.0)
    cases = {
        "ring, d = 10": (problem_of(advection_diffusion(10)), 0.002),
        "oscillators, d = 6, vanilla": (problem_of(oscillators(), variant="vanilla"), 0.003),
        "ou-blocks, d = 30, localized": (problem_of(ou_blocks(30), localization=blocks), 0.003),
    }
    rows = [("Model", "Tolerance", "Error / tolerance", "Cost with pilot / ideal cost")]
    for name, (problem, tightest) in cases.items():
        span = {"horizon": HORIZON, "output_every": HORIZON, "level": 10}
        exact = exact_filter(problem.model, problem.source, scheme="continuous", **span).mean[-1]
        for tolerance in (16 * tightest, 4 * tightest, tightest):
            errors, costs = [], []
            for seed in range(1, seeds + 1):
                planned = plan_for(problem.reseeded(seed), Goal(tolerance, HORIZON), Comm())
                errors.append(final(problem.reseeded(seed), planned.plan).mean - exact)
                steps = sum(term.particle_steps(HORIZON) for term in planned.plan.terms)
                costs.append(steps + planned.pilot_particle_steps)
            ideal = (
                f"{np.mean(costs) / least_cost(problem, tolerance):.2f}"
                if tolerance == tightest
                else ""
            )
            rows.append((name, f"{tolerance:g}", f"{rms(errors) / tolerance:.2f}", ideal))
    return rows


if __name__ == "__main__":
    for table in (variance_rates, error_bars, tolerances):
        print(format_table(table()), end="\n\n", flush=True)
