"""A design of our own: a clinic whose doctor books each visit from the last result."""

import numpy as np
import pandas as pd

from nonignorable._errors import check_choice
from nonignorable.visits.paper.waves import Wave, stacked

END = 4.0
TRUTH = {"Intercept": 2.0, "time": -0.3}  #: of ``y ~ time``, for the mean and for the median

_HIGH = 1.5  # the result about which the rules turn


def booked_clinic(
    rng: np.random.Generator,
    *,
    n: int = 300,
    rule: str = "threshold",
    looseness: float = 0.15,
    walk_ins: float = 0.0,
    slope_sd: float = 0.0,
) -> pd.DataFrame:
    """One synthetic data set, with the columns ``id, time, y, end``. Everyone enters at time 0 and stays four years.

    The outcome is ``2 - 0.3 time``, plus the subject's own level (SD 0.8), the subject's own slope (SD ``slope_sd``)
    times the time, and noise (SD 0.6). All three are normal, so a linear mixed model is the true model.

    Under the ``"threshold"`` rule the next visit is booked in three months after a result over 1.5, and otherwise in
    a year. Under the ``"sliding"`` rule it is booked in six months after a result of 1.5, and each unit more halves
    that wait, between the limits of six weeks and two years. Under the ``"fixed"`` rule it is always six months.

    The actual wait is the booked one times a lognormal factor, whose log has the SD ``looseness``. Patients also come
    unbooked, at the yearly rate ``walk_ins``, and are then booked afresh.
    """
    check_choice("rule", rule, ("threshold", "sliding", "fixed"))
    level = rng.normal(0, 0.8, n)
    slope = rng.normal(TRUTH["time"], slope_sd, n)
    who = np.arange(n)
    time = np.zeros(n)
    waves = []
    while len(who):
        y = TRUTH["Intercept"] + level[who] + slope[who] * time + rng.normal(0, 0.6, len(who))
        waves.append(Wave(who, time, y))
        wait = _booked_wait(y, rule) * rng.lognormal(0, looseness, len(who))
        if walk_ins:
            wait = np.minimum(wait, rng.exponential(1 / walk_ins, len(who)))
        returns = time + wait <= END
        who = who[returns]
        time = (time + wait)[returns]
    return stacked(waves, end=np.full(n, END))


def _booked_wait(y: np.ndarray, rule: str) -> np.ndarray:
    if rule == "threshold":
        return np.where(y > _HIGH, 0.25, 1.0)
    if rule == "sliding":
        return np.clip(0.5 * 2 ** (_HIGH - y), 0.125, 2.0)
    return np.full(len(y), 0.5)
