"""A design of our own: a clinic that follows two arms for four years, in many variations."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import gammaincinv, ndtri

from nonignorable._errors import check_choice
from nonignorable.visits.paper.waves import Wave, stacked

END = 4.0

_RULES = ("last", "first", "arm", "recall", "history", "booked")
_CHANCES = 24  # a year, at each of which a visit may take place
_MONTHS = 12
_OWN_SHARE = 0.75  # of the error's variance
_SKEW = 2.0  # the shape of the skewed outcome's gamma distribution
_TYPICAL_Y = 3  # the outcome at which the rates take their baseline values
_RECALL = (2, 3.5)  # the years between which the "recall" rule acts
_TIME_DECIMALS = 9  # a sum of twelfths is rounded, so that monthly times tie


@dataclass
class _Histories:
    """What is on record of each subject."""

    arm: np.ndarray
    site: np.ndarray
    first_y: np.ndarray
    last_y: np.ndarray  #: the latest that was recorded
    last_visit: np.ndarray  #: its time, whether or not it recorded the outcome
    n_visits: np.ndarray


def clinic(
    rng: np.random.Generator,
    *,
    n: int = 200,
    treated: float = 0.5,
    rule: str = "last",
    tilt: float = 0.0,
    skewed: bool = False,
    fan: float = 0.0,
    monthly: bool = False,
    leaving: float = 0.0,
    unmeasured: float = 0.0,
) -> pd.DataFrame:
    """One synthetic data set, with the columns ``id, time, y, arm, site, end``. Everyone enters at time 0.

    The outcome is ``3.5 - 0.5 arm - 0.3 time + (1 + fan * arm) u``. The error u has mean 0 and variance 1, and is
    normal or, if ``skewed``, gamma. Three quarters of its variance is the subject's own level. A share ``treated``
    have ``arm`` 1, and ``site`` has no bearing on the outcome.

    ``rule`` says what drives the visits: the ``"last"`` outcome; the ``"first"``; the last and the ``"arm"``; the last
    during a ``"recall"`` only; the last, the site and the visits' own ``"history"``; or the last through a wait that
    is ``"booked"``. Their rate is also multiplied by ``exp(tilt * y)``, with y today's outcome. Visits can be
    ``monthly`` at most. A subject leaves at the yearly rate ``leaving * exp(last y - 3)``, and a share
    ``unmeasured`` of the follow-up visits record no outcome.
    """
    check_choice("rule", rule, _RULES)
    arm = (np.arange(n) < round(treated * n)).astype(float)
    site = rng.integers(2, size=n)
    own_level = _errors(rng, n, _OWN_SHARE, skewed)

    def outcomes_at(time: np.ndarray) -> np.ndarray:
        noise = _errors(rng, n, 1 - _OWN_SHARE, skewed)
        return 3.5 - 0.5 * arm - 0.3 * time + (1 + fan * arm) * (own_level + noise)

    time = np.zeros(n)
    end = np.full(n, END)
    y = outcomes_at(time)
    past = _Histories(arm=arm, site=site, first_y=y, last_y=y, last_visit=time, n_visits=np.ones(n))
    waves = [Wave(np.arange(n), time, y)]

    # Each wave gives every subject one more chance of a visit, which is taken in proportion to the subject's rate.
    chances_a_year = _MONTHS if monthly else _CHANCES
    while (time < end).any():
        wait = 1 / chances_a_year if monthly else rng.exponential(1 / chances_a_year, n)
        if leaving:
            leaves_at = time + rng.exponential(np.exp(_TYPICAL_Y - past.last_y) / leaving)
            end = np.where(leaves_at < time + wait, np.minimum(leaves_at, end), end)
        time = time + wait
        y = outcomes_at(time)
        log_rate = _log_rate(rule, past, time) + tilt * (y - _TYPICAL_Y)
        is_followed = time <= end + 10.0**-_TIME_DECIMALS
        comes = (rng.random(n) < np.exp(log_rate) / chances_a_year) & is_followed
        is_recorded = comes & (rng.random(n) >= unmeasured)
        recorded_y = np.where(is_recorded, y, np.nan)
        waves.append(Wave(np.flatnonzero(comes), time[comes].round(_TIME_DECIMALS), recorded_y[comes]))

        past.last_y = np.where(is_recorded, y, past.last_y)
        past.last_visit = np.where(comes, time, past.last_visit)
        past.n_visits = past.n_visits + comes
    return stacked(waves, arm=arm, site=site, end=end)


def truth(tau: float | str = 0.5, *, skewed: bool = False, fan: float = 0.0) -> dict[str, float]:
    """The coefficients of ``y ~ arm + time`` for a quantile, or for the ``"mean"``."""
    if isinstance(tau, str):
        error = 0.0
    elif skewed:
        error = float((gammaincinv(_SKEW, tau) - _SKEW) / np.sqrt(_SKEW))
    else:
        error = float(ndtri(tau))
    return {"Intercept": 3.5 + error, "arm": -0.5 + fan * error, "time": -0.3}


def _errors(rng: np.random.Generator, n: int, variance: float, skewed: bool) -> np.ndarray:
    """Draws with mean 0. Skewed ones whose variances add up to 1 have a gamma sum, of shape `_SKEW`."""
    if skewed:
        return (rng.gamma(variance * _SKEW, size=n) - variance * _SKEW) / np.sqrt(_SKEW)
    return rng.normal(0, np.sqrt(variance), n)


def _log_rate(rule: str, past: _Histories, time: np.ndarray) -> np.ndarray:
    """The log of each subject's yearly rate of visits."""
    last = past.last_y - _TYPICAL_Y
    gap = time - past.last_visit
    if rule == "last":
        return 0.5 * last
    if rule == "first":
        return 0.6 * (past.first_y - _TYPICAL_Y)
    if rule == "arm":
        return 0.3 * last + 1.0 * past.arm - 0.5
    if rule == "recall":
        opens, closes = _RECALL
        return np.where((time > opens) & (time < closes), last, 0)
    if rule == "history":
        return 0.5 * last - 0.1 * past.n_visits + 0.5 * gap + past.site * (1 - time / 2)
    booked_wait = np.where(last > 0, 0.4, 1.2)
    return np.where(gap > booked_wait, 2.0, -np.inf)
