"""Refusing, before any work, a run that would destroy a file or fill the disk."""

import os
import shutil
from contextlib import suppress

from hpc_enkbf.core import InputError, format_bytes
from hpc_enkbf.estimators.exact import ExactEstimator
from hpc_enkbf.run.spec import RunSpec
from hpc_enkbf.storage.grid_file import grid_path
from hpc_enkbf.storage.readings_file import readings_path
from hpc_enkbf.storage.result import work_folder


def check_output(spec: RunSpec, overwrite: bool) -> None:
    """Refuse an output path that cannot, or must not, be written."""
    path, found = spec.output, f"output.path is {spec.output}"
    if not os.path.isdir(path.parent):
        raise InputError(f"{found}, but the folder {path.parent} does not exist. Create it.")
    if not os.access(path.parent, os.W_OK | os.X_OK):
        raise InputError(f"{found}, but you cannot write in {path.parent}. Choose another folder.")
    for key, other in ("grid", grid_path(path)), ("readings", readings_path(path)):
        replaced = getattr(spec, key) and other.exists()
        if replaced and (other.is_dir() or any(map(other.samefile, spec.inputs))):
            raise InputError(
                f"{found}, so output.{key} would replace {other}, which is a folder or an input of "
                "this job. Give the result another name."
            )
    if not os.path.exists(path):
        return
    if not path.is_file():
        raise InputError(f"{found}, which is not a regular file. Give a name such as result.h5.")
    if any(path.samefile(source) for source in spec.inputs):
        raise InputError(f"{found}, which is an input of this job. Give the result its own name.")
    if not overwrite:
        raise InputError(
            f"{found}, which already exists. Pass --resume to continue it or --overwrite to "
            "replace it, or change output.path."
        )


def states_by_level(spec: RunSpec) -> dict[int, int]:
    """How many each level's members have."""
    problem, levels = spec.problem, spec.plan.levels
    models = problem.hierarchy.models if problem.hierarchy else [problem.model] * len(levels)
    return {level: model.dim for level, model in zip(levels, models, strict=True)}


def _doubles(spec: RunSpec, extra: int = 0) -> int:
    """In all ensembles, each with so many more columns."""
    dims = states_by_level(spec)
    return sum(dims[t.level] * (t.particles + extra) * (1 + t.coupled) for t in spec.plan.terms)


def result_bytes(spec: RunSpec) -> int:
    """The least that the finished result takes: its means, variances and any ensembles."""
    model, shares = spec.problem.model, 0 if spec.problem.hierarchy else len(spec.plan.levels)
    rows = (spec.outputs.count + 1) * (
        2 + shares + spec.grid + 2 * bool(spec.problem.lagged_outputs)
    )
    ensembles = _doubles(spec) if spec.final_ensemble else 0
    return 8 * (rows * len(spec.problem.report.states(model)) + ensembles)


def checkpoint_bytes(spec: RunSpec, seconds: float) -> int:
    """The most that they take at once in a run this long: two, and one being written."""
    kept = spec.keep_checkpoint or spec.final_ensemble
    copies = min(3, int(seconds / max(spec.checkpoint_every, 1e-9)) + kept)
    if spec.estimator is ExactEstimator:
        return copies * ExactEstimator.past_bytes(spec.problem)
    return copies * 8 * _doubles(spec, 4) * (1 + spec.problem.lagged_outputs)


def check_disk(spec: RunSpec, seconds: float = 0.0) -> None:
    """Refuse checkpoints and a result that cannot fit. Publishing copies the result."""
    saving, free = checkpoint_bytes(spec, seconds), shutil.disk_usage(spec.output.parent).free
    needed = 2 * result_bytes(spec) + saving
    with suppress(OSError):  # New checkpoints take their place.
        free += sum(path.stat().st_size for path in work_folder(spec.output).glob("checkpoint-*/*"))
    if spec.output.exists():  # The new file takes its place.
        free += spec.output.stat().st_size
    if needed > free:
        raise InputError(
            f"Writing {spec.outputs.count + 1:,} outputs takes at least {format_bytes(needed)} in "
            f"{spec.output.parent}, where {format_bytes(free)} is free. Checkpoints are "
            f"{format_bytes(saving)} of that. Raise time.output_every, "
            "or point output.path at a larger disk."
        )
