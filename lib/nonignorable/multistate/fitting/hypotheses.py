"""Weighted score tests: of a covariate, for the direct curves, and of informative cluster size.

Each compares units that were inspected at like times. It takes what time explains out of both the state and the
covariate, multiplies the two residuals, and sums over each cluster with the weights. Those sums are the *terms*.
The chapter mentions the test of a covariate in "Does a covariate matter?", and gives no formula. Cluster i's term is

    T_i = sum over its units j of v_ij {x_ij - m(t_ij)} {I(s_ij = k) - P_k(t_ij)},

where m is the local average of x over time, and P_k is a smooth *pilot* estimate of the marginal curve. If x is the
cluster's own, the first bracket is replaced by its mean over the cluster. A *score* is the sum of the terms over the
clusters, and there is one for each coding of x, such as an indicator of a level. With U for the vector of the scores,
and V for the sum of T_i T_i', the usual statistic is U' V^-1 U.
"""

from itertools import product

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from nonignorable._inference.resampling import Resamples
from nonignorable._inference.scores import ScoreTest, score_test
from nonignorable.multistate.fitting.covariate import Covariate
from nonignorable.multistate.fitting.resampling import Resampling, check_clusters
from nonignorable.multistate.fitting.states import Tree
from nonignorable.multistate.fitting.units import Units
from nonignorable.multistate.maths import direct, scores

#: How much a bend in the trend, or a change of the effect over time, counts beside the main effect. A judgement.
_SECONDARY_WEIGHT = 0.5
_ROUNDING = 1e-9  # terms that are shorter than this, as a vector, are only rounding error


def resample_score(covariate: Covariate, resampling: Resampling) -> tuple[np.ndarray, Resamples]:
    """By state, the score statistic for an effect of the covariate at equal times, and its values under none.

    A shift between levels, or a trend in the ranks of a number, counts in full. A bend in that trend, and a change of
    the effect over time, count by half.
    """
    units = covariate.units
    check_clusters(units)
    main = _main_effect(covariate)
    columns = main if covariate.h is None else np.hstack([main, main**2])  # the square finds a bend
    x = _less_time(units, columns)
    residuals = _residuals(units)
    outcomes = [residuals, residuals * _centred_ranks(units.time)[:, None]]  # for a lasting effect, and a changing one

    def statistic(terms: np.ndarray) -> np.ndarray:
        """From terms, states by scores by clusters, to a value for each state. The main effect's scores come first."""
        added_by_score = scores.parts(terms)  # states by scores: what each adds to U' V^-1 U, after those before it
        of_main, of_others = np.split(added_by_score, [main.shape[1]], axis=1)
        return of_main.sum(axis=1) + _SECONDARY_WEIGHT * of_others.sum(axis=1)

    terms = _PermutedTerms(units, x, outcomes) if covariate.of_cluster else _FlippedTerms(units, x, outcomes)

    def null_statistics(counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Resamples by states. Every cluster stays, so ``counts`` says only how many resamples are wanted."""
        return np.array([statistic(terms.draw(rng)) for _ in range(len(counts))])

    return statistic(terms.observed()), resampling.run(null_statistics, units.n_clusters)


class _PermutedTerms:
    """The terms for a covariate of the cluster. Under the null, the clusters could exchange their values of it.

    ``x`` is units by columns, and each of the ``outcomes`` is units by states. The terms, as `observed` or in one
    `draw` under the null, are states by scores by clusters. Every sum by cluster is weighted.
    """

    def __init__(self, units: Units, x: np.ndarray, outcomes: list[np.ndarray]) -> None:
        weight_of_cluster = units.sum_by_cluster(np.ones((len(x), 1)))
        self.x = units.sum_by_cluster(x) / weight_of_cluster  # clusters by columns
        # States by outcomes by clusters.
        self.totals = np.stack([units.sum_by_cluster(outcome).T for outcome in outcomes], axis=1)

    def observed(self) -> np.ndarray:
        return self._terms(self.x)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self._terms(self.x[rng.permutation(len(self.x))])

    def _terms(self, x: np.ndarray) -> np.ndarray:
        """A score for every outcome with every column."""
        n_states, _, n_clusters = self.totals.shape
        return (self.totals[:, :, None, :] * x.T).reshape(n_states, -1, n_clusters)


class _FlippedTerms:
    """The terms for a covariate that varies within clusters. Under the null, each cluster's could have either sign.

    The arguments and the terms have the same shapes as in `_PermutedTerms`.
    """

    def __init__(self, units: Units, x: np.ndarray, outcomes: list[np.ndarray]) -> None:
        by_score = [units.sum_by_cluster(outcome * column[:, None]).T for outcome, column in product(outcomes, x.T)]
        self.terms = np.stack(by_score, axis=1)

    def observed(self) -> np.ndarray:
        return self.terms

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        n_clusters = self.terms.shape[-1]
        return self.terms * rng.choice([-1.0, 1.0], n_clusters)


def p_unrelated_to_time(covariate: Covariate) -> float:
    """The p-value for the covariate being unrelated to the time of inspection."""
    units = covariate.units
    x = _main_effect(covariate)
    x = x - np.average(x, axis=0, weights=units.u)
    time = _centred_ranks(units.time)
    time = time - np.average(time, weights=units.u)
    return _hotelling(units.sum_by_cluster(x * time[:, None])).p


def cluster_size(units: Units, tree: Tree) -> pd.DataFrame:
    """Score tests that, at equal times, the share that has entered a state does not depend on the cluster's size.

    Here x is log2 of the size, and the weights are one over the size, whatever the fit's are. The estimate is the slope
    from least squares of the clusters' mean residuals on their mean x - m(t): the change when the size doubles.
    """
    size = varying_sizes(units)[units.cluster]
    units = units.weighted(1 / size)
    doublings = units.sum_by_cluster(_less_time(units, np.log2(size)[:, None]))  # a column, by cluster
    excess_in_state = units.sum_by_cluster(_residuals(units))
    excess_entered = excess_in_state @ direct.includes(units.parent)  # adds to each state all those beyond it
    terms = doublings * excess_entered[:, 1:]  # clusters by states, without the root, which all have entered
    slopes = terms.sum(axis=0) / np.square(doublings).sum()

    rows = [{"estimate": np.nan, **_hotelling(terms)._asdict()}]
    for k, slope in enumerate(slopes):
        rows.append({"estimate": slope, **_hotelling(terms[:, [k]])._asdict()})
    return pd.DataFrame(rows, pd.Index(["any state", *tree.names[1:]], name="entered", tupleize_cols=False))


def varying_sizes(units: Units) -> np.ndarray:
    """Each cluster's number of units. Refuses clusters that all have the same size."""
    sizes = np.bincount(units.cluster)
    if sizes.min() == sizes.max():
        raise ValueError("Every cluster has the same size, so size cannot be informative.")
    return sizes


def _hotelling(terms: np.ndarray) -> ScoreTest:
    """The test that ``terms``, clusters by scores, have mean 0. A score that is only rounding error is not counted."""
    is_rounding = np.linalg.norm(terms, axis=0) < _ROUNDING
    return score_test(np.where(is_rounding, 0, terms), correction="hotelling")


def _main_effect(covariate: Covariate) -> np.ndarray:
    """Columns with a row per unit: an indicator of each level but the first, or the ranks of a number."""
    if covariate.h is None:
        indicators = np.eye(len(covariate.levels))[covariate.x]
        return indicators[:, 1:]
    ranks = _centred_ranks(covariate.values)
    if covariate.of_cluster:
        ranks = ranks[covariate.units.cluster]
    return ranks[:, None]


def _centred_ranks(values: np.ndarray) -> np.ndarray:
    """The ranks, scaled to lie between -1/2 and 1/2."""
    return (rankdata(values) - 0.5) / len(values) - 0.5


def _residuals(units: Units) -> np.ndarray:
    """Units by states: whether the unit is in the state, less the marginal chance of that at its time."""
    is_in_state = np.eye(units.n_states)[units.state]
    chance_by_point = units.pilot(units.inspections.points)
    return is_in_state - chance_by_point[units.inspections.point]


def _less_time(units: Units, x: np.ndarray) -> np.ndarray:
    """Each column of ``x``, which has a row per unit, less its local average among the units of like time."""
    mean_by_point = units.local_mean(x, units.pilot_bandwidth, units.coarse.points)
    return x - mean_by_point[units.coarse.point]
