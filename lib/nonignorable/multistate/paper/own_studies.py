"""Studies of ordinary designs, and of what the library adds to the paper. All the designs are ours."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from nonignorable import multistate
from nonignorable.multistate.paper.ordinary import STATES, Survey, lost_teeth, lost_teeth_truth, proportional_odds
from nonignorable.studies import Study
from nonignorable.studies._measures import Key, averages
from nonignorable.studies._ordinary import score, watch

_COLUMNS: dict[str, Any] = {"time": "time", "state": "state", "cluster": "cluster"}
_TIMES, _BAND = np.array([40.0, 60.0]), np.arange(35.0, 66, 3)
_N_BOOT = 200


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**32))


def _ordinary(rng: np.random.Generator, *, kind: str, **settings: Any) -> dict[Key, float]:
    survey = Survey(**settings)
    data, seed = survey.frame(rng), _seed(rng)
    targets = [f"P{k} at {time:g}" for time in _TIMES for k in STATES]
    truth = dict(zip(targets, survey.truth(_TIMES).ravel(), strict=True))

    def scored(name: str, **options: Any) -> dict[Key, float]:
        table, warned = watch(
            lambda: multistate.fit(data, states=survey.states, **_COLUMNS, **options).intervals(
                _TIMES, n_boot=_N_BOOT, seed=seed
            )
        )
        found = dict(zip(targets, table[["estimate", "lower", "upper"]].to_numpy(), strict=True))
        errors = {(name, "all", "squared error"): np.mean((table["estimate"] - list(truth.values())) ** 2)}
        return score(found, truth, warned, name) | errors | {(name, "all", "width"): table.eval("upper - lower").mean()}

    return scored("default") | scored("direct", method="direct")


def _tests(rng: np.random.Generator, *, covariate: str = "group", **settings: Any) -> dict[Key, float]:
    data, seed = Survey(**settings).frame(rng), _seed(rng)
    record: dict[Key, float] = {}
    for method in ("product", "direct"):
        result = multistate.fit(data, states=STATES, covariate=covariate, method=method, check=False, **_COLUMNS)
        p = result.test(n_boot=59, seed=seed)["p_value"]
        record |= {(method, f"P{k}", "rejects at 5%"): value <= 0.05 for k, value in p.items()}
    return record | {("cluster size", "any state", "rejects at 5%"): result.test_cluster_size()["p"].iloc[0] <= 0.05}


def _differences(rng: np.random.Generator, *, method: str = "direct", **settings: Any) -> dict[Key, float]:
    survey = Survey(**settings)
    result = multistate.fit(survey.frame(rng), states=STATES, covariate="group", method=method, check=False, **_COLUMNS)
    truth, seed = (survey.truth(_BAND, 1) - survey.truth(_BAND, 0)).ravel(), _seed(rng)
    pointwise, band = (
        result.differences(_BAND, at=[1, 0], simultaneous=each, n_boot=_N_BOOT, seed=seed) for each in (False, True)
    )
    covers = [(table["lower"] <= truth) & (truth <= table["upper"]) for table in (pointwise, band)]
    return {
        ("differences", "P0", "bias"): (pointwise["estimate"] - truth)[pointwise["state"] == 0].mean(),
        ("differences", "pointwise", "coverage"): covers[0].mean(),
        ("differences", "simultaneous", "coverage"): covers[1].all(),
        ("differences", "simultaneous", "rejects at 5%"): band["p"].min() <= 0.05,
    }


def _regress(rng: np.random.Generator, **settings: Any) -> dict[Key, float]:
    data, truth = proportional_odds(rng, **settings), {"group": 0.5, "x": -0.3, "noise": 0.0}
    weighted, warned = watch(lambda: multistate.regress(data, "group + x + noise", states=STATES, **_COLUMNS))
    record: dict[Key, float] = {}
    for name, (result, doubted) in {"weighted": (weighted, warned), "unweighted": watch(weighted.uncorrected)}.items():
        table = result.tidy().set_index("term")
        found = {term: tuple(table.loc[term, ["estimate", "lower", "upper"]]) for term in truth}
        chance = result.predictions(pd.DataFrame({"time": [50], "group": 1, "x": 0, "noise": 0}), scale="response")
        found["N2 at 50"] = tuple(chance.loc[0, ["estimate", "lower", "upper"]])
        record |= score(found, truth | {"N2 at 50": float(expit(3 * np.log(50 / 75) + 0.5))}, doubted, name)
    return record


def _lost(rng: np.random.Generator, *, n: int) -> dict[Key, float]:
    data = lost_teeth(rng, n)
    result = multistate.fit(data, states=[0, 1], method="direct", check=False, **_COLUMNS)
    options: dict[str, Any] = {"times": _TIMES, "n_boot": _N_BOOT, "seed": _seed(rng)}
    tables = {
        "weighted": result.intervals(**options),
        "restored": result.sweep([1], full_size=28, lost_state=1, **options),
    }
    truth = dict(zip([f"P1 at {time:g}" for time in _TIMES], lost_teeth_truth(_TIMES), strict=True))
    record: dict[Key, float] = {}
    for name, table in tables.items():
        found = dict(zip(truth, table.query("state == 1")[["estimate", "lower", "upper"]].to_numpy(), strict=True))
        record |= score(found, truth, False, name)
    return {key: value for key, value in record.items() if key[2] != "warned"}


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
]
