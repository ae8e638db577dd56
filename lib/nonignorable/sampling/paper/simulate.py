"""The designs of Neuhaus et al. (2014), section 3, with a few settings that break or extend them.

Each function draws a cohort and returns a sample of it, with the cohort's counts by level of z. As in the chapter, y is
the outcome by subject and visit, eta its linear predictor, z the selection variable, and u a standard random effect.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import expit

_SD = float(np.e)  # of the random intercept. The paper gives its log as 1
_CORRELATION = 0.5  # of the random intercept and slope, in the design of Table 2


def intercepts(
    rng: np.random.Generator,
    *,
    size: int = 5000,
    visits: int = 8,
    normal: bool = False,
    gamma: Sequence[float] = (-3.2, 3.0),
    skewed: bool = False,
    hidden: float = 0.0,
) -> tuple[pd.DataFrame, dict[int, int]]:
    """The design of Table 1: a sample, and its cohort's counts by level of z.

    ``gamma`` is the intercept of the selection model, then its coefficients on the first outcomes. Our own settings:
    ``skewed`` makes the random intercept exponential, and ``hidden`` lets it act on z directly.
    """
    t = np.arange(1, visits + 1)
    x: dict[str, np.ndarray] = {"t": t, "x_bin": rng.integers(2, size=(size, visits))}
    u = rng.exponential(size=size) - 1 if skewed else rng.normal(size=size)
    eta = -5.5 + 0.2 * t - x["x_bin"] + _SD * u[:, None]
    if normal:
        x["x_norm"] = rng.normal(size=(size, visits))
        eta += 0.5 * x["x_norm"]
    y = rng.random(eta.shape) < expit(eta)

    intercept, *coefficients = gamma
    outcomes_read = y[:, : len(coefficients)]
    z = rng.random(size) < expit(intercept + outcomes_read @ np.array(coefficients) + hidden * u)
    return _sample(rng, z, y, x)


def slopes(
    rng: np.random.Generator, *, size: int = 5000, span: float = 1.0, sd: float = _SD
) -> tuple[pd.DataFrame, dict[int, int]]:
    """The design of Table 2, with eight times from 0 to ``span`` and a random intercept of this ``sd``."""
    t = np.linspace(0, span, 8)
    group = _two_groups(size)
    u0, u1 = rng.normal(size=(2, size, 1))
    random_slope = _CORRELATION * u0 + np.sqrt(1 - _CORRELATION**2) * u1
    eta = -4.5 + t + group + group * t + sd * u0 + random_slope * t
    y = rng.random(eta.shape) < expit(eta)
    z = rng.random(size) < expit(-4.5 + 4 * y[:, 0])
    return _sample(rng, z, y, {"t": t, "group": group})


def counts(rng: np.random.Generator, *, size: int = 3000) -> tuple[pd.DataFrame, dict[int, int]]:
    """Our design for Poisson outcomes: log mean -1 + 0.2 t + 0.5 group + b, and logit P(z = 1) = -4 + 0.6 y1."""
    t = np.arange(1, 5)
    group = _two_groups(size)
    eta = -1 + 0.2 * t + 0.5 * group + 0.8 * rng.normal(size=(size, 1))
    y = rng.poisson(np.exp(eta))
    z = rng.random(size) < expit(-4 + 0.6 * y[:, 0])
    return _sample(rng, z, y, {"t": t, "group": group})


def three_levels(rng: np.random.Generator, *, size: int = 3000) -> tuple[pd.DataFrame, dict[int, int]]:
    """Our design with three levels of z, which depend on two outcomes and on the group.

    The log odds are -4 + 0.2 t + 0.5 group + 2 u. Against level 0, level 1 has the logit -2.5 + y1 + 2 y2, and level 2
    has -4 + 3 y1 + y2 + 0.5 group.
    """
    t = np.arange(1, 7)
    group = _two_groups(size)
    eta = -4 + 0.2 * t + 0.5 * group + 2 * rng.normal(size=(size, 1))
    y = rng.random(eta.shape) < expit(eta)
    logits = [np.zeros(size), -2.5 + y[:, 0] + 2 * y[:, 1], -4 + 3 * y[:, 0] + y[:, 1] + 0.5 * group[:, 0]]
    # After adding Gumbel noise to the logits, each level is the largest with just its probability.
    z = (logits + rng.gumbel(size=(3, size))).argmax(axis=0)
    return _sample(rng, z, y, {"t": t, "group": group})


def _two_groups(size: int) -> np.ndarray:
    """A column that puts the subjects in groups 0 and 1 by turns."""
    return (np.arange(size) % 2)[:, None]


def _sample(
    rng: np.random.Generator, z: np.ndarray, y: np.ndarray, x: dict[str, np.ndarray]
) -> tuple[pd.DataFrame, dict[int, int]]:
    """Everyone at the rarest level of z, and as many at random from each other level."""
    cohort = np.bincount(z)
    drawn = [rng.choice(np.flatnonzero(z == level), cohort.min(), replace=False) for level in range(len(cohort))]
    sampled = np.sort(np.concatenate(drawn))
    n_visits = y.shape[1]
    columns = {
        "id": sampled.repeat(n_visits) + 1,
        "z": z[sampled].repeat(n_visits).astype(int),
        "y": y[sampled].ravel().astype(int),
    }
    for name, values in x.items():
        columns[name] = np.broadcast_to(values, y.shape)[sampled].ravel()
    return pd.DataFrame(columns), dict(enumerate(cohort.tolist()))
