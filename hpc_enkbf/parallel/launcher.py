"""Telling whether a launcher started this process, and joining its job if so."""

import os
import sys
from dataclasses import dataclass

from threadpoolctl import ThreadpoolController

from hpc_enkbf.core import EnkbfError
from hpc_enkbf.parallel.comm import Comm

# The variables in which each launcher gives a process its rank and the number of ranks. Slurm
# comes last, because mpiexec inside an allocation starts its own helpers as a Slurm step.
_LAUNCHERS = (
    ("Open MPI", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI", "PMI_RANK", "PMI_SIZE"),
    ("PMI", "PMI_ID", None),
    ("PALS", "PALS_RANKID", None),
    ("ALPS", "ALPS_APP_PE", None),
    ("PMIx", "PMIX_RANK", None),
    ("Slurm", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)

_BLAS_VARIABLES = {
    "openblas": "OPENBLAS_NUM_THREADS",
    "mkl": "MKL_NUM_THREADS",
    "blis": "BLIS_NUM_THREADS",
    "accelerate": "VECLIB_MAXIMUM_THREADS",
}


@dataclass(frozen=True)
class Launch:
    """What a launcher told this process. Some do not say how many ranks they started."""

    launcher: str
    rank: int
    size: int | None


def detect_launch() -> Launch | None:
    """Read the launcher's environment variables, without starting MPI."""
    if _typed_into_a_task():
        return None
    for launcher, rank_name, size_name in _LAUNCHERS:
        rank = os.environ.get(rank_name, "")
        size = os.environ.get(size_name, "") if size_name else ""
        if not rank.isdigit() or (size_name and not size.isdigit()):
            continue
        if launcher == "Slurm" and int(size) == 1:
            continue  # One task, such as an interactive shell, needs no MPI.
        return Launch(launcher, int(rank), int(size) if size else None)
    return None


def _typed_into_a_task() -> bool:
    """Whether the launcher's variables are only those of a shell from `srun --pty bash`.

    The other tasks of such a step have ended, and would be waited for in vain.
    """
    if "SLURM_PTY_PORT" not in os.environ:
        return False
    import psutil

    try:
        task = psutil.Process(int(os.environ["SLURM_TASK_PID"]))
        (program, *arguments), inherited = task.cmdline(), task.environ()
    except (KeyError, ValueError, psutil.Error):
        return False
    shell = program.endswith("sh") and all(word.startswith("-") for word in arguments)
    own = (name for name in os.environ if name.startswith(("PMI", "OMPI_COMM_WORLD")))
    return shell and all(inherited.get(name) == os.environ[name] for name in own)


def unused_tasks() -> int:
    """How many of a Slurm allocation's tasks are idle because no launcher started this process."""
    tasks = os.environ.get("SLURM_NTASKS", "")
    alone = "SLURM_STEP_NUM_TASKS" not in os.environ or _typed_into_a_task()
    return int(tasks) - 1 if tasks.isdigit() and alone and detect_launch() is None else 0


def world() -> Comm:
    """All processes of this job. Under a launcher this starts MPI, and is collective."""
    launch = detect_launch()
    if launch is None:
        return Comm()
    try:
        import mpi4py

        if "mpi4py.MPI" not in sys.modules:
            mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI
    except (ImportError, OSError, RuntimeError) as error:
        raise EnkbfError(
            f"A launcher ({launch.launcher}) started this process, but mpi4py found no usable MPI "
            f"library: {str(error).partition(os.linesep)[0]}. On a cluster, load the site's MPI "
            "module; elsewhere, `pip install mpich`. Or run without a launcher, as one process."
        ) from error
    vendor = MPI.get_vendor()[0]
    if not MPI.Is_initialized():
        wheel = "pypi.org/p/mpich" in MPI.Get_library_version()
        foreign = wheel and "PMIX_RANK" in os.environ and launch.launcher != "PMI"
        if (launch.launcher, vendor) == ("Open MPI", "MPICH") or (foreign):
            raise _mismatch(launch, vendor)  # MPICH would abort while starting.
        # One thread calls MPI. The wheel, though, sums half as fast at any level but the highest.
        level = os.environ.get("MPI4PY_RC_THREAD_LEVEL") or ("multiple" if wheel else "funneled")
        if not hasattr(MPI, f"THREAD_{level.upper()}"):
            raise EnkbfError(
                f"MPI4PY_RC_THREAD_LEVEL is {level}; expected single, funneled, serialized or "
                "multiple."
            )
        MPI.Init_thread(getattr(MPI, f"THREAD_{level.upper()}"))
    comm = Comm(MPI.COMM_WORLD)
    if comm.size == 1 and (launch.rank > 0 or (launch.size or 1) > 1):
        raise _mismatch(launch, vendor)  # Each process would run the whole job alone.
    return comm


def _mismatch(launch: Launch, vendor: str) -> EnkbfError:
    bundled = os.path.join(sys.prefix, "bin", "mpiexec")
    example = f" ({bundled})" if os.path.exists(bundled) else ""
    return EnkbfError(
        f"The launcher ({launch.launcher}) does not match the MPI library ({vendor}), so the "
        f"processes cannot find each other. Use the library's own mpiexec{example} or, under "
        "Slurm, try `srun --mpi=pmi2`."
    )


def limit_threads() -> None:
    """Under a launcher, give each rank one BLAS and one Numba thread, unless the user chose.

    Call it before Numba is imported. Libraries that load later, such as SciPy's own OpenBLAS,
    read the variables set here; those already loaded are told directly.
    """
    if detect_launch() is None:
        return
    threads = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    os.environ.setdefault("NUMBA_NUM_THREADS", threads if threads.isdigit() else "1")
    if threads:
        return  # Every BLAS follows OMP_NUM_THREADS by itself.
    os.environ["OMP_NUM_THREADS"] = "1"
    loaded = ThreadpoolController()
    for library, variable in _BLAS_VARIABLES.items():
        if not os.environ.get(variable):
            os.environ[variable] = "1"
            loaded.select(internal_api=library).limit(limits=1)
