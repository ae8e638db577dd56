"""Checking a user's long table and putting it in a canonical order. Every ``fit`` starts here.

Throughout, ``code`` gives each row's subject as a place in the array ``ids``, and is -1 where the id is missing.
"""

from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nonignorable._data.columns import as_frame, plain, take_columns
from nonignorable._data.formulas import outcome_columns
from nonignorable._data.labels import factorize, missing_texts
from nonignorable._data.long_table import Rows, subjects_error, take_rows
from nonignorable._data.ordering import canonical_order
from nonignorable._data.times import same_times
from nonignorable._errors import DataError, check_choice, listing

__all__ = ["Rows", "check_rows", "refuse_if_not_copied_down"]


class _Roles(NamedTuple):
    """The names of the columns that a fit uses, by what is asked of them."""

    used: list[Hashable]  #: all of them, in the order in which they sort the subjects
    numeric: list[Hashable]  #: those that must hold numbers
    measured: list[Hashable]  #: the time and the outcomes, which belong to a visit and cannot be copied to another


class _Table(NamedTuple):
    """The used columns, still in the user's order."""

    columns: dict[Hashable, Any]  #: each an array of floats or a Categorical
    code: np.ndarray
    ids: np.ndarray


def check_rows(
    data: pd.DataFrame,
    *,
    subject: Hashable | None,
    time: Hashable | None,
    outcome: str | Iterable[str] | None = None,
    numeric: Iterable[Hashable] = (),
    other: Iterable[Hashable] = (),
    na: str = "raise",
    may_be_missing: Collection[Hashable] = (),
    may_be_infinite: Collection[Hashable] = (),
    repeated_times: bool = False,
) -> Rows:
    """Check the columns that a fit uses and return them as `Rows`, leaving ``data`` unchanged.

    Parameters
    ----------
    subject, time
        Column names. With ``subject=None`` each row is a subject.
    outcome
        A formula's left side, or several. Its columns must be numbers unless it holds text to compare them with.
    numeric, other
        The other columns used: those that must be numbers, and those that may be categories.
        Earlier columns lead in ordering the subjects.
    na
        ``"raise"``, or ``"drop"`` to leave out and count the rows with a missing value.
    may_be_missing, may_be_infinite
        Columns in which the method gives such a value a meaning.
    repeated_times
        Whether a subject may have two rows at one time.
    """
    check_choice("na", na, ("raise", "drop"))
    data = as_frame(data)
    roles = _roles(time, outcome, list(numeric), other)
    given = take_columns(data, roles.used)
    id_column = _id_column(data, subject)
    code, ids = factorize(id_column)
    columns = {
        name: plain(column, numeric=name in roles.numeric, subjects=id_column, is_time=name == time)
        for name, column in given.items()
    }
    whole = _Table(columns, code, ids)

    if na == "raise":
        _refuse_missing_ids(id_column, code, subject)
    required = {name: column for name, column in given.items() if name not in may_be_missing}
    position = _complete_rows(whole, required, measured=roles.measured, subject=subject, na=na)
    kept = whole if len(position) == len(data) else _only_rows(whole, position)
    _refuse_infinite(kept, may_be_infinite)
    if time is not None:
        (kept.columns[time],) = same_times(kept.columns[time])

    order = canonical_order(kept.code, list(kept.columns.values()), len(kept.ids))
    ordered = {name: values[order.rows] for name, values in kept.columns.items()}
    rows_per_subject = np.bincount(kept.code)[order.subjects]
    rows = Rows(
        frame=pd.DataFrame(ordered, index=pd.RangeIndex(len(position)), copy=False),
        subject=np.repeat(np.arange(len(kept.ids)), rows_per_subject),
        ids=kept.ids[order.subjects],
        position=position[order.rows],
        index=data.index,
        n_dropped_subjects=len(whole.ids) - len(kept.ids),
        numbered_factors=_numbered_factors(given, roles.numeric),
    )
    if time is not None and not repeated_times:
        _refuse_repeated_times(rows, time)
    return rows


def _roles(
    time: Hashable | None, outcome: str | Iterable[str] | None, numeric: list[Hashable], other: Iterable[Hashable]
) -> _Roles:
    measured: list[Hashable] = [] if time is None else [time]
    must_be_numbers = list(measured)
    left_sides = [outcome] if isinstance(outcome, str) else outcome or ()
    for left_side in left_sides:
        names, may_hold_labels = outcome_columns(left_side)
        measured.extend(names)
        if not may_hold_labels:
            must_be_numbers.extend(names)
    return _Roles(used=[*measured, *numeric, *other], numeric=must_be_numbers + numeric, measured=measured)


def _id_column(data: pd.DataFrame, subject: Hashable | None) -> pd.Series:
    """Each row's id, in data that have rows. Without a ``subject`` column the rows are numbered."""
    column = pd.Series(np.arange(len(data))) if subject is None else take_columns(data, [subject])[subject]
    if len(data) == 0:
        raise DataError("The data have no rows. Check the filter or the file that made them.")
    if column.dtype.kind == "f":
        significant_bits = np.finfo(column.dropna().to_numpy().dtype).nmant + 1
        if column.abs().max() > 2.0**significant_bits:
            raise DataError(
                f"Column {subject!r} holds ids as decimal numbers too long to keep every digit, so subjects may have "
                f"merged. Read it as text, with read_table(path, text=[{subject!r}]), or use .astype(str) if none did."
            )
    return column


def _refuse_missing_ids(id_column: pd.Series, code: np.ndarray, subject: Hashable | None) -> None:
    is_missing = code < 0
    if is_missing.any():
        raise DataError(
            f"Column {subject!r} is missing in the rows labelled {listing(id_column.index[is_missing])}. "
            f"Fill in the ids: if each is written only on its subject's first row, as merged cells leave it, use "
            f"data[{subject!r}] = data[{subject!r}].ffill(). "
            f'Or pass na="drop" to leave those rows out.{_taken_for_missing(id_column)}'
        )


def _complete_rows(
    table: _Table,
    required: Mapping[Hashable, pd.Series],
    *,
    measured: Collection[Hashable],
    subject: Hashable | None,
    na: str,
) -> np.ndarray:
    """The positions of the rows that have an id and every required value. With ``na="raise"`` all rows must.

    ``required`` holds the columns that may not be missing, as the user gave them.
    """
    is_complete = table.code >= 0
    empty_columns = []
    for name, given in required.items():
        values = table.columns[name]
        is_missing = values.isna() if isinstance(values, pd.Categorical) else np.isnan(values)
        if not is_missing.any():
            continue
        if name not in measured:
            refuse_if_not_copied_down(name, values, table.code, table.ids, subject, na)
        if na == "raise":
            remedy = f'Fill in the values, or pass na="drop" to leave those rows out.{_taken_for_missing(given)}'
            if is_missing.all():
                remedy = "It has no value in any row. Fill it in, or leave it out of the call."
            raise subjects_error(f"Column {name!r} is missing", table.ids[table.code[is_missing]], remedy)
        if is_missing.all():
            empty_columns.append(name)
        is_complete &= ~is_missing

    if not is_complete.any():
        message = "The data have no rows once those with a missing value are dropped."
        if empty_columns:
            message += f" Column {listing(empty_columns)} has no value in any row. Fill it in, or leave it out."
        raise DataError(message)
    return np.flatnonzero(is_complete)


def refuse_if_not_copied_down(
    name: Hashable, values: Any, code: np.ndarray, ids: np.ndarray, subject: Hashable | None, na: str
) -> None:
    """Refuse a covariate with missing values that could be filled in from the same subject's other rows.

    Some databases export a baseline covariate on one row of each subject. Dropping the other rows would lose the
    follow-up, so that pattern is refused even with ``na="drop"``.
    """
    has_id = code >= 0
    by_subject = pd.Series(values[has_id]).groupby(code[has_id])
    n_recorded = by_subject.count()
    can_be_filled = (n_recorded > 0) & (n_recorded < by_subject.size())
    if not can_be_filled.any():
        return
    varies_within_subject = by_subject.nunique().max() > 1
    if varies_within_subject:
        return

    fill = f"data[{name!r}] = data.groupby({subject!r})[{name!r}].transform('first')"
    is_on_one_row = n_recorded.max() == 1 and can_be_filled.mean() > 0.5
    if is_on_one_row:
        remedy = f"It is recorded on just one row of each subject. Copy it to the other rows: {fill}"
    elif na == "raise":
        remedy = f'No subject has two values, so copy it within each: {fill}. Or pass na="drop" to lose those rows.'
    else:
        return
    raise subjects_error(f"Column {name!r} is missing", ids[n_recorded.index[can_be_filled]], remedy)


def _taken_for_missing(column: pd.Series) -> str:
    """A sentence for a message, if the column has text such as "NA" that the user may have meant as a label."""
    texts = missing_texts(column)
    return f" The text {listing(texts)} counts as missing: if it is a real label, rename it." if texts else ""


def _only_rows(table: _Table, position: np.ndarray) -> _Table:
    """Some of the rows, with the subjects that are left numbered afresh."""
    code, subjects_left = pd.factorize(table.code[position])
    columns = {name: take_rows(values, position) for name, values in table.columns.items()}
    return _Table(columns, code, table.ids[subjects_left])


def _refuse_infinite(table: _Table, may_be_infinite: Collection[Hashable]) -> None:
    for name, values in table.columns.items():
        if isinstance(values, pd.Categorical) or name in may_be_infinite:
            continue
        is_infinite = np.isinf(values)
        if is_infinite.any():
            ids = table.ids[table.code[is_infinite]]
            raise subjects_error(f"Column {name!r} is infinite", ids, "Give finite values.")


def _refuse_repeated_times(rows: Rows, time: Hashable) -> None:
    gap = np.diff(rows.values(time), prepend=np.nan)
    is_repeated = ~rows.is_first & (gap == 0)
    rows.refuse(is_repeated, f"Column {time!r} has a duplicate visit", "Keep one row per subject and time.")


def _numbered_factors(given: Mapping[Hashable, pd.Series], numeric: Iterable[Hashable]) -> dict[Hashable, np.ndarray]:
    """For each categorical column that is read as numbers: the categories in use, in their order, as numbers."""
    factors = {}
    for name in numeric:
        if isinstance(given[name].dtype, pd.CategoricalDtype):
            categories = given[name].cat.remove_unused_categories().cat.categories
            numbers = plain(pd.Series(categories), numeric=True)
            factors[name] = pd.unique(numbers[~np.isnan(numbers)])
    return factors
