"""Load a user's function from a job's "file.py:name" or "package.module:name"."""

import hashlib
import importlib
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from hpc_enkbf.core import InputError


def names_function(value: Any) -> bool:
    """Whether a key that may also name a file is text which ends in a colon and a name."""
    return isinstance(value, str) and ":" in value and value.rpartition(":")[2].isidentifier()


def source_file(reference: str, folder: Path) -> Path | None:
    """The file that a reference names, relative to the job's folder. None for a module."""
    place = reference.rpartition(":")[0]
    return folder / Path(place).expanduser() if place.endswith(".py") else None


def load_function(key: str, reference: str, folder: Path) -> Callable[..., Any]:
    """Run the user's code, and return the function in it. `key` names it in errors."""
    place, _, name = reference.rpartition(":")
    if not place or not name.isidentifier():
        raise InputError(f'{key} is "{reference}"; expected a form such as "my_model.py:drift".')
    path = source_file(reference, folder)
    if path is not None and not path.is_file():
        raise InputError(f"{key}: there is no file {path}. It is looked for beside the job file.")
    # The user's code may import its neighbours, now or when it is called.
    if (home := str((path.parent if path else folder).resolve())) not in sys.path:
        sys.path.append(home)
    try:
        module = importlib.import_module(place) if path is None else _execute(path)
    except Exception as error:
        raise user_error(f"{key}: loading {place}", error) from error
    if not callable(function := getattr(module, name, None)):
        found = [k for k, v in vars(module).items() if callable(v) and not k.startswith("_")]
        raise InputError(
            f"{key}: {place} has no function {name}; found {', '.join(found) or 'none'}."
        )
    return function


def user_error(doing: str, error: Exception) -> InputError:
    """An exception in the user's code, as bad input that says where it arose."""
    frames = [*traceback.extract_tb(error.__traceback__)]
    frames = [f for f in frames if "site-packages" not in f.filename]
    frames = [f for f in frames if not f.filename.startswith(("<", str(Path(__file__).parents[1])))]
    where = f" at {frames[-1].filename}, line {frames[-1].lineno}" if frames else ""
    return InputError(f"{doing} raised {type(error).__name__}{where}: {error}")


def _execute(path: Path) -> ModuleType:
    name = f"_enkbf_{path.stem}_{hashlib.sha256(bytes(path.resolve())).hexdigest()[:8]}"
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    # Compiling afresh avoids stale bytecode, and many ranks writing it at once.
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module
