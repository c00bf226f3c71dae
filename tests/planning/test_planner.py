"""From a tolerance to a plan."""

import re

import numpy as np
import pytest
from checks import rms
from layouts import final
from twins import random_model

from hpc_enkbf import (
    FilterSettings,
    InputError,
    Localization,
    Model,
    Twin,
    advection_diffusion,
    exact_filter,
    ou_blocks,
)
from hpc_enkbf.estimators.problem import Problem
from hpc_enkbf.parallel import Comm
from hpc_enkbf.planning import Goal, plan_for
from hpc_enkbf.planning.allocation import plan_bytes

CASES = {
    "ring": (lambda: advection_diffusion(10), {}),
    "dense": (random_model, {"variant": "vanilla"}),
    "blocks": (lambda: ou_blocks(30), {"localization": Localization("blocks", 10.0)}),
    "paper": (lambda: advection_diffusion(4), {"scheme": "euler", "coupling": "plain"}),
}


def problem_of(model, **settings):
    return Problem(model, Twin(model, 1), FilterSettings(**settings), seed=0)


def plan(problem, tolerance, **options):
    return plan_for(problem, Goal(tolerance, 1.0, **options), Comm()).plan


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("tolerance", [0.08, pytest.param(0.012, marks=pytest.mark.slow)])
def test_the_error_is_near_the_tolerance(case, tolerance):
    build, settings = CASES[case]
    problem = problem_of(build(), **settings)
    span = {"horizon": 1.0, "output_every": 1.0, "level": 8, "scheme": "continuous"}
    exact = exact_filter(problem.model, problem.source, **span).mean[-1]
    seeded = [problem.reseeded(seed) for seed in range(12)]
    error = rms([final(one, plan(one, tolerance)).mean - exact for one in seeded])
    assert 0.5 < error / tolerance < 1.2


def test_one_level_when_loose_and_several_when_tight():
    problem = problem_of(advection_diffusion(10))
    loose, tight = plan(problem, 0.2), plan(problem, 0.003)
    assert len(loose.levels) == 1 and len(tight.levels) > 4
    assert min(loose.replicas + tight.replicas) >= 2


def test_the_first_level_is_stable_and_on_the_output_grid():
    assert plan(problem_of(advection_diffusion(10, diffusion=30.0)), 0.1).first >= 7
    assert plan(problem_of(advection_diffusion(10)), 0.1, lowest=6).first >= 6
    sharp = problem_of(advection_diffusion(4, obs_variance=0.01), variant="vanilla", scheme="euler")
    assert np.isfinite(final(sharp, chosen := plan(sharp, 0.05)).mean).all()
    assert chosen.first >= 6


def test_memory_shapes_the_plan_or_names_what_is_within_reach():
    problem = problem_of(advection_diffusion(10))
    memory = 0.7 * plan_bytes(problem, plan(problem, 0.003))
    assert plan_bytes(problem, plan(problem, 0.003, memory=memory)) <= memory
    with pytest.raises(InputError, match="out of reach") as refusal:
        plan(problem, 1e-4, memory=memory)
    reach = float(re.search(r"About (\S+) is within reach", str(refusal.value))[1])
    assert 1e-3 < reach < 6e-3
    assert plan_bytes(problem, plan(problem, reach, memory=memory)) <= memory


def test_a_large_model_without_localization_is_refused_before_any_pilot():
    with pytest.raises(InputError, match=r"Add \[filter.localization\]"):
        plan(problem_of(advection_diffusion(100_000)), 0.1, memory=2**34)


def test_a_model_without_noise_gets_the_smallest_ensembles():
    model = Model(A=-1.0, C=1.0, R1=0.0, R2=1.0, P0=0.0, m0=np.ones(2))
    problem = problem_of(model)
    assert rms(final(problem, chosen := plan(problem, 1e-3)).mean - np.exp(-1)) < 1e-3
    assert max(chosen.particles) <= 16
