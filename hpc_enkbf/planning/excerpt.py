"""A few regions of a large localized model, which stand for all of it in a pilot."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.core import Floats, Ints
from hpc_enkbf.estimators import Problem
from hpc_enkbf.linalg import row_norms
from hpc_enkbf.methods import Report
from hpc_enkbf.models import Model
from hpc_enkbf.observations import Points, Source, selected
from hpc_enkbf.space import Bisection, Localization, compacted, placed
from hpc_enkbf.twin.continuous import Twin
from hpc_enkbf.twin.snapshots import SnapshotTwin

_SIDES = {1: 256, 2: 32}
"""The least side of a region in states, by the number of axes."""
_UNLIKE = 1.25
"""Regions whose coefficients differ from the whole's by this factor do not stand for it."""


def spacing(coords: Any, space: Any) -> float:
    """The usual distance from a position to the next other one, in the unit of a radius."""
    from scipy.spatial import KDTree

    points = Localization("flat-top", 1.0).flat(coords[placed(coords)], space)[0]
    middle = np.linalg.norm(points - points[len(points) // 2 :][:1], axis=1)
    points = np.unique(points[np.argsort(middle, kind="stable")[:4096]], axis=0)
    return float(np.median(KDTree(points).query(points, [2])[0])) if len(points) > 1 else 0.0


class Excerpt(NamedTuple):
    """A smaller model, its data, and those of its states that are far from a cut."""

    model: Model
    source: Source
    counted: Ints

    def of(self, problem: Problem) -> Problem:
        """The problem's filter on it."""
        return replace(problem, model=self.model, source=self.source, report=Report())


class Excerpts:
    """Cuts them where that is sound: from a sparse linear model in which all has a position."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._model = problem, problem.model
        self._made: dict[int, Excerpt | None] = {}

    def wide_enough_for(self, taper: Localization) -> Excerpt | None:
        """One whose regions are a few radii wide. None if that would not save half."""
        model, source = self._model, self._problem.source
        places = [one for one in (model.state_coords, model.obs_coords) if one is not None]
        sparse = all(isinstance(one, csr_array) for one in (model.A, model.C, model.R1_sqrt))
        foreign = isinstance(source, Twin) and source.model is not model and source.dim
        if model.dim < 2048 or not sparse or not all(placed(one).all() for one in places):
            return None
        if foreign or (isinstance(source, Points) and source.has_rows) or callable(model.P0_sqrt):
            return None
        axes, cells = places[0].shape[1], 4 * taper.radius / (self._spacing or math.inf)
        size = _SIDES.get(axes, 12) ** axes
        size <<= math.ceil(math.log2(max(1.0, cells**axes / size)))
        if size not in self._made:
            self._made[size] = self._cut(taper, size, 4 if axes == 1 else 2)
        return self._made[size]

    @cached_property
    def _spacing(self) -> float:
        return spacing(self._model.state_coords, self._model.space)

    @cached_property
    def _features(self) -> Floats:
        """For each state: its rate, noise, prior, mean, and how closely it is observed."""
        model: Any = self._model
        sizes = [row_norms(one) for one in (model.A, model.R1_sqrt, model.P0_sqrt)]
        sensed = row_norms(csr_array((model.whitener @ model.C).T))
        return np.array([*sizes, np.abs(model.m0), sensed])

    def _cut(self, taper: Localization, size: int, regions: int) -> Excerpt | None:
        model: Any = self._model
        if 2 * regions * size > model.dim:
            return None
        points, parts = taper.flat(model.state_coords, model.space)[0], model.dim // size
        owners = Bisection(points, parts, 0.5).owners
        while 2 * regions <= parts:
            chosen, inner = np.arange(regions) * parts // regions, np.zeros(model.dim, bool)
            for members in (np.flatnonzero(owners == part) for part in chosen):
                distance = np.linalg.norm(points[members] - points[members].mean(axis=0), axis=1)
                inner[members[distance <= np.median(distance)]] = True
            here = np.sqrt(np.mean(self._features[:, inner] ** 2, axis=1))
            whole = np.sqrt(np.mean(self._features**2, axis=1))
            stiffest = 2 * self._features[0, inner].max() >= self._features[0].max()
            if stiffest and np.all((here <= _UNLIKE * whole) & (whole <= _UNLIKE * here)):
                return self._on(np.flatnonzero(np.isin(owners, chosen)), inner)
            regions *= 3
        return None

    def _on(self, states: Ints, inner: Any) -> Excerpt | None:
        whole: Any = self._model
        outside = np.ones(whole.dim)
        outside[states] = 0
        sensors = np.flatnonzero(abs(whole.C) @ outside == 0)
        if whole.obs_dim and not len(sensors):
            return None
        fields = {"A": whole.A[states][:, states], "m0": whole.m0[states], "period": whole.period}
        for name in "R1_sqrt", "P0_sqrt":
            rows = csr_array(getattr(whole, name)[states])
            fields[name] = compacted(rows, np.union1d(rows.indices, states))
        if whole.obs_dim:
            fields |= {"C": whole.C[sensors][:, states], "R2": whole.R2[sensors][:, sensors]}
            fields["obs_coords"] = whole.obs_coords[sensors]
        if whole.state_fields is not None:
            fields["state_fields"] = whole.state_fields[states]
        fields["bounds"] = whole.bounds and whole.bounds.part(states)
        model = Model(**fields, state_coords=whole.state_coords[states], metric=whole.metric)
        model.b = whole.b and whole.b.part(states)
        return Excerpt(model, self._data(model, sensors), np.flatnonzero(inner[states]))

    def _data(self, model: Model, sensors: Ints) -> Source:
        """A twin is simulated anew. Points outside the regions drop out by themselves."""
        source = self._problem.source
        if not isinstance(source, Twin):
            return selected(source, sensors) if source.dim else source
        unit = math.ldexp(source.dt, source.level)
        if not isinstance(source, SnapshotTwin):
            return Twin(model, source.seed, unit, source.level, source.integrator)
        readings = source.readings and math.ceil(source.readings * model.dim / self._model.dim)
        steps = unit, source.level, source.integrator, None
        return SnapshotTwin(model, source.seed, source.every, *steps, readings, source.variance)
