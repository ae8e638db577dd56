"""From an `Analysis` to numbers: scale it, build the sampler's model, and run the chains at each quantile.

The sampler sees a standardised problem. Its terms are *whitened*, that is, recombined so that X'X is the number of rows
times the identity. Its outcomes are the residuals of the *pilot*, a rough least-squares fit, over their spread. A
matrix whose name ends in ``back`` takes the sampler's coefficients or random effects back to the user's. Start at
`estimate`.

The sampler's coefficients *theta* are the chapter's beta and then its gamma. A `Part` is one block of them, with its
way back: the user's are ``back @ theta + shift``. The pilot's spread is its ``unit``.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from nonignorable._data.labels import as_text
from nonignorable._data.scaling import whiten
from nonignorable._errors import check_count
from nonignorable._inference.resampling import check_seed
from nonignorable.dropout.fitting import missingness, priors
from nonignorable.dropout.fitting.analysis import Analysis
from nonignorable.dropout.fitting.pilot import Pilot, pilot
from nonignorable.dropout.fitting.posterior import Posterior, sample
from nonignorable.dropout.fitting.samplers import AnyChain, MixtureChain
from nonignorable.dropout.fitting.scaling import Part, Scaling
from nonignorable.dropout.maths import gibbs

# These are judgements.
_TYPICAL_EFFECT = 0.5  # a random effect's size, as a share of the pilot's spread, for scaling its coefficient
_SPACING = 5  # the least sweeps between the states that are drawn on request
MOST_STATES = 10_000
# A *snapshot* of a chain works out each subject's scores, and these are averaged. Their Monte Carlo error inflates a
# sandwich, so that needs many snapshots of each chain. The checks allow for it, and need fewer.
_MANY_SNAPSHOTS = 100
_MOST_SNAPSHOTS_FOR_CHECKS = 25
DRAWS_PER_SNAPSHOT = 50


class Stream(IntEnum):
    """Each job after the fit has its own stream of random numbers."""

    STATES = 0
    IMPUTATIONS = 1
    POPULATION = 2
    REPLICATES = 3
    NODES = 4
    ENDINGS = 5


class Lines(NamedTuple):
    """The subjects' lines at one state of a chain, on the user's scale."""

    beta: np.ndarray
    b: np.ndarray  #: subjects by random terms
    residuals: np.ndarray  #: of the observed outcomes, about their subjects' own lines


@dataclass(frozen=True, eq=False)
class Estimates:
    """An analysis as the sampler sees it, and its posterior at each quantile."""

    analysis: Analysis
    pilot: Pilot
    risks: missingness.Risks  #: the visits that could be missed, and their model
    scaling: Scaling  #: the way from the sampler's parameters to the user's. Its first part is the outcome's
    posteriors: list[Posterior]  #: one for each quantile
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
        for posterior in self.posteriors:
            if (analysis.is_mean or posterior.model.tau == 0.5) and math.isnan(analysis.scale):
                return posterior
        model = self.posteriors[0].model._replace(tau=analysis.central_tau, scale=math.nan)
        one_chain = replace(analysis, chains=1, thin=1, sandwich=False)
        return _sample(one_chain, model, replace(self.scaling, estimate_scale=True), snapshots=_MANY_SNAPSHOTS)

    @cached_property
    def draws(self) -> np.ndarray:
        """A row for each draw of each chain. The columns are the parameters of each quantile in turn."""
        return np.hstack([posterior.draws.reshape(-1, len(posterior.ess)) for posterior in self.posteriors])

    @cached_property
    def cov(self) -> np.ndarray:
        """The covariance that the fit reports for those parameters.

        Separate fits have no joint posterior, so without the sandwich or the mixture it is NaN between quantiles.
        """
        if self.analysis.sandwich:
            return self._sandwich()
        if self.mixture is not None:
            return np.cov(self.draws, rowvar=False)
        blocks = [posterior.cov for posterior in self.posteriors]
        is_known = block_diag(*map(np.ones_like, blocks)) > 0
        return np.where(is_known, block_diag(*blocks), np.nan)

    def states(self, posterior: Posterior, count: int, seed: int | None) -> Iterator[AnyChain]:
        """Take up the chains where they stopped, and give each at well spaced states, ``count`` times in all.

        The state is on the sampler's scale. Without a seed, that of the fit is used. A chain is given again and again,
        and moves on in between, so read each state before asking for the next.
        """
        check_count("The number of draws", count, 1, MOST_STATES)
        rng = self.generator(seed, Stream.STATES)
        shares = np.array_split(np.arange(count), len(posterior.chains))
        for stopped, turns in zip(posterior.chains, shares, strict=True):
            chain = stopped.fork(rng)
            for _ in turns:
                chain.sample(1, thin=max(_SPACING, 2 * posterior.thin))
                yield chain

    def generator(self, seed: int | None, stream: Stream) -> np.random.Generator:
        """Random numbers for work after the fit, apart from those of the chains, whose seeds have 0 for this 1."""
        check_seed(seed)
        return np.random.default_rng([self.analysis.seed if seed is None else seed, 1, int(stream)])

    def lines(self, chain: AnyChain) -> Lines:
        """The subjects' lines at a chain's present state."""
        analysis = self.analysis
        outcome = self.scaling.parts[0]
        beta = outcome.back @ chain.state.theta[: len(outcome.terms)] + outcome.shift
        b = (self.scaling.effects_back @ chain.state.b).T
        random_part = np.einsum("rm,rm->r", analysis.w, b[analysis.seen.subject])  # w'b for row r, over the effects m
        fitted = analysis.x @ beta + random_part
        return Lines(beta, b, analysis.observed - analysis.terms.fitted_offset - fitted)

    def _sandwich(self) -> np.ndarray:
        """The sum over subjects of their influence times its transpose, for the parameters of all the quantiles.

        A subject's *influence* is the posterior covariance V times their centred score, so this is the V (nK) V of the
        chapter's technical point "where the two covariances come from". The array is subjects by parameters.
        """
        influence = np.hstack([posterior.influence for posterior in self.posteriors])
        if self.mixture is None:
            return influence.T @ influence
        # The mixture's shape has no scores. What it adds to the quantiles' variance is taken from the posterior, as
        # the part of their draws that the parameters with scores do not explain.
        n_in_lines = len(self.posteriors) * len(self.analysis.terms.names)
        scored = self.mixture.draws.reshape(len(self.draws), -1)[:, :-n_in_lines]  # the quantiles' lines come last
        basis = np.linalg.qr(np.column_stack([np.ones(len(scored)), scored])).Q
        from_shape = self.draws - basis @ (basis.T @ self.draws)  # the residuals of a regression on them
        return influence.T @ influence + from_shape.T @ from_shape / len(scored)


def estimate(analysis: Analysis) -> Estimates:
    """Sample each quantile's posterior. The sampler sees orthonormal terms, and the pilot's residuals in its units."""
    subject = analysis.seen.subject
    y = analysis.observed - analysis.terms.fitted_offset
    x, x_back = whiten(analysis.x, analysis.terms.names, "outcome model")
    orthonormal_w, w_back = whiten(analysis.w, analysis.random_terms.names, "random part")
    rough = pilot(subject, y, x, orthonormal_w)
    if analysis.diagonal:  # independent effects can be rescaled, but not mixed
        w_back = np.diag(np.mean(analysis.w**2, axis=0) ** -0.5)
    effects_back = rough.unit * w_back
    standardised = (y - x @ rough.coefficients) / rough.unit

    risks = _risks(analysis, rough, effects_back)
    outcome = Part(
        name="outcome",
        terms=analysis.terms.names,
        back=rough.unit * x_back,
        shift=x_back @ rough.coefficients,  # the pilot's fit, which was taken out of the outcomes
        shared=np.zeros_like(x_back),  # these terms hold no random effect
    )
    scaling = Scaling(
        parts=[outcome, *risks.parts],
        random=analysis.random_terms.names,
        effects_back=effects_back,
        unit=rough.unit,
        diagonal=analysis.diagonal,
        estimate_scale=math.isnan(analysis.scale),
        groups=_group_names(analysis),
        shares_scale=analysis.is_mixture,
    )
    model = gibbs.Model(
        outcomes=gibbs.outcomes(subject, standardised, x, analysis.w @ w_back, analysis.rows.n_subjects),
        statuses=risks.statuses,
        prior=priors.build(analysis.priors, scaling.parts, effects_back, rough, analysis.is_mean),
        tau=math.nan,  # each quantile's is put in below
        scale=analysis.scale / rough.unit,
        diagonal=analysis.diagonal,
        group=analysis.groups.codes.astype(np.int64),
    )

    snapshots = min(_MOST_SNAPSHOTS_FOR_CHECKS, math.ceil(analysis.draws / DRAWS_PER_SNAPSHOT))
    if analysis.sandwich:
        snapshots = _MANY_SNAPSHOTS
    if analysis.is_mixture:
        mixture, posteriors = _sample_mixture(analysis, model, scaling, snapshots, rough.noise / rough.unit)
        return Estimates(analysis, rough, risks, scaling, posteriors, mixture)
    posteriors = [_sample(analysis, model._replace(tau=tau), scaling, snapshots) for tau in analysis.taus]
    return Estimates(analysis, rough, risks, scaling, posteriors)


def _risks(analysis: Analysis, rough: Pilot, effects_back: np.ndarray) -> missingness.Risks:
    """The model of missed visits, whose terms are scaled for random effects of a typical size.

    The first random effect, a subject's level, is about as large as the pilot's ``unit``. The others are about as large
    as its ``drift``, which is the spread that is left once each subject has their own level. The sampler measures both
    in that unit.
    """
    if not analysis.missing:
        return missingness.no_risks([])
    sizes = np.full(len(effects_back), rough.drift / rough.unit)
    sizes[0] = 1
    return missingness.build(analysis, effects_back, typical=_TYPICAL_EFFECT * sizes)


def _group_names(analysis: Analysis) -> list[str]:
    """What ends the name of each group's own parameters, as in ``scale[arm 1]``."""
    if analysis.by is None:
        return [""]
    return [f"[{analysis.by} {as_text(group)}]" for group in analysis.groups.categories]


def _sample_mixture(
    analysis: Analysis, model: gibbs.Model, scaling: Scaling, snapshots: int, noise: float
) -> tuple[Posterior, list[Posterior]]:
    """The posterior of all that a `MixtureChain` draws, and each quantile's share of it.

    A draw has the usual parameters, then the coefficients of the errors' spread, and then each quantile's line. Its
    own "outcome" part is the line of the mean, so a quantile's share has that quantile's line in its place. ``noise``
    is the errors' rough SD, on the sampler's scale.
    """
    outcome = scaling.parts[0]
    p = len(outcome.terms)
    identity = np.eye(p - 1)
    # The spread has no intercept. Its coefficients are in no quantile's share, so they stay on the sampler's scale.
    spread = Part("spread", outcome.terms[1:], back=identity, shift=np.zeros(p - 1), shared=np.zeros_like(identity))
    lines = [replace(outcome, name="quantile")] * len(analysis.taus)
    everything = replace(scaling, parts=[*scaling.parts, spread, *lines])
    mixture = _sample(
        analysis, model, everything, snapshots, start=partial(MixtureChain, taus=analysis.taus, size=noise)
    )

    parts = np.array([part for part, _ in everything.labels()])
    common = np.flatnonzero(np.isin(parts, ["random", *missingness.KINDS]))
    by_quantile = np.flatnonzero(parts == "quantile").reshape(-1, p)
    posteriors = [mixture.take([*line, *common], tau) for line, tau in zip(by_quantile, analysis.taus, strict=True)]
    return mixture, posteriors


def _sample(analysis: Analysis, model: gibbs.Model, scaling: Scaling, snapshots: int, **options: Any) -> Posterior:
    """Run the chains. Their random numbers depend on the model's tau, and not on which other quantiles are fitted."""
    level = 0 if math.isnan(model.tau) else round(model.tau * 10**9)  # since a seed is made of whole numbers
    streams = np.random.SeedSequence([analysis.seed, 0, level]).spawn(analysis.chains)
    return sample(
        model,
        scaling,
        streams,
        draws=analysis.draws,
        thin=analysis.thin,
        snapshots=snapshots,
        n_jobs=analysis.n_jobs,
        **options,
    )
