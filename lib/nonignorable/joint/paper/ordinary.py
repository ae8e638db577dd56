"""Our designs, of kinds that real cohorts have: does a default fit cover or warn, and do tests keep their size?"""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from nonignorable import compare
from nonignorable.joint import Result, fit
from nonignorable.joint.paper import trials
from nonignorable.joint.paper.trials import COLUMNS, trial
from nonignorable.studies import Study
from nonignorable.studies._measures import Key, averages
from nonignorable.studies._ordinary import score, watch

# Years. Forecasts are made at the first and judged at the second, where survival is also read.
_LANDMARK = 2.0
_HORIZON = 4.0
_SIZE = 0.05  # Of the tests, by convention.
_NEVER = 1e9  # A mean time to censoring, at which nobody is lost.
_MANY_SUBJECTS = 20_000
_NEW_SUBJECTS = 40
_LAST_READING = 1.0  # Years. A new subject's marker at the landmark is forecast from the readings up to here.


def _interval(row: pd.Series) -> tuple[float, float, float]:
    return row["estimate"], row["lower"], row["upper"]


def _ordinary(rng: np.random.Generator, *, kind: str, fitted_link: str = "odds", **design: Any) -> dict[Key, float]:
    """A default fit's intervals against the truth, and whether it warned. ``kind`` only labels the design."""
    data = trial(rng, **design)
    result, warned = watch(lambda: fit(data, "y ~ t", covariates="arm", link=fitted_link, **COLUMNS))
    table = result.tidy().set_index("term")
    intervals = {
        "marker": _interval(table.loc["y"]),
        "arm": _interval(table.loc["arm"]),
        "slope": _interval(table.loc["t"]),
        "survival": _interval(result.curves(_HORIZON, by="arm").iloc[0]),
    }
    truth = {
        "marker": trials.MARKER_EFFECT,
        "arm": trials.ARM_EFFECT,
        "slope": trials.SLOPE,
        "survival": trials.true_survival(_HORIZON, **design),
    }
    if design.get("link", "odds") != fitted_link:  # Under the other link the effects have no true value.
        del truth["marker"], truth["arm"]
    elif "dip" in design:  # A curved path has no one slope.
        del truth["slope"]
    return score(intervals, truth, warned)


def _tests(rng: np.random.Generator, *, n: int) -> dict[Key, float]:
    """Every null here is true: the arm and the site do nothing, and all slopes are the same."""
    data = trial(rng, n, effect=0.0, slope_sd=0.0)
    sites = np.array(["a", "b", "c"])
    site_by_id = sites[rng.integers(len(sites), size=n + 1)]
    data["site"] = site_by_id[data["id"]]

    def model(covariates: str | None, random: str) -> Result:
        return fit(data, "y ~ t * arm", covariates=covariates, random=random, check=False, **COLUMNS)

    simplest = model(covariates=None, random="1")
    adjusted = model(covariates="arm + site", random="1")
    sloped = model(covariates=None, random="1 + t")
    treated = pd.DataFrame({"t": [_LANDMARK], "arm": 1})
    p_values = {
        "tidy: the arm": adjusted.tidy().query("part == 'outcome' and term == 'arm'")["p"].item(),
        "test_terms: the site": adjusted.test_terms().set_index("term").loc["site", "p"],
        "hypotheses: the marker's effect": adjusted.hypotheses(f"y = {trials.MARKER_EFFECT}")["p"].item(),
        "comparisons: the arms' markers": adjusted.comparisons(treated, treated.assign(arm=0))["p"].item(),
        "compare: the covariates": compare({"simplest": simplest, "adjusted": adjusted})["p"].iloc[-1],
        "compare: a random slope": compare({"simplest": simplest, "sloped": sloped})["p"].iloc[-1],
    }
    return {("joint", test, "rejected"): np.nan if np.isnan(p) else p < _SIZE for test, p in p_values.items()}


@cache
def _best_scores() -> pd.Series:
    """The AUC and Brier score of the right model, fitted to many subjects of whom none is lost."""
    data = trial(np.random.default_rng(0), _MANY_SUBJECTS, lost=_NEVER)
    result = fit(data, "y ~ t", covariates="arm", se=None, check=False, **COLUMNS)
    return result.accuracy(_LANDMARK, _HORIZON).iloc[0]


def _forecasts(rng: np.random.Generator, *, n: int, lost: float) -> dict[Key, float]:
    """The scores of one data set against the best, and forecasts of new subjects' markers against their true values."""
    result = fit(trial(rng, n, lost=lost), "y ~ t", covariates="arm", check=False, **COLUMNS)
    record: dict[Key, float] = {}
    for method, folds in {"same data": None, "five folds": 5}.items():
        row = result.accuracy(_LANDMARK, _HORIZON, folds, seed=int(rng.integers(2**32))).iloc[0]
        for name in ("auc", "brier"):
            best = _best_scores()[name]
            record[method, name, "bias"] = row[name] - best
            record[method, name, "coverage"] = row[f"{name}_lower"] <= best <= row[f"{name}_upper"]

    new = trial(rng, _NEW_SUBJECTS, lost=_NEVER)
    new = new[new["end"] > _LANDMARK]
    path = result.predict_marker(new[new["t"] <= _LAST_READING], _LANDMARK, alive_at=_LANDMARK)
    true = new.loc[new["t"] == _LANDMARK, "true"].to_numpy()
    record["new subjects", "marker", "bias"] = (path["estimate"] - true).mean()
    record["new subjects", "marker", "coverage"] = ((path["lower"] <= true) & (true <= path["upper"])).mean()
    return record


#: By whether the fitted model is right, the options of `trial`.
_DESIGNS: dict[str, dict[str, dict[str, Any]]] = {
    "correct": {
        "irregular visits, unequal arms": {"visits": "irregular", "treated": 0.15},
        "40 subjects": {"n": 40},
        "rare events": {"rate": 0.007},
        "the sicker are seen sooner": {"visits": "sicker sooner"},
        "hazards, fitted as such": {"link": "hazards", "fitted_link": "hazards", "rate": 0.05},
    },
    "wrong": {
        "readings in whole numbers": {"errors": "rounded"},
        "skewed errors": {"errors": "skewed"},
        "2% wild readings": {"errors": "wild"},
        "a curved path": {"dip": 1.0},
        "wandering paths": {"wander": 0.5},
        "early deaths after surgery": {"early": 0.15},
        "deaths noticed yearly": {"noticed": 1.0},
        "late entry, not declared": {"late": 3.0, "n": 350},
        "hazards, fitted as odds": {"link": "hazards", "rate": 0.05},
    },
    "uncheckable": {"the frail leave early": {"leaving": 0.7}},
}
#: The checks' limits were fixed before any of these was run.
_FRESH_DESIGNS: dict[str, dict[str, dict[str, Any]]] = {
    "correct": {
        "150 subjects, hazards": {"n": 150, "treated": 0.3, "link": "hazards", "fitted_link": "hazards"},
        "many events, irregular visits": {"rate": 0.25, "lost": 8.0, "visits": "irregular"},
    },
    "wrong": {
        "an early dip, 150 subjects": {"dip": 2.0, "n": 150},
        "early deaths, 300 subjects": {"early": 0.5, "n": 300, "visits": "irregular"},
        "early deaths, hazards": {"early": 0.3, "rate": 0.05, "link": "hazards", "fitted_link": "hazards"},
        "wandering paths, 300 subjects": {"wander": 0.8, "n": 300},
        "far wandering, irregular visits": {"wander": 1.2, "visits": "irregular"},
        "entry up to 2 years late": {"late": 2.0},
    },
}


def _configurations(kinds: dict[str, dict[str, dict[str, Any]]]) -> dict[str, dict[str, Any]]:
    configurations: dict[str, dict[str, Any]] = {}
    for kind, designs in kinds.items():
        configurations |= {name: {"kind": kind, **design} for name, design in designs.items()}
    return configurations


STUDIES = [
    Study(
        name="joint-ordinary",
        title="The default fit on designs that the paper did not use: bias, coverage and how often it warns",
        seed=20151,
        replicates=200,
        chunk=100,
        configurations=_configurations(_DESIGNS),
        replicate=_ordinary,
        summarise=averages,
    ),
    Study(
        name="joint-warnings",
        title="How often the default fit warns when it is right and when it is wrong, on fresh designs (ours)",
        seed=20191,
        replicates=50,
        chunk=25,
        configurations=_configurations(_FRESH_DESIGNS),
        replicate=_ordinary,
        summarise=averages,
    ),
    Study(
        name="joint-tests",
        title="How often each test rejects a true null at 5% (our design)",
        seed=20152,
        replicates=400,
        chunk=100,
        configurations={f"{n} subjects": {"n": n} for n in (80, 250)},
        replicate=_tests,
        summarise=averages,
    ),
    Study(
        name="joint-forecasts",
        title="Bias and coverage of the AUC, the Brier score and a new subject's marker (our design)",
        seed=20153,
        replicates=200,
        chunk=100,
        configurations={"300 subjects, a third lost by year 2": {"n": 300, "lost": 5.0}},
        replicate=_forecasts,
        summarise=averages,
    ),
]
