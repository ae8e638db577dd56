"""A coefficient as a process in the quantile: simultaneous bands, and a test that it is constant.

By Theorem 2 of Sun et al. (2016) the estimates at the fitted quantiles are jointly normal. Both procedures refer the
largest of several standardised values to that normal distribution, with the fit's own covariance.

`Parameters` holds every estimate of the fit, with their covariance. Its table is that of ``tidy()``, and a *place* is a
position in that table, in the estimates and in the covariance alike.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from nonignorable._inference.parameters import Parameters, check_level

_DRAWS = 50_000  # from a fixed stream: the error of a p near 0.05 is about 0.001


def bands(parameters: Parameters, level: float) -> pd.DataFrame:
    """The outcome's table, with limits that hold for each term at all the quantiles at once: see `Result.bands`.

    ``level`` is the confidence level. The limits are estimate +- c se, where c is that quantile of the largest
    |error / se| among the term's coefficients. It is never under the pointwise multiple, which is 1.96 at 0.95.
    """
    table = parameters.table(level)
    pointwise_multiple = ndtri((1 + check_level(level)) / 2)
    for places in _places_by_term(parameters).values():
        rows = table.iloc[places].dropna(subset="se")
        if len(rows) < 2:
            continue
        maxima = _simulated_maxima(parameters.cov[np.ix_(rows.index, rows.index)])
        half_width = max(np.quantile(maxima, level), pointwise_multiple) * rows["se"]
        z = np.abs(rows["estimate"] / rows["se"]).to_numpy()
        table.loc[rows.index, "lower"] = rows["estimate"] - half_width
        table.loc[rows.index, "upper"] = rows["estimate"] + half_width
        table.loc[rows.index, "p"] = _chance_of_exceeding(z, maxima, n_values=len(rows))
    return table[table["part"] == "outcome"]


def constancy(parameters: Parameters) -> pd.DataFrame:
    """For each term, test that its coefficient is the same at every quantile: see `Result.test_constant`.

    The centring matrix C takes the estimates to their distances from their own average, with the covariance C V C.
    The statistic is the largest of those distances, each over its standard error.
    """
    rows = []
    for term, places in _places_by_term(parameters).items():
        n_quantiles = len(places)
        if n_quantiles < 2:
            raise ValueError("A test of constancy needs several quantiles. Fit with quantiles=[0.25, 0.5, 0.75], say.")
        centring = np.eye(n_quantiles) - 1 / n_quantiles
        distances = centring @ parameters.estimate[places]
        cov = centring @ parameters.cov[np.ix_(places, places)] @ centring
        if not (np.diag(cov) > 0).all():  # a standard error is missing, or is 0
            rows.append((term, np.nan, np.nan))
            continue
        statistic = np.max(np.abs(distances) / np.sqrt(np.diag(cov)))
        n_distinct = 1 if n_quantiles == 2 else n_quantiles  # two distances from their own mean are equal in size
        rows.append((term, statistic, float(_chance_of_exceeding(statistic, _simulated_maxima(cov), n_distinct))))
    return pd.DataFrame(rows, columns=["term", "statistic", "p"])


def _places_by_term(parameters: Parameters) -> dict[str, list[int]]:
    """For each of the outcome's terms, the places of its coefficient at each quantile."""
    if parameters.source == "none":
        raise ValueError('This needs standard errors. Fit with se="bootstrap".')
    places: dict[str, list[int]] = {}
    for place, label in enumerate(parameters.labels):
        if label.part == "outcome":
            places.setdefault(label.term, []).append(place)
    return places


def _simulated_maxima(cov: np.ndarray) -> np.ndarray:
    """Sorted draws of the largest absolute standardised entry of a normal vector with this covariance."""
    sd = np.sqrt(np.diag(cov))
    variances, axes = np.linalg.eigh(cov / np.outer(sd, sd))
    # The symmetric square root of the correlations. Unlike Cholesky's, it exists if they are singular, as C V C is.
    root = (axes * np.sqrt(variances.clip(0))) @ axes.T
    draws = np.random.default_rng(0).standard_normal((_DRAWS, len(sd))) @ root
    return np.sort(np.abs(draws).max(axis=1))


def _chance_of_exceeding(z: np.ndarray, maxima: np.ndarray, n_values: int) -> np.ndarray:
    """The chance that the largest of ``n_values`` absolute normal values exceeds z, from its sorted draws ``maxima``.

    The true chance lies between that for one value and Bonferroni's bound, so the simulated one is kept there too.
    """
    n_exceeding = len(maxima) - np.searchsorted(maxima, z)
    simulated = (n_exceeding + 1) / (len(maxima) + 1)  # z counts as one more draw, so that the chance is never 0
    for_one = 2 * ndtr(-z)
    return np.clip(simulated, for_one, n_values * for_one)
