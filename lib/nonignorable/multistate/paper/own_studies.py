"""Studies of ordinary designs, and of what the library adds to the paper. All the designs are ours."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import nonignorable
from nonignorable import multistate
from nonignorable.multistate.paper import ordinary
from nonignorable.multistate.paper.ordinary import STATES, Survey
from nonignorable.multistate.paper.records import COLUMNS, TEST_LEVEL, draw_seed, occupation_targets, score_rows
from nonignorable.studies import Study
from nonignorable.studies._measures import Key, averages
from nonignorable.studies._ordinary import watch

_TIMES = np.array([40.0, 60.0])
_BAND_TIMES = np.arange(35.0, 66, 3)  # over which a simultaneous band must hold
_N_BOOT = 200
_N_BOOT_FOR_TESTS = 59  # with the data themselves that makes 60, of which 5% is a whole number


def _ordinary(rng: np.random.Generator, *, kind: str, **settings: Any) -> dict[Key, float]:
    """Both methods' intervals. ``kind`` only labels the design for the study's summary."""
    survey = Survey(**settings)
    data = survey.frame(rng)
    seed = draw_seed(rng)
    truth = survey.truth(_TIMES).ravel()

    def intervals(method: str) -> pd.DataFrame:
        result = multistate.fit(data, states=survey.states, method=method, **COLUMNS)
        return result.intervals(_TIMES, n_boot=_N_BOOT, seed=seed)

    record: dict[Key, float] = {}
    for name, method in {"default": "product", "direct": "direct"}.items():
        table, warned = watch(partial(intervals, method))
        record |= score_rows(table, occupation_targets(_TIMES, STATES), truth, warned, name)
        record[name, "all", "squared error"] = ((table["estimate"] - truth) ** 2).mean()
        record[name, "all", "width"] = (table["upper"] - table["lower"]).mean()
    return record


def _tests(rng: np.random.Generator, *, covariate: str = "group", **settings: Any) -> dict[Key, float]:
    """Whether each method's test of the covariate rejects, and whether the test of cluster size does."""
    data = Survey(**settings).frame(rng)
    seed = draw_seed(rng)
    record: dict[Key, float] = {}
    for method in ("product", "direct"):
        result = multistate.fit(data, states=STATES, covariate=covariate, method=method, check=False, **COLUMNS)
        for state, p in result.test(n_boot=_N_BOOT_FOR_TESTS, seed=seed)["p"].items():
            record[method, f"P{state}", "rejects at 5%"] = p <= TEST_LEVEL
    p_of_size = result.test_cluster_size().loc["any state", "p"]  # which is the same for either method
    record["cluster size", "any state", "rejects at 5%"] = p_of_size <= TEST_LEVEL
    return record


def _differences(rng: np.random.Generator, *, method: str = "direct", **settings: Any) -> dict[Key, float]:
    """The pointwise and the simultaneous band for the difference between the two groups."""
    survey = Survey(**settings)
    result = multistate.fit(survey.frame(rng), states=STATES, covariate="group", method=method, check=False, **COLUMNS)
    truth = (survey.truth(_BAND_TIMES, 1) - survey.truth(_BAND_TIMES, 0)).ravel()
    options: dict[str, Any] = {"at": [1, 0], "n_boot": _N_BOOT, "seed": draw_seed(rng)}
    pointwise = result.differences(_BAND_TIMES, **options)
    simultaneous = result.differences(_BAND_TIMES, simultaneous=True, **options)

    def covers(table: pd.DataFrame) -> pd.Series:
        return (table["lower"] <= truth) & (truth <= table["upper"])

    error = pointwise["estimate"] - truth
    return {
        ("differences", "P0", "bias"): error[pointwise["state"] == 0].mean(),
        ("differences", "pointwise", "coverage"): covers(pointwise).mean(),
        ("differences", "simultaneous", "coverage"): covers(simultaneous).all(),
        ("differences", "simultaneous", "rejects at 5%"): simultaneous["p"].min() <= TEST_LEVEL,
    }


def _regress(rng: np.random.Generator, **settings: Any) -> dict[Key, float]:
    """The log odds ratios with and without the weights, and one predicted chance of having entered the last state."""
    data = ordinary.proportional_odds(rng, **settings)
    effects = ordinary.ODDS_EFFECTS
    patient = pd.DataFrame({"time": [50], "group": 1, "x": 0, "noise": 0})
    true_chance = expit(ordinary.ODDS_SLOPE * np.log(50 / ordinary.ODDS_MEDIANS[-1]) + effects["group"])

    def scored(name: str, result: multistate.RegressionResult, warned: bool) -> dict[Key, float]:
        coefficients = result.tidy().set_index("term").loc[list(effects)]
        table = pd.concat([coefficients, result.predictions(patient, scale="response")])
        return score_rows(table, [*effects, "N2 at 50"], [*effects.values(), true_chance], warned, name)

    weighted, weighted_warned = watch(lambda: multistate.regress(data, "group + x + noise", states=STATES, **COLUMNS))
    unweighted, unweighted_warned = watch(weighted.uncorrected)
    return scored("weighted", weighted, weighted_warned) | scored("unweighted", unweighted, unweighted_warned)


def _lost(rng: np.random.Generator, *, n: int) -> dict[Key, float]:
    """The share of all teeth that are diseased: from those that remain, and with the lost ones put back."""
    result = multistate.fit(ordinary.lost_teeth(rng, n), states=[0, 1], method="direct", check=False, **COLUMNS)
    options: dict[str, Any] = {"times": _TIMES, "n_boot": _N_BOOT, "seed": draw_seed(rng)}
    tables = {
        "weighted": result.intervals(**options),
        "restored": result.sweep([1], full_size=28, lost_state=1, **options),
    }
    targets = occupation_targets(_TIMES, [1])
    record: dict[Key, float] = {}
    for name, table in tables.items():
        record |= score_rows(table.query("state == 1"), targets, ordinary.lost_teeth_truth(_TIMES), False, name)
        del record[name, "fit", "warned"]  # the checks are off
    return record


def _table(rng: np.random.Generator, **settings: Any) -> dict[Key, float]:
    """The weighted and the naive fit side by side, read back from the text that ``table(times=)`` prints."""
    survey = Survey(**settings)
    weighted = multistate.fit(survey.frame(rng), states=STATES, method="direct", check=False, **COLUMNS)
    printed = nonignorable.table({"weighted": weighted, "naive": weighted.uncorrected()}, times=_TIMES, digits=4)
    targets = occupation_targets(_TIMES, STATES)
    record: dict[Key, float] = {}
    for name, cells in printed.items():
        numbers = cells.str.extract(r"(?P<estimate>.+) \((?P<lower>.+), (?P<upper>.+)\)").astype(float)
        record |= score_rows(numbers, targets, survey.truth(_TIMES).ravel(), False, name)
        del record[name, "fit", "warned"]  # the checks are off
    return record


STUDIES = [
    Study(
        name="multistate-ordinary",
        title="The default fit and the direct one on designs that the paper did not use (ours)",
        seed=20178,
        replicates=300,
        chunk=300,
        configurations={
            "ages to the nearest ten years": {"kind": "correct", "ages": "rounded", "n": 300},
            "two waves, 5% off schedule": {"kind": "correct", "ages": "waves", "n": 300},
            "skewed ages": {"kind": "correct", "ages": "skewed", "n": 300},
            "40 clusters of informative size": {"kind": "correct", "ages": "by unit", "n": 40, "informative": 1.5},
            "independent units": {"kind": "correct", "n": 500, "size": 1},
            "two branches": {"kind": "correct", "branches": True, "n": 300},
            "few young patients": {"kind": "wrong", "ages": "normal", "size": 20},
            "60 patients, each of one age": {"kind": "wrong", "n": 60, "informative": 1.0},
            "early onset prompts inspection": {"kind": "uncheckable", "prompted": True, "n": 300},
        },
        replicate=_ordinary,
        summarise=averages,
    ),
    Study(
        name="multistate-tests",
        title="Size and power of the tests of a covariate and of cluster size (our designs)",
        seed=20179,
        replicates=400,
        chunk=400,
        configurations={
            "no effect": {"ages": "normal"},
            "no effect, one group older": {"ages": "normal", "older": 10},
            "no effect, 60 clusters, one in five in the group": {"n": 60, "share": 0.2},
            "no effect of a number, informative size": {"covariate": "noise", "informative": 1.0, "n": 100},
            "an effect": {"ages": "normal", "effect": 0.2},
        },
        replicate=_tests,
        summarise=averages,
    ),
    Study(
        name="multistate-differences",
        title="Bias, coverage and size of the differences between two groups (our designs)",
        seed=20180,
        replicates=400,
        chunk=400,
        configurations={
            "no effect, one group older": {"ages": "normal", "older": 5, "n": 300},
            "an effect": {"effect": 0.3, "n": 300, "informative": 1.0},
            "an effect, 60 clusters": {"effect": 0.3, "n": 60, "ages": "by unit"},
            "an effect, product integral": {"effect": 0.3, "n": 300, "method": "product"},
        },
        replicate=_differences,
        summarise=averages,
    ),
    Study(
        name="multistate-regress",
        title="Bias and coverage of the regression on several covariates (our designs)",
        seed=20181,
        replicates=500,
        chunk=500,
        configurations={f"n = {n}": {"n": n} for n in (40, 200)},
        replicate=_regress,
        summarise=averages,
    ),
    Study(
        name="multistate-lost",
        title="Teeth that disease removes, weighted for and restored (our design)",
        seed=20182,
        replicates=400,
        chunk=400,
        configurations={"n = 300": {"n": 300}},
        replicate=_lost,
        summarise=averages,
    ),
    Study(
        name="multistate-table",
        title="Bias and coverage of the cells of table(times=), weighted and naive (our design)",
        seed=20185,
        replicates=300,
        chunk=300,
        configurations={"200 clusters of informative size": {"n": 200, "informative": 1.0}},
        replicate=_table,
        summarise=averages,
    ),
]
