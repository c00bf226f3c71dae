"""The levels and ensembles of an estimate."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from hpc_enkbf.core import InputError
from hpc_enkbf.noise import MAX_COUNTER, MAX_LEVEL, MAX_REPLICAS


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
    fewest: ClassVar[int] = 2

    def __post_init__(self) -> None:
        if not self.particles or len(self.replicas) != len(self.particles):
            raise InputError(
                f"levels: {len(self.particles)} ensemble sizes and {len(self.replicas)} numbers "
                "of replicas; expected one of each for every level, and at least one level."
            )
        if self.first < -MAX_LEVEL or self.levels[-1] > MAX_LEVEL:
            raise InputError(
                f"levels: they run from {self.first} to {self.levels[-1]}; expected "
                f"{-MAX_LEVEL} to {MAX_LEVEL}. For longer or shorter steps, change time.unit."
            )
        for name, low, high in (
            ("particles", self.fewest, MAX_COUNTER),
            ("replicas", 1, MAX_REPLICAS),
        ):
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
