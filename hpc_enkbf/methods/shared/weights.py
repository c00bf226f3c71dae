"""The weight of each level's covariance, and what the readings say of it."""

from collections.abc import Callable, Sequence

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.diagnostics.health import OF_NO_USE

WANDER = 1e-4
"""The variance by which the logarithm of the best weight may change in one analysis."""
_FIRST_DOUBT = 0.25
_ONE_ANALYSIS = 0.05
"""Continuous data count as one when they have taken this share of the variance."""
_UNKNOWN, _ROUNDS = 9.0, 20
"""The variance of that logarithm for a fixed ensemble at first, and the most rounds to fit it."""
_LEAST, _MOST = 1e-6, 100.0
_MEMORY, _ENOUGH = 100, 40
"""The analyses that a verdict on a level looks back on, and the fewest that it takes."""
_SMALL_SHARE, _NO_SKILL = 0.1, 0.97


class Weights:
    """Unless they are `given`, each logarithm is tracked as by a Kalman filter of its own.

    At first they are those of one ensemble of all the `sizes`, though at least a tenth each. A
    single member has no spread, and so no weight.
    """

    def __init__(self, given: Sequence[float] | None, sizes: Sequence[int], sensors: int) -> None:
        self.state, spread = np.zeros((6, len(sizes))), np.greater(sizes, 1)
        self.values, self._doubts, self._shares, self._missed, self._moved, self._seen = self.state
        pooled = np.maximum(np.subtract(sizes, 1) / (sum(sizes) - len(sizes)), 0.1) * spread
        self.values[:] = pooled / pooled.sum() if given is None else spread * given
        self._doubts[:] = spread * (given is None) * _FIRST_DOUBT
        self.pushes = np.zeros((len(spread), sensors))
        """For continuous data: how far each level has lately moved what the sensors read."""

    def unfitted(self, fixed: Sequence[bool]) -> list[int]:
        """The `fixed` levels whose weight is to be learnt and has met no reading yet."""
        return [k for k in range(len(fixed)) if fixed[k] and self._doubts[k] and not self._seen[k]]

    def fit(self, levels: list[int], evidence: Callable[[Floats], tuple[Floats, Floats]]) -> None:
        """Go to the most probable weights of these at once, since the spread of past states says
        nothing of the size of the error. `evidence` has the pulls and traces for factors on them.
        """
        factors = np.ones(len(levels))
        for _ in range(_ROUNDS):
            (pulls, traces), prior = evidence(factors), 2 * np.log(factors) / _UNKNOWN
            up, down = pulls - prior.clip(max=0), traces + prior.clip(min=0)
            steps = np.divide(up, down, out=np.ones_like(up), where=down > 0).clip(0.1, 10)
            factors *= steps
            if np.abs(steps - 1).max() < 0.01:
                break
        self.values[levels] = np.clip(self.values[levels] * factors, _LEAST, _MOST)

    def learn_from_snapshot(self, z: Floats, pushes: Floats, traces: Floats) -> float:
        """Climb the likelihood of the innovation (I + S) z. A level's push is its share of S z."""
        pulls = pushes @ z
        return self._climb(
            (pulls - traces) / 2, np.clip(pulls, 0, np.sum(pushes**2, axis=1)) / 2, 1.0
        )

    def learn_from_step(self, z: Floats, pushes: Floats, scale: Floats, variances: Floats) -> float:
        """The size of a short step's innovation tells nothing. But if it goes the way that a level
        has been pushing, that level's weight is too small.

        Like the method above, it returns what share of an analysis this counts for.
        """
        past = self.pushes * scale
        self.pushes /= (1 + variances) ** 2
        self.pushes += np.divide(pushes, scale, out=np.zeros_like(pushes), where=scale > 0)
        share = min(1.0, variances.mean() / _ONE_ANALYSIS)
        return self._climb(past @ z, past**2 @ (1 / (1 + variances)), share)

    def _climb(self, slopes: Floats, curvatures: Floats, share: float) -> float:
        if (free := self._doubts > 0).any():
            doubts = 1 / (1 / self._doubts[free] + curvatures[free])
            factors = np.exp(np.clip(doubts * slopes[free], -1, 1))
            self.values[free] = np.clip(self.values[free] * factors, _LEAST, _MOST)
            self._doubts[free] = np.minimum(doubts + WANDER * share, 1.0)
        return share

    def review(self, traces: Floats, strayed: Floats, share: float) -> None:
        """Note each level's part in the gain, its forecast's squared error, and the change's."""
        self._seen += share
        self.state[2:5] *= 1 - share / _MEMORY
        self.state[2:5] += np.vstack([traces, strayed])

    def notice(self) -> str:
        """Names a level, other than the finest, that is not worth its cost."""
        total = self._shares.sum()
        for level in range(len(self.values) - 1) if self._seen[0] >= _ENOUGH and total else ():
            share, opening = self._shares[level] / total, f"Level {level} {OF_NO_USE}"
            if share < _SMALL_SHARE and self._doubts[level]:
                return (
                    f"{opening}: its spread explains so little of the errors that it gives only "
                    f"{share:.0%} of the gain. Spend its cost on the finest level."
                )
            if self._missed[level] > _NO_SKILL * self._moved[level] > 0:
                return (
                    f"{opening} as a forecast: between analyses it strays from the finest level by "
                    f"{(self._missed[level] / self._moved[level]) ** 0.5:.0%} of what that moves. "
                    f"Its spread gives {share:.0%} of the gain. Check its forcing, units and "
                    "transfers, or try a fixed ensemble in its place."
                )
        return ""
