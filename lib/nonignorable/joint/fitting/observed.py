"""Kaplan-Meier's and Aalen-Johansen's curves, to draw beside the fitted ones.

lifelines refuses a cohort in which nobody is at risk for a while, which late entry often brings about.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri


class Observed(NamedTuple):
    """Step functions that change at ``times``."""

    times: np.ndarray
    chances: np.ndarray  #: times by states: of no event, and then of each cause
    lower: np.ndarray  #: the 95% limits of the chance of no event: Greenwood's, on the log(-log) scale
    upper: np.ndarray


def observed(entry: np.ndarray, end: np.ndarray, cause: np.ndarray, start: float, n_causes: int) -> Observed:
    """The curves of those who are free of events at ``start``. ``cause`` is 0 for censoring."""
    times = np.unique(end[end > start])
    at_risk = np.searchsorted(np.sort(entry), times) - np.searchsorted(np.sort(end), times)
    at_risk = np.maximum(at_risk, 1)  # a subject may be censored on entering
    events = np.zeros((len(times), n_causes))
    counted = (end > start) & (cause > 0)
    np.add.at(events, (np.searchsorted(times, end[counted]), cause[counted] - 1), 1)
    any_event = events.sum(axis=1)

    survival = np.cumprod(np.append(1, 1 - any_event / at_risk))
    steps = survival[:-1, None] * events / at_risk[:, None]
    incidence = np.vstack([np.zeros(n_causes), steps.cumsum(axis=0)])
    with np.errstate(all="ignore"):  # a curve at 0 or 1 has no limits but itself
        variance = np.append(0, np.cumsum(any_event / (at_risk * (at_risk - any_event))))
        stretch = np.nan_to_num(np.exp(ndtri(0.975) * np.sqrt(variance) / -np.log(survival)), nan=1.0)
    chances = np.column_stack([survival, incidence])
    return Observed(np.append(start, times), chances, survival**stretch, survival ** (1 / stretch))
