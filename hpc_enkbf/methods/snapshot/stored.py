"""The analysis of an ensemble that need not fit in memory.

Readings are predicted a member at a time, and states are updated a piece of the domain at a time.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from hpc_enkbf.core import DivergenceError, Floats, Ints
from hpc_enkbf.kernels.draw import Draw
from hpc_enkbf.methods.bounding import confine_whole
from hpc_enkbf.methods.ensemble import Ensemble
from hpc_enkbf.methods.parameters.analysis import parameter_doubles
from hpc_enkbf.methods.parameters.choice import parameters_of
from hpc_enkbf.methods.rotation import rotate, rotates
from hpc_enkbf.methods.settings import FilterSettings
from hpc_enkbf.methods.snapshot.analyses import analysis_for
from hpc_enkbf.methods.snapshot.analyses.letkf import Letkf
from hpc_enkbf.methods.snapshot.inflation import inflate, learn, learnt_factors, measured, surprise
from hpc_enkbf.methods.snapshot.statistics import localized_statistics
from hpc_enkbf.methods.snapshot.step import NOT_FINITE, TALLY, AnalysisStep, Instant
from hpc_enkbf.methods.snapshot.workload import Workload
from hpc_enkbf.observations import Readings
from hpc_enkbf.parallel import Comm
from hpc_enkbf.space import IndexSet, SharedSubdomain, Space, Subdomain
from hpc_enkbf.space.bisection import near_box
from hpc_enkbf.space.lattice import lattice_of

PIECE_BYTES = 2**27
"""Roughly the most that the members of one piece take."""


class Store(Protocol):
    """Members whose states are cut into pieces. Both methods are collective."""

    def predict(self, C: Any, out: Floats) -> Floats:
        """Fill `out`, shaped (readings, N), with what each member reads."""

    def change(self, function: Callable[[int, Ints, Any], Any]) -> None:
        """Replace each piece's members by `function` of its number, its states and them."""


class Cycle(NamedTuple):
    """What a run would know at this snapshot."""

    when: Instant
    steps: float
    learnt: float
    draw: Draw


class StoredAnalysis(ABC):
    """For `size` members. `owners` has the piece of each state. Collective."""

    owners: Ints

    def __init__(self, space: Space, settings: FilterSettings, size: int, comm: Comm) -> None:
        self._space, self._settings, self._comm = space, settings, comm
        self.acted = np.zeros(1)
        """How many values the bounds have moved on this rank."""

    @staticmethod
    @abstractmethod
    def doubles(work: Workload, size: int, ranks: int) -> int:
        """The most memory that a rank needs for the members and their update."""

    @abstractmethod
    def update(self, store: Store, readings: Readings, predicted: Floats, cycle: Cycle) -> float:
        """Returns what `inflation = "auto"` has learnt. It may overwrite `predicted`."""


class AtOnce(StoredAnalysis):
    """Each rank holds its subdomain. Without a taper, one holds all."""

    def __init__(self, space: Space, settings: FilterSettings, size: int, comm: Comm) -> None:
        super().__init__(space, settings, size, comm)
        self._subdomain = subdomain_for(space.size, space, settings, comm)
        self.owners = getattr(self._subdomain, "owners", np.zeros(space.size, np.int32))

    @staticmethod
    def doubles(work: Workload, size: int, ranks: int) -> int:
        kind = analysis_for(work.settings.analysis, tapered := work.settings.taper is not None)
        update = kind.doubles(work, size, size) + parameter_doubles(work, size, size)
        return (2 * size * work.dim + update) // (ranks if tapered else 1)

    def update(self, store: Store, readings: Readings, predicted: Floats, cycle: Cycle) -> float:
        tally = np.zeros(TALLY)

        def analysed(piece: int, states: Ints, members: Any) -> Floats:
            ensemble, tally[3] = Ensemble.of(members, IndexSet(), cycle.draw, tally), cycle.learnt
            step = AnalysisStep(self._subdomain, self._settings)
            step.prepare(readings)
            if not step.assimilate(ensemble, cycle.when, cycle.steps):
                raise DivergenceError(NOT_FINITE)
            if not readings.count:
                ensemble.confine(self._subdomain.bounds)
            self.acted += ensemble.acted[: len(states)].sum()
            return ensemble.particles

        store.change(analysed)
        return self._comm.broadcast(float(tally[3, 0]))


class InPieces(StoredAnalysis):
    """Local transforms need only the predicted readings, so the pieces take turns."""

    def __init__(self, space: Space, settings: FilterSettings, size: int, comm: Comm) -> None:
        super().__init__(space, settings, size, comm)
        assert settings.taper is not None
        self._taper = settings.taper
        self._lattice = lattice_of(space, settings.taper, settings.lattice)
        each = math.ceil(8 * size * space.size / PIECE_BYTES / comm.size)
        self.owners, self._boxes = self._lattice.pieces(each * comm.size)

    @staticmethod
    def doubles(work: Workload, size: int, ranks: int) -> int:
        return 2 * min(PIECE_BYTES // 8, size * work.dim // ranks) + 12 * work.lattice[0]

    def update(self, store: Store, readings: Readings, predicted: Floats, cycle: Cycle) -> float:
        if not readings.count:
            if self._space.bounds:
                store.change(lambda piece, states, x: self._confined(np.array(x, float), states))
            return cycle.learnt
        assert readings.coords is not None
        rate, flat = self._settings.inflation, self._taper.flat(readings.coords, self._space)

        def change(work: Callable[[Ensemble, Letkf, Ints, Ints], None]) -> None:
            store.change(partial(self._on_piece, work, readings, flat, cycle.draw))

        def widen(ensemble: Ensemble, letkf: Letkf, near: Ints, states: Ints) -> None:
            reached = letkf.nearby(1.0 * readings.present[near]) > 0
            inflate(ensemble.state, ensemble.size, np.exp(float(rate) * cycle.when.since * reached))

        if rate and rate != "auto":
            change(widen)
            store.predict(readings.C, predicted)
        innovations, variances = _whiten(predicted, readings)
        before = np.empty(self._space.size if rate == "auto" else 0)

        def move(ensemble: Ensemble, letkf: Letkf, near: Ints, states: Ints) -> None:
            if len(before):
                before[states] = ensemble.variance()
            letkf.move(ensemble, predicted[near], innovations[near], variances[near])
            if not np.isfinite(ensemble.state.mean).all():
                raise DivergenceError(NOT_FINITE)
            if rate != "auto":
                finish(ensemble, states)

        def finish(ensemble: Ensemble, states: Ints) -> None:
            if rotates(self._settings, ensemble.size, self._space.size):
                rotate(ensemble, cycle.when.number)
            if self._space.bounds:
                self._confined(ensemble.particles, states)

        change(move)
        if rate != "auto":
            return 0.0
        after = _whiten(store.predict(readings.C, predicted), readings)
        whole = Subdomain(self._space.size, self._space)
        fit = localized_statistics(whole, readings, innovations, variances, *after)
        learn(learnt := np.array([cycle.learnt]), fit)
        read = whole.flagged(measured(readings.C, readings.present))

        def restore(ensemble: Ensemble, letkf: Letkf, near: Ints, states: Ints) -> None:
            assert fit.squares is not None
            sums = (letkf.nearby(1.0 * one[near]) for one in (fit.squares, readings.present))
            least, after = learnt[0] + surprise(*sums), ensemble.variance()
            factors = learnt_factors(least, before[states], after, read[states], ensemble.size)
            inflate(ensemble.state, ensemble.size, factors)
            finish(ensemble, states)

        change(restore)
        return float(learnt[0])

    def _confined(self, members: Floats, states: Ints) -> Floats:
        bounds = self._space.bounds
        self.acted += confine_whole(members, bounds and bounds.part(states)).sum()
        return members

    def _on_piece(
        self,
        work: Callable[[Ensemble, Letkf, Ints, Ints], None],
        readings: Readings,
        flat: tuple[Floats, Floats],
        draw: Draw,
        piece: int,
        states: Ints,
        members: Any,
    ) -> Floats:
        """`work` gets the ensemble, its analysis, and the numbers of its readings and states."""
        reach = self._taper.reach * (1 + Letkf.margin(self._settings))
        found = near_box(flat[0], self._boxes[piece], reach, flat[1]) | self._lattice.has_unplaced
        found[:1] |= not found.any()  # No array is then empty.
        near, subdomain = np.flatnonzero(found), Subdomain(self._space.size, self._space)
        subdomain.states, subdomain.own, subdomain.held = IndexSet(states), len(states), len(states)
        letkf = Letkf(subdomain, self._settings)
        ensemble = Ensemble.of(members, IndexSet(), draw, np.zeros(TALLY))
        letkf.prepare(replace(readings.part(IndexSet(near), None), share=IndexSet()))
        with np.errstate(all="ignore"):
            work(ensemble, letkf, near, states)
        return ensemble.particles


def _whiten(predicted: Floats, readings: Readings) -> tuple[Floats, Floats]:
    """Turn them into whitened anomalies, and return the innovations and the variances."""
    mean = predicted.mean(axis=1)
    predicted -= mean[:, None]
    predicted *= readings.scale[:, None]
    variances = np.einsum("ij,ij->i", predicted, predicted) / (predicted.shape[1] - 1)
    return (readings.values - mean) * readings.scale, variances


def subdomain_for(dim: int, space: Space | None, settings: FilterSettings, comm: Comm) -> Subdomain:
    """This rank's, for one analysis alone. Collective."""
    if not (space and settings.taper and 1 < comm.size <= dim):
        return Subdomain(dim, space)
    margin = analysis_for(settings.analysis, True).margin(settings)
    return SharedSubdomain(space, settings.taper, comm, margin)


def stored_analysis(work: Workload) -> type[StoredAnalysis]:
    """Once its analysis is chosen. Parameters need the whole domain at once."""
    settings = work.settings
    kind = analysis_for(settings.analysis, settings.taper is not None)
    return InPieces if kind is Letkf and not len(parameters_of(work.space, settings)) else AtOnce
