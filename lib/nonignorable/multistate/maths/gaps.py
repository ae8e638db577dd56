"""Stretches of time in which next to nobody was inspected, and what is known of the curves inside them.

The estimator of Lan, Bandyopadhyay and Datta (2017), Statistica Neerlandica 71:31, needs inspections near each time.
Between the waves of a survey there are none. All that is known there is that the share of units that have entered a
state, and the share that have left it, lie between their values at the two waves, because neither can fall.

Throughout, ``points`` are the distinct inspection times in order, ``mass`` is the total weight of the units at each,
and ``b`` is the bandwidth.

This file runs alone, with NumPy. MIT licence, copyright 2026 The nonignorable developers.

With waves at 6, 7 and 8, the time 7 is in no gap, and 7.5 is in the gap from 7 to 8:

>>> gaps = find(np.array([6.0, 7.0, 8.0]), np.ones(3), 0.2)
>>> edges = around(gaps, np.array([7.0, 7.5]), 0.2)
>>> edges.before.tolist(), edges.after.tolist()
([7.0, 7.0], [7.0, 8.0])
"""

from typing import NamedTuple

import numpy as np

#: Even inspections put 38% of a kernel's weight within half a bandwidth of its centre. With a quarter of that, we
#: judge that the average describes other times than its own, so the point is a straggler and not part of a wave.
#: A point with no others in the kernel's reach is a wave of its own, however light.
_LEAST_OWN_WEIGHT = 0.1
#: In bandwidths, and a judgement. Across a narrower stretch, the kernel mixes both sides as it does anywhere else.
_NARROWEST_GAP = 2.0
#: In bandwidths, and a judgement. A time as near as this to a wave belongs to it, as 7 years does to 2,557 days.
_SAME_TIME = 0.1
_REACH = 8  # bandwidths, beyond which the kernel is rounding error
_CELLS_PER_BANDWIDTH = 8  # of the grid on which the kernel's weight is summed, which need only be rough


class Edges(NamedTuple):
    """For each of some times, the edges of the gap that it is in. For a time in no gap, both are the time itself."""

    before: np.ndarray
    after: np.ndarray

    @property
    def in_gap(self) -> np.ndarray:
        """Whether each time is in a gap."""
        return self.before < self.after


def find(points: np.ndarray, mass: np.ndarray, b: float) -> np.ndarray:
    """A row per gap, with its start and its end. A gap may hold stragglers, but no point of a wave."""
    cumulative = np.append(0, np.cumsum(mass))
    window_start = points.searchsorted(points - b / 2)
    window_end = points.searchsorted(points + b / 2, "right")
    own_weight = cumulative[window_end] - cumulative[window_start]

    is_in_wave = own_weight >= _LEAST_OWN_WEIGHT * _kernel_sums(points, mass, b)
    is_in_wave[[0, -1]] = True  # so that every gap has two edges
    in_waves = points[is_in_wave]
    neighbours = np.column_stack([in_waves[:-1], in_waves[1:]])
    return neighbours[np.diff(in_waves) > _NARROWEST_GAP * b]


def around(gaps: np.ndarray, times: np.ndarray, b: float) -> Edges:
    """The edges before and after each time, among the ``gaps`` that `find` gave."""
    before = times.astype(float)
    after = times.astype(float)
    for start, end in gaps:
        inside = (times > start + _SAME_TIME * b) & (times < end - _SAME_TIME * b)
        before[inside] = start
        after[inside] = end
    return Edges(before, after)


def extremes(before: np.ndarray, after: np.ndarray, includes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most that occupation can be inside a gap, from its values at the edges.

    Here ``before`` and ``after`` are those occupation probabilities, and their last axis is the state.
    The least is reached if all exits come before any entry, and the most if all entries come first. The least may be
    negative, and then says nothing. ``includes[l, k]`` is 1 if a unit in state ``l`` has entered state ``k``.
    """
    entries = (after - before) @ includes
    least = after - entries
    most = before + entries
    return least, most


def _kernel_sums(points: np.ndarray, mass: np.ndarray, b: float) -> np.ndarray:
    """At each point, the sum of ``mass`` under a Gaussian kernel of height 1."""
    spacing = np.diff(points, prepend=points[0]) / b
    spacing = np.minimum(spacing, _REACH + 1)  # still out of reach, and an outlier then needs no long grid
    cell = np.rint(_CELLS_PER_BANDWIDTH * np.cumsum(spacing)).astype(int)

    reach_in_cells = _REACH * _CELLS_PER_BANDWIDTH
    distance = np.arange(-reach_in_cells, reach_in_cells + 1) / _CELLS_PER_BANDWIDTH
    sums = np.convolve(np.bincount(cell, mass), np.exp(-0.5 * distance**2))
    return sums[cell + reach_in_cells]  # the convolution starts one reach before the first cell
