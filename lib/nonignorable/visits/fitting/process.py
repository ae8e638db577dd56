"""A coefficient as a process in the quantile: simultaneous bands, and a test that it is constant.

By Theorem 2 of Sun et al. (2016) the estimates at the fitted quantiles are jointly normal. Both procedures refer the
largest of several standardised values to that normal distribution, with the fit's own covariance.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from nonignorable._inference.parameters import Parameters, check_level

_DRAWS = 50_000  # from a fixed stream: the error of a p near 0.05 is about 0.001


def bands(parameters: Parameters, level: float) -> pd.DataFrame:
    """See `Result.bands`."""
    table, pointwise = parameters.table(level), ndtri((1 + check_level(level)) / 2)
    for _, at in _terms(parameters):
        rows = table.iloc[at].dropna(subset="se")
        if len(rows) > 1:
            largest = _largest(parameters.cov[np.ix_(rows.index, rows.index)])
            reach = max(np.quantile(largest, level), pointwise) * rows["se"]
            p = _tail(largest, np.abs(rows["estimate"] / rows["se"]).to_numpy(), len(rows))
            limits = [rows["estimate"] - reach, rows["estimate"] + reach]
            table.loc[rows.index, ["lower", "upper", "p"]] = np.column_stack([*limits, p])
    return table[table["part"] == "outcome"]


def constancy(parameters: Parameters) -> pd.DataFrame:
    """See `Result.test_constant`."""
    found = []
    for term, at in _terms(parameters):
        if len(at) < 2:
            raise ValueError("A test of constancy needs several quantiles. Fit with quantiles=[0.25, 0.5, 0.75], say.")
        centring = np.eye(len(at)) - 1 / len(at)
        cov = centring @ parameters.cov[np.ix_(at, at)] @ centring
        if not (np.diag(cov) > 0).all():
            found.append((term, np.nan, np.nan))
            continue
        statistic = np.abs(centring @ parameters.estimate[at] / np.sqrt(np.diag(cov))).max(keepdims=True)
        found.append((term, statistic[0], _tail(_largest(cov), statistic, 1 if len(at) == 2 else len(at))[0]))
    return pd.DataFrame(found, columns=["term", "statistic", "p"])


def _terms(parameters: Parameters) -> Iterator[tuple[str, list[int]]]:
    if parameters.source == "none":
        raise ValueError('This needs standard errors. Fit with se="bootstrap".')
    blocks = parameters.blocks("outcome")
    return ((term, [places[term] for _, places in blocks]) for term in blocks[0][1])


def _largest(cov: np.ndarray) -> np.ndarray:
    """Sorted draws of the largest absolute standardised entry of a normal vector."""
    sd = np.sqrt(np.diag(cov))
    spread, axes = np.linalg.eigh(cov / np.outer(sd, sd))
    root = (axes * np.sqrt(spread.clip(0))) @ axes.T
    return np.sort(np.abs(np.random.default_rng(0).standard_normal((_DRAWS, len(sd))) @ root).max(axis=1))


def _tail(largest: np.ndarray, z: np.ndarray, k: int) -> np.ndarray:
    """The chance that the largest of k exceeds z. It lies between the chance for one and Bonferroni's bound."""
    single = 2 * ndtr(-z)
    return np.clip((len(largest) + 1 - np.searchsorted(largest, z)) / (len(largest) + 1), single, k * single)
