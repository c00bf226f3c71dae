"""Run a plan alone, or on several ranks in a layout that the test chooses."""

from itertools import product

import pytest
from numpy.testing import assert_allclose

import hpc_enkbf as enkbf
from hpc_enkbf.estimators.multilevel.estimator import MultilevelEstimator
from hpc_enkbf.parallel import Comm, world


def run(problem, plan, comm, steps=3):
    """The last estimate's fields, and the estimator. Without outputs it takes `steps` steps."""
    estimator = MultilevelEstimator(problem, plan, comm)
    try:
        estimator.advance(1)
        estimator.advance(
            (estimator.clock.steps if problem.outputs else steps) * estimator.coarsest
        )
        return estimator.estimate().fields, estimator
    finally:
        estimator.close()


def on_one_rank(problem, plan):
    """The fields of `run` without MPI. One rank computes them, and tells the others."""
    comm = world()
    return comm.broadcast(run(problem, plan, Comm())[0] if comm.rank == 0 else None)


def dealt(*choices):
    """Every combination, for `parametrize`, on 2 ranks or on 3 like the squares of a chessboard.

    Each combination of the leading choices also runs on 6 ranks, with the last choice in rotation.
    """
    cases = []
    for indices in product(*(range(len(one)) for one in choices)):
        values = [list(one)[k] for one, k in zip(choices, indices, strict=True)]
        on_six = sum(indices[:-1]) % len(choices[-1]) == indices[-1]
        left = [2 + sum(indices) % 2] + ([] if on_six else [6])
        cases.append(pytest.param(*values, marks=pytest.mark.not_on(*left)))
    return cases


def share_every_term(monkeypatch):
    """Give each term as many teams as it can use, however little that pays."""

    def schedule(tasks, teams):
        return 0.0, [(k, tuple(range(min(teams, task.limit)))) for k, task in enumerate(tasks)]

    monkeypatch.setattr("hpc_enkbf.estimators.multilevel.layout._quickest", schedule)


def final(problem, plan, horizon=1.0):
    estimator = MultilevelEstimator(problem, plan, Comm())
    estimator.advance(estimator.tick_at(horizon))
    return estimator.estimate()


def assert_ranks_agree(model, data, plan, world, by, monkeypatch):
    """A run that `world` shares by "states", or else by members, gives one rank's fields."""
    alone = enkbf.run_filter(model, data, **plan)
    share_every_term(monkeypatch)
    shards = world.size if by == "states" else 1
    shared = enkbf.run_filter(model, data, **plan, comm=world, state_shards=shards)
    for field, values in alone.fields.items():
        assert_allclose(shared.fields[field], values, 1e-10, 1e-10, err_msg=field)
