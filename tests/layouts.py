"""Run a plan alone, or on several ranks in a layout that the test chooses."""

from hpc_enkbf.estimators.multilevel.estimator import MultilevelEstimator
from hpc_enkbf.parallel import Comm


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


def share_every_term(monkeypatch):
    """Give each term as many teams as it can use, however little that pays."""

    def schedule(tasks, teams):
        return 0.0, [(k, tuple(range(min(teams, task.limit)))) for k, task in enumerate(tasks)]

    monkeypatch.setattr("hpc_enkbf.estimators.multilevel.layout._quickest", schedule)


def final(problem, plan, horizon=1.0):
    estimator = MultilevelEstimator(problem, plan, Comm())
    estimator.advance(estimator.tick_at(horizon))
    return estimator.estimate()
