"""The choices that define a filter, apart from its levels and ensemble sizes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from hpc_enkbf.core import InputError
from hpc_enkbf.methods.snapshot.analyses import ANALYSES, analysis_for
from hpc_enkbf.methods.variants import VARIANTS
from hpc_enkbf.models.integrators import INTEGRATORS
from hpc_enkbf.space import Localization

_CHOICES = {
    "variant": (*VARIANTS, "exact"),
    "integrator": ("auto", *INTEGRATORS),
    "analysis": ("auto", *ANALYSES),
    "scheme": ("tamed", "euler"),
    "coupling": ("quiet", "plain"),
    "gain": ("auto", "dense", "ensemble"),
    "parameters": ("auto", "tracked", "regressed", "plain"),
    "rotate": ("auto", True, False),
    "pause": (True, False),
}
_TAPERS = Localization | tuple | None


@dataclass(frozen=True)
class FilterSettings:
    """Which filter to run. Every term of a job uses the same settings.

    Args:
        variant: "deterministic" (the default), "vanilla", "transport", or "exact" for no ensemble.
        scheme: How a step forms its gain: "tamed" (the default), or "euler", for fine levels only.
        coupling: How a fine ensemble is tied to its coarse one: "quiet" (the default) or "plain".
        inflation: A rate per unit time, not a factor; by default 0. Snapshots also take "auto".
        localization: A `Localization`, or "auto" with a tolerance. By default there is no taper.
            A `Hierarchy` also takes a list, with one or None for each level.
        gain: "auto" (the default), "dense" or "ensemble". Without a taper, it sets the cost alone.
        integrator: How the drift is stepped: "auto" (the default), "euler", "rk4" or "implicit".
        gate: Reject a snapshot's reading this many standard deviations off. By default none is.
        centred: Whether an ensemble's noise has its mean removed. By default only with a tolerance.
        analysis: For snapshots and points with a taper: "flow", "letkf", or by default "auto" for
            the cheaper. Without a taper, each is the square-root update.
        lattice: The distance between the nodes of "letkf", in radii, or 0 for a node at every
            state. By default 0.4, or down to 0.2 where that costs little.
        parameters: How states with no position keep their spread under a taper. "tracked" follows
            their effect through a second forecast, "regressed" finds it in the members alone, and
            "plain" does neither. By default "auto", the first of these that can be had.
        rotate: Whether the members get a random rotation that keeps their mean and covariance,
            after each analysis or, with continuous data, each eighth of a unit. By default, "auto",
            a run does so for a nonlinear model's large ensembles, and `analyse` does not.
        pause: Whether a fixed inflation passes over times that a record of snapshots leaves out,
            and over states that nothing links to the readings at hand. By default it does.

    Example:
        >>> FilterSettings("vanilla", localization=Localization("gaspari-cohn", 4.0)).taper.radius
        4.0
    """

    variant: str = "deterministic"
    scheme: Literal["tamed", "euler"] = "tamed"
    coupling: Literal["quiet", "plain"] = "quiet"
    inflation: float | Literal["auto"] = 0.0
    localization: Localization | Literal["auto"] | Sequence[Localization | None] | None = None
    gain: Literal["auto", "dense", "ensemble"] = "auto"
    integrator: str = "auto"
    gate: float | None = None
    centred: bool | None = None
    analysis: str = "auto"
    lattice: float | None = None
    parameters: Literal["auto", "tracked", "regressed", "plain"] = "auto"
    rotate: bool | Literal["auto"] = "auto"
    pause: bool = True

    @property
    def taper(self) -> Localization | None:
        """The localization, once "auto" has been settled. Of a list, the last that there is."""
        listed = self.localization if isinstance(self.localization, tuple) else [self.localization]
        return next((one for one in reversed(listed) if isinstance(one, Localization)), None)

    def by_level(self, count: int) -> list["FilterSettings"]:
        """Those of each of the `count` levels of a hierarchy."""
        if not isinstance(self.localization, tuple):
            return [self] * count
        return [replace(self, localization=one) for one in self.localization]

    def __post_init__(self) -> None:
        if isinstance(tapers := self.localization, list | tuple):
            if not all(isinstance(one, Localization | None) for one in tapers):
                raise InputError(
                    f"localization is {tapers!r}; expected a Localization or None for each level."
                )
            vars(self)["localization"] = tuple(tapers) if any(tapers) else None
        for name, choices in _CHOICES.items():
            if (found := getattr(self, name)) not in choices:
                expected = " or ".join(map(repr, choices))
                raise InputError(f"{name} is {found!r}; expected {expected}.")
        rate = self.inflation
        if rate != "auto" and (isinstance(rate, str) or not 0 <= rate < math.inf):
            raise InputError(f'inflation is {rate}; expected a rate of 0 or more, or "auto".')
        if self.lattice is not None and not 0 <= self.lattice <= 1:
            raise InputError(f"lattice is {self.lattice}; expected a distance of 0 to 1 radius.")
        if self.gate is not None and not 0 < self.gate < math.inf:
            raise InputError(
                f"gate is {self.gate}; expected a positive number of standard deviations."
            )
        if self.rotate not in ("auto", False) and self.variant in ("vanilla", "exact"):
            raise InputError(
                f'rotate is for the square-root updates, and variant = "{self.variant}" has none. '
                "Remove the one or the other."
            )
        if self.localization != "auto" and not isinstance(self.localization, _TAPERS):
            raise InputError(
                f"localization is {self.localization!r}; expected a taper and its radius, such as "
                'Localization("gaspari-cohn", 4.0), or "auto".'
            )
        if self.localization is not None and self.variant == "transport":
            raise InputError(
                f'variant is "{self.variant}", which inverts the ensemble\'s covariance and so '
                "cannot be localized. Remove the localization, or use the deterministic variant."
            )
        if self.localization is not None and not analysis_for(self.analysis, True).tapered:
            raise InputError(
                f'analysis is "{self.analysis}", which cannot be localized. Remove the one or the '
                "other."
            )
        if self.localization is not None and self.gain != "auto":
            raise InputError(
                f"gain is {self.gain!r}, but a localized filter has a gain form of its own. "
                "Remove the gain or the localization."
            )


DEFAULTS = FilterSettings()
