r"""The Andersen-Gill model of visits, and the inverse-intensity weights that it gives.

The intensity is :math:`\lambda_0(t) \exp(h(t)'\alpha)`, equation 2 of Sun, Peng, Manatunga and Marcus (2016),
Biometrics 72:64, fitted by partial likelihood (Andersen and Gill, 1982) with Breslow's rule for ties, as
``coxph(..., ties="breslow")`` does. This is step 3 of the chapter's estimator.

The data are intervals (start, stop] over which the terms are constant. ``h`` is intervals by terms, and ``alpha`` has
a coefficient for each term. ``m`` says how many times each interval counts: once in the data, and in a bootstrap as
often as its subject was drawn. ``counts`` holds an ``m`` for each of many resamples.

This file runs alone, with NumPy and numba. MIT licence, copyright 2026 The nonignorable developers.

>>> start = np.array([0.0, 1, 0, 2, 0])
>>> stop = np.array([1.0, 3, 2, 3, 3])
>>> visit = np.array([True, False, True, False, False])
>>> data = intervals(start, stop, visit, h=np.array([[1.0], [1], [0], [0], [0]]))
>>> once = np.ones(5)
>>> alpha, converged = maximise(data, once, start=np.zeros(1))
>>> np.exp(alpha).round(4).tolist(), weights(data, once, alpha).round(4).tolist()
([2.0], [0.7071, 1.4142])
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit
from numba.extending import register_jitable

_CACHE = __name__.startswith("nonignorable.")  # a cache is tied to the name of its module, so a copy keeps none
_kernel = njit(cache=_CACHE, nogil=True, error_model="numpy")
_inside_kernel = register_jitable(error_model="numpy")  # for what only a kernel calls

# Newton's method. Each value is a judgement, for terms with a spread of about 1.
_MOST_ITERATIONS = 25
_MOST_HALVINGS = 20
_LONGEST_STEP = 2
_LAST_STEP = 1e-4  # convergence is quadratic, so a step this short leaves an error near 1e-8
_LARGEST_ALPHA = 12  # a rate ratio of 160,000 for one standard deviation, which only separation gives
_LEAST_INFORMATION = 1e-9  # in any direction
_ROUNDING = 1e-12  # a relative fall in the log-likelihood that is no fall


class Intervals(NamedTuple):
    """Intervals at risk of a visit. Build them with `intervals`."""

    enters: np.ndarray  #: among the distinct visit times, the first at which the interval is at risk
    leaves: np.ndarray  #: and one past the last
    visits: np.ndarray  #: the intervals that end in a visit
    h: np.ndarray  #: intervals by terms, less the mean over visits
    n_times: int


class Likelihood(NamedTuple):
    """The log partial likelihood at one alpha, with its first derivative and minus its second."""

    loglik: float
    score: np.ndarray
    information: np.ndarray


class Maximum(NamedTuple):
    """Where Newton's method stopped."""

    alpha: np.ndarray
    converged: bool


class _Likelihoods(NamedTuple):
    """The fields of `Likelihood`, each with a leading axis of resamples."""

    loglik: np.ndarray
    score: np.ndarray
    information: np.ndarray


class _RiskSets(NamedTuple):
    """What the likelihood needs to know of those at risk.

    An array by time has one place more than there are times, for the intervals that leave after the last.
    """

    rate: np.ndarray  #: by interval: the relative rate exp(h'alpha)
    total_rate: np.ndarray  #: by visit time: the sum of the rates of those at risk
    mean_h: np.ndarray  #: visit times by terms: their mean h, weighted by rate, which is the chapter's h-tilde
    n_visits: np.ndarray  #: by visit time
    baseline: np.ndarray  #: by visit time: Breslow's cumulative baseline intensity just before it


def intervals(start: np.ndarray, stop: np.ndarray, visit: np.ndarray, h: np.ndarray) -> Intervals:
    """Index the intervals by visit time. Include each subject's closing interval, which ends without a visit."""
    if not len(start) == len(stop) == len(visit) == len(h) or not np.all(start < stop):
        raise ValueError("Give each interval a start, a later stop, a visit flag and a row of h.")
    visit = np.asarray(visit, dtype=bool)  # as indices, 0s and 1s would pick the first two intervals
    h = np.asarray(h, dtype=float)  # a product of flags would be "any", and not a sum
    times = np.unique(stop[visit])
    leaves = _n_times_up_to(stop, times)
    # Most intervals start where the one before stops, so only the others need a search. The roll wraps around,
    # which is harmless, since equal times have equal indices.
    enters = np.roll(leaves, 1)
    starts_afresh = start != np.roll(stop, 1)
    enters[starts_afresh] = _n_times_up_to(start[starts_afresh], times)
    mean_over_visits = visit @ h / visit.sum()
    return Intervals(
        enters=enters,
        leaves=leaves,
        visits=np.flatnonzero(visit),
        h=np.ascontiguousarray(h - mean_over_visits),
        n_times=len(times),
    )


def detach(data: Intervals) -> Intervals:
    """The same data, with each visit moved to an empty interval of its own, after the others.

    So ``m`` must now be longer, with a count for each interval and then one for each visit. A visit's count weights
    that visit and leaves every risk set alone. The sensitivity analysis in ``fitting/tilt.py`` needs that, to count
    each visit exp(-tilt * y) times. Its *tilt* is how strongly today's outcome y is supposed to drive visiting.
    """
    after_visit = data.leaves[data.visits]
    return Intervals(
        enters=np.append(data.enters, after_visit),
        leaves=np.append(data.leaves, after_visit),
        visits=len(data.h) + np.arange(len(data.visits)),
        h=np.vstack([data.h, data.h[data.visits]]),
        n_times=data.n_times,
    )


def partial_likelihood(data: Intervals, m: np.ndarray, alpha: np.ndarray) -> Likelihood:
    """The log partial likelihood, its score and its information, counting interval i ``m[i]`` times."""
    only = _likelihoods(data, m[None], np.zeros(1, int), alpha[None], _empty_risk_sets(data))
    return Likelihood(float(only.loglik[0]), only.score[0], only.information[0])


def maximise(data: Intervals, m: np.ndarray, start: np.ndarray) -> Maximum:
    """Newton's method with step halving. It fails to converge when a term separates visits from their absence.

    ``start`` is the first alpha to try. The columns of h should have a spread of about 1.
    """
    alphas, converged = _newton(data, m[None], start)
    return Maximum(alphas[0], bool(converged[0]))


def weights(data: Intervals, m: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """The weight exp(-(h - hbar)'alpha) of each follow-up visit, where hbar is the mean of h over those visits.

    This is for a copy of this file. ``visits.fit`` does not call it: its weights have further factors, and are made by
    ``VisitModel.weights`` in ``fitting/visit_model.py``.
    """
    log_rate = data.h[data.visits] @ alpha
    visit_counts = m[data.visits]
    mean_log_rate = np.average(log_rate, weights=visit_counts) if visit_counts.any() else 0.0
    return np.exp(mean_log_rate - log_rate)


def refit(data: Intervals, counts: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Alpha for each row of interval ``counts``, for a bootstrap. It is NaN where the fit fails.

    ``start`` is one alpha for all the resamples, or has a row for each.
    """
    alphas, converged = _newton(data, counts, start)
    return np.where(converged[:, None], alphas, np.nan)


def reweigh(data: Intervals, counts: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`refit` and then `weights`, for a bootstrap of your own. Both are NaN where the fit fails."""
    alphas = refit(data, counts, start)
    v = [weights(data, m, alpha) for m, alpha in zip(counts, alphas, strict=True)]
    return alphas, np.array(v)


def score_residuals(data: Intervals, alpha: np.ndarray) -> np.ndarray:
    """`counted_residuals` with every interval counted once, for a sandwich of your own."""
    return counted_residuals(data, np.ones(len(data.h)), alpha)


def counted_residuals(data: Intervals, m: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Each interval's part of the Cox score, times its count. Summed by subject, they are the chapter's S_i.

    With h-tilde the mean of h over those at risk, weighted by their rates, it is an observed less an expected part:

        observed = h - h-tilde at the visit, if the interval ends in one
        expected = rate * (h * the integral of the baseline - the integral of h-tilde times the baseline)

    Both integrals are over the interval.
    """
    if m.shape != (len(data.h),) or alpha.shape != data.h.shape[1:]:
        raise ValueError("Give a count for each interval and a coefficient for each term.")
    data = data._replace(h=np.ascontiguousarray(data.h, dtype=float))
    m = np.ascontiguousarray(m, dtype=float)
    alpha = np.ascontiguousarray(alpha, dtype=float)
    sets = _empty_risk_sets(data)
    h_tilde_integral = np.zeros(sets.mean_h.shape)
    residuals = np.empty(data.h.shape)
    _fill_residuals(data, m, alpha, sets, h_tilde_integral, residuals)
    return residuals


def mean_at_risk(data: Intervals, m: np.ndarray) -> np.ndarray:
    """For each visit, the plain mean of ``data.h``, which is centred, over all who were at risk at its time.

    Interval i counts ``m[i]`` times.
    """
    alpha_of_equal_rates = np.zeros(data.h.shape[1])
    return _risk_sets(data, m, alpha_of_equal_rates).mean_h[_visit_times(data)]


def _n_times_up_to(limits: np.ndarray, times: np.ndarray) -> np.ndarray:
    """How many of the sorted ``times`` are at or before each limit. It is quicker to look the limits up in order."""
    order = np.argsort(limits)
    n_times = np.empty(len(limits), np.intp)
    n_times[order] = np.searchsorted(times, limits[order], side="right")
    return n_times


def _visit_times(data: Intervals) -> np.ndarray:
    """The place of each visit among the distinct visit times."""
    return data.leaves[data.visits] - 1


def _newton(data: Intervals, counts: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`maximise` for all the rows of ``counts`` at once. Returns their alphas, and whether each converged."""
    n_terms = np.shape(start)[-1]
    alphas = np.empty((len(counts), n_terms))
    alphas[:] = start
    if n_terms == 0:
        return alphas, np.ones(len(counts), bool)
    converged = np.zeros(len(counts), bool)
    running = np.arange(len(counts))  # the resamples that have neither converged nor failed
    current = _likelihoods(data, counts, running, alphas, _empty_risk_sets(data))
    for _ in range(_MOST_ITERATIONS):
        is_finite = np.isfinite(current.information[running]).all(axis=(1, 2))
        is_bounded = np.abs(alphas[running]).max(axis=1) <= _LARGEST_ALPHA
        running = running[is_finite & is_bounded]
        least_information = np.linalg.eigvalsh(current.information[running])[:, 0]
        running = running[least_information > _LEAST_INFORMATION]

        steps = np.linalg.solve(current.information[running], current.score[running, :, None])[..., 0]
        length = np.abs(steps).max(axis=1)
        steps *= (_LONGEST_STEP / np.maximum(length, _LONGEST_STEP))[:, None]
        alphas[running] += steps

        is_done = length < _LAST_STEP
        converged[running[is_done]] = True
        running = running[~is_done]
        if len(running) == 0:
            break
        _halve_until_no_worse(data, counts, running, steps[~is_done], alphas, current)
    return alphas, converged


def _halve_until_no_worse(
    data: Intervals, counts: np.ndarray, moved: np.ndarray, steps: np.ndarray, alphas: np.ndarray, current: _Likelihoods
) -> None:
    """Take back half of each step until the likelihood has not fallen. Updates ``alphas`` and ``current`` in place.

    ``moved`` lists the resamples that have just taken ``steps``, and ``current`` is from before they did.
    """
    least_allowed = current.loglik - _ROUNDING * np.abs(current.loglik)
    sets = _empty_risk_sets(data)
    for _ in range(_MOST_HALVINGS):
        trial = _likelihoods(data, counts, moved, alphas[moved], sets)
        current.loglik[moved] = trial.loglik
        current.score[moved] = trial.score
        current.information[moved] = trial.information
        is_no_worse = trial.loglik >= least_allowed[moved]  # false for NaN
        if is_no_worse.all():
            return
        moved = moved[~is_no_worse]
        steps = steps[~is_no_worse] / 2
        alphas[moved] -= steps


def _empty_risk_sets(data: Intervals) -> _RiskSets:
    n_intervals, n_terms = data.h.shape
    size = data.n_times + 1
    return _RiskSets(
        rate=np.empty(n_intervals),
        total_rate=np.empty(size),
        mean_h=np.empty((size, n_terms)),
        n_visits=np.empty(size),
        baseline=np.zeros(size),
    )


def _risk_sets(data: Intervals, m: np.ndarray, alpha: np.ndarray) -> _RiskSets:
    """The risk sets at one alpha, which working out the likelihood fills in on its way."""
    sets = _empty_risk_sets(data)
    _likelihoods(data, m[None], np.zeros(1, int), alpha[None], sets)
    return sets


def _likelihoods(
    data: Intervals, counts: np.ndarray, chosen: np.ndarray, alphas: np.ndarray, sets: _RiskSets
) -> _Likelihoods:
    """`partial_likelihood` for the ``chosen`` rows of ``counts``. ``alphas`` has a row for each of those only.

    This makes the arrays that the kernels fill in. It leaves the last resample's risk sets in ``sets``.
    """
    n_intervals, n_terms = data.h.shape
    if counts.shape[1:] != (n_intervals,) or alphas.shape != (len(chosen), n_terms):
        raise ValueError("Give a count for each interval and a coefficient for each term.")
    out = _Likelihoods(
        loglik=np.zeros(len(chosen)),
        score=np.zeros((len(chosen), n_terms)),
        information=np.zeros((len(chosen), n_terms, n_terms)),
    )
    data = data._replace(h=np.ascontiguousarray(data.h, dtype=float))
    counts = np.ascontiguousarray(counts, dtype=float)
    alphas = np.ascontiguousarray(alphas, dtype=float)
    _fill_likelihoods(data, counts, chosen, alphas, sets, out)
    return out


@_kernel
def _fill_likelihoods(
    data: Intervals, counts: np.ndarray, chosen: np.ndarray, alphas: np.ndarray, sets: _RiskSets, out: _Likelihoods
) -> None:
    """Add each resample's terms to ``out``, which starts at zero. The kernels allocate nothing, to compile quickly."""
    n_intervals, n_terms = data.h.shape
    for resample in range(len(chosen)):
        m = counts[chosen[resample]]
        alpha = alphas[resample]
        score = out.score[resample]
        information = out.information[resample]
        _fill_risk_sets(data, m, alpha, sets)

        # The numerators of the partial likelihood: the rate of whoever came.
        loglik = 0.0
        for i in data.visits:
            for a in range(n_terms):
                loglik += m[i] * data.h[i, a] * alpha[a]
                score[a] += m[i] * data.h[i, a]

        # The denominators: the total rate of those at risk.
        for time in range(data.n_times):
            n_visits = sets.n_visits[time]
            if n_visits > 0:
                loglik -= n_visits * math.log(sets.total_rate[time])
                for a in range(n_terms):
                    score[a] -= n_visits * sets.mean_h[time, a]
                    for b in range(a + 1):  # the lower triangle, which is mirrored at the end
                        information[a, b] -= n_visits * sets.mean_h[time, a] * sets.mean_h[time, b]

        # The information sums the variance of h over each visit's risk set. Its squared means were taken off above.
        # Its mean squares are quicker to add up by interval, where each counts as often as a visit was expected.
        for i in range(n_intervals):
            expected_visits = m[i] * sets.rate[i] * (sets.baseline[data.leaves[i]] - sets.baseline[data.enters[i]])
            for a in range(n_terms):
                for b in range(a + 1):
                    information[a, b] += expected_visits * data.h[i, a] * data.h[i, b]
        for a in range(n_terms):
            for b in range(a):
                information[b, a] = information[a, b]
        out.loglik[resample] = loglik


@_kernel
def _fill_residuals(
    data: Intervals, m: np.ndarray, alpha: np.ndarray, sets: _RiskSets, h_tilde_integral: np.ndarray, out: np.ndarray
) -> None:
    """`counted_residuals`. ``h_tilde_integral`` starts at zero, and gets the integral up to just before each time."""
    n_intervals, n_terms = data.h.shape
    _fill_risk_sets(data, m, alpha, sets)
    for time in range(data.n_times):
        for a in range(n_terms):
            h_tilde_integral[time + 1, a] = h_tilde_integral[time, a]
            if sets.n_visits[time] > 0:  # if the counts leave a time no visit, they may leave it nobody at risk
                baseline_step = sets.n_visits[time] / sets.total_rate[time]
                h_tilde_integral[time + 1, a] += baseline_step * sets.mean_h[time, a]

    # Minus the expected part.
    for i in range(n_intervals):
        enters = data.enters[i]
        leaves = data.leaves[i]
        baseline_within = sets.baseline[leaves] - sets.baseline[enters]
        for a in range(n_terms):
            h_tilde_integral_within = h_tilde_integral[leaves, a] - h_tilde_integral[enters, a]
            out[i, a] = -m[i] * sets.rate[i] * (data.h[i, a] * baseline_within - h_tilde_integral_within)

    # Plus the observed part.
    for i in data.visits:
        if m[i] > 0:
            for a in range(n_terms):
                out[i, a] += m[i] * (data.h[i, a] - sets.mean_h[data.leaves[i] - 1, a])


@_inside_kernel
def _fill_risk_sets(data: Intervals, m: np.ndarray, alpha: np.ndarray, sets: _RiskSets) -> None:
    """An interval is added where it enters and taken off where it leaves, so one running sum gives every risk set.

    Taking off a rate that is exp(30) times the others leaves mostly rounding error, and the search does not converge.
    """
    n_intervals, n_terms = data.h.shape
    for time in range(data.n_times + 1):
        sets.n_visits[time] = 0.0
        sets.total_rate[time] = 0.0
        for a in range(n_terms):
            sets.mean_h[time, a] = 0.0
    for i in data.visits:
        sets.n_visits[data.leaves[i] - 1] += m[i]

    # First total_rate and mean_h hold the changes, at each time, in the sums of the rate and of the rate times h.
    for i in range(n_intervals):
        enters = data.enters[i]
        leaves = data.leaves[i]
        if m[i] == 0 or enters == leaves:  # in no risk set
            sets.rate[i] = 0.0
            continue
        log_rate = 0.0
        for a in range(n_terms):
            log_rate += data.h[i, a] * alpha[a]
        rate = math.exp(log_rate)
        sets.rate[i] = rate
        counted_rate = m[i] * rate
        sets.total_rate[enters] += counted_rate
        sets.total_rate[leaves] -= counted_rate
        for a in range(n_terms):
            counted_h = counted_rate * data.h[i, a]
            sets.mean_h[enters, a] += counted_h
            sets.mean_h[leaves, a] -= counted_h

    # Then each time passes its sums on to the next, and its own sum of h becomes a mean.
    for time in range(data.n_times):
        sets.total_rate[time + 1] += sets.total_rate[time]
        for a in range(n_terms):
            sets.mean_h[time + 1, a] += sets.mean_h[time, a]
            sets.mean_h[time, a] /= sets.total_rate[time]
        sets.baseline[time + 1] = sets.baseline[time]
        if sets.n_visits[time] > 0:
            sets.baseline[time + 1] += sets.n_visits[time] / sets.total_rate[time]
