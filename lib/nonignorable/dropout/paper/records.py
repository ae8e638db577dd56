"""What our own studies share in recording a fit."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from nonignorable.dropout import Result
from nonignorable.studies._measures import Key
from nonignorable.studies._ordinary import score


def doubts(result: Result) -> bool:
    """Whether a fit warned of its assumptions. A study's short chains also warn of convergence, which is left out."""
    return any(row.matters for row in result._checks[1:])


def coefficients(result: Result, truth: Mapping[str, float], warned: bool) -> dict[Key, float]:
    """The bias, coverage and standard error of some of the outcome's coefficients, in a fit of one quantile."""
    table = result.tidy().query("part == 'outcome'").set_index("term")
    found = {term: tuple(table.loc[term, ["estimate", "lower", "upper"]]) for term in truth}
    record = score(found, truth, warned) | {("default", term, "se"): table["se"][term] for term in truth}
    return record | {("default", "fit", "ess"): table["ess"].min()}


def working_difference(result: Result) -> tuple[float, float]:
    """The slope at a fit's second quantile less that at its first, and its standard error, straight from the sandwich.

    ``hypotheses`` does not give this, since the working likelihood biases it.
    """
    table = result.tidy()
    slopes = np.flatnonzero((table["part"] == "outcome") & (table["term"] == "time"))
    signs = np.array([-1, 1])
    variance = signs @ result.cov.to_numpy()[np.ix_(slopes, slopes)] @ signs
    return float(signs @ table["estimate"].to_numpy()[slopes]), float(np.sqrt(variance))


def tolerance(stored: pd.Series) -> pd.Series:
    """Another chain may give another verdict, but not an estimate that is far off by its own Monte Carlo error."""
    allowed = {}
    for method, target, quantity in stored.index:
        ess, se = stored.get((method, "fit", "ess"), 25), stored.get((method, target, "se"), 0.0)
        is_estimate = quantity in ("bias", "estimate", "se")
        allowed[method, target, quantity] = 1e-4 + 6 * se * np.sqrt(2 / ess) if is_estimate else np.inf
    return pd.Series(allowed)
