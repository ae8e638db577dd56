"""From an `Analysis` to numbers: scale it, build the sampler's model, and run the chains at each quantile."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from nonignorable._data.scaling import whiten
from nonignorable._errors import check_count
from nonignorable._inference.resampling import check_seed
from nonignorable.dropout.fitting import missingness, priors
from nonignorable.dropout.fitting.analysis import Analysis
from nonignorable.dropout.fitting.mixture_chain import MixtureChain
from nonignorable.dropout.fitting.pilot import Pilot, pilot
from nonignorable.dropout.fitting.posterior import AnyChain, Posterior, Scaling, sample
from nonignorable.dropout.maths import gibbs

_TYPICAL_EFFECT = 0.5  # a random effect's size, as a share of the pilot's spread, for scaling its coefficient
_SPACING = 5  # the least sweeps between the states that are drawn on request
MOST_STATES = 10_000


@dataclass(frozen=True, eq=False)
class Estimates:
    """An analysis as the sampler sees it, and its posterior at each quantile."""

    analysis: Analysis
    pilot: Pilot
    risks: missingness.Risks
    scaling: Scaling
    posteriors: list[Posterior]
    mixture: Posterior | None = None  #: under ``errors="mixture"``, the one posterior that those are all taken from

    @cached_property
    def central(self) -> Posterior:
        """The posterior for the mean, or for the median with its scale estimated, fitted now if need be.

        The working likelihood of an outer quantile is far from any real distribution, so whatever needs the subjects'
        lines themselves, such as a check or an imputation, reads them from this one.
        """
        if self.mixture is not None:
            return self.mixture
        analysis = self.analysis
        for found in self.posteriors:
            if (analysis.is_mean or found.model.tau == 0.5) and math.isnan(analysis.scale):
                return found
        model = self.posteriors[0].model._replace(tau=math.nan if analysis.is_mean else 0.5, scale=math.nan)
        quick = replace(analysis, chains=1, thin=1, sandwich=False)
        return _sample(quick, model, replace(self.scaling, estimate_scale=True), looks=100)

    @cached_property
    def draws(self) -> np.ndarray:
        """The draws of all chains, by the parameters of each quantile in turn."""
        return np.hstack([one.draws.reshape(-1, len(one.ess)) for one in self.posteriors])

    @cached_property
    def cov(self) -> np.ndarray:
        """The covariance that the fit reports for those parameters. It is NaN where it is unknown."""
        if not self.analysis.sandwich:
            if self.mixture is not None:
                return np.cov(self.draws, rowvar=False)
            is_known = block_diag(*(np.ones_like(one.cov) for one in self.posteriors)) > 0
            return np.where(is_known, block_diag(*(one.cov for one in self.posteriors)), np.nan)
        influence = np.hstack([one.influence for one in self.posteriors])
        if self.mixture is None:
            return influence.T @ influence
        # The mixture's shape has no scores. What it adds to the quantiles' variance is taken from the posterior.
        lines = len(self.posteriors) * len(self.analysis.terms.names)
        scored = self.mixture.draws.reshape(len(self.draws), -1)[:, :-lines]
        basis = np.linalg.qr(np.column_stack([np.ones(len(scored)), scored]))[0]
        from_shape = self.draws - basis @ (basis.T @ self.draws)
        return influence.T @ influence + from_shape.T @ from_shape / len(scored)

    def states(self, found: Posterior, count: int, seed: int | None) -> Iterator[AnyChain]:
        """Take up the chains where they stopped, and give each at well spaced states, ``count`` times in all.

        The state is on the sampler's scale. Without a seed, that of the fit is used.
        """
        check_count("The number of draws", count, 1, MOST_STATES)
        rng = self.generator(seed, 0)
        for stopped, turns in zip(found.chains, np.array_split(np.arange(count), len(found.chains)), strict=True):
            chain = stopped.fork(rng)
            for _ in turns:
                chain.sample(1, thin=max(_SPACING, 2 * found.thin))
                yield chain

    def generator(self, seed: int | None, purpose: int) -> np.random.Generator:
        """A stream for work after the fit, apart from those of the chains."""
        check_seed(seed)
        return np.random.default_rng([self.analysis.seed if seed is None else seed, 1, purpose])

    def lines(self, chain: AnyChain) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At a state, on the user's scale: beta, the random effects as subjects by terms, and the residuals."""
        analysis, part = self.analysis, self.scaling.parts[0]
        beta = part.back @ chain.state.theta[: len(part.terms)] + part.shift
        b = (self.scaling.effects_back @ chain.state.b).T
        fitted = analysis.x @ beta + np.einsum("rm,rm->r", analysis.w, b[analysis.seen.subject])
        return beta, b, analysis.observed - analysis.terms.fitted_offset - fitted


def estimate(analysis: Analysis) -> Estimates:
    """Sample each quantile's posterior."""
    subject, y, w = analysis.seen.subject, analysis.observed - analysis.terms.fitted_offset, analysis.w
    z, back = whiten(analysis.x, analysis.terms.names, "outcome model")
    white, w_back = whiten(w, analysis.random_terms.names, "random part")
    rough = pilot(subject, y, z, white)
    if analysis.diagonal:
        w_back = np.diag(np.mean(w**2, axis=0) ** -0.5)
    unit, effects_back = rough.unit, rough.unit * w_back
    outcomes = gibbs.outcomes(subject, (y - z @ rough.coefficients) / unit, z, w @ w_back, analysis.rows.n_subjects)

    risks = missingness.no_risks([])
    if analysis.missing:
        typical = _TYPICAL_EFFECT * np.append(1, np.full(len(w_back) - 1, rough.drift / unit))
        where = analysis.rows, analysis.attendance, analysis.missing, analysis.time
        risks = missingness.build(*where, effects_back, typical, analysis.after_gap != "free")
    outcome = missingness.Part("outcome", analysis.terms.names, unit * back, back @ rough.coefficients, 0 * back)
    parts = [outcome, *risks.parts]
    names = analysis.random_terms.names
    scaling = Scaling(parts, names, effects_back, unit, analysis.diagonal, math.isnan(analysis.scale))
    prior = priors.build(analysis.priors, parts, effects_back, rough, analysis.is_mean)
    model = gibbs.Model(outcomes, risks.statuses, prior, math.nan, analysis.scale / unit, analysis.diagonal)
    looks = 100 if analysis.sandwich else min(25, math.ceil(analysis.draws / 50))
    if analysis.is_mixture:
        mixture, posteriors = _sample_mixture(analysis, model, scaling, looks, rough.noise / unit)
        return Estimates(analysis, rough, risks, scaling, posteriors, mixture)
    posteriors = [_sample(analysis, model._replace(tau=tau), scaling, looks) for tau in analysis.taus]
    return Estimates(analysis, rough, risks, scaling, posteriors)


def _sample_mixture(
    analysis: Analysis, model: gibbs.Model, scaling: Scaling, looks: int, noise: float
) -> tuple[Posterior, list[Posterior]]:
    """The posterior of all that a `MixtureChain` draws, and each quantile's share of it."""
    outcome = scaling.parts[0]
    p = len(outcome.terms)
    identity = np.eye(p - 1)
    spread = missingness.Part("spread", outcome.terms[1:], identity, np.zeros(p - 1), 0 * identity)
    lines = [replace(outcome, name="quantile")] * len(analysis.taus)
    everything = replace(scaling, parts=[*scaling.parts, spread, *lines])
    mixture = _sample(analysis, model, everything, looks, start=partial(MixtureChain, taus=analysis.taus, size=noise))

    parts = np.array([part for part, _ in everything.labels()])
    common = np.flatnonzero(np.isin(parts, ["random", *missingness.KINDS]))
    own = np.flatnonzero(parts == "quantile").reshape(-1, p)
    return mixture, [mixture.take([*line, *common], tau) for line, tau in zip(own, analysis.taus, strict=True)]


def _sample(analysis: Analysis, model: gibbs.Model, scaling: Scaling, looks: int, **options: Any) -> Posterior:
    """A quantile's streams depend on its level, and not on which others are fitted."""
    level = 0 if math.isnan(model.tau) else round(model.tau * 10**9)
    streams = np.random.SeedSequence([analysis.seed, 0, level]).spawn(analysis.chains)
    run: dict[str, Any] = {"draws": analysis.draws, "looks": looks, "n_jobs": analysis.n_jobs}
    return sample(model, scaling, streams, thin=analysis.thin, **run, **options)
