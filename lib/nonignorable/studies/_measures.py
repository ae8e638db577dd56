"""Performance measures with their Monte Carlo standard errors (Morris, White and Crowther, 2019)."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

Z95 = float(ndtri(0.975))  #: half the width of a 95% Wald interval, in standard errors
Key = tuple[str, str, str]  #: method, target, quantity


class Cell(NamedTuple):
    """One number of a simulation table."""

    method: str
    target: str
    measure: str
    value: float
    mcse: float  #: the Monte Carlo standard error of the value
    replicates: int  #: those in which the fit succeeded


def mean(method: str, target: str, measure: str, values: pd.Series) -> Cell:
    """The mean over the replicates that are not NaN: a bias, a risk, or a rate if the values are 0 and 1."""
    return Cell(method, target, measure, values.mean(), values.sem(), values.count())


def spread(method: str, target: str, measure: str, values: pd.Series) -> Cell:
    """The standard deviation over replicates. Its error allows for heavy tails, by the delta method."""
    sd = values.std()
    se_of_variance = ((values - values.mean()) ** 2).sem()
    mcse = se_of_variance / (2 * sd) if sd > 0 else sd  # 0 if all are equal, and NaN if there are too few
    return Cell(method, target, measure, sd, mcse, values.count())


def covers(estimate: pd.Series, se: pd.Series, truth: float) -> pd.Series:
    """1 where the 95% Wald interval holds the truth, 0 where not, and NaN where there is no interval."""
    holds_truth = (estimate - truth).abs() <= Z95 * se
    has_interval = np.isfinite(estimate) & np.isfinite(se)
    return holds_truth.astype(float).where(has_interval)


def estimation(draws: pd.DataFrame, truth: Mapping[str, float]) -> Iterator[Cell]:
    """The usual measures, for every method and every target in ``truth``.

    The quantity ``estimate`` gives ``bias`` and ``sd``. The quantity ``se`` gives ``mean se`` and ``coverage``;
    further standard errors are named like ``se (bootstrap)``, which gives ``coverage (bootstrap)``.
    """
    for method, target, quantity in draws.columns:
        if target not in truth:
            continue
        values = draws[method, target, quantity]
        if quantity == "estimate":
            yield mean(method, target, "bias", values - truth[target])
            yield spread(method, target, "sd", values)
        elif quantity.split()[0] == "se":
            yield mean(method, target, f"mean {quantity}", values)
            covered = covers(draws[method, target, "estimate"], values, truth[target])
            yield mean(method, target, quantity.replace("se", "coverage", 1), covered)


def averages(draws: pd.DataFrame, **_settings: object) -> Iterator[Cell]:
    """The mean of everything recorded, each under its quantity's name. It can serve as ``summarise``."""
    for method, target, quantity in draws.columns:
        yield mean(method, target, quantity, draws[method, target, quantity])
