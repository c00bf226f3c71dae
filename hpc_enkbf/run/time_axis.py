"""What a stored run says of its time axis and windows, so that it goes on as it began."""

import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from hpc_enkbf.core import EnkbfError, Reckoning
from hpc_enkbf.core.time_axis import axis_of, holds_dates
from hpc_enkbf.observations import Points, Source, recorded
from hpc_enkbf.parallel import Comm
from hpc_enkbf.storage import checkpoint
from hpc_enkbf.storage.axes import stored_axis
from hpc_enkbf.storage.result import open_result, work_folder


def timing(source: Source, offset: float) -> dict[str, Any]:
    """What is stored of the data that were used until `offset`."""
    data, found = recorded(source), dict[str, Any]()
    if (axis := axis_of(data)).epoch:
        found["axis"] = axis.attributes()
    if isinstance(data, Points) and data.windows.length:
        found["windows"] = data.windows_until(len(data.offsets(offset)))
    return found


def as_begun(read: Callable[[Any], Any], start: Any, output: Path, comm: Comm) -> Any:
    """Recorded data on the axis, and in the windows, of any run at `output`. Collective.

    `read` gives them from a start. One that is a number counts on that run's axis, not on theirs.
    """
    with comm.agree():
        saved = _furthest(output) if comm.rank == 0 and output.exists() else None
    if (saved := comm.broadcast(saved)) is None:
        return read(start)
    axis = Reckoning.of(saved["axis"])
    counted = start if axis.epoch and not holds_dates(start) else None
    data = read(start if counted is None else None)
    with comm.agree():
        if axis.epoch and (own := axis_of(data)).epoch and axis != own and axis.unit == own.unit:
            data = data.on(axis)
        if counted is not None:
            data = data.starting(counted)
        if isinstance(data, Points) and data.windows.length:
            data = data.gathered(**saved.get("windows", {"closed": True, "cuts": ()}))
    return data


def _furthest(output: Path) -> dict[str, Any] | None:
    """A checkpoint may be ahead of the last output. Recovery reports any damage."""
    with open_result(output) as result:
        if "data" not in result.attrs:
            return None
        found, axis = [json.loads(result.attrs["data"])], stored_axis(result)
    for folder in checkpoint.committed(work_folder(output)):
        with suppress(checkpoint.Damaged, EnkbfError, KeyError):
            found.append(checkpoint.read_manifest(folder)["data"])
    return {"axis": axis.attributes(), **max(found, key=lambda one: one["offset"])}
