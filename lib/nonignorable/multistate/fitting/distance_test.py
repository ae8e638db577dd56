"""The paper's test of a covariate (equation 4.1): how far the conditional curves lie from the marginal one.

See "Does a covariate matter?" in the chapter. A *carrier* is whatever has one value of the covariate: a cluster, or
else a unit. Each carrier is tallied once, and a resample only reweights those tallies.

A *tally* is a table of states by grid points, with the sum of the weights v of the units found in that state nearest
to that time. A curve is fitted to a weighted sum of the carriers' tallies. In the data a carrier's weight is its
*kernel*: 1 for the marginal curve, 1 or 0 for a level, and the chapter's phi((x_ij - x) / h) for a continuous value x.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from nonignorable._inference.resampling import Resamples
from nonignorable.multistate.fitting.covariate import Covariate
from nonignorable.multistate.fitting.resampling import Resampling, check_clusters, refit_product
from nonignorable.multistate.fitting.units import Smoothing, Units
from nonignorable.multistate.maths import occupation

# The statistic is an integral over time and the covariate. We take it at these quantiles of each, which is our choice.
_COVARIATE_QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)
_TIME_QUANTILES = (np.arange(50) + 0.5) / 50
_MOST_WEIGHTS = 120_000  # at once: enough to spend little time in Python, and few enough for the processor's cache


class _Curves(NamedTuple):
    """The curves that the test compares: the marginal one first, and then the conditional ones."""

    kernels: np.ndarray  #: carriers by curves: how much the carrier's value counts towards the curve
    smoothings: list[Smoothing]  #: by curve: its bandwidth of time, and where its product integral starts
    importance: np.ndarray  #: by conditional curve: its share in the mean distance


def resample(covariate: Covariate, resampling: Resampling) -> tuple[np.ndarray, Resamples]:
    """The statistic for each state, and its values in resamples in which the covariate has no effect."""
    units = covariate.units
    check_clusters(units)
    _check_can_shuffle(covariate)
    curves = _curves_to_compare(covariate)
    n_carriers, n_curves = curves.kernels.shape
    points = np.linspace(units.inspections.first, units.inspections.last, units.grid_size)
    tallies = _tallies_by_carrier(covariate)
    times = units.inspections.quantiles(_TIME_QUANTILES)

    def distances(weights: np.ndarray) -> np.ndarray:
        """From weights, carriers by resamples by curves, to the statistic, resamples by states."""
        n_resamples = weights.shape[1]
        totals = tallies @ weights.reshape(n_carriers, n_resamples * n_curves)
        u_by_state = totals.T.reshape(n_resamples, n_curves, units.n_states, len(points))
        tables = _with_row_of_v(u_by_state, is_continuous=covariate.h is not None)

        p = np.empty((n_resamples, n_curves, len(times), units.n_states))  # the occupation probabilities
        for resample, curve in np.ndindex(n_resamples, n_curves):
            p[resample, curve] = refit_product(units, points, tables[resample, curve], curves.smoothings[curve], times)
        marginal, conditional = np.split(p, [1], axis=1)
        mean_over_times = np.abs(conditional - marginal).mean(axis=2)  # resamples by conditional curves by states
        return curves.importance @ mean_over_times

    def statistic(counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Resamples by states. ``counts`` is resamples by clusters: how many copies of the cluster were drawn."""
        batch_size = max(1, _MOST_WEIGHTS // curves.kernels.size)
        batches = []
        for first in range(0, len(counts), batch_size):
            batch = counts[first : first + batch_size]
            if covariate.of_cluster:
                weights = _drawn_apart(curves.kernels, batch, rng)
            else:
                weights = _shuffled_within_clusters(curves.kernels, units, len(batch), rng)
            batches.append(distances(weights))
        return np.vstack(batches)

    (observed,) = distances(curves.kernels[:, None, :])  # the data themselves, as a single resample
    return observed, resampling.run(statistic, units.n_clusters)


def _check_can_shuffle(covariate: Covariate) -> None:
    """Refuse to exchange the covariate between units of a cluster that have different weights."""
    units = covariate.units
    next_is_in_same_cluster = np.diff(units.cluster) == 0
    weights_vary_within = (np.diff(units.v)[next_is_in_same_cluster] != 0).any()
    if weights_vary_within and not covariate.of_cluster:
        raise ValueError(
            f"{covariate.name!r} varies within clusters, and so do sub-cluster weights, so shuffling it is no valid "
            'test. Fit with method="direct", whose test allows for both.'
        )


def _curves_to_compare(covariate: Covariate) -> _Curves:
    """A conditional curve for each level, or for each of some percentiles of a continuous covariate."""
    units = covariate.units
    x = covariate.values
    if covariate.h is None:
        levels = range(len(covariate.levels))
        kernels = [x == level for level in levels]
        smoothings = [covariate.of_level(level).smoothing for level in levels]
        importance = np.bincount(covariate.x, units.v) / units.v.sum()
    else:
        kernels = [occupation.covariate_kernel(x, at, covariate.h) for at in np.quantile(x, _COVARIATE_QUANTILES)]
        smoothings = [units.smoothing] * len(kernels)
        importance = np.full(len(kernels), 1 / len(kernels))
    return _Curves(np.column_stack([np.ones(len(x)), *kernels]), [units.smoothing, *smoothings], importance)


def _tallies_by_carrier(covariate: Covariate) -> sparse.csc_array:
    """A column per carrier, which is its flattened table of states by grid points: the sum of v in each cell."""
    units = covariate.units
    carrier = units.cluster if covariate.of_cluster else np.arange(len(units.time))
    grid_point = units.nearest_grid_point()[units.inspections.point]
    cell = units.state * units.grid_size + grid_point
    shape = (units.n_states * units.grid_size, len(covariate.values))
    return sparse.csc_array((units.v, (cell, carrier)), shape=shape)


def _with_row_of_v(u_by_state: np.ndarray, is_continuous: bool) -> np.ndarray:
    """Complete the tables, resamples by curves by states by points, with the last row that the estimator needs.

    The states' rows hold sums of u. The last holds the sum of v, with which the staircase is smoothed. A level is
    fitted alone, so its v is its own u. A continuous covariate's curves all have the marginal curve's v.
    """
    n_resamples, n_curves, n_states, n_points = u_by_state.shape
    tables = np.empty((n_resamples, n_curves, n_states + 1, n_points))
    tables[:, :, :n_states] = u_by_state
    source = tables[:, :1] if is_continuous else tables
    tables[:, :, n_states] = source[:, :, :n_states].sum(axis=2)
    return tables


def _drawn_apart(kernels: np.ndarray, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Clusters by resamples by curves: the weights, when each copy of a cluster takes a random cluster's covariate."""
    n_resamples, n_clusters = counts.shape
    n_copies = n_resamples * n_clusters  # each resample draws n_clusters copies in all
    donor = rng.integers(n_clusters, size=n_copies)  # by copy: the cluster whose covariate it takes

    # A row for each resample and cluster, with a 1 for the donor of each of that cluster's copies. In this way of
    # building a sparse matrix, row r has its ones in the columns donor[first_copy[r] : first_copy[r + 1]].
    first_copy = np.append(0, np.cumsum(counts.astype(int)))
    donors = sparse.csr_array((np.ones(n_copies), donor, first_copy), shape=(counts.size, n_clusters))
    sum_of_donors_kernels = donors @ kernels
    return sum_of_donors_kernels.reshape(n_resamples, n_clusters, -1).swapaxes(0, 1)


def _shuffled_within_clusters(
    kernels: np.ndarray, units: Units, n_resamples: int, rng: np.random.Generator
) -> np.ndarray:
    """Units by resamples by curves: the weights, when the units of each cluster exchange their covariates at random."""
    # A random fraction is added to the cluster's number, so sorting keeps the clusters in place and shuffles each.
    donor = np.argsort(units.cluster + rng.random((n_resamples, len(units.cluster))))
    return kernels.take(donor.T, axis=0)
