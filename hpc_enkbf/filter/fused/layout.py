"""The tables and scratch arrays of a sweep."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.arrays import Floats
from hpc_enkbf.compiled.simd import NARROW, WIDE
from hpc_enkbf.compiled.tables import LARGEST_TILE, Tables, Tiles, Work
from hpc_enkbf.filter.fused.tables import build_tables, identity, scratch_rows, sparse
from hpc_enkbf.filter.fused.tiling import find_tiling
from hpc_enkbf.noise import aligned

_SCRATCH = 2**17
"""Doubles of scratch that stay in a level-2 cache."""


def _panel(dim: int, scratch: int) -> int:
    """How many particles to sweep together, given the rows of scratch that each needs.

    Long rows stream best from memory, so take what the cache holds. A small state fits the
    level-1 cache whole instead, and a very large scratch misses the cache at any width.
    """
    fitting = _SCRATCH // scratch // WIDE * WIDE
    return 128 if dim <= 64 or fitting < 64 else min(fitting, 1024)


class Layout(NamedTuple):
    """Tables, scratch arrays, and the sums over particles as one message."""

    tables: Tables
    work: Work
    sums: Floats
    panel: int  # the most particles that are swept together


def lay_out(
    A: Any, H: Any, F: Any, cross: csr_array, inner: csr_array | None, tile: bool
) -> Layout:
    """For these tapers. An operator that is not sparse is left for Python to apply."""
    (dim, sensors), none = cross.shape, np.empty(0, np.int64)
    tiling = find_tiling(A, H, F, cross, inner) if tile else None
    state, sensor, A, H, F = tiling or (none, none, A, H, F)
    tables = build_tables(
        sparse(A) if isinstance(A, csr_array) else identity(dim),
        sparse(H) if isinstance(H, csr_array) else identity(sensors),
        F if isinstance(F, csr_array) else csr_array((dim, 0)),
        cross,
        inner,
        Tiles(
            state.astype(np.uint32),
            sensor.astype(np.uint32),
            np.arange(LARGEST_TILE, dtype=np.uint32),
        ),
    )
    split = len(tables.cross.value)
    sums = np.zeros(split + len(tables.inner.value))
    panel = _panel(dim, scratch_rows(tables.noise) + 2 * scratch_rows(tables.sensors))
    side = LARGEST_TILE + NARROW if tiling else 0  # with room for a last strip or vector
    # An odd number of cache lines per row spreads the rows over all sets of the cache.
    work = Work(
        noise=aligned(scratch_rows(tables.noise), panel + NARROW),
        sensors=aligned(scratch_rows(tables.sensors), 2 * panel + NARROW),
        cross=sums[:split],
        inner=sums[split:],
        predicted=np.zeros(sensors),
        residual=np.zeros(sensors),
        column=np.zeros(sensors),
        states=aligned(side, 2 * panel + NARROW),
        small=aligned(4, side, side),
        totals=aligned(2, side, NARROW),
    )
    return Layout(tables, work, sums, panel)
