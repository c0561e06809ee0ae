"""Random numbers that depend only on global indices, and so are the same for any partition."""

from typing import Any

import numpy as np

from parcg.arrays import Indices, Vector
from parcg.parallel.layout import Layout


def splitmix64(seed: int, *keys: Any) -> Indices:
    """64 random bits for each combination of integer keys, by SplitMix64's mixing function."""
    bits = np.array([seed % 2**64], np.uint64)
    for key in keys:
        bits = bits + np.asarray(key).astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        bits ^= bits >> np.uint64(30)
        bits *= np.uint64(0xBF58476D1CE4E5B9)
        bits ^= bits >> np.uint64(27)
        bits *= np.uint64(0x94D049BB133111EB)
        bits ^= bits >> np.uint64(31)
    return bits


def log_uniform(largest: float, seed: int, *keys: Any) -> Vector:
    """Random values from 1 to `largest`, whose logarithms are uniformly distributed."""
    # A table, since a vectorised power may round differently at the end of an array.
    return np.geomspace(1.0, largest, 2**12)[splitmix64(seed, *keys) >> np.uint64(52)]


def random_vector(layout: Layout, seed: int = 0) -> Vector:
    """This rank's entries of a random vector, uniformly distributed from −1 to 1."""
    return random_entries(np.arange(layout.start, layout.stop), seed)


def random_entries(numbers: Indices, seed: int = 0) -> Vector:
    """The entries of `random_vector` at the given global indices."""
    return (splitmix64(seed, numbers) >> np.uint64(11)) * 2.0**-52 - 1
