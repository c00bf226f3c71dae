"""Copy the last ensembles from a checkpoint into the result, a few rows at a time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.estimators import Plan
from hpc_enkbf.storage.axes import add_dimension
from hpc_enkbf.storage.checkpoint import Checkpoint


@dataclass(frozen=True)
class _Replica:
    """One replica of a (replica, component, particle) dataset, as a matrix to write to."""

    dataset: h5py.Dataset
    index: int

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.dataset.shape[1:])

    def __setitem__(self, where: tuple[Any, slice], values: Floats) -> None:
        self.dataset[self.index, *where] = values


def store_ensembles(
    saved: Checkpoint, plan: Plan, dims: Mapping[int, int], file: h5py.File
) -> None:
    """Write `levels/<l>/ensemble` and, for a pair, `levels/<l>/coarse_ensemble`."""
    reader, pairs = saved.reader, {term.level for term in plan.terms if term.coupled}
    for level, size, replicas in zip(plan.levels, plan.particles, plan.replicas, strict=True):
        group, shape = file.require_group(f"levels/{level}"), (replicas, dims[level], size)
        axes = zip(("replica", "component", "particle"), shape, strict=True)
        scales = [add_dimension(group, name, np.arange(length)) for name, length in axes]
        members = {"ensemble": level}
        members |= {"coarse_ensemble": level - 1} if level in pairs else {}
        for name, own in members.items():
            dataset = group.create_dataset(name, shape, "f8")
            for axis, scale in zip(dataset.dims, scales, strict=True):
                axis.attach_scale(scale)
            for replica in range(replicas):
                reader.read(f"{level}/{replica}/{own}/particles", _Replica(dataset, replica))
