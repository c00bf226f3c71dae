#!/bin/bash
# One run, over as many allocations as it needs: sbatch [OPTIONS] slurm/run.sbatch JOB
#SBATCH --job-name=enkbf-run
#SBATCH --ntasks=2
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# sbatch runs a copy of this file, so its own path does not lead to the clone.
source "${ENKBF_HOME:-$SLURM_SUBMIT_DIR}/slurm/common.sh" || {
    echo "Source slurm/site.sh before sbatch, or submit from the top of the clone." >&2
    exit 2
}

run_and_requeue run "$@"
