#!/usr/bin/env bash
# Solve on this machine: launch/workstation.sh RANKS SOURCE [options of parcg solve]
# Run it again to resume from the checkpoint.
set -euo pipefail
ranks=${1:?give the number of ranks, then the arguments of parcg solve}
shift
export OMP_NUM_THREADS=1

parcg doctor  # compiles the kernels, and checks the launcher
binding=()
# macOS cannot bind a process, and Open MPI refuses the request.
if [ "$(uname)" = Linux ] && [ "$ranks" -le "$(getconf _NPROCESSORS_ONLN)" ]; then binding=(--bind-to core); fi
exec mpiexec ${binding[@]+"${binding[@]}"} -n "$ranks" parcg solve --checkpoint "${CHECKPOINT:-parcg.checkpoint}" "$@" </dev/null
