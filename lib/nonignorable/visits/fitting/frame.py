"""Which rows of a user's frame are visits, which of those have an outcome, and when each subject was followed.

`Rows` is the frame in order of subject and time. ``rows.subject`` numbers each row's subject from 0, and
``rows.starts[i]`` is the first row of subject i. ``rows.refuse(mask, problem, remedy)`` raises an error that names the
subjects, if any row is marked. ``na`` is the argument of ``fit``: "raise", "drop" or "keep_visit".
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from nonignorable._data.formulas import columns_in
from nonignorable._data.rows import Rows, check_rows
from nonignorable._data.times import same_times
from nonignorable.visits.fitting.columns import is_missing
from nonignorable.visits.fitting.sample import by_row
from nonignorable.visits.fitting.timeline import Timeline

_MOST_BLANK_LIMITS = 0.5  # the share of rows that na="drop" may lose for want of a limit. A judgement
_FEWEST_AT_CLOSE = 5  # subjects who share the last end, for it to be taken as the study's close. A judgement


@dataclass(frozen=True, kw_only=True)
class Roles:
    """What each column of the frame is for. The fields without a comment are the arguments of ``fit``."""

    subject: Hashable
    time: Hashable
    entry: float | str | None
    end: float | str | None
    dropped_out: Hashable | None
    outcome: str  #: the formula's left side
    covariates: Sequence[Hashable]  #: the columns of its right side
    limits: dict[str, str]  #: from "lower" or "upper" to its column, where it is one
    weights: Sequence[Hashable]  #: the column of the user's own weights, or nothing
    history: Sequence[Hashable]  #: the columns that ``intensity`` and ``leaving`` read
    baseline: Sequence[Hashable]  #: those of them that are read outside first() and last(), and so must be constant

    @property
    def follow_up(self) -> list[Hashable]:
        """The columns that say when a subject was followed, and why that ended."""
        columns: list[Hashable] = [name for name in (self.end, self.entry) if isinstance(name, str)]
        if self.dropped_out is not None:
            columns.append(self.dropped_out)
        return columns

    @property
    def measurements(self) -> list[Hashable]:
        """The columns that a visit may leave blank under ``na="keep_visit"``."""
        names = [*columns_in(self.outcome), *self.limits.values(), *self.weights, *self.covariates, *self.history]
        return [name for name in dict.fromkeys(names) if name not in (self.time, *self.follow_up)]


class Visits(NamedTuple):
    """A frame, checked and in order."""

    given_rows: Rows  #: the user's rows that are in use
    rows: Rows  #: the timeline's rows: the same, unless ``entry=`` adds some
    measured: np.ndarray  #: the positions in ``rows`` of the visits with an outcome


def visits_of(data: pd.DataFrame, roles: Roles, na: str) -> Visits:
    """Check a frame in which each subject's first row is the entry visit."""
    # `checked_rows` lets blanks in these columns through. They are dealt with below, where an error can advise better.
    may_be_missing: list[Hashable] = list(roles.limits.values())
    if na == "raise":
        may_be_missing += [roles.time, *columns_in(roles.outcome)]
    elif na == "keep_visit":
        may_be_missing = [roles.time, *roles.measurements]
    rows = checked_rows(data, roles, na, may_be_missing)
    remedy = (
        'Fill in the values, or pass na="drop" to leave those rows out. If they stand for subjects who never came, '
        "pass entry, the time from which each could have."
    )
    rows.refuse(is_missing(rows, roles.time), f"Column {roles.time!r} is missing", remedy)
    is_measured = has_outcome(rows, roles, na, is_visit=np.ones(len(rows), bool))

    is_kept = ~lacks_limit(rows, roles, na, is_measured)
    if na == "keep_visit":
        refuse_blanks_beside_outcome(rows, roles, is_measured)
        rows = carried_forward(rows, roles.history)
        # A subject enters once every column of the history has been recorded. No row was left out for its limit,
        # which only na="drop" allows, so the mask can start afresh.
        is_kept = rows.frame[list(roles.history)].notna().all(axis="columns").to_numpy()
        if not (is_kept & is_measured).any():
            rows.refuse(~is_kept, "A column of the visit model has no recorded value", "Fill it in, or take it out.")
    rows = subset(rows, is_kept)
    return Visits(given_rows=rows, rows=rows, measured=np.flatnonzero(is_measured[is_kept]))


def checked_rows(data: pd.DataFrame, roles: Roles, na: str, may_be_missing: Sequence[Hashable]) -> Rows:
    """The columns in use, checked and sorted."""
    return check_rows(
        data,
        subject=roles.subject,
        time=roles.time,
        outcome=roles.outcome,
        numeric=[*roles.limits.values(), *roles.follow_up, *roles.weights],
        other=[*roles.covariates, *roles.history],
        na="drop" if na == "drop" else "raise",
        may_be_missing=may_be_missing,
        may_be_infinite=list(roles.limits.values()),
    )


def has_outcome(rows: Rows, roles: Roles, na: str, is_visit: np.ndarray) -> np.ndarray:
    """By row, whether it is a visit with an outcome. A visit without one is refused, unless ``na`` allows it."""
    is_measured = is_visit.copy()
    for name in columns_in(roles.outcome):
        is_measured &= ~is_missing(rows, name)
        if not is_measured.any():
            rows.refuse(~is_measured, f"Column {name!r} is missing", "Fill in the values.")
        if na == "raise":
            remedy = 'If those visits took place, pass na="keep_visit"; if not, pass na="drop" to leave those rows out.'
            rows.refuse(is_visit & ~is_measured, f"Column {name!r} is missing", remedy)
    return is_measured


def lacks_limit(rows: Rows, roles: Roles, na: str, is_measured: np.ndarray) -> np.ndarray:
    """By row, whether it has an outcome but a blank limit. Only ``na="drop"`` allows any.

    A limit is often filled in only where it was reached. Dropping the blanks would then leave only censored rows, so
    it is refused if they are most of the data.
    """
    is_blank = np.zeros(len(rows), bool)
    for name in roles.limits.values():
        is_blank |= is_missing(rows, name) & is_measured
    if na == "drop" and is_blank.mean() <= _MOST_BLANK_LIMITS:
        return is_blank
    for side, name in roles.limits.items():
        no_limit = "-np.inf" if side == "lower" else "np.inf"
        remedy = (
            f"Give each row the {side} limit of its assay, whether or not the value reached it. "
            f"For rows whose assay has no such limit, use data[{name!r}] = data[{name!r}].fillna({no_limit})."
        )
        rows.refuse(is_missing(rows, name) & is_measured, f"Column {name!r} is missing", remedy)
    return is_blank


def refuse_blanks_beside_outcome(rows: Rows, roles: Roles, is_measured: np.ndarray) -> None:
    """Under ``na="keep_visit"``, an outcome still needs its covariates and its weight."""
    remedy = "Fill in the values, or blank the outcome there too, which keeps the visit without it."
    for name in (*roles.weights, *roles.covariates):
        rows.refuse(is_missing(rows, name) & is_measured, f"Column {name!r} is missing beside an outcome", remedy)


def carried_forward(rows: Rows, names: Sequence[Hashable]) -> Rows:
    """The rows with each blank in these columns filled by the subject's latest recorded value, if there is one."""
    frame = rows.frame.copy()
    frame[list(names)] = frame[list(names)].groupby(rows.subject).ffill()
    return replace(rows, frame=frame)


def subset(rows: Rows, is_kept: np.ndarray) -> Rows:
    """The rows to keep, with their subjects numbered afresh."""
    if is_kept.all():
        return rows
    taken = rows.take(np.flatnonzero(is_kept))
    kept_subjects, subject = np.unique(taken.subject, return_inverse=True)
    n_lost = rows.n_subjects - len(kept_subjects)
    ids = rows.ids[kept_subjects]
    return replace(taken, subject=subject, ids=ids, n_dropped_subjects=rows.n_dropped_subjects + n_lost)


def timeline_of(rows: Rows, roles: Roles) -> Timeline:
    """Check when each subject's follow-up ended, and why."""
    ends = by_row(rows, "end", roles.end, default=np.nan)
    times, ends = same_times(rows.values(roles.time), ends)  # makes equal those that differ only by rounding
    if isinstance(roles.end, str):
        varies = ends != ends[rows.starts[rows.subject]]
        rows.refuse(varies, f"Column {roles.end!r} varies within a subject", "Give each subject one value.")
    if roles.entry is not None:
        problem = f"The entry ({roles.entry!r}) is after the end of follow-up ({roles.end!r})"
        rows.refuse(rows.is_first & (times > ends), problem, "Correct one of them, or leave those subjects out.")
    problem = f"Column {roles.time!r} has a visit after the end of follow-up ({roles.end!r})"
    rows.refuse(times > ends, problem, "Correct the end, or remove the later visits.")
    if np.isinf(ends).any():  # the waits must be finite, and no visit bears on the time after the study's last
        ends = np.minimum(ends, times.max())
    dropped_out = None if roles.dropped_out is None else _dropped_out(rows, roles.dropped_out, ends)
    return Timeline(rows=rows, times=times, ends=ends, dropped_out=dropped_out, entry_is_visit=roles.entry is None)


def _dropped_out(rows: Rows, name: Hashable, ends: np.ndarray) -> np.ndarray:
    """By row, whether the subject dropped out."""
    values = rows.values(name)
    remedy = "Give 1 or True to a subject who dropped out, and 0 or False to one who died or was followed as planned."
    rows.refuse(~np.isin(values, (0, 1)), f"Column {name!r} is neither 0 nor 1", remedy)
    # This refuses a column that varies within a subject.
    rows.baseline(name, "It says how the subject's follow-up ended, so give it the same value in all their rows.")
    has_left = values == 1

    ends_at_close = rows.is_first & (ends == ends.max())
    if ends_at_close.sum() >= _FEWEST_AT_CLOSE and has_left[ends_at_close].all():
        problem = f"Column {name!r} marks as a dropout everybody who was followed until the last end ({ends.max():g}),"
        rows.refuse(ends_at_close, problem, f"It may be the wrong way round. {remedy}")
    return has_left
