"""Our own design for the models beyond the paper's: a clinic that follows up to three markers for up to ten years."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from nonignorable.joint.maths.likelihood import hermite
from nonignorable.joint.paper.simulate import follow_up, survival_at

VISITS = np.array([0.0, 0.5, 1, 1.5, 2, 3, 4, 5, 6, 7, 8, 9])  #: years after entry
#: Each marker's intercept and slope in turn: their means, standard deviations and correlations.
MEAN = np.array([0.0, 0.15, 0, -0.1, 0, 0.05])
SD = np.array([1.0, 0.2, 1, 0.15, 1, 0.15])
CORRELATION = np.kron([[1, -0.4, 0.3], [-0.4, 1, -0.2], [0.3, -0.2, 1]], [[1, 0.3], [0.3, 1]])
#: The covariance of the markers' errors at one visit.
ERRORS = 0.36 * np.array([[1, -0.4, 0.2], [-0.4, 1, 0], [0.2, 0, 1]])
SHAPE = 1.3  #: of every cause's baseline

_MARKERS = ("y1", "y2", "y3")
_USUAL_SCALE = 8.0  # Years.
_YEARS_FOLLOWED = (4, 10)  # Censoring comes uniformly between these times after entry.
_MISSED = 0.1  # The chance that a marker is not measured, at each visit after the first.
_CANDIDATES = 4  # With late entry, this many are drawn for each subject, so that enough live to enter.
# The true chances are sums over this many steps of time, and over a grid with this many nodes for each effect.
_TIME_STEPS = 200
_NODES_FOR_ONE_MARKER = 21
_NODES_FOR_SEVERAL = 7


@dataclass(frozen=True)
class Clinic:
    """A design. Each cause's baseline odds or cumulative hazard is ``(t / scale) ** SHAPE``.

    >>> import numpy as np
    >>> from nonignorable.joint.paper.clinic import Clinic
    >>> design = Clinic({"death": {"y1": 0.6, "slope(y2)": -1.0, "arm": -0.5}})
    >>> list(design.cohort(np.random.default_rng(1)))
    ['id', 'time', 'y1', 'y2', 'arm', 'entry', 'duration', 'event']
    """

    #: By cause, coefficients under the fit's names: ``y1``, ``slope(y1)``, ``area(y1)``, ``y1:arm`` and ``arm``.
    effects: Mapping[str, Mapping[str, float]]
    link: str = "odds"
    n: int = 300
    scales: Mapping[str, float] = field(default_factory=dict)  #: by cause; 8 years unless given
    latest_entry: float = 0.0  #: entry is uniform up to this time, and only those still free of events enter

    @property
    def markers(self) -> list[str]:
        """The markers that have an effect."""
        return [marker for marker in _MARKERS if any(marker in term for term in self._terms)]

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of their intercepts and slopes."""
        q = 2 * len(self.markers)
        return (CORRELATION * np.outer(SD, SD))[:q, :q]

    @property
    def _terms(self) -> set[str]:
        return set().union(*self.effects.values())

    def log_rates(self, coefficients: np.ndarray, arm: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Causes by subjects by times, from each subject's row of coefficients and row of times."""
        columns = {"arm": arm[:, None]}
        for k, marker in enumerate(self.markers):
            intercept = coefficients[:, 2 * k, None]
            slope = coefficients[:, 2 * k + 1, None]
            columns[marker] = intercept + slope * t
            columns[f"slope({marker})"] = slope
            columns[f"area({marker})"] = intercept * t + slope * t**2 / 2
            columns[f"{marker}:arm"] = columns[marker] * arm[:, None]

        log_shape_of_time = np.log(SHAPE) + (SHAPE - 1) * np.log(t)
        by_cause = []
        for cause, effects in self.effects.items():
            log_r0 = log_shape_of_time - SHAPE * np.log(self.scales.get(cause, _USUAL_SCALE))
            by_cause.append(log_r0 + sum(effect * columns[term] for term, effect in effects.items()))
        return np.array(by_cause)

    def cohort(self, rng: np.random.Generator) -> pd.DataFrame:
        """One data set. After the first visit, each marker is missing at one visit in ten."""
        m = len(self.markers)
        n_drawn = self.n * _CANDIDATES if self.latest_entry else self.n
        arm = rng.integers(2, size=n_drawn)
        entry = self.latest_entry * rng.random(n_drawn)
        coefficients = rng.multivariate_normal(MEAN[: 2 * m], self.covariance, n_drawn, method="cholesky")
        end, event = self._events(rng, coefficients, arm, entry)

        entered = np.flatnonzero(end > entry)[: self.n]
        place, visit = np.nonzero((end - entry)[entered, None] >= VISITS)
        who = entered[place]
        time = entry[who] + VISITS[visit]
        y = coefficients[who, ::2] + coefficients[who, 1::2] * time[:, None]
        y += rng.multivariate_normal(np.zeros(m), ERRORS[:m, :m], len(y), method="cholesky")
        is_missed = (rng.random(y.shape) < _MISSED) & (visit > 0)[:, None]
        y[is_missed] = np.nan

        readings = dict(zip(self.markers, y.T, strict=True))
        constants = {"arm": arm[who], "entry": entry[who], "duration": end[who], "event": event[who]}
        data = pd.DataFrame({"id": place + 1, "time": time, **readings, **constants})
        return data.dropna(subset=self.markers, how="all", ignore_index=True)

    def _events(
        self, rng: np.random.Generator, coefficients: np.ndarray, arm: np.ndarray, entry: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each subject's end of follow-up, and 0 for censoring or else the number of their cause."""

        def log_total_rate(t: np.ndarray) -> np.ndarray:
            by_cause = self.log_rates(coefficients, arm, t)
            return logsumexp(by_cause, axis=0) if len(by_cause) > 1 else by_cause[0]

        cumulative_hazard = rng.exponential(size=len(arm))
        threshold = np.expm1(cumulative_hazard) if self.link == "odds" else cumulative_hazard
        limit = entry + rng.uniform(*_YEARS_FOLLOWED, len(arm))
        end, has_event = follow_up(log_total_rate, threshold, limit)

        # Each cause is chosen in proportion to its rate at the time of the event.
        shares = softmax(self.log_rates(coefficients, arm, end[:, None])[..., 0], axis=0)
        cause = 1 + (rng.random(len(arm)) > shares.cumsum(axis=0)[:-1]).sum(axis=0)
        return end, np.where(has_event, cause, 0)

    def chances(self, until: float, arm: int) -> dict[str, float]:
        """An arm's true chance of no event by ``until``, under ``"survival"``, and of each cause."""
        q = 2 * len(self.markers)
        grid = hermite(_NODES_FOR_ONE_MARKER if len(self.markers) == 1 else _NODES_FOR_SEVERAL, q)
        coefficients = MEAN[:q] + grid.points.T @ np.linalg.cholesky(self.covariance).T

        edges = until * np.linspace(0, 1, _TIME_STEPS + 1) ** 2
        middles = (edges[1:] + edges[:-1]) / 2
        rates = np.exp(self.log_rates(coefficients, np.full(len(coefficients), arm), middles[None]))
        steps = rates * np.diff(edges)  # causes by points by times
        all_causes = steps.sum(axis=0)
        survival = survival_at(all_causes.cumsum(axis=1), self.link)
        lost = -np.diff(survival, prepend=1)
        incidence = (lost * steps / all_causes).sum(axis=2) @ grid.weights
        by_cause = dict(zip(self.effects, incidence.tolist(), strict=True))
        return {"survival": float(survival[:, -1] @ grid.weights), **by_cause}

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of ``fit``, besides the data, for the true model."""
        return {
            "formula": [f"{marker} ~ time" for marker in self.markers],
            "association": {marker: self._association(marker) for marker in self.markers},
            "subject": "id",
            "time": "time",
            "duration": "duration",
            "event": "event",
            "covariates": "arm",
            "entry": "entry",
            "link": self.link,
            "causes": dict(enumerate(self.effects, start=1)) if len(self.effects) > 1 else None,
        }

    def _association(self, marker: str) -> str:
        words = {marker: "value", f"slope({marker})": "slope", f"area({marker})": "area", f"{marker}:arm": "value:arm"}
        return " + ".join(word for term, word in words.items() if term in self._terms)

    @property
    def truth(self) -> dict[str, float]:
        """The true parameters, by their terms in ``tidy()``."""
        truth: dict[str, Any] = {}
        for cause, effects in self.effects.items():
            # The paper's alpha1 is a rate in the log-logistic, and a time in the Weibull.
            log_scale = np.log(self.scales.get(cause, _USUAL_SCALE))
            log_alpha1 = -log_scale if self.link == "odds" else log_scale
            own = {**effects, "log(alpha1)": log_alpha1, "log(alpha2)": np.log(SHAPE)}
            prefix = f"{cause}: " if len(self.effects) > 1 else ""
            truth |= {prefix + term: value for term, value in own.items()}

        coefficients = []
        errors = []
        for marker in self.markers:
            prefix = f"{marker}: " if len(self.markers) > 1 else ""
            coefficients += [prefix + "Intercept", prefix + "time"]
            errors.append(prefix + "error")
        truth |= dict(zip(coefficients, MEAN, strict=False))
        truth |= _entries(coefficients, self.covariance) | _entries(errors, ERRORS)
        return {term: float(value) for term, value in truth.items()}


def _entries(names: list[str], covariance: np.ndarray) -> dict[str, float]:
    """A covariance's lower triangle, under the fit's names."""
    entries: dict[str, float] = {}
    for k, name in enumerate(names):
        entries |= {f"cov({earlier}, {name})": covariance[j, k] for j, earlier in enumerate(names[:k])}
        entries[f"var({name})"] = covariance[k, k]
    return entries
