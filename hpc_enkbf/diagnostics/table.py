"""The table of an analysis: each reading, what the ensemble made of it, and whether it was used."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy

from hpc_enkbf.core import Floats
from hpc_enkbf.observations.placing import Placed, Status

Table: TypeAlias = dict[str, Any]
_ROWS = 2**15


def joined(tables: Sequence[Table]) -> Table:
    """The rows of each in turn."""
    names = tables[0] if tables else ()
    return {name: np.concatenate([one[name] for one in tables]) for name in names}


def readings_table(
    placed: Placed, forecast: Floats, variance: Floats, analysis: Floats, ranks: Any = None
) -> Table:
    """Columns in the order of the points, from those for the rows that the ensemble predicts."""
    table, rows = placed.table, placed.readings.rows
    assert table.variance is not None

    def spread(values: Any, gap: Any = np.nan) -> Any:
        column = np.full(len(table.values), gap)
        column[rows] = values
        return column

    with np.errstate(invalid="ignore"):
        error = np.sqrt(table.variance)
    return {
        "time": placed.time,
        "coords": table.coords,
        **({} if table.fields is None else {"field": table.fields}),
        "value": table.values,
        "error": error,
        "forecast": spread(forecast),
        "forecast_sd": spread(np.sqrt(variance)),
        "analysis": spread(analysis),
        "used": placed.status == Status.USED,
        "status": placed.status,
        **({} if ranks is None else {"rank": spread(ranks, np.int32(-1))}),
    }


def ranks_among(predicted: Floats, placed: Placed, seed: int) -> Any:
    """How many members, each with an error drawn for it, read less. -1 where there is no value."""
    table, rows, rng = placed.table, placed.readings.rows, np.random.default_rng(seed)
    assert table.variance is not None and rows is not None
    ranks = np.empty(len(rows), np.int32)
    for top in range(0, len(rows), _ROWS):
        own, Y = rows[top : top + _ROWS], predicted[top : top + _ROWS]
        with np.errstate(invalid="ignore"):
            noise = rng.standard_normal(Y.shape, np.float32) * np.sqrt(table.variance[own, None])
        below = np.count_nonzero(Y + noise < table.values[own, None], axis=1)
        ranks[top : top + _ROWS] = np.where(np.isnan(table.values[own]), -1, below)
    return ranks


def normal_ranks(expected: Floats, count: int, placed: Placed, seed: int) -> Any:
    """Likewise among `count` normal members with the `expected` mean and variance."""
    table, rows = placed.table, placed.readings.rows
    assert table.variance is not None
    with np.errstate(invalid="ignore"):
        below = scipy.special.ndtr(
            (table.values[rows] - expected[0]) / np.sqrt(expected[1] + table.variance[rows])
        )
    ranks = np.random.default_rng(seed).binomial(count, np.nan_to_num(below))
    return np.where(np.isnan(table.values[rows]), -1, ranks).astype(np.int32)
