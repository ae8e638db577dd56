"""A frame under ``entry=``: subjects are at risk from a time at which nothing is measured, and some never come.

The rest of the fit takes a subject's first row as the entry. So each subject gets one more row, at the time of entry,
which has no outcome. Every real visit is then a follow-up visit, and is modelled and weighted like any other.
See "When the first visit is informative too" in the chapter.

`Roles` names the columns by their use. Its ``measurements`` are those that a visit records, and ``history`` those that
the models of visits and of leaving read, of which ``baseline`` must be constant within a subject. In `Rows`, subject i
has the rows from ``starts[i]`` up to ``starts[i + 1]``, and ``refuse(mask, ...)`` raises an error if any row is marked.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from nonignorable._data.formulas import columns_in
from nonignorable._data.rows import Rows
from nonignorable._data.times import same_times
from nonignorable._errors import DataError
from nonignorable.visits.fitting import frame
from nonignorable.visits.fitting.columns import is_missing
from nonignorable.visits.fitting.frame import Roles, Visits
from nonignorable.visits.fitting.sample import by_row


def visits_from_entry(data: pd.DataFrame, roles: Roles, na: str) -> Visits:
    """Check the frame, in which a subject who never came has one row without a time, and add the entries."""
    measurements = [name for name in roles.measurements if name not in roles.baseline]
    rows = frame.checked_rows(data, roles, na, may_be_missing=[roles.time, *measurements])
    has_time = ~is_missing(rows, roles.time)
    never_came = _never_came(rows, roles, na, has_time)
    entry_times = _entry_times(rows, roles)

    is_measured = frame.has_outcome(rows, roles, na, is_visit=has_time)
    is_kept = has_time & ~frame.lacks_limit(rows, roles, na, is_measured)
    if na == "keep_visit":
        frame.refuse_blanks_beside_outcome(rows, roles, is_measured)
        rows = frame.carried_forward(rows, roles.history)
    else:
        for name in measurements:
            is_blank = is_missing(rows, name) & has_time
            if na == "raise":
                remedy = 'Fill in the values, or pass na="drop" to leave those rows out.'
                rows.refuse(is_blank, f"Column {name!r} is missing", remedy)
            is_kept &= ~is_blank
    if not is_kept.any():
        raise DataError("The data have no visits once those with a missing value are dropped.")

    # A subject whose visits are all dropped was still at risk, and stays in the fit as one who never came.
    given_rows = rows.take(np.flatnonzero(is_kept | never_came))
    with_entries = _with_entries(rows, roles, is_kept, entry_times)
    follow_up = np.flatnonzero(~with_entries.is_first)
    has_outcome = is_measured[is_kept]  # by follow-up visit, since those are the kept rows, in the same order
    return Visits(given_rows, with_entries, measured=follow_up[has_outcome])


def _never_came(rows: Rows, roles: Roles, na: str, has_time: np.ndarray) -> np.ndarray:
    """By row, whether it stands for a subject who never came. Any other row without a time is refused, or dropped."""
    is_only_row = np.diff(rows.starts)[rows.subject] == 1
    lacks_outcome = np.zeros(len(rows), bool)
    for name in columns_in(roles.outcome):
        lacks_outcome |= is_missing(rows, name)
    never_came = ~has_time & is_only_row & lacks_outcome
    if not has_time.any():
        raise DataError(f"Column {roles.time!r} has no value in any row, so nobody has a visit. Fill it in.")
    if na != "drop":
        remedy = (
            "Only a subject who never came may lack a time, in a single row that has no outcome either. "
            'Fill in the times, or pass na="drop" to leave those rows out.'
        )
        rows.refuse(~has_time & ~never_came, f"Column {roles.time!r} is missing", remedy)
    return never_came


def _entry_times(rows: Rows, roles: Roles) -> np.ndarray:
    """By subject, the time of entry, which must come before every visit."""
    entries = by_row(rows, "entry", roles.entry, default=np.nan)
    times, entries = same_times(rows.values(roles.time), entries)  # makes equal those that differ only by rounding
    if np.isinf(entries).any():
        raise ValueError(f"entry must be a finite time or the name of a column, not {roles.entry!r}.")
    of_subject = entries[rows.starts[:-1]]
    varies = entries != of_subject[rows.subject]
    rows.refuse(varies, f"Column {roles.entry!r} varies within a subject", "Give each subject one value.")

    problem = f"Column {roles.time!r} has a visit before the entry ({roles.entry!r})"
    rows.refuse(times < entries, problem, "Correct the entry, or remove the earlier visits.")
    problem = f"Column {roles.time!r} has a visit at the very time of entry ({roles.entry!r})"
    remedy = (
        "If everybody was measured on entering, leave out entry. If only some came then, put everybody's entry a "
        "little earlier, such as by a day, so that those visits are modelled too."
    )
    rows.refuse(times == entries, problem, remedy)
    return of_subject


def _with_entries(rows: Rows, roles: Roles, is_kept: np.ndarray, entry_times: np.ndarray) -> Rows:
    """The visits that are kept, with each subject's led by a copy of their first row, at the time of entry.

    The copy carries the columns that are constant within the subject. `history` knows not to read the others.
    """
    first_rows = rows.starts[:-1]
    taken = np.sort(np.concatenate([first_rows, np.flatnonzero(is_kept)]))  # a first row that is kept comes twice
    with_entries = rows.take(taken)
    times = with_entries.values(roles.time).copy()
    times[with_entries.is_first] = entry_times
    table = with_entries.frame.copy()
    table[roles.time] = times
    return replace(with_entries, frame=table)
