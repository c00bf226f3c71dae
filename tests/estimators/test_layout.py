from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpc_enkbf import (
    FilterSettings,
    InputError,
    Localization,
    Model,
    Twin,
    advection_diffusion,
    run_filter,
)
from hpc_enkbf.estimators.multilevel.layout import share_out
from hpc_enkbf.estimators.multilevel.projection import project
from hpc_enkbf.estimators.plan import Plan
from hpc_enkbf.estimators.problem import Problem
from hpc_enkbf.schedule.outputs import Outputs
from hpc_enkbf.space.bisection import Bisection

TASKS = st.lists(st.tuples(st.floats(0.01, 100), st.integers(1, 40)), min_size=1, max_size=12)


@settings(derandomize=True, deadline=None, database=None)
@given(TASKS, st.integers(1, 70))
def test_every_task_runs_once_within_its_limit(tasks, ranks):
    costs, limits = zip(*tasks, strict=True)
    schedule = share_out(costs, limits, ranks)
    assert sorted(task for task, _ in schedule) == list(range(len(tasks)))
    for task, group in schedule:
        assert 1 <= len(group) == len(set(group) & set(range(ranks))) <= limits[task]


def test_ranks_go_in_proportion_to_cost():
    schedule = dict(share_out([4.0, 2.0, 1.0], [99] * 3, 14))
    assert [len(schedule[task]) for task in range(3)] == [8, 4, 2]
    assert sorted(rank for group in schedule.values() for rank in group) == list(range(14))


def test_few_ranks_carry_equal_loads():
    costs, load = [7.0, 1.0, 1.0, 0.5, 0.5], Counter()
    for task, group in share_out(costs, [99] * 5, 2):
        load.update(dict.fromkeys(group, costs[task] / len(group)))
    assert load == {0: 5.0, 1: 5.0}


def problem_on(model, **keys):
    settings = FilterSettings(localization=Localization("gaspari-cohn", 4.0))
    return Problem(model, Twin(model, 1), settings, 0, outputs=Outputs(0.0, 1.0), **keys)


@pytest.mark.parametrize(
    ("plan", "ranks"), [(Plan(5, (128, 32, 16), (1, 1, 1)), 256), (Plan(8, (16,), (1,)), 2)]
)
def test_a_large_localized_model_is_cut_so_that_no_rank_is_idle(plan, ranks):
    expected = project(problem_on(advection_diffusion(100_000)), plan, ranks)
    assert expected.state_shards > 1
    assert {rank for term in expected.terms for rank in term.ranks} == set(range(ranks))


def test_a_small_model_with_many_particles_is_not_cut():
    expected = project(problem_on(advection_diffusion(40)), Plan(5, (40_000,), (1,)), 4)
    assert (expected.state_shards, expected.terms[0].particle_shards) == (1, 4)


def test_a_users_step_can_have_a_rank_for_each_particle():
    model = Model(step=lambda x, t, dt: x, C=1, R1=1, R2=1, m0=np.zeros(50_000), P0=1)
    problem = Problem(model, Twin(model, 1), FilterSettings(), 0)
    assert project(problem, Plan(5, (12,), (1,)), 12).terms[0].particle_shards == 12


@pytest.mark.parametrize("parts", [2, 7, 24])
def test_pieces_are_equal_and_compact_in_any_numbering(parts):
    points = np.random.default_rng(0).permutation(np.indices((61, 47)).reshape(2, -1).T * 1.0)
    cuts = Bisection(points, parts, 0.0)
    assert np.ptp(np.bincount(cuts.owners)) <= 1
    for piece in (points[cuts.owners == k] for k in range(parts)):
        assert np.prod(np.ptp(piece, axis=0) + 1) < 1.35 * len(piece)
    assert np.mean(cuts.locate(points) == cuts.owners) > 0.85


@pytest.mark.parametrize(
    ("shards", "taper", "message"),
    [
        (2, None, "only a localized filter"),
        (13, 4.0, "1 to d = 12"),
        (2, 4.0, "does not divide the 1 rank"),
    ],
)
def test_a_layout_that_cannot_be_had_is_refused(shards, taper, message):
    settings = FilterSettings(localization=taper and Localization("gaspari-cohn", taper))
    with pytest.raises(InputError, match=message):
        run_filter(
            advection_diffusion(12),
            horizon=1,
            first=3,
            particles=9,
            settings=settings,
            state_shards=shards,
        )
