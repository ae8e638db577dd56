"""The simulations of Yuan and Yin (2010), and ours around them."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.dropout import fit
from nonignorable.dropout.paper import (
    alarms,
    application,
    beyond,
    fanning,
    pairs,
    quartiles,
    simulate,
    standin,
    strategies,
    table1,
)
from nonignorable.dropout.paper.records import ASSUMED_ESS, ROUNDING
from nonignorable.studies import Study
from nonignorable.studies._measures import Cell, Key, averages, estimation, mean, spread

QUARTILES = [0.25, 0.5, 0.75]
_NAIVE = "random effects"
_SHARED = "shared parameter"
_MONTE_CARLO_ERRORS = 5  # of the difference between two chains, by which a rerun may differ from what is stored
_NOISE_OF_A_LIMIT = 2.7  # a normal distribution's 2.5% point is that much noisier than its mean


def _monte_carlo_error(stored: pd.Series) -> pd.Series:
    """How far each value of a rerun may be from the stored one. Facts about the data must match."""
    allowed = {}
    for method, target, quantity in stored.index:
        ess = stored.get((method, target, "ess"), ASSUMED_ESS)
        error = _MONTE_CARLO_ERRORS * stored.get((method, target, "se"), 0.0) * np.sqrt(2 / ess)
        factor = _NOISE_OF_A_LIMIT if quantity in ("lower", "upper") else 1
        allowed[method, target, quantity] = np.inf if quantity == "ess" else ROUNDING + factor * error
    return pd.Series(allowed)


def _summarise(
    draws: pd.DataFrame, *, quantiles: Sequence[float], errors: str = "normal", slopes: str = "normal", **_: Any
) -> Iterator[Cell]:
    """The cells of Table 1, in its own units."""
    truth: dict[str, float] = {}
    for tau in quantiles:
        truth |= {f"{name} at {tau:g}": value for name, value in simulate.truth(tau, errors, slopes).items()}
    for method, target, quantity in draws.columns:
        values = draws[method, target, quantity]
        if quantity == "estimate":
            yield mean(method, target, "bias", values - truth[target])
            yield spread(method, target, "sd", values)
        elif quantity == "lower":
            covered = (values <= truth[target]) & (truth[target] <= draws[method, target, "upper"])
            # Two successes and two failures are added for the error, which would otherwise vanish at 0%.
            n = len(covered)
            share = (covered.sum() + 2) / (n + 4)
            yield Cell(method, target, "coverage", 100 * covered.mean(), 100 * np.sqrt(share * (1 - share) / n), n)
        elif quantity != "upper":
            yield mean(method, target, quantity if method == "data" else f"mean {quantity}", values)


def _short(rng: np.random.Generator, draws: int) -> dict[str, Any]:
    return {"chains": 1, "draws": draws, "thin": 1, "seed": int(rng.integers(2**32))}


def _scale(rng: np.random.Generator, *, times: float, scale: float | str) -> dict[Key, float]:
    """Complete data with a visit-level covariate, fitted in other units and reported in the original ones."""
    data = simulate.trial(rng).frame()
    data["z"] = rng.normal(size=len(data))
    data["y"] = times * (data["complete"] + data["z"])
    model: dict[str, Any] = {"missing": None, "quantiles": 0.25, "scale": scale, "se": "sandwich", "check": False}
    result = fit(data, "y ~ time + z", subject="id", time="time", **model, **_short(rng, 800))
    table = result.tidy().query("part == 'outcome'")
    columns = {
        "estimate": table["estimate"],
        "se (sandwich)": table["se"],
        "se": result.posterior["outcome"].to_numpy().reshape(-1, len(table)).std(axis=0),
    }
    record = {}
    for k, term in enumerate(table["term"]):
        for quantity, values in columns.items():
            record["fit", term, quantity] = values[k] / times
    return record


def _summarise_scale(draws: pd.DataFrame, **_: Any) -> Iterator[Cell]:
    return estimation(draws, {"Intercept": simulate.truth(0.25)["Intercept"], "time": simulate.SLOPE, "z": 1.0})


def _record(method: str, table: pd.DataFrame) -> dict[Key, float]:
    cells = table.stack().items()
    return {(method, f"{symbol} at {tau:g}", quantity): value for (tau, symbol, quantity), value in cells}


def _one_chain(rng: np.random.Generator, *, missing: str, prior_mean: float | None = None) -> dict[Key, float]:
    """A replicate here is one more chain on the same stand-in."""
    priors = None if prior_mean is None else dict.fromkeys(("gap", "dropout"), (prior_mean, 0.2**0.5))
    result = application.analyse(standin.generate(), missing, quantiles=QUARTILES, priors=priors, **_short(rng, 600))
    return _record(_SHARED, application.symbols(result))


def _another_seed(rng: np.random.Generator) -> dict[Key, float]:
    data = standin.generate(rng)
    record: dict[Key, float] = {}
    for method, missing in ((_NAIVE, None), (_SHARED, application.SHARED)):
        result = application.analyse(data, missing, quantiles=QUARTILES, **_short(rng, 600))
        record |= _record(method, application.symbols(result))
    return record


def _findings(draws: pd.DataFrame) -> Iterator[Cell]:
    """Which of the paper's findings each stand-in shows, at all three quantiles."""

    def at(symbols: str, quantity: str, method: str = _SHARED) -> np.ndarray:
        """A row for each stand-in, and a column for each of the symbols at each quartile."""
        targets = [f"{name} at {tau:g}" for name, tau in itertools.product(symbols.split(), QUARTILES)]
        return draws[[(method, target, quantity) for target in targets]].to_numpy()

    gaps = "γ1(I) γ2(I) γ4(I) γ5(I)"
    shown = {
        "the arms' levels do not differ significantly": at("β1", "lower") * at("β1", "upper") < 0,
        "the low dose declines significantly more slowly": at("β3", "lower") > 0,
        "allowing for dropout steepens the decline": at("β2", "estimate") < at("β2", "estimate", _NAIVE),
        "higher quantiles decline faster": np.diff(at("β2", "estimate")) < 0,
        "a low level and a low slope both predict dropout, significantly": at("γ1(D) γ2(D)", "upper") < 0,
        "neither predicts gaps significantly": at(gaps, "lower") * at(gaps, "upper") < 0,
    }
    shown["all of these"] = np.hstack(list(shown.values()))
    shown["the low dose's advantage grows with the quantile (not built in)"] = np.diff(at("β3", "estimate")) > 0
    for finding, holds in shown.items():
        yield mean("stand-in", finding, "share of seeds", pd.Series(holds.all(axis=1), dtype=float))


_TABLE1: dict[str, Any] = {"replicate": table1.replicate, "summarise": _summarise, "tolerance": _monte_carlo_error}
_MEDIAN = {"quantiles": [0.5], "methods": [_NAIVE, _SHARED]}
_ONLY_NAIVE = {"quantiles": [0.5], "methods": [_NAIVE]}

STUDIES = [
    Study(
        name="dropout-main",
        title="The slope's bias, standard error and coverage under informative missingness (Table 1)",
        seed=20101,
        replicates=500,
        chunk=100,
        configurations={
            f"{errors} errors, {slopes} slopes": {"errors": errors, "slopes": slopes, "quantiles": [0.25, 0.5]}
            for errors in ("normal", "t3", "chi2")
            for slopes in ("normal", "t3", "skewed", "bimodal")
        },
        **_TABLE1,
    ),
    Study(
        name="dropout-ignorable",
        title="The same under ignorable missingness, which the paper reports in words",
        seed=20102,
        replicates=500,
        chunk=100,
        configurations={"ignorable": {**_MEDIAN, "gamma": simulate.IGNORABLE}},
        **_TABLE1,
    ),
    Study(
        name="dropout-defaults",
        title="The first design of Table 1 with the scale, and then the whole covariance, estimated (our design)",
        seed=20108,
        replicates=100,
        configurations={
            "scale estimated": {**_MEDIAN, "estimate_scale": True},
            "and a full covariance": {**_MEDIAN, "estimate_scale": True, "diagonal": False},
        },
        **_TABLE1,
    ),
    Study(
        name="dropout-readings",
        title="Other readings of the paper's simulation design",
        seed=20103,
        replicates=100,
        configurations={
            "odds depend on b1 alone": {**_ONLY_NAIVE, "driver": "b1"},
            "no dropout after a gap": {
                **_ONLY_NAIVE,
                "errors": "chi2",
                "slopes": "bimodal",
                "after_gap": "renormalise",
            },
            **{
                f"upper quartile, {slopes} slopes": {**_ONLY_NAIVE, "slopes": slopes, "quantiles": [0.75]}
                for slopes in ("t3", "skewed", "bimodal")
            },
        },
        **_TABLE1,
    ),
    Study(
        name="dropout-upper",
        title="The upper quartile in the two designs whose published lower quartile resembles it",
        seed=20114,
        replicates=100,
        chunk=25,
        configurations={
            f"{errors} errors, t3 slopes": {**_MEDIAN, "errors": errors, "slopes": "t3", "quantiles": [0.75]}
            for errors in ("normal", "t3")
        },
        **_TABLE1,
    ),
    Study(
        name="dropout-broken",
        title="One assumption broken at a time (our designs)",
        seed=20104,
        replicates=100,
        configurations={
            "the wrong effect is shared": {**_MEDIAN, "shared": 0},
            "today's value decides": {**_MEDIAN, "driver": "error"},
            "the trend is curved": {**_MEDIAN, "bend": 0.5},
        },
        **_TABLE1,
    ),
    Study(
        name="dropout-scale",
        title="A fixed scale against an estimated one, and the sandwich (our design)",
        seed=20105,
        replicates=100,
        configurations={
            "scale 1": {"times": 1, "scale": 1.0},
            "scale 1, outcome times 10": {"times": 10, "scale": 1.0},
            "scale estimated": {"times": 1, "scale": "estimate"},
        },
        replicate=_scale,
        summarise=_summarise_scale,
        tolerance=_monte_carlo_error,
    ),
    Study(
        name="dropout-sensitivity",
        title="Table 3 and Figure 3 on the synthetic AIDS data, with a chain per replicate",
        seed=20106,
        replicates=8,
        configurations={
            **{name: {"missing": terms} for name, terms in application.AUGMENTED.items()},
            **{f"prior mean {m}": {"missing": application.SHARED, "prior_mean": m} for m in (-10, -5, 0, 5, 10)},
        },
        replicate=_one_chain,
        summarise=averages,
        tolerance=_monte_carlo_error,
    ),
    Study(
        name="dropout-standin",
        title="The share of seeds in which the synthetic AIDS data show each published finding",
        seed=20107,
        replicates=50,
        configurations={"stand-in": {}},
        replicate=_another_seed,
        summarise=_findings,
        tolerance=_monte_carlo_error,
    ),
    *beyond.STUDIES,
    fanning.STUDY,
    pairs.STUDY,
    alarms.STUDY,
    strategies.STUDY,
    quartiles.STUDY,
]
