"""What is estimated: some quantiles, or the mean. The two classes have the same methods.

The *sample* is the visits with an outcome, and ``v`` holds their weights. ``b`` is levels by terms, where a level is
one quantile. The mean has a single level. An argument ``level`` is a position among the levels.

They work on the solver's scale, where the terms x are rescaled to ``sample.z``, which is x @ back. ``sample.shifted``
is the outcome and its limits on that scale. F, U and B are the chapter's objective, its gradient, and the slope of U.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from nonignorable._errors import DataError
from nonignorable._progress import in_threads
from nonignorable.visits.fitting.sample import Sample
from nonignorable.visits.maths import mean, powell, sandwich

Refit = Callable[[np.ndarray], np.ndarray]  #: from resamples by rows of weights, to resamples by levels by terms

# With few rows between the limits F has distant valleys, and a bootstrap by descent alone would understate the spread.
# Such a level's resamples also scan, which is slower: they follow each swing of the plane all the way, past any rise
# in F, to find a lower valley. These thresholds of "few" are our judgements.
_FEW_SHARE = 0.7  # of all rows
_FEW_PER_TERM = 100
_PLENTY_PER_TERM = 1000  # which is never few, whatever its share


@dataclass(frozen=True)
class Quantiles:
    """Powell's censored quantiles."""

    levels: tuple[float, ...]

    @property
    def names(self) -> list[float]:
        return list(self.levels)

    def solve(self, sample: Sample, v: np.ndarray, n_jobs: int = 1) -> np.ndarray:
        """The estimate b."""
        search = partial(powell.minimise, sample.quantile_problem, v)
        return np.array(in_threads(search, self.levels, n_jobs=n_jobs, what="search", unit="quantile"))

    def losses(self, sample: Sample, b: np.ndarray) -> np.ndarray:
        """Levels by rows: the check loss."""
        residuals = sample.y - np.clip(sample.fitted(b), sample.lower, sample.upper)
        tau = np.array(self.levels)[:, None]
        return residuals * np.where(residuals < 0, tau - 1, tau)

    def refitter(self, sample: Sample, b: np.ndarray) -> Refit:
        """What refits a bootstrap's resamples, starting from b."""
        n_rows, n_terms = sample.z.shape
        n_inside = is_inside_limits(sample, b).sum(axis=1)
        has_few = (n_inside < _FEW_SHARE * n_rows) | (n_inside < _FEW_PER_TERM * n_terms)
        has_plenty = (n_inside == n_rows) | (n_inside >= _PLENTY_PER_TERM * n_terms)
        rows = powell.pull_in(sample.quantile_problem, b)  # wild outcomes come nearer, lest rounding swamp F
        return powell.refitter(rows, np.array(self.levels), starts=b, scan=has_few & ~has_plenty)

    def row_scores(self, sample: Sample, v: np.ndarray, b: np.ndarray, level: int) -> np.ndarray:
        """Rows by terms: the chapter's weighted scores v g, at one level."""
        y, lower, upper = sample.shifted
        return sandwich.row_scores(sample.z, y, lower, upper, v, self.levels[level], b[level])

    def inverse_slope(self, sample: Sample, v: np.ndarray, b: np.ndarray, level: int, scores: np.ndarray) -> np.ndarray:
        """The sandwich's B^-1, as in the chapter's "The sandwich without a density". It is NaN with too few data.

        ``scores`` is subjects by terms, and holds the U_i.
        """

        def solve_for(delta: np.ndarray) -> np.ndarray:
            """The b at which U(b) = delta, by descent on F(b) - delta'b. This ``tilt`` is not that of ``fit``."""
            vertex = powell.descend(sample.quantile_problem, v, self.levels[level], start=b[level], tilt=delta)
            return vertex.b if vertex.is_minimum else np.full(len(delta), np.nan)

        return sandwich.inverse_bread(scores, solve_for, sample.back)


@dataclass(frozen=True)
class Mean:
    """The mean, by estimating equations with working independence. The link is the sample's."""

    levels = (np.nan,)  # one level, which is no quantile
    names = ("mean",)

    def solve(self, sample: Sample, v: np.ndarray, n_jobs: int = 1) -> np.ndarray:
        """The estimate b, or NaN if there is none."""
        solution = mean.solve(sample.mean_problem, v)
        return np.where(solution.converged, solution.b, np.nan)[None]

    def losses(self, sample: Sample, b: np.ndarray) -> np.ndarray:
        """Levels by rows: the deviance, which for the identity link is the squared residual."""
        return mean.deviance(sample.link, sample.y, sample.fitted(b))

    def refitter(self, sample: Sample, b: np.ndarray) -> Refit:
        """What refits a bootstrap's resamples, starting from b."""
        return lambda weights: mean.refit(sample.mean_problem, weights, start=b[0])[:, None, :]

    def row_scores(self, sample: Sample, v: np.ndarray, b: np.ndarray, level: int) -> np.ndarray:
        """Rows by terms: the weighted scores."""
        return mean.row_scores(sample.mean_problem, v, b[level])

    def inverse_slope(self, sample: Sample, v: np.ndarray, b: np.ndarray, level: int, scores: np.ndarray) -> np.ndarray:
        """The sandwich's B^-1. For a mean it has a formula, which does not need the scores."""
        if np.isnan(b).any():
            return np.full((b.shape[1], b.shape[1]), np.nan)
        return np.linalg.inv(mean.information(sample.mean_problem, v, b[level]))


def is_inside_limits(sample: Sample, b: np.ndarray) -> np.ndarray:
    """Levels by rows: whether the fitted quantile is between the limits, where alone a row has any say."""
    fitted = b @ sample.z.T
    is_above_lower = fitted > sample.shifted.lower + sample.rounding
    is_below_upper = fitted < sample.shifted.upper - sample.rounding
    return is_above_lower & is_below_upper


def infinite_estimate(sample: Sample, v: np.ndarray) -> DataError:
    """The error for a logit or log link whose equations have no solution. It names the term that ran furthest."""
    last_try = sample.coefficients(mean.solve(sample.mean_problem, v).b)
    x = sample.z @ np.linalg.inv(sample.back)
    effect_of_one_sd = np.abs(last_try) * x.std(axis=0)
    term = sample.terms.names[np.argmax(effect_of_one_sd)]
    pattern = "all 0 or all 1" if sample.link == "logit" else "all 0"
    return DataError(
        f"The coefficient of {term!r} is infinite, because it marks off rows in which {sample.outcome!r} is {pattern}. "
        "Merge that level with another, or take the term out."
    )
