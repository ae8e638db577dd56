"""The one covariate of a fit: what kind it is, and the units that stand for a value of it.

See "Curves for a given covariate" in the chapter. A category selects units, and a number reweights them by a kernel,
from the weights v to the weights u. A *level* is one of the categories, and ``at`` is the value that the user asks for.
"""

import numbers
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from nonignorable._data.labels import match_labels
from nonignorable._errors import DataError, suggestion
from nonignorable.multistate.fitting.cautions import caution
from nonignorable.multistate.fitting.inspections import quantiles
from nonignorable.multistate.fitting.states import as_typed
from nonignorable.multistate.fitting.units import Units, choose_smoothing
from nonignorable.multistate.maths.bandwidth import plug_in

_MOST_LEVELS = 50  # a judgement: each level is fitted alone, and a column with more is likely to be an id


@dataclass(frozen=True, kw_only=True)
class Covariate:
    """A covariate of some ``units``. It is continuous if it has a bandwidth ``h``, and otherwise categorical."""

    name: Hashable
    units: Units  #: those of the marginal curves
    x: np.ndarray  #: by unit: the value, or the number of the level
    of_cluster: bool  #: whether it is constant within every cluster
    h: float | None = None
    levels: tuple[Any, ...] = ()  #: the categories as the user knows them, in the order of their numbers
    b: float | None = None  #: the bandwidth of time, if the user gave one
    _units_by_level: dict[int, Units] = field(default_factory=dict)  # filled in as they are needed

    @property
    def values(self) -> np.ndarray:
        """One value per cluster if the covariate is the cluster's, and otherwise one per unit."""
        return _first_in_cluster(self.x, self.units) if self.of_cluster else self.x

    def given(self, at: Any) -> Units:
        """The units, weighted or selected to stand for the value ``at``."""
        if self.h is None:
            return self.of_level(self.level(at))
        if not isinstance(at, numbers.Real) or not np.isfinite(float(at)):
            raise ValueError(f"at must be one finite number, a value of {self.name!r}, not {at!r}.")
        if not self.x.min() <= at <= self.x.max():
            caution(
                "covariate",
                f"at={at} is outside the observed range of {self.name!r}, {self.x.min():g} to {self.x.max():g}. "
                "The estimate describes the units at the nearest end.",
            )
        return self.units.near(self.x, float(at), self.h)

    def level(self, at: Any) -> int:
        """The number of a categorical covariate's level."""
        level = match_labels([at], self.levels)[0] if isinstance(at, Hashable) else -1
        if level < 0:  # no match
            raise ValueError(f"{self.name!r} has no level {at!r}. {suggestion(at, self.levels)}")
        return int(level)

    def of_level(self, level: int) -> Units:
        """The units that have the level of this number, with the user's bandwidth or else one of their own."""
        if level not in self._units_by_level:
            group = self.units.only(self.x == level)
            self._units_by_level[level] = replace(group, smoothing=choose_smoothing(group.inspections, self.b))
        return self._units_by_level[level]

    def shown(self) -> list[Any]:
        """The values that tables and figures show by default: the levels, or the distinct quartiles."""
        if self.h is None:
            return list(self.levels)
        return np.unique(quantiles(self.values, [0.25, 0.5, 0.75])).tolist()

    def label(self, value: Any) -> str:
        """Words such as "smoker = 1"."""
        text = f"{value:.4g}" if isinstance(value, float) else value
        return f"{self.name} = {text}"

    def describe(self) -> str:
        """What a summary says of the covariate."""
        kind = f"{len(self.levels)} levels" if self.h is None else f"continuous, bandwidth {self.h:.4g}"
        return f"{self.name} ({kind})"


def prepare(
    name: Hashable, values: np.ndarray | pd.Categorical, units: Units, *, b: float | None, h: float | None
) -> Covariate:
    """The covariate that has these ``values``, one per unit. ``b`` and ``h`` are the user's bandwidths, if any.

    Text and categories are categorical. So are numbers with only two values, unless ``h`` is given.
    """
    is_number = isinstance(values, np.ndarray)
    x = values if isinstance(values, np.ndarray) else values.codes.astype(float)
    low = x.min()
    high = x.max()
    if low == high:
        raise DataError(f"The covariate {name!r} has only one value. Leave it out, for the marginal estimate.")
    by_cluster = _first_in_cluster(x, units)
    of_cluster = bool((by_cluster[units.cluster] == x).all())

    has_third_value = ((x > low) & (x < high)).any()
    if is_number and (has_third_value or h is not None):
        if h is None:
            h = plug_in(by_cluster if of_cluster else x)
        return Covariate(name=name, units=units, x=x, of_cluster=of_cluster, h=h)

    if h is not None:
        raise ValueError(f"covariate_bandwidth has no use, because {name!r} is categorical. Leave it out.")
    if is_number:
        codes = (x == high).astype(int)
        distinct = np.array([low, high])
    else:
        codes, distinct = pd.factorize(values, sort=True)
    levels = tuple(as_typed(level) for level in distinct.tolist())
    _check_levels(name, levels, codes, units.time)
    return Covariate(name=name, units=units, x=codes, of_cluster=of_cluster, levels=levels, b=b)


def _check_levels(name: Hashable, levels: tuple[Any, ...], codes: np.ndarray, time: np.ndarray) -> None:
    """Refuse levels that cannot each have a curve."""
    if len(levels) > _MOST_LEVELS:
        raise DataError(
            f"The covariate {name!r} has {len(levels):,} levels, and the limit is {_MOST_LEVELS}. Merge some."
        )
    for code, level in enumerate(levels):
        if np.ptp(time[codes == code]) == 0:
            raise DataError(f"The level {level!r} of {name!r} has a single inspection time. Merge it with another.")


def _first_in_cluster(x: np.ndarray, units: Units) -> np.ndarray:
    """The value of ``x`` for each cluster's first unit. The units are in order of cluster, so a search finds it."""
    first_unit = np.searchsorted(units.cluster, np.arange(units.n_clusters))
    return x[first_unit]
