"""Read a run's innovation statistics: is the filter healthy, or overconfident?"""

import math

import numpy as np

from hpc_enkbf.core import Floats

OF_NO_USE = "is of no use"
"""Marks the notice of a hierarchy's level, which is about cost and explains no innovation."""

_TOO_LARGE = 1.3
_SIGMAS = 4.0
"""A warning takes a ratio above `_TOO_LARGE` that is also this many standard errors above 1."""
_SIGMAS_OVER_LIMIT = 3.0
_TOLERATED = 1.25
"""A forecast whose error is up to this many times its spread is not yet overconfident."""
_MOST_SAMPLING = 2.5
"""Beyond this factor the ensemble misses whole directions, and its analysis does so too."""


def leeway(informed: float, readings: int, particles: int, tapered: bool) -> float:
    """How far the misfit of one snapshot may exceed its number of `readings` in a sound filter.

    `informed` is the trace of S (I + S)⁻¹: the part of the misfit that is the forecast's and not
    the readings' noise. Only that part grows if the spread is somewhat small. It also grows as the
    inverse of a sample covariance is too large on average, the more so the more it spans.
    """
    spanned = informed / readings if tapered else informed
    factor = (1 + 1 / particles) * (particles - 1)
    factor /= max(particles - 2 - spanned, factor / _MOST_SAMPLING)
    return informed * (factor - 1 + _TOLERATED**2 - 1)


def pooled(ratio: Floats, count: Floats) -> list[tuple[float, float]]:
    """The mean ratio and its number of samples, for each window that has any."""
    samples = count.sum(axis=0)
    return [(s / n, n) for s, n in zip(np.sum(ratio * count, axis=0), samples, strict=True) if n]


def health_warnings(
    ratio: Floats, count: Floats, notice: str = "", limit: float = 1.0
) -> list[str]:
    """Warnings for statistics shaped (output, window): over the run, and over its last quarter.

    A `notice`, as of a long step or an offset, explains large innovations and takes their place.
    `limit` is the ratio that a sound filter may reach: 1 and the `leeway` for each reading.
    """
    found = [notice] if notice else []
    if notice and OF_NO_USE not in notice:
        return found
    late = len(ratio) - max(1, len(ratio) // 4)
    for when, rows in ("", slice(None)), (" late in the run", slice(late, None)):
        for mean, samples in pooled(ratio[rows], count[rows]):
            clear = _sigmas(mean, samples) > _SIGMAS
            if mean > _TOO_LARGE and clear and _sigmas(mean / limit, samples) > _SIGMAS_OVER_LIMIT:
                return [
                    *found,
                    f"The filter looks overconfident{when}: its squared innovations are {mean:.3g} "
                    "times what it expects, so its variance is too small to trust. Try "
                    "localization, more particles or inflation, and check that R1, R2 and P0 are "
                    "not too small and that the data hold no wild values.",
                ]
    return found


def _sigmas(mean: float, samples: float) -> float:
    """How far it is above 1. The cube root of a mean of squared normals is close to normal."""
    spread = math.sqrt(2 / (9 * samples))
    return (math.cbrt(mean) - 1 + spread**2) / spread
