# Everything that depends on your cluster. Source it in Bash before sbatch; jobs source it too.

# Where jobs are queued and charged.
# export SBATCH_PARTITION=compute
# export SBATCH_ACCOUNT=my-project

# The modules that the package was installed with.
# module load python openmpi

ENKBF_HOME=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
export ENKBF_HOME

# The Python that has the package.
: "${ENKBF_PYTHON:=$ENKBF_HOME/.venv/bin/python}"

# How srun starts MPI: pmi2 for MPICH and its relatives, pmix for Open MPI. See `srun --mpi=list`.
: "${ENKBF_SRUN_MPI:=pmi2}"

# A job that has restarted this often is not queued again.
: "${ENKBF_MAX_RESTARTS:=100}"

# Where compiled kernels are kept, if compute nodes cannot write to your home.
# export NUMBA_CACHE_DIR=$SCRATCH/enkbf-kernels
