"""What a run asks of the method for its kind of data. Nothing above it asks which kind that is."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol, Self

from hpc_enkbf.core import Floats, InputError
from hpc_enkbf.diagnostics.innovations import Innovations
from hpc_enkbf.diagnostics.offsets import OffsetWatch
from hpc_enkbf.diagnostics.table import Table
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.methods.bucy.forecaster import Forecaster
from hpc_enkbf.methods.bucy.step import Step, build_step
from hpc_enkbf.methods.ensemble import Ensemble
from hpc_enkbf.methods.report import Report
from hpc_enkbf.methods.settings import FilterSettings
from hpc_enkbf.methods.tracked import Tracked
from hpc_enkbf.models import Cut, Cuts, Model, SharedSubmodel, Submodel
from hpc_enkbf.observations import Readings, Source, StepData, Survey
from hpc_enkbf.parallel import Comm
from hpc_enkbf.schedule import Clock, Outputs, Stretch
from hpc_enkbf.space import IndexSet
from hpc_enkbf.twin.continuous import Twin

if TYPE_CHECKING:
    from hpc_enkbf.methods.shared.analysis import Fit
    from hpc_enkbf.methods.snapshot.passage import Keeper, Share
    from hpc_enkbf.methods.snapshot.step import Instant

NO_SENSORS = (
    "The model has neither C nor observe, which only Points can do without. Add one, and R2."
)


class Group(Protocol):
    """Ensembles that share their ranks, and that are lost together."""

    comm: Comm
    ensembles: dict[int, Ensemble]  # by level
    weights: tuple[float, ...]  # of each in the estimate
    divergence: Any
    leads: bool  # whether it is the first replica of the first level

    def rest(self) -> None:
        """Give back the memory that only a forecast needs."""

    def fail(self, level: int, cause: str) -> None:
        """Give them up. Collective."""


Update = Callable[[Readings, "Instant", int, bool], Floats | None]
"""Takes in the readings due at a step, which may be the continuous data of that step. Where the
watch is kept, it returns their expected mean and variance."""


class Method(ABC):
    """A model, its data and the settings, on one subdomain. Each part is built when first used.

    Costs are projections for the whole model, and never come from the clock.
    """

    analysis = ""
    """The name of the one in use, if the data have one apart from the step."""
    free_running = False
    """Whether a drift function runs uncorrected between the data, so that its order counts."""
    caches_data = True
    """Whether it keeps stretches of data, or of a twin, to use them again."""
    copy_cost = 2.0
    """The time that each copy of a smoother takes, as a share of the filter's."""
    renewal = 0.0
    """The rate at which noise replaces the spread. If that is fast, no outliers can grow."""
    prior_gain = fastest_gain = 0.0
    """The rate at which data shrink the prior's variance within a step, and any variance."""
    carried_gains: Sequence[float] = ()
    """The terms in t², t⁴ and so on of `prior_gain`, as the drift moves states that are unread."""

    def __init__(
        self,
        model: Model,
        source: Source,
        settings: FilterSettings,
        outputs: Outputs | None,
        horizon: float,
    ) -> None:
        self.model, self.source, self.settings = model, source, settings
        self.outputs, self.horizon, self.subdomain = outputs, horizon, Submodel(model)
        self._whole: Self | None = None

    def on(self, comm: Comm) -> Self:
        """The same, with the states cut into a subdomain for each rank. Collective."""
        if comm.size == 1:
            return self
        assert self.settings.taper is not None
        part = type(self)(self.model, self.source, self.settings, self.outputs, self.horizon)
        part.subdomain = SharedSubmodel(self.model, self.settings.taper, comm, self._margin())
        part._whole = self
        return part

    @cached_property
    def data(self) -> Source:
        """The source as the subdomain reads it."""
        if self._whole is None:
            return self.source
        if isinstance(self.source, Twin) and self.source.model is self.model:
            return self.source.on(self.subdomain)
        return self._recorded_part()

    @cached_property
    def forecaster(self) -> Forecaster:
        """The parts and tables of a step."""
        return Forecaster(*self._stepped(), self._whole.forecaster.costs if self._whole else None)

    def step_for(self, size: int, comm: Comm, coupled: bool) -> Step:
        """The step of a term's ensembles."""
        return build_step(self.forecaster, size, comm, coupled)

    @cached_property
    def cuts(self) -> Cuts:
        """How much a subdomain's halo adds to it."""
        return Cuts.of(self.model, self.settings.taper, self._entries / max(1, self.readings))

    @property
    def events(self) -> Outputs | None:
        """The times at which a step must end."""
        return self.outputs

    @property
    def readings(self) -> int:
        """How many come at a time."""
        return self.model.obs_dim

    @property
    def near(self) -> float:
        """How many of those the taper reaches from a state."""
        return self._entries / self.model.dim

    def feeds(self, dt: float) -> float:
        """How often readings are due in a unit of time, if steps are this long."""
        return 1 / dt

    def analyses(self, sizes: Sequence[int] = ()) -> list[str]:
        """Those that the settings leave open or, for ensembles of these `sizes`, the cheapest."""
        return [self.settings.analysis]

    def rotates(self, size: int) -> bool:
        """Whether an ensemble of this size is rotated between steps, for want of analyses."""
        return False

    def check_table(self) -> None:
        """Refuse a table of readings that cannot be made."""
        raise InputError(
            "readings = true needs snapshots or points, but these data are continuous. Remove it, "
            "and see innovation_ratio for how they fit."
        )

    def check_cycle(self) -> None:  # noqa: B027
        """Refuse settings that cannot compare readings with the forecast at their own times."""

    def _margin(self) -> float:
        return 0.0

    def form(self, size: int) -> str:
        """How the gain is computed for `size` particles."""
        return self.forecaster.costs.form(size).value

    def seconds(self, size: int, coupled: bool, dt: float, cut: Cut) -> float:
        """Core-seconds in a unit of time, for one subdomain of a term whose steps are `dt` long."""
        return self.forecaster.costs.seconds(size, coupled, cut) / dt

    def work_copies(self, lagged: int) -> int:
        """The most further copies of an ensemble that it takes to correct so many past ones."""
        return 4 * lagged

    def held(self, shards: int) -> float:
        """The share of the states that one of these subdomains holds, with its halo."""
        return self.cuts(shards).held if shards > 1 else 1.0

    def buffer_bytes(self, size: int, count: int, coupled: bool, shards: int = 1) -> int:
        """Memory that a rank needs for its `count` of `size` particles, ensembles aside."""
        return int(self.held(shards) * self.forecaster.costs.buffer_bytes(size, count, coupled))

    @abstractmethod
    def check(self, report: Report) -> None:
        """Refuse what this kind of data cannot give."""

    @abstractmethod
    def survey(self) -> Survey:
        """Read the data once, up to the horizon. Raises `InputError` if they cannot be used."""

    @abstractmethod
    def presence(self, length: float, count: int) -> Floats:
        """How much is observed in each of `count` windows of this `length`."""

    @abstractmethod
    def longest_step(self, between_outputs: float) -> float:
        """The longest that can follow the outputs, the data and the inputs."""

    @abstractmethod
    def longest_blind(self) -> float:
        """The longest time in which the data do not hold an error in check."""

    @abstractmethod
    def reading_seconds(self, dt: float, held: float) -> float:
        """Core-seconds in a unit of time to prepare the data of a subdomain, for steps of `dt`."""

    @abstractmethod
    def extra_steps(self, ratio: float) -> float:
        """The factor on all costs, if the outputs make `ratio` times as many steps."""

    @abstractmethod
    def assimilation(self, clock: Clock, report: Report, comm: Comm) -> "Assimilation":
        """Start taking in the data. `comm` has the ranks that hold this subdomain."""

    @abstractmethod
    def _stepped(self) -> tuple[Submodel, FilterSettings]:
        """What a step sees of the model and of the settings."""

    @abstractmethod
    def _recorded_part(self) -> Source:
        """What a subdomain reads of recorded data."""

    @property
    @abstractmethod
    def _entries(self) -> int:
        """The pairs of a state and a reading in the gain."""


class Assimilation(ABC):
    """The data as they reach a rank's ensembles, and the account that is kept of them."""

    innovations: Innovations
    watch: OffsetWatch | None = None
    """Kept up to date only on the ranks of the group that leads."""

    def __init__(self, method: Method, clock: Clock, report: Report, comm: Comm) -> None:
        self.method, self.clock, self._report, self._comm = method, clock, report, comm
        self.tracked = Tracked(method.subdomain, report)

    @abstractmethod
    def new_tally(self) -> Floats:
        """Zeros, in which an ensemble sums its innovations and its log-likelihood."""

    @abstractmethod
    def step_data(self, stretch: Stretch) -> StepData:
        """What is observed during these steps."""

    def due(self) -> float:
        """The step of the first level at which the next analysis comes, or infinity."""
        return math.inf

    def share(self, step: int, at_end: bool) -> "Share | None":
        """What ensembles must note at the start or the end of this step of the first level.

        Collective over the subdomains.
        """
        return None

    def pause(self, step: int) -> float:
        """The next step after this one that may have a `share`, or follow one."""
        return math.inf

    def kept(self, keeper: "Keeper") -> tuple[Batch, IndexSet] | None:
        """What a restart needs of those notes, and which rows. It depends on the `memory`."""
        return None

    def complete(self, keepers: Sequence["Keeper"]) -> None:  # noqa: B027
        """Put their notes in the order of the readings that are due. Collective likewise."""

    def take(self, groups: Sequence[Group]) -> None:
        """Make that analysis. Collective within each group and, with a gate, over all."""
        raise AssertionError("no analysis is due")

    def tabulate(self, seed: int, keep: Callable[[Table], None]) -> None:
        """Give `keep` the table of each later analysis, which makes `take` collective over all."""
        raise AssertionError("these data have no readings")

    def next_feed(self, step: int) -> float:
        """For levels that share a gain: the step from this one on at which readings are due."""
        return self.due()

    @abstractmethod
    def feed(self, step: int, samples: Callable[[], Sequence[Group]], update: Update) -> None:
        """Hand those to `update`. `samples` stand for the levels, should they be needed."""

    @abstractmethod
    def account(self, tally: Floats, readings: Readings, fit: "Fit") -> None:
        """Add such an update to a tally."""

    def analysed_at(self, step: int) -> bool:
        """Whether this process has made an analysis at that step, and so holds its forecast."""
        return False

    def follow(self, offset: float) -> object:
        """Note the data before `offset`, while they are at hand."""
        return None

    def skip_to(self, offset: float) -> None:  # noqa: B027
        """Pass over the data before `offset`."""

    @property
    @abstractmethod
    def tally_columns(self) -> IndexSet | None:
        """The sensors that the columns of a tally stand for, if they do."""

    @abstractmethod
    def log_likelihood(self, ensemble: Ensemble) -> Floats:
        """Of the data so far, shaped (1,). Collective over the subdomains."""

    @abstractmethod
    def close(self, offset: float) -> dict[str, Floats]:
        """What a result holds of the data since the last output. Collective likewise."""

    @abstractmethod
    def memory(self) -> dict[str, tuple[Floats, IndexSet | None]]:
        """The matrices that a restart needs, each with any sensors that its columns stand for."""
