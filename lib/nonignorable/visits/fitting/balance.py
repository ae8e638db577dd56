"""Do the weights work? Terms of the history at the visits, held against the same terms among all who were at risk.

At each follow-up visit, take the visitor's term h less the mean of h over her risk set: everyone who was under
follow-up at that time. ``before`` is the plain mean of those differences, and ``after`` is their mean under the visits'
weights. Both are divided by the root of the average variance of h within a risk set. See "Do the weights work?" on the
practice page.

An *interval* is a wait for a visit, or a piece of one. ``waits.row`` is the row of the data that it follows, and
``waits.event`` says whether it ends in a visit. "By row" is for every entry and visit.
"""

import numpy as np
import pandas as pd

from nonignorable.visits.fitting import omissions
from nonignorable.visits.fitting.analysis import Analysis
from nonignorable.visits.fitting.cox import lay_out
from nonignorable.visits.fitting.history import NO_RESULT, History, reads_result
from nonignorable.visits.fitting.visit_model import VisitModel
from nonignorable.visits.maths import intensity

_ROUNDING = 1e-12  # a variance within risk sets that is this share of the whole is no variance


def table(analysis: Analysis, model: VisitModel) -> pd.DataFrame:
    """See `Result.balance`."""
    history = model.cox.history
    waits = history.waits
    unmodelled = _unmodelled_terms(analysis, history.names)
    names = [*history.names, *unmodelled]
    stand_ins = _stand_ins_for_no_result(history)
    # Intervals by terms. The column of gap() may be off by a function of time, which cancels within a risk set.
    h = np.column_stack([history.h + stand_ins, *(values[waits.row] for values in unmodelled.values())])
    # Follow-up visits by terms, with their true values, for the two means that the table shows.
    before_visit = analysis.timeline.follow_up - 1  # the row whose values hold until each visit
    modelled_at_visits = history.at_events + stand_ins[waits.event]
    at_visits = np.column_stack([modelled_at_visits, *(values[before_visit] for values in unmodelled.values())])

    # Under strata(count()) the weights include the strata's baselines, and so should balance across the strata too.
    stratum = None if history.formula.has_count_strata else history.stratum

    def mean_at_risk(values: np.ndarray, m: np.ndarray) -> np.ndarray:
        """For each visit, the mean of the intervals' values over its risk set, with interval i counted m[i] times."""
        intervals = lay_out(waits, values, analysis.rows.subject, stratum).intervals
        mean_at_visits = values[waits.event].mean(axis=0)  # which lay_out took off
        return intensity.mean_at_risk(intervals, m) + mean_at_visits

    centred = h - h[waits.event].mean(axis=0)
    once = np.ones(len(waits))
    at_risk = mean_at_risk(centred, once)  # follow-up visits by terms
    variance = (mean_at_risk(centred**2, once) - at_risk**2).mean(axis=0)
    sd = np.sqrt(np.where(variance > _ROUNDING * centred.var(axis=0), variance, np.nan))

    # Stabilised weights have a second rate as their numerator, so they aim at those at risk weighted by that rate.
    aim = at_risk if model.numerator is None else mean_at_risk(centred, model.numerator[waits.row])
    before = (centred[waits.event] - at_risk).mean(axis=0)
    after = np.average(centred[waits.event] - aim, axis=0, weights=_visit_weights(analysis, model))
    return pd.DataFrame(
        {
            "term": names,
            "modelled": [name in history.names for name in names],
            "at_risk": at_visits.mean(axis=0) - before,
            "visits": at_visits.mean(axis=0),
            "before": before / sd,
            "after": after / sd,
        }
    )


def _stand_ins_for_no_result(history: History) -> np.ndarray:
    """Intervals by terms: what replaces the 0 that a term such as last(y) has until there is a result.

    It is the term's median over the visits that follow a result. A 0 would make its balance depend on the origin of y.
    Everything else in the array is 0. Only under ``entry=`` can a subject be at risk without a result.
    """
    stand_ins = np.zeros(history.h.shape)
    if NO_RESULT not in history.names:
        return stand_ins
    has_no_result = history.h[:, history.names.index(NO_RESULT)] == 1
    after_result = history.at_events[~has_no_result[history.waits.event]]
    for j, name in enumerate(history.names):
        was_set_to_zero = reads_result(name) and not history.h[has_no_result, j].any()
        if was_set_to_zero and len(after_result):
            stand_ins[has_no_result, j] = np.median(after_result[:, j])
    return stand_ins


def _unmodelled_terms(analysis: Analysis, modelled: list[str]) -> dict[str, np.ndarray]:
    """By row, some terms that the visit model might have had, and lacks.

    They are the first and last outcome, the constant covariates and count(). Ranks would only repeat the outcomes.
    """
    terms = {}
    for candidate in [*omissions.outcome_candidates(analysis), omissions.count_candidate(analysis)]:
        is_new = candidate.name not in modelled and "rank(" not in candidate.name
        if is_new and np.ptp(candidate.values) > 0:
            terms[candidate.name] = candidate.values
    return terms


def _visit_weights(analysis: Analysis, model: VisitModel) -> np.ndarray:
    """The visit model's weights, trimmed. Those for leaving aim at people no longer at risk, so are left out."""
    if analysis.trim is None:
        return model.v
    return np.minimum(model.v, np.quantile(model.v, analysis.trim))
