"""The local ensemble transform filter (Hunt, Kostelich and Szunyogh, 2007), on a lattice.

Each node has the square-root update for the readings near it, with their precisions multiplied by
the taper. A state takes the transforms of the nodes around it, interpolated linearly (Yang, Kalnay,
Hunt and Bowler, 2009) after a sharpening that undoes the mean error of that. A state with no
position takes the transform of all readings, untapered.
"""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hpc_enkbf.core.arrays import Floats, Ints
from hpc_enkbf.kernels.blocks import PATCH
from hpc_enkbf.kernels.lattice import ROWS, Cells, Transforms, transform_cells
from hpc_enkbf.kernels.nearby import Buckets, sums_near
from hpc_enkbf.kernels.simd import NARROW
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.kernels.transform import BATCH, Scratch, Seen
from hpc_enkbf.methods.bucy.sensors import plain
from hpc_enkbf.methods.ensemble import Ensemble
from hpc_enkbf.methods.past import Past
from hpc_enkbf.methods.snapshot.analyses.base import Analysis, AnalysisInput
from hpc_enkbf.methods.snapshot.analyses.square_root import Spectrum
from hpc_enkbf.methods.snapshot.operator import ObservationOperator
from hpc_enkbf.methods.snapshot.statistics import InnovationStatistics, localized_statistics
from hpc_enkbf.methods.snapshot.workload import Workload
from hpc_enkbf.methods.variants import VARIANTS
from hpc_enkbf.models.submodel.cuts import Cut
from hpc_enkbf.noise import aligned, round_up
from hpc_enkbf.observations.whitening.readings import Readings
from hpc_enkbf.parallel import Comm, Members
from hpc_enkbf.parallel.threads import in_threads
from hpc_enkbf.parallel.transpose import Transpose
from hpc_enkbf.space.buckets import bucketed
from hpc_enkbf.space.lattice import SPACING, interpolated, lattice_of
from hpc_enkbf.space.subdomain import ALL, Subdomain

if TYPE_CHECKING:
    from hpc_enkbf.methods.settings import FilterSettings

ROUGH, EXACT = 1e-3, 1e-14
"""How far a root may overstate the spread: where it is interpolated, and where it is not."""


class _Part(NamedTuple):
    """The states that this rank moves, with all members of each."""

    cells: Cells
    unplaced: Ints
    transpose: Transpose | None = None  # if the members lie on several ranks


class Letkf(Analysis):
    """Holds no pairs of a state and a reading, and only a window of its transforms."""

    tapered = smooths = keeps = True

    def __init__(self, subdomain: Subdomain, settings: "FilterSettings") -> None:
        super().__init__(subdomain, settings)
        assert subdomain.space is not None and settings.taper is not None
        self._space, self._taper = subdomain.space, settings.taper
        self._lattice = lattice_of(self._space, self._taper, settings.lattice)
        own = subdomain.states.numbers
        self._whole = _Part(*self._lattice.cells(own if own is ALL else own[: subdomain.own]))
        self._parts: dict[Comm, _Part] = {}
        self._searches: dict[int, tuple[Buckets, Ints]] = {}

    @staticmethod
    def margin(settings: "FilterSettings") -> float:
        return 3 * (SPACING if settings.lattice is None else settings.lattice)

    @staticmethod
    def obstacle(settings: "FilterSettings", correlated: bool) -> str:
        if VARIANTS[settings.variant].perturbed:
            return f'variant = "{settings.variant}", as a transform perturbs no readings'
        return "an R2 that correlates sensors at different places" * correlated

    @staticmethod
    def form(work: Workload, size: int) -> str:
        return "local transforms"

    @staticmethod
    def seconds(work: Workload, size: int, fineness: float, cut: Cut) -> float:
        (sites, nodes), width, near = work.lattice, round_up(size), work.entries / work.dim
        small = min(width, round_up(math.ceil(near)))
        solve = 2000 + near * (15 + 0.05 * width**2) + small**2 * (0.45 * small + 0.1 * width)
        products = 1.0 if nodes == sites else min(4.0, 1 + 8 * sites / work.dim)
        move = width * (work.dim * (2 + 0.07 * width * products) + 6 * work.readings)
        return 1e-9 * (5e5 + (nodes * solve + move) * cut.held)

    @classmethod
    def doubles(cls, work: Workload, size: int, count: int) -> int:
        (sites, nodes), width = work.lattice, round_up(size)
        window = 4 * nodes ** (2 / 3) * width**2
        shared = (count < size) * (3 * work.dim * count + work.readings * width)
        return int(
            4 * work.readings * round_up(count) + 2 * work.dim + 12 * sites + window + shared
        )

    def prepare(self, readings: Readings) -> None:
        self._readings, self._kept = readings, dict[Comm, _Part]()
        if not readings.fixed:
            self._searches.clear()

    def release(self) -> None:
        vars(self).pop("_readings", None)

    def update(self, ensemble: Ensemble, given: AnalysisInput) -> InnovationStatistics:
        predict = given.predict
        before, after = self._transform(ensemble, predict), predict(predict.source(ensemble))
        left = after.white_residual, predict.variances(after.white)
        return localized_statistics(self.subdomain, predict.readings, *before, *left)

    def _transform(self, ensemble: Ensemble, predict: ObservationOperator) -> tuple[Floats, Floats]:
        """Returns the whitened readings' innovations and variances from before."""
        before, members = predict(predict.source(ensemble)), ensemble.members
        variances, Y = predict.variances(before.white), before.white
        if members.comm.size > 1:
            Y = _padded(np.hstack(members.comm.allgather(Y[:, : members.count])))
        given = Y, before.white_residual, variances, members.size
        self._share_out(self._part(members.comm), members, ensemble.state, ensemble.past, given)
        if kept := ensemble.kept:
            none = Past(*kept.values.shape)
            self._share_out(self._part_of_kept(members.comm), members, kept, none, given)
        return before.white_residual, variances

    def _share_out(
        self, part: _Part, members: Members, state: Batch, past: Past, given: tuple[Any, ...]
    ) -> None:
        """`_apply`, with all members of this rank's rows. Collective."""
        if (transpose := part.transpose) is None:
            self._apply(part, state, past, *given)
            return

        def own_rows(batch: Batch) -> Batch:
            rows = _padded(transpose.scatter(batch.values[:, : members.count], members.size))
            return Batch(rows, rows.sum(axis=1) / members.size)

        copies = Past(*(x := own_rows(state)).values.shape)
        copies.reserve(len(past))
        for slot, copy in enumerate(past):
            copies.keep(slot, own_rows(copy))
        self._apply(part, x, copies, *given)
        for batch, moved in zip([state, *past], [x, *copies], strict=True):
            batch.values[:, : members.count] = transpose.gather(moved.values[:, : members.size])
            members.average(batch)

    def move(self, ensemble: Ensemble, Y: Floats, innovations: Floats, variances: Floats) -> None:
        """Update all members of some states, for whitened readings that were predicted before."""
        given = _padded(Y), innovations, variances, ensemble.size
        self._apply(self._whole, ensemble.state, ensemble.past, *given)

    def _apply(
        self,
        part: _Part,
        x: Batch,
        past: Past,
        Y: Floats,
        innovations: Floats,
        variances: Floats,
        size: int,
    ) -> None:
        seen = Seen(Y, innovations, variances, size, EXACT if self._lattice.exact else ROUGH)
        self._move(part.cells, x, past.stacked, seen)
        for batch in x, *past:
            self._move_unplaced(part.unplaced, batch, seen)

    def nearby(self, values: Any) -> Floats:
        (cells, unplaced, _), out = self._whole, np.zeros(self.subdomain.held)
        (buckets, keys), sums = self._search(cells), np.empty(len(cells.nodes))
        sums_near(buckets, cells.nodes, keys, plain(values), _lists(buckets), sums)
        interpolated(cells, sums, out)
        out[unplaced] = values.sum()
        return out

    def _part(self, comm: Comm) -> _Part:
        """Ranks that share the members take a run of the cells each."""
        if comm.size > 1 and comm not in self._parts:
            rows, owners = self._whole.cells.rows, np.zeros(self.subdomain.held, np.int64)
            owners[rows] = np.arange(len(rows)) * comm.size // len(rows)
            mine = np.flatnonzero(owners[: len(rows)] == comm.rank)
            states = self.subdomain.states.listed(len(owners))[mine]
            self._parts[comm] = _Part(*self._lattice.cells(states), Transpose(comm, owners))
        return self._parts.get(comm, self._whole)

    def _part_of_kept(self, comm: Comm) -> _Part:
        """Kept predictions take the transforms at their readings' positions."""
        if comm not in self._kept:
            assert self._readings.kept is not None
            coords = self._readings.kept.coords
            owners = np.arange(len(coords)) * comm.size // len(coords)
            cells = self._lattice.cells_at(coords[owners == comm.rank])
            self._kept[comm] = _Part(*cells, Transpose(comm, owners) if comm.size > 1 else None)
        return self._kept[comm]

    def _search(self, cells: Cells) -> tuple[Buckets, Ints]:
        if id(cells) not in self._searches:
            coords = self._readings.coords
            assert coords is not None
            self._searches[id(cells)] = bucketed(self._taper, self._space, coords, cells.nodes)
        return self._searches[id(cells)]

    def _move(self, cells: Cells, x: Batch, past: Batch, seen: Seen) -> None:
        (buckets, keys), (size, width) = self._search(cells), (seen.size, x.values.shape[1])
        corners = cells.corners.shape[1]
        low, high = (pick(cells.stencils, axis=1)[cells.corners] for pick in (np.min, np.max))
        windows = (
            _window(low.min(axis=1), high.max(axis=1)),
            _window(cells.corners[:, 0], cells.corners[:, -1]),
        )
        terms = max(corners, cells.stencils.shape[1]) + 4

        def matrix(height: int, columns: int = width) -> Floats:
            return aligned(height, columns | NARROW)  # An odd stride spreads rows over the cache.

        def work(first: int, stop: int) -> None:
            scratch = Scratch(
                *_lists(buckets),
                matrix(max(BATCH, width), width + NARROW),
                matrix(width, 2 * width),
                matrix(width),
                matrix(width),
                matrix(PATCH),
            )
            held = Transforms(
                matrix((sum(windows) + 1) * size),
                np.full((windows[0], 2), -1),
                np.full((windows[1], 2), -1),
                np.zeros(terms, np.int64),
                np.zeros(terms),
                matrix(ROWS),
                matrix(ROWS),
                np.ones((corners + 1, ROWS)),
                np.zeros(ROWS, np.int64),
                np.full(corners + 1, sum(windows) * size),
            )
            transform_cells(cells, (first, stop), buckets, keys, seen, (*x, *past), scratch, held)

        in_threads(work, len(cells.corners), 5e-10 * width**3 * len(cells.nodes))

    def _move_unplaced(self, rows: Ints, x: Batch, seen: Seen) -> None:
        """Collective over the subdomains, if any has such a state."""
        if not self._lattice.has_unplaced:
            return
        owned, size = self._readings.share.owned, seen.size
        Y = seen.anomalies[owned, :size]
        sums = np.column_stack([Y.T @ Y, Y.T @ seen.innovations[owned]]) / (size - 1)
        self.subdomain.comm.sum(sums)
        S = Spectrum(sums[:, :size])
        change = S.times(S.gain, sums[:, size:]) + S.times(S.gain**0.5 - 1, np.eye(size))
        x.values[rows, :size] += (x.values[rows, :size] - x.mean[rows, None]) @ change
        x.mean[rows] = x.values[rows].sum(axis=1) / size


def _window(lowest: Ints, highest: Ints) -> int:
    """How many to hold, if each cell uses these numbers, so that none is made twice."""
    return int((np.maximum.accumulate(highest) - lowest).max(initial=0)) + 1


def _padded(values: Floats) -> Floats:
    out = aligned(len(values), round_up(values.shape[1]))
    out[:, : values.shape[1]] = values
    return out


def _lists(buckets: Buckets) -> tuple[Ints, Floats]:
    """Room for the numbers and the weights of all readings. Little of it is ever touched."""
    most = len(buckets.keys) + len(buckets.everywhere) + 1
    return np.empty(most, np.int64), np.empty(most)
