"""Putting back the units that clusters lost before they were inspected. See "Units that were lost" in the chapter.

A lost unit has no time of inspection. So each remaining unit lends its own time to an equal part of its cluster's
lost ones, and the curves are fitted again with those parts as further units.

Suppose that a cluster has n of its original m units. With cluster weights, each remaining unit's weight goes from 1 / n
to 1 / m, and the part that it stands for weighs (m - n) / (n m), so the cluster still weighs 1. Without weights they
are 1 and (m - n) / n. The chapter's two weights, v and u, are multiplied by the same factors.
"""

import numbers
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nonignorable._data.labels import match_labels
from nonignorable._errors import DataError, listing
from nonignorable.multistate.fitting.covariate import Covariate
from nonignorable.multistate.fitting.estimation import Fitted
from nonignorable.multistate.fitting.reporting import Reporter, checked_times
from nonignorable.multistate.fitting.resampling import Resampling
from nonignorable.multistate.fitting.states import Tree
from nonignorable.multistate.fitting.units import Units


class FullSizes(NamedTuple):
    """The units that clusters had to begin with, as the user gave them: one number, or one for each cluster's id."""

    in_all: Any  #: the option ``full_size``
    at_level: Any  #: the option ``full_size_at``, or None


class _Clusters(NamedTuple):
    """Arrays with an entry per cluster."""

    ids: np.ndarray
    size: np.ndarray  #: the number of units that remain
    n_lost: np.ndarray
    rescaling: np.ndarray  #: the factor on a unit's weight once its cluster is whole again: n / m, or 1 if unweighted


@dataclass(frozen=True)
class _Losses:
    """The remaining units that stand for a curve, and the lost ones that belong with them."""

    units: Units  #: the remaining units, and any others that only lend their time and state to lost ones
    remaining: np.ndarray  #: by unit: the factor on its weight once its cluster is whole, and 0 if it only lends
    lost: np.ndarray  #: by unit: the factor on its weight for the lost units that it stands for

    def restored(self, tree: Tree, share: float, lost_state: int) -> Units:
        """Each unit, followed by its part of its cluster's lost ones.

        ``share`` of those are in ``lost_state``. The rest have not entered it. They copy the unit's own state, unless
        the unit has entered ``lost_state``, and then they are put in its parent.
        """
        units = self.units
        has_entered = tree.beyond(lost_state)[units.state]
        state_of_rest = np.where(has_entered, tree.parent[lost_state], units.state)

        # These have a row per unit, and three columns: itself, the lost in lost_state, and the rest of the lost.
        state = np.column_stack([units.state, np.full_like(units.state, lost_state), state_of_rest])
        factor = np.column_stack([self.remaining, share * self.lost, (1 - share) * self.lost])
        is_kept = factor > 0
        source, _ = np.nonzero(is_kept)  # by new unit: the unit that it comes from. Each cluster stays together
        return replace(
            units,
            inspections=units.inspections.take(source),
            state=state[is_kept],
            cluster=units.cluster[source],
            v=units.v[source] * factor[is_kept],
            u=units.u[source] * factor[is_kept],
        )


def sweep(
    reporter: Reporter,
    shares: ArrayLike,
    full_sizes: FullSizes,
    lost_state: Hashable,
    *,
    times: ArrayLike | None,
    at: Any,
    level: float,
    resampling: Resampling,
) -> pd.DataFrame:
    """The table of `Result.sweep`: the intervals of the restored units, for each of the ``shares``."""
    fitted = reporter.fitted
    k = fitted.tree.number(lost_state)
    if k == 0:
        raise ValueError(f"Every unit starts in {lost_state!r}. Give a later lost_state: its share 0 is that case.")
    if times is None:
        times = fitted.units.inspections.quartiles
    grid = checked_times(reporter.units_for(at), times)
    losses = _losses(fitted, at, full_sizes)

    tables = []
    for share in _checked_shares(shares):
        whole = losses.restored(fitted.tree, share, k)
        table = reporter.intervals_of_units(whole, "occupation", grid, level, resampling)
        table.insert(0, "share", share)
        tables.append(table)
    swept = pd.concat(tables, ignore_index=True).drop(columns="se")
    name = fitted.tree.names[k]
    # These let the table be plotted and labelled without the fit.
    swept.attrs.update(setting=f"share of lost units in {name}", lost_state=name, time=fitted.analysis.time)
    return swept


def _checked_shares(shares: ArrayLike) -> list[float]:
    values = np.array(shares, ndmin=1)
    is_list_of_numbers = values.dtype.kind in "iuf" and values.ndim == 1 and values.size > 0
    if not is_list_of_numbers or not ((values >= 0) & (values <= 1)).all():
        raise ValueError(f"shares must be numbers from 0 to 1, such as [0, 0.5, 1], not {shares!r}.")
    return values.astype(float).tolist()


def _losses(fitted: Fitted, at: Any, full_sizes: FullSizes) -> _Losses:
    """What was lost from the marginal curves, or from those for the covariate's value ``at``."""
    clusters = _clusters(fitted, full_sizes.in_all)
    covariate = fitted.covariate
    if full_sizes.at_level is not None:
        if at is None or covariate is None or covariate.h is not None:
            raise ValueError("full_size_at counts the units at one level of a categorical covariate. Name it in at.")
        return _losses_at_level(covariate, at, clusters, full_sizes.at_level)

    if at is not None and covariate is not None and not covariate.of_cluster and clusters.n_lost.any():
        raise ValueError(_unknown_covariate(covariate, at))
    units = fitted.given(at)
    lost = clusters.rescaling * clusters.n_lost / clusters.size
    return _Losses(units, remaining=clusters.rescaling[units.cluster], lost=lost[units.cluster])


def _clusters(fitted: Fitted, full_size: Any) -> _Clusters:
    """How many units each cluster has, and how many it lost."""
    analysis = fitted.analysis
    if not analysis.is_clustered or analysis.weighting == "subcluster":
        raise ValueError("Lost units are counted by cluster. Fit with cluster, and without subcluster.")
    subjects_with_units = np.unique(analysis.rows.subject[analysis.unit_rows])
    ids = analysis.rows.ids[subjects_with_units]
    size = np.bincount(fitted.units.cluster)
    full = _by_cluster("full_size", full_size, ids, size)
    rescaling = size / full if analysis.is_weighted else np.ones(len(size))
    return _Clusters(ids, size, full - size, rescaling)


def _losses_at_level(covariate: Covariate, at: Any, clusters: _Clusters, full_size_at: Any) -> _Losses:
    """What was lost from one level of a categorical covariate, which may vary within clusters."""
    units = covariate.units
    is_at_level = covariate.x == covariate.level(at)
    size_at_level = np.bincount(units.cluster, is_at_level).astype(int)
    n_lost = _by_cluster("full_size_at", full_size_at, clusters.ids, size_at_level) - size_at_level
    lost_too_many = n_lost > clusters.n_lost
    if lost_too_many.any():
        raise DataError(
            f"By full_size_at, the clusters {listing(clusters.ids[lost_too_many])} lost more units at this level than "
            "by full_size they lost in all. Correct one of the two."
        )

    # A cluster that has lost all its units at the level gives them the times and states of its other units.
    has_lost_all = (size_at_level == 0) & (n_lost > 0)
    is_lender = is_at_level | has_lost_all[units.cluster]
    n_lenders = np.where(size_at_level == 0, clusters.size, size_at_level)  # by cluster, and never 0
    lenders = replace(units.only(is_lender), smoothing=covariate.given(at).smoothing)
    remaining = np.where(is_at_level[is_lender], clusters.rescaling[lenders.cluster], 0)
    lost = clusters.rescaling * (n_lost / n_lenders)
    return _Losses(lenders, remaining, lost[lenders.cluster])


def _unknown_covariate(covariate: Covariate, at: Any) -> str:
    """The error's text, when nothing says how many of the lost units had the value ``at``."""
    cause = (
        f"{covariate.name!r} varies within clusters, so the remaining units do not tell its values in the lost ones."
    )
    if covariate.h is not None:
        return f"{cause} Leave out at; or fit with it cut into categories, and count each one's units in full_size_at."
    return (
        f"{cause} Give full_size_at, the number of units with {covariate.label(at)} that a cluster had to begin with: "
        "one number, or one for each cluster's id."
    )


def _by_cluster(name: str, value: Any, ids: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The option ``name`` as a number for each cluster. None may be under the ``sizes`` that remain."""
    if isinstance(value, Mapping | pd.Series):
        given = pd.to_numeric(pd.Series(value), errors="coerce")
        place = match_labels(ids, given.index)  # -1 for an id that is not there
        is_listed = place >= 0
        full = np.full(len(ids), np.nan)
        full[is_listed] = given.to_numpy(float, na_value=np.nan)[place[is_listed]]
        is_unknown = ~np.isfinite(full)
        if is_unknown.any():
            raise DataError(
                f"{name} has no number for the clusters {listing(ids[is_unknown])}. Index it by cluster id."
            )
    elif isinstance(value, numbers.Real) and np.isfinite(float(value)):
        full = np.full(len(ids), float(value))
    else:
        raise ValueError(f"{name} must be a number, or a Series of them by cluster id, not {value!r}.")

    if (sizes > full).any():
        raise DataError(
            f"The clusters {listing(ids[sizes > full])} have more units than {name}, and the largest has "
            f"{sizes.max():,}. Count it in the same units as the rows, such as sites and not teeth."
        )
    return full
