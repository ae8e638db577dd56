"""Our study of every pair of options and features of the data, on the design in `clinic`, with the true model fitted.

Steps and splines only approximate the true baseline. The bootstrap is too slow to meet the models beyond the paper's.
"""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from nonignorable import DataError
from nonignorable.joint import Result, fit
from nonignorable.joint.paper.clinic import Clinic
from nonignorable.studies import Study
from nonignorable.studies._measures import Key, averages
from nonignorable.studies._ordinary import refused, score, watch
from nonignorable.studies._pairs import all_pairs

FACTORS: dict[str, list[Any]] = {
    "acts": ["value", "slope", "area", "by arm"],
    "baseline": ["default", "steps", "spline"],
    "scale": ["study", "age", "calendar"],
    "link": ["odds", "hazards"],
    "markers": [1, 2],
    "causes": [1, 2],
    "entry": ["none", "late"],
    "follow": ["plain", "selective"],
    "site": ["none", "small"],
    "se": ["information", "bootstrap"],
}
_ASSOCIATIONS = {
    "value": {"y1": 0.6},
    "slope": {"y1": 0.6, "slope(y1)": 2.0},
    "area": {"area(y1)": 0.15},
    "by arm": {"y1": 0.4, "y1:arm": 0.4},
}
_ORIGINS = {"study": 0.0, "age": 65.0, "calendar": 2015.0}
_YEARS = 5  # After the origin, at which the untreated arm's survival is read.
_SURVIVAL = f"survival at {_YEARS} years"
_SITES = {"large": 0.6, "middling": 0.37, "small": 0.03}  # Each one's share. The last often has no event.
_RESAMPLES = 50
_KNOTS = 3
_TRANSPLANT_SCALE = 12.0  # Years.
_LATEST_ENTRY = 3.0  # Years.
_MEAN_YEARS_TO_LOSS = 8  # Of the untreated, where follow-up is selective.


def _is_allowed(settings: dict[str, Any]) -> bool:
    """Each of six features doubles a fit's cost, so at most two meet, which still leaves every pair of them."""
    costly = [
        settings["acts"] == "slope",
        settings["baseline"] != "default",
        settings["markers"] > 1,
        settings["causes"] > 1,
        settings["entry"] == "late",
        settings["site"] == "small",
    ]
    if sum(costly) > 2:
        return False
    papers_case = {"acts": "value", "markers": 1, "causes": 1, "entry": "none", "site": "none"}
    is_papers_case = all(settings[factor] == level for factor, level in papers_case.items())
    return settings["se"] == "information" or is_papers_case


def _clinic(acts: str, link: str, markers: int, causes: int, entry: str = "none", n: int = 200) -> Clinic:
    """The design of a configuration. A transplant has half the effects of death."""
    death = dict(_ASSOCIATIONS[acts])
    if markers == 2:
        death["y2"] = -0.4
    death["arm"] = -0.5
    effects = {"death": death}
    if causes == 2:
        effects["transplant"] = {term: effect / 2 for term, effect in death.items()}
    latest_entry = _LATEST_ENTRY if entry == "late" else 0.0
    return Clinic(effects, link, n, scales={"transplant": _TRANSPLANT_SCALE}, latest_entry=latest_entry)


@cache
def _survival(acts: str, link: str, markers: int, causes: int) -> float:
    return _clinic(acts, link, markers, causes).chances(_YEARS, arm=0)["survival"]


def _followed_selectively(rng: np.random.Generator, data: pd.DataFrame) -> pd.DataFrame:
    """The untreated are lost sooner, and a low reading at one visit makes the subject skip the next."""
    lost_after = rng.exponential(_MEAN_YEARS_TO_LOSS, data["id"].max() + 1)[data["id"]]
    lost_at = data["entry"] + np.where(data["arm"] == 0, lost_after, np.inf)
    is_followed_to_end = data["duration"] <= lost_at
    data = data.assign(event=data["event"].where(is_followed_to_end, 0), duration=data["duration"].clip(upper=lost_at))
    is_odd_visit = data.groupby("id").cumcount() % 2 == 1
    is_skipped = is_odd_visit & (data.groupby("id")["y1"].shift() < 0)
    return data[~is_skipped & (data["time"] <= data["duration"])]


def call(rng: np.random.Generator, n: int = 200, **settings: Any) -> tuple[dict[str, Any], dict[str, float]]:
    """The arguments of ``fit`` for one data set of a configuration, and the true values of what it reports."""
    model = {factor: settings[factor] for factor in ("acts", "link", "markers", "causes")}
    clinic = _clinic(**model, entry=settings["entry"], n=n)
    data = clinic.cohort(rng)
    options = clinic.options
    if settings["follow"] == "selective":
        data = _followed_selectively(rng, data)
    if settings["site"] == "small":
        site_by_id = rng.choice(list(_SITES), n + 1, p=list(_SITES.values()))
        data = data.assign(site=site_by_id[data["id"]])
        options["covariates"] = "arm + site"
    if settings["entry"] == "none":
        options["entry"] = None
    if settings["baseline"] != "default":
        options |= {"baseline": settings["baseline"], "knots": _KNOTS}
    if settings["se"] == "bootstrap":
        options |= {"se": "bootstrap", "n_boot": _RESAMPLES, "seed": int(rng.integers(2**32))}
    shifted = {name: data[name] + _ORIGINS[settings["scale"]] for name in ("time", "entry", "duration")}

    reported = ("y1", "y2", "arm", "time", "(y1)")
    truth = {term: value for term, value in clinic.truth.items() if term.endswith(reported)}
    return {"data": data.assign(**shifted), **options}, truth | {_SURVIVAL: _survival(**model)}


def estimates(result: Result, scale: str) -> pd.DataFrame:
    """``estimate, se, lower, upper`` by term, and of the untreated arm's survival."""
    table = result.tidy().set_index("term")
    table.loc[_SURVIVAL] = result.curves(_ORIGINS[scale] + _YEARS, by="arm").iloc[0]
    return table[["estimate", "se", "lower", "upper"]].astype(float)


def _replicate(rng: np.random.Generator, **settings: Any) -> dict[Key, float]:
    arguments, truth = call(rng, **settings)
    try:
        result, warned = watch(lambda: fit(**arguments))
    except DataError:
        return refused()
    table = estimates(result, settings["scale"])
    intervals = {term: (row["estimate"], row["lower"], row["upper"]) for term, row in table.iterrows()}
    return score(intervals, truth, warned) | {("default", "fit", "flagged"): float(not result.converged)}


STUDY = Study(
    name="joint-pairs",
    title="Every pair of options and features of the data: bias, coverage and how often the fit warns (our design)",
    seed=20173,
    replicates=40,
    chunk=10,
    configurations=all_pairs(FACTORS, _is_allowed),
    replicate=_replicate,
    summarise=averages,
)
