"""From a job's `[model]` table to the model."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import issparse

from hpc_enkbf.core import Floats, InputError, format_bytes
from hpc_enkbf.io.matrices import read_matrix
from hpc_enkbf.io.model_file import FIELDS, read_fields, require_fields
from hpc_enkbf.job.functions import load_function, names_function, source_file, user_error
from hpc_enkbf.job.model_tables import (
    AdvectionDiffusionModel,
    DoubleGyreModel,
    Lorenz63Model,
    Lorenz2005Model,
    ModelTable,
    OUBlocksModel,
    OwnModel,
    SpaceTable,
)
from hpc_enkbf.linalg import Given, checked_matrix
from hpc_enkbf.models import (
    Model,
    advection_diffusion,
    double_gyre,
    lorenz63,
    lorenz96,
    lorenz2005,
    ou_blocks,
)
from hpc_enkbf.space import Grid, Space, as_names
from hpc_enkbf.space.fields import MEMBER

# Peak bytes per state while a built-in model is assembled; for blocks, per column of a block.
GRID_BYTES = 450
BLOCK_BYTES = 200
_KEPT = "A", "C", "R1_sqrt", "P0_sqrt"
NETCDF = ".nc", ".nc4"
_PLACES = "state_coords", "state_fields", "period", "metric", "coord_names", "grid"
"""What of a model file gives way to `[model.space]`."""
# What else of a model file gives way to a key of the job.
_REPLACES = {
    "drift": ("A",),
    "step": ("A",),
    "observe": ("C",),
    "b": ("b_time",),
    "initial": ("m0", "P0", "P0_sqrt"),
    "m0": ("initial",),
    "P0": ("initial",),
}


def load_functions(table: ModelTable, folder: Path) -> dict[str, Any]:
    """Run any code that the table names, and return its functions by their keys."""
    named = _functions(table) if isinstance(table, OwnModel) else {}
    return {key: load_function(f"model.{key}", name, folder) for key, name in named.items()}


class ModelBuilder:
    """Builds the model, with its loaded `functions`, within `room` bytes.

    That takes two steps, so that ranks can share the largest matrices before the rest is made.
    A `coarse` level of a hierarchy needs no prior.
    """

    def __init__(
        self,
        table: ModelTable,
        folder: Path,
        functions: dict[str, Any],
        room: int,
        coarse: bool = False,
    ) -> None:
        self._coarse = coarse
        self._table, self._folder, self._functions, self._room = table, folder, functions, room
        self._fields: dict[str, Any] | None = None

    def operators(self) -> dict[str, Any]:
        """The sparse matrices that the model will keep as they are, read and checked."""
        if not isinstance(table := self._table, OwnModel):
            return {}
        with self._fitting():
            self._fields = fields = self._read(table)
            sparse = [k for k in _KEPT if issparse(fields.get(k)) and fields[k].ndim == 2]
            with _naming(table):
                return {name: checked_matrix(name, Given(fields.pop(name))) for name in sparse}

    def model(self, operators: dict[str, Any]) -> Model:
        """The model around those `operators`, which may have come from another rank."""
        if not isinstance(table := self._table, OwnModel):
            return _built_in(table, self._room)
        with self._fitting():
            fields, self._fields = self._fields or self._read(table), None
            return _own_model(table, fields | {k: Given(one) for k, one in operators.items()})

    def _read(self, table: OwnModel) -> dict[str, Any]:
        _require_room(table.dim or 0, (table.dim or 0) * GRID_BYTES, self._room)
        fields = _own_fields(table, self._folder, self._functions)
        if self._coarse and "initial" not in fields:
            fields = {"m0": 0.0} | ({} if "P0_sqrt" in fields else {"P0": 0.0}) | fields
        replaced = {_REPLACES[key][0] for key in self._functions if key != "b"}
        with _naming(table):
            require_fields(set(fields) | replaced)
        return fields

    @contextmanager
    def _fitting(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise InputError(
                f"The model does not fit in memory: each rank has {format_bytes(self._room)}. "
                "Store its large matrices as sparse ones or diagonals."
            ) from None


def _built_in(table: ModelTable, room: int) -> Model:
    if isinstance(table, OUBlocksModel):
        _require_room(table.dim, max(table.dim, table.block) * table.block * BLOCK_BYTES, room)
        return ou_blocks(table.dim, table.block, table.seed)
    if isinstance(table, AdvectionDiffusionModel):
        _require_room(dim := math.prod(table.sides), dim * GRID_BYTES, room)
        keys = table.model_dump(exclude={"kind", "dim", "shape"})
        return advection_diffusion(table.sides, **keys)
    if isinstance(table, Lorenz63Model):
        return lorenz63(**table.model_dump(exclude={"kind"}))
    if isinstance(table, DoubleGyreModel):
        _require_room(dim := (table.side + 1) ** 2, dim * GRID_BYTES, room)
        return double_gyre(**table.model_dump(exclude={"kind"}))
    _require_room(table.dim or 0, (table.dim or 0) * GRID_BYTES, room)
    ring = lorenz2005 if isinstance(table, Lorenz2005Model) else lorenz96
    return ring(**table.model_dump(exclude={"kind"}))


def model_files(table: ModelTable, folder: Path) -> list[Path]:
    """The files that the table names."""
    if not isinstance(table, OwnModel):
        return []
    functions = _functions(table)
    names = (getattr(table, key) for key in ("path", *FIELDS) if key not in (*functions, "metric"))
    code = filter(None, (source_file(reference, folder) for reference in functions.values()))
    spaces = (
        [folder / name for name in (table.space.path, table.space.grid) if name]
        if table.space
        else []
    )
    return [*(folder / name for name in names if isinstance(name, str)), *spaces, *code]


def _functions(table: OwnModel) -> dict[str, str]:
    """The keys that name functions."""
    found = {key: getattr(table, key, None) for key in ("drift", "step", "observe")}
    if names_function(table.b):
        found["b"] = table.b
    return {key: reference for key, reference in found.items() if reference is not None}


def _own_fields(table: OwnModel, folder: Path, functions: dict[str, Any]) -> dict[str, Any]:
    """The fields of the model file, if there is one, replaced by those that the job gives."""
    fields: dict[str, Any] = read_fields(table.path) if table.path else {}
    given = {name: value for name in FIELDS if (value := getattr(table, name)) is not None}
    given |= functions
    for name in given:
        stem = name.removesuffix("_sqrt")
        for replaced in stem, f"{stem}_sqrt", *_REPLACES.get(stem, ()):
            fields.pop(replaced, None)
    if table.grid is not None:
        given["grid"] = Grid.of(folder / table.grid, table.grid_variable)
    if table.space is not None:
        fields = {name: value for name, value in fields.items() if name not in _PLACES}
        fields["space"] = space_in(table.space, folder)
    for name, value in given.items():
        if name in ("m0", "initial") and "space" in fields and str(value).endswith(NETCDF):
            fields[name] = _states_in(name, folder / value, fields["space"], table.record)
        elif isinstance(value, str) and name != "metric":
            fields[name] = read_matrix(name, folder / value)
        else:
            fields[name] = value
    tables = (k for k, value in given.items() if isinstance(value, dict) and k != "bounds")
    fields |= {k: _by_field(k, given[k], fields) for k in tables}
    for name in table.transpose or ():
        if fields.get(name) is None:
            raise InputError(f"model.transpose names {name}, which the model does not have.")
        fields[name] = fields[name].T if hasattr(fields[name], "T") else np.transpose(fields[name])
    return fields


@contextmanager
def _naming(table: OwnModel) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{table.path or '[model]'}: {error}") from error


def _own_model(table: OwnModel, fields: dict[str, Any]) -> Model:
    try:
        if table.dim and np.ndim(fields.get("m0", ())) == 0:
            fields["m0"] = np.full(table.dim, fields["m0"])
        known = fields.keys() & {"drift", "step", "observe", "space", *FIELDS}
        with _naming(table):
            model = Model(**{name: fields[name] for name in known})
    except Exception as error:
        if table.observe is None or isinstance(error, InputError | MemoryError):
            raise
        raise user_error("model.observe, given a (d, n) batch,", error) from error
    if table.dim not in (None, model.dim):
        raise InputError(f"model.dim is {table.dim}, but the matrices have {model.dim} states.")
    return model


def space_in(table: SpaceTable, folder: Path) -> Space:
    keys = table.model_dump(exclude={"path", "grid"})
    try:
        return Space.of(folder / table.path, grid=table.grid and folder / table.grid, **keys)
    except InputError as error:
        raise InputError(f"[model.space]: {error}") from error


def _states_in(name: str, path: Path, space: Space, record: int | None) -> Floats:
    """The fields of a netCDF file on the model's grid."""
    import xarray

    try:
        with xarray.open_dataset(path, decode_times=False) as dataset:
            own = {MEMBER, *(dim for one in space.layouts for dim in one.dims)}
            used = (dataset[one.name] for one in space.layouts if one.name in dataset)
            times = {dim: n for one in used for dim, n in one.sizes.items() if dim not in own}
            for dim, count in times.items():
                if count > 1 if record is None else not -count <= record < count:
                    raise InputError(
                        f"it has {count} entries along {dim}. Choose one with model.record, from "
                        f"0 to {count - 1}, or -1 for the last."
                    )
            return space.flatten(dataset.isel(dict.fromkeys(times, record or 0)))
    except (OSError, ValueError, KeyError, InputError) as error:
        raise InputError(f"model.{name} cannot be read from {path}: {error}") from error


def _by_field(name: str, numbers: dict[str, float], fields: dict[str, Any]) -> Floats:
    """A value for each state, from a number for each field."""
    own = fields["space"].fields if "space" in fields else fields.get("state_fields")
    known, index = np.unique(as_names([] if own is None else own), return_inverse=True)
    if set(numbers) != set(known) or not numbers:
        raise InputError(
            f"model.{name} has numbers for {', '.join(numbers) or 'no field'}; expected one for "
            f"each field of the model: {', '.join(known) or 'there are none'}."
        )
    return np.array([numbers[field] for field in known], float)[index]


def _require_room(dim: int, needed: int, room: int) -> None:
    if needed > room:
        raise InputError(
            f"The model does not fit in memory: building its {dim:,} states takes about "
            f"{format_bytes(needed)} on each rank, where {format_bytes(room)} is available. "
            "Make the model smaller, or run fewer ranks per node."
        )
