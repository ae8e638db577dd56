"""Errors of any shape, whose spread is linear in the covariates: a location-scale mixture of normal distributions.

An error is s e. The spread is s = 1 + u'd, with u the centred covariates, and e is a mixture with mean 0. So the
error's quantile is s times that of e, which is linear in the covariates at every level, and one likelihood serves for
all quantiles. It can stand in for the asymmetric Laplace likelihood of Yuan and Yin (2010), Biometrics 66:105.

With the components' weights, means and sds, and phi for the standard normal density, a residual r has the density

    f(r) = sum over k of weight[k] phi((r / s - mean[k]) / sd[k]) / (s sd[k]).

`update` is one sweep of a sampler for these parameters. It draws d, then the component that each error came from, and
then each component's weight, mean and sd. The index j is an outcome, and k is a component.

This file runs alone, with NumPy, SciPy and numba. MIT licence, copyright 2026 The nonignorable developers.

Normal errors whose standard deviation is 1 + u / 2, so that the upper decile of e is 1.28:

>>> rng = np.random.default_rng(1)
>>> u = rng.choice([-1.0, 1.0], (1, 3000))
>>> residuals = (1 + u[0] / 2) * rng.standard_normal(3000)
>>> errors = start(size=1.0, terms=1)
>>> for _ in range(200):
...     _ = update(errors, residuals, u, 1.0, rng, np.empty(3000), np.empty(3000))
>>> bool(abs(errors.spread[0] - 0.5) < 0.05), bool(abs(quantile(errors, 0.9) - 1.28) < 0.15)
(True, True)
"""

import copy
import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from scipy.special import ndtr

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_kernel = njit(cache=__name__.startswith("nonignorable."), **_OPTIONS)

COMPONENTS = 3  # a body and two more, for skewness and heavy tails. A few outcomes a subject cannot resolve more
LEAST_SPREAD = 0.1  # of the average spread. Nearer to 0, the random effects could absorb an outcome entirely
# The priors, for errors of size 1. A component's variance is inverse gamma with mean 1/2, and its mean is normal with
# variance 1 about a common centre. The weights are uniform.
_VARIANCE_SHAPE = 2.0
_VARIANCE_RATE = 0.5
_SPREAD_SD = 0.5  # of d. A term with that coefficient triples the spread between its values of -1 and 1
_BISECTIONS = 40  # which narrow a quantile to 1e-12 of its bracket
_BRACKET = 10  # standard deviations, beyond which a component has no mass that a double can show beside 1
_FIRST_SDS = (0.7, 1.3)  # the components start this far apart, as shares of the errors' size, so that they can differ
# The length of a Langevin step, in standard errors, is uniform from the first of these to their sum. It is a judgement.
_SHORTEST_STEP = 0.2
_RANGE_OF_STEPS = 1.3


class Errors(NamedTuple):
    """The parameters. `update` changes these arrays in place. Stacked draws have the components on the last axis."""

    weights: np.ndarray
    means: np.ndarray
    sds: np.ndarray
    spread: np.ndarray  #: d


class Conditional(NamedTuple):
    """Given each error's component the outcomes are normal, once the line of their mean has been moved."""

    move: np.ndarray  #: to be added to that line
    offsets: np.ndarray  #: each error's mean
    precisions: np.ndarray  #: and its inverse variance


def start(size: float, terms: int) -> Errors:
    """Nearly normal errors with a standard deviation of about ``size``, and a constant spread."""
    weights = np.full(COMPONENTS, 1 / COMPONENTS)
    return Errors(weights, np.zeros(COMPONENTS), size * np.linspace(*_FIRST_SDS, COMPONENTS), np.zeros(terms))


def quantile(errors: Errors, tau: float) -> np.ndarray:
    """The quantile of e, by bisection."""
    low = (errors.means - _BRACKET * errors.sds).min(axis=-1)
    high = (errors.means + _BRACKET * errors.sds).max(axis=-1)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        below = (errors.weights * ndtr((middle[..., None] - errors.means) / errors.sds)).sum(axis=-1)
        low = np.where(below < tau, middle, low)
        high = np.where(below < tau, high, middle)
    return (low + high) / 2


def standard_deviation(errors: Errors) -> np.ndarray:
    """The standard deviation of e."""
    return np.sqrt((errors.weights * (errors.means**2 + errors.sds**2)).sum(axis=-1))


class ErrorModel:
    """The mixture as part of a regression, whose terms ``x``, by outcomes, are orthonormal and span a constant.

    A *line* is a vector of coefficients for those terms. ``size`` is the rough size of the errors, for the priors.
    """

    def __init__(self, x: np.ndarray, size: float) -> None:
        self.size = size
        self.u = _centred_basis(x)
        self.errors = start(size, len(self.u))
        self._constant = x.mean(axis=1)  # the line that is 1 everywhere
        self._lines_of_u = self.u @ x.T / x.shape[1]

    def sweep(self, residuals: np.ndarray, rng: np.random.Generator) -> Conditional:
        """Draw the parameters and each error's component, as `update` does."""
        offsets = np.empty(len(residuals))
        precisions = np.empty(len(residuals))
        lost_mean = update(self.errors, residuals, self.u, self.size, rng, offsets, precisions)
        return Conditional(lost_mean * self._spread_line(self.errors), offsets, precisions)

    def quantile_line(self, mean_line: np.ndarray, errors: Errors, tau: float) -> np.ndarray:
        """For stacked draws, the line of the outcome's quantile, or of its mean if ``tau`` is NaN."""
        if math.isnan(tau):
            return mean_line
        return mean_line + quantile(errors, tau)[:, None] * self._spread_line(errors)

    def scores(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each outcome, the slope of its log density in its fitted value, and in each entry of d.

        The density is that of e at r / s, over s. So the second slope is u (first slope * r - 1) / s.
        """
        s = spreads(self.errors.spread, self.u)
        _, slope, _ = density(self.errors, residuals, s)
        return slope, self.u * (slope * residuals - 1) / s

    def log_density(self, residuals: np.ndarray) -> np.ndarray:
        """That of each residual."""
        values, _, _ = density(self.errors, residuals, spreads(self.errors.spread, self.u))
        return values

    def copy(self) -> "ErrorModel":
        """One that can be swept without changing this one."""
        other = copy.copy(self)
        other.errors = copy.deepcopy(self.errors)
        return other

    def _spread_line(self, errors: Errors) -> np.ndarray:
        """The line of s."""
        return self._constant + errors.spread @ self._lines_of_u


def _centred_basis(x: np.ndarray) -> np.ndarray:
    """Rows with mean 0 and mean square 1 that span those of ``x``, once a constant is added to them."""
    axes = np.linalg.svd(x - x.mean(axis=1, keepdims=True), full_matrices=False).Vh
    return np.ascontiguousarray(axes[: len(x) - 1] * math.sqrt(x.shape[1]))


@_kernel
def spreads(d: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Each outcome's s. ``u`` is terms by outcomes."""
    s = np.ones(u.shape[1])
    for term in range(len(d)):
        for j in range(len(s)):
            s[j] += d[term] * u[term, j]
    return s


@_kernel
def density(errors: Errors, r: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each residual: log f(r), the slope of that in the fitted value, and each component's chance.

    By Bayes' rule, a component's chance is its share of the sum f(r). The slope is the mean, under those chances, of
    (e - mean) / sd^2, divided by s. The largest term is taken out of the sum first, so that it cannot underflow.
    """
    log_density = np.empty(len(r))
    slope = np.empty(len(r))
    chances = np.empty((len(r), COMPONENTS))
    log_heights = np.log(errors.weights / errors.sds / math.sqrt(2 * math.pi))
    precisions = 1 / errors.sds**2
    for j in range(len(r)):
        e = r[j] / s[j]
        largest = -np.inf
        for k in range(COMPONENTS):
            chances[j, k] = log_heights[k] - precisions[k] * (e - errors.means[k]) ** 2 / 2
            largest = max(largest, chances[j, k])
        total = 0.0
        for k in range(COMPONENTS):
            chances[j, k] = math.exp(chances[j, k] - largest)
            total += chances[j, k]
        slope_in_e = 0.0
        for k in range(COMPONENTS):
            chances[j, k] /= total
            slope_in_e += chances[j, k] * precisions[k] * (e - errors.means[k])
        log_density[j] = largest + math.log(total / s[j])
        slope[j] = slope_in_e / s[j]
    return log_density, slope, chances


@_kernel
def update(
    errors: Errors,
    r: np.ndarray,
    u: np.ndarray,
    size: float,
    rng: np.random.Generator,
    offsets: np.ndarray,
    precisions: np.ndarray,
) -> float:
    """One sweep given the residuals ``r``, under priors for errors of about ``size``.

    The new mixture is centred again, and the mean that it lost is returned: the caller adds that multiple of s to the
    fitted line, whose prior must be flat. Given the components that were drawn, the residuals about that line are
    normal. Their means and inverse variances are written to ``offsets`` and ``precisions``.
    """
    chances = _draw_spread(errors, r, u, rng)
    s = spreads(errors.spread, u)
    labels = np.zeros(len(r), dtype=np.int64)
    for j in range(len(r)):
        remainder = rng.random() - chances[j, 0]  # the label is the first whose cumulative chance uses this up
        while remainder > 0 and labels[j] < COMPONENTS - 1:
            labels[j] += 1
            remainder -= chances[j, labels[j]]
    _draw_components(errors, r / s, labels, size, rng)

    mean = (errors.weights * errors.means).sum()
    for k in range(COMPONENTS):
        errors.means[k] -= mean
    for j in range(len(r)):
        offsets[j] = s[j] * errors.means[labels[j]]
        precisions[j] = 1 / (s[j] * errors.sds[labels[j]]) ** 2
    return mean


@_kernel
def _draw_spread(errors: Errors, r: np.ndarray, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A Langevin step for d, with the components summed out. It returns their chances where it ends.

    A *Langevin* step is a Metropolis-Hastings step whose proposal leans uphill: d + step^2 gradient / 2 + step z, for a
    standard normal z. The log of Hastings's ratio is the rise in the log posterior, plus |z|^2 / 2, less the same for
    the z that would lead back.
    """
    d = errors.spread
    log_posterior, gradient, chances = _spread_posterior(errors, d, r, u)
    # With orthonormal u and normal errors, the information about each d is twice the number of outcomes. Other errors
    # can have more, so the step's length is random.
    step = (_SHORTEST_STEP + _RANGE_OF_STEPS * rng.random()) / math.sqrt(2 * len(r))
    proposal = np.empty(len(d))
    margin = rng.standard_exponential()  # the log of Hastings's ratio is added to this, which must end up positive
    for term in range(len(d)):
        z = rng.standard_normal()
        proposal[term] = d[term] + step**2 / 2 * gradient[term] + step * z
        margin += z**2 / 2
    if spreads(proposal, u).min() < LEAST_SPREAD:
        return chances

    new_log_posterior, new_gradient, new_chances = _spread_posterior(errors, proposal, r, u)
    margin += new_log_posterior - log_posterior
    for term in range(len(d)):
        margin -= ((d[term] - proposal[term] - step**2 / 2 * new_gradient[term]) / step) ** 2 / 2
    if not margin >= 0:
        return chances
    for term in range(len(d)):
        d[term] = proposal[term]
    return new_chances


@_kernel
def _spread_posterior(
    errors: Errors, d: np.ndarray, r: np.ndarray, u: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """At d: the log of its conditional density, the gradient of that, and the components' chances."""
    s = spreads(d, u)
    log_density, slope, chances = density(errors, r, s)
    log_posterior = log_density.sum()
    gradient = np.empty(len(d))
    for term in range(len(d)):
        log_posterior -= (d[term] / _SPREAD_SD) ** 2 / 2
        total = -d[term] / _SPREAD_SD**2
        for j in range(len(r)):
            total += u[term, j] * (slope[j] * r[j] - 1) / s[j]
        gradient[term] = total
    return log_posterior, gradient, chances


@_kernel
def _draw_components(errors: Errors, e: np.ndarray, labels: np.ndarray, size: float, rng: np.random.Generator) -> None:
    """Each component's weight, mean and standard deviation, given which errors came from it.

    Every prior is conjugate. The means' common centre is normal about their average. A mean is normal about the average
    of that centre and its errors, weighted by their precisions. A variance is inverse gamma. The weights are Dirichlet,
    which is drawn as gamma variables divided by their total.
    """
    counts = np.zeros(COMPONENTS)
    sums = np.zeros(COMPONENTS)
    squares = np.zeros(COMPONENTS)
    for j in range(len(e)):
        counts[labels[j]] += 1
        sums[labels[j]] += e[j]
        squares[labels[j]] += e[j] ** 2

    centre = errors.means.sum() / COMPONENTS + size / math.sqrt(COMPONENTS) * rng.standard_normal()
    for k in range(COMPONENTS):
        precision = 1 / size**2 + counts[k] / errors.sds[k] ** 2
        weighted_sum = centre / size**2 + sums[k] / errors.sds[k] ** 2
        mean = weighted_sum / precision + rng.standard_normal() / math.sqrt(precision)
        about_mean = squares[k] - 2 * mean * sums[k] + counts[k] * mean**2
        rate = _VARIANCE_RATE * size**2 + about_mean / 2
        errors.means[k] = mean
        errors.sds[k] = math.sqrt(rate / rng.standard_gamma(_VARIANCE_SHAPE + counts[k] / 2))
        errors.weights[k] = rng.standard_gamma(1 + counts[k])
    total = errors.weights.sum()
    for k in range(COMPONENTS):
        errors.weights[k] /= total
