"""The import paths, arguments and attributes that the releases fdf34db and a2bc364 documented."""

import dataclasses
import inspect
import json
import subprocess
import sys
from operator import attrgetter
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pytest

import hpc_enkbf as enkbf

# What `parameters` gave in a2bc364, for each public function, class and documented method.
SIGNATURES = json.loads((Path(__file__).parent / "fixtures" / "signatures-2.json").read_text())
ERRORS = ["EnkbfError", "InputError", "DivergenceError"]
PATHS = [
    "arrays:Floats",
    "arrays:Ints",
    "exact:exact_filter",
    "figures.maps:panels",
    "filter.data:step_data",
    "filter.exact:exact_filter",
    "model:ou_blocks",
    "model:write_model",
    "model.integrators.base:Integrator",
    "observations:Observations",
    "observations:Source",
]
ESTIMATE = (
    "time mean variance stderr truth phi phi_stderr log_likelihood forecast_mean "
    "forecast_variance fields notice"
)
ATTRIBUTES = {
    "model": "dim obs_dim A.diagonal m0 grid to_grid",
    "grid": "size coords mask unflatten",
    "data": "dim start duration pieces check close __enter__",
    "snapshots": "check close __enter__",
    "points": "close __enter__",
    "reading": "values",
    "exact": "time mean variance log_likelihood method scheme",
    "estimate": ESTIMATE,
    "result": ESTIMATE + " plan planned verdict ensembles integrator data_end state_shards axes "
    "grid to_xarray",
}


def described(default):
    if dataclasses.is_dataclass(default):
        return {key: described(value) for key, value in dataclasses.asdict(default).items()}
    return repr(default)


def parameters(name):
    """The kind and any default of each parameter, in order."""
    target = attrgetter(name)(enkbf)
    found = inspect.signature(target.__init__ if inspect.isclass(target) else target).parameters
    return {
        key: [one.kind.name] + ([] if one.default is one.empty else [described(one.default)])
        for key, one in found.items()
        if key != "self"
    }


@pytest.mark.parametrize("path", PATHS)
def test_a_documented_path_imports(path):
    found, name = resolve_name(f"hpc_enkbf.{path}"), path.split(":")[1]
    assert found is getattr(enkbf, name) if name in enkbf.__all__ else found is not None


def test_the_package_runs_as_a_module():
    words = [sys.executable, "-m", "hpc_enkbf", "--help"]
    shown = subprocess.run(words, capture_output=True, text=True, check=True, timeout=100).stdout
    assert {"run", "check", "show", "plot", "study"} <= set(shown.split())


def test_every_public_name_is_still_public():
    assert {name.split(".")[0] for name in [*SIGNATURES, *ERRORS]} <= set(enkbf.__all__)


@pytest.mark.parametrize("name", ERRORS)
def test_an_error_keeps_its_base_and_its_status(name):
    assert issubclass(getattr(enkbf, name), enkbf.EnkbfError)
    assert getattr(enkbf, name).exit_status == (2 if name == "InputError" else 1)


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_released_call_still_means_the_same(name):
    old, new = SIGNATURES[name], parameters(name)
    by_position = [key for key, (kind, *_) in old.items() if kind == "POSITIONAL_OR_KEYWORD"]
    assert list(new)[: len(by_position)] == by_position
    for key, (kind, *default) in old.items():
        if kind.startswith("VAR_"):
            assert kind in [one[0] for one in new.values()], key
            continue
        assert new[key][0] in (kind, "POSITIONAL_OR_KEYWORD"), key
        if default and isinstance(default[0], dict):
            assert default[0].items() <= new[key][1].items(), key
        elif default:
            assert new[key][1:] == default, key
    required = {key for key, (kind, *default) in new.items() if not default and "VAR_" not in kind}
    assert required <= old.keys()


@pytest.fixture(scope="module")
def objects():
    grid = enkbf.Grid({"x": np.arange(3.0)})
    model = enkbf.Model(A=-1.0, C=np.ones(3), R1=1.0, R2=1.0, m0=0.0, P0=1.0, grid=grid)
    data = enkbf.Observations([0.0, 0.5, 1.0], rate=np.zeros((2, 3)))
    return {
        "model": model,
        "grid": grid,
        "data": data,
        "snapshots": enkbf.Observations([0.0, 1.0], snapshot=np.zeros((2, 3))),
        "points": enkbf.Points([0.0, 1.0], [0.0, 0.0], 1.0, [[0.5], [1.5]]),
        "reading": enkbf.SnapshotTwin(model, seed=1, every=0.5).snapshot(0),
        "exact": enkbf.exact_filter(model, data),
        "estimate": enkbf.OnlineFilter(model, first=3, particles=16).estimate(),
        "result": enkbf.run_filter(model, data, first=3, particles=16),
    }


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ATTRIBUTES)
def test_the_documented_attributes_are_there(kind, objects):
    missing = []
    for name in ATTRIBUTES[kind].split():
        try:
            attrgetter(name)(objects[kind])
        except AttributeError:
            missing.append(name)
    assert not missing
