"""The population's quantiles. The coefficients give quantiles within a subject, and these add the spread between.

At time t, the population's quantile is x'beta plus the quantile over subjects of their *deviation*, w'b + error. The
errors' distribution may change with time, so it is taken at a few times, the *knots*, which are usually the scheduled
visits. Each recorded outcome belongs to its nearest knot. All this is repeated for many posterior draws. It is what
``marginal=True`` gives, and goes beyond the chapter: the practice page has an example.

A *group* is one value of the fit's ``by``, or all the subjects if it has none. ``analysis.seen`` holds the rows with an
outcome, sorted by subject, and ``analysis.x`` and ``analysis.w`` are those rows by the fixed and the random terms.

`population_of` makes the draws, `Population.quantiles` reads them, and `shift_check` tests the assumption that the
deviations' distribution does not depend on the covariates.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nonignorable._data.labels import match_labels
from nonignorable._errors import p_text
from nonignorable._inference.checks import Check, check
from nonignorable._inference.scores import score_test
from nonignorable.dropout.fitting import spreads
from nonignorable.dropout.fitting.analysis import Analysis
from nonignorable.dropout.fitting.estimation import Estimates, Stream

# These are judgements.
_DRAWS = 400
_FEWEST_DRAWS = 100  # a large study gets fewer than `_DRAWS`, to keep within `_MOST_ENTRIES`, but no fewer than this
_MOST_ENTRIES = 2 * 10**7  # which is 160 MB
_MOST_KNOTS = 12
_LEAST_ROWS = 30  # at a knot
_DRAWS_TO_CHECK = 30  # the check needs only each subject's chance of lying outside the quartiles
_LEVEL = 0.005  # its chance of a false alarm

_ROUNDING = 1e-9  # what is left of a term whose largest value is 1
_EVERYONE = -1  # in place of the number of a group, as `match_labels` gives for no match


@dataclass(frozen=True)
class Population:
    """Posterior draws of every subject's outcome at any time, whether or not they were still there.

    At a knot, a subject's outcome is their line plus their own residual or, if they were not seen, that of another
    subject in their group. So the quantiles are those of the data where nobody is missing, and trust neither the
    normality of b nor the working likelihood. Between knots they are interpolated. The weights are those of a *Bayesian
    bootstrap*: in each draw every subject gets an exponential weight, which stands for the chance of who was sampled.
    """

    analysis: Analysis
    clock: Hashable | None  #: the model's column that the knots lie along: time, or what stands for it
    knots: np.ndarray
    beta: np.ndarray  #: draws by fixed terms
    b: np.ndarray  #: draws by subjects by random terms
    weights: np.ndarray  #: draws by subjects
    errors: np.ndarray  #: draws by knots by subjects

    def quantiles(self, new_data: pd.DataFrame, taus: Sequence[float]) -> np.ndarray:
        """The population's quantiles at some new rows, as draws by rows by quantiles."""
        terms = self.analysis.terms
        fixed = self.beta @ terms.matrix(new_data).T + terms.offset(new_data)
        times = np.zeros(len(new_data)) if self.clock is None else new_data[self.clock].to_numpy(dtype=float)
        # The deviations depend only on a row's group, time and w, so rows that share those share the work.
        settings = np.column_stack([self._groups(new_data), times, self.analysis.random_terms.matrix(new_data)])
        distinct, setting_of_row = np.unique(settings, axis=0, return_inverse=True)
        deviations = [self._deviations(int(group), time, np.array(w), taus) for group, time, *w in distinct]
        return fixed[:, :, None] + np.stack(deviations, axis=1)[:, setting_of_row.ravel()]

    def unknown_groups(self, new_data: pd.DataFrame) -> list[Any]:
        """The values of ``by`` in some new rows that no subject had, and whose spread is therefore unknown."""
        by = self.analysis.by
        if by is None or by not in new_data:
            return []
        values = new_data[by].unique().tolist()
        places = match_labels(values, self.analysis.groups.categories)
        return [value for value, place in zip(values, places, strict=True) if place < 0]

    def _groups(self, new_data: pd.DataFrame) -> np.ndarray:
        """The number of each row's group. A row that names none of them stands for all the subjects together."""
        by = self.analysis.by
        if by is None or by not in new_data:
            return np.full(len(new_data), _EVERYONE)
        return np.asarray(match_labels(new_data[by].tolist(), self.analysis.groups.categories))

    def _deviations(self, group: int, time: float, w: np.ndarray, taus: Sequence[float]) -> np.ndarray:
        """The quantiles of a group's outcomes about the fixed terms, as draws by quantiles."""
        members = slice(None) if group == _EVERYONE else self.analysis.groups.codes == group
        random_parts = self.b[:, members] @ w  # draws by members
        quantiles = np.zeros((len(self.beta), len(taus)))
        for knot, is_this_knot in enumerate(np.eye(len(self.knots))):
            share = np.interp(time, self.knots, is_this_knot)  # this knot's weight in a linear interpolation
            if share:
                values = random_parts + self.errors[:, knot][:, members]
                quantiles += share * _weighted_quantiles(values, self.weights[:, members], taus)
        return quantiles


def population_of(estimates: Estimates, most_draws: int = _DRAWS) -> Population:
    """Complete every subject at every knot, in each of some posterior draws. Only the fit's own seed is used."""
    analysis = estimates.analysis
    subject = analysis.seen.subject
    n = analysis.rows.n_subjects
    clock = _clock(analysis)
    times = _times(analysis, clock)
    knots = _knots(times, n)
    midpoints = (knots[1:] + knots[:-1]) / 2
    nearest_knot = np.searchsorted(midpoints, times)  # of each row
    pools = list(_pools(analysis, nearest_knot, len(knots)))

    rng = estimates.generator(None, Stream.POPULATION)
    affordable = _MOST_ENTRIES // (n * (len(knots) + analysis.w.shape[1]))  # a draw keeps all the errors and b
    n_draws = min(most_draws, max(affordable, _FEWEST_DRAWS))
    draws = []
    for chain in estimates.states(estimates.central, n_draws, None):  # of the fit of the median, or the mean
        beta, b, residuals = estimates.lines(chain)
        weights = rng.standard_exponential(n)
        errors = np.empty((len(knots), n))
        # First everyone borrows a residual from their group. Then those who were seen at a knot get their own back.
        for knot, members, donors in pools:
            chances = weights[subject[donors]] / weights[subject[donors]].sum()
            errors[knot, members] = rng.choice(residuals[donors], len(members), p=chances)
        shuffled = rng.permutation(len(subject))  # of several rows at one knot, any may be the subject's
        errors[nearest_knot[shuffled], subject[shuffled]] = residuals[shuffled]
        draws.append((beta, b, weights, errors))
    beta, b, weights, errors = map(np.array, zip(*draws, strict=True))  # each now has a first axis of draws
    return Population(analysis, clock, knots, beta, b, weights, errors)


def shift_check(estimates: Estimates) -> Iterator[Check]:
    """Whether the chance of lying outside the quartiles of one's group depends on a subject's fixed terms.

    If those terms only shift the outcome, it does not. Each subject's score is their centred count of knots outside the
    quartiles, times their baseline terms, and the test is that these have mean zero. There is no check if the groups
    account for every baseline term.
    """
    analysis = estimates.analysis
    subjects, basis = _baseline_terms(analysis)
    if not basis.size:
        return
    outside = _knots_outside_quartiles(population_of(estimates, _DRAWS_TO_CHECK))
    p = score_test(basis * (outside - outside.mean())[subjects, None]).p
    passed = not p < _LEVEL  # so that it passes if the test cannot be made, and p is NaN
    by = None if passed else spreads.most_unequal(estimates, analysis.terms.columns)
    advice = f"The outcome is more widely spread at some values of the covariates than at others ({p_text(p)})"
    if by is None:
        advice += (
            ", while marginal=True and the imputations take them only to shift it, so their quantiles are wrong. "
            "Transform the outcome, or pass a column that groups those values as by."
        )
    else:
        advice += (
            f". The quantiles of sweep() and of marginal=True allow for that by refitting with by={by!r}, but "
            "impute() gives all the groups one spread."
        )
    remedy = None if by is None else {"by": by}
    yield check(
        "covariates shift the outcome without spreading it (p)", p, passed, advice, remedy=remedy, at_risk=False
    )


def _baseline_terms(analysis: Analysis) -> tuple[np.ndarray, np.ndarray]:
    """The subjects with outcomes, and an orthonormal basis for their *baseline* terms, with a row for each of them.

    Those are the fixed terms that never change within a subject. Each group's means are taken out, since a group has
    its own quartiles. That leaves nothing of the intercept, for one, and such empty directions are dropped.
    """
    subjects, first_rows, counts = np.unique(analysis.seen.subject, return_index=True, return_counts=True)
    is_constant = (analysis.x == np.repeat(analysis.x[first_rows], counts, axis=0)).all(axis=0)
    x = analysis.x[first_rows][:, is_constant]
    group_means = pd.DataFrame(x).groupby(analysis.groups.codes[subjects]).transform("mean").to_numpy()
    basis, sizes, _ = np.linalg.svd((x - group_means) / np.abs(x).max(axis=0), full_matrices=False)
    return subjects, basis[:, sizes > _ROUNDING]


def _knots_outside_quartiles(population: Population) -> np.ndarray:
    """For each subject, the expected number of knots at which they lie outside the quartiles of their group."""
    analysis = population.analysis
    times = _times(analysis, population.clock)
    outside = np.zeros(analysis.rows.n_subjects)
    for k, knot in enumerate(population.knots):
        w = analysis.w[np.abs(times - knot).argmin()]  # the random terms of one row at this knot serve for everyone
        deviations = population.b @ w + population.errors[:, k]  # draws by subjects
        for members in analysis.members:
            values = deviations[:, members]
            lower, upper = np.quantile(values, [0.25, 0.75], axis=1, keepdims=True)
            outside[members] += ((values < lower) | (values > upper)).mean(axis=0)
    return outside


def _clock(analysis: Analysis) -> Hashable | None:
    """The column that the knots lie along: the time if the model uses it, or else the random terms' first numeric one.

    It is None if there is neither. Every row then has the time 0, so there is one knot.
    """
    numbers = [name for name in analysis.random_terms.columns if analysis.seen.frame[name].dtype != "category"]
    if analysis.time in (*numbers, *analysis.terms.columns):
        return analysis.time
    return numbers[0] if numbers else None


def _times(analysis: Analysis, clock: Hashable | None) -> np.ndarray:
    return np.zeros(len(analysis.seen)) if clock is None else analysis.seen.values(clock)


def _knots(times: np.ndarray, n_subjects: int) -> np.ndarray:
    """The times at which many were seen, if those hold most of the rows. Of over `_MOST_KNOTS`, some are skipped.

    Otherwise there is no schedule. The rows are then cut by time into equal parts, of about one row for each subject,
    and the knots are the parts' medians.
    """
    distinct, counts = np.unique(times, return_counts=True)
    is_common = counts >= min(_LEAST_ROWS, n_subjects / 2)
    if counts[is_common].sum() > len(times) / 2:
        evenly_spaced = np.linspace(0, is_common.sum() - 1, _MOST_KNOTS).round().astype(int)
        return distinct[is_common][np.unique(evenly_spaced)]
    count = int(np.clip(len(times) // max(n_subjects, _LEAST_ROWS), 1, _MOST_KNOTS))
    return np.unique(np.quantile(times, (np.arange(count) + 0.5) / count, method="nearest"))


def _pools(analysis: Analysis, nearest_knot: np.ndarray, n_knots: int) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For each knot and group: the knot, the group's subjects, and the rows whose residuals stand for their errors.

    Those *donors* are the group's rows at that knot, or all its rows if it has none there.
    """
    for knot in range(n_knots):
        for members, rows in zip(analysis.members, analysis.rows_of_groups, strict=True):
            at_knot = rows[nearest_knot[rows] == knot]
            yield knot, members, at_knot if len(at_knot) else rows


def _weighted_quantiles(values: np.ndarray, weights: np.ndarray, taus: Sequence[float]) -> np.ndarray:
    """From ``values`` and ``weights``, both draws by subjects, to each draw's quantiles, as draws by quantiles.

    A value is the quantile at the share of the weight below it, counting half of its own. Others are interpolated.
    """
    order = np.argsort(values, axis=1)
    values = np.take_along_axis(values, order, axis=1)
    weights = np.take_along_axis(weights, order, axis=1)
    share_below = (np.cumsum(weights, axis=1) - weights / 2) / weights.sum(axis=1, keepdims=True)
    return np.array([np.interp(taus, shares, row) for shares, row in zip(share_below, values, strict=True)])
