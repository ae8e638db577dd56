"""The data-generating designs of Xiong, He and Yi (2014), section 4, and our variations on them."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtr

#: The true effect of the marker.
BETA_X = -float(np.log(2))
#: The true effect of the binary covariate.
BETA_Z = 0.5
#: The true mean intercept and slope.
MEAN = np.array([4.173, -0.103])
#: Their true covariance.
COVARIANCE = np.array([[1.24, -0.0114], [-0.0114, 0.0003]])
#: The times of the visits.
WEEKS = np.array([0.0, 2, 4, 8, 16, 24, 32, 40, 56, 64, 72, 80])
_GUMBEL_LOCATION = 30  # Weeks. The paper gives neither this nor the scale, so both are ours.
_GUMBEL_SCALE = 9
_MOST_GUMBEL_SCORE = 10  # It keeps the inner exponential finite, and is reached long after everyone has died.


def _gumbel_log_r0(t: np.ndarray) -> np.ndarray:
    """The log of the slope of the odds exp(exp(score)) - 1."""
    score = (t - _GUMBEL_LOCATION) / _GUMBEL_SCALE
    return score - np.log(_GUMBEL_SCALE) + np.exp(np.minimum(score, _MOST_GUMBEL_SCORE))


#: The log of the slope of the baseline odds. The first two have the paper's parameters, as in `_ALPHA`.
LOG_R0: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "exponential": lambda t: t / 30 - np.log(30),
    "loglogistic": lambda t: np.log(2 * 0.05**2 * t),
    "gumbel": _gumbel_log_r0,
}
_ALPHA: dict[str, list[float]] = {"exponential": [30], "loglogistic": [0.05, 2], "gumbel": []}
_MISSED = 0.1  # The chance of missing each visit after the first.
_DIP_WEEKS = 4  # The time scale of the early fall that ``dip`` adds.
# An event time is found by halving its interval, to about ten digits. Each step integrates the rate by Gauss-Legendre.
_HALVINGS = 32
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_MOST_LOG_RATE = 300  # Keeps exp finite.


def truth(baseline: str, error_variance: float = 0.6) -> dict[str, float]:
    """The true parameters, under the names that the published tables use."""
    alpha = {f"log alpha{number}": np.log(value) for number, value in enumerate(_ALPHA[baseline], start=1)}
    return {
        "beta_x": BETA_X,
        "beta_z": BETA_Z,
        **alpha,
        "mu1": MEAN[0],
        "mu2": MEAN[1],
        "sigma11": COVARIANCE[0, 0],
        "sigma12": COVARIANCE[0, 1],
        "sigma22": COVARIANCE[1, 1],
        "sigma2_e": error_variance,
    }


def survival_at(integral: np.ndarray, link: str) -> np.ndarray:
    """The chance of no event, when the rate has this integral."""
    return 1 / (1 + integral) if link == "odds" else np.exp(-integral)


def threshold_at(survival: np.ndarray, link: str) -> np.ndarray:
    """The integral at which survival has fallen so far. For uniform ``survival``, the event comes there."""
    return 1 / survival - 1 if link == "odds" else -np.log(survival)


def correlated_exponential(event_score: np.ndarray, noise: np.ndarray, correlation: float) -> np.ndarray:
    """Unit exponentials, tied to ``event_score`` by a Gaussian copula. Both arrays are independent standard normals."""
    score = correlation * event_score + np.sqrt(1 - correlation**2) * noise
    return -np.log(ndtr(-score))


def follow_up(
    log_rate: Callable[[np.ndarray], np.ndarray], threshold: np.ndarray, limit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """When each subject's integrated rate reaches its threshold, or else the limit; and whether it did.

    ``log_rate`` takes times as subjects by nodes. The integral may stay under the threshold for ever.
    """
    u = (_NODES + 1) / 2  # The integral up to t is taken over the times t * u ** 2, which crowd towards 0.

    def integral(t: np.ndarray) -> np.ndarray:
        rate = np.exp(np.minimum(log_rate(t[:, None] * u**2), _MOST_LOG_RATE))
        return t * (rate @ (u * _WEIGHTS))

    low = np.zeros(len(limit))
    high = limit
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_reached = integral(middle) >= threshold
        low = np.where(is_reached, low, middle)
        high = np.where(is_reached, middle, high)
    return high, high < limit


def cohort(
    rng: np.random.Generator,
    n: int = 200,
    baseline: str = "loglogistic",
    censoring: float = 110.0,
    error_variance: float = 0.6,
    *,
    link: str = "odds",
    skewed: bool = False,
    dip: float = 0.0,
    leaving: float = 0.0,
    beta_x: float = BETA_X,
) -> pd.DataFrame:
    """One data set, with the columns ``id, time, marker, duration, event, z1``. ``censoring`` is a mean time.

    The rest break an assumption. ``link="hazards"`` makes the rate a hazard. ``skewed`` draws the intercept from a
    shifted exponential distribution. ``dip`` is an early fall in the marker, over some four weeks. ``leaving`` ties the
    censoring time to that of the event, as the correlation of a Gaussian copula. ``beta_x`` is the marker's effect.
    """
    z1 = rng.integers(2, size=n)
    intercept_score, slope_score, event_score, censoring_noise = rng.normal(size=(4, n))
    if skewed:
        intercept_score = -np.log(ndtr(-intercept_score)) - 1
    intercept, slope = MEAN[:, None] + np.linalg.cholesky(COVARIANCE) @ np.array([intercept_score, slope_score])

    def marker(t: np.ndarray) -> np.ndarray:
        line = intercept[:, None] + slope[:, None] * t
        return line + dip * np.expm1(-t / _DIP_WEEKS) if dip else line

    def log_rate(t: np.ndarray) -> np.ndarray:
        return LOG_R0[baseline](t) + beta_x * marker(t) + BETA_Z * z1[:, None]

    limit = censoring * correlated_exponential(event_score, censoring_noise, leaving)
    duration, event = follow_up(log_rate, threshold_at(ndtr(-event_score), link), limit)

    attends = (rng.random((n, len(WEEKS))) > _MISSED) | (WEEKS == 0)
    is_seen = attends & (duration[:, None] >= WEEKS)
    measured = marker(WEEKS) + np.sqrt(error_variance) * rng.normal(size=is_seen.shape)
    who, visit = np.nonzero(is_seen)
    return pd.DataFrame(
        {
            "id": who + 1,
            "time": WEEKS[visit],
            "marker": measured[is_seen],
            "duration": duration[who],
            "event": event[who].astype(int),
            "z1": z1[who],
        }
    )
