"""Our studies of what goes beyond the paper, all on the design in `clinic`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.studies import Study
from nonignorable.studies._measures import Key, averages
from nonignorable.studies._ordinary import score, watch
from nonignorable.visits import Result, fit
from nonignorable.visits.paper.clinic import clinic, truth
from nonignorable.visits.paper.scoring import draw_seed, intervals

_LIMIT = 2.5  # which censors about two fifths of the outcomes
_LEVEL = 0.05  # of every test


def _fit(data: pd.DataFrame, rng: np.random.Generator, formula: str = "y ~ arm + time", **options: Any) -> Result:
    return fit(data, formula, subject="id", time="time", end="end", seed=draw_seed(rng), **options)


def _ordinary(rng: np.random.Generator, *, kind: str, recorded: str = "", **design: Any) -> dict[Key, float]:
    """The default call. ``recorded`` says what befalls the data between the clinic and the file."""
    data = clinic(rng, **design)
    true = truth(skewed=design.get("skewed", False))
    options: dict[str, Any] = {}
    trend = true["Intercept"] + true["arm"] * data["arm"] + true["time"] * data["time"]
    if recorded == "censored":
        data["y"] = data["y"].clip(lower=_LIMIT)
        options["lower"] = _LIMIT
    elif recorded == "rounded":
        data["y"] = data["y"].round()
    elif recorded == "mistyped":
        data.loc[rng.choice(len(data), 3, replace=False), "y"] = 999.0
    elif recorded == "unlogged":  # the same median, with a long upper tail
        data["y"] = trend + np.expm1(1.5 * (data["y"] - trend))
    elif recorded == "ended at last visit":
        data["end"] = data.groupby("id")["time"].transform("max")
    result, warned = watch(lambda: _fit(data, rng, **options))
    return score(intervals(result), true, warned)


def _extensions(rng: np.random.Generator, *, fits: dict[str, dict[str, Any]], **design: Any) -> dict[Key, float]:
    """Several analyses of one data set, each given by its options for `fit`."""
    data = clinic(rng, **design)
    record: dict[Key, float] = {}
    for method, options in fits.items():
        result, warned = watch(partial(_fit, data, rng, n_boot=100, **options))
        record |= score(intervals(result), truth(options.get("quantiles", 0.5)), warned, method)
    return record


def _tests(rng: np.random.Generator, *, quantiles: Sequence[float], se: str, **design: Any) -> dict[Key, float]:
    """Each test at the 5% level, of a hypothesis that is true unless the design has a fan."""
    data = clinic(rng, **design)
    data["noise"] = pd.Categorical(rng.integers(3, size=len(data))[data["id"] - 1])  # constant within a subject
    result = _fit(data, rng, "y ~ arm + time + noise", quantiles=quantiles, se=se, n_boot=200, check=False)
    constancy_p = result.test_constant().set_index("term")["p"]
    term_p = result.test_terms().set_index(["term", "quantile"])["p"]
    hypothesis_p = result.hypotheses("arm + 2 * time = -1.1").set_index("quantile")["p"]
    rejected = {
        ("test_constant", "arm"): constancy_p["arm"] < _LEVEL,
        ("test_constant", "time"): constancy_p["time"] < _LEVEL,
        ("test_terms", "a factor of three levels"): term_p["noise", 0.5] < _LEVEL,
        ("hypotheses", "arm + 2 * time"): hypothesis_p[0.5] < _LEVEL,
        ("check", "any row"): not result.check()["passed"].all(),
    }
    bands = result.bands()
    for term in ("arm", "time"):
        true = [truth(tau, fan=design.get("fan", 0.0))[term] for tau in quantiles]
        band = bands[bands["term"] == term]
        covers = (band["lower"] <= true) & (band["upper"] >= true)
        rejected["bands", term] = not covers.all()
    return {(method, target, "rejected"): float(value) for (method, target), value in rejected.items()}


_WHOLE_HISTORY = "last(y) + count() + gap() + strata(site)"
_FIVE_QUANTILES = [0.2, 0.35, 0.5, 0.65, 0.8]

STUDIES = [
    Study(
        name="visits-ordinary",
        title="The default call on ordinary designs: bias, coverage and warnings (our designs)",
        seed=20166,
        replicates=100,
        chunk=100,
        configurations={
            "heaped times": {"kind": "correct", "monthly": True},
            "25 subjects": {"kind": "correct", "n": 25},
            "skewed outcome": {"kind": "correct", "skewed": True, "n": 100},
            "two fifths censored": {"kind": "wrong", "recorded": "censored"},
            "groups of 12 and 188": {"kind": "correct", "treated": 0.06},
            "heavy ties": {"kind": "wrong", "recorded": "rounded"},
            "three outcomes of 999": {"kind": "wrong", "recorded": "mistyped"},
            "visits follow the log": {"kind": "wrong", "recorded": "unlogged"},
            "visits follow the first outcome": {"kind": "wrong", "rule": "first"},
            "one arm visits more": {"kind": "wrong", "rule": "arm"},
            "a recall in mid-study": {"kind": "wrong", "rule": "recall"},
            "visits booked ahead": {"kind": "wrong", "rule": "booked"},
            "high values leave": {"kind": "wrong", "leaving": 0.1},
            "end set to the last visit": {"kind": "wrong", "recorded": "ended at last visit"},
            "visits follow today's outcome": {"kind": "uncheckable", "tilt": 0.4},
        },
        replicate=_ordinary,
        summarise=averages,
    ),
    Study(
        name="visits-extensions",
        title="Visit histories, visits without an outcome, stabilised weights, the mean and the tilt (our designs)",
        seed=20167,
        replicates=100,
        chunk=100,
        configurations={
            "history": {"rule": "history", "fits": {"count, gap and strata": {"intensity": _WHOLE_HISTORY}}},
            "40% unmeasured": {
                "rule": "history",
                "unmeasured": 0.4,
                "fits": {"visits kept": {"intensity": _WHOLE_HISTORY, "na": "keep_visit"}},
            },
            "one arm visits more": {
                "rule": "arm",
                "fits": {"stabilised": {"intensity": "last(y) + arm", "stabilise": True}},
            },
            "the mean": {
                "fits": {
                    "bootstrap": {"quantiles": "mean"},
                    "sandwich": {"quantiles": "mean", "se": "sandwich"},
                    "naive": {"quantiles": "mean", "se": "sandwich", "intensity": None},
                }
            },
            "a tilt of 0.4": {
                "tilt": 0.4,
                "fits": {
                    "no tilt": {"se": "sandwich"},
                    "true tilt": {"tilt": 0.4},
                    "true tilt, mean": {"tilt": 0.4, "quantiles": "mean", "se": "sandwich"},
                },
            },
            "a tilt of 0.4, 40% unmeasured": {
                "tilt": 0.4,
                "unmeasured": 0.4,
                "fits": {"true tilt": {"tilt": 0.4, "na": "keep_visit"}},
            },
        },
        replicate=_extensions,
        summarise=averages,
    ),
    Study(
        name="visits-tests",
        title="How often each test, band and checklist rejects (our designs)",
        seed=20168,
        replicates=250,
        chunk=125,
        configurations={
            "200 subjects": {"quantiles": _FIVE_QUANTILES, "se": "bootstrap"},
            "100 subjects, arm widens the spread": {
                "quantiles": _FIVE_QUANTILES,
                "se": "bootstrap",
                "fan": 0.5,
                "n": 100,
            },
        },
        replicate=_tests,
        summarise=averages,
    ),
]
