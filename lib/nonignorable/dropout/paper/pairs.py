"""Our study in which every two options of ``fit``, or features of a trial, meet at least once."""

from typing import Any

import numpy as np

from nonignorable.dropout import Result, fit
from nonignorable.dropout.paper import trials
from nonignorable.dropout.paper.records import coefficients, doubts, tolerance
from nonignorable.studies import Study
from nonignorable.studies._measures import Key, averages
from nonignorable.studies._pairs import all_pairs

_SCHEDULE = [0, 0.5, 1, 1.5, 2]
_WINDOW = 0.1
#: Why subjects leave and what the fit is told of it: the trial's settings, and the fit's.
_LEAVING: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "by trend": ({}, {}),
    "recorded": ({"after_gap": "free"}, {"after_gap": "free", "dropped_at": "left"}),
    "ignored": ({"cause": "last"}, {"missing": None}),
    "modelled": ({"cause": "last"}, {"missing": "b0 + b1 + last(y) + arm * time"}),
}
FACTORS: dict[str, list[Any]] = {
    "leaving": list(_LEAVING),
    "quantile": [0.5, 0.9, "mean"],
    "noise": ["normal", "t3", "skewed"],
    "errors": ["working", "mixture"],
    "se": ["posterior", "sandwich"],
    "scale": ["estimate", 1.0],
    "covariance": ["full", "diagonal"],
    "visits": ["punctual", "windowed"],
    "treated": [0.5, 0.25],
}


def analyse(rng: np.random.Generator, n: int = 150, **settings: Any) -> Result:
    """Simulate a trial and fit it, by one short chain. A windowed trial has no rows for its missed visits."""
    design, options = _LEAVING[settings["leaving"]]
    is_windowed = settings["visits"] == "windowed"
    jitter = _WINDOW if is_windowed else 0.0
    data = trials.two_arms(rng, n, _SCHEDULE, settings["treated"], settings["noise"], jitter=jitter, **design)
    if is_windowed:
        data = data.dropna()
        options = options | {"schedule": _SCHEDULE, "window": _WINDOW}
    options = options | {name: settings[name] for name in ("errors", "se", "scale", "covariance")}
    options |= {"quantiles": settings["quantile"], "chains": 1, "draws": 600, "thin": 1}
    return fit(data, "y ~ arm * time", subject="id", time="time", seed=int(rng.integers(2**32)), **options)


def _replicate(rng: np.random.Generator, **settings: Any) -> dict[Key, float]:
    result = analyse(rng, **settings)
    return coefficients(result, trials.truth(settings["quantile"], settings["noise"]), doubts(result))


def _is_allowed(settings: dict[str, Any]) -> bool:
    """The mixture refuses a fixed scale."""
    return settings["errors"] == "working" or settings["scale"] == "estimate"


STUDY = Study(
    name="dropout-pairs",
    title="Every pair of options and features of a trial (our designs)",
    seed=20116,
    replicates=20,
    chunk=10,
    configurations=all_pairs(FACTORS, _is_allowed),
    replicate=_replicate,
    summarise=averages,
    tolerance=tolerance,
)
