"""From a job file to the model, data and plan that it describes."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from hpc_enkbf.core import InputError
from hpc_enkbf.estimators import Request
from hpc_enkbf.io.observation_file import is_text, read_observations
from hpc_enkbf.io.several import files_of
from hpc_enkbf.job.functions import load_function, source_file, user_error
from hpc_enkbf.job.hierarchy import files_named, hierarchy_of, in_level
from hpc_enkbf.job.model_tables import FixedTable, HierarchyTable, ModelTable
from hpc_enkbf.job.models import ModelBuilder, load_functions
from hpc_enkbf.job.reader import read_job
from hpc_enkbf.job.schema import Job, TwinTable
from hpc_enkbf.methods import Report
from hpc_enkbf.models import Model
from hpc_enkbf.models.hierarchy import Hierarchy
from hpc_enkbf.observations import Points, in_order
from hpc_enkbf.observations.whitening.readings import prepare_for_points
from hpc_enkbf.parallel import Comm, Node, from_first, made_once
from hpc_enkbf.run.setup import set_up
from hpc_enkbf.run.spec import RunSpec
from hpc_enkbf.run.time_axis import as_begun
from hpc_enkbf.storage.on_grid import require_grid
from hpc_enkbf.study import StudySpec
from hpc_enkbf.twin.simulation import Simulation


@contextmanager
def open_job(
    path: Path, comm: Comm, machines: Sequence[Node], resume: bool = False
) -> Iterator[RunSpec]:
    """Read and validate a job and its inputs, keeping the data open inside the block.

    Collective on entry: a mistake that any rank finds is raised on all.
    """
    with ExitStack() as files:
        with comm.agree():
            job = _resolve(read_job(path), path.parent)
        recorded = None
        if job.observations is not None:
            read, start = partial(_recorded, job.observations, comm, files), job.observations.start
            recorded = as_begun(read, start, Path(job.output.path), comm) if resume else read(start)
        models = _models(job, path.parent, recorded, comm, machines)
        with comm.agree(), _fitting():
            model, hierarchy = models[max(models)], None
            if isinstance(job.model, HierarchyTable):
                hierarchy = hierarchy_of(job.model, models, path.parent)
            if job.output.grid:
                require_grid(model, job.output.components)
            request = _request(job, model, hierarchy, recorded, path.parent)
            setup = set_up(request, comm, machines, _try_functions)
        data = files_of(job.observations.path) if job.observations else []
        if job.observations and (held := job.observations.withheld_files):
            data += files_of(held, "withhold")
        code = source_file(job.output.phi or "", path.parent)
        inputs = (path, *files_named(job.model, path.parent), *data, *([code] if code else []))
        resolved = job.model_dump(exclude_none=True)
        resolved["time"] |= {"horizon": setup.horizon}
        resolved["time"] |= {"output_every": setup.outputs.every} if setup.outputs.every else {}
        storing = job.output.model_dump(include={"checkpoint_every", "keep_checkpoint", "grid"})
        output = Path(job.output.path)
        yield RunSpec(**vars(setup), output=output, inputs=inputs, job=resolved, **storing)


def study_of(spec: RunSpec) -> StudySpec:
    """The job's `[study]` table, or the defaults."""
    table: dict[str, Any] = spec.job.get("study", {})
    table = {key: tuple(v) if isinstance(v, list) else v for key, v in table.items()}
    return StudySpec(**table)


def _models(
    job: Job, folder: Path, recorded: Any, comm: Comm, machines: Sequence[Node]
) -> dict[int, Model]:
    """The job's one model, or those of a hierarchy by their levels. Collective."""
    room = min(min(node.available // len(node.ranks), node.each) for node in machines)
    if not isinstance(job.model, HierarchyTable):
        return {0: _model(job.model, folder, recorded, comm, room)}
    finest = len(job.model.models) - 1
    return {
        k: _model(table, folder, recorded, comm, room, k, k < finest)
        for k, table in enumerate(job.model.models)
        if not isinstance(table, FixedTable)
    }


def _model(
    table: ModelTable,
    folder: Path,
    recorded: Any,
    comm: Comm,
    room: int,
    level: int | None = None,
    coarse: bool = False,
) -> Model:
    """One rank of each machine builds it, and the others share its arrays. Collective."""
    with comm.agree(), in_level(level), _fitting():
        functions = load_functions(table, folder)
    builder = ModelBuilder(table, folder, functions, room, coarse)
    operators = made_once(in_level(level)(builder.operators), comm)

    def build() -> Model:
        with in_level(level), _fitting():
            model = builder.model(operators)
            if comm.size > 1 and isinstance(recorded, Points) and not coarse:
                prepare_for_points(model, in_order(recorded, model.space).snapshot(0))
        return model

    return made_once(build, comm, [*functions.values(), *operators.values()])


def _request(
    job: Job, model: Model, hierarchy: Hierarchy | None, recorded: Any, folder: Path
) -> Request:
    levels = job.levels
    return Request(
        model=hierarchy or model,
        data=recorded or Simulation(**(job.twin or TwinTable()).model_dump()),
        settings=job.filter.settings(**levels.model_dump(include={"coupling", "centred"})),
        seed=job.seed,
        report=_report(job, model, folder),
        tolerance_on=levels.tolerance_on or "final",
        memory=levels.memory_gib and levels.memory_gib * 2**30,
        state_shards=job.parallel.state_shards if job.parallel else None,
        final_ensemble=job.output.final_ensemble,
        readings=job.output.readings,
        **levels.model_dump(include={"first", "particles", "replicas", "tolerance"}),
        **job.time.model_dump(),
    )


def _try_functions(model: Model, t: float, dt: float) -> None:
    """Report an exception in the user's code as bad input, with its place."""
    try:
        model.check_drift(t, dt)
    except InputError:
        raise
    except Exception as error:
        dynamics = "drift" if model.step is None else "step"
        name = "observe" if model.observe else "b" if model.A is not None else dynamics
        given = "a time" if name == "b" else f"a ({model.dim}, n) batch"
        raise user_error(f"model.{name}, given {given},", error) from error


def _resolve(job: Job, folder: Path) -> Job:
    """The same job with absolute paths, and with the defaults that depend on other keys."""
    tables = job.model_dump(exclude_none=True)
    named = [(name, "path") for name in ("model", "observations", "output")]
    for name, key in (*named, ("observations", "withhold")):
        if isinstance(given := (table := tables.get(name, {})).get(key), str | list):
            listed = given if isinstance(given, list) else [given]
            whole = [os.path.realpath(folder / os.path.expanduser(one)) for one in listed]
            table[key] = whole if isinstance(given, list) else whole[0]
    for level in tables["model"].get("models", ()):
        if "path" in level:
            level["path"] = os.path.realpath(folder / os.path.expanduser(level["path"]))
    if job.observations is None:
        tables.setdefault("twin", {}).setdefault("seed", job.seed)
    return Job.model_validate(tables)


def _report(job: Job, model: Model, folder: Path) -> Report:
    table = job.output
    phi = load_function("output.phi", table.phi, folder) if table.phi is not None else None
    components = None if table.components is None else tuple(table.components)
    report = Report(phi, components, table.forecast, lag=table.lag)
    try:
        report.check(model)
    except InputError as error:
        raise InputError(f"output.{error}") from error
    except Exception as error:
        raise user_error(f"output.phi, given a batch of shape ({model.dim}, n),", error) from error
    return report


def _recorded(table: Any, comm: Comm, files: ExitStack, start: Any) -> Any:
    """The job's observations. Rank 0 alone reads text, or several files. Collective."""
    with comm.agree():
        paths = files_of(table.path)
    several = len(paths) > 1 or bool(table.withheld_files)
    data, text = None, comm.broadcast(several or is_text(paths[0]))
    with comm.agree(), _fitting():
        if comm.rank == 0 or not text:
            data = read_observations(**table.model_dump(exclude_none=True) | {"start": start})
            files.callback(data.close)
    return from_first(data, comm) if text else data


@contextmanager
def _fitting() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise InputError(
            "The model and its data do not fit in memory. Raise any limit such as `ulimit -v`, run "
            "fewer ranks on each node, or make them smaller."
        ) from None
