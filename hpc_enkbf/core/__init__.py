"""What every layer shares: array types, errors, and small helpers."""

from hpc_enkbf.core.arrays import Flags, Floats, Indices, Ints
from hpc_enkbf.core.cache import Cache
from hpc_enkbf.core.cf import SECONDS, Reckoning, attributes_of, role_of
from hpc_enkbf.core.errors import (
    DivergenceError,
    EnkbfError,
    InputError,
    StepFailure,
    Stopped,
    StorageError,
)
from hpc_enkbf.core.text import format_bytes, format_ranks, format_seconds, format_table
