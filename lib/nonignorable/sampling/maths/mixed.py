r"""The likelihood of a mixed model for binary outcomes or counts, with one or two random effects, and its derivatives.

Equations 6 to 8 of Neuhaus, Scott, Wild, Jiang, McCulloch and Boylan (2014), Biometrics 70:44. With b = L u and u
standard normal, the linear predictor x'beta + w'L u is linear in theta = (beta, L00, L10, L11). The integral over
u is a sum over an evenly spaced lattice, which is centred, scaled and cut off for each subject.

Counts are Poisson, or negative binomial with variance mean + alpha mean^2. For the latter theta ends with the square
root of alpha, so that the Poisson model, at 0, is an ordinary point of the search and not a limit.

This file runs alone, with NumPy, SciPy and numba. MIT licence, copyright 2026 The nonignorable developers.

With an intercept of 0, one binary outcome is 1 with probability a half, whatever the random intercept's SD:

>>> one = np.ones((1, 1))
>>> subject = blocks(x=one, w=one, y=np.ones(1), starts=np.array([0, 1]))
>>> round(float(np.exp(loglik(np.array([0.0, 3.0]), subject)[0])), 5)
0.5
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy.special import gammaln

_ROOM = (200, 1000, 20_000)  # nodes for one subject, tried in turn. Beyond the last the likelihood is NaN
_SERIES_BELOW = 1e-3  # under this alpha times the mean, a series is more exact than the closed form
_CACHE = __name__.startswith("nonignorable.")  # a cache remembers its module's name, so a copy must not keep one
_compiled = njit(cache=_CACHE, nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz", "arcp"})


class Blocks(NamedTuple):
    """Subjects, with identical ones merged. Block ``b`` has the rows from ``starts[b]`` up to ``starts[b + 1]``."""

    d: np.ndarray  #: the predictor's derivative in theta[r] is d[:, r] times (1, u0, u1)[kind[r]]
    kind: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    of: np.ndarray  #: each subject's block
    log_factorials: np.ndarray  #: the sum of log y! in each block
    poisson: bool  #: whether the outcomes are counts
    overdispersed: bool = False  #: and whether those are negative binomial


def distinct(rows: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first subject of each kind, and each subject's kind. Two are alike if all their ``rows`` are."""
    raw, seen = (rows.round(11) + 0.0).tobytes(), dict[bytes, int]()
    edges = (starts * rows.shape[1] * 8).tolist()
    of = np.array([seen.setdefault(raw[a:b], len(seen)) for a, b in pairwise(edges)], dtype=np.int64)
    return np.unique(of, return_index=True)[1], of


def blocks(
    x: np.ndarray, w: np.ndarray, y: np.ndarray, starts: np.ndarray, poisson: bool = False, overdispersed: bool = False
) -> Blocks:
    """Prepare the fixed terms ``x``, the one or two random terms ``w`` and the outcomes, sorted by subject."""
    first, of = distinct(np.column_stack([x, w, y]), starts)
    sizes = np.diff(starts)[first]
    edges = np.append(0, sizes.cumsum())
    rows = np.repeat(starts[first] - edges[:-1], sizes) + np.arange(edges[-1])
    d = np.column_stack([x, w, w[:, 1:]])[rows].astype(float)
    kind = np.array([0] * x.shape[1] + ([1] if w.shape[1] == 1 else [1, 1, 2]))
    y = y[rows].astype(float)
    return Blocks(d, kind, y, edges, of, _block_sums(gammaln(y + 1), edges), poisson, overdispersed)


def loglik(theta: np.ndarray, data: Blocks, step: float = 1.0) -> tuple[float, np.ndarray, np.ndarray]:
    """The sum of log f(y | x) over subjects, its gradient and its Hessian. A smaller ``step`` is more accurate."""
    count = np.bincount(data.of).astype(float)
    log_f, score, hessian = _integrals(theta, data, step, count, 1)
    return count @ log_f, count @ score, hessian[0]


def each_subject(theta: np.ndarray, data: Blocks, step: float = 1.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The terms of `loglik`, by subject."""
    size = len(data.starts) - 1
    log_f, score, hessian = _integrals(theta, data, step, np.ones(size), size)
    return log_f[data.of], score[data.of], hessian[data.of]


def pattern_law(
    theta: np.ndarray, data: Blocks, n_cells: int, step: float = 1.0
) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The probability of each pattern of the outcomes that selection depends on, by cell and pattern.

    ``data`` has one made-up subject for each cell and each pattern but the last, which takes the probability that
    is left. Also returned: the gradients, and a function from weights to the weighted sum of the Hessians.
    """
    size = len(data.starts) - 1
    log_f, score, hessian = _integrals(theta, data, step, np.ones(size), size)
    f, of = np.exp(log_f), data.of.reshape(n_cells, -1)
    mass, slope = f[of], (f[:, None] * score)[of]

    def curvature(weights: np.ndarray) -> np.ndarray:
        a = f * np.bincount(data.of, (weights[:, :-1] - weights[:, -1:]).ravel(), size)
        return np.tensordot(a, hessian, 1) + score.T * a @ score

    mass = np.column_stack([mass, 1 - mass.sum(axis=1)])
    return mass, np.concatenate([slope, -slope.sum(axis=1, keepdims=True)], axis=1), curvature


def _integrals(
    theta: np.ndarray, data: Blocks, step: float, count: np.ndarray, slots: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each block's log f and score, and its Hessian times ``count``: apart, or summed if there is one slot."""
    size, p = len(count), len(theta)
    alpha = theta[-1] ** 2 if data.overdispersed else 0.0
    linear = theta[: len(data.kind), None]
    line = data.d @ (linear * (data.kind[:, None] == np.arange(3)))  # the predictor is line @ (1, u0, u1)
    visits = np.diff(data.starts).max(initial=0)
    for room in _ROOM[int(data.kind[-1] == 2) :]:
        out = log_f, score, hessian = np.full(size, np.nan), np.zeros((size, p)), np.zeros((slots, p, p))
        work = np.ones((3, room)), np.empty(room), np.empty((visits, room)), np.empty((p, room)), np.empty((visits, 2))
        _each_block(line, data.d, data.kind, data.y, data.starts, data.poisson, alpha, step, count, *out, *work)
        if not np.isnan(log_f).any():
            break
    if data.overdispersed:
        _complete_dispersion(theta[-1], data, count, *out)
    return log_f - data.log_factorials, score, hessian


def _complete_dispersion(
    root: float, data: Blocks, count: np.ndarray, log_f: np.ndarray, score: np.ndarray, hessian: np.ndarray
) -> None:
    """Add the sum of log(1 + j alpha) over j < y, which is free of u. Then change from alpha to its square ``root``."""
    j = np.arange(data.y.max(initial=0))
    slope = j / (1 + j * root**2)

    def summed(terms: np.ndarray) -> np.ndarray:
        return _block_sums(np.append(0, terms.cumsum())[data.y.astype(int)], data.starts)

    def by_slot(values: np.ndarray) -> np.ndarray:
        return (count * values).reshape(len(hessian), -1).sum(axis=1) if len(hessian) else values

    log_f += summed(np.log1p(j * root**2))
    score[:, -1] += summed(slope)
    hessian[:, -1, -1] -= by_slot(summed(slope**2))

    hessian[:, -1, :] *= 2 * root
    hessian[:, :, -1] *= 2 * root
    hessian[:, -1, -1] += 2 * by_slot(score[:, -1])
    score[:, -1] *= 2 * root


def _block_sums(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    return np.diff(np.append(0, values.cumsum())[starts])


@_compiled
def _slope_and_curvature(y: float, e: float, poisson: bool, alpha: float) -> tuple[float, float]:
    """The first derivative of one outcome's log f in its predictor, and minus the second. ``e`` is exp(predictor)."""
    if poisson:
        shrink = 1 / (1 + alpha * e)
        return (y - e) * shrink, e * shrink * (1 + alpha * y) * shrink
    rest = 1 / (1 + e)
    return y - e * rest, e * rest * rest


@_compiled
def _mode(line: np.ndarray, y: np.ndarray, poisson: bool, alpha: float) -> tuple[float, float, float, float, float]:
    """The mode of u given the outcomes, and the curvature there. Each step is cut so that it cannot overshoot."""
    u0 = u1 = h00 = h01 = h11 = 0.0
    for _ in range(200):
        g0, g1, h00, h01, h11 = -u0, -u1, 1.0, 0.0, 1.0
        for j in range(len(y)):
            c0, c1 = line[j, 1], line[j, 2]
            e = math.exp(line[j, 0] + c0 * u0 + c1 * u1)
            residual, variance = _slope_and_curvature(y[j], e, poisson, alpha)
            g0, g1 = g0 + residual * c0, g1 + residual * c1
            h00, h01, h11 = h00 + variance * c0 * c0, h01 + variance * c0 * c1, h11 + variance * c1 * c1
        determinant = h00 * h11 - h01 * h01
        s0, s1 = (h11 * g0 - h01 * g1) / determinant, (h00 * g1 - h01 * g0) / determinant
        reach = 1.0
        for j in range(len(y)):
            reach = max(reach, abs(line[j, 1] * s0 + line[j, 2] * s1))
        cut = (1 + math.log(reach)) / reach if reach > 1 else 1.0
        u0, u1 = u0 + cut * s0, u1 + cut * s1
        if not g0 * s0 + g1 * s1 > 1e-3:
            break
    return u0, u1, h00, h01, h11


@_compiled
def _lattice(
    line: np.ndarray, y: np.ndarray, poisson: bool, alpha: float, plane: bool, step: float,
    u: np.ndarray, weight: np.ndarray, e: np.ndarray, ratio: np.ndarray,
) -> tuple[int, float]:  # fmt: skip
    """Fill in the nodes ``u``, their posterior ``weight`` and exp(predictor). Return their number and log f.

    The integrand is log-concave, so a walk outwards from the mode can stop once it is negligible and falling.
    Along a row of the lattice exp(predictor) is a geometric series, which saves nearly every exponential.
    """
    n = len(y)
    m0, m1, h00, h01, h11 = _mode(line, y, poisson, alpha)
    t = t0 = t1 = 0.0
    for j in range(n):
        c0, c1 = line[j, 1], line[j, 2]
        t, t0, t1 = t + y[j] * line[j, 0], t0 + y[j] * c0, t1 + y[j] * c1
        # A subject whose outcomes are all 0 has little curvature at the mode, but a cliff nearby.
        h00, h01, h11 = h00 + 1.5 * c0 * c0 / n, h01 + 1.5 * c0 * c1 / n, h11 + 1.5 * c1 * c1 / n
    along, across, shear = step / math.sqrt(h00), step / math.sqrt(h11 - h01 * h01 / h00), -h01 / h00
    for j in range(n):
        ratio[j, 0] = math.exp(line[j, 1] * along)
        ratio[j, 1] = 1 / ratio[j, 0]
    size, peak, depth = 0, -math.inf, 14 / step
    for side in range(2 if plane else 1):
        u0, u1 = m0 - side * shear * across, m1 - side * across
        while True:
            first = best = size
            for way in range(2):
                source, previous = (first, weight[first]) if way else (-1, -math.inf)
                while True:
                    if size == len(weight):
                        return 0, math.nan
                    here = u0 if source < 0 else u[1, source] + (1 - 2 * way) * along
                    height, product = t + (t0 - here / 2) * here + (t1 - u1 / 2) * u1, 1.0
                    for j in range(n):
                        if source < 0:
                            value = math.exp(line[j, 0] + line[j, 1] * u0 + line[j, 2] * u1)
                        else:
                            value = e[j, source] * ratio[j, way]
                        e[j, size] = value
                        if alpha > 0:
                            height -= (y[j] + 1 / alpha) * math.log1p(alpha * value)
                        elif poisson:
                            height -= value
                        else:
                            product *= 1 + value
                            if product > 1e100:
                                height, product = height - math.log(product), 1.0
                    height -= math.log(product)
                    if not height > -math.inf:
                        return 0, math.nan
                    u[1, size], u[2, size], weight[size] = here, u1, height
                    if height > weight[best]:
                        best = size
                    peak, source, size = max(peak, height), size, size + 1
                    if height < peak - depth and height <= previous:
                        break
                    previous = height
            if not plane or weight[best] < peak - depth:
                break
            u0, u1 = u[1, best] + (1 - 2 * side) * shear * across, u1 + (1 - 2 * side) * across
    total = 0.0
    for k in range(size):
        weight[k] = math.exp(weight[k] - peak)
        total += weight[k]
    for k in range(size):
        weight[k] /= total
    cell = along * across / (2 * math.pi) if plane else along / math.sqrt(2 * math.pi)
    return size, peak + math.log(total * cell)


@_compiled
def _in_alpha(y: float, mean: float, alpha: float) -> tuple[float, float, float]:
    """The derivatives of -(y + 1 / alpha) log(1 + alpha mean): in alpha, twice in it, and in it and the predictor."""
    x = alpha * mean
    shrink = 1 / (1 + x)
    if x < _SERIES_BELOW:
        h = 1 / 2 - x * (2 / 3 - x * (3 / 4 - x * 4 / 5))
        h_slope = -2 / 3 + x * (3 / 2 - x * 12 / 5)
    else:
        h = (math.log1p(x) - x * shrink) / x**2
        h_slope = (shrink**2 - 2 * h) / x
    first = mean**2 * h - y * mean * shrink
    second = mean**3 * h_slope + y * (mean * shrink) ** 2
    return first, second, (mean - y) * mean * shrink**2


@_compiled
def _dispersion_row(
    d: np.ndarray, kind: np.ndarray, y: np.ndarray, alpha: float, count: float,
    u: np.ndarray, weight: np.ndarray, mean: np.ndarray, s: np.ndarray, row: np.ndarray,
) -> None:  # fmt: skip
    """Add one block's score for alpha at each node to ``s``, and its expected second derivatives to ``row``."""
    for j in range(len(y)):
        twice = cross = cross0 = cross1 = 0.0
        for k in range(len(weight)):
            first, second, both = _in_alpha(y[j], mean[j, k], alpha)
            s[k] += first
            twice += weight[k] * second
            cross += weight[k] * both
            cross0 += weight[k] * both * u[1, k]
            cross1 += weight[k] * both * u[2, k]
        for r in range(len(kind)):
            row[r] += count * d[j, r] * (cross, cross0, cross1)[kind[r]]
        row[len(kind)] += count * twice


@_compiled
def _each_block(
    line: np.ndarray, d: np.ndarray, kind: np.ndarray, y: np.ndarray, starts: np.ndarray, poisson: bool, alpha: float,
    step: float, count: np.ndarray, log_f: np.ndarray, score: np.ndarray, hessian: np.ndarray,
    u: np.ndarray, weight: np.ndarray, mu: np.ndarray, s: np.ndarray, ratio: np.ndarray,
) -> None:  # fmt: skip
    """With S the score given u, the score is E(S) and the Hessian Var(S) - E(information), given the outcomes."""
    p = len(kind)
    n_parameters = score.shape[1]  # one more than p if alpha is among them
    moment = np.empty((3, 3))
    for b in range(len(count)):
        low, high, slot = starts[b], starts[b + 1], b % len(hessian)
        own = y[low:high]
        size, log_f[b] = _lattice(line[low:high], own, poisson, alpha, kind[-1] == 2, step, u, weight, mu, ratio)
        if size == 0:
            return
        for r in range(n_parameters):
            for k in range(size):
                s[r, k] = 0.0
        if n_parameters > p:
            _dispersion_row(d[low:high], kind, own, alpha, count[b], u, weight[:size], mu, s[p], hessian[slot, p])
        for j in range(high - low):
            outcome = y[low + j]
            v = v0 = v1 = v00 = v01 = v11 = 0.0
            for k in range(size):
                mu[j, k], curvature = _slope_and_curvature(outcome, mu[j, k], poisson, alpha)
                a, u0, u1 = weight[k] * curvature, u[1, k], u[2, k]
                v, v0, v1 = v + a, v0 + a * u0, v1 + a * u1
                v00, v01, v11 = v00 + a * u0 * u0, v01 + a * u0 * u1, v11 + a * u1 * u1
            moment[0, 0], moment[1, 0], moment[2, 0] = v, v0, v1
            moment[1, 1], moment[2, 1], moment[2, 2] = v00, v01, v11
            for r in range(p):
                term = d[low + j, r]
                for k in range(size):
                    s[r, k] += term * mu[j, k]
                for c in range(r + 1):
                    hessian[slot, r, c] -= count[b] * term * d[low + j, c] * moment[kind[r], kind[c]]
        for r in range(n_parameters):
            factor = kind[r] if r < p else 0
            mean = 0.0
            for k in range(size):
                s[r, k] *= u[factor, k]
                mean += weight[k] * s[r, k]
            score[b, r] = mean
            for c in range(r + 1):
                square = 0.0
                for k in range(size):
                    square += weight[k] * s[r, k] * s[c, k]
                hessian[slot, r, c] += count[b] * (square - mean * score[b, c])
                hessian[slot, c, r] = hessian[slot, r, c]
