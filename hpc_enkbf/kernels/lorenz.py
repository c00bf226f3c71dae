"""The drifts of Lorenz's rings."""

from ..core.arrays import Floats
from .jit import Kernel, routine


@Kernel
def ring_tendency(out: Floats, x: Floats, forcing: float) -> None:
    """`out[i] = (x[i + 1] - x[i - 2]) x[i - 1] - x[i] + forcing`, around a ring."""
    for i in range(len(x)):
        ahead, behind, further = x[(i + 1) % len(x)], x[i - 1], x[i - 2]
        for p in range(x.shape[1]):
            out[i, p] = (ahead[p] - further[p]) * behind[p] - x[i, p] + forcing


@routine
def _smooth(out: Floats, x: Floats, width: int) -> None:
    """The running mean over `width` rows. An even width takes half of the row at each end."""
    size, reach, ends = len(x), width // 2, 1.0 if width % 2 else 0.5
    for p in range(x.shape[1]):
        out[0, p] = (ends - 1) * (x[reach, p] + x[-reach, p]) / width
    for j in range(-reach, reach + 1):
        for p in range(x.shape[1]):
            out[0, p] += x[j, p] / width
    for i in range(1, size):
        new, newer = x[i + reach - 1 - size], x[i + reach - size]
        old, older, last, row = x[i - reach], x[i - reach - 1], out[i - 1], out[i]
        for p in range(x.shape[1]):
            moved = ends * (newer[p] - older[p]) + (1 - ends) * (new[p] - old[p])
            row[p] = last[p] + moved * (1 / width)


@Kernel
def smooth_ring_tendency(out: Floats, x: Floats, work: Floats, width: int, forcing: float) -> None:
    """That of model II. `work` has room for two copies of `x`."""
    size, mean, carried = len(x), work[0], work[1]
    _smooth(mean, x, width)
    for i in range(size):
        behind, ahead, row = mean[i - width], x[i + width - size], carried[i]
        for p in range(x.shape[1]):
            row[p] = behind[p] * ahead[p]
    _smooth(out, carried, width)
    for i in range(size):
        further, behind, here, row = mean[i - 2 * width], mean[i - width], x[i], out[i]
        for p in range(x.shape[1]):
            row[p] += forcing - here[p] - further[p] * behind[p]
