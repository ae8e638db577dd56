"""How often a stand-in from another seed shows each finding of Lan et al. (2017), section 4."""

from typing import Any

import numpy as np
import pandas as pd

from nonignorable import multistate
from nonignorable.multistate.paper import standin
from nonignorable.multistate.paper.records import TEST_LEVEL, draw_seed
from nonignorable.studies import Study
from nonignorable.studies._measures import Key, averages

_COLUMNS: dict[str, Any] = {"time": "time", "state": "state", "cluster": "id", "states": range(4), "check": False}
_HEALTHY, _SLIGHT, _MODERATE, _SEVERE = range(4)
_TIMES = np.linspace(35, 60, 26)  # over which two groups are compared
_ALIKE = 0.02  # in probability: our reading of two curves being much the same


def _findings(rng: np.random.Generator, *, n_boot: int) -> dict[Key, float]:
    """Which of the paper's findings one stand-in shows."""
    data = standin.generate(rng)
    seed = draw_seed(rng)
    fits = {name: multistate.fit(data, covariate=name, **_COLUMNS) for name in ("female", "smoker", "hba1c", "bmi")}
    female = _mean_difference(fits["female"])
    smoker = _mean_difference(fits["smoker"])
    hba1c = _mean_difference(fits["hba1c"])
    smokers_are_worse = smoker[_SLIGHT] < 0 and smoker[_MODERATE] > 0 and smoker[_SEVERE] > 0

    severe_by_bmi = {bmi: fits["bmi"].occupation([40, 50, 60, 70], at=bmi)[_SEVERE] for bmi in (27.5, 35, 45)}
    worst_bmi = pd.DataFrame(severe_by_bmi).idxmax(axis=1).tolist()  # at each of those times
    p = pd.concat({name: result.test(n_boot=n_boot, seed=seed)["p"] for name, result in fits.items()})

    shown = {
        "women are less often healthy": female[_HEALTHY] < 0,
        "smokers have more moderate and severe disease, and less slight": smokers_are_worse,
        "controlled HbA1c has more moderate disease": hba1c[_MODERATE] < 0,
        "the HbA1c groups are within 0.02 in severe disease": abs(hba1c[_SEVERE]) < _ALIKE,
        "severe disease is highest at BMI 27.5 up to time 60, and at 45 at 70": worst_bmi == [27.5, 27.5, 27.5, 45],
        "the test of BMI on severe disease is significant": p["bmi", _SEVERE] <= TEST_LEVEL,
        "none of the other 15 tests is": (p.drop(("bmi", _SEVERE)) > TEST_LEVEL).all(),
    }
    shown["all of these"] = all(shown.values())
    return {("stand-in", finding, "share of seeds"): value for finding, value in shown.items()}


def _mean_difference(result: multistate.Result) -> pd.Series:
    """By state: the curve of the covariate's level 1 less that of its level 0, averaged over time."""
    return (result.occupation(_TIMES, at=1) - result.occupation(_TIMES, at=0)).mean()


STUDY = Study(
    name="multistate-standin",
    title="The share of seeds in which the synthetic periodontal data show each published finding",
    seed=20177,
    replicates=200,
    chunk=200,
    configurations={"stand-in": {"n_boot": 199}},
    replicate=_findings,
    summarise=averages,
)
