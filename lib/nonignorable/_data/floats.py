"""Numbers as they were typed, whatever precision stored them.

Stored in 32 bits, 0.1 becomes 0.10000000149, which is greater than the 0.1 of a formula. Each function here gives back
the shortest decimal that would be stored as the value found, which is what a CSV file of the same table would hold.
"""

import numpy as np
import pandas as pd

_DIGITS_IN_A_DOUBLE = 17


def as_floats(column: pd.Series) -> np.ndarray:
    """A column of numbers in double precision, with an ordinary NaN for each missing value.

    >>> as_floats(pd.Series([0.1, None], dtype="float32")).tolist()
    [0.1, nan]
    """
    with np.errstate(invalid="ignore"):
        values = column.to_numpy(dtype=float, na_value=np.nan)
    if column.dtype.kind in "biu":
        return values
    values = np.where(np.isnan(values), np.nan, values)  # R's NA is a signalling NaN, on which arithmetic warns
    if column.dtype.kind == "f" and column.dtype.itemsize < 8:
        distinct, place = np.unique(values, return_inverse=True)
        printed = distinct.astype(f"f{column.dtype.itemsize}").astype(str).astype(float)
        values = np.where(distinct == np.rint(distinct), distinct, printed)[place]  # a whole number is exact
    return values


def before_truncation(values: np.ndarray, n_bytes: int, is_ibm: bool) -> np.ndarray:
    """The numbers that SAS cut down to their first ``n_bytes``, from IEEE's format or, in transport files, IBM's.

    >>> before_truncation(np.array([0.09999996423721313, -3.0]), n_bytes=4, is_ibm=False).tolist()
    [0.1, -3.0]
    """
    distinct, place = np.unique(np.abs(values), return_inverse=True)
    exponent = np.frexp(distinct)[1]
    if is_ibm:  # a byte for the sign and a power of 16, and the rest for the fraction
        spacing = np.ldexp(1.0, 4 * -(-exponent // 4) - 8 * (n_bytes - 1))
    else:  # twelve bits for the sign and a power of 2, and the fraction's first bit is not stored
        spacing = np.ldexp(1.0, exponent - (8 * n_bytes - 11))
    typed = [_shortest_decimal(low, low + step) for low, step in zip(distinct, spacing, strict=True)]
    return np.copysign(np.array(typed)[place], values)


def _shortest_decimal(low: float, high: float) -> float:
    """The number of fewest digits from ``low`` up to, but not including, ``high``."""
    if np.isnan(low) or float(low).is_integer():
        return low
    for digits in range(1, _DIGITS_IN_A_DOUBLE):
        candidate = float(f"{(low + high) / 2:.{digits}g}")
        if low <= candidate < high:
            return candidate
    return low
