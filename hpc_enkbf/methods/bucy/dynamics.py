"""The integrator's part of a step, on one rank's particles."""

from collections.abc import Callable
from functools import partial

import numpy as np

from hpc_enkbf.core import Floats, StepFailure
from hpc_enkbf.kernels.rows import subtract
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.methods.bucy.forecaster import Forecaster
from hpc_enkbf.methods.bucy.fused.sweeper import NOTHING
from hpc_enkbf.methods.bucy.sensors import plain
from hpc_enkbf.methods.ensemble import Ensemble
from hpc_enkbf.parallel import Members


class Dynamics:
    """Euler's drift enters the sweep. Any other integrator then moves the corrected particles.

    A rank that fails keeps the cause and goes on with NaN. That reaches the others
    through the mean, so all stop after the same collectives.
    """

    def __init__(self, forecaster: Forecaster, members: Members) -> None:
        self._forecaster, self._integrator = forecaster, forecaster.integrator
        self._members = members
        self.adds_noise = not (forecaster.euler or self._integrator.takes_noise)
        """Whether `forecast` needs the noise apart in every step."""
        self.failure = ""

    def for_sweep(self, ensemble: Ensemble, t: float) -> Floats:
        """Euler's drift of each particle, unless the sweep computes it or needs none."""
        if self._forecaster.sweeps_drift or not self._forecaster.euler:
            return NOTHING.values
        drift = self._tried(partial(self._integrator.slope, t=t), ensemble.particles)
        padding = ensemble.state.values.shape[1] - ensemble.count
        return plain(np.pad(drift, ((0, 0), (0, padding))) if padding else drift)

    def centre(self, new: Batch, kick: Batch, split: bool) -> None:
        """Take the mean of the step's noise out of `new` and, if `split`, of `kick`. Collective."""
        members = self._members
        members.comm.sum(kick.mean)
        for batch in (new, kick)[: 1 + split]:
            subtract(batch.values, members.count, kick.mean)
        new.mean[:] -= kick.mean * (members.count / members.size)
        kick.mean[:] = 0.0

    def forecast(self, new: Batch, kick: Batch, t: float, dt: float, keep_noise: bool) -> None:
        """Finish the step in `new`, and with `keep_noise` its fresh noise in `kick`. Collective."""
        members = self._members
        if self._forecaster.euler:
            for batch in (new, kick)[: 1 + keep_noise]:
                members.comm.sum(batch.mean)
            return
        advance = partial(self.moved, t=t, dt=dt)
        x, noise = new.values[:, : members.count], kick.values[:, : members.count]
        if self.adds_noise:
            np.add(advance(x - noise), noise, out=x)
        elif keep_noise:  # The part that is odd in the noise is uncorrelated with the rest.
            mirrored = advance(x - 2 * noise)
            x[:] = advance(x)
            np.multiply(x - mirrored, 0.5, out=noise)
        else:
            x[:] = advance(x)
        for batch in (new, kick)[: 1 + keep_noise]:
            members.average(batch)

    def moved(self, x: Floats, t: float, dt: float) -> Floats:
        """By the integrator alone."""
        return self._tried(partial(self._integrator.advance, t=t, dt=dt), x)

    def _tried(self, function: Callable[[Floats], Floats], x: Floats) -> Floats:
        try:
            return function(x)
        except StepFailure as failure:
            self.failure = self.failure or str(failure)
            return np.full(x.shape, np.nan)
