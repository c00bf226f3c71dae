"""The error that a taper adds, and the cheapest taper whose error leaves room in a tolerance.

Two tapers run on the same noise. The products of their differences in independent replicas give
the square of the distance between their limits, free of the noise's own square.
"""

import math
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.core import DivergenceError, Floats, InputError
from hpc_enkbf.estimators import Problem, Term
from hpc_enkbf.estimators.multilevel.layout import term_seconds
from hpc_enkbf.linalg import linked_states
from hpc_enkbf.models import Model
from hpc_enkbf.planning.excerpt import Excerpts, spacing
from hpc_enkbf.planning.goal import Goal
from hpc_enkbf.planning.notes import Notes
from hpc_enkbf.planning.pilot import Statistics, pilot_terms, statistics
from hpc_enkbf.planning.probe import Probe
from hpc_enkbf.space import Localization, placed

_RUNG = 1.5
"""From one radius to the next. A taper is compared with a flat top that is two rungs wider."""
_ENOUGH, _USABLE = 0.5, 0.75
"""Shares of the tolerance: an error that ends the search, and the most that a choice may have."""
_FEWEST, _MOST, _FINER = 32, 4096, 6


class Trial(NamedTuple):
    """A taper, its own behaviour, and its difference from a wider one."""

    taper: Localization
    own: Statistics
    gap: Statistics

    @property
    def error(self) -> float:
        """Raised a little for the noise, and for the error of the wider taper."""
        return 1.1 * math.sqrt(self.gap.size**2 + self.gap.size_error / 2)


def first_guess(problem: Problem) -> Localization:
    """Blocks if the model falls into them, or else the narrowest flat top that is worth a try."""
    model: Any = problem.model
    cell = spacing(model.state_coords, model.space)
    labels = _labels(model)
    if labels is not None and labels.max() > 0 and model.metric != "sphere" and cell:
        order = np.argsort(labels, kind="stable")
        starts = np.append(0, np.cumsum(np.bincount(labels))[:-1])
        low = np.minimum.reduceat(model.state_coords[order], starts)
        high = np.maximum.reduceat(model.state_coords[order], starts)
        side = float((high - low).max()) + cell
        if math.isfinite(side) and cuts_nothing(blocks := Localization("blocks", side), model):
            return blocks
    sensors = spacing(model.obs_coords, model.space) if model.obs_dim else 0.0
    return Localization("flat-top", float(f"{max(2.5 * cell, 1.5 * sensors) or 1.0:.3g}"))


def _labels(model: Model) -> Any:
    parts: Any = model.A, model.C, model.R1_sqrt, model.P0_sqrt
    if not model.obs_dim or not all(isinstance(part, csr_array) for part in parts):
        return None
    return np.unique(linked_states(*parts[:2], model.R2_blocks, *parts[2:]), return_inverse=True)[1]


def cuts_nothing(taper: Localization, model: Any) -> bool:
    """Whether it is blocks, each of which holds whole groups of linked states and their sensors."""
    if taper.taper != "blocks" or (labels := _labels(model)) is None:
        return False
    leaders, (sensors, states) = np.unique(labels, return_index=True)[1][labels], model.C.nonzero()
    places = np.vstack([model.state_coords, model.obs_coords[sensors]])
    theirs = model.state_coords[np.append(leaders, leaders[states])]
    return bool(taper.pairwise(places, theirs, model.space).all())


class Tapers:
    """Measures tapers on the spans of `probe`, from `level` on. Every method is collective."""

    def __init__(
        self,
        problem: Problem,
        goal: Goal,
        probe: Probe,
        level: int,
        excerpts: Excerpts | None,
        notes: Notes,
    ) -> None:
        self._goal, self._probe, self._excerpts, self._notes = goal, probe, excerpts, notes
        self._whole, self._particles, self._runs = problem, _FEWEST, dict[Any, Floats | None]()
        # Taming depends on the radius, and would pass for an error of the taper.
        self._problem = problem.changed(scheme="euler", centred=True)
        self._level, self._finest = level, level + _FINER
        if gain := problem.method.fastest_gain:
            needed = math.ceil(math.log2(2 * problem.unit * gain))
            self._level = max(level, min(needed, self._finest))

    def error_of(self, taper: Localization, seconds: float) -> Trial | None:
        """Of a given taper, as sharply as about `seconds` allow. None if it cannot be measured."""
        heights = taper.height_radius and 2 * taper.height_radius
        return self._trial(taper, Localization("flat-top", 2 * taper.radius, heights), seconds)

    def choose(self, start: Localization) -> tuple[Localization | None, float]:
        """The best taper, or none, and its error."""
        model: Any = self._whole.model
        points = start.flat(model.state_coords[placed(model.state_coords)], model.space)[0]
        across, tolerance = float(np.linalg.norm(np.ptp(points, axis=0))), self._goal.tolerance
        if model.period is not None and model.period.all():
            across = float(np.linalg.norm(model.period)) / 2

        def rung(k: int, name: Any = "flat-top") -> Localization:
            return Localization(name, float(f"{start.radius * _RUNG**k:.3g}"))

        k = 0
        while rung(k).radius < 2 * across:  # Beyond that, a flat top is 1 everywhere.
            trial = self._required(rung(k), rung(k + 2))
            if trial.error <= _ENOUGH * tolerance:
                break
            k += 1
        else:
            return (None if (self._whole.state_shards or 1) == 1 else rung(k)), 0.0
        others = [rung(k - 1)] * (k > 0) + [rung(k + n, "gaspari-cohn") for n in (0, 1, 2)]
        trials = [trial, *(self._required(other, rung(k + 2)) for other in others)]
        best = min((one for one in trials if one.error <= _USABLE * tolerance), key=self._cost)
        return best.taper, best.error

    def _cost(self, trial: Trial) -> float:
        """In proportion to that of a plan, in which the step's bias takes half of what is left."""
        room = (self._goal.tolerance**2 - trial.error**2) / 2
        variance, bias = trial.own.variance, trial.own.ensemble_bias
        size = max(32, (variance + math.sqrt(variance**2 + 4 * room * bias**2)) / (2 * room))
        view = self._probe.view(self._whole.changed(localization=trial.taper))
        return size * term_seconds(view, Term(self._level, False, 64)) / math.sqrt(room)

    def _required(self, taper: Localization, wider: Localization) -> Trial:
        trial, goal = self._trial(taper, wider, math.inf), self._goal
        with self._notes.comm.agree():
            if trial is None:
                raise DivergenceError(
                    f'localization = "auto" cannot compare radii, because the filter diverges with '
                    f"a radius of {wider.radius:g}. Set a radius by hand, or add inflation."
                )
            if not self._within_reach(trial):
                reach = math.sqrt(32 * self._whole.model.dim * trial.own.variance / goal.memory)
                raise InputError(
                    f"levels.tolerance = {goal.tolerance:g} is out of reach: the sampling error "
                    f"alone needs ensembles far beyond {goal.memory / 2**30:.3g} GiB. About "
                    f"{4 * reach:.2g} is within reach. Raise the tolerance, or use more memory."
                )
        return trial

    def _trial(self, taper: Localization, wider: Localization, seconds: float) -> Trial | None:
        """With ever more particles, until it is clear whether the error matters."""
        probe, tolerance = self._probe, self._goal.tolerance
        excerpt = self._excerpts.wide_enough_for(wider) if self._excerpts else None
        probe = replace(probe, excerpt=excerpt)
        replicas = 4 if probe.width(self._whole) >= 100 else 8
        while True:
            terms = pilot_terms(self._level, self._particles, replicas, coupled=False)
            if (trial := self._compare(probe, terms, taper, wider)) is None:
                if self._level < self._finest:
                    self._level += 1
                elif self._problem.settings.scheme == "euler":
                    self._problem = self._problem.changed(scheme="tamed")
                else:
                    return None
                continue
            square, noise = trial.gap.size**2, trial.gap.size_error
            clear = noise <= (0.35 * tolerance) ** 2 or square - 4 * noise > tolerance**2
            dear = 4 * probe.price(self._problem.changed(localization=wider), terms) > seconds
            if clear or dear or self._particles >= _MOST or not self._within_reach(trial):
                return trial
            self._particles *= 2

    def _within_reach(self, trial: Trial) -> bool:
        needed = 8 * self._whole.model.dim * trial.own.variance / self._goal.tolerance**2
        return needed <= self._goal.memory

    def _compare(
        self, probe: Probe, terms: list[Term], taper: Localization, wider: Localization
    ) -> Trial | None:
        shape = f"{self._problem.settings.scheme}, level {self._level}, "
        shape += f"{len(terms) // 3} x {self._particles} particles{probe}"
        name = f"{taper.taper} {taper.radius:g} against flat-top {wider.radius:g}: {shape}"

        def values(one: Localization) -> Floats | None:
            if (one, shape) not in self._runs:
                runs = probe.run(self._problem.changed(localization=one), terms, self._notes)
                replicas = len(terms) // 3
                self._runs[one, shape] = runs and runs.values.reshape(replicas, 3, -1)
            return self._runs[one, shape]

        def compute() -> list[dict[str, float]] | None:
            if (wide := values(wider)) is None or (own := values(taper)) is None:
                return None
            found = statistics(own, self._particles), statistics(own - wide, self._particles)
            self._notes.say(f"Pilot ({name}): they differ by {found[1].size:.3g}")
            return [asdict(one) for one in found]

        probe.charge(self._problem.changed(localization=wider), terms, self._notes)
        found = self._notes.get(name, compute)
        return None if found is None else Trial(taper, *(Statistics(**one) for one in found))
