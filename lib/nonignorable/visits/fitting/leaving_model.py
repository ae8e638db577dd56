"""The fitted model of dropping out, and the weight that it gives each follow-up visit.

The weight is one over the subject's chance of not having dropped out before that visit, so that those who stay speak
for similar subjects who left. Any other end of follow-up, such as death, only takes a subject out of the risk sets.
See "Two problems at once" in the closing chapter, where the weight is

    1 / pi(t) = exp(the integral from entry to t of kappa_0(s) exp(z(s)'gamma) ds).

Here z is ``intervals.h``, and gamma is ``cox.alpha``. An *interval* is a wait between a subject's visits, or a piece of
one, over which z is constant. The integral is the sum of the hazards of the subject's intervals before the visit.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nonignorable._data.sums import sum_by_subject
from nonignorable.visits.fitting.cox import LARGEST_LOG_WEIGHT, CoxFit, fit_cox
from nonignorable.visits.fitting.history import History
from nonignorable.visits.fitting.timeline import Timeline, Waits
from nonignorable.visits.maths import intensity, leaving


@dataclass(frozen=True, eq=False)
class LeavingModel:
    """A Cox model whose event is dropping out. Its coefficients are called gamma, to tell them from the visits'."""

    timeline: Timeline
    cox: CoxFit

    @cached_property
    def v(self) -> np.ndarray:
        """The weight of each follow-up visit."""
        everyone_once = np.ones((1, self.cox.n_subjects))
        return self.weights(self.cox.alpha[None], everyone_once)[0]

    def weights(self, gammas: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Resamples by follow-up visits: the inverse chances of having stayed.

        Each resample has a row of ``gammas``, and a row of ``counts`` that says how often each subject was drawn.
        """
        data = self.cox.data
        count = counts.T.take(data.subject, axis=0)  # intervals by resamples
        # A subject who was not drawn gets no rate, lest a huge one swamp the running sums.
        rate = np.where(count > 0, np.exp(data.intervals.h @ gammas.T), 0.0)
        hazard_so_far = self._spans.sum_before_visits(self._risk_sets.hazards(rate, count))
        return np.exp(np.minimum(hazard_so_far, LARGEST_LOG_WEIGHT)).T

    def corrected(self, scores: np.ndarray, g: np.ndarray) -> np.ndarray:
        """The subjects' ``scores``, with what each subject adds to the total by moving gamma and the baseline.

        ``scores`` is subjects by the outcome's terms, and ``g`` holds the weighted scores of the follow-up visits.
        More hazard in an interval raises the weights of all that subject's later visits in proportion, and so raises
        the total by the sum of their scores. `leaving.RiskSets.sensitivity` has the formulas.
        """
        data = self.cox.data
        later_scores = self._spans.sum_after_intervals(g)
        sensitivity = self._risk_sets.sensitivity(data.intervals.h, self.cox.alpha, later_scores)
        # Each subject's effect on gamma, times the slope of the total in gamma.
        through_gamma = self.cox.influence @ sensitivity.to_gamma
        through_baseline = sum_by_subject(sensitivity.through_baseline, data.subject, self.cox.n_subjects)
        return scores + through_gamma + through_baseline

    def tie_factors(self) -> np.ndarray:
        """By follow-up visit, roughly what its weight lacks because many left at the same time.

        If a share p leave at once, the weight should grow by 1 / (1 - p), and it grows by exp(p). The log of the ratio
        is about p squared over 2. A subject's p at one time is her rate times the step of Breslow's baseline then.
        """
        rate = np.exp(self.cox.data.intervals.h @ self.cox.alpha)[:, None]
        steps = self._risk_sets.baseline_steps(rate, count=np.ones(rate.shape))
        p_squared = rate**2 * self._risk_sets.within(steps**2)  # summed over the times within each interval
        lacking = self._spans.sum_before_visits(p_squared / 2)
        return np.exp(np.minimum(lacking[:, 0], LARGEST_LOG_WEIGHT))

    @cached_property
    def _risk_sets(self) -> leaving.RiskSets:
        return risk_sets_of(self.cox.data.intervals)

    @cached_property
    def _spans(self) -> "Spans":
        return Spans(self.timeline, self.cox.history.waits)


def fit_leaving_model(timeline: Timeline, history: History | None) -> LeavingModel | None:
    """Fit the rate of dropping out, if the analysis has a model for it."""
    if history is None:
        return None
    return LeavingModel(timeline, fit_cox(history, timeline.rows.subject))


def risk_sets_of(intervals: intensity.Intervals) -> leaving.RiskSets:
    """The risk sets of a Cox model whose "visits" are the dropouts."""
    return leaving.RiskSets(intervals.enters, intervals.leaves, events=intervals.visits, n_times=intervals.n_times)


class Spans:
    """Sums within a subject, between follow-up visits and the intervals at risk.

    Both are in the order of the data's rows, so each such sum is the difference of two running totals.
    ``timeline.follow_up`` is the row of each visit, and ``waits.row`` is the row that each interval follows.
    """

    def __init__(self, timeline: Timeline, waits: Waits) -> None:
        rows = timeline.rows
        visits = timeline.follow_up
        # For each visit, the range of intervals from its subject's entry up to it.
        entry_row = rows.starts[rows.subject[visits]]
        self._first_interval = np.searchsorted(waits.row, entry_row)
        self._next_interval = np.searchsorted(waits.row, visits)
        # For each interval, the range of visits from the next one up to where the next subject's begin.
        next_subjects_entry_row = rows.starts[rows.subject[waits.row] + 1]
        self._next_visit = np.searchsorted(visits, waits.row, side="right")
        self._next_subjects_visit = np.searchsorted(visits, next_subjects_entry_row)

    def sum_before_visits(self, by_interval: np.ndarray) -> np.ndarray:
        """For each follow-up visit, the sum of the rows of ``by_interval`` over the subject's earlier intervals."""
        return _range_sums(by_interval, self._first_interval, self._next_interval)

    def sum_after_intervals(self, by_visit: np.ndarray) -> np.ndarray:
        """For each interval, the sum of the rows of ``by_visit`` over the subject's visits from its stop onwards."""
        return _range_sums(by_visit, self._next_visit, self._next_subjects_visit)


def _range_sums(values: np.ndarray, first: np.ndarray, past_last: np.ndarray) -> np.ndarray:
    """Row k of the result is ``values[first[k] : past_last[k]].sum(axis=0)``."""
    running = np.zeros((len(values) + 1, values.shape[1]))
    np.cumsum(values, axis=0, out=running[1:])
    return running.take(past_last, axis=0) - running.take(first, axis=0)
