"""The tables and keys of a job file. Defaults come from the code that each key configures."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    ValidationInfo,
    WrapValidator,
    model_validator,
)

from hpc_enkbf.core import InputError
from hpc_enkbf.core.time_axis import holds_dates
from hpc_enkbf.estimators import estimator_for
from hpc_enkbf.job.model_tables import HierarchyTable, ModelTable
from hpc_enkbf.job.tables import (
    Count,
    Duration,
    FileName,
    Instant,
    Lag,
    Level,
    NonNegative,
    Positive,
    Seed,
    Table,
    Window,
    dates_as_text,
    default_of,
)
from hpc_enkbf.methods import VARIANTS, FilterSettings
from hpc_enkbf.methods.snapshot.analyses import ANALYSES
from hpc_enkbf.models.integrators import INTEGRATORS
from hpc_enkbf.run.spec import RunSpec
from hpc_enkbf.space.localization import localization_of
from hpc_enkbf.study import StudySpec

if TYPE_CHECKING:
    IntegratorName = str
    VariantName = str
    AnalysisName = str
else:
    IntegratorName, VariantName = Literal["auto", *INTEGRATORS], Literal[*VARIANTS, "exact"]
    AnalysisName = Literal["auto", *ANALYSES]


def _errors(value: Any, info: ValidationInfo) -> Any:
    entries = value if isinstance(value, list) else [value]
    if {type(entry) for entry in entries} not in ({str}, {int}, {float}, {int, float}):
        raise ValueError(
            f"observations.{info.field_name} is {value!r}; expected numbers, or the names of the "
            "variables or columns that hold them."
        )
    return value


_FILES = "a file name in quotes, relative to the job file, or a pattern or a list"


def _paths(value: Any, info: ValidationInfo) -> Any:
    entries = value if isinstance(value, list) else [value]
    if not entries or not all(isinstance(entry, str) and entry for entry in entries):
        raise ValueError(f"{info.field_name} is {value!r}; expected {_FILES}.")
    return value


def _inflation(value: Any) -> Any:
    if value != "auto" and (type(value) not in (int, float) or not 0 <= value < math.inf):
        raise ValueError(f'filter.inflation is {value!r}; expected a rate of 0 or more, or "auto".')
    return value if value == "auto" else float(value)


Errors = Annotated[Any, AfterValidator(_errors)]
Files = Annotated[Any, AfterValidator(_paths), Field(description=_FILES)]
Names = Annotated[list[str], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]


def _withhold(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, str | list):
        return _paths(value, info)
    if type(value) not in (int, float) or not 0 <= value <= 1:
        raise ValueError(
            f"observations.withhold is {value!r}; expected a share from 0 to 1, or {_FILES}."
        )
    return value


class ObservationsTable(Table):
    path: Files
    form: Literal["rate", "dY", "Y", "snapshot", "points"] | None = None
    time: Names | None = None
    variables: Annotated[list[str], Field(min_length=1)] | None = None
    stamp: Literal["end", "start"] | None = None
    time_unit: Literal["seconds", "minutes", "hours", "days", "months"] | None = None
    date_order: Literal["day-first", "month-first"] | None = None
    decimal: Literal[".", ","] | None = None
    missing: list[float | str] | None = None
    max_interval: Positive | None = None
    transposed: bool | None = None
    variance: Errors = None
    sd: Errors = None
    start: Instant | None = None
    coords: Annotated[list[str | float], Field(min_length=1)] | None = None
    field: str | None = None
    window: Window | None = None
    cycle: Duration | None = None
    header: Annotated[int, Field(ge=0)] | None = None
    date_format: str | None = None
    station: str | None = None
    match: Literal["labels", "position"] | None = None
    keep: dict[str, Any] | None = None
    fields: dict[str, str] | None = None
    units: dict[str, str] | None = None
    cells: list[NonNegative] | None = None
    cell_time: Positive | str | None = None
    cell_correlation: Annotated[float, Field(ge=0, le=1)] | None = None
    withhold: Annotated[Any, AfterValidator(_withhold)] = None

    @property
    def withheld_files(self) -> list[str]:
        """Any that `withhold` names."""
        named = [self.withhold] if isinstance(self.withhold, str) else self.withhold
        return named if isinstance(named, list) else []


class TwinTable(Table):
    level: Level | None = None
    seed: Seed | None = None
    integrator: IntegratorName = "auto"
    every: Positive | None = None
    readings: Count | None = None
    variance: Positive | None = None


def _outputs(value: Any) -> Any:
    value = dates_as_text(value)
    numbers = isinstance(value, list) and all(type(entry) in (int, float) for entry in value)
    dates = isinstance(value, list) and all(map(holds_dates, value))
    if value != "data" and not ((numbers or dates) and value):
        raise ValueError(
            f'time.outputs is {value!r}; expected a list of times, or "data" for the end of every '
            "interval."
        )
    return value


class TimeTable(Table):
    horizon: Duration | None = None
    output_every: Duration | None = None
    outputs: Annotated[Any, AfterValidator(_outputs)] = None
    unit: Positive = 1.0


class LocalizationTable(Table):
    taper: Literal["gaspari-cohn", "flat-top", "blocks"] = "gaspari-cohn"
    radius: Positive = Field(description="the distance at which the taper reaches zero")
    height_radius: Annotated[float, Field(gt=0, allow_inf_nan=True)] | None = None


def _or_auto(value: Any, as_table: Callable[[Any], Any]) -> Any:
    if isinstance(value, list):
        if words := [one for one in value if isinstance(one, str) and one != "none"]:
            raise ValueError(
                f'filter.localization lists "{words[0]}"; expected for each level a table with a '
                'radius, or "none".'
            )
        return [one if one == "none" else as_table(one) for one in value]
    if isinstance(value, str) and value != "auto":
        raise ValueError(
            f'filter.localization is "{value}"; expected a table with a radius, or "auto".'
        )
    return value if value == "auto" else as_table(value)


def _as_given(value: Any) -> Any:
    if isinstance(value, list):
        return [_as_given(one) for one in value]
    return value.model_dump(exclude_none=True) if isinstance(value, Table) else value


def _rotate(value: Any) -> Any:
    if not isinstance(value, bool) and value != "auto":
        raise ValueError(f'filter.rotate is {value!r}; expected true, false or "auto".')
    return value


class FilterTable(Table):
    variant: VariantName = default_of(FilterSettings, "variant")
    integrator: IntegratorName = default_of(FilterSettings, "integrator")
    scheme: Literal["euler", "tamed"] = default_of(FilterSettings, "scheme")
    inflation: Annotated[Any, AfterValidator(_inflation)] = default_of(FilterSettings, "inflation")
    analysis: AnalysisName = default_of(FilterSettings, "analysis")
    lattice: Annotated[float, Field(ge=0, le=1)] | None = None
    parameters: Literal["auto", "tracked", "regressed", "plain"] = "auto"
    gate: Positive | None = None
    rotate: Annotated[Any, AfterValidator(_rotate)] = None
    pause: bool | None = None
    gain: Literal["auto", "dense", "ensemble"] = default_of(FilterSettings, "gain")
    localization: Annotated[
        LocalizationTable | None, WrapValidator(_or_auto), PlainSerializer(_as_given)
    ] = None

    def settings(self, **more: Any) -> FilterSettings:
        """With `more` from other tables."""
        unset = {key for key in ("rotate", "pause") if getattr(self, key) is None}
        keys = self.model_dump(exclude=unset) | more
        return FilterSettings(**keys | {"localization": localization_of(keys["localization"])})


def _missing(key: str) -> ValueError:
    return ValueError(
        f"levels.{key} is missing. Give the coarsest level and one ensemble size per level, such "
        "as first = 4 and particles = [256, 64], or ask for an accuracy, such as tolerance = 0.01."
    )


class LevelsTable(Table):
    first: Level | None = None
    particles: Annotated[list[Count], Field(min_length=1)] | None = None
    replicas: list[Count] | None = None
    tolerance: Positive | None = None
    tolerance_on: Literal["final", "outputs", "phi"] | None = None
    centred: bool | None = None
    memory_gib: Positive | None = None
    budget: Annotated[float, Field(ge=2)] | None = None
    coupling: Literal["plain", "quiet"] = default_of(FilterSettings, "coupling")

    @model_validator(mode="before")
    @classmethod
    def _repeat_replicas(cls, table: Any) -> Any:
        """One number of replicas, by default 1, stands for every level."""
        if not isinstance(table, dict) or isinstance(table.get("replicas"), list):
            return table
        if "tolerance" in table and "replicas" not in table:
            return table
        replicas, particles = table.get("replicas", 1), table.get("particles")
        if type(replicas) is not int or replicas < 1:
            raise ValueError(
                f"levels.replicas is {replicas!r}; expected a whole number of 1 or more, "
                "or a list with one for each level."
            )
        levels = len(particles) if isinstance(particles, list) else 1
        return {**table, "replicas": [replicas] * levels}

    @model_validator(mode="after")
    def _is_a_plan_or_a_tolerance(self) -> Self:
        if self.tolerance is not None:
            for name in ("first", "particles", "replicas"):
                if getattr(self, name) is not None:
                    raise ValueError(
                        f"levels has both tolerance and {name}; expected one. A tolerance takes "
                        "the place of first, particles and replicas, so remove it or them."
                    )
            return self
        if self.particles is None:
            raise _missing("first" if self.first is None else "particles")
        for name in "memory_gib", "tolerance_on":
            if getattr(self, name) is not None:
                raise ValueError(f"levels.{name} shapes the plan for a tolerance. Remove it.")
        if len(self.replicas or []) != len(self.particles):
            raise ValueError(
                f"levels.replicas is {self.replicas}; expected {len(self.particles)} entries, like "
                "levels.particles. Give one for each level, or a single number for all."
            )
        return self


class StudyTable(Table):
    tolerances: Annotated[list[Positive], Field(min_length=1)] | None = None
    levels: Annotated[list[Level], Field(min_length=2, max_length=2)] | None = None
    exact_level: Level | None = None
    repeats: Count = StudySpec.repeats
    particles: Annotated[int, Field(ge=4)] | None = None
    replicas: Annotated[int, Field(ge=3, le=2**20)] | None = None
    variants: list[Literal["vanilla", "deterministic"]] = Field(
        default=list(StudySpec.variants), min_length=1
    )


class ParallelTable(Table):
    state_shards: Count | None = None


class OutputTable(Table):
    path: FileName
    checkpoint_every: NonNegative = RunSpec.checkpoint_every
    keep_checkpoint: bool = RunSpec.keep_checkpoint
    components: list[int] | None = None
    phi: str | None = None
    forecast: bool = False
    lag: Lag | None = None
    grid: bool = RunSpec.grid
    final_ensemble: bool = RunSpec.final_ensemble
    readings: bool = RunSpec.readings


class Job(Table):
    """A whole job file."""

    seed: Seed = 0
    model: ModelTable | HierarchyTable = Field(
        discriminator="kind", description="a [model] table with a kind"
    )
    observations: ObservationsTable | None = None
    twin: TwinTable | None = None
    time: TimeTable = TimeTable()
    filter: FilterTable = FilterTable()
    levels: LevelsTable = Field(
        description="a [levels] table with a tolerance, or first and particles"
    )
    study: StudyTable | None = None
    parallel: ParallelTable | None = None
    output: OutputTable = Field(description="an [output] table with a path")

    @model_validator(mode="before")
    @classmethod
    def _may_need_no_levels(cls, tables: Any) -> Any:
        """An estimator without them meets any tolerance, and takes from a plan the longest step."""
        levels, table = tables.get("levels", {}), tables.get("filter")
        if isinstance(model := tables.get("model"), dict) and model.get("kind") == "hierarchy":
            if isinstance(levels, dict) and not levels.keys() & {"particles", "tolerance"}:
                raise ValueError(
                    "levels.particles is missing. Give the members of each model, such as "
                    "particles = [32, 2]."
                )
            return tables
        with suppress(InputError, TypeError, KeyError):  # Their own tables report such mistakes.
            if not estimator_for(FilterSettings(table["variant"])).has_levels:
                unused = {"particles": [2]} if "first" in levels else {"tolerance": 1.0}
                return tables | {"levels": unused | levels}
        return tables

    @model_validator(mode="after")
    def _has_levels_that_suit_the_model(self) -> Self:
        levels = self.levels
        if isinstance(self.model, HierarchyTable):
            return self
        if levels.budget is not None:
            raise ValueError('levels.budget is for a model of kind = "hierarchy". Remove it.')
        if levels.particles and levels.first is None:
            raise _missing("first")
        if levels.particles and 1 in levels.particles:
            raise ValueError(
                f"levels.particles[{levels.particles.index(1)}] is 1; expected a value greater "
                "than or equal to 2."
            )
        return self

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if self.observations is None and self.time.horizon is None and self.time.outputs is None:
            raise ValueError(
                "time.horizon is missing, and simulated data have no end. Add how long to filter "
                "for, such as horizon = 2.0."
            )
        if self.observations is not None and self.twin is not None:
            raise ValueError(
                "the job has both [observations] and [twin]; expected at most one. Remove [twin] "
                "to use your data, or [observations] to simulate some."
            )
        return self
