"""Score tests of the terms that a fit leaves out of its model of missed visits."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from nonignorable._data.formulas import columns_in
from nonignorable._errors import DataError, p_text
from nonignorable._inference.checks import Check, check
from nonignorable.dropout.fitting import moves
from nonignorable.dropout.fitting.analysis import Analysis, quoted
from nonignorable.dropout.fitting.estimation import Estimates
from nonignorable.dropout.maths import scores

_LEVEL_OF_MISSINGNESS = 0.02  # the chance of a false alarm
_LEVEL_OF_THE_REST = 0.05
_MOST_REFITS = 4  # the moves of only so many findings are measured, to keep the checks cheaper than the fit
_LEAST_EVENTS = 10  # of a kind of missed visit, for a test about it
LEAST_LOOKS = 10  # states behind the scores, for any test


class _Candidate(NamedTuple):
    """Terms that a model of missed visits might need. Arrays are terms by visits."""

    what: str
    terms: list[str]  #: to add, with those that they are tested beside
    tested: np.ndarray
    beside: np.ndarray
    times_effects: bool = False
    weight: float = 1.0  #: its share of the chance of a false alarm, against the others'


def missingness(found: Estimates) -> Iterator[Check]:
    """Score tests of each candidate in each kind of missed visit, with Bonferroni's correction.

    Dropout and the last outcome have more of the chance of a false alarm, since they do the most harm. Once a test has
    failed the alarm is raised anyway, so every cause that is significant by itself is reported. Each has its own
    remedy, since one missing term can make others look needed, and all together can be more than the data identify.
    """
    if found.central.looks < LEAST_LOOKS:
        return
    risks, candidates, ends, excess = found.risks, list(_candidates(found)), blurred(found), excesses(found)
    fitted, columns = {}, {}
    for slot, part in enumerate(risks.parts):
        own = excess[slot] * (~ends.any(axis=0) if part.name == "gap" else 1)
        fitted[part.name] = [found.central.averages.scores.T, by_subject(found, ends, excess[slot])]
        for k, candidate in enumerate(candidates if risks.events[slot].sum() >= _LEAST_EVENTS else ()):
            beside = [by_subject(found, candidate.beside, own[:1])]
            if candidate.times_effects and len(candidate.beside):
                beside.append(by_subject(found, np.ones((1, 1)), own[1:]))
            tested = by_subject(found, candidate.tested, own[1:] if candidate.times_effects else own[:1])
            columns[k, part.name] = tested, beside

    tests = {key: scores.omitted(own, np.hstack([*fitted[key[1]], *beside])) for key, (own, beside) in columns.items()}
    weights = {key: candidates[key[0]].weight * (3 if key[1] == "dropout" else 1) for key in tests if tests[key] >= 0}
    adjusted = {key: min(1.0, tests[key] * sum(weights.values()) / weight) for key, weight in weights.items()}
    is_alarmed = min(adjusted.values(), default=1) < _LEVEL_OF_MISSINGNESS
    failed = [key for key in adjusted if is_alarmed and tests[key] < _LEVEL_OF_THE_REST]
    smallest: dict[str, float] = {}
    for k, kind in sorted(adjusted):
        what = candidates[k].what
        smallest[what] = min(smallest.get(what, 1.0), tests[k, kind])
    wanted = {
        what: [(kind, candidates[k].terms) for k, kind in failed if candidates[k].what == what] for what in smallest
    }
    measured = sorted((what for what in smallest if wanted[what]), key=lambda what: smallest[what])[:_MOST_REFITS]
    for what, p in smallest.items():
        yield _finding(found, what, p, wanted[what], what in measured)


def _finding(found: Estimates, what: str, p: float, wanted: list[tuple[str, list[str]]], measure: bool) -> Check:
    """The row for one cause of missed visits, given the terms that each kind wants for it."""
    name = f"missed visits need no term in {what} (p)"
    kinds = " and of a ".join(dict.fromkeys(kind for kind, _ in wanted))
    advice = f"The chance of a {kinds} depends on {what} in a way that its model leaves out ({p_text(p)})."
    formulas = _with_terms(found, wanted)
    if formulas == found.analysis.missing:
        return check(name, p, not wanted, advice, at_risk=False)
    remedy = {"missing": formulas if formulas["gap"] != formulas["dropout"] else formulas["gap"]}
    if not measure:
        return check(name, p, False, advice, remedy=remedy, at_risk=False)
    try:
        repaired = moves.refit(found, missing=formulas)
    except DataError:  # the terms are collinear with the user's own
        return check(name, p, False, advice)
    move = moves.of_effects(found, moves.coefficients(repaired) - moves.coefficients(found))
    return check(name, p, False, advice, remedy=remedy, move=move)


def _with_terms(found: Estimates, wanted: list[tuple[str, list[str]]]) -> dict[str, str]:
    """The formulas of missed visits, with those of the terms wanted for each kind that it lacks."""
    formulas = dict(found.analysis.missing)
    fitted = {part.name: part.terms for part in found.risks.parts}
    for kind, terms in wanted:
        for term in terms:
            if term not in fitted[kind] and term not in formulas[kind].split(" + "):
                formulas[kind] += f" + {term}"
    return formulas


def excesses(found: Estimates) -> tuple[np.ndarray, np.ndarray]:
    """For each kind, by visit: observed less expected, times 1 and each random effect."""
    risks, averages = found.risks, found.central.averages
    effects, (first, both, second) = averages.effects[:, risks.subject], averages.chances[:, :, risks.cell]
    events, at_risk = risks.events, risks.at_risk
    return events[0] * effects - at_risk[0] * first + at_risk[1] * both, events[1] * effects - at_risk[1] * second


def by_subject(found: Estimates, terms: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """The scores of each term times each row of an excess, as subjects by those products."""
    n = found.analysis.rows.n_subjects
    sums = [np.bincount(found.risks.subject, term * row, n) for term in terms for row in excess]
    return np.reshape(sums, (-1, n)).T


def blurred(found: Estimates) -> np.ndarray:
    """An indicator for each late visit at which a run of gaps to the end, which counts as a dropout, is not rare.

    No model with constant odds fits those visits, so each has terms of its own in the tests.
    """
    risks, last = found.risks, len(found.analysis.attendance.times) - 1
    ends: list[np.ndarray] = []
    if found.analysis.dropped_at is None and len(risks.parts) == 2:
        rate = risks.events[0].sum() / max(1, np.count_nonzero(risks.visit < last))
        for run in range(1, last + 1):
            at = risks.visit == last + 1 - run
            if run > 1 and rate**run * at.sum() < np.sqrt(1 + risks.events[1, at].sum()) / 2:
                break
            ends.append(at)
    return np.array(ends, dtype=bool).reshape(len(ends), len(risks.visit))


def _candidates(found: Estimates) -> Iterator[_Candidate]:
    analysis, who, visit = found.analysis, found.risks.subject, found.risks.visit
    attendance, time, none = analysis.attendance, quoted(analysis.time), np.zeros((0, len(who)))
    latest, when = attendance.latest[who, visit], _centred(attendance.times[visit][None])
    if (known := latest >= 0).any():
        last = np.where(known, analysis.y[latest] - analysis.y[latest[known]].mean(), 0)
        terms = [f"last({analysis.outcome})", *_terms_of_the_trend(analysis)]
        yield _Candidate("the last outcome or time", terms, np.vstack([last, when]), none, weight=4)
    yield _Candidate("the last outcome or time", [time], when, none)
    effects = [f"b{m}" for m in range(analysis.w.shape[1])]
    yield _Candidate("a random effect", effects, np.ones((1, len(who))), none, True)
    for name, columns in _baseline_covariates(analysis):
        values = _centred(columns[:, who])
        yield _Candidate(name, [name], values, none)
        products = [*effects, name, *(f"{name}:{effect}" for effect in effects)]
        yield _Candidate(f"{name} times a random effect", products, values, values, True)


def _terms_of_the_trend(analysis: Analysis) -> Iterator[str]:
    """What goes into a model of missed visits with the last outcome, which is high only for its time and its group.

    Without these terms the random effects, which are measured from the group's line, would stand in for that outcome.
    """
    time = quoted(analysis.time)
    yield time
    crossed = [columns_in(term) for term in analysis.terms.groups if ":" in term]
    for term, _ in _baseline_covariates(analysis):
        yield term
        if any({analysis.time, *columns_in(term)} <= set(columns) for columns in crossed):
            yield f"{term}:{time}"


def _centred(rows: np.ndarray) -> np.ndarray:
    return rows - rows.mean(axis=1, keepdims=True)


def _baseline_covariates(analysis: Analysis) -> Iterator[tuple[str, np.ndarray]]:
    """The formula's columns that have one value for each subject: as a term, and as terms by subjects."""
    rows = analysis.rows
    for name in analysis.terms.columns:
        source = analysis.attendance.source(rows.frame[name], rows.subject)
        if name == analysis.time or (source != source[:, :1]).any() or (source < 0).any():
            continue
        values, term = rows.frame[name].iloc[source[:, 0]], quoted(name)
        if values.dtype != "category":
            if not any(f"{call}({term}" in analysis.formula for call in ("C", "factor")):
                yield term, values.to_numpy()[None]
                continue
            term = f"C({term})"
        codes, levels = pd.factorize(values)
        if len(levels) <= 6:
            yield term, (codes == np.arange(1, len(levels))[:, None]).astype(float)
