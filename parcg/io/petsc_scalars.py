"""Tell float64 from complex64, which take eight bytes each in a PETSc file."""

import numpy as np

from parcg.arrays import Vector

SCALARS = ("float32", "float64", "complex64", "complex128")
_MANY = 24  # so many random words all look like imaginary parts less than once in 100,000 times


def eight_byte_scalar(sample: bytes) -> str | None:
    """The one type as which the big-endian values make sense, or None if both or neither do."""
    words = np.unique(np.frombuffer(sample, ">u8")).astype(">u8")
    words = words[:: 1 + len(words) // 512].copy()
    with np.errstate(all="ignore"):
        doubles, singles = words.view(">f8").astype(np.float64), words.view(">f4").astype(np.float32)
        real, imaginary = abs(singles.astype(np.float64)).reshape(-1, 2).T
    if not _ordinary(singles):
        return "float64"
    if not _ordinary(doubles):
        return "complex64"
    as_doubles, as_singles = _digits(doubles), _digits(singles)
    shorter_as_complex = as_singles.sum() <= 0.55 * as_doubles.sum()
    # The low half of a float64 is zero, or as good as random, and then seldom of a likely size.
    sizes = np.unique(imaginary[imaginary > 0]) / real.max(initial=1e-300)
    if not len(sizes):
        return None if shorter_as_complex and as_doubles.max(initial=0) > 2 else "float64"
    if sizes.max() > 1e9 or as_doubles.max() <= 12:
        return "float64"
    if len(sizes) >= _MANY:
        return "complex64"
    if not 1e-6 < np.median(sizes) < 1e6:
        return "float64"
    return "complex64" if shorter_as_complex else None


def _ordinary(values: Vector) -> bool:
    """Whether none is NaN, infinite or subnormal."""
    sizes = abs(values[values != 0])
    return bool(np.isfinite(sizes).all() and (sizes >= np.finfo(values.dtype).tiny).all())


def _digits(values: Vector) -> Vector:
    """The significant decimal digits of each."""
    mantissas = (np.format_float_scientific(abs(value)).partition("e")[0] for value in values)
    return np.array([len(mantissa.replace(".", "").strip("0")) for mantissa in mantissas], int)
