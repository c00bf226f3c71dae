"""What an estimate holds, beyond what it always does."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from hpc_enkbf.core import Flags, Floats, InputError, Ints, Reckoning
from hpc_enkbf.core.time_axis import as_duration
from hpc_enkbf.models import Model, read_only

Phi = Callable[[Floats], Floats]
_TRACKED = 8


@dataclass(frozen=True)
class Report:
    """`phi` maps a (d, n) batch to (k, n) or (n,) values, and its expectation is estimated.

    With `components`, the mean, variance and truth cover those states only. `forecast` adds
    the mean and variance from before an analysis.
    """

    phi: Phi | None = None
    components: tuple[int, ...] | None = None
    forecast: bool = False
    sensors: tuple[int, ...] | None = None  # to track, if not evenly spaced ones
    lag: Any = None  # for how long later data correct an output, if they do

    def on(self, axis: Reckoning) -> "Report":
        """With its lag as a number of this axis's units."""
        lag = as_duration(self.lag, axis, "lag")
        if lag is not None and (
            isinstance(lag, bool) or not (isinstance(lag, Real) and float(lag) >= 0)
        ):
            raise InputError(f"lag is {self.lag!r}; expected a time of 0 or more, or infinity.")
        return replace(self, lag=None if lag is None else float(lag))

    def tracked(self, model: Model) -> Ints:
        """The few sensors whose readings are kept to be plotted."""
        return _spaced(model.obs_dim) if self.sensors is None else np.array(self.sensors)

    def check(self, model: Model) -> None:
        """Refuse components that the model lacks, and a `phi` that cannot be used."""
        if self.components is not None:
            wrong = [k for k in self.components if not 0 <= k < model.dim]
            if wrong or not self.components:
                raise InputError(
                    f"components has {wrong[0] if wrong else 'no entries'}; expected states from "
                    f"0 to {model.dim - 1}. They count from zero."
                )
            if len(set(self.components)) < len(self.components):
                raise InputError("components names a state twice. List each one once.")
        self.quantities(model)

    def states(self, model: Model) -> Ints:
        """The states that are reported."""
        return np.arange(model.dim) if self.components is None else np.array(self.components)

    def quantities(self, model: Model) -> int:
        """How many values `phi` gives for each particle."""
        if self.phi is None:
            return 0
        return len(self.evaluate(np.repeat(model.m0[:, None], model.dim % 2 + 2, axis=1)))

    def evaluate(self, particles: Floats) -> Floats:
        """`phi` at a batch, shaped (k, n)."""
        assert self.phi is not None
        batch = read_only(particles)
        values = np.atleast_2d(self.phi(batch))
        if values.ndim > 2 or values.shape[1] != batch.shape[1] or values.dtype.kind not in "biuf":
            raise InputError(
                f"phi returned {values.dtype} values of shape {values.shape} for a batch of shape "
                f"{batch.shape}; expected real numbers of shape ({batch.shape[1]},) or "
                f"(k, {batch.shape[1]}). Particles are columns, so reduce over axis 0."
            )
        return values.astype(np.float64, copy=False)


def _spaced(count: int) -> Ints:
    return np.unique(np.linspace(0, count - 1, _TRACKED * bool(count)).round().astype(np.int64))


def with_data(model: Model, read: Flags) -> tuple[int, ...] | None:
    """Sensors to track in place of the evenly spaced ones, if some of those are not `read`."""
    choice = len(read) == model.obs_dim > _TRACKED and read.any()
    if not choice or read[_spaced(len(read))].all():
        return None
    return tuple(np.flatnonzero(read)[_spaced(int(read.sum()))].tolist())
