"""The analysis of completed data sets: a mean or quantile, perhaps adjusted, and Rubin's rules to combine them.

The rules are those of Rubin (1987), with the degrees of freedom of Barnard and Rubin (1999). They serve the
sensitivity analysis of the model of Yuan and Yin (2010), Biometrics 66:105.

This file runs alone, with NumPy and SciPy. MIT licence, copyright 2026 The nonignorable developers.

Three estimates with variance 1 each, whose own variance is 3, have the total variance 1 + (4 / 3) 3:

>>> estimate, variance, df = combine(np.array([0.0, 0.0, 3.0]), np.ones(3), complete_df=1e9)
>>> estimate, variance, round(df, 3)
(1.0, 5.0, 3.125)
"""

import math

import numpy as np
from scipy.optimize import linprog
from scipy.special import betainc, ndtri

_BANDWIDTH_QUANTILE = 0.975  # Hall and Sheather's bandwidth is the best for a 95% interval, by convention
_MOST_REACH = 0.9  # of the way from tau to 0 or to 1, so that the two nearby quantiles exist
_LEAST_GAP = 1e-8  # between their fits, in the outcome's standard deviations. A smaller one is rounding
_MOST_MISSING_INFORMATION = 0.999  # which keeps the degrees of freedom above 0


def centre(values: np.ndarray, tau: float) -> tuple[np.ndarray, np.ndarray]:
    """Each row's quantile, or its mean if ``tau`` is NaN, and the variance of that.

    A quantile's variance is its exact variance under the bootstrap, which needs no estimate of a density.
    """
    n = values.shape[1]
    if math.isnan(tau):
        return values.mean(axis=1), values.var(axis=1, ddof=1) / n
    ordered = np.sort(values, axis=1)
    rank = 1 + tau * (n - 1)
    chances = np.diff(betainc(rank, n + 1 - rank, np.arange(n + 1) / n))  # that a resample's quantile is each value
    bootstrap_mean = ordered @ chances
    bootstrap_variance = (ordered - bootstrap_mean[:, None]) ** 2 @ chances
    return np.quantile(ordered, tau, axis=1), bootstrap_variance


def last_coefficient(values: np.ndarray, x: np.ndarray, tau: float) -> tuple[np.ndarray, np.ndarray]:
    """Regress each row on ``x``, and give the last coefficient and its variance.

    If ``tau`` is NaN this is the usual analysis of covariance, and otherwise quantile regression.
    """
    if not math.isnan(tau):
        estimates, variances = np.transpose([_quantile_effect(y, x, tau) for y in values])
        return estimates, variances
    inverse = np.linalg.pinv(x)
    coefficients = values @ inverse.T
    residual_variance = np.sum((values - coefficients @ x.T) ** 2, axis=1) / (len(x) - x.shape[1])
    return coefficients[:, -1], residual_variance * (inverse[-1] @ inverse[-1])


def _quantile_effect(y: np.ndarray, x: np.ndarray, tau: float) -> tuple[float, float]:
    """The last coefficient of a quantile regression, and its variance by Hendricks and Koenker's sandwich.

    The covariance is tau (1 - tau) B x'x B, where B is the inverse of sum(f x x'), and f is the outcome's density at a
    row's fitted quantile. That is estimated as 2 reach over the gap between the row's fits at tau - reach and tau +
    reach.
    """
    z = ndtri(tau)
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    hall_sheather = (ndtri(_BANDWIDTH_QUANTILE) ** 2 * 1.5 * density**2 / (2 * z**2 + 1) / len(y)) ** (1 / 3)
    reach = min(hall_sheather, _MOST_REACH * tau, _MOST_REACH * (1 - tau))
    gap = x @ (_quantile_regression(y, x, tau + reach) - _quantile_regression(y, x, tau - reach))
    is_apart = gap > _LEAST_GAP * y.std()  # the two fits may touch or cross
    densities = np.divide(2 * reach, gap, out=np.zeros(len(y)), where=is_apart)
    bread = np.linalg.pinv((x.T * densities) @ x)[-1]
    variance = tau * (1 - tau) * np.sum((x @ bread) ** 2)
    return _quantile_regression(y, x, tau)[-1], variance


def _quantile_regression(y: np.ndarray, x: np.ndarray, tau: float) -> np.ndarray:
    """The coefficients are the multipliers of the dual linear programme, which has only one constraint for each."""
    solved = linprog(-y, A_eq=x.T, b_eq=(1 - tau) * x.sum(axis=0), bounds=(0, 1), options={"presolve": False})
    return -solved.eqlin.marginals


def combine(estimates: np.ndarray, variances: np.ndarray, complete_df: float) -> tuple[float, float, float]:
    """The estimate, its total variance and its degrees of freedom, from a value per completed data set.

    The total is the mean of the m variances, plus (1 + 1 / m) times the variance between the estimates. Let f be the
    second part's share of it, and n be ``complete_df``, the degrees of freedom had nothing been missing. Then

        1 / df = f^2 / (m - 1) + 1 / (n (1 - f) (n + 1) / (n + 3)).
    """
    m = len(estimates)
    between = (1 + 1 / m) * float(estimates.var(ddof=1))
    total = float(variances.mean()) + between
    missing_information = min(between / total, _MOST_MISSING_INFORMATION) if total else 0.0
    observed_df = (1 - 2 / (complete_df + 3)) * complete_df * (1 - missing_information)
    inverse_df = missing_information**2 / (m - 1) + 1 / observed_df
    df = 1 / inverse_df if inverse_df else math.inf
    return float(estimates.mean()), total, df
