"""The simulations of Xiong, He and Yi (2014), and ours around them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.joint import Result, fit
from nonignorable.joint.maths.schoenfeld import schoenfeld
from nonignorable.joint.paper import extensions, landmarks, ordinary, pairs, simulate, standin
from nonignorable.studies import Study
from nonignorable.studies._measures import Cell, Key, averages, estimation

_MARKER = ["mu1", "mu2", "sigma11", "sigma12", "sigma22", "sigma2_e"]
_PUBLISHED = ("beta_x", "beta_z", "log alpha1", "log alpha2", *_MARKER)
_SIZE = 0.05  # Of a test, as in the paper.
_DAYS_COMPARED = np.arange(10, 101, 10)  # On which a fitted curve is held against Kaplan-Meier's.
_INSTANT = 1e-6  # Days. It gives a length to the last interval of a fly that was counted at the moment of its death.


def as_published(result: Result) -> pd.DataFrame:
    """``tidy()`` indexed by the paper's names, for a fit with two random terms and at most one covariate."""
    table = result.tidy()
    names = table["term"].str.replace(r"log\((alpha\d)\)", r"log \1", regex=True)
    is_effect = table["part"] == "outcome"
    names[is_effect] = ["beta_x", "beta_z"][: is_effect.sum()]
    is_of_marker = table["part"].isin(["marker", "random"])
    if is_of_marker.sum() == len(_MARKER):
        names[is_of_marker] = _MARKER
    return table.set_axis(names.rename("parameter"))


def _fit(data: pd.DataFrame, formula: str = "marker ~ 1 + time", **options: Any) -> Result:
    columns: dict[str, Any] = {"subject": "id", "time": "time", "duration": "duration", "event": "event"}
    return fit(data, formula, covariates="z1", check=False, **columns, **options)


def _record(method: str, result: Result, **quantities: str) -> dict[Key, float]:
    """Columns of a fit's table, each under a quantity's name. A fit that was flagged counts as failed."""
    table = as_published(result)
    table = table[table.index.isin(_PUBLISHED)]
    record = {}
    for column, quantity in quantities.items():
        for name, value in table[column].items():
            record[method, name, quantity] = value if result.converged else np.nan
    return record


def _summarise(draws: pd.DataFrame, *, baseline: str, error_variance: float = 0.6, **_settings: Any) -> Iterator[Cell]:
    yield from estimation(draws, simulate.truth(baseline, error_variance))
    yield from averages(draws.loc[:, draws.columns.get_level_values("quantity") == "percent"])


def _main(rng: np.random.Generator, *, n_boot: int, **design: Any) -> dict[Key, float]:
    """One data set of Tables 1 to 4, with the paper's three fits and the bootstrap of the joint one."""
    data = simulate.cohort(rng, **design)
    baseline = design["baseline"]
    record = {("data", "censored", "percent"): 100 * (1 - data.groupby("id")["event"].first().mean())}
    for name, method in {"naive 1": "last_value", "naive 2": "carry_forward", "joint": "direct"}.items():
        record |= _record(name, _fit(data, baseline=baseline, method=method), estimate="estimate", se="se")
    bootstrap = _fit(data, baseline=baseline, se="bootstrap", n_boot=n_boot, seed=int(rng.integers(2**32)))
    return record | _record("joint", bootstrap, se="se (bootstrap)")


def _compare_fits(rng: np.random.Generator, *, fits: dict[str, dict[str, Any]], **design: Any) -> dict[Key, float]:
    """Several analyses of one data set, each given by its options for `fit`."""
    data = simulate.cohort(rng, **design)
    results = {method: _fit(data, **options) for method, options in fits.items()}
    lowest_aic = min(result.aic or 0 for result in results.values())
    record: dict[Key, float] = {}
    for method, result in results.items():
        record |= _record(method, result, estimate="estimate", se="se")
        if len(fits) > 1:
            record[method, "lowest AIC", "percent"] = 100 if result.aic == lowest_aic else 0
    return record


def _findings(rng: np.random.Generator) -> dict[Key, float]:
    """Which of the paper's findings a stand-in from another seed shows."""
    flies = standin.generate(rng)
    call: dict[str, Any] = {"subject": "id", "time": "t", "duration": "lifetime", "event": "died", "check": False}
    fits = {
        baseline: fit(flies, "y ~ 0 + log(t) + I(t - 1)", baseline=baseline, **call)
        for baseline in ("loglogistic", "exponential")
    }
    upper = {baseline: result.tidy()["upper"].iloc[0] for baseline, result in fits.items()}

    lifetimes = flies.groupby("id")["lifetime"].first().to_numpy()
    kaplan_meier = (lifetimes > _DAYS_COMPARED[:, None]).mean(axis=1)  # Nobody is censored so early.
    gap = {baseline: (result.survival(_DAYS_COMPARED) - kaplan_meier).abs().max() for baseline, result in fits.items()}

    next_day = flies.groupby("id")["t"].shift(-1)
    proportional_hazards = schoenfeld(
        start=flies["t"].to_numpy(),
        stop=next_day.fillna(flies["lifetime"] + _INSTANT).to_numpy(),
        event=(next_day.isna() & (flies["died"] == 1)).to_numpy(),
        x=flies["y"].to_numpy(),
    )
    shown = {
        "log-logistic: the marker's effect is significantly negative": upper["loglogistic"] < 0,
        "exponential: the marker's effect is significantly negative": upper["exponential"] < 0,
        "the log-logistic curve is nearer to Kaplan-Meier": gap["loglogistic"] < gap["exponential"],
        "proportional hazards is rejected at 5%": proportional_hazards.p_value < _SIZE,
    }
    return {("stand-in", finding, "share of seeds"): value for finding, value in shown.items()}


# The paper gives the mean censoring time 110. The others are solved for its rates of 20% and 40%.
_CENSORING = {"exponential": {20: 162.0, 28: 110.0, 40: 68.4}, "loglogistic": {20: 150.0, 26: 110.0, 40: 63.3}}
_BASELINES = {form: {"baseline": form} for form in ("exponential", "steps", "spline")}
_USUAL: dict[str, Any] = {"baseline": "loglogistic", "fits": {"as usual": {}}}
_DIP = {"formula": "marker ~ 1 + time + exp(-time / 4)", "random": "1 + time"}

STUDIES = [
    Study(
        name="joint-main",
        title="Bias, spread and coverage of the two naive fits and the joint one (Tables 1 to 4)",
        seed=20141,
        replicates=500,
        chunk=100,
        configurations={
            f"{baseline}, {rate}%": {"n": 200, "baseline": baseline, "censoring": mean, "n_boot": 100}
            for baseline, rates in _CENSORING.items()
            for rate, mean in rates.items()
        },
        replicate=_main,
        summarise=_summarise,
    ),
    Study(
        name="joint-baseline",
        title="A Gumbel baseline fitted as exponential (Table 5, our design), and as steps or a spline",
        seed=20142,
        replicates=500,
        configurations={
            f"error variance {variance}": {"baseline": "gumbel", "error_variance": variance, "fits": _BASELINES}
            for variance in (0.25, 0.6)
        },
        replicate=_compare_fits,
        summarise=_summarise,
    ),
    Study(
        name="joint-misspecified",
        title="Broken assumptions, one at a time (our designs)",
        seed=20143,
        replicates=500,
        configurations={
            "skewed intercepts": {**_USUAL, "skewed": True},
            "an early dip": {**_USUAL, "dip": 2.0, "fits": {"as usual": {}, "dip modelled": _DIP}},
            "proportional hazards": {
                **_USUAL,
                "link": "hazards",
                "fits": {"as usual": {}, "hazards link": {"link": "hazards", "baseline": "weibull"}},
            },
            "the frail leave early": {**_USUAL, "leaving": 0.7},
        },
        replicate=_compare_fits,
        summarise=_summarise,
    ),
    Study(
        name="joint-standin",
        title="The share of seeds in which the synthetic medfly data show each published finding",
        seed=20144,
        replicates=200,
        chunk=100,
        configurations={"stand-in": {}},
        replicate=_findings,
        summarise=averages,
    ),
    *ordinary.STUDIES,
    *extensions.STUDIES,
    pairs.STUDY,
    landmarks.STUDY,
]
