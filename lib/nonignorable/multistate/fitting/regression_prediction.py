"""One state of a `regress` fit as an ordinary regression, so that the shared predictions and curves can serve it.

The state's log odds are a_k(t) + x'beta, where the *baseline* a_k is a spline in time. The shared `Regression` needs
only coefficients, and a `Predictor` that turns new rows into the columns that they multiply. From `Predictor` come
``terms``, the formula, and ``time``, the column's name. A *wave* is a bunch of inspection times, as in one round of a
survey, and a *gap* is the stretch between two waves.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nonignorable._data.columns import as_frame, plain_frame
from nonignorable._errors import DataError, listing
from nonignorable._inference.predictors import Predictor
from nonignorable._inference.regression import Regression
from nonignorable.multistate.fitting.cautions import caution
from nonignorable.multistate.fitting.uncertainty import implied_error
from nonignorable.multistate.maths import odds
from nonignorable.multistate.maths.gaps import Edges


@dataclass(frozen=True, kw_only=True)
class Entered(Predictor):
    """The log odds of having entered one state: its baseline's columns, and then the formula's."""

    spline: odds.Spline
    labels: tuple[str, ...]  #: of all those columns
    effects: tuple[str, ...]  #: the formula's columns that have a coefficient, and not those that the baseline covers

    @property
    def names(self) -> tuple[str, ...]:
        return self.labels

    def matrix(self, new_data: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The columns for new rows, and their offset, which is always zero."""
        time = _times_in(new_data, self.time)
        is_missing = np.isnan(time)
        if is_missing.any():
            raise DataError(f"Column {self.time!r} is missing in new rows {listing(new_data.index[is_missing])}.")
        first, last = self.spline.knots[[0, -1]]
        if (time < first).any() or (time > last).any():
            caution(
                "times",
                f"Some times are outside the inspections, which run from {first:g} to {last:g}. "
                "There the baseline repeats its value at the nearest end.",
            )
        basis = odds.rising_basis(time, self.spline)  # a column of ones, and columns that each rise from 0 to 1
        has_coefficient = [name in self.effects for name in self.terms.names]
        x = self.terms.matrix(new_data)[:, has_coefficient]
        return np.hstack([basis, x]), np.zeros(len(new_data))


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class OneState(Regression):
    """The coefficients of one state, with the predictor that they belong to."""

    _entered: Entered
    _edges_around: Callable[[np.ndarray], Edges]  #: gives the gap between inspections that each time is in

    def predictions(self, new_data: pd.DataFrame, level: float = 0.95, **options: Any) -> pd.DataFrame:
        """Between waves the spline is a guess. But the true curve cannot fall, so the limits span those at both waves.

        The spline's own limits there are left out, since one straggler in the gap can make them run from 0 to 1. The
        ``se`` is the one that would give a normal interval of that width.
        """
        new_data = as_frame(new_data)
        table = super().predictions(new_data, level, **options)
        edges = self._edges_around(_times_in(new_data, self._entered.time))
        if not edges.in_gap.any():
            return table

        # For a time in no gap both edges are the time itself, so it gets its own limits back.
        table["lower"] = table["upper"] = table["estimate"]
        moved = new_data.copy()
        for edge in (edges.before, edges.after):
            moved[self._entered.time] = edge
            at_edge = super().predictions(moved, level, **options)
            table["lower"] = np.minimum(table["lower"], at_edge["lower"])
            table["upper"] = np.maximum(table["upper"], at_edge["upper"])
        widened_error = implied_error(table["lower"].to_numpy(), table["upper"].to_numpy(), level)
        table.loc[edges.in_gap, "se"] = widened_error[edges.in_gap]
        return table

    def _predictors(self) -> Mapping[str, Predictor]:
        return {"outcome": self._entered}  # by part of the model, and this one has no other


def _times_in(new_data: pd.DataFrame, column: Hashable) -> np.ndarray:
    """The column of times, read as numbers."""
    return plain_frame(new_data, [column], numeric={column})[column].to_numpy()
