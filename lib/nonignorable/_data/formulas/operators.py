"""R's operators on columns: a condition counts as 0 or 1, and an unknown value stays unknown.

Each operator goes by the name of its node in Python's syntax tree, such as "Add" or "NotEq".
"""

import operator
from typing import Any

import numpy as np
import pandas as pd

from nonignorable._data.labels import match_labels
from nonignorable._errors import listing

_ARITHMETIC: dict[str, Any] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "Pow": operator.pow,
    "Mod": operator.mod,
    "FloorDiv": operator.floordiv,
    "MatMult": operator.matmul,
    "USub": operator.neg,
    "UAdd": operator.pos,
}
_ORDER = {"Lt": operator.lt, "LtE": operator.le, "Gt": operator.gt, "GtE": operator.ge}


def is_labels(x: Any) -> bool:
    """Whether a value is a column of text or of categories."""
    return isinstance(x, pd.Series | np.ndarray) and x.dtype.kind in "OU"


def number(x: Any) -> Any:
    """A condition as 0 and 1, and a number as it is."""
    if is_labels(x):
        name = getattr(x, "name", None) or "x"
        labels = pd.unique(pd.Series(x).dropna())
        raise ValueError(
            f"it does arithmetic on the labels {listing(labels)}. Compare with one, as in ({name} == "
            f"{listing(labels[:1])}), or convert the column with pd.to_numeric if it holds numbers"
        )
    return x.astype(float) if _is_condition(x) else x


def operate(name: str, *operands: Any) -> Any:
    """Apply the operator that Python's syntax tree calls ``name``."""
    if name == "Pow" and all(map(_is_condition, operands)):
        return operands[0] ^ operands[1]  # Python's "either but not both"
    if name in _ARITHMETIC:
        return _ARITHMETIC[name](*map(number, operands))
    if name in ("Not", "Invert"):
        return _condition(np.equal(number(operands[0]), 0), unknown=pd.isna(operands[0]))
    if name in ("And", "Or"):
        return _and_or(operands, settled_by=name == "Or")

    left, right = operands
    if name in ("In", "NotIn"):
        is_among = _is_among(left, right)
        return _condition(is_among if name == "In" else ~is_among, unknown=False)
    if name in _ORDER:
        holds = _ORDER[name](left, right)
    elif name == "Eq":
        holds = _equal(left, right)
    elif name == "NotEq":
        holds = ~_equal(left, right)
    else:
        raise ValueError("it has an operator that formulas do not")
    return _condition(holds, unknown=pd.isna(left) | pd.isna(right))


def _and_or(operands: tuple[Any, ...], settled_by: bool) -> Any:
    """One true operand settles "or" whatever else is unknown, and one false operand settles "and"."""
    is_settled: Any = np.False_
    has_unknown: Any = np.False_
    for operand in map(number, operands):
        is_true = np.not_equal(operand, 0)
        is_settled = np.logical_or(is_settled, (is_true == settled_by) & pd.notna(operand))
        has_unknown = np.logical_or(has_unknown, pd.isna(operand))
    holds = is_settled if settled_by else ~is_settled
    return _condition(holds, unknown=has_unknown & ~is_settled)


def _is_condition(x: Any) -> bool:
    return getattr(x, "dtype", None) == bool  # noqa: E721


def _condition(holds: Any, unknown: Any) -> Any:
    """A column or one value: true or false if all is known, and otherwise 1, 0 or NaN."""
    values = np.where(unknown, np.nan, holds) if np.any(unknown) else np.asarray(holds)
    if values.ndim == 1:
        return pd.Series(values)
    return values[()]  # a scalar in place of an array with no axes


def _equal(left: Any, right: Any) -> Any:
    """Equality, under which a label equals its other spellings."""
    if np.ndim(left) < np.ndim(right):
        return _equal(right, left)  # so that, if there is one column, it is on the left
    if np.ndim(right) > 0:
        if len(left) != len(right):
            raise ValueError("== compares with one value. For several, write x %in% c(1, 2)")
        if is_labels(left) or is_labels(right):
            known = pd.unique(np.asarray(right, dtype=object))
            return match_labels(left, known) == match_labels(right, known)
    elif np.ndim(left) > 0 and (is_labels(left) or isinstance(right, str)):
        return _is_among(left, [right])
    return np.asarray(left == right)


def _is_among(x: Any, values: Any) -> Any:
    """R's ``x %in% values``."""
    if np.ndim(x) == 0:
        return np.bool_(x in values)
    values = [values] if np.isscalar(values) else list(values)
    return match_labels(pd.Series(x), values) >= 0
