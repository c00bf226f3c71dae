"""A study's HDF5 file, with its fitted rates, and the tables printed from it."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpc_enkbf.core import Floats, format_table
from hpc_enkbf.io.hdf5.opening import open_hdf5
from hpc_enkbf.run.identity import changes, refusal
from hpc_enkbf.run.measurements import measured_identity
from hpc_enkbf.run.spec import RunSpec
from hpc_enkbf.storage.durable import replacing, storing
from hpc_enkbf.storage.hdf5 import new_hdf5
from hpc_enkbf.study.design import FILTERS, METHODS
from hpc_enkbf.study.execute import Figures

FORMAT_VERSION = 1
_VARIANTS = ("vanilla", "deterministic")


def _slope(x: Floats, y: Floats) -> float | None:
    """Of a straight line through log y against log x, if two points define one."""
    usable = (x > 0) & (y > 0)
    if len(set(x[usable])) < 2:
        return None
    return float(np.polyfit(np.log(x[usable]), np.log(y[usable]), 1)[0])


def _fits(table: Mapping[str, Floats]) -> dict[str, float | None]:
    if "level" in table:
        dt = 2.0 ** -table["level"]
        return {f"{name}_rate": _slope(dt, table[name]) for name in ("bias", "variance")}
    accuracy = table["mse"] ** -0.5
    return {f"{name}_rate": _slope(accuracy, table[name]) for name in ("particle_steps", "seconds")}


def write_study(spec: RunSpec, tables: Figures, attributes: Mapping[str, Any]) -> None:
    """Write the file whole, or not at all."""
    path, sizes = spec.output, {"dim": spec.problem.model.dim, "horizon": spec.horizon}
    attributes = {**attributes, **sizes, "identity": json.dumps(measured_identity(spec))}
    with storing(f"the study {path}"), replacing(path) as draft, new_hdf5(draft) as file:
        file.attrs.update(attributes, kind="study", format_version=FORMAT_VERSION)
        file.attrs["status"] = "complete"
        for name, rows in tables.items():
            columns = {key: np.array([row[key] for row in rows]) for key in rows[0]}
            group = file.create_group(name)
            group.update(columns)
            group.attrs.update({k: v for k, v in _fits(columns).items() if v is not None})


def require_study_or_nothing(path: Path) -> None:
    """Refuse to resume into a file of another kind, which finishing would replace."""
    if path.exists() and not is_study(path):
        raise refusal(str(path), ["it is not a study"])


def require_same_study(spec: RunSpec) -> None:
    """Refuse a finished study that is not this job's."""
    found = ["it does not record its model and data"]
    with open_hdf5(spec.output) as file:
        if "identity" in file.attrs:
            saved = json.loads(file.attrs["identity"])
            found = changes(saved, measured_identity(spec, saved))
    if found:
        raise refusal(str(spec.output), found)


def is_study(path: Path) -> bool:
    """Whether `path` is a readable file that `write_study` wrote."""
    try:
        with open_hdf5(path) as file:
            return bool(file.attrs.get("kind") == "study")
    except OSError:
        return False


def describe_study(path: Path) -> str:
    """The fitted rates and every point, as text."""
    rates = [("Variant", "Filter", "Pairs", "Bias rate", "Variance rate")]
    growth = [("Variant", "Method", "Particle-steps grow as", "Seconds grow as")]
    costs = [("Variant", "Method", "Tolerance", "Error", "Levels", "Particle-steps", "Seconds", "")]
    with open_hdf5(path) as file:
        for variant in (name for name in _VARIANTS if name in file):
            for name, label in FILTERS.items():
                group = file[f"{variant}/rates/{name}"]
                pairs = f"{group['level'][0]}-{group['level'][-1]}"
                bias, variance = (_fit(group, key, "{:.2f}") for key in ("bias", "variance"))
                rates.append((variant, label, pairs, bias, variance))
            for method in (name for name in METHODS if name in file[variant]):
                group, label = file[variant][method], METHODS[method]
                steps = _fit(group, "particle_steps", "error^-{:.2f}")
                growth.append((variant, label, steps, _fit(group, "seconds", "error^-{:.2f}")))
                for k in range(len(group["mse"])):
                    row = {key: group[key][k] for key in group}
                    error = f"{row['tolerance']:.3g}", f"{math.sqrt(row['mse']):.3g}"
                    cost = f"{row['particle_steps']:.3g}", f"{row['seconds']:.3g}"
                    note = f"{row['diverged']} more diverged" if row["diverged"] else ""
                    levels = f"{row['first']}-{row['last']}"
                    costs.append((variant, label, *error, levels, *cost, note))
    tables: tuple[Any, ...] = rates, costs, growth
    return "\n\n".join([f"Study  {path}", *map(format_table, tables)])


def _fit(group: h5py.Group, name: str, layout: str) -> str:
    rate = group.attrs.get(f"{name}_rate")
    return "too few points" if rate is None else layout.format(rate)
