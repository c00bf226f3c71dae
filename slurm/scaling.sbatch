#!/bin/bash
# The scaling benchmarks on 1, 2, 4, ... of the tasks: sbatch [OPTIONS] slurm/scaling.sbatch
#SBATCH --job-name=enkbf-scaling
#SBATCH --ntasks=16
#SBATCH --time=02:00:00
#SBATCH --exclusive

# sbatch runs a copy of this file, so its own path does not lead to the clone.
source "${ENKBF_HOME:-$SLURM_SUBMIT_DIR}/slurm/common.sh" || {
    echo "Source slurm/site.sh before sbatch, or submit from the top of the clone." >&2
    exit 2
}

doubling=1
for ((ranks = 2; ranks <= SLURM_NTASKS; ranks *= 2)); do
    doubling+=" $ranks"
done
export BENCHMARK_RANKS=${BENCHMARK_RANKS:-$doubling}
export MPIEXEC="${launch[*]}"

say "Scaling on $BENCHMARK_RANKS ranks, with $MPIEXEC"
cd "$ENKBF_HOME" && "$ENKBF_PYTHON" -m benchmarks scaling "$@"
