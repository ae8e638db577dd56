"""Numbers as they were typed, whatever precision stored them.

Stored in 32 bits, 0.1 becomes 0.10000000149, which is greater than the 0.1 of a formula. Each function here gives back
the shortest decimal that would be stored as the value found, which is what a CSV file of the same table would hold.
"""

import numpy as np
import pandas as pd

BYTES_IN_A_DOUBLE = 8
DIGITS_IN_A_DOUBLE = 17  #: so many significant digits tell any two doubles apart
_IEEE_EXPONENT_BITS = 11


def as_floats(column: pd.Series) -> np.ndarray:
    """A copy of a column of numbers in double precision, with an ordinary NaN for each missing value.

    >>> as_floats(pd.Series([0.1, None], dtype="float32")).tolist()
    [0.1, nan]
    """
    dtype = column.dtype
    with np.errstate(invalid="ignore"):
        if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
            values = column.to_numpy().astype(float)  # NumPy's own types hold no pd.NA, and the search for it is slow
        else:
            values = column.to_numpy(dtype=float, na_value=np.nan).copy()
    values[np.isnan(values)] = np.nan  # R's NA is a signalling NaN, on which arithmetic warns
    if dtype.kind == "f" and dtype.itemsize < BYTES_IN_A_DOUBLE:
        return _as_printed(values, dtype.itemsize)
    return values


def _as_printed(values: np.ndarray, n_bytes: int) -> np.ndarray:
    """Each value as NumPy prints it in a float of ``n_bytes``. A whole number is exact, and is left alone."""
    distinct, place = np.unique(values, return_inverse=True)
    printed = distinct.astype(f"f{n_bytes}").astype(str).astype(float)
    is_whole = distinct == np.rint(distinct)
    return np.where(is_whole, distinct, printed)[place]


def before_truncation(values: np.ndarray, n_bytes: int, is_ibm: bool) -> np.ndarray:
    """The numbers that SAS cut down to their first ``n_bytes``, from IEEE's format or, in transport files, IBM's.

    Cutting rounds towards zero, so the typed number lies between the stored one and the next that could be stored.

    >>> before_truncation(np.array([0.09999996423721313, -3.0]), n_bytes=4, is_ibm=False).tolist()
    [0.1, -3.0]
    """
    sizes, place = np.unique(np.abs(values), return_inverse=True)
    _, exponent = np.frexp(sizes)
    if is_ibm:
        # One byte holds the sign and a power of 16, which is a power of 2 in steps of four.
        exponent = 4 * np.ceil(exponent / 4).astype(int)
        fraction_bits = 8 * (n_bytes - 1)
    else:
        # The sign takes one bit, and one is gained because the fraction's leading 1 is not stored.
        fraction_bits = 8 * n_bytes - _IEEE_EXPONENT_BITS
    spacing = np.ldexp(1.0, exponent - fraction_bits)
    typed = [_shortest_decimal(low, low + step) for low, step in zip(sizes, spacing, strict=True)]
    return np.copysign(np.array(typed)[place], values)


def _shortest_decimal(low: float, high: float) -> float:
    """The number of fewest digits from ``low`` up to, but not including, ``high``."""
    if np.isnan(low) or float(low).is_integer():
        return low
    middle = (low + high) / 2
    for digits in range(1, DIGITS_IN_A_DOUBLE):
        candidate = float(f"{middle:.{digits}g}")
        if low <= candidate < high:
            return candidate
    return low
