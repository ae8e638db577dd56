"""The tests of a covariate, the paper's and the direct one, and of informative cluster size."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.stats import rankdata

from nonignorable._inference.resampling import Resamples, bootstrap
from nonignorable.multistate.fitting.covariate import Covariate
from nonignorable.multistate.fitting.states import Tree
from nonignorable.multistate.fitting.uncertainty import check_clusters, refitter
from nonignorable.multistate.fitting.units import Units
from nonignorable.multistate.maths import direct, occupation, scores

_PERCENTILES = (0.1, 0.3, 0.5, 0.7, 0.9)
_TIME_LEVELS = (np.arange(50) + 0.5) / 50
_MOST_WEIGHTS = 120_000  # at once: enough to spend little time in Python, and few enough for the processor's cache


def resample_distance(units: Units, covariate: Covariate, **options: Any) -> tuple[np.ndarray, Resamples]:
    """Equation 4.1 by state, in the data and in resamples in which the covariate has no effect.

    Each carrier of the covariate, a cluster or a unit, is tallied once. A resample only reweights those tallies.
    """
    check_clusters(units)
    if not covariate.of_cluster and (np.diff(units.v)[np.diff(units.cluster) == 0] != 0).any():
        raise ValueError(
            f"{covariate.name!r} varies within clusters, and so do sub-cluster weights, so shuffling it is no valid "
            'test. Fit with method="direct", whose test allows for both.'
        )
    x, n_states = covariate.carried(units), len(units.parent)
    carrier = units.cluster if covariate.of_cluster else np.arange(len(x))
    points, step = np.linspace(*units.span, units.size, retstep=True)
    cell = units.state * len(points) + np.rint((units.time - points[0]) / step).astype(int)
    tallies = sparse.csc_array((units.v, (cell, carrier)), shape=(n_states * len(points), len(x)))
    refit = refitter(units, points, np.quantile(units.time, _TIME_LEVELS))
    if covariate.h is None:
        columns = [x == level for level in range(len(covariate.levels))]
        shares = np.bincount(covariate.x, units.v) / units.v.sum()
        groups = [units, *(covariate.of_level(units, level) for level in range(len(covariate.levels)))]
        smoothings = tuple((group.b, group.start) for group in groups)
    else:
        columns = [occupation.covariate_kernel(x, at, covariate.h) for at in np.quantile(x, _PERCENTILES)]
        shares = np.full(len(columns), 1 / len(columns))
        smoothings = ((units.b, units.start),) * (len(columns) + 1)
    kernels = np.column_stack([np.ones(len(x)), *columns])  # the first column gives the marginal estimate

    def distances(weights: np.ndarray) -> np.ndarray:
        """From carriers by resamples by kernels, to resamples by states."""
        tables = np.empty((*weights.shape[1:], n_states + 1, len(points)))
        tables[:, :, :-1] = (tallies @ weights.reshape(len(x), -1)).T.reshape(*weights.shape[1:], n_states, -1)
        tables[:, :, -1] = tables[:, : None if covariate.h is None else 1, :-1].sum(axis=2)
        p = np.array([[refit(table, *each) for table, each in zip(own, smoothings, strict=True)] for own in tables])
        return shares @ np.abs(p[:, 1:] - p[:, :1]).mean(axis=2)

    def null_weights(counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        size = len(counts) * len(x)
        if not covariate.of_cluster:  # shuffled within clusters
            return kernels.take(np.argsort(units.cluster + rng.random((len(counts), len(x)))).T, axis=0)
        values, starts = rng.integers(len(x), size=size), np.append(0, np.cumsum(counts.astype(int)))
        weights = sparse.csr_array((np.ones(size), values, starts), (size, len(x))) @ kernels  # a value for each copy
        return weights.reshape(len(counts), len(x), -1).swapaxes(0, 1)

    def statistic(counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        most = max(1, _MOST_WEIGHTS // kernels.size)
        return np.vstack([distances(null_weights(counts[at : at + most], rng)) for at in range(0, len(counts), most)])

    return distances(kernels[:, None])[0], bootstrap(statistic, units.n_clusters, **options)


def resample_score(units: Units, covariate: Covariate, **options: Any) -> tuple[np.ndarray, Resamples]:
    """By state, the score statistic for an effect of the covariate at equal times, and its values under none.

    What time explains is taken out of both the state and the covariate. A shift between levels, or a trend in the
    ranks of a number, counts in full. A bend in that trend, and a change of the effect over time, count by half.
    """
    check_clusters(units)
    x, n_main = _contrasts(units, covariate)
    x, residuals = _less_time(units, x), _residuals(units)
    both = np.stack([residuals, residuals * _centred_ranks(units.time)[:, None]], axis=1)  # units, 2, states
    if covariate.of_cluster:
        x = units.by_cluster(x) / units.by_cluster(np.ones((len(x), 1)))
        sums = units.by_cluster(both.reshape(len(both), -1)).reshape(len(x), 2, -1).T.copy()

        def terms(rng: np.random.Generator | None) -> np.ndarray:
            shuffled = x if rng is None else x[rng.permutation(len(x))]
            return (sums[:, :, None] * shuffled.T).reshape(len(sums), -1, len(x))
    else:
        products = [[units.by_cluster(part * column[:, None]) for column in x.T] for part in both.swapaxes(0, 1)]
        sums = np.concatenate(products).transpose(2, 0, 1).copy()

        def terms(rng: np.random.Generator | None) -> np.ndarray:
            return sums if rng is None else sums * rng.choice([-1.0, 1.0], units.n_clusters)

    def score(rng: np.random.Generator | None) -> np.ndarray:
        parts = scores.parts(terms(rng))
        return parts[:, :n_main].sum(axis=1) + parts[:, n_main:].sum(axis=1) / 2

    def statistic(counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.array([score(rng) for _ in counts])

    return score(None), bootstrap(statistic, units.n_clusters, **options)


def unlike_times(units: Units, covariate: Covariate) -> float:
    """The p-value for the covariate being unrelated to the time of inspection."""
    x, n_main = _contrasts(units, covariate)
    x, ranks = (each - np.average(each, 0, units.w) for each in (x[:, :n_main], _centred_ranks(units.time)[:, None]))
    return scores.test(units.by_cluster(x * ranks).T)[2]


def cluster_size(units: Units, tree: Tree) -> pd.DataFrame:
    """Score tests that, at equal times, the share that has entered a state does not depend on the cluster's size."""
    sizes = np.bincount(units.cluster)
    if sizes.min() == sizes.max():
        raise ValueError("Every cluster has the same size, so size cannot be informative.")
    v = 1 / sizes[units.cluster]
    units = units.weighted(v, v)
    x = units.by_cluster(_less_time(units, np.log2(sizes[units.cluster, None])))[:, 0]
    terms = (units.by_cluster(_residuals(units)) @ direct.includes(units.parent))[:, 1:].T * x
    slopes = terms.sum(axis=1) / (x @ x)
    rows = [(np.nan, *scores.test(terms))]
    rows += [(slope, *scores.test(row[None])) for slope, row in zip(slopes, terms, strict=True)]
    index = pd.Index(["any state", *tree.names[1:]], name="entered", tupleize_cols=False)
    return pd.DataFrame(rows, index, ["estimate", "statistic", "df", "p"])


def _contrasts(units: Units, covariate: Covariate) -> tuple[np.ndarray, int]:
    """The columns that stand for the covariate, by unit, and how many of them are its main effect."""
    if covariate.h is None:
        return np.eye(len(covariate.levels))[covariate.x, 1:], len(covariate.levels) - 1
    ranks = _centred_ranks(covariate.carried(units))
    ranks = ranks[units.cluster] if covariate.of_cluster else ranks
    return np.column_stack([ranks, ranks**2]), 1


def _centred_ranks(values: np.ndarray) -> np.ndarray:
    return (rankdata(values) - 0.5) / len(values) - 0.5


def _residuals(units: Units) -> np.ndarray:
    """Units by states: whether the unit is in the state, less the marginal chance of that at its time."""
    points, point = units.distinct
    return np.eye(len(units.parent))[units.state] - units.pilot(points)[point]


def _less_time(units: Units, x: np.ndarray) -> np.ndarray:
    points, point = units.coarse
    return x - units.local_mean(x, units.wide, points)[point]
