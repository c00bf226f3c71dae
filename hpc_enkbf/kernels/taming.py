"""From the summed products to the gain: `work.cross` times `work.column`, column by column."""

import math

from ..core.arrays import Floats, Indices
from .blocks import PATCH
from .jit import inline
from .simd import load, quad, store
from .tables import Move, Rule, Tables, Work


@inline
def _sums_of_triangle(
    start: Indices, partner: Indices, groups: Indices, S: Floats, out: Floats
) -> None:
    """out[j] = sum_i |S_ij|. An entry between two groups is stored once, and counts twice."""
    for j in range(len(out)):
        out[j] = 0.0
    for position in range(len(groups)):
        first = PATCH * groups[position]
        for entry in range(start[position], start[position + 1]):
            other = partner[entry]
            for lane in range(min(PATCH, len(out) - first)):
                size = abs(S[PATCH * entry + lane])
                out[first + lane] += size
                if other // PATCH != groups[position]:
                    out[other] += size


@inline
def _solve(K: Floats, end: int, L: Floats, start: Indices, sensors: int, weight: float) -> None:
    """Multiply the full K by (I + weight S)^-1, by a Cholesky factor L made in place of S."""
    for i in range(sensors):
        row = PATCH * start[i // PATCH] + i % PATCH
        for j in range(i + 1):
            other = PATCH * start[j // PATCH] + j % PATCH
            value = weight * L[row + PATCH * j] + (i == j)
            for k in range(j):
                value -= L[row + PATCH * k] * L[other + PATCH * k]
            # The diagonal is kept inverted.
            L[row + PATCH * j] = 1.0 / math.sqrt(value) if i == j else value * L[other + PATCH * j]
    for turn in range(2 * sensors):  # forward, and then back
        back = turn >= sensors
        i = 2 * sensors - 1 - turn if back else turn
        row = PATCH * start[i // PATCH] + i % PATCH
        for patch in range(0, end, sensors):
            values = load(quad(), K, 0, PATCH * (patch + i))
            for k in range(i + 1 if back else 0, sensors if back else i):
                at = PATCH * (start[k // PATCH] + i) + k % PATCH if back else row + PATCH * k
                values = values - load(values, K, 0, PATCH * (patch + k)) * L[at]
            store(K, 0, PATCH * (patch + i), values * L[row + PATCH * i])


def finish(tables: Tables, work: Work, rule: Rule, move: Move) -> None:
    """Apply the divisor N - 1 and, for the tamed scheme, the taming.

    With a taper that divides column j by 1 + dt sum_i |S_ij|, where S is the tapered H P H^T.
    """
    column, start, K = work.column, tables.cross.start, work.cross
    if not (rule.tamed and rule.localized):
        for j in range(len(column)):
            column[j] = 1.0 / (rule.size - 1)
        if rule.tamed:
            weight = rule.dt / (rule.size - 1)
            _solve(K, start[len(start) - 1], work.inner, tables.inner.start, len(column), weight)
        return
    if len(tables.read):
        for k in range(len(tables.rows) if rule.local < rule.size else 0):  # Ranks have added to K.
            size = 0.0
            for entry in range(start[k // PATCH], start[k // PATCH + 1]):
                size += abs(K[PATCH * entry + k % PATCH])
            work.reach[tables.rows[k]] = size
        for j in range(len(column)):
            column[j] = abs(move.scale[j] * tables.factor[j]) * work.reach[tables.read[j]]
    else:
        groups = tables.sensors.group[: len(tables.inner.start) - 1]
        _sums_of_triangle(tables.inner.start, tables.partner, groups, work.inner, column)
    for j in range(len(column)):
        column[j] = 1.0 / (rule.size - 1 + rule.dt * column[j])
