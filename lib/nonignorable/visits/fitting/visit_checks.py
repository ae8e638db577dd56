"""Checks of the weights: the visit model, positivity, and the ways of being seen that no visit model covers."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import fdtrc, ndtr

from nonignorable._data.formulas import columns_in
from nonignorable._errors import listing, p_text
from nonignorable._inference.checks import Check, Move, check
from nonignorable.visits.fitting import balance, booking
from nonignorable.visits.fitting.analysis import Analysis
from nonignorable.visits.fitting.estimation import Estimates
from nonignorable.visits.fitting.history import Waits, quoted, rank, usual_wait_after, waits_of
from nonignorable.visits.fitting.moves import Mover
from nonignorable.visits.fitting.outcome_checks import FEW
from nonignorable.visits.fitting.visit_model import VisitModel, lay_out, wild_share
from nonignorable.visits.maths import intensity

_WILD = 0.98  # the share of a term's spread at which a hundredth of its values decide its coefficient
_RARE = 0.1  # of the expected visits. Under it, an early visit would have to stand for more than ten
_BOOKED = 0.7  # of the expected visits. Over it, early visits are too common for the gap to be a booking
_FEWEST_EXPECTED = 20  # early visits. With so many expected, chance alone never leaves only a tenth
_LEVEL = 0.005  # of each test that has no level of its own


def of_visits(fit: Estimates, model: VisitModel, mover: Mover) -> Iterator[Check]:
    """A failure that spoils the tests after it leaves them out, so that their advice cannot lead away from it."""
    analysis = fit.analysis
    residual = _residual_ranks(fit)
    ends = _end_is_not_last_visit(analysis, mover)
    yield ends._replace(at_risk=True)  # whatever it moves, since it leaves the visit model unchecked
    if not ends.passed:
        return
    positivity, booked = _booking(analysis, model, residual, mover)
    yield positivity
    if not positivity.passed:
        return
    wild = _no_wild_term(analysis, model, mover)
    yield wild
    yield no_subject_dominates(fit)
    if not model.converged:
        return
    yield booked
    if not (booked.moves_the_answer or wild.moves_the_answer):
        yield from _omissions(analysis, model, residual, mover)
    if analysis.own_weights is None:  # which may be there to repair these two
        yield _ends_ignore_outcome(analysis, residual, mover)
        if len(analysis.sample.at) < len(analysis.rows):
            yield _recording_ignores_outcome(analysis, residual, mover)
    if not set(model.history.formula.strata) <= set(analysis.sample.terms.columns):
        yield _strata_are_alike(analysis, model, residual, mover)


def _omissions(analysis: Analysis, model: VisitModel, residual: np.ndarray, mover: Mover) -> Iterator[Check]:
    tame = [each for each in balance.of_outcome(analysis) if wild_share(each.values) < _WILD]
    found = balance.left_out(analysis, model, tame, by_period=wild_share(analysis.last_outcome()) < _WILD)
    yield mover.check(
        "the visit model leaves out nothing that bears on the outcome (p)",
        found.p,
        found.p >= 0.02,
        f"Visits depend on more than the visit model allows ({p_text(found.p)}). {found.advice}",
        found.remedy,
    )
    if at_limits := balance.of_limits(analysis):
        found = balance.left_out(analysis, model, at_limits)
        at_limit = mover.check(
            "visits treat a censored outcome as its limit (p)",
            found.p,
            found.p >= 0.01,
            f"After a censored outcome the rate of visits is not that of a value at the limit ({p_text(found.p)}). "
            f"{found.advice}",
            found.remedy,
        )
        # Visits may follow values beyond the limit, which no term can hold. The move then understates the bias.
        yield at_limit._replace(at_risk=True)
    yield _earlier_visits(analysis, model, residual, mover)


def _earlier_visits(analysis: Analysis, model: VisitModel, residual: np.ndarray, mover: Mover) -> Check:
    """A term that is left out does harm only if it bears on the outcome too. If not, a refit would move by chance."""
    name = "visits depend no further on earlier visits (p)"
    count, gap = balance.of_visits(analysis)
    candidates = [count] if model.history.formula.due else [count, gap]
    found = balance.left_out(analysis, model, candidates)
    passed = found.p >= 0.0025
    finding = f"Visits depend on the earlier visits ({p_text(found.p)})."
    if passed or any(_predicts_outcome(each, analysis, model, residual) for each in candidates):
        return mover.check(name, found.p, passed, f"{finding} {found.advice}", found.remedy)
    advice = f"{finding} Those do not predict the outcome beyond what the visit model has, so this should be harmless."
    return check(name, found.p, False, advice, remedy=found.remedy, at_risk=False)


def _predicts_outcome(
    candidate: balance.Candidate, analysis: Analysis, model: VisitModel, residual: np.ndarray
) -> bool:
    """A test, clustered by subject, of its partial correlation with today's residual, given the modelled history."""
    at = model.history.follow_up
    times = analysis.times[at]
    x = np.column_stack([np.ones(len(at)), model.h, (times - times.mean()) / (np.ptp(times) or 1)])
    both = np.column_stack([candidate.values[at - 1], residual[at]])
    left = both - x @ np.linalg.lstsq(x, both, rcond=1e-9)[0]
    scores = np.bincount(analysis.rows.subject[at], left.prod(axis=1))
    return bool(scores.any() and 2 * ndtr(-abs(scores.sum()) / np.linalg.norm(scores)) < _LEVEL)


def _booking(analysis: Analysis, model: VisitModel, residual: np.ndarray, mover: Mover) -> tuple[Check, Check]:
    """Two verdicts on the early visits: whether there are enough for any weights, and whether these weights know.

    A schedule that ignores the result has no early visits either, and does no harm.
    """
    formula = model.history.formula
    waits = waits_of(analysis.rows, analysis.times, analysis.ends)
    seen, expected = _early_visits(analysis, waits, model.history.stratum)
    share = seen / expected if expected else 1.0
    is_booked = (
        expected >= _FEWEST_EXPECTED
        and share < _BOOKED
        and ndtr((seen - expected) / np.sqrt(expected)) < _LEVEL
        and _depends_on(residual, waits, analysis, model.history.stratum) < _LEVEL
    )
    finding = (
        f"Visits look booked from the last result: {seen:,} came in the first half of the usual wait after such a "
        f"result, where {expected:,.0f} would if patients came at any time."
    )
    positivity = check(
        "visits can come early, or their schedule ignores the result (early visits, seen over expected)",
        share,
        not (is_booked and share < _RARE),
        f"{finding} So positivity fails. {booking.WRONG_TOOL}",
    )
    term = f"due({analysis.sample.outcome})"
    booked = mover.check(
        "the visit model allows for any booking (early visits, seen over expected)",
        share,
        not is_booked or formula.due is not None or not positivity.passed,
        f"{finding} Add {term} to intensity, which widens the intervals, or use a likelihood method such as a linear "
        "mixed model.",
        {"intensity": formula.edited(term, remove=["gap()"])},
    )
    return positivity, booked


def _early_visits(analysis: Analysis, waits: Waits, stratum: np.ndarray) -> tuple[int, float]:
    """The visits in the first stage of their wait, and how many there would be if all at risk were alike.

    Comparing within risk sets, and not by time at risk, spares a study whose visits can fall only on certain days.
    """
    usual = usual_wait_after(analysis.last_outcome(), waits, analysis.ends)
    pieces, stage = waits.split_at(waits.start[:, None] + booking.STAGE_CUTS[0] * usual[waits.row, None])
    is_early = 1.0 * (stage == 0)
    cox = lay_out(pieces, is_early[:, None], analysis.rows.subject, stratum, None)
    seen = is_early[pieces.visit].sum()
    excess = intensity.partial_likelihood(cox.data, cox.m, np.zeros(1))[1][0]  # the score at 0 is seen less expected
    return int(seen), max(round(float(seen - excess), 6), 0.0)


def _depends_on(residual: np.ndarray, waits: Waits, analysis: Analysis, stratum: np.ndarray) -> float:
    """The p of a robust log-rank test that the waits' events do not depend on the last residual."""
    cox = lay_out(waits, residual[waits.row, None], analysis.rows.subject, stratum, None)
    return float(2 * ndtr(-abs(balance.score_tests(cox, np.empty(0), analysis.rows.n_subjects)[0])))


def _end_is_not_last_visit(analysis: Analysis, mover: Mover) -> Check:
    rows, times = analysis.rows, analysis.times
    last = rows.starts[1:] - 1
    usual = np.median(np.diff(times)[~rows.is_first[1:]])
    early = last[analysis.ends[last] < times.max()]  # a visit at the study's close is no sign
    at_visit = analysis.ends[early] - times[early] <= 0.05 * usual
    share = at_visit.mean() if len(early) else 0.0
    return mover.check(
        "follow-up does not end at the last visit (share of early ends that do)",
        share,
        share < 0.9 or len(early) < FEW,
        f"Follow-up ends at the last visit for {at_visit.sum():,} subjects. That hides every wait that did not end in "
        "a visit, and flattens the weights. Give as end the time until which each could have come, such as the close "
        "of the study.",
        {"end": float(analysis.ends.max())},
    )


def _no_wild_term(analysis: Analysis, model: VisitModel, mover: Mover) -> Check:
    history = model.history
    shares = np.array([wild_share(column) for column in history.h.T])
    j = int(shares.argmax())
    name = history.names[j]
    furthest = np.abs(history.h[:, j] - np.median(history.h[:, j])).argmax()
    subject = analysis.rows.ids[analysis.rows.subject[history.waits.row[furthest]]]
    function, _, rest = name.partition("(")
    ranked = f"{function}(rank({rest})" if function in ("first", "last") else f"first(rank({name}))"
    can_rank = shares[j] >= _WILD and name in history.formula.summands and bool(columns_in(name))
    return mover.check(
        "no wild value decides the visit model (largest share of a term's spread)",
        shares[j],
        shares[j] < _WILD,
        f"A few wild values of {name!r}, such as {history.h[furthest, j]:.10g} for subject {listing([subject])}, "
        "decide the visit model and flatten the weights. Correct them, or use logs or ranks in intensity.",
        {"intensity": history.formula.edited(ranked, remove=[name])} if can_rank else {},
    )


def no_subject_dominates(fit: Estimates) -> Check:
    """Whether the weights are spread over many subjects. Trimming trades the fault for bias, so it is no remedy."""
    analysis, rows = fit.analysis, fit.analysis.sample.rows
    shares = np.bincount(rows.subject, fit.v) / fit.v.sum()
    if analysis.own_weights is not None:
        advice = "Look for extreme values among your own weights, or simplify the intensity."
    elif analysis.trim is None:
        advice = "Simplify the intensity, or compare with trim=0.99, which trades this for bias."
    else:
        advice = "Simplify the intensity, or use a likelihood method such as a linear mixed model."
    return check(
        "no subject dominates the weights (largest share)",
        shares.max(),
        shares.max() <= max(0.1, 5 / rows.n_subjects),
        f"Subject {listing([rows.ids[shares.argmax()]])} holds {shares.max():.0%} of the weight, so some histories "
        f"almost never lead to a visit. {advice}",
    )


def _residual_ranks(fit: Estimates) -> np.ndarray:
    """By visit, the rank of the latest recorded outcome, less what the outcome's terms explain of it."""
    analysis, sample = fit.analysis, fit.analysis.sample
    place = rank(sample.y - sample.fitted(fit.b)[np.abs(np.nan_to_num(analysis.target.levels) - 0.5).argmin()])
    place -= place.mean()
    residual = place - sample.z @ (sample.z.T @ place) / len(place)
    return analysis.latest(residual, 0.0)


def _ends_ignore_outcome(analysis: Analysis, residual: np.ndarray, mover: Mover) -> Check:
    waits = waits_of(analysis.rows, analysis.times, analysis.ends)
    leaves = (waits.stop == analysis.ends[waits.row]) & (waits.stop < analysis.times.max())
    ending = replace(waits, visit=leaves)
    p = _depends_on(residual, ending, analysis, np.zeros(1)) if leaves.sum() >= FEW else 1.0
    passed = p >= _LEVEL
    return check(
        "the end of follow-up does not depend on the last outcome (p)",
        p,
        passed,
        f"Follow-up ends sooner after some outcomes than after others ({p_text(p)}), which weights for visits do not "
        "repair. If those who left could have come back, give the close of the study as end. Otherwise pass the "
        "inverse chance of still being followed as weights, or use nonignorable.joint.",
        move=Move() if passed else mover.with_weights(_staying_weights(analysis, ending, residual)),
    )


def _staying_weights(analysis: Analysis, ending: Waits, residual: np.ndarray) -> np.ndarray:
    """For each row of the sample, the average chance of being followed so long, over its subject's own chance.

    The chances are from a Cox model of leaving on the last residual, with Breslow's baseline.
    """
    rows = analysis.rows
    h = residual[ending.row, None] / residual.std()
    data = intensity.intervals(ending.start, ending.stop, ending.visit, h)
    gamma, _ = intensity.maximise(data, np.ones(len(h)), np.zeros(1))
    n_leaving = np.bincount(data.leaves[data.visits] - 1, minlength=data.n_times)

    def hazard_of_each_wait(risk: np.ndarray) -> np.ndarray:
        change = np.bincount(data.enters, risk, data.n_times + 1) - np.bincount(data.leaves, risk, data.n_times + 1)
        baseline = np.append(0, np.cumsum(n_leaving / np.cumsum(change)[:-1]))
        return risk * (baseline[data.leaves] - baseline[data.enters])

    excess = np.zeros(len(rows))
    excess[ending.row] = hazard_of_each_wait(np.exp(data.h @ gamma)) - hazard_of_each_wait(np.ones(len(h)))
    before = np.cumsum(excess) - excess
    return np.exp(before - before[rows.starts[rows.subject]])[analysis.sample.at]


def _recording_ignores_outcome(analysis: Analysis, residual: np.ndarray, mover: Mover) -> Check:
    rows = analysis.rows
    at = np.flatnonzero(~rows.is_first)
    recorded, before = np.isin(at, analysis.sample.at), residual[at - 1]
    scores = np.bincount(rows.subject[at], (recorded - recorded.mean()) * (before - before.mean()))
    p = 2 * ndtr(-abs(scores.sum()) / np.linalg.norm(scores)) if scores.any() else 1.0
    return mover.check(
        "whether a visit records the outcome does not depend on the last one (p)",
        p,
        p >= _LEVEL,
        f"A visit is likelier to record the outcome after some outcomes than after others ({p_text(p)}), which the "
        'weights do not repair. Pass na="drop", to model the rate of visits that record it.',
        {"na": "drop"},
    )


def _strata_are_alike(analysis: Analysis, model: VisitModel, residual: np.ndarray, mover: Mover) -> Check:
    entry = analysis.rows.starts[:-1]
    stratum, level = model.history.stratum[entry], np.add.reduceat(residual, entry) / np.diff(analysis.rows.starts)
    means = (np.bincount(stratum, level) / np.bincount(stratum))[stratum]
    between, within = stratum.max(), len(entry) - stratum.max() - 1
    spread, p = np.sum((level - means) ** 2), 1.0
    if between and within and spread:
        p = fdtrc(between, within, np.sum((means - level.mean()) ** 2) / between / (spread / within))
    lacking = [name for name in model.history.formula.strata if name not in analysis.sample.terms.columns]
    names = " + ".join(f"C({quoted(name)})" for name in lacking)
    return mover.check(
        "strata outside the outcome's model are alike in outcome (p)",
        p,
        p >= _LEVEL,
        f"The strata differ in outcome ({p_text(p)}), and the weights leave their baseline rates alone, so those that "
        f"visit more count more. Add {names} to the formula, or put it in intensity in place of the strata.",
        {"formula": f"{analysis.formula} + {names}"},
    )
