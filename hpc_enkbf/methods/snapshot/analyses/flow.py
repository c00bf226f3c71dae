"""The localized analysis: the deterministic filter, run for one unit of pseudo-time.

    dx/ds = ρ∘(P Cᵀ) R⁻¹ (y - C (x + m) / 2)

Heun steps follow it, each as long as the gain of the moment allows. The vanilla variant carries a
second copy of the particles along, with the same gains and the innovation y + noise - C x.
"""

import math
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.kernels.draw import Draw
from hpc_enkbf.kernels.flow import Drift, Gain, Stacks, advance, weighted_sums
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.methods.bucy.sensors import plain
from hpc_enkbf.methods.ensemble import Ensemble, empty_batch
from hpc_enkbf.methods.snapshot.analyses.base import Analysis, AnalysisInput
from hpc_enkbf.methods.snapshot.analyses.stacks import TILE, Columns, Sweep
from hpc_enkbf.methods.snapshot.operator import ObservationOperator, Prediction
from hpc_enkbf.methods.snapshot.statistics import (
    InnovationStatistics,
    localized_statistics,
    mean_over_step,
)
from hpc_enkbf.methods.snapshot.workload import Workload
from hpc_enkbf.models import Cut
from hpc_enkbf.noise import normals, round_up
from hpc_enkbf.observations import Readings
from hpc_enkbf.parallel import Comm, Members
from hpc_enkbf.parallel.threads import in_threads
from hpc_enkbf.space import Subdomain

if TYPE_CHECKING:
    from hpc_enkbf.methods.settings import FilterSettings

OVERESTIMATE = 16.0
"""How far the bound on the gain may exceed 1 / s, which no true gain does, and still be heeded."""


class Flow(Analysis):
    """Holds the taper's weight for each pair of a column and a reading, and no covariances."""

    tapered = smooths = True

    def __init__(self, subdomain: Subdomain, settings: "FilterSettings") -> None:
        super().__init__(subdomain, settings)
        taper, space, coords = settings.taper, subdomain.space, subdomain.coords
        assert taper is not None and space is not None and coords is not None
        self._columns, self._fixed = Columns(taper, space, coords[: subdomain.own]), False
        self._integrations: dict[tuple[int, Comm], _Integration] = {}

    def prepare(self, readings: Readings) -> None:
        if not (readings.fixed and self._fixed):
            assert readings.coords is not None
            self._taper, self._fixed = self._columns.tapered(readings.coords), readings.fixed

    def update(self, ensemble: Ensemble, given: AnalysisInput) -> InnovationStatistics:
        if (key := (ensemble.size, ensemble.comm)) not in self._integrations:
            centred = bool(self.settings.centred)
            self._integrations[key] = _Integration(self.subdomain, ensemble.members, centred)
        predict, noise, fineness = given
        return self._integrations[key](ensemble, predict, self._taper, fineness**-0.5, noise)

    def nearby(self, values: Floats) -> Floats:
        sums = np.zeros(self.subdomain.held)
        weighted_sums(self._taper, plain(values), sums)
        return sums

    @staticmethod
    def form(work: Workload, size: int) -> str:
        return "localized"

    @staticmethod
    def seconds(work: Workload, size: int, fineness: float, cut: Cut) -> float:
        width, rows = round_up(size), work.dim + work.readings
        stage = width * 3 * rows * cut.held + (2 + 0.11 * width) * work.entries / cut.shards
        # A large domain nearly always has a place whose gain needs a few steps.
        stages = (2 + 8 * (work.dim >= 10_000)) * (1 + work.perturbed) * math.sqrt(fineness)
        return stages * 1e-9 * (1e5 + 5e3 * cut.neighbours + stage)

    @staticmethod
    def _shared_doubles(work: Workload, size: int) -> int:
        taper, pairs = work.settings.taper, work.entries
        if pairs and taper is not None and taper.taper != "blocks":  # Its sites are whole tiles.
            pairs = pairs * work.lattice[0] // work.dim
        # The weights, with zeros where a stack's columns differ; vectors; and one tile.
        return 2 * pairs + 8 * work.dim + min(TILE, 2 * work.entries)


class _Pull(NamedTuple):
    """What the readings give to one stage of a step."""

    anomalies: Floats
    spread: Floats
    by_path: list[tuple[Floats, Floats, float]]  # the first three entries of its `Drift`


class _Integration:
    """Follows the flow for ensembles of one size, and owns their buffers."""

    def __init__(self, subdomain: Subdomain, members: Members, centred: bool) -> None:
        self._members, self._subdomain, self._centred = members, subdomain, centred
        self._dim, self._buffers = subdomain.held, list[Batch]()
        self._sweep: Sweep
        self._rates, self._lengths, *self._shifts = np.zeros((4, self._dim))

    def __call__(
        self,
        ensemble: Ensemble,
        predict: ObservationOperator,
        taper: Stacks,
        reach: float,
        noise: Draw | None,
    ) -> InnovationStatistics:
        """Update it in place. `reach` is each step's length times the gain. Collective."""
        if not hasattr(self, "_sweep") or self._sweep.taper is not taper:
            self._sweep = Sweep(taper, self._members.comm)
        state, errors = ensemble.state, None
        if noise is not None:
            errors = self._errors(noise, predict.readings, state.values.shape[1])
        paths, taken = self._paths(state, errors is not None), list[tuple[_Pull, float, _Pull]]()
        x, stage = paths[0]
        seen, s, log_det = predict(x), 0.0, 0.0
        variances, owned = predict.variances(seen.white), predict.readings.share.owned
        prior = seen.white_residual, variances
        while s < 1:
            self._stage(paths, first := _pull(paths, predict, seen, variances, errors, 0), 0.0)
            # A reading of many states is closer to itself than to any of them.
            fastest = self._subdomain.comm.max(np.maximum(self._rates.max(), variances.max()))
            if not math.isfinite(fastest):
                break
            h = min(1 - s, reach * max(1 / max(fastest, 1e-300), s / OVERESTIMATE))
            s, before = 1.0 if h == 1 - s else s + h, variances
            self._advance(paths, h)
            seen = predict(stage)
            second = _pull(paths, predict, seen, predict.variances(seen.white), errors, 1)
            self._stage(paths, second, h)
            taken += [(first, h, second)] * bool(ensemble.past)
            seen = predict(x)
            variances = predict.variances(seen.white)
            log_det += h * mean_over_step(before[owned], variances[owned])
        if s < 1:
            state.mean[:] = np.nan
        for copy in ensemble.past:  # They take the same steps, each with its own covariances.
            paths = self._paths(copy, errors is not None)
            for first, h, second in taken:
                self._stage(paths, first, 0.0)
                self._advance(paths, h)
                self._stage(paths, second, h)
        posterior = seen.white_residual, variances
        return localized_statistics(self._subdomain, predict.readings, *prior, *posterior, log_det)

    def _paths(self, state: Batch, perturbed: bool) -> list[tuple[Batch, Batch]]:
        """A path is some particles and their stage. The first makes the gain."""
        if not perturbed:
            return [(state, self._buffer(0))]
        guide = self._buffer(1)
        guide.values[:], guide.mean[:] = state
        return [(guide, self._buffer(0)), (state, self._buffer(2))]

    def _buffer(self, number: int) -> Batch:
        while len(self._buffers) <= number:
            self._buffers.append(empty_batch(self._dim, self._members.count))
        return self._buffers[number]

    def _errors(self, noise: Draw, readings: Readings, width: int) -> Batch:
        """Each particle's whitened errors, as anomalies and their mean. Collective."""
        errors, count = empty_batch(len(readings.values), width), self._members.count
        errors.values[:, :count] = normals(noise, readings.share.drawn(len(readings.values)), count)
        self._members.average(errors)
        errors.values[:, :count] -= errors.mean[:, None]
        errors.mean[:] *= not self._centred
        return errors

    def _stage(self, paths: list[tuple[Batch, Batch]], given: _Pull, h: float) -> None:
        """Find the rates and the velocities or, given its length `h`, end a step. Collective."""
        (anomalies, spread, pulls), at = given, int(h > 0)
        drifts = [
            Drift(*pull, stage.values, x.values, shift)
            for pull, (x, stage), shift in zip(pulls, paths, self._shifts, strict=False)
        ]
        sizes = self._members.count, self._members.size - 1.0
        gain = Gain(paths[0][at], anomalies, spread, self._rates, self._lengths, *sizes)
        self._sweep(gain, drifts, float(h))
        if h:
            for (x, stage), shift in zip(paths, self._shifts, strict=False):
                x.mean[:] = (stage.mean + self._lengths * shift + x.mean) / 2

    def _advance(self, paths: list[tuple[Batch, Batch]], h: float) -> None:
        """Follow the velocities to the stages."""
        for (x, stage), shift in zip(paths, self._shifts, strict=False):
            work = partial(advance, x.values, stage.values, self._rates, self._lengths, float(h))
            in_threads(work, self._subdomain.own, 5e-10 * x.values.size)
            stage.mean[:] = x.mean + self._lengths * shift


def _pull(
    paths: list[tuple[Batch, Batch]],
    predict: ObservationOperator,
    seen: Prediction,
    variances: Floats,
    errors: Batch | None,
    at: int,
) -> _Pull:
    """At the paths' particles or, with `at` = 1, their stages. The first is `seen`. Collective."""
    # Rates are row sums of the tapered C P Cᵀ R⁻¹, with a state standing in for its reading.
    spread, mixer = np.sqrt(variances), predict.readings.mixer
    if mixer is not None:
        spread = abs(mixer) @ (abs(mixer) @ np.sqrt(predict.variances(seen.anomalies)))
    pulls = [(*_weighted(seen, predict), 0.5)]
    if errors is not None:
        pulls.append((*_weighted(predict(paths[1][at]), predict, errors), 1.0))
    return _Pull(seen.anomalies, spread, pulls)


def _weighted(
    seen: Prediction, predict: ObservationOperator, errors: Batch | None = None
) -> tuple[Floats, Floats]:
    """The anomalies and the residual, less any whitened errors, times the inverse correlations."""
    anomalies, residual, mixer = seen.white, seen.white_residual, predict.readings.mixer
    if errors is not None:
        present = predict.readings.present
        anomalies, residual = (
            anomalies - present[:, None] * errors.values,
            residual + present * errors.mean,
        )
    return (anomalies, residual) if mixer is None else (plain(mixer @ anomalies), mixer @ residual)
