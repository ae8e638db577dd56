"""The Markov chain that ``fit`` runs: where it starts, what its warm-up learns, and its state as `gibbs` gives one."""

import copy
import math
from collections.abc import Callable
from typing import Self

import numpy as np

from nonignorable.dropout.fitting.tiling import Tiling
from nonignorable.dropout.maths import approximation, gibbs, scores, transport

# Longer steps swing the chain from one side to the other, which serves a mean well and a spread badly.
_LONGEST_STEP = 0.6
_ROUNDS = 8  # of EM, before the first sweep
_STAGES = (0.04, 0.06, 0.1, 0.15, 0.25, 0.3)  # shares of the warm-up, each after a new tuning; the rest sets the step


class Chain(gibbs.Chain):
    """A chain for the same posterior as the Gibbs sampler's, which moves by `transport`."""

    def __init__(self, model: gibbs.Model, rng: np.random.Generator) -> None:
        super().__init__(model, rng)
        self._tiling, self._who = Tiling(model), model.statuses.subject.astype(int)
        y, seen, _, w = model.outcomes
        # The start is wide of the mark on purpose, so that chains which agree in the end have forgotten it.
        self.state.sigma[0] = 10 * self.state.sigma[0] if math.isnan(model.scale) else model.scale
        self._sites = np.array([seen, y]) / (3 * self.state.sigma[0]) ** 2
        self._missed = approximation.Factor(
            *(np.zeros((len(w), *rows, y.shape[1])) for rows in ([len(w)], [], [len(model.statuses.u)]))
        )
        self._walker: transport.Walker  # set by the warm-up

    def warm_up(self, sweeps: int, carry_on: Callable[[int], bool] = lambda _: True) -> Self:
        """Climb towards the mode, then run and discard, tuning between stages.

        ``carry_on`` is told the sweeps of each stage, and can abandon the warm-up.
        """
        if not hasattr(self, "_walker"):
            self._climb()
        gradients = np.empty((0, 0))
        for stage, share in enumerate(_STAGES):
            self.tune(rounds=2)
            walker, size = self._walker, len(self._walker.phi)
            information = self._tiling.information(walker.phi, walker.scores)
            if stage > 3:  # the gradient's own spread is the information even where the model is wrong
                settled = gradients[len(gradients) // 4 :]
                information = (4 * size * information + settled.T @ settled) / (4 * size + len(settled))
            walker.root = np.ascontiguousarray(np.linalg.inv(np.linalg.cholesky(information)).T)
            gradients = self._advance(math.ceil(share * sweeps), adapt=0.4 if stage < 3 else 0.15)[1]
            if not carry_on(len(gradients)):
                return self
        self._advance(math.ceil((1 - sum(_STAGES)) * sweeps), adapt=0.04)
        return self

    def sample(self, draws: int, thin: int = 1) -> gibbs.Draws:
        """The next draws, ``thin`` sweeps apart."""
        phi, _, total = self._advance(draws * thin)
        return gibbs.Draws(*self._tiling.unpack(phi[thin - 1 :: thin]), self._tiling.gather(total) / len(phi))

    def fork(self, rng: np.random.Generator) -> Self:
        """A chain that goes on from here with other random numbers, and leaves this one as it is."""
        other = copy.copy(self)
        other.rng, other._walker = rng, self._walker.copy()
        return other

    def recount(self, statuses: gibbs.Statuses) -> None:
        """Go on with other counts of missed visits in the same cells."""
        self.model = self.model._replace(statuses=statuses)
        self._walker.recount(self._tiling.by_cell(np.vstack([statuses.events, statuses.at_risk])))

    def chances(self) -> np.ndarray:
        """By cell, at the current state: the chance of the first kind given not the second, and that of the second."""
        return self._expand(self.state.b).chances

    def status_scores(self) -> np.ndarray:
        """By cell, at the current state: the gradient in theta of the statuses' log-likelihood."""
        near = self._expand(self.state.b)
        on_b = np.einsum("amc,ac->mc", near.on_b, near.excess)
        on_beta = -np.einsum("mc,kmc->kc", on_b, self.tuning.centring[:, :, self._who])
        return np.vstack([on_beta, near.excess[self.model.statuses.kind] * near.terms])

    def scores(self) -> tuple[np.ndarray, np.ndarray]:
        """At the current state: each subject's scores, and each outcome's slope in its fitted value."""
        outcomes = scores.outcome_scores(self)
        return scores.subject_scores(self, outcomes), outcomes[1]

    def log_density(self) -> Callable[[np.ndarray], np.ndarray]:
        """The errors' log density as it is now: from tables of residuals, visits by subjects, to each subject's sum."""
        tau = self.model.tau
        sigma = float(self.state.sigma[0])
        visits = self.model.outcomes.seen.sum(axis=0)

        def normal(r: np.ndarray) -> np.ndarray:
            return -np.einsum("kji,kji->ki", r, r) / (2 * sigma**2) - visits * math.log(2 * math.pi * sigma**2) / 2

        def laplace(r: np.ndarray) -> np.ndarray:
            check_loss = (tau - 0.5) * r.sum(axis=1) + np.abs(r).sum(axis=1) / 2
            return -check_loss / sigma + visits * math.log(tau * (1 - tau) / sigma)

        return normal if math.isnan(tau) else laplace

    def tune(self, rounds: int) -> None:
        """Bring the approximation up to the present state. Each z keeps its value, so each b moves a little."""
        (_, _, x, w), state = self.model.outcomes, self.state
        for _ in range(rounds):
            self._approximate()
        outcomes = approximation.outcome_factor(x, w, *self._sites)
        covariance = self._moments(outcomes)[1]
        centring = -np.einsum("mli,lki->kmi", covariance, outcomes.slope)
        self.tuning = gibbs.Tuning(centring, x - np.einsum("kmi,mji->kji", centring, w), np.empty(0), np.empty(0))
        tiles, phi = self._tiling.tiles(outcomes, self._missed, state.sigma[0]), self._tiling.pack(state)
        if not hasattr(self, "_walker"):
            z = self._tiling.lay(self.rng.standard_normal(state.b.shape))
            self._walker = transport.Walker(tiles, self._tiling.law, phi, z, np.eye(len(phi)))
        self._walker.approximate(tiles.near)
        self._walker.run(self.rng, 0)

    def _advance(self, sweeps: int, adapt: float = 0.0) -> tuple[np.ndarray, ...]:
        found = self._walker.run(self.rng, sweeps, adapt)
        self._walker.step = min(self._walker.step, _LONGEST_STEP)
        theta, precision, sigma = self._tiling.unpack(found[0][-1:])
        self.state = gibbs.State(theta[0], self._tiling.gather(self._walker.effects), precision[0], sigma)
        return found

    def _expand(self, b: np.ndarray) -> approximation.Expansion:
        missed, gamma = self.model.statuses, self.state.theta[len(self.model.outcomes.x) :]
        u = missed.u.reshape(len(gamma), len(b) + 1, len(self._who))
        return approximation.expand(u, missed.kind, missed.events, missed.at_risk, gamma, b[:, self._who])

    def _moments(self, outcomes: approximation.Factor) -> tuple[np.ndarray, np.ndarray]:
        beta, gamma = np.split(self.state.theta, [len(self.model.outcomes.x)])
        return approximation.moments(self.state.precision, (outcomes, beta), (self._missed, gamma))

    def _approximate(self, statuses: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """One round for both factors. It returns the fitted values' means and variances before it."""
        (y, seen, x, w), missed, state = self.model.outcomes, self.model.statuses, self.state
        mean, covariance = self._moments(approximation.outcome_factor(x, w, *self._sites))
        fitted = np.tensordot(state.theta[: len(x)], x, 1) + np.einsum("mji,mi->ji", w, mean)
        variance = np.einsum("mji,mji->ji", w, np.einsum("mki,kji->mji", covariance, w))
        self._sites = approximation.propagate(y, seen, fitted, variance, self._sites, self.model.tau, state.sigma[0])
        if statuses and len(missed.u):
            at = state.theta[len(x) :], mean[:, self._who]
            by_cell = approximation.status_factor(missed.u, missed.kind, self._expand(mean), *at)
            self._missed = approximation.Factor(*(_by_subject(part, self._who, y.shape[1]) for part in by_cell))
        return fitted, variance

    def _climb(self) -> None:
        """A few rounds of EM under the approximation, ignoring the statuses; then Newton's method for gamma."""
        (y, seen, x, w), prior, tau, p = (
            self.model.outcomes,
            self.model.prior,
            self.model.tau,
            len(self.model.outcomes.x),
        )
        theta, _, precision, sigma = self.state
        for _ in range(_ROUNDS):
            kappa, nu = self._sites
            outcomes = approximation.outcome_factor(x, w, kappa, nu)
            mean, covariance = self._moments(outcomes)
            fitted = np.tensordot(theta[:p], x, 1) + np.einsum("mji,mi->ji", w, mean)
            lost = np.einsum("mki,mli->kl", outcomes.slope, np.einsum("moi,oli->mli", covariance, outcomes.slope))
            # Where few outcomes lie near their fitted values, Newton's step is too long. A floor holds it back.
            floor = 0.0 if math.isnan(tau) else 0.002 * seen / (sigma[0] * (sigma[0] + np.abs(y - fitted)))
            curvature = np.tensordot(x * (kappa + floor), x, ([1, 2], [1, 2])) - lost + prior.precision[:p, :p]
            gradient = np.tensordot(x, nu - kappa * fitted, 2) + prior.precision[:p, :p] @ (prior.mean - theta)[:p]
            theta[:p] += np.linalg.solve(curvature, gradient)
            mean = self._moments(outcomes)[0]
            squares = (prior.squares + mean @ mean.T + covariance.sum(axis=2)) / (prior.df + y.shape[1])
            precision[:] = np.diag(1 / np.diag(squares)) if self.model.diagonal else np.linalg.inv(squares)
            fitted, variance = self._approximate(statuses=False)
            if math.isnan(self.model.scale):
                r = y - fitted
                loss = (
                    (r**2 + variance) / 2 if math.isnan(tau) else np.sqrt(r**2 + 0.64 * variance) / 2 + (tau - 0.5) * r
                )
                power = transport.power(tau)
                sigma[0] = ((prior.rate + loss.sum()) / (prior.shape + seen.sum() / power)) ** (1 / power)
        kind, own = self.model.statuses.kind, prior.precision[p:, p:]
        for _ in range(30 if len(kind) else 0):
            near = self._expand(mean)
            gradient = (near.excess[kind] * near.terms).sum(axis=1) + own @ (prior.mean - theta)[p:]
            slopes = near.terms * (kind == np.arange(2)[:, None])[:, :, None]
            information = np.tensordot(slopes, np.einsum("aoc,okc->akc", near.weights(), slopes), ([0, 2], [0, 2]))
            step = np.linalg.solve(information + own, gradient)
            theta[p:] += step / max(1.0, np.sqrt(np.mean((step @ slopes) ** 2)))
            if step @ gradient < 0.5:
                break


def _by_subject(values: np.ndarray, who: np.ndarray, n: int) -> np.ndarray:
    return np.array([np.bincount(who, row, n) for row in values.reshape(-1, len(who))]).reshape(*values.shape[:-1], n)
