"""Tell scalars of one size apart in a PETSc file: float64 from complex64, and complex128 from __float128."""

import numpy as np

from parcg.arrays import Vector

SCALARS = ("float32", "float64", "complex64", "complex128")
_CONCLUSIVE_COUNT = 24  # the chance that this many random words all look like imaginary parts is below 1e-5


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
    if len(sizes) >= _CONCLUSIVE_COUNT:
        return "complex64"
    if not 1e-6 < np.median(sizes) < 1e6:
        return "float64"
    return "complex64" if shorter_as_complex else None


def sixteen_byte_scalar(sample: bytes) -> str | None:
    """The name "complex128", or None if these big-endian values could be real quadruples."""
    values = np.frombuffer(sample, ">c16")
    with np.errstate(all="ignore"):
        values = np.unique(values[values != 0], equal_nan=False).astype(complex)
        values = values[:: 1 + len(values) // 512]
        real, imaginary = abs(values.real), abs(values.imag)
        ratios = imaginary / real
    high = real.view(np.int64)  # a quadruple's 15 bits of exponent, and the first 48 of its fraction
    exponents = (high >> 48) - 16383
    if not len(values) or abs(exponents).max() > 1000:
        return "complex128"
    # The rest of the fraction becomes the imaginary part, of any size. A converted double gives 0 or 2.
    ratios = ratios[~np.isin(imaginary, (0, 2))]
    if len(ratios):
        return "complex128" if np.mean((ratios > 1e-25) & (ratios < 1e25)) > 0.5 else None
    # A complex build's real values, or quadruples with short fractions: 4 and 1 would be 2.0625 and 1.9375.
    digits = _digits(real)
    shorter_as_quadruple = _digits(np.ldexp(1 + high % 2**48 / 2**48, exponents)).sum() <= 0.55 * digits.sum()
    has_usual_exponents = abs(exponents).max() <= 40 and np.ptp(exponents) <= 30
    has_short_fractions = len(np.unique(high[high % 256 > 0] % 2**48)) <= 3  # allow a few by chance
    is_plausible_quadruple = digits.max() > 2 and has_usual_exponents and has_short_fractions
    return None if shorter_as_quadruple or is_plausible_quadruple else "complex128"


def _all_normal(values: Vector) -> bool:
    """Whether none is NaN, infinite or subnormal."""
    sizes = abs(values[values != 0])
    return bool(np.isfinite(sizes).all() and (sizes >= np.finfo(values.dtype).tiny).all())


def _digits(values: Vector) -> Vector:
    """The number of significant digits in each value's shortest decimal form."""
    mantissas = (np.format_float_scientific(abs(value)).partition("e")[0] for value in values)
    return np.array([len(mantissa.replace(".", "").strip("0")) for mantissa in mantissas], int)
