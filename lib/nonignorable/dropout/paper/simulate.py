"""The simulation design of Yuan and Yin (2010), section 3, with switches that break its assumptions."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

#: The paper's 14 visits.
TIMES = (np.arange(1, 15) - 7.5) / 4.18
INTERCEPT = 2.0
SLOPE = 4.0
_INTERCEPT_SD = 2.0
#: The intercept and slope of the log odds of a gap, and then of a dropout.
INFORMATIVE = (-6.0, 1.0, -8.9, 1.5)
#: The same for the paper's ignorable design, in which the odds are constant.
IGNORABLE = (-2.4, 0.0, -2.8, 0.0)
#: The first component's share, the two means, and their common standard deviation.
MIXTURES = {"skewed": (0.7, 1.3, -3.033, 1.6), "bimodal": (0.45, -2.0, 1.636, 1.5)}


class Trial(NamedTuple):
    """One simulated trial. Tables are subjects by visits."""

    complete: np.ndarray  #: the outcomes before deletion
    seen: np.ndarray  #: whether each visit was attended
    dropout: np.ndarray  #: the visit at which each subject left, from 0; the number of visits for one who stayed
    b: np.ndarray  #: the true random intercepts and slopes

    def frame(self) -> pd.DataFrame:
        """A row per scheduled visit: ``id, time, y``, and the usually unknown ``dropped_at`` and ``complete``."""
        n, visits = self.seen.shape
        columns = {"id": np.repeat(np.arange(1, n + 1), visits), "time": np.tile(TIMES, n)}
        columns["y"] = np.where(self.seen, self.complete, np.nan).ravel()
        columns["dropped_at"] = np.repeat(np.append(TIMES, np.nan)[self.dropout], visits)
        return pd.DataFrame({**columns, "complete": self.complete.ravel()})


def trial(
    rng: np.random.Generator,
    n: int = 200,
    errors: str = "normal",
    slopes: str = "normal",
    gamma: Any = INFORMATIVE,
    driver: str = "slope",
    after_gap: str = "free",
    bend: float = 0.0,
) -> Trial:
    """Draw a trial from the paper's equation 5.

    ``driver`` is what the log odds depend on: the whole ``"slope"``, or ``"b1"`` alone as printed, or, to break the
    model, the visit's own ``"error"``. ``bend`` adds that multiple of the squared time, less its mean, which leaves
    the best line through the complete data unchanged.
    """
    b = np.array([rng.normal(0, _INTERCEPT_SD, n), _slopes(rng, slopes, n)])
    shape = (n, len(TIMES))
    draw: dict[str, Any] = {
        "normal": rng.standard_normal,
        "t3": lambda s: rng.standard_t(3, s),
        "chi2": lambda s: rng.chisquare(3, s),
    }
    noise = draw[errors](shape)
    b0, b1 = b[:, :, None]
    complete = INTERCEPT + b0 + (SLOPE + b1) * TIMES + bend * (TIMES**2 - np.mean(TIMES**2)) + noise

    drivers = {"slope": SLOPE + b1, "b1": b1, "error": SLOPE + noise}
    cause = np.broadcast_to(drivers[driver], shape)
    gap_intercept, gap_slope, dropout_intercept, dropout_slope = gamma
    seen, dropout = attend(rng, gap_intercept + gap_slope * cause, dropout_intercept + dropout_slope * cause, after_gap)
    return Trial(complete, seen, dropout, b)


def attend(
    rng: np.random.Generator, gap: np.ndarray, dropout: np.ndarray, after_gap: str
) -> tuple[np.ndarray, np.ndarray]:
    """Which visits are attended and when each subject leaves, from the two log odds at each visit."""
    n, visits = gap.shape
    misses = rng.random(gap.shape) < special.expit(gap)
    leaves = rng.random(gap.shape) < special.expit(dropout - np.logaddexp(0, gap))
    misses[:, 0] = leaves[:, 0] = False
    if after_gap not in ("renormalise", "free"):
        raise ValueError(f'after_gap must be "renormalise" or "free", not {after_gap!r}.')
    if after_gap == "renormalise":
        leaves[:, 1:] &= ~misses[:, :-1]
    left = np.column_stack([leaves, np.ones(n)]).argmax(axis=1)  # one who stays leaves after the last visit
    return ~misses & (np.arange(visits) < left[:, None]), left


def truth(tau: float, errors: str = "normal", slopes: str = "normal") -> dict[str, float]:
    """The true coefficients at a quantile, and the variances of the random effects."""
    quantile = {"normal": special.ndtri(tau), "t3": special.stdtrit(3, tau), "chi2": special.chdtri(3, 1 - tau)}
    variances = {"normal": 2.0, "t3": 6.0}
    for name, (share, first, second, sd) in MIXTURES.items():
        variances[name] = sd**2 + share * (1 - share) * (first - second) ** 2
    intercept = INTERCEPT + float(quantile[errors])
    return {"Intercept": intercept, "time": SLOPE, "var(Intercept)": _INTERCEPT_SD**2, "var(time)": variances[slopes]}


def _slopes(rng: np.random.Generator, distribution: str, n: int) -> np.ndarray:
    """The random slopes, which have mean 0."""
    if distribution == "normal":
        return np.sqrt(2) * rng.standard_normal(n)
    if distribution == "t3":
        return np.sqrt(2) * rng.standard_t(3, n)
    share, first_mean, second_mean, sd = MIXTURES[distribution]
    return rng.normal(np.where(rng.random(n) < share, first_mean, second_mean), sd)
