"""Ways to update an ensemble with the readings of one instant."""

from pkgutil import resolve_name

from hpc_enkbf.methods.snapshot.analyses.base import Analysis
from hpc_enkbf.methods.snapshot.analyses.square_root import SquareRoot

_HOMES = {
    "flow": "flow.Flow",
}
ANALYSES: dict[str, type[Analysis]] = {
    name: resolve_name(f"{__name__}.{home}") for name, home in _HOMES.items()
}
"""By the name that settings and jobs use."""


def analysis_for(name: str, tapered: bool) -> type[Analysis]:
    """Without a taper, one that needs it gives way to its limit: the square-root update."""
    kind = ANALYSES["flow" if name == "auto" else name]
    return SquareRoot if kind.tapered and not tapered else kind
