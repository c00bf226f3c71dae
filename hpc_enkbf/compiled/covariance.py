"""The first pass of a step: sums over particles for the entries of P H^T and H P H^T."""

from typing import Any

from ..arrays import Floats
from .draw import GROUP
from .jit import inline, routine
from .rows import STRIDE, combine, dot, each, fetch_ahead, fetch_due, fetch_entries, fetch_numbers
from .simd import (
    NARROW,
    TWIN,
    WIDE,
    fma,
    keep,
    load,
    narrow,
    per_row,
    quad,
    store,
    totals,
    twin,
    wide,
)
from .tables import Batch, Rule, Sparse, Tables, Work


@inline
def four_products(rows: Floats, left: int, others: Any, width: int) -> Any:
    """The inner products of row `left` with four `others`, as one vector."""
    a = b = c = d = narrow()
    for p in range(0, width, NARROW):
        factor = load(a, rows, left, p)
        a = fma(load(a, rows, others[0], p), factor, a)
        b = fma(load(a, rows, others[1], p), factor, b)
        c = fma(load(a, rows, others[2], p), factor, c)
        d = fma(load(a, rows, others[3], p), factor, d)
    return totals(a, b, c, d)


@inline
def products(
    sums: Floats, pattern: Sparse, row: int, rows: Floats, left: int, width: int, add: bool
) -> None:
    """Multiply scratch row `left` with each scratch row that `pattern[row]` names, four at a time.

    The last four may run into the next row's entries, or into the arrays' padding.
    """
    end = pattern.start[row + 1]
    for entry in range(pattern.start[row], end, 4):
        column = pattern.column
        others = column[entry], column[entry + 1], column[entry + 2], column[entry + 3]
        result = four_products(rows, left, others, width) * load(quad(), pattern.value, 0, entry)
        if add:
            result = load(result, sums, 0, entry) + keep(result, end - entry)
        store(sums, 0, entry, result)


@inline
def put_anomalies(
    rows: Floats, slot: int, p: int, width: int, x: Any, n: Any, in_parts: bool
) -> None:
    """Store anomalies. Where they are x = D + n in parts, store D and n side by side."""
    if in_parts:
        store(rows, slot, p, x - n)
        store(rows, slot, width + p, n)
    else:
        store(rows, slot, p, x)


@inline
def observed_anomaly(
    like: Any, H: Sparse, j: int, values: Floats, at: int, mean: Any, scale: Any
) -> Any:
    """Row j of `scale * (H values - mean)`."""
    return (combine(like, H, H.value, j, values, at) - mean) * scale


@inline
def _observe(like: Any, row: Any, at: int, shift: Any, in_parts: bool) -> tuple[Any, Any]:
    """A sensor's anomalies of the state and, if `in_parts`, of the kick, whose mean is `shift`."""
    H, j, state, kick, predicted, scale = row
    factor = each(like, scale, j)
    x = observed_anomaly(like, H, j, state, at, each(like, predicted, j), factor)
    return x, observed_anomaly(like, H, j, kick, at, shift, factor) if in_parts else x


@routine
def measure(
    tables: Tables,
    work: Work,
    rule: Rule,
    state: Batch,
    kick: Batch,
    observed: Batch,
    observed_kick: Batch,
    scale: Floats,
    in_parts: bool,
) -> None:
    """Fill `work.cross` and `work.inner` with this rank's tapered sums.

    H acts on `observed`. With `in_parts`, the state is D + n with n = `kick`, and the sums are
    those of cov(D) + cov(n).
    """
    H, feed, rows = tables.H, tables.sensors, work.sensors
    x, sensors = state.values, len(work.predicted)
    for first in range(0, x.shape[1], rule.panel):
        width = min(rule.panel, x.shape[1] - first)
        both = 2 * width if in_parts else width
        live = min(rule.local - first, width)
        bulk = live - live % WIDE
        for i in range(len(x)):
            if fetch_due(i, len(x)):
                j = GROUP * feed.due[i]
                fetch_entries(H, H.value, j, STRIDE)
                fetch_entries(tables.cross, tables.cross.value, i, STRIDE)
                fetch_entries(tables.cross, work.cross, i, STRIDE)
                fetch_numbers(work.predicted, j)
                fetch_numbers(scale, j)
                fetch_numbers(state.mean, i)
            for position in range(feed.due[i], feed.due[i + 1]):
                for lane in range(min(GROUP, sensors - GROUP * feed.group[position])):
                    j, slot = GROUP * feed.group[position] + lane, feed.slot[position] + lane
                    shift = dot(H, j, observed_kick.mean) if in_parts else 0.0
                    row_j = H, j, observed.values, observed_kick.values, work.predicted, scale
                    if not H.paired[j]:
                        for p in range(0, bulk, WIDE):
                            h, g = _observe(wide(), row_j, first + p, shift, in_parts)
                            put_anomalies(rows, slot, p, width, h, g, in_parts)
                    elif j % 2 == 0:
                        second = dot(H, j + 1, observed_kick.mean) if in_parts else 0.0
                        shifts = per_row(twin(), shift, second)
                        for p in range(0, bulk, TWIN):
                            a, b = _observe(twin(), row_j, first + p, shifts, in_parts)
                            put_anomalies(rows, slot, p, width, a, b, in_parts)
                    for p in range(bulk, width, NARROW):
                        u, v = _observe(narrow(), row_j, first + p, shift, in_parts)
                        put_anomalies(
                            rows, slot, p, width, keep(u, live - p), keep(v, live - p), in_parts
                        )
                    if rule.tamed:
                        row = GROUP * position + lane
                        products(work.inner, tables.inner, row, rows, slot, both, first > 0)
            # The padding needs no mask here: it meets the zeros of the observed rows.
            mean, shift = state.mean[i], kick.mean[i]
            for p in range(0, width, NARROW):
                fetch_ahead(x, i, first + p, NARROW)
                u = v = load(narrow(), x, i, first + p) - mean
                if in_parts:
                    fetch_ahead(kick.values, i, first + p, NARROW)
                    v = load(u, kick.values, i, first + p) - shift
                put_anomalies(rows, 0, p, width, u, v, in_parts)
            products(work.cross, tables.cross, i, rows, 0, both, first > 0)
