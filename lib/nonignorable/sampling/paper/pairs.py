"""Every two options of the fit, or features of the data, together: is the answer right, or does the fit say so?"""

from typing import Any

import numpy as np
import pandas as pd

from nonignorable._errors import DataError
from nonignorable.sampling import Design, Result, fit
from nonignorable.sampling.paper.scenarios import MODELS, Scenario
from nonignorable.studies import Study
from nonignorable.studies._measures import Key, averages
from nonignorable.studies._ordinary import refused, score, watch
from nonignorable.studies._pairs import Settings, all_pairs

#: `Scenario` explains the levels. Sites are never in the formula, and arms always are.
FACTORS: dict[str, list[Any]] = {
    "family": list(MODELS),
    "method": ["mixed", "conditional", "weighted", "marginal"],
    "design": [
        *("none", "ratio", "cohort", "prevalence", "3 levels", "z on mean"),
        *("first cut", "mean cut", "slope cut", "tails"),
    ],
    "groups": ["none", "arms", "sites"],
    "slope": [0, 1],
    "visits": ["complete", "irregular", "lost", "dropout", "skipped"],
    "exposure": [False, True],
}


def allowed(settings: Settings) -> bool:
    """Leave out what ``fit`` refuses whatever the data are."""
    family = settings["family"]
    method = settings["method"]
    design = settings["design"]
    reads_all_visits = design in ("z on mean", "mean cut", "slope cut", "tails")
    if design == "none" and settings["groups"] != "none":
        return False
    if method == "marginal":
        return family == "binomial" and not design.endswith("cut") and design != "tails"
    if method == "weighted":
        return design != "tails"
    if method == "conditional" and family == "negative_binomial":
        return False
    return family == "gaussian" or not reads_all_visits


def analyse(data: pd.DataFrame, design: Design | None, scenario: Scenario, method: str, **changes: Any) -> Result:
    """The fit with the true model's terms, as far as the method has them."""
    formula = "y ~ t + t:arm" if method == "conditional" else "y ~ t * arm"
    if scenario.exposure:
        formula += " + offset(log(weeks))"
    has_random_slope = scenario.slope > 0 and method in ("mixed", "weighted")
    options: dict[str, Any] = {
        "formula": formula,
        "random": "1 + t" if has_random_slope else "1",
        "family": scenario.family,
    }
    return fit(data, subject="id", time="t", design=design, method=method, **options | changes)


def truth_of(scenario: Scenario, method: str) -> dict[str, float]:
    """The effects that the method estimates."""
    beta = scenario.marginal_truth() if method == "marginal" else MODELS[scenario.family].beta
    terms = ["t", "t:arm"] if method == "conditional" else ["t", "arm", "t:arm"]
    return {term: beta[term] for term in terms}


def judge(rng: np.random.Generator, scenario: Scenario, method: str, **changes: Any) -> dict[Key, float]:
    """Draw one sample and fit it. Record whether the intervals cover the truth, and whether the fit warned."""
    data, design = scenario.sample(rng)
    try:
        result, warned = watch(lambda: analyse(data, design, scenario, method, **changes))
    except DataError:
        return refused()
    table = result.tidy().query("part == 'outcome'").set_index("term")[["estimate", "lower", "upper"]]
    truth = truth_of(scenario, method)
    return score({term: tuple(table.loc[term]) for term in truth}, truth, warned)


def _replicate(rng: np.random.Generator, *, method: str, **settings: Any) -> dict[Key, float]:
    return judge(rng, Scenario(**settings), method)


STUDY = Study(
    name="sampling-pairs",
    title="Coverage and warnings for every pair of options and features of the data (our designs)",
    seed=20151,
    replicates=50,
    chunk=50,
    configurations=all_pairs(FACTORS, allowed),
    replicate=_replicate,
    summarise=averages,
)
