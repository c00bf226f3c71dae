"""The analysis of a hierarchy for ensembles that come with no model, one cycle at a time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.core import DivergenceError, Floats, InputError
from hpc_enkbf.methods.bounding import confine_whole
from hpc_enkbf.methods.settings import FilterSettings
from hpc_enkbf.methods.shared.analysis import Learnt, SharedAnalysis
from hpc_enkbf.methods.shared.mixture import Mixture
from hpc_enkbf.methods.shared.prediction import Prediction
from hpc_enkbf.methods.shared.weights import Weights
from hpc_enkbf.methods.snapshot.step import Instant, too_far
from hpc_enkbf.models.hierarchy import checked_weights, transfers_between
from hpc_enkbf.noise import Purpose, address
from hpc_enkbf.observations import Readings
from hpc_enkbf.observations.placing import Placed
from hpc_enkbf.space import Space

_NO_SOLUTION = (
    "The analysis has no finite solution. Look for huge values in the members and the readings, "
    "and for a radius beyond half of a periodic axis."
)


class Shape(NamedTuple):
    """Of one ensemble."""

    dim: int
    size: int
    space: Space | None
    fixed: bool

    @property
    def kind(self) -> str:
        """What was learnt holds only for ensembles of the same kinds."""
        return "fixed" if self.fixed else "moving" if self.size > 1 else "one member"


class Outcome(NamedTuple):
    """Of one analysis."""

    members: list[Floats]
    placed: Placed  # after any gate
    expected: Floats  # the mean and the variance of the forecast's readings
    weights: Floats  # that were used
    log_likelihood: float
    learnt: dict[str, Any]  # as JSON can hold it
    notice: str
    acted: int  # how many values the bounds moved


class Together:
    """Ensembles of these `shapes`, the main one last, and what earlier cycles have `learnt`.

    That is an `Outcome`'s, or the number that an analysis of the main ensemble alone gives.
    """

    def __init__(
        self,
        shapes: Sequence[Shape],
        settings: FilterSettings,
        weights: Any,
        learnt: Any,
        prolong: Any = None,
        restrict: Any = None,
    ) -> None:
        self.shapes, self._given = shapes, checked_weights(weights, len(shapes))
        dims, sizes, spaces, self._fixed = zip(*shapes, strict=True)
        if self._given and not np.dot(self._given, np.subtract(sizes, 1)):
            raise InputError(
                f"weights is {list(self._given)}, so no ensemble with two or more members has any."
            )
        self.transfers = transfers_between(dims, spaces, prolong, restrict)
        for k, own in enumerate(settings.by_level(len(shapes))):
            _check_taper(k, own, spaces)
        self._settings, self._learnt = settings, learnt
        self._recalled()

    def mixture(self, members: Sequence[Floats], weights: Floats) -> Mixture:
        """Their mean and covariance."""
        return Mixture(members, weights, self._fixed, self.transfers)

    def update(
        self, members: Sequence[Floats], placed: Placed, when: Instant, seed: int, every: bool
    ) -> Outcome:
        """The spread of a fixed ensemble shrinks only if `every` one's should."""
        (weights, inflation), readings = self._recalled(), placed.readings
        forecast, likelihood = self.mixture(members, weights.values), 0.0
        if self._settings.gate:
            far = too_far(readings, _expected(forecast, readings), self._settings.gate)
            placed = placed.rejecting(far)
        if placed.readings.count:
            spaces = [one.space for one in self.shapes]
            analysis = SharedAnalysis(spaces, self.transfers, self._settings)
            analysis.prepare(placed.readings)
            levels = (k for k, fixed in enumerate(self._fixed) if every or not fixed)
            draws = {k: address(seed, Purpose.FILTER, k) for k in levels}
            learnt = Learnt(weights, inflation, forecast.mean.copy())
            try:
                with np.errstate(all="ignore"):
                    (members,), fit = analysis.update(forecast, learnt, when, draws)
            except np.linalg.LinAlgError:
                raise DivergenceError(_NO_SOLUTION) from None
            expected, used = fit.expected, fit.weights
            likelihood = placed.readings.log_density(fit.misfit, fit.log_det)
        else:
            expected, used = _expected(forecast, readings), forecast.weights
            members = [np.array(x, np.float64) for x in members]
        if not all(np.isfinite(x).all() for x in (*members, np.array(likelihood), expected)):
            raise DivergenceError(_NO_SOLUTION)
        acted = sum(
            confine_whole(x, one.space.bounds).sum()
            for x, one in zip(members, self.shapes, strict=True)
            if one.space and not one.fixed
        )
        kept = {"kinds": [one.kind for one in self.shapes], "inflation": inflation.tolist()}
        kept |= {} if self._given else {"weights": weights.state.tolist()}
        return Outcome(
            list(members), placed, expected, used, likelihood, kept, weights.notice(), int(acted)
        )

    def _recalled(self) -> tuple[Weights, Floats]:
        learnt, kinds = self._learnt, [one.kind for one in self.shapes]
        weights = Weights(self._given, [one.size for one in self.shapes], 0)
        if not isinstance(learnt, dict):
            return weights, np.append(np.zeros(len(kinds) - 1), learnt)
        if learnt.get("kinds") != kinds:
            raise InputError(
                f"What was learnt is of the ensembles {learnt.get('kinds')}; expected {kinds}, as "
                "now. Start anew, without learnt or cycle.previous."
            )
        if "weights" in learnt and not self._given:
            weights.state[:] = learnt["weights"]
        return weights, np.array(learnt["inflation"], np.float64)


def _expected(forecast: Mixture, readings: Readings) -> Floats:
    """Their mean and variance. An analysis finds those itself."""
    with np.errstate(all="ignore"):
        readers = forecast.transfers.readers(readings.C)
        seen = Prediction(forecast, csr_array(readings.C).dot, readers)
    return np.stack([seen.mean, seen.variance])


def _check_taper(level: int, settings: FilterSettings, spaces: Sequence[Space | None]) -> None:
    if settings.taper is None:
        return
    own, main = spaces[level], spaces[-1]
    try:
        if own is None:
            raise InputError("it has no space, so its localization must be None.")
        settings.taper.check(own)
        if main and own.coords.shape[1] != (axes := main.coords.shape[1]):
            raise InputError(f"it has {own.coords.shape[1]} coordinates; expected {axes}.")
    except InputError as error:
        name = "The main ensemble" if level == len(spaces) - 1 else f"further[{level}]"
        raise InputError(f"{name}: {error}") from error
