"""Tell float64 from complex64, which take eight bytes each in a PETSc file."""

import numpy as np

from parcg.arrays import Vector

SCALARS = ("float32", "float64", "complex64", "complex128")
_MANY = 24  # the chance that this many random words all look like imaginary parts is below 1e-5


def eight_byte_scalar(sample: bytes) -> str | None:
    """Whether these big-endian values are plausible as "float64" or as "complex64". None if unclear."""
    words = np.unique(np.frombuffer(sample, ">u8")).astype(">u8")
    words = words[:: 1 + len(words) // 512].copy()
    with np.errstate(all="ignore"):
        doubles = words.view(">f8").astype(np.float64)
        singles = words.view(">f4").astype(np.float32)
        real, imaginary = abs(singles.astype(np.float64)).reshape(-1, 2).T
    if not _all_normal(singles):
        return "float64"
    if not _all_normal(doubles):
        return "complex64"
    double_digits = _digits(doubles)
    single_digits = _digits(singles)
    shorter_as_complex = single_digits.sum() <= 0.55 * double_digits.sum()
    # Read as complex64, the low half of a float64 becomes the imaginary part. That half is zero or
    # effectively random, so its size is seldom near that of the real parts.
    sizes = np.unique(imaginary[imaginary > 0]) / real.max(initial=1e-300)
    if not len(sizes):
        return None if shorter_as_complex and double_digits.max(initial=0) > 2 else "float64"
    if sizes.max() > 1e9 or double_digits.max() <= 12:
        return "float64"
    if len(sizes) >= _MANY:
        return "complex64"
    if not 1e-6 < np.median(sizes) < 1e6:
        return "float64"
    return "complex64" if shorter_as_complex else None


def _all_normal(values: Vector) -> bool:
    """Whether none is NaN, infinite or subnormal."""
    sizes = abs(values[values != 0])
    return bool(np.isfinite(sizes).all() and (sizes >= np.finfo(values.dtype).tiny).all())


def _digits(values: Vector) -> Vector:
    """The number of significant digits in each value's shortest decimal form."""
    mantissas = (np.format_float_scientific(abs(value)).partition("e")[0] for value in values)
    return np.array([len(mantissa.replace(".", "").strip("0")) for mantissa in mantissas], int)
