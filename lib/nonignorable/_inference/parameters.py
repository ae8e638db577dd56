"""A fit's parameters with their uncertainty, and the intervals and tests of any function of them."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc, stdtr, stdtrit

from nonignorable._errors import suggestion

#: Each kind of uncertainty, and how intervals and p come from it.
SOURCES = {
    "information": "Wald's, from the observed information",
    "sandwich": "Wald's, from the clustered sandwich",
    "reml": "from t distributions with Satterthwaite's degrees of freedom",
    "bootstrap": "Wald's, from the spread of the bootstrap's draws",
    "posterior": "equal-tailed, from the posterior; p is twice the smaller posterior probability of either sign",
    "none": "none",
}
#: Of the draws of contrasts that are held at once, which is 40 MB of floats.
_MOST_ENTRIES = 5_000_000
#: The step of a numerical derivative, as a share of the parameter's standard error or size. Central differences then
#: err by about its square, and rounding by less.
_RELATIVE_STEP = 1e-4
#: A correlation matrix with an eigenvalue below this is singular but for rounding.
_LEAST_EIGENVALUE = 1e-12


class Label(NamedTuple):
    """What one parameter is."""

    part: str
    quantile: float  #: NaN where there is none
    term: str
    #: Where its Wald interval is symmetric: "identity"; "log" for what must be positive, which has no test of 0; or
    #: "fisher" for a correlation.
    scale: str = "identity"
    ratio: str | None = None  #: what its exponential is, such as "odds ratio", if it is a log ratio


@dataclass(frozen=True, eq=False)
class Parameters:
    """Estimates on the user's scale. Intervals and tests are computed when asked for."""

    labels: Sequence[Label]
    estimate: np.ndarray
    cov: np.ndarray  #: NaN wherever it is unknown
    source: str  #: one of `SOURCES`
    draws: np.ndarray | None = None  #: the bootstrap's or the posterior's, a row each. A failed resample is NaN
    df: float | np.ndarray = np.inf  #: of the t and F distributions of Wald's intervals and tests, or one for each
    joint: bool = True  #: whether the uncertainty is known across quantiles, and not only within each
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)  #: more for the table, such as R-hat

    @cached_property
    def keys(self) -> pd.DataFrame:
        """The ``part, quantile, term`` of each parameter."""
        rows = [(label.part, label.quantile, label.term) for label in self.labels]
        return pd.DataFrame(rows, columns=["part", "quantile", "term"])

    @property
    def parts(self) -> list[str]:
        return list(dict.fromkeys(label.part for label in self.labels))

    def blocks(self, part: str) -> list[tuple[float, dict[str, int]]]:
        """Each quantile of a part, with the places of its terms."""
        if part not in self.parts:
            raise ValueError(f"There is no part {part!r}. {suggestion(part, self.parts)}")
        by_quantile: dict[str, dict[str, int]] = {}  # keyed by text, since NaN equals no key
        for place, label in enumerate(self.labels):
            if label.part == part:
                places = by_quantile.setdefault(str(label.quantile), {})
                places[label.term] = place
        return [(float(quantile), places) for quantile, places in by_quantile.items()]

    def places(self, part: str) -> dict[str, int]:
        """A part's terms, with their places at its first quantile. Every quantile has the same terms."""
        _, places = self.blocks(part)[0]
        return places

    def take(self, places: Sequence[int]) -> "Parameters":
        """Some of the parameters."""
        at = list(places)
        return replace(
            self,
            labels=[self.labels[k] for k in at],
            estimate=self.estimate[at],
            cov=self.cov[np.ix_(at, at)],
            draws=None if self.draws is None else self.draws[:, at],
            columns={name: values[at] for name, values in self.columns.items()},
        )

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """A row per parameter: its keys, ``estimate, se, lower, upper``, any further columns, and ``p``."""
        scales = np.array([label.scale for label in self.labels])
        summary = self._summarise(self.estimate, np.diag(self.cov), self.draws, level, scales)
        p = summary.pop("p")
        return pd.DataFrame({**self.keys, **summary, **self.columns, "p": p})

    def linear(self, c: np.ndarray, level: float, shift: np.ndarray | float = 0.0) -> pd.DataFrame:
        """``estimate, se, lower, upper, p`` of ``c @ parameters + shift``, row by row.

        A row has no standard error only if it involves an unknown covariance.
        """
        shifts = np.broadcast_to(shift, len(c))
        draws = self.draws if self.source == "posterior" else None
        n_draws = 1 if draws is None else len(draws)
        rows_at_once = max(1, _MOST_ENTRIES // n_draws)

        tables = []
        for start in range(0, max(len(c), 1), rows_at_once):  # no rows still give one empty table
            batch = slice(start, start + rows_at_once)
            estimate = c[batch] @ self.estimate + shifts[batch]
            values = None if draws is None else draws @ c[batch].T + shifts[batch]
            summary = self._summarise(estimate, self._variances(c[batch]), values, level)
            tables.append(pd.DataFrame(summary))
        return pd.concat(tables, ignore_index=True)

    def nonlinear(
        self, function: Callable[[np.ndarray], np.ndarray], level: float, scale: str = "identity"
    ) -> pd.DataFrame:
        """The same columns for a smooth function, which takes rows of parameters and gives a row of values for each.

        It is applied to the draws where they are the source, and otherwise goes through the delta method.
        """
        estimate = function(self.estimate[None])[0]
        values = None
        if self.draws is not None and self.source in ("bootstrap", "posterior"):
            succeeded = np.isfinite(self.draws).all(axis=1)
            values = function(self.draws[succeeded])
            variance = values.var(axis=0, ddof=1) if len(values) > 1 else np.full(len(estimate), np.nan)
            if self.source == "posterior":
                estimate = values.mean(axis=0)
        else:
            variance = self._variances(self._jacobian(function))
        return pd.DataFrame(self._summarise(estimate, variance, values, level, np.array(scale)))

    def test(self) -> tuple[float, int, float]:
        """Wald's statistic for all these parameters being 0, its degrees of freedom, and p."""
        n_tested = len(self.estimate)
        se = np.sqrt(np.abs(np.diag(self.cov)))
        if not np.isfinite(self.cov).all() or not se.all():
            return np.nan, n_tested, np.nan

        correlation = self.cov / np.outer(se, se)
        eigenvalues, eigenvectors = np.linalg.eigh(correlation)
        if eigenvalues.min() < _LEAST_EIGENVALUE:  # as when there are fewer clusters or resamples than parameters
            return np.nan, n_tested, np.nan

        components = (self.estimate / se) @ eigenvectors
        statistic = float(components**2 @ (1 / eigenvalues))
        p = chdtrc(n_tested, statistic) if np.isinf(self.df) else fdtrc(n_tested, self.df, statistic / n_tested)
        return statistic, n_tested, float(p)

    def _jacobian(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The function's derivatives at the estimate, values by parameters, by central differences."""
        se = np.sqrt(np.abs(np.diag(self.cov)))
        size = np.abs(self.estimate)
        is_positive = np.array([label.scale == "log" for label in self.labels])

        # A step is measured in standard errors. Without one, or where it might cross zero, it follows the size.
        unit = np.where(size > 0, size, 1)
        follows_size = ~(se > 0) | (is_positive & (size > 0))
        step = _RELATIVE_STEP * np.where(follows_size, unit, se)

        rise = function(self.estimate + np.diag(step)) - function(self.estimate - np.diag(step))
        return rise.T / (2 * step)

    def _variances(self, c: np.ndarray) -> np.ndarray:
        """The variance of each row of ``c`` times the parameters, or NaN if it needs a covariance that is unknown."""
        uses = (c != 0).astype(float)
        needs_unknown = ((uses @ np.isnan(self.cov)) * uses).any(axis=1)
        variances = ((c @ np.nan_to_num(self.cov)) * c).sum(axis=1)
        return np.where(needs_unknown, np.nan, variances)

    def _summarise(
        self,
        estimate: np.ndarray,
        variance: np.ndarray,
        draws: np.ndarray | None,
        level: float,
        scale: np.ndarray | None = None,
    ) -> dict[str, np.ndarray]:
        """The columns ``estimate, se, lower, upper, p``. ``scale`` is as in `Label`, and by default the identity."""
        check_level(level)
        tails = np.array([1 - level, 1 + level]) / 2
        se = np.sqrt(np.where(variance >= 0, variance, np.nan))
        scale = np.array("identity") if scale is None else scale

        if self.source == "posterior" and draws is not None:
            limits, p = _posterior_limits_and_p(draws, tails)
        else:
            limits, p = _wald_limits_and_p(estimate, se, scale, self.df, tails)

        has_test = (scale != "log") & (se > 0)
        lower, upper = limits
        return {"estimate": estimate, "se": se, "lower": lower, "upper": upper, "p": np.where(has_test, p, np.nan)}


def _posterior_limits_and_p(draws: np.ndarray, tails: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Equal-tailed limits, and twice the posterior probability of the rarer sign."""
    limits = np.quantile(draws, tails, axis=0)
    n_rarer = np.minimum((draws <= 0).sum(axis=0), (draws >= 0).sum(axis=0))
    chance = (n_rarer + 1) / (len(draws) + 1)  # the draws cannot show a chance of less than one in their number
    return limits, np.minimum(1, 2 * chance)


def _wald_limits_and_p(
    estimate: np.ndarray, se: np.ndarray, scale: np.ndarray, df: float | np.ndarray, tails: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Limits that are symmetric on each estimate's own scale and are then carried back, and the p on that scale."""
    on_scale = [scale == "log", scale == "fisher"]
    with np.errstate(all="ignore"):  # each scale is tried on every value, and a boundary gives NaN
        centre = np.select(on_scale, [np.log(estimate), np.arctanh(estimate)], estimate)
        error = se / np.select(on_scale, [estimate, 1 - estimate**2], 1.0)  # the delta method
        symmetric = centre + stdtrit(df, tails[:, None]) * error
        limits = np.select(on_scale, [np.exp(symmetric), np.tanh(symmetric)], symmetric)
        p = 2 * stdtr(df, -np.abs(centre / error))
    return limits, p


def check_level(level: float) -> float:
    """Refuse a confidence level that is no proportion."""
    if not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return level
