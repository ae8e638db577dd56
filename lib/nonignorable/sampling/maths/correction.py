r"""What outcome-related sampling adds to a log-likelihood: the selection model, and the chance of being sampled.

Equations 3 to 5 (as repaired in the book) and 12 of Neuhaus, Scott, Wild, Jiang, McCulloch and Boylan (2014),
Biometrics 70:44. The selection variable z has a multinomial logit, with level 0 as its reference. It depends on the
outcomes through a *pattern*, such as the value of the first outcome. A *cell* holds subjects who share a design group,
the selection model's terms at every pattern, and the distribution of the pattern, so that one calculation serves all.
A *design group* is one value of ``Design(by=)``, such as the girls, and a *stratum* is one level of z in one group.

The symbols are those of the chapter's sections "The same correction" and "Using the cohort's counts":

    theta, gamma   the parameters of the outcome model, and of the selection model
    r              the probability of each level of z, by level, cell and pattern
    rho            the sampling rates, by group and level, which the profile adjusts. It is the chapter's rho over N
    c              the chance of being sampled given the pattern, sum(rho r), by cell and pattern
    P              the probability of each level of z given only the covariates, by cell and level
    D              the chance of being sampled given only the covariates, by cell: the likelihood's denominator

In the subscripts of einsum, l is a level, c a cell, m a pattern, p an entry of theta and t a selection term.

This file runs alone, with NumPy. MIT licence, copyright 2026 The nonignorable developers.

Of a cohort of 100, all 10 with z = 1 were sampled and 10 of the other 90. If the model says that z = 1 has
probability 0.1 too, the rates that minimise the profile function are the sampling fractions.
For z = 0 that is 10 / 90:

>>> p_of_level_0 = np.array([[0.9]])  # one cell, and the one stratum that was not sampled in full
>>> rho = cohort_rates(p_of_level_0, count=np.array([20.0]), unsampled=np.array([80.0]), rho=np.array([0.5]))
>>> rho.round(4).tolist()
[0.1111]
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

_MOST_STEPS = 200  # of the search for rho. It is only a safeguard, since the function is convex
_NEGLIGIBLE_GAIN = 1e-9  # in log-likelihood. A judgement: far below anything that the outer search could notice


@dataclass(frozen=True, eq=False)
class Cells:
    """The sample, as the selection model sees it."""

    terms: np.ndarray  #: the selection model's terms, by cell, pattern and term
    observed: np.ndarray  #: the number of subjects, by level of z, cell and pattern
    group: np.ndarray  #: each cell's design group, numbered from 0
    rates: np.ndarray  #: the sampling rates, by group and level. Without a cohort only their ratios matter
    cohort: np.ndarray | None = None  #: the cohort's counts, by group and level, for the profile likelihood

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of subjects in each cell."""
        return self.observed.sum(axis=(0, 2))

    @cached_property
    def in_group(self) -> np.ndarray:
        """By cell and group, whether the cell belongs to the group."""
        return self.group[:, None] == np.arange(len(self.rates))

    @cached_property
    def sampled(self) -> np.ndarray:
        """The number of subjects, by group and level."""
        return (self.observed.sum(axis=2) @ self.in_group).T


class Correction(NamedTuple):
    """What is added to the standard log-likelihood, with its derivatives in (theta, gamma)."""

    value: float
    gradient: np.ndarray
    #: This lacks the second derivatives of the patterns' probabilities, which only the outcome model knows. The caller
    #: adds them to the block for theta, weighted by `in_mass`.
    hessian: np.ndarray
    in_mass: np.ndarray  #: the derivative of the value in each pattern's probability, by cell and pattern


class _Rates(NamedTuple):
    """The rates in the denominator. The last three fields list the strata whose rates were adjusted, if any were."""

    rho: np.ndarray
    constant: float  #: the part of the log-likelihood that depends on the parameters only through rho
    group: np.ndarray  #: each such stratum's group and level, as indices of rho
    level: np.ndarray
    unsampled: np.ndarray  #: how many of the stratum's subjects were left out of the sample


def log_probabilities(gamma: np.ndarray, terms: np.ndarray, offset: np.ndarray | float = 0.0) -> np.ndarray:
    """log r, by level and row of ``terms``. ``gamma`` lists the coefficients of level 1, then of level 2, and so on."""
    coefficients = gamma.reshape(-1, terms.shape[1])
    logits = np.vstack([np.zeros(len(terms)), coefficients @ terms.T]) + offset
    logits -= logits.max(axis=0)  # so that no exponential overflows
    return logits - np.log(np.exp(logits).sum(axis=0))


def multinomial(
    gamma: np.ndarray, terms: np.ndarray, observed: np.ndarray, offset: np.ndarray | float = 0.0
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log-likelihood of the counts ``observed``, which are by level and row, with its gradient and its Hessian.

    With the log sampling rates as ``offset``, it is the likelihood of z given y and x among those sampled.
    """
    return _multinomial_at(log_probabilities(gamma, terms, offset), terms, observed)


def _multinomial_at(log_r: np.ndarray, terms: np.ndarray, observed: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """As `multinomial`, from the log probabilities."""
    value = np.vdot(observed, log_r)

    total = observed.sum(axis=0)
    r = np.exp(log_r[1:])  # the reference level has no coefficients
    gradient = ((observed[1:] - total * r) @ terms).ravel()

    # In the logits a and b, a row's second derivative is total r_a (r_b - 1[a = b]). It is by a, b and row.
    same_level = np.eye(len(r))[:, :, None]
    hessian_in_logits = total * r[:, None] * (r - same_level)
    return value, gradient, _hessian_in_gamma(terms, hessian_in_logits)


def cohort_rates(p: np.ndarray, count: np.ndarray, unsampled: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """The inner minimum of the profile likelihood over rho, by Newton's method from the given ``rho``.

    Only strata that were not sampled in full take part. ``p`` holds their P by cell and stratum, ``unsampled`` the
    number of their subjects who were left out, and ``count`` the size of each cell. The function to be minimised is
    -sum(count log D) - sum(unsampled log(1 - rho)), which is convex.
    """
    sampled_in_full = np.maximum(1 - p.sum(axis=1), 0)  # the chance of the other strata, whose rate is 1
    for _ in range(_MOST_STEPS):
        denominator = sampled_in_full + p @ rho
        p_over_d = p / denominator[:, None]
        downhill = count @ p_over_d - unsampled / (1 - rho)
        step = np.linalg.solve(_curvature_in_rho(p_over_d, count, unsampled, rho), downhill)

        # The step is shortened so that no argument of a logarithm, 1 - rho or D, falls by more than half.
        largest_fall = max((step / (1 - rho)).max(), -(p_over_d @ step).min())
        rho = rho + step / max(1, 2 * largest_fall)
        if not downhill @ step > _NEGLIGIBLE_GAIN:  # written so that NaN also ends the search
            break
    return rho


def correction(gamma: np.ndarray, mass: np.ndarray, slope: np.ndarray, cells: Cells) -> Correction:
    """The terms sum(log r) - sum(log D) of the log-likelihood, and those in the rates.

    ``mass`` is the outcome model's probability of each pattern, by cell and pattern. ``slope`` is its gradient, by
    cell, pattern and entry of theta.
    """
    n_levels, n_cells, n_patterns = cells.observed.shape
    n_theta = slope.shape[2]
    terms = cells.terms.reshape(n_cells * n_patterns, -1)
    log_r = log_probabilities(gamma, terms)
    r = np.exp(log_r).reshape(cells.observed.shape)
    P = np.einsum("lcm,cm->cl", r, mass)
    rates = _rates_in_denominator(P, cells)

    # The denominators, and their gradients.
    rho = rates.rho[cells.group].T[:, :, None]
    c = (rho * r).sum(axis=0)
    c_in_logits = (r * (rho - c))[1:]  # dc / d(logit a) = r_a (rho_a - c), by level a >= 1, cell and pattern
    D = np.einsum("cm,cm->c", mass, c)
    D_gradient = _gradient_of_average(c, c_in_logits, mass, slope, cells.terms)

    # The part -sum(log D). Its Hessian is sum(D' D' / D^2) - sum(D'' / D), and D'' is taken off block by block.
    sizes = cells.sizes
    weight = sizes / D
    value = rates.constant - sizes @ np.log(D)
    gradient = -weight @ D_gradient
    hessian = (D_gradient.T * (weight / D)) @ D_gradient

    theta_by_gamma = _cross_derivatives(weight[:, None] * c_in_logits, slope, terms)
    hessian[:n_theta, n_theta:] -= theta_by_gamma
    hessian[n_theta:, :n_theta] -= theta_by_gamma.T

    # With c_a for c_in_logits, the second derivative in the logits a and b is (1[a = b] - r_b) c_a - r_a c_b. It is
    # by a, b, cell and pattern.
    same_level = np.eye(n_levels - 1)[:, :, None, None]
    c_in_two_logits = (same_level - r[1:]) * c_in_logits[:, None] - r[1:, None] * c_in_logits
    weighted = (c_in_two_logits * weight[:, None] * mass).reshape(n_levels - 1, n_levels - 1, -1)
    hessian[n_theta:, n_theta:] -= _hessian_in_gamma(terms, weighted)

    # The part sum(log r), which involves gamma alone.
    sum_log_r, log_r_gradient, log_r_hessian = _multinomial_at(log_r, terms, cells.observed.reshape(n_levels, -1))
    value += sum_log_r
    gradient[n_theta:] += log_r_gradient
    hessian[n_theta:, n_theta:] += log_r_hessian

    if len(rates.level):
        P_gradient = _gradients_of_levels(r, mass, slope, cells.terms)
        hessian -= _curvature_through_rho(rates, cells, P=P, P_gradient=P_gradient, D=D, D_gradient=D_gradient)
    return Correction(value, gradient, hessian, in_mass=-weight[:, None] * c)


def known_correction(mass: np.ndarray, slope: np.ndarray, chance: np.ndarray, count: np.ndarray) -> Correction:
    """As `correction`, where c is known, as it is when strata are cut on the outcome. There is then no gamma and no r.

    ``chance`` is c, by cell and pattern, and ``count`` is the number of subjects in each cell.
    """
    D = np.einsum("cm,cm->c", mass, chance)
    log_D_gradient = np.einsum("cm,cmp->cp", chance, slope) / D[:, None]
    return Correction(
        value=-count @ np.log(D),
        gradient=-count @ log_D_gradient,
        hessian=(log_D_gradient.T * count) @ log_D_gradient,
        in_mass=-(count / D)[:, None] * chance,
    )


def _rates_in_denominator(P: np.ndarray, cells: Cells) -> _Rates:
    """The stated rates for the fixed-ratio likelihood, or the adjusted ones for the profile likelihood."""
    sampled = cells.sampled
    if cells.cohort is None:
        none = np.empty(0, dtype=int)
        log_rates = np.vdot(sampled, np.log(cells.rates))  # each subject's numerator has their own rate
        return _Rates(cells.rates, log_rates, group=none, level=none, unsampled=none)

    group, level = np.nonzero(cells.cohort > sampled)  # a stratum that was sampled in full keeps its rate of 1
    unsampled = (cells.cohort - sampled)[group, level]
    cohort_size = cells.cohort.sum(axis=1)
    rho = cells.rates.copy()
    constant = -sampled.sum(axis=1) @ np.log(cohort_size)  # because the chapter's rho is N times ours
    if len(level):
        P_of_strata = P[:, level] * cells.in_group[:, group]
        rho[group, level] = cohort_rates(P_of_strata, cells.sizes, unsampled, rho[group, level])
        q = unsampled / (cohort_size[group] * (1 - rho[group, level]))  # the chapter's fitted shares of the strata
        constant += unsampled @ np.log(q)
    return _Rates(rho, constant, group, level, unsampled)


def _gradient_of_average(
    values: np.ndarray, values_in_logits: np.ndarray, mass: np.ndarray, slope: np.ndarray, terms: np.ndarray
) -> np.ndarray:
    """By cell, the gradient in (theta, gamma) of sum(mass * values), where the values depend on gamma's logits."""
    in_theta = np.einsum("cm,cmp->cp", values, slope)
    in_gamma = np.einsum("lcm,cmt->clt", values_in_logits * mass, terms)
    return np.column_stack([in_theta, in_gamma.reshape(len(mass), -1)])


def _gradients_of_levels(r: np.ndarray, mass: np.ndarray, slope: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The gradient of P in (theta, gamma), by level, cell and parameter."""
    gradients = []
    for level in range(len(r)):
        # dr_level / d(logit a) = r_level (1[a = level] - r_a), by level a >= 1, cell and pattern.
        is_own_logit = (np.arange(1, len(r)) == level)[:, None, None]
        r_in_logits = r[level] * (is_own_logit - r[1:])
        gradients.append(_gradient_of_average(r[level], r_in_logits, mass, slope, terms))
    return np.array(gradients)


def _cross_derivatives(c_in_logits: np.ndarray, slope: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The second derivatives of sum(mass * c), once in theta and once in gamma, added over the cells."""
    n_theta = slope.shape[2]
    blocks = []
    for c_in_logit in c_in_logits:
        in_theta_and_logit = (slope * c_in_logit[..., None]).reshape(len(terms), n_theta)
        blocks.append(in_theta_and_logit.T @ terms)
    return np.hstack(blocks)


def _curvature_in_rho(p_over_d: np.ndarray, count: np.ndarray, unsampled: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """The Hessian in rho of the function that `cohort_rates` minimises."""
    return (p_over_d.T * count) @ p_over_d + np.diag(unsampled / (1 - rho) ** 2)


def _curvature_through_rho(
    rates: _Rates, cells: Cells, *, P: np.ndarray, P_gradient: np.ndarray, D: np.ndarray, D_gradient: np.ndarray
) -> np.ndarray:
    """What the profile's Hessian loses because the best rho moves with the parameters.

    This is the last term of the chapter's formula in "Finding the saddle, and its standard errors": B' A^-1 B, where
    A holds the second derivatives in rho, and B those once in rho and once in (theta, gamma).
    """
    in_group = cells.in_group
    weight = cells.sizes / D
    p_over_d = P[:, rates.level] * in_group[:, rates.group] / D[:, None]
    rho_by_rho = _curvature_in_rho(p_over_d, cells.sizes, rates.unsampled, rates.rho[rates.group, rates.level])

    summed_P_gradient = (in_group.T * weight) @ P_gradient  # by level, group and parameter
    rho_by_parameter = summed_P_gradient[rates.level, rates.group] - (p_over_d.T * weight) @ D_gradient
    return rho_by_parameter.T @ np.linalg.solve(rho_by_rho, rho_by_parameter)


def _hessian_in_gamma(terms: np.ndarray, in_logits: np.ndarray) -> np.ndarray:
    """Carry second derivatives in the logits, which are by level, level and row, to second derivatives in gamma."""
    blocks = (terms.T * in_logits[:, :, None]) @ terms  # by level, level, term and term
    n_gamma = len(in_logits) * terms.shape[1]
    return blocks.transpose(0, 2, 1, 3).reshape(n_gamma, n_gamma)
