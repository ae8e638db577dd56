"""The times at which some units were inspected, sorted once for all the weightings of those units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Inspections:
    """Each unit's time, and the distinct times, which the whole package calls *points*."""

    time: np.ndarray  #: by unit
    points: np.ndarray  #: the distinct times, in order
    point: np.ndarray  #: by unit: the place of its time among the points

    @classmethod
    def at(cls, time: np.ndarray) -> "Inspections":
        """The inspections of units with these times."""
        points, point = np.unique(time, return_inverse=True)
        return cls(time, points, point)

    def take(self, chosen: np.ndarray) -> "Inspections":
        """Those of some units, which ``chosen`` marks or numbers. Nothing is sorted again."""
        old_point = self.point[chosen]
        is_used = np.bincount(old_point, minlength=len(self.points)) > 0
        new_place = np.cumsum(is_used) - 1  # by old point: its index once the unused ones are gone
        return Inspections(self.time[chosen], self.points[is_used], new_place[old_point])

    @property
    def first(self) -> float:
        return float(self.points[0])

    @property
    def last(self) -> float:
        return float(self.points[-1])

    def clip(self, times: np.ndarray) -> np.ndarray:
        """The times, with any that lie outside the inspections moved to the nearest end."""
        return np.clip(times, self.first, self.last)

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of units at each point."""
        return np.bincount(self.point)

    @cached_property
    def quartiles(self) -> np.ndarray:
        """The distinct quartiles of the units' times, each of which is a time at which some unit was seen."""
        ranks = np.rint(np.array([0.25, 0.5, 0.75]) * (len(self.time) - 1))
        # Ranks count from 0, so the unit of rank r is at the first point by which more than r units have been seen.
        places = np.cumsum(self.counts).searchsorted(ranks, "right")
        return np.unique(self.points[places])

    def quantiles(self, levels: ArrayLike) -> np.ndarray:
        """The usual quantiles of the units' times, which may fall between two of them."""
        return quantiles(self.time, levels)


def quantiles(values: np.ndarray, levels: ArrayLike) -> np.ndarray:
    """As ``np.quantile``, with ``levels`` from 0 to 1. Sorting all the values is quicker than its way of selecting."""
    ranks = np.asarray(levels) * (len(values) - 1)
    below = ranks.astype(int)
    above = np.minimum(below + 1, len(values) - 1)
    ordered = np.sort(values)
    return ordered[below] + (ranks - below) * (ordered[above] - ordered[below])
