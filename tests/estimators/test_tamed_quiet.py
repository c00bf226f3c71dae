"""What the tamed scheme and the quiet coupling are for, and the error bars from replicas."""

import numpy as np
import pytest
from checks import rms
from layouts import final

from hpc_enkbf import DivergenceError, FilterSettings, Localization, Twin, advection_diffusion
from hpc_enkbf.estimators.plan import Plan
from hpc_enkbf.estimators.problem import Problem
from hpc_enkbf.parallel import Comm
from hpc_enkbf.planning import Notes, measure_level
from hpc_enkbf.planning.probe import Probe

VARIANTS = pytest.mark.parametrize("variant", ["vanilla", "deterministic"])
TAPERS = pytest.mark.parametrize("taper", [None, Localization("gaspari-cohn", 3.0)], ids=bool)


def ring(level=8, **settings):
    model = advection_diffusion(10)
    return Problem(model, Twin(model, 1, level=level), FilterSettings(**settings), seed=0)


def test_they_are_the_defaults():
    assert (FilterSettings().scheme, FilterSettings().coupling) == ("tamed", "quiet")


@VARIANTS
@TAPERS
@pytest.mark.parametrize(("coupling", "low", "high"), [("plain", 0.8, 1.3), ("quiet", 1.8, 2.2)])
def test_the_variance_rate(variant, taper, coupling, low, high):
    problem, levels = ring(11, variant=variant, localization=taper, coupling=coupling), (7, 11)
    coarse, fine = (
        measure_level(problem, Probe.whole(0.5), k, 32, 24, Notes(Comm())).difference
        for k in levels
    )
    # Each variance is known to about 10%, and so the rate to 0.05.
    assert low < np.log2(coarse.variance / fine.variance) / 4 < high


@VARIANTS
@TAPERS
def test_both_couplings_reach_the_same_limit(variant, taper):
    plan = Plan(3, (2, 8192), (16, 16))
    plain, quiet = (
        final(ring(variant=variant, localization=taper, coupling=c).reseeded(seed), plan).fields
        for seed, c in enumerate(("plain", "quiet"))
    )
    error = np.hypot(plain["levels/4/stderr"], quiet["levels/4/stderr"])
    assert rms((plain["levels/4/mean"] - quiet["levels/4/mean"]) / error) < 2
    assert rms(quiet["levels/4/mean"] / error) > 50  # so the test resolves 4% of the correction


def survivors(scheme):
    problem, count = ring(variant="vanilla", scheme=scheme), 0
    for seed in range(100):
        try:
            estimate = final(problem.reseeded(seed), Plan(3, (8,), (1,)), horizon=2.0)
        except DivergenceError:
            continue
        count += rms(estimate.mean - estimate.fields["truth"]) < 3
    return count


def test_tamed_survives_where_euler_diverges():
    counts = {scheme: survivors(scheme) for scheme in ("tamed", "euler")}
    print(counts)
    assert counts["tamed"] == 100
    assert counts["euler"] < 10


@pytest.mark.parametrize("plan", [Plan(4, (32,), (3,)), Plan(3, (128, 16, 16), (4, 2, 3))], ids=str)
def test_stderr_is_the_scatter_over_seeds(plan):
    problem = ring(variant="vanilla")
    runs = [final(problem.reseeded(seed), plan).fields for seed in range(150)]
    for prefix in ("", *(f"levels/{level}/" for level in plan.levels)):
        scatter = np.std([run[prefix + "mean"] for run in runs], axis=0, ddof=1)
        assert rms([run[prefix + "stderr"] for run in runs]) == pytest.approx(
            rms(scatter), rel=0.12
        )


def test_one_replica_gives_no_stderr():
    assert final(ring(), Plan(3, (16, 16), (2, 1))).stderr is None


def test_a_negative_variance_is_replaced_and_counted():
    plan = Plan(2, (2, 2, 2), (1, 1, 1))
    runs = [final(ring(variant="vanilla").reseeded(seed), plan) for seed in range(5)]
    assert sum(run.fields["variance_replaced"] for run in runs) > 0
    assert all((run.variance > 0).all() for run in runs)
