"""R's functions that make categories. Each keeps in ``_state`` what it learnt from the fitted rows.

formulaic's ``stateful_transform`` marks a function as one that takes ``_state``, a dictionary that is empty at the fit.
"""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import stateful_transform

from nonignorable._data.floats import DIGITS_IN_A_DOUBLE
from nonignorable._data.formulas.operators import number
from nonignorable._data.labels import as_text, match_labels, recode
from nonignorable._errors import MOST_CHOICES, listing

#: R's ``cut`` widens the range by a thousandth at each end, so that the extreme values fall inside.
_RANGES_PER_MARGIN = 1000
#: R's ``cut`` prints the breaks with so many digits, or with more if two would look alike.
_LEAST_DIGITS = 3


@stateful_transform
def factor(x: Any, levels: Any = None, labels: Any = None, ordered: bool = False, _state: Any = None) -> pd.Series:
    """Categories, of which the first is the reference."""
    if ordered:
        raise ValueError("leave out ordered, or write C(x, contr.poly) for R's polynomial contrasts")
    x = pd.Series(x)
    if not _state:
        _state["levels"] = list(pd.Categorical(x).categories if levels is None else levels)
    levels = _state["levels"]
    codes = match_labels(x, levels)
    is_unknown = (codes < 0) & x.notna()
    if is_unknown.any():
        unknown = listing(map(_shown, x[is_unknown].unique()))
        known = listing(map(_shown, levels))
        raise ValueError(f"it has {unknown}, which the fit never saw or its levels leave out. Use {known}")
    return _categories(codes, levels if labels is None else labels, len(levels))


@stateful_transform
def relevel(x: Any, ref: Any, _state: Any = None) -> pd.Series:
    """Categories with ``ref`` first. As in R, a number is a level's position, and text is its label."""
    if not _state:
        levels = list(pd.Categorical(x).categories)
        at = match_labels([ref], levels)[0] if isinstance(ref, str) else ref - 1
        if at not in range(len(levels)):
            raise ValueError(f"ref must be one of {listing(map(as_text, levels), MOST_CHOICES)}, in quotes")
        reference = levels.pop(int(at))
        _state["levels"] = [reference, *levels]
    return factor(x, _state=_state)


@stateful_transform
def cut(
    x: Any, breaks: Any, labels: Any = None, include_lowest: bool = False, right: bool = True, _state: Any = None
) -> pd.Series:
    """The interval that each value is in. One number of ``breaks`` asks for that many, of equal width."""
    x = np.asarray(number(x), dtype=float)
    if not _state:
        if np.ndim(breaks) == 0:
            breaks = _equal_breaks(x, int(breaks))
        _state["breaks"] = np.sort(np.asarray(breaks, dtype=float))
    edges = _state["breaks"]
    n_intervals = len(edges) - 1
    if n_intervals < 2 or (np.diff(edges) <= 0).any():
        raise ValueError(f"it needs at least three breaks, all different, and has {listing(edges, MOST_CHOICES)}")

    codes = pd.cut(x, edges, right=right, labels=False)
    if include_lowest and right:
        codes = np.where(x == edges[0], 0, codes)
    elif include_lowest:  # as in R, it then closes the highest interval
        codes = np.where(x == edges[-1], n_intervals - 1, codes)
    outside = x[np.isnan(codes) & ~np.isnan(x)]
    if len(outside) > 0:
        remedy = "Let the breaks run from -Inf to Inf"
        if np.isin(outside, edges).all():
            remedy += ", or pass include.lowest=TRUE"
        raise ValueError(f"no interval holds {listing(map(_shown, np.unique(outside)))}. {remedy}")

    if labels is False:
        return pd.Series(codes + 1.0)
    if labels is None:
        labels = _interval_names(edges, right, include_lowest)
    return _categories(np.nan_to_num(codes, nan=-1).astype(int), labels, n_intervals)


def interaction(*columns: Any, drop: bool = True, sep: str = ".") -> pd.Series:
    """A category for each combination that occurs. The first column varies fastest."""
    slowest_first = [pd.Categorical(column) for column in reversed(columns)]
    combinations = pd.MultiIndex.from_product([column.categories for column in slowest_first])
    codes = np.ravel_multi_index([column.codes for column in slowest_first], combinations.levshape)
    labels = [sep.join(map(as_text, reversed(combination))) for combination in combinations]
    return _categories(codes, labels, len(combinations))


def _categories(codes: np.ndarray, labels: Any, n_levels: int) -> pd.Series:
    """A categorical column from each row's level and each level's label. Levels with the same label become one."""
    if np.ndim(labels) != 1 or len(labels) != n_levels:
        raise ValueError(f"it needs {n_levels} labels")
    merged_codes, names = pd.factorize(pd.Series(list(labels)))
    return pd.Series(pd.Categorical.from_codes(recode(codes, merged_codes), names))


def _equal_breaks(x: np.ndarray, n_intervals: int) -> np.ndarray:
    breaks = np.linspace(np.nanmin(x), np.nanmax(x), n_intervals + 1)
    margin = np.ptp(breaks) / _RANGES_PER_MARGIN
    breaks[0] -= margin
    breaks[-1] += margin
    return breaks


def _interval_names(edges: np.ndarray, right: bool, include_lowest: bool) -> list[str]:
    """R's names for the intervals, such as ``(0,10]``."""
    for digits in range(_LEAST_DIGITS, DIGITS_IN_A_DOUBLE + 1):
        ends = [f"{edge:.{digits}g}".replace("inf", "Inf") for edge in edges]
        if len(set(ends)) == len(ends):
            break
    names = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in pairwise(ends)]
    if include_lowest and right:
        names[0] = f"[{ends[0]},{ends[1]}]"
    elif include_lowest:
        names[-1] = f"[{ends[-2]},{ends[-1]}]"
    return names


def _shown(level: Any) -> Any:
    """A level for a message, a whole number without its point."""
    return int(level) if isinstance(level, float) and level.is_integer() else level
