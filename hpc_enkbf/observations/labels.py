"""What data say of their own columns, and how those are matched to a model's sensors."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.core import Floats, InputError, Ints, role_of
from hpc_enkbf.models import Model
from hpc_enkbf.space import placed, wrap

_BY_POSITION = (
    'If the columns are in the order of C\'s rows anyway, set observations.match = "position".'
)


class Labels(NamedTuple):
    """Each may be absent."""

    names: tuple[str, ...] = ()
    coords: Floats | None = None  # a row for each column
    axes: tuple[str, ...] = ()  # the role of each coordinate; see `cf.role_of`
    variables: Any = None  # the name of the one that each column comes from
    by_name: bool = False  # whether the order of the columns means nothing
    match: str = "labels"
    units: Any = None  # that of each column, or ""


def axis_roles(model: Model) -> list[str] | None:
    """Those of the model's coordinates, if it says."""
    if model.coord_names is not None:
        return [role_of(name) for name in model.coord_names]
    coords = model.state_coords if model.obs_coords is None else model.obs_coords
    spherical = model.metric == "sphere"
    return list("XYZ"[: coords.shape[1]]) if spherical and coords is not None else None


def columns_for(labels: Labels, model: Model, origin: str) -> Ints | None:
    """The column of each sensor, or None if the two sides share no labels."""
    if labels.match == "position":
        return None
    if labels.names and model.sensor_names is not None:
        return _by_name(labels.names, model.sensor_names.tolist(), origin)
    sensors = model.obs_coords
    if labels.coords is not None and sensors is not None and placed(sensors).any():
        return _by_place(labels, labels.coords, model, sensors, origin)
    if labels.by_name and len(labels.names) > 1:
        raise InputError(
            f"{origin} has the stations {', '.join(labels.names[:8])}, but the model does not say "
            "which row of C each is. Give it sensor_names or, if its rows are in the alphabetical "
            'order of those, set observations.match = "position".'
        )
    return None


def _by_name(names: tuple[str, ...], wanted: list[str], origin: str) -> Ints:
    places: dict[str, list[int]] = {}
    for column, name in enumerate(names):
        places.setdefault(name, []).append(column)
    for name in wanted:
        if len(places.get(name, ())) != 1:
            raise InputError(
                f"{origin} has {len(places.get(name, ()))} columns for the model's sensor "
                f"{name!r}; expected one. It has "
                f"{', '.join(names[:8])}{', ...' * (len(names) > 8)}. {_BY_POSITION}"
            )
    return np.array([places[name][0] for name in wanted])


def _by_place(labels: Labels, coords: Floats, model: Model, sensors: Floats, origin: str) -> Ints:
    count, roles = sensors.shape[1], axis_roles(model)
    orders = [
        order
        for order in itertools.permutations(range(coords.shape[1]), count)
        # An axis can be left out if it tells no two columns apart.
        if coords.shape[1] == count
        or len(np.unique(coords[:, order], axis=0)) == len(np.unique(coords, axis=0))
    ]
    named = [order for order in orders if [labels.axes[k] for k in order] == roles]
    tried = [_Match(labels, coords, order, model, sensors) for order in named or orders]
    fitting = [one for one in tried if (one.columns >= 0).all()]
    if fitting and all((one.columns == fitting[0].columns).all() for one in fitting):
        return fitting[0].columns
    if fitting:
        raise InputError(
            f"{origin} has the axes {', '.join(labels.axes)}, and the model's obs_coords fit them "
            'in more than one order. Give the model coord_names, such as ["lon", "lat"].'
        )
    found = f"has {coords.shape[1]} coordinates for each column, "
    found += f"and the model's obs_coords have {count}"
    if tried:
        best = max(tried, key=lambda one: np.count_nonzero(one.columns >= 0))
        lost = np.flatnonzero(best.columns < 0)
        found = (
            f"has no column of its own for {len(lost)} of the {len(sensors)} sensors, such as "
            f"number {lost[0]} at {sensors[lost[0]]}. Its axes {', '.join(labels.axes)} span "
            f"{np.nanmin(coords, axis=0)} to {np.nanmax(coords, axis=0)}"
        )
    raise InputError(f"{origin} {found}. Check their units and grids. {_BY_POSITION}")


class _Match:
    """`columns` has each sensor's, or -1, if the data's axes are taken in this `order`."""

    def __init__(
        self, labels: Labels, coords: Floats, order: Any, model: Model, sensors: Floats
    ) -> None:
        from scipy.spatial import KDTree

        coords, known, self.columns = coords[:, order], placed(sensors), np.full(len(sensors), -1)
        period = np.zeros(len(order)) if model.period is None else model.period.copy()
        for axis, k in enumerate(order):
            longitude = labels.axes[k] == "X" and "Y" in labels.axes
            if longitude and np.nanmax(np.abs(coords[:, axis])) <= 360:
                period[axis] = period[axis] or 360.0
        # In units of what counts as the same place: single precision, or a sliver of a cell.
        cells = [np.diff(np.unique(column[np.isfinite(column)])) for column in coords.T]
        unit = np.array([np.median(cell) if len(cell) else 0.0 for cell in cells]) * 1e-2
        unit += 3e-7 * np.maximum(np.nanmax(np.abs(coords), axis=0), period) + 1e-300
        there = np.flatnonzero(np.isfinite(coords).all(axis=1))
        columns = wrap(coords[there] / unit, period / unit)
        places, group = np.unique(columns, axis=0, return_inverse=True)
        tree = KDTree(places, boxsize=period / unit if period.any() else None)
        wanted = wrap(sensors[known] / unit, period / unit)
        distance, nearest = tree.query(wanted, p=np.inf, distance_upper_bound=1)
        rows, nearest = np.flatnonzero(known)[distance <= 1], nearest[distance <= 1]
        group = group.ravel()

        fields = sensor_fields(model)
        variables = labels.variables
        if fields is not None and variables is not None and set(fields[rows]) <= set(variables):
            names, kind = np.unique(np.append(variables[there], fields[rows]), return_inverse=True)
            group = len(names) * group + kind[: len(there)]
            nearest = len(names) * nearest + kind[len(there) :]
        # Sensors that share a place take its columns in turn, and must be as many.
        by_column, by_sensor = np.argsort(group, kind="stable"), np.argsort(nearest, kind="stable")
        group, nearest = group[by_column], nearest[by_sensor]
        first, before = np.searchsorted(group, nearest), np.searchsorted(nearest, nearest)
        offered = np.searchsorted(group, nearest, "right") - first
        even = offered == np.searchsorted(nearest, nearest, "right") - before
        turn = first + np.arange(len(nearest)) - before
        self.columns[rows[by_sensor][even]] = there[by_column[turn[even]]]
        if len(nowhere := np.setdiff1d(np.arange(len(coords)), there)) == np.count_nonzero(~known):
            self.columns[~known] = nowhere


def sensor_fields(model: Model) -> Any:
    """The field of the first state that each sensor reads."""
    C = model.C
    if model.state_fields is None or not isinstance(C, csr_array) or not np.diff(C.indptr).all():
        return None
    return model.state_fields[C.indices[C.indptr[:-1]]]
