"""The estimates of a whole run, in memory."""

from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from hpc_enkbf.api.labelled import as_dataset
from hpc_enkbf.core import Floats
from hpc_enkbf.diagnostics.offsets import lasting
from hpc_enkbf.estimators import Estimate, Estimator, Plan
from hpc_enkbf.estimators.estimate import unsmoothed
from hpc_enkbf.planning import Planned
from hpc_enkbf.planning.verdict import Verdict, verdict
from hpc_enkbf.space import Grid, Space
from hpc_enkbf.storage.axes import Axes
from hpc_enkbf.storage.on_grid import cells_of


@dataclass(frozen=True, eq=False, repr=False)
class Result(Estimate):
    """The estimates at K output times: every array has time as its first axis.

    Attributes:
        time: The output times, shaped (K,). The first is the start.
        fields: The arrays of a result file, by their paths in it.
        notice: Why the estimates cannot be trusted, or "" if the run found no reason.
        innovation_limit: The `innovation_ratio` that a sound filter may reach on these data.
        smoothed: Empty. See `smoothed_mean`, `smoothed_variance` and `smoothed_stderr`.
        plan: The levels that ran, as `first`, `particles` and `replicas`.
        ensembles: With `final_ensemble`, this rank's last particles, shaped (d, n), by (term's
            level, replica, ensemble's level).
        integrator, state_shards: The integrator that ran, and the number of subdomains.
        data_end: The time after which outputs are forecasts, or None if none is.
        planned: What the pilot found for a tolerance, or None.
        axes, grid: The labels, and the model's `Grid` or None, that `to_xarray` uses.
        analysis: That of snapshots or points: "square-root", "flow" or "letkf". Otherwise "".
        space: The model's `Space` if it has a grid from `Space.of`, or None.
        readings: If asked for, the columns of `Analysed.readings` with a row for each reading, and
            also "field", "rank", the number of its analysis as "cycle", and any "sensor".
    """

    time: Floats  # type: ignore[assignment]
    plan: Plan
    ensembles: dict[tuple[int, int, int], Floats]
    integrator: str = "euler"
    data_end: float | None = None
    state_shards: int = 1
    planned: Planned | None = None
    axes: Axes = field(default_factory=Axes)
    grid: Grid | None = None
    analysis: str = ""
    space: Space | None = None
    readings: dict[str, Any] | None = None

    def to_xarray(self) -> Any:
        """The fields as a Dataset, with dates and on the model's grid if there are such.

        On a grid from `Space.of`, a field `temp` gives `temp_mean`, `temp_variance` and so on.
        """
        return as_dataset(self.time, self.fields, self.axes, self.grid or self.space)

    @property
    def smoothed_mean(self) -> Floats | None:
        """With a `lag`: the mean at each output t, given the data to the last output in t + lag."""
        return self.fields.get("smoothed_mean")

    @property
    def smoothed_variance(self) -> Floats | None:
        """The variance then."""
        return self.fields.get("smoothed_variance")

    @property
    def smoothed_stderr(self) -> Floats | None:
        """The Monte Carlo standard error of `smoothed_mean`, with two replicas or more."""
        return self.fields.get("smoothed_stderr")

    @property
    def verdict(self) -> Verdict | None:
        """For a tolerance: the error that the run's own error bars and finest correction show."""
        return verdict(self.fields, self.planned) if self.planned else None

    def __repr__(self) -> str:
        size = f"{len(self.time)} outputs of {self.mean.shape[1]} states"
        return f"Result({size}, {self.plan}, integrator={self.integrator!r})"


def collected(estimates: list[Estimate], estimator: Estimator, final_ensemble: bool) -> Result:
    """The result of a run that has given these estimates. With `final_ensemble`, collective."""
    problem, due, names = estimator.problem, estimator.problem.outputs, estimates[0].fields
    times = np.array([one.time for one in estimates])
    fields = {name: np.array([one.fields[name] for one in estimates]) for name in names}
    if problem.report.lag is not None:
        fields |= {name: blank.copy() for name, blank in unsmoothed(fields).items()}
        for one in (one for estimate in estimates for one in estimate.smoothed):
            for name, values in one.fields.items():
                fields[f"smoothed_{name}"][np.abs(times - one.time).argmin()] = values
    return Result(
        times,
        fields,
        estimator.plan,
        estimator.ensembles() if final_ensemble else {},
        problem.integrator,
        due.start + due.data_end if due and due.has_forecast else None,
        estimator.subdomain.comm.size,
        axes=Axes.of(problem),
        grid=problem.model.grid,
        space=cells if isinstance(cells := cells_of(problem.model), Space) else None,
        analysis=problem.method.analysis if estimator.has_levels else "",
        innovation_limit=estimates[-1].innovation_limit,
        notice=reduce(lasting, (one.notice for one in estimates), ""),
    )
