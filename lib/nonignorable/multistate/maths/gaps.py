"""Stretches of time in which next to nobody was inspected, and what is known of the curves inside them.

The estimator of Lan, Bandyopadhyay and Datta (2017), Statistica Neerlandica 71:31, needs inspections near each time.
Between the waves of a survey there are none. All that is known there is that the share of units that have entered a
state, and the share that have left it, lie between their values at the two waves, because neither can fall.

This file runs alone, with NumPy. MIT licence, copyright 2026 The nonignorable developers.

>>> gaps = find(np.array([6.0, 7.0, 8.0]), np.ones(3), 0.2)
>>> [edge.tolist() for edge in around(gaps, np.array([7.0, 7.5]), 0.2)]
[[7.0, 7.0], [7.0, 8.0]]
"""

import numpy as np

#: Even inspections put 38% of a kernel's weight within half a bandwidth of its centre. With a quarter of that, the
#: average describes other times than its own: it belongs to a straggler, and not to a wave.
_LEAST_OWN_WEIGHT = 0.1
#: In bandwidths. Across anything narrower, the kernel mixes both sides as it does anywhere else.
_NARROWEST = 2.0
#: In bandwidths. A time as near as this to a wave is the wave's own, such as 7 for an age of 2,557 days.
_SAME_TIME = 0.1
_REACH = 8  # bandwidths, beyond which the kernel is rounding error
_CELLS = 8  # to a bandwidth, when the kernel's weight is summed


def find(points: np.ndarray, mass: np.ndarray, b: float) -> np.ndarray:
    """A row per gap, with its two edges. ``points`` are the distinct times in order, and ``mass`` their weights."""
    passed = np.append(0, np.cumsum(mass))
    own = passed[points.searchsorted(points + b / 2, "right")] - passed[points.searchsorted(points - b / 2)]
    is_inspected = own >= _LEAST_OWN_WEIGHT * _kernel_sums(points, mass, b)
    is_inspected[[0, -1]] = True
    inspected = points[is_inspected]
    neighbours = np.column_stack([inspected[:-1], inspected[1:]])
    return neighbours[np.diff(inspected) > _NARROWEST * b]


def around(gaps: np.ndarray, times: np.ndarray, b: float) -> tuple[np.ndarray, np.ndarray]:
    """The edges before and after each time. For a time that is in no gap, both are the time itself."""
    before = times.astype(float)
    after = times.astype(float)
    for start, end in gaps:
        inside = (times > start + _SAME_TIME * b) & (times < end - _SAME_TIME * b)
        before[inside] = start
        after[inside] = end
    return before, after


def extremes(before: np.ndarray, after: np.ndarray, includes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most that occupation can be inside a gap, from its values at the edges. States come last.

    The least is reached if all exits come before any entry, and the most if all entries come first. The least may be
    negative, and then says nothing. ``includes[l, k]`` is 1 if a unit in state ``l`` has entered state ``k``.
    """
    entries = (after - before) @ includes
    return after - entries, before + entries


def _kernel_sums(points: np.ndarray, mass: np.ndarray, b: float) -> np.ndarray:
    """At each point, the sum of ``mass`` under a Gaussian kernel of height 1."""
    steps = np.minimum(np.diff(points, prepend=points[0]) / b, _REACH + 1)  # so that an outlier needs no long grid
    cell = np.rint(_CELLS * np.cumsum(steps)).astype(int)
    half = _REACH * _CELLS
    kernel = np.exp(-0.5 * (np.arange(-half, half + 1) / _CELLS) ** 2)
    return np.convolve(np.bincount(cell, mass), kernel)[cell + half]
