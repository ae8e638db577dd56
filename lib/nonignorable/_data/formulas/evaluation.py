"""A variable's values on the fitted rows, and on other rows with the meaning that it had at the fit."""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

from nonignorable._data.aliases import alias, reveal
from nonignorable._data.formulas.advice import unknown_function
from nonignorable._data.formulas.expressions import Expression
from nonignorable._data.formulas.operators import is_labels, number, operate
from nonignorable._data.formulas.vocabulary import FUNCTIONS, PYTHON, ifelse, quantile
from nonignorable._data.labels import match_labels
from nonignorable._errors import MOST_CHOICES, DataError, listing

Columns: TypeAlias = Mapping[Any, pd.Series] | pd.DataFrame
Context: TypeAlias = Mapping[str, Any]  #: by name, the functions that a method adds for one formula

# Two evaluations of a row agree if they differ by no more than rounding. Both tolerances are judgements.
_RELATIVE_TOLERANCE = 1e-9
_TOLERANCE_NEAR_ZERO = 1e-12  #: as a share of the largest value


@dataclass
class Memory:
    """What a variable learnt from the fitted rows, by the number of the call in its code."""

    summaries: dict[int, Any] = field(default_factory=dict)  #: the value of a call such as mean(t)
    states: dict[int, dict[str, Any]] = field(default_factory=dict)  #: the knots of a spline, and the like
    is_constant: bool = False  #: whether it is one number for all the rows


def learn(variable: Expression, frame: Columns, n_rows: int, context: Context) -> tuple[Any, Memory]:
    """A variable on the fitted rows. One whose value in a row would change with the other rows is refused."""
    memory = Memory()
    if variable.is_column:
        return frame[variable.label], memory
    for name in variable.functions:
        if name not in context and name not in FUNCTIONS:
            raise unknown_function(name, [*context, *FUNCTIONS])
    run = _Run(n_rows, context, memory, is_fit=True)
    values = run.evaluate(variable, frame)
    _check_absent_labels(variable, values, run)
    if variable.may_mix_rows or any(name in PYTHON for name in variable.functions):
        _check_rows_apart(variable, frame, values, run)
    return values, memory


def recall(variable: Expression, frame: Columns, n_rows: int, context: Context, memory: Memory) -> Any:
    """A variable on other rows."""
    if variable.is_column:
        return frame[variable.label]
    return _Run(n_rows, context, memory).evaluate(variable, frame)


class _Run:
    """One evaluation of a variable, and the helpers that its rewritten code calls (see `rewriting`)."""

    def __init__(self, n_rows: int, context: Context, memory: Memory, is_fit: bool = False) -> None:
        self.n_rows = n_rows
        self.context = context
        self.memory = memory
        self.is_fit = is_fit
        #: Each label that a column was compared with and does not hold, with that column.
        self.absent_labels: list[tuple[Any, pd.Series]] = []
        #: The value of each call of one of the context's functions, such as last(y), by the call's number.
        self.context_values: dict[int, Any] = {}

    def evaluate(self, variable: Expression, frame: Columns) -> Any:
        """Run the variable's code. Whatever goes wrong in it becomes a `DataError`."""
        assert variable.code is not None
        columns = {alias(name, always=True): frame[name] for name in variable.columns}
        helpers = {
            "_function": self.function,
            "_attribute": getattr,
            "_operate": self.operate,
            "_call": self.call,
            "_apply": _apply,
        }
        try:
            with np.errstate(all="ignore"):
                return self._by_row(eval(variable.code, {**columns, **helpers}))
        except Exception as error:
            reason = reveal(str(error), quote="`").rstrip(".")
            raise DataError(f"Cannot evaluate {variable.label!r} on these data: {reason}.") from None

    def function(self, name: str) -> Any:
        """The function of that name. The context's come before the vocabulary's."""
        return self.context[name] if name in self.context else FUNCTIONS[name]

    def operate(self, name: str, *operands: Any) -> Any:
        """Apply an operator."""
        if self.is_fit and name in ("Eq", "NotEq", "In", "NotIn"):
            self._note_absent_labels(*operands)
        return operate(name, *operands)

    def call(self, call_number: int, function: Callable[..., Any], /, *args: Any, **options: Any) -> Any:
        """Call a function. A summary such as mean(t) is computed at the fit, and remembered from then on."""
        if call_number in self.memory.summaries:
            return self.memory.summaries[call_number]
        if not self.is_fit and call_number in self.context_values:
            return self.context_values[call_number]
        if getattr(function, "__is_stateful_transform__", False):
            options["_state"] = self.memory.states.setdefault(call_number, {})
        value = _apply(function, *args, **options)
        if self.is_fit:
            if any(function is given for given in self.context.values()):
                self.context_values[call_number] = value
            elif function is quantile or self._is_summary(value):  # there may be as many quantiles as rows
                self.memory.summaries[call_number] = value
        return value

    def _note_absent_labels(self, left: Any, right: Any) -> None:
        """If this comparison is of a column with labels, note those that no row has."""
        if np.ndim(left) == 0:
            column = right
            other = left
        else:
            column = left
            other = right
        if not isinstance(column, pd.Series) or isinstance(other, pd.Series):
            return
        labels = [other] if np.isscalar(other) else list(other)
        if is_labels(column) or any(isinstance(label, str) for label in labels):
            places = match_labels(labels, column.dropna().unique())
            self.absent_labels += [(labels[k], column) for k in np.flatnonzero(places < 0)]

    def _is_summary(self, value: Any) -> bool:
        """Whether a value is one number or a few, and not one for each row."""
        if isinstance(value, FactorValues):
            return False
        if isinstance(value, np.ndarray | pd.Series):
            return self.n_rows not in value.shape
        return isinstance(value, numbers.Number | np.bool_ | str)

    def _by_row(self, value: Any) -> Any:
        """A Series of numbers or of categories, or several columns as formulaic takes them."""
        if not isinstance(value, FactorValues | dict | pd.DataFrame):
            if np.isscalar(value):
                if self.is_fit:
                    self.memory.is_constant = True
                value = np.full(self.n_rows, value)
            if np.ndim(value) == 1:
                value = pd.Series(value).reset_index(drop=True).infer_objects()
                value = value.astype("category" if is_labels(value) else float)
        if not isinstance(value, dict) and np.shape(value)[:1] != (self.n_rows,):
            raise ValueError("it does not give one value for each row")
        return value


def _apply(function: Callable[..., Any], /, *args: Any, **options: Any) -> Any:
    """Call a function. NumPy's are made to treat conditions and unknown values as R's do."""
    match args:
        case (test, yes, no) if function is np.where:
            return ifelse(test, yes, no, **options)
    # A ufunc lists the types that it takes, and "d" stands for a double.
    if isinstance(function, np.ufunc) and "d" in "".join(function.types):
        if len(args) > function.nin:  # NumPy would write its answer into the next one
            noun = "arguments" if function.nin > 1 else "argument"
            raise ValueError(f"{function.__name__} takes {function.nin} {noun}")
        if function not in (np.equal, np.not_equal):  # these two may compare labels
            args = tuple(map(number, args))
    return function(*args, **options)


def _check_absent_labels(variable: Expression, values: Any, run: _Run) -> None:
    """Refuse a comparison with a label that no row has, if only its case is wrong or it leaves the term constant."""
    for absent, column in run.absent_labels:
        labels = pd.unique(column.dropna())
        in_any_case = {str(label).casefold() for label in labels}
        is_misspelt = isinstance(absent, str) and absent.casefold() in in_any_case
        if is_misspelt or len(pd.unique(_as_table(values)[:, 0])) == 1:
            choices = listing(labels, MOST_CHOICES)
            raise DataError(f"In {variable.label!r}, no row has {absent!r}. Choose from {choices}.")


def _check_rows_apart(variable: Expression, frame: Columns, values: Any, fitted: _Run) -> None:
    """Evaluate the variable again on some of the rows alone, and refuse it if any value changes."""
    whole = _as_table(values)
    for at in _trial_subsets(whole[:, 0]):
        run = _Run(len(at), fitted.context, fitted.memory)
        # The context's functions are meant to read other rows, so they keep the values that they had.
        run.context_values = {call: _rows_of(value, at) for call, value in fitted.context_values.items()}
        subset = {name: _rows_of(frame[name], at) for name in variable.columns}
        try:
            is_unchanged = _agree(_as_table(run.evaluate(variable, subset)), whole[at])
        except DataError:
            is_unchanged = False
        if not is_unchanged:
            raise DataError(
                f"The value of {variable.label!r} in one row depends on the other rows, so it would change with their "
                "order and in a prediction. Add it to the data as a column. center(), scale() and summaries such as "
                "mean() keep the values that they had at the fit."
            )


def _trial_subsets(values: np.ndarray) -> list[np.ndarray]:
    """A shuffled half of the rows; and, each alone, those with the least and the greatest value and two others."""
    shuffled = np.random.default_rng(0).permutation(len(values))
    half = shuffled[: (len(values) + 1) // 2]
    ranks, _ = pd.factorize(values, sort=True)
    single_rows = dict.fromkeys([ranks.argmin(), ranks.argmax(), *shuffled[-2:]])
    return [half, *(np.array([row]) for row in single_rows)]


def _rows_of(values: Any, at: np.ndarray) -> Any:
    if isinstance(values, pd.Series):
        return values.iloc[at].reset_index(drop=True)
    return np.asarray(values)[at]


def _as_table(values: Any) -> np.ndarray:
    """A variable's values as an array of rows by columns."""
    table = np.column_stack(list(values.values())) if isinstance(values, dict) else np.asarray(values)
    return table.reshape(len(table), -1)


def _agree(again: np.ndarray, fitted: np.ndarray) -> bool:
    if again.shape != fitted.shape:
        return False
    if again.dtype.kind == fitted.dtype.kind == "f":
        largest = np.abs(fitted[np.isfinite(fitted)]).max(initial=0)
        return np.allclose(again, fitted, rtol=_RELATIVE_TOLERANCE, atol=_TOLERANCE_NEAR_ZERO * largest, equal_nan=True)
    both_missing = pd.isna(again) & pd.isna(fitted)
    return bool(((again == fitted) | both_missing).all())
