"""Visits that depend on today's outcome y, at a supposed strength: their rate is also multiplied by exp(tilt * y).

Nobody knows today's y for those who stayed away. But a visit that counts exp(-tilt * y) times comes, on average, at
the rate that the history alone gives. So the visit model is fitted to visits counted in that way, and the same factor
goes into the weights (Yiu and Su, 2025). See "Technical point: fitting with a tilt" on the practice page.
"""

import numbers
from typing import NamedTuple

import numpy as np

from nonignorable._errors import DataError
from nonignorable.visits.fitting.analysis import Analysis
from nonignorable.visits.fitting.history import History

_WIDEST_LOG_RATIO = 100  # between two visits' rates. A judgement: beyond it one visit outweighs the rest entirely
_COLLINEAR = 1e-9  # the relative size of a singular value that is only rounding


class TodaysOutcome(NamedTuple):
    """What a linear model of the history and the time predicts of the outcome at each follow-up visit."""

    expected: np.ndarray  #: by follow-up visit
    is_recorded: np.ndarray  #: by follow-up visit
    residuals: np.ndarray  #: of those that were recorded


def check_tilt(tilt: object) -> None:
    """Refuse a tilt that is not a finite number."""
    if isinstance(tilt, bool) or not isinstance(tilt, numbers.Real) or not np.isfinite(float(tilt)):
        raise ValueError(f"A tilt must be a finite number, such as 0.5, not {tilt!r}. sweep() tries several.")


def todays_outcome(analysis: Analysis, history: History) -> TodaysOutcome:
    """Regress the outcome at a visit on the visit model's terms, the outcome before it, and the time."""
    visits = analysis.timeline.follow_up  # their rows, among all entries and visits
    y = analysis.last_outcome  # at each of all the rows, the subject's latest recorded outcome
    is_recorded = np.isin(visits, analysis.sample.at)  # the sample is the rows that have an outcome
    h_at_visits = history.at_events  # follow-up visits by terms
    y_before = y[visits - 1]  # the row before a follow-up visit is the same subject's
    predictors = np.column_stack([h_at_visits, y_before, analysis.timeline.times[visits]])
    spread = np.where(np.ptp(predictors, axis=0) > 0, predictors.std(axis=0), 1)  # a constant is not divided by 0
    x = np.column_stack([np.ones(len(visits)), (predictors - predictors.mean(axis=0)) / spread])

    recorded_y = y[visits[is_recorded]]
    slopes, *_ = np.linalg.lstsq(x[is_recorded], recorded_y, rcond=_COLLINEAR)
    expected = x @ slopes
    return TodaysOutcome(expected, is_recorded, residuals=recorded_y - expected[is_recorded])


def tilt_factors(analysis: Analysis, history: History) -> np.ndarray:
    """exp(-tilt * y) at each follow-up visit, scaled to have a mean of 1.

    Under ``na="keep_visit"`` a visit may have no y, and the factor's expected value stands in. With y = expected +
    residual, that is exp(-tilt * expected) times the mean of exp(-tilt * residual) over the visits that did record it.
    """
    tilt = analysis.tilt
    today = todays_outcome(analysis, history)
    y = today.expected[today.is_recorded] + today.residuals  # the recorded outcomes
    if len(y) == 0:
        raise DataError("A tilt acts through the outcomes at follow-up visits, and none was recorded. Leave tilt out.")
    if abs(tilt) * np.ptp(y) > _WIDEST_LOG_RATIO:
        raise ValueError(
            f"A tilt of {tilt:g} is too large for these outcomes: some rates would differ by a factor over "
            f"exp({_WIDEST_LOG_RATIO}). It is per unit of the outcome. "
            "tilt_guide() gives values on this outcome's scale."
        )
    centre = y.mean()  # keeps the exponentials in range, and cancels in the last line
    factors = np.exp(-tilt * (today.expected - centre)) * np.mean(np.exp(-tilt * today.residuals))
    factors[today.is_recorded] = np.exp(-tilt * (y - centre))
    return factors / factors.mean()
