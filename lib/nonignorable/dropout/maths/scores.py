"""Each subject's score under a posterior, and the sandwich covariance that it gives.

For the model of Yuan and Yin (2010), Biometrics 66:105. A subject's *score* is the gradient of their log-likelihood.
With b integrated out, it is the posterior mean of their score with b known (Fisher's identity), so averaging over the
states of a chain gives it. With V the posterior covariance and g a subject's centred score, the *sandwich* is
V sum(g g') V.

A ``chain`` is one with the attributes of the `Chain` in ``gibbs.py``. In the keys of ``einsum``, i is a subject, j a
visit, k a coefficient, m a random effect, and t one of several tables. Tables of outcomes are visits by subjects.

This file runs alone, with NumPy. MIT licence, copyright 2026 The nonignorable developers.

The scores of a mean are the residuals, and the sandwich is then the usual variance of a mean:

>>> y = np.random.default_rng(1).normal(size=(200, 1))
>>> bool(np.isclose(sandwich(np.eye(1) / 200, y - y.mean()).item(), y.var() / 200))
True
"""

import math
from typing import Any, NamedTuple

import numpy as np


class OutcomeScores(NamedTuple):
    """Tables of visits by subjects."""

    residuals: np.ndarray
    slope: np.ndarray  #: of each outcome's log-likelihood in its fitted value


def outcome_scores(chain: Any) -> OutcomeScores:
    """At a chain's state, for asymmetric Laplace errors, or for normal ones if the model's tau is NaN."""
    y, seen, x, w = chain.model.outcomes
    state = chain.state
    tau = chain.model.tau
    sigma = subject_sigmas(chain)
    residuals = y - np.einsum("k,kji->ji", state.theta[: len(x)], x) - np.einsum("mji,mi->ji", w, state.b)
    if math.isnan(tau):
        return OutcomeScores(residuals, residuals / sigma**2)
    return OutcomeScores(residuals, seen * (tau - (residuals < 0)) / sigma)


def subject_scores(chain: Any, outcomes: OutcomeScores | None = None) -> np.ndarray:
    """Each subject's score at a chain's state, as if b were known, as parameters by subjects.

    The parameters are theta, the q by q entries of each group's covariance, and each sigma. ``outcomes`` takes the
    place of `outcome_scores`, for errors with another distribution.

    Beta's score is taken with b moving against it, as the chain's tuning says. That has the same posterior mean as with
    b held still, and less noise. With P the precision of b, the score of its covariance is (P b b' P - P) / 2. That of
    sigma is the sum over the outcomes of (slope * residual - 1) / sigma.
    """
    residuals, slope = outcome_scores(chain) if outcomes is None else outcomes
    state = chain.state
    q, n = state.b.shape
    group = _groups(chain)

    cell_subject = chain.model.statuses.subject.astype(int)
    of_theta = np.array([np.bincount(cell_subject, row, n) for row in chain.status_scores()], dtype=float)
    of_beta = of_theta[: len(chain.model.outcomes.x)]  # a view
    of_beta += np.einsum("kji,ji->ki", chain.tuning.within, slope)

    of_covariances = []
    for number, precision in enumerate(state.precision.reshape(-1, q, q)):
        is_member = group == number
        precision_b = (precision @ state.b) * is_member  # minus the gradient in b of its own log density
        of_beta += np.einsum("kmi,mi->ki", chain.tuning.centring, precision_b)
        of_covariance = (precision_b[:, None] * precision_b - precision[:, :, None] * is_member) / 2
        of_covariances.append(of_covariance.reshape(q * q, n))

    of_sigma = (slope * residuals - chain.model.outcomes.seen).sum(axis=0) / subject_sigmas(chain)
    if len(state.sigma) > 1:
        of_sigma = of_sigma * (group == np.arange(len(state.sigma))[:, None])
    return np.vstack([of_theta, *of_covariances, of_sigma])


def subject_sigmas(chain: Any) -> np.ndarray:
    """Each subject's sigma at a chain's state, which has one for all or else one for each group."""
    sigma = chain.state.sigma
    group = _groups(chain)
    return np.full(len(group), sigma[0]) if len(sigma) == 1 else sigma[group]


def log_density(residuals: np.ndarray, counts: np.ndarray, tau: float, sigma: np.ndarray) -> np.ndarray:
    """Each subject's log density of their errors, for several tables of residuals that are padded with zeros.

    ``counts`` and ``sigma`` are each subject's number of outcomes and scale.
    """
    if math.isnan(tau):
        squares = np.einsum("tji,tji->ti", residuals, residuals)
        return -squares / (2 * sigma**2) - counts * np.log(2 * math.pi * sigma**2) / 2
    check_loss = (tau - 0.5) * residuals.sum(axis=1) + np.abs(residuals).sum(axis=1) / 2
    return -check_loss / sigma + counts * np.log(tau * (1 - tau) / sigma)


def influence(cov: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """How far each subject moves the estimates, from the posterior's covariance and their mean scores, a row each."""
    return (scores - scores.mean(axis=0)) @ cov


def sandwich(cov: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The covariance over repeated studies, from the same arguments as `influence`."""
    moves = influence(cov, scores)
    return moves.T @ moves


def _groups(chain: Any) -> np.ndarray:
    """Each subject's group, which is 0 if the model has none."""
    group = chain.model.group
    return group if len(group) else np.zeros(chain.state.b.shape[1], dtype=int)
