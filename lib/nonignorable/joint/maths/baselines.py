r"""Baselines for the model of Xiong, He and Yi (2014): each gives log r0 and its derivatives.

Under proportional odds r0 is the slope of the baseline odds, :math:`(1 - S_0)/S_0`. Under proportional hazards it is
the baseline hazard. ``unit`` is a typical time, which keeps the working parameters ``alpha`` near zero.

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
    """A law built on ``H = exp(alpha[0]) * (t / unit) ** exp(alpha[1])``.

    H is the log-logistic's odds and the Weibull's cumulative hazard. The exponential has no ``alpha[1]``.
    """

    law: str  #: "exponential", "weibull" or "loglogistic"
    odds: bool
    unit: float
    knots = np.empty(0)

    @property
    def names(self) -> list[str]:
        return ["log(alpha1)"] if self.law == "exponential" else ["log(alpha1)", "log(alpha2)"]

    @property
    def has_level(self) -> bool:
        """Whether r0 is the slope of H, so that the baseline can absorb a constant factor."""
        return self.odds == (self.law == "loglogistic")

    def start(self, level: float) -> np.ndarray:
        """The alpha at which H is ``exp(level) * t / unit``."""
        return np.array([level, 0.0][: len(self.names)])

    def clock(self, t: np.ndarray) -> np.ndarray:
        return np.log(t / self.unit)[None]

    def __call__(self, alpha: np.ndarray, clock: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_power = alpha[1] if len(alpha) > 1 else 0.0
        scaled = np.exp(log_power) * clock[0]
        log_r0 = scaled - clock[0] + (alpha[0] + log_power - np.log(self.unit))
        derivatives = np.ones((len(alpha), len(scaled)))
        if not self.has_level:  # the odds are exp(H) - 1, or the cumulative hazard is log(1 + H)
            h = np.exp(alpha[0] + scaled)
            log_r0 += h if self.odds else -np.log1p(h)
            derivatives[0] += h if self.odds else -h / (1 + h)
        if len(alpha) > 1:
            derivatives[1] += derivatives[0] * scaled
        return log_r0, derivatives

    def report(self, alpha: np.ndarray, shift: np.ndarray | float) -> np.ndarray:
        """The paper's parameters, with ``shift`` added to log H. Its alpha1 is a rate only in the log-logistic."""
        log_rate = (alpha[..., :1] + shift) / np.exp(alpha[..., 1:].sum(axis=-1, keepdims=True)) - np.log(self.unit)
        return np.concatenate([log_rate if self.law == "loglogistic" else -log_rate, alpha[..., 1:]], axis=-1)


@dataclass(frozen=True)
class Flexible:
    """Log r0 as steps that change just after each knot, or as a natural cubic spline in log t through the knots.

    Either way ``alpha`` holds values of ``log(r0 * unit)``.
    """

    law: str  #: "steps" or "spline"
    knots: np.ndarray
    unit: float
    origin: float = 0.0  #: added to each time in ``names``, for a clock that does not start at 0
    has_level = True

    @property
    def names(self) -> list[str]:
        if self.law == "spline":
            return [f"log(r0) at {knot + self.origin:.6g}" for knot in self.knots]
        return [f"log(r0) after {knot + self.origin:.6g}" for knot in (0, *self.knots)]

    def start(self, level: float) -> np.ndarray:
        return np.full(len(self.names), level)

    def clock(self, t: np.ndarray) -> np.ndarray:
        if self.law == "steps":
            return (np.searchsorted(self.knots, t) == np.arange(len(self.knots) + 1)[:, None]).astype(float)
        from scipy.interpolate import CubicSpline

        spline = CubicSpline(np.log(self.knots), np.eye(len(self.knots)), axis=1, bc_type="natural")
        inside = np.log(np.clip(t, self.knots[0], self.knots[-1]))
        return np.ascontiguousarray(spline(inside) + spline(inside, 1) * (np.log(t) - inside))

    def __call__(self, alpha: np.ndarray, clock: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return alpha @ clock - np.log(self.unit), clock

    def report(self, alpha: np.ndarray, shift: np.ndarray | float) -> np.ndarray:
        """The values of log r0, with ``shift`` added."""
        return alpha + shift - np.log(self.unit)
