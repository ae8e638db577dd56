"""Do subjects differ in their trend? A refit with a random slope decides, and a cheap screen spares most fits that.

A random slope shows in two ways. Subjects' trends scatter more than chance explains, which is the slope's variance. Or
their trends go with their levels, which is its covariance with the intercept. Each of the three screens tests both.

The screens go beyond the chapter, whose assumption 4 they test. A subject's *level* is their random intercept, or a
stand-in for it such as their mean. In the normal and conditional screens, ``trend`` holds each subject's score T for a
slope of their own. Without a random slope T has mean 0 and a known ``variance`` v, so the *scatter* is the sum of
T^2 - v over its standard error. Selection *reads* the outcomes that z depends on, which the sampling distorts.

A `Fitted` is an ``analysis``, which is a model with its data, and the ``solution`` that ``run`` found for it. The data
have a row for each visit: ``rows.subject`` is each row's subject, and subject i has the rows from ``rows.starts[i]`` up
to ``starts[i + 1]``. ``fixed`` and ``random`` are the chapter's x and w, each with ``names`` and a ``matrix`` by row
and term. That matrix is *whitened*, or made orthogonal, and the solution's ``theta`` (beta, the entries of L, and any
noise parameter) is on its scale. A conditional or marginal fit has no ``random``. ``strata`` is the design, if there is
one, and ``summaries`` says what selection reads, if the likelihood is corrected for it.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr

from nonignorable._data.sums import sum_by_subject
from nonignorable._errors import p_text
from nonignorable._inference.checks import Check
from nonignorable._inference.scores import score_test
from nonignorable.sampling.fitting.analysis import Analysis
from nonignorable.sampling.fitting.discrete_likelihoods import blocks
from nonignorable.sampling.fitting.families import Discrete
from nonignorable.sampling.fitting.fitted import Fitted, UnreadRows, run
from nonignorable.sampling.fitting.remedies import Repair, as_mixed, by_larger_model, failed, passed, refit_with
from nonignorable.sampling.fitting.terms import Whitened, in_formula
from nonignorable.sampling.maths import conditional, marginal, mixed, normal
from nonignorable.sampling.maths.correction import log_probabilities

_SIZE = 0.01  # of the test, and of the screens for binary outcomes and counts; see checks.py
_NORMAL_SCREEN_SIZE = 0.1  # larger, since that screen gives up whatever selection reads, and so has less power
_NO_TREND_LEFT = 1e-9  # a share of time's sum of squares that is only rounding
_ADDED_TO_MEAN = 0.1  # keeps the log of a subject's mean finite when they have no events. A judgement
_CANNOT_TELL = 0.0  # the p-value of a screen that must leave the decision to the refit


class SlopeTest(NamedTuple):
    """Twice the gain in log-likelihood, and its p-value."""

    statistic: float
    p: float


def slope_test(without: Fitted, with_slope: Fitted) -> SlopeTest:
    """The likelihood-ratio test for a second random term."""
    statistic = with_slope.gain_over(without)  # NaN unless both fits have a likelihood, and reached its maximum
    return SlopeTest(statistic, _p_on_boundary(statistic))


def one_trend(fitted: Fitted) -> Iterator[Check]:
    """The check, if the model has no random slope. That of a conditional fit compares two mixed models."""
    analysis = fitted.analysis
    has_other_random_terms = analysis.random is not None and analysis.random.names != ("Intercept",)
    if has_other_random_terms or analysis.n_visits.max() < 2:
        return
    name = "subjects share one trend (p for a random slope)"
    p = _screen(fitted)
    screen_size = _SIZE if isinstance(analysis.family, Discrete) else _NORMAL_SCREEN_SIZE
    if p >= screen_size:
        yield passed(name, p)
        return

    # The fit with a random intercept alone. ``as_mixed`` gives the arguments of ``update`` that make a fit a mixed one.
    without = fitted if analysis.random else refit_with(as_mixed(analysis), fitted)
    if without is None and p == _CANNOT_TELL:
        return
    repair = Repair()  # the remedy to offer, and how far it moves the coefficients. So far there is none
    if without is not None:  # otherwise no mixed model can be fitted, and the screen's verdict stands
        with_slope = run(_with_random_slope(without.analysis))
        p = slope_test(without, with_slope).p
        repair = by_larger_model(_remedy(analysis), with_slope, fitted)
    if np.isnan(p) or p >= _SIZE:
        yield passed(name, p)
        return
    harm = "standard errors too small"
    if analysis.strata:
        harm += ", and the correction for sampling wrong"
    advice = (
        f"Subjects differ in their trend over {analysis.time!r} ({p_text(p)}), and the model has no random slope. That "
        f"makes {harm}."
    )
    yield failed(name, p, advice, repair)


def _with_random_slope(analysis: Analysis) -> Analysis:
    w = np.column_stack([np.ones(len(analysis.times)), analysis.times])
    return replace(analysis, random=Whitened.of(w, ("Intercept", str(analysis.time))))


def _remedy(analysis: Analysis) -> dict[str, str] | None:
    """The arguments of ``update`` that add a random slope on time."""
    if not isinstance(analysis.time, str):  # no formula can name such a column
        return None
    return {**as_mixed(analysis), "random": f"1 + {in_formula(analysis.time)}"}


def _screen(fitted: Fitted) -> float:
    """The p-value of the screen that suits the fit."""
    family = fitted.analysis.family
    if not isinstance(family, Discrete):
        return _normal_screen(fitted)
    if fitted.analysis.random:
        return _mixed_screen(fitted, family)
    return _conditional_screen(fitted, family)


def _normal_screen(fitted: Fitted) -> float:
    """Take each subject's trend at right angles to their level and to all that selection reads.

    Without a random slope that trend is pure noise, whatever the design.
    """
    analysis = fitted.analysis
    solution = fitted.solution
    rows = analysis.rows
    # The search divided the outcome by ``unit``, and theta ends with the log of sigma on that scale.
    sigma = solution.unit * np.exp(solution.theta[-1])
    residual = (analysis.y - analysis.offset - analysis.fixed.matrix @ solution.whitened_beta) / sigma

    # Each direction is a weight for every row. The contrast is what is left of time, subject by subject, after a
    # regression on them. Then T is the sum of contrast times residual, and v the sum of the contrast's squares.
    directions = [np.ones(len(rows))]
    if analysis.summaries:
        directions.append(analysis.summaries.weights)  # a column for each weighted sum that is read, such as mean(y)
    if analysis.given_first_outcome:  # a conditional fit that conditions on y1 as well as the total
        directions.append(rows.is_first)
    set_aside = np.column_stack(directions)
    t = _time_since_first_visit(analysis)
    no_terms = np.empty((len(rows), 0))
    # Its ``basis`` is the directions, made orthonormal within each subject, by row and direction. Its ``y`` holds the
    # coefficients of time on them, by subject and direction.
    projection = normal.project(set_aside, x=no_terms, w=no_terms, y=t, starts=rows.starts)
    fitted_time = (projection.basis * projection.y[rows.subject]).sum(axis=1)
    contrast = t - fitted_time

    variance = sum_by_subject(contrast**2, rows.subject, rows.n_subjects)
    if variance.sum() < _NO_TREND_LEFT * (t @ t):  # selection reads the trend itself
        return _CANNOT_TELL
    trend = _less_common_trend(sum_by_subject(contrast * residual, rows.subject, rows.n_subjects), variance)
    scatter = (trend**2 - variance).sum() / np.sqrt(2 * variance @ variance)  # a normal T has Var(T^2) = 2 v^2
    return _combined_p(scatter, _trend_with_level(trend, variance, level=_mean_outcomes(analysis)))


def _mixed_screen(fitted: Fitted, family: Discrete) -> float:
    """The score test of the slope's covariance with the intercept, and of its variance.

    Those scores are second derivatives of f, divided by f, for shifts in a subject's level and trend. Taking them given
    the outcomes that selection reads frees them of the design, and means subtracting the scores of those outcomes
    alone. We have the derivatives of log f, and use f'' / f = (log f)'' + (log f)' (log f)'.
    """
    analysis = fitted.analysis
    assert analysis.random
    w = analysis.random.matrix
    t = _time_since_first_visit(analysis)
    # Three terms go in front of the model's own: the two shifts, whose coefficients are 0, and the offset.
    x = np.column_stack([np.ones(len(t)), t / t.std(), analysis.offset, analysis.fixed.matrix])
    parameters = np.append([0, 0, 1], fitted.solution.theta)
    level = 0  # these three are positions among the parameters
    trend = 1
    theta = slice(3, None)

    def scores_of(rows: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """By subject: the scores for theta, for the covariance and for the variance, from these rows alone."""
        # The derivatives of each subject's log f in the parameters. ``blocks`` only packs the data for the integral.
        _, score, hessian = mixed.each_subject(parameters, blocks(family, x[rows], w[rows], analysis.y[rows], starts))
        for_covariance = hessian[:, level, trend] + score[:, level] * score[:, trend]
        for_variance = hessian[:, trend, trend] + score[:, trend] ** 2
        return np.column_stack([score[:, theta], for_covariance, for_variance])

    scores = scores_of(np.arange(len(t)), analysis.rows.starts)
    read = analysis.summaries
    # ``single_rows`` has the rows that first(y) and at(y, 3) name: a line of ``n_single`` for each subject.
    if read and read.n_single > 0:
        starts_of_read = read.n_single * np.arange(analysis.rows.n_subjects + 1)  # each subject has n_single such rows
        scores -= scores_of(read.single_rows.ravel(), starts_of_read)
    if not np.isfinite(scores).all():
        return _CANNOT_TELL

    # A variance cannot be negative, so its score counts only if what the other scores leave of it points upwards.
    for_theta = scores[:, :-2]
    all_but_variance = scores[:, :-1]
    for_variance = scores[:, -1]
    coefficients, *_ = np.linalg.lstsq(all_but_variance, for_variance, rcond=None)
    points_upwards = (for_variance - all_but_variance @ coefficients).sum() > 0
    tested = scores[:, -2:] if points_upwards else scores[:, -2:-1]
    test = score_test(omitted=tested, fitted=for_theta)  # which allows for theta's having been estimated
    return _p_on_boundary(test.statistic)


def _conditional_screen(fitted: Fitted, family: Discrete) -> float:
    """Given their totals, are subjects' events earlier or later than chance explains?

    Here T is the subject's sum of y t less its mean given their total, and v is its variance given their total.
    """
    analysis = fitted.analysis
    # It has the indices of the ``rows``, the ``subjects`` who have any, where each subject ``starts`` among these rows,
    # and the rows' linear predictor ``eta``.
    usable = _rows_for_conditional_screen(fitted)
    if len(usable.rows) == len(usable.subjects):  # nobody has two such rows
        return 1.0
    first_places = usable.starts[:-1]
    y = analysis.y[usable.rows]
    t = analysis.times[usable.rows]
    t = t - t[first_places].repeat(np.diff(usable.starts))  # time since the subject's first usable row
    mean, variance = conditional.moments(usable.eta, t, y, usable.starts, family.poisson)
    if not variance.sum() > 0:
        return 1.0

    trend = _less_common_trend(np.add.reduceat(y * t, first_places) - mean, variance)
    excess = trend**2 - variance
    # The variance of the total excess is the smaller of two estimates: the observed one, and that for normal trends.
    with np.errstate(invalid="ignore", divide="ignore"):  # where everyone is alike
        scatter = excess.sum() / np.sqrt(min(excess @ excess, 2 * variance @ variance))
    level = np.log(_ADDED_TO_MEAN + _mean_outcomes(analysis))[usable.subjects]
    return _combined_p(scatter, _trend_with_level(trend, variance, level))


def _rows_for_conditional_screen(fitted: Fitted) -> UnreadRows:
    """The rows that selection does not read, or all of them if it reads a single binary outcome.

    In that case sampling only adds kappa to the log odds at one visit, as the chapter's "Step 3" shows.
    """
    analysis = fitted.analysis
    selection = analysis.selection  # the chapter's referral model, if the fit has one
    # ``by_pattern`` has its terms by subject, pattern and term. A *pattern* is one possible value of what is read, and
    # only a single binary outcome has just two.
    if selection is None or analysis.strata is None or selection.by_pattern.shape[1] != 2:
        return fitted.unread()
    # Each group of subjects has a sampling rate for each value of z. These three arrays are by value of z and subject.
    rates = analysis.strata.rates[analysis.strata.group].T
    r1 = np.exp(log_probabilities(fitted.solution.gamma, selection.by_pattern[:, 0]))  # the first pattern is y = 1
    r0 = np.exp(log_probabilities(fitted.solution.gamma, selection.by_pattern[:, 1]))
    without_design = fitted._replace(analysis=analysis.standard())  # the same estimates, but no row counts as read
    all_rows = without_design.unread()
    kappa = marginal.offset(r0, r1, rates)  # by subject
    row_that_is_read = selection.summaries.single_rows[:, 0]  # by subject
    all_rows.eta[row_that_is_read] += kappa
    return all_rows


def _time_since_first_visit(analysis: Analysis) -> np.ndarray:
    own_first_row = analysis.rows.starts[analysis.rows.subject]
    return analysis.times - analysis.times[own_first_row]


def _mean_outcomes(analysis: Analysis) -> np.ndarray:
    return sum_by_subject(analysis.y, analysis.rows.subject, analysis.rows.n_subjects) / analysis.n_visits


def _less_common_trend(trend: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Subjects' scores for a trend, less what one trend for everybody would explain."""
    return trend - variance * trend.sum() / variance.sum()


def _trend_with_level(trend: np.ndarray, variance: np.ndarray, level: np.ndarray) -> float:
    """The z statistic for subjects' trends going with their levels. It is NaN if everyone has the same level."""
    centred = level - level @ variance / variance.sum()
    with np.errstate(invalid="ignore", divide="ignore"):
        return centred @ trend / np.sqrt(centred**2 @ variance)


def _combined_p(scatter: float, trend_with_level: float) -> float:
    """Bonferroni's bound for two z statistics, of which the first is one-sided. One that is NaN is left out."""
    p_scatter = ndtr(-scatter)
    p_with_level = 2 * ndtr(-abs(trend_with_level))
    return float(np.nanmin([1, 2 * p_scatter, 2 * p_with_level]))


def _p_on_boundary(statistic: float) -> float:
    """A variance of 0 is on a boundary, so the reference is an equal mixture of chi-squares on 1 and 2 degrees."""
    return float(chdtrc([1, 2], statistic).mean())
