"""Two-armed trials of the kinds that real studies have. The designs are ours, and no paper's."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from nonignorable.dropout.paper.simulate import attend

LEVEL = 10.0  #: Of the control arm's line.
SLOPE = -1.0
EFFECT = -1.0  #: What treatment adds to the slope.
NOISE = 0.6  #: The errors' scale.

_T3_SCALE = 0.8
_CHI_SQUARE_MEDIAN = special.chdtri(3, 0.5)  # the skewed errors are chi-square on 3 degrees of freedom, standardised
_CHI_SQUARE_SD = 6**0.5
# The odds against each, summed over the visits after the first.
_ODDS_AGAINST_LEAVING = 2.6
_ODDS_AGAINST_A_GAP = 4.0


def truth(quantile: float | str = 0.5, errors: str = "normal") -> dict[str, float]:
    """The coefficients of ``y ~ arm * time`` in `two_arms`, at a quantile or for the ``"mean"``."""
    if isinstance(quantile, str):
        error = (3 - _CHI_SQUARE_MEDIAN) / _CHI_SQUARE_SD if errors == "skewed" else 0.0
    elif errors == "skewed":
        error = (special.chdtri(3, 1 - quantile) - _CHI_SQUARE_MEDIAN) / _CHI_SQUARE_SD
    elif errors == "t3":
        error = _T3_SCALE * special.stdtrit(3, quantile)
    else:
        error = special.ndtri(quantile)
    return {"Intercept": LEVEL + NOISE * float(error), "time": SLOPE, "arm:time": EFFECT}


def two_arms(
    rng: np.random.Generator,
    n: int = 150,
    times: Any = (0, 0.5, 1, 1.5, 2),
    treated: float = 0.5,
    errors: str = "normal",
    cause: str = "trend",
    strength: float = 1.0,
    effect: float = EFFECT,
    growth: float = 0.0,
    bend: float = 0.0,
    rounded: bool = False,
    wild: float | None = None,
    shift: float = 0.0,
    after_gap: str = "renormalise",
    jitter: float = 0.0,
    treated_spread: float = 1.0,
) -> pd.DataFrame:
    """A trial with a row per scheduled visit: ``id, arm, time, left, y, complete``.

    ``left`` is the time of the dropout, and is past the end for one who stayed. ``complete`` has no outcome missing.

    Subjects' levels and slopes are standard normal about their arm's line, and about a third leave. The log odds of
    leaving rise by ``strength`` for each unit of the ``cause``: the subject's ``"trend"``; the same with ``"opposite"``
    signs in the two arms; their ``"last"`` outcome; or the error in ``"today"``'s. Gaps come at random.

    ``errors`` are ``"normal"``, ``"t3"`` or ``"skewed"``, each with median 0. ``growth`` is added to both slopes.
    ``bend`` multiplies the part of the squared time that no line explains. ``wild`` replaces one outcome. ``shift`` is
    added to the treated subjects' outcomes once they have left. ``after_gap`` is as for ``fit``. Each visit but the
    first comes up to ``jitter`` early or late. ``treated_spread`` is the standard deviation of the treated slopes.
    """
    due = np.array(times, dtype=float)
    shape = (n, len(due))
    arm = (np.arange(n) < treated * n).astype(int)[:, None]
    level, slope = rng.standard_normal((2, n, 1))
    slope = slope * np.where(arm == 1, treated_spread, 1)
    noise = NOISE * _errors(rng, errors, shape)
    time = np.tile(due, (n, 1))
    if jitter:
        time[:, 1:] += rng.uniform(-jitter, jitter, shape)[:, 1:]

    deviation = level + slope * time + noise  # from the arm's curve
    curve = due**2 - np.polyval(np.polyfit(due, due**2, 1), due)
    complete = LEVEL + (SLOPE + growth + effect * arm) * time + bend * curve + deviation
    if rounded:
        complete = complete.round()

    causes = {
        "trend": slope,
        "opposite": np.where(arm == 1, -slope, slope),
        "last": np.roll(deviation, 1, axis=1),
        "today": noise / NOISE,
    }
    later_visits = len(due) - 1
    leaving = np.broadcast_to(-np.log(_ODDS_AGAINST_LEAVING * later_visits) + strength * causes[cause], shape)
    gaps = np.full(shape, -np.inf if cause == "last" else -np.log(_ODDS_AGAINST_A_GAP * later_visits))
    seen, visit_of_leaving = attend(rng, gaps, leaving, after_gap)
    y = np.where(seen, complete, np.nan)
    if wild is not None:
        y.flat[rng.choice(np.flatnonzero(seen))] = wild

    is_never_seen_again = np.cumsum(seen[:, ::-1], axis=1)[:, ::-1] == 0
    complete = complete + np.where(is_never_seen_again & (arm == 1), shift, 0)
    time_of_leaving = np.append(due, due[-1] + 1)[visit_of_leaving]
    columns = {
        "id": np.repeat(np.arange(1, n + 1), len(due)),
        "arm": np.repeat(arm, len(due)),
        "time": time.ravel(),
        "left": np.repeat(time_of_leaving, len(due)),
        "y": y.ravel(),
        "complete": complete.ravel(),
    }
    return pd.DataFrame(columns)


def _errors(rng: np.random.Generator, distribution: str, shape: tuple[int, int]) -> np.ndarray:
    """Errors with median 0, and a scale of about 1."""
    if distribution == "normal":
        return rng.standard_normal(shape)
    if distribution == "t3":
        return _T3_SCALE * rng.standard_t(3, shape)
    if distribution == "skewed":
        return (rng.chisquare(3, shape) - _CHI_SQUARE_MEDIAN) / _CHI_SQUARE_SD
    raise ValueError(f'errors must be "normal", "t3" or "skewed", not {distribution!r}.')
