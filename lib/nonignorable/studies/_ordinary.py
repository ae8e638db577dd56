"""What the studies named ``PAPER-ordinary``, ``-pairs`` and ``-warnings`` share. Is a fit right, or does it say so?

In the first and last, each configuration has the setting ``kind``: ``"correct"`` if the default model holds,
``"wrong"`` if it fails in a way that data can show, and ``"uncheckable"`` if it fails in a way that none can.
"""

import warnings
from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np
import pandas as pd

from nonignorable._errors import AssumptionWarning, ConvergenceWarning
from nonignorable.studies._measures import Key
from nonignorable.studies._results import Results

T = TypeVar("T")


def watch(call: Callable[[], T]) -> tuple[T, bool]:
    """What ``call()`` returns, and whether it warned of a doubtful fit."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = call()
    warned = any(issubclass(each.category, AssumptionWarning | ConvergenceWarning) for each in caught)
    return value, warned


def score(
    found: Mapping[str, tuple[float, float, float]], truth: Mapping[str, float], warned: bool, method: str = "default"
) -> dict[Key, float]:
    """A replicate's record, from each target's estimate, lower limit and upper limit. Summarise it with `averages`.

    A missing interval does not cover.
    """
    record: dict[Key, float] = {(method, "fit", "warned"): float(warned)}
    for target, true_value in truth.items():
        estimate, lower, upper = found[target]
        record[method, target, "bias"] = estimate - true_value if np.isfinite(estimate) else np.nan
        record[method, target, "coverage"] = float(lower <= true_value <= upper)
    return record


def refused(method: str = "default") -> dict[Key, float]:
    """The record of a call that was refused. A refusal is the loudest warning, and leaves no interval to judge."""
    return {(method, "fit", "warned"): 1.0, (method, "fit", "refused"): 1.0}


def warning_rates(results: Results, method: str = "default") -> pd.DataFrame:
    """A row per configuration: its ``runs``, its lowest ``coverage`` of any target, and how often it ``warned``.

    Two more columns split the runs by whether the answer was right, which here means that every interval covered:
    ``warned when right`` and ``warned when wrong``. Even a correct model is wrong in that sense now and then.
    """
    rows = {}
    for label, draws in results.draws.items():
        warned = draws[method, "fit", "warned"]
        is_coverage = draws[method].columns.get_level_values("quantity") == "coverage"
        covered = draws[method].loc[:, is_coverage].dropna(how="all")  # a refused run has no interval
        has_missed = (covered == 0).any(axis="columns")
        right_runs = covered.index[~has_missed]
        wrong_runs = covered.index[has_missed]
        rows[label] = {
            "runs": len(draws),
            "coverage": covered.mean().min(),
            "warned": warned.mean(),
            "warned when right": warned[right_runs].mean(),
            "warned when wrong": warned[wrong_runs].mean(),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("configuration")
