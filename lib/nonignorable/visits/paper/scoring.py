"""What our own studies share: reading a fit's intervals, and summarising the replicates."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.studies._measures import Cell, averages, spread
from nonignorable.visits import Result


def draw_seed(rng: np.random.Generator) -> int:
    """A seed for a fit's bootstrap, from the replicate's stream."""
    return int(rng.integers(2**32))


def intervals(result: Result) -> dict[str, tuple[float, float, float]]:
    """From a fit of the mean or of one quantile, each of the outcome's terms with its estimate and limits."""
    table = result.tidy()
    rows = table[table["part"] == "outcome"]
    return {row.term: (row.estimate, row.lower, row.upper) for row in rows.itertuples()}


def averages_and_spreads(draws: pd.DataFrame, **_settings: Any) -> Iterator[Cell]:
    """The mean of everything recorded, and the standard deviation of each estimate."""
    yield from averages(draws)
    for method, target, quantity in draws.columns:
        if quantity == "bias":
            yield spread(method, target, "sd", draws[method, target, quantity])
