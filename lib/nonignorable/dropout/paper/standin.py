"""A synthetic stand-in for the pediatric AIDS trial ACTG 128, tuned to Table 2 of Yuan and Yin (2010)."""

from typing import Any

import numpy as np
import pandas as pd

from nonignorable.dropout.paper.simulate import attend

NAME = "pediatric_aids"
SEED = 1
WEEKS = np.arange(0, 193, 12)

_ARMS = (208, 216)  # high dose, low dose
# For a child's level and slope: the mean over the arms, the low dose's excess, and the variance within an arm.
_MEANS = np.array([23.33, -3.75])
_EXCESS = np.array([0.21, 1.2])
_VARIANCES = np.array([118, 11])
_GAP = -2.5  # the log odds of a gap
_LEAVING = (-1.95, -0.16, -0.06, -0.05)  # those of a dropout, in 1, the slope, the level and the arm
# The model's time is the week, less this centre, over this scale.
_CENTRE_WEEK = 84
_WEEKS_PER_UNIT = 58
# The noise shrinks with time, which makes the upper quantiles fall faster, as published. It grows with the level.
_NOISE = 3.2
_NOISE_PER_TIME = -0.13
_NOISE_PER_LEVEL = 0.15  # on the log scale, for each standard deviation


def generate(seed: int | np.random.Generator = SEED) -> pd.DataFrame:
    """The stand-in. Each arm's lines have exactly the intended moments, so it is no use for studying coverage."""
    rng = np.random.default_rng(seed)
    arm = np.repeat([0, 1], _ARMS)
    time = ((WEEKS - _CENTRE_WEEK) / _WEEKS_PER_UNIT).round(6)
    standard_lines = np.vstack([_standardised(rng.normal(size=(n, 2))) for n in _ARMS])
    lines = _MEANS + np.outer(arm - 0.5, _EXCESS) + np.sqrt(_VARIANCES) * standard_lines
    level = lines[:, :1]
    slope = lines[:, 1:]
    noise_sd = _NOISE * (1 + _NOISE_PER_TIME * time) * np.exp(_NOISE_PER_LEVEL * standard_lines[:, :1])
    noise = noise_sd * rng.normal(size=noise_sd.shape)
    y = np.maximum(0, level + slope * time + noise).round(2)

    intercept, per_slope, per_level, per_arm = _LEAVING
    leaving = intercept + per_level * level + per_slope * slope + per_arm * arm[:, None]
    seen, _ = attend(rng, np.full(y.shape, _GAP), np.broadcast_to(leaving, y.shape), "renormalise")
    child, visit = np.nonzero(seen)
    label = rng.permutation(len(arm)) + 1
    data = pd.DataFrame({"id": label[child], "arm": arm[child], "week": WEEKS[visit], "time": time[visit]})
    return data.assign(y=y[seen]).sort_values(["id", "week"], ignore_index=True)


def truth() -> pd.Series:
    """The stand-in's true values at the median, under the paper's symbols. They ignore the outcome's floor at 0."""
    blocks: dict[str, Any] = {
        "β{}": np.column_stack([_MEANS, _EXCESS]).ravel(),
        "λ{}": _VARIANCES,
        "γ{}(I)": [_GAP, 0, 0, 0, 0, 0],
        "γ{}(D)": [*_LEAVING, 0, 0],
    }
    values = {}
    for symbol, block in blocks.items():
        for k, value in enumerate(block):
            values[symbol.format(k)] = float(value)
    return pd.Series(values)


def _standardised(z: np.ndarray) -> np.ndarray:
    """The columns, changed to have exactly mean 0, variance 1 and no correlation."""
    centred = z - z.mean(axis=0)
    return np.linalg.solve(np.linalg.cholesky(np.cov(centred.T)), centred.T).T
