"""What the folder of a finished analysis says of itself, in the attributes of its readings."""

import json
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from hpc_enkbf.io.netcdf.opening import open_netcdf
from hpc_enkbf.storage.readings_file import NAME

STATISTICS, INCREMENTS = "statistics.nc", "increments"
"""What it holds on request."""
_OPTIONAL = "further", "bounds_acted"


@dataclass(frozen=True)
class Record:
    """Each field is an attribute, as JSON if it is no number or text."""

    cycle: int  # from 0 on
    members: int  # that were analysed
    size: int  # with those that were dropped
    analysis: str
    analysis_time: str  # that of the members' last record, as a date or a number, or ""
    learnt: float
    dropped: list[str]  # why, for each
    warnings: list[str]
    files: list[str]  # all that were written
    identity: dict[str, Any]  # of the inputs: the "job", the "readings" and the "members"
    results: list[int]  # the members' digests afterwards
    version: str
    # With further ensembles: the "sizes" and the "weights" of all, and what was "learnt".
    further: dict[str, Any] = field(default_factory=dict)
    bounds_acted: int = 0  # how many values were brought back within the bounds

    def attributes(self) -> dict[str, Any]:
        """For the file."""
        plain = int, float, str
        stated = {k: v for k, v in asdict(self).items() if v or k not in _OPTIONAL}
        return {k: v if isinstance(v, plain) else json.dumps(v) for k, v in stated.items()}

    @classmethod
    def of(cls, folder: Path) -> "Record | None":
        """None unless it holds a finished analysis."""
        try:
            with open_netcdf(folder / NAME) as file:
                own = (
                    k for k in fields(cls) if k.name not in _OPTIONAL or k.name in file.ncattrs()
                )
                stated = {one.name: (one.type, file.getncattr(one.name)) for one in own}
            found: dict[str, Any] = {
                name: kind(value) if kind in (int, float, str) else json.loads(value)  # type: ignore[operator]
                for name, (kind, value) in stated.items()
            }
        except (OSError, AttributeError, ValueError):
            return None
        return cls(**found)
