"""Readings that are scored and not used: which they are, and which analysis each goes with."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from hpc_enkbf.core import Cache, Flags, Floats, InputError, Ints
from hpc_enkbf.observations.ordering import Batches


def checked_flags(withheld: Any, count: int, origin: str) -> Flags | None:
    """None if none is set."""
    if withheld is None:
        return None
    flags = np.asarray(withheld)
    if flags.shape != (count,) or flags.dtype != bool:
        raise InputError(
            f"{origin}: withheld has {flags.dtype} values of shape {flags.shape}; expected True or "
            f"False for each reading, shaped ({count},) like time."
        )
    return flags.copy() if flags.any() else None


def in_share(places: Floats, share: float) -> Flags:
    """Which of these horizontal positions, x first, a hash puts among that share of all.

    Those that could be degrees count to a thousandth and around the circle, and others in single
    precision, so that the way a file stores them makes no difference.
    """
    places = np.where(np.isfinite(places), places, 0.0) + 0.0
    angles = (np.abs(places) <= [360, 90][: places.shape[1]]).all(axis=1, keepdims=True)
    # No position with four decimals lies near the edge of a thousandth.
    steps = (np.floor(places * angles * 1000 + 0.55) % 360_000).astype(np.uint32)
    mixed = np.zeros(len(places), np.uint64)
    for key in np.where(angles, steps, places.astype(np.float32).view(np.uint32)).T:
        mixed += key + np.uint64(0x9E3779B97F4A7C15)  # SplitMix64
        for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1):
            mixed = (mixed ^ mixed >> np.uint64(shift)) * np.uint64(factor)
    return (mixed >> np.uint64(11)) * 2.0**-53 < share


class Held:
    """Rows in `order` of their `times`. Each goes with the first analysis to `end` after it."""

    def __init__(self, order: Ints, times: Floats, ends: Floats, piece: int) -> None:
        self._order, self._times = order, times
        self._bounds = np.append(0, np.searchsorted(times, ends, side="right"))
        pieces = self._bounds[:-1] // piece
        _, firsts, self._batch_of = np.unique(pieces, return_index=True, return_inverse=True)
        self._edges = np.append(self._bounds[firsts], self._bounds[-1])
        used = order[: self._bounds[-1]]
        self._batches = Batches(used, self._edges, piece) if len(used) else None
        self._cache = Cache[tuple[Floats, Any]](0, len)

    def of(self, k: int, read: Callable[[slice], Any]) -> tuple[Ints, Floats, Floats, Any] | None:
        """The rows of analysis k, if any, with their times, and their numbers and labels."""
        span, batch = slice(*self._bounds[k : k + 2]), int(self._batch_of[k])
        if self._batches is None or span.start == span.stop:
            return None
        table, labels = self._cache.get(batch, partial(self._batches.get, batch, read))
        at = np.arange(span.start, span.stop) - self._edges[batch]
        labels = None if labels is None else labels[at]
        return self._order[span], self._times[span], table[at], labels
