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

#: A double holds every whole number up to this one.
_LARGEST_EXACT = 2**53


@dataclass(frozen=True)
class Variable:
    """A column as a statistical program keeps it."""

    values: Any
    labels: Mapping[Any, str] = field(default_factory=dict)  #: from a code to its meaning
    missing: Sequence[tuple[Any, Any]] = ()  #: ranges of the codes that are declared missing
    codes: Any = None  #: the values as stored, where those differ, as for a date. The ranges refer to these

    def declares_missing(self, code: Any) -> bool:
        """Whether a code lies in one of the missing ranges."""
        return any(low <= code <= high for low, high in self.missing)


def frame(variables: Mapping[str, Variable], value_labels: bool, text: Collection[str]) -> pd.DataFrame:
    """The variables in the dtypes of a clean CSV file, but for categories and dates."""
    columns = {name: _column(name, each, value_labels, keep_text=name in text) for name, each in variables.items()}
    table = pd.DataFrame(columns)
    if table.empty:
        raise DataError("It has no rows.")
    return table


def _column(name: str, variable: Variable, value_labels: bool, keep_text: bool) -> Any:
    column = _without_missing_codes(variable)
    if value_labels and variable.labels and not keep_text:
        codes_in_use = set(column.dropna().unique()) - {""}
        meanings = {
            code: meaning
            for code, meaning in variable.labels.items()
            if pd.notna(code) and not variable.declares_missing(code)
        }
        if codes_in_use and codes_in_use <= set(meanings):
            return _categories(column, meanings)
        labelled = [f"{as_text(code)} = {meaning}" for code, meaning in meanings.items() if code in codes_in_use]
        if labelled:
            warn(
                f"Column {name!r} keeps its codes, since only some have labels: {listing(labelled)}. The file does not "
                "declare these missing, so set to NaN any that mean so. value_labels=False keeps all codes unasked.",
                UserWarning,
            )
    if keep_text or pd.api.types.infer_dtype(column) in ("string", "bytes"):
        codes, distinct = pd.factorize(column)
        texts = [_text(value) for value in distinct]
        return np.array([*texts, np.nan], dtype=object)[codes]  # the code -1 picks the NaN
    return _in_simplest_dtype(column)


def _without_missing_codes(variable: Variable) -> pd.Series:
    column = pd.Series(variable.values)
    if not variable.missing:
        return column
    stored = column if variable.codes is None else pd.Series(variable.codes)
    missing_codes = [code for code in stored.dropna().unique() if variable.declares_missing(code)]
    return column.mask(stored.isin(missing_codes))


def _text(value: Any) -> str | float:
    """A value as clean text, or NaN if that stands for a missing one."""
    text = value.decode(errors="backslashreplace") if isinstance(value, bytes) else as_text(value)
    text = clean(text)
    return np.nan if MISSING_TEXT.fullmatch(text) else text


def _categories(column: pd.Series, meanings: Mapping[Any, str]) -> pd.Categorical:
    """Labels in the order of their codes, so that the first code is a model's reference."""
    codes = sorted(meanings)
    uses = Counter(map(clean, meanings.values()))
    names = []
    for code in codes:
        name = clean(meanings[code])
        if not name or uses[name] > 1:  # its code tells it from the others
            name = f"{name} ({as_text(code)})".lstrip()
        names.append(name)
    return pd.Categorical.from_codes(pd.Index(codes).get_indexer(column), names)


def _in_simplest_dtype(column: pd.Series) -> Any:
    """NumPy's booleans, integers or floats where those lose nothing, and pandas' nullable types where they would."""
    kind = pd.api.types.infer_dtype(column)
    if kind == "boolean":
        return column.astype("boolean" if column.hasnans else bool)
    if kind == "date":
        return dates(column)
    if kind == "integer" and not column.hasnans:
        return column if column.dtype == np.uint64 else column.astype(np.int64)
    if kind == "integer" and (column.dropna().abs() > _LARGEST_EXACT).any():  # ids that a float would round
        return column.astype("Int64")
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
        numbers = as_floats(column)
        are_whole = (np.abs(numbers) < _LARGEST_EXACT).all() and (numbers % 1 == 0).all()
        return numbers.astype(np.int64) if are_whole else numbers
    return column
