"""What a hierarchy keeps at an output, averaged over its replicas."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.estimators.estimate import Estimate, telescope
from hpc_enkbf.estimators.hierarchy.replica import Replica
from hpc_enkbf.estimators.multilevel.monitor import gate_notice
from hpc_enkbf.estimators.plan import Plan

if TYPE_CHECKING:
    from hpc_enkbf.estimators.hierarchy.estimator import HierarchyEstimator

_WITH_ERRORS = {"mean": "stderr", "phi": "phi_stderr", "log_likelihood": "log_likelihood_stderr"}
_OF_STATES = "mean", "variance", "stderr", "truth", "forecast_mean", "forecast_variance"


def record(estimator: "HierarchyEstimator", led: Sequence[Replica]) -> Estimate:
    """From the replicas that this rank leads. Collective."""
    problem, data, comm, offset = (
        estimator.problem,
        estimator.data,
        estimator.comm,
        estimator.offset,
    )
    with comm.agree():
        found = [_statistics(estimator, replica) for replica in led]
    widths = next(
        filter(None, comm.allgather([{k: len(v) for k, v in one.items()} for one in found]))
    )[0]
    fields: dict[str, Floats] = {}
    plan = Plan(0, (2,), estimator.plan.replicas[:1])
    for name, width in widths.items():
        average = telescope(
            [(0, one[name]) for one in found], width, plan, comm, name in _WITH_ERRORS
        )
        fields |= average.fields(name, _WITH_ERRORS.get(name, ""))
    if estimator.twin is not None:
        fields["truth"] = estimator.twin.truth(offset)
        fields |= data.tracked.means({"truth": fields["truth"]})
    if problem.report.components is not None:
        chosen = problem.report.states(problem.model)
        fields |= {name: fields[name][chosen] for name in _OF_STATES if name in fields}
    fields |= {k: v.reshape(()) for k, v in fields.items() if k.startswith("log_likelihood")}
    totals = fields.pop("totals").reshape(2, -1)
    fields |= data.innovations.close(estimator.tick, totals, False) | data.close(offset)
    fields["variance_replaced"] = np.array(0.0)
    first = [replica for replica in led if replica.number == 0]
    notices = (
        [data.watch.notice() if data.watch else "", first[0].learnt.weights.notice()]
        if first
        else []
    )
    notices = [text for theirs in comm.allgather(notices) for text in theirs]
    notice = notices[0] or gate_notice(fields) or notices[1]
    return Estimate(problem.source.start + offset, fields, notice=notice)


def _statistics(estimator: "HierarchyEstimator", replica: Replica) -> dict[str, Floats]:
    model, report, data = estimator.problem.model, estimator.problem.report, estimator.data
    sample = replica.sample()
    found = {"mean": sample.state.mean, "variance": sample.variance()}
    found |= {
        "weights": replica.learnt.weights.values,
        "inflation": np.exp(replica.learnt.inflation),
    }
    found |= {"log_likelihood": data.log_likelihood(sample), "totals": replica.tally[:2].ravel()}
    if model.obs_dim:
        found["sensor_mean"], found["sensor_variance"] = data.tracked.moments(sample)
    if report.forecast:
        fresh = data.analysed_at(estimator.tick // estimator.coarsest) and replica.forecast
        before = fresh or sample
        found |= {"forecast_mean": before.state.mean, "forecast_variance": before.variance()}
    if report.phi is not None:
        found["phi"] = report.evaluate(sample.particles).mean(axis=1)
    if model.to_grid is not None:
        cells = model.to_grid @ sample.particles
        found |= {"grid_mean": cells.mean(axis=1), "grid_variance": cells.var(axis=1, ddof=1)}
    return found
