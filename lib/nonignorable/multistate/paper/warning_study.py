"""How often a fit warns when its answer is right, and when it is wrong. The designs are ours, and chose no rule."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit, ndtr

from nonignorable import multistate
from nonignorable.multistate.paper.ordinary import STATES, Survey
from nonignorable.multistate.paper.records import COLUMNS, draw_seed, occupation_targets, score_rows
from nonignorable.studies import Study
from nonignorable.studies._measures import Key, averages
from nonignorable.studies._ordinary import watch

_TIMES = np.array([45.0, 65.0])
_MISSING_CODE = 99_999.0
_N_BOOT = 100


def _curves(
    rng: np.random.Generator,
    *,
    method: str = "product",
    at: int | None = None,
    treated_from: float = np.inf,
    miscoded: float = 0.0,
    **settings: Any,
) -> dict[Key, float]:
    """From the age ``treated_from``, ill units are healthy again. The share ``miscoded`` of clusters lack an age."""
    survey = Survey(**settings)
    data = survey.frame(rng)
    data.loc[data["time"] >= treated_from, "state"] = 0
    data.loc[data["cluster"] < miscoded * survey.n, "time"] = _MISSING_CODE
    truth = survey.truth(_TIMES, at)
    truth[treated_from <= _TIMES] = [1, 0, 0]
    seed = draw_seed(rng)

    def analyse() -> pd.DataFrame:
        covariate = None if at is None else "group"
        result = multistate.fit(data, states=survey.states, covariate=covariate, method=method, **COLUMNS)
        return result.intervals(_TIMES, at=at, n_boot=_N_BOOT, seed=seed)

    table, warned = watch(analyse)
    return score_rows(table, occupation_targets(_TIMES, STATES), truth.ravel(), warned)


def _regression(
    rng: np.random.Generator, *, n: int, effects: list[float], share: float = 0.5, per_decade: float = 0.0
) -> dict[Key, float]:
    """The targets are a group's log odds ratios of entering each state, at the median age of 50."""
    cluster = np.repeat(np.arange(n), 6)
    age = rng.uniform(25, 75, n)[cluster]
    group = (cluster < share * n).astype(int)
    frailty = rng.normal(size=n)[cluster]
    normal = 0.7 * frailty + np.sqrt(0.51) * rng.normal(size=len(cluster))  # the two parts have a variance of 1
    liability = logit(ndtr(normal))
    effect = np.array(effects) + per_decade * (age[:, None] - 50) / 10
    log_odds = 2.5 * np.log(age[:, None] / [40, 70]) + group[:, None] * effect
    state = (log_odds > liability[:, None]).sum(axis=1)
    data = pd.DataFrame({"cluster": cluster, "time": age, "group": group, "state": state})

    result, warned = watch(lambda: multistate.regress(data, "group", states=STATES, **COLUMNS))
    once_per_state = result.tidy().set_index("term").loc[["group", "group"]]  # the fit has one effect for both
    return score_rows(once_per_state, ["entering 1", "entering 2"], effects, warned)


def _replicate(rng: np.random.Generator, *, kind: str, **settings: Any) -> dict[Key, float]:
    """``kind`` only labels the design for the study's summary."""
    return _regression(rng, **settings) if "effects" in settings else _curves(rng, **settings)


STUDY = Study(
    name="multistate-warnings",
    title="How often a fit warns when it is right and when it is wrong, on designs that chose no rule (ours)",
    seed=20184,
    replicates=100,
    chunk=100,
    configurations={
        "600 small clusters": {"kind": "correct", "n": 600, "size": 3, "informative": 1.0},
        "branches, ages by unit": {"kind": "correct", "n": 100, "ages": "by unit", "branches": True},
        "direct, one of two groups": {"kind": "correct", "method": "direct", "ages": "normal", "at": 1, "effect": 0.3},
        "regression": {"kind": "correct", "n": 120, "effects": [0.6, 0.6]},
        "one group, few of it young": {"kind": "wrong", "n": 400, "ages": "normal", "size": 30, "at": 1},
        "30 patients": {"kind": "wrong", "n": 30, "ages": "skewed"},
        "cured from age 60": {"kind": "wrong", "method": "direct", "treated_from": 60},
        "2% of ages coded 99999": {"kind": "wrong", "method": "direct", "miscoded": 0.02},
        "regression, effect on one state only": {"kind": "wrong", "n": 400, "effects": [0.8, 0.0]},
        "regression, effect grows with age": {"kind": "wrong", "n": 400, "effects": [0.6, 0.6], "per_decade": 0.4},
        "regression, a group of three": {"kind": "wrong", "n": 100, "effects": [0.6, 0.6], "share": 0.03},
    },
    replicate=_replicate,
    summarise=averages,
)
