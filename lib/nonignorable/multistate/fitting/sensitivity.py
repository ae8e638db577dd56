"""Putting back the units that clusters lost before they were inspected."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from nonignorable._data.labels import match_labels
from nonignorable._errors import DataError, listing
from nonignorable.multistate.fitting.analysis import Analysis
from nonignorable.multistate.fitting.covariate import Covariate
from nonignorable.multistate.fitting.states import Tree
from nonignorable.multistate.fitting.units import Units


def check_shares(shares: Any) -> list[float]:
    values = np.array(shares, ndmin=1)
    if (
        values.dtype.kind not in "iuf"
        or values.ndim > 1
        or not values.size
        or not ((values >= 0) & (values <= 1)).all()
    ):
        raise ValueError(f"shares must be numbers from 0 to 1, such as [0, 0.5, 1], not {shares!r}.")
    return values.astype(float).tolist()


@dataclass(frozen=True)
class Losses:
    """The remaining units that stand for a curve, and the lost ones that belong with them."""

    units: Units  #: the remaining units, and any others that lend their time and state to lost ones
    remaining: np.ndarray  #: by unit: the factor on its weight once its cluster is whole, and 0 if it only lends
    lost: np.ndarray  #: by unit: the factor on its weight for the lost units that it stands for

    def restored(self, tree: Tree, share: float, lost_state: int) -> Units:
        """The units, each with its part of its cluster's lost ones, which have its time.

        ``share`` of them are in ``lost_state``. The rest have not entered it: they are in the unit's own state if it
        has not either, and otherwise in the state before.
        """
        units = self.units
        short = np.where(tree.beyond(lost_state)[units.state], tree.parent[lost_state], units.state)
        state = np.column_stack([units.state, np.full(len(short), lost_state), short])
        part = np.column_stack([self.remaining, share * self.lost, (1 - share) * self.lost])
        unit, kind = np.nonzero(part > 0)
        v, w = (weight[unit] * part[unit, kind] for weight in (units.v, units.w))
        whole = replace(units, time=units.time[unit], state=state[unit, kind], cluster=units.cluster[unit], v=v, w=w)
        return whole.sorted_as((units.distinct[0], units.distinct[1][unit]))


def losses(
    analysis: Analysis, units: Units, covariate: Covariate | None, at: Any, full_size: Any, full_size_at: Any
) -> Losses:
    """What was lost from the marginal curves of ``units``, or from those for the covariate's value ``at``."""
    if not analysis.is_clustered or analysis.weighting == "subcluster":
        raise ValueError("Lost units are counted by cluster. Fit with cluster, and without subcluster.")
    ids = analysis.rows.ids[np.unique(analysis.rows.subject[analysis.unit_rows])]
    sizes = np.bincount(units.cluster)
    full = _full_sizes("full_size", full_size, ids, sizes)
    rescaling = sizes / full if analysis.is_weighted else np.ones(len(sizes))

    if full_size_at is not None:
        if at is None or covariate is None or covariate.h is not None:
            raise ValueError("full_size_at counts the units at one level of a categorical covariate. Name it in at.")
        is_at = covariate.x == covariate.level(at)
        sizes_at = np.bincount(units.cluster, is_at).astype(int)
        lost = _full_sizes("full_size_at", full_size_at, ids, sizes_at) - sizes_at
        if (too_many := lost > full - sizes).any():
            raise DataError(
                f"By full_size_at, the clusters {listing(ids[too_many])} lost more units at this level than by "
                "full_size they lost in all. Correct one of the two."
            )
        # A cluster that has lost all its units at the level gives them the times and states of its other units.
        has_none = sizes_at == 0
        chosen = is_at | (has_none & (lost > 0))[units.cluster]
        remaining = covariate.given(units, at)
        group = units.only(chosen, remaining.b, remaining.start)
        lost_per_unit = lost / np.where(has_none, sizes, sizes_at)
        return Losses(group, rescaling[group.cluster] * is_at[chosen], (rescaling * lost_per_unit)[group.cluster])

    if at is not None and covariate is not None:
        if not covariate.of_cluster and (sizes < full).any():
            raise ValueError(_unknown_covariate(covariate, at))
        units = covariate.given(units, at)
    return Losses(units, rescaling[units.cluster], (rescaling * (full - sizes) / sizes)[units.cluster])


def _unknown_covariate(covariate: Covariate, at: Any) -> str:
    cause = (
        f"{covariate.name!r} varies within clusters, so the remaining units do not tell its values in the lost ones."
    )
    if covariate.h is not None:
        return f"{cause} Leave out at; or fit with it cut into categories, and count each one's units in full_size_at."
    return (
        f"{cause} Give full_size_at, the number of units with {covariate.label(at)} that a cluster had to begin with: "
        "one number, or one for each cluster's id."
    )


def _full_sizes(name: str, value: Any, ids: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The option ``name`` by cluster, none of it under the ``sizes`` that remain."""
    if isinstance(value, Mapping | pd.Series):
        given = pd.to_numeric(pd.Series(value), errors="coerce")
        full = np.append(given.to_numpy(float, na_value=np.nan), np.nan)[match_labels(ids, given.index)]
        if (unknown := ~np.isfinite(full)).any():
            raise DataError(f"{name} has no number for the clusters {listing(ids[unknown])}. Index it by cluster id.")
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
