"""The compiled entry point of a step: one phase at a time, or many whole steps in one call."""

import math
from typing import Any, NamedTuple

from ..core.arrays import Floats
from . import covariance, taming, tile_covariance, tile_update, update
from .draw import Draw
from .jit import Kernel, by_type, inline
from .rows import subtract_within
from .tables import Batch, Inputs, Move, Rule, Tables, Tiles, Work

COMPARE, MEASURE, FINISH, UPDATE = 1, 2, 4, 8
"""The phases of a step, in order. Ranks sum their results after MEASURE and after UPDATE."""
SPLIT, IN_PARTS, QUIET, ADDING = 16, 32, 64, 128
"""How they run. SPLIT also writes the fresh noise n to the kick. IN_PARTS measures cov(x - n) +
cov(n). QUIET is SPLIT on even steps and IN_PARTS on odd ones. With ADDING, the spare and the kick
already hold terms that were computed elsewhere."""
CENTRE = 256
"""After the update, take the mean of its noise out again. For an ensemble on one rank."""


class Arrays(NamedTuple):
    """An ensemble and its buffers.

    `drift` and the two `observed` stand in for the state where Python has applied an operator
    already; the table of that operator is then the identity. Otherwise they are empty.
    """

    state: Batch
    spare: Batch
    kick: Batch
    drift: Floats
    observed: Batch
    observed_kick: Batch
    tally: Floats  # rows: summed innovations, time seen and log-likelihood, per sensor


_predict = by_type({Tables: covariance.predict, Tiles: tile_covariance.predict})
_measure = by_type({Tables: covariance.measure, Tiles: tile_covariance.measure})
_finish = by_type({Tables: taming.finish, Tiles: tile_covariance.finish})
_update = by_type({Tables: update.update, Tiles: tile_update.update})


@inline
def _row(array: Floats, step: int) -> int:
    return min(step, len(array) - 1)


def _sweep(
    phases: int,
    tables: Any,
    work: Work,
    rule: Rule,
    arrays: Arrays,
    inputs: Inputs,
    draw: Draw,
    start: int,
    stop: int,
) -> int:
    """Run `phases` of the steps in rows `start:stop` of `inputs`; `draw` addresses row 0.

    The state and the spare trade places after each step. Returns the row after the last step
    taken, which is short of `stop` if a mean is no longer finite.
    """
    state, spare, kick = arrays.state, arrays.spare, arrays.kick
    for k in range(start, stop):
        now = Draw(draw.seed, draw.tag, draw.step + k * draw.span, draw.span, draw.particle)
        how = phases
        if phases & QUIET:
            how |= IN_PARTS if now.step % 2 else SPLIT
        given, scale = len(arrays.observed.values) > 0, inputs.scale[_row(inputs.scale, k)]
        move = Move(
            state,
            spare,
            kick,
            arrays.drift if len(arrays.drift) else state.values,
            arrays.observed if given else state,
            arrays.observed_kick if given else kick,
            scale,
            inputs.first_share[_row(inputs.first_share, k)],
            inputs.inflation[_row(inputs.inflation, k)],
            inputs.forcing[_row(inputs.forcing, k)],
            how & SPLIT > 0,
            how & IN_PARTS > 0,
            how & ADDING > 0,
        )
        if phases & COMPARE:  # the mean's innovation, and the diagnostics
            _predict(tables, move.observed.mean, work.predicted)
            y, seen, tally = inputs.y[k], inputs.seen[_row(inputs.seen, k)], arrays.tally
            for j in range(len(y)):
                rate = scale[j] * work.predicted[j]
                work.residual[j] = y[j] - rate * rule.dt
                tally[0, j] += seen[j] * work.residual[j]
                tally[1, j] += seen[j] * seen[j] * rule.dt
                tally[2, j] += rate * (y[j] - rate * rule.dt / 2)
        if phases & MEASURE:
            if move.in_parts:
                _predict(tables, move.observed_kick.mean, work.shift)
            _measure(tables, work, rule, move)
        if phases & FINISH:
            _finish(tables, work, rule, move)
        if phases & UPDATE:
            _update(tables, work, rule, move, now)
            state, spare = spare, state
            if phases & CENTRE:
                subtract_within(state.values, rule.local, kick.mean)
                for i in range(len(state.mean)):
                    state.mean[i] -= kick.mean[i]
            finite = True
            for i in range(len(state.mean)):
                finite &= math.isfinite(state.mean[i])
            if not finite:
                return k + 1
    return stop


SWEEPS = {Tables: Kernel(_sweep, "a step"), Tiles: Kernel(_sweep, "a step on dense blocks")}
"""By the type of the tables. Only one that is called is compiled."""
