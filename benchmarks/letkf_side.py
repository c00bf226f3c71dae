"""One local ETKF analysis by DAPPER or NEDAS, with unit errors. It runs in their environment.

Usage: python letkf_side.py dapper|nedas INPUT.npz OUTPUT.npz

Only the analysis is timed. Each is given its neighbours and their weights, as we keep ours.
"""

import sys
import time
from types import SimpleNamespace

import numpy as np
import scipy.sparse


def neighbours(job: dict, row: int) -> tuple[np.ndarray, np.ndarray]:
    entries = slice(*job["start"][row : row + 2])
    return job["column"][entries], job["weight"][entries]


def dapper(job: dict, E: np.ndarray) -> float:
    """States go in the small batches that DAPPER's own experiments use."""
    from dapper.da_methods.ensemble import local_analyses

    batches = list(job["batches"])
    local = {batch[0]: neighbours(job, k) for k, batch in enumerate(batches)}
    R = SimpleNamespace(sym_sqrt_inv=scipy.sparse.eye(len(job["y"]), format="csr"))
    started = time.perf_counter()
    local_analyses(E, E[:, job["read"]], R, job["y"], batches, lambda batch: local[batch[0]])
    return time.perf_counter() - started


def nedas(job: dict, E: np.ndarray) -> float:
    """Its compiled transform alone, without its search or its other tapers; the faster solver."""
    from NEDAS.assim_tools.assimilators.ETKF import core

    seen, same, ones = E[:, job["read"]], np.eye(len(E)), np.ones(len(job["y"]))
    local = [neighbours(job, i) for i in range(E.shape[1])]
    local = [(near, np.sqrt(weight)) for near, weight in local]

    def analyse(states: range, eigen: bool, out: np.ndarray) -> float:
        started = time.perf_counter()
        for i in states:
            near, root = local[i]
            data = job["y"][near], ones[: len(near)], seen[:, near], root
            weights = core.ensemble_transform_weights(*data, same, eigen)
            out[:, i] = core.apply_ensemble_transform(E[:, i], weights)
        return time.perf_counter() - started

    trial = E.copy()
    analyse(range(1), True, trial)
    eigen = analyse(range(500), True, trial) < analyse(range(500), False, trial)
    return analyse(range(E.shape[1]), eigen, E)


if __name__ == "__main__":
    name, source, target = sys.argv[1:]
    fields = dict(np.load(source))
    ensemble = np.ascontiguousarray(fields["x"].T)
    seconds = {"dapper": dapper, "nedas": nedas}[name](fields, ensemble)
    np.savez(target, seconds=seconds, mean=ensemble.mean(axis=0))
