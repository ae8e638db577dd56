"""Each subject's scores of terms that a joint model leaves out, and the test of whether they average to zero.

A score test asks whether the likelihood would rise if a further coefficient were freed from 0, and so needs no refit.
A term f(t) in the log rate has the score sum(f(t) * d loglik / d log rate) over a subject's time nodes. A term f in a
marker's mean has a score proportional to sum(f * residual) over their readings. A bend or a drift is a function of the
rank of time, so that its test does not depend on units or on a few late times.

These tests go beyond the chapter. The *time nodes* are those of its step 4, and a *residual* is a reading less the
subject's expected path given all their data, or NaN for a blank. Markers are numbered k from 0, and ``who`` is the
subject's number for each reading or node. Each array of scores is subjects by terms.
"""

from typing import NamedTuple

import numpy as np

from nonignorable._data.sums import sum_by_subject
from nonignorable._inference.scores import score_test
from nonignorable.joint.fitting import prediction
from nonignorable.joint.fitting.analysis import Analysis
from nonignorable.joint.fitting.fitted import Fitted

#: The p below which each test fails, so that together they fail a right model about once in forty.
SIZE = 0.004
#: With fewer events, the scores of a changing effect are so skewed that their test rejects far too often, and a spline
#: moves the effects by chance alone.
MANY_EVENTS = 60
_FEWEST_BEARING = 10  # Events that bear on a covariate's drift, for the same reason.
_FEWEST_RESIDUAL_DF = 5  # Subjects beyond the number of parameters, below which there is no test. It is a judgement.
_RANK_KNOTS = 9  # A rank is interpolated between the octiles.
_NEGLIGIBLE_SQUARE = 1e-12  # What is left of a column of length 1, when that is only rounding.


class SurvivalScores(NamedTuple):
    """Subjects by the terms that the survival model leaves out."""

    bends: np.ndarray  #: two in each cause's baseline
    drifts: np.ndarray  #: a trend over time in each of its effects


def p_value(omitted: np.ndarray, fitted: np.ndarray) -> float:
    """Hotelling's test that the ``omitted`` scores have mean 0, allowing for those of the ``fitted`` parameters.

    It is NaN if the data are too few, or if the omitted terms add nothing to the model's.
    """
    if not omitted.size:
        return np.nan
    return score_test(omitted, fitted, correction="hotelling", fewest_residual_df=_FEWEST_RESIDUAL_DF).p


def of_survival(analysis: Analysis, fitted: Fitted) -> SurvivalScores:
    """The scores of terms in the rank of time among each cause's events.

    For each cause, ``nodes.level`` is d loglik / d log rate at each time node, and ``nodes.time`` counts from the
    model's origin. ``nodes.association`` has a row for each of the markers' effects: each node's share of its score.
    """
    n = len(analysis.end)
    centred_z = analysis.z - analysis.z.mean(axis=0)
    bends = []
    drifts = []
    for cause, nodes in enumerate(fitted.increments(), start=1):
        has_event = analysis.cause == cause
        rank = _centred_rank(nodes.time, among=analysis.end[has_event] - analysis.origin)
        linear = sum_by_subject(nodes.level * rank, nodes.who, n)
        quadratic = sum_by_subject(nodes.level * rank**2, nodes.who, n)
        bends += [linear, quadratic]
        if has_event.sum() >= MANY_EVENTS:
            # A covariate is constant in time, so the score of covariate * rank is the covariate times that of rank.
            drifts += [linear * column for column in centred_z.T if _is_widely_shared(column[has_event])]
            drifts += [sum_by_subject(association * rank, nodes.who, n) for association in nodes.association]
    # Unlike column_stack, reshape takes an empty list.
    return SurvivalScores(np.reshape(bends, (-1, n)).T, np.reshape(drifts, (-1, n)).T)


def of_shape(analysis: Analysis, fitted: Fitted, k: int) -> np.ndarray:
    """The scores of a cubic in the rank of time, in the mean of marker ``k``."""
    time = analysis.histories.time
    rank = _centred_rank(time, among=time)
    return _in_mean(analysis, fitted, k, np.column_stack([rank, rank**2, rank**3]))


def of_covariates(analysis: Analysis, fitted: Fitted, k: int) -> np.ndarray:
    """The scores of the survival model's covariates and their products with time, in the mean of marker ``k``."""
    people = analysis.histories
    centred_z = (analysis.z - analysis.z.mean(axis=0))[people.who]
    centred_time = people.time - people.time.mean()
    return _in_mean(analysis, fitted, k, np.hstack([centred_z, centred_z * centred_time[:, None]]))


def of_serial_correlation(analysis: Analysis, fitted: Fitted, k: int, covariances: np.ndarray) -> np.ndarray:
    """The score of a correlation between neighbouring errors, which is their expected product given all the data.

    ``covariances`` is subjects by q by q: the covariance C of all the markers' q random effects, given all the data.
    """
    marker = analysis.markers[k]
    residuals = prediction.marker_residuals(analysis, fitted, k)
    seen = np.flatnonzero(~np.isnan(residuals))
    who = analysis.histories.who
    are_neighbours = who[seen[1:]] == who[seen[:-1]]
    earlier = seen[:-1][are_neighbours]
    later = seen[1:][are_neighbours]

    # The residuals are from the expected path. What is unknown of the path adds the covariance of its two values.
    w = marker.x @ marker.random  # visits by this marker's random terms
    own = prediction.effects_of(analysis, k)  # Their slice among the q.
    covariance_by_pair = covariances[:, own, own][who[later]]
    # For each pair j of neighbours, w_later' C w_earlier. The indices a and b run over the random terms.
    path_covariance = np.einsum("ja,jab,jb->j", w[later], covariance_by_pair, w[earlier])
    products = residuals[later] * residuals[earlier] + path_covariance
    return sum_by_subject(products[:, None], who[later], len(analysis.end))


def _is_widely_shared(values: np.ndarray) -> bool:
    """Whether many of the values share in their sum of squares, as the few events of a small site do not.

    With s the squares, (sum of s)**2 / (sum of s**2) is the effective number of values, as for a set of weights.
    """
    squares = values**2
    return bool(squares.sum() ** 2 >= _FEWEST_BEARING * (squares**2).sum())


def _in_mean(analysis: Analysis, fitted: Fitted, k: int, columns: np.ndarray) -> np.ndarray:
    """The scores of further columns in the mean of marker ``k``'s readings."""
    residuals = prediction.marker_residuals(analysis, fitted, k)
    seen = ~np.isnan(residuals)
    new_columns = _beyond(columns[seen], present=analysis.markers[k].x[seen])
    return sum_by_subject(new_columns * residuals[seen, None], analysis.histories.who[seen], len(analysis.end))


def _centred_rank(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Roughly the share of ``among`` that is below each value, less a half. It is continuous, and has no units."""
    ordered = np.sort(among)
    knots = np.unique(ordered[np.linspace(0, len(ordered) - 1, _RANK_KNOTS).astype(int)])
    n_below = np.searchsorted(ordered, knots)
    n_up_to = np.searchsorted(ordered, knots, side="right")
    shares = (n_below + n_up_to) / 2 / len(ordered)  # Ties count as half below.
    return np.interp(values, knots, shares - 0.5)


def _beyond(columns: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span what these add to those that are ``present``."""
    lengths = np.linalg.norm(columns, axis=0)
    scaled = columns / np.where(lengths > 0, lengths, 1)
    basis = np.linalg.qr(present).Q
    added = scaled - basis @ (basis.T @ scaled)
    # The columns of added @ axes are at right angles, and their squared lengths are the eigenvalues.
    squares, axes = np.linalg.eigh(added.T @ added)
    is_new = squares > _NEGLIGIBLE_SQUARE
    return added @ (axes[:, is_new] / np.sqrt(squares[is_new]))
