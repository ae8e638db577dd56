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
_MOST_ENTRIES = 5_000_000  # of the draws of contrasts that are held at once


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
        return pd.DataFrame([label[:3] for label in self.labels], columns=list(Label._fields[:3]))

    @property
    def parts(self) -> list[str]:
        return list(dict.fromkeys(label.part for label in self.labels))

    def blocks(self, part: str) -> list[tuple[float, dict[str, int]]]:
        """Each quantile of a part, with the places of its terms."""
        if part not in self.parts:
            raise ValueError(f"There is no part {part!r}. {suggestion(part, self.parts)}")
        found: dict[str, dict[str, int]] = {}  # by text, since NaN is no key
        for at, label in enumerate(self.labels):
            if label.part == part:
                found.setdefault(str(label.quantile), {})[label.term] = at
        return [(float(quantile), places) for quantile, places in found.items()]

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
        found = self._summarise(self.estimate, np.diag(self.cov), self.draws, level, scales)
        p = found.pop("p")
        return pd.DataFrame({**self.keys, **found, **self.columns, "p": p})

    def linear(self, c: np.ndarray, level: float, shift: np.ndarray | float = 0.0) -> pd.DataFrame:
        """``estimate, se, lower, upper, p`` of ``c @ parameters + shift``, row by row.

        A row has no standard error only if it involves an unknown covariance.
        """
        shift, tables = np.broadcast_to(shift, len(c)), []
        draws = self.draws if self.source == "posterior" else None
        size = max(1, _MOST_ENTRIES // (1 if draws is None else len(draws)))
        for start in range(0, max(len(c), 1), size):
            rows, moved = c[start : start + size], shift[start : start + size]
            values = None if draws is None else draws @ rows.T + moved
            found = self._summarise(rows @ self.estimate + moved, self._variances(rows), values, level)
            tables.append(pd.DataFrame(found))
        return pd.concat(tables, ignore_index=True)

    def nonlinear(
        self, function: Callable[[np.ndarray], np.ndarray], level: float, scale: str = "identity"
    ) -> pd.DataFrame:
        """The same columns for a smooth function, which takes rows of parameters and gives a row of values for each.

        It is applied to the draws where they are the source, and otherwise goes through the delta method.
        """
        estimate, values = function(self.estimate[None])[0], None
        if self.draws is not None and self.source in ("bootstrap", "posterior"):
            values = function(self.draws[np.isfinite(self.draws).all(axis=1)])
            variance = values.var(axis=0, ddof=1) if len(values) > 1 else np.full(len(estimate), np.nan)
            estimate = values.mean(axis=0) if self.source == "posterior" else estimate
        else:
            se, size = np.sqrt(np.abs(np.diag(self.cov))), np.abs(self.estimate)
            step = 1e-4 * np.where(se > 0, se, np.where(size > 0, size, 1))
            step = np.where([label.scale == "log" for label in self.labels] & (size > 0), 1e-4 * size, step)
            rise = function(self.estimate + np.diag(step)) - function(self.estimate - np.diag(step))
            variance = self._variances(rise.T / (2 * step))
        return pd.DataFrame(self._summarise(estimate, variance, values, level, np.array(scale)))

    def test(self) -> tuple[float, int, float]:
        """Wald's statistic for all these parameters being 0, its degrees of freedom, and p."""
        k, se = len(self.estimate), np.sqrt(np.abs(np.diag(self.cov)))
        if not np.isfinite(self.cov).all() or not se.all():
            return np.nan, k, np.nan
        spread, axes = np.linalg.eigh(self.cov / np.outer(se, se))
        if spread[0] < 1e-12:  # as when there are fewer clusters or resamples than parameters
            return np.nan, k, np.nan
        statistic = float(((self.estimate / se) @ axes) ** 2 @ (1 / spread))
        return statistic, k, float(chdtrc(k, statistic) if np.isinf(self.df) else fdtrc(k, self.df, statistic / k))

    def _variances(self, c: np.ndarray) -> np.ndarray:
        used = (c != 0).astype(float)
        unknown = ((used @ np.isnan(self.cov)) * used).any(axis=1)
        return np.where(unknown, np.nan, ((c @ np.nan_to_num(self.cov)) * c).sum(axis=1))

    def _summarise(
        self,
        estimate: np.ndarray,
        variance: np.ndarray,
        draws: np.ndarray | None,
        level: float,
        scale: np.ndarray | None = None,
    ) -> dict[str, np.ndarray]:
        tails = np.array([1 - check_level(level), 1 + level]) / 2
        se = np.sqrt(np.where(variance >= 0, variance, np.nan))
        positive, correlation = scale == "log", scale == "fisher"
        if self.source == "posterior" and draws is not None:
            limits = np.quantile(draws, tails, axis=0)
            rarer = np.minimum((draws <= 0).sum(axis=0), (draws >= 0).sum(axis=0))
            p = np.minimum(1, 2 * (rarer + 1) / (len(draws) + 1))  # the draws cannot show a smaller chance
        else:
            with np.errstate(all="ignore"):  # each scale is tried on every value, and a boundary gives NaN
                centre = np.select([positive, correlation], [np.log(estimate), np.arctanh(estimate)], estimate)
                error = se / np.select([positive, correlation], [estimate, 1 - estimate**2], 1.0)
                limits = centre + stdtrit(self.df, tails[:, None]) * error
                limits = np.select([positive, correlation], [np.exp(limits), np.tanh(limits)], limits)
                p = 2 * stdtr(self.df, -np.abs(centre / error))
        p = np.where(positive | ~(se > 0), np.nan, p)
        return {"estimate": estimate, "se": se, "lower": limits[0], "upper": limits[1], "p": p}


def check_level(level: float) -> float:
    """Refuse a confidence level that is no proportion."""
    if not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return level
