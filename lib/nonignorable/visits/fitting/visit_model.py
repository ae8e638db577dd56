"""The fitted model of the rate of visits, and the inverse-intensity weight that it gives each follow-up visit.

The chapter's weight is v = exp(-(h - hbar)'alpha). Three options multiply it: a ``tilt`` by exp(-tilt * y),
``stabilise`` by the rate from a second visit model, and ``strata(count())`` by a factor that undoes its baselines.

``cox.alpha`` belongs to the *whitened* terms ``h @ cox.back``, which are the user's terms rescaled. "By row" is for
every entry and visit. ``timeline.follow_up`` holds the rows of the follow-up visits, and the row before each is the
same subject's.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nonignorable.visits.fitting.analysis import Analysis
from nonignorable.visits.fitting.count_strata import Cells, cells_of
from nonignorable.visits.fitting.cox import LARGEST_LOG_WEIGHT, CoxFit, fit_cox
from nonignorable.visits.fitting.history import History
from nonignorable.visits.fitting.tilt import tilt_factors
from nonignorable.visits.fitting.timeline import Timeline
from nonignorable.visits.maths import sandwich


@dataclass(frozen=True, kw_only=True, eq=False)
class VisitModel:
    """Steps 2 and 3 of the chapter's estimator."""

    timeline: Timeline
    cox: CoxFit
    numerator: np.ndarray | None  #: by row: the rate that stabilises the weight of the visit after it
    cells: Cells | None  #: under ``strata(count())``, the groups of visits that share one steady baseline rate

    @cached_property
    def h(self) -> np.ndarray:
        """Follow-up visits by whitened terms, less their mean."""
        at_visits = self.cox.history.at_events
        return (at_visits - at_visits.mean(axis=0)) @ self.cox.back

    @cached_property
    def v(self) -> np.ndarray:
        """The weight of each follow-up visit."""
        everyone_once = np.ones((1, self.cox.n_subjects))
        return self.weights(self.cox.alpha[None], everyone_once)[0]

    def weights(self, alphas: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Resamples by follow-up visits: inverse rates, scaled to have a geometric mean of 1 in each resample.

        Each resample has a row of ``alphas``, and a row of ``counts`` that says how often each subject was drawn.
        """
        follow_up = self.timeline.follow_up
        log_v = -alphas @ self.h.T
        if self.cox.event_weights is not None:  # the factors of a tilt
            log_v += np.log(self.cox.event_weights)
        if self.numerator is not None:
            log_v += np.log(self.numerator[follow_up - 1])
        if self.cells is not None:
            log_v += self.cells.log_factors(np.exp(np.minimum(log_v, LARGEST_LOG_WEIGHT)), counts)

        # Taking off the mean log weight does what the chapter's hbar does, for each resample and with every factor in.
        visit_counts = counts.take(self.timeline.rows.subject[follow_up], axis=1)
        total_log_v = np.einsum("ij,ij->i", log_v, visit_counts)  # for each resample i, the sum over its visits j
        mean_log_v = total_log_v / np.maximum(visit_counts.sum(axis=1), 1)  # a resample may have no follow-up visit
        log_v -= mean_log_v[:, None]
        np.minimum(log_v, LARGEST_LOG_WEIGHT, out=log_v)
        return np.exp(log_v, out=log_v)

    def corrected(self, scores: np.ndarray, g: np.ndarray) -> np.ndarray:
        """The subjects' ``scores``, with what each subject adds to the total by moving everybody's weights.

        This is the chapter's xi_i = U_i - A J^-1 S_i. ``scores`` holds the U_i, as subjects by the outcome's terms,
        ``g`` the weighted scores of the follow-up visits, and ``cox.influence`` the J^-1 S_i. With cells, a subject
        also moves the weights through the baselines.
        """
        if self.cells is None:
            return sandwich.corrected_scores(scores, g, self.h, self.cox.influence)
        h = self.cells.centred(self.h, self.v)
        return sandwich.corrected_scores(scores, g, h, self.cox.influence) + self.cells.influence(g, self.v)


def fit_visit_model(analysis: Analysis) -> VisitModel | None:
    """Fit the rate of visits, if the analysis has a model for it."""
    history = analysis.visit_history
    if history is None:
        return None
    timeline = analysis.timeline
    event_weights = tilt_factors(analysis, history) if analysis.tilt else None
    cox = fit_cox(history, timeline.rows.subject, event_weights)
    numerator = None if analysis.stabiliser is None else _stabilising_rates(timeline, analysis.stabiliser)
    cells = cells_of(timeline, history, numerator) if history.formula.has_count_strata else None
    return VisitModel(timeline=timeline, cox=cox, numerator=numerator, cells=cells)


def _stabilising_rates(timeline: Timeline, stabiliser: History) -> np.ndarray:
    """By row, the relative rate of visits that the outcome's own covariates predict."""
    cox = fit_cox(stabiliser, timeline.rows.subject)
    log_rate = stabiliser.h @ cox.back @ cox.alpha
    rates = np.ones(len(timeline.rows))  # the 1 stays only in rows that no wait follows
    rates[stabiliser.waits.row] = np.exp(log_rate - log_rate.mean())
    return rates
