"""Checks of the weights for visits: positivity, the visit model's terms, and what no visit model covers.

"By row" is for every entry and visit. ``timeline.follow_up`` holds the rows of the follow-up visits, and the row before
each is the same subject's. The *sample* is the rows with an outcome, which are at ``sample.at``. ``residual`` is by
row: how high the subject's latest outcome was, given its covariates. A wait's ``row`` is the one that it follows.
A `Candidate` is a term that the model might have left out, and `omissions.left_out` makes a score test of each.

A failed check may have a *remedy*, which is a change to the arguments of ``fit``. The `Mover` refits with it, and the
*move* is the largest shift of an estimate, in standard errors. A failure warns if its move is large, or if it is marked
``at_risk``, as by default it is when no move was measured. ``LEVEL`` is the significance level of the tests that have
none of their own. See `checks` for where the thresholds come from.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc, ndtr

from nonignorable._data.formulas import columns_in
from nonignorable._data.sums import sum_by_subject
from nonignorable._errors import listing, p_text
from nonignorable._inference.checks import Check, check
from nonignorable.visits.fitting import booking, omissions
from nonignorable.visits.fitting.analysis import Analysis
from nonignorable.visits.fitting.columns import quoted, wild_share
from nonignorable.visits.fitting.cox import lay_out
from nonignorable.visits.fitting.estimation import Estimates
from nonignorable.visits.fitting.history import reads_result
from nonignorable.visits.fitting.history_formula import GAP, READERS
from nonignorable.visits.fitting.moves import Mover
from nonignorable.visits.fitting.omissions import LEVEL, WILD, Candidate
from nonignorable.visits.fitting.timeline import Waits
from nonignorable.visits.fitting.visit_model import VisitModel
from nonignorable.visits.maths import intensity

# The significance levels of the tests for omitted terms, which are larger for the terms that would do more harm.
_OUTCOME_LEVEL = 0.02
_LIMIT_LEVEL = 0.01
_EARLIER_VISITS_LEVEL = 0.0025

_RARE = 0.1  # of the expected early visits. Under it, an early visit would have to stand for more than ten
_BOOKED = 0.7  # of the expected early visits. Over it, they are too common for the gap to be a booking
_FEWEST_EXPECTED = 20  # early visits. With so many expected, chance alone never leaves only a tenth
_COUNT_DECIMALS = 6  # an expected count is rounded, so that one of 0 is exactly 0

# A subject dominates who holds more than this share of the weight, and more than so many average subjects do.
_DOMINANT_SHARE = 0.1
_DOMINANT_MULTIPLE = 5

_COLLINEAR = 1e-9  # the relative size of a singular value that is only rounding


class BookingChecks(NamedTuple):
    """Two verdicts on the visits that come early."""

    positivity: Check  #: whether there are enough of them for any weights to work
    allowed_for: Check  #: whether this visit model knows how few they are


class _EarlyVisits(NamedTuple):
    seen: int
    expected: float


def booking_checks(fit: Estimates, model: VisitModel, residual: np.ndarray, mover: Mover) -> BookingChecks:
    """Look for visits that are booked from the last result.

    Those seldom come early, which means in the first half of the usual wait after such a result. A schedule that
    ignores the result has no early visits either, but does no harm. So two things must hold: early visits are scarce,
    and a log-rank test finds that the rate of visits depends on the last residual. See "Booked visits" in the chapter.
    """
    analysis = fit.analysis
    history = model.cox.history
    waits = analysis.timeline.waits_for_visit()
    waits = waits.take(analysis.timeline.is_visit[waits.row])  # nobody books the wait after a bare entry
    seen, expected = _early_visits(analysis, waits, history.fixed_stratum)
    share = seen / expected if expected else 1.0
    look_scarce = expected >= _FEWEST_EXPECTED and share < _BOOKED
    # A one-sided test that takes the count as Poisson, and so as nearly normal with a variance equal to its mean.
    are_scarce = look_scarce and ndtr((seen - expected) / expected**0.5) < LEVEL
    is_booked = are_scarce and omissions.log_rank_p(analysis, waits, residual, history.fixed_stratum) < LEVEL

    finding = (
        f"Visits look booked from the last result: {seen:,} came in the first half of the usual wait after such a "
        f"result, where {expected:,.0f} would if patients came at any time."
    )
    positivity = check(
        "visits can come early, or their schedule ignores the result (early visits, seen over expected)",
        value=share,
        passed=not (is_booked and share < _RARE),
        advice=f"{finding} So positivity fails. {booking.WRONG_TOOL}",
    )
    term = f"due({analysis.sample.outcome})"
    has_due_term = history.formula.due is not None
    allowed_for = mover.check(
        "the visit model allows for any booking (early visits, seen over expected)",
        value=share,
        passed=not is_booked or has_due_term or not positivity.passed,  # without positivity, no term would help
        advice=(
            f"{finding} Add {term} to intensity, which widens the intervals, or use a likelihood method such as a "
            "linear mixed model."
        ),
        remedy={"intensity": history.formula.edited(term, remove=[GAP])},
    )
    return BookingChecks(positivity, allowed_for)


def _early_visits(analysis: Analysis, waits: Waits, stratum: np.ndarray) -> _EarlyVisits:
    """The visits in the first stage of their wait, and how many there would be if all at risk were alike.

    Comparing within risk sets, and not by time at risk, spares a study whose visits can fall only on certain days.
    """
    if not waits.event.any():
        return _EarlyVisits(seen=0, expected=0.0)
    usual_wait = booking.usual_wait_after(analysis.last_outcome, waits, analysis.timeline.ends)
    early_until = waits.start + booking.STAGE_CUTS[0] * usual_wait[waits.row]
    pieces = waits.split_each(early_until[:, None])
    is_early = (pieces.section == 0).astype(float)  # the piece before the cut
    seen = int(is_early[pieces.waits.event].sum())

    # The Cox score of an indicator, at a coefficient of 0, is its visits seen less those expected.
    data = lay_out(pieces.waits, is_early[:, None], analysis.rows.subject, stratum)
    excess = intensity.partial_likelihood(data.intervals, data.m, alpha=np.zeros(1)).score.item()
    return _EarlyVisits(seen, expected=max(round(seen - excess, _COUNT_DECIMALS), 0.0))


def of_visit_model(
    fit: Estimates, model: VisitModel, booked: Check, residual: np.ndarray, mover: Mover
) -> Iterator[Check]:
    """The checks of the visit model's terms. ``booked`` is `BookingChecks.allowed_for`, which is among them."""
    analysis = fit.analysis
    wild = _no_wild_term(analysis, model, mover)
    yield wild
    yield no_subject_dominates(fit)
    if not model.cox.converged:
        return
    yield booked
    if booked.moves_the_answer or wild.moves_the_answer:
        return  # either fault would set off the tests for omitted terms, whose advice would then mislead
    yield _nothing_left_out(analysis, model, mover)
    limit_candidates = omissions.limit_candidates(analysis)
    if limit_candidates:
        yield _censored_values_are_alike(analysis, model, limit_candidates, mover)
    yield _earlier_visits_add_nothing(analysis, model, residual, mover)


def _no_wild_term(analysis: Analysis, model: VisitModel, mover: Mover) -> Check:
    """Fails if the furthest hundredth of some term's distinct values hold nearly all of its squared spread."""
    title = "no wild value decides the visit model (largest share of a term's spread)"
    history = model.cox.history
    shares = [wild_share(column) for column in history.h.T]
    share = max(shares, default=0.0)
    if share < WILD:
        return check(title, value=share, passed=True, advice="")

    name = history.names[shares.index(share)]
    values = history.h[:, shares.index(share)]
    furthest = np.abs(values - np.median(values)).argmax()
    subject = analysis.rows.ids[analysis.rows.subject[history.waits.row[furthest]]]
    remedy = {}
    if name in history.formula.summands and columns_in(name):  # the user typed this very term, and it reads a column
        remedy = {"intensity": history.formula.edited(_ranked(name), remove=[name])}
    advice = (
        f"A few wild values of {name!r}, such as {values[furthest]:.10g} for subject {listing([subject])}, "
        "decide the visit model and flatten the weights. Correct them, or use logs or ranks in intensity."
    )
    return mover.check(title, value=share, passed=False, advice=advice, remedy=remedy)


def _ranked(term: str) -> str:
    """A term with ranks in place of its values: ``last(y)`` becomes ``last(rank(y))``.

    Any other term is ranked whole. ``exp(last(y))`` changes from visit to visit, so its rank is read with last().
    A constant such as ``age`` becomes ``first(rank(age))``.
    """
    function, _, rest = term.partition("(")
    if function in READERS:
        return f"{function}(rank({rest})"
    reader = "last" if reads_result(term) else "first"
    return f"{reader}(rank({term}))"


def no_subject_dominates(fit: Estimates) -> Check:
    """Whether the weights are spread over many subjects. Trimming trades the fault for bias, so it is no remedy."""
    analysis = fit.analysis
    rows = analysis.sample.rows
    shares = sum_by_subject(fit.v, rows.subject, rows.n_subjects) / fit.v.sum()
    return check(
        "no subject dominates the weights (largest share)",
        value=shares.max(),
        passed=shares.max() <= max(_DOMINANT_SHARE, _DOMINANT_MULTIPLE / analysis.sample.n_subjects),
        advice=(
            f"Subject {listing([rows.ids[shares.argmax()]])} holds {shares.max():.0%} of the weight, so some histories "
            f"almost never lead to a visit. {_advice_on_dominance(fit)}"
        ),
    )


def _advice_on_dominance(fit: Estimates) -> str:
    analysis = fit.analysis
    models = " and ".join(model.cox.history.formula.argument for model in fit.weights.models)
    if analysis.own_weights is not None:
        return f"Look for extreme values among your own weights, or simplify the {models}."
    if analysis.tilt:
        advice = f"If that is so without a tilt too, simplify the {models}. If not, report it beside this tilt."
    else:
        advice = f"Simplify the {models}, or use a likelihood method such as a linear mixed model."
    if analysis.trim is None:
        advice += " To see how much rests on the largest weights, compare with trim=0.99."
    return advice


def _nothing_left_out(analysis: Analysis, model: VisitModel, mover: Mover) -> Check:
    candidates = omissions.tame_outcome_candidates(analysis)
    outcome_is_tame = wild_share(analysis.last_outcome) < WILD
    omission = omissions.left_out(analysis, model.cox, candidates, by_period=outcome_is_tame)
    return mover.check(
        "the visit model leaves out nothing that bears on the outcome (p)",
        value=omission.p,
        passed=omission.p >= _OUTCOME_LEVEL,
        advice=f"Visits depend on more than the visit model allows ({p_text(omission.p)}). {omission.advice}",
        remedy=omission.remedy,
    )


def _censored_values_are_alike(
    analysis: Analysis, model: VisitModel, candidates: list[Candidate], mover: Mover
) -> Check:
    omission = omissions.left_out(analysis, model.cox, candidates)
    verdict = mover.check(
        "visits treat a censored outcome as its limit (p)",
        value=omission.p,
        passed=omission.p >= _LIMIT_LEVEL,
        advice=(
            f"After a censored outcome the rate of visits is not that of a value at the limit ({p_text(omission.p)}). "
            f"{omission.advice}"
        ),
        remedy=omission.remedy,
    )
    # Visits may follow values beyond the limit, which no term can hold. The move then understates the bias.
    return verdict._replace(at_risk=True)


def _earlier_visits_add_nothing(analysis: Analysis, model: VisitModel, residual: np.ndarray, mover: Mover) -> Check:
    """A term that is left out does harm only if it bears on the outcome too. If not, a refit would move by chance."""
    title = "visits depend no further on earlier visits (p)"
    candidates = [omissions.count_candidate(analysis)]
    if model.cox.history.formula.due is None:  # which describes the gap already
        candidates.append(omissions.gap_candidate(analysis))
    omission = omissions.left_out(analysis, model.cox, candidates)
    if omission.p >= _EARLIER_VISITS_LEVEL:
        return check(title, value=omission.p, passed=True, advice="")

    finding = f"Visits depend on the earlier visits ({p_text(omission.p)})."
    if any(_predicts_outcome(candidate, analysis, model, residual) for candidate in candidates):
        advice = f"{finding} {omission.advice}"
        return mover.check(title, value=omission.p, passed=False, advice=advice, remedy=omission.remedy)
    advice = f"{finding} Those do not predict the outcome beyond the visit model's terms, so little is at stake."
    return check(title, value=omission.p, passed=False, advice=advice, remedy=omission.remedy, at_risk=False)


def _predicts_outcome(candidate: Candidate, analysis: Analysis, model: VisitModel, residual: np.ndarray) -> bool:
    """Whether a candidate term is correlated with today's residual, given the visit model's terms and the time.

    Regress both on those, over the follow-up visits, and multiply what is left of the two. Without a correlation, each
    subject's sum of the products has mean zero, and that is what we test.
    """
    visits = analysis.timeline.follow_up
    times = analysis.timeline.times[visits]
    scaled_times = (times - times.mean()) / (np.ptp(times) or 1)
    x = np.column_stack([np.ones(len(visits)), model.h, scaled_times])
    pair = np.column_stack([candidate.values[visits - 1], residual[visits]])
    slopes, *_ = np.linalg.lstsq(x, pair, rcond=_COLLINEAR)
    products = (pair - x @ slopes).prod(axis=1)
    scores = sum_by_subject(products, analysis.rows.subject[visits], analysis.rows.n_subjects)
    return omissions.mean_zero_p(scores) < LEVEL


def of_what_weights_leave_out(fit: Estimates, model: VisitModel, residual: np.ndarray, mover: Mover) -> Iterator[Check]:
    """The weights do not repair which visits record the outcome, nor the baseline rates of fixed strata."""
    analysis = fit.analysis
    if analysis.n_unmeasured and analysis.own_weights is None:  # which may be there to repair it
        yield _recording_ignores_outcome(analysis, residual, mover)
    formula = model.cox.history.formula
    lacking = [name for name in formula.strata if name not in analysis.sample.terms.columns]
    if lacking and not formula.has_count_strata:  # under which the weights do include every baseline
        yield _strata_are_alike(analysis, model.cox.history.fixed_stratum, lacking, residual, mover)


def _recording_ignores_outcome(analysis: Analysis, residual: np.ndarray, mover: Mover) -> Check:
    """A test, clustered by subject, of the covariance between a visit's having an outcome and the residual before."""
    visits = analysis.timeline.follow_up
    is_recorded = np.isin(visits, analysis.sample.at)
    residual_before = residual[visits - 1]
    products = (is_recorded - is_recorded.mean()) * (residual_before - residual_before.mean())
    p = omissions.mean_zero_p(sum_by_subject(products, analysis.rows.subject[visits], analysis.rows.n_subjects))
    return mover.check(
        "whether a visit records the outcome does not depend on the last one (p)",
        value=p,
        passed=p >= LEVEL,
        advice=(
            f"A visit is likelier to record the outcome after some outcomes than after others ({p_text(p)}), which the "
            'weights do not repair. Pass na="drop", to model the rate of visits that record it.'
        ),
        remedy={"na": "drop"},
    )


def _strata_are_alike(
    analysis: Analysis, stratum: np.ndarray, lacking: list[str], residual: np.ndarray, mover: Mover
) -> Check:
    """Whether the subjects' mean residuals differ between strata. The formula is ``lacking`` their columns."""
    rows = analysis.rows
    mean_residual = sum_by_subject(residual, rows.subject, rows.n_subjects) / np.diff(rows.starts)
    p = _analysis_of_variance(mean_residual, group=stratum[rows.starts[:-1]])
    terms = " + ".join(f"C({quoted(name)})" for name in lacking)
    return mover.check(
        "strata outside the outcome's model are alike in outcome (p)",
        value=p,
        passed=p >= LEVEL,
        advice=(
            f"The strata differ in outcome ({p_text(p)}), and the weights leave their baseline rates alone, so those "
            f"that visit more count more. Add {terms} to the formula, or put it in intensity in place of the strata."
        ),
        remedy={"formula": f"{analysis.formula} + {terms}"},
    )


def _analysis_of_variance(values: np.ndarray, group: np.ndarray) -> float:
    """The p of the one-way F test, or 1 if there can be none. The groups are numbered from 0."""
    group_mean = (np.bincount(group, values) / np.bincount(group))[group]
    n_groups = group.max() + 1
    df_between = n_groups - 1
    df_within = len(values) - n_groups
    squares_between = np.sum((group_mean - values.mean()) ** 2)
    squares_within = np.sum((values - group_mean) ** 2)
    if df_between == 0 or df_within == 0 or squares_within == 0:
        return 1.0
    return float(fdtrc(df_between, df_within, (squares_between / df_between) / (squares_within / df_within)))
