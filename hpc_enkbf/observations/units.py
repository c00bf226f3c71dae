"""From the units that readings state to those of the states. UDUNITS knows the factors."""

import re
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from hpc_enkbf.core import Floats, InputError

_SPELLINGS = {  # What files write, and UDUNITS refuses or takes for coulombs, barns or 1e-12.
    "degC": r"(°|deg(rees?)?)?[ _.]*c(elsius|entigrade)?",
    "degF": r"(°|deg(rees?)?)?[ _.]*f(ahrenheit)?",
    "K": r"(°|deg(rees?)?)?[ _.]*k(elvins?)?",
    "1e-3": r"psu|pss([-_ ]?78)?|ppt|‰",
    "dbar": r"db|decibars?",
    "Pa": r"pa",
    "hPa": r"hpa|mb(ars?)?|millibars?",
    "kPa": r"kpa",
    "1": r"fraction|dimensionless|unitless|nondimensional|\(0 ?- ?1\)",
    "degrees": r"deg|°|(°|deg(rees?)?)[ _]*(e|n|east|north)",
}
_PRACTICAL = "psu", "pss"


@cache
def _unit(stated: str) -> Any:
    """None if it is unknown."""
    from cf_units import Unit, suppress_errors

    plain = stated.strip()
    usual = (name for name, own in _SPELLINGS.items() if re.fullmatch(own, plain, re.IGNORECASE))
    for spelling in next(usual, plain), plain.lower():
        try:
            with suppress_errors():
                return Unit(spelling)
        except ValueError:
            continue
    return None


def convertible(stated: str, wanted: str) -> bool:
    """Whether both are known, and measure the same."""
    one, other = _unit(stated), _unit(wanted)
    return one is not None and other is not None and bool(one.is_convertible(other))


def conversion(stated: str, wanted: str, what: str) -> tuple[float, float]:
    """The factor and then the offset. Nothing changes unless both sides state a unit."""
    both = {stated.strip(), wanted.strip()}
    # Practical salinity is written as psu, as 1e-3 and as 1, for the same numbers.
    salinity = "1" in both and any(one.lower().startswith(_PRACTICAL) for one in both)
    if "" in both or len(both) == 1 or salinity:
        return 1.0, 0.0
    if not convertible(stated, wanted):
        raise InputError(
            f"{what} is in {stated!r}, which cannot be converted to {wanted!r}. Check that it is "
            "the right variable, or state its true unit in observations.units."
        )
    zero, far = _unit(stated).convert(np.array([0.0, 2.0**20]), _unit(wanted))
    return float(f"{(far - zero) / 2.0**20:.15g}"), float(zero)


def depth_at(pressure: Floats, latitude: Floats) -> Floats:
    """Metres from decibars of sea pressure, by Fofonoff and Millard (UNESCO, 1983)."""
    x = np.sin(np.radians(latitude)) ** 2
    gravity = 9.780318 * (1 + (5.2788e-3 + 2.36e-5 * x) * x) + 1.092e-6 * pressure
    return np.polyval([-1.82e-15, 2.279e-10, -2.2512e-5, 9.72659, 0.0], pressure) / gravity


def pressure_at(depth: Floats, latitude: Floats) -> Floats:
    """The inverse. Each round gains more than a digit."""
    pressure = depth
    for _ in range(12):
        pressure = pressure + depth - depth_at(pressure, latitude)
    return pressure


def vertical(
    stated: tuple[str, str], wanted: tuple[str, str], what: str
) -> Callable[[Floats, Floats], Floats]:
    """From one unit and direction to another, as a function of the values and their latitudes."""
    (unit, way), (target, goal) = stated, wanted
    if unit and target and unit != target:
        if _unit(unit) == _unit("dbar") and convertible(target, "m"):
            factor = conversion("m", target, what)[0] * (-1 if goal == "up" else 1)
            return lambda z, latitude: factor * depth_at(z, latitude)
        if _unit(target) == _unit("dbar") and convertible(unit, "m"):
            factor = conversion(unit, "m", what)[0] * (-1 if way == "up" else 1)
            return lambda z, latitude: pressure_at(factor * z, latitude)
    factor = conversion(unit, target, what)[0]
    if way and goal and way != goal and not convertible(unit or target or "m", "Pa"):
        factor = -factor
    return lambda z, latitude: factor * z
