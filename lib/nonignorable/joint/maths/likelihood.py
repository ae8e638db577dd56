r"""The joint likelihood of a noisy marker and a survival time, with its score.

The model is equations 3, 7 and 8 of Xiong, He and Yi (2014), Statistics and Its Interface 7:241. The true marker is
:math:`X(t) = x(t)'\gamma + w(t)'Lu`. Here x has p terms, w is the first q of them, and u is standard normal. The odds
of the event grow at the rate :math:`r(t) = r_0(t) \exp\{\beta_x X(t) + \beta_z'z\}`, whose integral is R. The
parameters ``theta`` are, in order, beta_x, beta_z, the baseline's alpha, gamma, the lower triangle of L by rows, and
the log of the error variance.

`evaluate` follows the chapter's steps. Given the measurements, a subject's random effects Lu are normal, and can be
written ``centre + spread @ v`` with v standard normal (`marker_posterior`, step 3). The marker at each time node is
then linear in v (`marker_path`). The likelihood of the follow-up is averaged over a grid for v (`survival_integral`,
step 4), and the chain rule carries its derivatives back to theta.

Some letters differ from the chapter's:

=======================  ==========================================================
Here                     In the chapter
=======================  ==========================================================
``x``, ``w``             both are w(t), since there every term is random
``Lu``, with ``L``       the random effects b, with a square root of their Sigma
``centre``, ``spread``   their posterior mean m, and the square root of C (step 3)
``v``, ``omega``         the Gauss-Hermite nodes xi, and their weights (step 4)
``probability``          the weights v of the candidate paths (step 5)
=======================  ==========================================================

A *measurement* is the chapter's reading, and a *time node* is a time in the sum that stands for R. X and W hold x and w
at one subject's measurements, a row for each.

In the loops, i is a subject, k a time node, g a point of the grid, a and b are terms, and d and e are axes of v.
A name ``d_x`` is the derivative of the follow-up's log-likelihood with respect to x. Unsigned indices let the compiler
vectorise a loop.

This file runs alone, with NumPy and numba. MIT licence, copyright 2026 The nonignorable developers.

One subject has the value 3 and dies at time 2. The marker is flat and r0 is constant, so one time node is enough.

>>> def constant(alpha, clock):
...     return alpha @ clock, clock
>>> data = Problem(gram=cross_products(np.array([0]), np.ones((1, 1)), np.array([3.0]), 1), size=np.ones(1),
...                z=np.empty((1, 0)), event=np.ones(1), starts=np.array([0, 2]), log_weight=np.log([2.0, 1.0]),
...                x=np.ones((1, 2)), known=np.zeros(2), clock=np.ones((1, 2)), baseline=constant, q=1, n_hermite=21)
>>> value = evaluate(data, np.array([-np.log(2), 0.0, 1.0, 1.0, 0.0]))
>>> np.exp(value.survival).round(4).tolist(), value.scores.shape
([0.1069], (1, 5))
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numba import njit

_CACHE = __name__.startswith("nonignorable.")  # A copy may be imported under any name, which a cache cannot survive.
_compiled = njit(cache=_CACHE, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})
_NO_NODES = np.empty((2, 0))

# exp overflows above 709. A rate is its value at the grid's centre times a factor for each of at most four axes, so
# these caps keep it finite. Only a wild trial step of the search reaches them.
_MOST_LOG_RATE = 200.0
_MOST_LOG_FACTOR = 100.0


class Problem(NamedTuple):
    """The data. Each subject has time nodes for the integral of r, and then one more at the end of follow-up."""

    gram: np.ndarray  #: subjects by p + 1 by p + 1: (X, y)'(X, y). Its first q rows and columns are W'W
    size: np.ndarray  #: by subject, the number of measurements, as floats
    z: np.ndarray  #: subjects by covariates
    event: np.ndarray  #: by subject, 1.0 for an event and 0.0 if censored
    starts: np.ndarray  #: subject i has the nodes from ``starts[i]`` up to ``starts[i + 1]``
    log_weight: np.ndarray  #: by node, the log of its quadrature weight; 0 at the end of follow-up
    x: np.ndarray  #: terms by nodes. With no terms there is no marker model, and theta ends at alpha
    known: np.ndarray  #: by node, a known part of the marker, such as a reading that a shortcut takes as exact
    clock: np.ndarray  #: functions of time by nodes, for ``baseline``
    #: From alpha and ``clock`` to log r0 by node, and its derivatives as alpha by nodes.
    baseline: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
    q: int  #: the number of random effects, from 0 to 4
    n_hermite: int  #: Gauss-Hermite nodes for each random effect
    odds: bool = True  #: False makes r the hazard


class Value(NamedTuple):
    """The likelihood at one theta, by subject."""

    marker: np.ndarray  #: the log density of the measurements
    survival: np.ndarray  #: the log-likelihood of the follow-up, given the measurements
    scores: np.ndarray  #: subjects by parameters: the derivatives of ``marker + survival`` in theta
    centre: np.ndarray  #: subjects by q: the mean of the random effects Lu, given the measurements
    spread: np.ndarray  #: subjects by q by q: a square root of their covariance
    mean: np.ndarray  #: subjects by q: their mean given the follow-up too
    posterior: np.ndarray  #: if asked for, the probability of each point ``centre + spread @ node``, given both
    #: If asked for, the derivative with respect to log r at each time node, and below it that node's score of beta_x.
    by_node: np.ndarray = _NO_NODES


class Grid(NamedTuple):
    """A Gauss-Hermite rule for q independent standard normal variables."""

    axis: np.ndarray  #: the nodes along one axis
    points: np.ndarray  #: q by points, with the first axis changing fastest
    weights: np.ndarray  #: by point; they add up to 1


class Posterior(NamedTuple):
    """What each subject's measurements say about their random effects."""

    loglik: np.ndarray  #: by subject, the log density of the measurements
    u: np.ndarray  #: subjects by q: the mean of u
    root: np.ndarray  #: subjects by q by q: an upper triangular square root of the covariance of u
    centre: np.ndarray  #: the mean of Lu, which is ``L @ u``
    spread: np.ndarray  #: a square root of the covariance of Lu, which is ``L @ root``


def cross_products(subject: np.ndarray, x: np.ndarray, y: np.ndarray, n: int) -> np.ndarray:
    """``Problem.gram``, from one row per measurement. The ``n`` subjects are numbered from 0."""
    columns = np.column_stack([x, y]).T
    gram = np.empty((n, len(columns), len(columns)))
    for a, left in enumerate(columns):
        for b, right in enumerate(columns):
            gram[:, a, b] = np.bincount(subject, left * right, n)
    return gram


@cache
def hermite(size: int, q: int) -> Grid:
    """The grid with ``size`` nodes along each of ``q`` axes."""
    axis, weight = np.polynomial.hermite_e.hermegauss(size)
    weight = weight / weight.sum()
    # q by points: which node each point takes on each axis. Reversing the rows makes the first axis change fastest.
    node_numbers = np.indices((size,) * q).reshape(q, size**q)[::-1]
    return Grid(axis, np.ascontiguousarray(axis[node_numbers]), weight[node_numbers].prod(axis=0))


def evaluate(data: Problem, theta: np.ndarray, keep_posterior: bool = False, *, by_node: bool = False) -> Value:
    """Each subject's log-likelihood and score. The score is the exact derivative of the quadrature."""
    p = len(data.x)
    q = data.q
    alpha_start = 1 + data.z.shape[1]
    n_marker_parameters = p + q * (q + 1) // 2 + 1 if p else 0  # gamma, L and the log of the error variance
    marker_start = len(theta) - n_marker_parameters
    beta_x = theta[0]
    beta_z = theta[1:alpha_start]
    alpha = theta[alpha_start:marker_start]
    marker_theta = theta[marker_start:]

    given = marker_posterior(data.gram, data.size, marker_theta, q)
    gamma = marker_theta[:p]
    path = marker_path(data.starts, data.x, data.known, gamma, given.centre, given.spread)
    log_r0, log_r0_gradient = data.baseline(alpha, data.clock)
    grid = hermite(data.n_hermite, q)
    survival, d_log_rate, posterior = survival_integral(
        data.starts, data.event, data.log_weight + log_r0, data.z @ beta_z, beta_x, path,
        grid.axis, grid.points, grid.weights, data.odds, keep_posterior,
    )  # fmt: skip

    scores = np.zeros((len(survival), len(theta)))
    d_effects = _survival_scores(data.starts, data.z, log_r0_gradient, data.x, beta_x, path, d_log_rate, scores)
    mean = _marker_scores(
        data.gram, data.size, marker_theta, given.u, given.root, given.centre, given.spread, d_effects, scores
    )
    node_scores = _NO_NODES
    if by_node:
        node_scores = np.array([d_log_rate[0], (d_log_rate * path).sum(axis=0)])
    return Value(given.loglik, survival, scores, given.centre, given.spread, mean, posterior, node_scores)


def take(data: Problem, who: np.ndarray) -> Problem:
    """The subjects numbered ``who``, who may repeat."""
    lengths = np.diff(data.starts)[who]
    starts = np.append(0, lengths.cumsum())
    old_less_new = data.starts[who] - starts[:-1]  # By chosen subject, how far their nodes' numbers change.
    nodes = np.arange(starts[-1]) + np.repeat(old_less_new, lengths)
    by_subject = {name: getattr(data, name).take(who, axis=0) for name in ("gram", "size", "z", "event")}
    by_node = {name: getattr(data, name).take(nodes, axis=-1) for name in ("log_weight", "x", "known", "clock")}
    return data._replace(starts=starts, **by_subject, **by_node)


# Step 3: what the measurements say about the path


@_compiled
def marker_posterior(gram: np.ndarray, size: np.ndarray, theta: np.ndarray, q: int) -> Posterior:
    """The normal distribution of each subject's random effects. ``theta`` is only the marker's part, from gamma on.

    With the residuals res = y - X gamma, let shift = spread' W'res / variance. Then the mean of Lu is spread @ shift,
    and -2 log p(y) = size * log(2 pi variance) + log det P + res'res / variance - shift'shift. P is the posterior
    precision of u. These are the formulas of the chapter's "Completing the square", where res is y with a tilde.
    """
    n = len(gram)
    p = gram.shape[1] - 1
    loglik = np.zeros(n)
    u = np.zeros((n, q))
    root = np.zeros((n, q, q))
    centre = np.zeros((n, q))
    spread = np.zeros((n, q, q))
    if p == 0:
        return Posterior(loglik, u, root, centre, spread)

    log_variance = theta[-1]
    precision = math.exp(-log_variance)
    x_residual = np.empty(p)
    for i in range(n):
        for a in range(q):
            root[i, a, a] = 1.0
            for b in range(a + 1):
                spread[i, a, b] = theta[p + _place_in_triangle(a, b)]  # L[a, b]
        determinant = _orthonormalise(gram[i], precision, root[i], spread[i])

        # Along each axis, the residuals from the mean path move the random effects, and are partly explained by them.
        squares = precision * _residuals(gram[i], theta, x_residual)
        for d in range(q):
            shift = 0.0
            for a in range(q):
                shift += spread[i, a, d] * x_residual[a] * precision
            squares -= shift**2
            for a in range(q):
                u[i, a] += shift * root[i, a, d]
                centre[i, a] += shift * spread[i, a, d]
        loglik[i] = -(size[i] * (math.log(2 * math.pi) + log_variance) + math.log(determinant) + squares) / 2
    return Posterior(loglik, u, root, centre, spread)


@_compiled
def _place_in_triangle(row: int, column: int) -> int:
    """Where an entry of a lower triangle stands, when the triangle is listed by rows."""
    return row * (row + 1) // 2 + column


@_compiled
def _orthonormalise(gram: np.ndarray, precision: float, root: np.ndarray, spread: np.ndarray) -> float:
    """Turn one subject's ``root`` from I, and ``spread`` from L, into those of `Posterior`.

    The posterior precision of u is P = I + L'W'WL / variance. Gram-Schmidt in the inner product of P gives columns
    with root' P root = I, and so root root' is the covariance. Each step is done to ``spread`` too, which so stays
    L @ root. Returns the determinant of P, which is the product of the columns' squared lengths before scaling.
    """
    q = len(root)
    determinant = 1.0
    for d in range(q):
        for e in range(d + 1):
            product = 0.0  # root[:, d]' P root[:, e]
            for a in range(q):
                product += root[a, d] * root[a, e]
                for b in range(q):
                    product += spread[a, d] * gram[a, b] * spread[b, e] * precision
            if e < d:  # Take out what lies along an earlier column.
                for a in range(q):
                    root[a, d] -= product * root[a, e]
                    spread[a, d] -= product * spread[a, e]
            else:  # Scale what is left to length 1.
                determinant *= product
                scale = 1 / math.sqrt(product)
                for a in range(q):
                    root[a, d] *= scale
                    spread[a, d] *= scale
    return determinant


@_compiled
def _residuals(gram: np.ndarray, coefficients: np.ndarray, x_residual: np.ndarray) -> float:
    """One subject's sum of squared residuals from the path with the coefficients c, from their cross products.

    ``x_residual`` receives X'(y - Xc), and the sum of squares is y'y - c'X'y - c'X'(y - Xc). Only the first p
    ``coefficients`` are read.
    """
    p = len(x_residual)
    squares = gram[p, p]
    for a in range(p):
        x_residual[a] = gram[a, p]
        for b in range(p):
            x_residual[a] -= gram[a, b] * coefficients[b]
        squares -= coefficients[a] * (gram[a, p] + x_residual[a])
    return squares


@_compiled
def marker_path(
    starts: np.ndarray, x: np.ndarray, known: np.ndarray, gamma: np.ndarray, centre: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    """1 + q by time nodes: the marker at v = 0 (row 0), and its slope along each axis d of v (row 1 + d)."""
    n, q = centre.shape
    path = np.zeros((1 + q, len(known)))
    for i in range(n):
        nodes = range(np.uint64(starts[i]), np.uint64(starts[i + 1]))
        for k in nodes:
            path[0, k] = known[k]
        for a in range(len(x)):
            coefficient = gamma[a] + centre[i, a] if a < q else gamma[a]
            for k in nodes:
                path[0, k] += coefficient * x[a, k]
        for a in range(q):
            for d in range(q):
                coefficient = spread[i, a, d]
                for k in nodes:
                    path[1 + d, k] += coefficient * x[a, k]
    return path


# Step 4: the integrals as sums


@_compiled
def survival_integral(
    starts: np.ndarray, event: np.ndarray, log_base: np.ndarray, linear: np.ndarray, beta_x: float, path: np.ndarray,
    axis: np.ndarray, grid: np.ndarray, omega: np.ndarray, odds: bool, keep: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    """Average each subject's likelihood of the follow-up over the grid.

    ``log_base`` is log r0 plus the log of each time node's weight, so that R is a plain sum of rates. ``linear`` is
    beta_z'z. ``axis``, ``grid`` and ``omega`` are a `Grid`'s axis, points and weights. ``path`` is from `marker_path`.

    Returns three arrays:

    - ``loglik``, the log of each average;
    - ``d_log_rate``, its derivatives with respect to ``beta_x * path``, and of that shape. So row 0 is the posterior
      mean of the derivative in a time node's log rate, and row 1 + d is that of the same derivative times v[d];
    - ``posterior``, the probability of each point, for every subject if ``keep`` and otherwise for the last alone.
    """
    n = len(event)
    q, n_points = grid.shape
    loglik = np.empty(n)
    d_log_rate = np.empty(path.shape)
    posterior = np.empty((n if keep else 1, n_points))
    rate = np.empty((np.max(starts[1:] - starts[:-1]), n_points))  # one subject's nodes by points
    d_integral = np.empty((1 + q, n_points))  # by point, the derivative in its R; then that times each axis of v
    factors = np.ones(len(axis))  # exp(slope * node) along one axis. A middle node is 0, so its factor stays 1.
    for i in range(n):
        first = starts[i]
        end = starts[i + 1] - first - 1  # The subject's node at the end of follow-up.
        probability = posterior[i if keep else 0]
        for k in range(end + 1):
            log_rate = log_base[first + k] + linear[i] + beta_x * path[0, first + k]
            rate[k, 0] = math.exp(min(log_rate, _MOST_LOG_RATE))
            # The exponential of a sum is a product, so the whole grid needs only a few exponentials for each axis.
            # The first n_filled points cover the axes before d. Block j becomes a copy of them, times factors[j].
            n_filled = 1
            for d in range(q):
                slope = beta_x * path[1 + d, first + k]
                for j in range(len(axis) // 2):  # The nodes are symmetric about 0.
                    factors[j] = math.exp(max(-_MOST_LOG_FACTOR, min(slope * axis[j], _MOST_LOG_FACTOR)))
                    factors[len(axis) - 1 - j] = 1 / factors[j]
                for g in range(n_filled):
                    so_far = rate[k, g]  # It is read first, since j = 0 overwrites it.
                    for j in range(len(axis)):
                        rate[k, np.uint64(j * n_filled + g)] = so_far * factors[j]
                n_filled *= len(axis)

        loglik[i] = _weigh_points(rate, end, event[i], omega, odds, probability, d_integral[0])

        # The rate at the end counts only for an event. Every other rate counts through R.
        d_log_rate[0, first + end] = event[i]
        for d in range(q):
            mean_v = 0.0
            for g in range(n_points):
                d_integral[1 + d, g] = d_integral[0, g] * grid[d, g]
                mean_v += probability[g] * grid[d, g]
            d_log_rate[1 + d, first + end] = event[i] * mean_v
        for row in range(1 + q):
            for k in range(end):
                total = 0.0
                for g in range(n_points):
                    total += d_integral[row, g] * rate[k, g]
                d_log_rate[row, first + k] = total
    return loglik, d_log_rate, posterior


@_compiled
def _weigh_points(
    rate: np.ndarray, end: int, event: float, omega: np.ndarray, odds: bool, probability: np.ndarray,
    d_integral: np.ndarray,
) -> float:  # fmt: skip
    """The log of one subject's average likelihood, from their ``rate`` at each node up to ``end`` and each point.

    A point's likelihood is its survival, 1 / (1 + R) or exp(-R), times the hazard at the end if there is an event.
    ``probability`` receives each point's posterior probability. ``d_integral`` receives the derivative of the result
    with respect to that point's R, which is its probability times the derivative of its own log-likelihood.
    """
    n_points = len(omega)
    integral = probability  # R is held here until the probability replaces it.
    for g in range(n_points):
        integral[g] = 0.0
    for k in range(end):
        for g in range(n_points):
            integral[g] += rate[k, g]

    likelihood = 0.0
    for g in range(n_points):
        if odds:
            survival = 1 / (1 + integral[g])
            hazard = rate[end, g] * survival
            d_integral[g] = -(1 + event) * survival
        else:
            survival = math.exp(-integral[g])
            hazard = rate[end, g]
            d_integral[g] = -1.0
        probability[g] = omega[g] * survival * (hazard if event else 1.0)
        likelihood += probability[g]
    for g in range(n_points):
        probability[g] /= likelihood
        d_integral[g] *= probability[g]
    return math.log(likelihood)


# The score, by the chain rule


@_compiled
def _survival_scores(
    starts: np.ndarray, z: np.ndarray, log_r0_gradient: np.ndarray, x: np.ndarray, beta_x: float, path: np.ndarray,
    d_log_rate: np.ndarray, scores: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """Fill in the ``scores`` of beta and alpha.

    ``path`` is from `marker_path`, and ``d_log_rate`` from `survival_integral`. Returns ``d_effects``, which is
    subjects by terms by 1 + q: the derivatives with respect to each term's coefficient at v = 0, and then with respect
    to its row of the spread.
    """
    n, n_covariates = z.shape
    d_effects = np.zeros((n, len(x), len(path)))
    for i in range(n):
        nodes = range(np.uint64(starts[i]), np.uint64(starts[i + 1]))
        d_level = 0.0  # With respect to a constant added to all the subject's log rates, as beta_z'z is.
        for k in nodes:
            d_level += d_log_rate[0, k]
        for j in range(n_covariates):
            scores[i, 1 + j] = d_level * z[i, j]
        for j in range(len(log_r0_gradient)):
            d_alpha = 0.0
            for k in nodes:
                d_alpha += d_log_rate[0, k] * log_r0_gradient[j, k]
            scores[i, 1 + n_covariates + j] = d_alpha
        for row in range(len(path)):
            d_beta_x = 0.0
            for k in nodes:
                d_beta_x += d_log_rate[row, k] * path[row, k]
            scores[i, 0] += d_beta_x
            for a in range(len(x)):
                d_term = 0.0
                for k in nodes:
                    d_term += d_log_rate[row, k] * x[a, k]
                d_effects[i, a, row] = beta_x * d_term
    return d_effects


@_compiled
def _marker_scores(
    gram: np.ndarray, size: np.ndarray, marker_theta: np.ndarray, u: np.ndarray, root: np.ndarray, centre: np.ndarray,
    spread: np.ndarray, d_effects: np.ndarray, scores: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """Fill in the ``scores`` of gamma, L and the error variance, and return the mean of Lu given all the data.

    Each score is the posterior mean of the score that we would have if u were known, as in the chapter's step 5. Let
    s be that score for a term's coefficient: the sum of term * error / variance over the visits, plus the follow-up's
    part, whose mean is in ``d_effects`` (see `_moments`). Then gamma has the score E(s), and L[a, b] has
    E(s[a] * u[b]). The log variance has (E(sum of squared errors) / variance - size) / 2.

    ``u``, ``root``, ``centre`` and ``spread`` are the fields of `Posterior`, and so are given the measurements alone.
    """
    n, q = u.shape
    p = gram.shape[1] - 1
    mean = centre.copy()
    if p == 0:
        return mean
    gamma_start = scores.shape[1] - len(marker_theta)
    precision = math.exp(-marker_theta[-1])
    coefficients = marker_theta[:p].copy()
    x_residual = np.empty(p)
    moments = np.empty((1 + q, 1 + q))
    for i in range(n):
        _moments(spread[i], d_effects[i], moments)
        for a in range(q):
            coefficients[a] = marker_theta[a] + centre[i, a]
            for d in range(q):
                mean[i, a] += spread[i, a, d] * moments[0, 1 + d]
        squares_at_centre = _residuals(gram[i], coefficients, x_residual)

        for a in range(p):
            mean_s = precision * _term_times_error(gram[i], spread[i], x_residual, moments, a, 0) + d_effects[i, a, 0]
            scores[i, gamma_start + a] = mean_s

        # u is its mean given the measurements, plus root @ v. So E(s * u) needs E(s) and E(s * v).
        for a in range(q):
            row_start = gamma_start + p + _place_in_triangle(a, 0)
            for b in range(a + 1):
                scores[i, row_start + b] = scores[i, gamma_start + a] * u[i, b]
            for d in range(q):
                x_error_v = _term_times_error(gram[i], spread[i], x_residual, moments, a, 1 + d)
                mean_s_v = precision * x_error_v + d_effects[i, a, 1 + d]
                for b in range(a + 1):
                    scores[i, row_start + b] += mean_s_v * root[i, b, d]

        squares = squares_at_centre + _further_squares(gram[i], spread[i], x_residual, moments)
        scores[i, -1] = (squares * precision - size[i]) / 2
    return mean


@_compiled
def _moments(spread: np.ndarray, d_effects: np.ndarray, moments: np.ndarray) -> None:
    """Fill ``moments`` with one subject's posterior mean of (1, v)(1, v)', given the follow-up too.

    Let l be the follow-up's log-likelihood at v. The posterior density of v is the standard normal's times exp(l), and
    integrating by parts against the normal (Stein's identity) gives

        E(v[d]) = E(dl/dv[d]),    E(v[d] v[e]) = 1(d = e) + E(v[e] dl/dv[d]).

    The random effects are centre + spread @ v, so dl/dv is spread' times the derivative in the effects. ``d_effects``
    holds the mean of that derivative in column 0, and of its product with v[e] in column 1 + e.
    """
    q = len(spread)
    moments[0, 0] = 1.0
    for d in range(q):
        mean = 0.0
        for a in range(q):
            mean += spread[a, d] * d_effects[a, 0]
        moments[0, 1 + d] = mean
        moments[1 + d, 0] = mean
        # On a finite grid the formula is not quite symmetric in d and e. As theta moves, column e of the triangular
        # root changes only along the columns d <= e, so this triangle makes the score the grid's exact derivative.
        for e in range(d, q):
            product = 1.0 if e == d else 0.0
            for a in range(q):
                product += spread[a, d] * d_effects[a, 1 + e]
            moments[1 + d, 1 + e] = product
            moments[1 + e, 1 + d] = product


@_compiled
def _further_squares(gram: np.ndarray, spread: np.ndarray, x_residual: np.ndarray, moments: np.ndarray) -> float:
    """The posterior mean of the sum of squared errors, less the sum of squared residuals from the path at v = 0.

    With res for those residuals and S for the spread, the errors are res - WSv. Expanding their square leaves
    -2 res'WS E(v) + E(v'S'W'WSv). ``x_residual`` is X'res, and ``moments`` is from `_moments`.
    """
    q = len(spread)
    total = 0.0
    for a in range(q):
        for d in range(q):
            total -= 2 * x_residual[a] * spread[a, d] * moments[0, 1 + d]
            for b in range(q):
                for e in range(q):
                    total += spread[a, d] * gram[a, b] * spread[b, e] * moments[1 + d, 1 + e]
    return total


@_compiled
def _term_times_error(
    gram: np.ndarray, spread: np.ndarray, x_residual: np.ndarray, moments: np.ndarray, a: int, entry: int
) -> float:
    """The posterior mean of: term ``a`` times the error, summed over the visits, times that ``entry`` of (1, v).

    As in `_further_squares` the errors are res - WSv, so the sum is ``x_residual[a] - gram[a, :q] @ spread @ v``.
    """
    q = len(spread)
    total = x_residual[a] * moments[0, entry]
    for d in range(q):
        for b in range(q):
            total -= gram[a, b] * spread[b, d] * moments[1 + d, entry]
    return total
