"""Completed data sets: the grid of subjects by visits, and what is supposed of the outcomes after a dropout.

The *grid* is a frame with a row for every scheduled visit of each subject in turn, so any of its columns can be
reshaped to subjects by visits. `complete` takes draws of the missed outcomes under the fit's own assumption, and moves
the chosen leavers to the reference arm. `Completed.shifted` adds delta afterwards, so that one set of draws serves for
every delta.

The chapter "A trial with dropouts" teaches both: the *reference arm* and the *strategies* under "What if those who
leave lose the benefit?", and *delta* under "The tipping point". A *leaver* is a subject who dropped out, and the
*chosen* ones meet the condition ``where``. A gap is always imputed under the fit's own assumption, and never shifted.
"""

import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from nonignorable._data.columns import plain, take_columns
from nonignorable._data.formulas import Terms
from nonignorable._data.labels import match_labels
from nonignorable._data.rows import Rows
from nonignorable._errors import DataError, check_choice, check_count, check_flag, listing, suggestion
from nonignorable.dropout.fitting.analysis import MOST_GROUPS
from nonignorable.dropout.fitting.attendance import Attendance, cleaned, spread_groups
from nonignorable.dropout.maths import imputation, status

MOST_IMPUTATIONS = 10_000  #: A judgement. Their Monte Carlo error is then under a hundredth of a standard error.
_MOST_VALUES = 2 * 10**7  # imputations times subjects times visits, which is 160 MB
# The words of a condition. Text in quotes is matched only to be passed over, and a name may be in backticks.
_WORDS = re.compile(r"""'[^']*' | "[^"]*" | `(?P<quoted>[^`]*)` | (?P<plain>\w+)""", re.VERBOSE)
Bounds = tuple[float | str | None, float | str | None]


class Scheduled(Protocol):
    """What the analyses of ``fit`` and of ``mmrm`` have in common. `Analysis` describes each field.

    ``rows`` are the rows of ``data``, sorted by subject and time, and ``y`` has their outcomes. In ``attendance``, the
    tables ``status`` and ``row`` are subjects by visits, and ``row`` is -1 at a visit that has none.
    """

    @property
    def data(self) -> pd.DataFrame: ...
    @property
    def rows(self) -> Rows: ...
    @property
    def y(self) -> np.ndarray: ...
    @property
    def terms(self) -> Terms: ...
    @property
    def outcome(self) -> str: ...
    @property
    def time(self) -> Hashable: ...
    @property
    def attendance(self) -> Attendance: ...
    @property
    def order(self) -> np.ndarray: ...


class Draw(NamedTuple):
    """One completed data set under the fit's own assumption, with the parameters that it was drawn from."""

    values: np.ndarray  #: subjects by visits
    beta: np.ndarray
    covariance: np.ndarray | None = None  #: groups by visits by visits, where the model has one


@dataclass(frozen=True)
class Imputer:
    """A fitted model, as a source of completed data."""

    analysis: Scheduled
    draws: Callable[[pd.DataFrame, int, int | None], Iterable[Draw]]  #: from the grid, their number and a seed
    by: Hashable | None = None  #: the column whose groups each have their own spread


@dataclass(frozen=True)
class Assumption:
    """What is supposed of those who left, apart from the size of any shift."""

    where: str | None
    reference: Mapping[Hashable, Any] | None
    strategy: str | None
    grow: bool  #: whether the shift is delta at the dropout, twice delta at the next visit, and so on
    bounds: Bounds | None

    def __post_init__(self) -> None:
        check_flag("grow", self.grow)
        check_choice("strategy", self.strategy, (None, *imputation.STRATEGIES))
        if self.reference is None and self.strategy is not None:
            raise ValueError(f'strategy={self.strategy!r} needs the arm to follow, as in reference={{"arm": 0}}.')
        if self.reference is not None and not (isinstance(self.reference, Mapping) and self.reference):
            raise ValueError(
                f'reference must give the group that leavers join, such as {{"arm": 0}}, not {self.reference!r}.'
            )
        if self.bounds is not None and not (isinstance(self.bounds, tuple | list) and len(self.bounds) == 2):
            raise ValueError(f"bounds must be the two ends of the scale, such as (0, 52), not {self.bounds!r}.")


@dataclass(frozen=True)
class Completed:
    """Imputations before any shift. Each table is of subjects by visits."""

    grid: pd.DataFrame
    values: np.ndarray  #: imputations by subjects by visits
    missed: np.ndarray  #: whether the value is imputed
    steps: np.ndarray  #: how many times delta is added
    other_steps: np.ndarray  #: and other_delta, for the leavers whom ``where`` leaves out
    lower: np.ndarray  #: the bounds, which are infinite where there are none
    upper: np.ndarray

    def shifted(self, delta: float, other_delta: float, visits: slice | int = slice(None)) -> np.ndarray:
        """The completed outcomes at some visits, after the shifts and within the bounds."""
        shift = delta * self.steps[:, visits] + other_delta * self.other_steps[:, visits]
        return np.clip(self.values[:, :, visits] + shift, self.lower[:, visits], self.upper[:, visits])


def grid_of(analysis: Scheduled) -> pd.DataFrame:
    """The user's columns at every scheduled visit of every subject, and blank where they are unknown.

    With J visits, row i J + j is visit j of the subject whose number in ``analysis.rows`` is i.
    """
    rows = analysis.rows
    attendance = analysis.attendance
    columns = {}
    for name, column in analysis.data.iloc[rows.position].reset_index(drop=True).items():
        column = cleaned(column)
        is_outcome = name == analysis.outcome.strip("`")
        source = attendance.row if is_outcome else attendance.source(column, rows.subject)
        columns[name] = column.reindex(source.ravel()).reset_index(drop=True)  # row -1 is no label, so it gives a blank
    columns[analysis.time] = pd.Series(np.tile(attendance.times, rows.n_subjects))
    return pd.DataFrame(columns)


def require(analysis: Scheduled, grid_rows: pd.DataFrame, names: Iterable[Hashable], purpose: str = "Imputing") -> None:
    """Refuse some rows of the grid if any of these columns is unknown in them. They must keep the grid's index."""
    for name in names:
        subjects = grid_rows.index[grid_rows[name].isna()] // len(analysis.attendance.times)
        analysis.rows.refuse(
            np.isin(analysis.rows.subject, subjects),
            f"{purpose} needs {name!r}, which is unknown at a missed visit",
            "Add a row for each missed visit, with that column filled in and the outcome blank, and refit.",
        )


def complete(imputer: Imputer, assumption: Assumption, m: int, seed: int | None, *, is_shifted: bool) -> Completed:
    """Draw ``m`` data sets, and move the chosen leavers to the reference arm if there is one.

    ``is_shifted`` says that the caller will add a delta, and so needs someone to add it to.
    """
    analysis = imputer.analysis
    codes = analysis.attendance.status
    check_count("m", m, 1, min(MOST_IMPUTATIONS, max(2, _MOST_VALUES // codes.size)))
    grid = grid_of(analysis)
    missed = codes != status.OBSERVED
    left = codes >= status.DROPOUT  # at the dropout, and at every visit after it
    chosen = left & _meets(grid, assumption.where).reshape(codes.shape)
    _refuse_if_unknown_after_leaving(analysis, grid, left, assumption.where or "")
    if (is_shifted or assumption.reference) and not chosen.any():
        cause = "Nobody dropped out" if assumption.where is None else f"Nobody with {assumption.where} dropped out"
        raise DataError(f"{cause}, so there is nothing to shift. Choose others with where, or leave out the shift.")
    lower, upper = _limits(analysis, grid, assumption.bounds)

    values = np.tile(analysis.y[analysis.attendance.row], (m, 1, 1))  # right where attended. The rest are replaced
    if missed.any():
        require(analysis, grid[missed.ravel()], analysis.terms.columns)
        referred = _referrer(imputer, grid, left, assumption) if assumption.reference else None
        for table, draw in zip(values, imputer.draws(grid, m, seed), strict=True):
            table[missed] = draw.values[missed]
            if referred is not None:
                table[chosen] = referred(draw)[chosen]
    steps = np.cumsum(left, axis=1) if assumption.grow else left
    return Completed(grid, values, missed, steps * chosen, steps * ~chosen, lower, upper)


def stacked(analysis: Scheduled, completed: Completed, delta: float, other_delta: float) -> pd.DataFrame:
    """The completed data sets one under another, with the subjects in the user's order."""
    taken = {"imputation", "imputed"} & set(analysis.data)
    if taken:
        raise DataError(f"The completed data need the name {listing(sorted(taken))}. Rename that column, and refit.")
    m = len(completed.values)
    order = np.arange(len(completed.grid)).reshape(completed.missed.shape)[analysis.order].ravel()
    table = completed.grid.iloc[np.tile(order, m)].reset_index(drop=True)
    table[analysis.outcome.strip("`")] = completed.shifted(delta, other_delta)[:, analysis.order].ravel()
    table.insert(0, "imputation", np.repeat(np.arange(1, m + 1), len(order)))
    return table.assign(imputed=np.tile(completed.missed[analysis.order].ravel(), m))


def _meets(grid: pd.DataFrame, where: str | None) -> np.ndarray:
    """Whether each row of the grid meets the user's condition."""
    if where is None:
        return np.ones(len(grid), dtype=bool)
    example = 'where must be a condition on the columns, such as "arm == 1"'
    try:
        chosen = grid.eval(where, engine="python", local_dict={}, global_dict={})
    except (NameError, SyntaxError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{example}, and {where!r} is not: {error}. The columns are {listing(grid, 12)}.") from None
    if not isinstance(chosen, pd.Series) or not pd.api.types.is_bool_dtype(chosen):
        raise ValueError(f"{example}, and {where!r} is neither true nor false.")
    return chosen.to_numpy(dtype=bool, na_value=False)


def _refuse_if_unknown_after_leaving(analysis: Scheduled, grid: pd.DataFrame, left: np.ndarray, where: str) -> None:
    """The condition is read at the visits after a dropout, where a column that varies within subjects may be blank."""
    words = {word["quoted"] or word["plain"] for word in _WORDS.finditer(where)}
    for name in grid.columns.intersection(list(words)):
        is_known = grid[name].notna().to_numpy().reshape(left.shape)
        becomes_unknown = is_known.any(axis=1) & (left & ~is_known).any(axis=1)
        analysis.rows.refuse(
            becomes_unknown[analysis.rows.subject],
            f"where needs {name!r}, which varies within subjects and is unknown after the dropout",
            "Use a column with one value for each subject, such as its value at their last visit, and refit.",
        )


def _limits(analysis: Scheduled, grid: pd.DataFrame, bounds: Bounds | None) -> tuple[np.ndarray, np.ndarray]:
    """The ends of the scale for each subject and visit. No recorded outcome may lie beyond them."""
    attendance = analysis.attendance
    limits = []
    for bound, infinity in zip(bounds or (None, None), (-np.inf, np.inf), strict=True):
        if isinstance(bound, str):
            column = take_columns(grid, [bound])[bound]
            require(analysis, grid, [bound], "bounds")
            limits.append(np.reshape(plain(column, numeric=True), attendance.row.shape))
        elif bound is None or (isinstance(bound, Real) and not np.isnan(float(bound))):
            limits.append(np.full(attendance.row.shape, infinity if bound is None else float(bound)))
        else:
            raise ValueError(f"Each of bounds must be a number, the name of a column or None, not {bound!r}.")
    lower, upper = limits
    recorded = analysis.y[attendance.row]
    is_outside = (attendance.status == status.OBSERVED) & ((recorded < lower) | (recorded > upper))
    analysis.rows.refuse(
        is_outside.any(axis=1)[analysis.rows.subject],
        f"The outcome {analysis.outcome!r} lies outside the bounds {bounds!r}",
        "Give them on the outcome's own scale, the lower first. For a change from baseline, make a column for each.",
    )
    return lower, upper


def _referrer(
    imputer: Imputer, grid: pd.DataFrame, left: np.ndarray, assumption: Assumption
) -> Callable[[Draw], np.ndarray]:
    """A function that gives a draw's outcomes as they would be if every leaver followed the reference arm.

    Each subject has two means at every visit: x'beta with their own terms, and with the terms that they would have in
    the reference arm. `imputation.refer` makes the strategy's outcomes from those, and from the two arms' covariances.
    The function's table is subjects by visits, and is meant only for the visits after leaving.
    """
    analysis = imputer.analysis
    reference = assumption.reference or {}
    strategy = assumption.strategy or "jump"
    as_reference = grid.copy()
    for name, value in reference.items():
        _check_reference(analysis, grid, name, value)
        as_reference[name] = value
    own_x = analysis.terms.matrix(grid).reshape(*left.shape, -1)
    reference_x = analysis.terms.matrix(as_reference).reshape(*left.shape, -1)
    offset = analysis.terms.offset(grid).reshape(left.shape)

    groups = spread_groups(analysis.data, analysis.rows, imputer.by)
    targets = _targets(groups, imputer.by, reference)

    def referred(draw: Draw) -> np.ndarray:
        own_mean = own_x @ draw.beta + offset
        reference_mean = reference_x @ draw.beta + offset
        # With one covariance for both arms, a jump changes only the late means of the chapter's conditional normal.
        if strategy == "jump" and imputer.by not in reference:
            return draw.values + reference_mean - own_mean
        centres, covariances = _moments(draw, draw.values - own_mean, groups.codes)
        values = np.empty_like(draw.values)
        for group, target in enumerate(targets):
            own = groups.codes == group
            values[own] = imputation.refer(
                at_random=draw.values[own],
                left=left[own],
                own_mean=own_mean[own] + centres[group],
                reference_mean=reference_mean[own] + centres[target],
                own_covariance=covariances[group],
                reference_covariance=covariances[target],
                strategy=strategy,
            )
        return values

    return referred


def _check_reference(analysis: Scheduled, grid: pd.DataFrame, name: Hashable, value: Any) -> None:
    """Refuse a reference arm that does not exist. A measurement, such as a dose with many values, may take any."""
    if name not in analysis.terms.columns:
        raise ValueError(f"The formula has no column {name!r}. {suggestion(name, analysis.terms.columns)}")
    visit = grid.index % len(analysis.attendance.times)
    if grid[name].groupby(visit).nunique().max() == 1:
        raise ValueError(f"reference must name the column of the arms, and at each visit {name!r} is the same for all.")
    values = grid[name].dropna().unique().tolist()
    if len(values) <= MOST_GROUPS and match_labels([value], values)[0] < 0:
        raise DataError(f"No subject has {name} {value!r}, so it is no reference. Choose from {listing(values, 12)}.")


def _targets(groups: pd.Categorical, by: Hashable | None, reference: Mapping[Hashable, Any]) -> np.ndarray:
    """For each group, the one whose spread its leavers take: the reference arm if that is a group, or their own."""
    n_groups = len(groups.categories)
    if by not in reference:
        return np.arange(n_groups)
    (target,) = match_labels([reference[by]], groups.categories)
    if target < 0:
        raise ValueError(f"reference must be one of the groups of {by!r}: {listing(groups.categories)}.")
    return np.full(n_groups, target)


def _moments(draw: Draw, residuals: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each group's mean and covariance about the fitted values: the model's, or else those of the completed data.

    ``residuals`` are subjects by visits, about x'beta, and ``group`` numbers each subject's group. The means are groups
    by visits, and the covariances groups by visits by visits. Only the MMRM has a covariance of its own.
    """
    if draw.covariance is not None:
        return np.zeros(draw.covariance.shape[:2]), draw.covariance
    tables = [residuals[group == number] for number in range(group.max() + 1)]
    if min(map(len, tables)) <= residuals.shape[1]:
        raise DataError(
            f"This strategy needs the covariance of the {residuals.shape[1]} visits, and so more subjects than that in "
            'each group. Use strategy="jump" on a fit without by, or a schedule of fewer visits.'
        )
    centres = np.array([table.mean(axis=0) for table in tables])
    return centres, np.array([np.atleast_2d(np.cov(table, rowvar=False)) for table in tables])
