"""Dense readings, averaged into one for each cell."""

import numpy as np

from hpc_enkbf.core import InputError, Reckoning
from hpc_enkbf.core.time_axis import as_duration
from hpc_enkbf.io.rows import Rows
from hpc_enkbf.observations import Options
from hpc_enkbf.observations.instants import require_variances

_NUDGE = 1e-9
"""A reading on a cell's edge stays in the upper cell when rounding has moved it."""


def averaged(rows: Rows, options: Options) -> Rows:
    """Each field's values, times and positions, weighted by the inverse of their variances."""
    import pandas as pd

    rows, widths = rows.loaded(), np.ravel(options.cells or ()).astype(float)
    require_variances(rows.variance, rows.value, 0, rows.origin)
    if rows.C is not None or len(widths) != rows.coords.shape[1]:
        raise InputError(
            f"observations.cells is {options.cells}; expected a width for each of the "
            f"{rows.coords.shape[1]} coordinates of {rows.origin}, and no matrix C."
        )
    kept = ~np.isnan(rows.value)
    columns = {key: getattr(rows, key)[kept] for key in ("time", "value", "variance", "coords")}
    rows = rows._replace(**columns, field=None if rows.field is None else rows.field[kept])
    table = np.column_stack([rows.time, rows.coords, rows.value])
    if not len(table):
        return rows
    for k, axis in enumerate(rows.axes):
        if axis.role == "X" and axis.unit.startswith("deg"):
            table[:, 1 + k] %= 360
    axis_of_time = Reckoning.of(rows.labels.get("time_attributes", {}))
    duration = as_duration(options.cell_time or 0.0, axis_of_time, "observations.cell_time")
    places = [rows.time - rows.time.min(), *table[:, 1:-1].T]
    sizes = zip(places, [duration, *widths], strict=True)
    keys = [np.floor(place / size + _NUDGE) if size else place for place, size in sizes]
    keys += [] if rows.field is None else [rows.field]
    frame = pd.DataFrame(dict(enumerate(keys)))
    cell = frame.groupby(list(frame.columns)).ngroup().to_numpy()
    first = np.unique(cell, return_index=True)[1]
    precision = np.bincount(cell, 1 / rows.variance)
    weight = 1 / rows.variance / precision[cell]
    # Measured from a member of the cell, so that equal times stay exactly equal.
    shifts = (table - table[first][cell]).T
    mean = table[first] + np.column_stack([np.bincount(cell, weight * one) for one in shifts])
    mean[:, 1:-1] += rows.coords[first] - table[first, 1:-1]
    shared, rho = np.bincount(cell, weight * rows.variance**0.5) ** 2, options.cell_correlation
    return rows._replace(
        time=mean[:, 0],
        value=mean[:, -1],
        variance=(1 - rho) / precision + rho * shared,
        coords=mean[:, 1:-1],
        field=None if rows.field is None else rows.field[first],
    )
