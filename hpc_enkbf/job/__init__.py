"""Job files: their schema, how they are read, and how they become a run."""

from hpc_enkbf.job.build import open_job, study_of
from hpc_enkbf.job.reader import read_job
from hpc_enkbf.job.schema import Job
