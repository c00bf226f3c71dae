"""Matrices from NumPy, MATLAB and Matrix Market files. Nothing is ever unpickled."""

import math
import re
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import scipy.sparse

from hpc_enkbf.core import InputError
from hpc_enkbf.io.hdf5.opening import open_hdf5

MOST_ENTRIES = 2**28
"""The most stored entries, and the most rows or columns, of one matrix in a file."""


def limit_size(name: str, *sizes: int) -> None:
    """Refuse, from its header alone, a matrix that is too large."""
    if max(sizes) > MOST_ENTRIES:
        raise InputError(
            f"{name} has {max(sizes):,} entries; the limit is {MOST_ENTRIES:,}. Store it as a "
            "sparse matrix, a diagonal or a scalar."
        )


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Report any failure to read `path` as bad input."""
    if not path.is_file():
        raise InputError(f"There is no {kind} at {path}. Check the path, or write it first.")
    from scipy.io.matlab import MatReadError

    damage = (zipfile.BadZipFile, zlib.error, MatReadError, EOFError, OverflowError)
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (OSError, LookupError, RuntimeError, TypeError, ValueError, *damage) as error:
        raise InputError(
            f"{path} cannot be read ({error}); expected a complete {kind}. "
            "Check the path, or write the file again."
        ) from error


def _npy(name: str, stream: IO[bytes]) -> Any:
    npy = np.lib.format
    old = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise InputError(
            f"{name} holds pickled Python objects, which are never loaded. Save a sparse matrix "
            "in its own file with scipy.sparse.save_npz, or the model with hpc_enkbf.write_model."
        )
    limit_size(name, math.prod(shape))
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def npz_fields(path: Path, wanted: Collection[str] | None) -> dict[str, Any]:
    """Every name in an .npz file, with its array if it is wanted and otherwise None."""
    fields = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            with archive.open(member) as stream:
                name = member.removesuffix(".npy")
                fields[name] = _npy(name, stream) if wanted is None or name in wanted else None
    return fields


def is_matlab(path: Path) -> bool:
    """Whether the file is MATLAB's, of any version. Those of version 7.3 are also HDF5 files."""
    with path.open("rb") as file:
        return file.read(6) == b"MATLAB" or path.suffix.lower() == ".mat"


def matlab_fields(path: Path, wanted: Collection[str]) -> dict[str, Any]:
    """Like `npz_fields`, for a MATLAB file."""
    if h5py.is_hdf5(path):
        with open_hdf5(path) as file:
            fields = {key: _matlab_73(key, file[key]) if key in wanted else None for key in file}
    else:
        from scipy.io import loadmat, whosmat

        contents = whosmat(path)
        for name, shape, kind in (entry for entry in contents if entry[0] in wanted):
            limit_size(name, *(shape if kind == "sparse" else [math.prod(shape)]))
        loaded = loadmat(path, variable_names=list(wanted))
        fields = {name: loaded.get(name) for name, *_ in contents}
    return {name: one if one is None else unpadded(name, one) for name, one in fields.items()}


def _matlab_73(name: str, node: Any) -> Any:
    """MATLAB stores columns first, so HDF5 sees each matrix transposed."""
    kind = node.attrs.get("MATLAB_class")
    if kind in (b"char", b"cell", b"struct") or "MATLAB_empty" in node.attrs:
        raise InputError(f"{name} is not a numeric matrix. Save it as one.")
    if isinstance(node, h5py.Dataset):
        limit_size(name, node.size)
        return node[()].T
    limit_size(name, int(node.attrs["MATLAB_sparse"]), *(part.size for part in node.values()))
    shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
    if "data" not in node:
        return scipy.sparse.csc_array(shape)
    rows, starts = (node[part][()].astype(np.int64) for part in ("ir", "jc"))
    return _verified(scipy.sparse.csc_array((node["data"][()], rows, starts), shape=shape))


def _verified(matrix: Any) -> Any:
    """SciPy trusts a compressed matrix's indices unless asked."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def unpadded(name: str, matrix: Any) -> Any:
    """The scalar or vector that a format with only 2-D arrays had to pad.

    One row of C is one sensor, one column of a factor is one source of noise, one row of
    obs_coords may be one place, and one of initial is one state. Those stay as they are.
    """
    if len(matrix.shape) != 2 or 1 not in matrix.shape:
        return _verified(matrix)
    values = _verified(matrix).toarray() if scipy.sparse.issparse(matrix) else matrix
    if values.size == 1 and not name.endswith("coords") and name != "period":
        return values.reshape(())
    stays = name in ("C", "obs_coords", "initial") or name.endswith("_sqrt")
    return values if stays else values.ravel()


def read_matrix(name: str, path: Path) -> Any:
    """The model's field `name`, from an .npy, a SciPy sparse .npz or a Matrix Market file."""
    with reading(path, ".npy, sparse .npz or Matrix Market file"):
        if path.suffix.lower() == ".npy":
            with path.open("rb") as stream:
                return _npy(name, stream)
        if zipfile.is_zipfile(path):
            limit_size(name, *npz_fields(path, None).get("shape", [0]))
            return _verified(scipy.sparse.load_npz(path))
        return unpadded(name, _matrix_market(name, path))


def _matrix_market(name: str, path: Path) -> Any:
    from io import BytesIO

    from scipy.io import mminfo, mmread

    from hpc_enkbf.io.text.decoding import decode

    if (size := path.stat().st_size) > 2**30:
        raise InputError(f"it has {size:,} bytes; the limit for text is 1 GiB. Use a sparse .npz.")
    text = decode(path.read_bytes(), errors="replace").strip() + "\n"
    # SciPy's parser would read 1,5 as 1.
    for number, line in enumerate(text.split("\n") if "," in text else (), start=1):
        if "," in line and not line.lstrip().startswith("%"):
            raise InputError(f"line {number} has a comma. Write numbers with a decimal point.")
    *sizes, layout, field, symmetry = mminfo(BytesIO(text.encode()))
    limit_size(name, *sizes)
    text = _checked_entries(text, layout, field)
    matrix = mmread(BytesIO(text.encode()))
    if symmetry != "general" and layout == "coordinate":  # Each entry now stands on both sides.
        places = matrix.row.astype(np.int64) * sizes[1] + matrix.col
        given = np.unique(places[: sizes[2]])
        if np.isin(places[sizes[2] :], given).any():
            raise InputError(
                f"it is {symmetry}, but holds both triangles. Keep one, or write general in its "
                "header."
            )
    return matrix


def _checked_entries(text: str, layout: str, field: str) -> str:
    """With Fortran's exponents made plain. SciPy would take a number's start, and drop the rest."""
    head = re.match(r"(?:[ \t]*(?:%.*)?\n)*.*\n", text)
    assert head is not None
    body = re.sub(r"(?<=[\d.])(?:[dD]|(?=[+-]\d{3}\b))", "e", text[head.end() :])
    real = r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|(?i:nan|inf(?:inity)?))"
    values = {"pattern": [], "integer": [r"[+-]?\d+"], "complex": [real, real]}.get(field, [real])
    line = r"[ \t]+".join([r"\d+"] * 2 * (layout == "coordinate") + values)
    if wrong := re.search(rf"(?m)^(?![ \t]*(?:{line})?[ \t]*$).+", body):
        number = (head[0] + body[: wrong.start()]).count("\n") + 1
        raise InputError(
            f"line {number} is {wrong[0].strip()[:60]!r}, which is no {field} entry of a matrix in "
            f"{layout} form. Correct it, or the header."
        )
    return head[0] + body.replace(" +", " ").replace("\n+", "\n").removeprefix("+")
