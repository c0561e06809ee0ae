"""Read and write matrices and vectors, with one module per file format."""

from parcg.io.reading import read_matrix, read_vector
from parcg.io.writing import write_matrix, write_vector

__all__ = ["read_matrix", "read_vector", "write_matrix", "write_vector"]
