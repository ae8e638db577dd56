"""What the studies of this package share, in making a replicate's record."""

from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.studies._measures import Key
from nonignorable.studies._ordinary import score

COLUMNS: dict[str, Any] = {"time": "time", "state": "state", "cluster": "cluster"}  #: of every simulated frame
TEST_LEVEL = 0.05  #: at which the measure "rejects at 5%" rejects


def draw_seed(rng: np.random.Generator) -> int:
    """A seed for a replicate's resampling, from the replicate's own stream."""
    return int(rng.integers(2**32))


def occupation_targets(times: Iterable[float], states: Sequence[int]) -> list[str]:
    """Names such as "P1 at 40", in the order of the rows of ``intervals``."""
    return [f"P{state} at {time:g}" for time, state in product(times, states)]


def score_rows(
    table: pd.DataFrame, targets: Iterable[str], truth: Iterable[float], warned: bool, method: str = "default"
) -> dict[Key, float]:
    """The bias and coverage of each row of a table with ``estimate, lower, upper``, and whether the fit warned."""
    names = list(targets)
    intervals = dict(zip(names, table[["estimate", "lower", "upper"]].to_numpy(), strict=True))
    return score(intervals, dict(zip(names, truth, strict=True)), warned, method)
