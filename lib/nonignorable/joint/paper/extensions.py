"""Our studies of the models beyond the paper's, on the design in `clinic`, each beside what is often done instead."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.joint import Result, fit
from nonignorable.joint.paper.clinic import Clinic
from nonignorable.studies import Study
from nonignorable.studies._measures import Cell, Key, averages, estimation
from nonignorable.studies._study import numerical_error

YEARS = 5  #: the time at which the untreated arm's curves are read


def _fit(data: pd.DataFrame, clinic: Clinic, **changes: Any) -> Result:
    return fit(data, **clinic.options | changes)


def _record(method: str, result: Result, prefix: str = "") -> dict[Key, float]:
    """Every estimate with its standard error, or with a ``prefix`` only the effects. A flagged fit counts as failed."""
    record = {
        (method, "fit", "failed"): float(not result.converged),
        (method, "fit", "warned"): float(not all(check.passed for check in result._checks)),
    }
    if not result.converged:
        return record
    for row in result.tidy().itertuples():
        if not prefix or row.part == "outcome":
            record[method, prefix + row.term, "estimate"] = row.estimate
            record[method, prefix + row.term, "se"] = row.se
    return record


def _curves(method: str, result: Result, states: list[str | None]) -> dict[Key, float]:
    """The untreated arm's chance of no event and then of each cause, under the names ``states``. None skips one."""
    table = result.curves([YEARS], by="arm")
    untreated = table[table["group"] == 0]
    record = {}
    for state, row in zip(states, untreated.itertuples(), strict=True):
        if state and result.converged:
            record[method, _target(state), "estimate"] = row.estimate
            record[method, _target(state), "se"] = row.se
    return record


def _target(state: str) -> str:
    return f"{state} at {YEARS} years"


def _markers(rng: np.random.Generator, **design: Any) -> dict[Key, float]:
    clinic = Clinic(**design)
    data = clinic.cohort(rng)
    alone = _fit(data.dropna(subset="y1"), clinic, formula="y1 ~ time", association="value")
    return _record("joint", _fit(data, clinic)) | _record("y1 alone", alone)


def _associations(rng: np.random.Generator, **design: Any) -> dict[Key, float]:
    clinic = Clinic(**design)
    data = clinic.cohort(rng)
    joint = _fit(data, clinic)
    two_stages = _fit(data, clinic, method="two_stage")
    return _record("joint", joint) | _record("two stages", two_stages)


def _entry(rng: np.random.Generator, **design: Any) -> dict[Key, float]:
    clinic = Clinic(**design)
    record: dict[Key, float] = {}
    data = clinic.cohort(rng)
    for method, entry in {"joint": "entry", "entry ignored": None}.items():
        result = _fit(data, clinic, entry=entry)
        record |= _record(method, result) | _curves(method, result, ["survival", None])
    return record


def _causes(rng: np.random.Generator, **design: Any) -> dict[Key, float]:
    clinic = Clinic(**design)
    data = clinic.cohort(rng)
    joint = _fit(data, clinic)
    alone = _fit(data.assign(event=data["event"] == 1), clinic, causes=None)
    record = _record("joint", joint) | _curves("joint", joint, ["survival", *clinic.effects])
    record |= _record("deaths censored", alone, prefix="transplant: ")
    record |= _curves("deaths censored", alone, [None, "transplant"])
    return record


def _summarise(draws: pd.DataFrame, **design: Any) -> Iterator[Cell]:
    clinic = Clinic(**design)
    targets = draws.columns.get_level_values("target")
    truth = clinic.truth
    if targets.str.endswith("years").any():
        truth |= {_target(state): chance for state, chance in clinic.chances(YEARS, arm=0).items()}
    yield from estimation(draws, truth)
    yield from averages(draws.loc[:, targets == "fit"])


def _tolerance(stored: pd.Series) -> pd.Series:
    """Whether a check warned is a threshold on a statistic, which the last digits can tip."""
    is_verdict = stored.index.get_level_values("quantity") == "warned"
    return numerical_error(stored) + np.where(is_verdict, 1.0, 0.0)


_TWO_MARKERS = {"y1": 0.6, "y2": -0.4, "arm": -0.5}
_SLOPE = {"death": {"y1": 0.6, "slope(y1)": 2.0, "arm": -0.5}}
_COMPETING = {
    "one marker, odds": ({"transplant": {"y1": 0.4, "arm": 0.0}, "death": {"y1": 0.6, "arm": -0.5}}, "odds"),
    "two markers, hazards": ({"transplant": {"y1": 0.4, "y2": 0.3, "arm": 0.0}, "death": _TWO_MARKERS}, "hazards"),
}
_SHARED: dict[str, Any] = {"replicates": 200, "chunk": 50, "summarise": _summarise, "tolerance": _tolerance}

STUDIES = [
    Study(
        name="joint-markers",
        title="Several markers with correlated effects and errors, beside a fit of the first alone (our design)",
        seed=20161,
        configurations={
            "two markers, odds": {"effects": {"death": _TWO_MARKERS}, "link": "odds"},
            "three markers, hazards": {"effects": {"death": {**_TWO_MARKERS, "y3": 0.3}}, "link": "hazards"},
        },
        replicate=_markers,
        **_SHARED,
    ),
    Study(
        name="joint-associations",
        title="A marker's slope, area and product with a covariate, fitted jointly and in two stages (our design)",
        seed=20162,
        configurations={
            "value and slope, odds": {"effects": _SLOPE, "link": "odds"},
            "value and slope, hazards": {"effects": _SLOPE, "link": "hazards"},
            "area and value by arm, hazards": {
                "effects": {"death": {"area(y1)": 0.15, "y1:arm": 0.5, "arm": -0.5}},
                "link": "hazards",
            },
        },
        replicate=_associations,
        **_SHARED,
    ),
    Study(
        name="joint-entry",
        title="Entry up to five years late, allowed for and ignored (our design)",
        seed=20163,
        configurations={
            link: {"effects": {"death": {"y1": 0.8, "arm": -0.5}}, "link": link, "latest_entry": 5.0}
            for link in ("odds", "hazards")
        },
        replicate=_entry,
        **_SHARED,
    ),
    Study(
        name="joint-causes",
        title="Transplant and death as competing events, beside a fit that takes deaths as censored (our design)",
        seed=20164,
        configurations={
            label: {"effects": effects, "link": link, "scales": {"transplant": 14.0}}
            for label, (effects, link) in _COMPETING.items()
        },
        replicate=_causes,
        **_SHARED,
    ),
]
