"""Weighted logistic regression of having entered each state, with a baseline that rises smoothly in time.

The log odds of having entered state k by time t are a_k(t) + x'beta. The estimating equations take units to be
independent and weight them, as in Williamson, Datta and Satten (2003), Biometrics 59:36. Each baseline a_k is an
intercept plus some *rises*: splines that go from 0 to 1, whose coefficients may not be negative.

All the coefficients lie in one vector, ``theta``. ``places`` says which of them each state uses: see `layout`.

This file runs alone, with NumPy and SciPy. MIT licence, copyright 2026 The nonignorable developers.

With no time and one state, it gives a table's odds ratio, and then the odds in its first row:

>>> table = Data(
...     basis=np.ones((4, 1)),
...     x=np.array([[0.0], [0.0], [1.0], [1.0]]),
...     entered=np.array([[0], [1], [0], [1]]),
...     weight=np.array([3.0, 1.0, 1.0, 3.0]),
... )
>>> theta, converged = solve(table, layout(n_states=1, n_basis=1, n_terms=1, by_state=False))
>>> np.exp(theta).round(4).tolist(), converged
([9.0, 0.3333], True)
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.optimize import lsq_linear
from scipy.special import expit

#: A penalty on each squared rise. It keeps a baseline finite where nobody has entered yet. Its size is a judgement:
#: it is small enough to matter hardly anywhere else.
RIDGE = 1e-3
MOST_STEPS = 40  # Newton's method needs far fewer, unless a coefficient is infinite
_SETTLED = 1e-6  # in log odds: a step that moves no coefficient further than this ends the search
_STEP_TOLERANCE = 1e-14  # of the bounded least squares that finds a step, which is near to the limit of a double
_ROUNDING = 1e-12  # relative: a rise in the loss, or an amount of information, that is lost in rounding


class Spline(NamedTuple):
    """The B-splines from which a baseline is built."""

    knots: np.ndarray
    degree: int


class Data(NamedTuple):
    """The arrays of a regression, each with a row per unit."""

    basis: np.ndarray  #: the baseline's columns, from `rising_basis`
    x: np.ndarray  #: the covariates, which should be scaled to about 1
    entered: np.ndarray  #: a column per state: 1 if the unit has entered it, and otherwise 0
    weight: np.ndarray


def choose_spline(time: np.ndarray, df: int) -> Spline:
    """A spline with at most ``df`` rises: quadratic between quantiles or, with few distinct times, straight."""
    distinct = np.unique(time)
    if len(distinct) <= df + 1:
        return Spline(np.pad(distinct, 1, "edge"), degree=1)
    breaks = np.unique(np.quantile(time, np.linspace(0, 1, df), method="nearest"))
    return Spline(np.pad(breaks, 2, "edge"), degree=2)


def rising_basis(time: np.ndarray, spline: Spline) -> np.ndarray:
    """A column of ones, and columns that each rise from 0 to 1. Outside the knots they are level."""
    inside = np.clip(time, spline.knots[0], spline.knots[-1])
    bumps = BSpline.design_matrix(inside, spline.knots, spline.degree).toarray()
    # B-splines add up to 1, so the sum of one and all the later ones rises from 0 to 1.
    return np.cumsum(bumps[:, ::-1], axis=1)[:, ::-1]


def layout(n_states: int, n_basis: int, n_terms: int, by_state: bool) -> np.ndarray:
    """A row per state, with the places in ``theta`` of its baseline's coefficients and then of its terms'.

    In ``theta`` itself the terms come first. Unless ``by_state``, all the states share them.

    >>> layout(n_states=2, n_basis=2, n_terms=1, by_state=False).tolist()
    [[1, 2, 0], [3, 4, 0]]
    """
    if by_state:
        effects = np.arange(n_states * n_terms).reshape(n_states, n_terms)
    else:
        effects = np.tile(np.arange(n_terms), (n_states, 1))
    n_effects = len(np.unique(effects))
    baselines = n_effects + np.arange(n_states * n_basis).reshape(n_states, n_basis)
    return np.hstack([baselines, effects])


def solve(
    data: Data, places: np.ndarray, start: np.ndarray | None = None, most_steps: int = MOST_STEPS
) -> tuple[np.ndarray, bool]:
    """``theta``, by Newton steps that keep each baseline from falling, and whether the steps settled.

    ``start`` has the shape of ``places``, and holds the first guess at each of them.
    """
    columns = np.hstack([data.basis, data.x])
    is_rise = _is_rise(places, data.basis.shape[1])
    theta = np.zeros(len(is_rise))
    if start is None:
        share = data.weight @ data.entered / data.weight.sum()
        theta[places[:, 0]] = np.log(share / (1 - share))  # each state's intercept
    else:
        theta[places] = start

    def loss(theta: np.ndarray) -> float:
        """The weighted negative log-likelihood, with the penalty."""
        log_odds = columns @ theta[places].T
        by_state = data.weight @ (np.logaddexp(0, log_odds) - data.entered * log_odds)
        return float(by_state.sum() + RIDGE * (theta**2 @ is_rise) / 2)

    current_loss = loss(theta)
    for _ in range(most_steps):
        chance = expit(columns @ theta[places].T)
        score_by_state = (data.weight[:, None] * (data.entered - chance)).T @ columns
        score = np.bincount(places.ravel(), score_by_state.ravel()) - RIDGE * is_rise * theta
        information = _information(columns, chance, data.weight, places, is_rise)
        step = _bounded_newton_step(information, score, least=np.where(is_rise, -theta, -np.inf))
        if np.abs(step).max() < _SETTLED:
            return theta + step, True

        new_loss = loss(theta + step)
        while new_loss > current_loss + _ROUNDING * abs(current_loss):
            step /= 2
            new_loss = loss(theta + step)
        theta = theta + step
        current_loss = new_loss
    return theta, False


def influence(theta: np.ndarray, data: Data, places: np.ndarray, cluster: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """How far each cluster moves ``theta``: clusters by coefficients. Its cross-product is the sandwich covariance.

    ``cluster`` numbers each unit's cluster, and each cluster stands for so many identical and independent ``copies``.

    A cluster pulls the fit towards itself, which makes its residuals too small. We add back what that pull took from
    them, which is the first step of Mancl and DeRouen's correction for few clusters.
    """
    columns = np.hstack([data.basis, data.x])
    chance = expit(columns @ theta[places].T)
    is_rise = _is_rise(places, data.basis.shape[1])
    inverse_information = np.linalg.inv(_information(columns, chance, data.weight, places, is_rise))
    n_clusters = len(copies)
    n_units = len(cluster)
    weighted_sum = sparse.csr_array((data.weight, (cluster, np.arange(n_units))), shape=(n_clusters, n_units))

    def influence_of(residuals: np.ndarray) -> np.ndarray:
        """From residuals, units by states, to the move in ``theta`` that one copy of each cluster makes."""
        scores = np.zeros((n_clusters, len(theta)))
        for own, residual in zip(places, residuals.T, strict=True):
            scores[:, own] += weighted_sum @ (residual[:, None] * columns)
        return scores @ inverse_information / copies[:, None]

    uncorrected = influence_of(data.entered - chance)
    pull_on_log_odds = np.empty_like(chance)
    for k, own in enumerate(places):
        move_by_own_cluster = uncorrected[:, own][cluster]
        pull_on_log_odds[:, k] = np.einsum("ij,ij->i", columns, move_by_own_cluster)
    pull_on_chance = chance * (1 - chance) * pull_on_log_odds
    return (uncorrected + influence_of(pull_on_chance)) * np.sqrt(copies)[:, None]


def _bounded_newton_step(information: np.ndarray, score: np.ndarray, least: np.ndarray) -> np.ndarray:
    """The step that is best for the quadratic approximation, among those with no entry under ``least``.

    With a Cholesky factor of the information, that is a problem of least squares with bounds.
    """
    factor = np.linalg.cholesky(information)
    target = np.linalg.solve(factor, score)
    return lsq_linear(factor.T, target, bounds=(least, np.inf), method="bvls", tol=_STEP_TOLERANCE).x


def _is_rise(places: np.ndarray, n_basis: int) -> np.ndarray:
    """Which entries of ``theta`` are rises: those of a baseline, other than its intercept."""
    is_rise = np.zeros(places.max() + 1, dtype=bool)
    is_rise[places[:, 1:n_basis]] = True
    return is_rise


def _information(
    columns: np.ndarray, chance: np.ndarray, weight: np.ndarray, places: np.ndarray, is_rise: np.ndarray
) -> np.ndarray:
    """The second derivative of the loss. A trace is added to its diagonal, so that it can always be inverted."""
    information = np.diag(RIDGE * is_rise + _ROUNDING * weight.sum())
    for own, p in zip(places, chance.T, strict=True):
        information[np.ix_(own, own)] += (columns.T * (weight * p * (1 - p))) @ columns
    return information
