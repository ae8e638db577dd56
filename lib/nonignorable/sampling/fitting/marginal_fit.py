"""The population-averaged fit of Schildcrout and Rathouz (2010): a logistic regression with an offset for the sampling.

The chapter describes it in "The population-averaged fit". The offset kappa comes from a regression of z on each visit's
terms and outcome, with the coefficients gamma. ``maths/marginal.py`` has the offset and the sandwich.

With pi for the sampling rates, kappa = log(sum of pi r1 / sum of pi r0), where r1 and r0 are the probabilities of each
level of z if the row's outcome is 1 and if it is 0. Both regressions use *whitened* terms, which are orthogonal.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from nonignorable._data.scaling import whiten
from nonignorable.sampling.fitting.analysis import Analysis
from nonignorable.sampling.fitting.solution import LEAST_INFORMATION, Solution
from nonignorable.sampling.maths import marginal
from nonignorable.sampling.maths.correction import log_probabilities, multinomial
from nonignorable.sampling.maths.newton import invert, maximise

_TOLERANCE = 1e-9  # small enough that a coefficient which separates climbs until its information is negligible


class _Selection(NamedTuple):
    """The fitted regression of z, and what it means for each row."""

    names: tuple[str, ...]
    to_user: np.ndarray  #: carries one level's whitened coefficients to the user's scale
    gamma: np.ndarray
    flat: np.ndarray  #: as columns, the directions of gamma that the data do not bound
    converged: bool
    kappa: np.ndarray  #: by row
    kappa_slope: np.ndarray  #: its gradient in gamma, by row
    influence: np.ndarray  #: each row's influence on gamma: its score times the inverse information


def marginal_estimate(analysis: Analysis, row_weights: np.ndarray | float = 1.0) -> Solution:
    """Fit both regressions. A check may give ``row_weights``, of which the covariance takes no account."""
    x = analysis.fixed.matrix
    y = analysis.y
    n_rows, n_fixed = x.shape
    selection = _fit_selection(analysis, row_weights) if analysis.strata else _no_selection(n_rows)

    # A logistic regression is a multinomial one with the two levels y = 0 and y = 1.
    offset = selection.kappa + analysis.offset
    counts = row_weights * np.array([1 - y, y])
    loglik = partial(multinomial, terms=x, observed=counts, offset=np.array([np.zeros(n_rows), offset]))
    maximum = maximise(loglik, np.zeros(n_fixed))

    bread, flat = invert(maximum.information, LEAST_INFORMATION * n_rows)
    cov = marginal.stacked_sandwich(
        x,
        y,
        eta=x @ maximum.x + offset,
        starts=analysis.rows.starts,
        bread=bread,
        kappa_slope=selection.kappa_slope,
        gamma_influence=selection.influence,
    )
    return Solution(
        values=np.append(maximum.x, selection.gamma),
        cov=cov,
        flat=block_diag(flat, selection.flat),
        n_fixed=n_fixed,
        n_theta=n_fixed,
        selection_names=selection.names,
        selection_to_user=selection.to_user,
        loglik=None,
        converged=selection.converged and maximum.converged,
    )


def _fit_selection(analysis: Analysis, row_weights: np.ndarray | float) -> _Selection:
    """Regress z on the outcome model's terms and their products with the outcome, with one row for each visit."""
    strata = analysis.strata
    assert strata
    x = analysis.x
    subject = analysis.rows.subject
    names = (*analysis.terms.names, *(_times_outcome(name, analysis.outcome) for name in analysis.terms.names))
    _, to_user = whiten(np.hstack([x, x * analysis.y[:, None]]), names, "marginal fit's model for selection")
    # The whitened terms (x, x y), with each row's outcome set to 0, set to 1, and as it is.
    terms_if_0 = np.hstack([x, np.zeros_like(x)]) @ to_user
    terms_if_1 = np.hstack([x, x]) @ to_user
    terms = np.where(analysis.y[:, None] == 1, terms_if_1, terms_if_0)

    n_levels = len(strata.levels)
    rates = strata.rates[strata.group[subject]].T  # by level and row
    is_level = np.eye(n_levels)[:, strata.z[subject]]  # the same
    loglik = partial(multinomial, terms=terms, observed=row_weights * is_level, offset=np.log(rates))
    maximum = maximise(loglik, np.zeros(len(names) * (n_levels - 1)), tolerance=_TOLERANCE)
    gamma = maximum.x
    cov, flat = invert(maximum.information, LEAST_INFORMATION * len(x))

    r0 = np.exp(log_probabilities(gamma, terms_if_0))
    r1 = np.exp(log_probabilities(gamma, terms_if_1))
    # Those are the population's probabilities. The sample's, for the residuals, have the offset.
    residuals = is_level - np.exp(log_probabilities(gamma, terms, np.log(rates)))
    return _Selection(
        names=names,
        to_user=to_user,
        gamma=gamma,
        flat=flat,
        converged=maximum.converged,
        kappa=marginal.offset(r0, r1, rates),
        kappa_slope=marginal.offset_slope(r1, terms_if_1, rates) - marginal.offset_slope(r0, terms_if_0, rates),
        influence=marginal.by_level(residuals, terms) @ cov,
    )


def _no_selection(n_rows: int) -> _Selection:
    """Without a design there is no gamma, and the offset is 0."""
    return _Selection(
        names=(),
        to_user=np.empty((0, 0)),
        gamma=np.empty(0),
        flat=np.empty((0, 0)),
        converged=True,
        kappa=np.zeros(n_rows),
        kappa_slope=np.empty((n_rows, 0)),
        influence=np.empty((n_rows, 0)),
    )


def _times_outcome(term: str, outcome: str) -> str:
    """The name of a term's product with the outcome."""
    return outcome if term == "Intercept" else f"{outcome}:{term}"
