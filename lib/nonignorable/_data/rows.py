"""A long table, checked and put in a canonical order. Every ``fit`` starts here."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nonignorable._data.columns import as_frame, plain, take_columns
from nonignorable._data.formulas import outcome_columns
from nonignorable._data.labels import factorize, missing_texts
from nonignorable._data.times import same_times
from nonignorable._errors import DataError, check_choice, listing


@dataclass(frozen=True)
class Rows:
    """The rows that a fit uses, with each subject's rows together and in time order.

    Subjects are ordered by what their rows hold and not by their ids, so that even a seeded
    resample is the same for any row order and any labelling.
    """

    frame: pd.DataFrame  #: the used columns, as floats or categories, on a RangeIndex
    subject: np.ndarray  #: each row's subject, numbered from 0 in the order of the rows
    ids: np.ndarray  #: each subject's id
    position: np.ndarray  #: each row's position in the user's frame
    index: pd.Index  #: the user's index, dropped rows included
    n_dropped_subjects: int
    #: For a categorical column that had to be read as numbers, such as the time: its categories, as numbers
    numbered_factors: Mapping[Hashable, np.ndarray] = field(default_factory=dict)

    @property
    def n_subjects(self) -> int:
        return len(self.ids)

    @property
    def n_dropped(self) -> int:
        return len(self.index) - len(self.frame)

    @cached_property
    def starts(self) -> np.ndarray:
        """Subject ``i`` has the rows from ``starts[i]`` up to ``starts[i + 1]``."""
        return np.searchsorted(self.subject, np.arange(self.n_subjects + 1))

    @cached_property
    def is_first(self) -> np.ndarray:
        """Whether each row is its subject's first."""
        return np.diff(self.subject, prepend=-1) > 0

    @cached_property
    def order_given(self) -> np.ndarray:
        """The subjects' numbers, in the order of the user's frame."""
        return np.argsort(np.minimum.reduceat(self.position, self.starts[:-1]))

    def __len__(self) -> int:
        return len(self.frame)

    def values(self, column: Hashable) -> np.ndarray:
        """A column as an array."""
        return self.frame[column].to_numpy()

    def take(self, at: np.ndarray) -> "Rows":
        """The rows numbered ``at``, less the categories that only other rows had. Subjects keep their numbers."""
        columns = {name: _take(column.values, at) for name, column in self.frame.items()}
        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(at)), copy=False)
        return replace(self, frame=frame, subject=self.subject[at], position=self.position[at])

    def refuse(self, bad: np.ndarray, problem: str, remedy: str) -> None:
        """Raise `DataError`, naming the first subjects, if any row is ``bad``."""
        if bad.any():
            raise _error(problem, self.ids[self.subject[bad][np.argsort(self.position[bad])]], remedy)

    def baseline(self, column: Hashable, remedy: str = "Give each subject one value.") -> np.ndarray:
        """One value per subject of a column that may not vary within a subject."""
        values = self.values(column)
        first = values[self.starts[:-1]]
        self.refuse(values != first[self.subject], f"Column {column!r} varies within a subject", remedy)
        return first

    def on_index(self, values: np.ndarray, name: str) -> pd.Series:
        """Values by row, back in the user's order and on the user's index. Dropped rows get NaN."""
        restored = np.full(len(self.index), np.nan)
        restored[self.position] = values
        return pd.Series(restored, index=self.index, name=name)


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
    data, times, numeric = as_frame(data), [] if time is None else [time], list(numeric)
    sides = [outcome_columns(side) for side in ([outcome] if isinstance(outcome, str) else outcome or ())]
    numbers = [*times, *(name for names, has_labels in sides if not has_labels for name in names), *numeric]
    source = take_columns(data, [*times, *(name for names, _ in sides for name in names), *numeric, *other])
    ids = pd.Series(np.arange(len(data))) if subject is None else take_columns(data, [subject])[subject]
    if len(data) == 0:
        raise DataError("The data have no rows. Check the filter or the file that made them.")
    code, labels = factorize(ids)
    if ids.dtype.kind == "f" and ids.abs().max() > 2.0 ** (np.finfo(ids.dropna().to_numpy().dtype).nmant + 1):
        raise DataError(
            f"Column {subject!r} holds ids as decimal numbers too long to keep every digit, so subjects may have "
            f"merged. Read it as text, with read_table(path, text=[{subject!r}]), or use .astype(str) if none did."
        )
    columns = {
        name: plain(column, numeric=name in numbers, subjects=ids, is_time=name == time)
        for name, column in source.items()
    }
    measured = [*times, *(name for names, _ in sides for name in names)]

    keep = code >= 0
    if na == "raise" and not keep.all():
        raise DataError(
            f"Column {subject!r} is missing in the rows labelled {listing(data.index[~keep])}. "
            f"Fill in the ids: if each is written only on its subject's first row, as merged cells leave it, use "
            f"data[{subject!r}] = data[{subject!r}].ffill(). "
            f'Or pass na="drop" to leave those rows out.{_taken_for_missing(ids)}'
        )
    for name, values in columns.items():
        missing = pd.isna(values) & (name not in may_be_missing)
        if missing.any() and name not in measured:
            refuse_if_not_copied_down(name, values, code, labels, subject, na)
        if na == "raise" and missing.any():
            remedy = f'Fill in the values, or pass na="drop" to leave those rows out.{_taken_for_missing(source[name])}'
            if missing.all():
                remedy = "It has no value in any row. Fill it in, or leave it out of the call."
            raise _error(f"Column {name!r} is missing", labels[code[missing]], remedy)
        keep &= ~missing
    if not keep.any():
        empty = [name for name, values in columns.items() if name not in may_be_missing and pd.isna(values).all()]
        cause = f" Column {listing(empty)} has no value in any row. Fill it in, or leave it out." if empty else ""
        raise DataError(f"The data have no rows once those with a missing value are dropped.{cause}")
    position, kept = np.flatnonzero(keep), labels
    if len(position) < len(data):
        code, found = pd.factorize(code[position])
        kept, columns = labels[found], {name: _take(values, position) for name, values in columns.items()}
    for name, values in columns.items():
        must_be_finite = isinstance(values, np.ndarray) and name not in may_be_infinite
        if must_be_finite and (infinite := np.isinf(values)).any():
            raise _error(f"Column {name!r} is infinite", kept[code[infinite]], "Give finite values.")
    if time is not None:
        (columns[time],) = same_times(columns[time])

    subjects, order = _canonical_order(code, list(columns.values()), len(kept))
    frame = pd.DataFrame({name: values[order] for name, values in columns.items()}, copy=False)
    number = np.repeat(np.arange(len(kept)), np.bincount(code)[subjects])
    factors = {name: _numbered(source[name]) for name in numbers if source[name].dtype == "category"}
    rows = Rows(frame, number, kept[subjects], position[order], data.index, len(labels) - len(kept), factors)
    if time is not None and not repeated_times:
        repeated = ~rows.is_first & (np.diff(rows.values(time), prepend=np.nan) == 0)
        rows.refuse(repeated, f"Column {time!r} has a duplicate visit", "Keep one row per subject and time.")
    return rows


def _numbered(column: pd.Series) -> np.ndarray:
    """The categories in use, in their order, as the numbers that they spell."""
    numbers = plain(pd.Series(column.cat.remove_unused_categories().cat.categories), numeric=True)
    return pd.unique(numbers[~np.isnan(numbers)])


def refuse_if_not_copied_down(
    name: Hashable, values: Any, code: np.ndarray, ids: np.ndarray, subject: Hashable | None, na: str
) -> None:
    """Some databases export a baseline covariate on one row of each subject. Dropping the rest loses the follow-up."""
    has_id = code >= 0
    by_subject = pd.Series(values[has_id]).groupby(code[has_id])
    recorded = by_subject.count()
    can_be_filled = (recorded > 0) & (recorded < by_subject.size())
    if not can_be_filled.any() or by_subject.nunique().max() > 1:
        return
    is_on_one_row = recorded.max() == 1 and can_be_filled.mean() > 0.5
    if na == "raise" or is_on_one_row:
        fill = f"data[{name!r}] = data.groupby({subject!r})[{name!r}].transform('first')"
        if is_on_one_row:
            remedy = f"It is recorded on just one row of each subject. Copy it to the other rows: {fill}"
        else:
            remedy = f'No subject has two values, so copy it within each: {fill}. Or pass na="drop" to lose those rows.'
        raise _error(f"Column {name!r} is missing", ids[recorded.index[can_be_filled]], remedy)


def _error(problem: str, ids: np.ndarray, remedy: str) -> DataError:
    distinct = pd.unique(ids)
    return DataError(f"{problem} for subject{'s' * (len(distinct) > 1)} {listing(distinct)}. {remedy}")


def _taken_for_missing(column: pd.Series) -> str:
    texts = missing_texts(column)
    return f" The text {listing(texts)} counts as missing: if it is a real label, rename it." if texts else ""


def _take(values: Any, position: np.ndarray) -> Any:
    taken = values[position]
    return taken.remove_unused_categories() if isinstance(taken, pd.Categorical) else taken


def _canonical_order(code: np.ndarray, columns: list[Any], n_subjects: int) -> tuple[np.ndarray, np.ndarray]:
    """The subjects in order of hashes of their values' ranks, which a change of units leaves alone; then the rows."""
    row_hash = np.zeros(len(code), dtype=np.uint64)
    subject_keys, ranks = [], []
    for values in columns:
        ranks.append(_ranks(values))
        row_hash = pd.util.hash_array(row_hash + (ranks[-1] + 2).astype(np.uint64))
        subject_keys.append(np.zeros(n_subjects, dtype=np.uint64))
        np.add.at(subject_keys[-1], code, row_hash)
        if ranks[-1].max() == len(code) - 1:
            break  # no two rows are alike, so later columns have no tie to settle
    subjects, place = np.lexsort(subject_keys[::-1]), np.empty(n_subjects, dtype=np.int64)
    place[subjects] = np.arange(n_subjects)
    # One sort of one key is several times as quick as a lexsort. The hash fills the bits that the key leaves free.
    key = (place[code] * (int(ranks[0].max()) + 2) + ranks[0] + 1).astype(np.uint64)
    used = int(key.max()).bit_length() + 1
    return subjects, np.argsort(key << (64 - used) | row_hash >> used)


def _ranks(values: Any) -> np.ndarray:
    """Each value's place among the distinct ones, and -1 if it is missing. Hashing beats sorting if many are tied."""
    if isinstance(values, pd.Categorical):
        return values.codes
    if len(np.unique(values[:50])) < 50 or np.isnan(values).any():
        return pd.factorize(values, sort=True)[0]
    return np.unique(values, return_inverse=True)[1]


_refuse_if_not_copied_down = refuse_if_not_copied_down
