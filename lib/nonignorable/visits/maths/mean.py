r"""Weighted estimating equations for a marginal mean, with working independence.

They are :math:`\sum_r v_r x_r (\mu_r - y_r) = 0`, where the mean :math:`\mu_r` is the inverse link of
:math:`x_r'b + \mathrm{offset}_r`. With inverse-intensity weights this is the estimator of Lin, Scharfstein and
Rosenheck (2004), JRSS B 66:791, and Buzkova and Lumley (2007), Canadian Journal of Statistics 35:485. It gives what
R's ``geeglm`` does with the same weights and the family gaussian, binomial or poisson. Only the mean is modelled, so
the logit link also serves a proportion, and the log link any outcome that cannot be negative.

A *row* of the data is a visit. ``x`` is rows by terms, ``y`` holds the outcomes, ``v`` their weights and ``b`` the
coefficients. The left side of the equations is the *score*. A bootstrap passes ``weights``, which is resamples by rows:
one ``v`` for each resample.

This file runs alone, with NumPy and SciPy. MIT licence, copyright 2026 The nonignorable developers.

Two yeses that count a half each, and three noes, have odds of 1 to 3:

>>> data = Data(x=np.ones((5, 1)), y=np.array([1.0, 1, 0, 0, 0]), offset=np.zeros(5), link="logit")
>>> np.exp(solve(data, v=np.array([0.5, 0.5, 1, 1, 1])).b).round(4).tolist()
[0.3333]
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, xlogy

LINKS = ("identity", "logit", "log")

# Newton's method. Each value is a judgement, for terms with a spread of about 1.
_MOST_ITERATIONS = 60
_LAST_STEP = 1e-4  # convergence is quadratic, so a step this short leaves an error near 1e-8
_SINGULAR = 1e-12  # the ratio of the least information in any direction to the most


class Data(NamedTuple):
    """The rows of a fit. The columns of ``x`` should be of size about 1."""

    x: np.ndarray
    y: np.ndarray
    offset: np.ndarray  #: by row, a known part of the linear predictor, such as the log of a count's exposure
    link: str  #: one of `LINKS`


class Solution(NamedTuple):
    """Where Newton's method stopped. If a coefficient is infinite it does not converge, and b points that way."""

    b: np.ndarray  #: by term from `solve`, and resamples by terms from `_newton`
    converged: np.ndarray  #: one truth value from `solve`, and one for each resample from `_newton`


def inverse_link(link: str, linear_predictor: np.ndarray) -> np.ndarray:
    """The mean."""
    if link == "logit":
        return expit(linear_predictor)
    if link == "log":
        return np.exp(linear_predictor)
    return linear_predictor


def variance(link: str, mu: np.ndarray) -> np.ndarray:
    """The working variance at the mean ``mu``. For these links it is also the slope of the inverse link."""
    if link == "logit":
        return mu * (1 - mu)
    if link == "log":
        return mu
    return np.ones_like(mu)


def deviance(link: str, y: np.ndarray, mu: np.ndarray) -> np.ndarray:
    """Each row's loss, whose weighted sum the solution minimises."""
    if link == "logit":
        return 2 * (xlogy(y, y) - xlogy(y, mu) + xlogy(1 - y, 1 - y) - xlogy(1 - y, 1 - mu))
    if link == "log":
        return 2 * (xlogy(y, y) - xlogy(y, mu) - (y - mu))
    return (y - mu) ** 2


def solve(data: Data, v: np.ndarray) -> Solution:
    """The coefficients at which the weighted scores sum to zero."""
    start = np.zeros(data.x.shape[1]) if data.link == "identity" else _rough_fit(data)
    only = _newton(data, v[None], start)
    return Solution(only.b[0], only.converged[0])


def refit(data: Data, weights: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Resamples by terms: the coefficients under each resample's ``weights``. They are NaN where the fit fails."""
    solutions = _newton(data, weights, start)
    return np.where(solutions.converged[:, None], solutions.b, np.nan)


def row_scores(data: Data, v: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Each row's weighted score, v x (mu - y)."""
    return data.x * (v * (_means(data, b) - data.y))[:, None]


def information(data: Data, v: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The slope of the summed score in b, which is the B of the chapter's sandwich."""
    return (data.x.T * (v * variance(data.link, _means(data, b)))) @ data.x


def _means(data: Data, b: np.ndarray) -> np.ndarray:
    """Each row's mu. If ``b`` is resamples by terms, this is resamples by rows."""
    return inverse_link(data.link, b @ data.x.T + data.offset)


def _rough_fit(data: Data) -> np.ndarray:
    """A start: least squares on the link's scale, with each y moved half-way to the middle so as to be finite there.

    The middle is 1/2 under the logit link, and the mean of y under the log link.
    """
    linked = logit((data.y + 0.5) / 2) if data.link == "logit" else np.log((data.y + data.y.mean()) / 2)
    b, *_ = np.linalg.lstsq(data.x, linked - data.offset, rcond=None)
    return b


def _newton(data: Data, weights: np.ndarray, start: np.ndarray) -> Solution:
    """Newton's method for all the resamples at once.

    A step is kept only if it makes the score, as a vector, shorter than ever before. Otherwise b goes half-way back,
    and is judged again. A resample stops running when it converges, or when its slope is singular. One whose weights
    are not finite never starts.
    """
    n_resamples = len(weights)
    b = np.tile(start, (n_resamples, 1))
    last_step = np.zeros_like(b)
    shortest_score = np.full(n_resamples, np.inf)
    converged = np.zeros(n_resamples, bool)
    is_running = np.isfinite(weights).all(axis=1)
    for _ in range(_MOST_ITERATIONS):
        running = np.flatnonzero(is_running)
        if len(running) == 0:
            break
        v = weights[running]
        with np.errstate(over="ignore", invalid="ignore"):  # a step that overflows counts as too long
            mu = _means(data, b[running])
            scores = (v * (mu - data.y)) @ data.x
            slopes = _cross_products(data.x, v * variance(data.link, mu))
            length = np.linalg.norm(scores, axis=1)
        is_better = length < shortest_score[running]  # by running resample; a length of NaN is not better

        overshot = running[~is_better]
        last_step[overshot] /= 2
        b[overshot] -= last_step[overshot]

        improved = running[is_better]
        shortest_score[improved] = length[is_better]
        last_step[improved] = _newton_steps(scores[is_better], slopes[is_better])
        step_length = np.abs(last_step[improved]).max(axis=1)
        is_possible = np.isfinite(step_length)  # by improved resample
        b[improved[is_possible]] += last_step[improved[is_possible]]
        if data.link == "identity":  # the equations are linear, so one step solves them
            converged[improved] = is_possible
        else:
            converged[improved] = step_length < _LAST_STEP
        is_running[improved] = is_possible & ~converged[improved]
    return Solution(b, converged)


def _cross_products(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Resamples by terms by terms: the sum over the rows of weight times x x'."""
    n_rows, n_terms = x.shape
    if len(weights) <= n_terms:
        return (x.T * weights[:, None, :]) @ x
    # With more resamples than terms it is quicker, and takes less memory, to form each row's x x' once.
    by_row = (x[:, :, None] * x[:, None, :]).reshape(n_rows, n_terms**2)
    return (weights @ by_row).reshape(len(weights), n_terms, n_terms)


def _newton_steps(scores: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Resamples by terms: minus the inverse of the slope times the score, or NaN where the slope is singular."""
    eigenvalues = np.linalg.eigvalsh(slopes)  # each resample's, from the least to the greatest
    is_regular = eigenvalues[:, 0] > _SINGULAR * eigenvalues[:, -1]
    steps = np.full(scores.shape, np.nan)
    steps[is_regular] = -np.linalg.solve(slopes[is_regular], scores[is_regular, :, None])[..., 0]
    return steps
