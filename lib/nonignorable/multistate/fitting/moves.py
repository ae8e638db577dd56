"""The probabilities that a fit reports, and how far a repair moves them, in their standard errors.

A *move* here is not the chapter's step between states. It is the largest shift in a reported probability when a failed
check is repaired, and it decides whether the failure deserves a warning. A *group* is the units of the marginal curves,
or those for one value of the covariate. The chapter has no formula for a standard error, so `standard_errors` gives a
rough one, from the local average Y of its step 2. A unit's weight in that average is u K(t).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from nonignorable._inference.checks import Move, largest_move
from nonignorable.multistate.fitting.estimation import Fitted
from nonignorable.multistate.fitting.states import Tree
from nonignorable.multistate.fitting.units import Units
from nonignorable.multistate.maths import direct

#: A floor for the kernel's exponent. The weight is then nothing in effect, and yet its square does not underflow,
#: which would be slow.
_LEAST_EXPONENT = -300


@dataclass(frozen=True)
class Reported:
    """Each state's probability in some groups at some times. Those of a fit are the rows of ``tidy()``."""

    tree: Tree
    groups: Mapping[str, Units]  #: by a phrase such as " for smoker = 1", which is empty for the marginal curves
    times: np.ndarray

    @classmethod
    def of(cls, fitted: Fitted) -> "Reported":
        """The marginal curves and those of the covariate's default values, at the quartiles of time."""
        groups = {"": fitted.units}
        for at in fitted.shown():
            groups[f" for {fitted.label(at)}"] = fitted.given(at)
        return cls(fitted.tree, groups, fitted.units.inspections.quartiles)

    @cached_property
    def estimates(self) -> np.ndarray:
        """Groups by times by states."""
        return self.by(Units.occupation)

    @cached_property
    def move_to_direct(self) -> Move:
        """The move that ``method="direct"`` makes."""
        return self.move_to(self.by(_direct_curves))

    def by(self, estimator: Callable[[Units, np.ndarray], np.ndarray]) -> np.ndarray:
        """Groups by times by states, from any function of a group's units and the times."""
        return np.array([estimator(units, self.times) for units in self.groups.values()])

    def move_to(self, repaired: np.ndarray) -> Move:
        """The largest shift from `estimates` to these, in standard errors."""
        cells = product(self.groups, self.times, self.tree.names)
        names = [f"P({state}) at {time:g}{where}" for where, time, state in cells]
        return largest_move(names, repaired - self.estimates, self.by(standard_errors))


def local_shares(units: Units, times: np.ndarray) -> np.ndarray:
    """The chapter's Y: the share in each state among those inspected near each time. It is free to move backwards."""
    totals = np.array([units.u_by_state @ _kernel(units, time) for time in times])
    return totals / totals.sum(axis=1, keepdims=True)


def standard_errors(units: Units, times: np.ndarray) -> np.ndarray:
    """The clustered sandwich of `local_shares`, times by states.

    With W_i for cluster i's share of the local weight, and W_ik for the part of that in state k, the variance of Y_k is
    about the sum over the clusters of (W_ik - W_i Y_k)^2.

    It stands in for resampling, which costs far more. It has neither the pooling of the isotonic step nor the error
    that the product integral carries, and so is a guide: it can be nearly twice the resampled error, or half of it.
    """
    shape = (units.n_clusters, units.n_states)
    cell = units.cluster * units.n_states + units.state  # in a flattened table of that shape
    errors = []
    for time in times:
        weight = _local_weights(units, time)
        table = np.bincount(cell, weight / weight.sum(), units.n_clusters * units.n_states).reshape(shape)
        share_of_cluster = table.sum(axis=1)
        share_of_state = table.sum(axis=0)
        influence = table - np.outer(share_of_cluster, share_of_state)
        one_cluster = share_of_cluster @ share_of_cluster
        variance = allow_for_few_clusters(np.square(influence).sum(axis=0), one_cluster)
        errors.append(np.sqrt(variance))
    return np.array(errors)


def allow_for_few_clusters(variance: np.ndarray, one_cluster: np.ndarray) -> np.ndarray:
    """Enlarge a share's sandwich variance. ``one_cluster`` is one over the effective number of clusters behind it.

    Each cluster pulls the share towards itself, so squared residuals are too small, by about that fraction. And a share
    of 0 or 1 shows no variance at all, so every share is given a further error of half a cluster's weight.
    """
    return variance * (1 + one_cluster) + (one_cluster / 2) ** 2


def effective_clusters(units: Units, times: np.ndarray) -> np.ndarray:
    """How many equally weighted clusters each of the `local_shares` is worth: Kish's effective sample size."""
    effective = []
    for time in times:
        weight_of_cluster = np.bincount(units.cluster, _local_weights(units, time))
        effective.append(weight_of_cluster.sum() ** 2 / (weight_of_cluster @ weight_of_cluster))
    return np.array(effective)


def _direct_curves(units: Units, times: np.ndarray) -> np.ndarray:
    """The direct curves, from the shares N that the product integral has computed already.

    The direct estimator smooths with the weight u where the product integral has v, so N is reused only if they agree.
    Otherwise it is computed again, with u for both.
    """
    if units.v is not units.u:
        units = units.weighted(units.u)
    grid = np.linspace(units.inspections.first, units.inspections.last, units.grid_size)
    entered = direct.interpolate(times, grid, units.product_on_grid.entered.T)  # times by states
    return direct.difference(entered, units.parent)


def _kernel(units: Units, time: float) -> np.ndarray:
    """A Gaussian weight for each distinct inspection time. The nearest to ``time`` has 1, however far away it is."""
    inspections = units.inspections
    inside = min(max(time, inspections.first), inspections.last)
    exponent = -0.5 * ((inspections.points - inside) / units.b) ** 2
    return np.exp(np.maximum(exponent - exponent.max(), _LEAST_EXPONENT))


def _local_weights(units: Units, time: float) -> np.ndarray:
    """Each unit's weight in the local average at ``time``."""
    return units.u * _kernel(units, time)[units.inspections.point]
