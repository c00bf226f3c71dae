"""The step of `equations`, for an ensemble that is shared out over ranks.

`ComposedStep` puts it together from sensors, a gain and an integrator. The sweep kernels add
up the terms, and apply sparse operators and a small or localized gain themselves. Where nothing
else is left to do, `FusedStep` stays in them for a whole stretch.
"""

from typing import Any, Protocol

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.core import Floats
from hpc_enkbf.kernels.draw import SENSOR, SIGNAL, Draw
from hpc_enkbf.kernels.sweep import (
    ADDING,
    CENTRE,
    COMPARE,
    FINISH,
    IN_PARTS,
    MEASURE,
    QUIET,
    SPLIT,
    UPDATE,
)
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.methods.bounding import clip, confine
from hpc_enkbf.methods.bucy.costs import Form
from hpc_enkbf.methods.bucy.dynamics import Dynamics
from hpc_enkbf.methods.bucy.forecaster import Forecaster
from hpc_enkbf.methods.bucy.fused.sweeper import Sweeper
from hpc_enkbf.methods.bucy.gains.base import Gain, GainInput
from hpc_enkbf.methods.bucy.gains.correlated import CorrelatedGain
from hpc_enkbf.methods.bucy.gains.dense import DenseGain
from hpc_enkbf.methods.bucy.gains.ensemble_space import EnsembleGain
from hpc_enkbf.methods.bucy.gains.transport import Transport
from hpc_enkbf.methods.bucy.inputs import StepInputs
from hpc_enkbf.methods.bucy.sensors import Sensors
from hpc_enkbf.methods.bucy.smoother import Smoother
from hpc_enkbf.methods.ensemble import Ensemble
from hpc_enkbf.parallel import Comm, Members, discard


class Step(Protocol):
    """What moves a term's ensembles. See `ComposedStep`."""

    def start(self, ensemble: Ensemble) -> None: ...
    def advance(self, ensemble: Ensemble, inputs: StepInputs) -> bool: ...
    def rest(self) -> None: ...
    def take_failure(self) -> str: ...


def build_step(forecaster: Forecaster, size: int, comm: Comm, coupled: bool) -> "ComposedStep":
    """The step for ensembles of one size on one communicator. They share its buffers."""
    alone = comm.size == 1 and forecaster.subdomain.isolated
    fused = alone and forecaster.costs.fuses(forecaster.costs.form(size))
    kind = FusedStep if fused else FreeStep if forecaster.free else ComposedStep
    if forecaster.subdomain.bounds:  # They act between steps.
        kind = ComposedStep
    return kind(forecaster, Members(size, comm), coupled)


class ComposedStep:
    """Any model, variant, gain and integrator, one step at a time."""

    def __init__(self, forecaster: Forecaster, members: Members, coupled: bool) -> None:
        self._forecaster, self._comm = forecaster, members.comm
        model, variant = forecaster.model, forecaster.variant
        form = forecaster.costs.form(members.size)
        self._subdomain, self._watchful = forecaster.subdomain, not forecaster.costs.fuses(form)
        self._quiet = coupled and forecaster.costs.quiet
        self._sensors = Sensors(forecaster.subdomain, members)
        self._dynamics = Dynamics(forecaster, members)
        self._gain: Gain | None = None
        if form is Form.CORRELATED:
            self._gain = CorrelatedGain(forecaster, members)
        elif not forecaster.costs.in_sweep(form):
            kind = DenseGain if form is Form.DENSE else EnsembleGain
            self._gain = kind(model.dim, model.obs_dim, members)
        self._smoother: Smoother | None = None
        self._transport = Transport(model, members) if variant.transported else None
        gain = self._gain is None and model.obs_dim > 0
        self._centred = bool(forecaster.settings.centred)
        perturbed = variant.perturbed and model.obs_dim
        in_passing = isinstance(forecaster.F, csr_array) and not perturbed
        self._split = self._dynamics.adds_noise or (self._centred and not in_passing)
        """Whether every step must keep its noise apart."""
        self._sweeper = Sweeper(forecaster, members, gain, self._quiet or self._split)

    def start(self, ensemble: Ensemble) -> None:
        """Make the prior's draws ready for this step. Collective."""

    def advance(self, ensemble: Ensemble, inputs: StepInputs) -> bool:
        """Take the steps of `inputs`. Stops with False if one fails or overflows. Collective."""
        eager, last = self._subdomain.comm.size == 1 or self._watchful, inputs.stretch.count - 1
        with np.errstate(all="ignore"):
            try:
                for k in range(last + 1):
                    self._step(ensemble, inputs, k)
                    # The kernels can go on with NaN, so subdomains need not meet at every step.
                    if (eager or k == last) and not self._finite(ensemble):
                        return False
            except np.linalg.LinAlgError:
                return False
        return True

    def rest(self) -> None:
        """Leave the room of its second copy of the particles to others, until the next step."""
        discard(self._sweeper.spare.values)

    def take_failure(self) -> str:
        """Why a step failed on this rank, if one did since the last call."""
        failure = self._sensors.failure or self._dynamics.failure
        self._sensors.failure = self._dynamics.failure = ""
        return failure

    def _finite(self, ensemble: Ensemble) -> bool:
        """On all subdomains. Collective."""
        subdomain = self._subdomain
        return not subdomain.comm.max(not np.isfinite(ensemble.state.mean[: subdomain.own]).all())

    def _step(self, ensemble: Ensemble, inputs: StepInputs, k: int) -> None:
        """In a quiet pair, an even fine step keeps its noise apart for the next one's gain."""
        sweeper, row, t, dt = self._sweeper, range(k, k + 1), inputs.time(k), inputs.stretch.dt
        now = ensemble.draw._replace(step=ensemble.steps * ensemble.draw.span)
        quiet = self._quiet and now.span == 1
        keep_noise, in_parts = quiet and now.step % 2 == 0, quiet and now.step % 2 == 1
        split = keep_noise or self._split
        batches = [ensemble.state, sweeper.kick] if in_parts else [ensemble.state]
        observed = self._sensors.for_sweep(batches, t, inputs.mixing.get(k))

        if ensemble.past and self._forecaster.model.obs_dim:
            self._smooth(ensemble, self._compare(batches, observed, inputs, k, now), inputs, k)
        if not self._forecaster.model.obs_dim:  # between snapshots
            pass
        elif self._gain is None:
            measuring = COMPARE | MEASURE | IN_PARTS * in_parts
            self._sweep_gain(measuring, ensemble, inputs, row, observed)
        else:  # the whole term K innovation, left in the spare
            sweeper.run(COMPARE, ensemble, inputs, row, observed)
            kick = sweeper.kick.values if split and self._forecaster.variant.perturbed else None
            comparison = self._compare(batches, observed, inputs, k, now)
            self._gain.correct(comparison, sweeper.spare.values, kick)
        how = UPDATE | SPLIT * split | ADDING * self._add_noise(ensemble, dt, now, split)
        drift = self._dynamics.for_sweep(ensemble, t)
        sweeper.run(how, ensemble, inputs, row, observed, drift)
        if self._centred:
            self._dynamics.centre(sweeper.spare, sweeper.kick, split)
        self._dynamics.forecast(sweeper.spare, sweeper.kick, t, dt, keep_noise)
        if bounds := self._subdomain.bounds:
            ensemble.acted += clip(sweeper.spare, ensemble.members, bounds)
        noise = sweeper.kick if keep_noise else ()
        self._subdomain.fill(*sweeper.spare, *noise)
        sweeper.commit(ensemble, 1)

    def _smooth(self, ensemble: Ensemble, step: GainInput, inputs: StepInputs, k: int) -> None:
        if self._smoother is None or self._smoother.copies != len(ensemble.past):
            self._smoother = Smoother(self._forecaster, ensemble.members, len(ensemble.past))
        expected = step.scale * sum(part.mean for part in step.observed) * inputs.stretch.dt
        step = step._replace(residual=inputs.rows.y[k] - expected)
        self._smoother.correct(ensemble.past, step, _row(inputs.rows.scale, k))
        if bounds := self._subdomain.bounds:
            for copy in ensemble.past:
                confine(copy, ensemble.members, bounds)

    def _sweep_gain(self, how: int, *given: Any) -> None:
        """The gain, from the covariance over all ranks. A sensor's owner knows its taming."""
        sweeper = self._sweeper
        if self._comm.size > 1:
            sweeper.run(how, *given)
            self._comm.sum(sweeper.layout.sums)
        sweeper.run(FINISH | how * (self._comm.size == 1), *given)
        if self._forecaster.costs.tamed:
            self._subdomain.fill_sensors(sweeper.work.column)

    def _compare(
        self, batches: list[Batch], observed: list[Batch], inputs: StepInputs, k: int, now: Draw
    ) -> GainInput:
        parts, dt, rows = _parts(batches), inputs.stretch.dt, inputs.rows
        variant = self._forecaster.variant
        scale, tapered = _row(rows.scale, k), self._forecaster.settings.taper is not None
        return GainInput(
            parts,
            *((_parts(observed), scale) if observed else self._sensors.for_gain(parts, scale)),
            residual=self._sweeper.work.residual,
            slope=variant.slope * dt,
            taming=dt if self._forecaster.costs.tamed else 0.0,
            noise=now._replace(tag=now.tag + SENSOR) if variant.perturbed else None,
            root=(dt / now.span) ** 0.5,
            first_share=_row(rows.first_share, k),
            seen=_row(rows.seen, k),
            mixing=inputs.mixing.get(k),
            raw=_parts(self._sensors.raw(batches, inputs.time(k))) if tapered else (),
        )

    def _add_noise(self, ensemble: Ensemble, dt: float, now: Draw, split: bool) -> bool:
        """Add the signal's noise unless the sweep can. Says if the buffers hold any terms."""
        F, spare, kick = self._forecaster.F, self._sweeper.spare.values, self._sweeper.kick.values
        if self._gain is None:
            if isinstance(F, csr_array) and self._transport is None:
                return False
            spare[:] = 0.0
        if split and not (self._gain and self._forecaster.variant.perturbed):
            kick[:] = 0.0
        if self._transport is not None:
            self._transport.add(ensemble.state, dt, spare)
        elif not isinstance(F, csr_array):
            target, W = kick if split else spare, now._replace(tag=now.tag + SIGNAL)
            target += self._subdomain.noise(F, W, target.shape[1], (dt / now.span) ** 0.5)
        return True


class FusedStep(ComposedStep):
    """Euler steps of a sparse subdomain that needs no other rank, with no return to Python."""

    def advance(self, ensemble: Ensemble, inputs: StepInputs) -> bool:
        if inputs.mixing or (ensemble.past and self._forecaster.model.obs_dim):
            return super().advance(ensemble, inputs)
        quiet = self._quiet and ensemble.draw.span == 1
        gain = COMPARE | MEASURE | FINISH if self._forecaster.model.obs_dim else 0
        phases = gain | UPDATE | QUIET * quiet | SPLIT * self._split | CENTRE * self._centred
        taken = self._sweeper.run(phases, ensemble, inputs, range(inputs.stretch.count))
        self._sweeper.commit(ensemble, taken)
        return self._finite(ensemble)


class FreeStep(ComposedStep):
    """With neither sensors nor noise, the integrator is all that there is to a step."""

    def advance(self, ensemble: Ensemble, inputs: StepInputs) -> bool:
        x = np.ascontiguousarray(ensemble.particles)
        with np.errstate(all="ignore"):
            for k in range(inputs.stretch.count):
                x = self._dynamics.moved(x, inputs.time(k), inputs.stretch.dt)
                ensemble.steps = ensemble.steps + 1
                if self._comm.max(not np.isfinite(x.sum())):
                    break
            ensemble.particles[:] = x
            ensemble.members.average(ensemble.state)
        return self._finite(ensemble)


def _parts(batches: list[Batch]) -> list[Batch]:
    """[x] as it is; [x, n] as [x - n, n]."""
    if len(batches) == 1:
        return batches
    x, n = batches
    return [Batch(x.values - n.values, x.mean - n.mean), n]


def _row(inputs: Floats, k: int) -> Floats:
    return inputs[min(k, len(inputs) - 1)]
