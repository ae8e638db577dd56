"""Kaplan-Meier's and Aalen-Johansen's curves, to draw beside the fitted ones.

A subject is at risk at t if entry < t <= end, which allows for late entry. While nobody is at risk, a curve stays flat.
If a lone early entrant has an event it falls to 0 for good, so choose a ``start`` by which several are at risk.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

_LEVEL = 0.95  # Of the band, by convention.


class Observed(NamedTuple):
    """Step functions that change at ``times``."""

    times: np.ndarray
    chances: np.ndarray  #: times by states: of no event, and then of each cause
    lower: np.ndarray  #: the 95% limits of the chance of no event: Greenwood's, on the log(-log) scale
    upper: np.ndarray


def observed(entry: np.ndarray, end: np.ndarray, cause: np.ndarray, start: float, n_causes: int) -> Observed:
    """The curves of those who are free of events at ``start``. ``cause`` is 0 for censoring, or else counts from 1."""
    times = np.unique(end[end > start])
    n_entered = np.searchsorted(np.sort(entry), times)
    n_gone = np.searchsorted(np.sort(end), times)
    at_risk = np.maximum(n_entered - n_gone, 1)  # Avoids 0 / 0 where someone is censored on entering, alone.

    is_counted = (end > start) & (cause > 0)
    events = np.zeros((len(times), n_causes))
    np.add.at(events, (np.searchsorted(times, end[is_counted]), cause[is_counted] - 1), 1)
    all_events = events.sum(axis=1)

    survival = np.cumprod(np.append(1, 1 - all_events / at_risk))
    # Aalen-Johansen: a cause's step is survival just before, times its own share of those at risk.
    steps = survival[:-1, None] * events / at_risk[:, None]
    incidence = np.vstack([np.zeros(n_causes), steps.cumsum(axis=0)])

    with np.errstate(all="ignore"):  # A curve at 0 or 1 has no limits but itself.
        # Greenwood's sum is the variance of log S. By the delta method, its root over -log S is the standard error of
        # log(-log S). Limits of log(-log S) +- margin are S ** exp(+-margin).
        greenwood = np.append(0, np.cumsum(all_events / (at_risk * (at_risk - all_events))))
        margin = ndtri((1 + _LEVEL) / 2) * np.sqrt(greenwood) / -np.log(survival)
        power = np.nan_to_num(np.exp(margin), nan=1.0)
    return Observed(
        times=np.append(start, times),
        chances=np.column_stack([survival, incidence]),
        lower=survival**power,
        upper=survival ** (1 / power),
    )
