"""A trial's primary analysis and its sensitivity analyses, each against the truth under its own assumption."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from nonignorable import dropout
from nonignorable.dropout.paper import depression
from nonignorable.dropout.paper.records import intervals, performance
from nonignorable.studies import Study
from nonignorable.studies._measures import Cell, Key

FORMULA = "y ~ base * factor(week) + arm * factor(week)"
ASSUMPTIONS = {"at random": None, "jump": "jump", "copy": "copy", "increments": "increments"}
_IMPUTATIONS = 25
_PATIENTS_FOR_TRUTH = 1_000_000  # which leaves it an error of about a seventieth of one trial's
_DECILES = (0.1, 0.9)


@cache
def truth(effect: float = 1.0, spread: float = 1.0, after: str | None = None) -> dict[str, float]:
    """The arms' difference at the last week in a very large trial: of the ``mean``, and of each outer decile."""
    everyone = depression.complete(
        np.random.default_rng(0), _PATIENTS_FOR_TRUTH, effect=effect, spread=spread, after=after
    )
    scores = everyone[everyone["week"] == depression.WEEKS[-1]].groupby("arm")["y"]
    summaries = {"mean": scores.mean(), **{f"quantile {tau}": scores.quantile(tau) for tau in _DECILES}}
    return {name: float(by_arm[1] - by_arm[0]) for name, by_arm in summaries.items()}


def _replicate(rng: np.random.Generator, *, n: int, effect: float, spread: float) -> dict[Key, float]:
    data = depression.trial(rng, n, effect=effect, spread=spread)
    fit = dropout.mmrm(data, FORMULA, subject="id", time="week", by=None if spread == 1 else "arm", check=False)
    last_week = data[data["week"] == depression.WEEKS[-1]]
    completers = dropout.mmrm(last_week, "y ~ base + arm", subject="id", time="week", check=False)
    rows = {
        ("MMRM", "mean"): fit.contrasts("arm").iloc[-1],
        ("completers", "mean"): completers.contrasts("arm").iloc[-1],
    }

    for name, strategy in ASSUMPTIONS.items():
        options: dict[str, Any] = {
            "reference": None if strategy is None else {"arm": 0},
            "strategy": strategy,
            "seed": int(rng.integers(2**32)),
        }
        rows[name, "mean"] = fit.sweep(compare="arm", adjust="base", m=_IMPUTATIONS, **options).iloc[0]
        if spread != 1 and strategy in (None, "jump"):
            deciles = fit.sweep(compare="arm", adjust="1", quantiles=_DECILES, m=_IMPUTATIONS, **options)
            rows |= {(name, f"quantile {row['quantile']}"): row for _, row in deciles.iterrows()}
    return intervals(rows)


def _summarise(draws: pd.DataFrame, **settings: float) -> Iterator[Cell]:
    for method, target in draws.columns.droplevel("quantity").unique():
        true = truth(settings["effect"], settings["spread"], ASSUMPTIONS.get(method))[target]
        yield from performance(draws, method, target, true)


STUDY = Study(
    name="dropout-strategies",
    title="MMRM and reference-based imputation in a synthetic two-arm trial",
    seed=20128,
    replicates=500,
    chunk=100,
    configurations={
        "an effect": {"n": 200, "effect": 1.0, "spread": 1.0},
        "no effect": {"n": 200, "effect": 0.0, "spread": 1.0},
        "unequal spreads": {"n": 400, "effect": 1.0, "spread": 1.6},
    },
    replicate=_replicate,
    summarise=_summarise,
)
