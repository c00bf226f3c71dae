"""Writing files so that a crash leaves either the old one or the new one."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hpc_enkbf.core import StorageError

_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF, errno.EACCES, errno.EPERM)


def sync(path: Path) -> None:
    """Make a file's contents, or a folder's entries, survive a crash of the machine."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:  # Some file systems have no such thing for a folder.
        if not (path.is_dir() and error.errno in _UNSUPPORTED):
            raise


@contextmanager
def replacing(path: Path, draft: Path | None = None) -> Iterator[Path]:
    """Give a draft to write, which takes the place of `path` if the body succeeds."""
    draft = draft or path.with_name(path.name + ".draft")
    try:
        yield draft
        sync(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    sync(path.parent)


@contextmanager
def storing(what: str) -> Iterator[None]:
    """Report a failed write of `what` as a `StorageError`."""
    try:
        yield
    except (OSError, RuntimeError) as error:  # h5py raises either for a failed write.
        raise StorageError(
            f"Cannot write {what}: {error}. Check the free space, your quota and the folder's "
            "permissions, and leave the files in place during a run."
        ) from error
