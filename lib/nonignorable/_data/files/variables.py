"""From typed columns, with their value labels and missing codes, to a frame."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from nonignorable._data.files.dates import dates
from nonignorable._data.floats import as_floats
from nonignorable._data.labels import MISSING_TEXT, as_text, clean
from nonignorable._errors import DataError, listing, warn


@dataclass(frozen=True)
class Variable:
    """A column as a statistical program keeps it."""

    values: Any
    labels: Mapping[Any, str] = field(default_factory=dict)  #: from a code to its meaning
    missing: Sequence[tuple[Any, Any]] = ()  #: ranges of the codes that are declared missing
    codes: Any = None  #: the values as stored, where those differ, as for a date. The ranges refer to these


def frame(variables: Mapping[str, Variable], value_labels: bool, text: Collection[str]) -> pd.DataFrame:
    """The variables in the dtypes of a clean CSV file, but for categories and dates."""
    table = pd.DataFrame({name: _column(name, each, value_labels, name in text) for name, each in variables.items()})
    if table.empty:
        raise DataError("It has no rows.")
    return table


def _column(name: str, variable: Variable, value_labels: bool, keep_text: bool) -> Any:
    def is_missing(code: Any) -> bool:
        return any(low <= code <= high for low, high in variable.missing)

    column = pd.Series(variable.values)
    if variable.missing:
        stored = column if variable.codes is None else pd.Series(variable.codes)
        column = column.mask(stored.isin([code for code in stored.dropna().unique() if is_missing(code)]))
    if value_labels and variable.labels and not keep_text:
        used = set(column.dropna().unique()) - {""}
        meanings = {code: meaning for code, meaning in variable.labels.items() if code == code and not is_missing(code)}
        if used and used <= set(meanings):
            return _categories(column, meanings)
        if partly := [f"{as_text(code)} = {meaning}" for code, meaning in meanings.items() if code in used]:
            warn(
                f"Column {name!r} keeps its codes, since only some have labels: {listing(partly)}. The file does not "
                "declare these missing, so set to NaN any that mean so. value_labels=False keeps all codes unasked.",
                UserWarning,
            )
    if keep_text or pd.api.types.infer_dtype(column) in ("string", "bytes"):
        codes, distinct = pd.factorize(column)
        return np.array([*(_text(value) for value in distinct), np.nan], dtype=object)[codes]
    return _simplest(column)


def _text(value: Any) -> str | float:
    text = clean(value.decode(errors="backslashreplace") if isinstance(value, bytes) else as_text(value))
    return np.nan if MISSING_TEXT.fullmatch(text) else text


def _categories(column: pd.Series, meanings: Mapping[Any, str]) -> pd.Categorical:
    """Labels in the order of their codes, so that the first code is a model's reference."""
    codes, counts = sorted(meanings), Counter(map(clean, meanings.values()))
    names = [clean(meanings[code]) for code in codes]
    names = [
        name if name and counts[name] == 1 else f"{name} ({as_text(code)})".lstrip()
        for code, name in zip(codes, names, strict=True)
    ]
    return pd.Categorical.from_codes(pd.Index(codes).get_indexer(column), names)


def _simplest(column: pd.Series) -> Any:
    kind = pd.api.types.infer_dtype(column)
    if kind == "boolean":
        return column.astype("boolean" if column.hasnans else bool)
    if kind == "date":
        return dates(column)
    if kind == "integer" and not column.hasnans:
        return column.astype(np.int64) if column.dtype != np.uint64 else column
    if kind == "integer" and (column.dropna().abs() > 2**53).any():  # ids that a float would round
        return column.astype("Int64")
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
        numbers = as_floats(column)
        return numbers.astype(np.int64) if (np.abs(numbers) < 2**53).all() and not (numbers % 1).any() else numbers
    return column
