"""The checked data and options of one joint fit, and what any way of fitting them gives back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nonignorable._data.formulas import Outcome, Terms
from nonignorable._data.rows import Rows
from nonignorable._inference.resampling import Resamples

#: The methods that take the measurements as exact, and so have no model of the marker.
NAIVE = ("last_value", "carry_forward")
#: The parametric baseline that has an intercept under each link.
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
        return len(self.constants)

    def frame(self, who: np.ndarray, t: np.ndarray, time: Hashable) -> pd.DataFrame:
        """What a formula reads for the subjects ``who`` at the times ``t``. ``time`` names the column."""
        constants = {name: column.array.take(who) for name, column in self.constants.items()}
        return pd.DataFrame({**constants, time: t + self.origin})

    def counted_from(self, origin: float) -> "Histories":
        """The same measurements, on a clock that starts at the user's time ``origin``."""
        return self._replace(time=self.time + (self.origin - origin), origin=origin)

    def rows_of(self, who: np.ndarray, until: np.ndarray | float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the subjects ``who`` up to the times ``until``, and for each row its place in ``who``."""
        starts = np.searchsorted(self.who, who)
        lengths = np.searchsorted(self.who, who, side="right") - starts
        place = np.repeat(np.arange(len(who)), lengths)
        rows = np.arange(len(place)) + (starts - lengths.cumsum() + lengths)[place]
        kept = self.time[rows] <= np.broadcast_to(until, len(who))[place]
        return rows[kept], place[kept]

    def take(self, who: np.ndarray, until: np.ndarray | float = np.inf) -> "Histories":
        """The subjects ``who``, who may repeat, as they were known at the times ``until``."""
        rows, place = self.rows_of(who, until)
        constants = self.constants.iloc[who].reset_index(drop=True)
        return Histories(place, self.time[rows], self.y[rows], constants, self.origin)


@dataclass(frozen=True)
class Marker:
    """One marker's formula."""

    name: str  #: the left side, as typed
    right: str
    outcome: Outcome
    terms: Terms | None  #: None under a naive method
    x: np.ndarray  #: the terms at every row of the histories, measured or not
    random_names: tuple[str, ...]
    random: np.ndarray  #: terms by random terms: the latter are ``x @ random``
    association: str = "value"
    random_terms: tuple[Term, ...] = ()  #: the random part, as terms of a formula


@dataclass(frozen=True)
class Analysis:
    """All that a fit needs. Refit with a change by ``result_of(dataclasses.replace(analysis, ...))``."""

    rows: Rows  #: for ids, counts and the user's index. The estimators read the fields below
    subject: Hashable
    time: Hashable
    histories: Histories
    markers: tuple[Marker, ...]
    covariates: Terms | None  #: their first name is the intercept's
    z: np.ndarray  #: subjects by covariates, without the intercept
    entry: np.ndarray | None  #: by subject, the time at which follow-up began; None if it was not given
    origin: float  #: the time at which the survival model starts
    end: np.ndarray  #: by subject, the time of the event or censoring
    cause: np.ndarray  #: by subject, 0 if censored, or else the event's place in ``causes``, from 1
    causes: tuple[str, ...]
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
        return self.method in NAIVE

    @property
    def has_level(self) -> bool:
        """Whether the baseline can absorb a constant factor, and so stand in for an intercept."""
        return self.has_knots or (self.baseline == "loglogistic") == (self.link == "odds")

    @property
    def has_knots(self) -> bool:
        return self.baseline in ("steps", "spline")

    @property
    def start(self) -> np.ndarray:
        """By subject, the time from which they were at risk."""
        return np.full(len(self.end), self.origin) if self.entry is None else self.entry

    @property
    def is_late(self) -> np.ndarray:
        """By subject, whether they entered after the origin."""
        return self.start > self.origin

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
        """The same model for the subjects ``who``, who may repeat. Its terms keep their meaning."""
        at, place = self.histories.rows_of(who)
        return replace(
            self,
            rows=replace(self.rows.take(at), subject=place, ids=self.rows.ids[who]),
            histories=self.histories.take(who),
            markers=tuple(replace(marker, x=marker.x[at]) for marker in self.markers),
            z=self.z[who],
            entry=None if self.entry is None else self.entry[who],
            end=self.end[who],
            cause=self.cause[who],
        )


class Increments(NamedTuple):
    """One cause's score, split over nodes in time. Weighting it by a function of time gives the score of a new term."""

    who: np.ndarray  #: by node, the subject's number
    time: np.ndarray  #: since the origin
    level: np.ndarray  #: the derivative of the subject's log-likelihood with respect to log r at the node
    association: np.ndarray  #: associations by nodes: each node's share of the score of that coefficient


class Fitted(ABC):
    """What an estimator makes of an `Analysis`. ``theta`` is on a working scale that only the estimator knows."""

    theta: np.ndarray
    cov: np.ndarray  #: of ``theta``, or NaN if the information has no inverse
    loglik: float | None  #: on the user's scale, with all its constants
    #: Each parameter's part and term. The parts run outcome, baseline, marker (a marker at a time), random.
    labels: list[tuple[str, str]]
    effects: np.ndarray  #: subjects by random terms, a marker at a time: means given all the data, on the user's scale
    scores: np.ndarray  #: subjects by ``theta``
    problems: list[str]  #: why the fit did not converge or is not identified
    is_singular: bool  #: whether the covariance of the random effects lies on its boundary
    origin: float  #: the user's time at which the survival model starts
    undetermined: np.ndarray  #: by label, whether the parameter belongs to a group without events
    notes: Sequence[str] = ()  #: for the summary

    @abstractmethod
    def report(self, theta: np.ndarray) -> np.ndarray:
        """Rows of working parameters on the user's scale, in the order of ``labels``."""

    @abstractmethod
    def resample(self, n_boot: int, seed: int | None, n_jobs: int) -> Resamples:
        """The working parameters of bootstrap resamples."""

    @abstractmethod
    def risks(self, people: Histories, since: np.ndarray, times: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """From ``theta`` to chances, given each subject's history and that they are free of events at ``since``.

        ``times`` is subjects by times, ascending from ``since``. The chances are subjects by times by states: first
        of being still free of events, then of having had each cause.
        """

    @abstractmethod
    def paths(
        self, people: Histories, since: np.ndarray, times: np.ndarray
    ) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """From ``theta`` to the mean and variance of the true markers, given the same, as subjects by times by markers.

        Here ``times`` may come before ``since``.
        """

    def risks_and_slopes(self, people: Histories, since: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, ...]:
        """The chances of `risks` at the estimate, and their derivatives along a further axis."""
        return with_slopes(self.risks(people, since, times), self.theta)

    def on_clock(
        self, people: Histories, since: np.ndarray, times: np.ndarray
    ) -> tuple[Histories, np.ndarray, np.ndarray]:
        """The arguments of `risks` or `paths`, counted from the origin. Nobody has an event before it."""
        return people.counted_from(self.origin), np.maximum(since - self.origin, 0), times - self.origin

    @cached_property
    def estimates(self) -> np.ndarray:
        """On the user's scale."""
        return self.report(self.theta[None])[0]

    def effect_covariances(self) -> np.ndarray | None:
        """By subject, the covariance that goes with ``effects``. Without it the errors' independence is not checked."""
        return None

    def increments(self) -> list[Increments]:
        """For each cause, what the checks of the survival model read. Without them those checks are not made."""
        return []


def with_slopes(function: Callable[[np.ndarray], ArrayLike], theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A function's value, and its derivatives by forward differences along a further axis."""
    value, steps = np.asarray(function(theta)), 1e-6 * np.eye(len(theta))
    return value, np.stack([(np.asarray(function(theta + step)) - value) / 1e-6 for step in steps], axis=-1)
