r"""The likelihood of binary or Poisson outcomes given each subject's total, which is free of the subject's intercept.

Equation 9 of Neuhaus, Scott, Wild, Jiang, McCulloch and Boylan (2014), Biometrics 70:44, and the distribution of the
outcomes that selection depends on, which their equation 12 needs. For binary outcomes it is R's clogit(method="exact").

As in the chapter's "Step 1", x holds the terms by row, y the outcomes, eta = x beta is the linear predictor, and A_s is
the sum of exp(sum of y eta) over all records with the total s. For counts, each record's term is also divided by the
product of its y!. Subject i has the rows from starts[i] up to starts[i + 1]. The derivatives of log A_s in beta are the
mean and the covariance, given the total, of the sufficient statistic, the sum of y x.

A *pattern* is one set of values for the outcomes that selection reads. In the chapter it reads the first alone, so the
patterns are [[0], [1]]. If a subject with the pattern m is sampled with the chance c(m), the corrected denominator is
A_s times the sum of c(m) mass[m], where mass[m] is the pattern's probability given the total. That is why
`given_totals` returns mass and its derivatives. With those two patterns, it comes to adding kappa to the first eta.

In the subscripts of einsum, i is a subject, m a pattern and p a term.

This file runs alone, with NumPy, SciPy and numba. MIT licence, copyright 2026 The nonignorable developers.

One event in two visits falls on the second with probability 3/4, if its odds are three times those of the first:

>>> data = subjects(x=np.array([[0.0], [1.0]]), y=np.array([0.0, 1.0]), starts=np.array([0, 2]))
>>> round(float(np.exp(given_totals(np.log([3.0]), data).value)), 6)
0.75
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy.special import gammaln

_LOG_OF_ZERO = -1e30  # stands for minus infinity where that would be multiplied by 0
_CACHE = __name__.startswith("nonignorable.")  # a cache remembers its module's name, so a copy must not keep one


class Subjects(NamedTuple):
    """The data, with the visits that selection reads set apart from the other visits."""

    x: np.ndarray  #: the terms at the other visits
    starts: np.ndarray  #: where each subject's other visits start
    totals: np.ndarray  #: each subject's total, over all visits
    patterns: np.ndarray  #: the values that the outcomes set apart can take, by pattern and visit
    x_patterns: np.ndarray  #: what each pattern adds to the sum of y x, by subject, pattern and term
    statistic: np.ndarray  #: the observed sum of y x, over all subjects
    log_factorials: float  #: the sum of log y!, which is 0 for binary outcomes
    poisson: bool


class GivenTotals(NamedTuple):
    """The standard conditional log-likelihood, and the distribution of each subject's pattern given their total."""

    value: float
    gradient: np.ndarray
    hessian: np.ndarray
    mass: np.ndarray  #: the probability of each pattern, by subject and pattern
    slope: np.ndarray  #: its gradient, by subject, pattern and term
    #: From weights, shaped like mass, to the weighted sum of its Hessians.
    curvature: Callable[[np.ndarray], np.ndarray]


class Moments(NamedTuple):
    """The mean and the variance of one statistic, by subject."""

    mean: np.ndarray
    variance: np.ndarray


class _OtherVisits(NamedTuple):
    """Sums over the ways in which a subject's other visits can supply the events that a pattern leaves to them."""

    log_sum: np.ndarray  #: log A, by subject and pattern
    mean: np.ndarray  #: the mean of their sum of y x, by subject, pattern and term
    weighted_cov: Callable[[np.ndarray], np.ndarray]  #: from weights to the weighted sum of its covariances


def subjects(
    x: np.ndarray,
    y: np.ndarray,
    starts: np.ndarray,
    poisson: bool = False,
    chosen: np.ndarray | None = None,
    patterns: np.ndarray | None = None,
) -> Subjects:
    """Prepare rows that are sorted by subject.

    ``chosen`` is by subject and visit that selection reads, and holds that visit's row of ``x``. ``patterns`` is by
    pattern and such visit. It must list every value that those outcomes can take together, up to the largest total,
    because A_s is found as a sum over the patterns.
    """
    n_subjects = len(starts) - 1
    if chosen is None or patterns is None:  # selection reads nothing, so there is a single, empty pattern
        chosen = np.empty((n_subjects, 0), dtype=int)
        patterns = np.empty((1, 0))
    rows_set_apart_before = chosen.shape[1] * np.arange(n_subjects + 1)
    return Subjects(
        x=np.delete(x, chosen.ravel(), axis=0).astype(float, order="C"),
        starts=starts - rows_set_apart_before,
        totals=np.add.reduceat(y, starts[:-1]).astype(np.int64),
        patterns=patterns,
        x_patterns=patterns @ x[chosen],
        statistic=y @ x,
        log_factorials=gammaln(y + 1).sum(),
        poisson=poisson,
    )


def given_totals(beta: np.ndarray, data: Subjects) -> GivenTotals:
    """Find A_s by summing over the patterns, and for each over the ways in which the other visits make up the total."""
    eta = data.x @ beta
    others = _other_counts(eta, data) if data.poisson else _other_binary_outcomes(eta, data)

    # Each pattern's share of A_s is its probability given the total.
    log_factorials_of_pattern = gammaln(data.patterns + 1).sum(axis=1)
    log_parts = others.log_sum + data.x_patterns @ beta - log_factorials_of_pattern
    largest = log_parts.max(axis=1, keepdims=True)
    parts = np.exp(log_parts - largest)
    whole = parts.sum(axis=1, keepdims=True)
    log_A = largest + np.log(whole)
    mass = parts / whole

    # The gradient of a pattern's log probability is the mean of sum(y x) given the pattern, less its overall mean.
    mean_given_pattern = others.mean + data.x_patterns
    mean = np.einsum("im,imp->ip", mass, mean_given_pattern)
    deviation = mean_given_pattern - mean[:, None]
    deviation_rows = deviation.reshape(-1, len(beta))

    def second_moment(weights: np.ndarray) -> np.ndarray:
        """The weighted sum of second moments about the overall mean: between the patterns, plus within them."""
        between = (deviation_rows.T * weights.ravel()) @ deviation_rows
        return between + others.weighted_cov(weights)

    def curvature(weights: np.ndarray) -> np.ndarray:
        # With M the second moment given a pattern, the Hessian of its probability is mass * (M - E M). Summed with the
        # weights w, the centring can move from M to w: sum of w * mass * (M - E M) = sum of mass * (w - E w) * M.
        mean_weight = np.einsum("im,im->i", mass, weights)
        return second_moment(mass * (weights - mean_weight[:, None]))

    return GivenTotals(
        value=data.statistic @ beta - data.log_factorials - log_A.sum(),
        gradient=data.statistic - mean.sum(axis=0),
        hessian=-second_moment(mass),
        mass=mass,
        slope=mass[..., None] * deviation,
        curvature=curvature,
    )


def moments(eta: np.ndarray, t: np.ndarray, y: np.ndarray, starts: np.ndarray, poisson: bool = False) -> Moments:
    """The mean and variance of each subject's sum of y t given their total, for any one term ``t``, such as time."""
    first_rows = starts[:-1]
    totals = np.add.reduceat(y, first_rows).astype(np.int64)
    if not poisson:
        column = np.array(t, dtype=float).reshape(-1, 1)
        _, mean, cov = _sums_over_records(eta, column, starts, totals, n_wanted=1)
        return Moments(mean.ravel(), cov.ravel())

    # Given their total, counts are multinomial: each event falls on a visit independently of the others.
    share = shares(eta, starts)
    mean_of_one_event = np.add.reduceat(share * t, first_rows)
    deviation = t - mean_of_one_event.repeat(np.diff(starts))
    variance_of_one_event = np.add.reduceat(share * deviation**2, first_rows)
    return Moments(totals * mean_of_one_event, totals * variance_of_one_event)


def shares(eta: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Each visit's expected share of its subject's total count."""
    log_sum = np.logaddexp.reduceat(eta, starts[:-1])
    return np.exp(eta - log_sum.repeat(np.diff(starts)))


def _other_counts(eta: np.ndarray, data: Subjects) -> _OtherVisits:
    """Counts are multinomial given their total s, so A_s has the closed form (sum of exp(eta))^s / s!."""
    n_subjects = len(data.totals)
    subject = np.repeat(np.arange(n_subjects), np.diff(data.starts))
    log_sum_exp = np.full(n_subjects, _LOG_OF_ZERO)  # a subject may have no other visit
    np.logaddexp.at(log_sum_exp, subject, eta)

    share = np.exp(eta - log_sum_exp[subject])
    mean_x = np.zeros((n_subjects, data.x.shape[1]))
    np.add.at(mean_x, subject, share[:, None] * data.x)
    centred_x = data.x - mean_x[subject]

    events_left = data.totals[:, None] - data.patterns.sum(axis=1)  # negative if the pattern exceeds the total
    log_factorial = gammaln(np.abs(events_left) + 1)  # abs only keeps finite the entries that are discarded below
    log_A = events_left * log_sum_exp[:, None] - log_factorial

    def weighted_cov(weights: np.ndarray) -> np.ndarray:
        weighted_events = (weights * events_left).sum(axis=1)
        return (centred_x.T * (share * weighted_events[subject])) @ centred_x

    return _OtherVisits(
        log_sum=np.where(events_left >= 0, log_A, -np.inf),
        mean=events_left[..., None] * mean_x[:, None],
        weighted_cov=weighted_cov,
    )


def _other_binary_outcomes(eta: np.ndarray, data: Subjects) -> _OtherVisits:
    """A pattern matters to the other visits only through how many of the subject's events it uses up."""
    events_used = data.patterns.sum(axis=1).astype(int)
    n_wanted = events_used.max() + 1
    log_A, mean, cov = _sums_over_records(eta, data.x, data.starts, data.totals, n_wanted)

    def weighted_cov(weights: np.ndarray) -> np.ndarray:
        weights_by_events_used = weights @ (events_used[:, None] == np.arange(n_wanted))
        return np.tensordot(weights_by_events_used, cov, 2)

    return _OtherVisits(log_A[:, events_used], mean[:, events_used], weighted_cov)


def _sums_over_records(
    eta: np.ndarray, x: np.ndarray, starts: np.ndarray, totals: np.ndarray, n_wanted: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """log A, and the mean and covariance of sum(y x), by subject and by k, for the subject's total less k events.

    k runs from 0 to ``n_wanted`` - 1. The arrays are made here, because numba is slow to compile their allocation.
    """
    n_terms = x.shape[1]
    shape = (len(totals), n_wanted)
    log_A = np.full(shape, -np.inf)
    mean = np.zeros((*shape, n_terms))
    cov = np.zeros((*shape, n_terms, n_terms))

    room = totals.max() + 1
    workspace = (np.empty(room), np.zeros((room, n_terms)), np.zeros((room, n_terms, n_terms)), np.empty(n_terms))
    symmetric_polynomials(eta, x, starts, totals, log_A, mean, cov, *workspace)
    return log_A, mean, cov


@njit(cache=_CACHE, nogil=True, error_model="numpy")
def symmetric_polynomials(
    eta: np.ndarray,
    x: np.ndarray,
    starts: np.ndarray,
    totals: np.ndarray,
    out_log_A: np.ndarray,
    out_mean: np.ndarray,
    out_cov: np.ndarray,
    log_A: np.ndarray,
    mean: np.ndarray,
    cov: np.ndarray,
    gap: np.ndarray,
) -> None:
    """Fill in the three outputs of `_sums_over_records`, by adding one visit at a time. The last four are workspace.

    For binary outcomes A_s is the elementary symmetric polynomial of degree s in the odds. ``log_A[s]``, ``mean[s]``
    and ``cov[s]`` describe the records that have s events in the visits so far. A new visit makes those a mixture of
    two cases: s events before and none now, or s - 1 events before and one now.

    ``mean`` and ``cov`` must start as zeros, and their entry 0 stays so. They are not reset between subjects: when a
    subject first reaches s events, the second case has the probability 1, which wipes out what was there.
    """
    n_terms = x.shape[1]
    n_wanted = out_log_A.shape[1]
    for subject in range(len(totals)):
        total = totals[subject]
        log_A[0] = 0.0  # before any visit, the only record is the one without events
        for s in range(1, total + 1):
            log_A[s] = -math.inf

        for row in range(starts[subject], starts[subject + 1]):
            visits_so_far = row - starts[subject] + 1
            visits_to_come = starts[subject + 1] - row - 1
            most = min(total, visits_so_far)
            fewest = max(1, total - (n_wanted - 1) - visits_to_come)  # with fewer, no wanted total can be reached
            for s in range(most, fewest - 1, -1):  # downwards, so that entry s - 1 still describes the earlier visits
                log_without = log_A[s]
                log_with = log_A[s - 1] + eta[row]
                smaller_over_larger = math.exp(-abs(log_without - log_with))
                log_A[s] = max(log_without, log_with) + math.log(1 + smaller_over_larger)
                if log_with > log_without:
                    p_event = 1 / (1 + smaller_over_larger)
                else:
                    p_event = smaller_over_larger / (1 + smaller_over_larger)

                # The mean and covariance of a mixture, where gap is the difference between its two cases' means.
                for a in range(n_terms):
                    gap[a] = mean[s - 1, a] + x[row, a] - mean[s, a]
                    mean[s, a] += p_event * gap[a]
                    for b in range(a + 1):
                        within = (1 - p_event) * cov[s, a, b] + p_event * cov[s - 1, a, b]
                        cov[s, a, b] = within + p_event * (1 - p_event) * gap[a] * gap[b]

        for k in range(min(n_wanted, total + 1)):
            out_log_A[subject, k] = log_A[total - k]
            for a in range(n_terms):
                out_mean[subject, k, a] = mean[total - k, a]
                for b in range(a + 1):
                    out_cov[subject, k, a, b] = cov[total - k, a, b]
                    out_cov[subject, k, b, a] = cov[total - k, a, b]


# Old names, kept so that programs written for release 1.0.0 still run.
Law = GivenTotals
law = given_totals
