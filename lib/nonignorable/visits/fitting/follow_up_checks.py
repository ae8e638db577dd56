"""Checks of how follow-up ends: the chapter's assumption 4, and the model of leaving that can replace it.

"By row" is for every entry and visit, as the timeline's ``times``, ``ends`` and ``dropped_out`` are. The *sample* is
the rows with an outcome. ``residual`` is by row: how high the subject's latest outcome was, given its covariates.

A failed check may have a *remedy*, which is a change to the arguments of ``fit``. The `Mover` refits with it, or with
other weights, and the *move* is the largest shift of an estimate, in standard errors. A failure warns if its move is
large, or if it is marked ``at_risk``. ``LEVEL`` is the tests' significance level, and ``FEW`` is the fewest subjects on
whom a finding may rest. See `checks` for where the thresholds come from.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nonignorable._errors import p_text
from nonignorable._inference.checks import Check, check
from nonignorable.visits.fitting import omissions
from nonignorable.visits.fitting.analysis import Analysis
from nonignorable.visits.fitting.cox import lay_out
from nonignorable.visits.fitting.estimation import Estimates
from nonignorable.visits.fitting.leaving_model import LeavingModel, Spans, risk_sets_of
from nonignorable.visits.fitting.moves import Mover
from nonignorable.visits.fitting.omissions import LEVEL
from nonignorable.visits.fitting.outcome_checks import FEW
from nonignorable.visits.fitting.timeline import Waits
from nonignorable.visits.maths import intensity

_AT_VISIT = 0.05  # an end within this share of the median wait after the last visit is at that visit
_NEARLY_ALL = 0.9  # of the early ends. Chance would not put so many at the last visit
_MOST_AT_ONCE = 0.1  # the share p of those at risk who may leave at one time. exp(p) is then within 1% of 1 / (1 - p)


def end_is_not_last_visit(fit: Estimates, mover: Mover) -> Check:
    """Fails if the user seems to have given each subject's last visit as the end of follow-up."""
    timeline = fit.analysis.timeline
    rows = timeline.rows
    times = timeline.times
    last_rows = rows.starts[1:] - 1
    ends_early = timeline.ends[last_rows] < times.max()  # a visit at the study's close is no sign
    remedy: dict[str, Any] = {"end": float(timeline.ends.max())}
    advice = "Give as end the time until which each could have come, such as the close of the study."
    if timeline.dropped_out is not None:
        remedy |= {"leaving": None, "dropped_out": None}
        advice += " A dropout needs a time of leaving that is known apart from the visits, such as that of a move."
    if fit.weights.leaving_model is not None and timeline.dropped_out is not None:
        ends_early &= timeline.dropped_out[last_rows]  # only the dropouts' ends are that model's events

    early = last_rows[ends_early]
    median_wait = np.median(times[timeline.follow_up] - times[timeline.follow_up - 1])
    is_at_visit = timeline.ends[early] - times[early] <= _AT_VISIT * median_wait
    share = is_at_visit.mean() if len(early) else 0.0
    # On a fixed schedule without a visit model, the last visit attended is the usual record of when someone left.
    times_are_shared = len(np.unique(times)) < rows.n_subjects
    is_on_schedule = fit.weights.visit_model is None and times_are_shared
    verdict = mover.check(
        "follow-up does not end at the last visit (share of early ends that do)",
        value=share,
        passed=share < _NEARLY_ALL or len(early) < FEW or is_on_schedule,
        advice=(
            f"Follow-up ends at the last visit for {is_at_visit.sum():,} subjects. That hides every wait that did not "
            f"end in a visit, and flattens the weights. {advice}"
        ),
        remedy=remedy,
    )
    return verdict._replace(at_risk=True)  # whatever it moves, since it leaves the models unchecked


def of_follow_up(fit: Estimates, residual: np.ndarray, mover: Mover) -> Iterator[Check]:
    """Whether the ends of follow-up depend on the outcome in a way that the fit does not allow for."""
    analysis = fit.analysis
    model = fit.weights.leaving_model
    dropped_out = analysis.timeline.dropped_out
    if model is not None:
        yield _nothing_left_out(analysis, model, mover)
        yield _few_leave_at_once(analysis, model, mover)
    if analysis.own_weights is not None:  # which may be there to repair the ends
        return
    if dropped_out is None:
        yield _ends_ignore_outcome(analysis, residual, mover)
        return
    if model is None:
        yield _dropouts_ignore_outcome(analysis, dropped_out, residual, mover)
    yield _other_ends_ignore_outcome(analysis, ~dropped_out, residual)


def _nothing_left_out(analysis: Analysis, model: LeavingModel, mover: Mover) -> Check:
    """Score tests of adding the first or last outcome, its rank, or a constant covariate to the model of leaving."""
    omission = omissions.left_out(analysis, model.cox, omissions.tame_outcome_candidates(analysis))
    return mover.check(
        "the model of leaving leaves out nothing that bears on the outcome (p)",
        value=omission.p,
        passed=omission.p >= LEVEL,
        advice=f"Dropping out depends on more than its model allows ({p_text(omission.p)}). {omission.advice}",
        remedy=omission.remedy,
    )


def _few_leave_at_once(analysis: Analysis, model: LeavingModel, mover: Mover) -> Check:
    """The weights take leaving to be spread over time. They fall short if it comes in a few large waves."""
    title = "few subjects drop out at the same time (largest share of those at risk)"
    intervals = model.cox.data.intervals
    # This model's "visits" are the intervals that end in dropping out. The distinct times of those are numbered from
    # 0, and ``leaves`` is one past the last of them at which an interval is at risk.
    time_of_dropout = intervals.leaves[intervals.visits] - 1
    n_leaving = np.bincount(time_of_dropout, minlength=intervals.n_times)
    n_at_risk = risk_sets_of(intervals).totals(np.ones(len(intervals.h)))
    share = np.max(n_leaving / n_at_risk, where=n_leaving >= FEW, initial=0.0)
    if share <= _MOST_AT_ONCE:
        return check(title, value=share, passed=True, advice="")
    advice = (
        f"{share:.0%} of those at risk drop out at one time, and a Cox model then gives weights that correct too "
        "little. Give the times of leaving more finely. If people can leave only at a few fixed times, fit a logistic "
        "model of leaving at each, and pass the inverse chance of having stayed as weights."
    )
    shortfall = model.tie_factors()  # by follow-up visit, the factor that its weight lacks
    move = mover.move_with_weights(_of_sample(analysis, shortfall))
    return check(title, value=share, passed=False, advice=advice, move=move)


def _ends_ignore_outcome(analysis: Analysis, residual: np.ndarray, mover: Mover) -> Check:
    """For a fit that was not told why follow-up ended. Every end before the study's last visit counts as leaving."""
    title = "the end of follow-up does not depend on the last outcome (p)"
    timeline = analysis.timeline
    waits = timeline.waits_for_end(counts_as_event=timeline.ends < timeline.times.max())
    p = _ending_p(analysis, waits, residual)
    if p >= LEVEL:
        return check(title, value=p, passed=True, advice="")
    advice = (
        f"Follow-up ends sooner after some outcomes than after others ({p_text(p)}), which weights for visits do not "
        "repair. If those who left could have come back, give the close of the study as end. Otherwise mark in a "
        "column those who dropped out, but not those who died, and pass it as dropped_out, with "
        f'leaving="last({analysis.sample.outcome})".'
    )
    move = mover.move_with_weights(_staying_weights(analysis, waits, residual))
    return check(title, value=p, passed=False, advice=advice, move=move)


def _dropouts_ignore_outcome(analysis: Analysis, dropped_out: np.ndarray, residual: np.ndarray, mover: Mover) -> Check:
    """For a fit that knows who dropped out, but has no model for it."""
    timeline = analysis.timeline.with_ends_after_visits()  # who leaves on the day of a visit leaves after its result
    p = _ending_p(analysis, timeline.waits_for_end(counts_as_event=dropped_out), residual)
    return mover.check(
        "dropping out does not depend on the last outcome (p)",
        value=p,
        passed=p >= LEVEL,
        advice=(
            f"Subjects drop out sooner after some outcomes than after others ({p_text(p)}), which weights for visits "
            "do not repair. Give a model of leaving."
        ),
        remedy={"leaving": f"last({analysis.sample.outcome})"},
    )


def _other_ends_ignore_outcome(analysis: Analysis, is_other_end: np.ndarray, residual: np.ndarray) -> Check:
    """The user has said that these ends are not dropouts, so a failure changes what the fit means, and never warns."""
    timeline = analysis.timeline
    waits = timeline.waits_for_end(counts_as_event=is_other_end & (timeline.ends < timeline.times.max()))
    p = _ending_p(analysis, waits, residual)
    return check(
        "the other ends of follow-up do not depend on the last outcome (p)",
        value=p,
        passed=p >= LEVEL,
        advice=(
            f"Among those who did not drop out, follow-up ends sooner after some outcomes than after others "
            f"({p_text(p)}). If these ends are deaths, the fit describes those who are alive at each time, so report "
            "survival beside it. If they are dropouts too, mark them in dropped_out."
        ),
        at_risk=False,
    )


def _ending_p(analysis: Analysis, waits: Waits, residual: np.ndarray) -> float:
    """The p of a log-rank test that the ends which ``waits`` marks as events do not depend on the last residual."""
    if waits.event.sum() < FEW:
        return 1.0
    return omissions.log_rank_p(analysis, waits, residual)


def _staying_weights(analysis: Analysis, waits: Waits, residual: np.ndarray) -> np.ndarray:
    """By row of the sample, the average chance of being followed so long, over its subject's own chance.

    The chances are from a Cox model of the waits' events on the last residual, and from one with no terms. Each is
    exp(-H), with H the hazard summed over the subject's waits before the visit. So the ratio is exp(own H - average H).
    """
    h = residual[waits.row, None] / residual.std()
    data = lay_out(waits, h, analysis.rows.subject)
    gamma = intensity.maximise(data.intervals, data.m, start=np.zeros(1)).alpha
    risk_sets = risk_sets_of(data.intervals)
    ones = np.ones((len(waits), 1))  # ``hazards`` works on waits by resamples, and the data are the only resample
    own_hazards = risk_sets.hazards(rate=np.exp(data.intervals.h @ gamma)[:, None], count=ones)
    average_hazards = risk_sets.hazards(rate=ones, count=ones)
    excess = Spans(analysis.timeline, waits).sum_before_visits(own_hazards - average_hazards)
    return _of_sample(analysis, np.exp(excess[:, 0]))


def _of_sample(analysis: Analysis, of_follow_up: np.ndarray) -> np.ndarray:
    """From factors by follow-up visit, to factors by row of the sample. That of an entry visit is 1."""
    factors = np.ones(len(analysis.rows))
    factors[analysis.timeline.follow_up] = of_follow_up
    return factors[analysis.sample.at]
