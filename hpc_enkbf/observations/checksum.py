"""A running hash of the data that a run has used."""

import hashlib
import math
from typing import Any

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.observations.forecast import recorded
from hpc_enkbf.observations.instants import Instants, Snapshot, rows_of
from hpc_enkbf.observations.source import Source, time_tolerance

_NAMES = 2**14  # that are Python strings at a time


def _just_after(source: Source, offset: float) -> float:
    return offset * (1 + 2e-9) + float(time_tolerance(source.start, offset))


class Checksum:
    """Simulated data, which have no end, have their seed instead."""

    def __init__(self, source: Source) -> None:
        self._source, self._reached, self._snapshots = recorded(source), 0.0, 0
        self._hashes = hashlib.sha256(), hashlib.sha256()

    def until(self, offset: float) -> str:
        """That of every interval that begins before `offset`. Offsets may not go back."""
        source = self._source
        if math.isfinite(source.duration):
            add = self._add_snapshots if isinstance(source, Instants) else self._add_path
            add(source, offset)
        return self._digest()

    def _digest(self) -> str:
        return "".join(one.hexdigest()[:32] for one in self._hashes)

    def _add_path(self, source: Source, offset: float) -> None:
        end = min(offset, source.duration) - float(time_tolerance(source.start, offset))
        for edges, dY in source.pieces(self._reached, end) if end > self._reached else ():
            self._hashes[0].update(np.ascontiguousarray(edges[1:], "<f8").data)
            self._add_values(dY)
            self._reached = float(edges[-1])

    def _add_snapshots(self, source: Any, offset: float) -> None:
        while (own := source.offset(self._snapshots)) <= _just_after(source, offset):
            if held := source.withheld_at(self._snapshots):
                self._add_values(np.column_stack([held[1], *held[0][:3]]))
            if source.cycle:
                self._add_values(source.times_at(self._snapshots) - source.start)
            self._add_readings([own], source.snapshot(self._snapshots))
            self._snapshots += 1

    def passed(self, offset: float) -> str:
        """That of the readings up to `offset` in the cycle that follows those of `until`."""
        source, k, other = self._source, self._snapshots, Checksum(self._source)
        assert isinstance(source, Instants)
        parts = [(source.snapshot(k), source.times_at(k))] if source.offset(k) < math.inf else []
        parts += [held[:2]] if parts and (held := source.withheld_at(k)) else []
        for snapshot, times in parts:
            early = times - source.start <= _just_after(source, offset)
            if len(rows := np.flatnonzero(early)):
                other._add_readings(times[rows] - source.start, rows_of(snapshot, rows))
        return other._digest()

    def _add_readings(self, offsets: Any, snapshot: Snapshot) -> None:
        values, variance, coords, C, fields = snapshot
        rows = () if C is None else (C.data, C.indices, C.indptr)
        for part in offsets, values, variance, coords, *rows:
            self._add_values(np.asarray(() if part is None else part, np.float64))
        for top in range(0, 0 if fields is None else len(fields), _NAMES):
            lines = "\n" * bool(top) + "\n".join(fields[top : top + _NAMES].tolist())
            self._hashes[0].update(lines.encode())

    def _add_values(self, values: Floats) -> None:
        # NaN and zero have more than one bit pattern each.
        plain = np.where(np.isnan(values), np.inf, values + 0.0)
        self._hashes[1].update(np.ascontiguousarray(plain, "<f8").ravel().data)
