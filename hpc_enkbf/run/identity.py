"""What must stay the same for saved work to be continued, and how to tell that it has."""

import hashlib
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from hpc_enkbf.arrays import Floats
from hpc_enkbf.errors import InputError
from hpc_enkbf.filter.twin import Twin
from hpc_enkbf.model import Model
from hpc_enkbf.multilevel import Goal, Report
from hpc_enkbf.observations import Source, time_tolerance
from hpc_enkbf.run.spec import RunSpec

_ROUNDING = 1e-12


def identity(spec: RunSpec) -> dict[str, Any]:
    """The settings by name, and a fingerprint of each part of the model, as JSON values."""
    problem, levels, source = spec.problem, spec.levels, spec.problem.source
    options = asdict(problem.settings)
    settings = {
        "seed": problem.seed,
        "the number of states": problem.model.dim,
        "the number of sensors": problem.model.obs_dim,
        "time.unit": problem.unit,
        "the first observation time": source.start,
        "twin": {"seed": source.seed, "level": source.level} if isinstance(source, Twin) else None,
        "output.components": problem.report.components and list(problem.report.components),
        "levels.coupling": options.pop("coupling"),
        **{f"filter.{name}": value for name, value in options.items()},
    }
    if isinstance(levels, Goal):
        settings["levels.tolerance"] = levels.tolerance
    else:
        settings["levels.first"] = levels.first
        settings["levels.particles"] = list(levels.particles)
        settings["levels.replicas"] = list(levels.replicas)
    return {"settings": settings, "model": _fingerprints(problem.model, problem.report)}


def _probe(rows: int) -> Floats:
    return np.cos(np.arange(1, rows + 1)[:, None] * np.array([1.0, 2.0**0.5]))


def _fingerprints(model: Model, report: Report) -> dict[str, list[float]]:
    """The size of each part's action on fixed vectors, and projections of it.

    Unlike a hash, this covers functions, and allows for another machine's rounding.
    """
    operators = {"C": model.C, "R1": model.R1_sqrt, "R2": model.R2, "P0": model.P0_sqrt}
    images = {name: operator @ _probe(operator.shape[1]) for name, operator in operators.items()}
    states = model.m0[:, None] + images["P0"] if model.A is None else _probe(model.dim)
    images["A" if model.A is not None else "drift"] = model.tendency(states)
    if report.phi is not None:
        images["phi"] = report.evaluate(model.m0[:, None] + images["P0"])
    for name in ("m0", "state_coords", "obs_coords", "period"):
        if (values := getattr(model, name)) is not None:
            images[name] = values
    flat = {name: np.nan_to_num(np.ravel(image)) for name, image in images.items()}
    return {
        name: [float(np.linalg.norm(v)), *(v @ _probe(len(v) + 1)[1:]).tolist()]
        for name, v in flat.items()
    }


def changes(saved: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """What differs between two identities, in words."""
    old, new = saved["settings"], now["settings"]
    found = [
        f"{name} was {_shown(old.get(name))} and is now {_shown(new.get(name))}"
        for name in {**old, **new}
        if old.get(name) != new.get(name)
    ]
    old, new = saved["model"], now["model"]
    parts = [name for name in {**old, **new} if not _alike(old.get(name), new.get(name))]
    # Functions are probed near the prior, so they move with it.
    if {"m0", "P0"} & set(parts):
        parts = [name for name in parts if name not in ("drift", "phi")]
    return found + [f"the model's {', '.join(parts)} changed"] * bool(parts)


def _alike(old: list[float] | None, new: list[float] | None) -> bool:
    if old is None or new is None:
        return old is new
    return bool(np.allclose(old, new, rtol=_ROUNDING, atol=_ROUNDING * old[0]))


def _shown(value: Any) -> str:
    return "unset" if value is None else repr(value)


def refusal(what: str, found: list[str]) -> InputError:
    """The error for saved work that belongs to another job."""
    return InputError(
        f"Cannot resume {what}: {'; '.join(found)}. Undo that, or start again with --overwrite or "
        "another output.path."
    )


class DataDigest:
    """A running hash of the data intervals that a run has used. A twin has its seed instead."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._reached = 0.0
        self._hashes = hashlib.sha256(), hashlib.sha256()

    def until(self, offset: float) -> dict[str, Any]:
        """The digest of every interval that begins before `offset`. Offsets may not go back."""
        end = offset - float(time_tolerance(self._source.start, offset))
        if end > self._reached and not isinstance(self._source, Twin):
            for edges, dY in self._source.pieces(self._reached, end):
                self._hashes[0].update(np.ascontiguousarray(edges[1:], "<f8").data)
                # NaN and zero have more than one bit pattern each.
                values = np.where(np.isnan(dY), np.inf, dY + 0.0)
                self._hashes[1].update(np.ascontiguousarray(values, "<f8").data)
                self._reached = float(edges[-1])
        return {"offset": offset, "sha256": "".join(h.hexdigest()[:32] for h in self._hashes)}

    def changes(self, saved: Mapping[str, Any]) -> list[str]:
        """How the data differ from those behind an earlier `until`, in words."""
        if self.until(saved["offset"]) == saved:
            return []
        time = self._source.start + saved["offset"]
        return [f"the observations that were already used, up to time {time:.12g}, changed"]
