"""Our studies of links, late entry, strata of the count and dropping out, all on the design in `records`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.studies import Study
from nonignorable.studies._measures import Key
from nonignorable.studies._ordinary import score, watch
from nonignorable.visits import Result, fit
from nonignorable.visits.paper.records import TRUTH, records
from nonignorable.visits.paper.scoring import averages_and_spreads, draw_seed, intervals

_N_BOOT = 200

#: For each kind of outcome, its formula and link.
_MODELS = {
    "normal": {"formula": "y ~ arm + time", "link": "identity"},
    "binary": {"formula": "y ~ arm + time", "link": "logit"},
    "count": {"formula": "y ~ arm + time + offset(log(exposure))", "link": "log"},
}
#: And the term through which it drives visits and leaving.
_SIGNALS = {"normal": "last(y)", "binary": "last(y)", "count": "last(log(1 + y))"}


def right_call(
    *,
    quantiles: float | str = "mean",
    outcome: str = "normal",
    late_entry: bool = False,
    by_count: bool = False,
    dropout_rate: float = 0.0,
    death_rate: float = 0.0,
) -> dict[str, Any]:
    """The arguments of `fit`, but for the data, under which every model is right for these settings of `records`."""
    call: dict[str, Any] = {"subject": "id", "time": "time", "end": "end", "quantiles": quantiles, **_MODELS[outcome]}
    terms = [_SIGNALS[outcome]]
    if late_entry:
        call["entry"] = 0.0
        terms.append("severity")
    if by_count:
        terms.append("strata(count())")
    call["intensity"] = " + ".join(terms)
    if dropout_rate:
        call["leaving"] = _SIGNALS[outcome]
    if dropout_rate or death_rate:
        call["dropped_out"] = "dropped_out"
    return call


def _without_count_baselines(right: Result, data: pd.DataFrame) -> Result:
    """Weights from the stratified model's coefficient alone, as the chapter's formula would give them."""
    alpha = right.tidy().query("part == 'intensity'")["estimate"].item()
    last_y = data.groupby("id")["y"].shift()
    weights = np.exp(-alpha * (last_y - last_y.mean())).fillna(1)
    return right.update(data=data.assign(weight=weights), intensity=None, weights="weight", check=False)


def _changed(**changes: Any) -> Callable[[Result, pd.DataFrame], Result]:
    return lambda right, _data: right.update(check=False, **changes)


#: Analyses that are wrong on purpose. Each is made from the right fit and the data, and has sandwich errors.
_RIVALS: dict[str, Callable[[Result, pd.DataFrame], Result]] = {
    "naive": _changed(intensity=None, leaving=None),
    "first visit as entry": lambda right, data: right.update(data=data.dropna(), entry=None, check=False),
    "no strata": _changed(intensity="last(y)"),
    "baselines left out": _without_count_baselines,
    "visit weights alone": _changed(leaving=None),
    "leaving weights alone": _changed(intensity=None),
    "deaths as dropouts": lambda right, data: right.update(
        data=data.assign(dropped_out=data["dropped_out"] | data["died"]), check=False
    ),
}


def _replicate(
    rng: np.random.Generator, *, rivals: Sequence[str], quantiles: float | str = "mean", **design: Any
) -> dict[Key, float]:
    """The right analysis with each kind of standard error, and its rivals. Only the first fit is checked."""
    data = records(rng, **design)
    call = right_call(quantiles=quantiles, **design)
    truth = TRUTH[design.get("outcome", "normal")]
    right, warned = watch(partial(fit, data, se="sandwich", **call))
    record = score(intervals(right), truth, warned, "weighted, sandwich")

    others = {"weighted, bootstrap": _changed(se="bootstrap", n_boot=_N_BOOT, seed=draw_seed(rng))}
    others |= {name: _RIVALS[name] for name in rivals}
    for method, analyse in others.items():
        result, warned = watch(partial(analyse, right, data))
        record |= score(intervals(result), truth, warned, method)
    return record


def _at_size(rng: np.random.Generator, *, n: int, by_count: bool) -> dict[Key, float]:
    """The last design of visits-leaving with ``n`` subjects, and with or without its strata."""
    design: dict[str, Any] = {"outcome": "binary", "late_entry": True, "by_count": by_count, "dropout_rate": 0.12}
    data = records(rng, n=n, **design)
    result, warned = watch(partial(fit, data, se="sandwich", check=False, **right_call(**design)))
    return score(intervals(result), TRUTH["binary"], warned, "weighted, sandwich")


def _study(name: str, title: str, seed: int, configurations: dict[str, dict[str, Any]]) -> Study:
    return Study(
        name=name,
        title=f"{title} (our designs)",
        seed=seed,
        replicates=400,
        chunk=100,
        configurations=configurations,
        replicate=_replicate,
        summarise=averages_and_spreads,
    )


_OF_ENTRY = ["naive", "first visit as entry"]
_OF_STRATA = ["naive", "no strata", "baselines left out"]
_OF_LEAVING = ["naive", "visit weights alone", "leaving weights alone"]

STUDIES = [
    _study(
        "visits-links",
        "Yes-or-no and count outcomes at irregular visits",
        seed=20172,
        configurations={
            "yes or no": {"outcome": "binary", "rivals": ["naive"]},
            "counts, with an offset": {"outcome": "count", "rivals": ["naive"]},
        },
    ),
    _study(
        "visits-entry",
        "An informative first visit, and people who never come",
        seed=20173,
        configurations={
            "the mean": {"late_entry": True, "rivals": _OF_ENTRY},
            "the median": {"late_entry": True, "quantiles": 0.5, "rivals": _OF_ENTRY},
        },
    ),
    _study(
        "visits-strata",
        "A baseline rate for each visit number",
        seed=20174,
        configurations={"the mean": {"by_count": True, "rivals": _OF_STRATA}},
    ),
    _study(
        "visits-leaving",
        "Irregular visits and dropping out at once",
        seed=20175,
        configurations={
            "the median": {"dropout_rate": 0.12, "quantiles": 0.5, "rivals": _OF_LEAVING},
            "the mean, with deaths": {
                "dropout_rate": 0.12,
                "death_rate": 0.25,
                "rivals": [*_OF_LEAVING, "deaths as dropouts"],
            },
            "yes or no, with entry and strata": {
                "outcome": "binary",
                "late_entry": True,
                "by_count": True,
                "dropout_rate": 0.12,
                "rivals": _OF_LEAVING,
            },
        },
    ),
    Study(
        name="visits-sizes",
        title="How the bias under strata of the count falls with the number of subjects (our designs)",
        seed=20176,
        replicates=400,
        chunk=100,
        configurations={
            "300 subjects, no strata": {"n": 300, "by_count": False},
            "300 subjects": {"n": 300, "by_count": True},
            "1,200 subjects": {"n": 1200, "by_count": True},
            "4,800 subjects": {"n": 4800, "by_count": True},
        },
        replicate=_at_size,
        summarise=averages_and_spreads,
    ),
]
