"""Which members a job names, and how the states of one are read and written."""

import os
import re
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpc_enkbf.core import Floats, InputError
from hpc_enkbf.io.netcdf.axes import is_member, is_time
from hpc_enkbf.io.netcdf.opening import open_netcdf
from hpc_enkbf.io.netcdf.space import opened
from hpc_enkbf.io.several import matches
from hpc_enkbf.offline.packing import Packing
from hpc_enkbf.space import Space


class Member(NamedTuple):
    """A file, or one entry along a dimension of it."""

    path: Path
    name: str  # the file's, below the folder that all share
    entry: dict[str, int]

    def __str__(self) -> str:
        return " ".join([self.name, *(f"at {dim} {k}" for dim, k in self.entry.items())])


def members_of(files: Sequence[Path], size: int | None, key: str) -> list[Member]:
    """With those that should be there and are not, as their numbers or `size` show."""
    paths = _paths(files, key)
    members = _named(_with_missing(paths, size) if len(files) == 1 else paths)
    return _entries(members[0]) if len(members) == 1 else members


def past_states(files: Sequence[Path], variables: Sequence[str], key: str) -> list[Member]:
    """Every time and every member that these files hold of the first of the `variables`."""
    found = []
    for member in _named(_paths(files, key)):
        sizes = {}
        # The inspection names a file that cannot be read, or lacks the variable.
        with suppress(InputError, KeyError), reading(member), opened(member.path) as dataset:
            sizes = {
                dim: range(count)
                for dim, count in dataset[variables[0]].sizes.items()
                if count and (is_time(dataset, dim) or is_member(dataset, dim))
            }
        entries = (dict(zip(sizes, at, strict=True)) for at in product(*sizes.values()))
        found += [member._replace(entry=entry) for entry in entries]
    return found


def _paths(files: Sequence[Path], key: str) -> list[Path]:
    paths = []
    for one in files:
        found = sorted(matches(one), key=_natural)
        if not found and (len(files) == 1 or re.search(r"[*?[]", one.name)):
            raise InputError(f"{key}: there is no file {one}. Correct the path.")
        paths += found or [one]
    for path, count in Counter(map(os.path.realpath, paths)).most_common(1):
        if count > 1:
            raise InputError(f"{key} names {path} {count} times; expected each member once.")
    return paths


def _named(paths: Sequence[Path]) -> list[Member]:
    root = os.path.commonpath([os.path.dirname(os.path.abspath(path)) for path in paths])
    return [Member(path, os.path.relpath(path, root), {}) for path in paths]


def _natural(path: Path) -> list[Any]:
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", str(path)))]


def _with_missing(found: list[Path], size: int | None) -> list[Path]:
    """Names that differ in one number alone are taken to count up, if most of them do."""
    parts = [re.split(r"(\d+)", str(path)) for path in found]
    columns = [set(column) for column in zip(*parts, strict=False)]
    varying = [k for k, column in enumerate(columns) if len(column) > 1]
    if (
        len(varying) != 1
        or varying[0] % 2 == 0
        or len(set(map(len, parts))) > 1
        or size == len(found)
    ):
        return found
    place, width = varying[0], min(map(len, columns[varying[0]]))
    numbers = [int(one[place]) for one in parts]
    first = min(numbers[0], 1) if size and numbers[-1] <= size else numbers[0]
    wanted = range(first, max(numbers[-1] + 1, first + (size or 0)))
    if len(wanted) >= 2 * len(found) and len(wanted) != size:
        return found
    known = dict(zip(numbers, found, strict=True))
    head, tail = (parts[0][:place], parts[0][place + 1 :])
    return [known.get(k) or Path("".join([*head, f"{k:0{width}}", *tail])) for k in wanted]


def _entries(member: Member) -> list[Member]:
    with reading(member) as file:
        dims = {name: len(dim) for name, dim in file.dimensions.items() if is_member(file, name)}
    entries = [{dim: k} for dim in list(dims)[:1] for k in range(dims[dim])]
    return [member._replace(entry=entry) for entry in entries] or [member]


@contextmanager
def reading(member: Member) -> Iterator[Any]:
    """Its file. A failure to read it is an `InputError` that begins with the member's name."""
    try:
        file = open_netcdf(member.path)
        try:
            yield file
        finally:
            with suppress(RuntimeError):
                file.close()
    except FileNotFoundError:
        raise InputError(f"{member} is missing.") from None
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, IndexError) as error:
        cause = getattr(error, "strerror", None) or error
        allowed = os.access(member.path, os.R_OK)
        raise InputError(
            f"{member} is cut short, damaged or not netCDF ({cause})."
            if allowed
            else f"{member} may not be read."
        ) from error


def digest_of(values: Any) -> int:
    """A checksum of an array. A member's is the sum over its variables and records."""
    return zlib.crc32(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)


class States:
    """The cells of the variables that are the states of `space`, at each record in turn."""

    def __init__(self, space: Space, time: str | None, records: int) -> None:
        self.space, self.time, self.records = space, time, records
        self.size = records * space.size

    def read(self, member: Member, dtype: Any) -> Floats:
        """Of one member."""
        x = np.empty(self.size, dtype)
        with reading(member) as file:
            for variable, index, mask, rows in self._blocks(file, member):
                packing = Packing(variable)
                stored = variable[index].reshape(-1)[mask]
                if (gaps := packing.gaps(stored)) is not None:
                    raise InputError(
                        f"{variable.name} of {member} has no value in {gaps.sum():,} cells that "
                        "have one at its other times. Leave them out with ensemble.mask."
                    )
                x[rows] = packing.unpacked(stored)
        return x

    def write(self, file: Any, member: Member, x: Floats) -> int:
        """Into an open copy of its file. Returns its new digest."""
        digest = 0
        for variable, index, mask, rows in self._blocks(file, member):
            packing = Packing(variable)
            flat = (cells := np.ascontiguousarray(variable[index])).reshape(-1)
            values = x[rows]
            if bounds := self.space.bounds:
                first = rows.start % self.space.size
                values = packing.inside(values, *bounds.part(slice(first, first + len(values))))
            flat[mask] = packing.packed(values, flat[mask], f"{variable.name} in {member}")
            variable[index], digest = cells, digest + digest_of(cells)
        return digest

    def _blocks(self, file: Any, member: Member) -> Iterator[tuple[Any, Any, Any, slice]]:
        for record in range(self.records):
            at, first = {str(self.time): record, **member.entry}, record * self.space.size
            for field in self.space.layouts:
                variable, own = file[field.name], field.states
                dims = variable.dimensions
                index = tuple(slice(None) if dim in field.dims else at.get(dim, 0) for dim in dims)
                mask = np.s_[:] if own.stop - own.start == field.mask.size else field.mask.ravel()
                yield variable, index, mask, slice(first + own.start, first + own.stop)
