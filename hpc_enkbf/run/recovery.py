"""Find what an earlier run of a job saved, and check that it still belongs to the job."""

import json
from dataclasses import dataclass, replace
from typing import Any

from hpc_enkbf.planning import Goal, Planned
from hpc_enkbf.run.context import Context
from hpc_enkbf.run.identity import DataDigest, changes, identity, inherit, refusal
from hpc_enkbf.run.probes import InputProbe
from hpc_enkbf.run.spec import RunSpec
from hpc_enkbf.schedule import Clock
from hpc_enkbf.storage import checkpoint
from hpc_enkbf.storage.checkpoint import Checkpoint, Damaged
from hpc_enkbf.storage.readings_journal import journal_path, journalled
from hpc_enkbf.storage.result import open_result, saved_rows, work_folder


@dataclass(frozen=True)
class Earlier:
    """An earlier run's result, and the checkpoint to go on from, if there is a sound one."""

    spec: RunSpec  # with the earlier plan
    finished: bool
    checkpoint: Checkpoint | None = None
    clock: Clock | None = None


def recover(spec: RunSpec, context: Context) -> Earlier | None:
    """None if nothing was saved. Refuses the work of a different job. Collective."""
    comm, found = context.comm, None
    with comm.agree():
        if comm.rank == 0 and spec.output.exists():
            found = _inspect(spec)
    if (found := comm.broadcast(found)) is None:
        context.say("There is no result yet, so the filter starts from the beginning.")
        return None
    spec = inherit(spec, found["settings"])
    if isinstance(spec.levels, Goal):
        spec = replace(spec, planned=Planned.from_dict(found["pilot"]))
    if found["finished"]:
        return Earlier(spec, True)
    for folder in found["checkpoints"]:
        try:
            saved = Checkpoint.open(folder, comm)
            with comm.agree():
                if comm.rank == 0:
                    _check_checkpoint(spec, saved, found["rows"])
                clock = saved.clock(spec.problem, spec.plan)
        except Damaged as error:
            context.say(f"Warning: {folder} is damaged ({error}). Trying the previous checkpoint.")
            continue
        time = spec.problem.source.start + saved.manifest["data"]["offset"]
        context.say(f"Resuming at time {time:.12g}, from {folder}.")
        return Earlier(spec, False, saved, clock)
    context.say("There is no usable checkpoint, so the run starts from the beginning.")
    return Earlier(spec, False)


def _inspect(spec: RunSpec) -> dict[str, Any]:
    with open_result(spec.output) as result:
        attributes = dict(result.attrs)
    if not {"data", "identity"} <= set(attributes):
        raise refusal(str(spec.output), ["it does not record its model and data"])
    data, saved = json.loads(attributes["data"]), json.loads(attributes["identity"])
    _require_same(inherit(spec, saved["settings"]), saved, data)
    at_end = data["offset"] >= spec.horizon - spec.outputs.slack(spec.horizon)
    return {
        "settings": saved["settings"],
        "finished": at_end and attributes["status"] == "complete",
        "pilot": json.loads(attributes["plan"]).get("pilot"),
        "rows": saved_rows(spec.output),
        "checkpoints": checkpoint.committed(work_folder(spec.output)),
    }


def _check_checkpoint(spec: RunSpec, saved: Checkpoint, rows: int) -> None:
    _require_same(spec, saved.manifest["identity"], saved.manifest["data"])
    if saved.manifest["rows"] > rows:
        raise Damaged(f"only {rows} of the {saved.manifest['rows']} outputs before it are left")
    if spec.readings and saved.manifest["analyses"] > journalled(spec.output):
        raise Damaged(f"some of the readings before it are lost from {journal_path(spec.output)}")


def _require_same(spec: RunSpec, saved: dict[str, Any], data: dict[str, Any]) -> None:
    found = changes(saved, identity(spec, saved))
    if data["offset"] > spec.horizon + spec.outputs.slack(spec.horizon):
        found.append(f"time.horizon is {spec.horizon:g}, but it has reached {data['offset']:g}")
    if found := found or DataDigest(spec.problem.source, InputProbe(spec)).changes(data):
        raise refusal(str(spec.output), found)
