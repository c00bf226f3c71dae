"""Read a run's innovation statistics: is the filter healthy, or overconfident?"""

import math

import numpy as np

from hpc_enkbf.core import Floats

_TOO_LARGE = 1.3
_SIGMAS = 4.0
"""A warning takes a ratio above `_TOO_LARGE` that is also this many standard errors above 1."""


def pooled(ratio: Floats, count: Floats) -> list[tuple[float, float]]:
    """The mean ratio and its number of samples, for each window that has any."""
    samples = count.sum(axis=0)
    return [(s / n, n) for s, n in zip(np.sum(ratio * count, axis=0), samples, strict=True) if n]


def health_warnings(ratio: Floats, count: Floats, notice: str = "") -> list[str]:
    """Warnings for statistics shaped (output, window): over the run, and over its last quarter.

    A `notice`, as of a long step or an offset, explains large innovations and takes their place.
    """
    if notice:
        return [notice]
    late = len(ratio) - max(1, len(ratio) // 4)
    for when, rows in ("", slice(None)), (" late in the run", slice(late, None)):
        for mean, samples in pooled(ratio[rows], count[rows]):
            # The cube root of a chi-square over its degrees of freedom is close to normal.
            spread = math.sqrt(2 / (9 * samples))
            if mean > _TOO_LARGE and (mean ** (1 / 3) - 1 + spread**2) / spread > _SIGMAS:
                return [
                    f"The filter looks overconfident{when}: its squared innovations are {mean:.3g} "
                    "times what it expects, so its variance is too small to trust. Try "
                    "localization, more particles or inflation, and check that R1, R2 and P0 are "
                    "not too small and that the data hold no wild values."
                ]
    return []
