"""Random numbers that depend on global numbers alone, and so not on the split among the ranks."""

from typing import Any

import numpy as np

from parcg.arrays import Indices, Vector
from parcg.parallel.layout import Layout


def splitmix64(seed: int, *keys: Any) -> Indices:
    """64 random bits for each combination of whole-number keys, by SplitMix64's mixing function."""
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
    """Values from 1 to `largest`."""
    # A table, since a vectorised power may round differently at the end of an array.
    return np.geomspace(1.0, largest, 2**12)[splitmix64(seed, *keys) >> np.uint64(52)]


def random_vector(layout: Layout, seed: int = 0) -> Vector:
    """Entries spread evenly from −1 to 1."""
    return random_entries(np.arange(layout.start, layout.stop), seed)


def random_entries(numbers: Indices, seed: int = 0) -> Vector:
    """Those of `random_vector`."""
    return (splitmix64(seed, numbers) >> np.uint64(11)) * 2.0**-52 - 1
