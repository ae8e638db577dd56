"""From the user's one or two tables to checked rows, follow-up and histories.

`Rows` holds the visits by subject and time, and subject i has those from ``starts[i]`` up to ``starts[i + 1]``.
Its ``baseline`` gives a column's one value for each subject, and refuses a column that changes. Its ``refuse`` raises
a `DataError` that names the subjects, if any row is marked.

`Histories` holds each visit's subject number, time and readings, and each subject's *constants*: the columns that do
not change over time. Two helpers turn labels into numbers from 0. ``factorize`` gives each row's code, or -1 for a
blank, and the distinct labels. ``match_labels(a, b)`` gives the position in b of each label in a, or -1 if it has none.
"""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln

from nonignorable._data.columns import as_frame, take_columns
from nonignorable._data.formulas import columns_in
from nonignorable._data.labels import factorize, match_labels
from nonignorable._data.rows import Rows, check_rows
from nonignorable._data.times import same_times
from nonignorable._errors import DataError, listing
from nonignorable.joint.fitting.analysis import Histories

_CHANCE = 1e-6  # An order that is rarer than this by chance is taken to be no accident.
_MOST_WORDS_SHOWN = 12  # In an error.
#: How words for censoring start. They only shape the example in an error, and the fit itself never guesses.
#: "No" must stand as a word, or it would take in "non-survivor" and "nodal relapse".
_CENSORED = re.compile(r"alive|cens|lost|surviv|withdr|false|(no|none)(?![a-z])", re.IGNORECASE)
_ONE_CAUSE = 'Code an event as 1 and censoring as 0, or name competing events as in causes={1: "relapse", 2: "death"}.'


def join(data: pd.DataFrame, subjects: pd.DataFrame, subject: Hashable, names: Iterable[Hashable]) -> pd.DataFrame:
    """``data`` with those of the columns ``names`` that the table of subjects has, matched on the id."""
    data = as_frame(data)
    subjects = as_frame(subjects, "table of subjects")
    subject_ids = _ids_of_subjects(subjects, subject)
    code_of_row, measured_ids = factorize(take_columns(data, [subject])[subject])
    places = match_labels(measured_ids, subject_ids)
    _refuse_strays(measured_ids[places < 0], subject, found_in="measurements", missing_from="table of subjects")
    never_measured = np.delete(subject_ids, places)
    _refuse_strays(never_measured, subject, found_in="table of subjects", missing_from="measurements")

    joined = data.copy(deep=False)
    if len(subject_ids) == 0:
        return joined
    has_id = code_of_row >= 0
    place_of_row = np.where(has_id, places[code_of_row], -1)
    present = [name for name in names if isinstance(name, Hashable) and name in subjects.columns]
    for name, column in take_columns(subjects, present, "table of subjects").items():
        values = column.array.take(place_of_row, allow_fill=True)
        if name in data.columns:
            differs = _disagrees(data[name], values) & has_id
            if differs.any():
                who = listing(measured_ids[np.unique(code_of_row[differs])])
                raise DataError(
                    f"Column {name!r} is in both tables and differs for subjects {who}. Keep it in one table."
                )
        joined[name] = values
    return joined


def _ids_of_subjects(subjects: pd.DataFrame, subject: Hashable) -> np.ndarray:
    """The id of each row of the table of subjects, where none may be missing or repeated."""
    codes, ids = factorize(take_columns(subjects, [subject], "table of subjects")[subject])
    if (codes < 0).any():
        raise DataError(f"Column {subject!r} is missing in the table of subjects. Fill in the ids or remove the rows.")
    if len(ids) < len(codes):
        repeated = listing(ids[np.bincount(codes) > 1])
        raise DataError(f"The table of subjects has several rows for {repeated}. Keep one row per subject.")
    return ids


def _refuse_strays(ids: np.ndarray, subject: Hashable, *, found_in: str, missing_from: str) -> None:
    if len(ids):
        raise DataError(
            f"The ids {listing(ids)} are in the {found_in} but not in the {missing_from}. "
            f"Give both tables the same subjects, spelt alike in column {subject!r}."
        )


def _disagrees(given: pd.Series, joined: Any) -> np.ndarray:
    """Where the measurements' own column has a value, and the table of subjects has another."""
    both = pd.concat([pd.Series(np.asarray(values, dtype=object)) for values in (given, joined)])
    codes, _ = factorize(both)
    given_codes, joined_codes = codes.reshape(2, -1)
    return (given_codes >= 0) & (given_codes != joined_codes)


def measurements(
    data: pd.DataFrame,
    subject: Hashable,
    time: Hashable,
    markers: Sequence[str],
    *,
    blanks: bool,
    numeric: Sequence[Hashable] = (),
    other: Sequence[Hashable] = (),
    na: str = "raise",
) -> Rows:
    """The rows, checked and sorted by subject and time, for one marker or several.

    The columns in ``numeric`` must hold numbers, and those in ``other`` may hold labels. A missing value is refused,
    or its row is dropped if ``na`` is "drop". But with ``blanks``, a column that only the markers read may be missing.
    """
    may_be_missing: set[Hashable] = set()
    if blanks:
        for marker in markers:
            may_be_missing.update(columns_in(marker))
        may_be_missing -= {time, *numeric, *other}
    return check_rows(
        data,
        subject=subject,
        time=time,
        outcome=markers,
        numeric=numeric,
        other=other,
        may_be_missing=may_be_missing,
        na=na,
    )


def coded_events(
    data: pd.DataFrame, event: Hashable, causes: Mapping[Any, str] | None
) -> tuple[pd.DataFrame, Mapping[Any, str] | None]:
    """The data and the causes, with numbers for an event that is written in words, as a file's value labels give.

    ``causes`` must then name every word but one, which is that for censoring.
    """
    column = take_columns(data, [event])[event]
    words = [] if column.dtype.kind in "biuf" else column.dropna().unique().tolist()
    is_in_words = bool(words) and all(isinstance(word, str) and word[:1].isalpha() for word in words)
    if not is_in_words:
        return data, causes
    unnamed = [word for word in words if word not in (causes or {})]
    if not causes or set(causes) - set(words) or len(unnamed) > 1:
        raise DataError(_advice_on_words(event, sorted(words)))
    codes = {word: code for code, word in enumerate(causes, start=1)}
    codes |= dict.fromkeys(unnamed, 0)
    coded = data.copy(deep=False)
    coded[event] = column.astype(object).map(codes).astype(float)
    return coded, dict(enumerate(causes.values(), start=1))


def _advice_on_words(event: Hashable, words: list[str]) -> str:
    """How to pass an event that is written in these words."""
    censored = [word for word in words if _CENSORED.match(word)]
    causes = {word: word for word in words if word not in censored}
    shown = listing(words, _MOST_WORDS_SHOWN)
    problem = f"Column {event!r} has the words {shown}, and the fit must be told which are events."
    if not causes:
        return (
            f"{problem} All of them seem to mean censoring, and a fit needs events. If one is an event, code it as 1."
        )
    if len(censored) == 1:
        return f"{problem} If {censored[0]!r} means censoring, name every other word, as in causes={causes!r}."
    if len(words) == 1:
        return f"{problem} If everyone had this event, pass causes={causes!r}."
    example = censored or ["..."]
    return (
        f"{problem} For one kind of event, replace it by data[{event!r}].isin([...]), with the words that mean an "
        f"event. For several, use one word for all censoring, as by data[{event!r}].astype(object)"
        f".replace({example!r}, 'censored'), and name the rest, as in causes={causes!r}."
    )


def histories(rows: Rows, time: Hashable, y: Sequence[np.ndarray], constants: Sequence[Hashable]) -> Histories:
    """The rows as histories, from each marker's values and the columns that may not change."""
    for name in constants:
        rows.baseline(name, "A covariate cannot change over time. Use its value at the start.")
    first_rows = rows.starts[:-1]
    by_subject = pd.DataFrame({name: rows.frame[name].array[first_rows] for name in constants}, range(rows.n_subjects))
    return Histories(rows.subject, rows.values(time), np.column_stack(y), by_subject)


def follow_up(
    rows: Rows, time: Hashable, duration: Hashable, entry: Hashable | None
) -> tuple[Rows, np.ndarray | None, np.ndarray]:
    """The rows with their times made comparable, and the start and end of each subject's follow-up.

    ``entry`` names the time at which each subject joined the study, and without it the start is None. If it is the
    column ``time``, each subject starts at their first measurement, or at 0 if that measurement was before 0.
    """
    rows = _with_same_times(rows, [time, duration] if entry is None else [time, duration, entry])
    times = rows.values(time)
    end_by_row = rows.values(duration)
    end = rows.baseline(duration, "Give the length of the subject's whole follow-up in every row.")
    rows.refuse(
        end_by_row < 0,
        f"Column {duration!r} is negative",
        "Time runs from the start of follow-up, and an event must come after it.",
    )
    rows.refuse(
        times > end_by_row,
        f"Column {time!r} has a measurement after the event or censoring ({duration!r})",
        "Give both in the same units, or remove the later measurements.",
    )
    if entry is None:
        return rows, None, end
    if entry == time:
        return rows, np.maximum(times[rows.starts[:-1]], 0), end

    start_by_row = rows.values(entry)
    start = rows.baseline(entry, "Give the time at which the subject's follow-up began in every row.")
    rows.refuse(start_by_row < 0, f"Column {entry!r} is negative", "Count all times from one origin, such as birth.")
    rows.refuse(
        start_by_row > end_by_row,
        f"Column {entry!r} is later than the end of follow-up",
        f"Give {duration!r} as the time of the event or censoring, from the same origin as {entry!r}.",
    )
    return rows, start, end


def _with_same_times(rows: Rows, names: list[Hashable]) -> Rows:
    """The rows, with the times in these columns made equal where they differ only by rounding."""
    frame = rows.frame.copy(deep=False)
    given = [rows.values(name) for name in names]
    for name, before, after in zip(names, given, same_times(*given), strict=True):
        if (after != before).any():
            frame[name] = after
    return replace(rows, frame=frame)


def events(
    rows: Rows, event: Hashable, causes: Mapping[Any, str] | None, time_at_risk: np.ndarray, duration: Hashable
) -> np.ndarray:
    """By subject, 0 for censoring or else the cause's place in ``causes``, from 1."""
    known_codes = [0, *(causes or [1])]
    codes = rows.values(event)
    is_unknown = match_labels(pd.Series(codes), known_codes) < 0
    if is_unknown.any():
        remedy = "Code censoring as 0, and name every other code in causes." if causes else _ONE_CAUSE
        shown = listing(f"{code:g}" for code in np.unique(codes[is_unknown]))
        rows.refuse(is_unknown, f"Column {event!r} has the code {shown}", remedy)
    status = rows.baseline(event, "Give the subject's final status in every row.")
    cause = match_labels(pd.Series(status), known_codes)

    is_instant = (time_at_risk == 0) & (cause > 0)
    has_zero_duration = not rows.values(duration).all()  # If not, such an event is at the time of a late entry.
    when = "time 0" if has_zero_duration else "time 0 of follow-up"
    rows.refuse(
        is_instant[rows.subject],
        f"Column {duration!r} has an event at {when}",
        "An event must come after follow-up starts. Correct the times, or leave those subjects out.",
    )
    if not cause.any():
        raise DataError(f"There are no events: column {event!r} is 0 for everyone. Code an event as 1.")
    absent = [code for place, code in enumerate(known_codes[1:], start=1) if place not in cause]
    if absent:
        raise DataError(f"Column {event!r} never has the code {listing(absent)}. Leave it out of causes.")
    return cause


def refuse_the_future(
    constants: pd.DataFrame, end: np.ndarray, duration: Hashable, event: Hashable, start: np.ndarray | None = None
) -> None:
    """Refuse a term that reads the outcome of follow-up, by its name or as a copy in other units or classes."""
    remedy = (
        "Nobody knew that at the start, and a model that is told it finds effects where there are none. Take the term "
        "out. To see whether an effect changes with time, call check()."
    )
    for name in (duration, event):
        if name in constants:
            raise DataError(f"A term reads {name!r}, which is the outcome of follow-up. {remedy}")
    for name, column in constants.items():
        if not _is_function_of(column, end):
            continue
        # On a scale of age, a young cohort may all leave before an old one does. But the cohort was known at entry.
        is_known_at_entry = start is not None and _is_function_of(column, start)
        if not is_known_at_entry:
            raise DataError(f"Column {name!r} is a function of {duration!r}, the follow-up. {remedy}")


def _is_function_of(column: pd.Series, times: np.ndarray) -> bool:
    """Whether a column's numbers only rise or only fall with the times, or its labels name ranges of them."""
    if column.dtype == float:  # as every column of numbers or flags is, once its rows are checked
        values = column.to_numpy()
        return _rises_with(values, times) or _rises_with(-values, times)
    codes, labels = factorize(column)
    mean_time_of_label = np.bincount(codes, times) / np.bincount(codes)
    rank_of_label = mean_time_of_label.argsort().argsort()
    # We chose the labels' order to suit the times, so each of their k! orders was a chance of an accident.
    return _rises_with(rank_of_label[codes], times, log_tries=gammaln(len(labels) + 1))


def _rises_with(values: np.ndarray, times: np.ndarray, log_tries: float = 0.0) -> bool:
    """Whether the values are a function of the times that never falls, beyond what chance could bring about."""
    # Among equal times the values are put in falling order, so that any difference between them shows as a fall.
    in_order = values[np.lexsort([-values, times])]
    if (np.diff(in_order) < 0).any():
        return False
    # By chance alone the values would be in order once in n! / (the product of each tie's factorial) times.
    _, n_tied = np.unique(values, return_counts=True)
    log_orderings = gammaln(len(values) + 1) - gammaln(n_tied + 1).sum()
    return bool(log_orderings - log_tries > -np.log(_CHANCE))
