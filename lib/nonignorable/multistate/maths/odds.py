"""Weighted logistic regression of having entered each state, with a baseline that rises smoothly in time.

The log odds of having entered state k by time t are a_k(t) + x'beta. The estimating equations take units to be
independent and weight them, as in Williamson, Datta and Satten (2003), Biometrics 59:36.

This file runs alone, with NumPy and SciPy. MIT licence, copyright 2026 The nonignorable developers.

With no time and one state, it gives a table's odds ratio, and then the odds in its first row:

>>> x, entered = np.array([[0.0], [0.0], [1.0], [1.0]]), np.array([[0], [1], [0], [1]])
>>> theta, converged = solve(np.ones((4, 1)), x, entered, np.array([3.0, 1.0, 1.0, 3.0]), layout(1, 1, 1, False))
>>> np.exp(theta).round(4).tolist(), converged
([9.0, 0.3333], True)
"""

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.optimize import lsq_linear
from scipy.special import expit

#: On each rise of the baseline. It keeps one finite where nobody has entered yet, and hardly matters elsewhere.
RIDGE = 1e-3
MOST_STEPS = 40


def knots(time: np.ndarray, df: int) -> tuple[np.ndarray, int]:
    """The knots and degree of a spline with at most ``df`` rises: quadratic between quantiles, or through each time."""
    distinct = np.unique(time)
    if len(distinct) <= df + 1:
        return np.pad(distinct, 1, "edge"), 1
    breaks = np.unique(np.quantile(time, np.linspace(0, 1, df), method="nearest"))
    return np.pad(breaks, 2, "edge"), 2


def rising_basis(time: np.ndarray, knots: np.ndarray, degree: int) -> np.ndarray:
    """A column of ones, and columns that each rise from 0 to 1. Outside the knots they are level."""
    bumps = BSpline.design_matrix(np.clip(time, knots[0], knots[-1]), knots, degree).toarray()
    return np.cumsum(bumps[:, ::-1], axis=1)[:, ::-1]


def layout(n_states: int, n_basis: int, n_terms: int, by_state: bool) -> np.ndarray:
    """A row per state: where its baseline's coefficients, and then its terms', lie among the parameters."""
    n_effects = n_terms * (n_states if by_state else 1)
    effects = np.arange(n_terms) + n_terms * by_state * np.arange(n_states)[:, None]
    return np.hstack([n_effects + np.arange(n_states * n_basis).reshape(n_states, n_basis), effects])


def solve(
    basis: np.ndarray,
    x: np.ndarray,
    entered: np.ndarray,
    w: np.ndarray,
    places: np.ndarray,
    start: np.ndarray | None = None,
    most_steps: int = MOST_STEPS,
) -> tuple[np.ndarray, bool]:
    """The parameters, by Newton steps that keep each baseline from falling, and whether they settled.

    ``entered`` has a column of 0 and 1 for each state, and ``places`` is a `layout`. Scale ``x`` to about 1.
    ``start`` has the first guess at each of the ``places``.
    """
    z, is_rise = np.hstack([basis, x]), _rises(places, basis.shape[1])
    theta, share = np.zeros(len(is_rise)), w @ entered / w.sum()
    theta[places[:, 0]] = np.log(share / (1 - share))
    if start is not None:
        theta[places] = start

    def objective(theta: np.ndarray) -> float:
        eta = z @ theta[places].T
        return float((w @ (np.logaddexp(0, eta) - entered * eta)).sum() + RIDGE * (theta**2 @ is_rise) / 2)

    value = objective(theta)
    for _ in range(most_steps):
        p = expit(z @ theta[places].T)
        score = np.bincount(places.ravel(), ((w[:, None] * (entered - p)).T @ z).ravel()) - RIDGE * is_rise * theta
        root = np.linalg.cholesky(_information(z, p, w, places, is_rise))
        lower = np.where(is_rise, -theta, -np.inf)
        step = lsq_linear(root.T, np.linalg.solve(root, score), (lower, np.inf), "bvls", tol=1e-14).x
        if np.abs(step).max() < 1e-6:
            return theta + step, True
        while (trial := objective(theta + step)) > value + 1e-12 * abs(value):
            step /= 2
        theta, value = theta + step, trial
    return theta, False


def influence(
    theta: np.ndarray,
    basis: np.ndarray,
    x: np.ndarray,
    entered: np.ndarray,
    w: np.ndarray,
    places: np.ndarray,
    cluster: np.ndarray,
    copies: np.ndarray,
) -> np.ndarray:
    """How far each cluster moves the parameters. The sandwich covariance is the cross-product of these rows.

    A cluster's residuals are enlarged by what its own pull on the fit took from them, which is the first step of Mancl
    and DeRouen's correction for few clusters. A cluster may stand for several identical and independent ``copies``.
    """
    z = np.hstack([basis, x])
    p = expit(z @ theta[places].T)
    inverse = np.linalg.inv(_information(z, p, w, places, _rises(places, basis.shape[1])))

    def moves(residuals: np.ndarray) -> np.ndarray:
        scores = np.zeros((len(copies), len(theta)))
        for at, residual in zip(places, residuals.T, strict=True):
            scores[:, at] += sparse.csr_array((w * residual, (cluster, np.arange(len(w)))), (len(copies), len(w))) @ z
        return scores @ inverse / copies[:, None]

    first = moves(entered - p)
    pulled = np.column_stack([np.einsum("ij,ij->i", z, first[:, at][cluster]) for at in places])
    return (first + moves(p * (1 - p) * pulled)) * np.sqrt(copies)[:, None]


def _rises(places: np.ndarray, n_basis: int) -> np.ndarray:
    return np.isin(np.arange(places.max() + 1), places[:, 1:n_basis])


def _information(z: np.ndarray, p: np.ndarray, w: np.ndarray, places: np.ndarray, is_rise: np.ndarray) -> np.ndarray:
    information = np.diag(RIDGE * is_rise + 1e-12 * w.sum())
    for at, chance in zip(places, p.T, strict=True):
        information[np.ix_(at, at)] += (z.T * (w * chance * (1 - chance))) @ z
    return information
