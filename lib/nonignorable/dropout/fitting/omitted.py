"""Score tests of the terms that a fit leaves out of its model of missed visits.

Suppose that the log odds of a dropout lacked a term z, such as the last outcome. As in any logistic regression, a
subject's *score* for it is the sum over their visits of z times the *excess*: 1 if they dropped out there and 0 if not,
less the fitted chance. If z is not needed, these scores have mean zero, which `score_test` tests without a refit. The
same goes for gaps. For a term z b, with b a random effect, the excess is multiplied by b before it is averaged over the
posterior.

Here "visits" are all those that could have been missed, of all the subjects in turn, as in `missingness.Risks`. A
*kind* is a gap or a dropout. Start at `missingness`, which gives the rows of ``check()``.

A row is for one *cause*, such as "a random effect". Its *remedy* is the formulas with the omitted terms added, and the
remedy's *move* is the largest shift that it causes in an effect on the outcome, in standard errors. The tests read
``estimates.central``, the posterior for the median or the mean. Its ``means`` are averages over *snapshots*, which are
states of the chains. The practice page describes the tests under "They left because of their own trend".
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from nonignorable._data.formulas import columns_in
from nonignorable._data.sums import sum_by_subject
from nonignorable._errors import DataError, p_text
from nonignorable._inference.checks import Check, check
from nonignorable._inference.scores import score_test
from nonignorable.dropout.fitting import moves
from nonignorable.dropout.fitting.analysis import Analysis, quoted
from nonignorable.dropout.fitting.estimation import Estimates

# All of these are judgements.
_FALSE_ALARM = 0.02  # the chance of one from all the tests together
_LEVEL_ONCE_ALARMED = 0.05  # for each test by itself, once one has failed at the stricter level
# Dropout and the last outcome do the most harm, so their tests have more of the chance of a false alarm.
_WEIGHT_OF_KIND = {"gap": 1, "dropout": 3}
_WEIGHT_OF_LAST_OUTCOME = 4
_MOST_REFITS = 4  # the moves of only so many findings are measured, to keep the checks cheaper than the fit
_LEAST_EVENTS = 10  # of a kind of missed visit, for a test about it
_LEAST_RUNS = 0.5  # of gaps to the end, in SDs of a visit's count of dropouts, for that visit to be ambiguous
_MOST_LEVELS = 6  # of a factor, for it to be tried
LEAST_SNAPSHOTS = 10  #: of the chains, in the posterior means that a test uses. Fewer leave them too noisy


class _Candidate(NamedTuple):
    """Terms that a model of missed visits might need. Arrays are terms by visits."""

    cause: str  #: as a message names it
    terms: list[str]  #: to add to the formula
    tested: np.ndarray  #: the values z whose scores are tested
    times_effects: bool = False  #: whether it is their products with the random effects that are tested
    beside: np.ndarray | None = None  #: for products, their main effects, which are allowed for and not tested
    weight: float = 1.0  #: its share of the chance of a false alarm, against the others'


class _Test(NamedTuple):
    """One candidate, in the model of one kind of missed visit."""

    candidate: _Candidate
    kind: str
    p: float

    @property
    def weight(self) -> float:
        return self.candidate.weight * _WEIGHT_OF_KIND[self.kind]


def missingness(estimates: Estimates) -> Iterator[Check]:
    """Score tests of each candidate in each kind of missed visit, with a weighted Bonferroni correction.

    A test fails if its p is under its weight's share of `_FALSE_ALARM`.

    Once a test has failed the alarm is raised anyway, so every cause that is significant by itself is reported. Each
    has its own remedy, since one missing term can make others look needed, and all together can be more than the data
    identify.
    """
    if estimates.central.n_snapshots < LEAST_SNAPSHOTS:
        return
    tests = list(_tests(estimates))
    total_weight = sum(test.weight for test in tests)
    is_alarmed = any(test.p * total_weight / test.weight < _FALSE_ALARM for test in tests)

    smallest_p: dict[str, float] = {}
    failures: dict[str, list[_Test]] = {}
    for test in tests:
        cause = test.candidate.cause
        smallest_p[cause] = min(smallest_p.get(cause, 1.0), test.p)
        if is_alarmed and test.p < _LEVEL_ONCE_ALARMED:
            failures.setdefault(cause, []).append(test)
    measured = sorted(failures, key=lambda cause: smallest_p[cause])[:_MOST_REFITS]
    for cause, p in smallest_p.items():
        yield _finding(estimates, cause, p, failures.get(cause, []), measure=cause in measured)


def _tests(estimates: Estimates) -> Iterator[_Test]:
    """All that can be made. A term that the model has already gives a p of NaN, and so no test."""
    risks = estimates.risks
    late_visits = ambiguous_visits(estimates)
    kinds = []
    # There are always two rows of events and two excesses, but a part only for each kind that happened.
    for part, events, excess in zip(risks.parts, risks.events, excesses(estimates), strict=False):
        if events.sum() < _LEAST_EVENTS:
            continue
        # The test allows for the scores of all that was estimated, and for terms of the ambiguous visits' own.
        fitted = [estimates.central.means.scores.T, by_subject(estimates, late_visits, excess)]
        if part.name == "gap":  # some of the late gaps were counted as dropouts
            excess = excess * ~late_visits.any(axis=0)
        kinds.append((part.name, excess, fitted))

    for candidate in _candidates(estimates):
        for kind, excess, fitted in kinds:
            p = _p_value(estimates, candidate, excess, fitted)
            if not math.isnan(p):
                yield _Test(candidate, kind, p)


def _p_value(estimates: Estimates, candidate: _Candidate, excess: np.ndarray, fitted: list[np.ndarray]) -> float:
    """One score test, from one kind's `excesses` and the scores of what is fitted, each subjects by parameters."""
    plain_excess = excess[:1]
    excess_times_effects = excess[1:]
    tested = by_subject(estimates, candidate.tested, excess_times_effects if candidate.times_effects else plain_excess)
    if candidate.beside is not None:
        of_covariates = by_subject(estimates, candidate.beside, plain_excess)
        of_effects = by_subject(estimates, np.ones((1, 1)), excess_times_effects)
        fitted = [*fitted, of_covariates, of_effects]
    return score_test(tested, np.hstack(fitted), correction="leverage").p


def _finding(estimates: Estimates, cause: str, p: float, failures: Sequence[_Test], measure: bool) -> Check:
    """The row for one cause of missed visits. ``measure`` says whether to refit, for the move of its remedy."""
    name = f"missed visits need no term in {cause} (p)"
    failures = sorted(failures, key=lambda test: test.kind == "dropout")  # gaps first
    kinds = " and of a ".join(dict.fromkeys(test.kind for test in failures))
    advice = f"The chance of a {kinds} depends on {cause} in a way that its model leaves out ({p_text(p)})."
    formulas = _with_terms(estimates, failures)
    if formulas == estimates.analysis.missing:  # no test failed, or there is no term to add
        return check(name, p, not failures, advice, at_risk=False)
    in_use = {formulas[part.name] for part in estimates.risks.parts}  # a kind that never happens has no model
    remedy = {"missing": in_use.pop() if len(in_use) == 1 else formulas}
    if not measure:
        return check(name, p, False, advice, remedy=remedy, at_risk=False)
    try:
        repaired = moves.refit(estimates, missing=formulas)
    except DataError:  # the terms are collinear with the user's own
        return check(name, p, False, advice)
    move = moves.of_effects(estimates, moves.coefficients(repaired) - moves.coefficients(estimates))
    return check(name, p, False, advice, remedy=remedy, move=move)


def _with_terms(estimates: Estimates, failures: Sequence[_Test]) -> dict[str, str]:
    """The formulas of missed visits, with whichever terms of the failed tests they lack."""
    formulas = dict(estimates.analysis.missing)
    fitted = {part.name: part.terms for part in estimates.risks.parts}
    for test in failures:
        for term in test.candidate.terms:
            if term not in fitted[test.kind] and term not in formulas[test.kind].split(" + "):
                formulas[test.kind] += f" + {term}"
    return formulas


def excesses(estimates: Estimates) -> tuple[np.ndarray, np.ndarray]:
    """For each kind, the posterior mean of (observed less expected) times (1, b), as 1 + q by visits.

    Let d be the chance of a dropout, and g that of a gap given no dropout. The expected number of dropouts at a visit
    is d. That of gaps is g - gd, or just g if no dropout was possible there. If only one kind ever
    happened, it is the first, g is its chance, and the second array is zero.
    """
    risks = estimates.risks
    means = estimates.central.means
    one_and_b = means.one_and_b[:, risks.subject]
    g, gd, d = means.chances[:, :, risks.cell]  # each is already times (1, b)
    # ``events`` is 1 where each kind happened, and ``at_risk`` is 1 where it could have.
    of_first = risks.events[0] * one_and_b - risks.at_risk[0] * g + risks.at_risk[1] * gd
    of_second = risks.events[1] * one_and_b - risks.at_risk[1] * d
    return of_first, of_second


def by_subject(estimates: Estimates, terms: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Each subject's scores: the sum over their visits of each term times each row of an excess.

    Both arguments have a column for each visit. The result is subjects by products.
    """
    subject = estimates.risks.subject
    products = (terms[:, None] * excess).reshape(-1, len(subject))
    return sum_by_subject(products.T, subject, estimates.analysis.rows.n_subjects)


def ambiguous_visits(estimates: Estimates) -> np.ndarray:
    """An indicator for each late visit at which some "dropouts" are likely to be gaps that ran to the end of the study.

    No model with constant odds fits those visits, so each has terms of its own in the tests. The last scheduled visit
    is always one, and comes first. A run of k gaps has about the chance gap_rate^k. We go back from the end while the
    expected number of such runs is not small beside the Poisson SD of the dropouts at the visit where they would start.

    The result is indicators by visits. It has no rows if the study recorded who withdrew, or has only one kind.
    """
    risks = estimates.risks
    if estimates.analysis.dropped_at is not None or len(risks.parts) < 2:
        return np.zeros((0, len(risks.visit)), dtype=bool)
    gaps, dropouts = risks.events
    last = len(estimates.analysis.attendance.times) - 1
    gap_rate = gaps.sum() / max(1, np.count_nonzero(risks.visit < last))
    indicators = []
    for run in range(1, last + 1):
        starts_run = risks.visit == last + 1 - run
        expected_runs = gap_rate**run * starts_run.sum()
        sd_of_dropouts = np.sqrt(1 + dropouts[starts_run].sum())
        if run > 1 and expected_runs < _LEAST_RUNS * sd_of_dropouts:
            break
        indicators.append(starts_run)
    return np.array(indicators, dtype=bool).reshape(len(indicators), len(risks.visit))


def _candidates(estimates: Estimates) -> Iterator[_Candidate]:
    """The last outcome, time, the random effects, and each baseline covariate alone and times the random effects.

    Each covariate is centred over the visits. Before a subject's first outcome, their last one is taken as average.
    """
    analysis = estimates.analysis
    subject = estimates.risks.subject
    visit = estimates.risks.visit
    times = _centred(analysis.attendance.times[visit][None])
    latest_row = analysis.attendance.latest[subject, visit]  # the last earlier row with an outcome, or -1
    has_history = latest_row >= 0
    if has_history.any():
        latest_y = analysis.y[latest_row]
        last_outcome = np.where(has_history, latest_y - latest_y[has_history].mean(), 0)
        terms = [f"last({analysis.outcome})", *_terms_of_the_trend(analysis)]
        tested = np.vstack([last_outcome, times])
        yield _Candidate("the last outcome or time", terms, tested, weight=_WEIGHT_OF_LAST_OUTCOME)
    yield _Candidate("the last outcome or time", [quoted(analysis.time)], times)

    effects = [f"b{m}" for m in range(analysis.w.shape[1])]
    yield _Candidate("a random effect", effects, np.ones((1, len(subject))), times_effects=True)
    for name, columns in _baseline_covariates(analysis):
        values = _centred(columns[:, subject])
        yield _Candidate(name, [name], values)
        terms = [*effects, name, *(f"{name}:{effect}" for effect in effects)]
        yield _Candidate(f"{name} times a random effect", terms, values, times_effects=True, beside=values)


def _terms_of_the_trend(analysis: Analysis) -> Iterator[str]:
    """What goes into a model of missed visits with the last outcome, which is high only for its time and its group.

    Without these terms the random effects, which are measured from the group's line, would stand in for that outcome.
    """
    time = quoted(analysis.time)
    yield time
    interactions = [columns_in(term) for term in analysis.terms.groups if ":" in term]
    for term, _ in _baseline_covariates(analysis):
        yield term
        if any({analysis.time, *columns_in(term)} <= set(columns) for columns in interactions):
            yield f"{term}:{time}"


def _centred(rows: np.ndarray) -> np.ndarray:
    return rows - rows.mean(axis=1, keepdims=True)


def _baseline_covariates(analysis: Analysis) -> Iterator[tuple[str, np.ndarray]]:
    """The formula's columns that have one value for each subject: as a term, and as terms by subjects.

    A number gives one row of values. A factor gives an indicator for each of its levels but one.
    """
    rows = analysis.rows
    for name in analysis.terms.columns:
        source = analysis.attendance.source(rows.frame[name], rows.subject)  # the row to read, by subject and visit
        is_baseline = (source == source[:, :1]).all() and (source >= 0).all()  # one row serves all of their visits
        if name == analysis.time or not is_baseline:
            continue
        values = rows.frame[name].iloc[source[:, 0]]
        term = quoted(name)
        if values.dtype != "category":
            is_factor = f"C({term}" in analysis.formula or f"factor({term}" in analysis.formula
            if not is_factor:
                yield term, values.to_numpy()[None]
                continue
            term = f"C({term})"
        codes, levels = pd.factorize(values)
        if len(levels) <= _MOST_LEVELS:
            yield term, (codes == np.arange(1, len(levels))[:, None]).astype(float)
