"""Our design of a trial, with options that give it the kinds of flaw that real cohorts have.

A subject's true marker falls along a line from about 10, and a low marker raises the rate of death. The numbers are
ours, and were chosen only to look like a trial. Paths and rates are held on a fine grid of time.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from nonignorable.joint.paper.simulate import correlated_exponential, survival_at, threshold_at

#: The true log ratios, per unit of the marker and for the treated arm.
MARKER_EFFECT = -0.8
ARM_EFFECT = -0.4
#: The mean and standard deviation of the paths' levels and yearly slopes, and the standard deviation of a reading.
LEVEL = 10.0
LEVEL_SD = 1.0
SLOPE = -0.3
SLOPE_SD = 0.2
ERROR_SD = 0.5
#: The baseline odds or cumulative hazard is ``RATE * t ** SHAPE``.
RATE = 0.08
SHAPE = 1.3
#: Years between visits.
GAP = 0.5
#: The arguments of ``fit`` that name the columns.
COLUMNS: dict[str, Any] = {"subject": "id", "time": "t", "duration": "end", "event": "died"}

_GRID = np.linspace(0, 6, 361)  # Years.
_JUST_INSIDE = 1e-6  # Of a step of the grid, which keeps its last point within the last step.
_MOST_VISITS = 24
_DIP_SPEED = 2  # Per year, at which a dip is completed.
_EARLY_SPEED = 4  # Per year, at which an early risk fades.
_WILD_SIZE = 8  # In standard deviations.
_WILD_CHANCES = (0.01, 0.98, 0.01)  # Of a reading that is far too low, as it should be, and far too high.
_SICK_BELOW = LEVEL - 1  # After a lower reading the next visit comes in half the usual time, and otherwise in twice.
_MANY_PATHS = 20_000  # They give a true chance to about 0.001.


class _Lives(NamedTuple):
    """Subjects by times of the grid."""

    path: np.ndarray  #: the true marker
    integral: np.ndarray  #: of the rate


def trial(
    rng: np.random.Generator,
    n: int = 250,
    *,
    treated: float = 0.5,
    link: str = "odds",
    visits: str = "regular",
    errors: str = "normal",
    noticed: float = 0.0,
    late: float = 0.0,
    leaving: float = 0.0,
    lost: float = 12.0,
    **lives: Any,
) -> pd.DataFrame:
    """Six years of a trial, with the columns ``id, t, y, true, end, died, arm``. Visits come about twice a year.

    ``visits`` may be "irregular" or "sicker sooner", and ``errors`` may be "skewed", "wild" or "rounded". ``noticed``
    rounds events up to a multiple of itself, ``late`` is the latest time of entry, ``lost`` is the mean time to
    censoring, and ``leaving`` is a Gaussian copula's correlation of that time with the event's.
    Further options are those of `_lives`.
    """
    arm = (rng.random(n) < treated).astype(int)
    event_score, censoring_noise = rng.normal(size=(2, n))
    path, integral = _lives(rng, arm, **lives)
    threshold = threshold_at(ndtr(-event_score), link)
    # Death comes when the subject's integrated rate reaches their threshold, if it ever does.
    death = np.array([np.interp(threshold[i], integral[i], _GRID, right=np.inf) for i in range(n)])
    limit = np.minimum(lost * correlated_exponential(event_score, censoring_noise, leaving), _GRID[-1])
    recorded = np.ceil(death / noticed) * noticed if noticed else death

    entry = late * rng.random(n)
    noise = _errors(rng, n, errors)
    t = _visit_times(rng, visits, entry, path, noise)
    true = _on_paths(path, t)
    y = np.round(true + noise) if errors == "rounded" else true + noise

    is_seen = t < np.minimum(death, limit)[:, None]
    who, _ = np.nonzero(is_seen)
    return pd.DataFrame(
        {
            "id": who + 1,
            "t": t[is_seen],
            "y": y[is_seen],
            "true": true[is_seen],
            "end": np.minimum(recorded, limit)[who],
            "died": (recorded <= limit).astype(int)[who],
            "arm": arm[who],
        }
    )


@cache
def true_survival(until: float, link: str = "odds", **design: Any) -> float:
    """The controls' chance of living ``until`` a time, averaged over many paths."""
    lives = _lives(np.random.default_rng(0), np.zeros(_MANY_PATHS), **design)
    return float(survival_at(lives.integral[:, np.searchsorted(_GRID, until)], link).mean())


def _lives(
    rng: np.random.Generator,
    arm: np.ndarray,
    *,
    rate: float = RATE,
    effect: float = ARM_EFFECT,
    slope_sd: float = SLOPE_SD,
    dip: float = 0.0,
    wander: float = 0.0,
    early: float = 0.0,
    **_others: Any,
) -> _Lives:
    """``dip`` is an early fall in the marker, ``wander`` a random walk about its line, and ``early`` a passing risk."""
    n = len(arm)
    level = rng.normal(LEVEL, LEVEL_SD, (n, 1))
    slope = rng.normal(SLOPE, slope_sd, (n, 1))
    path = level + slope * _GRID + dip * np.expm1(-_DIP_SPEED * _GRID)
    if wander:
        steps = rng.normal(size=(n, len(_GRID) - 1))
        path[:, 1:] += wander * np.sqrt(_GRID[1]) * steps.cumsum(axis=1)

    baseline_steps = np.diff(rate * _GRID**SHAPE - early * np.expm1(-_EARLY_SPEED * _GRID))
    midway = (path[:, 1:] + path[:, :-1]) / 2
    ratio = np.exp(MARKER_EFFECT * (midway - LEVEL) + effect * arm[:, None])
    return _Lives(path, integral=np.column_stack([np.zeros(n), (baseline_steps * ratio).cumsum(axis=1)]))


def _errors(rng: np.random.Generator, n: int, kind: str) -> np.ndarray:
    """Subjects by visits."""
    shape = (n, _MOST_VISITS)
    if kind == "skewed":
        return ERROR_SD * (rng.exponential(size=shape) - 1)
    errors = ERROR_SD * rng.normal(size=shape)
    if kind == "wild":
        errors += _WILD_SIZE * ERROR_SD * rng.choice([-1, 0, 1], shape, p=_WILD_CHANCES)
    return errors


def _visit_times(
    rng: np.random.Generator, kind: str, entry: np.ndarray, path: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Subjects by visits, as if nobody died or left."""
    gaps = rng.exponential(GAP, noise.shape) if kind == "irregular" else np.full(noise.shape, GAP)
    t = np.empty(noise.shape)
    t[:, 0] = entry
    for visit in range(1, _MOST_VISITS):
        if kind == "sicker sooner":
            last_reading = _on_paths(path, t[:, [visit - 1]]).ravel() + noise[:, visit - 1]
            gaps[:, visit] = np.where(last_reading < _SICK_BELOW, GAP / 2, 2 * GAP)
        t[:, visit] = t[:, visit - 1] + gaps[:, visit]
    return t


def _on_paths(path: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Each subject's path at their own row of times, by linear interpolation."""
    position = np.clip(t / _GRID[1], 0, len(_GRID) - 1 - _JUST_INSIDE)
    step = position.astype(int)
    before = np.take_along_axis(path, step, axis=1)
    after = np.take_along_axis(path, step + 1, axis=1)
    return before + (after - before) * (position - step)
