"""The tables and keys of a job for `enkbf analyse`."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from hpc_enkbf.job.model_tables import GridKeys
from hpc_enkbf.job.schema import Files, FilterTable, LocalizationTable, ObservationsTable
from hpc_enkbf.job.tables import Duration, FileName, NonNegative, Positive, Seed, Table, Window
from hpc_enkbf.methods import FilterSettings

_FOR_RUNS = {"observations": ("window", "cycle", "start"), "filter": ("integrator", "scheme")}


class EnsembleTable(GridKeys):
    files: Files
    size: Annotated[int, Field(ge=1)] | None = None
    may_drop: Annotated[int, Field(ge=0)] = 0
    blown_up: Annotated[float, Field(gt=0, allow_inf_nan=True)] = 100.0


class FurtherTable(EnsembleTable):
    variables: Annotated[list[str], Field(min_length=1)] | str | None = None  # type: ignore[assignment]
    fixed: bool = False
    localization: LocalizationTable | None = None


class WeightedFilterTable(FilterTable):
    weights: list[NonNegative] | Literal["auto"] | None = None

    def settings(self, **more: Any) -> FilterSettings:
        own = {name: getattr(self, name) for name in FilterTable.model_fields}
        return FilterTable.model_construct(**own).settings(**more)


class CycleTable(Table):
    previous: FileName | None = None
    before: Window | None = None
    after: Window | None = None
    interval: Duration = 1.0
    steps: Positive = 1.0


class FolderTable(Table):
    folder: FileName = Field(description='where the members go, such as folder = "analysis"')
    increments: bool = False
    statistics: bool = False


class AnalysisJob(Table):
    """A whole job file."""

    seed: Seed = 0
    ensemble: EnsembleTable = Field(description="an [ensemble] table with files and variables")
    observations: ObservationsTable = Field(description="an [observations] table with a path")
    further: list[FurtherTable] | None = None
    filter: WeightedFilterTable = WeightedFilterTable()
    cycle: CycleTable = CycleTable()
    output: FolderTable = Field(description="an [output] table with a folder")

    @model_validator(mode="after")
    def _has_only_keys_that_count(self) -> Self:
        if self.observations.form not in (None, "points"):
            raise ValueError(
                f'observations.form is "{self.observations.form}", which needs a model\'s sensors. '
                'Read them as form = "points", which takes gridded products too.'
            )
        if self.filter.weights is not None and not self.further:
            raise ValueError("filter.weights is for [[further]] ensembles, and there are none.")
        if self.ensemble.size == 1 and not self.further:
            raise ValueError("ensemble.size is 1; expected 2 or more, or a [[further]] ensemble.")
        for table, keys in _FOR_RUNS.items():
            for key in getattr(self, table).model_fields_set & set(keys):
                raise ValueError(
                    f"{table}.{key} is for a run, and means nothing to one analysis. Remove it. "
                    "cycle.before and cycle.after choose readings by their times."
                )
        return self
