"""From an `Analysis` to the weighted units and the bandwidths, from which any curve follows.

An `Analysis` has the checked frame and the options. `Units` has arrays with an entry per unit, and computes a curve
when it is asked, so none is stored here. The weights v and u and the bandwidths b and h are the chapter's.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.multistate.fitting.analysis import Analysis
from nonignorable.multistate.fitting.covariate import Covariate, prepare
from nonignorable.multistate.fitting.inspections import Inspections
from nonignorable.multistate.fitting.states import Tree
from nonignorable.multistate.fitting.units import Units, choose_smoothing


@dataclass(frozen=True, eq=False)
class Fitted:
    """An analysis that is ready to give curves. ``at`` is a value of the covariate, or None for the marginal curves."""

    analysis: Analysis
    units: Units  #: those of the marginal curves
    covariate: Covariate | None

    @property
    def tree(self) -> Tree:
        return self.analysis.tree

    @property
    def h(self) -> float | None:
        """The covariate's bandwidth, or None unless there is a continuous covariate."""
        return None if self.covariate is None else self.covariate.h

    def given(self, at: Any) -> Units:
        """The units that stand for ``at``."""
        if at is None:
            return self.units
        if self.covariate is None:
            raise ValueError("at needs a covariate. Name one in fit(..., covariate=...).")
        return self.covariate.given(at)

    def shown(self) -> list[Any]:
        """The covariate's values that tables and figures show by default."""
        return [] if self.covariate is None else self.covariate.shown()

    def label(self, at: Any) -> str | None:
        """Words such as "smoker = 1", or None for the marginal curves."""
        if at is None or self.covariate is None:
            return None
        return self.covariate.label(at)


def estimate(analysis: Analysis) -> Fitted:
    """Weigh the units, choose the bandwidths, and find what kind of covariate there is."""
    units = _marginal_units(analysis)
    if analysis.covariate is None:
        return Fitted(analysis, units, None)

    column = analysis.rows.frame[analysis.covariate]
    by_row = column.array if isinstance(column.dtype, pd.CategoricalDtype) else column.to_numpy()
    covariate = prepare(
        analysis.covariate, by_row[analysis.unit_rows], units, b=analysis.bandwidth, h=analysis.covariate_bandwidth
    )
    return Fitted(analysis, units, covariate)


def _marginal_units(analysis: Analysis) -> Units:
    """An entry for every unit, so that a row with a count is repeated that many times."""
    row = analysis.unit_rows  # by unit: its row of the frame
    time = np.array(analysis.rows.values(analysis.time)[row])  # a copy: numba would compile again for a read-only view
    inspections = Inspections.at(time)
    v = analysis.weights()[row]

    if not analysis.is_clustered:
        cluster = np.arange(len(time))
    elif analysis.counts is None:
        cluster = analysis.rows.subject
    else:  # renumbered, to leave out the clusters whose counts are all zero
        cluster, _ = pd.factorize(analysis.rows.subject[row])

    return Units(
        inspections=inspections,
        state=analysis.state[row],
        cluster=cluster,
        n_clusters=int(cluster[-1]) + 1,  # the clusters are in order, and numbered from 0
        parent=analysis.tree.parent,
        v=v,
        u=v,  # the marginal curves have no kernel for the covariate
        smoothing=choose_smoothing(inspections, analysis.bandwidth),
        method=analysis.method,
    )
