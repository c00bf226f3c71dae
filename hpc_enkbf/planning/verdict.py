"""Whether a finished run's own error bars and finest correction bear its tolerance out."""

import math
from typing import Any, NamedTuple

import numpy as np

from hpc_enkbf.planning import Planned


class Verdict(NamedTuple):
    """The parts of the error, as the run shows them."""

    tolerance: float
    spread: float
    bias: float
    slack: float  # how far above the tolerance chance can put their sum

    @property
    def error(self) -> float:
        """Their sum in squares."""
        return math.hypot(self.spread, self.bias)

    @property
    def holds(self) -> bool:
        """Whether that fits the tolerance."""
        return self.error <= self.slack * self.tolerance

    def __str__(self) -> str:
        return (
            f"{'borne out' if self.holds else 'not borne out'}: the run shows an error of "
            f"{self.error:.2g}, from Monte Carlo error {self.spread:.2g} and bias {self.bias:.2g}"
        )

    def warnings(self) -> list[str]:
        """One if it does not hold."""
        cause = "The pilot saw too little of the run."
        advice = f'{cause} Ask for less, or set tolerance_on = "outputs".'
        return [] if self.holds else [f"The tolerance of {self.tolerance:g} is {self}. {advice}"]


def verdict(fields: Any, planned: Planned) -> Verdict:
    """From the datasets of a result. With one level, or for phi, the bias is the pilot's."""
    plan, count = planned.plan, len(fields["mean"])
    throughout = planned.on == "outputs" and count > 1
    rows = range(count - 1, 0, -1 - count // 64) if throughout else [count - 1]

    def square(name: str) -> float:
        return float(np.mean([np.mean(fields[name][row] ** 2) for row in rows]))

    name, bias = "phi_stderr" if planned.on == "phi" else "stderr", planned.bias
    if len(plan.levels) > 1 and planned.on != "phi":  # All finer corrections add up to the last.
        finest = f"levels/{plan.levels[-1]}"
        bias = math.sqrt(max(0.0, square(f"{finest}/mean") - square(f"{finest}/stderr")))
        bias = math.hypot(bias, (planned.localization_error or 0.0) * planned.chosen)
    samples = fields[name].shape[1] * len(rows) * (min(plan.replicas) - 1)
    return Verdict(planned.tolerance, math.sqrt(square(name)), bias, 1.2 + 2 / math.sqrt(samples))
