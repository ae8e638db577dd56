"""Measures of how subjects' visits differ, and a test of whether the latest outcome predicts the next visit.

A row's *visit number* is its place among its subject's rows. Every row is compared with the others of its number, so a
schedule that all subjects share counts for nothing here. ``follow_up.py`` makes checks of these.

This goes beyond the chapter, whose assumption 5 it tests. A *gap*, or wait, is the time from a visit to the next.

An `Analysis` is a model with its data, which have one row for each visit. A subject's rows are together, in time order.
``rows.subject`` numbers each row's subject from 0, and ``rows.starts[i]`` is subject i's first row. The *latest*
outcome at a row is that row's own.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.special import chdtrc, log_expit, logit

from nonignorable._data.sums import sum_by_subject
from nonignorable._inference.scores import score_test
from nonignorable.sampling.fitting.analysis import Analysis
from nonignorable.sampling.fitting.families import Counts
from nonignorable.sampling.maths.correction import multinomial
from nonignorable.sampling.maths.newton import maximise

_SAME_GAP = 1e-6  # gaps that differ by less than this share of the usual one are one, but for rounding
_COLLINEAR = 1e-9  # a direction this much shorter than the longest is only rounding
_TOLERANCE = 1e-4  # of a regression that serves only for a test, whose statistic needs few digits


class Attendance(NamedTuple):
    """Whether the latest outcome predicts dropping out, or the wait until the next visit."""

    p: float  #: NaN if all subjects have the same visits
    weights: np.ndarray  #: by row: weights that undo whatever it predicts


class _Regression(NamedTuple):
    """One of the two parts of `Attendance`."""

    chi_square: float  #: on one degree of freedom
    weights: np.ndarray


def later_visits(analysis: Analysis) -> dict[str, np.ndarray]:
    """Three columns that say what followed each row, each less its mean at that visit number."""
    number = _visit_numbers(analysis)
    is_last = _is_last(analysis)
    n_visits = analysis.n_visits[analysis.rows.subject]
    return {
        "last visit": is_last - _mean_at_visit_number(is_last, number),
        "visits in all": n_visits - _mean_at_visit_number(n_visits, number),
        "gap to the next visit": _extra_gaps(analysis),
    }


def attendance(analysis: Analysis) -> Attendance:
    """Test the latest outcome in two regressions, of dropping out and of the next wait, beside the model's terms.

    Each regression that the data allow gives a chi-square on one degree of freedom, and we add them.
    """
    # Counts are skewed, so we take log(1 + y), which keeps a few large ones from deciding the test.
    latest = np.log1p(analysis.y) if isinstance(analysis.family, Counts) else analysis.y
    latest = (latest - latest.mean()) / latest.std()
    # ``fixed.matrix`` holds the outcome model's terms, by row and term. A second intercept does no harm, since each
    # regression first reduces its columns to an orthogonal basis, with `orth`.
    covariates = np.column_stack([np.ones(len(latest)), analysis.fixed.matrix])
    tried = [_dropping_out(analysis, latest, covariates), _waiting(analysis, latest, covariates)]
    regressions = [regression for regression in tried if regression is not None]
    if not regressions:
        return Attendance(np.nan, np.ones(len(latest)))
    chi_square = sum(regression.chi_square for regression in regressions)
    weights = np.prod([regression.weights for regression in regressions], axis=0)
    p = chdtrc(len(regressions), chi_square)  # the chi-square's upper tail, given its degrees of freedom
    return Attendance(float(p), weights)


def _dropping_out(analysis: Analysis, latest: np.ndarray, covariates: np.ndarray) -> _Regression | None:
    """A logistic regression of whether a visit is the last. A row's weight is 1 over the chance of staying until it."""
    is_last = _is_last(analysis)
    share_leaving = _mean_at_visit_number(is_last, _visit_numbers(analysis))
    # A visit number at which nobody leaves, or everybody does, says nothing of who leaves.
    at_risk = np.flatnonzero((share_leaving > 0) & (share_leaving < 1))
    if len(at_risk) == 0:
        return None
    usual_log_odds = logit(share_leaving[at_risk])
    stays_and_leaves = np.array([~is_last[at_risk], is_last[at_risk]], dtype=float)
    # A logistic regression is a multinomial one with two levels: here staying, which is the reference, and leaving.
    # `multinomial` gives its log-likelihood, from counts and offsets that are both by level and row.
    offset = np.array([np.zeros(len(at_risk)), usual_log_odds])

    def regress_on(columns: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood, and the fitted log odds of leaving."""
        # Orthogonal terms with a mean square of 1, which is the scale that `maximise` expects.
        terms = orth(columns[at_risk], rcond=_COLLINEAR) * np.sqrt(len(at_risk))
        loglik = partial(multinomial, terms=terms, observed=stays_and_leaves, offset=offset)
        maximum = maximise(loglik, np.zeros(terms.shape[1]), tolerance=_TOLERANCE)
        return maximum.value, usual_log_odds + terms @ maximum.x  # ``x`` holds the fitted coefficients

    loglik_without, _ = regress_on(covariates)
    loglik_with, log_odds = regress_on(np.column_stack([covariates, latest]))

    # Add up the log chances of staying after each of the subject's earlier visits. That is a running total over
    # all subjects' rows, less what it had reached at the subject's first row.
    log_staying = np.zeros(len(is_last))
    log_staying[at_risk] = log_expit(-log_odds)
    over_all_earlier_rows = log_staying.cumsum() - log_staying
    own_first_row = analysis.rows.starts[analysis.rows.subject]
    log_still_here = over_all_earlier_rows - over_all_earlier_rows[own_first_row]
    likelihood_ratio = max(0, 2 * (loglik_with - loglik_without))  # a rough search could leave it just below 0
    return _Regression(likelihood_ratio, np.exp(-log_still_here))


def _waiting(analysis: Analysis, latest: np.ndarray, covariates: np.ndarray) -> _Regression | None:
    """A linear regression of the next wait, as a share above the usual one, with a score test of its slope.

    A row's weight is the wait before it that the previous outcome predicts, over the usual wait, so that visits which
    come thick and fast count for less. We take exp(predicted share) for 1 + that share, to keep it positive.

    With U for a subject's score, the statistic is (sum of U)^2 / (sum of U^2), so a subject's waits may be correlated.
    """
    extra_gaps = _extra_gaps(analysis)
    if not extra_gaps.any():
        return None
    has_next = np.flatnonzero(~_is_last(analysis))
    basis = orth(covariates[has_next], rcond=_COLLINEAR)
    surprise = latest[has_next] - basis @ (latest[has_next] @ basis)  # what the covariates leave of the outcome
    rows = analysis.rows
    scores = sum_by_subject(surprise * extra_gaps[has_next], rows.subject[has_next], rows.n_subjects)
    if not scores.any():
        return None
    slope = scores.sum() / (surprise @ surprise)
    weights = np.ones(len(rows))
    weights[has_next + 1] = np.exp(slope * surprise)  # the weight goes to the row that ends the wait
    return _Regression(score_test(scores[:, None]).statistic, weights)


def _extra_gaps(analysis: Analysis) -> np.ndarray:
    """By what share the wait after each row was longer than usual at that visit number. It is 0 after a last visit."""
    has_next = np.flatnonzero(~_is_last(analysis))
    gap = analysis.times[has_next + 1] - analysis.times[has_next]
    excess = gap / _mean_at_visit_number(gap, _visit_numbers(analysis)[has_next]) - 1
    extra_gaps = np.zeros(len(analysis.rows))
    extra_gaps[has_next] = np.where(np.abs(excess) > _SAME_GAP, excess, 0.0)
    return extra_gaps


def _visit_numbers(analysis: Analysis) -> np.ndarray:
    """By row, counting from 0."""
    rows = analysis.rows
    return np.arange(len(rows)) - rows.starts[rows.subject]


def _is_last(analysis: Analysis) -> np.ndarray:
    """A row is its subject's last if the next row is another subject's first, or there is no next."""
    return np.append(analysis.rows.is_first[1:], True)


def _mean_at_visit_number(values: np.ndarray, number: np.ndarray) -> np.ndarray:
    """For each value, the mean of all that have its visit ``number``."""
    means = np.bincount(number, weights=values) / np.bincount(number)
    return means[number]
