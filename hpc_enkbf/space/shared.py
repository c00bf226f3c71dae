"""A subdomain of a space whose other subdomains are on other ranks."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from hpc_enkbf.core import Flags, Floats, Ints
from hpc_enkbf.linalg.product import product
from hpc_enkbf.parallel import Comm, Halo, Transpose, made_once
from hpc_enkbf.space.bisection import Bisection, near_box
from hpc_enkbf.space.localization import Localization
from hpc_enkbf.space.space import Space
from hpc_enkbf.space.subdomain import IndexSet, Subdomain


class Collective(LinearOperator):
    """An operator that all ranks of a team apply together."""

    def __init__(self, shape: tuple[int, int], product: Callable[[Floats], Floats]) -> None:
        super().__init__(np.float64, shape)
        self._product = product

    def _matmat(self, x: Floats) -> Floats:
        return self._product(x)


def compacted(matrix: csr_array, columns: Ints, height: int | None = None) -> csr_array:
    """`matrix` on these columns, which include all in use, and with empty rows up to `height`."""
    height, places = height or matrix.shape[0], np.empty(matrix.shape[1], np.int32)
    places[columns] = np.arange(len(columns))  # Only the pages that are written take memory.
    indices = places[matrix.indices]
    starts = np.pad(matrix.indptr, (0, height - matrix.shape[0]), "edge")
    return csr_array((matrix.data, indices, starts), (height, len(columns)))


class SharedSubdomain(Subdomain):
    """A compact share of the states, for a filter with this taper. At first it has no halo."""

    space: Space

    def __init__(self, space: Space, taper: Localization, comm: Comm, margin: float) -> None:
        """Readings act on it from as far as `margin` radii beyond the taper."""
        Subdomain.__init__(self, space.size, space)
        self.comm, self._taper, self._reach = comm, taper, taper.reach * (1 + margin)
        slack = 0.5 if taper.taper == "blocks" else 0.003
        self._cuts = made_once(
            lambda: Bisection(taper.flat(space.coords, space)[0], comm.size, slack), comm
        )
        self.owners = self._cuts.owners
        """The rank of each state of the whole."""
        own = np.flatnonzero(self.owners == comm.rank)
        points = taper.flat(space.coords[own], space)[0]
        self.own, self._box = len(own), np.array([points.min(axis=0), points.max(axis=0)])
        self.states = IndexSet(own)
        self._hold(own[:0])

    def _hold(self, states: Ints) -> None:
        """Keep a halo of those of these states that other ranks own."""
        own, halo = self.states.numbers, np.unique(states[self.owners[states] != self.comm.rank])
        self._halo = Halo(self.comm, own, halo, self.owners[halo])
        self.states = IndexSet(np.append(own, halo[self._halo.order]), slice(len(own)))
        self.held = len(self.states.numbers)

    def near(self, coords: Floats, owners: Ints | None = None) -> tuple[Flags, Ints]:
        """Which of these readings act on this piece or on one that it owns, and their owners.

        Not collective.
        """
        points, period = self._taper.flat(coords, self.space)
        owners = self._cuts.locate(points) if owners is None else owners
        owned = owners == self.comm.rank
        found = owned | near_box(points, np.vstack([self._box, points[owned]]), self._reach, period)
        found[:1] |= not found.any()  # No array is then empty.
        return found, owners

    def flagged(self, states: Ints) -> Flags:
        owners = self.owners[states]
        mine = self.comm.alltoall([states[owners == rank] for rank in range(self.comm.size)])
        found = np.zeros(self.held, bool)
        found[np.searchsorted(self.states.numbers[: self.own], np.concatenate(mine))] = True
        return found

    def owns(self, coords: Floats) -> Flags:
        return self._cuts.locate(self._taper.flat(coords, self.space)[0]) == self.comm.rank

    def readers(self, coords: Floats, C: Any, also: Any = None) -> tuple[IndexSet, LinearOperator]:
        """Each reading is predicted by its owner, which passes that on to the others near it."""
        near, owners = self.near(coords if also is None else np.vstack([coords, also]))
        near[:1] |= not near[: len(coords)].any()
        numbers = np.flatnonzero(near[: len(coords)])
        share = IndexSet(numbers, owned := owners[numbers] == self.comm.rank)
        copy, C = self.copier(share, coords[numbers]), C[numbers[owned]]
        starts = np.append(0, C.indptr[np.cumsum(owned)])  # The others' rows are empty.
        reader = self.reader(csr_array((C.data, C.indices, starts), (len(numbers), C.shape[1])))

        def predicted(x: Floats) -> Floats:
            copy(read := reader(x))
            return read

        return share, Collective((len(numbers), self.held), predicted)

    def reader(self, C: Any) -> Callable[[Floats], Floats]:
        own = self.states.numbers[: self.own]
        far = np.unique(C.indices[self.owners[C.indices] != self.comm.rank]).astype(np.int64)
        halo = Halo(self.comm, own, far, self.owners[far])
        C = compacted(C, np.append(own, far[halo.order]))
        here, there = C[:, : self.own], C[:, self.own :]
        there = there[border := np.flatnonzero(np.diff(there.indptr))]

        def read(x: Floats) -> Floats:
            found = product(here, x[: self.own])
            found[border] += there @ halo.fetch(x)
            return found

        return read

    def copier(self, share: IndexSet, coords: Floats) -> Callable[[Floats], None]:
        others = np.flatnonzero(~share.owned)
        owners = self._cuts.locate(self._taper.flat(coords[others], self.space)[0])
        copies = Halo(self.comm, share.numbers, share.numbers[others], owners)
        return partial(copies.fill, others[copies.order])

    @cached_property
    def _transpose(self) -> Transpose:
        return Transpose(self.comm, self.owners)

    def fill(self, *arrays: Floats) -> None:
        self._halo.fill(slice(self.own, None), *arrays)

    def whole_particles(self, x: Floats) -> Floats:
        return self._transpose.gather(x[: self.own])

    def everywhere(self, x: Floats) -> Floats:
        whole, own, comm = np.empty((self.size, x.shape[1])), x[: self.own], self.comm
        whole[self.states.numbers[: self.own]] = own = np.ascontiguousarray(own)
        for turn in range(1, comm.size):
            rows = np.flatnonzero(self.owners == (source := (comm.rank - turn) % comm.size))
            run = rows[-1] - rows[0] < len(rows)  # which needs no copy
            into = whole[rows[0] : rows[-1] + 1] if run else np.empty((len(rows), x.shape[1]))
            comm.trade([((comm.rank + turn) % comm.size, own)], [(source, into)])
            if not run:
                whole[rows] = into
        return whole

    def collect(self, values: Floats, everywhere: bool = True) -> Floats:
        whole = self.whole_particles(values[:, None]).ravel()
        return self.comm.broadcast(whole) if everywhere else whole
