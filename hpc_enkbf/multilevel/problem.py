"""What is estimated: a model, its data, a filter and the output times."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from numbers import Integral
from typing import Any

import numpy as np

from hpc_enkbf.errors import InputError
from hpc_enkbf.events import Anchor, Clock, Outputs
from hpc_enkbf.filter.analysis.transport import check_transport
from hpc_enkbf.filter.costs import Form
from hpc_enkbf.filter.prepared import PreparedFilter
from hpc_enkbf.filter.settings import FilterSettings
from hpc_enkbf.filter.snapshots.costs import SnapshotCosts
from hpc_enkbf.filter.snapshots.prepared import PreparedSnapshots
from hpc_enkbf.model import Localization, Model
from hpc_enkbf.model.operators import row_norms
from hpc_enkbf.model.pieces import Piece
from hpc_enkbf.model.pieces.cuts import Cuts
from hpc_enkbf.model.pieces.shared import SharedPiece
from hpc_enkbf.model.soundness import Soundness
from hpc_enkbf.multilevel.plan import Plan
from hpc_enkbf.multilevel.report import Report
from hpc_enkbf.noise import MAX_COUNTER
from hpc_enkbf.observations import Instants, Source
from hpc_enkbf.observations.forecast import longest_blind, recorded
from hpc_enkbf.observations.selection import selected
from hpc_enkbf.observations.twin import Twin
from hpc_enkbf.parallel import Comm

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
    state_shards: int | None = None  # by default they are chosen
    exact: bool = False  # whether the exact filter takes the place of ensembles

    def check(self, plan: Plan | None = None) -> None:
        """Refuse parts that do not belong together, or not with this plan."""
        model, settings, start = self.model, self.settings, self.source.start
        if not (model.obs_dim or self.at_instants) or (self.source.dim and not model.obs_dim):
            raise InputError(
                "The model has neither C nor observe, which only Points can do without. Add one, "
                "and R2."
            )
        for name, asked in (
            ('inflation = "auto"', settings.inflation == "auto"),
            ("gate", settings.gate is not None),
            ("forecast", self.report.forecast),
        ):
            if asked and not self.at_instants:
                raise InputError(
                    f"{name} is for snapshots and points, and these data are continuous. Remove it."
                )
        if self.source.dim != model.obs_dim:
            raise InputError(
                f"The observations have {self.source.dim} columns of data; expected "
                f"{model.obs_dim}, one for each row of the model's C."
            )
        if settings.taper is not None:
            settings.taper.check(model)
        if settings.localization == "auto":
            if plan is not None:
                raise InputError('localization = "auto" needs a tolerance. Give one, or a radius.')
            Localization("flat-top", 1.0).check(model)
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
        if (shards := self.state_shards) is not None:
            if not isinstance(shards, Integral) or not 1 <= shards <= model.dim:
                raise InputError(
                    f"state_shards is {shards!r}; expected a whole number, 1 to d = {model.dim}."
                )
            if shards > 1 and settings.localization is None:
                raise InputError(
                    f"state_shards is {shards}, but only a localized filter can be cut into "
                    "pieces. Add a localization, or remove state_shards."
                )

    @property
    def horizon(self) -> float:
        """How long the run lasts, or is taken to."""
        return (self.outputs.horizon or self.unit) if self.outputs else _OPEN_ENDED * self.unit

    @property
    def at_instants(self) -> bool:
        """Whether the data are snapshots or points, and not continuous."""
        return isinstance(self.source, Instants)

    @property
    def free_running(self) -> bool:
        """Whether a drift function runs uncorrected between snapshots, so that its order counts."""
        return self.at_instants and self.model.drift is not None

    @cached_property
    def piece(self) -> Piece:
        """The part of the model that this rank steps."""
        return Piece(self.model)

    @cached_property
    def data(self) -> Source:
        """The source as the piece reads it."""
        return self.source

    def on(self, team: Comm) -> "Problem":
        """The same problem, with its states cut into a piece for each rank. Collective."""
        if team.size == 1:
            return self
        assert self.settings.taper is not None
        other, data = replace(self), self.source
        piece = SharedPiece(self.model, self.settings.taper, team)
        if isinstance(data, Twin) and data.model is self.model:
            data = data.on(piece)
        elif not self.at_instants:
            data = selected(data, piece.sensors.numbers)
        vars(other).update(
            piece=piece, data=data, soundness=self.soundness, _prior_gain=self._prior_gain
        )
        vars(other.prepared)["costs"] = self.prepared.costs
        return other

    @cached_property
    def prepared(self) -> PreparedFilter:
        """The parts and tables of a step. Between snapshots, that has no sensors."""
        if not self.at_instants:
            return PreparedFilter(self.piece, self.settings)
        plain = FilterSettings(
            self.settings.variant,
            "euler",
            "plain",
            integrator=self.settings.integrator,
            centred=self.settings.centred,
        )
        return PreparedFilter(self.piece.without_sensors(), plain)

    @cached_property
    def analyses(self) -> PreparedSnapshots:
        """What the analyses of snapshots share."""
        return PreparedSnapshots(self.piece, self.settings)

    @cached_property
    def snapshot_costs(self) -> SnapshotCosts | None:
        """The price of the analyses, if there are any."""
        source, model, taper = self.source, self.model, self.settings.taper
        if not isinstance(source, Instants):
            return None
        readings, coords, share = model.obs_dim, model.obs_coords, 1.0
        if not source.dim and math.isfinite(source.offset(0)):
            coords = source.snapshot(0).coords
            assert coords is not None
            readings = getattr(source, "largest", len(coords))
            share = readings / max(1, len(coords))
        entries = None if taper is None else 0
        if taper is not None and coords is not None and model.state_coords is not None:
            entries = int(share * taper.entries_between(model.state_coords, coords, model))
        count = (
            len(self.outputs.snapshots)
            if self.outputs and self.outputs.snapshots is not None
            else 0
        )
        rate = max(1, count) / self.horizon
        return SnapshotCosts(model.dim, readings, entries, rate, self.prepared.variant.perturbed)

    def form(self, size: int) -> Form:
        """How the gain is computed for `size` particles."""
        return (self.snapshot_costs or self.prepared.costs).form(size)

    @cached_property
    def cuts(self) -> Cuts:
        """How much a piece's halo adds to it."""
        entries, sensors = self.prepared.costs.pattern[0], self.model.obs_dim
        if self.snapshot_costs is not None:
            entries, sensors = self.snapshot_costs.entries or 0, self.snapshot_costs.readings
        return Cuts.of(self.model, self.settings.taper, entries / max(1, sensors))

    def buffer_bytes(self, size: int, count: int, coupled: bool) -> int:
        """Memory that a rank needs for its `count` of `size` particles, ensembles aside."""
        analyses = self.snapshot_costs.buffer_bytes(size, count) if self.snapshot_costs else 0
        return analyses + self.prepared.costs.buffer_bytes(size, count, coupled)

    @cached_property
    def soundness(self) -> Soundness:
        """The judge of steps for this model and these data."""
        blind = (
            partial(longest_blind, self.source, self.horizon)
            if self.outputs or self.at_instants
            else float
        )
        return Soundness(self.model, self.source.start, self.horizon, blind)

    @cached_property
    def _prior_gain(self) -> float:
        """The largest variance of a whitened sensor at the start: the rate at which it shrinks."""
        return (
            float(row_norms(self.model.P0_sqrt, self.prepared.piece.whole.H).max(initial=0.0)) ** 2
        )

    @property
    def integrator(self) -> str:
        """The name of the one in use."""
        if self.exact:
            return "exact"
        name = self.settings.integrator
        return "step" if self.model.step is not None else "euler" if name == "auto" else name

    def using(self, integrator: str) -> "Problem":
        """The same problem with this integrator, or with the model's own step."""
        return self if integrator in ("step", "exact") else self.changed(integrator=integrator)

    def changed(self, **settings: Any) -> "Problem":
        """The same problem with these settings."""
        if (new := replace(self.settings, **settings)) == self.settings:
            return self
        other = replace(self, settings=new)
        vars(other)["soundness"] = self.soundness
        return other

    def reseeded(self, offset: int) -> "Problem":
        """The same problem and data with other particles, sharing the filter's tables."""
        other = replace(self, seed=self.seed + offset)
        vars(other).update(prepared=self.prepared, piece=self.piece)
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
        if self.exact:
            return Clock(plan.first, longest, self._data_events, anchor=anchor or Anchor())
        # Without a taper, the tamed vanilla step is the Kalman update, however long it is.
        exact = self.settings.variant == "vanilla" and self.settings.taper is None
        if self.settings.scheme == "tamed" and not exact and self.diffuse(plan):
            opening = longest / 2 ** math.ceil(math.log2(self._prior_gain * longest))
        if self.outputs is None and self.at_instants:  # It grows as the snapshots come.
            return Clock(plan.first, longest, Outputs(self.source.start, 0.0, listed=np.empty(0)))
        key = plan.first, opening, anchor or Anchor()
        if key not in self._clocks:
            self._clocks[key] = Clock(plan.first, longest, self.outputs, *key[1:])
        return self._clocks[key]

    @cached_property
    def _data_events(self) -> Outputs:
        """The outputs and the ends of recorded intervals, within which the data are constant."""
        due, edges = self.outputs, getattr(recorded(self.source), "time", None)
        assert due is not None
        if edges is None or self.at_instants:
            return due
        asked = np.array([time for _, time in due.since(0.0)])
        after = np.searchsorted(asked, edges).clip(1, len(asked) - 1)
        apart = np.minimum(edges - asked[after - 1], asked[after] - edges) > due.slack(
            edges - due.start
        )
        return replace(due, every=None, listed=np.union1d(asked[1:], edges[apart]))

    @cached_property
    def _clocks(self) -> dict[tuple[int, float, Anchor], Clock]:
        return {}

    def steps(self, plan: Plan) -> tuple[float, float]:
        """The longest steps that the plan's first and last levels really take."""
        longest = self.clock(plan).longest_taken
        return longest, longest / 2 ** (len(plan.levels) - 1)
