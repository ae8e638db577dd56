"""A grid for each subject, on which to average the likelihood of their follow-up over many random effects.

This extends the quadrature in section 3 of Xiong, He and Yi (2014). The random effects are v, with q independent
standard normal entries, and every log rate is a straight line in v. A full grid would need a number of points that is
exponential in q. But only a few directions of v move the rates much: straight paths and one cause have just two,
however many markers there are. So `plan` takes three steps for each subject.

1. Find the mode of v, given the follow-up. The grid is centred there.
2. Turn the axes so that the first is the direction which moves the rates most, and so on.
3. Add nodes one at a time to the axis with the largest error. Most axes keep a single node.

In the loops, i is a subject, j one of their rates (cause c at node k is j = k * causes + c), and d and e are axes.
Unsigned indices let the compiler vectorise a loop.

The page "Joint models: beyond the paper" gives the idea under "Several markers", where v is called xi. There are two
kinds of node. A *time node* is a time in the sum that stands for R, the integral of the rates, and is what ``lines``,
``starts`` and ``outlived`` count. A *rate* here includes its time node's weight, so R is a plain sum of rates. The
grid's nodes, which ``sizes`` counts, are values of v along one axis. A *point* takes one node from each axis.

This file runs alone, with NumPy and numba. MIT licence, copyright 2026 The nonignorable developers.

A censored subject's odds of the event are exp(v1 + v2 + v3). One direction, (1, 1, 1), gets all the nodes.

>>> lines = np.ones((4, 2, 1))
>>> lines[0] = 0
>>> rule = plan(lines, starts=np.array([0, 2]), cause=np.array([0]), odds=True)
>>> np.abs(rule.axes[0, :, 0]).round(3).tolist(), rule.sizes[0, 1:].tolist()
([0.577, 0.577, 0.577], [1, 1])
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

_CACHE = __name__.startswith("nonignorable.")  # A copy may be imported under any name, which a cache cannot survive.
_compiled = njit(cache=_CACHE, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})

_MOST_NODES = 160  # Along one axis. The table of rules in averaging.py goes this far.
_MOST_LOG_RATE = 200.0  # Keeps exp finite at a wild trial step of the search.
# The mode only centres the grid, so it need not be exact. Newton's steps are at most 1 long, and v is standard normal.
_MOST_NEWTON_STEPS = 40
_LEAST_SQUARED_STEP = 1e-3
_MOST_DEVIATIONS = 3  # A rate's mean is capped at its value this many standard deviations out. It is a judgement.
_CENSORED = -1  # In place of the index of an event's rate.


class Rule(NamedTuple):
    """By subject, a grid for v."""

    axes: np.ndarray  #: subjects by q by q: its directions, as the columns of an orthogonal matrix
    mode: np.ndarray  #: subjects by q: its middle, measured along those directions, so that v is ``axes @ mode``
    sizes: np.ndarray  #: subjects by q: its number of nodes along each


def plan(
    lines: np.ndarray,
    starts: np.ndarray,
    cause: np.ndarray,
    odds: bool,
    *,
    tolerance: float = 1e-6,
    most_points: int = 2000,
    outlived: np.ndarray | None = None,
) -> Rule:
    """Grids that aim at errors of ``tolerance``, in at most ``most_points``. The aim is rough: check with finer ones.

    ``lines`` is 1 + q by nodes by causes: each log rate at v = 0, with the log of its node's weight, and then its
    slopes in v. Subject i has the nodes from ``starts[i]`` up to ``starts[i + 1]``, and the last is the end of
    follow-up. ``cause`` is 0 for censoring, or else counts from 1. ``odds`` is False if the rates are hazards.
    For a forecast, ``outlived`` says how many of their nodes each subject is known to have survived. Only those bear
    on the mode, but the axes and sizes serve the later nodes too.
    """
    n = len(cause)
    q = len(lines) - 1
    _, n_nodes, n_causes = lines.shape
    n_inner = np.diff(starts) - 1  # Each subject's nodes before the end of follow-up.
    if starts.shape != (n + 1,) or starts[0] != 0 or starts[-1] != n_nodes or n_inner.min() < 0:
        raise ValueError("The arrays' shapes do not agree with each other, or with starts.")
    if cause.min() < 0 or cause.max() > n_causes:
        raise ValueError("A cause is out of range.")
    if outlived is None:
        outlived = n_inner
    elif outlived.shape != (n,) or (outlived < 0).any() or (outlived > n_inner).any():
        raise ValueError("Each subject's count of nodes outlived must be no more than they have.")

    mode = np.zeros((n, q))
    sizes = np.ones((n, q), dtype=np.int64)
    if q == 0:
        return Rule(np.empty((n, 0, 0)), mode, sizes)

    # The compiled code takes the lines as 1 + q by rates. Subject i's rates start at first[i]. The next n_rates[i] add
    # up to R, and then come those at the end of follow-up, one for each cause.
    flat = np.ascontiguousarray(lines, dtype=float).reshape(1 + q, -1)
    first = n_causes * starts[:-1].astype(np.int64)
    n_rates = n_causes * n_inner.astype(np.int64)
    n_outlived = n_causes * outlived.astype(np.int64)
    event = np.where(cause > 0, n_rates + cause - 1, _CENSORED).astype(np.int64)
    at_mode = flat[0].copy()  # Each log rate at v = 0, until the next line moves it.
    _find_modes(flat, first, n_outlived, n_rates, event, odds, at_mode, mode)

    importance = np.zeros(flat.shape[1])
    mean_square = np.zeros((n, q, q))
    _weigh_rates(flat, first, n_rates, at_mode, importance, mean_square)
    # The axes are the principal components of the rates' slopes. eigh lists the least important first.
    # It can fail on an entry that is not finite, so such an entry is set to 0.
    ascending = np.linalg.eigh(np.nan_to_num(mean_square, posinf=0, neginf=0)).eigenvectors
    axes = ascending[:, :, ::-1].copy()

    _choose_sizes(flat, first, n_rates, axes, importance, float(tolerance), int(most_points), sizes)
    mode_along_axes = (mode[:, None] @ axes)[:, 0]
    return Rule(axes, mode_along_axes, sizes)


# Step 1: the mode


@_compiled
def _find_modes(
    lines: np.ndarray, first: np.ndarray, n_outlived: np.ndarray, n_rates: np.ndarray, event: np.ndarray, odds: bool,
    log_rate: np.ndarray, mode: np.ndarray,
) -> None:  # fmt: skip
    """Move ``mode`` from 0 by Newton's method, and ``log_rate`` along with it.

    The log posterior is the event's log rate, plus the log of survival through R, less v'v / 2. Its gradient is the
    event's slope - fall * dR/dv - v, where ``fall`` is 1 for hazards and (1 + delta) / (1 + R) for odds. As in the
    chapter, delta is 1 for an event and 0 for censoring.

    Subject i's rates start at ``first[i]``, and R is the sum of the first ``n_outlived[i]`` of them. Counting from
    there, ``event[i]`` is the index of their event's rate, or is `_CENSORED`.
    """
    n, q = mode.shape
    rate = np.empty(len(log_rate))
    step = np.empty(q)
    curvature = np.empty((q, q))
    for i in range(n):
        has_event = event[i] != _CENSORED
        outlived = range(np.uint64(first[i]), np.uint64(first[i] + n_outlived[i]))
        for _ in range(_MOST_NEWTON_STEPS):
            integral = 0.0
            for j in outlived:
                rate[j] = math.exp(min(log_rate[j], _MOST_LOG_RATE))
                integral += rate[j]
            # How fast the log-likelihood falls as the integral grows.
            fall = 1.0
            if odds:
                fall = (2 if has_event else 1) / (1 + integral)

            # Set `step` to the gradient of the log posterior, and `curvature` to minus its second derivatives.
            # Under the odds link this overstates the curvature, which only shortens the steps.
            for d in range(q):
                d_integral = 0.0
                for j in outlived:
                    d_integral += rate[j] * lines[1 + d, j]
                d_event = lines[1 + d, first[i] + event[i]] if has_event else 0.0
                step[d] = d_event - fall * d_integral - mode[i, d]
                for e in range(d + 1):
                    second = 0.0
                    for j in outlived:
                        second += rate[j] * lines[1 + d, j] * lines[1 + e, j]
                    curvature[d, e] = fall * second
                    curvature[e, d] = fall * second
                curvature[d, d] += 1  # The standard normal's own.

            squared_length = _solve(curvature, step)  # Now `step` is Newton's step.
            for d in range(q):
                move = step[d] / max(1.0, math.sqrt(squared_length))
                mode[i, d] += move
                for j in range(np.uint64(first[i]), np.uint64(first[i] + n_rates[i])):
                    log_rate[j] += move * lines[1 + d, j]
            if not squared_length > _LEAST_SQUARED_STEP:  # Written so that NaN stops it too.
                break


@_compiled
def _solve(matrix: np.ndarray, vector: np.ndarray) -> float:
    """Replace ``vector`` by the solution of the system, and return its squared length.

    This is Gauss-Jordan elimination, which overwrites ``matrix``. That is positive definite, so no rows need swapping.
    """
    q = len(vector)
    for d in range(q):
        for e in range(q):
            if e == d:
                continue
            ratio = matrix[e, d] / matrix[d, d]
            vector[e] -= ratio * vector[d]
            for column in range(d, q):
                matrix[e, column] -= ratio * matrix[d, column]
    squared_length = 0.0
    for d in range(q):
        vector[d] /= matrix[d, d]
        squared_length += vector[d] ** 2
    return squared_length


# Step 2: the directions that matter


@_compiled
def _weigh_rates(
    lines: np.ndarray, first: np.ndarray, n_rates: np.ndarray, log_rate: np.ndarray, importance: np.ndarray,
    mean_square: np.ndarray,
) -> None:  # fmt: skip
    """Fill in each rate's ``importance``, and each subject's ``mean_square`` of the slopes, weighted by it.

    A rate matters as much as its mean, until so much has gone before it that few survive to meet it. So its
    importance is mean / (1 + the earlier rates + mean), which under the odds link is the risk at its time node
    for those who reach it. ``mean_square[i]`` is the sum over the rates of importance * s s', with s a rate's q slopes.
    ``log_rate`` is at the mode.
    """
    n, q, _ = mean_square.shape
    for i in range(n):
        own = range(np.uint64(first[i]), np.uint64(first[i] + n_rates[i]))
        gone_before = 1.0  # 1 + the earlier rates.
        for j in own:
            variance = 0.0
            for d in range(q):
                variance += lines[1 + d, j] ** 2
            # The mean of a log-normal rate is exp(log_rate + variance / 2).
            log_mean = log_rate[j] + min(variance / 2, _MOST_DEVIATIONS * math.sqrt(variance))
            mean = math.exp(min(log_mean, _MOST_LOG_RATE))
            importance[j] = mean / (gone_before + mean)
            gone_before += math.exp(min(log_rate[j], _MOST_LOG_RATE))
        for d in range(q):
            for e in range(d + 1):
                total = 0.0
                for j in own:
                    total += importance[j] * lines[1 + d, j] * lines[1 + e, j]
                mean_square[i, d, e] = total
                mean_square[i, e, d] = total


# Step 3: the number of nodes along each


@_compiled
def _choose_sizes(
    lines: np.ndarray, first: np.ndarray, n_rates: np.ndarray, axes: np.ndarray, importance: np.ndarray,
    tolerance: float, most_points: int, sizes: np.ndarray,
) -> None:  # fmt: skip
    """Raise ``sizes`` from 1, each time along the axis whose error is largest.

    As a rule of thumb, each node divides the error from a rate of slope s by 1 + 2 / s**2, or by 1 + 1 / s if more.
    An axis's error is the sum over the rates of their importance, divided so once for each node. Each fit checks
    the result against a finer rule. In this function j counts from the subject's first rate.
    """
    n, q = sizes.shape
    shrinkage = np.empty((q, n_rates.max()))  # What a node multiplies each rate's error by.
    rate_error = np.empty(shrinkage.shape)
    error = np.empty(q)
    for i in range(n):
        for d in range(q):
            total = 0.0
            for j in range(n_rates[i]):
                slope = 0.0  # Of this log rate, along the turned axis d.
                for e in range(q):
                    slope += lines[1 + e, np.uint64(first[i] + j)] * axes[i, e, d]
                shrinkage[d, j] = min(slope**2 / (2 + slope**2), abs(slope) / (1 + abs(slope)))
                rate_error[d, j] = importance[np.uint64(first[i] + j)] * shrinkage[d, j]
                total += rate_error[d, j]
            error[d] = total

        n_points = 1
        while True:
            worst = 0
            for d in range(q):
                if error[d] > error[worst]:
                    worst = d
            if not error[worst] > tolerance:  # Written so that NaN stops it too.
                break
            with_one_more = n_points // sizes[i, worst] * (sizes[i, worst] + 1)
            if with_one_more > most_points or sizes[i, worst] == _MOST_NODES:
                error[worst] = 0.0  # Nothing more can be done for this axis.
                continue
            n_points = with_one_more
            sizes[i, worst] += 1
            total = 0.0
            for j in range(n_rates[i]):
                rate_error[worst, j] *= shrinkage[worst, j]
                total += rate_error[worst, j]
            error[worst] = total
