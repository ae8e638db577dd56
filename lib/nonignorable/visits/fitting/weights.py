"""The weight of each row, put together from the models that a fit has.

A follow-up visit's weight is the product of the visit model's and the model of leaving's, capped under ``trim``.
An entry visit has weight 1. The user's own weights multiply both kinds.

``analysis.rows`` are all the entries and visits. Among them, ``timeline.follow_up`` picks out the follow-up visits,
which the models weight, and ``sample.at`` picks out the *sample*: the visits with an outcome, which the outcome's model
is fitted to.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nonignorable.visits.fitting.analysis import Analysis
from nonignorable.visits.fitting.leaving_model import LeavingModel, fit_leaving_model
from nonignorable.visits.fitting.visit_model import VisitModel, fit_visit_model


class Reweighted(NamedTuple):
    """The models refitted to some resamples. Each array has a row for each resample, which is NaN if a fit failed."""

    coefficients: list[np.ndarray]  #: of each model
    v: np.ndarray  #: the weights of the sample's rows


@dataclass(frozen=True, eq=False)
class Weights:
    """An analysis with its fitted models of visits and of leaving."""

    analysis: Analysis
    visit_model: VisitModel | None
    leaving_model: LeavingModel | None

    @property
    def models(self) -> list[VisitModel | LeavingModel]:
        """Those that the fit has."""
        return [model for model in (self.visit_model, self.leaving_model) if model is not None]

    @property
    def converged(self) -> bool:
        return all(model.cox.converged for model in self.models)

    @cached_property
    def cap(self) -> float:
        """The largest weight that a follow-up visit may have. It stays the same in resamples."""
        if self.analysis.trim is None or not self.models:
            return np.inf
        return float(np.quantile(self._uncapped, self.analysis.trim))

    @cached_property
    def of_follow_up(self) -> np.ndarray:
        """The weight of each follow-up visit, before the user's own."""
        return np.minimum(self._uncapped, self.cap)

    @cached_property
    def v(self) -> np.ndarray:
        """The weight of each row of the sample."""
        return self._of_sample(self.of_follow_up[None])[0]

    def resample(self, counts: np.ndarray) -> Reweighted:
        """Refit the models to some resamples. ``counts`` is resamples by subjects: how often each was drawn."""
        coefficients = []
        of_follow_up = np.ones((len(counts), len(self._uncapped)))
        has_failed = np.zeros(len(counts), bool)
        for model in self.models:
            refitted = model.cox.refit(counts)
            coefficients.append(refitted)
            of_follow_up *= model.weights(refitted, counts)
            has_failed |= np.isnan(refitted).any(axis=1)
        v = self._of_sample(np.minimum(of_follow_up, self.cap, out=of_follow_up))
        v[has_failed] = np.nan
        return Reweighted(coefficients, v)

    def corrected(self, scores: np.ndarray, g: np.ndarray) -> np.ndarray:
        """The chapter's xi_i: the subjects' ``scores``, allowing for each model having been estimated.

        ``scores`` holds the U_i, as subjects by the outcome's terms. ``g`` holds the weighted score of each row of the
        sample. A visit without an outcome has a score of 0.
        """
        by_row = np.zeros((len(self.analysis.rows), g.shape[1]))
        by_row[self.analysis.sample.at] = g
        by_visit = by_row[self.analysis.timeline.follow_up]
        by_visit[self._uncapped >= self.cap] = 0  # a capped weight does not move
        for model in self.models:
            scores = model.corrected(scores, by_visit)
        return scores

    @cached_property
    def _uncapped(self) -> np.ndarray:
        product = np.ones(len(self.analysis.timeline.follow_up))
        for model in self.models:
            product *= model.v
        return product

    def _of_sample(self, of_follow_up: np.ndarray) -> np.ndarray:
        """From resamples by follow-up visits, to resamples by rows of the sample."""
        analysis = self.analysis
        v = np.ones((len(of_follow_up), len(analysis.rows)))
        v[:, analysis.timeline.follow_up] = of_follow_up
        if len(analysis.sample.at) < len(analysis.rows):
            v = v.take(analysis.sample.at, axis=1)
        if analysis.own_weights is not None:
            v *= analysis.own_weights
        return v


def fit_weights(analysis: Analysis) -> Weights:
    """Fit each model that the analysis has."""
    leaving_model = fit_leaving_model(analysis.timeline, analysis.leaving_history)
    return Weights(analysis, fit_visit_model(analysis), leaving_model)
