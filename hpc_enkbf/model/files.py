"""The HDF5 model file."""

import difflib
import os
from collections.abc import Iterable
from typing import Any

import h5py
import numpy as np
from scipy.sparse import csr_array, issparse
from scipy.sparse.linalg import LinearOperator

from hpc_enkbf.errors import InputError, StorageError
from hpc_enkbf.model.operators import check_csr, real_array
from hpc_enkbf.model.state_space import Model

REQUIRED = (("A",), ("C",), ("m0",), ("R1", "R1_sqrt"), ("R2", "R2_sqrt"), ("P0", "P0_sqrt"))
ARRAYS = ("m0", "state_coords", "obs_coords", "period")
FIELDS = frozenset(ARRAYS).union(*REQUIRED)
CSR_PARTS = ("data", "indices", "indptr")


def read_model(path: str | os.PathLike[str]) -> Model:
    """Read and validate a model file. Entries with other names than the model's are ignored."""
    if not os.path.isfile(path):
        raise InputError(f"There is no model file at {path}. Check the path, or write it first.")
    try:
        with h5py.File(path, "r", locking=False) as file:
            _require_fields(set(file))
            fields = {name: _read_field(name, file[name]) for name in file if name in FIELDS}
        return Model(**fields)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (OSError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{path} cannot be read ({error}); expected a complete HDF5 model file. "
            "Check the path, or write the file again."
        ) from error


def write_model(path: str | os.PathLike[str], **fields: Any) -> None:
    """Write the keywords of `Model` to a model file, each in the form it is given.

    Shapes and definiteness are checked when the file is read.
    """
    stored = {name: _storable(name, value) for name, value in fields.items() if value is not None}
    _require_fields(set(stored))
    try:
        with h5py.File(path, "w", locking=False) as file:
            for name, value in stored.items():
                if issparse(value):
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
    return csr_array(value) if issparse(value) else real_array(name, value)


def _require_fields(names: set[str]) -> None:
    for choices in REQUIRED:
        if names.isdisjoint(choices):
            nearest = _nearest(choices[0], names - FIELDS) or _nearest(choices[-1], names - FIELDS)
            fix = f"Is {nearest!r} meant to be it? Then rename it." if nearest else "Add it."
            raise InputError(
                f"The model has no {' or '.join(choices)}; "
                f"found {', '.join(sorted(names)) or 'nothing'}. {fix}"
            )


def _nearest(name: str, candidates: Iterable[str]) -> str | None:
    by_lower_case = {candidate.lower(): candidate for candidate in candidates}
    matches = difflib.get_close_matches(name.lower(), by_lower_case, n=1, cutoff=0.5)
    return by_lower_case[matches[0]] if matches else None


def _read_field(name: str, node: Any) -> Any:
    if isinstance(node, h5py.Dataset):
        return node[()]
    if name in ARRAYS or not isinstance(node, h5py.Group):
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
    data = real_array(f"{name}/data", node["data"][()])
    indices, indptr = np.asarray(node["indices"][()]), np.asarray(node["indptr"][()])
    check_csr(name, data, indices, indptr, size)
    return csr_array((data, indices, indptr), shape=size)
