"""Lazy compilation, with a disk cache that many processes can fill at once.

Numba's own cache belongs to one install, notices edits to one file only, and numbers the entries
of a function in order of arrival, so processes that race can mix them up. Here every combination
of kernel sources, versions, processor and signature has a folder of its own, which all installs
share. Racing processes then write the same entry, each by an atomic rename. On one machine they
take turns, so that only one compiles.
"""

import functools
import hashlib
import os
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numba.extending
from numba.core.caching import UserProvidedCacheLocator

# Without the runtime, passing an array costs no reference count.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_njit: Any = functools.partial(numba.jit, **_OPTIONS)


def intrinsic(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function that emits LLVM code. Callers leave out its first argument."""
    return numba.extending.intrinsic(function)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a piece of a kernel that is copied into each caller."""
    return _njit(forceinline=True, no_cpython_wrapper=True)(function)


def routine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a piece of a kernel that is compiled once and called."""
    return _njit(no_cpython_wrapper=True)(function)


def by_type(versions: Mapping[type, Any]) -> Callable[..., Any]:
    """A piece of a kernel with a version for each named tuple that its first argument can be."""

    def piece(*args: Any) -> None:
        raise TypeError("only a kernel can call this")

    options: Any = _OPTIONS | {"no_cpython_wrapper": True}

    @numba.extending.overload(piece, options, strict=False)
    def choose(*args: Any) -> Any:
        return versions[args[0].instance_class]

    return piece


class Kernel:
    """A function that Python calls. Its first call fixes its signature and compiles or loads it.

    One that takes long to compile has a `title`, and says so.
    """

    def __init__(self, function: Callable[..., Any], title: str = "") -> None:
        functools.update_wrapper(self, function)
        self._function, self._title = function, title
        self._compiled: Any = None
        self._entry: Any = None

    def __call__(self, *args: Any) -> Any:
        if self._compiled is None:
            signature, root = tuple(numba.typeof(arg) for arg in args), cache_folder()
            key = repr((self._function.__module__, self._function.__name__, signature)).encode()
            folder = root and root / hashlib.sha256(key).hexdigest()[:12]
            with _in_turn(folder):
                if self._title and not (folder and any(folder.rglob("*.nbc"))):
                    note = f"Compiling the kernel for {self._title}. Later runs reuse it."
                    print(note, file=sys.stderr, flush=True)
                self._compiled = _compile(self._function, signature, folder)
                self._entry = self._compiled.get_overload(signature)
        return self._compiled(*args)

    def again(self, *args: Any) -> Any:
        """A call with the same types as an earlier one. It saves the time to check them."""
        return self._entry(*args)


@contextmanager
def _in_turn(folder: Path | None) -> Iterator[None]:
    """Wait while another process of this machine fills `folder`. Without a lock, both do."""
    with ExitStack() as held:
        if folder is not None and not any(folder.rglob("*.nbc")):
            with suppress(ImportError, OSError):
                import fcntl

                # Temporary files are local, whereas the cache may be where locks do not work.
                name = f"hpc_enkbf-{hashlib.sha256(bytes(folder)).hexdigest()[:16]}.lock"
                lock = Path(tempfile.gettempdir(), name)
                fcntl.flock(held.enter_context(lock.open("a")), fcntl.LOCK_EX)
                held.callback(_remove, lock)
        yield


def _remove(lock: Path) -> None:
    with suppress(OSError):
        lock.unlink()


class SharedLocator(UserProvidedCacheLocator):
    """Keeps an entry straight in its folder, whose name already stands for the sources."""

    @classmethod
    def get_suitable_cache_subpath(cls, py_file: str) -> str:
        """None, where Numba's names the place of the install."""
        return ""

    def get_source_stamp(self) -> int:
        """A constant, where Numba's may be the time of the install."""
        return 0


def _compile(function: Callable[..., Any], signature: tuple[Any, ...], folder: Path | None) -> Any:
    dispatcher, root = _njit(nogil=True)(function), cache_folder()
    if folder is not None:
        config: Any = numba.config
        previous = config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES
        config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES = str(folder), f"{__name__}.SharedLocator"
        try:
            dispatcher.enable_caching()
        finally:
            config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES = previous
    try:
        dispatcher.compile(signature)
    except Exception as error:
        if root is None or isinstance(error, numba.core.errors.NumbaError):
            raise
        warnings.warn(
            f"the kernel cache in {root} is damaged or full ({error!r}); compiling without it. "
            "Delete that folder, or set NUMBA_CACHE_DIR to another.",
            stacklevel=2,
        )
        if not dispatcher.signatures:
            dispatcher = _njit(signature, nogil=True)(function)
    dispatcher.disable_compile()
    return dispatcher


@functools.cache
def cache_folder() -> Path | None:
    """Where compiled kernels are kept: under NUMBA_CACHE_DIR, or else the user's cache folder."""
    versions = numba.__version__, sys.implementation.cache_tag, getattr(sys, "abiflags", "")
    digest = hashlib.sha256(repr(versions).encode())
    digest.update(llvmlite.binding.get_host_cpu_features().flatten().encode())
    for name in ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES"):
        digest.update(os.environ.get(name, "").encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("NUMBA_CACHE_DIR") or home, "hpc_enkbf", digest.hexdigest()[:16])
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        warnings.warn(
            f"cannot keep compiled kernels in {folder} ({error.strerror}), so every run compiles "
            "them again. Set NUMBA_CACHE_DIR to a writable folder.",
            stacklevel=2,
        )
        return None
    return folder
