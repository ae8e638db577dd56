"""The raw weighted shares in bands of time, which the curves should run through. The checks and plots use them.

A *band* is a run of neighbouring *points*, which are the distinct times of inspection. A *raw* share is neither pooled
nor smoothed, like those of the chapter's five-year groups. The weights are the chapter's v and u, which differ only at
a value of a continuous covariate. Bands are cut by v, so that they are the same at every such value. Shares use u.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nonignorable.multistate.fitting.units import Units


@dataclass(frozen=True)
class Bands:
    """Some units, cut by time into bands of about equal weight. Tied times stay in one band.

    The argument ``is_counted`` has an entry per state. It marks the states that a share counts, such as one state
    alone, or a state and all those after it.
    """

    units: Units
    starts: np.ndarray  #: by band: the place of its first time among the distinct times
    table: np.ndarray  #: states by bands: the sum of the weights u

    @classmethod
    def of(cls, units: Units, most: int) -> "Bands":
        """Cut the units into ``most`` bands, or into fewer if ties leave some empty."""
        weight = units.v_by_point
        cumulative = np.cumsum(weight)
        cuts = cumulative[-1] / most * np.arange(most)  # the cumulative weight at which each band would ideally start

        # The time that straddles a cut goes to the band that has the greater part of its weight.
        straddling = cumulative.searchsorted(cuts)
        weight_after_cut = cumulative[straddling] - cuts
        starts = np.where(weight_after_cut < weight[straddling] / 2, straddling + 1, straddling)
        starts = np.unique(starts[starts < len(weight)])
        return cls(units, starts, np.add.reduceat(units.u_by_state, starts, axis=1))

    def __len__(self) -> int:
        return len(self.starts)

    @cached_property
    def weight(self) -> np.ndarray:
        """Each band's total weight."""
        return self.table.sum(axis=0)

    @cached_property
    def of_point(self) -> np.ndarray:
        """The band of each distinct time."""
        ends = np.append(self.starts[1:], len(self.units.inspections.points))
        return np.repeat(np.arange(len(self)), ends - self.starts)

    @cached_property
    def cluster_shares(self) -> np.ndarray:
        """Clusters by bands: the cluster's share of the band's weight."""
        return self._totals(self.units.u) / self.weight

    def mean_time(self) -> np.ndarray:
        """Each band's weighted mean time of inspection."""
        return np.bincount(self.of_point, self.units.u_by_point * self.units.inspections.points) / self.weight

    def share(self, is_counted: np.ndarray) -> np.ndarray:
        """By band, the weighted share of the units that are in the counted states."""
        return is_counted @ self.table / self.weight

    def influence(self, is_counted: np.ndarray) -> np.ndarray:
        """Clusters by bands: the cluster's part of the error in `share`.

        It is the sum of u (y - share) over the cluster's units in the band, divided by the band's weight, where y is 1
        in a counted state. Clusters are independent, so ``influence.T @ influence`` estimates the shares' covariance.
        """
        observed = self._totals(self.units.u * is_counted[self.units.state]) / self.weight
        expected = self.cluster_shares * self.share(is_counted)
        return observed - expected

    @cached_property
    def _cell(self) -> np.ndarray:
        """Each unit's place in a flattened table of clusters by bands."""
        band = self.of_point[self.units.inspections.point]
        return self.units.cluster * len(self) + band

    def _totals(self, values: np.ndarray) -> np.ndarray:
        """Clusters by bands: the sum of the units' ``values``."""
        n_clusters = self.units.n_clusters
        return np.bincount(self._cell, values, n_clusters * len(self)).reshape(n_clusters, len(self))
