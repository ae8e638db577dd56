"""Two-armed trials of the kinds that real studies have. The designs are ours, and no paper's."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from nonignorable.dropout.paper.simulate import attend

LEVEL, SLOPE, EFFECT = 10.0, -1.0, -1.0  # the control arm's line, and what treatment adds to its slope
NOISE = 0.6


def truth(quantile: float | str = 0.5, errors: str = "normal") -> dict[str, float]:
    """The coefficients of ``y ~ arm * time`` in `two_arms`, at a quantile or for the ``"mean"``."""
    if isinstance(quantile, str):
        error = (3 - special.chdtri(3, 0.5)) / 6**0.5 if errors == "skewed" else 0.0
    elif errors == "skewed":
        error = (special.chdtri(3, 1 - quantile) - special.chdtri(3, 0.5)) / 6**0.5
    else:
        error = 0.8 * special.stdtrit(3, quantile) if errors == "t3" else special.ndtri(quantile)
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
    t, arm = np.array(times, dtype=float), (np.arange(n) < treated * n).astype(int)[:, None]
    (level, slope), shape = rng.standard_normal((2, n, 1)), (n, len(t))
    draw: dict[str, Any] = {
        "normal": rng.standard_normal,
        "t3": lambda size: rng.standard_t(3, size) * 0.8,
        "skewed": lambda size: (rng.chisquare(3, size) - special.chdtri(3, 0.5)) / 6**0.5,
    }
    noise, curve = NOISE * draw[errors](shape), t**2 - np.polyval(np.polyfit(t, t**2, 1), t)
    slope = slope * treated_spread**arm
    when = np.broadcast_to(t, shape)
    if jitter:
        when = when + rng.uniform(-jitter, jitter, shape) * (t > t[0])
    own = level + slope * when + noise
    complete = LEVEL + (SLOPE + growth + effect * arm) * when + bend * curve + own
    complete = complete.round() if rounded else complete
    causes = {"trend": slope, "opposite": slope * (1 - 2 * arm), "last": np.roll(own, 1, 1), "today": noise / NOISE}
    odds = np.broadcast_to(-np.log(2.6 * (len(t) - 1)) + strength * causes[cause], shape)
    gaps = np.full(shape, -np.inf if cause == "last" else -np.log(4.0 * (len(t) - 1)))
    seen, left = attend(rng, gaps, odds, after_gap)
    y = np.where(seen, complete, np.nan)
    if wild is not None:
        y.flat[rng.choice(np.flatnonzero(seen))] = wild
    complete = complete + shift * arm * (np.arange(len(t)) >= (seen * np.arange(1, len(t) + 1)).max(axis=1)[:, None])
    columns = {"id": np.repeat(np.arange(1, n + 1), len(t)), "arm": np.repeat(arm, len(t)), "time": when.ravel()}
    columns["left"] = np.repeat(np.append(t, t[-1] + 1)[left], len(t))
    return pd.DataFrame({**columns, "y": y.ravel(), "complete": complete.ravel()})
