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

_MOST_GROUPS = 8  # curves that one figure can tell apart; a column with more values is drawn at three percentiles
_GRID = 100  # points along a smooth curve, which is enough to hide the corners
_MOST_POINTS = 400  # along a curve that must pass through values of the data
#: A column that varies within subjects, and is correlated with time beyond this, is taken to be time in other units.
_CORRELATION_OF_A_CLOCK = 0.9
#: A function of time, such as a season, changes direction seldom. Noise does so at about two rows in three.
_MOST_TURNS_PER_ROW = 0.1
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

    def matrix(self, new_data: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The terms of new rows, and their offset."""
        return self.terms.matrix(new_data), self.terms.offset(new_data)

    @property
    def axis(self) -> Hashable:
        """The column along which to draw: time, or else the model's own measure of it, such as months beside days."""
        if self.time in self.columns or any(self._follows(name, self.time) for name in self.columns):
            return self.time
        frame = self.rows.frame
        for name in self.columns:
            if frame[name].dtype == "category" or not self._varies_within(name):
                continue
            if abs(frame[name].corr(frame[self.time])) > _CORRELATION_OF_A_CLOCK:
                return name
        return self.time

    def curves(
        self, x: Hashable, by: Hashable | None, at: Mapping[Hashable, Any]
    ) -> tuple[dict[Any, pd.DataFrame], dict[Hashable, Any]]:
        """For each value of ``by``, rows that run along ``x``; and the value at which each other column is held."""
        self._check_curves(x, by, at)
        following = []
        held = {}
        for name in self.columns:
            if name in (x, by):
                continue
            if name in at:
                held[name] = at[name]
            elif self._follows(name, x):
                following.append(name)
            else:
                held[name] = self._typical(name)

        grid = self._grid(x, following)
        if by is None:
            return {None: pd.DataFrame({**grid, **held})}, held
        values = list(np.ravel(at[by])) if by in at else self._levels(by)
        return {value: pd.DataFrame({**grid, **held, by: value}) for value in values}, held

    def _check_curves(self, x: Hashable, by: Hashable | None, at: Mapping[Hashable, Any]) -> None:
        known = list(dict.fromkeys([self.time, *self.columns]))
        named = [x, *at] if by is None else [x, *at, by]
        for name in named:
            if name not in known:
                raise ValueError(f"The model does not use a column {name!r}. {suggestion(name, known)}")
        if self.rows.frame[x].dtype == "category" or x == by or x in at:
            raise ValueError(f"The curves run along {x!r}, so it must hold numbers and be in neither by nor at.")

    def _grid(self, x: Hashable, following: list[Hashable]) -> pd.DataFrame:
        """Values of ``x`` in order, with the columns that follow it. They are evenly spaced if the model allows."""
        observed = self.rows.frame[[x, *following]].dropna().drop_duplicates(x).sort_values(x)
        has_term_at_points = any(str(x) in name and _AT_POINTS.search(name) for name in self.names)
        is_factor = x in self.terms.categories or has_term_at_points
        if not following and not is_factor:
            return pd.DataFrame({x: np.linspace(observed[x].iloc[0], observed[x].iloc[-1], _GRID)})
        kept = np.linspace(0, len(observed) - 1, _MOST_POINTS).round().astype(int)
        return observed.iloc[np.unique(kept)]

    def _follows(self, name: Hashable, x: Hashable) -> bool:
        """Whether a column is only ``x`` in another form, such as its square or an indicator of late visits."""
        pairs = self.rows.frame[[x, name]].dropna().sort_values(x)
        rank, _ = pd.factorize(pairs[name], sort=True)
        steps = np.diff(rank)
        at_same_x = np.diff(pairs[x].to_numpy()) == 0
        if steps[at_same_x].any():
            return False
        directions = np.sign(steps[steps != 0])
        n_turns = np.count_nonzero(np.diff(directions))
        return bool(n_turns <= _MOST_TURNS_PER_ROW * len(pairs)) and self._varies_within(name)

    def _varies_within(self, name: Hashable) -> bool:
        """Whether any subject has two values of a column."""
        n_values = self.rows.frame[name].groupby(self.rows.subject).nunique()
        return bool((n_values > 1).any())

    def _typical(self, name: Hashable) -> Any:
        """The median, as a value that occurs, or the commonest category: over subjects where each has one value."""
        values = self.rows.frame[name]
        if not self._varies_within(name):
            values = values.groupby(self.rows.subject).first()
        values = values.dropna()
        if values.dtype == "category":
            return values.mode().iloc[0]
        return values.quantile(0.5, interpolation="lower")

    def _levels(self, name: Hashable) -> list[Any]:
        """The values of a column at which to draw a curve each."""
        values = self.rows.frame[name].dropna()
        if values.dtype == "category" or values.nunique() <= _MOST_GROUPS:
            return list(values.drop_duplicates().sort_values())
        return list(values.quantile([0.1, 0.5, 0.9], interpolation="nearest").unique())
