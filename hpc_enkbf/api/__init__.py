"""Run the filter from Python: over a whole record, online, or from a job file.

`comm` is an mpi4py communicator. Without one, the filter runs in this process and starts no MPI.
With one, every call is collective: all ranks pass the same arguments and get the same estimates.
"""

from hpc_enkbf.api.batch import Result, run_filter, run_job
from hpc_enkbf.api.online import OnlineFilter
from hpc_enkbf.filter.settings import FilterSettings
from hpc_enkbf.multilevel import Estimate

__all__ = ["Estimate", "FilterSettings", "OnlineFilter", "Result", "run_filter", "run_job"]
