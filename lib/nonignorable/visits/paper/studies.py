"""The simulations of Sun et al. (2016), and ours around them."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from nonignorable._data.scaling import whiten
from nonignorable.studies import Study
from nonignorable.studies._measures import Cell, Key, averages, estimation
from nonignorable.visits import Result, fit
from nonignorable.visits.maths import powell
from nonignorable.visits.paper import alarms, beyond, booked, pairs, simulate, standin

QUANTILES = [0.25, 0.5, 0.75, 0.85, 0.9, 0.95]


def _fit(data: pd.DataFrame, **options: Any) -> Result:
    return fit(
        data, "y ~ z1 + z2 + time", subject="id", time="time", end="end", check=False, **{"lower": 0.0, **options}
    )


def _record(method: str, result: Result, column: str = "estimate", quantity: str = "estimate") -> dict[Key, float]:
    """One column of a fit's outcome rows. A fit that was flagged counts as failed at every quantile."""
    rows = result.tidy().query("part == 'outcome'")
    values = rows[column] if result.converged else np.full(len(rows), np.nan)
    keys = zip(rows["term"], rows["quantile"], values, strict=True)
    return {(method, f"{term} at {tau:g}", quantity): value for term, tau, value in keys}


def _summarise(draws: pd.DataFrame, *, case: int, quantiles: Sequence[float], **_settings: Any) -> Iterator[Cell]:
    truth = {f"{term} at {tau:g}": value for tau in quantiles for term, value in simulate.truth(case, tau).items()}
    return estimation(draws, truth)


def _main(rng: np.random.Generator, *, quantiles: Sequence[float], n_boot: int, **design: Any) -> dict[Key, float]:
    data = simulate.cohort(rng, **design)
    weighted = _fit(data, quantiles=quantiles, se="sandwich")
    bootstrap = _fit(data, quantiles=quantiles, n_boot=n_boot, seed=int(rng.integers(2**32)))
    sandwich = weighted.tidy().query("part == 'outcome'")["se"]  # NaN only at a quantile where it fails
    estimates = _record("weighted", bootstrap)
    return {
        **_record("naive", _fit(data, quantiles=quantiles, intensity=None, se=None)),
        **estimates,
        **{(*key[:2], "se (sandwich)"): se for key, se in zip(estimates, sandwich, strict=True)},
        **_record("weighted", bootstrap, "se", "se (bootstrap)"),
    }


def _compare_fits(
    rng: np.random.Generator, *, quantiles: Sequence[float], fits: dict[str, dict[str, Any]], **design: Any
) -> dict[Key, float]:
    """Several analyses of one data set, each given by its options for `fit`."""
    data = simulate.cohort(rng, **design)
    last_visit = data.groupby("id")["time"].transform("max")
    record: dict[Key, float] = {}
    for method, options in fits.items():
        options = dict(options)
        frame = data.assign(end=last_visit) if options.pop("end_at_last_visit", False) else data
        record |= _record(method, _fit(frame, quantiles=quantiles, se=None, **options))
    return record


def _describe(rng: np.random.Generator, **design: Any) -> dict[Key, float]:
    data = simulate.cohort(rng, **design)
    return {
        ("data", "visits per subject", "mean"): len(data) / data["id"].nunique(),
        ("data", "percent censored", "mean"): 100 * (data["y"] == 0).mean(),
    }


def _search(rng: np.random.Generator, *, quantiles: Sequence[float], **design: Any) -> dict[Key, float]:
    """Whether each stage of the search reaches the best objective that any stage, or a far longer search, finds."""
    data = simulate.cohort(rng, **design)
    v, y = _fit(data, se=None).weights.to_numpy(), data["y"].to_numpy()
    x = whiten(np.column_stack([np.ones(len(y)), data[["z1", "z2", "time"]]]), simulate.TERMS)[0]
    rows, zero = powell.problem(x, y, 0.0), np.zeros(4)
    record: dict[Key, float] = {}
    for tau in quantiles:
        start = powell.minimise(powell.problem(x, y), v, tau)
        found = {
            "one descent": powell.objective(rows, v, tau, powell.descend(rows, v, tau, start, zero)[0]),
            "whole edges": powell.objective(rows, v, tau, powell.settle(rows, v, tau, start)[0]),
            "visits.fit": _fit(data, quantiles=tau, se=None).objective[tau],
        }
        best = min(powell.objective(rows, v, tau, powell.minimise(rows, v, tau, effort=5)), *found.values())
        record |= {(stage, f"{tau:g}", "share at best"): value <= best * (1 + 1e-7) for stage, value in found.items()}
    return record


def _findings(rng: np.random.Generator, *, n_boot: int) -> dict[Key, float]:
    """Which of the paper's findings a stand-in from another seed shows."""
    data = standin.generate(rng)
    common: dict[str, Any] = {"subject": "id", "time": "time", "end": "end", "lower": 0.0, "quantiles": QUANTILES}
    common |= {"n_boot": n_boot, "seed": int(rng.integers(2**32)), "check": False}
    table = fit(data, "log(pbb) ~ time", intensity="first(log(pbb)):period", periods=standin.PERIODS, **common).tidy()
    alpha, slope = table.query("part == 'intensity'"), table.query("term == 'time'").set_index("quantile")
    naive = fit(data, "log(pbb) ~ time", intensity=None, **common).tidy().query("term == 'time'").set_index("quantile")
    shown = {
        "entry level raises visits in period 2, significantly": alpha["lower"].iloc[1] > 0,
        "its effects in periods 1 and 3 are positive": (alpha["estimate"].iloc[[0, 2]] > 0).all(),
        "all six naive slopes are positive": (naive["estimate"] > 0).all(),
        "the naive slope at 0.75 is significant": naive["lower"][0.75] > 0,
        "the weighted slopes from 0.5 up are negative": (slope["estimate"].iloc[1:] < -1e-9).all(),
        "the weighted slopes up to 0.75 are not significant": (slope["lower"] * slope["upper"] <= 0).iloc[:3].all(),
        "the weighted slope at 0.95 is significantly negative": slope["upper"][0.95] < 0,
        "that slope is the steepest": slope["estimate"].idxmin() == 0.95,
    }
    shown["all of these"] = all(shown.values())
    return {("stand-in", finding, "share of seeds"): value for finding, value in shown.items()}


_MEDIAN = {"case": 1, "n": 200, "quantiles": [0.5]}
_BOTH: dict[str, dict[str, Any]] = {"weighted": {}, "naive": {"intensity": None}}
_WRONG = {"first(y)": "outcome at entry", "I(last(y) > 2)": "last outcome, in two groups", "z2": "z2 alone"}

STUDIES = [
    Study(
        name="visits-main",
        title="Bias, spread and coverage of the naive and weighted fits (Tables 1, D.1 and D.2)",
        seed=20161,
        replicates=1000,
        chunk=100,
        configurations={
            f"case {case}, n = {n}": {"case": case, "n": n, "quantiles": QUANTILES, "n_boot": 500}
            for case in (1, 2)
            for n in (200, 400)
        },
        replicate=_main,
        summarise=_summarise,
    ),
    Study(
        name="visits-design",
        title="Visits per subject and censoring in the two cases",
        seed=20162,
        replicates=1000,
        chunk=1000,
        configurations={"case 1": {"case": 1}, "case 2": {"case": 2}},
        replicate=_describe,
        summarise=averages,
    ),
    Study(
        name="visits-misspecified",
        title="Three wrong visit models, and broken assumptions (our designs)",
        seed=20163,
        replicates=1000,
        configurations={
            "wrong visit model": {
                **_MEDIAN,
                "fits": {**_BOTH, **{name: {"intensity": terms} for terms, name in _WRONG.items()}},
            },
            "wrong call": {
                **_MEDIAN,
                "fits": {"limit ignored": {"lower": None}, "end at last visit": {"end_at_last_visit": True}},
            },
            "hidden cause of visits": {**_MEDIAN, "hidden": 0.5, "fits": _BOTH},
            "extreme weights": {**_MEDIAN, "alpha": 0.7, "fits": {**_BOTH, "trimmed at 0.9": {"trim": 0.9}}},
        },
        replicate=_compare_fits,
        summarise=_summarise,
    ),
    Study(
        name="visits-search",
        title="How often the search reaches the best known objective (our design)",
        seed=20164,
        replicates=250,
        chunk=125,
        configurations={f"case {case}": {"case": case, "quantiles": [0.1, 0.25, 0.5, 0.75, 0.95]} for case in (1, 2)},
        replicate=_search,
        summarise=averages,
    ),
    Study(
        name="visits-standin",
        title="The share of seeds in which the synthetic PBB data show each published finding",
        seed=20165,
        replicates=200,
        chunk=100,
        configurations={"stand-in": {"n_boot": 500}},
        replicate=_findings,
        summarise=averages,
    ),
    *beyond.STUDIES,
    booked.STUDY,
    pairs.STUDY,
    alarms.STUDY,
]
