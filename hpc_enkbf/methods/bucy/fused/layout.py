"""The tables and scratch arrays of a sweep."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array

from hpc_enkbf.core import Indices, Ints
from hpc_enkbf.kernels.blocks import PATCH
from hpc_enkbf.kernels.simd import NARROW, WIDE
from hpc_enkbf.kernels.tables import LARGEST_TILE, Patches, Tables, Tiles, Work
from hpc_enkbf.kernels.tapered import Taper
from hpc_enkbf.methods.bucy.fused.feeds import Lifetimes, errors_for, scratch_rows, triangle
from hpc_enkbf.methods.bucy.fused.patches import (
    entry_patches,
    joined,
    operator,
    padded,
    used_columns,
)
from hpc_enkbf.noise import aligned, round_up

_SCRATCH = 2**17
"""Doubles of scratch that stay in a level-2 cache."""


class Operators(NamedTuple):
    """What a sweep applies. One that is not sparse is left to Python."""

    A: Any
    H: Any
    F: Any
    sources: Ints | None  # the number in the whole model of each column of F, unless that is it
    sensors: Ints  # likewise of each row of H, rising
    perturbed: bool

    def numbered(self, columns: Any) -> Any:
        """These columns of F as the whole model counts them."""
        return columns if self.sources is None else self.sources[columns]


class Layout:
    """Tables, and the arrays that ensembles of any size share."""

    def __init__(self, tables: Tables | Tiles, dim: int, sensors: int) -> None:
        self.tables, self._dim, self._sensors = tables, dim, sensors
        if isinstance(tables, Tiles):
            sizes = int(tables.oblong[-1]), int(tables.inner[-1])
            self._side = self._centred = LARGEST_TILE + NARROW  # with room for a last strip
        else:
            sizes = len(tables.cross.value), len(tables.inner.value)
            self._side, self._centred = 0, scratch_rows(tables.sensors)
        self.sums = np.zeros(sum(sizes))
        """The sums over particles, as one message."""
        self._shared = *np.split(self.sums, sizes[:1]), np.zeros(dim), *np.zeros((4, sensors))

    def work(self, count: int) -> tuple[Work, int]:
        """Scratch for `count` particles, and how many of them to sweep together.

        Long rows stream best from memory, so take what the cache holds. A small state fits the
        level-1 cache whole instead, and a very large scratch misses the cache at any width.
        """
        noise, errors = scratch_rows(self.tables.noise), scratch_rows(self.tables.errors.feed)
        fitting = _SCRATCH // (noise + errors + 2 * self._centred) // WIDE * WIDE
        panel = min(128 if self._dim <= 64 or fitting < 64 else min(fitting, 1024), round_up(count))
        # An odd number of cache lines per row spreads the rows over all sets of the cache.
        scratch = (
            aligned(noise, panel | NARROW),
            aligned(errors, panel | NARROW),
            aligned(self._centred, 2 * panel + NARROW),
            aligned(PATCH * 2 * panel),
        )
        return Work(*scratch, *self._shared, aligned(6, self._side, self._side)), panel  # type: ignore[call-arg]


def identity(size: int, rows: Indices | None = None) -> Patches:
    """Stands in for an operator that Python applies."""
    return operator(eye_array(size, format="csr"), rows)


def by_patches(
    operators: Operators, dim: int, taper: Taper, inner: csr_array | None, direct: bool = False
) -> Layout:
    """For the `taper` on P Hᵀ, which it uses up, and any on H P Hᵀ.

    If each sensor sits on the one state that it reads, `direct` can replace the second.
    """
    (A, H, F, _, numbers, perturbed), (rows, cross) = operators, taper
    users, sensors = len(rows) // PATCH, len(numbers)

    factor = operator(F if isinstance(F, csr_array) else csr_array((dim, 0)), rows)
    sources = operators.numbered(used_columns(factor))
    count = int(sources.max(initial=0)) + 1
    noise, row = Lifetimes(count, users, entry_patches(factor), sources).feed()
    used_columns(factor)[:] = row[sources]

    life = Lifetimes(sensors, users, entry_patches(cross), used_columns(cross))
    pairs, partner = (
        (joined([]), np.empty(0, np.uint32)) if inner is None else triangle(inner, life)
    )
    feed, row = life.feed()
    for table in cross, pairs:
        used_columns(table)[:] = row[used_columns(table)]
    drawn = padded(np.arange(sensors)).reshape(-1, PATCH)[feed.group[: perturbed * sensors]].ravel()

    tables = Tables(
        rows=rows,
        A=operator(A, rows) if isinstance(A, csr_array) else identity(dim, rows),
        F=factor,
        noise=noise,
        H=operator(H) if isinstance(H, csr_array) else identity(sensors),
        sensors=feed,
        errors=errors_for(numbers, len(feed.group), np.arange(len(drawn)) // PATCH, drawn),
        cross=cross,
        inner=pairs,
        partner=partner,
        read=H.indices.astype(np.uint32) if direct else np.empty(0, np.uint32),
        factor=H.data if direct else np.empty(0),
    )
    return Layout(tables, dim, sensors)
