"""The errors that users are meant to read. Each carries its exit status."""

from typing import Any


class EnkbfError(Exception):
    """A failure whose message says what happened and what to do about it."""

    exit_status = 1


class InputError(EnkbfError, ValueError):
    """The job, the model or the data cannot be used as given."""

    exit_status = 2


class DivergenceError(EnkbfError, ArithmeticError):
    """An ensemble, or the truth of a twin experiment, grew without bound."""

    result: Any = None
    """From `run_filter`, the outputs up to the divergence."""


class StepFailure(ArithmeticError):
    """A step could not be taken, for a known cause. A run reports it as a `DivergenceError`."""


class StorageError(EnkbfError):
    """A result or a checkpoint could not be written."""


class Stopped(EnkbfError):
    """A signal asked the run to stop, and its progress is saved."""

    exit_status = 75
