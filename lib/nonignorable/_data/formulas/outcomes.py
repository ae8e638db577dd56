"""The left side of a formula, which is arithmetic as it stands."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from nonignorable._data.columns import with_levels
from nonignorable._data.formulas.evaluation import Memory, learn, recall
from nonignorable._data.formulas.operators import is_labels
from nonignorable._data.formulas.syntax import parse_outcome
from nonignorable._data.long_table import Rows
from nonignorable._errors import DataError, listing


@dataclass(frozen=True)
class Outcome:
    """The left side of a formula, fixed to the data that it was first evaluated on."""

    text: str
    memory: Memory = field(repr=False)  #: such as the mean that ``center(y)`` subtracts
    dtypes: Mapping[str, pd.CategoricalDtype] = field(repr=False)  #: of the columns that hold labels

    def values(self, rows: Rows) -> np.ndarray:
        """The outcome on any rows, with the meaning that it had at the fit."""
        y, _ = _evaluate(self.text, rows, fixed=self)
        return y


def outcome_columns(outcome: str) -> tuple[tuple[str, ...], bool]:
    """The columns that a formula's left side reads, and whether they may hold labels, as in ``I(y == "yes")``."""
    variable = parse_outcome(outcome)
    return variable.columns, variable.has_text


def fix_outcome(outcome: str, rows: Rows) -> tuple[np.ndarray, Outcome]:
    """A formula's left side on ``rows``, and the `Outcome` that gives it on other rows."""
    y, memory = _evaluate(outcome, rows, fixed=None)
    return y, Outcome(outcome, memory, rows.label_dtypes(parse_outcome(outcome).columns))


def response(outcome: str, rows: Rows) -> np.ndarray:
    """A formula's left side on ``rows``. It is NaN only where a column that it reads is missing."""
    y, _ = _evaluate(outcome, rows, fixed=None)
    return y


def _evaluate(outcome: str, rows: Rows, fixed: Outcome | None) -> tuple[np.ndarray, Memory]:
    """The outcome, and what it learnt from these rows or, if it is ``fixed``, from the fitted ones."""
    variable = parse_outcome(outcome)
    if variable.is_column:
        return _numbers(outcome, rows.frame[variable.label]), Memory()

    # A summary such as mean(y) must see only the rows in which every column that the outcome reads is present.
    frame = {name: rows.frame[name] for name in variable.columns}
    is_present = np.logical_and.reduce([column.notna().to_numpy() for column in frame.values()])
    if not is_present.all():
        frame = {name: column[is_present].reset_index(drop=True) for name, column in frame.items()}
    n_present = is_present.sum()

    y = np.full(len(rows), np.nan)
    memory = Memory() if fixed is None else fixed.memory
    if n_present == 0:
        return y, memory
    if fixed is None:
        values, memory = learn(variable, frame, n_present, context={})
    else:
        for name, dtype in fixed.dtypes.items():
            frame[name] = with_levels(frame[name], dtype)
        values = recall(variable, frame, n_present, context={}, memory=memory)
    y[is_present] = _numbers(outcome, values)
    rows.refuse(is_present & ~np.isfinite(y), f"The outcome {outcome!r} is not finite", "Check its logs and divisions.")
    return y, memory


def _numbers(outcome: str, values: Any) -> np.ndarray:
    """The values as an array, if they are one column of numbers."""
    if is_labels(values):
        labels = sorted(values.dropna().unique(), key=str)
        raise DataError(
            f"The outcome {outcome!r} should hold numbers but has the labels {listing(labels)}. "
            f"Say which one counts as 1, as in I({outcome} == {listing(labels[-1:])})."
        )
    if type(values) is not pd.Series:
        raise ValueError(f"The formula must have one outcome, a number in each row, not {outcome!r}.")
    return values.to_numpy()
