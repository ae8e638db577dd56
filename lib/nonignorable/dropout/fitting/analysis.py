"""The checked data, model and options of one call of ``fit``. A refit changes some with ``dataclasses.replace``.

A `Rows` holds the user's rows sorted by subject and then by time, and its ``subject`` gives each row's subject as a
number from 0. A *group* is the subjects with one value of the column ``by``. Its *spread* is its covariance Sigma of
the random effects, and its scale sigma of the errors.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nonignorable._data.aliases import alias, reveal
from nonignorable._data.formulas import Terms
from nonignorable._data.rows import Rows
from nonignorable._errors import check_quantiles
from nonignorable.dropout.fitting.attendance import Attendance, attend
from nonignorable.dropout.maths import status

MOST_GROUPS = 20  #: More values than any trial has arms mean that a column is a measurement. It is a judgement.


@dataclass(frozen=True, kw_only=True, eq=False)
class Analysis:
    """The options are those of ``fit``, already checked."""

    data: pd.DataFrame  #: the call's copy of the user's frame, for the columns that a sensitivity analysis may name
    rows: Rows  #: all the rows, with or without an outcome
    y: np.ndarray  #: by row, and NaN at a missed visit
    seen: Rows  #: the rows with an outcome
    x: np.ndarray  #: the chapter's x, as those rows by fixed terms
    w: np.ndarray  #: and its w, as those rows by random terms
    terms: Terms  #: the formula of x, which names its columns and can make them for new rows
    random_terms: Terms  #: likewise for w
    notes: tuple[str, ...]  #: for the summary

    formula: str
    outcome: str  #: the formula's left side
    random: str
    subject: Hashable
    time: Hashable
    missing: Mapping[str, str]  #: the terms for "gap" and for "dropout". It is empty if missed visits are ignored
    schedule: Sequence[float] | None
    window: float | None
    dropped_at: Hashable | None
    after_gap: str
    taus: Sequence[float]  #: the quantiles, or NaN for the mean
    is_mixture: bool  #: whether the errors are a fitted mixture, or else follow the working likelihood
    scale: float  #: sigma, or NaN to estimate it
    diagonal: bool  #: whether the random effects are independent
    by: Hashable | None  #: the column whose groups each have their own spread
    groups: pd.Categorical  #: each subject's. Without ``by`` they are all in one
    priors: Mapping[str, Any]
    sandwich: bool  #: whether the standard errors are the sandwich's, or else the posterior's
    chains: int
    draws: int
    thin: int | None
    seed: int
    n_jobs: int
    check: bool

    @property
    def is_mean(self) -> bool:
        return math.isnan(self.taus[0])

    @property
    def central_tau(self) -> float:
        """The quantile whose fit gives the subjects' own lines: the median, or NaN for the mean."""
        return math.nan if self.is_mean else 0.5

    @property
    def has_intercept(self) -> bool:
        """Whether some combination of the fixed terms is constant."""
        return self._spans(np.ones(len(self.x)))

    def has_terms_for(self, groups: pd.Categorical) -> bool:
        """Whether the fixed terms give each of these groups of subjects its own level."""
        group_of_row = groups.codes[self.seen.subject]
        indicators = np.eye(len(groups.categories))[group_of_row]
        return self._spans(indicators)

    def _spans(self, columns: np.ndarray) -> bool:
        """Whether each column is a combination of the fixed terms, so that projecting it on them changes nothing."""
        basis = np.linalg.qr(self.x).Q
        return bool(np.allclose(basis @ (basis.T @ columns), columns))

    @cached_property
    def members(self) -> list[np.ndarray]:
        """The numbers of each group's subjects."""
        return [np.flatnonzero(self.groups.codes == group) for group in range(len(self.groups.categories))]

    @cached_property
    def rows_of_groups(self) -> list[np.ndarray]:
        """The numbers of each group's rows in ``seen``."""
        group_of_row = self.groups.codes[self.seen.subject]
        return [np.flatnonzero(group_of_row == group) for group in range(len(self.groups.categories))]

    def outcomes_at(self, visit: int, is_chosen: np.ndarray) -> np.ndarray:
        """The numbers of the rows in ``seen`` at one scheduled visit. ``is_chosen`` says which subjects to take."""
        number_in_seen = np.cumsum(~np.isnan(self.y)) - 1  # of each of ``rows`` that has an outcome
        attended = is_chosen & (self.attendance.status[:, visit] == status.OBSERVED)
        return number_in_seen[self.attendance.row[attended, visit]]

    @cached_property
    def last_times(self) -> np.ndarray:
        """The time of each subject's last outcome, for those who have one."""
        is_last = np.diff(self.seen.subject, append=-1) != 0  # -1 is no subject, so the very last row counts too
        return self.seen.values(self.time)[is_last]

    @cached_property
    def observed(self) -> np.ndarray:
        """The outcomes of ``seen``."""
        return self.y[~np.isnan(self.y)]

    @cached_property
    def attendance(self) -> Attendance:
        """Who was seen when. A fit that ignores missed visits needs no schedule until this is asked for."""
        return attend(self.rows, self.y, self.time, self.schedule, self.dropped_at, self.window)

    @property
    def order(self) -> np.ndarray:
        """The subjects' numbers, in the order of the user's frame."""
        return self.rows.order_given


def levels_of(quantiles: float | Sequence[float] | str) -> list[float]:
    """The user's ``quantiles`` as `Analysis.taus`."""
    if isinstance(quantiles, str) and quantiles == "mean":
        return [math.nan]
    return check_quantiles(quantiles)


def quoted(column: Hashable) -> str:
    """A column's name as a formula must spell it: in backticks, unless it is a plain name."""
    return reveal(alias(str(column)), "`")
