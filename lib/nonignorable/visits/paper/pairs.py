"""Our study of pairs: every two options of `fit`, or features of the data, meet in some configuration."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from nonignorable._errors import DataError
from nonignorable.studies import Study
from nonignorable.studies._measures import Key, averages
from nonignorable.studies._ordinary import refused, score, watch
from nonignorable.studies._pairs import all_pairs
from nonignorable.visits import fit
from nonignorable.visits.paper.booking import booked_clinic
from nonignorable.visits.paper.clinic import clinic, truth
from nonignorable.visits.paper.scoring import draw_seed, intervals

#: The right visit model for each rule. ``seen`` is the result as the doctor saw it, without any limit.
_VISIT_MODELS: dict[str, dict[str, Any]] = {
    "last": {"intensity": "last(seen)"},
    "arm": {"intensity": "last(seen) + arm"},
    "recall": {"intensity": "last(seen):period", "periods": [2, 3.5]},
    "history": {"intensity": "last(seen) + count() + gap() + strata(site)"},
    "booked": {"intensity": "last(seen) + due(seen)"},
}
_WEIGHTS: dict[str, dict[str, Any]] = {
    "plain": {},
    "stable": {"stabilise": True},
    "trim": {"trim": 0.99},
    "own": {"weights": "weight"},
}
#: These exclude each other, since the simulator's tilt is on the value beyond a limit and the fit's is on the limit.
_OUTCOMES: dict[str, dict[str, Any]] = {
    "plain": {},
    "lower": {"lower": 1.5},
    "upper": {"upper": 4.25},
    "tilt": {"tilt": 0.3},
}
_FACTORS: dict[str, list[Any]] = {
    "rule": list(_VISIT_MODELS),
    "weights": list(_WEIGHTS),
    "target": [0.5, 0.7, "mean"],
    "outcome": list(_OUTCOMES),
    "na": ["raise", "keep_visit", "drop"],
    "se": ["sandwich", "bootstrap"],
    "monthly": [False, True],
    "ends": ["same", "varied"],
}
_LOW_RESULT = 3  # about the median at entry
_UNMEASURED = 0.2  # the share of follow-up visits without an outcome, unless na is "raise"


def _is_allowed(settings: dict[str, Any]) -> bool:
    """A mean allows no limit. The booked clinic has no tilt or monthly grid, and books from every visit."""
    if settings["outcome"] in ("lower", "upper") and settings["target"] == "mean":
        return False
    booked_clinic_lacks_it = settings["outcome"] == "tilt" or settings["monthly"] or settings["na"] == "drop"
    return not (settings["rule"] == "booked" and booked_clinic_lacks_it)


def _visits(rng: np.random.Generator, n: int, rule: str, unmeasured: float, **design: Any) -> pd.DataFrame:
    """Either clinic's data, in one form and with one truth."""
    if rule != "booked":
        data = clinic(rng, n=n, rule=rule, unmeasured=unmeasured, **design)
        return data.assign(seen=data["y"])
    data = booked_clinic(rng, n=n, looseness=0.8, walk_ins=0.3)
    arm = data["id"] % 2
    y = data["y"] + 1.5 - 0.5 * arm  # which has the truth of the other clinic
    is_blank = (data["time"] > 0) & (rng.random(len(data)) < unmeasured)
    return data.assign(seen=data["y"], arm=arm, y=y.mask(is_blank))


def case(
    rng: np.random.Generator,
    *,
    rule: str,
    weights: str,
    target: float | str,
    outcome: str,
    na: str,
    se: str,
    ends: str,
    monthly: bool,
    n: int = 200,
) -> tuple[partial, dict[str, float]]:
    """The call of `fit` on one simulated data set, and the truth."""
    outcome_options = _OUTCOMES[outcome]
    unmeasured = 0.0 if na == "raise" else _UNMEASURED
    data = _visits(rng, n, rule, unmeasured, monthly=monthly, tilt=outcome_options.get("tilt", 0.0))
    subject = data["id"] - 1
    if ends == "varied":
        data["end"] = rng.uniform(2.5, 4, n)[subject]
    if weights == "own":  # enrol only half of those with a low first result, and count them twice
        starts_low = data.groupby("id")["y"].transform("first") < _LOW_RESULT
        data["weight"] = np.where(starts_low, 2, 1)
        data = data[rng.random(n)[subject] < 1 / data["weight"]]
    data = data[data["time"] <= data["end"]]
    data = data.assign(y=data["y"].clip(outcome_options.get("lower"), outcome_options.get("upper")))
    options = {**_VISIT_MODELS[rule], **_WEIGHTS[weights], **outcome_options, "quantiles": target}
    options |= {"na": na, "se": se, "n_boot": 100, "seed": draw_seed(rng)}
    call = partial(fit, data, "y ~ arm + time", subject="id", time="time", end="end", **options)
    return call, truth(target)


def _replicate(rng: np.random.Generator, **settings: Any) -> dict[Key, float]:
    call, true = case(rng, **settings)
    try:
        result, warned = watch(call)
    except DataError:
        return refused()
    return score(intervals(result), true, warned)


STUDY = Study(
    name="visits-pairs",
    title="Every pair of options and features of the data: bias, coverage and warnings (our designs)",
    seed=20170,
    replicates=100,
    chunk=50,
    configurations=all_pairs(_FACTORS, _is_allowed),
    replicate=_replicate,
    summarise=averages,
)
