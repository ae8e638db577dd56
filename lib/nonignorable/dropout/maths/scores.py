"""Each subject's score under a posterior, and what it gives: a sandwich covariance, and tests of terms left out.

For the model of Yuan and Yin (2010), Biometrics 66:105. A subject's score with b integrated out is the posterior mean
of their score with b known (Fisher's identity), so averaging over the states of a `gibbs.Chain` gives it.

This file runs alone, with NumPy and SciPy. MIT licence, copyright 2026 The nonignorable developers.

A constant was fitted to outcomes that rise with x. The scores for a term in x say so, and those for noise do not:

>>> x, noise, error = np.random.default_rng(1).normal(size=(3, 200, 1))
>>> residual = (y := x + error) - y.mean()
>>> omitted(residual * x, residual) < 1e-6, omitted(residual * noise, residual) > 0.05
(True, True)
>>> bool(np.isclose(sandwich(np.eye(1) / 200, residual).item(), y.var() / 200))
True
"""

import math
from typing import Any

import numpy as np
from scipy.special import chdtrc


def outcome_scores(chain: Any) -> tuple[np.ndarray, np.ndarray]:
    """At a chain's state, as visits by subjects: the residuals, and the log-likelihood's slope in the fitted value."""
    (y, seen, x, w), state, tau = chain.model.outcomes, chain.state, chain.model.tau
    r = y - np.einsum("k,kji->ji", state.theta[: len(x)], x) - np.einsum("mji,mi->ji", w, state.b)
    return r, r / state.sigma[0] ** 2 if math.isnan(tau) else seen * (tau - (r < 0)) / state.sigma[0]


def subject_scores(chain: Any, outcomes: tuple[np.ndarray, np.ndarray] | None = None) -> np.ndarray:
    """Each subject's score at a chain's state, as if b were known: for theta, the covariance's entries, and sigma.

    ``outcomes`` takes the place of `outcome_scores`, for errors with another distribution.
    """
    r, slope = outcome_scores(chain) if outcomes is None else outcomes
    state, (centring, within, _, _), seen = chain.state, chain.tuning, chain.model.outcomes.seen
    pull = state.precision @ state.b
    who = chain.model.statuses.subject.astype(int)
    theta = np.array([np.bincount(who, row, seen.shape[1]) for row in chain.status_scores()], dtype=float)
    theta[: len(within)] += np.einsum("kji,ji->ki", within, slope) + np.einsum("kmi,mi->ki", centring, pull)
    covariance = (pull[:, None] * pull - state.precision[:, :, None]) / 2
    return np.vstack([theta, *covariance, (slope * r - seen).sum(axis=0) / state.sigma[0]])


def influence(cov: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """How far each subject moves the estimates, from the posterior's covariance and their mean scores, a row each."""
    return (scores - scores.mean(axis=0)) @ cov


def sandwich(cov: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The covariance over repeated studies, from the same arguments as `influence`."""
    moves = influence(cov, scores)
    return moves.T @ moves


def omitted(candidates: np.ndarray, fitted: np.ndarray) -> float:
    """The p-value of a score test that some further parameters are zero, or NaN if the model has them already.

    The arguments are subjects by parameters: the scores of the further ones, and of those that were fitted. What the
    fitted scores explain is taken out first, so the fit need not be at a maximum.
    """
    basis = _span(fitted)
    extra = _span(_unit(candidates) - basis @ (basis.T @ _unit(candidates)), scaled=True)
    if not extra.shape[1]:
        return math.nan
    # Each fitted score takes a share of the residuals' spread, which the leverages give back.
    spread = extra / np.maximum(1 - (basis**2).sum(axis=1, keepdims=True), 0.05)
    total = extra.sum(axis=0)
    return float(chdtrc(extra.shape[1], total @ np.linalg.solve(spread.T @ spread, total)))


def _unit(columns: np.ndarray) -> np.ndarray:
    length = np.linalg.norm(columns, axis=0)
    return columns / np.where(length > 0, length, 1)


def _span(columns: np.ndarray, scaled: bool = False) -> np.ndarray:
    """An orthonormal basis, without the directions that are only rounding."""
    basis, sizes, _ = np.linalg.svd(columns if scaled else _unit(columns), full_matrices=False)
    return basis[:, sizes > 1e-6]
