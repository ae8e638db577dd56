"""The units of a fit as arrays, with their weights and bandwidth. Every curve is computed from these.

A *point* is a distinct time of inspection: ``points`` lists them, and ``point`` holds each unit's index in that list.
A *grid point* is one of the equally spaced times at which the curves are computed.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nonignorable._data.sums import sum_by_subject
from nonignorable.multistate.fitting.inspections import Inspections
from nonignorable.multistate.maths import direct, gaps, occupation, smoothed_bootstrap
from nonignorable.multistate.maths.bandwidth import bridging, plug_in
from nonignorable.multistate.maths.gaps import Edges
from nonignorable.multistate.maths.occupation import GridCurves

GRID = 401  #: the usual number of grid points, which is also that of R's KernSmooth
FINEST_GRID = 10_001  #: a cap on the cost of smoothing, which can grow as the square of this number
_STEPS_PER_BANDWIDTH = 2  # at least, or else the grid would blur the curves more than the kernel does
#: The share of the units at each end of time that we treat as possible stragglers or outliers. A judgement.
TAIL = 0.05


class Smoothing(NamedTuple):
    """How some units are smoothed over time."""

    b: float  #: the bandwidth
    start: float = -np.inf  #: the product integral takes over from the direct curves at this time


class Coarse(NamedTuple):
    """Fewer points, to save work: the times that are nearest to one grid point are replaced by their plain mean."""

    points: np.ndarray
    point: np.ndarray  #: by unit: the place of its time among these points


@dataclass(frozen=True, kw_only=True)
class Units:
    """Arrays with one entry per unit, in which each cluster's units are together. The letters are the chapter's."""

    inspections: Inspections
    state: np.ndarray  #: as its number in the tree
    cluster: np.ndarray  #: numbered from 0
    n_clusters: int  #: in the whole data, which is what a resample draws from
    parent: np.ndarray  #: by state: the number of the state before it
    v: np.ndarray  #: the weight, such as one over the cluster's size
    u: np.ndarray  #: v times the kernel of a continuous covariate, or else v itself
    smoothing: Smoothing
    method: str = "product"

    @property
    def time(self) -> np.ndarray:
        return self.inspections.time

    @property
    def b(self) -> float:
        return self.smoothing.b

    @property
    def n_states(self) -> int:
        return len(self.parent)

    @cached_property
    def grid_size(self) -> int:
        """The number of grid points: more than usual only if a step would exceed half the bandwidth."""
        needed = _STEPS_PER_BANDWIDTH * (self.inspections.last - self.inspections.first) / self.b + 1
        return int(min(max(needed, GRID), FINEST_GRID))

    def nearest_grid_point(self) -> np.ndarray:
        """For each distinct time, the number of the grid point that is nearest to it."""
        inspections = self.inspections
        steps_per_time = (self.grid_size - 1) / (inspections.last - inspections.first)
        return np.rint((inspections.points - inspections.first) * steps_per_time).astype(int)

    # Totals by distinct time

    @cached_property
    def table(self) -> np.ndarray:
        """A column per distinct time: a row for each state with its sum of u, and a last row with the sum of v."""
        n_points = len(self.inspections.points)
        return occupation.tally(self.inspections.point, self.state, self.v, self.u, n_points, self.n_states)

    @property
    def u_by_state(self) -> np.ndarray:
        """States by distinct times: the sum of u."""
        return self.table[: self.n_states]

    @cached_property
    def u_by_point(self) -> np.ndarray:
        """The sum of u at each distinct time."""
        return self.u_by_state.sum(axis=0)

    @property
    def v_by_point(self) -> np.ndarray:
        """The sum of v at each distinct time."""
        return self.table[self.n_states]

    # Other units made from these

    def weighted(self, v: np.ndarray) -> "Units":
        """The same units with another weight, which serves as both v and u."""
        return replace(self, v=v, u=v)

    def unweighted(self) -> "Units":
        """The same units, each counted equally."""
        return self.weighted(np.ones(len(self.v)))

    def near(self, x: np.ndarray, at: float, h: float) -> "Units":
        """Weighted by how near each unit's continuous covariate ``x`` is to ``at``, with the bandwidth ``h``."""
        return replace(self, u=self.v * occupation.covariate_kernel(x, at, h))

    def only(self, chosen: np.ndarray) -> "Units":
        """Some of the units, which keep the weights that they had in their whole clusters, and the smoothing."""
        v = self.v[chosen]
        u = v if self.u is self.v else self.u[chosen]
        return replace(
            self,
            inspections=self.inspections.take(chosen),
            state=self.state[chosen],
            cluster=self.cluster[chosen],
            v=v,
            u=u,
        )

    # The curves

    def occupation(self, times: np.ndarray, b: float | None = None) -> np.ndarray:
        """The probabilities by the fit's own method, times by states. ``b`` stands in for the bandwidth."""
        points = self.inspections.points
        b = self.b if b is None else b
        if self.method == "direct":
            return direct.estimate(points, self.u_by_state, self.parent, b, self.grid_size, times)
        return occupation.estimate(points, self.table, self.parent, b, self.grid_size, times, self.smoothing.start)

    def curves(self, of: str, times: np.ndarray) -> np.ndarray:
        """The curves of "occupation", "entry" or "exit", times by states."""
        if of == "occupation":
            return self.occupation(times)
        p = self.occupation(np.append(times, self.inspections.last))
        return self.entry_or_exit(of, p[:-1], p_end=p[-1:])

    def entry_or_exit(self, of: str, p: np.ndarray, p_end: np.ndarray) -> np.ndarray:
        """The curves of "entry" or "exit", from the occupation probabilities ``p``, which are times by states.

        They describe the units that have entered by the last inspection, when those probabilities are ``p_end``.
        """
        both = occupation.entry_and_exit(p, p_end, self.parent)
        return {"entry": both.entry, "exit": both.exit}[of]

    @cached_property
    def product_on_grid(self) -> GridCurves:
        """The product integral, and the smoothed shares that have entered each state, on the whole grid."""
        points = self.inspections.points
        return occupation.on_grid(points, self.table, self.parent, self.b, self.grid_size, self.smoothing.start)

    def pilot(self, times: np.ndarray) -> np.ndarray:
        """Smoother curves than the fit's, times by states, with little bias from uneven inspections.

        The wild bootstrap takes them as the truth, and it and the score test take their residuals from them.
        """
        points = self.inspections.points
        return direct.recentred(points, self.u_by_state, self.parent, self.pilot_bandwidth, self.grid_size, times)

    @cached_property
    def pilot_bandwidth(self) -> float:
        """The chapter's wider bandwidth g. The times' spread is taken from their middle, so no outlier decides it."""
        low, high = self.inspections.quantiles([TAIL, 1 - TAIL])
        spread = float(np.clip(self.time, low, high).std())
        if spread == 0:  # nearly all were inspected at one time
            spread = self.b
        return smoothed_bootstrap.oversmoothed(self.b, spread)

    # Gaps between waves of inspections

    @cached_property
    def gaps(self) -> np.ndarray:
        """A row for each stretch in which next to nobody was inspected, with its two edges."""
        return gaps.find(self.inspections.points, self.u_by_point, self.b)

    def edges_around(self, times: np.ndarray) -> Edges:
        """The edges of the gap that each time is in. For a time in none, both are the time itself."""
        return gaps.around(self.gaps, times, self.b)

    # Weighted sums and averages

    @cached_property
    def coarse(self) -> Coarse:
        """The distinct times, merged so that there is at most one to a grid point."""
        starts_new_cell = np.diff(self.nearest_grid_point(), prepend=0) > 0
        cell = np.cumsum(starts_new_cell)
        mean_time = np.bincount(cell, self.inspections.points) / np.bincount(cell)
        return Coarse(mean_time, cell[self.inspections.point])

    def clusters_near(self, times: np.ndarray, b: float) -> np.ndarray:
        """How many equally weighted clusters the local average at each time is worth."""
        masses = sparse.csr_array((self.u, (self.cluster, self.coarse.point)))
        return direct.effective_clusters(self.coarse.points, masses, b, times)

    def local_mean(self, values: np.ndarray, b: float, times: np.ndarray) -> np.ndarray:
        """Weighted local averages at ``times`` of each column of ``values``, which has a row per unit."""
        points, point = self.coarse
        totals = np.column_stack([np.bincount(point, self.u * column) for column in values.T])
        return direct.smooth(points, np.bincount(point, self.u), totals, b, times)

    def sum_by_cluster(self, values: np.ndarray) -> np.ndarray:
        """Each cluster's weighted sum of each column of ``values``, which has a row per unit."""
        return sum_by_subject(self.u[:, None] * values, self.cluster, self.n_clusters)


def choose_smoothing(inspections: Inspections, b: float | None) -> Smoothing:
    """The user's bandwidth ``b``, or else the plug-in rule's.

    Where times come in heaps, the rule's bandwidth is widened. With any bandwidth, their product integral starts only
    once the share `TAIL` of the units has been seen, which is past any stragglers before the first heap.
    """
    by_rule = plug_in(inspections.time)
    widened = bridging(inspections.points, inspections.counts, by_rule)
    are_heaped = widened > by_rule
    start = float(inspections.quantiles(TAIL)) if are_heaped else -np.inf
    return Smoothing(widened if b is None else b, start)
