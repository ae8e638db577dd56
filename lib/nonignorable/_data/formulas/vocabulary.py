"""The functions that any formula may call: formulaic's, R's commonest and a few of Python's."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from scipy import special

from nonignorable._data.formulas.factors import cut, factor, interaction, relevel
from nonignorable._data.formulas.operators import is_labels, number, operate
from nonignorable._data.formulas.splines import bs, cubic, ns, poly
from nonignorable._data.labels import as_text

#: R's ``seq`` adds this to its number of steps, so that rounding does not lose the last value.
_SEQ_FUZZ = 1e-10


def ifelse(test: Any, yes: Any, no: Any) -> Any:
    """``yes`` where the test holds and ``no`` where it does not. An unknown test gives an unknown value."""
    test = number(test)
    if any(isinstance(value, str) or is_labels(value) for value in (yes, no)):
        chosen = np.where(test, np.asarray(yes, dtype=object), np.asarray(no, dtype=object))
        return pd.Series(chosen).map(as_text, na_action="ignore").where(pd.notna(np.asarray(test)))
    chosen = np.where(test, yes, no)
    is_unknown = np.isnan(test)
    if is_unknown.any():
        return np.where(is_unknown, np.nan, chosen)
    return chosen


def _log(x: Any, base: Any = None) -> Any:
    natural = np.log(number(x))
    return natural if base is None else natural / np.log(base)


def _as_numeric(x: Any) -> Any:
    """Text from ``as.character`` is read as numbers. A factor is refused, since R would give its levels' positions."""
    return pd.to_numeric(x) if isinstance(x, pd.Series) and x.dtype == object else number(x)


def _as_character(x: Any) -> pd.Series:
    return pd.Series(x).astype(object).map(as_text, na_action="ignore").astype(object)


def _c(*values: Any) -> np.ndarray:
    """R's ``c``, which joins values and vectors into one vector."""
    items = []
    for value in values:
        items += np.atleast_1d(value).tolist()
    has_text = any(isinstance(item, str) for item in items)
    return np.array(items, dtype=object if has_text else None)  # NumPy would turn numbers beside text into text


def _seq(from_: float = 1, to: float = 1, by: float | None = None, length_out: int | None = None) -> np.ndarray:
    """R's ``seq``, which includes ``to``."""
    if length_out is not None:
        return np.linspace(from_, to, length_out)
    if not by:
        by = 1 if to >= from_ else -1
    n_steps = int((to - from_) / by + _SEQ_FUZZ)
    return from_ + by * np.arange(n_steps + 1)


def _range(*arguments: Any) -> Any:
    """R's ``range`` of a column, and Python's of whole numbers."""
    if np.ndim(arguments[0]) > 0:
        return np.array([np.min(arguments), np.max(arguments)])
    return range(*arguments)


def _summary(function: Callable[..., Any]) -> Callable[..., Any]:
    """A summary of a column that takes R's ``na.rm``, which has nothing to do on rows without missing values."""

    def summary(x: Any, na_rm: bool = False) -> Any:
        return function(np.asarray(number(x), dtype=float))

    return summary


def _extreme(name: str) -> Callable[..., Any]:
    """R's ``min`` or ``max``, of one column or of several numbers."""
    function = getattr(np, name)

    def extreme(*values: Any, na_rm: bool = False) -> Any:
        if len(values) == 1:
            return function(number(values[0]))
        if any(np.ndim(value) > 0 for value in values):
            raise ValueError(f"{name}() gives one number for all the rows. For one in each row, write p{name}()")
        return function(values)

    return extreme


def _sum(x: Any, *others: Any, na_rm: bool = False) -> Any:
    if others:
        raise ValueError("sum() gives one number for all the rows. For one in each row, write I(a + b)")
    return x.sum() if isinstance(x, pd.Series | np.ndarray) else sum(map(number, x))


def quantile(x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), na_rm: bool = False) -> Any:
    """R's default quantiles."""
    return np.quantile(number(x), probs)


_TRIGONOMETRY = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
#: From R's name of a function to NumPy's.
_NUMPY = {
    **{name: name for name in ("sqrt", "abs", "sign", "floor", "trunc", "log1p", "expm1", *_TRIGONOMETRY)},
    **{f"a{name}": f"arc{name}" for name in _TRIGONOMETRY},
    "ceiling": "ceil",
}
#: Python's own. With these a row's value may depend on other rows, in a way that `evaluation` has to look for.
PYTHON = {
    function.__name__: function
    for function in (bool, dict, enumerate, float, int, list, map, object, set, sorted, str, tuple, zip)
}
#: Where a name comes twice, the later entry counts.
FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    **PYTHON,
    **{name: getattr(np, theirs) for name, theirs in _NUMPY.items()},
    # Functions of each row
    "log": _log,
    "exp10": lambda x: 10.0 ** number(x),  # formulaic's is x ** 10
    "round": lambda x, digits=0: np.round(number(x), digits),
    "pow": np.power,
    "plogis": special.expit,
    "qlogis": special.logit,
    "pnorm": special.ndtr,
    "qnorm": special.ndtri,
    "pmin": lambda *values: reduce(np.minimum, map(number, values)),
    "pmax": lambda *values: reduce(np.maximum, map(number, values)),
    "ifelse": ifelse,
    "xor": lambda a, b: operate("NotEq", operate("Not", a), operate("Not", b)),
    "is_na": pd.isna,
    "as_numeric": _as_numeric,
    "as_double": _as_numeric,
    "as_integer": lambda x: np.trunc(_as_numeric(x)),
    "as_logical": lambda x: operate("NotEq", number(x), 0),
    "as_character": _as_character,
    # Vectors
    "c": _c,
    "seq": _seq,
    # Summaries of a column
    "mean": _summary(np.mean),
    "median": _summary(np.median),
    "sd": _summary(lambda x: x.std(ddof=1)),
    "var": _summary(lambda x: x.var(ddof=1)),
    "IQR": _summary(lambda x: np.ptp(np.quantile(x, [0.25, 0.75]))),
    "min": _extreme("min"),
    "max": _extreme("max"),
    "sum": _sum,
    "length": len,
    "len": len,
    "range": _range,
    "quantile": quantile,
    # Factors
    "factor": factor,
    "as_factor": factor,
    "droplevels": factor,
    "relevel": relevel,
    "cut": cut,
    "interaction": interaction,
    # Curves
    "ns": ns,
    "bs": bs,
    "poly": poly,
    **{name: cubic(name) for name in ("cr", "cs", "cc")},
}
