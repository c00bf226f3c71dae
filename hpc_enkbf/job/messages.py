"""Turning the schema's complaints into one message in the job file's own terms."""

import difflib
import json
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from hpc_enkbf.job.schema import Job
from hpc_enkbf.job.tables import Table

# Pydantic's path to a value. Inside [model], the kind comes second: ("model", "file", "path").
# So it does in a level: ("model", "hierarchy", "models", 0, "file", "path").
Location: TypeAlias = tuple[int | str, ...]

_LEVELS = "model", "hierarchy", "models"
_EXPECTED = {
    "model_type": "a table",
    "model_attributes_type": "a table",
    "bool_type": "true or false, without quotes",
    "list_type": "a list in square brackets",
    "int_type": "a whole number, without quotes or a decimal point",
    "float_type": "a number, without quotes",
    "string_type": "text in quotes",
    "string_too_short": "text that is not empty",
}


def explain(error: ValidationError, kind: type[Table]) -> str:
    """The most telling problem. A misspelt key comes first, since it also causes a missing one."""
    problem = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    location, context = problem["loc"], problem.get("ctx", {})
    name, kinds = _dotted(location), _kinds(location)
    level = _dotted(location[:4]) if location[:3] == _LEVELS and location[3:] else ""
    location = tuple(part for part in location if isinstance(part, str))
    match problem["type"]:
        case "extra_forbidden":
            return f"unknown key {name}. {_suggest_key(location, kind)}"
        case "missing":
            field = dict(_tables(kind))[location[:-1]].model_fields[str(location[-1])]
            return f"{name} is missing. Add it: {field.description}."
        case "union_tag_not_found":
            return f"{name}.kind is missing. Add one of {_listed(kinds)}."
        case "union_tag_invalid":
            found = _toml(problem["input"]["kind"])
            hint = _nearest(context["tag"], kinds)
            return f"{name}.kind is {found}; expected one of {_listed(kinds)}. {hint}".rstrip()
        case "value_error":
            return f"in {level}, " * bool(level) + str(context["error"])
    return f"{name} is {_toml(problem['input'])}; expected {_expected(problem)}."


def _expected(problem: ErrorDetails) -> str:
    context = problem.get("ctx", {})
    match problem["type"]:
        case "too_short":
            return f"a list of {context['min_length']} or more entries"
        case "too_long":
            return f"a list of at most {context['max_length']} entries"
        case "greater_than" | "greater_than_equal" | "less_than" | "less_than_equal":
            return problem["msg"].replace("Input should be", "a value")
    plain = problem["msg"].removeprefix("Input should be ").replace("'", '"')
    return _EXPECTED.get(problem["type"], plain)


def _suggest_key(location: Location, kind: type[Table]) -> str:
    tables, key = dict(_tables(kind)), str(location[-1])
    siblings = list(tables[location[:-1]].model_fields)
    homes = [home for home, table in tables.items() if key in table.model_fields]
    nested = location[:3] == _LEVELS
    homes = [one for one in homes if one[:1] != ("model",) or (one[:3] == _LEVELS) == nested]
    if homes and not _nearest(key, siblings, cutoff=0.8):
        places = " or ".join(map(_describe_table, homes))
        return f"It belongs {places}."
    return _nearest(key, siblings) or f"The keys here are {', '.join(siblings)}."


def _nearest(word: str, choices: Sequence[str], cutoff: float = 0.6) -> str:
    lowered = {choice.lower(): choice for choice in choices}
    matches = difflib.get_close_matches(word.lower(), lowered, n=1, cutoff=cutoff)
    return f"Did you mean {lowered[matches[0]]}?" if matches else ""


def _describe_table(location: Location) -> str:
    if not location:
        return "at the top level, outside any table"
    if location[:3] == _LEVELS:
        return f'in [{_dotted(location)}] with kind = "{location[3]}"'
    kind = f' with kind = "{location[1]}"' if location[0] == "model" else ""
    return f"in [{_dotted(location)}]{kind}"


def _tables(table: type[Table], location: Location = ()) -> Iterator[tuple[Location, type[Table]]]:
    """This table and every table inside it, each with its location."""
    yield location, table
    for key, field in table.model_fields.items():
        for option in _options(field.annotation):
            kind = option.model_fields.get("kind")
            tag = get_args(kind.annotation) if kind else ()
            yield from _tables(option, (*location, key, *tag))


def _options(annotation: Any) -> Iterator[type[Table]]:
    if isinstance(annotation, type) and issubclass(annotation, Table):
        yield annotation
    for part in get_args(annotation):
        yield from _options(part)


def _kinds(location: Location = ()) -> list[str]:
    home = _LEVELS if location[:3] == _LEVELS else ("model",)
    return [str(place[-1]) for place, _ in _tables(Job) if place[:-1] == home]


def _dotted(location: Location) -> str:
    if location[:3] == _LEVELS and location[3:]:
        at = 3 + isinstance(location[3], int)
        location = location[:at] + location[at + 1 :]
    if location[:1] == ("model",):
        location = location[:1] + location[2:]
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)[1:]


def _listed(values: Sequence[str]) -> str:
    return ", ".join(map(_toml, values))


def _toml(value: Any) -> str:
    return json.dumps(value, default=str, ensure_ascii=False)
