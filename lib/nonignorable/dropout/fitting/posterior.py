"""Running several chains until they agree, and summarising their draws on the user's scale.

A *sweep* updates all of a chain's unknowns once. A *draw* is the parameters after every so many sweeps, and that
spacing is the *thinning*. A *snapshot* is rarer and costs more: it also reads every subject's random effects b, and
works out their *scores*, the gradients of their log-likelihoods. The sandwich and the checks are built from the
snapshots' means, which estimate the chapter's scores by Fisher's identity.

The sampler works with standardised terms and outcomes. `Scaling` takes its values to the user's scale. Its theta is
not the chapter's: it holds only the coefficients, beta and then gamma. Start at `sample`.
"""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed

from nonignorable._progress import LOG, progress
from nonignorable.dropout.fitting.missingness import KINDS
from nonignorable.dropout.fitting.priors import DEFAULT_SD
from nonignorable.dropout.fitting.samplers import AnyChain, TransportChain
from nonignorable.dropout.fitting.scaling import Scaling
from nonignorable.dropout.maths import gibbs, scores
from nonignorable.dropout.maths.transport import LEAST_SWEEPS

# The conventional limits for convergence (Vehtari and others, 2021).
MOST_RHAT = 1.01
LEAST_ESS = 400

# How long the chains run. These are judgements.
MOST_THIN = 30  #: of those chosen automatically
_LEAST_WARM_UP = 250
_SWEEPS_PER_WARM_UP = 8  # a longer run has a longer warm-up, in this proportion
_SECOND_WARM_UP = 1000  # for chains that were stuck after the first
_STUCK_RHAT = 1.1  # from here the chains are in different places, and not merely slow
# An extension aims a little past both limits, so that one is usually enough.
_AIMED_ESS = 1.5 * LEAST_ESS
_AIMED_RHAT_EXCESS = 0.008
_LEAST_GROWTH = 1.4  # of the sweeps, in one extension
_MOST_GROWTH = 4.0
_HOPELESS_THIN = 3 * MOST_THIN  # if about this much would be needed, stop early
_FEW_SUBJECTS = 64  # their chains make long excursions, but the most sweeps take only seconds, so they never stop early
_MOST_WORK = 1_000_000  # random effects times sweeps, between two steps of the progress bar

# A combination of coefficients is unidentified if its posterior SD is still this much of the prior's. The terms that
# are named have at least this share of the largest one's part in it. Both are judgements.
_UNIDENTIFIED_SD = 0.25 * DEFAULT_SD
_LEAST_SHARE_OF_COMBINATION = 0.6


class PosteriorMeans(NamedTuple):
    """Means over the snapshots, on the sampler's scale. There are q random effects."""

    #: The gradient of each subject's log-likelihood, as parameters by subjects. See `scores.subject_scores`.
    scores: np.ndarray
    #: The derivative of each outcome's log-likelihood in its fitted value, as visits by subjects, padded with zeros.
    outcome_scores: np.ndarray
    one_and_b: np.ndarray  #: the vector (1, b), as 1 + q by subjects
    #: The means of g, gd and d, each times (1, b). Here d is the chance of a dropout, and g that of a gap given none.
    #: If only one kind of missed visit is modelled, g is its chance. The shape is 3 by 1 + q by cells, where a cell is
    #: a set of one subject's visits that share those chances.
    chances: np.ndarray


@dataclass(frozen=True, eq=False)
class Posterior:
    """One quantile's chains, on the user's scale."""

    model: gibbs.Model
    chains: list[AnyChain]  #: as they stopped
    means: PosteriorMeans
    n_snapshots: int  #: of all the chains, which those are means of
    draws: np.ndarray  #: chains by draws by parameters
    cov: np.ndarray  #: the posterior's
    #: Subjects by parameters: each subject's centred score times ``cov``. The sandwich is ``influence.T @ influence``.
    influence: np.ndarray
    ess: np.ndarray  #: each parameter's effective sample size
    rhat: np.ndarray
    thin: int  #: sweeps for each draw
    effects: np.ndarray  #: the posterior means of b, subjects by terms
    unidentified: list[tuple[str, str]]  #: the part and term of each coefficient that only the prior holds in place

    @property
    def mixed(self) -> np.ndarray:
        """Whether each parameter's diagnostics are good."""
        return (self.ess >= LEAST_ESS) & (self.rhat <= MOST_RHAT)

    def take(self, places: Sequence[int], tau: float) -> "Posterior":
        """The parameters at these positions, as one quantile's posterior. A mixture's chains hold every quantile."""
        return replace(
            self,
            model=self.model._replace(tau=tau),
            draws=self.draws[..., places],
            cov=self.cov[np.ix_(places, places)],
            influence=self.influence[:, places],
            ess=self.ess[places],
            rhat=self.rhat[places],
        )


def effective_size(draws: np.ndarray) -> np.ndarray:
    """The bulk effective sample size, over the last two axes: chains and draws."""
    from arviz_stats.base import array_stats

    return array_stats.ess(draws, method="bulk")


def rhat(draws: np.ndarray) -> np.ndarray:
    """The rank-normalised split R-hat, over the same axes. A single chain is compared with itself, by quarters."""
    from arviz_stats.base import array_stats

    if draws.shape[-2] == 1:  # its halves stand for two chains, and R-hat splits each again
        of_even_length = draws[..., draws.shape[-1] % 2 :]
        draws = of_even_length.reshape(*draws.shape[:-2], 2, -1)
    with np.errstate(divide="ignore", invalid="ignore"):  # chains that never moved
        return array_stats.rhat(draws)


def sample(
    model: gibbs.Model,
    scaling: Scaling,
    streams: Sequence[np.random.SeedSequence],
    *,
    draws: int,
    thin: int | None,
    snapshots: int,
    n_jobs: int,
    start: Callable[[gibbs.Model, np.random.Generator], AnyChain] = TransportChain,
) -> Posterior:
    """Run a chain per stream of random numbers, and keep ``draws`` draws and about ``snapshots`` snapshots of each.

    ``start`` makes a chain. With ``thin=None``, chains that have not mixed go on, and the draws are spaced evenly over
    all their sweeps. So the number of draws stays the same, and the thinning grows.
    """
    runs = [_Run(start(model, np.random.default_rng(stream))) for stream in streams]
    what = "sampling" if math.isnan(model.tau) else f"sampling quantile {model.tau:g}"

    def run_until(spacing: int, warm_up: int = 0) -> Posterior:
        """Extend the runs until their draws can be this many sweeps apart."""
        # A thinning that the user chose is done as the chains go. Otherwise every sweep is kept, to be thinned later.
        stored_per_draw = 1 if thin else spacing
        wanted = draws * stored_per_draw - runs[0].stored
        between_snapshots = math.ceil(draws / snapshots) * stored_per_draw
        # A block is the number of draws to store before the next snapshot. The last may be short.
        blocks = [min(between_snapshots, wanted - first) for first in range(0, wanted, between_snapshots)]
        with progress(what, len(runs) * (warm_up + wanted), "draw") as bar, _stopping() as stop:
            jobs = (delayed(run.extend)(warm_up, blocks, thin or 1, bar, stop) for run in runs)
            Parallel(n_jobs, backend="threading")(jobs)
        posterior = _summarise(runs, draws, scaling, spacing)
        LOG.info("%s: R-hat up to %.3f, effective size down to %.0f", what, posterior.rhat.max(), posterior.ess.min())
        return posterior

    first_spacing = thin or 1
    posterior = run_until(first_spacing, warm_up=max(_LEAST_WARM_UP, draws * first_spacing // _SWEEPS_PER_WARM_UP))
    if thin is not None or len(runs) * draws < 2 * LEAST_ESS:  # so few draws could hardly reach the limit
        return posterior

    is_stuck = not posterior.rhat.max() < _STUCK_RHAT  # true too for NaN, from chains that never moved
    if is_stuck:  # the warm-up was too short, so all that came after it is discarded too
        runs[:] = [_Run(run.chain) for run in runs]
        posterior = run_until(spacing=2, warm_up=_SECOND_WARM_UP)
    while not posterior.mixed.all() and not _is_hopeless(posterior):
        growth = min(_MOST_GROWTH, max(_shortfall(posterior), _LEAST_GROWTH))
        posterior = run_until(min(MOST_THIN, math.ceil(posterior.thin * growth)))
    return posterior


def _shortfall(posterior: Posterior) -> float:
    """How many times as many sweeps the worst parameter needs, to reach both aims.

    The effective size grows in proportion to the sweeps. R-hat exceeds 1 by about the number of chains over the
    effective size, so its excess falls in the same proportion.
    """
    for_ess = _AIMED_ESS / max(1.0, np.nan_to_num(posterior.ess).min())
    for_rhat = (posterior.rhat.max() - 1) / _AIMED_RHAT_EXCESS
    return max(for_ess, for_rhat)


def _is_hopeless(posterior: Posterior) -> bool:
    """Whether running on would not help. Chains are extended at least once before they are judged too slow."""
    if posterior.unidentified or posterior.thin == MOST_THIN:
        return True
    is_too_slow = posterior.thin > 1 and posterior.thin * _shortfall(posterior) > _HOPELESS_THIN
    n_subjects = len(posterior.effects)
    return is_too_slow and n_subjects > _FEW_SUBJECTS


@contextmanager
def _stopping() -> Iterator[threading.Event]:
    """A flag that is raised on the way out, so that Ctrl-C ends the other threads too."""
    stop = threading.Event()
    try:
        yield stop
    finally:
        stop.set()


class _Run:
    """A chain, and all that it has given since its warm-up."""

    def __init__(self, chain: AnyChain) -> None:
        self.chain = chain
        self.stored = 0  #: draws
        self.n_snapshots = 0
        #: Of each of the `PosteriorMeans`, over the snapshots. Each zero takes its shape when the first is added.
        self.sums = [np.zeros(1)] * len(PosteriorMeans._fields)
        self._sum_b = np.zeros_like(chain.state.b)  # over the stored draws, as random terms by subjects
        self._pieces: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []  # of theta, the precision and sigma

    def extend(self, warm_up: int, blocks: list[int], thin: int, bar: Any, stop: threading.Event) -> None:
        """Warm up, and then store as many draws as each of ``blocks`` says, with a snapshot after each block.

        A long block is drawn in pieces, so that the progress ``bar`` moves and ``stop`` is noticed.
        """

        def carry_on(sweeps: int) -> bool:
            bar.update(sweeps)
            return not stop.is_set()

        if warm_up and not stop.is_set():
            self.chain.warm_up(warm_up, carry_on)
        most_at_once = max(math.ceil(LEAST_SWEEPS / thin), _MOST_WORK // (thin * self._sum_b.size))
        for block in blocks:
            for first in range(0, block, most_at_once):
                if stop.is_set():
                    return
                count = min(most_at_once, block - first)
                piece = self.chain.sample(count, thin)
                self._pieces.append((piece.theta, piece.precision, piece.sigma))
                self._sum_b += piece.mean_b * count
                self.stored += count
                bar.update(count)
            self.sums = [total + now for total, now in zip(self.sums, _snapshot(self.chain), strict=True)]
            self.n_snapshots += 1

    def kept(self, draws: int) -> gibbs.Draws:
        """So many of the stored draws, evenly spaced."""
        theta, precision, sigma = map(np.concatenate, zip(*self._pieces, strict=True))
        spacing = self.stored // draws
        chosen = slice(spacing - 1, None, spacing)
        return gibbs.Draws(theta[chosen], precision[chosen], sigma[chosen], self._sum_b / self.stored)


def _snapshot(chain: AnyChain) -> PosteriorMeans:
    """What the `PosteriorMeans` are taken of, at a chain's present state."""
    b = chain.state.b
    one_and_b = np.vstack([np.ones(b.shape[1]), b])
    g, d = chain.chances()  # by cell, as in `PosteriorMeans.chances`
    subject_of_cell = chain.model.statuses.subject
    chances = np.array([g, g * d, d])[:, None] * one_and_b[:, subject_of_cell]
    subject_scores, outcome_scores = chain.scores()
    return PosteriorMeans(subject_scores, outcome_scores, one_and_b, chances)


def _summarise(runs: Sequence[_Run], draws_per_chain: int, scaling: Scaling, thin: int) -> Posterior:
    """Pool the runs, and take their draws, scores and random effects to the user's scale."""
    kept = [run.kept(draws_per_chain) for run in runs]
    n_snapshots = sum(run.n_snapshots for run in runs)
    sums_by_field = zip(*(run.sums for run in runs), strict=True)
    means = PosteriorMeans(*(np.sum(sums, axis=0) / n_snapshots for sums in sums_by_field))
    draws = np.array([scaling.values(chain) for chain in kept])
    cov = np.cov(draws.reshape(-1, draws.shape[2]), rowvar=False)
    by_parameter = np.moveaxis(draws, 2, 0)
    mean_b = np.mean([chain.mean_b for chain in kept], axis=0)
    return Posterior(
        model=runs[0].chain.model,
        chains=[run.chain for run in runs],
        means=means,
        n_snapshots=n_snapshots,
        draws=draws,
        cov=cov,
        influence=scores.influence(cov, scaling.scores(means.scores)),
        ess=effective_size(by_parameter),
        rhat=rhat(by_parameter),
        thin=thin,
        effects=(scaling.effects_back @ mean_b).T,
        unidentified=_unidentified(np.concatenate([chain.theta for chain in kept]), scaling),
    )


def _unidentified(theta: np.ndarray, scaling: Scaling) -> list[tuple[str, str]]:
    """The terms of missingness that take part in a combination about which the data say almost nothing.

    For each kind of missed visit, the combination tried is the one with the largest posterior variance, which is the
    last eigenvector of the draws' covariance. A term's share is the cosine between that direction and its own,
    which is its row of ``part.back``, the map to the user's coefficients. ``theta`` is draws by coefficients, on the
    sampler's scale, with a block of columns for each of ``scaling.parts``: the outcome, and then the gap and dropout.
    """
    unidentified = []
    ends = np.cumsum([len(part.terms) for part in scaling.parts])
    for part, draws in zip(scaling.parts, np.split(theta, ends[:-1], axis=1), strict=True):
        if part.name not in KINDS or part.is_sparse:  # a kind that happened only once or twice cannot sway the outcome
            continue
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(draws, rowvar=False)))
        if variances[-1] > _UNIDENTIFIED_SD**2:
            share = np.abs(part.back @ axes[:, -1]) / np.linalg.norm(part.back, axis=1)
            involved = np.flatnonzero(share > _LEAST_SHARE_OF_COMBINATION * share.max())
            unidentified += [(part.name, part.terms[k]) for k in involved]
    return unidentified
