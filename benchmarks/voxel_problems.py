"""Scalar problems on voxels: images of materials, and the pressure in two-phase flow.

Run with names, or with none for all, it assembles them under build/, where `field.py` finds them.
"""

import sys
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from field_problems import Problem, store
from scipy.ndimage import gaussian_filter, label


def smooth_noise(shape: tuple[int, ...], length: float) -> np.ndarray:
    noise = gaussian_filter(np.random.default_rng(1).standard_normal(shape), length)
    return noise / noise.std()


def conducting(k: np.ndarray) -> Problem:
    """Finite volumes on the voxels whose conductivity k is not zero, held on one face of the image."""
    numbers = np.cumsum(k > 0).reshape(k.shape) - 1
    W = sp.csr_matrix((numbers.max() + 1,) * 2)
    for axis in range(k.ndim):
        values, places = np.moveaxis(k, axis, 0), np.moveaxis(numbers, axis, 0)
        is_open = (values[:-1] > 0) & (values[1:] > 0)
        faces = 2 / (1 / values[:-1][is_open] + 1 / values[1:][is_open])
        W += sp.csr_matrix((faces, (places[:-1][is_open], places[1:][is_open])), W.shape)
    W += W.T
    held = np.zeros_like(k)
    held[0] = 2 * k[0]
    return {"A": sp.diags(W @ np.ones(W.shape[0]) + held[k > 0]) - W}


def pores(side: int = 120) -> Problem:
    """Diffusion in the largest connected part of a rock's pores, which fill 30% of it."""
    parts = label(smooth_noise((side,) * 3, 2.5) > 0.5)[0]
    return conducting(1.0 * (parts == np.bincount(parts[parts > 0]).argmax()))


def composite(side: int = 85) -> Problem:
    """Grains that conduct 1,000 times as well as what surrounds them."""
    return conducting(np.where(smooth_noise((side,) * 3, 2.0) > 0.6, 1e3, 1.0))


def two_phase(shape: tuple[int, ...], length: float) -> Problem:
    """The pressure equation for air in water, with interfaces about two cells wide."""
    water = (1 + np.tanh(length * (0.9 - smooth_noise(shape, length)))) / 2
    return conducting(1 / (1 + 999 * water))


def with_unit_diagonal(problem: Problem) -> Problem:
    S = sp.diags(problem["A"].diagonal() ** -0.5)
    return {"A": S @ problem["A"] @ S}


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "pores": pores,
    "composite": composite,
    "bubbles": lambda: two_phase((85, 85, 85), 5.0),
    "bubbles-2d": lambda: two_phase((800, 800), 14.0),
    "unit-diagonal": lambda: with_unit_diagonal(composite()),
}

if __name__ == "__main__":
    store(PROBLEMS, sys.argv[1:])
