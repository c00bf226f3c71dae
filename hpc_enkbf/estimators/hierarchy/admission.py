"""What a hierarchy refuses, and what it takes for granted."""

from dataclasses import replace

import numpy as np

from hpc_enkbf.core import InputError
from hpc_enkbf.estimators.hierarchy.problem import Budget
from hpc_enkbf.estimators.plan import Plan
from hpc_enkbf.estimators.request import Request
from hpc_enkbf.methods import FilterSettings
from hpc_enkbf.models.hierarchy import FixedEnsemble, Hierarchy
from hpc_enkbf.twin.simulation import Simulation


def admitted(request: Request) -> tuple[Request, Plan]:
    """Its noise is always centred, since the mean of a few members is the estimate."""
    hierarchy, settings = request.hierarchy, request.settings
    assert hierarchy is not None
    if request.tolerance is not None:
        raise InputError(
            "A Hierarchy takes no tolerance, since it has a budget and no limit to converge to. "
            "Give particles; `enkbf check JOB --pilot` recommends them."
        )
    check_settings(settings, len(hierarchy))
    if (request.state_shards or 1) != 1:
        raise InputError("A Hierarchy shares out members, and takes no state_shards. Remove it.")
    if request.particles is None:
        raise InputError("particles is missing. Give the members of each level, such as [32, 2].")
    plan = replace(request, first=0 if request.first is None else request.first).plan(Budget)
    assert plan is not None
    _check_members(hierarchy, plan)
    if isinstance(request.data, Simulation):
        step = hierarchy.longest_steps(request.unit * 2.0**-plan.first)[-1]
        request = replace(request, data=replace(request.data, step=step))
    return replace(request, settings=replace(settings, centred=True)), plan


def check_settings(settings: FilterSettings, levels: int, who: str = "A Hierarchy") -> None:
    """Refuse those that have no meaning for a shared gain."""
    tapers = settings.localization
    if isinstance(tapers, tuple) and len(tapers) != levels:
        raise InputError(
            f"localization has {len(tapers)} entries; expected {levels}, one for each level, or "
            "one taper for all."
        )
    kinds = {own.taper.taper for own in settings.by_level(levels) if own.taper}
    refused = {
        f'variant = "{settings.variant}"': settings.variant in ("exact", "transport"),
        'localization = "auto"': tapers == "auto",
        'the "flat-top" taper, which is not a covariance': "flat-top" in kinds,
        'scheme = "euler"': settings.scheme == "euler",
        f'gain = "{settings.gain}"': settings.gain != "auto",
        f'parameters = "{settings.parameters}"': settings.parameters in ("tracked", "regressed"),
        "centred = false": settings.centred is False,
    }
    for name in filter(refused.get, refused):
        raise InputError(f"{who} cannot take {name}. Remove that, or use one model alone.")


def _check_members(hierarchy: Hierarchy, plan: Plan) -> None:
    sizes = list(plan.particles)
    if len(sizes) != len(hierarchy):
        raise InputError(
            f"particles is {sizes}; expected {len(hierarchy)} entries, one for each model."
        )
    if min(sizes[:-1]) < 2:
        raise InputError(
            f"particles is {sizes}; expected 2 or more on every level but the finest, since those "
            "lend only their spread."
        )
    if len(set(plan.replicas)) > 1:
        raise InputError(
            f"replicas is {list(plan.replicas)}; expected one number, since each replica is a "
            "whole hierarchy."
        )
    if hierarchy.weights and not np.dot(hierarchy.weights, np.subtract(sizes, 1)):
        raise InputError(
            f"weights is {list(hierarchy.weights)}, so no level with two or more members has any."
        )
    for k, level in enumerate(hierarchy.models):
        if isinstance(level, FixedEnsemble) and sizes[k] > level.states.shape[1]:
            raise InputError(
                f"particles[{k}] is {sizes[k]}, but that fixed ensemble has only "
                f"{level.states.shape[1]} states."
            )
