"""The one covariate of a fit: what kind it is, and the units that stand for a value of it."""

import numbers
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from nonignorable._data.labels import match_labels
from nonignorable._errors import DataError, suggestion
from nonignorable.multistate.fitting.cautions import caution
from nonignorable.multistate.fitting.units import Units, smoothing
from nonignorable.multistate.maths.bandwidth import plug_in

_MOST_LEVELS = 50


@dataclass(frozen=True)
class Covariate:
    """Continuous if it has a bandwidth ``h``, and otherwise categorical."""

    name: Hashable
    x: np.ndarray  #: by unit: the value, or the number of the level
    of_cluster: bool  #: whether it is constant within every cluster
    h: float | None = None
    levels: tuple[Any, ...] = ()
    b: float | None = None  #: the bandwidth of time, if the user gave one
    _of_level: dict[int, Units] = field(default_factory=dict)

    def carried(self, units: Units) -> np.ndarray:
        """One value per cluster if it is the cluster's, and otherwise one per unit."""
        return _per_cluster(self.x, units) if self.of_cluster else self.x

    def level(self, at: Any) -> int:
        """The number of a categorical covariate's level."""
        level = match_labels([at], self.levels)[0] if isinstance(at, Hashable) else -1
        if level < 0:
            raise ValueError(f"{self.name!r} has no level {at!r}. {suggestion(at, self.levels)}")
        return int(level)

    def of_level(self, units: Units, level: int) -> Units:
        """Those of the fit's ``units`` that have this level, with their own bandwidth, found when first needed."""
        if level not in self._of_level:
            chosen = self.x == level
            time = units.time[chosen]
            distinct = units.distinct_among(chosen)
            self._of_level[level] = units.only(chosen, *smoothing(time, distinct, self.b)).sorted_as(distinct)
        return self._of_level[level]

    def given(self, units: Units, at: Any) -> Units:
        """The units, weighted or selected to stand for the value ``at``."""
        if self.h is None:
            return self.of_level(units, self.level(at))
        if not isinstance(at, numbers.Real) or not np.isfinite(float(at)):
            raise ValueError(f"at must be one finite number, a value of {self.name!r}, not {at!r}.")
        if not self.x.min() <= at <= self.x.max():
            caution(
                "covariate",
                f"at={at} is outside the observed range of {self.name!r}, {self.x.min():g} to {self.x.max():g}. "
                "The estimate describes the units at the nearest end.",
            )
        return units.near(self.x, float(at), self.h)

    def shown(self, units: Units) -> list[Any]:
        """The values that tables and figures show by default: the levels, or the quartiles."""
        return list(self.levels or np.unique(np.quantile(self.carried(units), [0.25, 0.5, 0.75])).tolist())

    def label(self, value: Any) -> str:
        return f"{self.name} = {value:.4g}" if isinstance(value, float) else f"{self.name} = {value}"

    def describe(self) -> str:
        kind = f"{len(self.levels)} levels" if self.h is None else f"continuous, bandwidth {self.h:.4g}"
        return f"{self.name} ({kind})"


def prepare(name: Hashable, values: Any, units: Units, b: float | None, h: float | None) -> Covariate:
    """Text, categories and two-valued numbers are categorical, the last unless a bandwidth ``h`` is given."""
    is_number = isinstance(values, np.ndarray)
    x = values if is_number else values.codes.astype(float)
    low, high = x.min(), x.max()
    if low == high:
        raise DataError(f"The covariate {name!r} has only one value. Leave it out, for the marginal estimate.")
    by_cluster = _per_cluster(x, units)
    of_cluster = bool((by_cluster[units.cluster] == x).all())
    if is_number and (h is not None or ((x > low) & (x < high)).any()):
        return Covariate(name, x, of_cluster, h or plug_in(by_cluster if of_cluster else x))
    if h is not None:
        raise ValueError(f"covariate_bandwidth has no use, because {name!r} is categorical. Leave it out.")

    codes, found = ((x == high).astype(int), np.array([low, high])) if is_number else pd.factorize(values, sort=True)
    if len(found) > _MOST_LEVELS:
        raise DataError(
            f"The covariate {name!r} has {len(found):,} levels, and the limit is {_MOST_LEVELS}. Merge some."
        )
    levels = tuple(int(level) if isinstance(level, float) and level.is_integer() else level for level in found.tolist())
    for code, level in enumerate(levels):
        time = units.time[codes == code]
        if time.min() == time.max():
            raise DataError(f"The level {level!r} of {name!r} has a single inspection time. Merge it with another.")
    return Covariate(name, codes, of_cluster, None, levels, b)


def _per_cluster(x: np.ndarray, units: Units) -> np.ndarray:
    return x[np.searchsorted(units.cluster, np.arange(units.n_clusters))]
