"""The study in which every two options or features of the data meet, against a known truth. The design is ours.

The odds of having entered state k by time t are a_k(t) exp(0.6 x) for a typical unit of a typical cluster. So the
curves, their differences and the regression all have an exact truth. A cluster's units share a frailty.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from nonignorable import multistate
from nonignorable._errors import DataError
from nonignorable.multistate.paper.records import draw_seed, occupation_targets, score_rows
from nonignorable.studies import Study
from nonignorable.studies._measures import Key, averages
from nonignorable.studies._ordinary import refused, watch
from nonignorable.studies._pairs import Settings, all_pairs

EFFECT = 0.6  #: the log odds ratio of x
_MEDIANS = np.array([40.0, 70.0])  # of entering the two states of the chain
_TIMES = np.array([40.0, 55.0])  # with waves, the first is at a wave and the second between two
_WAVES = (20.0, 40.0, 60.0, 80.0)
_N_BOOT = 100

FACTORS: dict[str, list[Any]] = {
    "answer": ["curves", "entry", "difference", "sweep", "regress"],
    "x": ["group", "type", "score", "dose"],  # binary, of the cluster and of the unit; then continuous, likewise
    "ages": ["even", "normal", "waves", "by unit"],
    "weights": ["cluster", "subcluster", "none", "independent"],
    "method": ["direct", "product"],  # for the regression, these stand for by_state True and False
    "states": ["chain", "tree"],
    "rows": ["units", "counts", "missing"],
    "n": [80, 300],
}


def is_allowed(settings: Settings) -> bool:
    """A sweep needs whole clusters, and to be told the covariate of what they lost."""
    can_sweep = settings["weights"] in ("cluster", "none") and settings["x"] != "dose"
    return settings["answer"] != "sweep" or can_sweep


@dataclass(frozen=True)
class Pairing:
    """One level of each of the `FACTORS`."""

    answer: str
    x: str
    ages: str
    weights: str
    method: str
    states: str
    rows: str
    n: int  #: clusters. Independent units are four times as many

    def entered(self, time: np.ndarray, x: np.ndarray | float) -> np.ndarray:
        """The chances of having entered states 1 and 2, as columns."""
        odds = (time[:, None] / _MEDIANS) ** 3
        if self.states == "tree":  # two branches from state 0, neither of which takes half of the units
            odds = 0.5 * odds / (1 + odds)
        odds = odds * np.exp(EFFECT * np.reshape(x, (-1, 1)))
        return odds / (1 + odds)

    def occupation(self, x: float) -> np.ndarray:
        """The true curves, times by states."""
        first, second = self.entered(_TIMES, x).T
        if self.states == "tree":
            return np.column_stack([1 - first - second, first, second])
        return np.column_stack([1 - first, first - second, second])

    def frame(self, rng: np.random.Generator) -> pd.DataFrame:
        """All the units that the clusters ever had. The weights' own kind of size is informative."""
        frailty, part = self._parts(rng)
        cluster = part // 2
        time = self._ages(rng, cluster)
        x = self._covariate(rng, cluster)

        rank = ndtr(-0.6 * frailty[part] + 0.8 * rng.normal(size=len(part)))  # uniform, and low for the frail
        entered_first, entered_second = self.entered(time, x).T
        is_in_second = rank > 1 - entered_second if self.states == "tree" else rank < entered_second
        state = np.select([is_in_second, rank < entered_first], [2, 1], default=0)
        return pd.DataFrame({"cluster": cluster, "part": part % 2, "time": time, "x": x, "state": state})

    def analyse(self, rng: np.random.Generator) -> tuple[pd.DataFrame, bool]:
        """One data set's ``estimate, lower, upper, truth``, indexed by target, and whether anything warned."""
        whole = self.frame(rng)
        seen = self._remaining(whole, rng) if self.answer == "sweep" else whole
        data, options = self._as_recorded(seen, rng)
        if self.answer == "regress":
            return watch(lambda: self._regression(data, options))
        seed = draw_seed(rng)
        return watch(lambda: self._curves(data, options, whole, seed))

    @property
    def _is_binary(self) -> bool:
        return self.x in ("group", "type")

    def _parts(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Each part's frailty, and each unit's part. Cluster i has the two parts 2i and 2i + 1."""
        n_clusters = 4 * self.n if self.weights == "independent" else self.n
        frailty = np.repeat(rng.normal(size=n_clusters), 2)
        if self.weights == "subcluster":
            frailty = (frailty + rng.normal(size=len(frailty))) / np.sqrt(2)
        slope = 0.0 if self.weights == "none" else -0.6  # without weights, size must not be informative
        sizes = 1 + rng.poisson(3 * np.exp(slope * frailty))
        if self.weights == "independent":
            sizes = np.tile([1, 0], n_clusters)
        return frailty, np.repeat(np.arange(len(frailty)), sizes)

    def _covariate(self, rng: np.random.Generator, cluster: np.ndarray) -> np.ndarray:
        """Each unit's x. It is drawn once for each carrier, which is a cluster or else a unit."""
        carrier = cluster if self.x in ("group", "score") else np.arange(len(cluster))
        n_carriers = carrier[-1] + 1
        values = rng.integers(2, size=n_carriers) if self._is_binary else rng.uniform(-1, 1, n_carriers)
        return values[carrier]

    def _ages(self, rng: np.random.Generator, cluster: np.ndarray) -> np.ndarray:
        """Each unit's age at inspection. Unless it is drawn by unit, a cluster's units share one."""
        n_clusters = cluster[-1] + 1
        if self.ages == "by unit":
            return rng.uniform(5, 90, len(cluster))
        if self.ages == "normal":
            return rng.normal(50, 12, n_clusters).clip(10)[cluster]
        if self.ages == "waves":
            return rng.choice(_WAVES, n_clusters)[cluster]
        return rng.uniform(5, 90, n_clusters)[cluster]

    def _remaining(self, whole: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        """Units in the last state are lost, more often if x is positive. Each cluster keeps its first."""
        can_be_lost = (whole["state"] == 2) & whole["cluster"].duplicated()
        chance = np.where(whole["x"] > 0, 0.7, 0.2)
        is_lost = can_be_lost & (rng.random(len(whole)) < chance)
        return whole[~is_lost]

    def _as_recorded(self, units: pd.DataFrame, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, Any]]:
        """The table that an analyst has, and the arguments that describe it."""
        options: dict[str, Any] = {"time": "time", "state": "state"}
        options["states"] = {0: [1, 2]} if self.states == "tree" else [0, 1, 2]
        if self.weights == "independent":
            units = units.drop(columns=["cluster", "part"])
        else:
            options |= {"cluster": "cluster", "weighting": self.weights}
        if self.weights == "subcluster":
            options["subcluster"] = "part"
        if self.rows == "counts":
            return units.value_counts().reset_index(), options | {"counts": "count"}
        if self.rows == "missing":  # further units, whose state was not recorded
            blank = units.sample(frac=0.1, random_state=rng).assign(state=np.nan)
            return pd.concat([units, blank]), options | {"na": "drop"}
        return units, options

    def _regression(self, data: pd.DataFrame, options: dict[str, Any]) -> pd.DataFrame:
        """The effects of x, and the chance of having entered state 1 at x = 0."""
        result = multistate.regress(data, "x", by_state=self.method == "direct", **options)
        effects = result.tidy().query("part == 'outcome'").set_index("term")
        effects["truth"] = EFFECT
        chances = result.predictions(pd.DataFrame({"time": _TIMES, "x": 0}), state=1, scale="response")
        chances.index = [f"N1 at {time:g}" for time in _TIMES]
        chances["truth"] = self.entered(_TIMES, 0)[:, 0]
        return pd.concat([effects, chances])[["estimate", "lower", "upper", "truth"]]

    def _curves(self, data: pd.DataFrame, options: dict[str, Any], whole: pd.DataFrame, seed: int) -> pd.DataFrame:
        """The answer that this pairing asks of `fit`, for one value of x or between two."""
        result = multistate.fit(data, covariate="x", method=self.method, **options)
        at, other = (1, 0) if self._is_binary else (0.5, -0.5)
        resampling: dict[str, Any] = {"times": _TIMES, "n_boot": _N_BOOT, "seed": seed}
        truth = self.occupation(at)
        if self.answer == "difference":
            table = result.differences(at=[at, other], **resampling)
            truth = truth - self.occupation(other)
        elif self.answer == "entry":
            table = result.intervals(at=at, of="entry", **resampling)
            last = whole["time"][whole["x"] == at].max() if self._is_binary else whole["time"].max()
            among_entrants = self.entered(_TIMES, at) / self.entered(np.array([last]), at)
            truth = np.column_stack([np.ones(len(_TIMES)), among_entrants])
        elif self.answer == "sweep":
            sizes: dict[str, Any] = {"full_size": whole.groupby("cluster").size()}
            if self.x == "type":
                sizes["full_size_at"] = whole.groupby("cluster")["x"].sum()
            table = result.sweep([1], lost_state=2, at=at, **sizes, **resampling)
        else:
            table = result.intervals(at=at, **resampling)
        table = table.assign(truth=truth.ravel()).set_axis(occupation_targets(_TIMES, [0, 1, 2]))
        is_estimated = (table["state"] > 0) | (self.answer != "entry")  # all have entered the first state
        return table.loc[is_estimated, ["estimate", "lower", "upper", "truth"]]


def _replicate(rng: np.random.Generator, **settings: Any) -> dict[Key, float]:
    try:
        table, warned = Pairing(**settings).analyse(rng)
    except DataError:
        return refused()
    return score_rows(table, table.index, table["truth"], warned)


STUDY = Study(
    name="multistate-pairs",
    title="Every pair of options and features of the data, against a known truth (our design)",
    seed=20183,
    replicates=100,
    chunk=100,
    configurations=all_pairs(FACTORS, is_allowed),
    replicate=_replicate,
    summarise=averages,
)
