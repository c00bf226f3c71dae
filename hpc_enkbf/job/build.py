"""From a job file to the model, data and plan that it describes."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from hpc_enkbf.errors import InputError
from hpc_enkbf.filter.noise import MAX_COUNTER
from hpc_enkbf.filter.settings import FilterSettings
from hpc_enkbf.filter.twin import Twin
from hpc_enkbf.job.reader import read_job
from hpc_enkbf.job.schema import FileModel, Job, OUBlocksModel, TwinTable
from hpc_enkbf.model import Localization, Model, advection_diffusion, ou_blocks, read_model
from hpc_enkbf.multilevel import Goal, Plan, Problem
from hpc_enkbf.observations import Source, read_observations
from hpc_enkbf.parallel import Comm, Node
from hpc_enkbf.run.schedule import Schedule, coarsest_level
from hpc_enkbf.run.spec import RunSpec
from hpc_enkbf.run.text import format_bytes
from hpc_enkbf.study import StudySpec

# Peak bytes per state while a built-in model is assembled; for blocks, per column of a block.
GRID_BYTES = 450
BLOCK_BYTES = 200
# Of the nodes' memory, what a plan for a tolerance may give to its ensembles.
PLAN_SHARE = 0.7


@contextmanager
def open_job(path: Path, comm: Comm, machines: Sequence[Node]) -> Iterator[RunSpec]:
    """Read and validate a job and its inputs, keeping the data open inside the block.

    Collective on entry: a mistake that any rank finds is raised on all.
    """
    with ExitStack() as files:
        with comm.agree():
            job = _resolve(read_job(path), path.parent)
            time = job.time
            every = time.output_every or time.horizon
            levels = _levels(job, every, sum(node.capacity for node in machines))
            settings = _settings(job)
            model = _model(job, min(node.available // len(node.ranks) for node in machines))
            if settings.localization is not None:
                settings.localization.check(model)
            source = _source(job, model, files, scan=comm.rank == 0)
            problem = Problem(model, source, settings, job.seed, time.unit)
        tables = (job.model, job.observations)
        inputs = (path, *(Path(table.path) for table in tables if table and hasattr(table, "path")))
        resolved = job.model_dump(exclude_none=True)
        yield RunSpec(
            problem,
            levels,
            time.horizon,
            every,
            Path(job.output.path),
            inputs,
            resolved,
            **job.output.model_dump(exclude={"path"}),
        )


def study_of(spec: RunSpec) -> StudySpec:
    """The job's `[study]` table, or the defaults."""
    table: dict[str, Any] = spec.job.get("study", {})
    table = {key: tuple(v) if isinstance(v, list) else v for key, v in table.items()}
    return StudySpec(**table)


def _levels(job: Job, every: float, capacity: int) -> Plan | Goal:
    time, table = job.time, job.levels
    if table.tolerance is not None:
        memory = table.memory_gib * 2**30 if table.memory_gib else PLAN_SHARE * capacity
        lowest = coarsest_level(time.horizon, every, time.unit)
        return Goal(table.tolerance, time.horizon, lowest, memory)
    plan = Plan(table.first or 0, tuple(table.particles or ()), tuple(table.replicas or ()))
    schedule = Schedule.on_grid(time.horizon, every, time.unit, plan.first)
    if schedule.steps << (len(plan.levels) - 1) > MAX_COUNTER:
        raise InputError(
            f"level {plan.levels[-1]} takes more than 2^32 steps to reach time.horizon = "
            f"{time.horizon}, which is the limit. Use fewer levels or a shorter horizon."
        )
    return plan


def _resolve(job: Job, folder: Path) -> Job:
    """The same job with absolute paths, and with the defaults that depend on other keys."""
    tables = job.model_dump(exclude_none=True)
    for name in ("model", "observations", "output"):
        if "path" in (table := tables.get(name, {})):
            table["path"] = os.path.realpath(folder / os.path.expanduser(table["path"]))
    tables["time"].setdefault("output_every", job.time.horizon)
    if job.observations is None:
        tables.setdefault("twin", {}).setdefault("seed", job.seed)
    return Job.model_validate(tables)


def _settings(job: Job) -> FilterSettings:
    table, local = job.filter, job.filter.localization
    return FilterSettings(
        variant=table.variant,
        scheme=table.scheme,
        coupling=job.levels.coupling,
        inflation=table.inflation,
        localization=Localization(local.taper, local.radius) if local else None,
        gain=table.gain,
    )


def _model(job: Job, room: int) -> Model:
    """Build the model, of which every rank holds a copy, within `room` bytes."""
    table = job.model
    if isinstance(table, FileModel):
        try:
            return read_model(Path(table.path))
        except MemoryError:
            raise InputError(
                f"The model {table.path} does not fit in memory: each rank has "
                f"{format_bytes(room)}. Store its large matrices as sparse groups or diagonals."
            ) from None
    if isinstance(table, OUBlocksModel):
        _require_room(table.dim, max(table.dim, table.block) * table.block * BLOCK_BYTES, room)
        return ou_blocks(table.dim, table.block, table.seed)
    dim = math.prod(table.sides)
    _require_room(dim, dim * GRID_BYTES, room)
    return advection_diffusion(table.sides, **table.model_dump(exclude={"kind", "dim", "shape"}))


def _require_room(dim: int, needed: int, room: int) -> None:
    if needed > room:
        raise InputError(
            f"The model does not fit in memory: building its {dim:,} states takes about "
            f"{format_bytes(needed)} on each rank, where {format_bytes(room)} is available. "
            "Make the model smaller, or run fewer ranks per node."
        )


def _source(job: Job, model: Model, files: ExitStack, scan: bool) -> Source:
    """The data. One rank is enough to `scan` a file for values that a run could not use."""
    if job.observations is None:
        twin = job.twin or TwinTable()
        return Twin(model, job.seed if twin.seed is None else twin.seed, job.time.unit, twin.level)
    observations = files.enter_context(read_observations(job.observations.path))
    if observations.dim != model.obs_dim:
        raise InputError(
            f"{job.observations.path} has {observations.dim} columns of data; expected "
            f"{model.obs_dim}, one for each row of the model's C. Use files that belong together."
        )
    if scan:
        observations.check(job.time.horizon)
    return observations
