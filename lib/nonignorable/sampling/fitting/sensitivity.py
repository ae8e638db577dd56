"""Refits under other sampling rates, which is the assumption that data can hardly check.

The chapter does this by hand in "What if more boys would be referred?". A factor divides the sampling rate of the
*reference* level of z, and so multiplies the sampling ratio lambda. A *group* is a value of the design's ``by``.

A `Fitted` is an ``analysis``, which is a model with its data, and the estimates that ``run`` found for it. The analysis
keeps its design as `Strata`, whose ``rates`` are a table by group and level of z. Their ``reference`` is the position
of the first level or, for strata that were cut on the outcome, of the one with the lowest rate above 0. ``problems``
lists in words why a fit did not converge or is not identified, and is empty for a sound fit.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nonignorable._errors import listing, warn
from nonignorable._inference.parameters import check_level
from nonignorable._inference.resampling import check_seed
from nonignorable._progress import in_threads
from nonignorable.sampling.fitting.design import is_number
from nonignorable.sampling.fitting.fitted import Fitted, run
from nonignorable.sampling.fitting.reporting import problems
from nonignorable.sampling.fitting.strata import Strata

FACTORS = (0.25, 0.5, 1.0, 2.0, 4.0)  #: the paper halves and doubles a rate, and we go one step further


def sweep(fitted: Fitted, factors: Sequence[float], group: Any, level: float, n_jobs: int) -> pd.DataFrame:
    """The table of ``Result.sweep``. A ``group`` of None means every group, and ``level`` is the confidence level."""
    check_level(level)
    check_seed(None, n_jobs)  # nothing here is random, so this checks only n_jobs
    strata = fitted.analysis.strata
    if strata is None:
        raise ValueError("The standard fit assumes no sampling ratio. Give fit a design.")
    factors = list(np.ravel(factors))
    if not factors or not all(is_number(factor) and factor > 0 for factor in factors):
        raise ValueError("factors must be positive numbers, such as [0.5, 1, 2].")

    assumed = {factor: strata.scaled(factor, group) for factor in factors}  # the strata, with their rates changed
    to_refit = [factor for factor in assumed if factor != 1]
    analyses = [replace(fitted.analysis, strata=assumed[factor]) for factor in to_refit]
    refits = in_threads(run, analyses, n_jobs=n_jobs, what="sweep", unit="fit")
    fits = {1.0: fitted, **dict(zip(to_refit, refits, strict=True))}
    _warn_of_new_problems({factor: fits[factor] for factor in factors}, already_reported=problems(fitted))

    tables = []
    for factor in factors:
        refit = fits[factor]
        ratio = _ratio(assumed[factor], group, strata.reference)
        setting = {"factor": factor, "ratio": ratio, "converged": not problems(refit)}
        estimates = refit.parameters.table(level)  # the columns of ``tidy()``
        tables.append(pd.DataFrame({**setting, **estimates}))
    swept = pd.concat(tables, ignore_index=True)
    swept.attrs["setting"] = "factor on the stated ratios"  # what `plot_sweep` calls the factor
    return swept


def _ratio(strata: Strata, group: Any, reference: int) -> float:
    """The other levels' rate over that of the stated design's reference level, or NaN if it is not a single number."""
    rates = strata.rates[strata.rows_of(group)]  # the table's row for that group, or all of its rows
    other_rates = np.unique(np.delete(rates[0], reference))
    if len(rates) > 1 or len(other_rates) > 1:
        return np.nan
    return other_rates[0] / rates[0, reference]


def _warn_of_new_problems(fits: dict[float, Fitted], already_reported: list[str]) -> None:
    """One warning, which lists the factors whose refits failed and gives the first reason."""
    failed_factors = []
    reasons = []
    for factor, refit in fits.items():
        new = [problem for problem in problems(refit) if problem not in already_reported]
        if new:
            failed_factors.append(factor)
            reasons += new
    if failed_factors:
        warn(f"At the factors {listing(failed_factors)} the refit failed. {reasons[0]}")
