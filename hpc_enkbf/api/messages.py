"""What the functions of the package tell their caller while they run."""

import io
import sys
import time
import warnings
from collections.abc import Sequence

from hpc_enkbf.parallel import Comm

QUIET_SECONDS = 3.0


class Log(io.StringIO):
    """Standard error if it is `wanted`, but only once some seconds have passed."""

    def __init__(self, wanted: bool) -> None:
        super().__init__()
        self._wanted, self._from = wanted, time.monotonic() + QUIET_SECONDS

    def write(self, text: str) -> int:
        return sys.stderr.write(text) if self._wanted and time.monotonic() >= self._from else 0

    def flush(self) -> None:
        sys.stderr.flush()

    def isatty(self) -> bool:
        return sys.stderr.isatty()


def warn(messages: Sequence[str], comm: Comm, depth: int = 3) -> None:
    """Warn on rank 0."""
    for message in messages if comm.rank == 0 else ():
        warnings.warn(message, stacklevel=depth)
