"""From the summed products to the gain: `work.cross` times `work.column`, column by column."""

from .draw import GROUP
from .jit import inline, routine
from .tables import Rule, Tables, Work


@inline
def _divide_columns(tables: Tables, work: Work, rule: Rule) -> None:
    """Divide column j by 1 + dt sum_i |S_ij|, from one triangle of the tapered S = H P H^T."""
    column, start, group = work.column, tables.inner.start, tables.sensors.group
    for j in range(len(column)):
        column[j] = 0.0
    for row in range(len(start) - 1):
        if start[row] < start[row + 1]:
            # A row ends with its diagonal entry, which counts once.
            own = abs(work.inner[start[row + 1] - 1])
            for entry in range(start[row], start[row + 1] - 1):
                size = abs(work.inner[entry])
                column[tables.partner[entry]] += size
                own += size
            column[GROUP * group[row // GROUP] + row % GROUP] += own
    for j in range(len(column)):
        column[j] = 1.0 / (rule.size - 1 + rule.dt * column[j])


@inline
def _solve(tables: Tables, work: Work, rule: Rule) -> None:
    """Multiply the full `cross` by (I + dt S)^-1, by a Cholesky factor made in place of S."""
    sensors, L, start, K = len(work.column), work.inner, tables.inner.start, work.cross
    weight = rule.dt / (rule.size - 1)
    for i in range(sensors):
        for j in range(i + 1):
            value = weight * L[start[i] + j] + (i == j)
            for k in range(j):
                value -= L[start[i] + k] * L[start[j] + k]
            # The diagonal is kept inverted.
            L[start[i] + j] = 1.0 / value**0.5 if i == j else value * L[start[j] + j]
    end = tables.cross.start[len(tables.cross.start) - 1]
    for i in range(sensors):
        for row in range(0, end, sensors):
            value = K[row + i]
            for k in range(i):
                value -= L[start[i] + k] * K[row + k]
            K[row + i] = value * L[start[i] + i]
    for i in range(sensors - 1, -1, -1):
        for row in range(0, end, sensors):
            value = K[row + i]
            for k in range(i + 1, sensors):
                value -= L[start[k] + i] * K[row + k]
            K[row + i] = value * L[start[i] + i]


@routine
def finish_gain(tables: Tables, work: Work, rule: Rule) -> None:
    """Apply the divisor N - 1 and, for the tamed scheme, the taming."""
    if rule.tamed and rule.localized:
        _divide_columns(tables, work, rule)
        return
    for j in range(len(work.column)):
        work.column[j] = 1.0 / (rule.size - 1)
    if rule.tamed:
        _solve(tables, work, rule)
