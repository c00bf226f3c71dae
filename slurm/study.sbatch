#!/bin/bash
# A study, by default the paper's: sbatch [OPTIONS] slurm/study.sbatch [JOB]
#SBATCH --job-name=enkbf-study
#SBATCH --ntasks=128
#SBATCH --time=24:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# sbatch runs a copy of this file, so its own path does not lead to the clone.
source "${ENKBF_HOME:-$SLURM_SUBMIT_DIR}/slurm/common.sh" || {
    echo "Source slurm/site.sh before sbatch, or submit from the top of the clone." >&2
    exit 2
}

run_and_requeue study "${1:-$ENKBF_HOME/jobs/paper/ou-10k.toml}"
