"""How often a run warns, when the truth shows it to be healthy and when it does not."""

import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

import hpc_enkbf as enkbf

from .alarm_cases import FAULTY, SOUND, Case

HEALTHY, UNHEALTHY = 1.25, 1.5
"""The RMS error over the RMS spread is at most the first, or at least the second."""
SOUND_SEEDS, FAULTY_SEEDS = range(101, 111), range(101, 106)


class Outcome(NamedTuple):
    result: enkbf.Result
    said: list[str]
    missed: float  # the distance from the exact filter over the tolerance, if there is one

    @property
    def excess(self) -> float:
        """The error over the spread, at all outputs after the start; or `missed` if larger."""
        error = (self.result.mean - self.result.truth)[1:]
        return max(self.missed, rms(error) / rms(np.sqrt(self.result.variance[1:])))


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def missed(case: Case, seed: int, result: enkbf.Result) -> float:
    if result.planned is None:
        return 0.0
    times = {name: case.options[name] for name in ("horizon", "output_every")}
    settings, rows = enkbf.FilterSettings("exact"), 1 if result.planned.on == "outputs" else -1
    exact = enkbf.run_filter(case.model, case.data(seed), settings=settings, **times)
    return rms((result.mean - exact.mean)[rows:]) / result.planned.tolerance


def run(case: Case, seed: int) -> Outcome:
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", UserWarning)
        result = enkbf.run_filter(
            case.model, case.data(seed), seed=seed, progress=False, **case.options
        )
    return Outcome(result, [str(one.message) for one in said], missed(case, seed, result))


def scored(cases: dict[str, Case], seeds: Iterable[int]) -> list[dict]:
    outcomes = ((name, seed, run(case, seed)) for name, case in cases.items() for seed in seeds)
    return [
        {"case": name, "seed": seed, "excess": one.excess, "said": one.said}
        for name, seed, one in outcomes
    ]


def counted(title: str, runs: list[dict]) -> dict:
    """A row of a table: how many of these runs warn, by what the truth shows."""
    kinds = {
        "healthy": [one for one in runs if one["excess"] <= HEALTHY],
        "between": [one for one in runs if HEALTHY < one["excess"] < UNHEALTHY],
        "unhealthy": [one for one in runs if one["excess"] >= UNHEALTHY],
    }
    return {"runs": title} | {
        kind: f"{sum(bool(one['said']) for one in own)} of {len(own)}" if own else ""
        for kind, own in kinds.items()
    }


def by_group(runs: list[dict], total: str) -> list[dict]:
    """A row for each word before a colon in the cases' names, and one for all."""
    groups: dict[str, list[dict]] = {}
    for one in runs:
        groups.setdefault(one["case"].partition(":")[0], []).append(one)
    return [counted(title, own) for title, own in (groups | {total: runs}).items()]


def measure() -> dict[str, list[dict]]:
    sound, faulty = scored(SOUND, SOUND_SEEDS), scored(FAULTY, FAULTY_SEEDS)
    rows = by_group(sound, "**All set up well**") + by_group(faulty, "**All with a fault**")
    return {"warnings": rows, "runs": sound + faulty}
