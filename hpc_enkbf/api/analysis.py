"""One analysis, with no model and no clock."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.api.datasets import Labelled
from hpc_enkbf.api.further import Given, all_given, checked_members, require_finite
from hpc_enkbf.api.messages import warn
from hpc_enkbf.core import DivergenceError, Floats, InputError
from hpc_enkbf.diagnostics.table import readings_table
from hpc_enkbf.estimators.hierarchy.admission import check_settings
from hpc_enkbf.methods import DEFAULTS, Ensemble, FilterSettings
from hpc_enkbf.methods.parameters.choice import parameter_warnings
from hpc_enkbf.methods.shared.alone import Together
from hpc_enkbf.methods.snapshot.analyses import analysis_for, name_of, settled
from hpc_enkbf.methods.snapshot.step import NOT_FINITE, TALLY, AnalysisStep, Instant, too_far
from hpc_enkbf.methods.snapshot.stored import subdomain_for
from hpc_enkbf.methods.snapshot.workload import Workload
from hpc_enkbf.noise import Purpose, address
from hpc_enkbf.observations import Points, Readings, in_order
from hpc_enkbf.observations.placing import placed_in
from hpc_enkbf.parallel import Comm
from hpc_enkbf.schedule import require_positive
from hpc_enkbf.space import Space


@dataclass(frozen=True, eq=False, repr=False)
class Analysed:
    """What `analyse` returns.

    Attributes:
        ensemble: The members after the analysis, shaped (d, N), or a Dataset if they came as one.
        readings: A column by each name, with a row for each reading in the order of the table.
            "forecast" and "analysis" are what the mean would read before and after, and
            "forecast_sd" is the spread before; they are NaN outside the domain. "used" is false
            there, and for a reading that has no value, is withheld or is rejected by the gate.
            "status" says which. "time", "coords", "value" and "error" are the readings' own.
        log_likelihood: That of the readings which were used.
        learnt: What `inflation = "auto"` and `weights = "auto"` have learnt, for the next call: a
            number, or with further ensembles a dict that JSON can hold.
        analysis: The one that was made: "square-root", "flow" or "letkf".
        further: The members of each further ensemble after the analysis, centred on the new mean.
            A `FixedEnsemble` comes back as it was.
        weights: The factor that each ensemble's covariance had, the main one's last.
        bounds_acted: How many values of members were brought back within the bounds of their space.
    """

    ensemble: Any
    readings: dict[str, Any]
    log_likelihood: float
    learnt: Any
    analysis: str
    further: list[Any] = field(default_factory=list)
    weights: list[float] = field(default_factory=lambda: [1.0])
    bounds_acted: int = 0

    def __repr__(self) -> str:
        used = self.readings["used"]
        return f"Analysed(by {self.analysis}, {used.sum()} of {len(used)} readings used)"


def analyse(
    ensemble: Any,
    readings: Points,
    space: Space | None = None,
    settings: FilterSettings | None = None,
    seed: int = 0,
    comm: Any = None,
    *,
    interval: float = 1.0,
    steps: float = 1,
    learnt: Any = 0.0,
    further: Sequence[Any] = (),
    weights: Any = "auto",
    prolong: Sequence[Any] | None = None,
    restrict: Sequence[Any] | None = None,
) -> Analysed:
    """Update an ensemble with readings, as a run does at a snapshot.

    Args:
        ensemble: The forecast, shaped (d, N), with a column for each member; or an xarray Dataset
            with a dimension "member". It is left as it was.
        readings: A `Points`. All are used at once, whatever their times, unless a Dataset has
            several times. Each is then compared with the members at its own.
        space: Where the states lie, and their bounds. The default, None, does for readings
            with a matrix `C` and no taper. For a Dataset it is that of all variables with members.
        settings: The variant, localization, analysis, inflation and gate. By default the
            square-root update, with none of the others.
        seed: That of the vanilla variant's noise, by default 0. Give each cycle its own.
        comm: An mpi4py communicator, whose ranks all pass the same arguments, share the work of a
            localized analysis, and get the same result. By default this process works alone.
        interval: The time since the last analysis, by default 1. A fixed `inflation` is a rate,
            and multiplies the anomalies by exp(inflation * interval).
        steps: The model's steps in that time, by default 1. A run follows the flow more closely
            the more it takes, so give this to get a run's numbers.
        learnt: That of the last call's result, with "auto" as the inflation or the weights. By
            default nothing, 0.
        further: Ensembles that lend their spread, as the levels of a `Hierarchy` do, from the
            coarsest on. Each is a pair (members, space), a Dataset, or a `FixedEnsemble`. The
            main ensemble may then have one member, `steps` has no effect, and each rank does
            the whole work. By default there are none.
        weights: The factor on each one's covariance, the main one's last, or by default "auto" to
            learn them. With nothing `learnt`, that of a fixed ensemble is fitted to the readings.
        prolong, restrict: As for a `Hierarchy`. By default they come from the positions.

    Example:
        >>> members = [[0.0, 1.0, 2.0], [0.0, 2.0, 4.0]]
        >>> reading = Points([0.0], [3.0], 1.0, coords=[0.0])
        >>> analyse(members, reading, Space([0.0, 1.0])).ensemble.mean(axis=1).round(6)
        array([2., 4.])
    """
    group, settings = Comm(comm), settings or DEFAULTS
    with group.agree():
        _require_kinds(readings, space, settings)
        require_positive(interval=interval, steps=steps)
        own = not (isinstance(weights, str) and weights == "auto")
        transfers = {"prolong": prolong is not None, "restrict": restrict is not None}
        _require_further(further, learnt, settings, weights=own, **transfers)
    when = Instant(0.0, interval, 0)
    if further:
        with group.agree():
            every, keys = all_given(ensemble, space, further), (weights, learnt, prolong, restrict)
            done, notice = _analyse_together(every, readings, settings, seed, when, *keys)
        doubts = parameter_warnings(every[-1].shape.space, settings, 0, "further ensembles")
        warn([*readings.notes, *doubts, *filter(None, [notice])], group)
        return done
    with group.agree():
        labelled = Labelled(ensemble, space) if hasattr(ensemble, "data_vars") else None
        times = None
        if labelled:
            space, ensemble, times = labelled.space, labelled.members(), labelled.times(readings)
        records = 1 if times is None else len(times)
        whole = space and space.repeated(records)
        members = checked_members("ensemble", ensemble, whole, 2)
        _require_space(readings, whole, settings)
        placed = placed_in(in_order(readings, space), space, len(members) // records, times)
        given = placed.readings
        work = Workload(len(members), len(placed.offered), settings, whole, placed.offered)
        settings = settled(work, members.shape[1])
    warn([*readings.notes, *parameter_warnings(whole, settings, members.shape[1])], group)
    subdomain = subdomain_for(len(members), whole, settings, group)
    state = Ensemble.of(members, subdomain.states, address(seed, Purpose.FILTER), np.zeros(TALLY))
    with group.agree():
        suspects = subdomain.states.listed(subdomain.held)[~np.isfinite(state.state.mean)]
        require_finite("the ensemble", members, suspects)
    step, state.tally[3] = AnalysisStep(subdomain, settings), learnt
    before = _expected(step, state, given)
    if settings.gate:
        placed = placed.rejecting(too_far(given, before, settings.gate))
    step.prepare(placed.readings)
    finite = step.assimilate(state, when, steps)
    with group.agree():
        if not finite:
            raise DivergenceError(NOT_FINITE)
    if not placed.readings.count:
        state.confine(subdomain.bounds)
    subdomain.comm.sum(acted := state.acted[: subdomain.own].sum(keepdims=True))
    found, mean = subdomain.everywhere(state.particles), subdomain.collect(state.state.mean)
    table = readings_table(placed, before[0], before[1], csr_array(given.C) @ mean)
    name = name_of(analysis_for(settings.analysis, settings.taper is not None))
    likelihood, learnt = state.tally[2:, 0].tolist()
    found = labelled.holding(found) if labelled else found
    return Analysed(found, table, likelihood, learnt, name, bounds_acted=int(acted[0]))


def _require_kinds(readings: Any, space: Any, settings: Any) -> None:
    for name, value, kind in (
        ("readings", readings, Points),
        ("space", space, Space | None),
        ("settings", settings, FilterSettings),
    ):
        if not isinstance(value, kind):
            expected = getattr(kind, "__name__", "Space")
            raise InputError(f"{name} is a {type(value).__name__}; expected a {expected}.")


def _require_space(readings: Points, space: Space | None, settings: FilterSettings) -> None:
    if space is None and (settings.taper or not readings.has_rows):
        need = "a taper" if settings.taper else "interpolation to the readings"
        raise InputError(f"space is missing, and {need} needs it. Give Space(coords).")
    if space and settings.taper:
        settings.taper.check(space)


def _require_further(further: Any, learnt: Any, settings: FilterSettings, **more: Any) -> None:
    """`more` says which of the arguments that need further ensembles were given."""
    if not isinstance(further, list | tuple):
        raise InputError(f"further is a {type(further).__name__}; expected a list of ensembles.")
    number = isinstance(learnt, Real) and 0 <= float(learnt) < math.inf
    if not (number or (further and isinstance(learnt, dict))):
        shown = "of further ensembles" if isinstance(learnt, dict) else learnt
        raise InputError(f"learnt is {shown}; expected that of the last such result, or 0.")
    more["A list of tapers"] = isinstance(settings.localization, tuple)
    for name in () if further else filter(more.get, more):
        raise InputError(f"{name} is for further ensembles, and there are none. Give further.")


def _analyse_together(
    given: list[Given],
    readings: Points,
    settings: FilterSettings,
    seed: int,
    when: Instant,
    *keys: Any,
) -> tuple[Analysed, str]:
    """Also returns any warning. `keys` are the last arguments of `Together`."""
    shapes = [one.shape for one in given]
    (dim, _, space, _), sizes = shapes[-1], [one.size for one in shapes]
    check_settings(settings, len(shapes), "An analysis with further ensembles")
    _require_space(readings, space, settings.by_level(len(shapes))[-1])
    placed = placed_in(in_order(readings, space), space, dim)
    settings = settled(Workload(dim, len(placed.offered), settings, space, placed.offered), *sizes)
    members = [one.members for one in given]
    done = Together(shapes, settings, *keys).update(members, placed, when, seed, False)
    after = csr_array(placed.readings.C) @ done.members[-1].mean(axis=1)
    table = readings_table(done.placed, done.expected[0], done.expected[1], after)
    *further, main = (one.holding(x) for one, x in zip(given, done.members, strict=True))
    name = name_of(analysis_for(settings.analysis, settings.taper is not None))
    weights = done.weights.tolist()
    found = Analysed(
        main, table, done.log_likelihood, done.learnt, name, further, weights, done.acted
    )
    return found, done.notice


def _expected(step: AnalysisStep, state: Ensemble, readings: Readings) -> Floats:
    """The mean and the variance of every predicted reading. Collective."""
    local, moments = step.local(readings), np.zeros((2, len(readings.values)))
    owned = local.share.owned
    moments[:, local.share.listed(len(local.values))[owned]] = step.expected(state, local, 0.0)[
        :, owned
    ]
    step.subdomain.comm.sum(moments)
    return moments
