"""Maximising a log-likelihood that is a sum over subjects, and its observed information.

Written for the joint likelihood of Xiong, He and Yi (2014). The parameters should be scaled so that a change of 1 in
any of them is a large change. ``function(theta)`` returns the subjects' log-likelihoods and their scores.

BFGS (after Broyden, Fletcher, Goldfarb and Shanno) is Newton's method without second derivatives. Each step is the
score times a guess at the inverse information, and the way in which the score then changes improves the guess.

This file runs alone, with NumPy. MIT licence, copyright 2026 The nonignorable developers.

>>> counts = np.array([1.0, 2, 6])
>>> def poisson(theta):
...     return counts * theta - np.exp(theta), (counts - np.exp(theta))[:, None]
>>> found = maximise(poisson, np.zeros(1), np.ones(3))
>>> found.converged, np.exp(found.theta).round(4).tolist(), information(poisson, found.theta).round(3).tolist()
(True, [3.0], [[9.0]])
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Function = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

#: A search stops at this squared distance from the maximum, in standard errors, which no table shows.
TOLERANCE = 1e-9
_MOST_STEPS = 300  # A regular problem takes a few dozen.
_LONGEST_STEP = 2.0  # In any one parameter, on a scale where 1 is a large change.

# Far from the maximum, the outer product of the scores is a better guess at the information than BFGS has yet learnt.
# It is used for some early steps, while the maximum is over two standard errors away. Both limits are judgements.
_MOST_EARLY_STEPS = 12
_FAR_SQUARED_DISTANCE = 4.0
_LEAST_INFORMATION = 1.0  # Added to its diagonal, as if no standard error could exceed 1, which is a large change.
_RIDGE = 1e-10  # Of its own diagonal, which keeps a very large outer product invertible in double precision.

# The line search shortens a step until it gains a share of what the slope promised (Armijo's rule, at its usual value).
_LEAST_SHARE_GAINED = 1e-4
_SHORTENING = 0.4
_MOST_SHORTENINGS = 30  # They leave about 1e-12 of the step.
_ROUNDING = 1e-13  # The relative error of a log-likelihood that is summed over many subjects.

_DIFFERENCE = 1e-6  # The step of a forward difference, where its error and that of rounding are both slight.


class Maximum(NamedTuple):
    """Where a search stopped."""

    theta: np.ndarray
    loglik: float  #: before the last, negligible step
    scores: np.ndarray  #: the subjects' scores, also before that step
    inverse: np.ndarray  #: the search's guess at the inverse information, to start a similar search with
    converged: bool


class _Point(NamedTuple):
    """The likelihood at one theta."""

    theta: np.ndarray
    loglik: float
    score: np.ndarray  #: the total
    scores: np.ndarray  #: by subject


def maximise(
    function: Function,
    theta: np.ndarray,
    count: np.ndarray,
    inverse: np.ndarray | None = None,
    tolerance: float = TOLERANCE,
    *,
    noise: float = 0.0,
) -> Maximum:
    """BFGS, counting subject i ``count[i]`` times, until the squared step in standard errors is under ``tolerance``.

    Without a first guess at the ``inverse`` information, the early steps use the subjects' scores for one.
    Every step lies in the span of ``inverse``, so a parameter whose row and column there are zero is held fixed.
    A step may lower the log-likelihood by ``noise``, for a score that is not quite its derivative, as when the two
    are separate approximations to integrals.
    """
    early_steps_left = 0
    if inverse is None:
        early_steps_left = _MOST_EARLY_STEPS
        inverse = np.eye(len(theta))

    with np.errstate(all="ignore"):  # An overflow is a step to be rejected.
        here = _evaluate(function, theta, count)
        if not np.isfinite(here.loglik + here.score.sum()):
            return Maximum(here.theta, here.loglik, here.scores, inverse, converged=False)

        for _ in range(_MOST_STEPS):
            if early_steps_left:  # This replaces the last step's update.
                inverse = outer_inverse(here.scores, count)
                early_steps_left -= 1
            step = inverse @ here.score
            squared_distance = step @ here.score  # From the maximum, in standard errors: score' inverse score.
            if squared_distance < tolerance:
                converged = bool(squared_distance > -tolerance)  # It is negative only if the guess has broken down.
                return Maximum(here.theta + step, here.loglik, here.scores, inverse, converged)
            if squared_distance <= _FAR_SQUARED_DISTANCE:
                early_steps_left = 0

            there = _line_search(function, here, step, count, noise)
            if there is None:
                break
            inverse = _updated(inverse, there.theta - here.theta, here.score - there.score)
            here = there
    return Maximum(here.theta, here.loglik, here.scores, inverse, converged=False)


def outer_inverse(scores: np.ndarray, count: np.ndarray) -> np.ndarray:
    """A rough inverse information from the subjects' scores, damped so that it always exists.

    The information is the variance of the score, which the sum of the scores' outer products estimates.
    """
    outer = (scores.T * count) @ scores
    return np.linalg.inv(outer + np.diag(_LEAST_INFORMATION + _RIDGE * np.diag(outer)))


def information(function: Function, theta: np.ndarray) -> np.ndarray:
    """Minus the second derivatives of the log-likelihood, by differences of the score.

    Every subject counts once. To count them otherwise, multiply their scores within ``function``.
    """

    def total_score(point: np.ndarray) -> np.ndarray:
        _, scores = function(point)
        return scores.sum(axis=0)

    with np.errstate(all="ignore"):
        score = total_score(theta)
        steps = _DIFFERENCE * np.eye(len(theta))
        falls = np.array([score - total_score(theta + step) for step in steps])
        return (falls + falls.T) / (2 * _DIFFERENCE)


def _evaluate(function: Function, theta: np.ndarray, count: np.ndarray) -> _Point:
    logliks, scores = function(theta)
    return _Point(theta, count @ logliks, count @ scores, scores)


def _line_search(function: Function, here: _Point, step: np.ndarray, count: np.ndarray, noise: float) -> _Point | None:
    """The first of ever shorter steps that gains enough, or None."""
    step = step * min(1.0, _LONGEST_STEP / np.abs(step).max())
    allowance = _ROUNDING * abs(here.loglik) + noise
    for _ in range(_MOST_SHORTENINGS):
        there = _evaluate(function, here.theta + step, count)
        gain = there.loglik - here.loglik + allowance
        if gain >= _LEAST_SHARE_GAINED * (step @ here.score) and np.isfinite(there.score.sum()):
            return there
        step *= _SHORTENING
    return None


def _updated(inverse: np.ndarray, step: np.ndarray, score_fall: np.ndarray) -> np.ndarray:
    """The BFGS update, after which the inverse information maps this fall in the score to this step.

    With H the inverse, s the step and y the fall, it is H + ((1 + y'Hy / s'y) ss' - sy'H - Hys') / s'y. That is H plus
    ``half`` = s (stretch * s - Hy)' / s'y and its transpose (Nocedal and Wright, Numerical Optimization, second
    edition, equation 6.17). The update needs s'y > 0. Otherwise H is doubled.
    """
    curvature = step @ score_fall
    if not curvature > 0:  # The likelihood is not concave here (or is NaN), so try longer steps.
        return 2 * inverse
    predicted_step = inverse @ score_fall
    stretch = (1 + score_fall @ predicted_step / curvature) / 2
    half = np.outer(step, stretch * step - predicted_step) / curvature
    return inverse + half + half.T
