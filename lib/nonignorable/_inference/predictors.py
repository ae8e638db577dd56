"""A sub-model's linear predictor: its terms on new rows, its link, and the rows along which to draw it."""

import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from nonignorable._data.formulas import Terms
from nonignorable._data.rows import Rows
from nonignorable._errors import suggestion

_MOST_GROUPS, _GRID = 8, 100
_AT_POINTS = re.compile(r"\b(C|factor|ifelse|in)\b|[=!]=")  # such a term means something only at the values that occur


class Link(NamedTuple):
    """The way from a linear predictor to the outcome's scale."""

    inverse: Callable[[np.ndarray], np.ndarray]
    slope: Callable[[np.ndarray], np.ndarray]  #: of the inverse
    response: str  #: what the inverse gives, with a place for the outcome's name
    linear: str  #: and what the linear predictor is

    def respond(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of estimates with its limits carried over, and its standard errors by the delta method."""
        carried = {name: self.inverse(table[name].to_numpy()) for name in ("estimate", "lower", "upper")}
        return table.assign(se=table["se"] * self.slope(table["estimate"].to_numpy()), **carried)


def _logistic_density(eta: np.ndarray) -> np.ndarray:
    return expit(eta) * expit(-eta)


IDENTITY = Link(np.positive, np.ones_like, "{}", "{}")
LOG = Link(np.exp, np.exp, "mean of {}", "log mean of {}")
LOGIT = Link(expit, _logistic_density, "probability of {}", "log odds of {}")


@dataclass(frozen=True)
class Predictor:
    """A sub-model that is linear in one part's coefficients. A term may lack one, if its effect cancels in the fit."""

    terms: Terms
    outcome: str  #: as typed
    rows: Rows  #: those that were fitted
    time: Hashable
    link: Link = IDENTITY

    @property
    def names(self) -> tuple[str, ...]:
        """The columns of `matrix`, under their coefficients' names."""
        return self.terms.names

    @property
    def columns(self) -> tuple[Hashable, ...]:
        """The data columns that `matrix` reads."""
        return self.terms.columns

    @property
    def groups(self) -> Mapping[str, tuple[str, ...]]:
        """The names that each term of the formula gives."""
        return self.terms.groups

    def matrix(self, new: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The terms of new rows, and their offset."""
        return self.terms.matrix(new), self.terms.offset(new)

    @property
    def axis(self) -> Hashable:
        """The column along which to draw: time, or else the model's own measure of it, such as months beside days."""
        frame, columns = self.rows.frame, self.columns
        if self.time in columns or any(self._follows(name, self.time) for name in columns):
            return self.time
        moving = [name for name in columns if frame[name].dtype != "category" and self._varies_within(name)]
        return next((name for name in moving if abs(frame[name].corr(frame[self.time])) > 0.9), self.time)

    def curves(
        self, x: Hashable, by: Hashable | None, at: Mapping[Hashable, Any]
    ) -> tuple[dict[Any, pd.DataFrame], dict[Hashable, Any]]:
        """For each value of ``by``, rows that run along ``x``; and the value at which each other column is held."""
        frame, known = self.rows.frame, list(dict.fromkeys([self.time, *self.columns]))
        for name in [x, *at, *([] if by is None else [by])]:
            if name not in known:
                raise ValueError(f"The model does not use a column {name!r}. {suggestion(name, known)}")
        if frame[x].dtype == "category" or x == by or x in at:
            raise ValueError(f"The curves run along {x!r}, so it must hold numbers and be in neither by nor at.")
        others = [name for name in self.columns if name not in (x, by)]
        following = [name for name in others if name not in at and self._follows(name, x)]
        held = {name: at[name] if name in at else self._typical(name) for name in others if name not in following}
        grid = frame[[x, *following]].dropna().drop_duplicates(x).sort_values(x)
        is_factor = x in self.terms.categories or any(str(x) in name and _AT_POINTS.search(name) for name in self.names)
        if not following and not is_factor:
            grid = pd.DataFrame({x: np.linspace(grid[x].iloc[0], grid[x].iloc[-1], _GRID)})
        grid = grid.iloc[np.unique(np.linspace(0, len(grid) - 1, 4 * _GRID).round().astype(int))]
        values = [None] if by is None else list(np.ravel(at[by])) if by in at else self._levels(by)
        return {value: pd.DataFrame({**grid, **held, **({} if by is None else {by: value})}) for value in values}, held

    def _follows(self, name: Hashable, x: Hashable) -> bool:
        """Whether a column is only ``x`` in another form, such as its square or an indicator of late visits."""
        pairs = self.rows.frame[[x, name]].dropna().sort_values(x)
        along, rank = pairs[x].to_numpy(), pd.factorize(pairs[name], sort=True)[0]
        steps = np.diff(rank)
        if steps[np.diff(along) == 0].any():
            return False
        turns = np.count_nonzero(np.diff(np.sign(steps[steps != 0])))
        return bool(turns <= len(pairs) / 10) and self._varies_within(name)

    def _varies_within(self, name: Hashable) -> bool:
        return bool((self.rows.frame[name].groupby(self.rows.subject).nunique() > 1).any())

    def _typical(self, name: Hashable) -> Any:
        """The median, as a value that occurs, or the commonest category: over subjects where each has one value."""
        values = self.rows.frame[name]
        values = (values if self._varies_within(name) else values.groupby(self.rows.subject).first()).dropna()
        return values.mode().iloc[0] if values.dtype == "category" else values.quantile(0.5, interpolation="lower")

    def _levels(self, name: Hashable) -> list[Any]:
        values = self.rows.frame[name].dropna()
        if values.dtype == "category" or values.nunique() <= _MOST_GROUPS:
            return list(values.drop_duplicates().sort_values())
        return list(values.quantile([0.1, 0.5, 0.9], interpolation="nearest").unique())
