"""The families of outcome: what each accepts, its link, its population mean and how to draw from it.

Throughout, ``eta`` is the linear predictor, and theta is the vector of the outcome model's parameters that is searched:
the coefficients, the entries of the chapter's L (if there are random effects), and last any noise parameter.
The chapter has only `Binomial`. Each method is explained where `Family` or `Discrete` first declares it.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import expit, log_expit, logsumexp

from nonignorable._data.rows import Rows
from nonignorable._errors import DataError
from nonignorable._inference.predictors import IDENTITY, LOG, LOGIT, Link

_LARGEST_COUNT = 10**7  # beyond it, rounding spoils the standard errors
_NO_DISPERSION = 1e-8  # a search that heads for a dispersion of 0 ends below this
_LARGEST_PREDICTOR = 50  # keeps exp() and its square finite at a wild trial step

# The grid on which a probability is averaged over a normal effect.
_GRID_RADIUS = 9  # SDs, beyond which the normal density is under 1e-17
_GRID_SPACING = 0.6  # at most, both in SDs and on the logit scale. A judgement

# Where a search starts. These are judgements, which affect how long the search takes.
_TYPICAL_LOGIT_SD = 2.2
# A random intercept divides a plain logistic regression's coefficients by about sqrt(1 + (SD / 1.7)^2), because
# expit(a) is close to the normal distribution function at a / 1.7. For the SD above, that is about:
_TYPICAL_ATTENUATION = 1.65
_TYPICAL_LOG_SD = 0.8
_TYPICAL_LOG_SHIFT = 0.3  # about SD^2 / 2, which that SD adds to the log of the mean

_COUNTS_BEYOND_DOUBLE = 10  # sums over a count run this far past twice the largest that was seen. A judgement

ADVICE_ON_HUGE_COUNTS = (
    "If that is a slip or a code for a missing value, correct it or leave the subject out. Counts that truly run so "
    'high are all but continuous: take log(y + 1) as the outcome y, with family="gaussian".'
)


class Noise(NamedTuple):
    """The parameter that sets how far outcomes scatter about their mean."""

    value: float  #: on the user's scale
    derivative: float  #: of the value in its entry of theta, for its standard error. NaN on a boundary, which has none


@dataclass(frozen=True)
class Family:
    """The distribution of an outcome given its linear predictor."""

    title: ClassVar[str]  #: the model's name in a summary, such as "logistic"
    link: ClassVar[Link]
    ratio: ClassVar[str | None]  #: what the exponential of a coefficient is
    #: The name of the parameter that sets how far outcomes scatter about their mean, if there is one. It ends theta.
    noise: ClassVar[str | None] = None

    def noise_value(self, entry: float, unit: float) -> Noise:
        """The noise parameter on the user's scale, or 0 if the family has none.

        ``entry`` is the last entry of theta, which holds the parameter on the scale of the search, such as its log. A
        normal outcome is divided by ``unit`` for the search, and for the other families ``unit`` is 1.
        """
        return Noise(0.0, 0.0)

    def check(self, y: np.ndarray, rows: Rows, outcome: str) -> None:
        """Refuse outcomes that the family cannot have."""
        raise NotImplementedError

    def can_vary(self, totals: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Whether each subject's total could have come from more than one record, given their number of visits.

        If not, the total fixes the record, and the subject's conditional probability f(y | x, s) is 1 whatever beta is.
        """
        return sizes > 1

    def averaged(self, eta: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The link of the mean outcome, when a normal effect with this variance is added to ``eta``."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, eta: np.ndarray, noise: float) -> np.ndarray:
        """Random outcomes, one for each entry of ``eta``. Here ``noise`` is the noise parameter's value."""
        raise NotImplementedError


class Discrete(Family):
    """A family whose outcomes can be listed, and whose random effects need a numerical integral."""

    poisson: ClassVar[bool]  #: true of all counts, negative binomial too. The files in maths/ take it as a flag

    def support(self, largest: float) -> np.ndarray:
        """The values of an outcome that selection depends on, such as y1, given the ``largest`` that was seen.

        The correction's denominator, P(sampled | x), is a sum over these. In a mixed model the last value's
        probability is not integrated, but is 1 minus the others'. So the last count stands for all larger ones too.
        """
        raise NotImplementedError

    # The next three only find where a mixed model's search starts, by a plain regression with no random effects. For
    # negative binomial counts that is a Poisson regression.

    def cumulants(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A(eta), the mean and the variance, where a plain regression's log-likelihood is y eta - A(eta)."""
        raise NotImplementedError

    def rough_intercept(self, mean: float, offset: np.ndarray) -> float:
        """Roughly the intercept that, with this offset and no other term, gives the outcomes this mean."""
        raise NotImplementedError

    def start_from_regression(self, beta: np.ndarray, constant: np.ndarray) -> tuple[np.ndarray, float]:
        """From a plain regression's ``beta``, the coefficients and the SD of a model with a typical random intercept.

        ``constant`` holds the coefficients that add 1 to every row's linear predictor.
        """
        raise NotImplementedError


class Binomial(Discrete):
    """Outcomes of 0 and 1."""

    title = "logistic"
    link = LOGIT
    ratio = "odds ratio"
    poisson = False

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
        # The population's odds are E expit(eta + SD u) over E expit(-eta - SD u), for a standard normal u. Both are
        # sums on one grid, so the density's constant and the spacing cancel.
        # The spacing is halved a whole number of times, so that a small change in the variance seldom changes it.
        largest_sd = np.sqrt(max(1, variance.max(initial=0)))
        spacing = _GRID_SPACING / 2 ** np.ceil(np.log2(largest_sd))
        log_events = log_non_events = -np.inf
        for u in np.arange(-_GRID_RADIUS, _GRID_RADIUS, spacing):  # one node at a time, to save memory
            log_odds = eta + np.sqrt(variance) * u
            log_density = -(u**2) / 2
            log_events = np.logaddexp(log_events, log_expit(log_odds) + log_density)
            log_non_events = np.logaddexp(log_non_events, log_expit(-log_odds) + log_density)
        return np.subtract(log_events, log_non_events)

    def draw(self, rng: np.random.Generator, eta: np.ndarray, noise: float) -> np.ndarray:
        return (rng.random(eta.shape) < expit(eta)).astype(float)

    def support(self, largest: float) -> np.ndarray:
        return np.array([1, 0])  # in this order, the chapter's p(x) is integrated, and 0 gets 1 - p(x)

    def cumulants(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        odds = np.exp(np.minimum(eta, _LARGEST_PREDICTOR))
        return np.log1p(odds), odds / (1 + odds), odds / (1 + odds) ** 2

    def rough_intercept(self, mean: float, offset: np.ndarray) -> float:
        return np.log(mean / (1 - mean)) - offset.mean()

    def start_from_regression(self, beta: np.ndarray, constant: np.ndarray) -> tuple[np.ndarray, float]:
        return _TYPICAL_ATTENUATION * beta, _TYPICAL_LOGIT_SD


class Counts(Discrete):
    """What Poisson and negative binomial outcomes share."""

    link = LOG
    ratio = "rate ratio"
    poisson = True

    def check(self, y: np.ndarray, rows: Rows, outcome: str) -> None:
        remedy = (
            "Give whole numbers from 0 up. For a rate, give the count and add offset(log(exposure)) to the formula. "
            'For a measurement, use family="gaussian".'
        )
        rows.refuse((y < 0) | (y != np.floor(y)), f"The outcome {outcome!r} is not a count", remedy)
        rows.refuse(
            y > _LARGEST_COUNT,
            f"The outcome {outcome!r} is above the limit of {_LARGEST_COUNT:,}",
            ADVICE_ON_HUGE_COUNTS,
        )
        if not y.any():
            raise DataError(f"The outcome {outcome!r} is 0 in every row, so there are no events to compare.")

    def can_vary(self, totals: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return (totals > 0) & (sizes > 1)

    def averaged(self, eta: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return eta + variance / 2  # the log of a lognormal mean

    def draw(self, rng: np.random.Generator, eta: np.ndarray, noise: float) -> np.ndarray:
        mean = np.exp(np.minimum(eta, np.log(_LARGEST_COUNT)))  # capped at the largest count that a fit accepts
        return rng.poisson(mean).astype(float)

    def support(self, largest: float) -> np.ndarray:
        return np.arange(2 * int(largest) + _COUNTS_BEYOND_DOUBLE + 1)

    def cumulants(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mean = np.exp(np.minimum(eta, _LARGEST_PREDICTOR))
        return mean, mean, mean  # for a Poisson count, all three are the same

    def rough_intercept(self, mean: float, offset: np.ndarray) -> float:
        return np.log(mean * len(offset)) - logsumexp(offset)  # the log of total count over total exposure

    def start_from_regression(self, beta: np.ndarray, constant: np.ndarray) -> tuple[np.ndarray, float]:
        return beta - _TYPICAL_LOG_SHIFT * constant, _TYPICAL_LOG_SD


class Poisson(Counts):
    """Counts whose variance, given the random effects, equals their mean."""

    title = "Poisson"


class NegativeBinomial(Counts):
    """Counts whose variance, given the random effects, is mean + dispersion * mean**2.

    The last entry of theta is the square root of the dispersion, so that a search cannot make the dispersion negative.
    """

    title = "negative binomial"
    noise = "dispersion"

    def noise_value(self, entry: float, unit: float) -> Noise:
        dispersion = entry**2
        if dispersion < _NO_DISPERSION:
            return Noise(0.0, derivative=np.nan)
        return Noise(dispersion, derivative=2 * entry)

    def draw(self, rng: np.random.Generator, eta: np.ndarray, noise: float) -> np.ndarray:
        # A Poisson count whose mean is multiplied by a gamma variable, with mean 1 and the dispersion as its variance.
        frailty = rng.gamma(1 / noise, noise, eta.shape) if noise else 1.0
        with np.errstate(divide="ignore"):  # a frailty can round to 0
            return super().draw(rng, eta + np.log(frailty), 0.0)


class Gaussian(Family):
    """Normal measurements. The last entry of theta is the log of their SD."""

    title = "linear"
    link = IDENTITY
    ratio = None
    noise = "sd(error)"

    def noise_value(self, entry: float, unit: float) -> Noise:
        sigma = unit * np.exp(entry)
        return Noise(sigma, derivative=sigma)

    def check(self, y: np.ndarray, rows: Rows, outcome: str) -> None:
        if np.ptp(y) == 0:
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
