#!/usr/bin/env bash
# Solve on this machine: launch/workstation.sh RANKS SOURCE [options of parcg solve]
# Run it again to resume from the checkpoint.
set -euo pipefail
ranks=${1:?give the number of ranks, then the arguments of parcg solve}
shift
export OMP_NUM_THREADS=1

parcg doctor  # compiles the kernels, and checks the launcher
binding=()
if [ "$ranks" -le "$(getconf _NPROCESSORS_ONLN)" ]; then binding=(--bind-to core); fi
exec mpiexec "${binding[@]}" -n "$ranks" parcg solve --checkpoint "${CHECKPOINT:-parcg.checkpoint}" "$@" </dev/null
