"""The root attributes that say how a result was made."""

import json
import math
import platform
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

import h5py

from hpc_enkbf import __version__
from hpc_enkbf.estimators import Projection
from hpc_enkbf.parallel import Comm
from hpc_enkbf.run.spec import RunSpec

_PACKAGES = ("numpy", "scipy", "numba", "h5py", "mpi4py")


def provenance(spec: RunSpec, expected: Projection, comm: Comm) -> dict[str, Any]:
    """The job, its plan and warnings, and the software. Not collective."""
    terms = [{k: v for k, v in vars(term).items() if k != "ranks"} for term in expected.terms]
    plan: dict[str, Any] = {"terms": terms, "state_shards": expected.state_shards}
    if hierarchy := spec.problem.hierarchy:
        plan["states"] = [one.dim for one in hierarchy.models]
    if spec.planned is not None:
        plan["pilot"] = asdict(spec.planned)
    end = spec.outputs.start + spec.outputs.data_end
    return {
        **origin(spec, comm),
        "plan": json.dumps(plan),
        "warnings": json.dumps([*spec.survey.warnings, *spec.warnings(expected)]),
        "integrator": spec.problem.integrator,
        **({"analysis": spec.analysis} if spec.analysis else {}),
        **({} if math.isinf(end) else {"data_end": end}),
    }


def origin(spec: RunSpec, comm: Comm) -> dict[str, Any]:
    """The job and the software. Not collective."""
    versions = {
        "hpc_enkbf": __version__,
        "python": platform.python_version(),
        **{package: version(package) for package in _PACKAGES},
        "hdf5": h5py.version.hdf5_version,
        "mpi": comm.library(),
    }
    return {"job": json.dumps(spec.job), "versions": json.dumps(versions), "ranks": comm.size}
