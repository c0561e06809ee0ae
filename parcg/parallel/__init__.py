"""Everything that calls MPI: layouts, reductions, halo exchange, redistribution and collective errors."""
