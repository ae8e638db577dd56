"""Times that differ only by rounding are the same time.

The tolerances are judgements. Each is wide enough for the rounding that it names, and far below any real gap.
"""

import numpy as np
from numpy.typing import ArrayLike

#: The spread of the times leaves out one value in this many at each end, so that an outlier does not move it.
_TRIM_ONE_IN = 20
#: Times within this share of the average gap between distinct times are the same.
_SHARE_OF_GAP = 1e-8
#: So are times within this share of the spread, however many there are. Subtracting an origin can lose as much.
_SHARE_OF_SPREAD = 1e-13
#: The relative error of a number that went through a file, which keeps 15 digits.
_FILE_ERROR = 1e-14
#: The allowance for that error is at most this share of the spread: far from the origin all 15 digits are needed.
_MOST_FILE_ERROR = 1e-8
#: The relative error of a little arithmetic in double precision: about two units in the last place.
_DOUBLE_ERROR = 4e-16
#: Storage in single precision moves a number by less than this share of its size.
_SINGLE_ERROR = 1e-7
#: Single precision has seven digits, so from this size up it cannot be trusted to keep a short decimal.
_LARGEST_SINGLE = 1e6
#: No allowance above comes to this share of the largest time, so a wider gap needs no closer look.
_SURELY_APART = 2 * _SINGLE_ERROR


def same_times(*times: ArrayLike) -> tuple[np.ndarray, ...]:
    """Each array, with the values that differ only by rounding, in it or between arrays, made equal to the commonest.

    Two neighbours are the same if they are within a hundred-millionth of the average gap between distinct times, or
    within what double precision loses at their size. So are a short decimal and its single-precision
    copy. Other values, infinite and missing ones too, do not change.

    >>> visits, end = same_times([0.0, 0.1 + 0.2, 0.3, 0.7], 0.1 * 7)
    >>> visits.tolist(), float(end)
    ([0.0, 0.3, 0.3, 0.7], 0.7)
    """
    arrays = tuple(np.asarray(values, dtype=float) for values in times)
    pooled = np.concatenate([values.ravel() for values in arrays])
    pooled = np.sort(pooled[np.isfinite(pooled)])
    if len(pooled) < 2:
        return arrays
    is_new_value = np.append(True, pooled[1:] > pooled[:-1])
    distinct = pooled[is_new_value]
    n_trimmed = len(pooled) // _TRIM_ONE_IN
    spread = pooled[-1 - n_trimmed] - pooled[n_trimmed]

    starts_group = _starts_group(distinct, spread)
    if starts_group.all():
        return arrays
    counts = np.diff(np.flatnonzero(is_new_value), append=len(pooled))
    commonest = _commonest_in_group(distinct, counts, starts_group)

    merged = []
    for values in arrays:
        replacement = commonest.take(np.searchsorted(distinct, values), mode="clip")
        merged.append(np.where(np.isfinite(values), replacement, values))
    return tuple(merged)


def _starts_group(distinct: np.ndarray, spread: float) -> np.ndarray:
    """Whether each of the sorted, distinct times differs from the one before by more than rounding."""
    starts_group = np.ones(len(distinct), dtype=bool)
    largest = max(abs(distinct[0]), abs(distinct[-1]))
    close = 1 + np.flatnonzero(distinct[1:] - distinct[:-1] <= _SURELY_APART * largest)
    if len(close) == 0:
        return starts_group

    gap = distinct[close] - distinct[close - 1]
    size = np.abs(distinct[close])
    storage_error = np.clip(_MOST_FILE_ERROR * spread, _DOUBLE_ERROR * size, _FILE_ERROR * size)
    negligible_gap = spread * max(_SHARE_OF_GAP / len(distinct), _SHARE_OF_SPREAD)
    is_apart = gap > storage_error + negligible_gap
    starts_group[close] = is_apart

    may_be_single = is_apart & (gap < _SINGLE_ERROR * size) & (size < _LARGEST_SINGLE)
    for k in close[may_be_single]:
        starts_group[k] = not _is_single_precision_copy(float(distinct[k - 1]), float(distinct[k]))
    return starts_group


def _commonest_in_group(distinct: np.ndarray, counts: np.ndarray, starts_group: np.ndarray) -> np.ndarray:
    """For each distinct time, the one of its group that occurs most often. A tie goes to the earliest."""
    group = np.cumsum(starts_group) - 1
    commonest_first = np.lexsort((-counts, group))  # by group, and within a group by falling count
    of_each_group = distinct[commonest_first[starts_group]]
    return of_each_group[group]


def _is_single_precision_copy(earlier: float, later: float) -> bool:
    """Whether one number is the other after storage in single precision, which is Stata's default."""
    single = np.float32(earlier)
    stored = float(single)
    typed = float(str(single))
    return {stored, typed} == {earlier, later}
