"""A stratum that is seen only once: is the fit still right when the subjects who were not referred are not followed?"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.sampling import Design, fit
from nonignorable.sampling.paper.scenarios import MODELS, Scenario
from nonignorable.studies import Study
from nonignorable.studies._measures import Cell, Key, estimation

_TERMS = ("t", "t:arm")  # those that every method estimates


def sample(rng: np.random.Generator, family: str, design: str, n: int = 300) -> tuple[pd.DataFrame, Design | None]:
    """A sample of `Scenario` in which the lowest stratum that has any subjects keeps only its first visit."""
    data, stated = Scenario(family=family, design=design, n=n).sample(rng)
    is_kept = (data["t"] == 0) | (data["z"] > data["z"].min())
    return data[is_kept], stated


def _replicate(rng: np.random.Generator, *, family: str, design: str) -> dict[Key, float]:
    data, stated = sample(rng, family, design)
    calls: dict[str, dict[str, Any]] = {
        "mixed": {"formula": "y ~ t * arm", "design": stated},
        "weighted": {"formula": "y ~ t * arm", "design": stated, "method": "weighted"},
        "conditional": {"formula": "y ~ t + t:arm", "design": stated, "method": "conditional"},
        "naive mixed": {"formula": "y ~ t * arm"},
        "naive conditional": {"formula": "y ~ t + t:arm", "method": "conditional"},
    }
    record: dict[Key, float] = {}
    for method, options in calls.items():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The fit is singular")
            result = fit(data, subject="id", time="t", family=family, check=False, **options)
        table = result.tidy().set_index(["part", "term"])
        for term in _TERMS:
            record[method, term, "estimate"] = table.loc[("outcome", term), "estimate"]
            record[method, term, "se"] = table.loc[("outcome", term), "se"]
    return record


def _summarise(draws: pd.DataFrame, *, family: str, **_settings: Any) -> Iterator[Cell]:
    return estimation(draws, MODELS[family].beta)


STUDY = Study(
    name="sampling-single-visit",
    title="One stratum is seen only at the first visit (our designs)",
    seed=20154,
    replicates=200,
    chunk=100,
    configurations={
        "binary, referral": {"family": "binomial", "design": "cohort"},
        "binary, cut on the first value": {"family": "binomial", "design": "first cut"},
        "counts, referral": {"family": "poisson", "design": "ratio"},
        "normal, referral": {"family": "gaussian", "design": "ratio"},
    },
    replicate=_replicate,
    summarise=_summarise,
)
