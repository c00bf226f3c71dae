"""What a file of readings holds, before it is known how to read it."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpc_enkbf.core import Reckoning, attributes_of, role_of
from hpc_enkbf.io.flags import spelt
from hpc_enkbf.io.netcdf.dialects import namespace, usual_variables
from hpc_enkbf.io.netcdf.opening import open_netcdf
from hpc_enkbf.io.observation_file import is_text
from hpc_enkbf.io.text.columns import attributes_in
from hpc_enkbf.io.text.layout import bare
from hpc_enkbf.io.text.obs_seq import is_obs_seq
from hpc_enkbf.io.text.table import Table
from hpc_enkbf.observations import Options

_NO_READING = re.compile(
    r"(?i)(.*[_ ])?(d?time|date|year|month|day|hour|coords|z|depth|height|pres(sure)?|variance|sd"
    r"|std|err(or)?|bias|standard_deviation|qc|flags?|quality(_level)?|id|number)([_ ]adjusted)?"
)
_GOOD = re.compile(r"(?i)(probably_)?good(_\w+)?|(best|acceptable)_quality|pass(ed)?")


class Columns(NamedTuple):
    """`measured` may be readings. `usual` are read if a job names none."""

    measured: dict[str, dict[str, Any]]
    usual: list[str]


def columns_of(path: Path) -> Columns:
    """With the attributes of each."""
    if not is_text(path):
        with open_netcdf(path) as file:
            usual = usual_variables(file)
            variables, attributes = namespace(file, usual[0])
            numeric = [k for k, one in file.variables.items() if np.dtype(one.dtype).kind in "fiu"]
            found = {name: attributes_of(file[name]) for name in numeric if file[name].ndim}
            if usual[0] in variables:
                return Columns({name: attributes[name] for name in usual}, usual)
    elif is_obs_seq(path):
        return Columns({"value": {}}, ["value"])
    else:
        table = Table(path, Options(form="points"), "")
        names = [bare(name) for k, name in enumerate(table.names) if table.is_numeric(k)]
        found = {name: attributes_in(table, name) for name in names if name}
        if "value" in found:
            return Columns({"value": found["value"]}, ["value"])
    return Columns({name: one for name, one in found.items() if _measures(name, one)}, [])


def _measures(name: str, attributes: dict[str, Any]) -> bool:
    places = role_of(name, attributes) in ("X", "Y", "Z") or Reckoning.of(attributes).epoch
    return not (places or _NO_READING.fullmatch(name) or "flag_meanings" in attributes)


def flag_values(path: Path, variable: str, flag: str) -> tuple[str, list[Any]]:
    """The values that a flag has, in words, and those that the file or its format calls good."""
    attributes: dict[str, Any] = {}
    values: Any = []
    if not is_text(path):
        with open_netcdf(path) as file:
            variables, stated = namespace(file, variable)
            variables[flag].set_auto_chartostring(False)
            values, attributes = np.ma.compressed(variables[flag][...]), stated[flag]
    elif not is_obs_seq(path):
        table = Table(path, Options(form="points"), "")
        table.load([], {})
        values = table.labels(table.find(flag, "keep"))
    found = ", ".join(filter(None, map(spelt, np.unique(values)[:12])))
    if "flag_masks" in attributes:
        return "bits", []
    codes = attributes.get("flag_values", ())
    codes = re.split(r"[ ,]+", codes) if isinstance(codes, str) else np.ravel(codes).tolist()
    meanings = list(zip(str(attributes.get("flag_meanings", "")).split(), codes, strict=False))
    if meanings:
        found += f" ({', '.join(f'{code} is {word}' for word, code in meanings)})"
    if attributes.get("conventions") == "Argo reference table 2":
        return f"{found} (in Argo, 1 is good and 2 probably good)", [1, 2]
    if flag == "PreQC":
        return f"{found} (in IODA, 0 has passed)", [0]
    return found, [word for word, _ in meanings if _GOOD.fullmatch(word)]
