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

# Every number in this file is our own choice.
TIMES = np.arange(5.0)
DISPERSION = 0.5  #: of negative binomial counts
RATES = (1.0, 0.2, 1.0)  #: of the strata that are cut on a summary
_COHORT = 20  # times the sample, which is enough for every design here
_SECOND_GROUP = 0.3  # its sampling rates, beside the first group's
_LARGEST_SHIFT = 0.4  # of an irregular visit from its scheduled time
_LOG_ODDS_OF_MISSING = -2.2  # a visit, before any pull: a chance of about a tenth
_SHARE_OF_PULL_IF_LOST = 0.3  # given to everybody alike, so that about as many are lost as would drop out
_THIRD_LEVEL = 1.2  # the log odds of a third level of z, as a multiple of the second's
_DECIMALS = 9  # a summary is rounded to these before it is cut, so that one on a cut is in the stratum below


@dataclass(frozen=True)
class Model:
    """The true model for one family of outcome."""

    beta: dict[str, float]
    sd: tuple[float, float]  #: of the random intercept, and of the random slope if there is one
    selection: tuple[float, float]  #: the log odds of z = 1 at an outcome of 0, and their slope
    high: float  #: a high outcome is above this
    cuts: dict[str, tuple[float, float]]  #: for each summary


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
        level = self._levels(rng, cohort)
        group = np.zeros(size, dtype=int) if self._by() is None else cohort[str(self._by())][:, 0]
        rates = self._relative_rates()
        rates *= self.n / rates[group, level].sum()
        is_sampled = rng.random(size) < rates[group, level]

        subject, visit = np.nonzero(cohort.pop("seen") & is_sampled[:, None])
        columns = {name: values[subject, visit] for name, values in cohort.items()}
        data = pd.DataFrame(columns).assign(id=subject, z=level[subject])
        counts = np.zeros(rates.shape, dtype=int)
        np.add.at(counts, (group, level), 1)
        return data, self._design(rates, counts)

    def planned_design(self) -> Design | None:
        """The design before any cohort has been seen, which must be stated by rates and not by counts."""
        rates = self._relative_rates()
        return self._design(rates, counts=rates)

    def marginal_truth(self) -> dict[str, float]:
        """What a logistic regression on the whole population's binary outcomes would give."""
        model = MODELS[self.family]
        grid = np.meshgrid(TIMES, [0, 1], [1, 2] if self.exposure else [1])
        t, arm, weeks = (axis.ravel() for axis in grid)
        x = np.column_stack([np.ones(len(t)), t, arm, t * arm])
        beta = np.array(list(model.beta.values()))

        # The prevalence in each cell of the grid, averaged over the random effects.
        u = np.linspace(-8, 8, 161)
        sd = np.hypot(model.sd[0], self.slope * model.sd[1] * t)
        eta = x @ beta + np.log(weeks)
        prevalence = expit(eta[:, None] + sd[:, None] * u) @ softmax(-(u**2) / 2)

        def score(coefficients: np.ndarray) -> np.ndarray:
            return (prevalence - expit(x @ coefficients + np.log(weeks))) @ x

        return dict(zip(model.beta, root(score, beta).x, strict=True))

    def _cohort(self, rng: np.random.Generator, size: int) -> dict[str, np.ndarray]:
        """Each column, by subject and visit. Every scenario makes the same draws up to the outcomes."""
        model = MODELS[self.family]
        shape = (size, len(TIMES))
        shifts = rng.uniform(-_LARGEST_SHIFT, _LARGEST_SHIFT, shape).round(1)
        shifts[:, 0] = 0
        t = TIMES + shifts if self.visits == "irregular" else TIMES
        arm = rng.integers(2, size=(size, 1))
        longest_exposure = 2 if self.exposure else 1
        weeks = rng.integers(1, longest_exposure + 1, shape)
        level, trend, chance = rng.normal(size=(3, size, 1))
        site = (level + trend + 2 * chance > 0).astype(int)

        beta = model.beta
        eta = beta["Intercept"] + beta["t"] * t + beta["arm"] * arm + beta["t:arm"] * t * arm + np.log(weeks)
        eta += model.sd[0] * level + self.slope * model.sd[1] * trend * t
        if self.family == "binomial":
            y = (rng.random(shape) < expit(eta)).astype(float)
        elif self.family == "gaussian":
            y = eta + rng.normal(size=shape)
        else:
            frailty = rng.gamma(1 / DISPERSION, DISPERSION, shape) if self.family == "negative_binomial" else 1
            y = rng.poisson(frailty * np.exp(eta)).astype(float)
        columns = {"t": t, "arm": arm, "site": site, "weeks": weeks, "y": y, "seen": self._seen(rng, y > model.high)}
        return {name: np.broadcast_to(values, shape) for name, values in columns.items()}

    def _seen(self, rng: np.random.Generator, is_high: np.ndarray) -> np.ndarray:
        """Everyone comes twice. Each later visit may depend on the last outcome that was seen."""
        seen = np.ones(is_high.shape, dtype=bool)
        was_high = is_high[:, 1]
        for visit in range(2, len(TIMES)):
            draw = rng.random(len(seen))
            if self.visits in ("lost", "dropout"):
                share_of_pull = was_high if self.visits == "dropout" else _SHARE_OF_PULL_IF_LOST
                stays = draw > expit(_LOG_ODDS_OF_MISSING + self.pull * share_of_pull)
                seen[:, visit] = seen[:, visit - 1] & stays
            elif self.visits == "skipped":
                seen[:, visit] = draw > expit(_LOG_ODDS_OF_MISSING + np.where(was_high, 0, self.pull))
            was_high = np.where(seen[:, visit], is_high[:, visit], was_high)
        return seen

    def _summary(self) -> str:
        """What selection reads."""
        summaries = {"mean cut": "mean", "tails": "mean", "z on mean": "mean", "slope cut": "slope"}
        return summaries.get(self.design, "first")

    def _is_cut(self) -> bool:
        return self.design.endswith("cut") or self.design == "tails"

    def _by(self) -> str | None:
        """The column of the groups that have rates of their own."""
        return {"none": None, "arms": "arm", "sites": "site"}[self.groups]

    def _relative_rates(self) -> np.ndarray:
        """By group and level. The second group's row goes unused if there is only one."""
        special = {"none": (1.0,), "3 levels": (0.15, 0.5, 1.0), "tails": (1.0, 0.0, 1.0)}
        usual = RATES if self._is_cut() else (0.15, 1.0)
        return np.outer([1, _SECOND_GROUP], special.get(self.design, usual))

    def _levels(self, rng: np.random.Generator, cohort: dict[str, np.ndarray]) -> np.ndarray:
        """Each subject's stratum, from the visits that were seen."""
        model = MODELS[self.family]
        y = cohort["y"]
        seen = cohort["seen"]
        centred_t = cohort["t"] - np.average(cohort["t"], axis=1, weights=seen)[:, None]
        summaries = {
            "first": y[:, 0],
            "mean": np.average(y, axis=1, weights=seen),
            "slope": (seen * centred_t * y).sum(axis=1) / (seen * centred_t**2).sum(axis=1),
        }
        summary = summaries[self._summary()]
        if self._is_cut():
            return np.searchsorted(model.cuts[self._summary()], summary.round(_DECIMALS))
        intercept, coefficient = model.selection
        n_levels = self._relative_rates().shape[1]
        logits = np.outer(intercept + coefficient * summary, [0, 1, _THIRD_LEVEL][:n_levels])
        # After adding Gumbel noise to the logits, each level is the largest with just its probability.
        return (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)

    def _design(self, rates: np.ndarray, counts: np.ndarray) -> Design | None:
        """How the analyst states the design. Both arguments are by group and level."""
        if self.design == "none":
            return None
        by = self._by()

        def by_group(values: list[Any]) -> Any:
            return dict(enumerate(values)) if by else values[0]

        summary = f"{self._summary()}(y)"
        if self._is_cut():
            cuts = MODELS[self.family].cuts[self._summary()]
            return Design.from_cuts(summary, cuts, by_group(rates.tolist()), by=by)
        if self.design == "prevalence":
            prevalences = [row[1] / max(row.sum(), 1) for row in counts]
            return Design("z", by=by, prevalence=by_group(prevalences))
        if self.design == "cohort":
            cohorts = [dict(enumerate(row)) for row in counts.tolist()]
            return Design("z", by=by, cohort=by_group(cohorts))
        ratios = [dict(enumerate(row)) for row in rates.tolist()]
        return Design("z", by=by, ratio=by_group(ratios), model=summary)
