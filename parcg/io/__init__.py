"""Matrices and vectors in files, one module a format."""

from parcg.io.reading import read_matrix, read_vector
from parcg.io.writing import write_matrix, write_vector

__all__ = ["read_matrix", "read_vector", "write_matrix", "write_vector"]
