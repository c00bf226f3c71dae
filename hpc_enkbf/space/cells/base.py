"""What every kind of horizontal grid answers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hpc_enkbf.core import Flags, Floats, Ints
from hpc_enkbf.space.geometry import in_space

POLAR = 80.0
"""Beyond this latitude, weights come from a plane through the pole and not from degrees."""
SLACK = 1e-9


class Stencil(NamedTuple):
    """Four nodes for each position, and their weights. Each array has the positions last."""

    nodes: Ints
    weights: Floats
    found: Flags

    @classmethod
    def empty(cls, count: int) -> "Stencil":
        return cls(np.zeros((4, count), np.int64), np.zeros((4, count)), np.zeros(count, bool))

    @classmethod
    def bilinear(cls, nodes: Any, u: Floats, v: Floats) -> "Stencil":
        """In cells with these corners, or up to half a cell beyond them."""
        weights = np.array([(1 - u) * (1 - v), u * (1 - v), (1 - u) * v, u * v])
        return cls(np.array(nodes), weights, np.maximum(abs(u - 0.5), abs(v - 0.5)) <= 1.001)

    def adopt(self, rows: Ints, other: "Stencil") -> None:
        """Take over what `other` has found for these `rows`."""
        for own, theirs in zip(self, other, strict=True):
            own[..., rows[other.found]] = theirs[..., other.found]


class Horizontal(ABC):
    """Its weights are exact for a field that is linear in the coordinates."""

    @abstractmethod
    def locate(self, x: Floats, y: Floats) -> Stencil:
        """The cell that holds each position."""

    def around(self, x: Floats, y: Floats, nodes: Ints) -> Iterator[Stencil]:
        """The cells that meet at a node near each position, from which to extrapolate."""
        return iter(())


def offsets(xs: Floats, ys: Floats, x: Floats, y: Floats, sphere: bool) -> tuple[Floats, Floats]:
    """From each position to its nodes, in a plane. On the sphere, no date line crosses that."""
    east, north = xs - x, ys - y
    if sphere:
        east -= 360 * np.rint(east / 360)
        polar = np.flatnonzero(np.abs(y) > POLAR)
        turn, side = np.radians(east[..., polar]), np.sign(y[polar])
        radius = 90 - side * ys[..., polar]
        east[..., polar] = radius * np.sin(turn)
        north[..., polar] = 90 - np.abs(y[polar]) - radius * np.cos(turn)
    return east, north


def embedded(x: Floats, y: Floats, sphere: bool) -> Floats:
    """Points between which straight distances order neighbours rightly."""
    return in_space(np.column_stack([x, y])) if sphere else np.column_stack([x, y])


def tree_of(points: Floats) -> Any:
    """A k-d tree that is quick to build."""
    from scipy.spatial import KDTree

    return KDTree(points, balanced_tree=False, compact_nodes=False)
