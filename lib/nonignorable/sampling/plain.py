"""Both estimators of Neuhaus et al. (2014), in small functions to read and to copy. Start at ``corrected_fit``.

Neuhaus, Scott, Wild, Jiang, McCulloch and Boylan (2014), Biometrics 70:44, equations 3 to 5 and 12.
MIT licence, copyright 2026 The nonignorable developers.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import minimize
from scipy.special import expit, log_expit, logit

Array = NDArray[np.floating]
Mask = NDArray[np.bool_]
Integers = NDArray[np.intp]
Loglik = Callable[..., float]

GRID_EDGE = 6  # a standard normal has almost no probability further from 0 than this
DIFFERENCE = 1e-3  # the step of a numerical derivative: small beside a coefficient, and large beside rounding error
SETTLED = 1e-3  # after a Newton step this short, the error that is left is about its square
LONGEST_STEP = 100  # in log odds. A longer one means that the function is flat, and the estimate infinite
MOST_STEPS = 20  # from a close start, Newton's method needs two or three


class Sample(NamedTuple):
    """The data as tables, with a row for each subject and a column for each visit."""

    y: Integers  # the outcomes, and 0 where there was no visit
    seen: Mask  # whether there was a visit
    x: Array  # the fixed terms, along a third axis
    w: Array  # the random terms, likewise. A conditional fit has none
    z: Integers  # one value for each subject


# The conditional likelihood


def sum_over_records(odds: Array, s: Integers) -> Array:
    """For each subject, A_s: the sum, over all records with s events, of the product of the odds at those events."""
    n, n_visits = odds.shape
    A = np.zeros((n, n_visits + 1))  # a column for each total, from 0 to n_visits
    A[:, 0] = 1
    for j in range(n_visits):
        A[:, 1:] = A[:, 1:] + odds[:, [j]] * A[:, :-1]
    return A[np.arange(n), s]


def conditional_loglik(beta: Array, kappa: float, sample: Sample) -> float:
    """The log-likelihood of the records given their totals, with kappa added to the first visit's log odds."""
    eta = sample.x @ beta
    eta[:, 0] += kappa
    odds = np.exp(eta) * sample.seen  # a visit that did not happen can have no event
    s = sample.y.sum(axis=1)
    return np.sum(sample.y * eta) - np.sum(np.log(sum_over_records(odds, s)))


def chance_sampled(gamma: Array, pi: Array) -> Array:
    """The pair c(0) and c(1): the chance of being sampled, given the first outcome."""
    referred = expit(gamma[0] + gamma[1] * np.array([0, 1]))
    return pi[0] * (1 - referred) + pi[1] * referred


def log_bernoulli(outcome: Integers, log_odds: Array) -> Array:
    """The log of the probability of an outcome of 0 or 1."""
    return log_expit((2 * outcome - 1) * log_odds)


def corrected_conditional_loglik(delta: Array, pi: Array, sample: Sample) -> float:
    """The corrected conditional log-likelihood of delta = (beta, gamma)."""
    beta = delta[:-2]
    gamma = delta[-2:]
    log_odds_referred = np.log(pi[1] / pi[0]) + gamma[0] + gamma[1] * sample.y[:, 0]
    c = chance_sampled(gamma, pi)
    kappa = np.log(c[1] / c[0])
    return log_bernoulli(sample.z, log_odds_referred).sum() + conditional_loglik(beta, kappa, sample)


# The mixed model


def normal_grid(n_random: int) -> tuple[Array, Array]:
    """Evenly spaced nodes for one or two standard normals, a column for each node, and weights that add up to 1."""
    for_intercept = np.linspace(-GRID_EDGE, GRID_EDGE, 41)
    for_slope = np.linspace(-5, 5, 15)  # the data say less about a slope, so its integrand is wider and smoother
    u = np.reshape(np.meshgrid(*[for_intercept, for_slope][:n_random]), (n_random, -1))
    u = u[:, np.sum(u**2, axis=0) < GRID_EDGE**2]
    density = np.exp(-np.sum(u**2, axis=0) / 2)
    return u, density / density.sum()


def mixed_probabilities(beta: Array, L: Array, sample: Sample) -> tuple[Array, Array]:
    """For each subject, f(y | x) and p(x) = P(Y1 = 1 | x), both averaged over the random effects b = L u."""
    u, weights = normal_grid(len(L))
    log_odds = (sample.x @ beta)[:, :, None] + sample.w @ (L @ u)  # by subject, visit and node
    sign = 2 * sample.y[:, :, None] - 1
    record_given_b = np.prod(expit(sign * log_odds), axis=1, where=sample.seen[:, :, None])
    first_given_b = expit(log_odds[:, 0])
    return record_given_b @ weights, first_given_b @ weights


def split_parameters(delta: Array, sample: Sample) -> tuple[Array, Array, Array]:
    """Split delta into beta, the lower triangular matrix L, and gamma."""
    n_fixed = sample.x.shape[2]
    n_random = sample.w.shape[2]
    L = np.zeros((n_random, n_random))
    L[np.tril_indices(n_random)] = delta[n_fixed:-2]
    return delta[:n_fixed], L, delta[-2:]


def fixed_ratio_loglik(delta: Array, pi: Array, sample: Sample) -> float:
    """The mixed model's log-likelihood of delta = (beta, L, gamma), given that these subjects were sampled."""
    beta, L, gamma = split_parameters(delta, sample)
    f, p = mixed_probabilities(beta, L, sample)
    r = np.exp(log_bernoulli(sample.z, gamma[0] + gamma[1] * sample.y[:, 0]))
    c = chance_sampled(gamma, pi)
    numerator = pi[sample.z] * r * f
    denominator = c[0] * (1 - p) + c[1] * p
    return np.sum(np.log(numerator / denominator))


# The profile likelihood


def upper_bound(loglik: Loglik, delta: Array, q: Array, sample: Sample, N_k: Array) -> float:
    """The function l*(delta, q). It is ``loglik`` with rho in place of the sampling rates, plus terms in q alone."""
    m_k = np.bincount(sample.z)
    rho = N_k.sum() - (N_k - m_k) / q
    return loglik(delta, rho, sample) - m_k @ np.log(rho) + (N_k - m_k) @ np.log(q)


def find_saddle(delta: Array, sample: Sample, N_k: Array) -> tuple[Array, Array, float]:
    """From a close start, find the profile estimate of delta, its covariance and the log-likelihood there."""
    m_k = np.bincount(sample.z)

    def bound(point: Array) -> float:
        split = expit(np.array([-point[-1], point[-1]]))  # two shares, which add up to 1
        q = (N_k - m_k + m_k.sum() * split) / N_k.sum()
        return upper_bound(fixed_ratio_loglik, point[:-1], q, sample, N_k)

    start = np.append(delta, np.log(m_k[1] / m_k[0]))  # here q = N_k / N
    point, hessian = newton(bound, start)
    cov = np.linalg.inv(-hessian)
    return point[:-1], cov[:-1, :-1], bound(point)


# Solving


def derivatives(function: Loglik, point: Array) -> tuple[Array, Array]:
    """The gradient and the Hessian, by central differences."""
    steps = DIFFERENCE * np.eye(len(point))
    centre = function(point)
    up = np.array([function(point + step) for step in steps])
    down = np.array([function(point - step) for step in steps])
    bend = np.diag(up + down - 2 * centre)
    for i, j in zip(*np.tril_indices(len(point), -1), strict=True):
        diagonal = steps[i] + steps[j]
        bend_along_both = function(point + diagonal) + function(point - diagonal) - 2 * centre
        bend[i, j] = bend[j, i] = (bend_along_both - bend[i, i] - bend[j, j]) / 2
    return (up - down) / (2 * DIFFERENCE), bend / DIFFERENCE**2


def newton(function: Loglik, point: Array) -> tuple[Array, Array]:
    """Find a nearby point at which the gradient is zero. Return it, and the Hessian of the last step."""
    for _ in range(MOST_STEPS):
        gradient, hessian = derivatives(function, point)
        if not np.isfinite(hessian).all() or np.linalg.matrix_rank(hessian) < len(point):
            break
        step = np.linalg.solve(-hessian, gradient)
        if np.abs(step).max() > LONGEST_STEP:
            break
        point = point + step
        if np.abs(step).max() < SETTLED:
            return point, hessian
    raise RuntimeError("No convergence. Rescale the terms, and look for one that predicts y or z perfectly.")


def climb(loglik: Loglik, sample: Sample, N_k: Array) -> Array:
    """Get close to the maximum, from a start with no effects, random effects of SD 1 and the cohort's odds of z = 1."""
    beta = np.zeros(sample.x.shape[2])
    n_random = sample.w.shape[2]
    L = np.eye(n_random)[np.tril_indices(n_random)]
    gamma = [logit(N_k[1] / N_k.sum()), 0]
    start = np.concatenate([beta, L, gamma])
    n = len(sample.z)
    return minimize(lambda delta: -loglik(delta) / n, start, method="BFGS", options={"gtol": 1e-4}).x


# The whole analysis


def as_tables(y: ArrayLike, x: ArrayLike, w: ArrayLike | None, subject: ArrayLike, z: ArrayLike) -> Sample:
    """Turn arrays with a row for each visit into tables with a row for each subject."""
    subject = np.asarray(subject)
    first_rows = np.flatnonzero(np.append(True, subject[1:] != subject[:-1]))
    if len(set(subject[first_rows])) < len(first_rows):
        raise ValueError("Each subject's rows must be together. Sort them by subject, and then by time.")
    n_visits = np.diff(first_rows, append=len(subject))
    seen = np.arange(n_visits.max()) < n_visits[:, None]

    def table(name: str, values: ArrayLike) -> Array:
        rows = np.column_stack([np.asarray(values, dtype=float)])
        if len(rows) != len(subject) or not np.isfinite(rows).all():
            raise ValueError(f"{name} must have a finite value at every visit.")
        filled = np.zeros((*seen.shape, rows.shape[1]))
        filled[seen] = rows
        return filled

    outcomes = table("y", y)[:, :, 0]
    levels = table("z", z)[:, 0, 0]
    if not np.isin(outcomes, [0, 1]).all() or not np.isin(levels, [0, 1]).all():
        raise ValueError("y and z must be 0 or 1.")
    random_terms = np.zeros((*seen.shape, 0)) if w is None else table("w", w)
    return Sample(outcomes.astype(np.intp), seen, table("x", x), random_terms, levels.astype(np.intp))


def refuse_if_no_estimate(sample: Sample, N_k: Array) -> None:
    """Raise an error that names the cause, if these data cannot give an estimate."""
    n_random = sample.w.shape[2]
    if n_random > 2:
        raise ValueError("w may have one or two columns.")
    if np.ptp(sample.z) == 0:
        raise ValueError("The sample must have subjects with z = 0 and with z = 1.")
    if N_k.shape != (2,) or not (N_k > 0).all() or (n_random > 0 and (N_k < np.bincount(sample.z)).any()):
        raise ValueError("cohort must be the two counts with z = 0 and z = 1, those sampled included.")
    terms = sample.x if n_random > 0 else sample.x - sample.x[:, :1]
    if np.linalg.matrix_rank(terms[sample.seen]) < terms.shape[2]:
        raise ValueError("The columns of x must not be collinear. In a conditional fit they must vary within subjects.")


def corrected_fit(
    y: ArrayLike, x: ArrayLike, w: ArrayLike | None, subject: ArrayLike, z: ArrayLike, cohort: ArrayLike
) -> dict[str, Any]:
    """Fit a logistic model to subjects who were sampled on a binary z, which depends on their first outcome.

    Parameters
    ----------
    y, subject, z : arrays with an entry for each visit
        The outcome (0 or 1), the id and the selection variable (0 or 1). A subject's rows are together, in time order.
    x : array with a row for each visit
        The fixed terms, each of about unit size. The conditional fit takes only those that change within a subject.
    w : array with a row for each visit, or None
        One or two random terms, for the profile likelihood. None gives the conditional likelihood.
    cohort : pair of numbers
        The cohort's counts with z = 0 and z = 1, those sampled included.

    Returns
    -------
    dict
        The ``estimate`` of delta = (beta, L, gamma) with its ``se`` and ``cov``, the random effects' covariance
        ``Sigma`` = L L', and ``loglik``. L is lower triangular and listed by rows.

    Examples
    --------
    Twelve children are seen twice, and the nine who were referred were sampled at four times the rate of the others:

    >>> import numpy as np
    >>> y = [0, 0, 0, 1, 1, 0] + [0, 1] + [1, 0] * 2 + [1, 1] * 6
    >>> fit = corrected_fit(y, [[0], [1]] * 12, None, np.repeat(range(12), 2), [0] * 6 + [1] * 18, cohort=(12, 9))
    >>> np.exp(fit["estimate"]).round(3).tolist()
    [1.5, 0.125, 16.0]
    """
    sample = as_tables(y, x, w, subject, z)
    N_k = np.asarray(cohort, dtype=float)
    refuse_if_no_estimate(sample, N_k)
    pi = np.bincount(sample.z) / N_k

    if sample.w.size == 0:
        conditional = partial(corrected_conditional_loglik, pi=pi, sample=sample)
        delta, hessian = newton(conditional, climb(conditional, sample, N_k))
        cov = np.linalg.inv(-hessian)
        loglik = upper_bound(corrected_conditional_loglik, delta, N_k / N_k.sum(), sample, N_k)  # adds a constant
    else:
        fixed_ratio = partial(fixed_ratio_loglik, pi=pi, sample=sample)
        delta, cov, loglik = find_saddle(climb(fixed_ratio, sample, N_k), sample, N_k)

    if np.linalg.eigvalsh(cov).min() <= 0:
        raise RuntimeError("No convergence: the search stopped at a point that is not a maximum.")
    _, L, _ = split_parameters(delta, sample)
    return {"estimate": delta, "se": np.sqrt(np.diag(cov)), "cov": cov, "Sigma": L @ L.T, "loglik": loglik}
