"""A twin experiment: the truth and its observations, simulated as they are asked for."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

import numpy as np

from hpc_enkbf.core import DivergenceError, Floats, InputError, StepFailure
from hpc_enkbf.kernels.draw import SENSOR, SIGNAL
from hpc_enkbf.models import Model, StabilityCheck, Submodel, draw_prior
from hpc_enkbf.models.hierarchy import require_one_model
from hpc_enkbf.models.integrators import INTEGRATORS
from hpc_enkbf.noise import MAX_LEVEL, Components, Purpose, address, round_up

DEFAULT_LEVEL = 8
_AFFORDABLE = 16
"""The finest level, and the logarithm of the most steps, that is taken without need."""
_BLOCK = 2**17  # doubles, and at least 8 steps
_CACHE = 2**23  # doubles


def _resolving(rate: float, unit: float) -> int:
    """The first level, from the default on, whose step times `rate` is at most 1/8."""
    return max(DEFAULT_LEVEL, math.ceil(math.log2(8 * unit * rate or 1)))


def explicit_level(model: Model, unit: float) -> int:
    """The level at which Euler steps resolve all of A."""
    level = _resolving(model.drift_bound() or 0.0, unit)
    if level <= _AFFORDABLE:
        return level
    return _resolving(StabilityCheck(model, 0, unit).fastest, unit)


def default_level(model: Model, unit: float, horizon: float | None = None) -> int:
    """Explicit steps where those are affordable, and otherwise steps that resolve the slow modes.

    With a `horizon`, the level also allows for a unit that is far from the model's time scales.
    """
    level, judge = explicit_level(model, unit), StabilityCheck(model, 0.0, horizon or unit)
    if level > _AFFORDABLE or judge.runaway("euler", unit * 2.0**-level):
        level = _resolving(judge.slow, unit)
    if horizon is None:
        return level
    whole = math.ceil(math.log2(unit / horizon))
    needed = math.ceil(math.log2(256 * unit * judge.fastest)) if judge.fastest else whole
    return max(whole + 4, min(level, max(needed, whole + _AFFORDABLE)))


class Twin:
    """A simulated truth and its continuous data, which runs take as their observations.

    The path depends on the model, the seed, the step and the integrator alone. A stretch that is
    asked for again is simulated from a nearby saved state, so memory does not grow with time.

    Args:
        model, seed: The `Model` to simulate from time 0, and the seed of its noise.
        unit, level: The step is unit · 2^-level. By default the unit is 1, and the level is chosen.
        integrator: "euler", "rk4", "implicit", or by default "auto", for a stable one.
        horizon: The time up to which those choices are to be accurate. By default only stable.
    """

    start = 0.0
    duration = math.inf
    divisible = True
    """Whether subdomains can step the truth. Otherwise each rank is quicker with all of it."""

    def __init__(
        self,
        model: Model,
        seed: int,
        unit: float = 1.0,
        level: int | None = None,
        integrator: str = "auto",
        horizon: float | None = None,
    ) -> None:
        require_one_model(model, "A twin")
        judge = StabilityCheck(model, 0.0, horizon or unit, lambda: math.inf)
        level = default_level(model, unit, horizon) if level is None else level
        if abs(level) > MAX_LEVEL:
            raise InputError(
                f"twin.level is {level}; expected {-MAX_LEVEL} to {MAX_LEVEL}. If it was left out, "
                "make time.unit a time scale of the model."
            )
        if integrator not in ("auto", *INTEGRATORS):
            raise InputError(
                f"twin.integrator is {integrator!r}; expected one of {['auto', *INTEGRATORS]}."
            )
        if integrator == "auto":
            dt = unit * 2.0**-level
            long = horizon is not None or judge.runaway("euler", dt)
            integrator = judge.choose(dt, dt) if long else "euler"
        self.model, self.seed, self.dim, self._unit = model, seed, model.obs_dim, unit
        self._steps = min(64, round_up(max(1, _BLOCK // (model.dim + self.dim))))
        self._capacity = max(2, _CACHE // (self._steps * (model.dim + self.dim)))
        self.subdomain = Submodel(model)
        """The rows that this rank simulates."""
        self._joined, self._errors = 1, Components(self.dim)
        self.set_steps(level, integrator)

    def on(self, subdomain: Submodel) -> Self:
        """The same path on a subdomain. Reading it is collective over the subdomain's team."""
        part = copy.copy(self)
        part.subdomain, part.dim = subdomain, subdomain.model.obs_dim
        part._capacity = max(2, int(_CACHE / self._steps / subdomain.row_doubles))
        # A small subdomain hands on several blocks at once, as each handover has a fixed cost.
        ranks, rows = subdomain.comm.size, self.model.dim + self.model.obs_dim
        part._joined = max(1, min(ranks, ranks * _BLOCK // (self._steps * rows)))
        part._errors = Components(subdomain.sensors.drawn(part.dim))
        part.set_steps(self.level, self.integrator)
        return part

    def set_steps(self, level: int, integrator: str) -> None:
        """Start the path anew with these steps."""
        self.level, self.dt = level, self._unit * 2.0**-level
        self.integrator, self._dynamics = integrator, self.subdomain.integrator(integrator)
        self._starts: dict[int, Floats] = {}
        self._blocks: dict[int, tuple[Floats, Floats]] = {}

    def pieces(self, t0: float, t1: float) -> Iterator[tuple[Floats, Floats]]:
        """Interval edges and increments that cover [t0, t1]."""
        first = math.floor(t0 / self.dt * (1 + 1e-12))
        stop = math.ceil(t1 / self.dt * (1 - 1e-12))
        stop = max(stop, first + 1)
        length = self._joined * self._steps
        for top in range(first - first % self._steps, stop, length):
            low, high = max(first, top), min(stop, top + length)
            edges = np.arange(low, high + 1, dtype=np.float64) * self.dt
            dY = [self._block(step // self._steps)[1] for step in range(top, high, self._steps)]
            yield edges, (np.vstack(dY) if len(dY) > 1 else dY[0])[low - top : high - top]

    def truth(self, offset: float) -> Floats:
        """The signal at the time `offset`, shaped (d,), linear between the simulation's steps."""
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
        subdomain, steps, root = self.subdomain, self._steps, math.sqrt(self.dt)
        # Time takes the particle's place in the counter, so that a block is drawn in one call.
        draw = address(self.seed, Purpose.TWIN)._replace(particle=block * steps)
        path = np.empty((steps + 1, subdomain.model.dim))
        if block:
            path[0] = self._starts[block]
        else:
            draw_prior(self.model, draw, path[0][:, None], subdomain.states)
            if subdomain.bounds:
                path[0] = subdomain.bounds.clipped(path[0])
        signal = draw._replace(tag=draw.tag + SIGNAL)
        path[1:] = subdomain.noise(subdomain.model.R1_sqrt, signal, steps, root).T
        with in_truth():
            for k in range(steps):
                x, noise = path[k][:, None], path[k + 1][:, None]
                t = (block * steps + k) * self.dt
                if self._dynamics.takes_noise:
                    noise[:] = self._dynamics.advance(x + noise, t, self.dt)
                else:
                    noise += self._dynamics.advance(x, t, self.dt)
                if subdomain.bounds:
                    noise[:] = subdomain.bounds.clipped(noise)
        subdomain.fill(path.T)
        if subdomain.comm.max(not np.isfinite(path[-1]).all()):
            raise DivergenceError(
                f"the truth of the twin experiment overflowed before time "
                f"{(block + 1) * steps * self.dt:g}. Raise twin.level (now {self.level}), or "
                "check that the model is stable."
            )
        return path, self._increments(path, block * steps)

    def _increments(self, path: Floats, first: int) -> Floats:
        draw = address(self.seed, Purpose.TWIN)._replace(particle=first)
        dY = self._errors.normals(draw._replace(tag=draw.tag + SENSOR), len(path) - 1, self.dt**0.5)
        dY = self.subdomain.model.R2_sqrt @ dY
        states = np.ascontiguousarray(path[:-1].T)
        with in_truth():
            exact = self.subdomain.predict(states, first * self.dt)
        dY += self.dt * exact
        return np.ascontiguousarray(dY.T)


@contextmanager
def in_truth() -> Iterator[None]:
    """Report a failure of the model's functions as the truth's."""
    try:
        with np.errstate(all="ignore"):
            yield
    except StepFailure as failure:
        raise DivergenceError(f"in the truth of the twin experiment, {failure}") from None
