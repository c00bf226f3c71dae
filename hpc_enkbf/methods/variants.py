"""The variants of the filter, as coefficients of one step."""

from typing import NamedTuple


class Variant(NamedTuple):
    """innovation = dY - H (m + slope (x - m)) dt, less dV if `perturbed`."""

    slope: float
    perturbed: bool
    transported: bool = False  # whether a map of the anomalies replaces the signal's noise


VARIANTS = {
    "deterministic": Variant(slope=0.5, perturbed=False),
    "vanilla": Variant(slope=1.0, perturbed=True),
    "transport": Variant(slope=0.5, perturbed=False, transported=True),
}
