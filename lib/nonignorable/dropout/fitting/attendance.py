"""From a user's rows to the status of every subject at every scheduled visit."""

import math
import numbers
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nonignorable._data import labels
from nonignorable._data.columns import take_columns
from nonignorable._data.formulas import columns_in, response
from nonignorable._data.rows import Rows, _refuse_if_not_copied_down, check_rows
from nonignorable._data.times import same_times
from nonignorable._errors import DataError, listing
from nonignorable.dropout.maths import status

MOST_VISITS = 1000
_RARE = 0.2  # a time with rows for a smaller share of the remaining subjects is not taken to be scheduled


@dataclass(frozen=True)
class Attendance:
    """Tables of subjects by scheduled visits. They hold numbers of rows, and -1 where there is none."""

    times: np.ndarray  #: the schedule
    row: np.ndarray  #: the visit's row: of several in its window, the nearest that has an outcome
    punctual: np.ndarray  #: whether that row is at the scheduled time itself
    latest: np.ndarray  #: the last row with an outcome at any earlier visit
    status: np.ndarray

    def source(self, column: pd.Series, subject: np.ndarray) -> np.ndarray:
        """The row that gives a column at each visit. One that depends only on the subject or the time is filled in."""
        code = np.append(pd.factorize(column)[0], -1)
        known = np.flatnonzero(code >= 0)
        own = np.full(len(self.row), -1)
        own[subject[known]] = known
        if (code[known] == code[own[subject[known]]]).all():
            return np.broadcast_to(own[:, None], self.row.shape)
        row = np.where(code[self.row] >= 0, self.row, -1)
        due = np.where(self.punctual, row, -1)
        common = due.max(axis=0)
        return np.where(row < 0, common, row) if ((code[due] == code[common]) | (due < 0)).all() else row


def read_rows(
    data: pd.DataFrame,
    outcome: str,
    covariates: Sequence[str],
    *,
    subject: Hashable,
    time: Hashable,
    dropped_at: Hashable | None,
    na: str,
) -> tuple[Rows, np.ndarray]:
    """The checked rows and their outcomes. A row without an outcome is kept, and may lack covariates too."""
    numeric = [] if dropped_at is None else [dropped_at]
    optional = {*columns_in(outcome), *numeric, *covariates} - {time}

    def check(frame: pd.DataFrame) -> Rows:
        return check_rows(
            frame,
            subject=subject,
            time=time,
            outcome=outcome,
            numeric=numeric,
            other=covariates,
            na=na,
            may_be_missing=optional,
        )

    rows = check(data)
    y, unusable = response(outcome, rows), np.zeros(len(data), dtype=bool)
    for name in covariates:
        lacking = rows.frame[name].isna().to_numpy() & ~np.isnan(y)
        if lacking.any():
            _refuse_if_not_copied_down(name, rows.frame[name].to_numpy(), rows.subject, rows.ids, subject, na)
        if na == "raise":
            remedy = 'Fill in the values, or pass na="drop" to treat those visits as missed.'
            rows.refuse(lacking, f"Column {name!r} is missing", remedy)
        unusable[rows.position[lacking]] = True
    if unusable.any():
        blanked = data.copy()
        times = data[time] if data[time].dtype == "category" else data[time].astype(object)
        blanked[time] = times.where(~unusable, np.nan).array
        rows = check(blanked)
        y = response(outcome, rows)
    if np.isnan(y).all():
        raise DataError(f"The outcome {outcome!r} is missing in every row. Check the column.")
    return rows, y


def cleaned(column: pd.Series) -> pd.Series:
    """A column of the user's with any labels as the fit reads them, so that ``"A "`` is ``"A"``."""
    if column.dtype == "category":
        return pd.Series(labels.categorical(column), name=column.name)
    if column.dtype.kind != "O":
        return column
    codes, distinct = labels.factorize(column)
    return pd.Series(np.array([*distinct, None], dtype=object)[codes], name=column.name).infer_objects()


def groups_of(data: pd.DataFrame, rows: Rows, name: Hashable) -> pd.Categorical:
    """Each subject's value of a column of the user's frame, which must have just one."""
    column = take_columns(data, [name])[name]
    own = cleaned(column.iloc[rows.position].reset_index(drop=True)).groupby(rows.subject)
    bad = own.nunique().to_numpy() != 1
    rows.refuse(bad[rows.subject], f"Column {name!r} varies or is missing", "Give each subject one value.")
    return pd.Categorical(own.first()).remove_unused_categories()


def attend(
    rows: Rows,
    y: np.ndarray,
    time: Hashable,
    schedule: Sequence[float] | None,
    dropped_at: Hashable | None = None,
    window: float | None = None,
) -> Attendance:
    """Classify every scheduled visit. An absent row and a missing outcome mean the same."""
    has, shape = ~np.isnan(y), rows.n_subjects
    times, visit, distance = _place(rows, has, time, schedule, window)
    cell, row, last = rows.subject * len(times) + visit, *np.full((2, shape * len(times)), -1)
    order = np.lexsort([distance, ~has, cell])
    best = order[np.diff(cell[order], prepend=-1) > 0]
    row[cell[best]] = best
    np.maximum.at(last, cell[has], np.flatnonzero(has))
    row, last = row.reshape(shape, -1), last.reshape(shape, -1)
    latest = np.maximum.accumulate(np.column_stack([np.full(shape, -1), last[:, :-1]]), axis=1)
    left = None
    if dropped_at is not None:
        when, due = same_times(np.nan_to_num(rows.values(dropped_at), nan=np.inf, posinf=np.inf), times)
        first = when[rows.starts[:-1]]
        remedy = "Give each subject one value, or none if they stayed."
        rows.refuse(when != first[rows.subject], f"Column {dropped_at!r} varies within a subject", remedy)
        left = np.searchsorted(due, first)
        early = has & (visit == left[rows.subject]) & (distance > 0) & (rows.values(time) < when)
        left[np.unique(rows.subject[early])] += 1  # they came early in that visit's window, and then left
        late = has & (visit >= left[rows.subject])
        remedy = "That column must hold the time of leaving, and be blank, not 0, for those who stayed."
        rows.refuse(late, f"There is an outcome at or after the dropout ({dropped_at!r})", remedy)
    return Attendance(times, row, (row >= 0) & (distance[row] == 0), latest, status.classify(last >= 0, left))


def _place(
    rows: Rows, has: np.ndarray, time: Hashable, schedule: Sequence[float] | None, window: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The scheduled times, which of them each row belongs to, and how far from it the row is."""
    if window is not None and not (isinstance(window, numbers.Real) and 0 <= window < math.inf):
        raise ValueError(f"window must be a length of time, such as 0.5, not {window!r}.")
    t, times = rows.values(time), _usual_times(rows, time, window) if schedule is None else _check_schedule(schedule)
    if len(times) > MOST_VISITS:
        raise DataError(f"The schedule has {len(times):,} visits, and the limit is {MOST_VISITS:,}.")
    reach = window or 0.0
    t, times, middles, opens, closes = same_times(t, times, (times[1:] + times[:-1]) / 2, times - reach, times + reach)
    visit = np.searchsorted(middles, t)
    # A row halfway between two visits counts for the earlier, unless the subject has attended that one already.
    again = ~rows.is_first & (np.diff(visit, prepend=-1) == 0) & np.roll(has, 1)
    visit += again & np.isin(t, middles)
    off, distance = (t < opens[visit]) | (t > closes[visit]), np.abs(t - times[visit])
    remedy = f"Pass window={_round_up(distance.max()):g} to count each for the nearest visit, or remove those rows."
    rows.refuse(off, f"Column {time!r} is off the schedule, at {listing(np.unique(t[off]))},", remedy)
    return times, visit, distance


def _usual_times(rows: Rows, time: Hashable, window: float | None) -> np.ndarray:
    """The schedule that the data suggest: the times at which a fair share of the remaining subjects have a row."""
    t = rows.values(time)
    times, visit = np.unique(t, return_inverse=True)
    remaining = np.bincount(visit[rows.starts[1:] - 1])[::-1].cumsum()[::-1]
    rare = np.bincount(visit) < _RARE * remaining
    if window is None or rare[visit].mean() > 0.5:
        problem = f"Column {time!r} seems off the schedule: few subjects have a row at {listing(times[rare])}, as"
        remedy = "Say when everyone was due with schedule=[...], and how near a visit must be to count with window=."
        rows.refuse(rare[visit], problem, remedy)
        return times
    if (np.diff(times[~rare]) < window).any():
        raise DataError(f"Column {time!r} has common values less than a window apart. Give the schedule=[...].")
    return times[~rare]


def _round_up(value: float) -> float:
    step = 10.0 ** (math.floor(math.log10(value or 1)) - 2)
    return math.ceil(value / step - 1e-9) * step


def _check_schedule(schedule: Sequence[float]) -> np.ndarray:
    try:
        (times,) = same_times(np.sort(np.array(schedule, dtype=float)))
    except (TypeError, ValueError):
        times = np.empty(0)
    if times.ndim != 1 or not len(times) or not np.isfinite(times).all() or not np.diff(times).all():
        raise ValueError(f"schedule must list the distinct times of the visits, such as [0, 4, 8], not {schedule!r}.")
    return times
