"""The smoothed cluster bootstrap: resamples with jittered times, and limits on the arcsine scale.

This is section 3.3 of Lan, Bandyopadhyay and Datta (2017), Statistica Neerlandica 71:31, and "Confidence intervals"
in the chapter. A resample is returned as a tally on a fine grid of times, so it never has to be sorted. ``estimate``,
in occupation.py, takes such a tally.

This file runs alone, with NumPy, SciPy and numba. MIT licence, copyright 2026 The nonignorable developers.

One half is the angle pi / 4, and a margin of pi / 12 reaches from 30 to 60 degrees:

>>> [round(float(limit), 6) for limit in limits(np.array(0.5), np.array(np.pi / 12))]
[0.25, 0.75]
"""

from typing import NamedTuple

import numpy as np
from numba import njit
from scipy.special import ndtri

_CACHE = __name__.startswith("nonignorable.")  # a copy of this file has nowhere safe to keep compiled code
_N_QUANTILES = 4096  # they reach 3.7 standard deviations, in steps far finer than the grid of times
#: Noise is drawn from these evenly spread normal quantiles. Truncating it then takes no rejection step.
NOISE = ndtri((np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES)
OVERSMOOTHING_POWER = 0.8  # the paper's: the noise has the standard deviation b^0.8
_MOST_DRAWS = 100_000  # of random numbers at once, to save memory, unless one resample needs more
_ROUNDING = 1e-9  # keeps a rank such as 975.0000000001 from being rounded up to 976


class _Units(NamedTuple):
    """The arguments of `jittered_tallies` that have an entry per unit."""

    position: np.ndarray
    state: np.ndarray
    v: np.ndarray
    w: np.ndarray
    cut: np.ndarray


def oversmoothed(b: float, sd: float) -> float:
    """The larger bandwidth g. It is the paper's b^0.8 with time measured in standard deviations, and at least b."""
    return max(b, sd * (b / sd) ** OVERSMOOTHING_POWER)


def jittered_tallies(
    rng: np.random.Generator,
    counts: np.ndarray,
    starts: np.ndarray,
    position: np.ndarray,
    state: np.ndarray,
    v: np.ndarray,
    w: np.ndarray,
    noise: np.ndarray,
    cut_unit: np.ndarray,
    cut_resample: np.ndarray,
    n_points: int,
    n_states: int,
) -> np.ndarray:
    """A tally for each resample, in which every copy of every unit has fresh noise added to its time.

    Parameters
    ----------
    counts
        Resamples by clusters: how many times the cluster is drawn.
    starts
        Cluster i has the units from ``starts[i]`` up to ``starts[i + 1]``.
    position, state, v, w
        By unit: its time in grid steps, its state, and the two weights that the chapter calls v and u.
    noise
        The values from which noise is drawn, in grid steps and in increasing order.
    cut_unit, cut_resample
        By unit and by resample: the lowest share of ``noise`` that is never drawn. The larger of the two applies.

    Returns
    -------
    numpy.ndarray
        Resamples by rows by grid points. There is a row for each state with its sum of w, and a last with that of v.
    """
    units = _Units(position, state, v, w, cut_unit)
    n_resamples, n_clusters = counts.shape
    n_units = len(position)

    # The compiled loop does not check its indices, so refuse whatever would take it outside an array.
    fits_units = all(len(values) == n_units for values in units)
    fits_counts = len(starts) == n_clusters + 1 and len(cut_resample) == n_resamples
    if not (fits_units and fits_counts and n_points > 0 and len(noise) > 0):
        raise ValueError("The arrays do not have one entry for each unit, cluster or resample.")
    sizes = np.diff(starts)
    if starts[0] < 0 or starts[-1] > n_units or sizes.min() < 0 or state.min() < 0 or state.max() >= n_states:
        raise ValueError("A cluster starts outside the units, or a state is not among the n_states.")

    copies = np.maximum(counts, 0).astype(np.int64)
    tables = np.zeros((n_resamples, n_states + 1, n_points))
    batch_size = max(1, _MOST_DRAWS // n_units)
    for first in range(0, n_resamples, batch_size):
        batch = slice(first, first + batch_size)
        # The random numbers are drawn here, since Ctrl-C can crash numba while it takes in a generator.
        uniform = rng.random(copies[batch].sum(axis=0) @ sizes)
        _add_tallies(tables[batch], uniform, copies[batch], starts, noise, cut_resample[batch], *units)
    return tables


@njit(cache=_CACHE, nogil=True)
def _add_tallies(
    tables: np.ndarray,
    uniform: np.ndarray,
    copies: np.ndarray,
    starts: np.ndarray,
    noise: np.ndarray,
    cut_resample: np.ndarray,
    position: np.ndarray,
    state: np.ndarray,
    v: np.ndarray,
    w: np.ndarray,
    cut_unit: np.ndarray,
) -> None:
    """Fill the ``tables`` of some resamples. Each copy of each unit uses up one of the ``uniform`` numbers."""
    n_resamples, n_rows, n_points = tables.shape
    row_of_v = n_rows - 1
    n_used = 0
    for resample in range(n_resamples):
        table = tables[resample]
        for cluster in range(copies.shape[1]):
            for _ in range(copies[resample, cluster]):
                for unit in range(starts[cluster], starts[cluster + 1]):
                    cut = max(cut_unit[unit], cut_resample[resample])
                    level = cut + (1 - cut) * uniform[n_used]  # uniform between the cut and 1
                    n_used += 1
                    jittered = position[unit] + noise[_index(level * len(noise), len(noise))]
                    nearest_point = _index(jittered + 0.5, n_points)
                    table[state[unit], nearest_point] += w[unit]
                    table[row_of_v, nearest_point] += v[unit]


@njit(cache=_CACHE, nogil=True, inline="always")
def _index(value: float, length: int) -> int:
    """The whole part of a value, kept inside an array of this length."""
    return min(max(int(value), 0), length - 1)


def margin(resampled: np.ndarray, centre: np.ndarray, level: float) -> np.ndarray:
    """Delta: the ``(1 + level) / 2`` quantile of the absolute errors in angle, over the resamples that are not NaN.

    The first axis of ``resampled`` is the resamples, and ``centre`` is the truth from which they err.
    """
    errors = np.sort(np.abs(_angle(resampled) - _angle(centre)), axis=0)  # sorting puts NaN last
    n_usable = np.isfinite(errors).sum(axis=0, keepdims=True)
    rank = np.ceil(n_usable * (1 + level) / 2 - _ROUNDING).astype(int)
    return np.take_along_axis(errors, rank - 1, axis=0)[0]


def limits(p: np.ndarray, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper limits for the shares ``p``: equation 3.3, with the arcsine that its printed form lacks."""
    lower_angle = np.maximum(_angle(p) - delta, 0)
    upper_angle = np.minimum(_angle(p) + delta, np.pi / 2)
    return np.sin(lower_angle) ** 2, np.sin(upper_angle) ** 2


def _angle(p: np.ndarray) -> np.ndarray:
    """The scale on which a share's variance does not depend on the share."""
    return np.arcsin(np.sqrt(p))
