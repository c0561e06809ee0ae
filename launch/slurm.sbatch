#!/usr/bin/env bash
# Solve under Slurm, in as many jobs as it takes:
#   sbatch --ntasks=256 --time=2:00:00 launch/slurm.sbatch SOURCE [options of parcg solve]
# Load your MPI and activate your environment first; the job inherits them.
#SBATCH --job-name=parcg
#SBATCH --cpus-per-task=1
#SBATCH --requeue
#SBATCH --open-mode=append
# The ranks get SIGUSR1 three minutes before the time limit, save, and stop.
#SBATCH --signal=USR1@180
set -uo pipefail
export OMP_NUM_THREADS=1
result=parcg-$SLURM_JOB_ID.json
# `srun --mpi=list` shows what your site offers: pmix suits Open MPI, and pmi2 MPICH.
launch=(srun --mpi="${PARCG_PMI:-pmi2}" --cpu-bind=cores --kill-on-bad-exit)

"${launch[@]}" parcg doctor || exit  # each node compiles the kernels, and the launch is checked
"${launch[@]}" parcg solve --json --checkpoint "${CHECKPOINT:-parcg-$SLURM_JOB_ID.checkpoint}" "$@" >"$result"
status=$?
cat "$result"
if grep -q '"reason": "interrupted"' "$result"; then
  scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
