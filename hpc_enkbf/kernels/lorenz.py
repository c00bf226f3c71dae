"""The drift of the built-in Lorenz-96 model, in one pass over memory."""

from ..core.arrays import Floats
from .jit import Kernel


@Kernel
def ring_tendency(out: Floats, x: Floats, forcing: float) -> None:
    """`out[i] = (x[i + 1] - x[i - 2]) x[i - 1] - x[i] + forcing`, around a ring."""
    for i in range(len(x)):
        ahead, behind, further = x[(i + 1) % len(x)], x[i - 1], x[i - 2]
        for p in range(x.shape[1]):
            out[i, p] = (ahead[p] - further[p]) * behind[p] - x[i, p] + forcing
