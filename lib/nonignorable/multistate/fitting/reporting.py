"""A fit's answers as tables: from the user's ``times`` and ``at`` to DataFrames, with any cautions about them.

``at`` is a value of the covariate, or None for the marginal curves, and ``fitted.given(at)`` has the `Units` that are
selected or reweighted to stand for it. ``fitted.shown()`` lists the default values: the levels, or the quartiles. A
*caution* is a warning. Its first argument is a topic, and one call by the user gives at most one on each topic.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nonignorable._errors import AssumptionWarning, listing
from nonignorable._inference.parameters import check_level
from nonignorable.multistate.fitting import checks, distance_test, hypotheses, product_checks, uncertainty
from nonignorable.multistate.fitting.cautions import caution
from nonignorable.multistate.fitting.estimation import Fitted
from nonignorable.multistate.fitting.moves import Reported
from nonignorable.multistate.fitting.resampling import Resampling
from nonignorable.multistate.fitting.units import TAIL, Units

CURVES = ("occupation", "entry", "exit")  #: the choices of the option ``of``
_N_TIMES = 101  # by default, which is enough to draw a smooth line
_TOO_MANY_FAILURES = 0.1  # of the resamples, as in the library's other bootstraps
_TIE = 1e-12  # a resampled statistic as near as this to the observed one differs from it only by rounding
_USUAL_DIGITS = 6  # of a time in a term's name, as in Python's format "g"
_ALL_DIGITS = 17  # which tell any two doubles apart


@dataclass(frozen=True)
class Reporter:
    """Makes the tables of a `Result`, whose methods of the same names describe them."""

    fitted: Fitted
    may_advise_direct: bool  #: whether to caution where the product integral or its resampling is doubtful

    def curves(self, of: str, times: ArrayLike | None, at: Any) -> pd.DataFrame:
        """Times by states."""
        units = self.units_for(at)
        grid = checked_times(units, times)
        return pd.DataFrame(units.curves(of, grid), pd.Index(grid, name="time"), self._states())

    def intervals(
        self, of: str, times: ArrayLike | None, at: Any, level: float, resampling: Resampling
    ) -> pd.DataFrame:
        """A row per time and state, for a value of the covariate."""
        units = self.units_for(at)
        return self.intervals_of_units(units, of, checked_times(units, times), level, resampling)

    def intervals_of_units(
        self, units: Units, of: str, times: np.ndarray, level: float, resampling: Resampling
    ) -> pd.DataFrame:
        """A row per time and state: ``time, state, estimate, se, lower, upper, failed``."""
        columns = uncertainty.intervals(units, of, times, check_level(level), resampling)
        self._doubt_intervals(units, times)
        return self._long_table(times, columns, resampling.n_boot)

    def tidy(self, times: ArrayLike | None, at: Any, level: float, resampling: Resampling) -> pd.DataFrame:
        """The intervals of the occupation probabilities, each with the name of a term."""
        if times is None:
            times = self.fitted.units.inspections.quartiles
        values = [None, *self.fitted.shown()] if at is None else listed(at)
        tables = []
        for value in values:
            table = self.intervals("occupation", times, value, level, resampling)
            where = "" if value is None else f", {self.fitted.label(value)}"
            digits = _digits_to_tell_apart(table["time"].unique())
            table["term"] = [f"P({row.state}) at {row.time:.{digits}g}{where}" for row in table.itertuples()]
            table["at"] = pd.Series([value] * len(table), dtype=object)
            tables.append(table)
        # Every fit's tidy table has these three columns, though they say nothing here.
        table = pd.concat(tables, ignore_index=True).assign(part="outcome", quantile=np.nan, p=np.nan)
        return table[["part", "quantile", "term", "estimate", "se", "lower", "upper", "time", "state", "at", "p"]]

    def differences(
        self, of: str, times: ArrayLike | None, at: Any, *, level: float, simultaneous: bool, resampling: Resampling
    ) -> pd.DataFrame:
        """A row per time and state, for the first value in ``at`` less the second."""
        values = self.pair(at)
        first, second = (self.units_for(value) for value in values)
        if times is None:
            times = _common_times(first, second, values)
        grid = checked_times(first, times)
        checked_times(second, times)  # for its caution, if the second group was not inspected at these times
        columns = uncertainty.differences(
            first, second, of, grid, level=check_level(level), simultaneous=simultaneous, resampling=resampling
        )
        self._doubt_intervals(first, grid)
        self._doubt_intervals(second, grid)
        return self._long_table(grid, columns, resampling.n_boot)

    def test(self, resampling: Resampling) -> pd.DataFrame:
        """A row per state, with the test of the covariate that suits the fit's method."""
        covariate = self.fitted.covariate
        if covariate is None:
            raise ValueError("There is no covariate to test. Name one in fit(..., covariate=...).")
        if self.fitted.units.method == "product":
            observed, null = distance_test.resample(covariate, resampling)
        else:
            observed, null = hypotheses.resample_score(covariate, resampling)
        if self.may_advise_direct and hypotheses.p_unrelated_to_time(covariate) < checks.LEVEL:
            caution(
                "method",
                f"{covariate.name!r} is related to the time of inspection, which makes this test reject too often. "
                f"The direct test compares like times. {product_checks.USE_DIRECT}",
                AssumptionWarning,
            )
        _caution_of_failures(null.n_failed, resampling.n_boot)

        # The data count as one more resample, so that the p-value is never zero.
        n_as_large = (null.draws >= observed - _TIE).sum(axis=0)  # the draws are resamples by states
        p = (1 + n_as_large) / (1 + resampling.n_boot - null.n_failed)
        p = np.where(np.isnan(observed), np.nan, p)
        return pd.DataFrame({"statistic": observed, "p": p, "failed": null.n_failed}, self._states())

    def summary(self) -> pd.DataFrame:
        """Occupation at the quartiles of time: marginal, with and without the weights, and then by the covariate."""
        fitted = self.fitted
        weighted = "yes" if fitted.analysis.is_weighted else "no"
        groups = {("all", weighted): fitted.units}
        if fitted.analysis.is_weighted:
            groups["all", "no"] = fitted.units.unweighted()
        for value in fitted.shown():
            groups[str(fitted.label(value)), weighted] = fitted.given(value)

        times = fitted.units.inspections.quartiles
        columns = [f"P({name})" for name in fitted.tree.names]
        curves = {key: pd.DataFrame(units.occupation(times), times, columns) for key, units in groups.items()}
        table = pd.concat(curves, names=["units", "weighted", "time"]).reset_index()
        keys = ["time", "weighted"] if fitted.covariate is None else ["time", "units", "weighted"]
        return table.sort_values("time", kind="stable")[keys + columns]

    def units_for(self, at: Any) -> Units:
        """The units for ``at``, with a caution if their product integral strays from the direct curves.

        Only a continuous covariate needs that check here, since the fit checked it only at its quartiles.
        """
        fitted = self.fitted
        units = fitted.given(at)
        if self.may_advise_direct and at is not None and fitted.h is not None:
            reported = Reported(fitted.tree, {f" for {fitted.label(at)}": units}, fitted.units.inspections.quartiles)
            finding = product_checks.straying(reported)
            if finding.matters:
                caution("method", finding.in_words(), AssumptionWarning)
        return units

    def pair(self, at: Any) -> list[Any]:
        """The two values of the covariate that a difference compares."""
        covariate = self.fitted.covariate
        if covariate is None:
            raise ValueError("There are no groups to compare. Name a covariate in fit(..., covariate=...).")
        values = list(covariate.levels) if at is None else listed(at)
        if len(values) != 2 or values[0] == values[1]:
            shown = covariate.shown()
            example = [shown[0], shown[-1]]
            raise ValueError(f"at must list two different values of {covariate.name!r}, such as {example}.")
        return values

    def _doubt_intervals(self, units: Units, times: np.ndarray) -> None:
        if not self.may_advise_direct:
            return
        doubt = product_checks.doubtful_intervals(units, times)
        if doubt is not None:
            caution("method", doubt, AssumptionWarning)

    def _long_table(self, times: np.ndarray, columns: Mapping[str, np.ndarray], n_boot: int) -> pd.DataFrame:
        """From arrays of times by states, a row per time and state."""
        has_estimate = np.isfinite(columns["estimate"])
        _caution_of_failures(int(columns["failed"][has_estimate].max(initial=0)), n_boot)
        states = list(self.fitted.tree.names)
        keys = {"time": np.repeat(times, len(states)), "state": states * len(times)}
        return pd.DataFrame(keys | {name: values.ravel() for name, values in columns.items()})

    def _states(self) -> pd.Index:
        return pd.Index(self.fitted.tree.names, name="state", tupleize_cols=False)


def checked_times(units: Units, times: ArrayLike | None) -> np.ndarray:
    """The user's times as floats, or by default equal steps over the inspections."""
    first = units.inspections.first
    last = units.inspections.last
    if times is None:
        return np.linspace(first, last, _N_TIMES)
    grid = np.array(times, ndmin=1)
    is_list_of_numbers = grid.dtype.kind in "iuf" and grid.ndim == 1 and grid.size > 0
    if not is_list_of_numbers or np.isnan(grid).any():
        raise ValueError("times must be a number or a list of numbers, with none missing.")
    if grid.min() < first or grid.max() > last:
        caution(
            "times",
            f"Some times are outside the inspections, which run from {first:g} to {last:g}. "
            "There the estimate repeats its value at the nearest end.",
        )
    return grid.astype(float)


def listed(at: Any) -> list[Any]:
    """One value of the covariate, or several, as a list."""
    return list(at) if np.ndim(at) > 0 else [at]


def _common_times(first: Units, second: Units, values: list[Any]) -> np.ndarray:
    """Equal steps over the times that two groups have in common, leaving out the share `TAIL` at each end of both."""
    first_low, first_high = first.inspections.quantiles([TAIL, 1 - TAIL])
    second_low, second_high = second.inspections.quantiles([TAIL, 1 - TAIL])
    low = max(first_low, second_low)
    high = min(first_high, second_high)
    if low > high:
        raise ValueError(f"{listing(values)} were inspected at hardly any common times. Choose some with times.")
    return np.linspace(low, high, _N_TIMES)


def _digits_to_tell_apart(distinct_times: np.ndarray) -> int:
    """The usual number of significant digits, or as many more as give each time a name of its own."""
    for digits in range(_USUAL_DIGITS, _ALL_DIGITS):
        if len({f"{time:.{digits}g}" for time in distinct_times}) == len(distinct_times):
            return digits
    return _ALL_DIGITS


def _caution_of_failures(n_failed: int, n_boot: int) -> None:
    if n_failed > _TOO_MANY_FAILURES * n_boot:
        caution(
            "failures",
            f"{n_failed} of {n_boot} resamples gave no value, so the uncertainty is understated. "
            "Some level or state rests on very few clusters: merge it with another.",
        )
