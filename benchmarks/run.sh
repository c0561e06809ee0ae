#!/usr/bin/env bash
# The benchmarks behind docs/performance.md: all of them, or those named. `make bench` runs this.
set -euo pipefail
cd "$(dirname "$0")"
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

on() {
  local ranks=$1
  shift
  timeout 3600 mpiexec -bind-to core -n "$ranks" python "$@" </dev/null
}

speed() {
  on 2 speed.py
  on 1 speed.py --repeats 3
}

memory() {
  printf '\n| preconditioner | ranks | solver | peak, MB |\n|---|--:|---|--:|\n'
  for preconditioner in jacobi ic; do for ranks in 1 2; do for solver in parcg aij sbaij; do
    on $ranks memory.py $solver $preconditioner
  done; done; done
}

startup() {
  python startup.py poisson2d:30 elasticity3d:6
}

reading() {
  printf '\n| entries | reader | ranks | seconds | ratio to SciPy | peak, MB |\n|--:|---|--:|--:|--:|--:|\n'
  for entries in 1000000 10000000; do for ranks in 1 2; do on $ranks reading.py $entries; done; done
}

python problems.py diffusion tetrahedra elasticity
for benchmark in ${@:-speed memory startup reading}; do "$benchmark"; done
