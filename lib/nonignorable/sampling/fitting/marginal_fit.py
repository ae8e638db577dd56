"""The population-averaged fit of Schildcrout and Rathouz (2010): a logistic regression with an offset for the sampling.

The chapter describes it in "The population-averaged fit". The offset kappa comes from a regression of z on each visit's
terms and outcome, with the coefficients gamma. ``maths/marginal.py`` has the offset and the sandwich.

With pi for the sampling rates, kappa = log(sum of pi r1 / sum of pi r0), where r1 and r0 are the probabilities of each
level of z if the row's outcome is 1 and if it is 0. Both regressions use *whitened* terms, which are orthogonal.

A *level* is a value of z. An `Analysis` holds the data, with a *row* for each visit, and ``rows.subject`` numbers each
row's subject. Its terms are by row and term: ``x`` as the user wrote them, and ``fixed.matrix`` whitened. Its
``strata`` are None without a design. They number each subject's level, ``z``, and ``group``, such as their sex, and
have the ``rates`` by group and level.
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

# A term that predicts z perfectly has an infinite coefficient. This tolerance is small enough that such a coefficient
# climbs until its information is negligible.
_TOLERANCE = 1e-9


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

    # A logistic regression is a multinomial one with the two levels y = 0 and y = 1. `multinomial` gives its
    # log-likelihood, from counts and offsets that are by level and row. ``analysis.offset`` is the formula's own.
    offset = selection.kappa + analysis.offset
    counts = row_weights * np.array([1 - y, y])
    loglik = partial(multinomial, terms=x, observed=counts, offset=np.array([np.zeros(n_rows), offset]))
    maximum = maximise(loglik, np.zeros(n_fixed))  # its ``x`` is the whitened beta

    # The bread is the inverse information. It leaves out the *flat* directions, in which there is next to none.
    bread, flat = invert(maximum.information, LEAST_INFORMATION * n_rows)
    cov = marginal.stacked_sandwich(
        x,
        y,
        eta=x @ maximum.x + offset,
        starts=analysis.rows.starts,  # where each subject's rows start, since subjects are the clusters
        bread=bread,
        kappa_slope=selection.kappa_slope,
        gamma_influence=selection.influence,
    )
    return Solution(
        values=np.append(maximum.x, selection.gamma),
        cov=cov,
        flat=block_diag(flat, selection.flat),
        n_fixed=n_fixed,
        n_theta=n_fixed,  # theta, the outcome model's parameters, is here just beta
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
    # Terms times ``to_user`` are whitened, and ``to_user`` times their coefficients gives the user's.
    _, to_user = whiten(np.hstack([x, x * analysis.y[:, None]]), names, "marginal fit's model for selection")
    # The whitened terms (x, x y), with each row's outcome set to 0, set to 1, and as it is.
    terms_if_0 = np.hstack([x, np.zeros_like(x)]) @ to_user
    terms_if_1 = np.hstack([x, x]) @ to_user
    terms = np.where(analysis.y[:, None] == 1, terms_if_1, terms_if_0)

    n_levels = len(strata.levels)
    rates = strata.rates[strata.group[subject]].T  # by level and row
    is_level = np.eye(n_levels)[:, strata.z[subject]]  # the same
    loglik = partial(multinomial, terms=terms, observed=row_weights * is_level, offset=np.log(rates))
    # Gamma has a set of coefficients for each level but the first, which is the reference.
    maximum = maximise(loglik, np.zeros(len(names) * (n_levels - 1)), tolerance=_TOLERANCE)
    gamma = maximum.x
    cov, flat = invert(maximum.information, LEAST_INFORMATION * len(x))

    r0 = np.exp(log_probabilities(gamma, terms_if_0))  # by level and row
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
        # Kappa is the log chance of being sampled if y = 1, less that if y = 0. `offset_slope` is the gradient of one.
        kappa_slope=marginal.offset_slope(r1, terms_if_1, rates) - marginal.offset_slope(r0, terms_if_0, rates),
        influence=marginal.by_level(residuals, terms) @ cov,  # a row's score is residual times term, for each level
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
