"""What is estimated: a model, its data, a filter and the output times."""

import copy
import math
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np

from hpc_enkbf.core import InputError
from hpc_enkbf.estimators.plan import Plan
from hpc_enkbf.methods import FilterSettings, Method, Report
from hpc_enkbf.methods.bucy.gains.transport import check_transport
from hpc_enkbf.methods.bucy.method import Bucy
from hpc_enkbf.methods.parameters.choice import treatment
from hpc_enkbf.methods.snapshot.method import Sequential
from hpc_enkbf.models import Model, StabilityCheck
from hpc_enkbf.noise import MAX_COUNTER
from hpc_enkbf.observations import Instants, Source
from hpc_enkbf.schedule import Anchor, Clock, Outputs
from hpc_enkbf.schedule.clock import Opening
from hpc_enkbf.space import Localization

_DIFFUSE = 64.0
"""A prior is diffuse if one step's data are this many times as precise."""
_UNREAD_STEPS = 32
"""Steps for each doubling of the time, while the data learn of a state that no sensor reads.

What they know of a speed grows as t³, and a step cannot cut a variance by more than four.
"""
_OPEN_ENDED = 64.0
"""A run without an end is judged as one of this many units."""


@dataclass(eq=False)
class Problem:
    """Level l steps by at most `unit * 2**-l`. Without `outputs`, a run has no end.

    Treat it as frozen. `changed` and `reseeded` share what has been worked out for it.
    """

    model: Model
    source: Source
    settings: FilterSettings
    seed: int
    unit: float = 1.0
    report: Report = field(default_factory=Report)
    outputs: Outputs | None = None
    state_shards: int | None = None  # by default they are chosen
    hierarchy: Any = None

    def __post_init__(self) -> None:
        self.method = self._method()
        """How an ensemble takes in these data."""
        blind = self.method.longest_blind
        self.stability = StabilityCheck(self.model, self.source.start, self.horizon, blind)
        self._clocks: dict[tuple[int, Opening, Anchor], Clock] = {}

    def _method(self) -> Method:
        kind = Sequential if isinstance(self.source, Instants) else Bucy
        return kind(self.model, self.source, self.settings, self.outputs, self.horizon)

    def check(self, plan: Plan | None = None) -> None:
        """Refuse parts that do not belong together, or not with this plan."""
        model, settings, start = self.model, self.settings, self.source.start
        self.method.check(self.report)
        if self.source.dim != model.obs_dim:
            raise InputError(
                f"The observations have {self.source.dim} columns of data; expected "
                f"{model.obs_dim}, one for each row of the model's C."
            )
        if settings.localization == "auto" and plan is not None:
            raise InputError('localization = "auto" needs a tolerance. Give one, or a radius.')
        if settings.localization is not None:
            (settings.taper or Localization("flat-top", 1.0)).check(model.positions()[0])
        if model.step is not None and settings.integrator != "auto":
            raise InputError(
                f'integrator is "{settings.integrator}", but the model has a step of its own. '
                "Remove the integrator, or give the model a drift."
            )
        if model.b is not None:
            model.b.require_span(start, start + (self.outputs.horizon if self.outputs else 0.0))
        if settings.variant == "transport" and self.report.lag is not None:
            raise InputError(
                'variant = "transport" cannot take a lag, because the spread that stands for its '
                "noise is tied to the past. Use the deterministic variant."
            )
        if settings.variant == "transport":
            check_transport(model, min(plan.particles) if plan else model.dim + 1)
        if plan and self.outputs and self.clock(plan).steps << len(plan.levels) > 2 * MAX_COUNTER:
            raise InputError(
                f"level {plan.levels[-1]} takes more than 2^32 steps to reach time.horizon = "
                f"{self.horizon}, which is the limit. Use fewer levels or a shorter horizon."
            )
        self.report.check(model)
        self._check_levels(plan)
        if (shards := self.state_shards) is not None:
            if not isinstance(shards, Integral) or not 1 <= shards <= model.dim:
                raise InputError(
                    f"state_shards is {shards!r}; expected a whole number, 1 to d = {model.dim}."
                )
            if shards > 1 and settings.localization is None:
                raise InputError(
                    f"state_shards is {shards}, but only a localized filter can be cut into "
                    "subdomains. Add a localization, or remove state_shards."
                )

    def _check_levels(self, plan: Plan | None) -> None:
        if isinstance(self.settings.localization, tuple):
            raise InputError(
                "localization is a list, which only a Hierarchy takes. Give one taper, since the "
                "levels of a Model must share it."
            )

    @property
    def horizon(self) -> float:
        """How long the run lasts, or is taken to."""
        return (self.outputs.horizon or self.unit) if self.outputs else _OPEN_ENDED * self.unit

    @property
    def lagged_outputs(self) -> int:
        """The most that a smoother holds at once. Without a list of outputs, it is the least."""
        if not (lag := self.report.lag) or self.outputs is None:
            return int(bool(lag))
        if self.outputs.listed is None:
            every = self.outputs.every or self.horizon
            return math.ceil(min(self.outputs.count + 1, lag / every * (1 - 1e-9) + 1))
        times = np.append(self.outputs.start, self.outputs.listed)
        return int((np.searchsorted(times, times + lag) - np.arange(len(times))).max())

    @property
    def integrator(self) -> str:
        """The name of the one in use."""
        if self.settings.variant == "exact":
            return "exact"
        name = self.settings.integrator
        return "step" if self.model.step is not None else "euler" if name == "auto" else name

    @property
    def parameter_obstacle(self) -> str:
        """What keeps states with no position from being treated apart, if anything does."""
        if self.hierarchy is not None:
            return "a Hierarchy"
        return "" if isinstance(self.source, Instants) else "continuous data"

    def treatment(self, dt: float) -> str:
        """That of such states. The model is tried with a step of `dt`."""
        return treatment(self.model, self.settings, self.source.start, dt, self.parameter_obstacle)

    def using(self, integrator: str) -> "Problem":
        """The same problem with this integrator, or with the model's own step."""
        return self if integrator in ("step", "exact") else self.changed(integrator=integrator)

    def changed(self, **settings: Any) -> "Problem":
        """The same problem with these settings."""
        if (new := replace(self.settings, **settings)) == self.settings:
            return self
        other = copy.copy(self)
        other.settings = new
        other.method = other._method()
        return other

    def reseeded(self, offset: int) -> "Problem":
        """The same problem and data with other particles."""
        other = copy.copy(self)
        other.seed += offset
        return other

    def unlagged(self) -> "Problem":
        """The same problem without a smoother."""
        other = copy.copy(self)
        other.report = replace(self.report, lag=None)
        return other

    def dt(self, level: int) -> float:
        """The longest step of a level."""
        return self.unit * 2.0**-level

    def diffuse(self, plan: Plan) -> bool:
        """Whether the data of the plan's shortest step swamp the prior."""
        dt = self.dt(plan.levels[-1])
        return self._prior_gain(dt) * dt > _DIFFUSE

    def _prior_gain(self, dt: float) -> float:
        """With what the drift carries to the sensors in this time, or until it has turned."""
        read, carried = self.method.prior_gain, self.method.carried_gains

        def within(time: float) -> float:
            return max([read, *(gain * time ** (2 * k) for k, gain in enumerate(carried, 1))])

        if within(dt) <= max(read, _DIFFUSE / dt):
            return read
        return within(dt / max(1.0, dt * self.stability.fastest))

    def clock(self, plan: Plan, anchor: Anchor | None = None) -> Clock:
        """The steps of a plan's ensembles. After a diffuse prior they start short, and grow."""
        longest, opening = self.dt(plan.first), Opening()
        # Without a taper, the tamed vanilla step is the Kalman update, however long it is.
        exact = self.settings.variant == "vanilla" and self.settings.taper is None
        if self.settings.scheme == "tamed" and not exact and self.diffuse(plan):
            halvings = math.ceil(math.log2(self._prior_gain(self.dt(plan.levels[-1])) * longest))
            steps = _UNREAD_STEPS if self.model.obs_dim < self.model.dim else 1
            opening = Opening(longest / 2**halvings, steps)
        key = plan.first, opening, anchor or Anchor()
        if key not in self._clocks:
            self._clocks[key] = Clock(plan.first, longest, self.method.events, *key[1:])
        return self._clocks[key]

    def steps(self, plan: Plan) -> tuple[float, float]:
        """The longest steps that the plan's first and last levels really take."""
        longest = self.clock(plan).longest_taken
        return longest, longest / 2 ** (len(plan.levels) - 1)
