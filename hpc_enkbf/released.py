"""Import paths of earlier releases, which must keep working. Nothing in the package uses them."""

import sys
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any

_MOVED = {
    "arrays": "core.arrays",
    "errors": "core.errors",
    "exact": "methods.exact.filter",
    "filter": "",
    "filter.data": "observations.whitening.steps",
    "filter.exact": "methods.exact.filter",
    "filter.settings": "methods.settings",
    "model": "space.localization models.model models.builtin models.lorenz io.model_file",
    "model.integrators": "models.integrators",
    "model.integrators.base": "models.integrators.base",
}
"""Each old module, and those that now hold its names."""


def forwarding(old: str, homes: str, public: str = "") -> Callable[[str], Any]:
    """A `__getattr__` for the module `old`. It has the names of `homes`, and `public`."""

    def find(name: str) -> Any:
        if name in public.split():
            return getattr(sys.modules["hpc_enkbf"], name)
        for home in () if name.startswith("_") else homes.split():
            if hasattr(module := import_module(f"hpc_enkbf.{home}"), name):
                return getattr(module, name)
        raise AttributeError(f"module {old!r} has no attribute {name!r}")

    return find


def keep_paths() -> None:
    """Make the old modules importable. They load nothing until a name is asked for."""
    for path, homes in _MOVED.items():
        parent, _, name = (old := f"hpc_enkbf.{path}").rpartition(".")
        module = sys.modules[old] = ModuleType(old)
        vars(module).update(__path__=[], __getattr__=forwarding(old, homes))
        setattr(sys.modules[parent], name, module)
