"""The smoothed cluster bootstrap: resamples with jittered times, and limits on the arcsine scale.

Section 3.3 of Lan, Bandyopadhyay and Datta (2017), Statistica Neerlandica 71:31. A resample is returned as a
tally on a fine grid of times, so it is never sorted. ``estimate``, in occupation.py, takes such a tally.

This file runs alone, with NumPy, SciPy and numba. MIT licence, copyright 2026 The nonignorable developers.

One half is the angle pi / 4, and a margin of pi / 12 reaches from 30 to 60 degrees:

>>> [round(float(limit), 6) for limit in limits(np.array(0.5), np.array(np.pi / 12))]
[0.25, 0.75]
"""

import numpy as np
from numba import njit
from scipy.special import ndtri

#: Noise is drawn from these evenly spread normal quantiles. Truncating it then takes no rejection step.
NOISE = ndtri((np.arange(4096) + 0.5) / 4096)
_MOST_DRAWS = 100_000  # of random numbers at once, unless one resample needs more


def oversmoothed(b: float, sd: float) -> float:
    """The larger bandwidth g. It is the paper's b^0.8 with time measured in standard deviations, and at least b."""
    return max(b, sd * (b / sd) ** 0.8)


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
    """A tally for each resample, in which cluster i is drawn ``counts[resample, i]`` times with fresh noise.

    Cluster i has the units from ``starts[i]`` up to ``starts[i + 1]``. Their times, ``position``, and the sorted
    ``noise`` are in grid steps. The lowest share of the noise, the larger of the two cuts, is never drawn.
    """
    n = len(position)
    fits = len(starts) == counts.shape[1] + 1 and len(cut_resample) == len(counts) and min(n_points, len(noise)) > 0
    if not (fits and n == len(state) == len(v) == len(w) == len(cut_unit)):
        raise ValueError("The arrays do not have one entry for each unit, cluster or resample.")
    sizes = np.diff(starts)
    if starts[0] < 0 or starts[-1] > n or sizes.min() < 0 or state.min() < 0 or state.max() >= n_states:
        raise ValueError("A cluster starts outside the units, or a state is not among the n_states.")
    tables, copies = np.zeros((len(counts), n_states + 1, n_points)), np.maximum(counts, 0).astype(np.int64)
    most = max(1, _MOST_DRAWS // n)
    for at in (slice(first, first + most) for first in range(0, len(counts), most)):
        # Drawn here, since Ctrl-C can crash numba while it takes in a generator.
        uniform = rng.random(copies[at].sum(axis=0) @ sizes)
        _add_tallies(uniform, copies[at], starts, position, state, v, w, noise, cut_unit, cut_resample[at], tables[at])
    return tables


@njit(cache=__name__.startswith("nonignorable."), nogil=True)
def _add_tallies(
    uniform: np.ndarray,
    copies: np.ndarray,
    starts: np.ndarray,
    position: np.ndarray,
    state: np.ndarray,
    v: np.ndarray,
    w: np.ndarray,
    noise: np.ndarray,
    cut_unit: np.ndarray,
    cut_resample: np.ndarray,
    tables: np.ndarray,
) -> None:
    used, n_states, n_points = 0, tables.shape[1] - 1, tables.shape[2]
    for resample in range(len(copies)):
        table = tables[resample]
        for i in range(copies.shape[1]):
            for _ in range(copies[resample, i]):
                for unit in range(starts[i], starts[i + 1]):
                    cut = max(cut_unit[unit], cut_resample[resample])
                    draw = min(max(int((cut + (1 - cut) * uniform[used]) * len(noise)), 0), len(noise) - 1)
                    point = min(max(int(position[unit] + noise[draw] + 0.5), 0), n_points - 1)
                    table[state[unit], point] += w[unit]
                    table[n_states, point] += v[unit]
                    used += 1


def margin(resampled: np.ndarray, centre: np.ndarray, level: float) -> np.ndarray:
    """Delta: the 1 - alpha / 2 quantile of the absolute deviations in angle, over the resamples that are not NaN."""
    deviations = np.sort(np.abs(np.arcsin(np.sqrt(resampled)) - np.arcsin(np.sqrt(centre))), axis=0)  # NaN go last
    usable = np.isfinite(deviations).sum(axis=0, keepdims=True)
    rank = np.ceil(usable * (1 + level) / 2 - 1e-9).astype(int) - 1
    return np.take_along_axis(deviations, rank, axis=0)[0]


def limits(p: np.ndarray, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Equation 3.3, with the arcsine that its printed form lacks."""
    angle = np.arcsin(np.sqrt(p))
    lower, upper = np.maximum(angle - delta, 0), np.minimum(angle + delta, np.pi / 2)
    return np.sin(lower) ** 2, np.sin(upper) ** 2
