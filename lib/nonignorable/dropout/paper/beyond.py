"""Our studies of what the paper did not try: ordinary trials, the size of each test, and the sensitivity analysis."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.dropout import Result, fit
from nonignorable.dropout.paper import trials
from nonignorable.dropout.paper.records import coefficients, doubts, tolerance, working_difference
from nonignorable.studies import Study
from nonignorable.studies._measures import Z95, Cell, Key, averages, mean, spread
from nonignorable.studies._ordinary import score, watch

_END = 2.0  # the time of the last visit
_TAILS = (0.1, 0.9)
_QUARTILES = (0.25, 0.5)
_LEVEL = 0.05  # of the tests whose size is studied
_SUBJECTS_FOR_TRUTH = 400_000


def _fit(rng: np.random.Generator, data: pd.DataFrame, **options: Any) -> Result:
    return fit(data, "y ~ arm * time", subject="id", time="time", seed=int(rng.integers(2**32)), **options)


def _coefficients(result: Result, warned: bool, trial: dict[str, Any]) -> dict[Key, float]:
    truth = trials.truth() | {"time": trials.SLOPE + trial.get("growth", 0)}
    return coefficients(result, truth, warned)


def _ordinary(rng: np.random.Generator, *, kind: str, **trial: Any) -> dict[Key, float]:
    data = trials.two_arms(rng, **trial)
    result, warned = watch(lambda: _fit(rng, data))
    return _coefficients(result, warned, trial)


def _power(rng: np.random.Generator, **trial: Any) -> dict[Key, float]:
    """Here ``warned`` records that a check failed, which takes in those that were only notes."""
    result = _fit(rng, trials.two_arms(rng, **trial), chains=2, draws=500, thin=1)
    return _coefficients(result, _failed_a_check(result), trial)


def _failed_a_check(result: Result) -> bool:
    """The first check is of convergence, which short chains may fail, so it is left out."""
    return not all(check.passed for check in result._checks[1:])


def _endings(rng: np.random.Generator, *, n: int) -> dict[Key, float]:
    """Some gaps run to the end. The default takes them for dropouts, and its warning offers two remedies.

    Here ``warned`` records that a check failed, which takes in those that were only notes.
    """
    data = trials.two_arms(rng, n)
    own_terms = {"gap": "b0 + b1", "dropout": "(b0 + b1) * I(time > 1.75)"}
    fits: dict[str, Any] = {"default": {}, "own terms": {"missing": own_terms}, "dropped_at": {"dropped_at": "left"}}
    record: dict[Key, float] = {}
    for method, options in fits.items():
        result = _fit(rng, data, chains=2, draws=1000, **options)
        record |= _slope(result, method, _failed_a_check(result))
    return record


def _slope(result: Result, method: str, warned: bool) -> dict[Key, float]:
    """The record of the control arm's slope."""
    row = result.tidy().query("part == 'outcome' and term == 'time'").iloc[0]
    record = score({"time": tuple(row[["estimate", "lower", "upper"]])}, {"time": trials.SLOPE}, warned, method)
    return record | {(method, "time", "se"): row["se"], (method, "fit", "ess"): row["ess"]}


def _tests(rng: np.random.Generator, **trial: Any) -> dict[Key, float]:
    """The arms are alike, and so are the quantiles' slopes."""
    data = trials.two_arms(rng, effect=0, **trial)
    record: dict[Key, float] = {}
    short: dict[str, Any] = {"chains": 1, "draws": 800, "thin": 1, "check": False}
    fits = {
        "posterior": _fit(rng, data, **short),
        "sandwich": _fit(rng, data, quantiles=_QUARTILES, se="sandwich", **short),
    }
    for method, result in fits.items():
        tables = {
            "a coefficient": result.tidy().query("term == 'arm:time'"),
            "the arms at the end": result.hypotheses("arm + 2 * arm:time = 0"),
            "two terms together": result.test_terms(together=["arm", "arm:time"]),
        }
        for name, table in tables.items():
            record[method, name, "rejected"] = float(table["p"].iloc[-1] < _LEVEL)
        if method == "sandwich":
            difference, se = working_difference(result)
            record[method, "two quantiles' slopes", "rejected"] = float(abs(difference) > Z95 * se)
        for quantity in ("estimate", "se"):
            record[method, "a coefficient", quantity] = tables["a coefficient"][quantity].iloc[-1]
    return record


def _at_random(rng: np.random.Generator) -> dict[Key, float]:
    """People leave after a high recorded value, whatever their own trend."""
    data = trials.two_arms(rng, 400, np.linspace(0, 1, 8), cause="last", strength=1.2, effect=0)
    record: dict[Key, float] = {}
    models = {"random effects": None, "shared parameter": "auto", "and last(y) + time": "b0 + b1 + last(y) + time"}
    for method, missing in models.items():
        result = _fit(rng, data, missing=missing, chains=1, draws=500, thin=1)
        record |= _slope(result, method, doubts(result))
    return record


def _targets(data: pd.DataFrame) -> dict[str, float]:
    """From the complete data at the last visit."""
    control, treated = (own["complete"] for _, own in data[data["time"] == _END].groupby("arm"))
    targets = {f"difference at {tau}": treated.quantile(tau) - control.quantile(tau) for tau in _QUARTILES}
    targets["difference in means"] = treated.mean() - control.mean()
    return targets | {f"control's quantile {tau}": control.quantile(tau) for tau in _TAILS}


@cache
def _population(errors: str, shift: float) -> dict[str, float]:
    return _targets(trials.two_arms(np.random.default_rng(0), _SUBJECTS_FOR_TRUTH, errors=errors, shift=shift))


def _sweep(rng: np.random.Generator, *, errors: str, shift: float) -> dict[Key, float]:
    data = trials.two_arms(rng, 200, errors=errors, shift=shift)
    complete = _targets(data)
    differences = [name for name in complete if name.startswith("difference")]
    control_tails = [name for name in complete if name.startswith("control")]

    result = _fit(rng, data, quantiles=sorted([0.5, *_TAILS]), chains=1, draws=300, thin=1, check=False)
    contrast: dict[str, Any] = {"delta": [0, shift], "where": "arm == 1", "compare": "arm", "m": 30}
    swept = pd.concat([result.sweep(**contrast, quantiles=levels) for levels in (_QUARTILES, "mean")])
    marginal = result.predictions(pd.DataFrame({"arm": [0], "time": _END}), marginal=True)
    tables = {
        "true delta": swept[swept["delta"] == shift].set_axis(differences),
        "delta of 0": swept[swept["delta"] == 0].set_axis(differences),
        "marginal=True": marginal[marginal["quantile"].isin(_TAILS)].set_axis(control_tails),
    }
    record = {("complete data", name, "value"): value for name, value in complete.items()}
    for method, table in tables.items():
        values = table[["estimate", "se", "lower", "upper"]].stack()
        record |= {(method, target, quantity): value for (target, quantity), value in values.items()}
    return record


def _summarise_sweep(draws: pd.DataFrame, *, errors: str, shift: float) -> Iterator[Cell]:
    truth = _population(errors, shift)
    for method, target, quantity in draws.columns:
        if quantity == "estimate":
            own = draws[method][target]
            yield mean(method, target, "bias", own["estimate"] - truth[target])
            yield mean(method, target, "less complete data", own["estimate"] - draws["complete data", target, "value"])
            yield spread(method, target, "sd", own["estimate"])
            yield mean(method, target, "mean se", own["se"])
            covers = (own["lower"] <= truth[target]) & (truth[target] <= own["upper"])
            yield mean(method, target, "coverage", covers.astype(float))


STUDIES = [
    Study(
        name="dropout-ordinary",
        title="The default fit on ordinary trials (our designs)",
        seed=20109,
        replicates=20,
        chunk=10,
        configurations={
            "40 subjects": {"kind": "correct", "n": 40},
            "unequal arms, steep growth": {"kind": "correct", "treated": 0.2, "growth": 50},
            "heavy tails": {"kind": "correct", "errors": "t3"},
            "whole numbers": {"kind": "correct", "rounded": True},
            "skewed errors": {"kind": "wrong", "errors": "skewed"},
            "a curved trend": {"kind": "wrong", "bend": 0.5},
            "one outcome of 999": {"kind": "wrong", "n": 40, "wild": 999},
            "the last outcome decides": {"kind": "wrong", "n": 400, "cause": "last"},
            "today's outcome decides": {"kind": "uncheckable", "cause": "today"},
        },
        replicate=_ordinary,
        summarise=averages,
        tolerance=tolerance,
    ),
    Study(
        name="dropout-power",
        title="How often the checks notice a wrong model of missed visits, by the size of the trial (our designs)",
        seed=20110,
        replicates=30,
        chunk=10,
        configurations={
            "last outcome, 150 subjects": {"cause": "last"},
            "opposite trends, 150 subjects": {"cause": "opposite"},
            "opposite trends, 600 subjects": {"cause": "opposite", "n": 600},
        },
        replicate=_power,
        summarise=averages,
        tolerance=tolerance,
    ),
    Study(
        name="dropout-endings",
        title="Gaps that run to the end of a larger trial: the default's slope, and two remedies (our designs)",
        seed=20114,
        replicates=60,
        chunk=10,
        configurations={f"{n} subjects": {"n": n} for n in (500, 1000)},
        replicate=_endings,
        summarise=averages,
        tolerance=tolerance,
    ),
    Study(
        name="dropout-mar",
        title="Sharing when dropout is at random, and depends on the last recorded outcome (our design)",
        seed=20113,
        replicates=30,
        chunk=10,
        configurations={"missing at random": {}},
        replicate=_at_random,
        summarise=averages,
        tolerance=tolerance,
    ),
    Study(
        name="dropout-tests",
        title="The size of each test at the 5% level (our design)",
        seed=20111,
        replicates=150,
        chunk=50,
        configurations={"no effect": {}},
        replicate=_tests,
        summarise=averages,
        tolerance=tolerance,
    ),
    Study(
        name="dropout-sweep",
        title="The sensitivity analysis and the population's quantiles, when treated leavers get worse (our designs)",
        seed=20112,
        replicates=60,
        chunk=20,
        configurations={f"{errors} errors": {"errors": errors, "shift": 2.0} for errors in ("normal", "skewed")},
        replicate=_sweep,
        summarise=_summarise_sweep,
        tolerance=tolerance,
    ),
]
