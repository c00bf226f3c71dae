"""The compiled entry point of a step: one phase at a time, or many whole steps in one call."""

import math
from typing import NamedTuple

from ..arrays import Floats
from .covariance import measure
from .draw import Draw
from .jit import Kernel, routine
from .rows import dot, row_of
from .tables import Batch, Inputs, Rule, Tables, Work
from .taming import finish_gain
from .tile_covariance import measure_tiles
from .tile_update import update_tiles
from .update import Move, update

COMPARE, MEASURE, FINISH, UPDATE = 1, 2, 4, 8
"""The phases of a step, in order. Ranks sum their results after MEASURE and after UPDATE."""
SPLIT, IN_PARTS, QUIET, ADDING = 16, 32, 64, 128
"""How they run. SPLIT also writes the fresh noise n to the kick. IN_PARTS measures cov(x - n) +
cov(n). QUIET is SPLIT on even steps and IN_PARTS on odd ones. With ADDING, the spare and the kick
already hold terms that were computed elsewhere."""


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


@routine
def _compare(
    tables: Tables, work: Work, dt: float, mean: Floats, inputs: Inputs, k: int, tally: Floats
) -> None:
    """Set the predicted observations and the mean's innovation, and add to the diagnostics."""
    y, scale = inputs.y[k], inputs.scale[row_of(inputs.scale, k)]
    seen = inputs.seen[row_of(inputs.seen, k)]
    for j in range(len(y)):
        work.predicted[j] = dot(tables.H, j, mean)
    for j in range(len(y)):
        rate = scale[j] * work.predicted[j]
        work.residual[j] = y[j] - rate * dt
        tally[0, j] += seen[j] * work.residual[j]
        tally[1, j] += seen[j] * seen[j] * dt
        tally[2, j] += rate * (y[j] - rate * dt / 2)


@Kernel
def sweep(
    phases: int,
    tables: Tables,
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
        split, in_parts, adding = how & SPLIT > 0, how & IN_PARTS > 0, how & ADDING > 0
        scale = inputs.scale[row_of(inputs.scale, k)]
        given = len(arrays.observed.values) > 0
        observed = arrays.observed if given else state
        if phases & COMPARE:
            _compare(tables, work, rule.dt, observed.mean, inputs, k, arrays.tally)
        tiled = len(tables.tiles.state) > 0 and not given
        if phases & MEASURE and tiled:
            measure_tiles(tables, work, rule, state, kick, scale, in_parts)
        elif phases & MEASURE:
            observed_kick = arrays.observed_kick if given else kick
            measure(tables, work, rule, state, kick, observed, observed_kick, scale, in_parts)
        if phases & FINISH:
            finish_gain(tables, work, rule)
        if phases & UPDATE:
            drift = arrays.drift if len(arrays.drift) else state.values
            forcing = inputs.forcing[row_of(inputs.forcing, k)]
            move = Move(state, drift, forcing, observed.values, spare, kick, split, adding)
            first_share = inputs.first_share[row_of(inputs.first_share, k)]
            inflation = inputs.inflation[row_of(inputs.inflation, k)]
            if tiled:
                update_tiles(tables, work, rule, move, now, scale, first_share, inflation)
            else:
                update(tables, work, rule, move, now, scale, first_share, inflation)
            state, spare = spare, state
            finite = True
            for i in range(len(state.mean)):
                finite &= math.isfinite(state.mean[i])
            if not finite:
                return k + 1
    return stop
