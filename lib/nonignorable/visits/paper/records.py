"""A design of our own: routine health records, in which people come late or never, drop out and die."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from nonignorable._errors import check_choice

END = 4.0

#: The coefficients of ``y ~ arm + time`` among those alive, for each kind of outcome. For a "normal" one they are
#: those of the mean and, if nobody dies, of the median. For "binary" they are log odds, and for "count" log rates.
TRUTH = {
    "normal": {"Intercept": 3.5, "arm": -0.5, "time": -0.3},
    "binary": {"Intercept": 0.0, "arm": -0.5, "time": -0.3},
    "count": {"Intercept": 1.0, "arm": -0.5, "time": -0.3},
}

# An outcome's standard normal error has three parts, with these shares of its variance.
_SEVERITY_SHARE = 0.35  # recorded for everybody
_LEVEL_SHARE = 0.4  # the subject's own, and not recorded
_NOISE_SHARE = 0.25

_COUNT_SPREAD = 0.5  # the SD of a count's log mean, which makes it overdispersed
_EXPOSURES = (0.5, 1.0, 2.0)  # the lengths of time that a count may cover

# Effects on the log rates.
_SIGNAL_ON_VISITS = 0.5
_SIGNAL_ON_LEAVING = 0.7
_SEVERITY_ON_VISITS = 0.5  # only under late entry
_FIRST_VISIT = -0.7  # only under late entry

# Under by_count, the baseline rate after 0, 1, 2, and 3 or more visits is exp(level + trend * time).
_BASELINE_LEVELS = np.array([0.0, -0.5, 0.0, 0.8])
_BASELINE_TRENDS = np.array([0.0, 0.2, 0.0, -0.1])

_FRAIL_SHARE = 0.4  # at time 0. Only the frail die
_FRAIL_SHIFT = 1.5  # how much higher their outcomes are


@dataclass(frozen=True)
class _Subjects:
    arm: np.ndarray
    severity: np.ndarray
    lasting_error: np.ndarray
    is_frail: np.ndarray
    death: np.ndarray  #: its time, or infinity


def records(
    rng: np.random.Generator,
    *,
    n: int = 300,
    outcome: str = "normal",
    late_entry: bool = False,
    by_count: bool = False,
    dropout_rate: float = 0.0,
    death_rate: float = 0.0,
) -> pd.DataFrame:
    """One synthetic data set, with the columns ``id, time, y, exposure, arm, severity, end, dropped_out, died``.

    Two equal arms are followed from time 0 for four years. The outcome's model is ``a - 0.5 arm - 0.3 time``. That is
    the mean and median of a ``"normal"`` outcome, with a = 3.5; the log odds of a ``"binary"`` one, with a = 0; and the
    log mean of a ``"count"`` per unit of its ``exposure``, with a = 1.

    Visits come at the yearly rate ``exp(0.5 s)``, and people drop out at ``dropout_rate * exp(0.7 s)``. The signal s
    comes from the last outcome y. It is ``y - 3``, ``2 y - 1`` and ``2 log(1 + y) - 2`` for the three kinds.

    With ``late_entry`` nobody is measured at time 0. The signal is 0 until the first visit, which comes at about half
    the usual rate, and a recorded ``severity`` raises both the outcome and the rate of all visits. Someone who never
    came has one row, without a time or an outcome. With ``by_count``, each visit number has its own baseline rate.

    Two fifths of the subjects are frail, and die at the yearly ``death_rate``. If any can die, the frail have higher
    outcomes, and these are centred so that the model holds for the mean of the living. That needs a normal outcome.
    """
    check_choice("outcome", outcome, TRUTH)
    if death_rate and outcome != "normal":
        raise ValueError('The truth among the living is known only for outcome="normal". Leave out death_rate.')
    subjects = _draw_subjects(rng, n, death_rate)
    end = np.minimum(subjects.death, END)
    dropped_out = np.zeros(n, bool)

    # Each wave takes everyone who is still followed from one visit to the next.
    who = np.arange(n)
    time = np.zeros(n)
    waves = []
    is_bare_entry = late_entry
    while len(who):
        if is_bare_entry:
            is_bare_entry = False
            signal = np.zeros(n)
            log_rate = np.full(n, _FIRST_VISIT)
        else:
            waves.append(_measure(rng, subjects, who, time, outcome, death_rate))
            signal = _signal(waves[-1]["y"], outcome)
            log_rate = _SIGNAL_ON_VISITS * signal
        if late_entry:
            log_rate += _SEVERITY_ON_VISITS * subjects.severity[who]
        next_visit = _next_visit(rng, time, log_rate, n_visits=len(waves) if by_count else 0)

        if dropout_rate:
            leaves_at = time + rng.exponential(np.exp(-_SIGNAL_ON_LEAVING * signal) / dropout_rate)
            leaves = leaves_at < np.minimum(next_visit, end[who])
            end[who[leaves]] = leaves_at[leaves]
            dropped_out[who[leaves]] = True
        comes = next_visit <= end[who]
        who = who[comes]
        time = next_visit[comes]

    visits = pd.DataFrame({name: np.concatenate([wave[name] for wave in waves]) for name in waves[0]})
    people = pd.DataFrame({"id": np.arange(n) + 1, "arm": subjects.arm, "severity": subjects.severity, "end": end})
    people = people.assign(dropped_out=dropped_out, died=end == subjects.death)
    return visits.merge(people, how="right", on="id")


def _draw_subjects(rng: np.random.Generator, n: int, death_rate: float) -> _Subjects:
    severity = rng.normal(size=n)
    level = rng.normal(size=n)
    is_frail = rng.random(n) < _FRAIL_SHARE
    death = np.full(n, np.inf)
    if death_rate:
        death[is_frail] = rng.exponential(1 / death_rate, is_frail.sum())
    lasting_error = np.sqrt(_SEVERITY_SHARE) * severity + np.sqrt(_LEVEL_SHARE) * level
    return _Subjects(np.arange(n) % 2, severity, lasting_error, is_frail, death)


def _measure(
    rng: np.random.Generator, subjects: _Subjects, who: np.ndarray, time: np.ndarray, outcome: str, death_rate: float
) -> dict[str, np.ndarray]:
    """The rows of one wave of visits."""
    true = TRUTH[outcome]
    linear = true["Intercept"] + true["arm"] * subjects.arm[who] + true["time"] * time
    error = subjects.lasting_error[who] + np.sqrt(_NOISE_SHARE) * rng.normal(size=len(who))
    exposure = np.ones(len(who))
    if outcome == "binary":
        y = (ndtr(-error) < expit(linear)).astype(float)  # the left side is uniform, and low when the error is high
    elif outcome == "count":
        exposure = rng.choice(_EXPOSURES, len(who))
        own_factor = np.exp(_COUNT_SPREAD * error - _COUNT_SPREAD**2 / 2)  # which has a mean of 1
        y = rng.poisson(exposure * np.exp(linear) * own_factor).astype(float)
    else:
        y = linear + error
    if death_rate:
        frail_alive = _FRAIL_SHARE * np.exp(-death_rate * time)
        frail_among_living = frail_alive / (frail_alive + 1 - _FRAIL_SHARE)
        y += _FRAIL_SHIFT * (subjects.is_frail[who] - frail_among_living)
    return {"id": who + 1, "time": time, "y": y, "exposure": exposure}


def _signal(y: np.ndarray, outcome: str) -> np.ndarray:
    if outcome == "binary":
        return 2 * y - 1
    if outcome == "count":
        return 2 * np.log1p(y) - 2
    return y - 3


def _next_visit(rng: np.random.Generator, now: np.ndarray, log_rate: np.ndarray, n_visits: int) -> np.ndarray:
    """The time at which the integral of the rate reaches a standard exponential draw, or infinity if it never does."""
    stratum = min(n_visits, len(_BASELINE_LEVELS) - 1)
    trend = _BASELINE_TRENDS[stratum]
    needed = rng.exponential(size=len(now)) / np.exp(log_rate + _BASELINE_LEVELS[stratum])
    if trend == 0:
        return now + needed
    growth = np.exp(trend * now) + trend * needed  # exp(trend * time) at the visit
    return np.log(growth, out=np.full(len(now), -np.inf), where=growth > 0) / trend
