"""What is estimated: a model, its data, a filter and the output times."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from hpc_enkbf.errors import InputError
from hpc_enkbf.events import Anchor, Clock, Outputs
from hpc_enkbf.filter.analysis.transport import check_transport
from hpc_enkbf.filter.prepared import PreparedFilter
from hpc_enkbf.filter.settings import FilterSettings
from hpc_enkbf.model import Model
from hpc_enkbf.model.operators import row_norms
from hpc_enkbf.model.soundness import Soundness
from hpc_enkbf.multilevel.plan import Plan
from hpc_enkbf.multilevel.report import Report
from hpc_enkbf.noise import MAX_COUNTER
from hpc_enkbf.observations import Source
from hpc_enkbf.observations.forecast import longest_blind

_DIFFUSE = 64.0
"""A prior is diffuse if one step's data are this many times as precise."""
_OPEN_ENDED = 64.0
"""A run without an end is judged as one of this many units."""


@dataclass(frozen=True)
class Problem:
    """Level l steps by at most `unit * 2**-l`. Without `outputs`, a run has no end."""

    model: Model
    source: Source
    settings: FilterSettings
    seed: int
    unit: float = 1.0
    report: Report = field(default_factory=Report)
    outputs: Outputs | None = None

    def check(self, plan: Plan | None = None) -> None:
        """Refuse parts that do not belong together, or not with this plan."""
        model, settings, start = self.model, self.settings, self.source.start
        if self.source.dim != model.obs_dim:
            raise InputError(
                f"The observations have {self.source.dim} columns of data; expected "
                f"{model.obs_dim}, one for each row of the model's C."
            )
        if settings.localization is not None:
            settings.localization.check(model)
        if model.step is not None and settings.integrator != "auto":
            raise InputError(
                f'integrator is "{settings.integrator}", but the model has a step of its own. '
                "Remove the integrator, or give the model a drift."
            )
        if model.b is not None:
            model.b.require_span(start, start + (self.outputs.horizon if self.outputs else 0.0))
        if self.prepared.variant.transported:
            check_transport(model, min(plan.particles) if plan else model.dim + 1)
        if plan and self.outputs and self.clock(plan).steps << len(plan.levels) > 2 * MAX_COUNTER:
            raise InputError(
                f"level {plan.levels[-1]} takes more than 2^32 steps to reach time.horizon = "
                f"{self.horizon}, which is the limit. Use fewer levels or a shorter horizon."
            )
        self.report.check(model)

    @property
    def horizon(self) -> float:
        """How long the run lasts, or is taken to."""
        return self.outputs.horizon if self.outputs else _OPEN_ENDED * self.unit

    @cached_property
    def prepared(self) -> PreparedFilter:
        """The filter's parts and tables."""
        return PreparedFilter(self.model, self.settings)

    @cached_property
    def soundness(self) -> Soundness:
        """The judge of steps for this model and these data."""
        blind = partial(longest_blind, self.source, self.horizon) if self.outputs else float
        return Soundness(self.model, self.source.start, self.horizon, blind)

    @cached_property
    def _prior_gain(self) -> float:
        """The largest variance of a whitened sensor at the start: the rate at which it shrinks."""
        return float(row_norms(self.model.P0_sqrt, self.model.H).max()) ** 2

    @property
    def integrator(self) -> str:
        """The name of the one in use."""
        name = self.settings.integrator
        return "step" if self.model.step is not None else "euler" if name == "auto" else name

    def using(self, integrator: str) -> "Problem":
        """The same problem with this integrator, or with the model's own step."""
        if integrator in (self.settings.integrator, "step"):
            return self
        other = replace(self, settings=replace(self.settings, integrator=integrator))
        vars(other)["soundness"] = self.soundness
        return other

    def reseeded(self, offset: int) -> "Problem":
        """The same problem and data with other particles, sharing the filter's tables."""
        other = replace(self, seed=self.seed + offset)
        vars(other)["prepared"] = self.prepared
        return other

    def dt(self, level: int) -> float:
        """The longest step of a level."""
        return self.unit * 2.0**-level

    def diffuse(self, plan: Plan) -> bool:
        """Whether the data of the plan's shortest step swamp the prior."""
        return self._prior_gain * self.dt(plan.levels[-1]) > _DIFFUSE

    def clock(self, plan: Plan, anchor: Anchor | None = None) -> Clock:
        """The steps of a plan. After a diffuse prior they start short, and grow."""
        longest, opening = self.dt(plan.first), math.inf
        # Without a taper, the tamed vanilla step is the Kalman update, however long it is.
        exact = self.settings.variant == "vanilla" and self.settings.localization is None
        if self.settings.scheme == "tamed" and not exact and self.diffuse(plan):
            opening = longest / 2 ** math.ceil(math.log2(self._prior_gain * longest))
        return Clock(plan.first, longest, self.outputs, opening, anchor or Anchor())

    def steps(self, plan: Plan) -> tuple[float, float]:
        """The longest steps that the plan's first and last levels really take."""
        longest = self.clock(plan).longest_taken
        return longest, longest / 2 ** (len(plan.levels) - 1)
