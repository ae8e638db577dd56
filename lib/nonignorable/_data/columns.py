"""Taking named columns out of a user's frame, in plain dtypes."""

import datetime
import sys
from collections.abc import Collection, Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from nonignorable._data.floats import as_floats
from nonignorable._data.labels import as_text, categorical, factorize, match_labels
from nonignorable._errors import DataError, listing, suggestion

#: A column of any other type, such as Int128 or a list, is passed on as Python objects.
_POLARS_TYPES_IN_NUMPY = frozenset(
    [f"{kind}{bits}" for kind in ("Int", "UInt", "Float") for bits in (8, 16, 32, 64)]
    + ["Boolean", "String", "Categorical", "Date", "Datetime", "Duration"]
)


def as_frame(data: Any, what: str = "data") -> pd.DataFrame:
    """A pandas frame as it is, and a polars frame as a pandas one. Anything else is a `DataError`."""
    if isinstance(data, pd.DataFrame):
        return data
    polars = sys.modules.get("polars")
    if polars is None or not isinstance(data, polars.DataFrame | polars.LazyFrame):
        raise DataError(
            f"The {what} must be a pandas DataFrame or a polars one, not {type(data).__name__}. "
            "Read a file with read_table(path)."
        )
    # Column by column, since to_pandas needs pyarrow and rounds long whole-number ids beside a missing one.
    columns: dict[str, Any] = {}
    for column in data.lazy().collect():
        if column.dtype == polars.Enum:
            columns[column.name] = pd.Categorical(column.to_numpy(), categories=list(column.dtype.categories))
        elif column.dtype.base_type().__name__ not in _POLARS_TYPES_IN_NUMPY:
            columns[column.name] = pd.Series(column.to_list(), dtype=object)
        elif column.dtype.is_integer() and column.has_nulls():
            columns[column.name] = pd.array(column.to_list())
        else:
            columns[column.name] = column.to_numpy()
    return pd.DataFrame(columns)


def take_columns(data: pd.DataFrame, names: Iterable[Hashable], what: str = "data") -> dict[Hashable, pd.Series]:
    """The named columns, each once. Raises `DataError` for a name that is unknown or not unique."""
    data, columns = as_frame(data, what), {}
    for name in names:
        if not isinstance(name, Hashable):
            raise DataError(f"Give a column of the {what} by its name, not as a {type(name).__name__}.")
        if name not in data.columns:
            hint = _where_to_look(name, data)
            raise DataError(f"There is no column {name!r} in the {what}. {hint}{_CONSTANTS.get(name, '')}")
        columns[name] = data[name]
        if columns[name].ndim > 1:
            raise DataError(f"Several columns of the {what} are named {name!r}. Rename all but one.")
    return columns


def plain(
    column: pd.Series, *, numeric: bool, subjects: pd.Series | None = None, is_time: bool = False
) -> np.ndarray | pd.Categorical:
    """A column as floats or, unless ``numeric``, as categories when it holds text or is categorical.

    Booleans become 0 and 1, and every kind of missing value becomes NaN. ``subjects`` and ``is_time`` are for messages.
    """
    name = column.name
    if column.dtype.kind in "biuf":
        return as_floats(column)
    if isinstance(column.dtype, pd.CategoricalDtype) and not numeric:
        return categorical(column)
    codes, values = factorize(column)
    if any(isinstance(value, datetime.timedelta) for value in values[:50]):
        raise DataError(_durations_message(name))
    if column.dtype.kind == "M" or any(isinstance(value, datetime.date) for value in values[:50]):
        raise DataError(_dates_message(name))
    if numeric and {str(value).lower() for value in values} <= {"true", "false"}:
        values = np.array([str(value).lower() == "true" for value in values], dtype=object)
    numbers = np.asarray(pd.to_numeric(values, errors="coerce"), dtype=float)
    is_text = np.array([isinstance(value, str) for value in values], dtype=bool)
    unread = np.isnan(numbers)
    if not unread.any() and (numeric or not is_text.any()):
        return np.append(numbers, np.nan)[codes]
    if numeric and pd.Series(values[:50]).astype(str).str.fullmatch(_DURATION).all():  # "3 days 12" looks like a date
        raise DataError(_durations_message(name))
    if _look_like_dates(values[unread]) and (numeric or len(values) > _MOST_NUMERALS):
        raise DataError(_dates_message(name))
    # A covariate of numerals with a stray word, or of many numerals, is a number column gone wrong and not a factor.
    numerals = sum(str(value).lstrip("+-<>").replace(",", "").replace(".", "").isdigit() for value in values)
    if numeric and unread.all() and not numerals:
        raise DataError(_words_message(name, values, is_time))
    if numeric or (numerals > len(values) / 2 and (unread.any() or numerals > _MOST_NUMERALS)):
        wrong = np.flatnonzero(unread if unread.any() else is_text)
        where = "" if subjects is None else f" (subjects {listing(subjects[np.isin(codes, wrong)].unique())})"
        raise DataError(
            f"Column {name!r} should hold numbers but has the text {listing(values[wrong])}{where}. "
            "Correct those cells and convert the column with pd.to_numeric"
            + ("." if numeric else ', or with .astype("category") if its values are labels.')
        )
    places, labels = pd.factorize(np.array([as_text(value) for value in values], dtype=object), sort=True)
    return pd.Categorical.from_codes(np.append(places, -1)[codes], list(labels))


def plain_frame(data: pd.DataFrame, names: Iterable[Hashable], numeric: Collection[Hashable] = ()) -> pd.DataFrame:
    """The named columns of new data through `plain`, in the given row order, on a new index."""
    data = as_frame(data, "new data")
    columns = take_columns(data, names, "new data")
    values = {name: plain(column, numeric=name in numeric) for name, column in columns.items()}
    return pd.DataFrame(values, index=pd.RangeIndex(len(data)))


def with_levels(column: pd.Series, dtype: pd.CategoricalDtype, what: str = "Column") -> pd.Series:
    """A column of new rows in the categories that it had at the fit, on a new index. Another label is refused."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.categories.equals(dtype.categories):
        codes = column.array.codes
    else:
        codes, labels = factorize(column)
        places = match_labels(labels, dtype.categories)
        if (places < 0).any():
            raise DataError(
                f"{what} {column.name!r} has {listing(sorted(labels[places < 0], key=str))}, which the fit never saw. "
                f"Use {listing(dtype.categories)}."
            )
        codes = np.append(places, -1)[codes]
    return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype), name=column.name)


_MOST_NUMERALS = 10
_DURATION = r"(-?\d+ days?,? \+?)?-?\d+:\d\d:\d\d(\.\d+)?"  # as a spreadsheet, Python or pandas writes one
_MOST_WORDS_SHOWN = 8  # in a line of code that a message offers, which must stay readable
_CONSTANTS: dict[Hashable, str] = {
    "pi": " For the constant in a formula, write np.pi.",
    "T": " For the constant in a formula, write TRUE.",
    "F": " For the constant in a formula, write FALSE.",
    "NA": " A formula cannot make a value missing: do that in the data.",
}


def _in_formula(name: Hashable) -> str:
    return name if isinstance(name, str) and name.isidentifier() else f"`{name}`"


def _where_to_look(name: Hashable, data: pd.DataFrame) -> str:
    """The advice for a name that is no column. A formula reads ``age (years)`` as a function of a column years."""
    if name is not None and name in data.index.names:
        return "It is in the index: call reset_index() first."
    for column in data.columns:
        if isinstance(column, str) and column.endswith(f"({name})"):
            return f"Did you mean {column!r}? In a formula, put it in backticks: {_in_formula(column)}."
    return suggestion(name, data.columns)


def _words_message(name: Hashable, words: np.ndarray, is_time: bool) -> str:
    """Two words are a yes and a no. More, or the names of visits, each stand for a number that only the user knows."""
    problem = f"Column {name!r} should hold numbers but has the text {listing(words)}."
    blanks = ", ".join(f"{word!r}: ..." for word in words[:_MOST_WORDS_SHOWN])
    recode = f"data[{name!r}].map({{{blanks}{', ...' * (len(words) > _MOST_WORDS_SHOWN)}}}).astype(float)"
    if is_time:
        return (
            f"{problem} Give each visit its time in a new column, as in data['when'] = {recode}, and pass "
            f"time='when'. A formula can still use {_in_formula(name)}, for an effect at each visit."
        )
    last = listing(sorted(words, key=str)[-1:])
    one_label = (
        f"which label counts as 1: in a formula write I({_in_formula(name)} == {last}), "
        f"and otherwise data[{name!r}] = data[{name!r}] == {last}."
    )
    if len(words) <= 2:
        return f"{problem} Say {one_label}"
    return f"{problem} Give each its number, as in data[{name!r}] = {recode}. Or, for a yes or no, say {one_label}"


def _look_like_dates(texts: np.ndarray) -> bool:
    pattern = r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[- ]?[A-Za-z]{3,9}[- ]?\d{2,4}|[A-Za-z]{3,9} \d{1,2},? \d{4}"
    return len(texts) > 0 and pd.Series(texts[:50]).astype(str).str.match(pattern).mean() > 0.5


def _durations_message(name: Hashable) -> str:
    return (
        f"Column {name!r} holds durations, and the model needs a number in a unit of your choice. For example:\n"
        f"    data[{name!r}] = pd.to_timedelta(data[{name!r}]) / pd.Timedelta(days=1)"
    )


def _dates_message(name: Hashable) -> str:
    return (
        f"Column {name!r} holds dates, and the model needs elapsed time as a number. For example:\n"
        f"    dates = pd.to_datetime(data[{name!r}], format=...)  # such as format='%d/%m/%Y'\n"
        "    origin = dates.groupby(data[subject]).transform('min')  # or one date for everyone\n"
        f"    data[{name!r}] = (dates - origin) / pd.Timedelta(days=365.25)"
    )
