"""The home of MPI: layouts, reductions, halo exchange, redistribution and agreed errors."""
