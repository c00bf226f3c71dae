"""One writer for each result, on file systems with or without locks.

A run owns a work folder while its `lock.<n>` has the highest number there. Making that file is
atomic, also on NFS and Lustre. The owner touches it every few seconds, and checks before each
write that no later lock has replaced it.
"""

import json
import os
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from hpc_enkbf.core import InputError, StorageError

HEARTBEAT_SECONDS = 2.0
SILENCE_SECONDS = 30.0
"""How long a lock from another machine must stay untouched to count as abandoned."""


def _locks(folder: Path) -> list[Path]:
    numbered = (path for path in folder.glob("lock.*") if path.suffix[1:].isdigit())
    return sorted(numbered, key=lambda path: int(path.suffix[1:]))


def _owner(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_text()))
    except (OSError, ValueError, TypeError):
        return {}


def _alive(owner: dict[str, Any]) -> bool | None:
    """Whether the owner's process is running. None if it is not on this machine."""
    if owner.get("host") != socket.gethostname():
        return None
    try:
        process = psutil.Process(owner["pid"])
        same = abs(process.create_time() - owner["born"]) < 2
        return bool(same and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False
    except (psutil.Error, KeyError):
        return None


def _beating(path: Path) -> bool:
    """Watch for a heartbeat. No clocks are compared, as those of two machines may differ."""

    def touched() -> int:
        with path.open("rb") as file:  # Opening makes NFS look again.
            return os.fstat(file.fileno()).st_mtime_ns

    with suppress(FileNotFoundError):
        first, deadline = touched(), time.monotonic() + SILENCE_SECONDS
        while time.monotonic() < deadline:
            time.sleep(HEARTBEAT_SECONDS / 8)
            if touched() != first:
                return True
    return False


def abandoned(folder: Path) -> bool:
    """Whether it is certain, without waiting, that no run owns `folder`."""
    return all(_alive(_owner(path)) is False for path in _locks(folder))


class Lock:
    """This process's claim on a work folder, which is made if need be."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(exist_ok=True)
        older = _locks(folder)
        if older:
            owner = _owner(older[-1])
            alive = _alive(owner)
            if alive or (alive is None and _beating(older[-1])):
                raise self._taken(folder, owner)
        self._path = folder / f"lock.{int(older[-1].suffix[1:]) + 1 if older else 0}"
        born = psutil.Process().create_time()
        self._me = {"host": socket.gethostname(), "pid": os.getpid(), "born": born}
        try:
            with self._path.open("x") as file:
                json.dump(self._me, file)
        except FileExistsError:
            raise self._taken(folder, _owner(self._path)) from None
        except OSError:
            self._path.unlink(missing_ok=True)
            raise
        for path in older:
            path.unlink(missing_ok=True)
        self._released = threading.Event()
        threading.Thread(target=self._beat, daemon=True).start()

    def verify(self) -> None:
        """Raise if another run has taken over."""
        if _locks(self._path.parent)[-1:] != [self._path] or not self._mine():
            raise StorageError(
                f"This run no longer holds {self._path}: another run took over, or the folder was "
                "removed or cannot be read. It stops so that two runs never write one result."
            )

    def release(self) -> None:
        """Give up the claim, and remove the folder if nothing else is in it."""
        self._released.set()
        with suppress(OSError):
            if self._mine():
                self._path.unlink()
                self._path.parent.rmdir()

    def _mine(self) -> bool:
        """Numbers start again once a folder is free, so the name alone does not tell."""
        return _owner(self._path) == self._me

    def _beat(self) -> None:
        while not self._released.wait(HEARTBEAT_SECONDS):
            with suppress(OSError):  # `verify` reports a lost lock.
                os.utime(self._path)

    @staticmethod
    def _taken(folder: Path, owner: dict[str, Any]) -> InputError:
        known = {"pid", "host"} <= set(owner)
        who = f" (process {owner['pid']} on {owner['host']})" if known else ""
        return InputError(
            f"Another run{who} is writing {folder.with_suffix('')}. Wait for it, stop it, or "
            "change output.path."
        )
