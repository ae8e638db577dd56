"""The EM algorithm of Xiong, He and Yi (2014), section 3.2, and its marker-only form as a starting point."""

from collections.abc import Callable
from functools import partial

import numpy as np

from nonignorable.joint.maths import bfgs
from nonignorable.joint.maths.likelihood import Problem, evaluate, hermite, marker_posterior, take

MOST_NODES = 30_000_000  # subjects x grid points x time nodes, which the M-step holds in memory
_MOST_CYCLES = 500


def terms(data: Problem, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The subjects' log-likelihoods and scores, as `bfgs` takes them."""
    value = evaluate(data, theta)
    return value.marker + value.survival, value.scores


def marker_start(gram: np.ndarray, size: np.ndarray, q: int, steps: int = 8) -> np.ndarray:
    """Gamma, L and the log error variance after a few EM steps on the measurements alone."""
    total, p = gram.sum(axis=0), gram.shape[1] - 1
    gamma = np.linalg.solve(total[:p, :p], total[:p, p])
    variance = max((total[p, p] - gamma @ total[:p, p]) / size.sum() / 2, 1e-8)
    theta = _pack(gamma, variance * np.eye(q), variance)
    for _ in range(steps):
        centre, spread = marker_posterior(gram, size, theta, q)[3:]
        covariance = spread @ spread.mT
        contrast = np.tile(np.append(-gamma, 1.0), (len(gram), 1))
        contrast[:, :q] -= centre
        products = (gram @ contrast[:, :, None])[:, :, 0]
        variance = max((np.vdot(products, contrast) + np.vdot(gram[:, :q, :q], covariance)) / size.sum(), 1e-8)
        gamma = gamma + np.linalg.solve(total[:p, :p], products[:, :p].sum(axis=0))
        gamma[:q] += (mean := centre.mean(axis=0))
        theta = _pack(gamma, covariance.mean(axis=0) + (centre - mean).T @ (centre - mean) / len(gram), variance)
    return theta


def iterate(data: Problem, theta: np.ndarray, inverse: np.ndarray | None = None) -> bfgs.Maximum:
    """One E-step and one M-step. The ``loglik`` and ``scores`` returned are the observed ones at the old ``theta``."""
    p, q, value = len(data.x), data.q, evaluate(data, theta, keep_posterior=True)
    first = len(theta) - p - q * (q + 1) // 2 - 1
    # E-step: each subject becomes several with known random effects, whose weights sum to 1.
    effects = value.centre[:, :, None] + value.spread @ hermite(data.n_hermite, q)[1]
    who, point = np.nonzero(value.posterior > 1e-12)
    effects, weight = effects[who, :, point], value.posterior[who, point]
    complete = with_effects(take(data, who), effects)
    # M-step: the survival model, any terms that are not random and the error variance are fitted numerically...
    function, start = partial(terms, complete), np.append(theta[: first + p], theta[-1])
    if inverse is None:
        free = np.r_[:first, first + q : len(start)]
        inverse = np.zeros((len(start), len(start)))
        inverse[np.ix_(free, free)] = bfgs.outer_inverse(function(start)[1][:, free], weight)
    found = bfgs.maximise(function, start, weight, inverse, tolerance=1e-7)
    # ...and the mean and covariance of the random coefficients are weighted averages.
    gamma, mean = found.theta[first:-1].copy(), np.average(effects, axis=0, weights=weight)
    gamma[:q] += mean
    sigma = ((effects - mean).T * weight) @ (effects - mean) / weight.sum()
    theta = np.append(found.theta[:first], _pack(gamma, sigma, np.exp(found.theta[-1])))
    return found._replace(theta=theta, loglik=value.marker.sum() + value.survival.sum(), scores=value.scores)


def maximise(data: Problem, theta: np.ndarray, each_cycle: Callable[[], object] = lambda: None) -> bfgs.Maximum:
    """Iterate until the observed score shows that under 0.01 standard errors are left to go.

    EM's steps shrink slowly, so after every two we extrapolate along them, and keep the leap if the likelihood rose.
    """
    if (nodes := len(data.known) * data.n_hermite**data.q) > MOST_NODES:
        raise ValueError(f'EM needs {nodes:,} nodes here, and its limit is {MOST_NODES:,}. Use method="direct".')
    ones, longest = np.ones(len(data.event)), 4.0
    with np.errstate(all="ignore"):
        one = iterate(data, theta)
        for _ in range(_MOST_CYCLES):
            each_cycle()
            score = ones @ one.scores
            if not score @ bfgs.outer_inverse(one.scores, ones) @ score > 2e-5:
                return one._replace(converged=bool(np.isfinite(one.loglik + one.theta.sum())))
            two = iterate(data, one.theta, one.inverse)
            step, bend = one.theta - theta, two.theta - 2 * one.theta + theta
            length = np.clip(np.linalg.norm(step) / np.linalg.norm(bend), 1, longest)
            leap = theta + 2 * length * step + length**2 * bend
            rose = terms(data, leap)[0].sum() >= two.loglik
            theta, longest = (leap, 2 * max(length, 2)) if rose else (two.theta, max(length / 2, 2))
            one = iterate(data, theta, two.inverse)
    return one._replace(converged=False)


def with_effects(data: Problem, effects: np.ndarray) -> Problem:
    """The same subjects with their random effects known. Its theta has no L."""
    q, gram = data.q, data.gram.copy()
    gram[:, -1] -= np.einsum("ia,iab->ib", effects, gram[:, :q])
    gram[:, :, -1] -= np.einsum("ia,iba->ib", effects, gram[:, :, :q])
    known = data.known + (np.repeat(effects, np.diff(data.starts), axis=0).T * data.x[:q]).sum(axis=0)
    return data._replace(gram=gram, known=known, q=0, n_hermite=1)


def _pack(gamma: np.ndarray, sigma: np.ndarray, variance: float) -> np.ndarray:
    q = len(sigma)
    lower = np.linalg.cholesky(sigma + 1e-12 * np.eye(q))
    return np.concatenate([gamma, lower[np.tri(q, dtype=bool)], [np.log(variance)]])
