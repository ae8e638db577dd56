"""Our study of how often a fit warns, on designs that played no part in choosing the rule."""

from typing import Any

import numpy as np

from nonignorable.dropout import fit
from nonignorable.dropout.paper import trials
from nonignorable.dropout.paper.records import coefficients, tolerance
from nonignorable.studies import Study
from nonignorable.studies._measures import Key, averages
from nonignorable.studies._ordinary import watch


def _replicate(
    rng: np.random.Generator, *, kind: str, trial: dict[str, Any], options: dict[str, Any]
) -> dict[Key, float]:
    """The chains are a quarter of the default's, and run on until they have converged."""
    data = trials.two_arms(rng, **trial)
    call = {"subject": "id", "time": "time", "chains": 2, "draws": 1000, "seed": int(rng.integers(2**32)), **options}
    result, warned = watch(lambda: fit(data, "y ~ arm * time", **call))
    truth = trials.truth(options.get("quantiles", 0.5), trial.get("errors", "normal"))
    failed = not all(row.passed for row in result._checks)
    record = coefficients(result, truth, warned)
    record["default", "fit", "failed a check"] = float(failed)
    return record


def _design(kind: str, trial: dict[str, Any], **options: Any) -> dict[str, Any]:
    """A configuration: whether the model holds, the arguments of `trials.two_arms`, and those of the fit."""
    return {"kind": kind, "trial": trial, "options": options}


_SEVEN_VISITS = [0, 0.25, 0.5, 0.75, 1, 1.5, 2]

STUDY = Study(
    name="dropout-warnings",
    title="How often a fit warns when its answer is right, and when it is wrong (our designs)",
    seed=20117,
    replicates=10,
    chunk=10,
    configurations={
        "seven uneven visits": _design("correct", {"n": 100, "times": _SEVEN_VISITS}, dropped_at="left"),
        "at random, ignored": _design("correct", {"n": 120, "cause": "last"}, missing=None),
        "a slight bend, leaving by chance": _design(
            "correct", {"n": 100, "bend": 0.3, "strength": 0}, missing=None, quantiles="mean"
        ),
        "a bend downwards": _design("wrong", {"n": 200, "bend": -0.8}, dropped_at="left"),
        "the lowest decile, skewed errors": _design("wrong", {"n": 200, "errors": "skewed"}, quantiles=0.1),
        "strong opposite trends": _design("wrong", {"n": 300, "cause": "opposite", "strength": 2}, dropped_at="left"),
        "a small arm that varies more": _design(
            "wrong", {"n": 200, "treated": 0.2, "treated_spread": 3, "strength": 0}, missing=None, quantiles="mean"
        ),
    },
    replicate=_replicate,
    summarise=averages,
    tolerance=tolerance,
)
