"""One whole hierarchy, on the ranks that hold any of its levels."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hpc_enkbf.core import Floats, StepFailure
from hpc_enkbf.estimators.base import Held, held_members
from hpc_enkbf.estimators.hierarchy.level import Level
from hpc_enkbf.estimators.hierarchy.problem import HierarchyProblem
from hpc_enkbf.estimators.plan import Plan
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.methods import Assimilation, Ensemble
from hpc_enkbf.methods.bounding import confine_whole
from hpc_enkbf.methods.shared import kept
from hpc_enkbf.methods.shared.analysis import Fit, Learnt, SharedAnalysis
from hpc_enkbf.methods.shared.mixture import Mixture
from hpc_enkbf.methods.shared.weights import Weights
from hpc_enkbf.methods.snapshot.passage import Share
from hpc_enkbf.methods.snapshot.step import Instant
from hpc_enkbf.parallel import Comm
from hpc_enkbf.schedule import Clock
from hpc_enkbf.space import IndexSet


class Failure(NamedTuple):
    """The first thing that went wrong. The level is -1 for the analysis."""

    step: int
    level: int
    cause: str = ""


class Replica:
    """Each rank forecasts its own members, and then sees all. Every method is collective."""

    def __init__(
        self,
        problem: HierarchyProblem,
        plan: Plan,
        number: int,
        comm: Comm,
        levels: Sequence[Level],
        data: Assimilation,
    ) -> None:
        self.number, self.comm, self.levels, self._plan = number, comm, levels, plan
        self._hierarchy, self._data, self.tally = problem.hierarchy, data, data.new_tally()
        weights = Weights(self._hierarchy.weights, plan.particles, problem.model.obs_dim)
        self.learnt = Learnt(weights, np.zeros(len(plan.levels)), problem.model.m0.copy())
        self.failure: Failure | None = None
        self._given_up = False
        """Whether all of its ranks know of that. An analysis may fail on one level's alone."""
        self.forecast: Ensemble | None = None
        """If it is kept: the sample from before the last analysis."""
        self._members: list[list[Floats]] = []
        """Those of each level: at present, and then in each slot."""
        self.acted = np.zeros(1)
        """How often the bounds had acted on any level, when those were gathered."""
        self.kept: Batch | None = None
        """In a cycle: what they have predicted for the readings, in `count` columns."""
        self.count = 2 * sum(plan.particles)

    def advance(self, clock: Clock, first: int, stop: int) -> None:
        """Forecast through these steps, and gather the members."""
        found = []
        for level in self.levels if first < stop and not self._given_up else ():
            if (cause := level.advance(clock, first, stop)) is not None:
                found.append(Failure(stop, level.number, cause))
        self.gather(*found)

    def note(self, share: Share) -> None:
        """Predict some readings of a cycle from the members as last gathered. Not collective."""
        if not self.failure:
            with np.errstate(all="ignore"):
                share.add(self, kept.predicted(self._mixture(self._members[0]), share.C))

    def sample(self, slot: int = -1) -> Ensemble:
        """An ensemble on the finest level that stands for all, now or in a slot. Not collective."""
        states = self._mixture(self._members[slot + 1]).sample()
        return Ensemble.of(states, IndexSet(), self.levels[0].draw, self.tally)

    def sample_with_kept(self) -> Ensemble:
        """That of now, with its predictions of the readings that are due. Not collective."""
        found = self.sample()
        found.kept = self.kept and kept.sample(self._mixture(self._members[0]), self.kept)
        return found

    def analyse(
        self, analysis: SharedAnalysis, when: Instant, step: int, continuous: bool
    ) -> Fit | None:
        """With the prepared readings. Not collective."""
        draws = {level.number: level.draw for level in self.levels}
        try:
            with np.errstate(all="ignore"):
                now, *past = map(self._mixture, self._members)
                self._members, fit = analysis.update(
                    now, self.learnt, when, draws, continuous, past, self.kept
                )
        except (np.linalg.LinAlgError, StepFailure) as error:
            self.failure = Failure(step, -1, str(error) * isinstance(error, StepFailure))
            return None
        for level in self.levels:
            own = [members[level.number] for members in self._members]
            counts = [confine_whole(x, self._hierarchy.bounds[level.number]) for x in own]
            level.ensemble.acted += counts[0]
            level.hold(*own)
        return fit

    def state(self) -> Iterator[Held]:
        """See `Estimator.state`. Not collective."""
        for level in self.levels:
            k, ensemble, leads = level.number, level.ensemble, level.comm.rank == 0
            name = f"{self._plan.first + k}/{self.number}/{self._plan.first + k}"
            yield from held_members(name, ensemble, IndexSet())
            yield Held(f"{name}/inflation", self.learnt.inflation[None, k : k + 1], leads)
            if self._hierarchy.bounds[k]:
                yield Held(f"{name}/acted", ensemble.acted[None], leads)
        weights = self.learnt.weights
        shared = {"weights": weights.state, "pushes": weights.pushes, "tally": self.tally}
        for name, values in (shared | {"last": self.learnt.last[None]}).items():
            if values.size:
                yield Held(f"hierarchy/{self.number}/{name}", values, self.comm.rank == 0)

    def kept_state(self) -> Iterator[Held]:
        """The rest of that, which must follow the data's. Not collective."""
        if found := self._data.kept(self):
            (values, mean), name = found[0], f"hierarchy/{self.number}/kept"
            yield Held(f"{name}/departures", values[:, : self.count], self.comm.rank == 0)
            yield Held(f"{name}/mean", mean[None], self.comm.rank == 0)

    def _mixture(self, members: Sequence[Floats]) -> Mixture:
        hierarchy = self._hierarchy
        return Mixture(members, self.learnt.weights.values, hierarchy.fixed, hierarchy.transfers)

    def gather(self, *failures: Failure) -> None:
        """Bring every rank the members of all levels, and word of any `failures`."""
        failures += (self.failure,) if self.failure else ()
        inflation = self.learnt.inflation
        if any(self._hierarchy.bounds):
            self.acted[...] = sum(k.ensemble.acted.sum() for k in self.levels if k.comm.rank == 0)
            self.comm.sum(self.acted)
        own = [(k.number, k.held(), inflation[k.number]) for k in self.levels]
        shards: list[list[list[Floats]]] = [[] for _ in inflation]
        for theirs, failed in self.comm.allgather((own, failures)):
            self.failure = min(filter(None, [*failed, self.failure]), default=None)
            for level, members, inflation[level] in theirs:
                shards[level].append(members)
        self._given_up = self.failure is not None
        by_level = (map(_side_by_side, zip(*parts, strict=True)) for parts in shards)
        self._members = list(map(list, zip(*by_level, strict=True)))


def _side_by_side(parts: Sequence[Floats]) -> Floats:
    return parts[0] if len(parts) == 1 else np.hstack(parts)
