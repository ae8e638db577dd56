"""A synthetic stand-in for the Michigan PBB cohort, tuned to the summaries in Sun et al. (2016), section 6.

Every constant that describes the women or their visits is ours, and was chosen to resemble those summaries.
"""

import itertools

import numpy as np
import pandas as pd
from scipy.special import gammaln, ndtri

NAME = "pbb"
SEED = 1
END = 20.5
PERIODS = (8.5, 16.5)

_WOMEN = 364
_MOST_RETURNS = 6

# Entry, in years since the exposure, is normal with a floor. A few women enter late, at a uniform time.
_ENTRY_MEAN = 3.69
_ENTRY_SD = 0.43
_EARLIEST_ENTRY = 2.67
_LATE_SHARE = 0.015
_LATE_ENTRY = (5, 8.04)
_AVERAGE_ENTRY = 3.74  # of them all

# A measurement's place in the population is a normal score, of whose variance nearly all is the woman's own.
_OWN_SHARE = 0.985
_NOISE_SHARE = 0.015
# At these normal scores: log PBB at the average time of entry, and its change in a year.
_SCORES = np.array([-3, *ndtri([0.25, 0.5, 0.75, 0.85, 0.9, 0.95]), 3])
_LEVELS = (-0.5, 0.35, 0.875, 1.8, 2.5, 3.0, 3.85, 6.33)
_SLOPES = (0, 0, -0.005, -0.007, -0.02, -0.032, -0.056, -0.065)

# By period: visits in a year at 1 p.p.b., and the effect of log PBB at entry on the log of that rate.
_RATES = np.array([0.2, 0.018, 0.07])
_EFFECTS = np.array([0.16, 0.78, 0.16])

_MEDIAN_BMI = 25
_LOG_BMI_SD = 0.18
_GOLDEN_STEP = 0.618034  # the golden ratio less 1. Its multiples, modulo 1, are as evenly spread as any can be


def generate(seed: int | np.random.Generator = SEED) -> pd.DataFrame:
    """The stand-in. Scores and visit counts are balanced across women, so it is no use for studying coverage."""
    rng = np.random.default_rng(seed)
    women = np.arange(_WOMEN)
    own_score = ndtri((women + rng.random(_WOMEN)) / _WOMEN)
    entry = np.maximum(_EARLIEST_ENTRY, rng.normal(_ENTRY_MEAN, _ENTRY_SD, _WOMEN))
    is_late = rng.random(_WOMEN) < _LATE_SHARE
    entry = np.where(is_late, rng.uniform(*_LATE_ENTRY, _WOMEN), entry)
    first_pbb = _measure(rng, own_score, entry)

    period_bounds = np.column_stack([entry, np.tile([*PERIODS, END], (_WOMEN, 1))])
    expected_visits = np.diff(period_bounds) * _RATES * first_pbb[:, None] ** _EFFECTS
    n_visits = _visit_counts(rng, expected_visits)  # women by periods
    cell_of_visit = np.repeat(np.arange(n_visits.size), n_visits.ravel())
    visitor, period = np.unravel_index(cell_of_visit, n_visits.shape)
    visit_time = rng.uniform(period_bounds[visitor, period], period_bounds[visitor, period + 1])
    later_pbb = _measure(rng, own_score[visitor], visit_time)

    bmi = np.exp(rng.normal(np.log(_MEDIAN_BMI), _LOG_BMI_SD, _WOMEN)).round(1)
    ids = rng.permutation(_WOMEN) + 1
    who = np.append(women, visitor)
    time = np.append(entry, visit_time).round(6)
    pbb = np.append(first_pbb, later_pbb)
    data = pd.DataFrame({"id": ids[who], "time": time, "pbb": pbb, "bmi": bmi[who], "end": END})
    return data.sort_values(["id", "time"], ignore_index=True)


def truth(tau: float) -> dict[str, float]:
    """The line that the ``tau``-quantile of log PBB follows in the stand-in, before rounding and the limit."""
    level = float(np.interp(ndtri(tau), _SCORES, _LEVELS))
    slope = float(np.interp(ndtri(tau), _SCORES, _SLOPES))
    return {"Intercept": level - _AVERAGE_ENTRY * slope, "time": slope}


def _measure(rng: np.random.Generator, own_score: np.ndarray, time: np.ndarray) -> np.ndarray:
    """PBB as the laboratory reports it: to one decimal, and never under 1."""
    score = np.sqrt(_OWN_SHARE) * own_score + np.sqrt(_NOISE_SHARE) * rng.normal(size=len(time))
    log_pbb = np.interp(score, _SCORES, _LEVELS) + np.interp(score, _SCORES, _SLOPES) * (time - _AVERAGE_ENTRY)
    return np.maximum(1, np.exp(log_pbb).round(1))


def _visit_counts(rng: np.random.Generator, means: np.ndarray) -> np.ndarray:
    """Poisson counts by period, given that a woman returns at least once, and at most `_MOST_RETURNS` times.

    Each woman's counts are read off her distribution function, at points that are evenly spread over the women.
    """
    every_split = itertools.product(range(_MOST_RETURNS + 1), repeat=means.shape[1])
    possible = np.array([counts for counts in every_split if 1 <= sum(counts) <= _MOST_RETURNS])
    log_chances = np.log(means) @ possible.T - gammaln(possible + 1).sum(axis=1)  # but for a constant
    cumulative = np.exp(log_chances).cumsum(axis=1)
    points = (rng.random() + _GOLDEN_STEP * np.arange(len(means))) % 1
    chosen = np.sum(cumulative < points[:, None] * cumulative[:, -1:], axis=1)
    return possible[chosen]
