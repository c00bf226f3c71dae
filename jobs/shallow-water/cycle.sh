#!/bin/sh
# All cycles on a workstation: cycle.sh [LAUNCHER...], as in cycle.sh mpiexec -n 4
# After a kill, run it again. An analysis's folder appears whole or not at all.
set -eu
cd "$(dirname "$0")"
[ -d cycles/001 ] || { echo "There are no cycles. Run prepare.py first." >&2 && exit 2; }
members=$(ls cycles/000/analysis | wc -l) cycle=0
for folder in cycles/[0-9][0-9][0-9]; do
    if [ ! -d "$folder/analysis" ]; then
        seq "$members" | xargs -n 1 -P "$(nproc)" sh forecast.sh "$cycle"
        sh analyse.sh "$cycle" "$@"
    fi
    cycle=$((cycle + 1))
done
