"""What a run asks of an estimator, before it starts and while it runs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from hpc_enkbf.core import Floats
from hpc_enkbf.diagnostics.table import Table
from hpc_enkbf.estimators.estimate import Estimate
from hpc_enkbf.estimators.lagged import Lagged
from hpc_enkbf.estimators.plan import Plan
from hpc_enkbf.estimators.problem import Problem
from hpc_enkbf.estimators.request import Request
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.methods import Assimilation, Ensemble
from hpc_enkbf.models import Submodel
from hpc_enkbf.parallel import Comm
from hpc_enkbf.schedule import Anchor, Clock
from hpc_enkbf.space import IndexSet
from hpc_enkbf.twin.continuous import Twin

BASE_BYTES, CACHE_BYTES = 128 * 2**20, 172 * 2**20
"""The interpreter with its libraries; and the bounded caches of data, for all states."""


@dataclass(frozen=True)
class TermProjection:
    """One term with all its replicas."""

    level: int
    coupled: bool
    particles: int
    replicas: int
    gain_form: str
    share: float  # of the cost
    ranks: tuple[int, ...]
    particle_shards: int  # the most of any replica
    step: float | None = None  # unless it is half that of the level before


@dataclass(frozen=True)
class Projection:
    """The layout of a plan, with projected memory and time."""

    terms: list[TermProjection]
    memory: list[int]  # bytes on each rank
    core_seconds: float  # per unit of model time
    warnings: list[str]
    state_shards: int
    wall_seconds: float  # likewise, with data and outputs
    step: float  # the longest of the first level
    efficiency: float  # one rank's wall time over that of all these together
    shared: int = 0  # further bytes on each machine, which its ranks share


class Held(NamedTuple):
    """A view of a matrix that a restart needs."""

    name: str
    values: Floats
    writes: bool  # whether this rank saves it, with those that hold the other subdomains
    columns: IndexSet | int = 0  # or the first of them
    rows: IndexSet | None = None
    optional: bool = False  # whether a checkpoint may lack it


def held_members(name: str, ensemble: Ensemble, states: IndexSet) -> Iterator[Held]:
    """Its particles and their mean, and those of its past."""
    names = name, *(f"{name}/past/{slot}" for slot in range(len(ensemble.past)))
    for own, batch in zip(names, [ensemble.state, *ensemble.past], strict=True):
        yield from held_batch(own, ensemble, batch, states)


def held_batch(name: str, ensemble: Ensemble, batch: Batch, rows: IndexSet) -> Iterator[Held]:
    """These `rows` of something that each of its members has, and their mean."""
    particles = batch.values[:, : ensemble.count]
    yield Held(f"{name}/particles", particles, True, ensemble.draw.particle, rows)
    yield Held(f"{name}/mean", batch.mean[None], ensemble.comm.rank == 0, rows)


class Estimator(ABC):
    """A filter on a group of ranks. Making one and every method of one are collective.

    Time is a `tick`: a count of steps of the finest level.
    """

    has_levels = True
    """Whether it needs levels or a tolerance."""
    tabulates = False
    """Whether it has `tabulate`."""
    subdomain: Submodel
    peers: Comm
    """The ranks that hold the same subdomain."""
    data: Assimilation
    """The data as they reach its ensembles, if it has any."""
    coarsest = 1
    """The ticks in a step of the first level."""

    def __init__(
        self, problem: Problem, plan: Plan, comm: Comm, clock: Clock | None = None
    ) -> None:
        self.problem, self.plan, self.comm = problem, plan, comm
        self.clock = clock or self.clock_for(problem, plan)
        self.lagged = Lagged(problem, self)

    @classmethod
    def admit(cls, request: Request) -> tuple[Request, Plan | None]:
        """The request as it is taken, and any plan that is known before the data are."""
        if (plan := request.plan()) is None and request.settings.centred is None:
            request = replace(request, settings=replace(request.settings, centred=True))
        return request, plan

    @classmethod
    def pose(cls, request: Request, *parts: Any) -> Problem:
        """The problem, from the arguments of `Problem`."""
        return Problem(*parts)

    @classmethod
    def own_plan(cls, problem: Problem, first: int | None) -> Plan | None:
        """Failing that, one that needs no pilot."""
        return None

    @classmethod
    def clock_for(cls, problem: Problem, plan: Plan, anchor: Anchor | None = None) -> Clock:
        """The steps that it would take."""
        return problem.clock(plan, anchor)

    @classmethod
    @abstractmethod
    def project(cls, problem: Problem, plan: Plan, ranks: int) -> Projection:
        """Lay out `plan` on this many ranks."""

    @classmethod
    def worthwhile_ranks(cls, problem: Problem, plan: Plan) -> int:
        """The largest power of two that is projected to be at least half efficient."""
        return 1

    @property
    @abstractmethod
    def tick(self) -> int:
        """The current time."""

    @abstractmethod
    def set_tick(self, tick: int) -> None:
        """Declare that its `state` is that at `tick`."""

    @abstractmethod
    def advance(self, tick: int) -> None:
        """Run up to `tick`. After a blow-up, every rank raises `DivergenceError`."""

    @abstractmethod
    def estimate(self, everywhere: bool = True) -> Estimate:
        """The estimate now, which must be on the first level's grid. It ends an output interval.

        Unless `everywhere`, ranks other than the first may get only their parts of it.
        """

    @abstractmethod
    def state(self) -> Iterator[Held]:
        """All that this rank carries from step to step. Not collective."""

    def lag_state(self) -> Iterator[Held]:
        """The part of that which says what its slots hold. It must come before their contents."""
        return (Held(name, one, self.peers.rank == 0) for name, one in self.lagged.matrices())

    def carriers(self) -> Iterable[Ensemble]:
        """This rank's ensembles, each of which has a slot for every lagged output."""
        return ()

    def reserve(self, count: int, room: int) -> None:
        """See `Slots`. Not collective."""
        for ensemble in self.carriers():
            ensemble.past.reserve(count, room)

    def keep(self, slot: int) -> None:
        """Likewise."""
        for ensemble in self.carriers():
            ensemble.past.keep(slot, ensemble.state)

    def data_state(self, watches: bool) -> Iterator[Held]:
        """The part of that which is in `data`. One rank of each subdomain `watches` it."""
        data, leads = self.data, self.peers.rank == 0
        yield Held("innovations/leeway", data.innovations.leeway, watches, optional=True)
        yield Held("innovations/marks", data.innovations.marks, leads, data.tally_columns or 0)
        yield Held("innovations/clock", data.innovations.clock, leads)
        for name, (values, columns) in data.memory().items():
            yield Held(name, values, leads, columns or 0)
        if data.watch is not None:
            yield Held("snapshots/offsets", data.watch.state, watches, optional=True)

    def continued_as(self, problem: Problem) -> "Estimator":
        """The same ensembles, to be stepped with other settings from now on. It closes this one."""
        other = self._anew(problem)
        for new, old in zip(other.state(), self.state(), strict=True):
            new.values[:] = old.values
        other.set_tick(self.tick)
        self.close()
        return other

    def _anew(self, problem: Problem) -> "Estimator":
        return type(self)(problem, self.plan, self.comm, self.clock)

    def tabulate(self, keep: Callable[[Table], None]) -> None:
        """Give `keep` the table of readings of each later analysis, on every rank."""
        raise NotImplementedError

    def ensembles(self) -> dict[tuple[int, int, int], Floats]:
        """This rank's particles, by (term's level, replica, ensemble's level)."""
        return {}

    def close(self) -> None:  # noqa: B027
        """Release any communicators."""

    @property
    def twin(self) -> Twin | None:
        """The simulation behind the data, as this rank runs it."""
        return self.problem.source if isinstance(self.problem.source, Twin) else None

    @property
    def offset(self) -> float:
        """The time since the start."""
        return self.clock.offset(self.tick, self.plan.levels[-1])

    def tick_at(self, offset: float) -> int:
        """The tick at which a step of the first level ends nearest to `offset`."""
        return self.clock.step_at(offset) * self.coarsest
