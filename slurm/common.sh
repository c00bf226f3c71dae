# What the sbatch scripts share. Settings belong in site.sh.

source "$(dirname "${BASH_SOURCE[0]}")/site.sh"

# Some versions of srun do not inherit --cpus-per-task from sbatch.
cpus=${SLURM_CPUS_PER_TASK:-1}
export OMP_NUM_THREADS=$cpus

# After a checkpoint every task exits with 75, so a bad exit must not kill the others at once.
# If one task dies alone, --wait ends the rest.
# Under `sbatch --export=LIST`, srun would pass on that list alone.
launch=(srun --export=ALL --mpi="$ENKBF_SRUN_MPI" --cpus-per-task="$cpus" --kill-on-bad-exit=0 --wait=30)

# One task of an array has the ID of the whole array, which Slurm takes to mean all of its tasks.
this_job=$SLURM_JOB_ID
if [[ -n ${SLURM_ARRAY_JOB_ID:-} ]]; then
    this_job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
fi

say() {
    echo "[$(date '+%F %T')] $*"
}

# False once the job is cancelled or out of time.
still_running() {
    squeue --noheader --jobs="$this_job" --format=%T | grep -qx RUNNING
}

# Run `enkbf ARGUMENTS --resume`, and queue this job again if a signal stopped it.
run_and_requeue() {
    local restarts=${SLURM_RESTART_COUNT:-0} step status
    say "Job $this_job, start $((restarts + 1)): enkbf $* --resume"

    # Pass on a signal that came to this shell alone, and stay until the checkpoint is written.
    trap 'scancel --signal=USR1 "$this_job" 2>/dev/null' USR1 TERM
    "${launch[@]}" "$ENKBF_PYTHON" -m hpc_enkbf "$@" --resume &
    step=$!
    while kill -0 "$step" 2>/dev/null; do
        wait "$step" # A signal ends this wait early.
    done
    wait "$step"
    status=$?

    # Tasks that are still starting die of the signal itself. They have nothing to save.
    if ((status != 75 && status != 128 + $(kill -l USR1))); then
        say "Ended with status $status."
    elif ! still_running; then
        say "Stopped, and Slurm is ending the job. Unless Slurm requeues it, submit it again."
    elif ((restarts >= ENKBF_MAX_RESTARTS)); then
        say "Stopped after $restarts restarts, the limit in site.sh. Submit it again to go on."
    else
        say "Stopped. Requeueing."
        scontrol requeue "$this_job"
    fi
    return "$status"
}
