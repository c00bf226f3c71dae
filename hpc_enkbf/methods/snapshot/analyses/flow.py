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

    tapered = smooths = keeps = True

    def __init__(self, subdomain: Subdomain, settings: "FilterSettings") -> None:
        super().__init__(subdomain, settings)
        taper, space, coords = settings.taper, subdomain.space, subdomain.coords
        assert taper is not None and space is not None and coords is not None
        self._columns_at = partial(Columns, taper, space)
        self._columns, self._fixed = self._columns_at(coords[: subdomain.own]), False
        self._integrations: dict[tuple[int, Comm], _Integration] = {}

    def prepare(self, readings: Readings) -> None:
        if not (readings.fixed and self._fixed):
            assert readings.coords is not None
            self._taper, self._fixed = self._columns.tapered(readings.coords), readings.fixed
        self._among = None
        if readings.kept and readings.coords is not None:
            self._among = self._columns_at(readings.kept.coords).tapered(readings.coords)

    def update(self, ensemble: Ensemble, given: AnalysisInput) -> InnovationStatistics:
        if (key := (ensemble.size, ensemble.comm)) not in self._integrations:
            centred = bool(self.settings.centred)
            self._integrations[key] = _Integration(self.subdomain, ensemble.members, centred)
        return self._integrations[key](ensemble, given, self._taper, self._among)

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


class _Rows:
    """Moves the first `own` of `held` rows of one size of ensemble, and owns their buffers."""

    def __init__(self, own: int, held: int, members: Members) -> None:
        self._own, self._held, self._members, self._buffers = own, held, members, list[Batch]()
        self.rates, self._lengths, *self._shifts = np.zeros((4, held))
        self._sweep: Sweep
        self.paths: list[tuple[Batch, Batch]] = []
        """A path is some particles and their stage. The first makes the gain."""

    def hold(self, x: Batch, taper: Stacks, perturbed: bool) -> "_Rows":
        """Move these from now on."""
        if not hasattr(self, "_sweep") or self._sweep.taper is not taper:
            self._sweep = Sweep(taper, self._members.comm)
        self.paths = [(x, self._buffer(0))]
        if perturbed:
            guide = self._buffer(1)
            guide.values[:], guide.mean[:] = x
            self.paths = [(guide, self._buffer(0)), (x, self._buffer(2))]
        return self

    def stage(self, given: _Pull, h: float) -> None:
        """Find the rates and the velocities or, given its length `h`, end a step. Collective."""
        (anomalies, spread, pulls), at, paths = given, int(h > 0), self.paths
        drifts = [
            Drift(*pull, stage.values, x.values, shift)
            for pull, (x, stage), shift in zip(pulls, paths, self._shifts, strict=False)
        ]
        sizes = self._members.count, self._members.size - 1.0
        gain = Gain(paths[0][at], anomalies, spread, self.rates, self._lengths, *sizes)
        self._sweep(gain, drifts, float(h))
        if h:
            for (x, stage), shift in zip(paths, self._shifts, strict=False):
                x.mean[:] = (stage.mean + self._lengths * shift + x.mean) / 2

    def advance(self, h: float) -> None:
        """Follow the velocities to the stages."""
        for (x, stage), shift in zip(self.paths, self._shifts, strict=False):
            work = partial(advance, x.values, stage.values, self.rates, self._lengths, float(h))
            in_threads(work, self._own, 5e-10 * x.values.size)
            stage.mean[:] = x.mean + self._lengths * shift

    def _buffer(self, number: int) -> Batch:
        while len(self._buffers) <= number:
            self._buffers.append(empty_batch(self._held, self._members.count))
        return self._buffers[number]


class _Integration:
    """Follows the flow for ensembles of one size."""

    def __init__(self, subdomain: Subdomain, members: Members, centred: bool) -> None:
        self._members, self._subdomain, self._centred = members, subdomain, centred
        self._states = _Rows(subdomain.own, subdomain.held, members)

    def __call__(
        self, ensemble: Ensemble, given: AnalysisInput, taper: Stacks, among: Stacks | None
    ) -> InnovationStatistics:
        """Update it in place. `among` is the taper of any kept predictions. Collective."""
        state, predict = ensemble.state, given.predict
        readings, errors = predict.readings, None
        if given.noise is not None:
            errors = self._errors(given.noise, readings, state.values.shape[1])
        perturbed = errors is not None
        moving, taken = [self._states.hold(state, taper, perturbed)], []
        rates, paths = [self._states.rates], self._states.paths
        if ensemble.kept and readings.kept and among:
            count = len(ensemble.kept.mean)
            moving.append(_Rows(count, count, self._members).hold(ensemble.kept, among, perturbed))
            if readings.kept.rows:
                rates, paths = [*rates, moving[1].rates[readings.kept.rows]], moving[1].paths
        (x, stage), reach = paths[0], given.fineness**-0.5  # Each step's length times the gain.
        seen, s, log_det = predict(x), 0.0, 0.0
        variances, owned = predict.variances(seen.white), readings.share.owned
        prior = seen.white_residual, variances
        while s < 1:
            first = _pull(paths, predict, seen, variances, errors, 0)
            for rows in moving:
                rows.stage(first, 0.0)
            # A reading of many states is closer to itself than to any of them.
            fastest = np.max([one.max(initial=0.0) for one in (*rates, variances)])
            if not math.isfinite(fastest := self._subdomain.comm.max(fastest)):
                break
            h = min(1 - s, reach * max(1 / max(fastest, 1e-300), s / OVERESTIMATE))
            s, before = 1.0 if h == 1 - s else s + h, variances
            for rows in moving:
                rows.advance(h)
            seen = predict(stage)
            second = _pull(paths, predict, seen, predict.variances(seen.white), errors, 1)
            for rows in moving:
                rows.stage(second, h)
            taken += [(first, h, second)] * bool(ensemble.past)
            seen = predict(x)
            variances = predict.variances(seen.white)
            log_det += h * mean_over_step(before[owned], variances[owned])
        if s < 1:
            state.mean[:] = np.nan
        for copy in ensemble.past:  # They take the same steps, each with its own covariances.
            rows = self._states.hold(copy, taper, perturbed)
            for first, h, second in taken:
                rows.stage(first, 0.0)
                rows.advance(h)
                rows.stage(second, h)
        self._states.paths = []
        posterior = seen.white_residual, variances
        return localized_statistics(self._subdomain, readings, *prior, *posterior, log_det)

    def _errors(self, noise: Draw, readings: Readings, width: int) -> Batch:
        """Each particle's whitened errors, as anomalies and their mean. Collective."""
        errors, count = empty_batch(len(readings.values), width), self._members.count
        errors.values[:, :count] = normals(noise, readings.share.drawn(len(readings.values)), count)
        self._members.average(errors)
        errors.values[:, :count] -= errors.mean[:, None]
        errors.mean[:] *= not self._centred
        return errors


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
        anomalies = anomalies - present[:, None] * errors.values
        residual = residual + present * errors.mean
    return (anomalies, residual) if mixer is None else (plain(mixer @ anomalies), mixer @ residual)
