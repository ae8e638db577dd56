"""How far a remedy would move the outcome's coefficients, measured by one short chain of the repaired model."""

from dataclasses import replace
from typing import Any

import numpy as np

from nonignorable._inference.checks import Move, largest_move
from nonignorable.dropout.fitting.estimation import Estimates, estimate

# About a tenth of a default fit. A coefficient then has an effective sample size of 100 or so, and a move has a Monte
# Carlo error of about 0.1 standard errors.
_DRAWS = 800
_MOST_THIN = 4


def refit(found: Estimates, **changes: Any) -> Estimates:
    """The analysis with some fields changed, by one short chain at each quantile."""
    analysis = found.analysis
    thin = min(max(one.thin for one in found.posteriors), _MOST_THIN)
    short = replace(analysis, chains=1, draws=min(analysis.draws, _DRAWS), thin=thin, n_jobs=1, **changes)
    return estimate(short)


def coefficients(found: Estimates) -> np.ndarray:
    """The outcome's coefficients, as quantiles by terms."""
    p = len(found.analysis.terms.names)
    return np.array([one.draws[..., :p].mean(axis=(0, 1)) for one in found.posteriors])


def standard_errors(found: Estimates) -> np.ndarray:
    """Those that the fit reports for `coefficients`."""
    p = len(found.analysis.terms.names)
    return np.sqrt(np.diag(found.cov)).reshape(len(found.posteriors), -1)[:, :p]


def names(found: Estimates) -> np.ndarray:
    """How a message names each of `coefficients`."""
    analysis = found.analysis
    places = [f" at quantile {tau:g}" if len(analysis.taus) > 1 else "" for tau in analysis.taus]
    return np.array([[f"{term!r}{place}" for term in analysis.terms.names] for place in places])


def of_effects(found: Estimates, shifts: np.ndarray) -> Move:
    """The largest of some shifts of `coefficients`. The intercept is no effect, and counts only if it is alone."""
    terms = found.analysis.terms.names
    effects = [at for at, term in enumerate(terms) if term != "Intercept"] or [0]
    return largest_move(
        names(found)[:, effects].ravel().tolist(), shifts[:, effects], standard_errors(found)[:, effects]
    )
