"""What a model of the history might have left out, and robust score tests of whether it did.

The model is the Cox model of visits or of leaving, and its *event* is a visit or dropping out. A score test asks
whether one more term's Cox score is 0 at the fitted coefficients, so nothing is refitted. With u_i the part of that
score that is subject i's, the statistic is (sum of u_i)^2 / (sum of u_i^2), against chi-square on 1 degree of freedom.
The chapter has the Cox score and its parts S_i, but not this test.

"By row" is for every entry and visit, and the *sample* is the rows with an outcome. A wait's ``row`` is the one that it
follows. A *remedy* is a change to the arguments of ``fit``.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nonignorable._data.rows import Rows
from nonignorable._inference.scores import ScoreTest, score_test
from nonignorable.visits.fitting.analysis import Analysis
from nonignorable.visits.fitting.columns import constant_columns, quoted, rank, wild_share
from nonignorable.visits.fitting.cox import CoxData, CoxFit, lay_out
from nonignorable.visits.fitting.estimation import Estimates
from nonignorable.visits.fitting.history import History
from nonignorable.visits.fitting.history_formula import COUNT, GAP
from nonignorable.visits.fitting.timeline import Waits
from nonignorable.visits.maths import mean

LEVEL = 0.005  # the significance level of each test that has none of its own. A judgement: see checks.py
#: A term is *wild*, and not *tame*, if the furthest hundredth of its distinct values hold this share of their squared
#: distances from the median (`wild_share`). Those few would then decide its coefficient. A judgement.
WILD = 0.98

_MOST_CATEGORIES = 10  # of a covariate whose categories are each tried. A judgement
_NEW_INFORMATION = 1e-7  # per event, on a standardised term. Less than this is rounding
_NO_SCORES = 1e-6  # the length of a column of scores that is only rounding, as when everyone comes to every visit
_MOST_DIGITS = 17  # which tell any two floats apart


class Candidate(NamedTuple):
    """Something that a model might have left out."""

    name: str  #: of its column among a model's terms, such as arm[T.b]
    term: str  #: what adds it to the model's formula, such as arm
    values: np.ndarray  #: by row: its value from that row to the next


class Omission(NamedTuple):
    """The candidate that a model lacks most."""

    p: float  #: after Bonferroni's correction for all the candidates
    advice: str
    remedy: dict[str, Any]


def outcome_candidates(analysis: Analysis) -> list[Candidate]:
    """The outcome's own history, and the covariates that are constant within subjects."""
    outcome = analysis.sample.outcome
    y = analysis.last_outcome  # by row
    y_rank = rank(y)
    # By row, the row of its subject's first visit. An entry that comes before any visit points to itself.
    first_visit = analysis.timeline.first_row_where(analysis.timeline.is_visit)
    terms = {
        f"last({outcome})": y,
        f"last(rank({outcome}))": y_rank,
        f"first({outcome})": y[first_visit],
        f"first(rank({outcome}))": y_rank[first_visit],
    }
    candidates = [Candidate(term, term, values) for term, values in terms.items()]
    covariates = constant_columns(analysis.rows, analysis.sample.terms.columns)
    for name in covariates.frame.columns:
        candidates += _covariate_candidates(covariates, name)
    return candidates


def tame_outcome_candidates(analysis: Analysis) -> list[Candidate]:
    """Those of `outcome_candidates` whose test a few wild values would not decide."""
    return [candidate for candidate in outcome_candidates(analysis) if wild_share(candidate.values) < WILD]


def _covariate_candidates(rows: Rows, name: Hashable) -> list[Candidate]:
    """A numeric covariate itself, or an indicator for each category but the first. Too many categories give none."""
    column = rows.frame[name].array
    if not isinstance(column, pd.Categorical):
        return [Candidate(str(name), quoted(name), rows.values(name))]
    if len(column.categories) > _MOST_CATEGORIES:
        return []
    candidates = []
    for code in range(1, len(column.categories)):  # the first category is the reference
        indicator = (column.codes == code).astype(float)
        candidates.append(Candidate(f"{name}[T.{column.categories[code]}]", quoted(name), indicator))
    return candidates


def limit_candidates(analysis: Analysis) -> list[Candidate]:
    """Whether the last outcome was at a limit. Such a value stands for all beyond it, and may be a kind apart.

    The indicator is of the lowest outcome, or the highest. If the limit varies by row, it misses those at other limits.
    """
    sample = analysis.sample
    y = analysis.last_outcome
    distinct = np.unique(y)
    if len(distinct) < 2:
        return []
    candidates = []
    if (sample.y == sample.lower).any():
        term = f"I(last({sample.outcome}) < {_short_number_between(distinct[0], distinct[1])})"
        candidates.append(Candidate(term, term, (y == distinct[0]).astype(float)))
    if (sample.y == sample.upper).any():
        term = f"I(last({sample.outcome}) > {_short_number_between(distinct[-2], distinct[-1])})"
        candidates.append(Candidate(term, term, (y == distinct[-1]).astype(float)))
    return candidates


def count_candidate(analysis: Analysis) -> Candidate:
    """The number of earlier visits."""
    return Candidate(COUNT, COUNT, analysis.timeline.n_visits_so_far.astype(float))


def gap_candidate(analysis: Analysis) -> Candidate:
    """The time since the last visit, which at time t is t less that visit's time.

    Everyone in a risk set has the same t, so it cancels from the partial likelihood, and we leave it out.
    """
    return Candidate(GAP, GAP, -analysis.timeline.times)


def left_out(analysis: Analysis, cox: CoxFit, candidates: list[Candidate], by_period: bool = False) -> Omission:
    """Test adding each candidate to a fitted model, and report the one with the strongest evidence.

    With ``by_period`` the tests include a change, over three periods, in the effect of the last outcome.
    """
    history = cox.history
    edges = _thirds(history) if by_period else np.empty(0)
    # Of each piece, ``origin`` is the interval of the fitted model that it came from, and ``section`` is its period.
    pieces = history.waits.split(edges)
    waits = pieces.waits
    added = [candidate.values[waits.row] for candidate in candidates]
    if len(edges):
        # A column for each period: the last outcome, measured from its median, during that period and 0 outside it.
        last = analysis.last_outcome[waits.row]
        from_median = last - np.median(last)
        for period in range(len(edges) + 1):
            added.append(np.where(pieces.section == period, from_median, 0.0))

    # The fit replaced the user's terms h by combinations of them, h @ back, and cox.alpha holds their coefficients.
    fitted_terms = history.h.take(pieces.origin, axis=0) @ cox.back
    h = np.column_stack([fitted_terms, *map(_standardised, added)])
    data = lay_out(waits, h, analysis.rows.subject, history.stratum, cox.event_weights)
    tests = _score_tests(data, cox.alpha, analysis.rows.n_subjects)
    strongest = int(np.argmax([test.statistic for test in tests]))
    n_tests = sum(test.df for test in tests)  # a term that could be tested has 1 degree of freedom, and any other 0
    p = min(1.0, n_tests * tests[strongest].p) if n_tests else 1.0  # Bonferroni's correction

    formula = history.formula
    if strongest < len(candidates):
        term = candidates[strongest].term
        return Omission(p, f"Add {term} to {formula.argument}.", {formula.argument: formula.edited(term)})
    # The strongest is one of the columns for the periods, which come after the candidates.
    term = f"last({analysis.sample.outcome})"
    remedy = {
        formula.argument: formula.edited(f"{term}:period", remove=[term]),
        "periods": np.union1d(edges, _period_cuts_in_use(analysis)).tolist(),
    }
    return Omission(p, f"Let the effect of {term} change from one period to the next.", remedy)


def last_residuals(fit: Estimates) -> np.ndarray:
    """By row, how high the latest recorded outcome was, beyond what the outcome's terms explain. 0 before any.

    It is the rank of the residual, which no outlier can move. Under a link it is Pearson's residual, since the ranks
    of residuals that take only a few values mostly reflect the fitted mean.
    """
    sample = fit.analysis.sample
    levels = np.nan_to_num(fit.analysis.target.levels)  # the fitted quantiles. A mean has the single level NaN
    nearest_median = np.abs(levels - 0.5).argmin()
    fitted = sample.fitted(fit.b)[nearest_median]
    if sample.link == "identity":
        residual = rank(sample.y - fitted)
    else:
        sd = np.sqrt(mean.variance(sample.link, fitted))
        residual = np.divide(sample.y - fitted, sd, out=np.zeros(len(sd)), where=sd > 0)
    unexplained = sample.unexplained(residual - residual.mean())  # by least squares on the outcome's terms
    return fit.analysis.latest(unexplained, before_any=0.0)


def log_rank_p(analysis: Analysis, waits: Waits, values: np.ndarray, stratum: np.ndarray | None = None) -> float:
    """The p of a robust log-rank test that the waits' events do not depend on ``values``, which are by row."""
    data = lay_out(waits, values[waits.row, None], analysis.rows.subject, stratum)
    # The log-rank test is the score test of adding a term to a Cox model that has none.
    (test,) = _score_tests(data, alpha=np.empty(0), n_subjects=analysis.rows.n_subjects)
    return test.p if test.df else 1.0


def mean_zero_p(scores: np.ndarray) -> float:
    """The p of a test that some scores, one for each subject, have mean zero."""
    test = score_test(scores[:, None])
    return test.p if test.df else 1.0


def _score_tests(data: CoxData, alpha: np.ndarray, n_subjects: int) -> list[ScoreTest]:
    """A test of each added term, alone. The fitted terms come first in ``data``, and have the coefficients ``alpha``.

    With the chapter's S_i and J divided into fitted (f) and added (a) parts, u_i = S_ia - J_af J_ff^-1 S_if.
    The term's *new information* is J_aa - J_af J_ff^-1 J_fa. If that is 0, the fitted terms already span it, so it is
    not tested, and has 0 degrees of freedom.
    """
    fitted = slice(0, len(alpha))
    added = slice(len(alpha), None)
    at_null = np.zeros(data.intervals.h.shape[1])
    at_null[fitted] = alpha
    information = data.information(at_null)
    residuals = data.score_residuals(at_null, n_subjects)

    # Take out of each added term what the fitted ones explain, which allows for their having been estimated.
    slopes = np.linalg.solve(information[fitted, fitted], information[fitted, added])
    scores = residuals[:, added] - residuals[:, fitted] @ slopes
    new_information = np.diag(information)[added] - (information[fitted, added] * slopes).sum(axis=0)

    n_events = len(data.intervals.visits)
    is_new = new_information > _NEW_INFORMATION * n_events
    has_scores = np.linalg.norm(scores, axis=0) > _NO_SCORES
    scores[:, ~(is_new & has_scores)] = 0  # `score_test` gives a column of zeros 0 degrees of freedom
    return [score_test(column[:, None]) for column in scores.T]


def _thirds(history: History) -> np.ndarray:
    """Times that cut the events into thirds, each a short number between two times of events."""
    times = np.sort(history.waits.stop[history.waits.event])
    last_of_third = np.unique(times[[len(times) // 3, 2 * len(times) // 3]])
    last_of_third = last_of_third[last_of_third < times[-1]]  # with many ties, no event may be left to follow it
    first_of_next = times[np.searchsorted(times, last_of_third, side="right")]
    return np.array([_short_number_between(low, high) for low, high in zip(last_of_third, first_of_next, strict=True)])


def _period_cuts_in_use(analysis: Analysis) -> np.ndarray:
    """The ``periods`` that the user gave. A remedy keeps them, since other terms may use them."""
    periods = analysis.call.arguments["periods"]
    return np.empty(0) if periods is None else np.asarray(periods, dtype=float)


def _short_number_between(low: float, high: float) -> float:
    """The middle of two numbers, in the fewest digits that keep it between them. ``low`` if no float is between."""
    for digits in range(1, _MOST_DIGITS + 1):
        rounded = float(f"{(low + high) / 2:.{digits}g}")
        if low < rounded < high:
            return rounded
    return float(low)


def _standardised(values: np.ndarray) -> np.ndarray:
    """With mean 0 and standard deviation 1, or all 0 if they do not vary."""
    if np.ptp(values) == 0:
        return np.zeros(len(values))
    return (values - values.mean()) / values.std()
