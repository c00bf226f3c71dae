"""One analysis, with no model and no clock."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.api.datasets import Labelled
from hpc_enkbf.api.messages import warn
from hpc_enkbf.core import DivergenceError, Floats, InputError
from hpc_enkbf.diagnostics.table import readings_table
from hpc_enkbf.linalg import real_array
from hpc_enkbf.methods import DEFAULTS, Ensemble, FilterSettings
from hpc_enkbf.methods.snapshot.analyses import analysis_for, name_of, settled
from hpc_enkbf.methods.snapshot.step import NOT_FINITE, TALLY, AnalysisStep, Instant, too_far
from hpc_enkbf.methods.snapshot.stored import subdomain_for
from hpc_enkbf.methods.snapshot.workload import Workload
from hpc_enkbf.noise import Purpose, address
from hpc_enkbf.observations import Points, Readings, in_order
from hpc_enkbf.observations.placing import placed_in
from hpc_enkbf.parallel import Comm
from hpc_enkbf.schedule import require_positive
from hpc_enkbf.space import Space, Subdomain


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
        learnt: What `inflation = "auto"` has learnt, for the next call.
        analysis: The one that was made: "square-root", "flow" or "letkf".
    """

    ensemble: Any
    readings: dict[str, Any]
    log_likelihood: float
    learnt: float
    analysis: str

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
    learnt: float = 0.0,
) -> Analysed:
    """Update an ensemble with readings, as a run does at a snapshot.

    Args:
        ensemble: The forecast, shaped (d, N), with a column for each member; or an xarray Dataset
            with a dimension "member". It is left as it was.
        readings: A `Points`. All are used at once, whatever their times, unless a Dataset has
            several times. Each is then compared with the members at its own.
        space: Where the states lie. The default, None, does for readings with a matrix `C` and
            no taper. For a Dataset it is that of all variables which have members.
        settings: The variant, localization, analysis, inflation and gate. By default the
            square-root update, with none of the others.
        seed: That of the vanilla variant's noise, by default 0. Give each cycle its own.
        comm: An mpi4py communicator, whose ranks all pass the same arguments, share the work of a
            localized analysis, and get the same result. By default this process works alone.
        interval: The time since the last analysis, by default 1. A fixed `inflation` is a rate,
            and multiplies the anomalies by exp(inflation * interval).
        steps: The model's steps in that time, by default 1. A run follows the flow more closely
            the more it takes, so give this to get a run's numbers.
        learnt: That of the last call's result, with `inflation = "auto"`. By default nothing, 0.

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
        if not 0 <= learnt < math.inf:
            raise InputError(f"learnt is {learnt}; expected that of the last result, or 0.")
        labelled, times = (
            Labelled(ensemble, space) if hasattr(ensemble, "data_vars") else None,
            None,
        )
        if labelled:
            space, ensemble, times = labelled.space, labelled.members(), labelled.times(readings)
        records = 1 if times is None else len(times)
        whole = space and space.repeated(records)
        members = _checked(ensemble, readings, whole, settings)
        placed = placed_in(in_order(readings, space), space, len(members) // records, times)
        given = placed.readings
        work = Workload(len(members), len(placed.offered), settings, whole, placed.offered)
        settings = settled(work, members.shape[1])
    warn(readings.notes, group)
    subdomain = subdomain_for(len(members), whole, settings, group)
    state = Ensemble.of(members, subdomain.states, address(seed, Purpose.FILTER), np.zeros(TALLY))
    with group.agree():
        _require_finite(members, subdomain, state)
    step, state.tally[3] = AnalysisStep(subdomain, settings), learnt
    before = _expected(step, state, given)
    if settings.gate:
        placed = placed.rejecting(too_far(given, before, settings.gate))
    step.prepare(placed.readings)
    finite = step.assimilate(state, Instant(0.0, interval, 0), steps)
    with group.agree():
        if not finite:
            raise DivergenceError(NOT_FINITE)
    found, mean = subdomain.everywhere(state.particles), subdomain.collect(state.state.mean)
    table = readings_table(placed, before[0], before[1], csr_array(given.C) @ mean)
    name = name_of(analysis_for(settings.analysis, settings.taper is not None))
    likelihood, learnt = state.tally[2:, 0].tolist()
    return Analysed(labelled.holding(found) if labelled else found, table, likelihood, learnt, name)


def _require_kinds(readings: Any, space: Any, settings: Any) -> None:
    for name, value, kind in (
        ("readings", readings, Points),
        ("space", space, Space | None),
        ("settings", settings, FilterSettings),
    ):
        if not isinstance(value, kind):
            expected = getattr(kind, "__name__", "Space")
            raise InputError(f"{name} is a {type(value).__name__}; expected a {expected}.")


def _checked(ensemble: Any, readings: Points, space: Any, settings: FilterSettings) -> Any:
    plain = type(ensemble) is np.ndarray and ensemble.dtype.kind == "f"
    members = ensemble if plain else real_array("ensemble", ensemble)
    dim = "d" if space is None else space.size
    if members.ndim != 2 or not len(members) or dim not in ("d", len(members)):
        turn = " It looks transposed." * (members.shape[1:] == (dim,))
        raise InputError(
            f"ensemble has shape {members.shape}; expected ({dim}, N), with a row for each state "
            f"and a column for each member.{turn}"
        )
    if members.shape[1] < 2:
        raise InputError(
            f"ensemble has {members.shape[1]} member; expected 2 or more, since their spread gives "
            "the covariance."
        )
    if space is None and (settings.taper or not readings.has_rows):
        need = "a taper" if settings.taper else "interpolation to the readings"
        raise InputError(f"space is missing, and {need} needs it. Give Space(coords).")
    if settings.taper:
        settings.taper.check(space)
    return members


def _require_finite(members: Any, subdomain: Subdomain, state: Ensemble) -> None:
    for row in subdomain.states.listed(subdomain.held)[~np.isfinite(state.state.mean)][:1]:
        member = np.argmax(np.where(np.isnan(members[row]), np.inf, np.abs(members[row])))
        raise InputError(
            f"Member {member} of the ensemble is {str(members[row, member]).replace('nan', 'NaN')} "
            f"at state {row}; expected a finite number. Run it again, or leave it out."
        )


def _expected(step: AnalysisStep, state: Ensemble, readings: Readings) -> Floats:
    """The mean and the variance of every predicted reading. Collective."""
    local, moments = step.local(readings), np.zeros((2, len(readings.values)))
    owned = local.share.owned
    moments[:, local.share.listed(len(local.values))[owned]] = step.expected(state, local, 0.0)[
        :, owned
    ]
    step.subdomain.comm.sum(moments)
    return moments
