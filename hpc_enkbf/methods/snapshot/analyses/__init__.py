"""Ways to update an ensemble with the readings of one instant."""

from collections.abc import Sequence
from dataclasses import replace
from pkgutil import resolve_name
from typing import TYPE_CHECKING

from hpc_enkbf.core import InputError
from hpc_enkbf.methods.snapshot.analyses.base import Analysis
from hpc_enkbf.methods.snapshot.analyses.square_root import SquareRoot
from hpc_enkbf.methods.snapshot.workload import Workload
from hpc_enkbf.models.submodel.cuts import Cut

if TYPE_CHECKING:
    from hpc_enkbf.methods.settings import FilterSettings

_HOMES = {
    "flow": "flow.Flow",
    "letkf": "letkf.Letkf",
}
ANALYSES: dict[str, type[Analysis]] = {
    name: resolve_name(f"{__name__}.{home}") for name, home in _HOMES.items()
}
"""By the name that settings and jobs use."""


def analysis_for(name: str, tapered: bool) -> type[Analysis]:
    """Without a taper, one that needs it gives way to its limit: the square-root update."""
    kind = ANALYSES["flow" if name == "auto" else name]
    return SquareRoot if kind.tapered and not tapered else kind


FEW_STATES = 10_000
"""Below this, "auto" is the flow, which is a little more accurate and quick enough."""


def choices(work: Workload, correlated: bool) -> list[str]:
    """The names that the settings leave open. Refuses one that is asked for and cannot serve."""
    settings = work.settings
    if settings.taper is None:
        return [settings.analysis]
    if settings.analysis == "auto":
        names = ("flow", "letkf") if work.dim >= FEW_STATES else ("flow",)
        return [name for name in names if not ANALYSES[name].obstacle(settings, correlated)]
    if obstacle := ANALYSES[settings.analysis].obstacle(settings, correlated):
        raise InputError(f'analysis = "{settings.analysis}" cannot take {obstacle}. Use "flow".')
    return [settings.analysis]


def cheapest(names: Sequence[str], work: Workload, sizes: Sequence[int]) -> str:
    """Of those, for ensembles of these sizes."""

    def seconds(name: str) -> float:
        return sum(ANALYSES[name].seconds(work, size, 1.0, Cut()) for size in sizes)

    return min(names, key=seconds) if len(names) > 1 else names[0]


def settled(work: Workload, *sizes: int) -> "FilterSettings":
    """The settings with the cheapest analysis that they allow, for points and these `sizes`."""
    if work.settings.variant == "exact" or work.settings.localization == "auto":
        raise InputError(
            'variant = "exact" and localization = "auto" need a model, and an analysis alone has '
            "none. Choose another variant, or give a radius."
        )
    if work.settings.parameters == "tracked":
        raise InputError(
            'parameters = "tracked" needs a model, and an analysis alone has none. Remove that, '
            'or use "regressed".'
        )
    rotate = work.settings.rotate not in ("auto", False)  # Only a model can show the need.
    name = cheapest(choices(work, False), work, sizes)
    return replace(work.settings, analysis=name, rotate=rotate)


def name_of(kind: type[Analysis]) -> str:
    """As results state it."""
    return next((name for name, own in ANALYSES.items() if own is kind), "square-root")
