"""Running several chains until they agree, and carrying their draws to the user's scale."""

import itertools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed
from scipy.linalg import block_diag, solve_triangular

from nonignorable._progress import LOG, progress
from nonignorable.dropout.fitting.chain import Chain
from nonignorable.dropout.fitting.missingness import KINDS, Part
from nonignorable.dropout.fitting.mixture_chain import MixtureChain
from nonignorable.dropout.fitting.priors import DEFAULT_SD
from nonignorable.dropout.maths import gibbs, scores
from nonignorable.dropout.maths.transport import LEAST_SWEEPS

AnyChain = Chain | MixtureChain

MOST_RHAT, LEAST_ESS = 1.01, 400
MOST_THIN = 30  # of those chosen automatically
_WARM_UP = 250
_FEW_SUBJECTS = 64  # their chains make long excursions, but the most sweeps take only seconds
_MOST_WORK = 1_000_000  # random effects times sweeps, between two steps of the progress bar


@dataclass(frozen=True)
class Scaling:
    """How the sampler's parameters become the user's: the coefficients, the covariance's entries, and the scale."""

    parts: Sequence[Part]
    random: Sequence[str]  #: the random terms
    effects_back: np.ndarray
    unit: float
    diagonal: bool
    estimate_scale: bool

    @property
    def entries(self) -> tuple[list[int], list[int]]:
        """The rows and columns of the covariance's parameters: the variances, and then any covariances."""
        q = len(self.random)
        above = [(m, k) for m in range(q) for k in range(m + 1, q) if not self.diagonal]
        return [*range(q), *(m for m, _ in above)], [*range(q), *(k for _, k in above)]

    def labels(self) -> list[tuple[str, str]]:
        """Each parameter's part and term."""
        pairs = [(self.random[m], self.random[k]) for m, k in zip(*self.entries, strict=True)]
        spreads = [f"var({a})" if a == b else f"cov({a}, {b})" for a, b in pairs] + ["scale"] * self.estimate_scale
        outcome, *missed = ([(part.name, term) for term in part.terms] for part in self.parts)
        return [*outcome, *(("random", term) for term in spreads), *(label for part in missed for label in part)]

    def values(self, kept: gibbs.Draws) -> np.ndarray:
        """Draws by parameters."""
        theta = kept.theta @ self._back().T + np.concatenate([part.shift for part in self.parts])
        covariance = self.effects_back @ np.linalg.inv(kept.precision) @ self.effects_back.T
        return self._arrange(theta, covariance[:, *self.entries], self.unit * kept.sigma)

    def scores(self, internal: np.ndarray) -> np.ndarray:
        """Subjects by parameters, from `scores.subject_scores`."""
        back, q, (m, k) = self._back(), len(self.random), self.entries
        inverse = solve_triangular(self.effects_back, np.eye(q))
        covariance = inverse.T @ internal[len(back) : -1].T.reshape(-1, q, q) @ inverse
        theta = solve_triangular(back, internal[: len(back)], trans="T").T
        return self._arrange(theta, covariance[:, m, k] * (1 + np.not_equal(m, k)), internal[-1] / self.unit)

    def _back(self) -> np.ndarray:
        return block_diag(*(part.back for part in self.parts))

    def _arrange(self, theta: np.ndarray, covariance: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        p = len(self.parts[0].terms)
        return np.column_stack([theta[:, :p], covariance, *[sigma] * self.estimate_scale, theta[:, p:]])


class Averages(NamedTuple):
    """Posterior means on the sampler's scale, over the states that were looked at. The checks are built from them."""

    scores: np.ndarray  #: parameters by subjects
    slope: np.ndarray  #: of each outcome's log-likelihood in its fitted value
    effects: np.ndarray  #: 1 and then b, by subject
    chances: np.ndarray  #: the first of `gibbs.Chain.chances`, their product and the second; times those; by cell


@dataclass(frozen=True, eq=False)
class Posterior:
    """One quantile's chains, on the user's scale."""

    model: gibbs.Model
    chains: list[AnyChain]  #: as they stopped
    averages: Averages
    looks: int  #: the states in the averages
    draws: np.ndarray  #: chains by draws by parameters
    cov: np.ndarray  #: the posterior's
    influence: np.ndarray  #: subjects by parameters. Its cross-products are the sandwich
    ess: np.ndarray
    rhat: np.ndarray
    thin: int
    effects: np.ndarray  #: the posterior means of b, subjects by terms
    adrift: list[tuple[str, str]]  #: the coefficients of missingness that only the prior holds in place

    @property
    def mixed(self) -> np.ndarray:
        """Whether each parameter's diagnostics are good."""
        return (self.ess >= LEAST_ESS) & (self.rhat <= MOST_RHAT)

    def take(self, places: Sequence[int], tau: float) -> "Posterior":
        """Some of the parameters, as the posterior of one quantile."""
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

    if draws.shape[-2] == 1:
        draws = draws[..., draws.shape[-1] % 2 :].reshape(*draws.shape[:-2], 2, -1)
    with np.errstate(divide="ignore", invalid="ignore"):  # chains that never moved
        return array_stats.rhat(draws)


def sample(
    model: gibbs.Model,
    scaling: Scaling,
    streams: Sequence[np.random.SeedSequence],
    *,
    draws: int,
    thin: int | None,
    looks: int,
    n_jobs: int,
    start: Callable[[gibbs.Model, np.random.Generator], AnyChain] = Chain,
) -> Posterior:
    """Run a chain per stream, and look at the state of each at least ``looks`` times.

    With ``thin=None``, chains that have not mixed go on, and the draws are spaced evenly over all their sweeps.
    """
    runs = [_Run(start(model, np.random.default_rng(stream))) for stream in streams]
    spacing, done, warmup = thin or 1, 0, max(_WARM_UP, draws * (thin or 1) // 8)
    what = "sampling" + ("" if math.isnan(model.tau) else f" quantile {model.tau:g}")
    for attempt in itertools.count():
        more, block = draws * (1 if thin else spacing) - done, math.ceil(draws / looks) * (1 if thin else spacing)
        sizes = [min(block, more - start) for start in range(0, more, block)]
        with progress(what, len(runs) * (warmup + more), "draw") as bar, _stopping() as stop:
            go = partial(_Run.extend, warmup=warmup, sizes=sizes, thin=thin or 1, bar=bar, stop=stop)
            Parallel(n_jobs, backend="threading")(map(delayed(go), runs))
        found = _summarise(runs, draws, scaling, spacing)
        LOG.info("%s: R-hat up to %.3f, effective size down to %.0f", what, found.rhat.max(), found.ess.min())
        # R-hat exceeds 1 by about the chains over the effective size, so both limits say how many sweeps are needed.
        short = max(1.5 * LEAST_ESS / max(1.0, np.nan_to_num(found.ess).min()), (found.rhat.max() - 1) / 0.008)
        is_stuck = not found.rhat.max() < 1.1
        is_too_far = attempt and spacing * short > 3 * MOST_THIN and len(found.effects) > _FEW_SUBJECTS
        is_adrift = found.adrift and (attempt or not is_stuck)  # one stray chain can look like that
        hopeless = is_adrift or len(runs) * draws < 2 * LEAST_ESS or is_too_far
        if found.mixed.all() or thin is not None or spacing == MOST_THIN or hopeless:
            break
        if is_stuck and not attempt:  # the warm-up was too short, and all so far joins it
            runs, spacing, warmup = [_Run(run.chain) for run in runs], 2, 4 * _WARM_UP
        else:
            spacing, done, warmup = min(MOST_THIN, math.ceil(spacing * min(4.0, max(short, 1.4)))), done + more, 0
    return found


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
        self.chain, self.looks, self.sum_b = chain, 0, np.zeros_like(chain.state.b)
        self.pieces: list[list[np.ndarray]] = []
        self.sums = [np.zeros(1)] * len(Averages._fields)

    def extend(self, warmup: int, sizes: list[int], thin: int, bar: Any, stop: threading.Event) -> None:
        def carry_on(sweeps: int) -> bool:
            bar.update(sweeps)
            return not stop.is_set()

        if warmup and not stop.is_set():
            self.chain.warm_up(warmup, carry_on)
        most = max(math.ceil(LEAST_SWEEPS / thin), _MOST_WORK // (thin * self.sum_b.size))
        for size in sizes:
            for start in range(0, size, most):
                if stop.is_set():
                    return
                *piece, mean_b = self.chain.sample(min(most, size - start), thin)
                self.pieces.append(piece)
                self.sum_b += mean_b * len(piece[0])
                bar.update(len(piece[0]))
            self.sums = [total + now for total, now in zip(self.sums, _look(self.chain), strict=True)]
            self.looks += 1

    def kept(self, draws: int) -> gibbs.Draws:
        theta, precision, sigma = map(np.concatenate, zip(*self.pieces, strict=True))
        every = slice(len(sigma) // draws - 1, None, len(sigma) // draws)
        return gibbs.Draws(theta[every], precision[every], sigma[every], self.sum_b / len(sigma))


def _look(chain: AnyChain) -> Averages:
    b, (first, second) = chain.state.b, chain.chances()
    effects = np.vstack([np.ones(b.shape[1]), b])
    chances = np.array([first, first * second, second])[:, None] * effects[:, chain.model.statuses.subject]
    return Averages(*chain.scores(), effects, chances)


def _summarise(runs: Sequence[_Run], size: int, scaling: Scaling, thin: int) -> Posterior:
    chains, kept, looks = [run.chain for run in runs], [run.kept(size) for run in runs], sum(run.looks for run in runs)
    averages = Averages(*(np.sum(each, axis=0) / looks for each in zip(*(run.sums for run in runs), strict=True)))
    draws = np.array([scaling.values(chain) for chain in kept])
    cov = np.cov(draws.reshape(-1, draws.shape[2]), rowvar=False)
    theta, adrift = np.concatenate([chain.theta for chain in kept]), []
    ends = np.cumsum([len(part.terms) for part in scaling.parts])
    for part, block in zip(scaling.parts, np.split(theta, ends[:-1], axis=1), strict=True):
        if part.name not in KINDS:
            continue
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(block, rowvar=False)))
        if variances[-1] > (0.25 * DEFAULT_SD) ** 2 and not part.is_sparse:
            share = np.abs(part.back @ axes[:, -1]) / np.linalg.norm(part.back, axis=1)
            adrift += [(part.name, part.terms[k]) for k in np.flatnonzero(share > 0.6 * share.max())]
    by_parameter = np.moveaxis(draws, 2, 0)
    effects = (scaling.effects_back @ np.mean([chain.mean_b for chain in kept], axis=0)).T
    return Posterior(
        model=chains[0].model,
        chains=chains,
        averages=averages,
        looks=looks,
        draws=draws,
        cov=cov,
        influence=scores.influence(cov, scaling.scores(averages.scores)),
        ess=effective_size(by_parameter),
        rhat=rhat(by_parameter),
        thin=thin,
        effects=effects,
        adrift=adrift,
    )
