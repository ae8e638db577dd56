"""How far a joint fit's other estimates rest on the association between the markers and the event.

An association is a marker's coefficient in the survival model, which is the chapter's beta_x. The sweep holds it at
multiples of its estimate, and maximises over all else. So ``loglik`` traces its profile likelihood.

Theta holds the parameters on the search's scale, and ``fitted.report`` turns rows of it into the estimates of
``tidy()``. The associations' ``places`` are their positions among those estimates.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from nonignorable._errors import ConvergenceWarning, listing, warn
from nonignorable._inference.parameters import check_level
from nonignorable._inference.resampling import check_seed
from nonignorable._progress import in_threads
from nonignorable.joint.fitting import estimation, reporting
from nonignorable.joint.fitting.analysis import Analysis
from nonignorable.joint.fitting.fitted import Fitted


def sweep(analysis: Analysis, fitted: Fitted, factors: Sequence[float], level: float, n_jobs: int) -> pd.DataFrame:
    """The table of `Result.sweep`."""
    check_level(level)
    check_seed(None, n_jobs)
    checked_factors = _checked(factors)
    if analysis.method not in ("direct", "em"):
        raise ValueError(
            f"Under method={analysis.method!r} the event tells the fit nothing about the marker, so there is nothing "
            'to sweep. Fit with method="direct".'
        )
    if not np.isfinite(fitted.cov).all():
        raise ValueError(f"A sweep starts from the estimated association, and this fit has none. {fitted.problems[0]}")

    # Each association is a linear function of theta, so its values at the unit vectors are its coefficients.
    # So `held` is theta by associations, and each refit keeps theta @ held equal to `values`.
    places = fitted.association_places.ravel()
    held = fitted.report(np.eye(len(fitted.theta)))[:, places]

    def table_at(factor: float) -> pd.DataFrame:
        values = factor * fitted.estimates[places]
        refit = estimation.estimate_holding(fitted, held, values)
        with np.errstate(all="ignore"):
            parameters = reporting.parameters(analysis, refit, resamples=None)
            table = reporting.without_singular_limits(parameters.table(level), refit)
        table.loc[places, "estimate"] = values + 0.0  # The sum turns -0.0 into 0.0.
        table.loc[places, ["se", "lower", "upper", "p"]] = np.nan
        table.insert(0, "factor", factor)
        table.insert(1, "converged", not refit.problems)
        table.insert(2, "loglik", refit.loglik)
        return table

    tables = in_threads(table_at, checked_factors, n_jobs=n_jobs, what="sweep", unit="fit")
    swept = pd.concat(tables, ignore_index=True)
    swept.attrs["setting"] = "association, as a multiple of its estimate"
    failed = swept.loc[~swept["converged"], "factor"].unique()
    if len(failed) and not fitted.problems:
        warn(
            f"The sweep found no clear maximum at the factors {listing(f'{factor:g}' for factor in failed)}. "
            "Do not use the rows where converged is False, and try factors nearer to 1.",
            ConvergenceWarning,
        )
    return swept


def _checked(factors: Sequence[float]) -> list[float]:
    values = np.ravel(factors)
    if values.dtype.kind not in "iuf" or not len(values) or not np.isfinite(values).all():
        raise ValueError(f"factors must be finite numbers, such as (0, 0.5, 1), not {factors!r}.")
    return values.astype(float).tolist()
