"""The whole estimator of Lan et al. (2017), in small functions to read and to copy.

Start at ``occupation_probabilities``. States are numbered from the first, 0, and state k is entered from
``parent[k] < k``. Tables have a row for each unit or time, and a column for each state.

Lan, Bandyopadhyay and Datta (2017), Statistica Neerlandica 71:31. MIT licence, copyright 2026 The nonignorable
developers.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import isotonic_regression
from scipy.special import softmax
from scipy.stats import norm

Array = NDArray[np.floating]
Integers = NDArray[np.intp]

GRID_POINTS = 401  # enough to make a step of the product integral much shorter than a usual bandwidth
EMPTY = 1e-12  # a share this small is rounding error, and we do not divide by it
LEAST_WEIGHT = 1e-100  # the isotonic regression refuses a weight of exactly zero


# The weights.


def cluster_weights(cluster: ArrayLike) -> Array:
    """Each unit's weight v, which is one over the size of its cluster."""
    _, own_cluster, sizes = np.unique(np.asarray(cluster), return_inverse=True, return_counts=True)
    return 1 / sizes[own_cluster]


def covariate_weights(v: Array, x: Array, at: float, h: float) -> Array:
    """Each unit's weight u, which also favours the units whose covariate is near ``at``."""
    kernel = softmax(-0.5 * ((x - at) / h) ** 2)
    return v * np.maximum(kernel, LEAST_WEIGHT)


# The shares that are in each state, and that have entered it.


def local_average(values: Array, t: Array, weights: Array, times: Array, b: float) -> Array:
    """At each of ``times``, the weighted mean of each column of ``values`` over the units inspected near it."""
    distance = times[:, None] - t  # a row for each time, and a column for each unit
    kernel = softmax(-0.5 * (distance / b) ** 2, axis=1)
    near = kernel * weights
    return near @ values / near.sum(axis=1, keepdims=True)


def has_entered(s: Integers, parent: Sequence[int]) -> Array:
    """For each unit, 1 for the state in which it was found and for each state on the way there, and otherwise 0."""
    route = np.eye(len(parent))
    for k in range(1, len(parent)):
        route[k] += route[parent[k]]  # the route to k is the route to its parent, and then k
    return route[s]


def staircase(entered: Array, t: Array, weights: Array) -> Array:
    """The weighted isotonic regression R of each column of ``entered`` on time, at each unit's own time."""
    _, own_time = np.unique(t, return_inverse=True)  # numbers the distinct times 0, 1, 2, ... in order
    total_weight = np.bincount(own_time, weights)
    fitted = []
    for column in entered.T:
        share = np.bincount(own_time, weights * column) / total_weight
        rising = isotonic_regression(share, weights=total_weight).x
        fitted.append(rising[own_time])
    return np.column_stack(fitted)


# From those shares to the occupation probabilities.


def direct_estimate(entered_share: Array, parent: Sequence[int]) -> Array:
    """Those who have entered a state, less those who have entered a child. With branches it can be negative."""
    p = entered_share.copy()
    for k in range(1, len(parent)):
        p[:, parent[k]] -= entered_share[:, k]
    return p


def product_integral(entered_share: Array, at_risk: Array, parent: Sequence[int]) -> Array:
    """Start from the shares at the first time, and at each step move a fraction q of each state to each child."""
    rise = np.maximum(np.diff(entered_share, axis=0), 0)  # only rounding error could make it negative
    p = np.empty_like(at_risk)
    p[0] = at_risk[0]
    for step in range(len(rise)):
        p[step + 1] = p[step]
        leaving = np.bincount(parent[1:], rise[step, 1:], minlength=len(parent))  # each state's children, in total
        denominator = np.maximum(at_risk[step], leaving)  # no more can leave than are there
        for k in range(1, len(parent)):
            source = parent[k]
            if denominator[source] > EMPTY:
                q = rise[step, k] / denominator[source]
                p[step + 1, source] -= q * p[step, source]
                p[step + 1, k] += q * p[step, source]
    return p


def estimate(t: Array, s: Integers, v: Array, u: Array, parent: Sequence[int], times: Array, b: float) -> Array:
    """The paper's estimate at ``times``. Before the first inspection and after the last it is held level."""
    grid = np.linspace(t.min(), t.max(), GRID_POINTS)
    is_in = np.eye(len(parent))[s]
    at_risk = local_average(is_in, t, u, grid, b)
    stairs = staircase(has_entered(s, parent), t, u)
    entered_share = local_average(stairs, t, v, grid, b)
    on_grid = product_integral(entered_share, at_risk, parent)
    at_times = [np.interp(times, grid, curve) for curve in on_grid.T]
    return np.column_stack(at_times).clip(0, 1)


# The smoothed bootstrap.


def angle(p: Array) -> Array:
    """The scale on which the variance of a share does not depend on the share."""
    return np.arcsin(np.sqrt(p))


def resample(cluster: Integers, t: Array, g: float, rng: np.random.Generator) -> tuple[Integers, Array]:
    """Draw whole clusters, which are numbered from 0. Return their rows, and their times with noise added."""
    n = cluster.max() + 1
    drawn = rng.integers(n, size=n)
    rows = np.concatenate([np.flatnonzero(cluster == each) for each in drawn])
    too_early = norm.cdf(t.min(), loc=t[rows], scale=g)  # the chance of landing before the first inspection
    return rows, norm.ppf(rng.uniform(too_early, 1), loc=t[rows], scale=g)


def interval(p: Array, errors: Array) -> tuple[Array, Array]:
    """The paper's 95% limits around ``p``, from the error in the angle of each resample."""
    margin = np.quantile(np.abs(errors), 0.975, axis=0, method="inverted_cdf")
    lower = np.maximum(angle(p) - margin, 0)
    upper = np.minimum(angle(p) + margin, np.pi / 2)
    return np.sin(lower) ** 2, np.sin(upper) ** 2


# The whole analysis.


def check_input(t: Array, s: Array, cluster: Integers, parent: Sequence[int], b: float) -> None:
    """Refuse what would give a wrong answer, or an obscure error."""
    if len(parent) < 2 or not all(0 <= parent[k] < k for k in range(1, len(parent))):
        raise ValueError("Each state k after the first needs a parent from 0 to k - 1, as in [-1, 0, 1].")
    if not len(t) == len(s) == len(cluster):
        raise ValueError("t, s and cluster must have one entry for each unit.")
    if not np.isin(s, range(len(parent))).all():
        raise ValueError(f"Each state in s must be a whole number from 0 to {len(parent) - 1}.")
    if not np.isfinite(t).all() or t.min() == t.max():
        raise ValueError("The times t must be finite, and not all the same.")
    if not b > 0:
        raise ValueError("The bandwidth b must be positive.")


def occupation_probabilities(
    t: ArrayLike,
    s: ArrayLike,
    cluster: ArrayLike,
    parent: Sequence[int],
    times: ArrayLike,
    b: float,
    x: ArrayLike | None = None,
    at: float | None = None,
    h: float | None = None,
    n_boot: int = 200,
    seed: int | None = None,
) -> tuple[Array, Array, Array]:
    """The chance of being in each state at ``times``, with 95% intervals, from units that were each inspected once.

    A unit has an inspection time ``t``, a state ``s`` and a ``cluster``. States are numbered from the root, 0, and
    state k is entered from ``parent[k] < k``, so a chain of three is ``[-1, 0, 1]``. ``b`` is the standard deviation
    of the kernel in time. To condition on a covariate ``x``, give the value ``at`` and its kernel's bandwidth ``h``.
    Returns the estimate and the lower and the upper limit, each with a row per time and a column per state.

    Of 40 patients with one site each, a quarter are ill at time 0 and three quarters at time 1:

    >>> t, s = [0] * 20 + [1] * 20, [0] * 15 + [1] * 5 + [0] * 5 + [1] * 15
    >>> p, lower, upper = occupation_probabilities(t, s, range(40), [-1, 0], [0, 1], b=0.1, n_boot=20, seed=1)
    >>> p.round(2).tolist(), bool((lower < p).all() and (p < upper).all())
    ([[0.75, 0.25], [0.25, 0.75]], True)
    """
    t = np.asarray(t, dtype=float)
    times = np.asarray(times, dtype=float)
    _, cluster = np.unique(np.asarray(cluster), return_inverse=True)  # numbers the clusters 0, 1, 2, ...
    check_input(t, np.asarray(s, dtype=float), cluster, parent, b)
    s = np.asarray(s, dtype=np.intp)

    v = cluster_weights(cluster)
    if x is None and at is None:
        u = v
    elif x is None or at is None or h is None or not h > 0:
        raise ValueError("To condition on a covariate, give x, at and a positive bandwidth h.")
    else:
        u = covariate_weights(v, np.asarray(x, dtype=float), at, h)
    p = estimate(t, s, v, u, parent, times, b)

    sd = float(t.std(ddof=1))
    g = max(b, sd * (b / sd) ** 0.8)
    centre = estimate(t, s, v, u, parent, times, g)
    rng = np.random.default_rng(seed)
    errors = []
    for _ in range(n_boot):
        rows, jittered = resample(cluster, t, g, rng)
        refitted = estimate(jittered, s[rows], v[rows], u[rows], parent, times, b)
        errors.append(angle(refitted) - angle(centre))
    lower, upper = interval(p, np.array(errors))
    return p, lower, upper
