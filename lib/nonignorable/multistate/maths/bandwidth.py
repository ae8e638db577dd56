"""The bandwidth of a Gaussian kernel: the two-stage direct plug-in rule, as R's ``KernSmooth::dpik`` gives it.

The rule is in Wand and Jones (1995), Kernel Smoothing. Lan, Bandyopadhyay and Datta (2017), Statistica
Neerlandica 71:31, use it for time and for the covariate. `bridging` widens it where times come in heaps.

This file runs alone, with NumPy. MIT licence, copyright 2026 The nonignorable developers.

>>> round(plug_in(np.arange(100.0)), 3)
11.189
"""

import math

import numpy as np

_BINS = 401  # the default grid of dpik
_NORMAL_IQR = 1.349  # the interquartile range of a standard normal distribution, rounded as in dpik
_ROOT_2PI = math.sqrt(2 * math.pi)
#: The r-th derivative of the normal density is the density times a Hermite polynomial. These are in powers of z^2.
_HERMITE = {4: (1, -6, 3), 6: (1, -15, 45, -15)}

# The constants of `bridging` are our own judgement.
_VALLEY = 0.1  # a density below this share of the peaks on both its sides separates two heaps
_GROWTH = 1.05  # the factor by which the bandwidth grows at each try
_MIDDLE_STEPS = 100  # of the histogram, across the middle 90% of the times
_SIDE_STEPS = 50  # of the histogram, on each side of that middle
_FARTHEST = 30.0  # in bandwidths. The kernel is held level beyond it, so that it never underflows to zero


def plug_in(x: np.ndarray) -> float:
    """The kernel's standard deviation that is best for estimating the density of the n values in ``x``.

    That is (2 sqrt(pi) n psi_4)^(-1/5), where psi_r is the mean of the density's r-th derivative. By parts, psi_4 is
    the integral of the squared second derivative: the chapter's psi. Its m is our n.

    Estimating psi_r needs a *pilot* bandwidth of its own, and the best is (-2 phi_r / (n psi_(r + 2)))^(1 / (r + 3)).
    Here phi_r is the normal density's r-th derivative at 0, which is 3 / sqrt(2 pi) for r = 4 and -15 / sqrt(2 pi) for
    r = 6. So psi_4 needs psi_6, which needs psi_8. There we stop, and take the value that a normal density has.
    """
    ordered = np.sort(x)
    n = len(ordered)
    width = ordered[-1] - ordered[0]
    if not width > 0:
        raise ValueError("A bandwidth needs at least two distinct values.")

    # From here on, lengths are measured in bins.
    position = (ordered - ordered[0]) * ((_BINS - 1) / width)
    n_below_maximum = ordered.searchsorted(ordered[-1])  # R's binning leaves the maximum out, and so do we
    pairs = _pairs_by_distance(position[:n_below_maximum])

    psi_8 = 105 / (32 * math.sqrt(math.pi) * _scale(position) ** 9)
    psi_6 = _psi(6, pairs, _pilot(6, n, psi_8))
    psi_4 = _psi(4, pairs, _pilot(4, n, psi_6))
    bandwidth_in_bins = (2 * math.sqrt(math.pi) * n * psi_4) ** -0.2
    return float(bandwidth_in_bins * width / (_BINS - 1))


def bridging(points: np.ndarray, counts: np.ndarray, b: float) -> float:
    """The bandwidth ``b`` or, if the times are heaped, a wider one that reaches from heap to heap.

    ``points`` are the distinct times in order, and ``counts`` the number of units inspected at each.

    The plug-in rule is made for a density, so it shrinks until it resolves each heap. A curve between two heaps would
    then rest on the few units that lie there. So the bandwidth grows until the smoothed density has no deep valley.
    If one heap holds half of the units, the rule sees hardly any spread, though there may be no valley to find. So the
    bandwidth is first raised to the rule's value for the distinct times, each counted once.

    >>> round(bridging(np.array([2.0, 5.0]), np.array([500, 500]), 0.05), 1)
    0.6
    """
    cumulative = np.cumsum(counts)
    n_units = cumulative[-1]
    ranks = n_units * np.array([0.05, 0.25, 0.75, 0.95])
    low, first_quartile, third_quartile, high = points[np.searchsorted(cumulative, ranks)]

    has_ties = n_units > len(points)
    if has_ties and third_quartile - first_quartile < b:
        b = max(b, plug_in(points))
    if high == low:  # the middle 90% of the units were seen at one time, so it has no valley
        return b

    step = (high - low) / _MIDDLE_STEPS
    heights = _histogram((points - low) / step, counts)
    while _has_valley(heights, b / step):
        b *= _GROWTH
    return float(b)


def _histogram(position: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The counts in 201 cells, at the integer positions from -50 to 150. The middle is from 0 to 100."""
    n_cells = _MIDDLE_STEPS + 2 * _SIDE_STEPS + 1
    # An extra cell at each end collects whatever lies further out, and is then dropped.
    cell = np.clip(np.rint(position) + (_SIDE_STEPS + 1), 0, n_cells + 1).astype(np.intp)
    return np.bincount(cell, counts, n_cells + 2)[1:-1]


def _has_valley(heights: np.ndarray, bandwidth_in_steps: float) -> bool:
    """Whether the smoothed histogram has a deep valley anywhere in its middle."""
    reach = _MIDDLE_STEPS + _SIDE_STEPS
    distance = np.minimum(np.abs(np.arange(-reach, reach + 1)) / bandwidth_in_steps, _FARTHEST)
    # The 201 cells fit inside the 301 weights in 101 ways, each of which centres the kernel on a cell of the middle.
    density = np.convolve(heights, np.exp(-0.5 * distance**2), "valid")
    peak_before = np.maximum.accumulate(density)
    peak_after = np.maximum.accumulate(density[::-1])[::-1]
    return bool((density < _VALLEY * np.minimum(peak_before, peak_after)).any())


def _scale(ordered: np.ndarray) -> float:
    """The smaller of two estimates of a normal standard deviation: the usual one, and that from the quartiles.

    Where the quartiles coincide R stops with an error, and we take the usual one.
    """
    n = len(ordered)
    centred = ordered - ordered.sum() / n
    sd = math.sqrt(centred @ centred / (n - 1))
    interquartile_range = _quantile(ordered, 0.75) - _quantile(ordered, 0.25)
    if interquartile_range == 0:
        return sd
    return min(sd, interquartile_range / _NORMAL_IQR)


def _quantile(ordered: np.ndarray, level: float) -> float:
    """As ``np.quantile``, but much quicker because the values are in order already."""
    rank = level * (len(ordered) - 1)
    below = int(rank)
    return float(ordered[below] + (rank - below) * (ordered[below + 1] - ordered[below]))


def _pairs_by_distance(position: np.ndarray) -> np.ndarray:
    """The share of all ordered pairs of values that are 0, 1, 2, ... bins apart. A value also pairs with itself.

    The binning is linear: a value is split between the two bins beside it, and the nearer gets the larger part.
    """
    left = np.minimum(position.astype(np.intp), _BINS - 2)
    passed_to_right = np.bincount(left, position - left, _BINS)
    counts = np.bincount(left, minlength=_BINS) - passed_to_right
    counts[1:] += passed_to_right[:-1]
    padded = np.concatenate([counts, np.zeros(_BINS - 1)])
    pairs = np.correlate(padded, counts, "valid") / len(position) ** 2
    pairs[1:] *= 2  # two different bins make a pair in either order
    return pairs


def _pilot(r: int, n: int, next_psi: float) -> float:
    """The best bandwidth for estimating psi_r from n values, given psi_(r + 2)."""
    phi_r = _HERMITE[r][-1] / _ROOT_2PI
    return (-2 * phi_r / (n * next_psi)) ** (1 / (r + 3))


def _psi(r: int, pairs: np.ndarray, pilot: float) -> float:
    """The estimate of psi_4 or psi_6: the mean, over pairs of values, of the kernel's r-th derivative."""
    n_distances = min(int((4 + r) * pilot) + 1, _BINS)  # R cuts the kernel off at 4 + r bandwidths
    z_squared = (np.arange(n_distances) / pilot) ** 2
    hermite = np.ones(n_distances)
    for coefficient in _HERMITE[r][1:]:  # Horner's rule
        hermite = hermite * z_squared + coefficient
    derivative = hermite * np.exp(-0.5 * z_squared)
    return float(pairs[:n_distances] @ derivative) / (_ROOT_2PI * pilot ** (r + 1))
