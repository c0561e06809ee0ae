#!/usr/bin/env bash
# Solve under PBS, in as many jobs as it takes. Edit the resources and the solve below, then: qsub launch/pbs.sh
#PBS -N parcg
#PBS -l select=2:ncpus=32:mpiprocs=32
#PBS -l walltime=02:00:00
#PBS -j oe
#PBS -V
set -uo pipefail
solve=(poisson3d:400 --partition boxes -o x.npy)
seconds=6900  # five minutes short of the walltime
script=launch/pbs.sh

cd "$PBS_O_WORKDIR" || exit
export OMP_NUM_THREADS=1
launch=(mpiexec --bind-to core -n "$(wc -l <"$PBS_NODEFILE")")

"${launch[@]}" parcg doctor </dev/null || exit  # each node compiles the kernels, and the launch is checked
# mpiexec passes SIGUSR1 on to the ranks, which save and stop.
timeout --foreground --preserve-status --signal=USR1 $((seconds - SECONDS)) \
  "${launch[@]}" parcg solve --json --checkpoint parcg.checkpoint "${solve[@]}" >parcg.json </dev/null
status=$?
cat parcg.json
if grep -q '"reason": "interrupted"' parcg.json; then
  qsub "$script"
fi
exit $status
