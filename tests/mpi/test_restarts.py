"""`enkbf analyse` writes the same files on any number of ranks."""

import io
import shutil
import tempfile
from pathlib import Path

import pytest
import xarray as xr
from numpy.testing import assert_allclose
from restarts import (
    COARSE,
    NAMES,
    PAST,
    load,
    write_further,
    write_job,
    write_members,
    write_readings,
)

from hpc_enkbf import InputError
from hpc_enkbf.job.analysis import analyse_job_file
from hpc_enkbf.parallel import Comm
from hpc_enkbf.run.context import Context


@pytest.fixture
def folder(comm):
    yield (path := Path(comm.broadcast(tempfile.mkdtemp() if comm.rank == 0 else "")))
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path)


@pytest.mark.parametrize(
    ("files", "keys"),
    [
        ({"kind": "NETCDF3_CLASSIC"}, {"inflation": "auto", "gate": 4.0}),
        ({"kind": "NETCDF3_CLASSIC", "packed": True}, {"localization": None}),
        ({"times": (18.0, 24.0), "together": True}, {"inflation": 0.1}),
        ({"packed": True}, {"analysis": "flow", "inflation": "auto"}),
        ({}, {"weights": "auto", "inflation": "auto"}),
    ],
)
def test_ranks_agree(comm, folder, files, keys):
    if comm.rank == 0:
        write_members(folder, **files)
        write_readings(folder, hours=(18, 24))
        (folder / "forecast/m03.nc").unlink(missing_ok=True)
        tables = {"filter": keys, "ensemble": {"may_drop": 1}}
        if "weights" in keys:
            write_further(folder)
            tables["further"] = PAST, COARSE
        alone = write_job(folder, output={"folder": "alone", "statistics": True}, **tables)
        analyse_job_file(alone, Context(Comm(), io.StringIO()))
        write_job(folder, output={"statistics": True}, **tables)
    comm.barrier()
    analyse_job_file(folder / "job.toml", Context(comm, io.StringIO()))
    if comm.rank == 0:
        both = folder / "alone", folder / "analysis"
        for name in NAMES:
            assert_allclose(*(load(one)[name] for one in both), 0, 1e-6)
        for name in "readings.nc", "statistics.nc", *["further-1/m04.nc"] * ("weights" in keys):
            xr.testing.assert_allclose(*(xr.load_dataset(one / name) for one in both), 0, 1e-6)


def test_a_fault_that_one_rank_meets_ends_all(comm, folder):
    if comm.rank == 0:
        write_members(folder, packed=True)
        (folder / "obs.csv").write_text("time,x,y,z,field,value,variance\n0,9,9,5,temp,37.4,1\n")
        (folder / "forecast/m02.nc").write_bytes(b"CDF")
        write_job(folder)
    comm.barrier()
    with pytest.raises(InputError, match=r"m02\.nc is cut short"):
        analyse_job_file(folder / "job.toml", Context(comm, io.StringIO()))
