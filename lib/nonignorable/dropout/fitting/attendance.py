"""From a user's rows to the status of every subject at every scheduled visit.

`read_rows` checks the frame and gives a `Rows`, which is sorted by subject and then by time. Its ``subject`` numbers
each row's subject from 0, its ``position`` is each row's place in the user's frame, and subject i's rows begin at
``starts[i]``. Its method ``refuse`` raises an error that names the subjects of the marked rows, if any are marked.

`attend` then puts those rows on the *schedule*, the times at which everyone was due. A *visit* is a place in the
schedule, from 0, and a row counts for it if it is within the *window* on either side. The statuses are those of the
chapter's section "The missed visits". Times that differ only by rounding are made equal by `same_times`.
"""

import math
import numbers
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from nonignorable._data import labels
from nonignorable._data.columns import take_columns
from nonignorable._data.formulas import columns_in, response
from nonignorable._data.rows import Rows, check_rows, refuse_if_not_copied_down
from nonignorable._data.times import same_times
from nonignorable._errors import DataError, listing
from nonignorable.dropout.maths import status

MOST_VISITS = 1000  #: More than any study schedules, so the times must be irregular. It is a judgement.
# A time is rare, and is not taken to be scheduled, if under this share of the remaining subjects have a row at it. If
# too many of the rows are at rare times, the data suggest no schedule at all. Both are judgements.
_RARE = 0.2
_MOST_ROWS_AT_RARE_TIMES = 0.5
_ROUNDING = 1e-9  # a number that exceeds a round one by less than this is not rounded up


@dataclass(frozen=True)
class Attendance:
    """Tables of subjects by scheduled visits. They hold numbers of rows, and -1 where there is none."""

    times: np.ndarray  #: the schedule
    row: np.ndarray  #: the visit's row: of several in its window, the nearest that has an outcome
    punctual: np.ndarray  #: whether that row is at the scheduled time itself
    latest: np.ndarray  #: the last row with an outcome at any earlier visit
    status: np.ndarray  #: not a row, but a code of `status`: observed, gap, dropout, or gone after the dropout

    def source(self, column: pd.Series, subject: np.ndarray) -> np.ndarray:
        """The row from which to read a column, as subjects by visits, and -1 where its value is unknown.

        ``column`` and ``subject`` have a value for each row. A missed visit may have no row, or a blank one. If the
        column depends only on the subject, as the arm does, another of that subject's rows stands in. If it depends
        only on the time, another subject's row at that scheduled time does.
        """
        value_codes, _ = pd.factorize(column)
        code = np.append(value_codes, -1)  # so that row -1, which is no row, has the code of a missing value
        known = np.flatnonzero(code >= 0)
        row_of_subject = np.full(len(self.row), -1)
        row_of_subject[subject[known]] = known  # any one of their rows that has a value
        depends_only_on_subject = (code[known] == code[row_of_subject[subject[known]]]).all()
        if depends_only_on_subject:
            return np.broadcast_to(row_of_subject[:, None], self.row.shape)

        row = np.where(code[self.row] >= 0, self.row, -1)
        punctual_row = np.where(self.punctual, row, -1)
        row_of_visit = punctual_row.max(axis=0)  # any one will do, and the largest is -1 only if there is none
        depends_only_on_time = ((code[punctual_row] == code[row_of_visit]) | (punctual_row < 0)).all()
        if depends_only_on_time:
            return np.where(row < 0, row_of_visit, row)
        return row


class _Placement(NamedTuple):
    """The rows, on the schedule."""

    times: np.ndarray  #: the scheduled ones
    visit: np.ndarray  #: which of them each row belongs to
    distance: np.ndarray  #: and how far from it the row is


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
    y = response(outcome, rows)
    unusable = np.zeros(len(data), dtype=bool)
    for name in covariates:
        lacking = rows.frame[name].isna().to_numpy() & ~np.isnan(y)
        if lacking.any():
            refuse_if_not_copied_down(name, rows.frame[name].to_numpy(), rows.subject, rows.ids, subject, na)
        if na == "raise":
            remedy = 'Fill in the values, or pass na="drop" to treat those visits as missed.'
            rows.refuse(lacking, f"Column {name!r} is missing", remedy)
        unusable[rows.position[lacking]] = True
    if unusable.any():  # blanking their times makes `check_rows` drop those rows, and count them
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
    label_of_code = np.array([*distinct, None], dtype=object)  # a missing value has the code -1, and so gets the None
    return pd.Series(label_of_code[codes], name=column.name).infer_objects()


def groups_of(data: pd.DataFrame, rows: Rows, name: Hashable) -> pd.Categorical:
    """Each subject's value of a column of the user's frame, which must have just one."""
    column = take_columns(data, [name])[name]
    by_subject = cleaned(column.iloc[rows.position].reset_index(drop=True)).groupby(rows.subject)
    lacks_one_value = by_subject.nunique().to_numpy() != 1
    rows.refuse(lacks_one_value[rows.subject], f"Column {name!r} varies or is missing", "Give each subject one value.")
    return pd.Categorical(by_subject.first()).remove_unused_categories()


def spread_groups(data: pd.DataFrame, rows: Rows, by: Hashable | None) -> pd.Categorical:
    """The groups that each have their own spread. Without ``by``, all the subjects are in one."""
    if by is None:
        return pd.Categorical(np.zeros(rows.n_subjects))
    if not isinstance(by, Hashable):
        raise ValueError(f'by must be the name of one column, such as "arm", not {by!r}.')
    return groups_of(data, rows, by)


def attend(
    rows: Rows,
    y: np.ndarray,
    time: Hashable,
    schedule: Sequence[float] | None,
    dropped_at: Hashable | None = None,
    window: float | None = None,
) -> Attendance:
    """Classify every scheduled visit. An absent row and a missing outcome mean the same."""
    has_outcome = ~np.isnan(y)
    placement = _place(rows, has_outcome, time, schedule, window)
    shape = (rows.n_subjects, len(placement.times))
    entry = np.ravel_multi_index((rows.subject, placement.visit), shape)  # each row's place in a flattened table

    # Sort by entry, then with the outcomes before the blanks, and then by distance. Each entry takes its first row.
    best_first = np.lexsort([placement.distance, ~has_outcome, entry])
    starts_entry = np.diff(entry[best_first], prepend=-1) > 0
    best = best_first[starts_entry]
    row = np.full(shape, -1)
    row.flat[entry[best]] = best

    last_outcome = np.full(shape, -1)  # the last row with an outcome in each visit's window
    np.maximum.at(last_outcome.ravel(), entry[has_outcome], np.flatnonzero(has_outcome))
    at_previous_visit = np.column_stack([np.full(rows.n_subjects, -1), last_outcome[:, :-1]])
    left = None if dropped_at is None else _visits_of_leaving(rows, has_outcome, time, dropped_at, placement)
    return Attendance(
        times=placement.times,
        row=row,
        punctual=(row >= 0) & (placement.distance[row] == 0),
        latest=np.maximum.accumulate(at_previous_visit, axis=1),  # a subject's later rows have larger numbers
        status=status.classify(last_outcome >= 0, left),
    )


def _visits_of_leaving(
    rows: Rows, has_outcome: np.ndarray, time: Hashable, dropped_at: Hashable, placement: _Placement
) -> np.ndarray:
    """The number of each subject's first visit that was due at or after their recorded dropout.

    Someone who stayed has no time of leaving. It is taken as infinite, which gives a number past the last visit.
    """
    recorded = np.nan_to_num(rows.values(dropped_at), nan=np.inf, posinf=np.inf)
    time_of_leaving, due = same_times(recorded, placement.times)
    by_subject = time_of_leaving[rows.starts[:-1]]
    remedy = "Give each subject one value, or none if they stayed."
    rows.refuse(time_of_leaving != by_subject[rows.subject], f"Column {dropped_at!r} varies within a subject", remedy)

    left = np.searchsorted(due, by_subject)
    attended_that_visit = has_outcome & (placement.visit == left[rows.subject])
    came_early = attended_that_visit & (placement.distance > 0) & (rows.values(time) < time_of_leaving)
    left[np.unique(rows.subject[came_early])] += 1  # they came early in that visit's window, and then left
    is_too_late = has_outcome & (placement.visit >= left[rows.subject])
    remedy = "That column must hold the time of leaving, and be blank, not 0, for those who stayed."
    rows.refuse(is_too_late, f"There is an outcome at or after the dropout ({dropped_at!r})", remedy)
    return left


def _place(
    rows: Rows, has_outcome: np.ndarray, time: Hashable, schedule: Sequence[float] | None, window: float | None
) -> _Placement:
    """Give each row to the nearest scheduled visit, and refuse those that are outside its window."""
    if window is not None and not (isinstance(window, numbers.Real) and 0 <= window < math.inf):
        raise ValueError(f"window must be a length of time, such as 0.5, not {window!r}.")
    due = _usual_times(rows, time, window) if schedule is None else _check_schedule(schedule)
    if len(due) > MOST_VISITS:
        raise DataError(f"The schedule has {len(due):,} visits, and the limit is {MOST_VISITS:,}.")
    reach = window or 0.0
    midpoints = (due[1:] + due[:-1]) / 2
    actual, due, midpoints, opens, closes = same_times(rows.values(time), due, midpoints, due - reach, due + reach)

    visit = _nearest_visits(rows.subject, actual, has_outcome, midpoints)
    distance = np.abs(actual - due[visit])
    is_off = (actual < opens[visit]) | (actual > closes[visit])
    remedy = f"Pass window={_round_up(distance.max()):g} to count each for the nearest visit, or remove those rows."
    rows.refuse(is_off, f"Column {time!r} is off the schedule, at {listing(np.unique(actual[is_off]))},", remedy)
    return _Placement(due, visit, distance)


def _nearest_visits(
    subject: np.ndarray, actual: np.ndarray, has_outcome: np.ndarray, midpoints: np.ndarray
) -> np.ndarray:
    """The number of the visit nearest to each row's ``actual`` time. ``midpoints`` lie halfway between the visits.

    A row that is just halfway counts for the earlier visit, unless the subject has an outcome for that one already.
    With visits due at 0, 4 and 8, outcomes at 0, 2 and 6 therefore attend all three.
    """
    visit = np.searchsorted(midpoints, actual)  # which gives a halfway row the earlier visit
    for earlier in np.flatnonzero(np.isin(midpoints, actual)):  # in order, since a row that moves attends the next
        is_halfway = actual == midpoints[earlier]
        attenders = subject[(visit == earlier) & has_outcome & ~is_halfway]
        visit[is_halfway & np.isin(subject, attenders)] += 1
    return visit


def _usual_times(rows: Rows, time: Hashable, window: float | None) -> np.ndarray:
    """The schedule that the data suggest: the times at which a fair share of the remaining subjects have a row.

    Rows at rare times are left for the windows to catch. They are refused if there is no window, or if they are most of
    the rows.
    """
    times, visit = np.unique(rows.values(time), return_inverse=True)
    last_visits = visit[rows.starts[1:] - 1]
    remaining = np.bincount(last_visits)[::-1].cumsum()[::-1]  # subjects with a row at or after each time
    is_rare = np.bincount(visit) < _RARE * remaining
    if window is None or is_rare[visit].mean() > _MOST_ROWS_AT_RARE_TIMES:
        problem = f"Column {time!r} seems off the schedule: few subjects have a row at {listing(times[is_rare])}, as"
        remedy = "Say when everyone was due with schedule=[...], and how near a visit must be to count with window=."
        rows.refuse(is_rare[visit], problem, remedy)
        return times
    if (np.diff(times[~is_rare]) < window).any():
        raise DataError(f"Column {time!r} has common values less than a window apart. Give the schedule=[...].")
    return times[~is_rare]


def _round_up(value: float) -> float:
    """To three significant figures."""
    step = 10.0 ** (math.floor(math.log10(value or 1)) - 2)
    return math.ceil(value / step - _ROUNDING) * step


def _check_schedule(schedule: Sequence[float]) -> np.ndarray:
    try:
        (times,) = same_times(np.sort(np.array(schedule, dtype=float)))
    except (TypeError, ValueError):
        times = np.empty(0)
    if times.ndim != 1 or not len(times) or not np.isfinite(times).all() or not np.diff(times).all():
        raise ValueError(f"schedule must list the distinct times of the visits, such as [0, 4, 8], not {schedule!r}.")
    return times
