"""A normal approximation to what each subject's data say of their random effects b, for `transport` to move along.

For the model of Yuan and Yin (2010), Biometrics 66:105. Each outcome's asymmetric Laplace factor is replaced by the
normal one that gives b the same mean and variance, by expectation propagation. The missed visits' factor is replaced by
its second-order expansion. The same approximation gives a quick EM algorithm, which finds the chain a good start.

Arrays have the subjects i, or their cells c, along the last axis. The index j is a visit, a is a kind of missed visit,
and the others run over the q random effects or over coefficients. A ``model`` and a ``state`` are records with the
fields of those in ``gibbs.py``, in which each group has its own precision and its own sigma.

This file runs alone, with NumPy and SciPy. MIT licence, copyright 2026 The nonignorable developers.

A fitted value that is N(0, 1) meets one outcome of 0 at the median, with scale 1/2. Its variance falls to 0.475:

>>> kappa, nu = matched(np.zeros(1), np.zeros(1), np.ones(1), tau=0.5, sigma=0.5)
>>> (1 / (1 + kappa)).round(3).tolist(), nu.tolist()
([0.475], [0.0])
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erfcx, expit

# These values are judgements. None changes the posterior, only how fast the chain reaches and explores it.
_FIRST_SITE_SD = 3  # in sigmas: at first each outcome counts as a normal one with this standard deviation
_KEPT_SHARE = 0.25  # of a site in an update. All of a subject's sites move at once, and would otherwise overshoot
_EM_ROUNDS = 8
_CURVATURE_FLOOR = 0.002  # a small share of the check loss's reweighted curvature
_MOST_NEWTON_STEPS = 30
_NEAR_THE_MODE = 0.5  # a Newton step's squared length in standard errors, below which gamma is a good enough start
_MEAN_ABSOLUTE_SQUARED = 0.64  # about 2 / pi, the square of a standard normal variable's mean absolute value

# These only keep the arithmetic finite.
_LEAST_RATIO = -30  # below about -37, Mills's ratio overflows
_LEAST_SHRINKAGE = 1e-6  # of a fitted value's variance by one outcome
_LEAST_SHARE_OF_VARIANCE = 1e-8


class Factor(NamedTuple):
    """The log-likelihood ``b @ (pull + slope @ coefficients) - b @ precision @ b / 2``, for each subject."""

    precision: np.ndarray
    pull: np.ndarray
    slope: np.ndarray


class Sites(NamedTuple):
    """Each outcome's normal factor exp(nu f - kappa f^2 / 2) in its fitted value f, as visits by subjects."""

    kappa: np.ndarray
    nu: np.ndarray


class Moments(NamedTuple):
    """Of each subject's b, or of each fitted value."""

    mean: np.ndarray
    variance: np.ndarray  #: for b, the covariance


class Expansion(NamedTuple):
    """The missed visits' log-likelihood near some b, by cell."""

    chances: np.ndarray  #: of the first kind given not the second, and of the second
    excess: np.ndarray  #: its slope in each kind's log odds, which is the observed number less the expected
    terms: np.ndarray  #: the slope of the log odds in each gamma
    on_b: np.ndarray  #: and of each kind's in b
    at_risk: np.ndarray

    def weights(self) -> np.ndarray:
        """Minus its second derivatives in the two log odds."""
        first, second = self.chances
        leaving = self.at_risk[1] * second
        contrast = np.array([-first, np.ones_like(first)])
        weights = leaving * (1 - second) * contrast[:, None] * contrast
        weights[0, 0] += (self.at_risk[0] - leaving) * first * (1 - first)
        return weights


class Approximation:
    """The two factors of every subject, which `refine` brings towards the posterior at a state."""

    def __init__(self, model: Any, state: Any) -> None:
        y, seen, _, w = model.outcomes
        q, _, n = w.shape
        self._model = model
        variance = (_FIRST_SITE_SD * state.sigma[model.group]) ** 2
        self._sites = Sites(seen / variance, y / variance)
        self.of_statuses = Factor(np.zeros((q, q, n)), np.zeros((q, n)), np.zeros((q, len(model.statuses.u), n)))

    @property
    def of_outcomes(self) -> Factor:
        return outcome_factor(self._model.outcomes.x, self._model.outcomes.w, *self._sites)

    def refine(self, state: Any) -> None:
        """One round for both factors."""
        missed = self._model.statuses
        effects = self._effects(state, self.of_outcomes)
        self._refine_sites(state, effects)
        if len(missed.u):
            gamma = self._gamma(state)
            by_cell = status_factor(missed, gamma, effects.mean)
            self.of_statuses = Factor(*(_sum_cells(part, missed.subject, state.b.shape[1]) for part in by_cell))

    def centring(self, state: Any) -> np.ndarray:
        """Minus the slope of each subject's mean b in beta, as p by q by subjects."""
        outcomes = self.of_outcomes
        return -np.einsum("mli,lki->kmi", self._effects(state, outcomes).variance, outcomes.slope)

    def climb(self, state: Any) -> None:
        """Move a state towards the mode, in place: by EM, ignoring the statuses, and then Newton's method for gamma."""
        for _ in range(_EM_ROUNDS):
            outcomes = self.of_outcomes
            self._step_beta(state, outcomes)
            effects = self._effects(state, outcomes)
            self._estimate_precision(state, effects)
            fitted = self._refine_sites(state, self._effects(state, outcomes))
            if math.isnan(self._model.scale):
                self._estimate_sigma(state, fitted)
        if len(self._model.statuses.u):
            self._estimate_gamma(state, effects.mean)

    def _beta(self, state: Any) -> np.ndarray:
        return state.theta[: len(self._model.outcomes.x)]

    def _gamma(self, state: Any) -> np.ndarray:
        return state.theta[len(self._model.outcomes.x) :]

    def _effects(self, state: Any, outcomes: Factor) -> Moments:
        precision = np.moveaxis(state.precision[self._model.group], 0, -1)
        return moments(precision, (outcomes, self._beta(state)), (self.of_statuses, self._gamma(state)))

    def _fitted_values(self, state: Any, b: np.ndarray) -> np.ndarray:
        outcomes = self._model.outcomes
        return np.tensordot(self._beta(state), outcomes.x, 1) + np.einsum("mji,mi->ji", outcomes.w, b)

    def _refine_sites(self, state: Any, effects: Moments) -> Moments:
        """One round for the outcomes. It returns the moments of the fitted values before it."""
        y, seen, _, w = self._model.outcomes
        variance = np.einsum("mji,mji->ji", w, np.einsum("mki,kji->mji", effects.variance, w))
        fitted = Moments(self._fitted_values(state, effects.mean), variance)
        self._sites = propagate(y, seen, fitted, self._sites, self._model.tau, state.sigma[self._model.group])
        return fitted

    def _step_beta(self, state: Any, outcomes: Factor) -> None:
        """One Newton step, with b integrated out."""
        y, seen, x, _ = self._model.outcomes
        p = len(x)
        prior = self._model.prior
        kappa, nu = self._sites
        effects = self._effects(state, outcomes)
        fitted = self._fitted_values(state, effects.mean)

        weights = kappa
        if not math.isnan(self._model.tau):
            # Where few outcomes lie near their fitted values, Newton's step is too long. A floor holds it back.
            sigma = state.sigma[self._model.group]
            weights = kappa + _CURVATURE_FLOOR * seen / (sigma * (sigma + np.abs(y - fitted)))
        slope_of_mean = np.einsum("moi,oli->mli", effects.variance, outcomes.slope)
        lost_to_b = np.einsum("mki,mli->kl", outcomes.slope, slope_of_mean)
        curvature = np.tensordot(x * weights, x, ([1, 2], [1, 2])) - lost_to_b + prior.precision[:p, :p]
        gradient = np.tensordot(x, nu - kappa * fitted, 2) + prior.precision[:p, :p] @ (prior.mean - state.theta)[:p]
        state.theta[:p] += np.linalg.solve(curvature, gradient)

    def _estimate_precision(self, state: Any, effects: Moments) -> None:
        """Each group's, from the expected squares of its b."""
        prior = self._model.prior
        for group, precision in enumerate(state.precision):
            is_member = self._model.group == group
            mean = effects.mean * is_member
            squares = prior.squares + mean @ mean.T + (effects.variance * is_member).sum(axis=2)
            covariance = squares / (prior.df + is_member.sum())
            precision[:] = np.diag(1 / np.diag(covariance)) if self._model.diagonal else np.linalg.inv(covariance)

    def _estimate_sigma(self, state: Any, fitted: Moments) -> None:
        """Each group's, from the expected loss of its outcomes."""
        y, seen, _, _ = self._model.outcomes
        prior = self._model.prior
        tau = self._model.tau
        residuals = y - fitted.mean
        if math.isnan(tau):
            power = 2.0
            loss = (residuals**2 + fitted.variance) / 2
        else:
            power = 1.0
            mean_absolute = np.sqrt(residuals**2 + _MEAN_ABSOLUTE_SQUARED * fitted.variance)
            loss = mean_absolute / 2 + (tau - 0.5) * residuals
        for group in range(len(state.sigma)):
            is_member = self._model.group == group
            rate = prior.rate + (loss * is_member).sum()
            shape = prior.shape + (seen * is_member).sum() / power
            state.sigma[group] = (rate / shape) ** (1 / power)

    def _estimate_gamma(self, state: Any, b: np.ndarray) -> None:
        """Newton's method given b. A step changes the log odds by no more than 1, in root mean square."""
        missed = self._model.statuses
        p = len(self._model.outcomes.x)
        prior = self._model.prior
        prior_precision = prior.precision[p:, p:]
        is_of_kind = missed.kind == np.arange(2)[:, None]
        for _ in range(_MOST_NEWTON_STEPS):
            expansion = expand(missed, self._gamma(state), b)
            score = (expansion.excess[missed.kind] * expansion.terms).sum(axis=1)
            gradient = score + prior_precision @ (prior.mean - state.theta)[p:]
            slopes = expansion.terms * is_of_kind[:, :, None]
            weighted_slopes = np.einsum("aoc,okc->akc", expansion.weights(), slopes)
            information = np.tensordot(slopes, weighted_slopes, ([0, 2], [0, 2]))
            step = np.linalg.solve(information + prior_precision, gradient)
            change_in_log_odds = np.sqrt(np.mean((step @ slopes) ** 2))
            state.theta[p:] += step / max(1.0, change_in_log_odds)
            if step @ gradient < _NEAR_THE_MODE:
                break


def matched(y: np.ndarray, mean: np.ndarray, variance: np.ndarray, tau: float, sigma: float | np.ndarray) -> Sites:
    """The normal factors that move normal fitted values, of this mean and variance, as the outcomes ``y`` would."""
    sd = np.sqrt(variance)
    rate_above = tau / sigma  # at which the log-likelihood falls with a positive residual
    rate_below = (1 - tau) / sigma
    # The residual is a mixture of two truncated normals, whose masses are in proportion to Mills's ratios.
    ratios = np.array([rate_above * sd - (y - mean) / sd, rate_below * sd + (y - mean) / sd])
    masses = np.sqrt(np.pi / 2) * erfcx(np.maximum(ratios, _LEAST_RATIO) / np.sqrt(2))
    total_mass = masses.sum(axis=0)
    share_above = masses[0] / total_mass

    # The slope of the outcome's log marginal density in the mean, and minus its second derivative.
    slope = share_above / sigma - rate_below
    curvature = 1 / (sigma * sd * total_mass) - share_above * (1 - share_above) / sigma**2
    kappa = np.maximum(curvature, 0) / np.maximum(1 - curvature * variance, _LEAST_SHRINKAGE)
    return Sites(kappa, kappa * mean + slope * (1 + kappa * variance))


def propagate(y: np.ndarray, seen: np.ndarray, fitted: Moments, sites: Sites, tau: float, sigma: np.ndarray) -> Sites:
    """Better sites, from the fitted values' moments under the present ones. ``sigma`` is each subject's."""
    if np.isnan(tau):  # normal errors need no approximation
        return Sites(seen / sigma**2, y / sigma**2)
    variance = np.maximum(fitted.variance, _LEAST_SHARE_OF_VARIANCE * sigma**2)

    # The *cavity* is the distribution of a fitted value given only the subject's other outcomes.
    cavity_variance = variance / np.maximum(1 - sites.kappa * variance, _LEAST_SHARE_OF_VARIANCE)
    cavity_mean = fitted.mean + cavity_variance * (sites.kappa * fitted.mean - sites.nu)
    fresh = seen * np.array(matched(y, cavity_mean, cavity_variance, tau, sigma))
    return Sites(*(_KEPT_SHARE * np.array(sites) + (1 - _KEPT_SHARE) * fresh))


def outcome_factor(x: np.ndarray, w: np.ndarray, kappa: np.ndarray, nu: np.ndarray) -> Factor:
    """The product of each subject's sites, which are zero in the padding."""
    weighted = w * kappa
    return Factor(
        precision=np.einsum("mji,kji->mki", weighted, w),
        pull=np.einsum("mji,ji->mi", w, nu),
        slope=-np.einsum("mji,kji->mki", weighted, x),
    )


def moments(precision: np.ndarray, *parts: tuple[Factor, np.ndarray]) -> Moments:
    """Those of each b, from its prior ``precision``, q by q by subjects, and from factors with their coefficients."""
    total = precision + sum(factor.precision for factor, _ in parts)
    pull = sum(factor.pull + np.einsum("mki,k->mi", factor.slope, at) for factor, at in parts)
    covariance = np.ascontiguousarray(np.linalg.inv(total.T).T)
    return Moments(np.einsum("mki,ki->mi", covariance, pull), covariance)


def expand(missed: Any, gamma: np.ndarray, b: np.ndarray) -> Expansion:
    """Expand the likelihood of a model's statuses at ``gamma`` and each subject's ``b``."""
    n_cells = len(missed.subject)
    u = missed.u.reshape(len(gamma), len(b) + 1, n_cells)  # which gives it a shape even if there are no statuses
    gamma_by_kind = gamma * (missed.kind == np.arange(2)[:, None])
    terms = u[:, 0] + np.einsum("kmc,mc->kc", u[:, 1:], b[:, missed.subject])
    log_odds = gamma_by_kind @ terms
    first = expit(log_odds[0])
    second = expit(log_odds[1] - np.logaddexp(0, log_odds[0]))
    leaving = missed.at_risk[1] * second
    expected = np.array([(missed.at_risk[0] - leaving) * first, leaving])
    return Expansion(
        chances=np.array([first, second]),
        excess=missed.events - expected,
        terms=terms,
        on_b=np.tensordot(gamma_by_kind, u[:, 1:], 1),
        at_risk=missed.at_risk,
    )


def status_factor(missed: Any, gamma: np.ndarray, b: np.ndarray) -> Factor:
    """The normal factor of each cell that has the slope and curvature of its likelihood at gamma and b."""
    expansion = expand(missed, gamma, b)
    weighted = np.einsum("amc,aoc->omc", expansion.on_b, expansion.weights())
    precision = np.einsum("amc,akc->mkc", weighted, expansion.on_b)

    # A gamma changes the gradient in b by multiplying b itself, and by changing the expected number of events.
    directly = expansion.excess[missed.kind, None] * missed.u[:, 1:]
    through_expected = weighted[missed.kind] * expansion.terms[:, None]
    slope = (directly - through_expected).transpose(1, 0, 2)

    gradient = np.einsum("amc,ac->mc", expansion.on_b, expansion.excess)
    pull = gradient + np.einsum("mkc,kc->mc", precision, b[:, missed.subject])
    return Factor(precision, pull - np.einsum("mkc,k->mc", slope, gamma), slope)


def status_scores(missed: Any, gamma: np.ndarray, b: np.ndarray, centring: np.ndarray) -> np.ndarray:
    """The gradient in theta of each cell's log-likelihood, when b moves against beta by ``centring``."""
    expansion = expand(missed, gamma, b)
    on_b = np.einsum("amc,ac->mc", expansion.on_b, expansion.excess)
    on_beta = -np.einsum("mc,kmc->kc", on_b, centring[:, :, missed.subject])
    return np.vstack([on_beta, expansion.excess[missed.kind] * expansion.terms])


def _sum_cells(values: np.ndarray, subject: np.ndarray, n: int) -> np.ndarray:
    """From a last axis of cells to one of subjects."""
    rows = values.reshape(-1, len(subject))
    sums = [np.bincount(subject.astype(int), row, n) for row in rows]
    return np.reshape(sums, (*values.shape[:-1], n))
