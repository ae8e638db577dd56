"""The simulations of Sun et al. (2016), and ours around them."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from nonignorable._data.scaling import whiten
from nonignorable.studies import Study
from nonignorable.studies._measures import Cell, Key, averages, estimation
from nonignorable.visits import Result, fit
from nonignorable.visits.maths import powell
from nonignorable.visits.paper import additions, alarms, beyond, booked, pairs, simulate, standin
from nonignorable.visits.paper.scoring import draw_seed

QUANTILES = [0.25, 0.5, 0.75, 0.85, 0.9, 0.95]

_FLAT = 1e-9  # a slope smaller than this is 0 but for rounding
_SAME_OBJECTIVE = 1 + 1e-7  # a judgement: objectives within this factor differ only by the solver's jitter
_LONG_SEARCH = 5  # times the default effort


def _fit(data: pd.DataFrame, lower: float | None = 0.0, **options: Any) -> Result:
    return fit(data, "y ~ z1 + z2 + time", subject="id", time="time", end="end", lower=lower, check=False, **options)


def _target(term: str, tau: float) -> str:
    return f"{term} at {tau:g}"


def _record(method: str, result: Result, column: str = "estimate", quantity: str = "estimate") -> dict[Key, float]:
    """One column of a fit's outcome rows, under the name ``quantity``."""
    rows = result.tidy().query("part == 'outcome'")
    cells = zip(rows["term"], rows["quantile"], rows[column], strict=True)
    return {(method, _target(term, tau), quantity): value for term, tau, value in cells}


def _record_if_sound(
    method: str, result: Result, column: str = "estimate", quantity: str = "estimate"
) -> dict[Key, float]:
    """The same, where a fit that was flagged counts as failed at every quantile."""
    record = _record(method, result, column, quantity)
    return record if result.converged else dict.fromkeys(record, np.nan)


def _summarise(draws: pd.DataFrame, *, case: int, quantiles: Sequence[float], **_settings: Any) -> Iterator[Cell]:
    truth = {}
    for tau in quantiles:
        for term, value in simulate.truth(case, tau).items():
            truth[_target(term, tau)] = value
    return estimation(draws, truth)


def _main(rng: np.random.Generator, *, quantiles: Sequence[float], n_boot: int, **design: Any) -> dict[Key, float]:
    """The naive fit, and the weighted one with both kinds of standard error."""
    data = simulate.cohort(rng, **design)
    naive = _fit(data, quantiles=quantiles, intensity=None, se=None)
    sandwich = _fit(data, quantiles=quantiles, se="sandwich")
    bootstrap = _fit(data, quantiles=quantiles, n_boot=n_boot, seed=draw_seed(rng))
    return {
        **_record_if_sound("naive", naive),
        **_record_if_sound("weighted", bootstrap),
        **_record("weighted", sandwich, "se", "se (sandwich)"),  # which is NaN only at a quantile where it fails
        **_record_if_sound("weighted", bootstrap, "se", "se (bootstrap)"),
    }


def _compare_fits(
    rng: np.random.Generator, *, quantiles: Sequence[float], fits: dict[str, dict[str, Any]], **design: Any
) -> dict[Key, float]:
    """Several analyses of one data set, each given by its options for `fit`, or by ``end_at_last_visit``."""
    data = simulate.cohort(rng, **design)
    ended_early = data.assign(end=data.groupby("id")["time"].transform("max"))
    record: dict[Key, float] = {}
    for method, settings in fits.items():
        options = {name: value for name, value in settings.items() if name != "end_at_last_visit"}
        frame = ended_early if settings.get("end_at_last_visit") else data
        record |= _record_if_sound(method, _fit(frame, quantiles=quantiles, se=None, **options))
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
    v = _fit(data, se=None).weights.to_numpy()
    y = data["y"].to_numpy()
    x, _ = whiten(np.column_stack([np.ones(len(y)), data[["z1", "z2", "time"]]]), simulate.TERMS)
    rows = powell.problem(x, y, lower=0.0)
    record: dict[Key, float] = {}
    for tau in quantiles:
        without_limit = powell.minimise(powell.problem(x, y), v, tau)
        descended = powell.descend(rows, v, tau, without_limit, tilt=np.zeros(len(simulate.TERMS)))
        settled = powell.settle(rows, v, tau, without_limit)
        objectives = {
            "one descent": powell.objective(rows, v, tau, descended.b),
            "whole edges": powell.objective(rows, v, tau, settled.b),
            "visits.fit": _fit(data, quantiles=tau, se=None).objective[tau],
        }
        long_search = powell.minimise(rows, v, tau, effort=_LONG_SEARCH)
        best = min(powell.objective(rows, v, tau, long_search), *objectives.values())
        for stage, objective in objectives.items():
            record[stage, f"{tau:g}", "share at best"] = objective <= best * _SAME_OBJECTIVE
    return record


def _findings(rng: np.random.Generator, *, n_boot: int) -> dict[Key, float]:
    """Which of the paper's findings a stand-in from another seed shows."""
    result = fit(
        standin.generate(rng),
        "log(pbb) ~ time",
        subject="id",
        time="time",
        end="end",
        lower=0.0,
        intensity="first(log(pbb)):period",
        periods=standin.PERIODS,
        quantiles=QUANTILES,
        n_boot=n_boot,
        seed=draw_seed(rng),
        check=False,
    )
    alpha = result.tidy().query("part == 'intensity'").set_axis([1, 2, 3])  # by period
    slope = result.tidy().query("term == 'time'").set_index("quantile")
    naive = result.uncorrected().tidy().query("term == 'time'").set_index("quantile")
    is_negative = slope["estimate"] < -_FLAT
    includes_zero = slope["lower"] * slope["upper"] <= 0
    shown = {
        "entry level raises visits in period 2, significantly": alpha["lower"][2] > 0,
        "its effects in periods 1 and 3 are positive": (alpha["estimate"][[1, 3]] > 0).all(),
        "all six naive slopes are positive": (naive["estimate"] > 0).all(),
        "the naive slope at 0.75 is significant": naive["lower"][0.75] > 0,
        "the weighted slopes from 0.5 up are negative": is_negative.loc[0.5:].all(),
        "the weighted slopes up to 0.75 are not significant": includes_zero.loc[:0.75].all(),
        "the weighted slope at 0.95 is significantly negative": slope["upper"][0.95] < 0,
        "that slope is the steepest": slope["estimate"].idxmin() == max(QUANTILES),
    }
    shown["all of these"] = all(shown.values())
    return {("stand-in", finding, "share of seeds"): value for finding, value in shown.items()}


_MEDIAN = {"case": 1, "n": 200, "quantiles": [0.5]}
_BOTH: dict[str, dict[str, Any]] = {"weighted": {}, "naive": {"intensity": None}}
_WRONG_VISIT_MODELS = {
    "outcome at entry": {"intensity": "first(y)"},
    "last outcome, in two groups": {"intensity": "I(last(y) > 2)"},
    "z2 alone": {"intensity": "z2"},
}

STUDIES = [
    Study(
        name="visits-main",
        title="Bias, spread and coverage of the naive and weighted fits (Tables 1, D.1 and D.2)",
        seed=20161,
        replicates=1000,
        chunk=100,
        configurations={
            f"case {case}, n = {n}": {"case": case, "n": n, "quantiles": QUANTILES, "n_boot": 500}
            for case, n in itertools.product((1, 2), (200, 400))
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
                "fits": {**_BOTH, **_WRONG_VISIT_MODELS},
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
    *additions.STUDIES,
]
