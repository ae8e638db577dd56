"""Newton's method for a log-likelihood that need not be concave, and a covariance that allows for flat directions.

It maximises the likelihoods of Neuhaus, Scott, Wild, Jiang, McCulloch and Boylan (2014), Biometrics 70:44.
The parameters should be on a scale where a change of 1 is large but not absurd.

This file runs alone, with NumPy. MIT licence, copyright 2026 The nonignorable developers.

The log of a Poisson mean, from a count of 4:

>>> maximum = maximise(lambda b: (4 * b[0] - np.exp(b[0]), 4 - np.exp(b), -np.exp([b])), np.zeros(1))
>>> np.exp(maximum.x).round(6).tolist()
[4.0]
>>> invert(maximum.information, 1e-8).cov.round(4).tolist()
[[0.25]]
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

#: A function of the parameters that returns its value, its gradient and its Hessian.
Objective = Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]]

# These limits are judgements, for parameters on the scale described above.
_LONGEST_STEP = 2.0  # far from the maximum, the quadratic approximation cannot be trusted further than this
_MOST_STEPS = 100  # an ordinary search takes under ten, and a climb towards infinity a few dozen
_MOST_HALVINGS = 12  # by then a step is 4,000 times shorter than Newton's
_TOLERANCE = 1e-12  # by default, stop within a millionth of a standard error
_NOISE = 1e-7  # and allow for this much rounding in a log-likelihood
_LEAST_CURVATURE = 1e-9  # keeps the step finite along a direction that is flat
_SADDLE_CURVATURE = -1e-4  # a curvature below this is too negative to be rounding, so the point is not a maximum


class Derivatives(NamedTuple):
    """A function's value at one point, with its first and second derivatives."""

    value: float
    gradient: np.ndarray
    hessian: np.ndarray


class Maximum(NamedTuple):
    """Where the search stopped."""

    x: np.ndarray  #: the parameters
    value: float
    information: np.ndarray  #: minus the Hessian
    converged: bool


class Inverse(NamedTuple):
    """The inverse of an information matrix that may be singular."""

    cov: np.ndarray  #: the covariance within the directions that the data determine
    flat: np.ndarray  #: the other directions, as columns


def maximise(f: Objective, x: np.ndarray, *, tolerance: float = _TOLERANCE, noise: float = _NOISE) -> Maximum:
    """Climb from ``x`` until the squared length of Newton's step, in standard errors, is under ``tolerance``.

    That rule also ends a climb towards a supremum at infinity, where the standard errors grow without limit. A step may
    lower ``f`` by ``noise``, which is the error in its values. Where ``f`` cannot be computed, its value should be NaN.
    """
    current = Derivatives(*f(x))
    if not np.isfinite(current.value):
        return Maximum(x, current.value, -current.hessian, converged=False)

    for _ in range(_MOST_STEPS):
        # Along each eigenvector, Newton's step is the slope over the curvature. Taking the curvature's absolute value
        # makes the step go uphill even where f is convex.
        curvature, axes = np.linalg.eigh(-current.hessian)
        slope = current.gradient @ axes
        step = axes @ (slope / np.maximum(np.abs(curvature), _LEAST_CURVATURE))
        squared_length = current.gradient @ step  # in standard errors. It is also twice the expected rise in f
        step *= _LONGEST_STEP / max(float(np.linalg.norm(step)), _LONGEST_STEP)

        if squared_length < tolerance:
            is_maximum = bool((curvature > _SADDLE_CURVATURE).all())
            return Maximum(x + step, current.value + squared_length / 2, -current.hessian, converged=is_maximum)

        accepted = _halve_until_uphill(f, x, step, lowest=current.value - noise)
        if accepted is None:
            break
        x, current = accepted
    return Maximum(x, current.value, -current.hessian, converged=False)


def _halve_until_uphill(
    f: Objective, x: np.ndarray, step: np.ndarray, lowest: float
) -> tuple[np.ndarray, Derivatives] | None:
    """The first of x + step, x + step / 2, ... at which f is at least ``lowest``, and f there. None if all fail."""
    for _ in range(_MOST_HALVINGS):
        trial = Derivatives(*f(x + step))
        if trial.value >= lowest and np.isfinite(trial.hessian).all():
            return x + step, trial
        step = step / 2
    return None


def invert(information: np.ndarray, least: float) -> Inverse:
    """Invert the information within the directions where it exceeds ``least``. The other directions count as flat.

    A combination of the parameters has a standard error only if it is orthogonal to every flat direction.
    """
    finite = np.nan_to_num(information, posinf=0, neginf=0)
    curvature, axes = np.linalg.eigh(finite)
    is_determined = curvature > least
    determined = axes[:, is_determined]
    cov = (determined / curvature[is_determined]) @ determined.T
    return Inverse(cov, flat=axes[:, ~is_determined])
