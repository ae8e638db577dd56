"""Refits under other sampling rates, which is the assumption that data can hardly check."""

import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nonignorable._errors import listing, warn
from nonignorable._inference.parameters import check_level
from nonignorable._inference.resampling import check_seed
from nonignorable._progress import in_threads
from nonignorable.sampling.fitting.reporting import Fitted, problems, run

FACTORS = (0.25, 0.5, 1.0, 2.0, 4.0)


def sweep(fitted: Fitted, factors: Sequence[float], group: Any, level: float, n_jobs: int) -> pd.DataFrame:
    """The table of ``Result.sweep``."""
    check_level(level)
    check_seed(None, n_jobs)
    a = fitted.analysis
    if a.strata is None:
        raise ValueError("The standard fit assumes no sampling ratio. Give fit a design.")
    factors = list(np.ravel(factors))
    if not factors or not all(isinstance(factor, numbers.Real) and 0 < factor < np.inf for factor in factors):
        raise ValueError("factors must be positive numbers, such as [0.5, 1, 2].")
    designs, reference, tables = [a.strata.scaled(factor, group) for factor in factors], a.strata.reference, []
    changed = [replace(a, strata=each) for factor, each in zip(factors, designs, strict=True) if factor != 1]
    refits = iter(in_threads(run, changed, n_jobs=n_jobs, what="sweep", unit="fit"))
    known = problems(fitted)  # the fit has warned of these
    troubles: dict[float, str] = {}
    for factor, assumed in zip(factors, designs, strict=True):
        refit = fitted if factor == 1 else next(refits)
        rates = assumed.rates[assumed.place(group)]
        failed = problems(refit)
        if new := [problem for problem in failed if problem not in known]:
            troubles[factor] = new[0]
        others = np.unique(np.delete(rates[0], reference))
        ratio = others[0] / rates[0, reference] if len(rates) == len(others) == 1 else np.nan
        tables.append(
            pd.DataFrame({"factor": factor, "ratio": ratio, "converged": not failed, **refit.parameters.table(level)})
        )
    if troubles:
        warn(f"At the factors {listing(troubles)} the refit failed. {next(iter(troubles.values()))}")
    swept = pd.concat(tables, ignore_index=True)
    swept.attrs["setting"] = "factor on the stated ratios"
    return swept
