"""What a hierarchy keeps at an output, averaged over its replicas."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.estimators.estimate import Estimate, means_within, telescope
from hpc_enkbf.estimators.hierarchy.replica import Replica
from hpc_enkbf.estimators.multilevel.monitor import gate_notice
from hpc_enkbf.estimators.plan import Plan
from hpc_enkbf.methods import Ensemble
from hpc_enkbf.methods.bounding import confine_whole
from hpc_enkbf.models import Model

if TYPE_CHECKING:
    from hpc_enkbf.estimators.hierarchy.estimator import HierarchyEstimator

_WITH_ERRORS = {"mean": "stderr", "phi": "phi_stderr", "log_likelihood": "log_likelihood_stderr"}
_OF_STATES = "mean", "variance", "stderr", "truth", "forecast_mean", "forecast_variance"


def record(estimator: "HierarchyEstimator", led: Sequence[Replica]) -> Estimate:
    """From the replicas that this rank leads. Collective."""
    problem, data, offset = estimator.problem, estimator.data, estimator.offset
    with (comm := estimator.comm).agree():
        found = [_statistics(estimator, replica) for replica in led]
    fields = _averaged(estimator, found)
    if estimator.twin is not None:
        fields |= data.tracked.means({"truth": (truth := estimator.twin.truth(offset))})
        chosen = problem.report.components
        fields["truth"] = truth if chosen is None else truth[list(chosen)]
    fields |= {k: v.reshape(()) for k, v in fields.items() if k.startswith("log_likelihood")}
    if "bounds_acted" in fields:
        fields["bounds_acted"] = np.rint(
            fields["bounds_acted"] * estimator.plan.replicas[0]
        ).reshape(())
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

    def moments(slot: int) -> dict[str, Floats]:
        return _averaged(
            estimator, [_moments(replica.sample(slot), problem.model) for replica in led]
        )

    past = estimator.lagged.turn(offset, fields, moments)
    return Estimate(problem.source.start + offset, fields, notice=notice, smoothed=past)


def _averaged(estimator: "HierarchyEstimator", found: list[dict[str, Floats]]) -> dict[str, Floats]:
    """Over all replicas, with error bars, and for the states that are reported. Collective."""
    problem = estimator.problem
    comm = estimator.comm
    plan = Plan(0, (2,), estimator.plan.replicas[:1])
    own = {name: len(values) for one in found for name, values in one.items()}
    fields: dict[str, Floats] = {}
    for name, width in next(filter(None, comm.allgather(own))).items():
        samples = [(0, one[name]) for one in found]
        average = telescope(samples, width, plan, comm, name in _WITH_ERRORS)
        fields |= average.fields(name, _WITH_ERRORS.get(name, ""))
    fields |= means_within(problem.model.bounds, fields)
    chosen = problem.report.states(problem.model)
    return fields | {name: fields[name][chosen] for name in _OF_STATES if name in fields}


def _moments(sample: Ensemble, model: Model) -> dict[str, Floats]:
    found = {"mean": sample.state.mean, "variance": sample.variance()}
    if model.to_grid is not None:
        cells = model.to_grid @ sample.particles
        found |= {"grid_mean": cells.mean(axis=1), "grid_variance": cells.var(axis=1, ddof=1)}
    return found


def _statistics(estimator: "HierarchyEstimator", replica: Replica) -> dict[str, Floats]:
    model, report, data = estimator.problem.model, estimator.problem.report, estimator.data
    sample = replica.sample()
    found = _moments(sample, model)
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
    if any(estimator.problem.hierarchy.bounds):
        found["bounds_acted"] = replica.acted
    if report.phi is not None:
        confine_whole(x := sample.particles.copy(), model.bounds)
        found["phi"] = report.evaluate(x).mean(axis=1)
    return found
