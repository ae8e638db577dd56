"""How far a remedy would move the outcome's coefficients, measured by one short chain of the repaired model.

A *remedy* is the change of options that repairs a failed check. Its *move* is the largest shift that it causes in a
reported coefficient, in that coefficient's standard errors. From `MOST_MOVE`, it turns the check's note into the fit's
warning. It has nothing to do with a sampler's moves.

A check calls `refit`, takes the difference of the two fits' `coefficients`, and gives that to `of_effects`.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from nonignorable._inference.checks import Move, largest_move
from nonignorable.dropout.fitting.estimation import Estimates, estimate

# About a tenth of a default fit. A coefficient then has an effective sample size of 100 or so, and a move has a Monte
# Carlo error of about 0.1 standard errors.
_DRAWS = 800
MOST_THIN = 4  #: Sweeps for each draw, however slowly the fit itself mixed. It limits the cost, and is a judgement.


def refit(estimates: Estimates, **changes: Any) -> Estimates:
    """The analysis with some fields of its model changed, by one short chain at each quantile."""
    analysis = estimates.analysis
    thin = min(max(posterior.thin for posterior in estimates.posteriors), MOST_THIN)
    short = replace(analysis, chains=1, draws=min(analysis.draws, _DRAWS), thin=thin, n_jobs=1, **changes)
    return estimate(short)


def coefficients(estimates: Estimates) -> np.ndarray:
    """The posterior means of the outcome's p coefficients, which lead the parameters, as quantiles by terms."""
    p = len(estimates.analysis.terms.names)
    return np.array([posterior.draws[..., :p].mean(axis=(0, 1)) for posterior in estimates.posteriors])


def standard_errors(estimates: Estimates) -> np.ndarray:
    """Those that the fit reports for `coefficients`."""
    p = len(estimates.analysis.terms.names)
    return np.sqrt(np.diag(estimates.cov)).reshape(len(estimates.posteriors), -1)[:, :p]


def names(estimates: Estimates) -> np.ndarray:
    """How a message names each of `coefficients`."""
    analysis = estimates.analysis
    if len(analysis.taus) == 1:
        return np.array([list(map(repr, analysis.terms.names))])
    by_quantile = []
    for tau in analysis.taus:
        by_quantile.append([f"{term!r} at quantile {tau:g}" for term in analysis.terms.names])
    return np.array(by_quantile)


def of_effects(estimates: Estimates, shifts: np.ndarray) -> Move:
    """The largest of some shifts of the covariates' effects, in the standard errors of the original fit, ``estimates``.

    ``shifts`` is quantiles by terms. The intercept is no covariate's effect, and counts only if it is the only term.
    """
    terms = estimates.analysis.terms.names
    effects = [at for at, term in enumerate(terms) if term != "Intercept" or len(terms) == 1]
    labels = names(estimates)[:, effects].ravel().tolist()
    return largest_move(labels, shifts[:, effects], standard_errors(estimates)[:, effects])
