"""Schoenfeld residuals and the test of proportional hazards, for one covariate that changes over time.

The test is the score test of Grambsch and Therneau (1994), Biometrika 81:515, against an effect that is linear in
time, as R's ``cox.zph(coxph(..., ties="breslow"), transform="identity")`` computes it. Xiong, He and Yi (2014) draw
these residuals in their Figure 1. The data are intervals (start, stop] over which the covariate is constant.

At each event, the *residual* is the x of whoever had it, less the mean of x among those at risk, who are weighted by
exp(beta * x). With V for the variance of x among them, and each sum taken over the events:

- the estimate beta makes sum(residual) zero;
- a *scaled* residual is beta + residual / mean(V). If the true coefficient at that time is beta + c, the residual's
  mean is about c * V, so the scaled residual estimates that coefficient;
- the test refers sum(trend * residual) ** 2 / sum(trend ** 2 * V) to chi-squared with 1 degree of freedom. Here trend
  is the event's time, less the mean of those times weighted by V.

This file runs alone, with NumPy and SciPy. MIT licence, copyright 2026 The nonignorable developers.

>>> stop, x = np.array([1.0, 2, 3, 4, 5, 6]), np.array([1.0, 0, 1, 1, 0, 0])
>>> test = schoenfeld(np.zeros(6), stop, np.ones(6, dtype=bool), x)
>>> len(test.scaled), bool(np.isclose(test.scaled.mean(), test.beta)), test.p_value > 0.05
(6, True, True)
>>> schoenfeld(np.zeros(6), stop, np.ones(6, dtype=int), x).beta == test.beta
True
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc

# The search for beta allows this log hazard ratio between the highest x and the lowest, which is ample in practice.
_MOST_LOG_RATIO = 20


class Schoenfeld(NamedTuple):
    """A Cox fit and its residuals."""

    beta: float
    times: np.ndarray  #: of the events, in order
    scaled: np.ndarray  #: by event, a noisy estimate of the coefficient at that time
    p_value: float


def schoenfeld(start: np.ndarray, stop: np.ndarray, event: np.ndarray, x: np.ndarray) -> Schoenfeld:
    """Fit the Cox model and test it. Each array has an entry for each interval.

    ``event`` is True, or 1, for the intervals that end in an event. If there is no finite estimate, as
    when x is constant or every event befalls the highest x at risk, SciPy's search for it raises a ValueError.
    """
    event = np.asarray(event, dtype=bool)  # Integers would be taken for positions.
    in_time_order = np.argsort(stop[event], kind="stable")
    events = np.flatnonzero(event)[in_time_order]
    times = stop[events]
    x = x - x.mean()  # This changes no result, and keeps exp(beta * x) from overflowing.
    # An interval is at risk for the events from number `enters` up to, but not including, number `leaves`.
    enters = np.searchsorted(times, start, side="right")
    leaves = np.searchsorted(times, stop, side="right")

    def sum_at_risk(values: np.ndarray) -> np.ndarray:
        """By event, the sum of ``values`` over the intervals at risk: those yet to leave, less those yet to enter."""
        # Entry k is the total for the intervals that leave, or enter, between events k - 1 and k.
        leaving = np.bincount(leaves, weights=values, minlength=len(times) + 1)
        entering = np.bincount(enters, weights=values, minlength=len(times) + 1)
        # Event k needs the sum of the entries from k + 1 on, so drop the first and add up from the far end.
        return (leaving - entering)[1:][::-1].cumsum()[::-1]

    def residuals(beta: float) -> tuple[np.ndarray, np.ndarray]:
        """By event, x less its mean over those at risk, and its variance there."""
        ratio = np.exp(beta * x)
        total = sum_at_risk(ratio)
        mean = sum_at_risk(ratio * x) / total
        variance = sum_at_risk(ratio * x**2) / total - mean**2
        return x[events] - mean, variance

    def score(beta: float) -> float:
        residual, _ = residuals(beta)
        return residual.sum()

    bound = _MOST_LOG_RATIO / np.ptp(x)
    beta = brentq(score, -bound, bound)
    residual, variance = residuals(beta)
    # The score of an effect x * time is trend @ residual. Centring the times allows for beta having been estimated.
    trend = times - np.average(times, weights=variance)
    statistic = (trend @ residual) ** 2 / (trend**2 @ variance)
    scaled = beta + residual / variance.mean()
    p_value = float(chdtrc(1, statistic))  # The upper tail of chi-squared.
    return Schoenfeld(beta, times, scaled, p_value)
