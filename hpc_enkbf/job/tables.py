"""What the tables of a job file are built from."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

from hpc_enkbf.noise import MAX_LEVEL

Count = Annotated[int, Field(ge=1)]
Level = Annotated[int, Field(ge=-MAX_LEVEL, le=MAX_LEVEL)]
Seed = Annotated[int, Field(ge=0, lt=2**63)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
_FILE_NAME = "a file name in quotes, relative to the job file"
FileName = Annotated[str, Field(min_length=1, description=_FILE_NAME)]


def default_of(function: Callable[..., Any], parameter: str) -> Any:
    """A key's default, from the code that the key configures."""
    return inspect.signature(function).parameters[parameter].default


class Table(BaseModel):
    """A TOML table. A key's description is shown when the key is missing."""

    model_config = ConfigDict(strict=True, extra="forbid", frozen=True, allow_inf_nan=False)
