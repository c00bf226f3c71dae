"""Time things side by side, and set up our own step to be timed."""

import time
from collections.abc import Callable, Collection, Mapping

import numpy as np

from hpc_enkbf.methods.bucy.forecaster import Forecaster
from hpc_enkbf.methods.bucy.inputs import step_inputs
from hpc_enkbf.methods.bucy.step import build_step
from hpc_enkbf.methods.ensemble import Ensemble
from hpc_enkbf.methods.settings import FilterSettings
from hpc_enkbf.models.model import Model
from hpc_enkbf.noise import Purpose, address
from hpc_enkbf.observations.whitening.steps import StepData
from hpc_enkbf.parallel import Comm
from hpc_enkbf.schedule.clock import Stretch

DT = 2.0**-16
"""Short enough for every case to stay stable. A step's cost does not depend on it."""


def race(
    runners: Mapping[str, Callable[[], object]], rounds: int, slow: Collection[str] = ()
) -> dict[str, float]:
    """Median seconds per call. The runners take turns, so the machine's noise hits all alike.

    Those named in `slow` sit out every other round, and are given the best of their times.
    They change order too: the first after a pause may have to get its memory back from the host.
    """
    times: dict[str, list[float]] = {name: [] for name in runners}
    for turn in range(rounds + 1):
        for name, runner in (
            reversed(runners.items()) if slow and turn % 4 == 3 else runners.items()
        ):
            if name not in slow or turn % 2:
                started = time.perf_counter()
                runner()
                times[name].append(time.perf_counter() - started)
    return {name: min(t) if name in slow else float(np.median(t[1:])) for name, t in times.items()}


def our_steps(
    model: Model,
    settings: FilterSettings,
    size: int,
    steps: int = 1,
    coupled: bool = False,
    comm: Comm | None = None,
) -> Callable[[], None]:
    """A function that takes `steps` steps of an ensemble, or coarse steps of a pair."""
    forecaster, comm = Forecaster(model, settings), comm or Comm()
    stepper = build_step(forecaster, size, comm, coupled)
    fine = Ensemble.initial(forecaster.subdomain, size, address(0, Purpose.FILTER), comm)
    ensembles = [(fine, 2 * steps, DT), (fine.coarse_copy(), steps, 2 * DT)] if coupled else []
    work = [
        (
            ensemble,
            step_inputs(forecaster, 0.0, Stretch(dt, 0, n), StepData(np.zeros((n, model.obs_dim)))),
        )
        for ensemble, n, dt in ensembles or [(fine, steps, DT)]
    ]

    def run() -> None:
        if not all(stepper.advance(ensemble, data) for ensemble, data in work):
            raise ArithmeticError("the benchmark's ensemble diverged")

    return run
