"""One process group's hold on an output: its lock, its messages and its requests to stop."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TextIO

from hpc_enkbf.parallel import Comm
from hpc_enkbf.signals import StopRequest
from hpc_enkbf.storage.durable import storing
from hpc_enkbf.storage.lock import Lock
from hpc_enkbf.storage.result import work_folder


@dataclass
class Context:
    """Where a command runs and reports."""

    comm: Comm
    log: TextIO
    stop: StopRequest = field(default_factory=StopRequest)
    _lock: Lock | None = None

    def say(self, line: str) -> None:
        """Show a line of progress, if this is rank 0."""
        if self.comm.rank == 0:
            print(line, file=self.log, flush=True)

    def stopping(self) -> bool:
        """Whether any rank has been asked to stop. Collective."""
        return any(self.comm.allgather(self.stop.received))

    @contextmanager
    def owning(self, output: Path) -> Iterator[None]:
        """Be the only writer of `output` inside the block. Collective on entry."""
        with self.comm.agree(), storing(f"in {work_folder(output)}"):
            if self.comm.rank == 0:
                self._lock = Lock(work_folder(output))
        try:
            yield
        finally:
            if self._lock is not None:
                self._lock.release()
            self._lock = None

    def verify_ownership(self) -> None:
        """On rank 0, raise if another run has taken over the output."""
        if self._lock is not None:
            self._lock.verify()
