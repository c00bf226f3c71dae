"""A twin experiment: the truth and its observations, simulated as they are asked for."""

import math
from collections.abc import Iterator

import numpy as np

from ..arrays import Floats
from ..compiled.update import SENSOR, SIGNAL
from ..errors import DivergenceError, InputError
from ..model import Model
from .noise import MAX_LEVEL, Purpose, address, normals, round_up

DEFAULT_LEVEL = 8
_BLOCK = 2**17  # doubles, and at least 8 steps
_CACHE = 2**23  # doubles


class Twin:
    """Euler-Maruyama steps of `unit * 2**-level`, as a `Source` of observations.

    The path depends on the model, the seed and that step alone. The default level is 8, or finer
    if A is stiff. Any stretch can be asked for again, and is then simulated again from a nearby
    saved state, so memory does not grow with the horizon.
    """

    start = 0.0
    duration = math.inf

    def __init__(
        self, model: Model, seed: int, unit: float = 1.0, level: int | None = None
    ) -> None:
        if level is None:
            stiffness = unit * (model.drift_bound() or 0.0)
            level = max(DEFAULT_LEVEL, math.ceil(math.log2(8 * stiffness or 1)))
        if not 0 <= level <= MAX_LEVEL:
            raise InputError(
                f"twin.level is {level}; expected 0 to {MAX_LEVEL}. If it was left out, the model "
                "is too stiff for time.unit: make the unit smaller."
            )
        self.model, self.seed, self.level = model, seed, level
        self.dim, self.dt = model.obs_dim, unit * 2.0**-level
        self._steps = min(64, round_up(max(1, _BLOCK // (model.dim + self.dim))))
        self._capacity = max(2, _CACHE // (self._steps * (model.dim + self.dim)))
        self._starts: dict[int, Floats] = {}
        self._blocks: dict[int, tuple[Floats, Floats]] = {}

    def pieces(self, t0: float, t1: float) -> Iterator[tuple[Floats, Floats]]:
        """Interval edges and increments that cover [t0, t1]."""
        first, stop = self._step_at(t0), math.ceil(t1 / self.dt - 1e-6)
        stop = max(stop, first + 1)
        for block in range(first // self._steps, (stop - 1) // self._steps + 1):
            top = block * self._steps
            low, high = max(first, top), min(stop, top + self._steps)
            edges = np.arange(low, high + 1, dtype=np.float64) * self.dt
            yield edges, self._block(block)[1][low - top : high - top]

    def truth(self, offset: float) -> Floats:
        """The signal at this time, linear between the simulation's steps."""
        block, row = divmod(self._step_at(offset), self._steps)
        path = self._block(block)[0]
        share = offset / self.dt - (block * self._steps + row)
        return path[row] + (share if share > 1e-6 else 0.0) * (path[row + 1] - path[row])

    def bookmark(self, offset: float) -> tuple[int, Floats]:
        """What `resume` needs to go on from this time without simulating what came before."""
        block = self._step_at(offset) // self._steps
        return block * self._steps, self._block(block)[0][0].copy()

    def resume(self, step: int, state: Floats) -> None:
        """Take up a `bookmark`. One from inside a block saves no time, but changes nothing."""
        if step % self._steps == 0:
            self._starts[step // self._steps] = state

    def _step_at(self, offset: float) -> int:
        return math.floor(offset / self.dt + 1e-6)

    def _block(self, wanted: int) -> tuple[Floats, Floats]:
        """The path (steps + 1, d) and the increments (steps, d_y) of one block."""
        if wanted not in self._blocks:
            for block in range(max([0, *(b for b in self._starts if b <= wanted)]), wanted + 1):
                if len(self._blocks) >= self._capacity:
                    del self._blocks[next(iter(self._blocks))]
                self._blocks[block] = self._simulate(block)
                self._starts[block + 1] = self._blocks[block][0][-1].copy()
                # Saved states thin out with distance: going back n blocks costs about n more.
                self._starts = {
                    b: state for b, state in self._starts.items() if block - b <= 2 * (b & -b)
                } | {min(self._starts): self._starts[min(self._starts)]}
        return self._blocks[wanted]

    def _simulate(self, block: int) -> tuple[Floats, Floats]:
        model, steps, root = self.model, self._steps, math.sqrt(self.dt)
        # Time takes the particle's place in the counter, so that a block is drawn in one call.
        draw = address(self.seed, Purpose.TWIN)._replace(particle=block * steps)
        path = np.empty((steps + 1, model.dim))
        if block:
            path[0] = self._starts[block]
        else:
            path[0] = model.m0 + (model.P0_sqrt @ normals(draw, model.P0_sqrt.shape[1], 1))[:, 0]
        dW = normals(draw._replace(tag=draw.tag + SIGNAL), model.R1_sqrt.shape[1], steps, root)
        path[1:] = (model.R1_sqrt @ dW).T
        del dW
        with np.errstate(over="ignore", invalid="ignore"):
            for k in range(steps):
                x = path[k][:, None]
                x.flags.writeable = False
                path[k + 1] += path[k] + self.dt * model.tendency(x)[:, 0]
        if not np.isfinite(path[-1]).all():
            raise DivergenceError(
                f"the truth of the twin experiment overflowed before time "
                f"{(block + 1) * steps * self.dt:g}. Raise twin.level (now {self.level}), or "
                "check that the model is stable."
            )
        dY = model.C @ np.ascontiguousarray(path[:-1].T)
        dY = self.dt * dY
        dY += model.R2_sqrt @ normals(draw._replace(tag=draw.tag + SENSOR), self.dim, steps, root)
        return path, np.ascontiguousarray(dY.T)
