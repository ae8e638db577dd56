"""A normal approximation to the posterior of each subject's random effects b, given the parameters.

For the model of Yuan and Yin (2010), Biometrics 66:105. The sampler in ``transport.py`` uses it to move each b along
with the parameters. A poor approximation slows that sampler, and does not change its posterior.

The posterior of b is its normal prior, times a factor for the outcomes, times one for the missed visits. We replace
each of those two by a normal `Factor`, exp(b'h - b'Pb / 2). As in step 3 of the chapter's sampler, the product is then
normal. Its precision is the prior's plus the two P, and its mean is its covariance times the sum of the two h.

- The outcomes' factor comes from *expectation propagation* (Minka, 2001). Each outcome's asymmetric Laplace density is
  replaced by a normal curve in its fitted value f = x'beta + w'b, which is called its *site*. The site is chosen to
  give f the same posterior mean and variance as the true density would. That depends on the other sites, so we go in
  rounds.
- The missed visits' factor is the second-order Taylor expansion of their log-likelihood in b.

The same approximation gives a quick EM algorithm, `Approximation.climb`, which finds the chain a good start.

A ``model`` and a ``state`` are records with the fields of those in ``gibbs.py``. Theta is the p coefficients beta of
the outcome, and then the coefficients gamma of the missed visits. Each group of subjects has its own precision of b and
its own sigma. A *cell* is a set of one subject's visits that have the same chance of being missed. There are two
*kinds* of missed visit, usually a gap and a dropout. The keys of ``einsum`` use these letters:

    i        a subject                       x is kji, and w is mji
    j        a visit                         b is mi, and its covariance is moi
    c        a cell                          a factor's P is moi, its h is mi, and its slope is mki
    m, o     one of the q random effects
    k, l     a coefficient
    a, e     a kind of missed visit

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
_LEAST_CUTOFF = -30  # below about -37, Mills's ratio overflows
_LEAST_SHRINKAGE = 1e-6  # of a fitted value's variance by one outcome
_LEAST_SHARE_OF_VARIANCE = 1e-8


class Factor(NamedTuple):
    """For each subject, the normal factor exp(b'h - b'Pb / 2), where h = ``linear + slope @ coefficients``.

    The coefficients are beta for the outcomes' factor, and gamma for that of the missed visits.
    """

    precision: np.ndarray  #: P, as q by q by subjects
    linear: np.ndarray  #: h when the coefficients are 0, as q by subjects
    slope: np.ndarray  #: of h in the coefficients, as q by coefficients by subjects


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

    chances: np.ndarray  #: of the first kind given not the second, and of the second, as kinds by cells
    excess: np.ndarray  #: its slope in each kind's log odds, which is the observed number less the expected
    terms: np.ndarray  #: the slope of the log odds in each gamma, as coefficients by cells
    slope_in_b: np.ndarray  #: the slope of each kind's log odds in b, as kinds by q by cells
    at_risk: np.ndarray  #: all of a cell's visits, and those of them at which the second kind was possible

    def weights(self) -> np.ndarray:
        """Minus its second derivatives in the two log odds, as kinds by kinds by cells.

        A visit is two binary choices: the second kind or not, and if not, the first kind or attending. Each choice adds
        n chance (1 - chance) v v', where n is the expected number of times that it is made, and v is the slope of its
        own log odds in the two. That is (-first, 1) for the former choice, and (1, 0) for the latter.
        """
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
        """The outcomes' factor, from the present sites."""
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
        """How far each subject's mean b falls when each beta rises by 1, as p by q by subjects.

        That mean is Vh, where V is the covariance of b, so this is minus V times the slope of h in beta.
        """
        outcomes = self.of_outcomes
        return -np.einsum("moi,oki->kmi", self._effects(state, outcomes).variance, outcomes.slope)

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
        """The mean and covariance of each b under the approximation, at a state's parameters."""
        precision = np.moveaxis(state.precision[self._model.group], 0, -1)
        return moments(precision, (outcomes, self._beta(state)), (self.of_statuses, self._gamma(state)))

    def _fitted_values(self, state: Any, b: np.ndarray) -> np.ndarray:
        """x'beta + w'b, as visits by subjects."""
        outcomes = self._model.outcomes
        return np.tensordot(self._beta(state), outcomes.x, 1) + np.einsum("mji,mi->ji", outcomes.w, b)

    def _refine_sites(self, state: Any, effects: Moments) -> Moments:
        """One round for the outcomes. It returns the moments of the fitted values before it."""
        y, seen, _, w = self._model.outcomes
        covariance_with_b = np.einsum("moi,oji->mji", effects.variance, w)
        variance = np.einsum("mji,mji->ji", w, covariance_with_b)  # w'Vw, where V is the covariance of b
        fitted = Moments(self._fitted_values(state, effects.mean), variance)
        self._sites = propagate(y, seen, fitted, self._sites, self._model.tau, state.sigma[self._model.group])
        return fitted

    def _step_beta(self, state: Any, outcomes: Factor) -> None:
        """One Newton step for beta, with b integrated out.

        The gradient is sum(x (nu - kappa f)), plus the prior's. The curvature would be sum(kappa x x') plus the prior's
        if b were known. But b takes up part of any change in beta, so each subject loses S'VS of it, where S is the
        slope of their factor and V is the covariance of their b.
        """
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
        """Each group's covariance is (Psi + sum of E(b b')) / (df + its subjects). This stores the inverse."""
        prior = self._model.prior
        for group, precision in enumerate(state.precision):
            is_member = self._model.group == group
            mean = effects.mean * is_member
            squares = prior.squares + mean @ mean.T + (effects.variance * is_member).sum(axis=2)
            covariance = squares / (prior.df + is_member.sum())
            precision[:] = np.diag(1 / np.diag(covariance)) if self._model.diagonal else np.linalg.inv(covariance)

    def _estimate_sigma(self, state: Any, fitted: Moments) -> None:
        """Each group's sigma^power is about the mean of its outcomes' expected loss, allowing for the prior.

        For a residual r the loss is r^2 / 2 if the errors are normal, and otherwise the check loss |r| / 2 + (tau -
        1/2) r. E|r| is taken to be sqrt(E(r)^2 + (2 / pi) var(r)), which is exact when either term is 0.
        """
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
            weighted_slopes = np.einsum("aec,ekc->akc", expansion.weights(), slopes)
            information = np.tensordot(slopes, weighted_slopes, ([0, 2], [0, 2]))
            step = np.linalg.solve(information + prior_precision, gradient)
            change_in_log_odds = np.sqrt(np.mean((step @ slopes) ** 2))
            state.theta[p:] += step / max(1.0, change_in_log_odds)
            if step @ gradient < _NEAR_THE_MODE:
                break


def matched(y: np.ndarray, mean: np.ndarray, variance: np.ndarray, tau: float, sigma: float | np.ndarray) -> Sites:
    """The sites that change a normal fitted value f, of this mean and variance, as the outcomes ``y`` would.

    Let Z be the density of y with f integrated out. Let s be the slope of log Z in the mean, and c minus its second
    derivative. Given y, f has the mean ``mean + variance s`` and the variance ``variance (1 - c variance)``. The site
    that gives the same two moments has

        kappa = c / (1 - c variance),    nu = kappa mean + s (1 + kappa variance).

    Z has one part for a positive residual and one for a negative. Each is in proportion to *Mills's ratio*, the normal
    tail area over the normal density, which at t is sqrt(pi / 2) erfcx(t / sqrt(2)).
    """
    sd = np.sqrt(variance)
    rate_above = tau / sigma  # at which the log-likelihood falls with a positive residual
    rate_below = (1 - tau) / sigma
    cutoffs = np.array([rate_above * sd - (y - mean) / sd, rate_below * sd + (y - mean) / sd])
    masses = np.sqrt(np.pi / 2) * erfcx(np.maximum(cutoffs, _LEAST_CUTOFF) / np.sqrt(2))
    total_mass = masses.sum(axis=0)
    chance_above = masses[0] / total_mass  # that the residual is positive, given y

    slope = chance_above / sigma - rate_below
    curvature = 1 / (sigma * sd * total_mass) - chance_above * (1 - chance_above) / sigma**2
    kappa = np.maximum(curvature, 0) / np.maximum(1 - curvature * variance, _LEAST_SHRINKAGE)
    return Sites(kappa, kappa * mean + slope * (1 + kappa * variance))


def propagate(y: np.ndarray, seen: np.ndarray, fitted: Moments, sites: Sites, tau: float, sigma: np.ndarray) -> Sites:
    """Better sites, from the fitted values' moments under the present ones. ``sigma`` is each subject's."""
    if np.isnan(tau):  # normal errors need no approximation
        return Sites(seen / sigma**2, y / sigma**2)
    variance = np.maximum(fitted.variance, _LEAST_SHARE_OF_VARIANCE * sigma**2)

    # The *cavity* is the distribution of a fitted value given only the subject's other outcomes: its own site is
    # divided out, by taking kappa from its precision and nu from its precision times its mean.
    cavity_variance = variance / np.maximum(1 - sites.kappa * variance, _LEAST_SHARE_OF_VARIANCE)
    cavity_mean = fitted.mean + cavity_variance * (sites.kappa * fitted.mean - sites.nu)
    fresh = seen * np.array(matched(y, cavity_mean, cavity_variance, tau, sigma))
    return Sites(*(_KEPT_SHARE * np.array(sites) + (1 - _KEPT_SHARE) * fresh))


def outcome_factor(x: np.ndarray, w: np.ndarray, kappa: np.ndarray, nu: np.ndarray) -> Factor:
    """The product of each subject's sites, which are zero in the padding.

    Putting f = x'beta + w'b into each gives P = sum(kappa w w') and h = sum(w (nu - kappa x'beta)), over the visits.
    """
    weighted = w * kappa
    return Factor(
        precision=np.einsum("mji,oji->moi", weighted, w),
        linear=np.einsum("mji,ji->mi", w, nu),
        slope=-np.einsum("mji,kji->mki", weighted, x),
    )


def moments(precision: np.ndarray, *parts: tuple[Factor, np.ndarray]) -> Moments:
    """The mean Vh and covariance V of each b, where V^-1 is ``precision`` plus the factors' P, and h adds up theirs.

    ``precision`` is the prior's, as q by q by subjects. Each part is a factor and the coefficients at which to take it.
    """
    total = precision + sum(factor.precision for factor, _ in parts)
    linear = sum(factor.linear + np.einsum("mki,k->mi", factor.slope, values) for factor, values in parts)
    covariance = np.ascontiguousarray(np.linalg.inv(total.T).T)
    return Moments(np.einsum("moi,oi->mi", covariance, linear), covariance)


def expand(missed: Any, gamma: np.ndarray, b: np.ndarray) -> Expansion:
    """Expand the likelihood of a model's statuses at ``gamma`` and each subject's ``b``.

    A kind's log odds is the sum, over its own coefficients k, of gamma[k] (u[k, 0] + u[k, 1:] @ b).
    """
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
        slope_in_b=np.tensordot(gamma_by_kind, u[:, 1:], 1),
        at_risk=missed.at_risk,
    )


def status_factor(missed: Any, gamma: np.ndarray, b: np.ndarray) -> Factor:
    """The normal factor of each cell that has the slope and curvature of its likelihood at gamma and b.

    Let A be the slope of the two log odds in b, and W the expansion's weights. The gradient in b is g = A' excess, and
    minus the second derivative is P = A'WA. So h = g + Pb. Its slope in gamma is that of g.
    """
    expansion = expand(missed, gamma, b)
    weighted = np.einsum("amc,aec->emc", expansion.slope_in_b, expansion.weights())
    precision = np.einsum("amc,aoc->moc", weighted, expansion.slope_in_b)

    # A gamma changes the gradient in b by multiplying b itself, and by changing the expected number of events.
    directly = expansion.excess[missed.kind, None] * missed.u[:, 1:]
    through_expected = weighted[missed.kind] * expansion.terms[:, None]
    slope = (directly - through_expected).transpose(1, 0, 2)

    gradient = np.einsum("amc,ac->mc", expansion.slope_in_b, expansion.excess)
    linear = gradient + np.einsum("moc,oc->mc", precision, b[:, missed.subject])
    return Factor(precision, linear - np.einsum("mkc,k->mc", slope, gamma), slope)


def status_scores(missed: Any, gamma: np.ndarray, b: np.ndarray, centring: np.ndarray) -> np.ndarray:
    """The gradient in theta of each cell's log-likelihood, as coefficients by cells.

    Beta acts only by moving b, which falls by ``centring`` for each unit that beta rises.
    """
    expansion = expand(missed, gamma, b)
    gradient_b = np.einsum("amc,ac->mc", expansion.slope_in_b, expansion.excess)
    of_beta = -np.einsum("mc,kmc->kc", gradient_b, centring[:, :, missed.subject])
    of_gamma = expansion.excess[missed.kind] * expansion.terms
    return np.vstack([of_beta, of_gamma])


def _sum_cells(values: np.ndarray, subject: np.ndarray, n: int) -> np.ndarray:
    """From a last axis of cells to one of subjects."""
    rows = values.reshape(-1, len(subject))
    sums = [np.bincount(subject.astype(int), row, n) for row in rows]
    return np.reshape(sums, (*values.shape[:-1], n))
