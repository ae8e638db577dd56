"""One family of synthetic studies, with a switch for each option of the fit and each feature of the data.

It shares no code with `Population`, so that `plan` can be held against it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import root
from scipy.special import expit, softmax

from nonignorable.sampling import Design

TIMES = np.arange(5.0)
DISPERSION = 0.5
RATES = (1.0, 0.2, 1.0)  #: of the strata that are cut on a summary
_COHORT = 20  # times the sample, which is enough for every design here
_SECOND_GROUP = 0.3  # its sampling rates, beside the first group's


@dataclass(frozen=True)
class Model:
    """The true model for one family of outcome."""

    beta: dict[str, float]
    sd: tuple[float, float]  #: of the random intercept, and of the random slope if there is one
    selection: tuple[float, float]  #: the log odds of z = 1 at an outcome of 0, and their slope
    high: float  #: a high outcome is above this
    cuts: dict[str, tuple[float, float]]


_COUNTS = Model(
    beta={"Intercept": 0.0, "t": 0.1, "arm": 0.3, "t:arm": -0.06},
    sd=(0.7, 0.15),
    selection=(-3.0, 0.5),
    high=2.5,
    cuts={"first": (-0.5, 3.5), "mean": (0.55, 3.55), "slope": (-0.45, 0.75)},
)
MODELS = {
    "binomial": Model(
        beta={"Intercept": -2.0, "t": 0.2, "arm": 0.5, "t:arm": -0.15},
        sd=(1.5, 0.4),
        selection=(-3.0, 2.5),
        high=0.5,
        cuts={"first": (-0.5, 0.5), "mean": (-0.5, 0.45), "slope": (-0.15, 0.15)},
    ),
    "poisson": _COUNTS,
    "negative_binomial": _COUNTS,
    "gaussian": Model(
        beta={"Intercept": 0.0, "t": 0.2, "arm": 0.3, "t:arm": -0.1},
        sd=(1.0, 0.3),
        selection=(-2.8, 1.0),
        high=1.2,
        cuts={"first": (-1.5, 1.8), "mean": (-0.9, 1.8), "slope": (-0.3, 0.6)},
    ),
}


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A population, how it is followed, and how it is sampled."""

    family: str = "gaussian"
    #: "none"; z on the first outcome, stated as a "ratio", "cohort" or "prevalence", or with "3 levels"; "z on mean";
    #: or strata: "first cut", "mean cut", "slope cut", and "tails", which takes nobody whose mean is in the middle.
    design: str = "none"
    #: "none", or groups with rates of their own: the "arms", or "sites", which differ in their random effects.
    groups: str = "none"
    slope: float = 0.0  #: the SD of the random slope, as a multiple of the model's
    #: "complete", "irregular" in time, "lost" at random, "dropout" after a high outcome, or "skipped" after a low one.
    visits: str = "complete"
    pull: float = 1.5  #: what such an outcome adds to the log odds of dropping out or skipping
    exposure: bool = False  #: whether there is an offset, ``log(weeks)``
    n: int = 300

    def sample(self, rng: np.random.Generator) -> tuple[pd.DataFrame, Design | None]:
        """About ``n`` subjects, and the design by which they were drawn."""
        size = self.n if self.design == "none" else _COHORT * self.n
        cohort = self._cohort(rng, size)
        level, relative = self._levels(rng, cohort)
        group = {"none": np.zeros(size, dtype=int), "arms": cohort["arm"][:, 0], "sites": cohort["site"][:, 0]}
        rates: np.ndarray = np.outer([1, _SECOND_GROUP], relative)
        rates *= self.n / rates[group[self.groups], level].sum()
        is_sampled = rng.random(size) < rates[group[self.groups], level]

        who, visit = np.nonzero(cohort.pop("seen") & is_sampled[:, None])
        data = pd.DataFrame({name: values[who, visit] for name, values in cohort.items()}).assign(id=who, z=level[who])
        counts = np.zeros(rates.shape, dtype=int)
        np.add.at(counts, (group[self.groups], level), 1)
        return data, self._design(rates, counts)

    def planned_design(self) -> Design | None:
        """The design before any cohort has been seen, which must be stated by rates and not by counts."""
        rates = np.outer([1, _SECOND_GROUP], self._rates())
        return self._design(rates, counts=rates)

    def marginal_truth(self) -> dict[str, float]:
        """What a logistic regression on the whole population's binary outcomes would give."""
        model = MODELS[self.family]
        t, arm, weeks = (each.ravel() for each in np.meshgrid(TIMES, [0, 1], [1, 2] if self.exposure else [1]))
        x = np.column_stack([np.ones(len(t)), t, arm, t * arm])
        beta = np.array(list(model.beta.values()))
        u = np.linspace(-8, 8, 161)
        sd = np.hypot(model.sd[0], self.slope * model.sd[1] * t)
        mean = expit((x @ beta + np.log(weeks))[:, None] + sd[:, None] * u) @ softmax(-(u**2) / 2)
        found = root(lambda b: (mean - expit(x @ b + np.log(weeks))) @ x, beta)
        return dict(zip(model.beta, found.x, strict=True))

    def _cohort(self, rng: np.random.Generator, size: int) -> dict[str, np.ndarray]:
        """Each column, by subject and visit."""
        model = MODELS[self.family]
        shape = size, len(TIMES)
        t = TIMES + (self.visits == "irregular") * (TIMES > 0) * rng.uniform(-0.4, 0.4, shape).round(1)
        arm = rng.integers(2, size=(size, 1))
        weeks = rng.integers(1, 2 + self.exposure, shape)
        level, trend, chance = rng.normal(size=(3, size, 1))
        site = 1 * (level + trend + 2 * chance > 0)

        beta = model.beta
        eta = beta["Intercept"] + beta["t"] * t + beta["arm"] * arm + beta["t:arm"] * t * arm + np.log(weeks)
        eta += model.sd[0] * level + self.slope * model.sd[1] * trend * t
        if self.family == "binomial":
            y = 1.0 * (rng.random(shape) < expit(eta))
        elif self.family == "gaussian":
            y = eta + rng.normal(size=shape)
        else:
            frailty = rng.gamma(1 / DISPERSION, DISPERSION, shape) if self.family == "negative_binomial" else 1
            y = 1.0 * rng.poisson(frailty * np.exp(eta))
        columns = {"t": t, "arm": arm, "site": site, "weeks": weeks, "y": y, "seen": self._seen(rng, y > model.high)}
        return {name: np.broadcast_to(values, shape) for name, values in columns.items()}

    def _seen(self, rng: np.random.Generator, is_high: np.ndarray) -> np.ndarray:
        """Everyone comes twice. Each later visit may depend on the last outcome that was seen."""
        seen = np.ones(is_high.shape, dtype=bool)
        was_high = is_high[:, 1]
        for visit in range(2, len(TIMES)):
            draw = rng.random(len(seen))
            if self.visits in ("lost", "dropout"):
                log_odds = -2.2 + self.pull * (was_high if self.visits == "dropout" else 0.3)
                seen[:, visit] = seen[:, visit - 1] & (draw > expit(log_odds))
            elif self.visits == "skipped":
                seen[:, visit] = draw > expit(-2.2 + self.pull * ~was_high)
            was_high = np.where(seen[:, visit], is_high[:, visit], was_high)
        return seen

    def _summary(self) -> str:
        """What selection reads."""
        summaries = {"mean cut": "mean", "tails": "mean", "z on mean": "mean", "slope cut": "slope"}
        return summaries.get(self.design, "first")

    def _is_cut(self) -> bool:
        return self.design.endswith("cut") or self.design == "tails"

    def _rates(self) -> tuple[float, ...]:
        if self._is_cut():
            return (1.0, 0.0, 1.0) if self.design == "tails" else RATES
        return {"none": (1.0,), "3 levels": (0.15, 0.5, 1.0)}.get(self.design, (0.15, 1.0))

    def _levels(self, rng: np.random.Generator, cohort: dict[str, np.ndarray]) -> tuple[np.ndarray, tuple[float, ...]]:
        """Each subject's stratum, from the visits that were seen, and the strata's relative rates."""
        model = MODELS[self.family]
        y, seen = cohort["y"], cohort["seen"]
        t = cohort["t"] - np.average(cohort["t"], axis=1, weights=seen)[:, None]
        summary = {
            "first": y[:, 0],
            "mean": np.average(y, axis=1, weights=seen),
            "slope": (seen * t * y).sum(axis=1) / (seen * t**2).sum(axis=1),
        }[self._summary()]
        rates = self._rates()
        if self._is_cut():
            return np.searchsorted(model.cuts[self._summary()], summary.round(9)), rates
        log_odds = model.selection[0] + model.selection[1] * summary
        logits = np.column_stack([0 * log_odds, log_odds, 1.2 * log_odds][: len(rates)])
        return (logits + rng.gumbel(size=logits.shape)).argmax(axis=1), rates

    def _design(self, rates: np.ndarray, counts: np.ndarray) -> Design | None:
        if self.design == "none":
            return None
        by = {"none": None, "arms": "arm", "sites": "site"}[self.groups]

        def by_group(values: list[Any]) -> Any:
            return dict(enumerate(values)) if by else values[0]

        if self._is_cut():
            cuts = MODELS[self.family].cuts[self._summary()]
            return Design.from_cuts(f"{self._summary()}(y)", cuts, by_group(rates.tolist()), by=by)
        if self.design == "prevalence":
            return Design("z", by=by, prevalence=by_group([row[1] / max(row.sum(), 1) for row in counts]))
        if self.design == "cohort":
            return Design("z", by=by, cohort=by_group([dict(enumerate(row)) for row in counts.tolist()]))
        ratio = by_group([dict(enumerate(row)) for row in rates.tolist()])
        return Design("z", by=by, ratio=ratio, model=f"{self._summary()}(y)")
