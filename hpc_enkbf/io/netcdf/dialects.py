"""The variables that one reading may draw on, with Argo, GHRSST and IODA put in CF's words."""

from typing import Any

from hpc_enkbf.core import attributes_of

_ERROR = {"standard_name": "standard_error"}
_FLAG = {"standard_name": "quality_flag"}


def usual_variables(file: Any) -> list[str]:
    """Those that are read if the job names none."""
    return list(file["ObsValue"].variables) if "ObsValue" in file.groups else ["value"]


def _everything(group: Any, prefix: str = "") -> dict[str, Any]:
    found = {prefix + name: one for name, one in group.variables.items()}
    for name, inner in group.groups.items():
        found |= _everything(inner, f"{prefix}{name}/")
    return found


def namespace(file: Any, name: str) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """Variables and their attributes by name, as the variable of this `name` sees them.

    IODA has a group for each role, so "ObsError" is this variable's entry in that group.
    """
    variables, short = _everything(file), name.rpartition("/")[2]
    added: dict[str, dict[str, Any]] = {}
    if "ObsValue" in file.groups:
        for path, one in list(variables.items()):
            group, _, leaf = path.rpartition("/")
            if group in ("MetaData", "ObsValue"):
                variables.setdefault(leaf, one)
            if leaf == short and group != "ObsValue":
                variables[group] = one
        added = {"ObsError": _ERROR, "PreQC": _FLAG, "dateTime": {"axis": "T"}}
    elif short == "sea_surface_temperature":
        added = {"sses_standard_deviation": _ERROR}
    elif "JULD" in variables:
        added = {f"{name}_ERROR": _ERROR}
    added = {key: value for key, value in added.items() if key in variables}
    attributes = {key: attributes_of(one) | added.get(key, {}) for key, one in variables.items()}
    if name in variables:
        own = attributes[name]
        listed = [*str(own.get("coordinates", "")).split(), *variables[name].dimensions]
        listed += ["PRES_ADJUSTED"] * name.endswith("_ADJUSTED")
        own["coordinates"] = " ".join(listed)
        own["ancillary_variables"] = " ".join([own.get("ancillary_variables", ""), *added])
    return variables, attributes
