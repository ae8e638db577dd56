"""The probabilities that a fit reports, and how far a repair moves them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nonignorable._inference.checks import Move, largest_move
from nonignorable.multistate.fitting.covariate import Covariate
from nonignorable.multistate.fitting.states import Tree
from nonignorable.multistate.fitting.units import Units
from nonignorable.multistate.maths import direct


@dataclass(frozen=True)
class Reported:
    """Each state's probability in some groups at some times. Those of a fit are the rows of ``tidy()``."""

    tree: Tree
    groups: Mapping[str, Units]  #: by a phrase such as " for smoker = 1", which is empty for the marginal curves
    times: np.ndarray

    @classmethod
    def of(cls, tree: Tree, units: Units, covariate: Covariate | None) -> "Reported":
        groups = {"": units}
        if covariate is not None:
            groups |= {f" for {covariate.label(at)}": covariate.given(units, at) for at in covariate.shown(units)}
        return cls(tree, groups, units.quartiles)

    @cached_property
    def estimates(self) -> np.ndarray:
        """Groups by times by states."""
        return self.by(Units.occupation)

    @cached_property
    def move_to_direct(self) -> Move:
        """The move that ``method="direct"`` makes."""
        return self.move_to(self.by(_direct))

    def by(self, estimator: Callable[[Units, np.ndarray], np.ndarray]) -> np.ndarray:
        """The same probabilities from another estimator."""
        return np.array([estimator(units, self.times) for units in self.groups.values()])

    def move_to(self, repaired: np.ndarray) -> Move:
        """The largest shift from `estimates` to these, in standard errors."""
        names = [
            f"P({state}) at {time:g}{where}"
            for where in self.groups
            for time in self.times
            for state in self.tree.names
        ]
        return largest_move(names, repaired - self.estimates, self.by(standard_errors))


def local_shares(units: Units, times: np.ndarray) -> np.ndarray:
    """The share in each state among those inspected near each time, which is free to move backwards."""
    totals = _kernel(units, times) @ units.table[:-1].T
    return totals / totals.sum(axis=1, keepdims=True)


def standard_errors(units: Units, times: np.ndarray) -> np.ndarray:
    """The clustered sandwich of `local_shares`, times by states.

    It stands in for resampling, which costs far more. It has neither the pooling of the isotonic step nor the error
    that the product integral carries, and so is a guide: it can be nearly twice the resampled error, or half of it.
    """
    n_states = len(units.parent)
    cell = units.cluster * n_states + units.state
    errors = []
    for kernel in _kernel(units, times):
        weight = units.w * kernel[units.distinct[1]]
        in_state = np.bincount(cell, weight / weight.sum(), units.n_clusters * n_states).reshape(-1, n_states)
        part = in_state.sum(axis=1)
        influence = in_state - np.outer(part, in_state.sum(axis=0))
        one_cluster = part @ part  # one over the effective number of clusters
        # Residuals are smaller than errors, and a share of 0 or 1 shows no variance: give it half a cluster's worth.
        errors.append(np.sqrt(np.square(influence).sum(axis=0) * (1 + one_cluster) + one_cluster**2 / 4))
    return np.array(errors)


def effective_clusters(units: Units, times: np.ndarray) -> np.ndarray:
    """How many equally weighted clusters each of the `local_shares` is worth."""
    point = units.distinct[1]
    parts = np.array([np.bincount(units.cluster, units.w * kernel[point]) for kernel in _kernel(units, times)])
    return parts.sum(axis=1) ** 2 / np.square(parts).sum(axis=1)


def _direct(units: Units, times: np.ndarray) -> np.ndarray:
    """The direct curves. The product integral's compiled steps have their parts, if both weights are the same."""
    alike = units if units.v is units.w else units.weighted(units.w, units.w)
    grid = np.linspace(*units.span, units.size)
    return direct.difference(np.column_stack([np.interp(times, grid, row) for row in alike.product[1]]), units.parent)


def _kernel(units: Units, times: np.ndarray) -> np.ndarray:
    """Times by distinct inspection times, with 1 for the nearest however far away it is."""
    exponent = -0.5 * ((np.clip(times, *units.span)[:, None] - units.distinct[0]) / units.b) ** 2
    return np.exp(exponent - exponent.max(axis=1, keepdims=True))
