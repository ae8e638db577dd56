"""From an `Analysis` to numbers: the weights, and then the coefficients.

The *sample* is the visits that have an outcome, and the *target* is some quantiles or the mean. The solver works with
rescaled terms, so its coefficients ``b`` are not the user's: ``sample.coefficients(b)`` gives those.
"""

from dataclasses import dataclass

import numpy as np

from nonignorable._progress import LOG
from nonignorable.visits.fitting.analysis import Analysis
from nonignorable.visits.fitting.targets import infinite_estimate
from nonignorable.visits.fitting.weights import Weights, fit_weights


@dataclass(frozen=True, eq=False)
class Estimates:
    """An analysis with its solution, on the solver's scale."""

    analysis: Analysis
    weights: Weights
    b: np.ndarray  #: levels by terms. A level is a quantile, and the mean has one level

    @property
    def v(self) -> np.ndarray:
        """The weight of each row of the sample."""
        return self.weights.v


def estimate(analysis: Analysis) -> Estimates:
    """Fit the models of visits and of leaving, and then the outcome's model under their weights."""
    LOG.info("visits: fitting %s rows", f"{len(analysis.given_rows):,}")
    sample = analysis.sample
    weights = fit_weights(analysis)
    b = analysis.target.solve(sample, weights.v, analysis.n_jobs)
    # NaN means no solution. With sound weights, under a logit or log link, we take that for an infinite coefficient.
    if sample.link != "identity" and np.isnan(b).any() and weights.converged:
        raise infinite_estimate(sample, weights.v)
    return Estimates(analysis, weights, b)
