"""The fitted model of the rate of visits, and the inverse-intensity weight that it gives each follow-up visit."""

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
    cells: Cells | None  #: under ``strata(count())``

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

        visit_counts = counts.take(self.timeline.rows.subject[follow_up], axis=1)
        total_log_v = np.einsum("ij,ij->i", log_v, visit_counts)  # for each resample i, the sum over its visits j
        mean_log_v = total_log_v / np.maximum(visit_counts.sum(axis=1), 1)
        log_v -= mean_log_v[:, None]
        np.minimum(log_v, LARGEST_LOG_WEIGHT, out=log_v)
        return np.exp(log_v, out=log_v)

    def corrected(self, scores: np.ndarray, g: np.ndarray) -> np.ndarray:
        """The subjects' ``scores``, with what each subject adds to the total by moving everybody's weights.

        ``g`` holds the weighted scores of the follow-up visits.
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
    rates = np.ones(len(timeline.rows))
    rates[stabiliser.waits.row] = np.exp(log_rate - log_rate.mean())
    return rates
