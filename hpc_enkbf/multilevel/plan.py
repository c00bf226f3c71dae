"""What is estimated, and with which levels and ensembles."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from ..errors import InputError
from ..filter.noise import MAX_COUNTER, MAX_LEVEL, MAX_REPLICAS
from ..filter.prepared import PreparedFilter
from ..filter.settings import FilterSettings
from ..model import Model
from ..observations import Source
from .report import Report


@dataclass(frozen=True)
class Problem:
    """A model, its data and a filter. Level l steps by `unit * 2**-l`."""

    model: Model
    source: Source
    settings: FilterSettings
    seed: int
    unit: float = 1.0
    report: Report = field(default_factory=Report)

    def check(self) -> None:
        """Refuse parts that do not belong together."""
        if self.source.dim != self.model.obs_dim:
            raise InputError(
                f"The observations have {self.source.dim} columns of data; expected "
                f"{self.model.obs_dim}, one for each row of the model's C."
            )
        if self.settings.localization is not None:
            self.settings.localization.check(self.model)
        self.model.check_drift()
        self.report.check(self.model)

    @cached_property
    def prepared(self) -> PreparedFilter:
        """The filter's tables, each built when first used."""
        return PreparedFilter(self.model, self.settings)

    def reseeded(self, offset: int) -> "Problem":
        """The same problem and data with other particles, sharing the filter's tables."""
        other = replace(self, seed=self.seed + offset)
        vars(other)["prepared"] = self.prepared
        return other

    def dt(self, level: int) -> float:
        """The step of a level."""
        return self.unit * 2.0**-level


class Term(NamedTuple):
    """One replica of one term: an ensemble at `level`, less one at `level - 1` if `coupled`."""

    level: int
    coupled: bool
    particles: int
    replica: int = 0
    offset: int = 0  # the number of its first particle

    def particle_steps(self, steps: float) -> float:
        """Its cost in the paper's measure, if level 0 takes this many steps."""
        return self.particles * steps * 2.0**self.level * (1.5 if self.coupled else 1.0)


@dataclass(frozen=True)
class Plan:
    """Ensemble sizes and numbers of replicas, for each level from `first` on."""

    first: int
    particles: tuple[int, ...]
    replicas: tuple[int, ...]

    def __post_init__(self) -> None:
        if not self.particles or len(self.replicas) != len(self.particles):
            raise InputError(
                f"levels: {len(self.particles)} ensemble sizes and {len(self.replicas)} numbers "
                "of replicas; expected one of each for every level, and at least one level."
            )
        if self.first < 0 or self.levels[-1] > MAX_LEVEL:
            raise InputError(
                f"levels: they run from {self.first} to {self.levels[-1]}; expected 0 to "
                f"{MAX_LEVEL}. For longer or shorter steps, change time.unit."
            )
        for name, low, high in ("particles", 2, MAX_COUNTER), ("replicas", 1, MAX_REPLICAS):
            found = list(getattr(self, name))
            if not all(low <= count <= high for count in found):
                raise InputError(f"levels.{name} is {found}; expected {low} to {high} each.")

    @property
    def levels(self) -> range:
        """The levels, from coarse to fine."""
        return range(self.first, self.first + len(self.particles))

    @property
    def terms(self) -> list[Term]:
        """Every replica of every term."""
        return [
            Term(level, level > self.first, int(size), replica)
            for level, size, copies in zip(self.levels, self.particles, self.replicas, strict=True)
            for replica in range(copies)
        ]
