"""A checked frame with its model and options: all that a fit needs, and what ``dataclasses.replace`` can refit."""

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
    rows: Rows  #: those without an outcome too
    y: np.ndarray  #: by row, and NaN at a missed visit
    seen: Rows  #: the rows with an outcome
    x: np.ndarray  #: their fixed terms
    w: np.ndarray  #: and their random terms
    terms: Terms
    random_terms: Terms
    notes: tuple[str, ...]

    formula: str
    outcome: str
    random: str
    subject: Hashable
    time: Hashable
    missing: Mapping[str, str]  #: the terms of each kind of missed visit, or nothing to ignore them
    schedule: Sequence[float] | None
    window: float | None
    dropped_at: Hashable | None
    after_gap: str
    taus: Sequence[float]  #: the quantiles, or NaN for the mean
    is_mixture: bool  #: whether the errors are a fitted mixture, or else follow the working likelihood
    scale: float  #: NaN to estimate it
    diagonal: bool
    by: Hashable | None  #: the column whose groups each have their own spread
    groups: pd.Categorical  #: each subject's. Without ``by`` they are all in one
    priors: Mapping[str, Any]
    sandwich: bool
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
        """The level whose fit gives the subjects' own lines: the median, or NaN for the mean."""
        return math.nan if self.is_mean else 0.5

    @property
    def has_intercept(self) -> bool:
        """Whether some combination of the fixed terms is constant."""
        return self._spans(np.ones(len(self.x)))

    def has_terms_for(self, groups: pd.Categorical) -> bool:
        """Whether the fixed terms give each of these groups of subjects its own level."""
        return self._spans(np.eye(len(groups.categories))[groups.codes[self.seen.subject]])

    def _spans(self, columns: np.ndarray) -> bool:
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
        """The numbers of the rows in ``seen`` that some subjects have at one scheduled visit."""
        number_in_seen = np.cumsum(~np.isnan(self.y)) - 1
        attended = is_chosen & (self.attendance.status[:, visit] == status.OBSERVED)
        return number_in_seen[self.attendance.row[attended, visit]]

    @cached_property
    def last_times(self) -> np.ndarray:
        """The time of each subject's last outcome, for those who have one."""
        is_last = np.diff(self.seen.subject, append=-1) != 0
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
    """A column's name as a formula must spell it."""
    return reveal(alias(str(column)), "`")
