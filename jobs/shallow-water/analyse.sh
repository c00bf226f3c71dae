#!/bin/sh
# Analyse one cycle in its own folder: analyse.sh CYCLE [LAUNCHER...]
set -eu
cycle=$1
shift
cd "$(printf cycles/%03d "$cycle")"
if [ "$cycle" = 1 ]; then
    sed '/^previous/d' ../../job.toml >job.toml
else
    cp ../../job.toml job.toml
    ln -sfn "$(printf ../%03d/analysis $((cycle - 1)))" last
fi
exec "$@" enkbf analyse job.toml
