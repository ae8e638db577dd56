"""The families of outcome: what each accepts, its link, its population mean and how to draw from it."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import expit, log_expit, logsumexp

from nonignorable._data.rows import Rows
from nonignorable._errors import DataError
from nonignorable._inference.predictors import IDENTITY, LOG, LOGIT, Link

_LARGEST_COUNT = 10**7  # beyond it, rounding spoils the standard errors
_NO_DISPERSION = 1e-8  # a search that heads for a dispersion of 0 ends below this


@dataclass(frozen=True)
class Family:
    """The distribution of an outcome given its linear predictor."""

    title: ClassVar[str]
    link: ClassVar[Link]
    ratio: ClassVar[str | None]  #: what the exponential of a coefficient is
    #: The name of the parameter that sets how far outcomes scatter about their mean, if there is one. It ends theta.
    noise: ClassVar[str | None] = None

    def noise_value(self, entry: float, unit: float) -> tuple[float, float]:
        """That parameter on the user's scale, and its derivative in its entry of theta, which is NaN on a boundary."""
        return 0.0, 0.0

    def check(self, y: np.ndarray, rows: Rows, outcome: str) -> None:
        """Refuse outcomes that the family cannot have."""
        raise NotImplementedError

    def can_vary(self, totals: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Whether each subject's total leaves their outcomes open."""
        return sizes > 1

    def averaged(self, eta: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The link of the mean outcome, when a normal effect with this variance is added to ``eta``."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, eta: np.ndarray, noise: float) -> np.ndarray:
        """Outcomes, given the value of the `noise` parameter."""
        raise NotImplementedError


class Discrete(Family):
    """A family whose outcomes can be listed, and whose random effects need a numerical integral."""

    poisson: ClassVar[bool]  #: whether the outcomes are counts, as the compiled mathematics asks

    def support(self, largest: float) -> np.ndarray:
        """The values to sum over, given the largest seen. The last takes whatever probability is left."""
        raise NotImplementedError

    def cumulants(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log of the normalising constant, the mean and the variance."""
        raise NotImplementedError

    def level(self, mean: float, offset: np.ndarray) -> float:
        """About the intercept that gives this mean."""
        raise NotImplementedError

    def typical(self, beta: np.ndarray, constant: np.ndarray) -> tuple[np.ndarray, float]:
        """From a plain regression to the coefficients and SD of a model with a typical random intercept."""
        raise NotImplementedError


class Binomial(Discrete):
    title, link, ratio, poisson = "logistic", LOGIT, "odds ratio", False

    def check(self, y: np.ndarray, rows: Rows, outcome: str) -> None:
        remedy = (
            'Recode it, or use family="poisson" for counts and family="gaussian" for measurements. '
            "Give successes out of trials as one row of 0 or 1 per trial."
        )
        rows.refuse((y != 0) & (y != 1), f"The outcome {outcome!r} is not 0 or 1", remedy)
        if y.all() or not y.any():
            raise DataError(f"The outcome {outcome!r} is {y[0]:g} in every row, so there are no events to compare.")

    def can_vary(self, totals: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return (totals > 0) & (totals < sizes)

    def averaged(self, eta: np.ndarray, variance: np.ndarray) -> np.ndarray:
        step = 0.6 / 2 ** np.ceil(np.log2(max(1, variance.max(initial=0))) / 2)  # under 0.6 on the logit scale
        u, events, others = np.arange(-9, 9, step), -np.inf, -np.inf
        for node in u:  # one at a time, to hold no more in memory than the answer
            moved = eta + np.sqrt(variance) * node
            events = np.logaddexp(events, log_expit(moved) - node**2 / 2)
            others = np.logaddexp(others, log_expit(-moved) - node**2 / 2)
        return np.subtract(events, others)

    def draw(self, rng: np.random.Generator, eta: np.ndarray, noise: float) -> np.ndarray:
        return 1.0 * (rng.random(eta.shape) < expit(eta))

    def support(self, largest: float) -> np.ndarray:
        return np.array([1, 0])

    def cumulants(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        e = np.exp(np.minimum(eta, 50))
        return np.log1p(e), e / (1 + e), e / (1 + e) ** 2

    def level(self, mean: float, offset: np.ndarray) -> float:
        return np.log(mean / (1 - mean)) - offset.mean()

    def typical(self, beta: np.ndarray, constant: np.ndarray) -> tuple[np.ndarray, float]:
        return 1.65 * beta, 2.2


class Counts(Discrete):
    link = LOG
    ratio = "rate ratio"
    poisson = True

    def check(self, y: np.ndarray, rows: Rows, outcome: str) -> None:
        remedy = (
            "Give whole numbers from 0 up. For a rate, give the count and add offset(log(exposure)) to the formula. "
            'For a measurement, use family="gaussian".'
        )
        rows.refuse((y < 0) | (y != np.floor(y)), f"The outcome {outcome!r} is not a count", remedy)
        rows.refuse(y > _LARGEST_COUNT, f"The outcome {outcome!r} is above the limit of {_LARGEST_COUNT:,}", HUGE)
        if not y.any():
            raise DataError(f"The outcome {outcome!r} is 0 in every row, so there are no events to compare.")

    def can_vary(self, totals: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return (totals > 0) & (sizes > 1)

    def averaged(self, eta: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return eta + variance / 2

    def draw(self, rng: np.random.Generator, eta: np.ndarray, noise: float) -> np.ndarray:
        return 1.0 * rng.poisson(np.exp(np.minimum(eta, np.log(_LARGEST_COUNT))))

    def support(self, largest: float) -> np.ndarray:
        return np.arange(2 * int(largest) + 11)

    def cumulants(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        e = np.exp(np.minimum(eta, 50))
        return e, e, e

    def level(self, mean: float, offset: np.ndarray) -> float:
        return np.log(mean * len(offset)) - logsumexp(offset)

    def typical(self, beta: np.ndarray, constant: np.ndarray) -> tuple[np.ndarray, float]:
        return beta - 0.3 * constant, 0.8


class Poisson(Counts):
    title = "Poisson"


class NegativeBinomial(Counts):
    """Counts whose variance, given the random effects, is mean + dispersion * mean**2."""

    title = "negative binomial"
    noise = "dispersion"

    def noise_value(self, entry: float, unit: float) -> tuple[float, float]:
        return (0.0, np.nan) if entry**2 < _NO_DISPERSION else (entry**2, 2 * entry)

    def draw(self, rng: np.random.Generator, eta: np.ndarray, noise: float) -> np.ndarray:
        frailty = rng.gamma(1 / noise, noise, eta.shape) if noise else 1.0
        with np.errstate(divide="ignore"):  # a frailty can round to 0
            return super().draw(rng, eta + np.log(frailty), 0.0)


class Gaussian(Family):
    title, link, ratio = "linear", IDENTITY, None
    noise = "sd(error)"

    def noise_value(self, entry: float, unit: float) -> tuple[float, float]:
        sigma = unit * np.exp(entry)
        return sigma, sigma

    def check(self, y: np.ndarray, rows: Rows, outcome: str) -> None:
        if not np.ptp(y):
            raise DataError(f"The outcome {outcome!r} is {y[0]:g} in every row, so there is nothing to explain.")

    def averaged(self, eta: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return eta

    def draw(self, rng: np.random.Generator, eta: np.ndarray, noise: float) -> np.ndarray:
        return eta + noise * rng.normal(size=eta.shape)


FAMILIES: dict[str, Family] = {
    "binomial": Binomial(),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "gaussian": Gaussian(),
}
HUGE = (
    "If that is a slip or a code for a missing value, correct it or leave the subject out. Counts that truly run so "
    'high are all but continuous: take log(y + 1) as the outcome y, with family="gaussian".'
)
