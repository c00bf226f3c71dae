"""The choices that define a filter, apart from its levels and ensemble sizes."""

import math
from dataclasses import dataclass
from typing import Literal

from ..errors import InputError
from ..model import Localization

_CHOICES = {
    "variant": ("deterministic", "vanilla"),
    "scheme": ("tamed", "euler"),
    "coupling": ("quiet", "plain"),
    "gain": ("auto", "dense", "ensemble"),
}


@dataclass(frozen=True)
class FilterSettings:
    """Which filter to run. Every term of a job uses the same settings."""

    variant: Literal["deterministic", "vanilla"] = "deterministic"
    scheme: Literal["tamed", "euler"] = "tamed"
    coupling: Literal["quiet", "plain"] = "quiet"
    inflation: float = 0.0
    localization: Localization | None = None
    gain: Literal["auto", "dense", "ensemble"] = "auto"

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (found := getattr(self, name)) not in choices:
                expected = " or ".join(map(repr, choices))
                raise InputError(f"{name} is {found!r}; expected {expected}.")
        if not (math.isfinite(self.inflation) and self.inflation >= 0):
            raise InputError(f"inflation is {self.inflation}; expected a rate of 0 or more.")
        if not isinstance(self.localization, Localization | None):
            raise InputError(
                f"localization is {self.localization!r}; expected a taper and its radius, such as "
                'Localization("gaspari-cohn", 4.0).'
            )
        if self.localization is not None and self.gain != "auto":
            raise InputError(
                f"gain is {self.gain!r}, but a localized filter has a gain form of its own. "
                "Remove the gain or the localization."
            )
