"""Quality flags: which a variable has, and which readings they let through."""

import json
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from hpc_enkbf.core import Flags, InputError
from hpc_enkbf.core.cf import text

Attributes = Callable[[str], Mapping[str, Any]]
_SUFFIX = re.compile(r"(?i)(.*?)[ _]*(?<![a-z])(qc|qc_flags?|flags?|quality(_level|_flags?)?)")
_SHARED = "", "position", "dart"


def companions(name: str, attributes: Attributes) -> list[str]:
    """The flags and errors that a variable lists."""
    return text(attributes(name).get("ancillary_variables", "")).split()


def _belongs(flag: str, name: str, attributes: Attributes) -> bool:
    named = _SUFFIX.fullmatch(flag)
    return flag in companions(name, attributes) or bool(named and named[1].lower() == name.lower())


def applying(
    keep: Mapping[str, Any] | None, name: str, read: Sequence[str], attributes: Attributes
) -> dict[str, Any]:
    """What `keep` asks of one variable. The flags of another that is `read` are for that alone."""
    return {
        flag: accepted
        for flag, accepted in (keep or {}).items()
        if _belongs(flag, name, attributes)
        or not any(_belongs(flag, other, attributes) for other in read)
    }


def declared(used: Sequence[str], names: Collection[str], attributes: Attributes) -> list[str]:
    """The flags of the `used` variables, and those that belong to no variable in particular."""
    found = []
    for flag in names:
        own, named = attributes(flag), _SUFFIX.fullmatch(flag)
        stated = bool({"flag_values", "flag_masks", "flag_meanings"} & set(own))
        stated = stated or text(own.get("standard_name", "")).endswith("_flag")
        if flag in used or not (stated or named):
            continue
        owners = {name for name in names if _belongs(flag, name, attributes)}
        if owners & set(used) or (
            not owners and (stated or (named and named[1].lower() in _SHARED))
        ):
            found.append(flag)
    return found


def spelt(flag: Any) -> str:
    """Alike for 1, 1.0, "1" and b"1". No flag is the empty text."""
    word = text(flag).strip()
    try:
        return "" if np.isnan(float(word)) else f"{float(word):.17g}"
    except ValueError:
        return word


def accepts(flags: Any, accepted: Sequence[Any], attributes: Mapping[str, Any]) -> Flags:
    """Where the flags are among these, which may be words of their `flag_meanings`."""
    import pandas as pd

    meanings = text(attributes.get("flag_meanings", "")).split()
    values = attributes.get("flag_values", ())
    values = re.split(r"[ ,]+", values) if isinstance(values, str) else np.ravel(values)
    wanted = set(map(spelt, accepted))
    wanted |= {spelt(one) for one, word in zip(values, meanings, strict=False) if word in wanted}
    index, distinct = pd.factorize(np.ma.getdata(flags).ravel(), use_na_sentinel=False)
    good = np.array([spelt(one) in wanted for one in distinct], bool)[index]
    return np.where(np.ma.getmaskarray(flags), "" in wanted, good.reshape(np.shape(flags)))


def require_flag(flag: str, names: Collection[str], origin: str) -> None:
    """Refuse a key of `keep` that the file lacks."""
    if flag not in names:
        raise InputError(
            f"{origin} has no flags {flag} for these readings; found {', '.join(names)}. Correct "
            "observations.keep."
        )


def ignored_note(flags: Sequence[str]) -> list[str]:
    """The warning, if there are any."""
    return [
        f"The observations have the quality flags {', '.join(flags)}, which are ignored. List the "
        f"values to accept in observations.keep, as in keep = {{{json.dumps(flag)} = [...]}}."
        for flag in flags[:1]
    ]
