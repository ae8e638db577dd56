"""Our designs, of kinds that real cohorts have: does a default fit cover or warn, and do tests keep their size?"""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from nonignorable import compare
from nonignorable.joint import Result, fit
from nonignorable.studies import Study
from nonignorable.studies._measures import Key, averages
from nonignorable.studies._ordinary import score, watch

_GRID = np.linspace(0, 6, 361)  # years
_MARKER, _ARM, _LEVEL, _SLOPE, _ERROR = -0.8, -0.4, 10.0, -0.3, 0.5
_COLUMNS: dict[str, Any] = {"subject": "id", "time": "t", "duration": "end", "event": "died"}
_LANDMARK, _HORIZON = 2.0, 4.0


def _lives(
    rng: np.random.Generator, arm: np.ndarray, *, rate: float = 0.08, effect: float = _ARM, slope_sd: float = 0.2,
    dip: float = 0.0, wander: float = 0.0, early: float = 0.0, **_others: Any,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """Each subject's true marker and integrated rate, on the grid."""
    n, step = len(arm), _GRID[1]
    path = rng.normal(_LEVEL, 1, (n, 1)) + rng.normal(_SLOPE, slope_sd, (n, 1)) * _GRID + dip * np.expm1(-2 * _GRID)
    if wander:
        path[:, 1:] += wander * np.sqrt(step) * rng.normal(size=(n, len(_GRID) - 1)).cumsum(axis=1)
    baseline = np.diff(rate * _GRID**1.3 - early * np.expm1(-4 * _GRID))
    ratio = np.exp(_MARKER * ((path[:, 1:] + path[:, :-1]) / 2 - _LEVEL) + effect * arm[:, None])
    return path, np.column_stack([np.zeros(n), (baseline * ratio).cumsum(axis=1)])


def _at(values: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Each row of values on the grid, at that row's times."""
    place = np.clip(t / _GRID[1], 0, len(_GRID) - 1.000001)
    low, high = (np.take_along_axis(values, place.astype(int) + k, axis=1) for k in (0, 1))
    return low + (high - low) * (place % 1)


def trial(
    rng: np.random.Generator, n: int = 250, *, treated: float = 0.5, link: str = "odds", visits: str = "regular",
    errors: str = "normal", noticed: float = 0.0, late: float = 0.0, leaving: float = 0.0, lost: float = 12.0,
    **lives: Any,
) -> pd.DataFrame:  # fmt: skip
    """Six years of a trial, with the columns ``id, t, y, true, end, died, arm``. Visits come about twice a year.

    ``noticed`` rounds events up to a multiple of itself, ``late`` is the latest time of entry, ``lost`` is the mean
    time to censoring, and ``leaving`` ties that time to the event's own luck.
    """
    arm, (luck, other) = (rng.random(n) < treated).astype(int), rng.normal(size=(2, n))
    path, integral = _lives(rng, arm, **lives)
    threshold = 1 / ndtr(-luck) - 1 if link == "odds" else -np.log(ndtr(-luck))
    death = np.array([np.interp(at, row, _GRID, right=np.inf) for at, row in zip(threshold, integral, strict=True)])
    limit = np.minimum(-lost * np.log(ndtr(-leaving * luck - np.sqrt(1 - leaving**2) * other)), _GRID[-1])
    recorded = np.ceil(death / noticed) * noticed if noticed else death
    end, entry, shape = np.minimum(recorded, limit), late * rng.random(n), (n, 24)

    noise = _ERROR * (rng.exponential(size=shape) - 1 if errors == "skewed" else rng.normal(size=shape))
    if errors == "wild":
        noise += 8 * _ERROR * rng.choice([-1, 0, 1], shape, p=[0.01, 0.98, 0.01])
    t, gaps = np.tile(entry[:, None], 24), rng.exponential(0.5, shape) if visits == "irregular" else np.full(shape, 0.5)
    for j in range(1, 24):
        if visits == "sicker sooner":
            gaps[:, j] = np.where(_at(path, t[:, j - 1 : j])[:, 0] + noise[:, j - 1] < _LEVEL - 1, 0.25, 1)
        t[:, j] = t[:, j - 1] + gaps[:, j]
    true, seen = _at(path, t), t < np.minimum(death, limit)[:, None]
    y, who = np.round(true + noise) if errors == "rounded" else true + noise, np.nonzero(seen)[0]
    by_subject = {"end": end[who], "died": (recorded <= limit).astype(int)[who], "arm": arm[who]}
    return pd.DataFrame({"id": who + 1, "t": t[seen], "y": y[seen], "true": true[seen], **by_subject})


@cache
def _survival(link: str = "odds", **design: Any) -> float:
    """The controls' chance of outliving the horizon, averaged over 20,000 paths."""
    integral = _lives(np.random.default_rng(0), np.zeros(20_000), **design)[1][:, np.searchsorted(_GRID, _HORIZON)]
    return float(np.mean(1 / (1 + integral) if link == "odds" else np.exp(-integral)))


def _interval(row: pd.Series) -> tuple[float, float, float]:
    return row["estimate"], row["lower"], row["upper"]


def _ordinary(rng: np.random.Generator, *, kind: str, fitted_link: str = "odds", **design: Any) -> dict[Key, float]:
    data = trial(rng, **design)
    result, warned = watch(lambda: fit(data, "y ~ t", covariates="arm", link=fitted_link, **_COLUMNS))
    table = result.tidy().set_index("term")
    found = {name: _interval(table.loc[term]) for name, term in {"marker": "y", "arm": "arm", "slope": "t"}.items()}
    found["survival"] = _interval(result.curves(_HORIZON, by="arm").iloc[0])
    truth = {"marker": _MARKER, "arm": _ARM, "slope": _SLOPE, "survival": _survival(**design)}
    # Under the other link the effects have no true value, and a curved path has no one slope.
    undefined = ["marker", "arm"] if design.get("link", "odds") != fitted_link else ["slope"] * ("dip" in design)
    return score(found, {name: value for name, value in truth.items() if name not in undefined}, warned)


def _tests(rng: np.random.Generator, *, n: int) -> dict[Key, float]:
    """Every null here is true: the arm and the site do nothing, and all slopes are the same."""
    data = trial(rng, n, effect=0.0, slope_sd=0.0)
    data["site"] = np.array(list("abc"))[rng.integers(3, size=n + 1)[data["id"]]]

    def model(covariates: str | None, random: str) -> Result:
        return fit(data, "y ~ t * arm", covariates=covariates, random=random, check=False, **_COLUMNS)

    small, large, sloped = model(None, "1"), model("arm + site", "1"), model(None, "1 + t")
    at_two = pd.DataFrame({"t": [2.0], "arm": 1})
    p = {
        "tidy: the arm": large.tidy()["p"][1],
        "test_terms: the site": large.test_terms().set_index("term")["p"]["site"],
        "hypotheses: the marker's effect": large.hypotheses(f"y = {_MARKER}")["p"][0],
        "comparisons: the arms' markers": large.comparisons(at_two, at_two.assign(arm=0))["p"][0],
        "compare: the covariates": compare({"small": small, "large": large})["p"][1],
        "compare: a random slope": compare({"small": small, "large": sloped})["p"][1],
    }
    return {("joint", test, "rejected"): np.nan if np.isnan(value) else value < 0.05 for test, value in p.items()}


@cache
def _best_scores() -> pd.Series:
    """The AUC and Brier score of the right model, fitted to 20,000 subjects of whom none is lost."""
    data = trial(np.random.default_rng(0), 20_000, lost=1e9)
    return fit(data, "y ~ t", covariates="arm", se=None, check=False, **_COLUMNS).accuracy(_LANDMARK, _HORIZON).iloc[0]


def _forecasts(rng: np.random.Generator, *, n: int, lost: float) -> dict[Key, float]:
    result = fit(trial(rng, n, lost=lost), "y ~ t", covariates="arm", check=False, **_COLUMNS)
    record: dict[Key, float] = {}
    for method, folds in {"same data": None, "five folds": 5}.items():
        row = result.accuracy(_LANDMARK, _HORIZON, folds, seed=int(rng.integers(2**32))).iloc[0]
        for name in ("auc", "brier"):
            best = _best_scores()[name]
            record[method, name, "bias"] = row[name] - best
            record[method, name, "coverage"] = row[f"{name}_lower"] <= best <= row[f"{name}_upper"]
    new = trial(rng, 40, lost=1e9).query("end > @_LANDMARK")
    path = result.predict_marker(new.query("t <= 1"), _LANDMARK, alive_at=_LANDMARK)
    true = new.query("t == @_LANDMARK")["true"].to_numpy()
    record["new subjects", "marker", "bias"] = (path["estimate"] - true).mean()
    record["new subjects", "marker", "coverage"] = ((path["lower"] <= true) & (true <= path["upper"])).mean()
    return record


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
    return {name: {"kind": kind, **design} for kind, designs in kinds.items() for name, design in designs.items()}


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
