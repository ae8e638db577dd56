"""Taking named columns out of a user's frame, in plain dtypes."""

import datetime
import sys
from collections.abc import Collection, Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from nonignorable._data.column_errors import dates_error, durations_error, no_column_error, text_error, words_error
from nonignorable._data.floats import as_floats
from nonignorable._data.labels import as_text, categorical, factorize, match_labels, recode
from nonignorable._errors import DataError, listing

#: A column of any other type, such as Int128 or a list, is passed on as Python objects.
_POLARS_TYPES_IN_NUMPY = frozenset(
    [f"{kind}{bits}" for kind in ("Int", "UInt", "Float") for bits in (8, 16, 32, 64)]
    + ["Boolean", "String", "Categorical", "Date", "Datetime", "Duration"]
)
#: So many distinct values are enough to see whether a column holds dates or durations.
_SAMPLE = 50
#: Text that spells more distinct numbers or dates than this is a measurement and not a factor. This is a judgement.
_MOST_NUMERALS = 10
_DURATION = r"(-?\d+ days?,? \+?)?-?\d+:\d\d:\d\d(\.\d+)?"  # as a spreadsheet, Python or pandas writes one
_DATE = (
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}"  # 2020-01-31 or 31/01/2020
    r"|\d{1,2}[- ]?[A-Za-z]{3,9}[- ]?\d{2,4}"  # 31JAN2020
    r"|[A-Za-z]{3,9} \d{1,2},? \d{4}"  # January 31, 2020
)


def as_frame(data: Any, what: str = "data") -> pd.DataFrame:
    """A pandas frame as it is, and a polars frame as a pandas one. Anything else is a `DataError`."""
    if isinstance(data, pd.DataFrame):
        return data
    polars = sys.modules.get("polars")  # whoever has a polars frame has imported it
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
    data = as_frame(data, what)
    columns = {}
    for name in names:
        if not isinstance(name, Hashable):
            raise DataError(f"Give a column of the {what} by its name, not as a {type(name).__name__}.")
        if name not in data.columns:
            raise no_column_error(name, data, what)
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
    if column.dtype.kind in "biuf":
        return as_floats(column)
    if isinstance(column.dtype, pd.CategoricalDtype) and not numeric:
        return categorical(column)

    # What is left is judged by its distinct labels.
    codes, labels = factorize(column)
    _refuse_stored_times(column, labels)
    if numeric and {str(label).lower() for label in labels} <= {"true", "false"}:
        labels = np.array([str(label).lower() == "true" for label in labels], dtype=object)
    numbers = np.asarray(pd.to_numeric(labels, errors="coerce"), dtype=float)
    is_unreadable = np.isnan(numbers)
    is_text = np.array([isinstance(label, str) for label in labels], dtype=bool)
    if not is_unreadable.any() and (numeric or not is_text.any()):
        return np.append(numbers, np.nan)[codes]  # the code -1 picks the NaN

    _refuse_written_times(column.name, labels, is_unreadable, numeric)
    n_numerals = sum(map(_looks_like_number, labels))
    if numeric and is_unreadable.all() and n_numerals == 0:
        raise words_error(column.name, labels, is_time)
    # A covariate of numerals with a stray word, or of many numerals, is a number column gone wrong and not a factor.
    is_mostly_numerals = n_numerals > len(labels) / 2
    has_gone_wrong = is_mostly_numerals and (is_unreadable.any() or n_numerals > _MOST_NUMERALS)
    if numeric or has_gone_wrong:
        wrong = np.flatnonzero(is_unreadable if is_unreadable.any() else is_text)
        wrong_subjects = None if subjects is None else subjects[np.isin(codes, wrong)].unique()
        raise text_error(column.name, labels[wrong], wrong_subjects, may_be_labels=not numeric)

    texts = np.array([as_text(label) for label in labels], dtype=object)
    sorted_codes, categories = pd.factorize(texts, sort=True)
    return pd.Categorical.from_codes(recode(codes, sorted_codes), list(categories))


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
        fitted_codes = match_labels(labels, dtype.categories)
        unseen = sorted(labels[fitted_codes < 0], key=str)
        if unseen:
            raise DataError(
                f"{what} {column.name!r} has {listing(unseen)}, which the fit never saw. "
                f"Use {listing(dtype.categories)}."
            )
        codes = recode(codes, fitted_codes)
    return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype), name=column.name)


def _refuse_stored_times(column: pd.Series, labels: np.ndarray) -> None:
    """Refuse dates and durations in Python's or pandas' types. Only the user can choose their origin and unit."""
    sample = labels[:_SAMPLE]
    if any(isinstance(label, datetime.timedelta) for label in sample):
        raise durations_error(column.name)
    if column.dtype.kind == "M" or any(isinstance(label, datetime.date) for label in sample):
        raise dates_error(column.name)


def _refuse_written_times(name: Hashable, labels: np.ndarray, is_unreadable: np.ndarray, numeric: bool) -> None:
    """Refuse dates and durations that are written as text. A few dates may serve as the levels of a factor."""
    # Durations come first, because "3 days 12:00:00" also starts like a date.
    if numeric and _sample_as_text(labels).str.fullmatch(_DURATION).all():
        raise durations_error(name)
    may_be_factor = not numeric and len(labels) <= _MOST_NUMERALS
    if is_unreadable.any() and not may_be_factor:
        is_date = _sample_as_text(labels[is_unreadable]).str.match(_DATE)
        if is_date.mean() > 0.5:
            raise dates_error(name)


def _sample_as_text(labels: np.ndarray) -> pd.Series:
    return pd.Series(labels[:_SAMPLE]).astype(str)


def _looks_like_number(label: Any) -> bool:
    """Whether a person would read a label as a number, as with ``1,5`` or ``<0.1``."""
    return str(label).lstrip("+-<>").replace(",", "").replace(".", "").isdigit()
