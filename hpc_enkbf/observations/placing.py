"""A whole table of points, set against an ensemble for one analysis."""

import math
from dataclasses import replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.core import Floats, InputError, Reckoning
from hpc_enkbf.core.time_axis import axis_of, holds_dates, on_axis
from hpc_enkbf.observations.instants import Snapshot, rows_of
from hpc_enkbf.observations.points import Points
from hpc_enkbf.observations.survey_instants import why_outside
from hpc_enkbf.observations.whitening.readings import Readings, located
from hpc_enkbf.space import Space


class Status(IntEnum):
    """Whether a reading was used, or why not. Files state the names, in lower case."""

    USED = 0
    OUTSIDE_THE_DOMAIN = 1  # These three are numbered as the layout's reasons.
    ON_LAND = 2
    BEYOND_THE_LEVELS = 3
    OUTSIDE_THE_WINDOW = 4
    NO_VALUE = 5
    WITHHELD = 6
    REJECTED = 7

    @property
    def words(self) -> str:
        """Such as "on land"."""
        return self.name.lower().replace("_", " ")


class Placed(NamedTuple):
    """`readings` has those rows that the ensemble predicts. Only the used ones are present."""

    table: Snapshot
    time: Floats
    status: Any
    readings: Readings
    withheld: Any = None  # a flag for each row of the table

    @property
    def offered(self) -> Any:
        """The positions of those `readings` that are not withheld."""
        held, coords = self.withheld, np.asarray(self.readings.coords)
        return coords if held is None else coords[~held[self.readings.rows]]

    def rejecting(self, far: Any) -> "Placed":
        """Without those of the `readings` that are flagged."""
        status, readings = self.status.copy(), self.readings
        assert readings.rows is not None
        status[readings.rows[far & readings.present]] = Status.REJECTED
        return self._replace(status=status, readings=replace(readings, scale=readings.scale * ~far))


def on_axis_of(points: Points, times: Any, own: Reckoning) -> Floats:
    """The members' `times`, which are dates or count on their `own` axis, as the points count."""
    axis, name = axis_of(points), "The members' time"
    if holds_dates(times) or own.epoch or axis.epoch:
        times = on_axis(times, axis, name, own)
    times = np.asarray(times, np.float64)
    if not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
        raise InputError(f"{name} is {times}; expected times that rise. Sort the records.")
    return times


def placed_in(
    points: Points,
    space: Space | None,
    dim: int,
    times: Floats | None = None,
    window: tuple[float, float] = (-math.inf, math.inf),
) -> Placed:
    """For `dim` states, and readings in a `window` that is open at its start.

    With several `times`, the members hold the states at each in turn, and a reading is compared
    with them at its own time. One without a value is predicted too, if it has a position.
    """
    table, time = points.table(), points.table_times()
    assert table.coords is not None and table.variance is not None
    absent, slack = np.isnan(table.values), points.resolution + 1e-12 * np.abs(time)
    timely = ~((time <= window[0] + slack) | (time > window[1] + slack))
    if several := times is not None and len(times) > 1:
        assert times is not None
        slack += 1e-6 * np.diff(times).min()
        timely &= (time >= times[0] - slack) & (time <= times[-1] + slack)
    rows = np.flatnonzero(np.isfinite(table.coords).all(axis=1) & timely)
    variance = np.where(absent, np.inf, table.variance)
    chosen = rows_of(table._replace(values=np.nan_to_num(table.values), variance=variance), rows)
    found = located(chosen, space, dim)
    held = points.table_withheld()
    found = _withheld_last(replace(found, rows=rows[found.rows]), held)
    inside, meant = np.asarray(found.rows), ~absent & ~held
    meant = meant if meant[rows].any() else ~absent
    if space and meant[rows].any() and not meant[inside].any():
        cause = why_outside(space, rows_of(chosen, np.flatnonzero(meant[rows])))
        raise InputError(f"All readings lie outside the domain. {cause}")
    status = np.where(timely, Status.OUTSIDE_THE_DOMAIN, Status.OUTSIDE_THE_WINDOW).astype(np.int8)
    status[inside] = np.where(held[inside], Status.WITHHELD, Status.USED)
    if space and table.C is None and len(lost := rows[status[rows] == Status.OUTSIDE_THE_DOMAIN]):
        others = rows_of(table, lost)
        status[lost] = space.interpolator.reasons(np.asarray(others.coords), others.fields)
    status[absent] = Status.NO_VALUE
    if several:
        found = replace(found, C=_over_times(csr_array(found.C), time[inside], np.asarray(times)))
    return Placed(table, time, status, found, held if held.any() else None)


def _withheld_last(found: Readings, held: Any) -> Readings:
    """The others keep the numbers, and so the noise, that they would have alone."""
    assert found.rows is not None and found.coords is not None
    if not (own := held[found.rows]).any():
        return found
    by = np.argsort(own, kind="stable")
    parts = found.values[by], (found.scale * ~own)[by], csr_array(found.C)[by], found.coords[by]
    return Readings(*parts, outside=found.outside, rows=found.rows[by])


def _over_times(C: csr_array, own: Floats, times: Floats) -> csr_array:
    """Each row reads the two times around its `own`, linearly."""
    where, (count, dim) = np.interp(own, times, np.arange(len(times))), C.shape
    earlier = np.minimum(where.astype(np.int64), len(times) - 2)
    first, share = (np.repeat(one, np.diff(C.indptr)) for one in (earlier, where - earlier))
    before, after = (
        csr_array((C.data * weight, C.indices + dim * k, C.indptr), (count, dim * len(times)))
        for k, weight in ((first, 1 - share), (first + 1, share))
    )
    return before + after
