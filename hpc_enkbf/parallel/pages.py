"""Give memory back to the system, where it allows that."""

import ctypes
import mmap
from contextlib import suppress

import numpy as np


def release_freed() -> None:
    """Return to the system what the C library would keep for later."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def discard(scratch: np.ndarray) -> None:
    """Give back the pages of a contiguous array until it is next written. Any entry may turn 0."""
    skipped = -scratch.ctypes.data % mmap.PAGESIZE
    size = (scratch.nbytes - skipped) // mmap.PAGESIZE * mmap.PAGESIZE
    if size > 0 and scratch.flags.c_contiguous:
        with suppress(OSError, AttributeError):
            start = ctypes.c_void_p(scratch.ctypes.data + skipped)
            ctypes.CDLL(None).madvise(start, ctypes.c_size_t(size), mmap.MADV_DONTNEED)
