"""What the tables of a job file are built from."""

import inspect
import re
from collections.abc import Callable
from datetime import date
from functools import partial
from typing import Annotated, Any, LiteralString

from pydantic import BaseModel, ConfigDict, Field, PlainSerializer, WrapValidator
from pydantic_core import PydanticCustomError

from hpc_enkbf.noise import MAX_LEVEL

Count = Annotated[int, Field(ge=1)]
Level = Annotated[int, Field(ge=-MAX_LEVEL, le=MAX_LEVEL)]
Seed = Annotated[int, Field(ge=0, lt=2**63)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
_FILE_NAME = "a file name in quotes, relative to the job file"
FileName = Annotated[str, Field(min_length=1, description=_FILE_NAME)]


def dates_as_text(value: Any) -> Any:
    """TOML's dates, alone or in a list, as ISO text, which JSON can hold."""
    if isinstance(value, list):
        return [one.isoformat() if isinstance(one, date) else one for one in value]
    return value.isoformat() if isinstance(value, date) else value


def _or_text(example: LiteralString, value: Any, as_number: Callable[[Any], Any]) -> Any:
    """Dates and durations are read later, when the run's time axis is known."""
    value = dates_as_text(value)
    if isinstance(value, str) and re.match(r"\d{4}-\d|[\d.]+\s*[A-Za-z]", value):
        return value
    if isinstance(value, str):
        raise PydanticCustomError("time", f"a number, without quotes, or {example}")
    return as_number(value)


_AS_IT_IS = PlainSerializer(lambda value: value, return_type=Any)
_OR_DATE = WrapValidator(partial(_or_text, "a date such as 2024-03-01"))
_OR_DURATION = WrapValidator(partial(_or_text, 'a duration such as "6 hours"'))
Instant = Annotated[float, _OR_DATE, _AS_IT_IS]
Duration = Annotated[Positive, _OR_DURATION, _AS_IT_IS]
Lag = Annotated[float, Field(ge=0, allow_inf_nan=True), _OR_DURATION, _AS_IT_IS]
Window = Annotated[NonNegative, _OR_DURATION, _AS_IT_IS]


def default_of(function: Callable[..., Any], parameter: str) -> Any:
    """A key's default, from the code that the key configures."""
    return inspect.signature(function).parameters[parameter].default


class Table(BaseModel):
    """A TOML table. A key's description is shown when the key is missing."""

    model_config = ConfigDict(strict=True, extra="forbid", frozen=True, allow_inf_nan=False)
