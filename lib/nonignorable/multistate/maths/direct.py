"""The direct estimator of state occupation: isotonic regression, smoothed and then differenced.

It takes equations 2.6 and 2.7 of Lan, Bandyopadhyay and Datta (2017), Statistica Neerlandica 71:31, and stops before
their product integral, so no error is carried along in time. See steps 3 and 4 of the chapter.

The arguments have the same meaning throughout:

- ``points``: the distinct inspection times, in order.
- ``table``: states by points. It holds the total weight of the units found in that state at that time.
- ``mass``: by point, the total weight in all states.
- ``parent``: each state's parent. States are numbered from the root, 0, so that ``parent[k] < k``.
- ``b``: the bandwidth, which is the Gaussian kernel's standard deviation.
- ``size``: the number of equally spaced grid points on which the curves are computed.

This file runs alone, with NumPy and SciPy. MIT licence, copyright 2026 The nonignorable developers.

Four units are seen at time 0, of which one is ill, and four at time 1, of which three are ill:

>>> points = np.array([0.0, 1.0])
>>> table = np.array([[3.0, 1.0], [1.0, 3.0]])
>>> estimate(points, table, np.array([-1, 0]), 0.1, 401, np.array([0.0, 0.5, 1.0])).round(3).tolist()
[[0.75, 0.25], [0.5, 0.5], [0.25, 0.75]]
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import isotonic_regression
from scipy.special import stdtrit

_TIMES_AT_ONCE = 500  # rows of the kernel matrix. The limit saves memory, and changes no result
_LEAST_EXPONENT = -400  # of the kernel, whose weight is then nothing in effect, and yet does not underflow
_TINY = 1e-300  # a divisor in place of zero
#: In clusters. `limits` adds this much doubt to every share, so that one of 0 or 1 has an interval too. A judgement.
_ADDED_CLUSTERS = 0.4
#: A judgement: however few clusters lie near a time, the isotonic step borrows from a few more.
_LEAST_DF = 2


class _GridFit(NamedTuple):
    """The direct curves on equally spaced times."""

    grid: np.ndarray
    mean_time: np.ndarray  #: by grid point: the mean inspection time of the units in its local average
    occupation: np.ndarray  #: grid points by states


def estimate(
    points: np.ndarray, table: np.ndarray, parent: np.ndarray, b: float, size: int, times: np.ndarray
) -> np.ndarray:
    """The occupation probabilities, times by states. Outside the inspections they are held level."""
    fitted = _fit_on_grid(points, table, parent, b, size)
    return interpolate(times, fitted.grid, fitted.occupation)


def recentred(
    points: np.ndarray, table: np.ndarray, parent: np.ndarray, b: float, size: int, times: np.ndarray
) -> np.ndarray:
    """`estimate`, with each local average placed at the mean time of the units in it.

    That removes most of the bias where inspections lie to one side, and joins separate waves by straight lines.
    Beyond the first and the last of those means, the curves carry on as they ran over the nearest bandwidth.
    """
    fitted = _fit_on_grid(points, table, parent, b, size)
    occupation = interpolate(times, fitted.mean_time, fitted.occupation)

    first = fitted.mean_time[0]
    last = fitted.mean_time[-1]
    stretch = min(b, last - first)
    if stretch > 0:
        ends = np.array([first, first + stretch, last - stretch, last])
        at_first, after_first, before_last, at_last = interpolate(ends, fitted.mean_time, fitted.occupation)
        early_slope = (after_first - at_first) / stretch
        late_slope = (at_last - before_last) / stretch
        occupation += np.outer(np.minimum(times - first, 0), early_slope)
        occupation += np.outer(np.maximum(times - last, 0), late_slope)

    occupation = np.maximum(occupation, 0)
    return occupation / occupation.sum(axis=1, keepdims=True)


def interpolate(times: np.ndarray, grid: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """The ``curves``, grid points by states, at other times. They are straight between points, and level outside."""
    return np.column_stack([np.interp(times, grid, curve) for curve in curves.T])


def includes(parent: np.ndarray) -> np.ndarray:
    """At ``[l, k]``, 1 if a unit in state ``l`` has entered state ``k``, and otherwise 0.

    So the shares in each state, times this matrix, are the shares that have entered each.
    """
    matrix = np.eye(len(parent))
    for k in range(1, len(parent)):
        matrix[k] += matrix[parent[k]]
    return matrix


def smooth(points: np.ndarray, mass: np.ndarray, totals: np.ndarray, b: float, times: np.ndarray) -> np.ndarray:
    """Gaussian local averages at ``times`` of ``totals / mass``. ``totals`` has a row per point."""
    averages = []
    for start in range(0, len(times), _TIMES_AT_ONCE):
        some_times = times[start : start + _TIMES_AT_ONCE]
        averages.append(_kernel(points, mass, b, some_times) @ totals)
    return np.concatenate(averages)


def difference(entered: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """The share in each state: the share that has entered it, less the shares that have entered its children.

    The first axis of ``entered`` is increasing time, and the last is the states. Any between are treated alike.
    Each state's share was fitted apart, so children can overtake their parent. They are then held back.
    """
    entered = np.clip(entered, 0, 1)
    occupation = entered.copy()
    for k in np.unique(parent[1:]):
        children = np.flatnonzero(parent == k)
        entered[..., children] = _held_back(entered[..., children], entered[..., k])
        occupation[..., children] = entered[..., children]
        occupation[..., k] = entered[..., k] - entered[..., children].sum(axis=-1)
    return np.clip(occupation, 0, 1)


def _held_back(children: np.ndarray, ceiling: np.ndarray) -> np.ndarray:
    """The shares that have entered some ``children``, kept from falling and from adding up to over the ``ceiling``.

    At each time the room under the ceiling is divided among the children, in proportion to how far each would rise.
    """
    if children.shape[-1] == 1:
        return np.minimum(children, ceiling[..., None])
    if not (children.sum(axis=-1) > ceiling).any():
        return children

    held = np.empty_like(children)
    reached = np.zeros_like(children[0])
    for t in range(len(children)):
        rise = np.maximum(children[t] - reached, 0)
        room = np.maximum(ceiling[t] - reached.sum(axis=-1), 0)
        # This is 1 where there is room for every child's whole rise.
        fraction_allowed = room / np.maximum(rise.sum(axis=-1), np.maximum(room, _TINY))
        reached += rise * fraction_allowed[..., None]
        held[t] = reached
    return held


def wild_bootstrap(
    points: np.ndarray, tallies: sparse.csr_array, truth: np.ndarray, parent: np.ndarray, b: float, times: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """A function from multipliers, resamples by clusters, to refitted curves, resamples by times by states.

    ``tallies`` has a column per cluster, which is that cluster's flattened table. A resample keeps the inspection
    times, takes ``truth`` (points by states) as the true curves, and multiplies each cluster's residuals from them by
    one number of mean 0 and variance 1. So it errs from ``truth`` by chance and by the bias of smoothing.
    """
    n_states = len(parent)
    n_points = len(points)
    mass = tallies.sum(axis=1).reshape(n_states, n_points).sum(axis=0)
    to_entered = includes(parent)
    time_order = np.argsort(times)  # `difference` needs increasing times
    given_order = np.argsort(time_order)

    def refit(multipliers: np.ndarray) -> np.ndarray:
        n_resamples = len(multipliers)
        # These three are resamples by points by states.
        observed = (tallies @ multipliers.T).reshape(n_states, n_points, n_resamples).T
        expected = truth * observed.sum(axis=2, keepdims=True)
        shares = truth + (observed - expected) / mass[:, None]

        raw_entered = (shares @ to_entered).transpose(0, 2, 1).reshape(n_resamples * n_states, n_points)
        staircases = _isotonic_rows(raw_entered, mass)
        entered = smooth(points, mass, (staircases * mass).T, b, times[time_order])
        occupation = difference(entered.reshape(len(times), n_resamples, n_states), parent)
        return occupation[given_order].transpose(1, 0, 2)

    return refit


def _isotonic_rows(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The isotonic regression of each row.

    One call is far quicker than many. So each row is lifted clear above the one before, and they are fitted end to
    end. No two rows are then out of order, and so none is pooled with another.
    """
    lift = (np.ptp(rows) + 1) * np.arange(len(rows))[:, None]
    fitted = isotonic_regression((rows + lift).ravel(), weights=np.tile(weights, len(rows))).x
    return fitted.reshape(rows.shape) - lift


def effective_clusters(points: np.ndarray, masses: sparse.csr_array, b: float, times: np.ndarray) -> np.ndarray:
    """How many equally weighted clusters the local average at each time is worth. ``masses`` is clusters by points.

    This is Kish's effective sample size: one over the sum of the squares of the clusters' shares of the weight.
    """
    mass = masses.sum(axis=0)
    effective = np.empty(len(times))
    for t, time in enumerate(times):
        kernel = _kernel(points, mass, b, np.array([time])).ravel()
        share_of_cluster = masses @ kernel
        effective[t] = 1 / np.square(share_of_cluster).sum()
    return effective


def limits(p: np.ndarray, variance: np.ndarray, clusters: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper limits of Wilson's interval for the shares ``p``, with Student's quantile.

    Wilson's interval needs a sample size, and we use as many independent units as would give this ``variance``. A
    share of 0 or 1 has no variance to go by, and is taken to rest on as many units as there are effective
    ``clusters``. A share near those is moved part of the way, since a sample that misses its few affected clusters
    looks more precise than it is.
    """
    added = _ADDED_CLUSTERS / clusters
    sample_size = (p * (1 - p) + added) / (variance + added / clusters)
    quantile = stdtrit(degrees_of_freedom(clusters), (1 + level) / 2)

    shrinkage = quantile**2 / sample_size
    centre = (p + shrinkage / 2) / (1 + shrinkage)
    margin = np.sqrt(shrinkage * p * (1 - p) + shrinkage**2 / 4) / (1 + shrinkage)
    return np.clip(centre - margin, 0, p), np.clip(centre + margin, p, 1)


def degrees_of_freedom(clusters: np.ndarray) -> np.ndarray:
    """The degrees of freedom of a variance that rests on so many effective clusters."""
    return np.maximum(clusters - 1, _LEAST_DF)


def _kernel(points: np.ndarray, mass: np.ndarray, b: float, times: np.ndarray) -> np.ndarray:
    """Gaussian weights, times by points. Each row, multiplied by ``mass``, adds up to 1."""
    exponent = -0.5 * ((times[:, None] - points) / b) ** 2
    exponent -= exponent.max(axis=1, keepdims=True)  # so that the nearest point has weight, however far away it is
    kernel = np.exp(np.maximum(exponent, _LEAST_EXPONENT))
    return kernel / (kernel @ mass)[:, None]


def _fit_on_grid(points: np.ndarray, table: np.ndarray, parent: np.ndarray, b: float, size: int) -> _GridFit:
    """Fit a staircase R to the share that has entered each state, smooth it to N, and take differences."""
    has_weight = table.sum(axis=0) > 0
    points = points[has_weight]
    weight_entered = includes(parent).T @ table[:, has_weight]
    mass = weight_entered[0]  # every unit has entered the root
    staircases = np.ones_like(weight_entered)
    for k in range(1, len(parent)):
        staircases[k] = isotonic_regression(weight_entered[k] / mass, weights=mass).x

    grid, step = np.linspace(points[0], points[-1], size, retstep=True)
    totals = _binned((points - points[0]) / step, mass, staircases, size)
    grid_mass = totals[:, 0]
    is_used = grid_mass > 0

    # The grid position is averaged in the same pass as the staircases, as one more column.
    totals = np.column_stack([totals, grid_mass * np.arange(size)])
    averages = smooth(grid[is_used], grid_mass[is_used], totals[is_used], b, grid)
    entered = averages[:, :-1]
    mean_position = np.maximum.accumulate(averages[:, -1])  # it could fall only by rounding
    return _GridFit(grid, grid[0] + step * mean_position, difference(entered, parent))


def _binned(position: np.ndarray, mass: np.ndarray, rows: np.ndarray, size: int) -> np.ndarray:
    """The totals of ``mass`` times each row, grid points by rows. A point is split between its two grid neighbours."""
    position = np.minimum(position, size - 1)
    left = np.minimum(position.astype(int), size - 2)
    to_right = mass * (position - left)
    to_left = mass - to_right
    totals = np.empty((size, len(rows)))
    for k, row in enumerate(rows):
        totals[:, k] = np.bincount(left, to_left * row, size) + np.bincount(left + 1, to_right * row, size)
    return totals
