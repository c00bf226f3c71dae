"""Model files: reading any kind, and reading and writing the HDF5 kind."""

import difflib
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.sparse import csr_array, issparse
from scipy.sparse.linalg import LinearOperator

from hpc_enkbf.core import InputError, StorageError
from hpc_enkbf.core.cf import text
from hpc_enkbf.core.time_axis import holds_dates
from hpc_enkbf.io.hdf5.opening import open_hdf5
from hpc_enkbf.io.matrices import is_matlab, limit_size, matlab_fields, npz_fields, reading
from hpc_enkbf.linalg import check_csr, real_array
from hpc_enkbf.models import Model
from hpc_enkbf.space import Grid, as_names
from hpc_enkbf.space.bounds import limits

REQUIRED = ("A",), ("m0", "initial"), ("R1", "R1_sqrt"), ("P0", "P0_sqrt", "initial")
ARRAYS = ("m0", "initial", "b", "b_time", "state_coords", "obs_coords", "period")
SENSORS = (("C",), ("R2", "R2_sqrt"))
"""Required too, unless the model has neither and is meant for `Points`."""
TEXTS = ("metric", "state_fields", "sensor_names", "coord_names")
FIELDS = frozenset((*ARRAYS, *TEXTS, "grid", "to_grid", "bounds")).union(*REQUIRED, *SENSORS)
# What other texts call the fields. Their models are often discrete in time, so none is accepted.
_ALIASES = {"A": ("F",), "C": ("H",), "R1": ("Q",), "R2": ("R",), "m0": ("x0", "mu0"), "P0": ("P",)}
CSR_PARTS = ("data", "indices", "indptr")


def read_model(path: str | os.PathLike[str]) -> Model:
    """Read and validate a model file. Entries with other names than the model's are ignored.

    Args:
        path: An HDF5, .npz or .mat file, whose entries are named as the arguments of `Model`.
    """
    fields = read_fields(path)
    try:
        require_fields(set(fields))
        return Model(**{name: fields[name] for name in FIELDS.intersection(fields)})
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def read_fields(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Every name in an HDF5, .npz or .mat file, with its value if it is a field of a model."""
    path = Path(path)
    with reading(path, "model file"):
        if is_matlab(path):
            return matlab_fields(path, FIELDS - {"grid"})
        if path.suffix.lower() == ".npz":
            return npz_fields(path, FIELDS - {"grid"})
        with open_hdf5(path) as file:
            return {name: read_field(name, file[name]) if name in FIELDS else None for name in file}


def write_model(path: str | os.PathLike[str], **fields: Any) -> None:
    """Write a model file. Shapes and definiteness are checked when it is read.

    Args:
        path: The HDF5 file, which is replaced if it exists.
        **fields: The arguments of `Model`, apart from functions, LinearOperators and `space`.
    """
    stored = {name: _storable(name, value) for name, value in fields.items() if value is not None}
    require_fields(set(stored))
    try:
        with h5py.File(path, "w", locking=False) as file:
            for name, value in stored.items():
                if isinstance(value, Grid):
                    value.store(file.create_group(name))
                elif isinstance(value, dict):
                    file.create_group(name).update(value)
                elif issparse(value):
                    group = file.create_group(name)
                    group.attrs["shape"] = value.shape
                    for part in CSR_PARTS:
                        group[part] = getattr(value, part)
                else:
                    file[name] = value
    except OSError as error:
        raise StorageError(
            f"{path} cannot be written ({error}). Check that its folder exists and has room."
        ) from error


def _storable(name: str, value: Any) -> Any:
    if callable(value):
        kind = "a LinearOperator" if isinstance(value, LinearOperator) else "a function"
        raise InputError(
            f"{name} is {kind}; expected numbers that a file can hold. "
            "Give a matrix, or pass it to Model directly."
        )
    if name not in FIELDS:
        nearest = _nearest(name, FIELDS)
        fix = f"Did you mean {nearest}?" if nearest else "Remove it."
        raise InputError(
            f"{name} is not a field of a model; expected one of {', '.join(sorted(FIELDS))}. {fix}"
        )
    if isinstance(value, Grid):
        return value
    if name == "bounds":
        if isinstance(value, Mapping):
            return {field: _storable(name, pair) for field, pair in value.items()}
        sides = limits(name, value)
        if len({side.shape for side in sides} - {()}) > 1:
            raise InputError("The two limits of bounds differ in shape. Give both for each state.")
        return np.array(np.broadcast_arrays(*sides))
    if name == "b_time" and holds_dates(value):
        return np.array([text(one) for one in np.ravel(value)], "S")
    if name in TEXTS:
        return np.char.encode(as_names(value), "utf-8")
    return csr_array(value) if issparse(value) else real_array(name, value)


def require_fields(names: set[str]) -> None:
    """Refuse a set of names that lacks a field, pointing to any that looks like it."""
    sensed = not names.isdisjoint(("C", "H", "R", "R2", "R2_sqrt", "obs_coords"))
    for choices in REQUIRED[:1] + SENSORS * sensed + REQUIRED[1:]:
        if names.isdisjoint(choices):
            usual = [name for name in choices if name != "initial"]
            aliases = (alias for alias in _ALIASES.get(choices[0], ()) if alias in names)
            nearest = _nearest(usual[0], names - FIELDS) or _nearest(usual[-1], names - FIELDS)
            fix = "Add it."
            if like := next(aliases, nearest):
                fix = f"Is {like!r} meant to be it? Then rename it. A, R1 and R2 are per unit time."
            raise InputError(
                f"The model has no {' or '.join(usual)}; "
                f"found {', '.join(sorted(names)) or 'nothing'}. {fix}"
            )


def _nearest(name: str, candidates: Iterable[str]) -> str | None:
    by_lower_case = {candidate.lower(): candidate for candidate in candidates}
    matches = difflib.get_close_matches(name.lower(), by_lower_case, n=1, cutoff=0.5)
    return by_lower_case[matches[0]] if matches else None


def read_field(name: str, node: Any) -> Any:
    """A dataset's array, or the sparse matrix in a group."""
    if name == "grid":
        return Grid.load(node) if isinstance(node, h5py.Group) and "axes" in node.attrs else None
    if isinstance(node, h5py.Dataset):
        limit_size(name, node.size or 0)
        return node[()]
    if name == "bounds" and isinstance(node, h5py.Group):
        return {field: read_field(name, pair) for field, pair in node.items()}
    if name in ARRAYS + TEXTS or not isinstance(node, h5py.Group):
        raise InputError(f"{name} is not a dataset; expected a plain array. Store it as one.")
    missing = [part for part in CSR_PARTS if not isinstance(node.get(part), h5py.Dataset)]
    if missing:
        raise InputError(
            f"{name} is a group without {', '.join(missing)}; expected the CSR datasets "
            f"{', '.join(CSR_PARTS)}. Add what is missing."
        )
    shape = np.asarray(node.attrs.get("shape"))
    if shape.shape != (2,) or shape.dtype.kind not in "iu" or shape.min() < 0:
        raise InputError(
            f"The attribute shape of {name} is {shape}; expected two integers. "
            "Set it to (rows, columns)."
        )
    size = int(shape[0]), int(shape[1])
    limit_size(name, *size, *(node[part].size or 0 for part in CSR_PARTS))
    data = real_array(f"{name}/data", node["data"][()], copy=None)
    indices, indptr = np.asarray(node["indices"][()]), np.asarray(node["indptr"][()])
    check_csr(name, data, indices, indptr, size)
    return csr_array((data, indices, indptr), shape=size)
