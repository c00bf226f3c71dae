"""Requests to stop, by SIGTERM or SIGUSR1."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager

_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGUSR1") if hasattr(signal, name)]


class StopRequest:
    """Remembers a signal until the run reaches a place where it can stop."""

    def __init__(self) -> None:
        self.received = False

    def listen(self) -> None:
        """Take over the signals. Call it again after starting MPI, which may take them too."""
        for number in _SIGNALS:
            signal.signal(number, lambda *_: setattr(self, "received", True))


@contextmanager
def stop_requests() -> Iterator[StopRequest]:
    """Listen inside the block. After a request, repeats are ignored while the process exits."""
    request, previous = StopRequest(), [signal.getsignal(number) for number in _SIGNALS]
    request.listen()
    try:
        yield request
    finally:
        for number, handler in zip(_SIGNALS, previous, strict=True):
            signal.signal(number, signal.SIG_IGN if request.received else handler or signal.SIG_DFL)
