"""A Cox model of the history, fitted to its intervals. The models of visits and of leaving are both of this kind.

This is step 3 of the chapter's estimator. An *interval* is a wait (start, stop], or a piece of one, over which the
terms h are constant. ``waits.row`` is the row of the data that it follows, and "by row" is for every entry and visit.
The *event* is a visit or dropping out, though `maths.intensity` always calls it a visit. The fit is to *whitened*
terms, which are combinations of the user's that are uncorrelated and have a variance of 1.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nonignorable._data.scaling import whiten
from nonignorable._data.sums import sum_by_subject
from nonignorable._errors import DataError
from nonignorable.visits.fitting.columns import wild_share
from nonignorable.visits.fitting.history import History
from nonignorable.visits.fitting.timeline import Waits
from nonignorable.visits.maths import intensity

#: A log weight is capped at this, so that it stays finite even when squared. Only a failed fit, or a subject whom a
#: resample leaves out, comes near it.
LARGEST_LOG_WEIGHT = 300

_LEAST_INFORMATION = 1e-9  # per event, on a whitened term. Less than this is rounding
#: If a term lacks information, and a few wild values hold this share of its spread, they get the blame. A judgement.
_DWARFS = 0.999


@dataclass(frozen=True, eq=False)
class CoxData:
    """Intervals laid out for the partial likelihood. Build them with `lay_out`."""

    #: Among the distinct times of events, each interval is at risk from number ``enters`` to just before ``leaves``.
    #: ``visits`` holds the positions of the intervals that end in an event.
    intervals: intensity.Intervals
    m: np.ndarray  #: how much each interval counts, which is 1 but for the ``event_weights`` of `lay_out`
    subject: np.ndarray  #: of each interval

    def score_residuals(self, alpha: np.ndarray, n_subjects: int) -> np.ndarray:
        """Subjects by terms: the chapter's S_i, each subject's part of the Cox score."""
        return sum_by_subject(intensity.counted_residuals(self.intervals, self.m, alpha), self.subject, n_subjects)

    def information(self, alpha: np.ndarray) -> np.ndarray:
        """Terms by terms: the chapter's J, minus the second derivative of the log partial likelihood."""
        return intensity.partial_likelihood(self.intervals, self.m, alpha).information

    def in_time_order(self) -> "CoxData":
        """The same intervals by the time at which they stop, so that a pass stays in the processor's cache."""
        given = self.intervals
        order = np.argsort(given.leaves, kind="stable")
        intervals = given._replace(
            enters=given.enters[order],
            leaves=given.leaves[order],
            visits=np.flatnonzero(np.isin(order, given.visits)),  # their positions in the new order
            h=given.h[order],
        )
        return CoxData(intervals, self.m[order], self.subject[order])


def lay_out(
    waits: Waits,
    h: np.ndarray,
    subject: np.ndarray,
    stratum: np.ndarray | None = None,
    event_weights: np.ndarray | None = None,
) -> CoxData:
    """Find each interval's risk sets. ``h`` is intervals by terms, and ``subject`` and ``stratum`` are by row.

    ``event_weights`` say how much each event counts, as under a tilt. They must leave the risk sets alone, so each
    event is then detached: it becomes one more interval, after the others, which is in no risk set and has that weight.
    """
    start = waits.start
    stop = waits.stop
    if stratum is not None and stratum.any():
        # Replace each time by its rank, and put the strata end to end, so that no risk set mixes two.
        distinct, ranks = np.unique([start, stop], return_inverse=True)
        start, stop = ranks.reshape(2, -1) + stratum[waits.row] * len(distinct)
    intervals = intensity.intervals(start, stop, waits.event, h)
    once = np.ones(len(h))
    owner = subject[waits.row]
    if event_weights is None:
        return CoxData(intervals, once, owner)
    return CoxData(
        intervals=intensity.detach(intervals),
        m=np.append(once, event_weights),
        subject=np.append(owner, owner[waits.event]),
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class CoxFit:
    """A fitted model, on the scale of its whitened terms."""

    history: History
    data: CoxData
    event_weights: np.ndarray | None  #: as given to `lay_out`
    n_subjects: int
    alpha: np.ndarray  #: the coefficients of the whitened terms
    back: np.ndarray  #: the user's coefficients are ``back @ alpha``, and the whitened terms are ``h @ back``
    converged: bool

    @cached_property
    def influence(self) -> np.ndarray:
        """Subjects by terms: each subject's effect on alpha, J^-1 S_i. It is R's ``dfbeta`` summed by subject."""
        if not self.converged:
            return np.full((self.n_subjects, len(self.alpha)), np.nan)
        residuals = self.data.score_residuals(self.alpha, self.n_subjects)
        return np.linalg.solve(self.data.information(self.alpha), residuals.T).T

    def refit(self, counts: np.ndarray) -> np.ndarray:
        """Resamples by terms: alpha, or NaN where the fit fails.

        ``counts`` is resamples by subjects, and says how often each was drawn. In the data each counts once.
        """
        start = self.alpha
        if self.converged:  # the influences predict each resample's alpha, which saves Newton's method a step
            start = start + (counts - 1) @ self.influence
        data = self._in_time_order
        interval_counts = counts.take(data.subject, axis=1) * data.m
        return intensity.refit(data.intervals, interval_counts, start)

    @cached_property
    def _in_time_order(self) -> CoxData:
        return self.data.in_time_order()


def fit_cox(history: History, subject: np.ndarray, event_weights: np.ndarray | None = None) -> CoxFit:
    """Maximise the partial likelihood. ``subject`` is by row."""
    # The baseline absorbs a constant, so whiten beside one and then leave it out.
    with_constant = np.column_stack([np.ones(len(history.h)), history.h])
    z, back = whiten(with_constant, ["Intercept", *history.names], history.formula.model)
    data = lay_out(history.waits, z[:, 1:], subject, history.stratum, event_weights)
    zero = np.zeros(len(history.names))
    n_events = len(history.at_events)
    _check_identified(history, data.information(zero) / n_events)
    maximum = intensity.maximise(data.intervals, data.m, start=zero)
    return CoxFit(
        history=history,
        data=data,
        event_weights=event_weights,
        n_subjects=int(subject.max()) + 1,
        alpha=maximum.alpha,
        back=back[1:, 1:],
        converged=maximum.converged,
    )


def _check_identified(history: History, information: np.ndarray) -> None:
    """Refuse the first term that adds no information to those before it.

    ``information`` is for the whitened terms. Each of those mixes only its own term with earlier ones, so the first
    leading block that is singular still points to the user's term.
    """
    model = history.formula.model
    event = "visit" if history.formula.argument == "intensity" else "dropout"
    for j, name in enumerate(history.names):
        of_terms_so_far = information[: j + 1, : j + 1]
        if np.linalg.eigvalsh(of_terms_so_far).min() >= _LEAST_INFORMATION:
            continue
        if wild_share(history.h[:, j]) > _DWARFS:
            raise DataError(
                f"In the {model}, one wild value of {name!r} dwarfs all the others. Correct it, or use the ranks, "
                f'as in {history.formula.argument}="last(rank(y))".'
            )
        raise DataError(
            f"In the {model}, the term {name!r} does not differ between the subjects at risk at any {event}, given "
            "the terms before it. Take it out: the baseline intensity already allows for time, period and stratum."
        )
