"""A run's table of readings: what the estimate made of each, before and after its analysis."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hpc_enkbf.core import Flags, Floats
from hpc_enkbf.diagnostics.table import Table, joined, readings_table
from hpc_enkbf.methods.base import Group
from hpc_enkbf.methods.snapshot.step import Instant
from hpc_enkbf.observations import Instants, Readings
from hpc_enkbf.observations.instants import Snapshot, rows_of
from hpc_enkbf.observations.placing import Placed, Status
from hpc_enkbf.observations.whitening.readings import located
from hpc_enkbf.parallel import Comm, shard

if TYPE_CHECKING:
    from hpc_enkbf.methods.snapshot.assimilation import Analyses
    from hpc_enkbf.methods.snapshot.method import Sequential

_DRAWS = 2**20
"""Errors that are drawn at a time."""


class _Entry(NamedTuple):
    placed: Placed
    forecast: Floats
    variance: Floats
    ranks: Any


class Ledger:
    """Gives `keep` a table for each analysis, on every rank. `open` and `close` are collective.

    `peers` are the ranks that hold this subdomain.
    """

    def __init__(
        self, analyses: "Analyses", peers: Comm, seed: int, keep: Callable[[Table], None]
    ) -> None:
        self._analyses, self._peers, self._seed, self._keep = analyses, peers, seed, keep
        self._method, self._model = analyses.method, analyses.method.model
        self._entries: list[_Entry] = []

    def open(
        self,
        groups: Sequence[Group],
        when: Instant,
        snapshot: Snapshot,
        given: Readings,
        withheld: Readings | None = None,
    ) -> None:
        """Before the analysis: note the forecast of the readings, and of any withheld."""
        source = self._method.data
        assert isinstance(source, Instants)
        parts = [self._placed(snapshot, source.times_at(when.number), given, Status.USED)]
        if withheld and (held := source.withheld_at(when.number)):
            parts.append(self._placed(held[0], held[1], withheld, Status.WITHHELD))
            parts[-1].status[~held[2]] = Status.OUTSIDE_THE_WINDOW
        for kind, placed in enumerate(parts):
            rng = np.random.default_rng([self._seed, when.number, kind])
            moments = self._moments(groups, placed.readings, when)
            ranks, own = self._ranks(groups, placed, moments, when, rng)
            variance = np.where(moments[1] < 0, own, moments[1])
            self._entries.append(_Entry(placed, moments[0], variance, ranks))

    def close(self, groups: Sequence[Group], when: Instant, used: Flags) -> None:
        """After it. `used` flags those of the given readings that passed any gate."""
        tables: list[Table] = []
        for placed, forecast, variance, ranks in self._entries:
            after = self._moments(groups, placed.readings, when)[0]
            placed = placed if tables else placed.rejecting(~used)
            table = readings_table(placed, forecast, variance, after, ranks)
            untimely = placed.status == Status.OUTSIDE_THE_WINDOW
            for name in "forecast", "forecast_sd", "analysis", "rank":
                table[name][untimely] = -1 if name == "rank" else np.nan
            table["cycle"] = np.full(len(untimely), when.number, np.int32)
            if placed.readings.fixed:
                table["sensor"] = np.arange(len(untimely), dtype=np.int32)
            present = ~np.isnan(table["value"])
            tables.append({name: column[present] for name, column in table.items()})
        self._entries = []
        self._keep(joined(tables))

    def _placed(self, snapshot: Snapshot, time: Floats, found: Readings, inside: Status) -> Placed:
        model, watch, count = self._model, self._analyses.watch, len(snapshot.values)
        rows = np.arange(count) if found.rows is None else found.rows
        status = np.full(count, Status.OUTSIDE_THE_DOMAIN, np.int8)
        status[rows] = inside
        if model.space and snapshot.C is None and len(rows) < count:
            others = rows_of(snapshot, lost := np.flatnonzero(status != inside))
            status[lost] = model.space.interpolator.reasons(
                np.asarray(others.coords), others.fields
            )
        if snapshot.fields is None:
            numbers = np.full(count, int(len(watch.names) == 2))
            numbers[rows] = watch.fields_of(snapshot, found, np.arange(len(rows)))
            fields = np.array([name or "state" for name in watch.names])[numbers]
            snapshot = snapshot._replace(fields=fields)
        if found.fixed:
            variance = model.R2.diagonal() if snapshot.variance is None else snapshot.variance
            coords = np.empty((count, 0)) if found.coords is None else found.coords
            snapshot = snapshot._replace(variance=np.broadcast_to(variance, count), coords=coords)
        return Placed(snapshot, time, status, replace(found, rows=rows))

    def _moments(self, groups: Sequence[Group], readings: Readings, when: Instant) -> Floats:
        if not readings.count:
            return np.zeros((2, len(readings.values)))
        return self._analyses.expected(groups, readings, when.time)

    def _ranks(
        self, groups: Sequence[Group], placed: Placed, moments: Floats, when: Instant, rng: Any
    ) -> tuple[Any, Floats]:
        """Among the leading ensemble, moved to the `moments` of all; and its own variance."""
        readings, step = placed.readings, self._method.step
        sums = np.zeros((2, count := len(readings.values)))
        if not readings.count:
            return sums[0].astype(np.int32), sums[1]
        local = step.local(readings)
        rows = np.arange(len(local.values))[local.share.owned]
        numbers = local.share.listed(len(local.values))[rows]
        error = np.divide(1, readings.scale, out=np.zeros(count), where=readings.present)
        for group in (one for one in groups if one.leads and one.divergence is None):
            (ensemble,) = group.ensembles.values()
            with np.errstate(all="ignore"):
                seen = step.operator(ensemble, local, when.time).of(ensemble)
                own, wanted = ensemble.variance(seen)[rows], moments[1, numbers]
                stretch = np.where((wanted >= 0) & (own > 0), np.sqrt(wanted / own), 1.0)
                sums[1, numbers] = own * (group.comm.rank == 0)
                columns = shard(ensemble.size, group.comm.size, group.comm.rank)
                height = max(1, _DRAWS // ensemble.size)
                # Every rank draws all errors, so that the layout makes no difference.
                for top in range(0, count, height):
                    noise = rng.standard_normal((min(height, count - top), ensemble.size), "f4")
                    here = (numbers >= top) & (numbers < top + height)
                    k, at = rows[here], numbers[here]
                    Y = (seen.values[k, : len(columns)] - seen.mean[k, None]) * stretch[here, None]
                    Y += noise[at - top, columns.start : columns.stop] * error[at, None]
                    sums[0, at] = ((readings.values[at] - moments[0, at])[:, None] > Y).sum(axis=1)
        self._peers.sum(sums)
        step.subdomain.comm.sum(sums)
        return sums[0].astype(np.int32), sums[1]


def check_withheld(method: "Sequential") -> None:
    """Place one withheld reading of each field and analysis, to find faults before any work."""
    for k in range(len(method.source.offsets(method.horizon))):
        if held := method.source.withheld_at(k):
            fields = np.zeros(len(held[1])) if held[0].fields is None else held[0].fields
            some = rows_of(held[0], np.sort(np.unique(fields, return_index=True)[1]))
            located(some, method.model.space, method.model.dim)
