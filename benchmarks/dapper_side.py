"""Run one of DAPPER's square-root filters on data from a file. It runs in DAPPER's environment.

Usage: python dapper_side.py INPUT.npz OUTPUT.npz
"""

import resource
import sys
import time

import dapper
import dapper.da_methods as methods
import dapper.mods as modelling
import dapper.tools.progressbar
import numpy as np
import scipy.sparse
from dapper.mods import Lorenz96
from dapper.tools.localization import nd_Id_localization

GASPARI_COHN_REACH = 2 * 1.82
"""DAPPER's taper reaches zero at this many times its `loc_rad`."""


def main(source: str, target: str) -> None:
    job = dict(np.load(source))
    resource.setrlimit(resource.RLIMIT_AS, (int(job["memory"]),) * 2)
    dapper.rc.comps["error_only"] = True
    dapper.tools.progressbar.disable_progbar = True
    dapper.set_seed(int(job["seed"]))
    dt, (steps, dim) = float(job["dt"]), job["rate"].shape

    if "A_data" in job:
        A = scipy.sparse.csr_array((job["A_data"], job["A_indices"], job["A_indptr"]))

        def step(x: np.ndarray, t: float, dt: float) -> np.ndarray:
            return x + dt * (A @ x.T).T
    else:

        def step(x: np.ndarray, t: float, dt: float) -> np.ndarray:
            return x + dt * Lorenz96.dxdt(x)

    sensors = {
        "M": dim,
        "model": lambda x: x,
        "noise": float(job["R2"]) / dt,
        "localizer": nd_Id_localization((dim,), (2,)),
    }
    hidden = modelling.HiddenMarkovModel(
        {"M": dim, "model": step, "noise": float(job["R1"])},
        sensors,
        modelling.Chronology(dt, dko=1, K=steps, BurnIn=0),
        modelling.GaussRV(mu=job["m0"], C=float(job["P0"])),
    )
    size, radius = int(job["size"]), float(job["radius"])
    if radius:
        method = methods.LETKF(N=size, loc_rad=radius / GASPARI_COHN_REACH)
    else:
        method = methods.EnKF("Sqrt", N=size)
    started = time.perf_counter()
    method.assimilate(hidden, job["truth"], job["rate"], liveplots=False)
    np.savez(target, seconds=time.perf_counter() - started, mean=np.asarray(method.stats.mu.a))


if __name__ == "__main__":
    main(*sys.argv[1:])
