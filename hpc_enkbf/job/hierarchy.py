"""From a `[model]` table of the kind "hierarchy", and its models, to the `Hierarchy`."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import numpy as np

from hpc_enkbf.core import Floats, InputError
from hpc_enkbf.io.matrices import read_matrix
from hpc_enkbf.job.functions import load_function, names_function, source_file
from hpc_enkbf.job.model_tables import FixedTable, HierarchyTable, ModelTable, OwnModel
from hpc_enkbf.job.models import NETCDF, model_files, space_in
from hpc_enkbf.linalg import row_norms
from hpc_enkbf.models import Model, draw_prior
from hpc_enkbf.models.hierarchy import FixedEnsemble, Hierarchy
from hpc_enkbf.noise import Purpose, address
from hpc_enkbf.space import Space
from hpc_enkbf.space.fields import MEMBER

_SAMPLES = 8


@contextmanager
def in_level(level: int | None) -> Iterator[None]:
    """Say which table, if any of several, a mistake is in."""
    try:
        yield
    except InputError as error:
        if level is None:
            raise
        raise InputError(f"In model.models[{level}]: {error}") from error


def hierarchy_of(table: HierarchyTable, built: Mapping[int, Model], folder: Path) -> Hierarchy:
    """Around the models that are `built`, by their levels."""
    levels: list[Model | FixedEnsemble] = []
    space = None
    for k, own in reversed(list(enumerate(table.models))):
        with in_level(k):
            levels.insert(
                0, _fixed(own, folder, space) if isinstance(own, FixedTable) else built[k]
            )
        space = levels[0].space or (space if isinstance(own, FixedTable) else None)
    prolong, restrict = (_carriers(table, key, folder) for key in ("prolong", "restrict"))
    hierarchy = Hierarchy(levels, prolong, restrict, table.steps, table.weights)
    for k, model in built.items():
        own_table = isinstance(table.models[k], OwnModel) and model is not hierarchy.finest
        if own_table and not (model.m0.any() or row_norms(model.P0_sqrt).any()):
            _lend_prior(hierarchy, k, cast(Model, hierarchy.models[k]))
    return hierarchy


def files_named(table: ModelTable | HierarchyTable | FixedTable, folder: Path) -> list[Path]:
    """All that the table reads."""
    if isinstance(table, FixedTable):
        names = table.states, *((table.space.path, table.space.grid) if table.space else ())
        return [folder / name for name in names if name]
    if not isinstance(table, HierarchyTable):
        return model_files(table, folder)
    given = (one for one in (table.prolong or []) + (table.restrict or []) if one != "auto")
    paths = (source_file(one, folder) if names_function(one) else folder / one for one in given)
    return [*filter(None, paths), *(p for one in table.models for p in files_named(one, folder))]


def _carriers(table: HierarchyTable, key: str, folder: Path) -> list[Any] | None:
    def read(name: str, entry: str) -> Any:
        if names_function(entry):
            return load_function(name, entry, folder)
        return None if entry == "auto" else read_matrix(name, folder / entry)

    given = getattr(table, key)
    return given and [read(f"model.{key}[{k}]", entry) for k, entry in enumerate(given)]


def _lend_prior(hierarchy: Hierarchy, level: int, model: Model) -> None:
    """Its steps are judged near its prior, which should therefore be where its members start."""
    finest = hierarchy.finest
    draw_prior(finest, address(0, Purpose.FILTER), x := np.empty((finest.dim, _SAMPLES)))
    x = np.column_stack([finest.m0, x])
    for transfer in reversed(hierarchy.transfers[level:]):
        x = transfer.restrict(x)
    model.m0, model.P0_sqrt = x[:, 0].copy(), (x[:, 1:] - x[:, :1]) / np.sqrt(_SAMPLES)


def _fixed(table: FixedTable, folder: Path, finer: Space | None) -> FixedEnsemble:
    space, path = space_in(table.space, folder) if table.space else None, folder / table.states
    if not table.states.endswith(NETCDF):
        return FixedEnsemble(read_matrix("states", path), space)
    if (grid := space or finer) is None or not grid.gridded:
        raise InputError(
            f"states is {path}, but the next level has no grid to read it by. Add a "
            "[model.models.space] table."
        )
    return FixedEnsemble(_records_in(path, grid), space)


def _records_in(path: Path, space: Space) -> Floats:
    """The states of a netCDF file, along its times, its members or both."""
    import xarray

    try:
        with xarray.open_dataset(path, decode_times=False) as dataset:
            own = {dim for one in space.layouts for dim in one.dims}
            used = (dataset[one.name] for one in space.layouts if one.name in dataset)
            sizes = {dim: n for one in used for dim, n in one.sizes.items() if dim not in own}
            sizes.pop(MEMBER, None)
            records = (dict(zip(sizes, at, strict=True)) for at in np.ndindex(*sizes.values()))
            return np.column_stack([space.flatten(dataset.isel(at)) for at in records])
    except (OSError, ValueError, KeyError, InputError) as error:
        raise InputError(f"states cannot be read from {path}: {error}") from error
