"""From the user's one or two tables to checked rows, follow-up and histories."""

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

_CHANCE = 1e-6  # an order that is rarer than this by chance is taken to be no accident
#: How words for censoring start. They only shape the example in an error, and the fit itself never guesses.
_CENSORED = ("alive", "cens", "lost", "no", "surviv", "withdr", "false")
_ONE_CAUSE = 'Code an event as 1 and censoring as 0, or name competing events as in causes={1: "relapse", 2: "death"}.'


def join(data: pd.DataFrame, subjects: pd.DataFrame, subject: Hashable, names: Iterable[Hashable]) -> pd.DataFrame:
    """``data`` with those of the columns ``names`` that the table of subjects has, matched on the id."""
    data, subjects = as_frame(data), as_frame(subjects, "table of subjects")
    own, ids = factorize(take_columns(subjects, [subject], "table of subjects")[subject])
    code, wanted = factorize(take_columns(data, [subject])[subject])
    if (own < 0).any():
        raise DataError(f"Column {subject!r} is missing in the table of subjects. Fill in the ids or remove the rows.")
    if len(ids) < len(own):
        repeated = listing(ids[np.bincount(own) > 1])
        raise DataError(f"The table of subjects has several rows for {repeated}. Keep one row per subject.")
    places = match_labels(wanted, ids)
    at = np.append(places, -1)[code]
    for strays, has, lacks in (
        (wanted[places < 0], "measurements", "table of subjects"),
        (np.delete(ids, places[places >= 0]), "table of subjects", "measurements"),
    ):
        if len(strays):
            raise DataError(
                f"The ids {listing(strays)} are in the {has} but not in the {lacks}. "
                f"Give both tables the same subjects, spelt alike in column {subject!r}."
            )
    joined = data.copy(deep=False)
    if len(ids) == 0:
        return joined
    present = [name for name in names if isinstance(name, Hashable) and name in subjects.columns]
    for name, column in take_columns(subjects, present, "table of subjects").items():
        values = column.array.take(at, allow_fill=True)
        if name in data.columns:
            ours, theirs = (pd.Series(np.asarray(each, dtype=object)) for each in (data[name], values))
            both = factorize(pd.concat([ours, theirs]))[0].reshape(2, -1)
            if (differs := (both[0] != both[1]) & (both[0] >= 0) & (at >= 0)).any():
                who = listing(wanted[np.unique(code[differs])])
                raise DataError(
                    f"Column {name!r} is in both tables and differs for subjects {who}. Keep it in one table."
                )
        joined[name] = values
    return joined


def measurements(
    data: pd.DataFrame, subject: Hashable, time: Hashable, markers: Sequence[str], *, blanks: bool, **columns: Any
) -> Rows:
    """`check_rows` for one marker or several, which may have ``blanks``."""
    read = [name for marker in markers for name in columns_in(marker)]
    needed = {time, *columns.get("numeric", ()), *columns.get("other", ())}
    may_be_missing = set(read) - needed if blanks else ()
    return check_rows(data, subject=subject, time=time, outcome=markers, may_be_missing=may_be_missing, **columns)


def coded_events(
    data: pd.DataFrame, event: Hashable, causes: Mapping[Any, str] | None
) -> tuple[pd.DataFrame, Mapping[Any, str] | None]:
    """The data and the causes, with numbers for an event that is written in words, as a file's value labels give.

    ``causes`` must then name every word but one, which is that for censoring.
    """
    column = take_columns(data, [event])[event]
    words = [] if column.dtype.kind in "biuf" else column.dropna().unique().tolist()
    if not (words and all(isinstance(word, str) and word[:1].isalpha() for word in words)):
        return data, causes
    unnamed = [word for word in words if word not in (causes or {})]
    if not causes or set(causes) - set(words) or len(unnamed) > 1:
        raise DataError(_advice_on_words(event, sorted(words)))
    codes = dict.fromkeys(unnamed, 0) | {word: code for code, word in enumerate(causes, start=1)}
    coded = data.copy(deep=False)
    coded[event] = column.astype(object).map(codes).astype(float)
    return coded, dict(enumerate(causes.values(), start=1))


def _advice_on_words(event: Hashable, words: list[str]) -> str:
    censored = [word for word in words if word.casefold().startswith(_CENSORED)]
    events = [word for word in words if word not in censored]
    problem = f"Column {event!r} has the words {listing(words, 12)}, and the fit must be told which are events."
    if len(censored) == 1 or len(words) == 1:
        causes = {word: word for word in events}
        return f"{problem} Name every word but that for censoring, as in causes={causes!r}."
    example = censored or ["..."]
    return (
        f"{problem} For one kind of event, replace it by data[{event!r}].isin([...]), with the words that mean an "
        f"event. For several, use one word for all censoring, as by data[{event!r}].astype(object)"
        f".replace({example!r}, 'censored'), and name the rest, as in causes={ {word: word for word in events}!r}."
    )


def histories(rows: Rows, time: Hashable, y: Sequence[np.ndarray], constants: Sequence[Hashable]) -> Histories:
    """The rows as histories, from each marker's values and the columns that may not change."""
    for name in constants:
        rows.baseline(name, "A covariate cannot change over time. Use its value at the start.")
    first = {name: rows.frame[name].array[rows.starts[:-1]] for name in constants}
    return Histories(rows.subject, rows.values(time), np.column_stack(y), pd.DataFrame(first, range(rows.n_subjects)))


def follow_up(
    rows: Rows, time: Hashable, duration: Hashable, entry: Hashable | None
) -> tuple[Rows, np.ndarray | None, np.ndarray]:
    """The rows with their times made comparable, and the start and end of each subject's follow-up.

    If ``entry`` is the column ``time``, each subject starts at their first measurement.
    """
    names = [time, duration, *([] if entry is None else [entry])]
    columns, frame = same_times(*map(rows.values, names)), rows.frame.copy(deep=False)
    for name, values in zip(names, columns, strict=True):
        if (values != rows.values(name)).any():
            frame[name] = values
    rows, times, ends = replace(rows, frame=frame), columns[0], columns[1]
    end = rows.baseline(duration, "Give the length of the subject's whole follow-up in every row.")
    remedy = "Time runs from the start of follow-up, and an event must come after it."
    rows.refuse(ends < 0, f"Column {duration!r} is negative", remedy)
    rows.refuse(
        times > ends,
        f"Column {time!r} has a measurement after the event or censoring ({duration!r})",
        "Give both in the same units, or remove the later measurements.",
    )
    if entry is None:
        return rows, None, end
    if entry == time:
        return rows, np.maximum(times[rows.starts[:-1]], 0), end
    start = rows.baseline(entry, "Give the time at which the subject's follow-up began in every row.")
    rows.refuse(columns[2] < 0, f"Column {entry!r} is negative", "Count all times from one origin, such as birth.")
    remedy = f"Give {duration!r} as the time of the event or censoring, from the same origin as {entry!r}."
    rows.refuse(columns[2] > ends, f"Column {entry!r} is later than the end of follow-up", remedy)
    return rows, start, end


def events(
    rows: Rows, event: Hashable, causes: Mapping[Any, str] | None, at_risk: np.ndarray, duration: Hashable
) -> np.ndarray:
    """By subject, 0 for censoring or else the cause's place in ``causes``, from 1. ``at_risk`` is for how long."""
    codes, known = rows.values(event), [0, *(causes or [1])]
    if (wrong := match_labels(pd.Series(codes), known) < 0).any():
        remedy = "Code censoring as 0, and name every other code in causes." if causes else _ONE_CAUSE
        shown = listing(f"{code:g}" for code in np.unique(codes[wrong]))
        rows.refuse(wrong, f"Column {event!r} has the code {shown}", remedy)
    cause = match_labels(pd.Series(rows.baseline(event, "Give the subject's final status in every row.")), known)
    rows.refuse(
        ((at_risk == 0) & (cause > 0))[rows.subject],
        f"Column {duration!r} has an event at time 0" + (" of follow-up" if rows.values(duration).all() else ""),
        "An event must come after follow-up starts. Correct the times, or leave those subjects out.",
    )
    if not cause.any():
        raise DataError(f"There are no events: column {event!r} is 0 for everyone. Code an event as 1.")
    if absent := [code for k, code in enumerate(known) if k and not (cause == k).any()]:
        raise DataError(f"Column {event!r} never has the code {listing(absent)}. Leave it out of causes.")
    return cause


def refuse_the_future(constants: pd.DataFrame, end: np.ndarray, duration: Hashable, event: Hashable) -> None:
    """Refuse a term that reads the outcome of follow-up, by its name or as a copy in other units or classes."""
    remedy = (
        "Nobody knew that at the start, and a model that is told it finds effects where there are none. Take the term "
        "out. To see whether an effect changes with time, call check()."
    )
    for name in (duration, event):
        if name in constants:
            raise DataError(f"A term reads {name!r}, which is the outcome of follow-up. {remedy}")
    for name, column in constants.items():
        if column.dtype == float:
            for values in (column.to_numpy(), -column.to_numpy()):
                if (np.diff(values[np.lexsort([-values, end])]) >= 0).all():
                    orders = gammaln(len(end) + 1) - gammaln(np.unique(values, return_counts=True)[1] + 1).sum()
                    if orders > -np.log(_CHANCE):
                        raise DataError(f"Column {name!r} is a function of {duration!r}, the follow-up. {remedy}")
