"""A synthetic stand-in for the medfly data, drawn from the estimates in Table 7 of Xiong, He and Yi (2014)."""

import numpy as np
import pandas as pd

from nonignorable.joint.paper.simulate import follow_up, threshold_at

NAME = "medfly"
SEED = 1

_FLIES = 251
# The estimates of Table 7, for the log-logistic baseline.
_BETA_X = -0.393
_LOG_ALPHA1 = -3.607
_ALPHA2 = np.exp(1.454)
_MEAN = np.array([2.126, -0.130])
_COVARIANCE = np.array([[0.105, -0.014], [-0.014, 0.002]])
_ERROR_VARIANCE = 0.261
# The schedule: a count on each of these days, of which any but the first is missed with this chance.
_FIRST_DAY = 3
_LAST_DAY = 200
_MISSED = 0.1
_DECIMALS = 3


def generate(seed: int | np.random.Generator = SEED) -> pd.DataFrame:
    """The stand-in. The marker stands for log(eggs + 1), but is left continuous, as the model has it."""
    rng = np.random.default_rng(seed)
    rise, decline = _MEAN[:, None] + np.linalg.cholesky(_COVARIANCE) @ rng.normal(size=(2, _FLIES))

    def marker(t: np.ndarray) -> np.ndarray:
        return rise[:, None] * np.log(t) + decline[:, None] * (t - 1)

    def log_rate(t: np.ndarray) -> np.ndarray:
        log_r0 = np.log(_ALPHA2 / t) + _ALPHA2 * (_LOG_ALPHA1 + np.log(t))
        return log_r0 + _BETA_X * marker(t)

    threshold = threshold_at(rng.random(_FLIES), "odds")
    lifetime, died = follow_up(log_rate, threshold, limit=np.full(_FLIES, float(_LAST_DAY)))

    days = np.arange(_FIRST_DAY, _LAST_DAY + 1)
    is_counted = (rng.random((_FLIES, len(days))) > _MISSED) | (days == _FIRST_DAY)
    is_seen = is_counted & (days <= lifetime[:, None])
    y = marker(days) + np.sqrt(_ERROR_VARIANCE) * rng.normal(size=is_seen.shape)
    who, day = np.nonzero(is_seen)
    return pd.DataFrame(
        {
            "id": who + 1,
            "t": days[day],
            "y": y[is_seen].round(_DECIMALS),
            "lifetime": lifetime[who].round(_DECIMALS),
            "died": died[who].astype(int),
        }
    )
