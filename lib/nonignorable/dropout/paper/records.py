"""What our own studies share in recording a fit."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from nonignorable.dropout import Result
from nonignorable.studies._measures import Cell, Key, mean, spread
from nonignorable.studies._ordinary import score

ASSUMED_ESS = 25  #: For an estimate whose effective sample size is not stored. It is low on purpose.
ROUNDING = 1e-4  #: Allowed for any stored value.
_MONTE_CARLO_ERRORS = 6  # of the difference between two chains. So many estimates are compared that fewer would fail
_INTERVAL = ("estimate", "se", "lower", "upper")


def doubts(result: Result) -> bool:
    """Whether a fit warned of its assumptions. A study's short chains also warn of convergence, which is left out."""
    _convergence, *assumptions = result._checks
    return any(row.matters for row in assumptions)


def coefficients(result: Result, truth: Mapping[str, float], warned: bool) -> dict[Key, float]:
    """The bias, coverage and standard error of some of the outcome's coefficients, in a fit of one quantile."""
    table = result.tidy().query("part == 'outcome'").set_index("term")
    limits = {term: tuple(table.loc[term, ["estimate", "lower", "upper"]]) for term in truth}
    record = score(limits, truth, warned)
    for term in truth:
        record["default", term, "se"] = table["se"][term]
    record["default", "fit", "ess"] = table["ess"].min()
    return record


def intervals(rows: Mapping[tuple[str, str], pd.Series]) -> dict[Key, float]:
    """The record of some rows of tables, which are keyed by method and target."""
    record = {}
    for (method, target), row in rows.items():
        for quantity in _INTERVAL:
            record[method, target, quantity] = row[quantity]
    return record


def performance(draws: pd.DataFrame, method: str, target: str, truth: float) -> Iterator[Cell]:
    """How one method did for one target, over the replicates of such a record."""
    estimate, se, lower, upper = (draws[method, target, quantity] for quantity in _INTERVAL)
    yield Cell(method, target, "truth", truth, 0.0, len(draws))
    yield mean(method, target, "bias", estimate - truth)
    yield spread(method, target, "sd", estimate)
    yield mean(method, target, "mean se", se)
    yield mean(method, target, "coverage", (lower <= truth) & (truth <= upper))
    yield mean(method, target, "rejects", (lower > 0) | (upper < 0))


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
        ess = stored.get((method, "fit", "ess"), ASSUMED_ESS)
        error = stored.get((method, target, "se"), 0.0) * np.sqrt(2 / ess)
        is_estimate = quantity in ("bias", "estimate", "se")
        allowed[method, target, quantity] = ROUNDING + _MONTE_CARLO_ERRORS * error if is_estimate else np.inf
    return pd.Series(allowed)
