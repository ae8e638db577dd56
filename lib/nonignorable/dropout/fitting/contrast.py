"""The analysis of each completed data set, which compares two groups at one visit, and Rubin's rules for any other.

``sweep`` finds the two groups with `sides_of` and the visit with `visit_at`. It sets up their comparison once with
`contrast_of`, and calls `Contrast.pooled` for each shift. This is the analysis of covariance of the chapter "A trial
with dropouts", or its counterpart for a quantile. `pool` is for a user's own analyses.
"""

import math
import numbers
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import stdtr, stdtrit

from nonignorable._data.columns import take_columns
from nonignorable._data.formulas import columns_in, model_matrix
from nonignorable._data.labels import as_text, match_labels
from nonignorable._data.rows import check_rows
from nonignorable._data.scaling import whiten
from nonignorable._data.times import same_times
from nonignorable._errors import AssumptionWarning, DataError, listing, warn
from nonignorable._inference.parameters import check_level
from nonignorable.dropout.fitting.analysis import quoted
from nonignorable.dropout.fitting.attendance import groups_of
from nonignorable.dropout.fitting.completion import Scheduled, require
from nonignorable.dropout.maths import pooling


@dataclass(frozen=True)
class Contrast:
    """The second group less the first."""

    first: np.ndarray  #: its subjects' numbers
    second: np.ndarray
    #: A row for each of those subjects in turn. The columns are the terms to adjust for, and then the second group's
    #: indicator, whose coefficient is the contrast. It is None if there is no adjustment.
    x: np.ndarray | None

    def pooled(self, values: np.ndarray, tau: float, level: float) -> dict[str, float]:
        """The contrast of a mean or a quantile, from outcomes with a row per imputation and a column per subject.

        ``tau`` is NaN for the mean, and ``level`` is that of the interval. ``mcse`` is from `_error_of_limit`.
        """
        n = len(self.first) + len(self.second)
        if self.x is None:
            first, first_variance = pooling.centre(values[:, self.first], tau)
            second, second_variance = pooling.centre(values[:, self.second], tau)
            estimates = second - first
            variances = first_variance + second_variance
        else:
            estimates, variances = pooling.last_coefficient(values[:, [*self.first, *self.second]], self.x, tau)
        n_coefficients = 2 if self.x is None else self.x.shape[1]
        row = _rubin(estimates, variances, n - n_coefficients, level)
        del row["df"]
        return {**row, "mcse": _error_of_limit(estimates, variances, row)}


def pool(
    estimates: ArrayLike, standard_errors: ArrayLike, df: float | None = None, level: float = 0.95
) -> pd.DataFrame:
    """Combine the analyses of several completed data sets by Rubin's rules.

    Parameters
    ----------
    estimates, standard_errors : array-like or pandas.DataFrame
        A value from each completed data set or, for several parameters, a row from each. Pool on a scale on which the
        estimates are nearly normal: a log odds ratio, say, and not the ratio. The columns of two frames are matched by
        name if they have the same names, and otherwise by position.
    df : float, optional
        The degrees of freedom that the analysis would have with complete data, such as the subjects less the
        coefficients. They give Barnard and Rubin's (1999) adjustment for small samples. By default they are infinite.
    level : float
        Of the intervals.

    Returns
    -------
    pandas.DataFrame
        ``estimate, se, df, lower, upper, p``, with a row for each parameter. If there are several, the columns of
        ``estimates`` become the index.

    Examples
    --------
    >>> import nonignorable
    >>> nonignorable.pool([1.0, 2.0, 3.0], [1.0, 1.0, 1.0], df=100)[["estimate", "se", "df"]].round(2)
       estimate    se    df
    0       2.0  1.53  5.35
    """
    check_level(level)
    if df is not None and not (isinstance(df, numbers.Real) and df > 0):
        raise ValueError(f"df must be a positive number or None, not {df!r}.")
    values = pd.DataFrame(estimates, dtype=float)
    errors = pd.DataFrame(standard_errors, dtype=float)
    if values.shape != errors.shape or len(values) < 2:
        raise ValueError(
            "Give an estimate and a standard error from each of two or more completed data sets. "
            f"The estimates have the shape {values.shape}, and the errors {errors.shape}."
        )
    if set(values) == set(errors):
        errors = errors[values.columns]
    is_usable = np.isfinite(values.to_numpy() + errors.to_numpy()) & (errors.to_numpy() >= 0)
    if not is_usable.all():
        failed = np.flatnonzero(~is_usable.all(axis=1)) + 1
        raise DataError(
            f"In the data sets {listing(failed)}, an estimate is not finite, or a standard error is not finite or is "
            "negative. Find why the analysis failed there, since leaving them out can bias the result."
        )
    columns = zip(values.to_numpy().T, errors.to_numpy().T, strict=True)
    complete_df = math.inf if df is None else df
    rows = [_rubin(column, error**2, complete_df, level) for column, error in columns]
    return pd.DataFrame(rows, index=values.columns if values.shape[1] > 1 else None)


def _rubin(estimates: np.ndarray, variances: np.ndarray, complete_df: float, level: float) -> dict[str, float]:
    """One row of a pooled table. ``stdtr`` is the t distribution, and ``stdtrit`` inverts it."""
    estimate, variance, df = pooling.combine(estimates, variances, complete_df)
    se = math.sqrt(variance)
    half_width = se * stdtrit(df, (1 + level) / 2)
    p = 2 * stdtr(df, -abs(estimate) / se) if se else math.nan
    return {
        "estimate": estimate,
        "se": se,
        "df": df,
        "lower": estimate - half_width,
        "upper": estimate + half_width,
        "p": p,
    }


def _error_of_limit(estimates: np.ndarray, variances: np.ndarray, row: dict[str, float]) -> float:
    """The Monte Carlo error of the limit that is nearer zero, from each imputation's influence on it.

    That limit of the interval decides the tipping point. It is estimate + multiplier * sqrt(total variance), and we
    take the multiplier as fixed. The total variance is the mean of the m variances, plus (1 + 1 / m) times the variance
    between the estimates. That sum equals the mean of ``part_of_variance``, so it is a mean over the imputations, as
    the estimate is. The derivative of its root is 1 / (2 se). So by the delta method the limit varies as the mean of
    ``influence`` does, whose error is its SD over the root of m.
    """
    if not row["se"]:
        return 0.0
    m = len(estimates)
    limit = min(row["lower"], row["upper"], key=abs)
    multiplier = (limit - row["estimate"]) / row["se"]
    part_of_variance = variances + (m + 1) / (m - 1) * (estimates - row["estimate"]) ** 2
    influence = estimates + multiplier * part_of_variance / (2 * row["se"])
    return float(influence.std(ddof=1) / math.sqrt(m))


def sides_of(analysis: Scheduled, compare: Hashable, groups: Sequence[Any] | None) -> dict[str, np.ndarray]:
    """From the name of each of the two groups to its subjects' numbers. The one to subtract comes first."""
    values = groups_of(analysis.data, analysis.rows, compare)
    levels = list(values.categories)
    # Their places among the levels. A label that matches none has a negative place.
    chosen = np.arange(len(levels)) if groups is None else match_labels(groups, levels)
    if len(set(chosen)) != 2 or len(chosen) != 2 or (chosen < 0).any():
        raise ValueError(f"Column {compare!r} has {listing(levels, 12)}. Choose two with groups=(reference, other).")
    sides = {as_text(levels[k]): np.flatnonzero(values.codes == k) for k in chosen}
    if min(map(len, sides.values())) < 2:
        raise DataError(f"A group of {compare!r} has only one subject, so it has no variance. Choose other groups.")
    return sides


def visit_at(analysis: Scheduled, time: Any) -> tuple[int, str]:
    """The number of the visit at a scheduled time, by default the last, and its name in a title."""
    times = analysis.attendance.times
    time = times[-1] if time is None else time
    if isinstance(time, numbers.Real):
        scheduled, wanted = same_times(times, float(time))  # equal, if they differ only by rounding
        if (scheduled == wanted).any():
            visit = int(np.argmax(scheduled == wanted))
            return visit, f"{analysis.time} {times[visit]:g}"
    raise ValueError(f"time must be a scheduled time, not {time!r}. Choose from {listing(times, 20)}.")


def contrast_of(
    analysis: Scheduled,
    grid: pd.DataFrame,
    visit: int,
    compare: Hashable,
    sides: dict[str, np.ndarray],
    adjust: str | None,
) -> Contrast:
    """Check the terms to adjust for, and evaluate them at the visit.

    ``grid`` has a row for every scheduled visit of each subject in turn. ``visit`` is from `visit_at`, and ``sides``
    from `sides_of`. An ``adjust`` of None or "1" means no adjustment, but None warns if the fit itself adjusts.
    """
    first, second = sides.values()
    if adjust is not None and not isinstance(adjust, str):
        raise ValueError(f'adjust must be terms such as "base + factor(site)", not {adjust!r}.')
    covariates = _baseline_covariates(analysis, compare) if adjust is None else []
    if covariates:
        warn(
            f"The fit adjusts for {listing(covariates)}, but this comparison does not, so it differs from the fit's "
            f'own even with no shift. Pass adjust={" + ".join(map(quoted, covariates))!r}, or adjust="1" for none.',
            AssumptionWarning,
        )
    if adjust is None or adjust.strip() == "1":
        return Contrast(first, second, None)

    names = list(take_columns(grid, columns_in(adjust)))
    for name in names:
        # An outcome that is a change from baseline reads the baseline too, and adjusting for that is allowed.
        is_outcome = name in columns_in(analysis.outcome) and not _is_baseline(analysis, name)
        if name == compare or is_outcome:
            raise ValueError(f"adjust cannot use {name!r}, which is being compared. Give only the covariates.")
    at_visit = grid.iloc[np.append(first, second) * len(analysis.attendance.times) + visit]
    require(analysis, at_visit, names, "adjust")  # refuses values that are missing there
    rows = check_rows(at_visit, subject=None, time=None, other=names)
    x, terms = model_matrix(adjust, rows)
    if "Intercept" not in terms.names:
        raise ValueError(f"adjust must keep its intercept, and {adjust!r} has none.")
    is_second = np.repeat([0, 1], [len(first), len(second)])
    order_given = np.argsort(rows.position)  # which undoes any sorting by `check_rows`
    x = np.column_stack([x[order_given], is_second])
    if len(x) <= x.shape[1]:
        raise DataError(f"adjust has too many terms for the {len(x)} subjects. Use fewer.")
    # `whiten` refuses collinear terms. It mixes each column only with earlier ones, so all but its last span the terms
    # to adjust for. The indicator is kept as it was, so that its coefficient is still the contrast.
    orthogonal, _ = whiten(x, [*terms.names, str(compare)], "adjusted comparison")
    return Contrast(first, second, np.column_stack([orthogonal[:, :-1], is_second]))


def _baseline_covariates(analysis: Scheduled, compare: Hashable) -> list[str]:
    """The formula's columns that are constant within subjects, and that vary within the groups of ``compare``."""
    frame = analysis.rows.frame[list(analysis.terms.columns)]
    group = groups_of(analysis.data, analysis.rows, compare).codes[analysis.rows.subject]
    return [name for name in frame if _is_baseline(analysis, name) and frame[name].groupby(group).nunique().max() > 1]


def _is_baseline(analysis: Scheduled, name: Hashable) -> bool:
    """Whether the column is constant within every subject."""
    return analysis.rows.frame[name].groupby(analysis.rows.subject).nunique().max() <= 1
