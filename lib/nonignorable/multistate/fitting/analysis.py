"""A checked frame with the options of a fit, and the weights v that follow from them (the chapter's step 1).

A *row* of the frame stands for one unit, or for as many as its count. To change an option, use ``dataclasses.replace``
and fit the analysis again.
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nonignorable._data.rows import Rows
from nonignorable.multistate.fitting.states import Tree

#: The choices of the options ``weighting`` and ``method``, each with the words that a summary has for it.
WEIGHTS = {"cluster": "inverse cluster size", "subcluster": "inverse sub-cluster size", "none": "none"}
METHODS = {"product": "product integral", "direct": "direct"}


@dataclass(frozen=True, kw_only=True, eq=False)
class Analysis:
    """All that `fit` and `regress` were given. The subjects of its ``rows`` are the clusters."""

    rows: Rows  #: the checked frame. ``rows.subject`` is each row's cluster, numbered from 0
    time: Hashable  #: the column's name, as are ``subcluster`` and ``covariate``
    tree: Tree
    state: np.ndarray  #: by row, as its number in the tree
    counts: np.ndarray | None  #: by row: how many units it stands for. None means one each
    is_clustered: bool  #: whether the user named a column of clusters. If not, the units are independent
    weighting: str
    subcluster: Hashable | None
    covariate: Hashable | None = None
    bandwidth: float | None = None  #: the chapter's b. None leaves it to the plug-in rule
    covariate_bandwidth: float | None = None  #: the chapter's h, likewise
    method: str = "product"

    @property
    def unit_rows(self) -> np.ndarray | slice:
        """Each unit's row. Index an array by row with this, to get an array by unit."""
        if self.counts is None:
            return slice(None)
        return np.repeat(np.arange(len(self.rows)), self.counts)

    @property
    def is_weighted(self) -> bool:
        return self.is_clustered and self.weighting != "none"

    def groups(self) -> np.ndarray:
        """By row, the number of the cluster or sub-cluster whose units share a weight of 1."""
        if self.weighting != "subcluster":
            return self.rows.subject
        level, levels = pd.factorize(self.rows.frame[self.subcluster])
        cluster_and_level = self.rows.subject * len(levels) + level  # a different number for each pair
        group, _ = pd.factorize(cluster_and_level)
        return group

    def weights(self) -> np.ndarray:
        """By row, the weight v of each of its units: one over the number of units in its group, or else 1."""
        if not self.is_weighted:
            return np.ones(len(self.rows))
        group = self.groups()
        sizes = np.bincount(group, self.counts)
        weight_in_group = 1 / np.maximum(sizes, 1)  # a group whose counts are all zero has no unit to weigh
        return weight_in_group[group]

    def facts(self) -> dict[str, str]:
        """What a summary says of the data and the weights."""
        sizes = np.bincount(self.rows.subject, self.counts).astype(int)
        units = f"{sizes.sum():,}"
        if self.is_clustered:
            units += f", in clusters of {sizes[sizes > 0].min():,} to {sizes.max():,}"
        weighting = self.weighting if self.is_clustered else "none"
        return {"States": self.tree.describe(), "Units": units, "Weights": WEIGHTS[weighting]}

    def notes(self) -> list[str]:
        """What a summary says of any clusters that count for less than the others."""
        notes = []
        has_units = slice(None) if self.counts is None else self.counts > 0
        n_clusters = np.count_nonzero(np.bincount(self.rows.subject, self.counts))
        n_empty = self.rows.n_subjects - n_clusters
        if self.is_clustered and n_empty > 0:
            notes.append(f"{n_empty:,} clusters have only counts of zero, and carry no weight.")
        if self.weighting == "subcluster":
            n_levels = self.rows.frame[self.subcluster][has_units].nunique()
            n_subclusters = len(np.unique(self.groups()[has_units]))
            if n_subclusters < n_clusters * n_levels:
                notes.append(
                    f"Some clusters lack a level of {self.subcluster!r}. Each counts once for every level that it has."
                )
        return notes
