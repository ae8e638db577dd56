"""State occupation probabilities from current-status data: isotonic regression, smoothing and a product integral.

This is section 2 of Lan, Bandyopadhyay and Datta (2017), Statistica Neerlandica 71:31, whose equations are cited by
number, and steps 2 to 4 of the chapter. Start reading at `estimate`. The names have the same meaning throughout:

- ``points``: the distinct inspection times, in order.
- ``parent``: each state's parent. States are numbered from the root, 0, so that ``parent[k] < k``. A chain of three
  has ``parent = [-1, 0, 1]``.
- ``v``: a unit's weight, such as one over its cluster's size.
- ``w``: the chapter's u, which is v times the covariate's kernel, or just v for a marginal estimate.
- ``table``: what `tally` returns, which is all that the estimator needs of the units.
- ``b``: the bandwidth, which is the Gaussian kernel's standard deviation.
- ``size``: the number of equally spaced grid points on which the curves are computed. ``g`` numbers one of them.
- ``at_risk``, ``entered``, ``p``: the chapter's Y, N and P, each states by grid points.

This file runs alone, with NumPy and numba. MIT licence, copyright 2026 The nonignorable developers.

Four units are seen at time 0, of which one is ill, and four at time 1, of which three are ill:

>>> points, point = np.unique(np.repeat([0.0, 1.0], 4), return_inverse=True)
>>> state = np.array([0, 0, 0, 1, 0, 1, 1, 1])
>>> table = tally(point, state, v=np.ones(8), w=np.ones(8), n_points=2, n_states=2)
>>> estimate(points, table, np.array([-1, 0]), 0.1, 401, np.array([0.0, 0.5, 1.0])).round(3).tolist()
[[0.75, 0.25], [0.5, 0.5], [0.25, 0.75]]
"""

from typing import NamedTuple

import numpy as np
from numba import njit

_CACHE = __name__.startswith("nonignorable.")  # a copy of this file has nowhere safe to keep compiled code
# These two keep the arithmetic clear of underflow: the least weight, times the kernel at its reach, is about 1e-296.
_LEAST_WEIGHT = 1e-100
_REACH = 30.0  # in bandwidths
_EMPTY = 1e-12  # a smaller share of the units is taken for rounding error


class GridCurves(NamedTuple):
    """The curves on the whole grid, each states by grid points."""

    occupation: np.ndarray  #: P, the product integral
    entered: np.ndarray  #: N, the smoothed share that has entered each state


class EntryAndExit(NamedTuple):
    """The distributions of the times of entering and of leaving each state, among the units that enter it."""

    entry: np.ndarray
    exit: np.ndarray


def covariate_kernel(x: np.ndarray, at: float, h: float) -> np.ndarray:
    """Gaussian weights of bandwidth ``h`` around ``at``. The nearest ``x`` has weight 1, however far away it is."""
    exponent = -0.5 * ((x - at) / h) ** 2
    return np.exp(np.maximum(exponent - exponent.max(), np.log(_LEAST_WEIGHT)))


@njit(cache=_CACHE, nogil=True, boundscheck=True)
def tally(
    point: np.ndarray, state: np.ndarray, v: np.ndarray, w: np.ndarray, n_points: int, n_states: int
) -> np.ndarray:
    """A column per distinct time: a row for each state with its sum of w, and a last row with the sum of v.

    The four arrays have an entry per unit, and ``point`` says at which of the distinct times it was inspected.
    """
    table = np.zeros((n_states + 1, n_points))
    for unit in range(len(point)):
        table[state[unit], point[unit]] += w[unit]
        table[n_states, point[unit]] += v[unit]
    return table


@njit(cache=_CACHE, nogil=True, error_model="numpy")
def estimate(
    points: np.ndarray,
    table: np.ndarray,
    parent: np.ndarray,
    b: float,
    size: int,
    times: np.ndarray,
    start: float = -np.inf,
) -> np.ndarray:
    """The occupation probabilities, times by states.

    The grid runs from the first to the last point that has any weight, and outside it the estimate is held level. It
    is NaN if there are not two such points. Until the time ``start`` it is the direct estimate, so that the product
    integral carries no error from before then.
    """
    _check_shapes(points, table, parent, size)
    n_states = len(parent)
    result = np.full((len(times), n_states), np.nan)
    first, last = _ends_with_weight(table[n_states])
    if first == last:
        return result
    origin = points[first]
    step = (points[last] - origin) / (size - 1)

    # P at a time depends on nothing later, so the curves need only reach the latest time that is asked for.
    n_needed = 2
    for time in times:
        g, _ = _locate((time - origin) / step, size)
        n_needed = max(n_needed, g + 2)

    binned = _binned(points, table, parent, first, last, size)
    at_risk, entered = _local_averages(smooth(binned, b / step, n_needed), n_states)
    _start_from_direct(at_risk, entered, parent, (start - origin) / step)
    p = product_integral(entered, at_risk, parent)

    for t in range(len(times)):
        g, fraction = _locate((times[t] - origin) / step, size)
        for k in range(n_states):
            interpolated = p[k, g] + fraction * (p[k, g + 1] - p[k, g])
            result[t, k] = min(max(interpolated, 0.0), 1.0)
    return result


def on_grid(
    points: np.ndarray, table: np.ndarray, parent: np.ndarray, b: float, size: int, start: float = -np.inf
) -> GridCurves:
    """As `estimate`, at every grid point, and with N. The first and the last of the ``points`` must have weight."""
    step = (points[-1] - points[0]) / (size - 1)
    binned = _binned(points, table, parent, 0, len(points) - 1, size)
    at_risk, entered = _local_averages(smooth(binned, b / step, size), len(parent))
    _start_from_direct(at_risk, entered, parent, (start - points[0]) / step)
    return GridCurves(product_integral(entered, at_risk, parent).clip(0, 1), entered)


@njit(cache=_CACHE, nogil=True, error_model="numpy")
def isotonic(total: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The non-decreasing sequence nearest to ``total / weight``, by pooling adjacent violators (equation 2.6)."""
    n = len(total)
    if len(weight) != n:
        raise ValueError("Each total needs one weight.")

    # The finished blocks, as a stack. Each has its total, its weight and the place of its first value.
    block_total = np.empty(n)
    block_weight = np.empty(n)
    block_start = np.empty(n + 1, np.int64)
    n_blocks = 0
    for i in range(n):
        new_total = total[i]
        new_weight = weight[i]
        new_start = i
        # Pool while the block before has a mean at least as high. The means are compared by cross-multiplying, so
        # that a point of no weight just joins a neighbour.
        while n_blocks > 0 and block_total[n_blocks - 1] * new_weight >= new_total * block_weight[n_blocks - 1]:
            n_blocks -= 1
            new_total += block_total[n_blocks]
            new_weight += block_weight[n_blocks]
            new_start = block_start[n_blocks]
        block_total[n_blocks] = new_total
        block_weight[n_blocks] = new_weight
        block_start[n_blocks] = new_start
        n_blocks += 1
    block_start[n_blocks] = n

    fitted = np.empty(n)
    for block in range(n_blocks):
        mean = block_total[block] / block_weight[block]
        for i in range(block_start[block], block_start[block + 1]):
            fitted[i] = mean
    return fitted


@njit(cache=_CACHE, nogil=True, fastmath={"reassoc", "contract"})
def smooth(mass: np.ndarray, b: float, n_out: int) -> np.ndarray:
    """Each row's Gaussian kernel sums at the first ``n_out`` grid points, with ``b`` in grid steps.

    The sums are direct, because an FFT's rounding error would swamp them wherever inspections are sparse. For speed,
    two rows share each pass over the kernel, so ``mass`` must have an even number of rows.
    """
    n_rows, size = mass.shape
    if n_rows % 2 != 0 or not b > 0 or not 0 < n_out <= size:
        raise ValueError("smooth needs an even number of rows, a positive bandwidth and from 1 to all of the points.")
    reach = int(min(_REACH * b, size - 1))
    kernel = np.empty(2 * reach + 1)
    for lag in range(reach + 1):
        kernel[reach + lag] = np.exp(-0.5 * (lag / b) ** 2)
        kernel[reach - lag] = kernel[reach + lag]

    sums = np.empty((n_rows, n_out))
    for g in range(n_out):
        low = max(g - reach, 0)
        high = min(g + reach + 1, size)
        weights = kernel[low - g + reach : high - g + reach]
        for row in range(0, n_rows, 2):
            this_row = mass[row, low:high]
            next_row = mass[row + 1, low:high]
            this_sum = 0.0
            next_sum = 0.0
            for i in range(high - low):
                this_sum += weights[i] * this_row[i]
                next_sum += weights[i] * next_row[i]
            sums[row, g] = this_sum
            sums[row + 1, g] = next_sum
    return sums


@njit(cache=_CACHE, nogil=True, error_model="numpy", boundscheck=True)
def product_integral(entered: np.ndarray, at_risk: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """P, from the shares N that have entered each state and the shares Y that are in it (equation 2.4).

    P starts at Y. In each step, a unit in the parent of state k moves to k with the chance (rise in N_k) / Y_parent.
    """
    n_states, n_times = at_risk.shape
    p = at_risk.copy()  # only the first column is kept
    rise = np.zeros(n_states)
    leaving = np.zeros(n_states)  # by state: the sum of its children's rises
    for g in range(1, n_times):
        for k in range(n_states):
            p[k, g] = p[k, g - 1]
            leaving[k] = 0.0
        for k in range(1, n_states):
            rise[k] = max(entered[k, g] - entered[k, g - 1], 0.0)
            leaving[parent[k]] += rise[k]
        for k in range(1, n_states):
            source = parent[k]
            denominator = max(at_risk[source, g - 1], leaving[source])  # no more can leave than are there
            if denominator > _EMPTY:
                flow = p[source, g - 1] * rise[k] / denominator
                p[k, g] += flow
                p[source, g] -= flow
    return p


def entry_and_exit(p: np.ndarray, p_end: np.ndarray, parent: np.ndarray) -> EntryAndExit:
    """The distributions F and G of section 2.2.2, from occupation probabilities with states on their last axis.

    They describe the units that enter a state by the time of ``p_end``, and are NaN if nobody has by then.
    """
    is_in = np.eye(len(parent))
    has_entered = is_in.copy()  # at [l, k]: whether a unit in state l has entered state k
    for k in range(1, len(parent)):
        has_entered[k] += has_entered[parent[k]]
    has_left = has_entered - is_in

    ever_enters = p_end @ has_entered
    ever_enters = np.where(ever_enters > _EMPTY, ever_enters, np.nan)
    return EntryAndExit(
        entry=np.minimum(p @ has_entered / ever_enters, 1),
        exit=np.minimum(p @ has_left / ever_enters, 1),
    )


@njit(cache=_CACHE, nogil=True)
def _check_shapes(points: np.ndarray, table: np.ndarray, parent: np.ndarray, size: int) -> None:
    """Compiled loops do not check their indices, so refuse whatever would take them outside an array."""
    is_sound = table.shape[0] == len(parent) + 1 and table.shape[1] == len(points) and len(points) > 0 and size > 1
    for k in range(1, len(parent)):
        is_sound = is_sound and 0 <= parent[k] < k
    if not is_sound:
        raise ValueError("The table needs a column per point and a row more than the states, each after its parent.")


@njit(cache=_CACHE, nogil=True)
def _ends_with_weight(weight: np.ndarray) -> tuple[int, int]:
    """The places of the first and the last weight that is not zero. They are equal if there are not two."""
    first = 0
    last = len(weight) - 1
    while first < last and weight[first] == 0:
        first += 1
    while first < last and weight[last] == 0:
        last -= 1
    return first, last


@njit(cache=_CACHE, nogil=True)
def _locate(position: float, size: int) -> tuple[int, float]:
    """The grid point before a position, and the fraction of the way to the next. Beyond the grid, its nearest end."""
    position = min(position, size - 1.0) if position > 0 else 0.0
    g = min(int(position), size - 2)
    return g, position - g


@njit(cache=_CACHE, nogil=True, error_model="numpy")
def _binned(points: np.ndarray, table: np.ndarray, parent: np.ndarray, first: int, last: int, size: int) -> np.ndarray:
    """What is to be smoothed, on the grid from ``points[first]`` to ``points[last]``.

    There is a row for each state with the w that is in it, and then a row for each with v times its staircase R. The
    root's staircase is 1, so its row is just v. Each point is split between its two neighbours on the grid.
    """
    _check_shapes(points, table, parent, size)
    if not 0 <= first <= last < len(points):
        raise ValueError("first and last must number two of the points.")
    n_states = len(parent)
    n_points = len(points)

    # Plain loops are used for whole rows too, because numba is slow to compile the assignment of a slice.
    weight_entered = table[:n_states].copy()  # to become the w in each state or in any later one
    for k in range(n_states - 1, 0, -1):
        of_parent = weight_entered[parent[k]]
        for i in range(n_points):
            of_parent[i] += weight_entered[k, i]

    used = slice(first, last + 1)
    left = np.empty(n_points, np.int64)
    fraction = np.empty(n_points)
    steps_per_time = (size - 1) / (points[last] - points[first])
    for i in range(first, last + 1):
        left[i], fraction[i] = _locate((points[i] - points[first]) * steps_per_time, size)

    binned = np.zeros((2 * n_states, size))
    for k in range(n_states):
        v_times_staircase = table[n_states].copy()
        if k > 0:
            staircase = isotonic(weight_entered[k], weight_entered[0])
            for i in range(n_points):
                v_times_staircase[i] *= staircase[i]
        _add_to_grid(binned[k], table[k, used], left[used], fraction[used])
        _add_to_grid(binned[n_states + k], v_times_staircase[used], left[used], fraction[used])
    return binned


@njit(cache=_CACHE, nogil=True)
def _add_to_grid(row: np.ndarray, values: np.ndarray, left: np.ndarray, fraction: np.ndarray) -> None:
    """Split each value between the grid point on its ``left`` and the next, which gets the ``fraction``.

    Neighbouring values often have the same grid point. It is quicker to total such a run before adding it to the row.
    """
    g = left[0]
    to_left = 0.0
    to_right = 0.0
    for i in range(len(values)):
        if left[i] != g:
            row[g] += to_left
            row[g + 1] += to_right
            g = left[i]
            to_left = 0.0
            to_right = 0.0
        to_left += (1 - fraction[i]) * values[i]
        to_right += fraction[i] * values[i]
    row[g] += to_left
    row[g + 1] += to_right


@njit(cache=_CACHE, nogil=True, error_model="numpy", boundscheck=True)
def _local_averages(sums: np.ndarray, n_states: int) -> tuple[np.ndarray, np.ndarray]:
    """Y and N (equations 2.8 and 2.7), from the kernel sums of the rows of `_binned`.

    At a grid point that is out of the kernel's reach of every unit, they keep their last values.
    """
    size = sums.shape[1]
    at_risk = np.empty((n_states, size))
    entered = np.empty((n_states, size))
    sum_of_v = sums[n_states]
    sum_of_w = 0.0
    last_reached = 0
    for g in range(size):
        if sum_of_v[g] > 0:
            last_reached = g
            sum_of_w = 0.0
            for k in range(n_states):
                sum_of_w += sums[k, g]
        for k in range(n_states):
            at_risk[k, g] = sums[k, last_reached] / sum_of_w
            entered[k, g] = sums[n_states + k, last_reached] / sum_of_v[last_reached]
    return at_risk, entered


@njit(cache=_CACHE, nogil=True, error_model="numpy", boundscheck=True)
def _start_from_direct(at_risk: np.ndarray, entered: np.ndarray, parent: np.ndarray, until: float) -> None:
    """Overwrite Y with the direct estimate, up to the grid position ``until``.

    The product integral then starts at the direct estimate and takes the same steps, so the two are equal that far.
    """
    n_states, size = at_risk.shape
    for g in range(size):
        if g > until:
            break
        for k in range(n_states):
            at_risk[k, g] = entered[k, g]
        for k in range(1, n_states):
            at_risk[parent[k], g] = max(at_risk[parent[k], g] - entered[k, g], 0.0)
        total = 0.0  # it ends above 1 only if branches overtake their parent
        for k in range(n_states):
            total += at_risk[k, g]
        for k in range(n_states):
            at_risk[k, g] /= total
