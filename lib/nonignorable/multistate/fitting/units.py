"""The units of a fit as arrays, with their weights and bandwidth."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from nonignorable.multistate.maths import direct, gaps, occupation, smoothed_bootstrap
from nonignorable.multistate.maths.bandwidth import bridging, plug_in

GRID = 401
FINEST_GRID = 10_001


@dataclass(frozen=True)
class Units:
    """One entry per unit, with each cluster's units together."""

    time: np.ndarray
    state: np.ndarray
    cluster: np.ndarray  #: numbered from 0
    n_clusters: int  #: in the whole data, which is what a resample draws from
    parent: np.ndarray
    v: np.ndarray
    w: np.ndarray
    b: float
    method: str = "product"
    start: float = -np.inf  #: the product integral takes over from the direct curves at this time

    @cached_property
    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct times in order, and which of them each unit has."""
        return np.unique(self.time, return_inverse=True)

    @cached_property
    def table(self) -> np.ndarray:
        """A column per distinct time: the sum of w in each state, and then the sum of v."""
        points, point = self.distinct
        return occupation.tally(point, self.state, self.v, self.w, len(points), len(self.parent))

    @property
    def span(self) -> tuple[float, float]:
        points = self.distinct[0]
        return float(points[0]), float(points[-1])

    @property
    def size(self) -> int:
        """The number of grid points: more than usual only if a step would exceed half the bandwidth."""
        first, last = self.span
        return int(min(max(2 * (last - first) / self.b + 1, GRID), FINEST_GRID))

    @cached_property
    def quartiles(self) -> np.ndarray:
        """The distinct quartiles of the inspections, each a time at which some unit was seen."""
        points, point = self.distinct
        ranks = np.rint(np.array([0.25, 0.5, 0.75]) * (len(point) - 1))
        return np.unique(points[np.cumsum(np.bincount(point)).searchsorted(ranks, "right")])

    @cached_property
    def gaps(self) -> np.ndarray:
        """A row for each stretch in which next to nobody was inspected, with its two edges."""
        return gaps.find(self.distinct[0], self.table[:-1].sum(axis=0), self.b)

    def around(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The edges of the gap that each time is in. For a time in none, both are the time itself."""
        return gaps.around(self.gaps, times, self.b)

    def distinct_among(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `distinct`, for some of the units, without sorting again."""
        points, point = self.distinct
        is_used = np.bincount(point[chosen], minlength=len(points)) > 0
        return points[is_used], (np.cumsum(is_used) - 1)[point[chosen]]

    def sorted_as(self, distinct: tuple[np.ndarray, np.ndarray]) -> "Units":
        """These units, spared the sorting of times whose order is known."""
        vars(self)["distinct"] = distinct
        return self

    def weighted(self, v: np.ndarray, w: np.ndarray) -> "Units":
        """The same units with other weights."""
        return replace(self, v=v, w=w).sorted_as(self.distinct)

    def near(self, x: np.ndarray, at: float, h: float) -> "Units":
        """Weighted by how near a continuous covariate is to ``at``."""
        return self.weighted(self.v, self.v * occupation.covariate_kernel(x, at, h))

    def only(self, chosen: np.ndarray, b: float, start: float) -> "Units":
        """Some of the units, which keep the weights that they had in their whole clusters."""
        v = self.v[chosen]
        return replace(
            self,
            time=self.time[chosen],
            state=self.state[chosen],
            cluster=self.cluster[chosen],
            v=v,
            w=v,
            b=b,
            start=start,
        )

    def occupation(self, times: np.ndarray, b: float | None = None) -> np.ndarray:
        """The probabilities, times by states."""
        if self.method == "direct":
            return direct.estimate(self.distinct[0], self.table[:-1], self.parent, b or self.b, self.size, times)
        return occupation.estimate(self.distinct[0], self.table, self.parent, b or self.b, self.size, times, self.start)

    @cached_property
    def product(self) -> tuple[np.ndarray, np.ndarray]:
        """The product integral, and the smoothed shares that have entered each state: states by grid points."""
        return occupation.on_grid(self.distinct[0], self.table, self.parent, self.b, self.size, self.start)

    def pilot(self, times: np.ndarray) -> np.ndarray:
        """Smooth curves with little bias from uneven inspections, from which residuals are taken."""
        return direct.recentred(self.distinct[0], self.table[:-1], self.parent, self.wide, self.size, times)

    @cached_property
    def wide(self) -> float:
        """The pilot's bandwidth. It takes the spread of the times from their middle 90%, so no outlier decides it."""
        spread = float(np.clip(self.time, *np.quantile(self.time, [0.05, 0.95])).std())
        return smoothed_bootstrap.oversmoothed(self.b, spread or self.b)

    @cached_property
    def coarse(self) -> tuple[np.ndarray, np.ndarray]:
        """As `distinct`, with the times that are nearest to one grid point replaced by their mean."""
        (first, last), (points, point) = self.span, self.distinct
        nearest = np.rint((points - first) * ((self.size - 1) / (last - first)))
        cell = np.cumsum(np.diff(nearest, prepend=0) > 0)
        return np.bincount(cell, points) / np.bincount(cell), cell[point]

    def clusters_near(self, times: np.ndarray, b: float) -> np.ndarray:
        """How many equally weighted clusters the local average at each time is worth."""
        points, point = self.coarse
        return direct.effective_clusters(points, sparse.csr_array((self.w, (self.cluster, point))), b, times)

    def local_mean(self, values: np.ndarray, b: float, times: np.ndarray) -> np.ndarray:
        """Local averages of ``values``, which has a row per unit."""
        points, point = self.coarse
        totals = np.column_stack([np.bincount(point, self.w * column) for column in values.T])
        return direct.smooth(points, np.bincount(point, self.w), totals, b, times)

    def by_cluster(self, values: np.ndarray) -> np.ndarray:
        """Each cluster's weighted sum of ``values``, which has a row per unit."""
        shape = (self.n_clusters, len(self.w))
        return sparse.csr_array((self.w, (self.cluster, np.arange(len(self.w)))), shape=shape) @ values

    def needed(self, of: str, times: np.ndarray) -> np.ndarray:
        """The times at which `derive` needs the occupation probabilities."""
        return times if of == "occupation" else np.append(times, self.span[1])

    def derive(self, of: str, p: np.ndarray) -> np.ndarray:
        """The curves named by ``of``, from the probabilities at the `needed` times."""
        if of == "occupation":
            return p
        return occupation.entry_and_exit(p[..., :-1, :], p[..., -1:, :], self.parent)[of == "exit"]

    def curves(self, of: str, times: np.ndarray, b: float | None = None) -> np.ndarray:
        return self.derive(of, self.occupation(self.needed(of, times), b))


def smoothing(time: np.ndarray, distinct: tuple[np.ndarray, np.ndarray], b: float | None) -> tuple[float, float]:
    """The bandwidth, unless it is given, and the `Units.start`.

    Heaped times get a wider bandwidth, and start once a twentieth of the units are seen: past any stragglers before the
    first heap.
    """
    if b is not None:
        return b, -np.inf
    plain = plug_in(time)
    b = bridging(distinct[0], np.bincount(distinct[1]), plain)
    return b, float(np.quantile(time, 0.05)) if b > plain else -np.inf
