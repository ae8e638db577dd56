"""The checked data and options of one joint fit.

Subjects are numbered from 0. The *origin* is the time at which the survival model starts: see `origin`. In the
chapter's letters, ``end`` is V, ``cause`` is delta, and a marker's ``x`` stacks the subjects' matrices W.

A *row* is one visit of one subject. `Terms` is the right side of a formula, and its ``matrix`` evaluates that at any
rows. Only some of a marker's terms need have a random effect, whereas in the chapter all do.
"""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from nonignorable._data.formulas import Outcome, Terms
from nonignorable._data.rows import Rows

#: The methods that take the measurements as exact, and so have no model of the marker.
NAIVE = ("last_value", "carry_forward")
#: The default baseline under each link. Each can absorb a constant factor: see `Analysis.has_level`.
BASELINE = {"odds": "loglogistic", "hazards": "weibull"}
#: One term of a formula, as the text of its factors. The intercept has none.
Term = tuple[str, ...]


class Histories(NamedTuple):
    """Some subjects' measurements, in time order within each subject. A subject may have none."""

    who: np.ndarray  #: by row, the subject's number, ascending
    time: np.ndarray  #: by row
    y: np.ndarray  #: rows by markers, on the user's scale; NaN where a marker was not measured
    constants: pd.DataFrame  #: a row for each subject, with the columns that the formulas read besides time
    origin: float = 0.0  #: the user's time at which ``time`` is 0

    @property
    def n(self) -> int:
        """The number of subjects."""
        return len(self.constants)

    def frame(
        self, who: np.ndarray, t: np.ndarray, time: Hashable, columns: Collection[Hashable] | None = None
    ) -> pd.DataFrame:
        """What a formula reads for the subjects ``who`` at the times ``t``.

        ``time`` names the column of time. Of the others, only the ``columns`` are given, or by default all.
        """
        names = [name for name in self.constants.columns if columns is None or name in columns]
        values = {name: self.constants[name].array.take(who) for name in names}
        return pd.DataFrame({**values, time: t + self.origin}, copy=False)

    def covariates(self, terms: Terms | None) -> np.ndarray:
        """Subjects by the survival model's covariates, without the intercept."""
        if terms is None:
            return np.empty((self.n, 0))
        return terms.matrix(self.constants)[:, 1:]

    def counted_from(self, origin: float) -> "Histories":
        """The same measurements, on a clock that starts at the user's time ``origin``."""
        return self._replace(time=self.time + (self.origin - origin), origin=origin)

    def rows_of(self, who: np.ndarray, until: np.ndarray | float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the subjects ``who`` up to the times ``until``, and for each row its place in ``who``.

        If subject 0 has the rows 0 and 1, and subject 1 has row 2, then who = [1, 0] gives [2, 0, 1] and [0, 1, 1].
        """
        first_rows = np.searchsorted(self.who, who)
        n_rows = np.searchsorted(self.who, who, side="right") - first_rows
        place = np.repeat(np.arange(len(who)), n_rows)
        n_before = n_rows.cumsum() - n_rows
        visit_number = np.arange(len(place)) - n_before[place]
        rows = first_rows[place] + visit_number
        is_known = self.time[rows] <= np.broadcast_to(until, len(who))[place]
        return rows[is_known], place[is_known]

    def take(self, who: np.ndarray, until: np.ndarray | float = np.inf) -> "Histories":
        """The subjects ``who`` as they were known at the times ``until``. They may repeat, and are numbered anew."""
        rows, place = self.rows_of(who, until)
        constants = self.constants.iloc[who].reset_index(drop=True)
        return Histories(place, self.time[rows], self.y[rows], constants, self.origin)


@dataclass(frozen=True)
class Marker:
    """One marker's formula."""

    name: str  #: the left side, as typed
    right: str  #: the right side, as typed
    outcome: Outcome  #: reads the marker's values from new rows
    terms: Terms | None  #: None under a naive method
    x: np.ndarray  #: the terms at every row of the histories, measured or not
    random_names: tuple[str, ...]
    random: np.ndarray  #: a matrix, terms by random terms. The columns that have random effects are ``x @ random``
    association: str = "value"  #: what of the path acts on the event, such as "value + slope"
    random_terms: tuple[Term, ...] = ()  #: the random part, as terms of a formula


@dataclass(frozen=True)
class Analysis:
    """All that a fit needs. Refit with a change by ``result_of(dataclasses.replace(analysis, ...))``."""

    rows: Rows  #: the checked table, for ids, counts and the user's index. Subject i's rows begin at ``starts[i]``
    subject: Hashable  #: the name of the column of ids
    time: Hashable  #: the name of the column of time
    histories: Histories
    markers: tuple[Marker, ...]
    covariates: Terms | None  #: of the survival model. Their first column is an intercept, which ``z`` leaves out
    z: np.ndarray  #: subjects by covariates, without the intercept
    entry: np.ndarray | None  #: by subject, the time at which follow-up began; None if it was not given
    origin: float  #: the time at which the survival model starts
    end: np.ndarray  #: by subject, the time of the event or censoring
    cause: np.ndarray  #: by subject, 0 if censored, or else the event's place in ``causes``, from 1
    causes: tuple[str, ...]  #: the names of the kinds of event. The fields below are options of `joint.fit`
    baseline: str
    knots: int | Sequence[float] | None
    errors: str  #: "correlated" or "independent": those of several markers at one visit
    link: str
    method: str
    se: str | None
    n_boot: int
    seed: int | None
    n_jobs: int

    @property
    def is_naive(self) -> bool:
        """Whether the measurements are taken as exact."""
        return self.method in NAIVE

    @property
    def has_level(self) -> bool:
        """Whether the baseline can absorb a constant factor, and so stand in for an intercept.

        It can if a multiple of its rate r0 is in the same family. Log-logistic odds and Weibull or exponential
        cumulative hazards are (t / scale)**shape, so a factor only changes the scale. Under the other link it does not.
        """
        if self.has_knots:
            return True
        if self.link == "odds":
            return self.baseline == "loglogistic"
        return self.baseline in ("exponential", "weibull")

    @property
    def has_knots(self) -> bool:
        """Whether the baseline is a step function or a spline."""
        return self.baseline in ("steps", "spline")

    @property
    def start(self) -> np.ndarray:
        """By subject, the time from which they were at risk."""
        return np.full(len(self.end), self.origin) if self.entry is None else self.entry

    @property
    def is_late(self) -> np.ndarray:
        """By subject, whether they entered after the origin."""
        return self.start > self.origin

    @property
    def first_times(self) -> np.ndarray:
        """By subject, the time of their first measurement."""
        return self.histories.time[self.rows.starts[:-1]]

    def elapsed(self) -> "Analysis":
        """The same analysis with its times counted from the origin, as the estimators take it.

        Its histories remember the user's clock, which the formulas and the knots still read.
        """
        return replace(
            self,
            histories=self.histories.counted_from(self.origin),
            entry=self.start - self.origin,
            end=self.end - self.origin,
            origin=0.0,
        )

    def prefix(self, marker: str) -> str:
        """What the names of a marker's coefficients start with."""
        return f"{marker}: " if len(self.markers) > 1 else ""

    def take(self, who: np.ndarray) -> "Analysis":
        """The same model for the subjects ``who``, who may repeat. Terms such as splines are not worked out anew."""
        rows, place = self.histories.rows_of(who)
        return replace(
            self,
            rows=replace(self.rows.take(rows), subject=place, ids=self.rows.ids[who]),
            histories=self.histories.take(who),
            markers=tuple(replace(marker, x=marker.x[rows]) for marker in self.markers),
            z=self.z[who],
            entry=None if self.entry is None else self.entry[who],
            end=self.end[who],
            cause=self.cause[who],
        )
