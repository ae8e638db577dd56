"""A synthetic two-arm trial of an antidepressant, with a known truth under every assumption about those who leave.

The design is ours. The outcome is a depression score, so lower is better.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

from nonignorable.dropout.maths.imputation import refer

WEEKS = np.array([1, 2, 4, 6])
BASE_MEAN = 22.0
BASE_SD = 4.0
PLACEBO = np.array([20.5, 19.0, 17.5, 17.0])  #: the mean score at each week, for a patient with the mean baseline
EFFECT = np.array([-0.5, -1.5, -2.5, -3.0])  #: of the drug, while it is taken
CARRY = np.array([0.8, 0.7, 0.6, 0.6])  #: the slope of each week's score on the baseline
SD = np.array([3.5, 4.5, 5.0, 5.5])  #: given the baseline
CORRELATION = 0.4 + 0.6 * 0.7 ** np.abs(WEEKS[:, None] - WEEKS)  #: a lasting part, and one that fades
# The log odds of leaving after a visit.
_LEAVING = -2.3
_LEAVING_PER_POINT = 0.2  # by which the score exceeds the placebo arm's mean
_LEAVING_ON_THE_DRUG = 0.4


def complete(
    rng: np.random.Generator, n: int = 200, *, effect: float = 1.0, spread: float = 1.0, after: str | None = None
) -> pd.DataFrame:
    """Every patient at every week: ``id, arm, base, week, y``, and ``left``, which is true once they have left.

    ``effect`` multiplies the drug's effect, and ``spread`` the standard deviations in its arm. After each visit a
    patient may leave, and is likelier to if that visit's score was high. ``after`` is the strategy that the scores
    then truly follow: "jump", "copy", "increments", or None to go on as before, which is missing at random.
    """
    arm = np.arange(n) % 2
    base = rng.normal(BASE_MEAN, BASE_SD, n).round()
    placebo_mean = PLACEBO + CARRY * (base[:, None] - BASE_MEAN)
    mean = placebo_mean + effect * EFFECT * arm[:, None]
    covariance = CORRELATION * np.outer(SD, SD)
    noise = rng.standard_normal(mean.shape) @ np.linalg.cholesky(covariance).T
    y = mean + noise * np.where(arm == 1, spread, 1)[:, None]

    log_odds = _LEAVING + _LEAVING_PER_POINT * (y - PLACEBO) + _LEAVING_ON_THE_DRUG * arm[:, None]
    leaves_next = rng.random(y.shape) < expit(log_odds)
    left = np.column_stack([np.zeros(n, dtype=bool), np.cumsum(leaves_next, axis=1)[:, :-1] > 0])
    if after is not None:
        drug = arm == 1
        y[drug] = refer(y[drug], left[drug], mean[drug], placebo_mean[drug], spread**2 * covariance, covariance, after)
    patient = np.repeat(np.arange(n), len(WEEKS))
    columns = {"id": patient + 1, "arm": arm[patient], "base": base[patient], "week": np.tile(WEEKS, n)}
    return pd.DataFrame({**columns, "y": y.ravel(), "left": left.ravel()})


def trial(rng: np.random.Generator, n: int = 200, *, effect: float = 1.0, spread: float = 1.0) -> pd.DataFrame:
    """What the investigators see of `complete`: the rows up to each patient's leaving."""
    return complete(rng, n, effect=effect, spread=spread).query("not left").drop(columns="left").reset_index(drop=True)
