"""The population's quantiles. The coefficients give quantiles within a subject, and these add the spread between."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from nonignorable._errors import p_text
from nonignorable._inference.checks import Check, check
from nonignorable.dropout.fitting.analysis import Analysis
from nonignorable.dropout.fitting.estimation import Estimates

_DRAWS, _FEWEST_DRAWS, _MOST_ENTRIES = 400, 100, 2 * 10**7
_MOST_KNOTS, _LEAST_ROWS = 12, 30
_DRAWS_TO_CHECK = 30  # the check needs only each subject's chance of lying outside the quartiles
_LEVEL = 0.005  # its chance of a false alarm


@dataclass(frozen=True)
class Population:
    """Posterior draws of every subject's outcome at any time, whether or not they were still there.

    At a knot, a subject's outcome is their line plus their own residual, or another subject's if they were not seen.
    So the quantiles are those of the data where nobody is missing, and trust neither the normality of b nor the
    working likelihood. Between knots they are interpolated. The weights are those of a Bayesian bootstrap.
    """

    analysis: Analysis
    clock: Hashable | None  #: the model's column that the knots lie along: time, or what stands for it
    knots: np.ndarray
    beta: np.ndarray  #: a row per draw, as in the rest
    b: np.ndarray  #: by subjects and terms
    weights: np.ndarray  #: by subjects
    errors: np.ndarray  #: by knots and subjects

    def quantiles(self, new: pd.DataFrame, taus: Sequence[float]) -> np.ndarray:
        """Draws by rows by quantiles."""
        terms, count = self.analysis.terms, len(self.knots)
        fixed, w = self.beta @ terms.matrix(new).T + terms.offset(new), self.analysis.random_terms.matrix(new)
        times = np.zeros(len(new)) if self.clock is None else new[self.clock].to_numpy(dtype=float)
        distinct, which = np.unique(np.column_stack([times, w]), axis=0, return_inverse=True)
        spread = np.zeros((len(fixed), len(distinct), len(taus)))
        for row, (time, *own) in enumerate(distinct):
            shares = np.array([np.interp(time, self.knots, at) for at in np.eye(count)])
            for k in np.flatnonzero(shares):
                spread[:, row] += shares[k] * _weighted(self.b @ own + self.errors[:, k], self.weights, taus)
        return fixed[:, :, None] + spread[:, which.ravel()]


def population_of(found: Estimates, most: int = _DRAWS) -> Population:
    """Its draws depend only on the fit, so a prediction does not depend on the other rows."""
    analysis, who, n = found.analysis, found.analysis.seen.subject, found.analysis.rows.n_subjects
    used = [name for name in analysis.random_terms.columns if analysis.seen.frame[name].dtype != "category"]
    clock = analysis.time if analysis.time in (*used, *analysis.terms.columns) else next(iter(used), None)
    t = np.zeros(len(who)) if clock is None else analysis.seen.values(clock)
    knots = _knots(t, n)
    knot = np.searchsorted((knots[1:] + knots[:-1]) / 2, t)
    pools, rng, draws = [np.flatnonzero(knot == k) for k in range(len(knots))], found.generator(None, 2), []
    count = int(np.clip(_MOST_ENTRIES // (n * (len(knots) + analysis.w.shape[1])), _FEWEST_DRAWS, most))
    for chain in found.states(found.central, count, None):
        (beta, b, residuals), weights = found.lines(chain), rng.standard_exponential(n)
        errors = np.array(
            [rng.choice(residuals[own], n, p=weights[who[own]] / weights[who[own]].sum()) for own in pools]
        )
        shuffled = rng.permutation(len(who))  # of several rows at one knot, any may be the subject's
        errors[knot[shuffled], who[shuffled]] = residuals[shuffled]
        draws.append((beta, b, weights, errors))
    return Population(analysis, clock, knots, *map(np.array, zip(*draws, strict=True)))


def shift_check(found: Estimates) -> Iterator[Check]:
    """Whether the chance of lying outside the population's quartiles depends on a subject's fixed terms."""
    analysis = found.analysis
    who = analysis.seen.subject
    starts = np.flatnonzero(np.diff(who, prepend=-1))
    x = analysis.x[starts][:, (analysis.x == np.repeat(analysis.x[starts], np.diff(starts, append=len(who)), 0)).all(0)]
    basis, sizes, _ = np.linalg.svd((x - x.mean(axis=0)) / np.abs(x).max(axis=0), full_matrices=False)
    if not (basis := basis[:, sizes > 1e-9]).size:
        return
    fitted = population_of(found, _DRAWS_TO_CHECK)
    t = np.zeros(len(who)) if fitted.clock is None else analysis.seen.values(fitted.clock)
    outside = np.zeros(analysis.rows.n_subjects)
    for k, knot in enumerate(fitted.knots):
        values = fitted.b @ analysis.w[np.abs(t - knot).argmin()] + fitted.errors[:, k]
        lower, upper = np.quantile(values, [0.25, 0.75], axis=1, keepdims=True)
        outside += ((values < lower) | (values > upper)).mean(axis=0)
    scores = basis * (outside - outside.mean())[who[starts], None]
    total = scores.sum(axis=0)
    p = float(chdtrc(len(total), total @ np.linalg.lstsq(scores.T @ scores, total)[0]))
    advice = (
        f"The outcome is more widely spread at some values of the covariates than at others ({p_text(p)}), while "
        "marginal=True and the imputations take them only to shift it, so their quantiles are wrong. Fit each group "
        "apart, or compare groups' quantiles with sweep() on a fit of dropout.mmrm."
    )
    yield check("covariates shift the outcome without spreading it (p)", p, p >= _LEVEL, advice, at_risk=False)


def _knots(t: np.ndarray, n: int) -> np.ndarray:
    """The times at which many were seen or, without a schedule, a few quantiles of the times."""
    times, counts = np.unique(t, return_counts=True)
    common = counts >= min(_LEAST_ROWS, n / 2)
    if counts[common].sum() > len(t) / 2:
        return times[common][np.unique(np.linspace(0, common.sum() - 1, _MOST_KNOTS).round().astype(int))]
    count = int(np.clip(len(t) // max(n, _LEAST_ROWS), 1, _MOST_KNOTS))
    return np.unique(np.quantile(t, (np.arange(count) + 0.5) / count, method="nearest"))


def _weighted(values: np.ndarray, weights: np.ndarray, taus: Sequence[float]) -> np.ndarray:
    """The weighted quantiles of each row."""
    order = np.argsort(values, axis=1)
    values, weights = np.take_along_axis(values, order, 1), np.take_along_axis(weights, order, 1)
    below = (np.cumsum(weights, axis=1) - weights / 2) / weights.sum(axis=1, keepdims=True)
    return np.array([np.interp(taus, shares, row) for shares, row in zip(below, values, strict=True)])
