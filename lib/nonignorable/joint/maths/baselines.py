r"""Baselines for the model of Xiong, He and Yi (2014): each gives log r0 and its derivatives.

Under proportional odds r0 is the slope of the baseline odds, :math:`(1 - S_0)/S_0`. Under proportional hazards it is
the baseline hazard. ``unit`` is a typical time, which keeps the working parameters ``alpha`` near zero. These are what
the search moves. They are not the chapter's alpha1 and alpha2, whose logs `Parametric.report` gives.

The two classes are used alike. ``clock`` works out, once, the functions of time that do not depend on alpha. Calling
the baseline on those gives log r0, at each step of the search. ``start`` gives the search its first alpha, and
``report`` turns its last into the numbers that ``names`` labels. A fit may centre its markers and covariates. The
``shift`` of ``report`` is the log of the factor that carries the baseline back to where they are all 0.

This file runs alone, with NumPy and SciPy. MIT licence, copyright 2026 The nonignorable developers.

The log-logistic odds (t / 20) ** 2 have the slope 0.05 at t = 10, and the paper's parameters 0.05 and 2.

>>> baseline, alpha = Parametric("loglogistic", odds=True, unit=20.0), np.array([0.0, np.log(2)])
>>> log_r0, derivatives = baseline(alpha, baseline.clock(np.array([10.0])))
>>> np.exp(log_r0).round(6).tolist(), np.exp(baseline.report(alpha, 0.0)).round(6).tolist()
([0.05], [0.05, 2.0])
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Parametric:
    """A distribution built on ``H = exp(alpha[0]) * (t / unit) ** exp(alpha[1])``.

    H is the log-logistic's odds and the Weibull's cumulative hazard. The power ``exp(alpha[1])`` is the *shape*, and
    is the chapter's alpha2. The exponential is the Weibull of shape 1, and has no ``alpha[1]``.
    """

    form: str  #: the distribution: "exponential", "weibull" or "loglogistic"
    odds: bool  #: whether the link is proportional odds
    unit: float
    knots = np.empty(0)  # It has no knots, but a caller may ask either class for them.

    @property
    def names(self) -> list[str]:
        """The names of the reported parameters."""
        return ["log(alpha1)"] if self.form == "exponential" else ["log(alpha1)", "log(alpha2)"]

    @property
    def has_level(self) -> bool:
        """Whether r0 is the slope of H, so that alpha[0] can absorb a constant factor, as an intercept does.

        That holds for the log-logistic under the odds link, and for the other two under the hazards link.
        """
        return self.odds == (self.form == "loglogistic")

    def start(self, level: float) -> np.ndarray:
        """The alpha at which H is ``exp(level) * t / unit``."""
        alpha = np.zeros(len(self.names))
        alpha[0] = level
        return alpha

    def clock(self, t: np.ndarray) -> np.ndarray:
        """The function of the times that `__call__` takes, as one row. It is the same for every alpha."""
        return np.log(t / self.unit)[None]

    def __call__(self, alpha: np.ndarray, clock: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Log r0 at each time, and its derivatives as alpha by times."""
        has_shape = len(alpha) > 1
        log_shape = alpha[1] if has_shape else 0.0
        log_time = clock[0]
        log_power = np.exp(log_shape) * log_time  # log H is alpha[0] plus this.

        # First take r0 to be the slope of H, which is H * shape / t. Its log has the derivative 1 in alpha[0].
        log_r0 = log_power - log_time + (alpha[0] + log_shape - np.log(self.unit))
        derivatives = np.ones((len(alpha), len(log_time)))
        if not self.has_level:  # The link needs the slope of a function of H, so the chain rule adds a factor.
            h = np.exp(alpha[0] + log_power)
            if self.odds:  # H is a cumulative hazard, and the odds are exp(H) - 1. The factor is exp(H).
                log_r0 += h
                derivatives[0] += h
            else:  # H is the odds, and the cumulative hazard is log(1 + H). The factor is 1 / (1 + H).
                log_r0 -= np.log1p(h)
                derivatives[0] -= h / (1 + h)
        if has_shape:
            # alpha[1] enters as log_shape, which gives the 1 that is there already. It also enters through log H, whose
            # derivative in it is log_power. The derivative of log r0 in log H is the same as that in alpha[0].
            derivatives[1] += derivatives[0] * log_power
        return log_r0, derivatives

    def report(self, alpha: np.ndarray, shift: np.ndarray | float) -> np.ndarray:
        """The logs of the paper's parameters, with ``shift`` added to log H. ``alpha`` may have several rows.

        The paper's alpha1 is a rate in the log-logistic, H = (alpha1 * t) ** alpha2. In the others it is a time, and
        H = (t / alpha1) ** alpha2.
        """
        log_shape = alpha[..., 1:]
        shape = 1.0 if self.form == "exponential" else np.exp(log_shape)
        log_rate = (alpha[..., :1] + shift) / shape - np.log(self.unit)
        log_alpha1 = log_rate if self.form == "loglogistic" else -log_rate
        return np.concatenate([log_alpha1, log_shape], axis=-1)


@dataclass(frozen=True)
class Flexible:
    """Log r0 as steps that change just after each knot, or as a natural cubic spline in log t through the knots.

    Either way ``alpha`` holds values of ``log(r0 * unit)``: one for each step, or one at each knot.
    """

    form: str  #: "steps" or "spline"
    knots: np.ndarray
    unit: float
    origin: float = 0.0  #: the user's time at t = 0. It is added to each time in ``names``
    has_level = True  # Adding a constant to every alpha multiplies r0 by a constant, as an intercept does.

    @property
    def names(self) -> list[str]:
        """The names of the reported parameters."""
        if self.form == "spline":
            return [f"log(r0) at {knot + self.origin:.6g}" for knot in self.knots]
        return [f"log(r0) after {knot + self.origin:.6g}" for knot in (0, *self.knots)]

    def start(self, level: float) -> np.ndarray:
        """The alpha at which r0 is the constant ``exp(level) / unit``."""
        return np.full(len(self.names), level)

    def clock(self, t: np.ndarray) -> np.ndarray:
        """Basis functions by times. Each function is multiplied by its entry of alpha."""
        if self.form == "steps":
            step = np.searchsorted(self.knots, t)  # The number of knots strictly before each time.
            every_step = np.arange(len(self.knots) + 1)
            return (step == every_step[:, None]).astype(float)
        from scipy.interpolate import CubicSpline  # It is slow to import, and most fits do not need it.

        # Each basis function is 1 at its own knot and 0 at the others. Beyond the knots it goes on as a straight line.
        spline = CubicSpline(np.log(self.knots), np.eye(len(self.knots)), axis=1, bc_type="natural")
        inside = np.log(np.clip(t, self.knots[0], self.knots[-1]))
        beyond = np.log(t) - inside
        slope = spline(inside, nu=1)
        return np.ascontiguousarray(spline(inside) + slope * beyond)

    def __call__(self, alpha: np.ndarray, clock: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Log r0 at each time, and its derivatives as alpha by times."""
        return alpha @ clock - np.log(self.unit), clock

    def report(self, alpha: np.ndarray, shift: np.ndarray | float) -> np.ndarray:
        """The values of log r0, with ``shift`` added."""
        return alpha + shift - np.log(self.unit)
