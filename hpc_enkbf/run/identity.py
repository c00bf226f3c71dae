"""What must stay the same for saved work to be continued, and how to tell that it has."""

import copy
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hpc_enkbf.core import Floats, InputError
from hpc_enkbf.estimators import Plan
from hpc_enkbf.linalg import DenseFactors, factor
from hpc_enkbf.methods import FilterSettings
from hpc_enkbf.observations import Checksum, Source
from hpc_enkbf.planning import Goal
from hpc_enkbf.run.probes import (
    InputProbe,
    bounds_image,
    dynamics,
    fingerprint,
    level_images,
    near_prior,
    probe,
    probed_steps,
)
from hpc_enkbf.run.spec import RunSpec
from hpc_enkbf.run.time_axis import timing
from hpc_enkbf.space.localization import localization_of
from hpc_enkbf.twin.continuous import Twin

_ROUNDING = 1e-12
_PIECE = 2**16
OUTPUTS = "the number of outputs"
_IMPLIED = {f"filter.{name}": value for name, value in asdict(FilterSettings()).items()}
_IMPLIED |= {"filter.integrator": "euler", "filter.rotate": False, "filter.pause": False}
"""What a run did if its identity is older than the setting: by default, the default."""


def identity(spec: RunSpec, like: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The settings by name, and a fingerprint of each part of the model, as JSON values.

    If it is to be compared with one `like` that fingerprints factors, it does so too.
    """
    problem, levels, source = spec.problem, spec.levels, spec.problem.source
    options = asdict(problem.settings, dict_factory=_given) | {"integrator": problem.integrator}
    options["analysis"] = options["analysis"].replace("flow", "auto")  # as it was at first
    options["parameters"] = options["parameters"].replace("plain", "auto")  # likewise
    options["centred"] = options.get("centred") or None
    fields = problem.model.state_fields
    settings = {
        "seed": problem.seed,
        "the number of states": problem.model.dim,
        "the number of sensors": problem.model.obs_dim,
        "time.unit": problem.unit,
        "the first observation time": source.start,
        "observations.cycle": getattr(source, "cycle", None) or None,
        "twin": _twin(source) if isinstance(source, Twin) else None,
        "output.components": problem.report.components and list(problem.report.components),
        "the tracked sensors": problem.report.sensors and list(problem.report.sensors),
        "output.lag": problem.report.lag,
        "output.forecast": problem.report.forecast or None,
        "output.readings": spec.readings or None,
        "model.metric": None if problem.model.metric == "euclidean" else problem.model.metric,
        "model.state_fields": fields if fields is None else _names_checksum(fields),
        "levels.coupling": options.pop("coupling"),
        **{f"filter.{name}": value for name, value in options.items()},
    }
    if (hierarchy := problem.hierarchy) is not None:
        if isinstance(tapers := options.get("localization"), tuple):
            settings["filter.localization"] = list(tapers)
        settings["the levels' states"] = [one.dim for one in hierarchy.models]
        settings["model.steps"] = hierarchy.longest_steps(problem.dt(spec.plan.first))
        settings["model.weights"] = list(hierarchy.weights) if hierarchy.weights else "auto"
        settings["the twin's step"] = source.dt if isinstance(source, Twin) else None
    if isinstance(levels, Goal):
        settings["levels.tolerance"] = levels.tolerance
        settings["levels.tolerance_on"] = None if levels.on == "final" else levels.on
        chosen = "filter.localization" in spec.left_open
        settings["the choice of taper"] = "auto" if chosen else None
    else:
        settings["levels.first"] = levels.first
        settings["levels.particles"] = list(levels.particles)
        settings["levels.replicas"] = list(levels.replicas)
    if like is None or "covariances" in like:
        return {"settings": settings, "model": _fingerprints(spec, False), "covariances": True}
    found = {"settings": settings, "model": _fingerprints(spec, True)}
    return found | ({"slack": 1e-3} if problem.model.smooth else {})  # Such factors were noisy.


def _names_checksum(names: Any) -> int:
    checksum = 0
    for top in range(0, len(names), _PIECE):
        lines = "\n" * bool(top) + "\n".join(names[top : top + _PIECE].tolist())
        checksum = zlib.crc32(lines.encode(), checksum)
    return checksum


def _given(items: list[tuple[str, Any]]) -> dict[str, Any]:
    return {name: value for name, value in items if value is not None}


def _twin(twin: Twin) -> dict[str, Any]:
    names = "seed", "level", "every", "readings", "variance"
    other = {} if twin.integrator == "euler" else {"integrator": twin.integrator}
    return _given([(name, getattr(twin, name, None)) for name in names]) | other


def inherit(spec: RunSpec, saved: Mapping[str, Any]) -> RunSpec:
    """`spec`, with an earlier run's choices for the keys that the job leaves open."""
    problem, levels, left_open = spec.problem, spec.levels, spec.left_open
    integrator = {**_IMPLIED, **saved}["filter.integrator"]
    if "filter.integrator" in left_open and "step" not in (integrator, problem.integrator):
        problem = problem.using(integrator)
    sensors = saved.get("the tracked sensors")
    if sensors != (problem.report.sensors and list(problem.report.sensors)):
        report = replace(problem.report, sensors=sensors and tuple(sensors))
        problem = replace(problem, report=report)
    if "levels.first" in left_open and isinstance(levels, Plan):
        levels = replace(levels, first=saved.get("levels.first", levels.first))
    if "filter.analysis" in left_open:
        problem = problem.changed(analysis=saved.get("filter.analysis", "auto"))
    if "filter.parameters" in left_open and problem.settings.parameters != "auto":
        kept = saved.get("filter.parameters", "auto")
        problem = problem.changed(parameters=kept.replace("auto", "plain"))
    for name in (name for name in ("rotate", "pause") if f"filter.{name}" in left_open):
        problem = problem.changed(**{name: {**_IMPLIED, **saved}[f"filter.{name}"]})
    if "levels.centred" in left_open:
        problem = problem.changed(centred=saved.get("filter.centred"))
    taper = saved.get("filter.localization")
    if "filter.localization" in left_open and taper != "auto":
        problem = problem.changed(localization=localization_of(taper))
    if isinstance(twin := problem.source, Twin) and (old := saved.get("twin")):
        level = old["level"] if "twin.level" in left_open else twin.level
        name = old.get("integrator", "euler") if "twin.integrator" in left_open else twin.integrator
        if (level, name) != (twin.level, twin.integrator):
            twin = copy.copy(twin)
            twin.set_steps(level, name)
            problem = replace(problem, source=twin)
    # Measurements that do not count their outputs took a record only up to a round time.
    end = 0 if OUTPUTS in saved else saved.get("time.horizon", 0)
    if "time.horizon" in left_open and 0 < end < spec.horizon and spec.outputs.listed is None:
        problem = replace(problem, outputs=replace(spec.outputs, horizon=end))
        levels = replace(levels, horizon=end) if isinstance(levels, Goal) else levels
    return replace(spec, problem=problem, levels=levels)


def _fingerprints(spec: RunSpec, of_factors: bool) -> dict[str, list[float]]:
    """The size of each part's action on fixed vectors, and projections of it.

    Unlike a hash, this covers functions, and allows for another machine's rounding.
    """
    return {name: fingerprint(image) for name, image in _images(spec, of_factors)}


def _images(spec: RunSpec, of_factors: bool) -> Iterator[tuple[str, Floats]]:
    """A covariance has many factors, so it is the covariance that counts."""
    model, report = spec.problem.model, spec.problem.report
    factors = {"R1": model.R1_sqrt, "P0": model.P0_sqrt}
    for name, covariance in model.smooth.items() if of_factors else ():
        factors[name] = factor(name, covariance, DenseFactors(0.0))
    operators = {"C": model.C, "R2": model.R2, "A": model.A, "to_grid": model.to_grid, **factors}
    for name, operator in operators.items():
        if operator is None:
            continue
        squared = name in factors and not of_factors and not isinstance(operator, LinearOperator)
        x = operator.T @ probe(model.dim) if squared else probe(operator.shape[1])
        yield name, operator @ x

    def states() -> Floats:
        if of_factors:
            return model.m0[:, None] + factors["P0"] @ probe(factors["P0"].shape[1])
        return near_prior(model)

    if model.A is None:
        name = "drift" if model.step is None else "step"
        yield name, dynamics(model, states(), spec.outputs.start, probed_steps(spec)[-1])
    if model.b is not None:
        yield "b", model.b(spec.outputs.start)
    if report.phi is not None:
        yield "phi", report.evaluate(states())
    for name in ("m0", "initial", "state_coords", "obs_coords", "period"):
        if (values := getattr(model, name)) is not None:
            yield name, values
    if model.bounds:
        yield "bounds", bounds_image(model.bounds)
    yield from level_images(spec)


def changes(saved: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """What differs between two identities, in words."""
    old, new = ({**_IMPLIED, **one["settings"]} for one in (saved, now))
    found = [
        f"{name} was {_shown(old.get(name))} and is now {_shown(new.get(name))}"
        for name in {**old, **new}
        if old.get(name) != new.get(name) and (name != OUTPUTS or name in old)
    ]
    old, new, slack = saved["model"], now["model"], now.get("slack", _ROUNDING)
    parts = [name for name in {**old, **new} if not _alike(old.get(name), new.get(name), slack)]
    # Functions are probed near the prior, so they move with it.
    if {"m0", "P0"} & set(parts):
        parts = [name for name in parts if name not in ("drift", "step", "phi")]
    return found + [f"the model's {', '.join(parts)} changed"] * bool(parts)


def _alike(old: list[float] | None, new: list[float] | None, slack: float = _ROUNDING) -> bool:
    if old is None or new is None:
        return old is new
    return bool(np.allclose(old, new, rtol=slack, atol=slack * old[0]))


def _shown(value: Any) -> str:
    return "unset" if value is None else repr(value)


def refusal(what: str, found: list[str]) -> InputError:
    """The error for saved work that belongs to another job."""
    return InputError(
        f"Cannot resume {what}: {'; '.join(found)}. Undo that, or start again with --overwrite or "
        "another output.path."
    )


class DataDigest:
    """What a run has used so far of its data and of its model's inputs."""

    def __init__(self, source: Source, inputs: InputProbe | None = None) -> None:
        self._start, self._inputs, self._hash = source.start, inputs, Checksum(source)
        self._source = source

    def until(self, offset: float, passed: float | None = None) -> dict[str, Any]:
        """The digest of every interval that begins before `offset`. Offsets may not go back.

        It also covers any readings of an unfinished cycle that ensembles have `passed`.
        """
        digest = {"offset": offset, "sha256": self._hash.until(offset)}
        if passed is not None and getattr(self._source, "cycle", None):
            digest |= {"passed": passed, "passed_sha256": self._hash.passed(passed)}
        digest |= timing(self._source, offset)
        inputs = self._inputs and self._inputs.until(offset)
        return digest | ({"inputs": inputs} if inputs else {})

    def changes(self, saved: Mapping[str, Any]) -> list[str]:
        """How the data differ from those behind an earlier `until`, in words."""
        now = self.until(saved["offset"], saved.get("passed"))
        time = self._start + saved.get("passed", saved["offset"])
        if any(now.get(key) != saved.get(key) for key in ("sha256", "passed_sha256")):
            return [f"the observations that were already used, up to time {time:.12g}, changed"]
        if not _alike(saved.get("inputs"), now.get("inputs")):
            return [f"the model's forcing or dynamics before time {time:.12g} changed"]
        return []
