"""Loops compiled by Numba. They take arrays and scalars, and make no MPI call."""
