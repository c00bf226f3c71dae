"""The `[model]` table, for each kind of model."""

import math
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import AfterValidator, Field, ValidationInfo, model_validator

from hpc_enkbf.job.tables import (
    Count,
    FileName,
    NonNegative,
    Positive,
    Seed,
    Table,
    dates_as_text,
    default_of,
)
from hpc_enkbf.models import (
    advection_diffusion,
    double_gyre,
    lorenz63,
    lorenz96,
    lorenz2005,
    ou_blocks,
)
from hpc_enkbf.models.hierarchy import Hierarchy


def _field(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | float | list | str):
        raise ValueError(
            f"model.{info.field_name} is {value!r}; expected a number, a list, or the name of a "
            ".npy, .npz or Matrix Market file in quotes."
        )
    return dates_as_text(value)


Matrix = Annotated[Any, AfterValidator(_field)]


def _of_states(value: Any, info: ValidationInfo) -> Any:
    if not isinstance(value, dict):
        return _field(value, info)
    for name, one in value.items():
        if isinstance(one, bool) or not isinstance(one, int | float):
            raise ValueError(f"model.{info.field_name}.{name} is {one!r}; expected a number.")
    return value


OfStates = Annotated[Any, AfterValidator(_of_states)]
"""As `Matrix`, or a table with a number for each field."""


def _bounds(value: Any) -> Any:
    """With "none" for an infinite limit, which JSON can hold."""
    if isinstance(value, dict):
        return {name: _bounds(pair) for name, pair in value.items()}
    sides = value if isinstance(value, list) else []
    if len(sides) != 2 or not all(one == "none" or type(one) in (int, float) for one in sides):
        raise ValueError(
            f'bounds has {value!r}; expected a lower and an upper limit, such as [0.0, "none"], '
            "or a table with such a pair for each bounded field."
        )
    open_ends = zip(sides, (-math.inf, math.inf), strict=True)
    return ["none" if side == free else side for side, free in open_ends]


Limits = Annotated[Any, AfterValidator(_bounds)]


class GridKeys(Table):
    """The arguments of `Space.of` after the first."""

    variables: Annotated[list[str], Field(min_length=1)] | str = Field(
        description='the variables that are the model\'s fields, such as ["temp", "salt"]'
    )
    grid: FileName | None = None
    coords: list[str] | dict[str, list[str]] | None = None
    mask: str | dict[str, str] | None = None
    metric: Literal["euclidean", "sphere"] | None = None
    period: list[float] | None = None
    bounds: Limits = None


class SpaceTable(GridKeys):
    path: FileName


class OwnModel(Table):
    """A model file, fields given one by one, or a file with some of its fields replaced."""

    path: FileName | None = None
    dim: Count | None = None
    transpose: list[str] | None = None
    A: OfStates = None
    C: Matrix = None
    R1: OfStates = None
    R1_sqrt: OfStates = None
    R2: Matrix = None
    R2_sqrt: Matrix = None
    P0: OfStates = None
    P0_sqrt: OfStates = None
    m0: OfStates = None
    initial: Matrix = None
    b: Matrix = None
    b_time: Matrix = None
    state_coords: Matrix = None
    obs_coords: Matrix = None
    period: Matrix = None
    state_fields: Matrix = None
    sensor_names: Matrix = None
    coord_names: Matrix = None
    to_grid: Matrix = None
    bounds: Limits = None
    grid: FileName | None = None
    grid_variable: str | None = None
    space: SpaceTable | None = None
    record: int | None = None
    metric: Literal["euclidean", "sphere"] | None = None
    observe: str | None = None


class FileModel(OwnModel):
    kind: Literal["file"]

    @model_validator(mode="after")
    def _has_a_source(self) -> Self:
        if self.path is None and self.A is None:
            raise ValueError(
                "model.path is missing. Name a model file in quotes, relative to the job file, or "
                "give A, C, R1, R2, m0 and P0 one by one."
            )
        return self


class PythonModel(OwnModel):
    kind: Literal["python"]
    drift: str | None = None
    step: str | None = None

    @model_validator(mode="after")
    def _has_one_function(self) -> Self:
        if self.drift is None and self.step is None and self.observe is None:
            raise ValueError(
                "model.drift is missing. Add it: a function of a (d, n) batch, such as "
                '"my_model.py:drift". Or give model.step, a function of (x, t, dt).'
            )
        return self


class OUBlocksModel(Table):
    kind: Literal["ou-blocks"]
    dim: Count = Field(description="the number of states, such as dim = 1000")
    block: Count = default_of(ou_blocks, "block")
    seed: Seed = default_of(ou_blocks, "seed")


class AdvectionDiffusionModel(Table):
    kind: Literal["advection-diffusion"]
    dim: Count | None = None
    shape: Annotated[list[Count], Field(min_length=1, max_length=2)] | None = None
    damping: float = default_of(advection_diffusion, "damping")
    diffusion: NonNegative = default_of(advection_diffusion, "diffusion")
    advection: float = default_of(advection_diffusion, "advection")
    signal_variance: NonNegative = default_of(advection_diffusion, "signal_variance")
    obs_variance: Positive = default_of(advection_diffusion, "obs_variance")
    initial_mean: float = default_of(advection_diffusion, "initial_mean")
    initial_variance: NonNegative = default_of(advection_diffusion, "initial_variance")
    observe_every: Count = default_of(advection_diffusion, "observe_every")
    hyperdiffusion: NonNegative = default_of(advection_diffusion, "hyperdiffusion")

    @property
    def sides(self) -> list[int]:
        """The grid, whichever key gave it."""
        return self.shape or [self.dim or 0]

    @model_validator(mode="after")
    def _has_one_size(self) -> Self:
        if self.dim is None and self.shape is None:
            raise ValueError(
                "model.dim is missing. Add dim = 1000 for a ring, or shape = [30, 40] for a torus."
            )
        if self.shape and self.dim not in (None, math.prod(self.shape)):
            raise ValueError(
                f"model.dim is {self.dim}; expected {math.prod(self.shape)}, the product of "
                "model.shape. Give only one of the two."
            )
        return self


class Lorenz96Model(Table):
    kind: Literal["lorenz96"]
    dim: Annotated[int, Field(ge=4)] = default_of(lorenz96, "dim")
    forcing: float = default_of(lorenz96, "forcing")
    signal_variance: NonNegative = default_of(lorenz96, "signal_variance")
    obs_variance: Positive = default_of(lorenz96, "obs_variance")
    initial_variance: NonNegative = default_of(lorenz96, "initial_variance")
    observe_every: Count = default_of(lorenz96, "observe_every")


class Lorenz63Model(Table):
    kind: Literal["lorenz63"]
    signal_variance: NonNegative = default_of(lorenz63, "signal_variance")
    obs_variance: Positive = default_of(lorenz63, "obs_variance")
    initial_variance: NonNegative = default_of(lorenz63, "initial_variance")


class Lorenz2005Model(Table):
    kind: Literal["lorenz2005"]
    dim: Count = default_of(lorenz2005, "dim")
    forcing: float = default_of(lorenz2005, "forcing")
    sensors: Count = default_of(lorenz2005, "sensors")
    signal_variance: NonNegative = default_of(lorenz2005, "signal_variance")
    obs_variance: Positive = default_of(lorenz2005, "obs_variance")


class DoubleGyreModel(Table):
    kind: Literal["double-gyre"]
    side: Count = default_of(double_gyre, "side")
    wind: float = default_of(double_gyre, "wind")
    friction: NonNegative | None = None
    sensors: Count = default_of(double_gyre, "sensors")
    obs_variance: Positive = default_of(double_gyre, "obs_variance")


Lorenz: TypeAlias = Lorenz96Model | Lorenz63Model | Lorenz2005Model
BuiltIn: TypeAlias = OUBlocksModel | AdvectionDiffusionModel | Lorenz | DoubleGyreModel
ModelTable: TypeAlias = FileModel | PythonModel | BuiltIn


class FixedTable(Table):
    kind: Literal["fixed"]
    states: FileName
    space: SpaceTable | None = None


def _steps(value: Any) -> Any:
    entries = value if isinstance(value, list) else [None]
    if not all(one == "none" or type(one) in (int, float) for one in entries):
        raise ValueError(
            f"model.steps is {value!r}; expected a list with a time for each level, or "
            '"none" for a fixed one.'
        )
    return value


def _weights(value: Any) -> Any:
    entries = value if isinstance(value, list) else [None]
    if value != "auto" and not all(type(one) in (int, float) for one in entries):
        raise ValueError(
            f'model.weights is {value!r}; expected a list with a number for each level, or "auto".'
        )
    return value


class HierarchyTable(Table):
    """The arguments of `Hierarchy`."""

    kind: Literal["hierarchy"]
    models: list[Annotated[ModelTable | FixedTable, Field(discriminator="kind")]] = Field(
        min_length=2, description="a [[model.models]] table for each level, the coarsest first"
    )
    prolong: list[FileName] | None = None
    restrict: list[FileName] | None = None
    steps: Annotated[Any, AfterValidator(_steps)] = None
    weights: Annotated[Any, AfterValidator(_weights)] = default_of(Hierarchy, "weights")

    @model_validator(mode="after")
    def _ends_in_a_model(self) -> Self:
        if isinstance(self.models[-1], FixedTable):
            raise ValueError(
                'the last of model.models has kind = "fixed"; expected a model, since the finest '
                "level makes the forecast. Put the coarsest first."
            )
        return self
