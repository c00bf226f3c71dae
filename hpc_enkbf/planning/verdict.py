"""Whether a finished run's own error bars and finest correction bear its tolerance out."""

import math
from typing import Any, NamedTuple

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.planning import Planned

_MOST_STATES = 4096
"""So many show how much the error bars vary together."""
_UNRELATED = 0.05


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
    squares = np.array([fields[name][row][:_MOST_STATES] ** 2 for row in rows])
    samples = degrees_of_freedom(squares, min(plan.replicas) - 1)
    return Verdict(planned.tolerance, math.sqrt(square(name)), bias, 1.2 + 2 / math.sqrt(samples))


def degrees_of_freedom(squares: Floats, each: int) -> float:
    """Those of the mean of variances shaped (output, component), which have `each` of their own.

    There are fewer where a few of them outweigh the rest, and where neighbours move together.
    """
    if not squares.any():
        return float(each)
    squares = squares / squares.max()
    weighty = min(squares.size, (1 + 2 / each) * squares.sum() ** 2 / np.sum(squares**2))
    anomalies = squares - squares.mean()
    return each * max(1.0, weighty / (_run_length(anomalies) * _run_length(anomalies.T)))


def _run_length(values: Floats) -> float:
    """How many rows count as one: their correlations, summed up to the first that is small."""
    length, total = 1.0, np.sum(values**2)
    for lag in range(1, len(values)):
        if (shared := np.sum(values[lag:] * values[:-lag])) <= _UNRELATED * total:
            break
        length += 2 * shared / total
    return float(length)
