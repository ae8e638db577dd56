"""Checks of each marker's model: wild readings, and terms that its formula leaves out.

Each yields rows of ``check()``. The `Reported` that they take holds the analysis and its fit, and measures a failed
row's *move*: how far its remedy shifts the reported estimates, in standard errors. A failure warns if its move is
large, or if the row says that the answer is ``at_risk``. Markers are numbered k, from 0.

A *score test* needs no refit. It takes each subject's score for a term that is left out, which is the slope of their
log-likelihood in its coefficient at 0. If the model is right, those have mean 0. See `score_tests`.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from nonignorable._errors import listing
from nonignorable._inference.checks import Check, check
from nonignorable.joint.fitting import prediction, remedies, score_tests
from nonignorable.joint.fitting.analysis import Analysis
from nonignorable.joint.fitting.fitted import Fitted
from nonignorable.joint.fitting.moves import Reported

#: In standard deviations. One such reading distorts the variances, and through them every forecast.
BLUNDER = 10


class _Omission(NamedTuple):
    """Something that a marker's model may leave out."""

    name: str  #: of the row in ``check()``
    advice: str
    scores: np.ndarray  #: subjects by the terms that are left out
    remedy: Callable[[Analysis, int], remedies.Remedy | None]  #: from the analysis and the marker's number


def omitted_terms(reported: Reported) -> Iterator[Check]:
    """A score test of each omission from each marker, unless the data are too few to make it."""
    analysis = reported.analysis
    fitted = reported.fitted
    size = score_tests.SIZE / len(analysis.markers)  # The markers share one test's chance of a false alarm.
    covariances = fitted.effect_covariances()  # By subject: of their random effects, given all their data.
    for k in range(len(analysis.markers)):
        for omission in _omissions(analysis, fitted, k, covariances):
            p = score_tests.p_value(omission.scores, fitted.scores)
            if np.isnan(p):
                continue
            row = check(omission.name, p, p >= size, omission.advice)
            if not row.passed:
                row = reported.with_move(row, omission.remedy(analysis, k), omission.scores)
            yield row


def _omissions(analysis: Analysis, fitted: Fitted, k: int, covariances: np.ndarray) -> Iterator[_Omission]:
    marker = analysis.markers[k].name
    yield _Omission(
        name=f"the path of {marker} has the right shape (p)",
        advice=(
            f"The mean of {marker!r} does not have the formula's shape in {analysis.time!r}, and a wrong path can bias "
            "its effect. Plot residuals() against time to see where."
        ),
        scores=score_tests.of_shape(analysis, fitted, k),
        remedy=remedies.bent_mean,
    )
    yield _Omission(
        name=f"the errors of {marker} are independent (p)",
        advice=(
            f"Neighbouring errors of {marker!r} are related, so each subject's path moves in ways that the random "
            "terms cannot follow."
        ),
        scores=score_tests.of_serial_correlation(analysis, fitted, k, covariances),
        remedy=remedies.more_random_terms,
    )
    yield _Omission(
        name=f"the path of {marker} needs no further covariate (p)",
        advice=(
            f"The covariates bear on the path of {marker!r}, and its formula leaves that out, so each path is drawn "
            "towards the wrong mean."
        ),
        scores=score_tests.of_covariates(analysis, fitted, k),
        remedy=remedies.covariates_in_path,
    )


def no_wild_readings(reported: Reported, k: int) -> Check:
    """Whether every reading of marker ``k`` is as near to its fitted path as normal errors allow.

    The move is to a fit without the wild readings. No remedy leaves them out, since only their owner can judge.
    """
    analysis = reported.analysis
    people = analysis.histories
    marker = analysis.markers[k].name
    distances = _distances(analysis, reported.fitted, k)
    chance_in_each_tail = score_tests.SIZE / 2 / len(distances)  # All the visits share one chance of a false alarm.
    bonferroni_limit = -ndtri(chance_in_each_tail)
    is_wild = distances > bonferroni_limit
    worst = int(distances.argmax())

    readings = "1 wild reading" if is_wild.sum() == 1 else f"{is_wild.sum():,} wild readings"
    subject = listing(analysis.rows.ids[people.who[[worst]]])
    advice = (
        f"The marker {marker!r} has {readings}, and the model takes its errors to be normal. The worst is "
        f"{distances[worst]:.1f} standard deviations from its fit, for subject {subject} at {analysis.time} = "
        f"{people.time[worst]:g}. Correct or remove any that is a mistake. If the marker is skewed, model a transform "
        "of it, such as its log."
    )
    move = None
    if is_wild.any() and not reported.fitted.problems:
        refit = reported.refit(_without_readings(analysis, k, is_wild), key=f"without the wild readings of {marker}")
        move = refit.move if refit else None
    name = f"no reading of {marker} is wild (largest, in standard deviations)"
    at_risk = move is None or distances[worst] > BLUNDER
    return check(name, distances[worst], not is_wild.any(), advice, move=move, at_risk=at_risk)


def _distances(analysis: Analysis, fitted: Fitted, k: int) -> np.ndarray:
    """By visit, how far the reading of marker ``k`` is from its fit, in standard deviations. A blank reading gets 0.

    That is the residual from the subject's own path, over sigma. But the path follows a subject's only reading, so if
    that is wild it shows in the random effects instead. A first visit therefore gets the larger of its residual and its
    *departure*: the gap w(t)'b there between the subject's path and the mean path, over sqrt(mean gap**2 + sigma**2).
    """
    first_rows = analysis.rows.starts[:-1]
    with np.errstate(all="ignore"):
        error_variance = prediction.error_variances(analysis, fitted)[k]
        distances = np.abs(prediction.marker_residuals(analysis, fitted, k)) / np.sqrt(error_variance)

        own = prediction.coefficients(analysis, fitted, k, analysis.histories.who[first_rows])
        mean = prediction.coefficients(analysis, fitted, k)
        terms_at_first_visit = analysis.markers[k].x[first_rows]
        gaps = (terms_at_first_visit * (own - mean)).sum(axis=1)
        departures = np.abs(gaps) / np.sqrt(np.mean(gaps**2) + error_variance)
    distances[first_rows] = np.fmax(distances[first_rows], departures)
    return np.nan_to_num(distances)


def _without_readings(analysis: Analysis, k: int, is_dropped: np.ndarray) -> Analysis:
    """The analysis with these readings of marker ``k`` blank, and without any visit that then has none.

    Its ``rows`` still have every visit, so it serves for a refit and not for a result.
    """
    people = analysis.histories
    y = people.y.copy()
    y[is_dropped, k] = np.nan
    kept = ~np.isnan(y).all(axis=1)
    histories = people._replace(who=people.who[kept], time=people.time[kept], y=y[kept])
    markers = tuple(replace(marker, x=marker.x[kept]) for marker in analysis.markers)
    return replace(analysis, histories=histories, markers=markers)
