#!/bin/sh
# All cycles on Slurm: submit.sh [OPTIONS OF SBATCH], as in submit.sh --partition=short
# Each is an array of forecasts and then an analysis. A failure cancels all that waits for it.
# Once the queue is empty, run this again to go on from there.
set -eu
cd "$(dirname "$0")"
[ -d cycles/001 ] || { echo "There are no cycles. Run prepare.py first." >&2 && exit 2; }
members=$(ls cycles/000/analysis | wc -l) cycle=0 job=
for folder in cycles/[0-9][0-9][0-9]; do
    if [ ! -d "$folder/analysis" ]; then
        queue="sbatch --parsable --time=10 --kill-on-invalid-dep=yes"
        job=$($queue --array="1-$members" ${job:+"--dependency=afterok:${job%;*}"} \
            --output="$folder/forecast-%a.log" "$@" forecast.sh "$cycle")
        job=$($queue --ntasks=2 --dependency="afterok:${job%;*}" \
            --output="$folder/analysis.log" "$@" analyse.sh "$cycle" srun --mpi="${ENKBF_SRUN_MPI:-pmi2}")
        echo "$folder: job ${job%;*}"
    fi
    cycle=$((cycle + 1))
done
