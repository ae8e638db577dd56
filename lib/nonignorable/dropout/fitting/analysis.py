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


@dataclass(frozen=True, kw_only=True, eq=False)
class Analysis:
    """The options are those of ``fit``, already checked."""

    data: pd.DataFrame  #: a copy of the user's frame, for the columns that a sensitivity analysis may name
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
    def has_intercept(self) -> bool:
        """Whether some combination of the fixed terms is constant."""
        ones = np.ones(len(self.x))
        basis = np.linalg.qr(self.x)[0]
        return bool(np.allclose(basis @ (basis.T @ ones), ones))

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
    return [math.nan] if isinstance(quantiles, str) and quantiles == "mean" else check_quantiles(quantiles)


def quoted(column: Hashable) -> str:
    """A column's name as a formula must spell it."""
    return reveal(alias(str(column)), "`")
