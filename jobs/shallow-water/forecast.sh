#!/bin/sh
# Run one member up to a cycle, unless that is done: forecast.sh CYCLE [MEMBER]
# In a Slurm array, the member is the task's number.
set -eu
name=$(printf m%02d.nc "${2:-$SLURM_ARRAY_TASK_ID}")
last=$(printf cycles/%03d/analysis $(($1 - 1))) next=$(printf cycles/%03d/forecast "$1")
[ ! -e "$next/$name" ] || exit 0
mkdir -p "$next"
./model "$last/$name" "$next/$name.$$" 5
mv "$next/$name.$$" "$next/$name" # so that a file cut short never has a member's name
