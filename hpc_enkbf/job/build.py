"""From a job file to the model, data and plan that it describes."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from hpc_enkbf.errors import InputError
from hpc_enkbf.events import Outputs
from hpc_enkbf.filter.settings import FilterSettings
from hpc_enkbf.job.functions import load_function, source_file, user_error
from hpc_enkbf.job.models import build_model, model_files
from hpc_enkbf.job.reader import read_job
from hpc_enkbf.job.schema import Job, TwinTable
from hpc_enkbf.job.tables import Table
from hpc_enkbf.model import Localization, Model
from hpc_enkbf.multilevel import Plan, Problem, Report
from hpc_enkbf.multilevel.exact import as_exact, require_no_ensemble
from hpc_enkbf.multilevel.posing import Simulation, pose, surveyed, trial_step
from hpc_enkbf.multilevel.start import coarsest_level
from hpc_enkbf.observations import Source, read_observations
from hpc_enkbf.observations.file import is_text
from hpc_enkbf.observations.snapshot_twin import SnapshotTwin
from hpc_enkbf.observations.survey import Survey
from hpc_enkbf.parallel import Comm, Node
from hpc_enkbf.planning import Goal
from hpc_enkbf.run.preflight import plan_memory
from hpc_enkbf.run.spec import RunSpec
from hpc_enkbf.run.storage.on_grid import require_grid
from hpc_enkbf.study import StudySpec


@contextmanager
def open_job(path: Path, comm: Comm, machines: Sequence[Node]) -> Iterator[RunSpec]:
    """Read and validate a job and its inputs, keeping the data open inside the block.

    Collective on entry: a mistake that any rank finds is raised on all.
    """
    with ExitStack() as files:
        with comm.agree():
            job = _resolve(read_job(path), path.parent)
        recorded = _recorded(job, comm, files)
        with comm.agree(), _fitting():
            time, settings = job.time, _settings(job)
            room = min(min(node.available // len(node.ranks), node.each) for node in machines)
            model = build_model(job.model, path.parent, room)
            source, plan = recorded or _simulated(job, model), _plan(job)
            step = time.unit * 2.0**-plan.first if plan and settings.variant != "exact" else None
            outputs = Outputs.of(source, time.horizon, time.output_every, time.outputs, step)
            _try_functions(model, outputs.start, trial_step(time.unit, plan, outputs))
            shards = job.parallel.state_shards if job.parallel else None
            if job.output.grid:
                require_grid(model, job.output.components)
            report = _report(job, model, path.parent)
            problem = pose(
                model,
                source,
                settings,
                job.seed,
                time.unit,
                report,
                outputs,
                plan,
                shards,
            )
            # One rank is enough to scan a file for values that a run could not use.
            found = surveyed(problem) if comm.rank == 0 else Survey()
            if settings.variant == "exact":
                require_no_ensemble(job.output.final_ensemble)
                problem, plan = as_exact(problem, job.levels.first)
            levels = plan or _goal(job, problem, plan_memory(machines))
        data = [Path(job.observations.path)] if job.observations else []
        code = source_file(job.output.phi or "", path.parent)
        inputs = (path, *model_files(job.model, path.parent), *data, *([code] if code else []))
        resolved = job.model_dump(exclude_none=True)
        resolved["time"] |= {"horizon": outputs.horizon}
        resolved["time"] |= {"output_every": outputs.every} if outputs.every else {}
        yield RunSpec(
            problem,
            levels,
            Path(job.output.path),
            inputs,
            resolved,
            survey=found,
            left_open=_left_open(job),
            **job.output.model_dump(exclude={"path", "components", "phi", "forecast"}),
        )


def study_of(spec: RunSpec) -> StudySpec:
    """The job's `[study]` table, or the defaults."""
    table: dict[str, Any] = spec.job.get("study", {})
    table = {key: tuple(v) if isinstance(v, list) else v for key, v in table.items()}
    return StudySpec(**table)


def _plan(job: Job) -> Plan | None:
    table = job.levels
    if table.tolerance is not None:
        return None
    return Plan(table.first or 0, tuple(table.particles or ()), tuple(table.replicas or ()))


def _goal(job: Job, problem: Problem, memory: float) -> Goal:
    memory = job.levels.memory_gib * 2**30 if job.levels.memory_gib else memory
    lowest, target = coarsest_level(problem), job.levels.tolerance_on or "final"
    return Goal(job.levels.tolerance or 0.0, problem.horizon, lowest, memory, target).check(problem)


def _left_open(job: Job) -> frozenset[str]:
    twin = job.twin or TwinTable()
    values = {
        "filter.integrator": job.filter.integrator,
        "twin.level": twin.level,
        "twin.integrator": twin.integrator,
        "time.horizon": job.time.horizon,
        "levels.centred": job.levels.centred,
        "filter.localization": job.filter.localization or "none",
    }
    return frozenset(key for key, value in values.items() if value in (None, "auto"))


def _try_functions(model: Model, t: float, dt: float) -> None:
    """Report an exception in the user's code as bad input, with its place."""
    try:
        model.check_drift(t, dt)
    except InputError:
        raise
    except Exception as error:
        name = (
            "observe"
            if model.observe
            else "b"
            if model.A is not None
            else "drift"
            if model.step is None
            else "step"
        )
        given = "a time" if name == "b" else f"a ({model.dim}, n) batch"
        raise user_error(f"model.{name}, given {given},", error) from error


def _resolve(job: Job, folder: Path) -> Job:
    """The same job with absolute paths, and with the defaults that depend on other keys."""
    tables = job.model_dump(exclude_none=True)
    for name in ("model", "observations", "output"):
        if "path" in (table := tables.get(name, {})):
            table["path"] = os.path.realpath(folder / os.path.expanduser(table["path"]))
    if job.observations is None:
        tables.setdefault("twin", {}).setdefault("seed", job.seed)
    return Job.model_validate(tables)


def _settings(job: Job) -> FilterSettings:
    table = job.filter
    local: Any = table.localization
    return FilterSettings(
        variant=table.variant,
        scheme=table.scheme,
        coupling=job.levels.coupling,
        inflation=table.inflation,
        localization=Localization(**local.model_dump()) if isinstance(local, Table) else local,
        centred=job.levels.centred,
        gain=table.gain,
        gate=table.gate,
        integrator=table.integrator,
    )


def _report(job: Job, model: Model, folder: Path) -> Report:
    table = job.output
    phi = load_function("output.phi", table.phi, folder) if table.phi is not None else None
    report = Report(
        phi, None if table.components is None else tuple(table.components), table.forecast
    )
    try:
        report.check(model)
    except InputError as error:
        raise InputError(f"output.{error}") from error
    except Exception as error:
        raise user_error(f"output.phi, given a batch of shape ({model.dim}, n),", error) from error
    return report


def _simulated(job: Job, model: Model) -> Source | Simulation:
    twin = job.twin or TwinTable()
    seed = job.seed if twin.seed is None else twin.seed
    if twin.every is not None:
        steps = job.time.unit, twin.level, twin.integrator, job.time.horizon
        _try_functions(model, 0.0, min(twin.every, job.time.unit / 256))
        return SnapshotTwin(model, seed, twin.every, *steps, twin.readings, twin.variance)
    if twin.readings or twin.variance:
        raise InputError("twin.readings and twin.variance are for snapshots. Add twin.every.")
    return Simulation(seed, twin.level, twin.integrator)


def _recorded(job: Job, comm: Comm, files: ExitStack) -> Any:
    """The job's observations, if it has any. Rank 0 alone parses a text file. Collective."""
    if job.observations is None:
        return None
    data, text = None, comm.broadcast(is_text(Path(job.observations.path)))
    with comm.agree(), _fitting():
        if comm.rank == 0 or not text:
            data = read_observations(**job.observations.model_dump(exclude_none=True))
            files.callback(data.close)
    return comm.broadcast(data) if text else data


@contextmanager
def _fitting() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise InputError(
            "The model and its data do not fit in memory. Raise any limit such as `ulimit -v`, run "
            "fewer ranks on each node, or make them smaller."
        ) from None
