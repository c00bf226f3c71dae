"""The filter step, for whitened observations (see docs/method.md for the notation):

    x <- x + (A x + inflation (x - m)) dt + R1^1/2 dW + K innovation
    vanilla         innovation = dY - H x dt - dV
    deterministic   innovation = dY - H (x + m) dt / 2

Sparse operators act inside the sweep kernels. Any other operator is applied here first.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..arrays import Floats
from ..compiled.draw import Draw
from ..compiled.sweep import COMPARE, FINISH, MEASURE, UPDATE, Arrays, sweep
from ..compiled.tables import Batch, Rule
from ..compiled.update import SENSOR, SIGNAL
from ..parallel import Comm, shard
from .ensemble import Ensemble, empty_batch
from .forcing import Forcing
from .forms import Form
from .gain import Analysis, Gain
from .gain_dense import DenseGain
from .gain_ensemble import EnsembleGain
from .noise import normals, round_up
from .prepared import PreparedFilter

_NOTHING = Batch(np.empty((0, 0)), np.empty(0))


class Stepper:
    """Steps ensembles of one size on one communicator, and owns the buffers that they share."""

    def __init__(self, prepared: PreparedFilter, size: int, comm: Comm, coupled: bool) -> None:
        self._prepared, self._comm = prepared, comm
        self._model = model = prepared.model
        settings, form = prepared.settings, prepared.costs.form(size)
        count = len(shard(size, comm.size, comm.rank))
        self._quiet = coupled and settings.coupling == "quiet"
        self._spare = empty_batch(model.dim, count)
        self._kick = empty_batch(model.dim, count if self._quiet else 0)
        self._gain: Gain | None = None
        if not prepared.costs.in_sweep(form):
            kind = DenseGain if form is Form.DENSE else EnsembleGain
            self._gain = kind(model.dim, model.obs_dim, size, comm)
        self._sweep = prepared.without_gain if self._gain else prepared.with_gain
        vanilla, localized = settings.variant == "vanilla", form is Form.LOCALIZED
        panel = min(self._sweep.panel, round_up(count))
        self._rule = Rule(0.0, size, count, panel, vanilla, prepared.costs.tamed, localized)
        sparse = all(isinstance(op, csr_array) for op in prepared.costs.operators)
        self._self_contained = sparse and self._gain is None and comm.size == 1

    def advance(self, ensemble: Ensemble, forcing: Forcing) -> bool:
        """Take the steps of `forcing`. Stops with False if the ensemble overflows. Collective."""
        rule = self._rule._replace(dt=forcing.dt)
        draw = ensemble.draw._replace(step=ensemble.steps * ensemble.draw.span)
        quiet = self._quiet and draw.span == 1
        steps = len(forcing.inputs.y)
        if self._self_contained and not forcing.mixing:
            phases = COMPARE | MEASURE | FINISH | UPDATE
            arrays = self._arrays(ensemble, _NOTHING.values, [])
            fixed = *self._sweep[:2], rule, arrays, forcing.inputs, draw
            self._commit(ensemble, sweep(phases, *fixed, 0, steps, quiet, False))
            return bool(np.isfinite(ensemble.state.mean).all())
        with np.errstate(over="ignore", invalid="ignore"):
            try:
                return all(
                    self._step(ensemble, forcing, k, rule, draw, quiet) for k in range(steps)
                )
            except np.linalg.LinAlgError:
                return False

    def _step(
        self, ensemble: Ensemble, forcing: Forcing, k: int, rule: Rule, draw: Draw, quiet: bool
    ) -> bool:
        """One step. A quiet pair's first half `split`s off its noise; the second is `parted`."""
        now = draw._replace(step=draw.step + k * draw.span)
        split, parted = quiet and now.step % 2 == 0, quiet and now.step % 2 == 1
        tables, work, sums, _ = self._sweep
        batches = [ensemble.state, self._kick] if parted else [ensemble.state]
        observed = self._observe(batches, forcing.mixing.get(k))
        if observed:
            tables = tables._replace(H=self._prepared.no_H)
        arrays = self._arrays(ensemble, self._drift(ensemble), observed)
        fixed = tables, work, rule, arrays, forcing.inputs, draw, k, k + 1, quiet

        if self._gain is None:  # the gain, from the covariance over all ranks
            sweep(COMPARE | MEASURE, *fixed, False)
            self._comm.sum(sums)
        else:  # the whole term K innovation, left in the spare
            sweep(COMPARE, *fixed, False)
            analysis = self._analysis(batches, observed, forcing, k, now)
            kick = self._kick.values if split and rule.vanilla else None
            self._gain.correct(analysis, self._spare.values, kick)
        preloaded = self._add_dense_noise(rule, now, split)
        sweep(UPDATE if self._gain else FINISH | UPDATE, *fixed, preloaded)
        self._comm.sum(self._spare.mean)
        if split:
            self._comm.sum(self._kick.mean)
        self._commit(ensemble, 1)
        return bool(np.isfinite(ensemble.state.mean).all())

    def _arrays(self, ensemble: Ensemble, drift: Floats, observed: list[Batch]) -> Arrays:
        seen, seen_kick = [*observed, _NOTHING, _NOTHING][:2]
        state, tally = ensemble.state, ensemble.tally
        return Arrays(state, self._spare, self._kick, drift, seen, seen_kick, tally)

    def _commit(self, ensemble: Ensemble, steps: int) -> None:
        ensemble.steps += steps
        if steps % 2:
            ensemble.state, self._spare = self._spare, ensemble.state

    def _drift(self, ensemble: Ensemble) -> Floats:
        """The drift of each particle, unless the sweep can compute it."""
        if isinstance(self._model.A, csr_array):
            return _NOTHING.values
        particles = ensemble.particles
        particles.flags.writeable = False
        drift = self._model.tendency(particles)
        padding = ensemble.state.values.shape[1] - ensemble.count
        return _plain(np.pad(drift, ((0, 0), (0, padding))) if padding else drift)

    def _observe(self, batches: list[Batch], mixing: csr_array | None) -> list[Batch]:
        """The step's H times each batch, unless the sweep can compute it."""
        if mixing is None and isinstance(self._model.H, csr_array):
            return []
        observed = [_apply(self._model.H, batch) for batch in batches]
        return observed if mixing is None else [_apply(mixing, batch) for batch in observed]

    def _analysis(
        self, batches: list[Batch], observed: list[Batch], forcing: Forcing, k: int, now: Draw
    ) -> Analysis:
        parts, dt, rule = _parts(batches), forcing.dt, self._rule
        scale = _row(forcing.inputs.scale, k)
        if observed:
            observed = _parts(observed)
        elif self._prepared.H_diagonal is not None:
            observed, scale = parts, scale * self._prepared.H_diagonal
        else:
            observed = [_apply(self._model.H, part) for part in parts]
        return Analysis(
            parts,
            observed,
            scale,
            residual=self._sweep.work.residual,
            slope=dt if rule.vanilla else dt / 2,
            taming=dt if rule.tamed else 0.0,
            noise=now._replace(tag=now.tag + SENSOR) if rule.vanilla else None,
            root=(dt / now.span) ** 0.5,
            early=_row(forcing.inputs.early, k),
        )

    def _add_dense_noise(self, rule: Rule, now: Draw, split: bool) -> bool:
        """Add R1^1/2 dW unless the sweep can. Returns whether the buffers hold any terms."""
        F = self._model.R1_sqrt
        if self._gain is None:
            if isinstance(F, csr_array):
                return False
            self._spare.values[:] = 0.0
        if split and not (self._gain and rule.vanilla):
            self._kick.values[:] = 0.0
        if not isinstance(F, csr_array):
            target = (self._kick if split else self._spare).values
            root = (rule.dt / now.span) ** 0.5
            dW = normals(now._replace(tag=now.tag + SIGNAL), F.shape[1], target.shape[1], root)
            target += F @ dW
        return True


def _plain(array: Any) -> Floats:
    """The one kind of array that the kernels take."""
    return np.require(array, np.float64, ["C", "W", "A", "E"])


def _apply(operator: Any, batch: Batch) -> Batch:
    return Batch(_plain(operator @ batch.values), _plain(operator @ batch.mean))


def _parts(batches: list[Batch]) -> list[Batch]:
    """[x] as it is; [x, n] as [x - n, n]."""
    if len(batches) == 1:
        return batches
    x, n = batches
    return [Batch(x.values - n.values, x.mean - n.mean), n]


def _row(inputs: Floats, k: int) -> Floats:
    return inputs[min(k, len(inputs) - 1)]
