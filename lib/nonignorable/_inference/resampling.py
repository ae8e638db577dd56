"""The bootstrap over subjects."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nonignorable._errors import check_count
from nonignorable._progress import in_threads

BLOCK = 50  # resamples per random stream; changing it changes every seeded result
_MOST_COUNTS = 5_000_000  # in one block, which keeps its arrays small when there are very many subjects
MOST_RESAMPLES = 1_000_000  # far beyond any need, so that more is a slip of the finger
_TOO_MANY_FAILURES = 0.1  # the share of failed resamples beyond which the rest may mislead; a judgement


@dataclass(frozen=True)
class Resamples:
    """A statistic over resamples: one row each, with NaN wherever a resample failed."""

    draws: np.ndarray

    @property
    def n_failed(self) -> int:
        return int(np.isnan(self.draws).reshape(len(self.draws), -1).any(axis=1).sum())

    def cov(self) -> np.ndarray:
        """The covariance, each entry from the resamples in which both of its statistics succeeded."""
        succeeded = np.isfinite(self.draws)
        total = np.where(succeeded, self.draws, 0).sum(axis=0)
        mean = total / np.maximum(succeeded.sum(axis=0), 1)
        centred = np.where(succeeded, self.draws - mean, 0)
        n_pairs = succeeded.T.astype(float) @ succeeded
        return centred.T @ centred / np.where(n_pairs > 1, n_pairs - 1, np.nan)

    def describe(self) -> str:
        return f"bootstrap, {len(self.draws):,} resamples of subjects, {self.n_failed:,} failed"

    def problems(self) -> list[str]:
        """A warning's text if so many resamples failed that the rest may mislead."""
        if self.n_failed <= _TOO_MANY_FAILURES * len(self.draws):
            return []
        return [
            f"{self.n_failed} of {len(self.draws)} bootstrap resamples could not be fitted, so the uncertainty is "
            "understated. Some term rests on very few subjects: simplify the model."
        ]


def check_seed(seed: int | None, n_jobs: int = 1) -> None:
    """Refuse a seed or a number of workers that cannot be used."""
    if seed is not None:
        check_count("seed", seed, 0, 2**64 - 1)
    if not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be a number of workers, or -1 for one per core, not {n_jobs!r}.")


def bootstrap(
    statistic: Callable[[np.ndarray, np.random.Generator], np.ndarray],
    n_subjects: int,
    *,
    n_boot: int,
    seed: int | None,
    n_jobs: int = 1,
) -> Resamples:
    """Resample subjects with replacement, and give the same answer for any ``n_jobs``.

    ``statistic(counts, rng)`` takes a block of resamples, as floats ``counts[b, i]``, the times that subject ``i``
    is drawn in resample ``b``, and a generator for any further noise. It returns a row per resample, with NaN for a
    failure. Blocks run in threads, so compile the work with ``nogil=True``.
    """
    check_count("n_boot", n_boot, 2, MOST_RESAMPLES)
    check_seed(seed, n_jobs)

    def block(size: int, stream: np.random.SeedSequence) -> np.ndarray:
        rng = np.random.default_rng(stream)
        picks = rng.integers(n_subjects, size=(size, n_subjects))
        # Each resample has its own stretch of bins, so that one call counts them all.
        bins = picks + n_subjects * np.arange(size)[:, None]
        counts = np.bincount(bins.ravel(), minlength=size * n_subjects).reshape(size, n_subjects)
        return statistic(counts.astype(float), rng)

    block_size = min(BLOCK, max(1, _MOST_COUNTS // n_subjects))
    sizes = [min(block_size, n_boot - done) for done in range(0, n_boot, block_size)]
    streams = np.random.SeedSequence(seed).spawn(len(sizes))
    tasks = list(zip(sizes, streams, strict=True))
    blocks = in_threads(lambda task: block(*task), tasks, n_jobs=n_jobs, what="bootstrap", unit="block")
    return Resamples(np.concatenate(blocks))
