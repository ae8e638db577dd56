"""The EM algorithm of Xiong, He and Yi (2014), section 3.2, and its marker-only form as a starting point.

`iterate` is the chapter's step 5, and `maximise` repeats it. The symbols are those of `maths.likelihood`:

- A path has p terms x, of which the first q have random effects. Those are the columns of the chapter's W.
- ``theta`` holds, in order, beta_x, beta_z, the baseline's alpha, gamma, the lower triangle of L by rows, and the log
  of the error variance. The random effects' covariance Sigma is LL'.
- ``centre`` and ``spread`` are, by subject, the chapter's m and square root of C. So ``centre + spread @ point`` is a
  candidate path for each point of the Gauss-Hermite grid, and ``posterior``, subjects by points, has their weights v.
- ``gram`` is subjects by p + 1 by p + 1: the cross products of the columns (x, y) over each subject's readings.
  ``size`` is each subject's number of readings.
- A `Problem` holds the data. Its ``x`` is terms by *nodes*, the times at which the rate is evaluated, and subject i's
  nodes begin at ``starts[i]``. Its ``known`` is, by node, a known amount that is added to the marker.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from nonignorable.joint.maths import bfgs
from nonignorable.joint.maths.likelihood import Problem, evaluate, hermite, marker_posterior, take

MOST_NODES = 30_000_000  #: Subjects times grid points times time nodes. The M-step then holds a few gigabytes.
_MOST_CYCLES = 500  # Far more than a regular problem takes.
# Squared distances from a maximum, in standard errors. An M-step must be the more exact, or its errors would stall EM.
_TOLERANCE = 2e-5
_M_STEP_TOLERANCE = 1e-7
_NEGLIGIBLE_PROBABILITY = 1e-12  # A point of the grid with less is left out of the M-step.
# The limit on the length of a leap starts at twice this, and never falls below it. It is a judgement.
_LEAST_LIMIT = 2.0
# These keep the parameters off the boundary, for a marker that is scaled to a variance near 1.
_LEAST_VARIANCE = 1e-8
_RIDGE = 1e-12
_STARTING_STEPS = 8  # It is a judgement: they only bring the search near, and do not change where it ends.


def terms(data: Problem, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The subjects' log-likelihoods and scores, as `bfgs` takes them."""
    value = evaluate(data, theta)
    return value.marker + value.survival, value.scores


def marker_start(gram: np.ndarray, size: np.ndarray, q: int, steps: int = _STARTING_STEPS) -> np.ndarray:
    """Gamma, L and the log error variance after a few EM steps on the measurements alone.

    Without the follow-up, the random effects' posterior is normal (the chapter's step 3), so no grid is needed.
    """
    n = len(gram)
    p = gram.shape[1] - 1
    total = gram.sum(axis=0)

    # Half of the variance about the least-squares fit goes to the errors, and as much to each random effect.
    gamma = np.linalg.solve(total[:p, :p], total[:p, p])
    squares = total[p, p] - gamma @ total[:p, p]
    variance = max(squares / size.sum() / 2, _LEAST_VARIANCE)
    theta = _pack(gamma, variance * np.eye(q), variance)

    for _ in range(steps):
        given = marker_posterior(gram, size, theta, q)
        covariances = given.spread @ given.spread.mT

        # A subject's residuals y - x'gamma - Wm are their columns (x, y) times this contrast.
        contrast = np.tile(np.append(-gamma, 1.0), (n, 1))
        contrast[:, :q] -= given.centre
        products = (gram @ contrast[:, :, None])[:, :, 0]  # By subject, each column's product with the residuals.
        # The errors' expected sum of squares is that of the residuals, plus trace(W'W C) for the paths' uncertainty.
        residual_squares = np.vdot(products, contrast)
        path_squares = np.vdot(gram[:, :q, :q], covariances)
        variance = max((residual_squares + path_squares) / size.sum(), _LEAST_VARIANCE)

        # Regress the residuals on the terms. Then move the random effects' mean into gamma, which changes nobody's path
        # and spares EM many steps.
        mean = given.centre.mean(axis=0)
        gamma = gamma + np.linalg.solve(total[:p, :p], products[:, :p].sum(axis=0))
        gamma[:q] += mean
        sigma = covariances.mean(axis=0) + (given.centre - mean).T @ (given.centre - mean) / n
        theta = _pack(gamma, sigma, variance)
    return theta


def iterate(data: Problem, theta: np.ndarray, inverse: np.ndarray | None = None) -> bfgs.Maximum:
    """One E-step and one M-step. The ``loglik`` and ``scores`` returned are the observed ones at the old ``theta``.

    ``inverse`` is the last M-step's guess at its inverse information.
    """
    p = len(data.x)
    q = data.q
    n_in_lower = q * (q + 1) // 2
    gamma_start = len(theta) - (p + n_in_lower + 1)  # Theta ends with gamma, L and the log error variance.

    # E-step: each subject becomes several with known random effects, whose weights sum to 1.
    value = evaluate(data, theta, keep_posterior=True)
    at_every_point = value.centre[:, :, None] + value.spread @ hermite(data.n_hermite, q).points
    who, point = np.nonzero(value.posterior > _NEGLIGIBLE_PROBABILITY)
    effects = at_every_point[who, :, point]  # From subjects by q by points, to the candidates that are kept by q.
    weight = value.posterior[who, point]
    complete_likelihood = partial(terms, with_effects(take(data, who), effects))

    # M-step: the survival model, any terms that are not random and the error variance are fitted numerically.
    without_lower = np.append(theta[: gamma_start + p], theta[-1])  # Known effects need no L.
    if inverse is None:  # Zero rows and columns hold the random terms' gamma fixed. It is updated below.
        free = np.delete(np.arange(len(without_lower)), np.arange(gamma_start, gamma_start + q))
        _, scores = complete_likelihood(without_lower)
        inverse = np.zeros((len(without_lower), len(without_lower)))
        inverse[np.ix_(free, free)] = bfgs.outer_inverse(scores[:, free], weight)
    maximum = bfgs.maximise(complete_likelihood, without_lower, weight, inverse, tolerance=_M_STEP_TOLERANCE)

    # The mean and the covariance of the random coefficients are weighted averages.
    mean = np.average(effects, axis=0, weights=weight)
    gamma = maximum.theta[gamma_start:-1].copy()
    gamma[:q] += mean
    sigma = ((effects - mean).T * weight) @ (effects - mean) / weight.sum()
    marker_theta = _pack(gamma, sigma, variance=np.exp(maximum.theta[-1]))
    return maximum._replace(
        theta=np.append(maximum.theta[:gamma_start], marker_theta),
        loglik=value.marker.sum() + value.survival.sum(),
        scores=value.scores,
    )


def maximise(data: Problem, theta: np.ndarray, each_cycle: Callable[[], object] = lambda: None) -> bfgs.Maximum:
    """Iterate until the observed score shows that under 0.01 standard errors are left to go.

    EM's steps shrink slowly, so after every two we extrapolate along them. With r the first step and v the second less
    the first, the *leap* is to theta + 2 a r + a**2 v. The ``length`` a = 1 gives just the two steps, and a = |r| / |v|
    gives their limit if each is a fixed share of the last. We keep the leap if its likelihood is no lower than that
    after the first step. This is SQUAREM, from Varadhan and Roland (2008), Scandinavian Journal of Statistics 35:335.
    """
    n_nodes = len(data.known) * data.n_hermite**data.q
    if n_nodes > MOST_NODES:
        raise ValueError(f'EM needs {n_nodes:,} nodes here, and its limit is {MOST_NODES:,}. Use method="direct".')
    ones = np.ones(len(data.event))
    limit = 2 * _LEAST_LIMIT  # On the length. It becomes twice that of a success, or half that of a failure.
    with np.errstate(all="ignore"):
        first = iterate(data, theta)
        for _ in range(_MOST_CYCLES):
            each_cycle()
            score = ones @ first.scores
            squared_distance = score @ bfgs.outer_inverse(first.scores, ones) @ score
            if not squared_distance > _TOLERANCE:  # NaN ends the search too, as a failure.
                return first._replace(converged=bool(np.isfinite(first.loglik + first.theta.sum())))

            second = iterate(data, first.theta, first.inverse)
            step = first.theta - theta
            change_in_step = second.theta - 2 * first.theta + theta
            length = np.clip(np.linalg.norm(step) / np.linalg.norm(change_in_step), 1, limit)
            leap = theta + 2 * length * step + length**2 * change_in_step
            loglik_at_leap, _ = terms(data, leap)
            if loglik_at_leap.sum() >= second.loglik:
                theta = leap
                limit = 2 * max(length, _LEAST_LIMIT)
            else:
                theta = second.theta
                limit = max(length / 2, _LEAST_LIMIT)
            first = iterate(data, theta, second.inverse)
    return first._replace(converged=False)


def with_effects(data: Problem, effects: np.ndarray) -> Problem:
    """The same subjects with their random effects known. Its theta has no L."""
    q = data.q
    # Take the random part of the path out of y, in the last row of the cross products and then in the last column.
    gram = data.gram.copy()
    gram[:, -1] -= (effects[:, None] @ gram[:, :q])[:, 0]
    gram[:, :, -1] -= (gram[:, :, :q] @ effects[:, :, None])[:, :, 0]
    effects_by_node = np.repeat(effects, np.diff(data.starts), axis=0).T
    known = data.known + (effects_by_node * data.x[:q]).sum(axis=0)
    return data._replace(gram=gram, known=known, q=0, n_hermite=1)


def _pack(gamma: np.ndarray, sigma: np.ndarray, variance: float) -> np.ndarray:
    """The marker's part of theta, for random effects of covariance ``sigma``."""
    q = len(sigma)
    lower = np.linalg.cholesky(sigma + _RIDGE * np.eye(q))
    return np.concatenate([gamma, lower[np.tri(q, dtype=bool)], [np.log(variance)]])
