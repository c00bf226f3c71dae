"""The output folder, which appears whole or not at all."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any

from hpc_enkbf.core import InputError, StorageError
from hpc_enkbf.io.several import matches
from hpc_enkbf.offline.task import Task
from hpc_enkbf.run.context import Context
from hpc_enkbf.storage.cycle import INCREMENTS, STATISTICS, Record
from hpc_enkbf.storage.durable import storing, sync
from hpc_enkbf.storage.readings_file import NAME
from hpc_enkbf.storage.result import work_folder


def check_folder(task: Task) -> None:
    """Refuse one that cannot, or must not, be written."""
    folder, found = task.folder, f"output.folder is {task.folder}"
    files = [[path for one in source.files for path in matches(one)] for source in task.sources]
    members = files[-1]
    for path in (*chain(*files), *task.others):
        if any(
            Path(one(path)).is_relative_to(folder) for one in (os.path.realpath, os.path.abspath)
        ):
            raise InputError(f"{found}, which holds the input {path}. Give it a folder of its own.")
    for path in (path for path in members if path.name in (NAME, STATISTICS, INCREMENTS)):
        raise InputError(
            f"ensemble.files takes in {path}, a name that the output needs. Narrow the pattern."
        )
    if not folder.parent.is_dir() or not os.access(folder.parent, os.W_OK | os.X_OK):
        raise InputError(
            f"{found}, but {folder.parent} is no folder that you can write in. Create it."
        )
    if os.path.ismount(folder) or (folder.exists() and not folder.is_dir()):
        raise InputError(
            f"{found}, which is a file or a mount point. Name a folder that can be made."
        )
    if folder.exists() and any(folder.iterdir()) and Record.of(folder) is None:
        raise InputError(
            f"{found}, which holds files but no analysis. Name a new or an empty folder."
        )


def finished(task: Task, identity: dict[str, Any], overwrite: bool) -> bool:
    """Whether it holds the analysis of these inputs. Refuses to lose anything else in it."""
    if (record := Record.of(folder := task.folder)) is None:
        return False
    held = {str(path.relative_to(folder)) for path in folder.rglob("*") if not path.is_dir()}
    if not overwrite:
        differ = [key for key in identity if identity[key] != record.identity.get(key)]
        lost = sorted(set(record.files) - held)
        if differ or lost:
            what = (
                f"of other inputs (it differs in the {' and the '.join(differ)})"
                if differ
                else f"without its {lost[0]}"
            )
            raise InputError(
                f"{folder} holds an analysis {what}. Pass --overwrite to replace it, or change "
                "output.folder."
            )
        return True
    for name in sorted(name for name in held - set(record.files) if not name.endswith(".png")):
        raise InputError(
            f"Replacing {folder} would delete {name}, which is not ours. Move it first."
        )
    return False


@contextmanager
def drafting(folder: Path, context: Context) -> Iterator[tuple[Path, Path]]:
    """A draft that takes the folder's place if the body succeeds, and one for working copies.

    Collective. The caller owns the folder.
    """
    comm, work = context.comm, work_folder(folder)
    draft, scratch, old = work / "unfinished", work / "states", work / "replaced"

    def clear() -> None:
        if scratch.is_file():  # as an earlier version may have left it
            scratch.unlink()
        for one in draft, scratch, old:
            shutil.rmtree(one, ignore_errors=True)

    try:
        with comm.agree(), storing(f"in {work}"):
            if comm.rank == 0:
                clear()
                draft.mkdir()
                scratch.mkdir()
        yield draft, scratch
        with comm.agree(), storing(str(folder)):
            if comm.rank == 0:
                for one, _, _ in os.walk(draft):
                    sync(Path(one))
                context.verify_ownership()
                if Record.of(folder):
                    folder.rename(old)
                draft.rename(folder)
                sync(folder.parent)
    finally:
        if comm.rank == 0:
            with suppress(OSError, StorageError):
                context.verify_ownership()
                clear()
