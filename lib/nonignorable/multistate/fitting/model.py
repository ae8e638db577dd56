"""``multistate.fit``: checks a frame and the options, and builds the one `Analysis`."""

import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nonignorable._compiling import interruptible
from nonignorable._data.rows import Rows, check_rows
from nonignorable._errors import DataError, check_choice
from nonignorable._inference.calls import repeatable
from nonignorable.multistate.fitting.analysis import METHODS, WEIGHTS, Analysis
from nonignorable.multistate.fitting.result import Result, result_of
from nonignorable.multistate.fitting.states import parse

_MOST_UNITS = 20_000_000  # counts are expanded to an entry per unit, and each array of so many takes 160 MB


@repeatable  # keeps the call, for the result's ``update``
@interruptible
def fit(
    data: pd.DataFrame,
    *,
    time: Hashable,
    state: Hashable,
    states: Sequence[Hashable] | Mapping[Any, Sequence[Hashable]],
    cluster: Hashable | None = None,
    covariate: Hashable | None = None,
    counts: Hashable | None = None,
    weighting: str = "cluster",
    subcluster: Hashable | None = None,
    bandwidth: float | None = None,
    covariate_bandwidth: float | None = None,
    na: str = "raise",
    method: str = "product",
    check: bool = True,
) -> Result:
    """Estimate the chance of being in each state over time, from units that were each inspected once.

    Follows equations 2.4 and 2.6 to 2.10 of Lan, Bandyopadhyay and Datta (2017): weighted isotonic regression with
    tied times pooled, Gaussian smoothing, and a product integral on 401 grid points (more if the bandwidth is under
    two steps). The curves start from the smoothed shares at the first inspection time, and carry any error there
    along. For your own data we recommend ``method="direct"``, which does not.

    Parameters
    ----------
    data : pandas.DataFrame
        One row per unit, in any order.
    time, state : str
        The columns of the inspection time and of the state found then, which may be a number or a text.
    states : list or dict
        A chain, in order, or a tree as a dict from each state to those that can come next: ``{0: [1, 2], 1: [3]}``.
    cluster : str, optional
        The column of the cluster's id. Without it the units are independent.
    covariate : str, optional
        One column to condition on, of the unit or of the cluster. Text, categories and numbers with two values are
        categorical: each level is fitted alone, with the weights that its units have in the whole data. Other
        numbers are continuous, so convert codes with ``.astype("category")``.
    counts : str, optional
        A column of whole numbers: how many identical units each row stands for. They are not sampling weights.
        Scaling them all leaves the curves alone at given bandwidths, but more units get a smaller plug-in bandwidth.
    weighting : {"cluster", "subcluster", "none"}
        Weight a unit by one over the size of its cluster, which describes a typical unit of a typical cluster; by
        one over the size of its sub-cluster; or not at all, which describes a typical unit of all those seen.
    subcluster : str, optional
        With ``weighting="subcluster"``, the column whose values divide each cluster.
    bandwidth, covariate_bandwidth : float, optional
        Standard deviations of the Gaussian kernels, in the units of the columns. By default they are those of R's
        ``dpik``, from all units, or from one value per cluster for a covariate of the cluster. Where times come
        in separate heaps, such as survey waves, the first is widened until it reaches from heap to heap. With any
        bandwidth, the product integral then starts at the first heap.
    na : {"raise", "drop"}
        A dropped row does not count towards its cluster's size.
    method : {"product", "direct"}
        The paper's product integral, with its intervals and test; or the differences of the smoothed shares that have
        entered each state, with intervals and a test that also hold for few clusters and for groups of unlike ages.
    check : bool
        With False, neither the fit nor its methods check the assumptions, and no estimate changes. ``check()`` still
        makes the checks when it is asked.

    Returns
    -------
    Result
        Curves and not coefficients. Its subjects are the clusters.

    Examples
    --------
    >>> from nonignorable import datasets, multistate
    >>> sites = datasets.load("periodontal")  # synthetic
    >>> columns = {"time": "time", "state": "state", "cluster": "id", "states": [0, 1, 2, 3]}
    >>> result = multistate.fit(sites, covariate="bmi", method="direct", **columns)
    >>> result.occupation([40, 60], at=30).sum(axis=1).round(6).tolist()
    [1.0, 1.0]
    """
    check_choice("method", method, METHODS)
    if covariate_bandwidth is not None and covariate is None:
        raise ValueError("covariate_bandwidth has no use without a covariate.")
    b = _checked_bandwidth("bandwidth", bandwidth)
    h = _checked_bandwidth("covariate_bandwidth", covariate_bandwidth)
    marginal = analysis_of(
        data,
        [] if covariate is None else [covariate],
        time=time,
        state=state,
        states=states,
        cluster=cluster,
        counts=counts,
        weighting=weighting,
        subcluster=subcluster,
        na=na,
    )
    analysis = replace(marginal, covariate=covariate, bandwidth=b, covariate_bandwidth=h, method=method)
    return result_of(analysis, check)


def analysis_of(
    data: pd.DataFrame,
    columns: Sequence[Hashable],
    *,
    time: Hashable,
    state: Hashable,
    states: Sequence[Hashable] | Mapping[Any, Sequence[Hashable]],
    cluster: Hashable | None,
    counts: Hashable | None,
    weighting: str,
    subcluster: Hashable | None,
    na: str,
) -> Analysis:
    """Check the frame and the arguments that `fit` and `regress` share.

    The analysis names no covariate yet, but its rows keep the ``columns`` that the covariates will need.
    """
    tree = parse(states)
    check_choice("weighting", weighting, WEIGHTS)
    if (weighting == "subcluster") != (subcluster is not None):
        raise ValueError('weighting="subcluster" and the column subcluster go together. Give both or neither.')
    if subcluster is not None and cluster is None:
        raise ValueError("Sub-clusters need clusters. Name the column of the cluster's id in cluster.")

    numeric = [] if counts is None else [counts]
    other = [state, *columns]
    if subcluster is not None:
        other.append(subcluster)
    rows = check_rows(data, subject=cluster, time=time, numeric=numeric, other=other, na=na, repeated_times=True)

    times = rows.values(time)
    units_in_row = None
    if counts is not None:
        units_in_row = _checked_counts(rows, counts)
        times = times[units_in_row > 0]
    if times.min() == times.max():
        raise DataError(
            f"Column {time!r} has a single inspection time, {times[0]:g}, so there is no curve to estimate. "
            "Tabulate the states instead."
        )
    return Analysis(
        rows=rows,
        time=time,
        tree=tree,
        state=tree.encode(rows, state),
        counts=units_in_row,
        is_clustered=cluster is not None,
        weighting=weighting,
        subcluster=subcluster,
    )


def _checked_bandwidth(name: str, value: float | None) -> float | None:
    """The option of this name as a float, or None for the plug-in rule."""
    if value is None:
        return None
    if not (isinstance(value, numbers.Real) and 0 < value < np.inf):
        raise ValueError(f"{name} must be a positive number, or None for the plug-in rule, not {value!r}.")
    return float(value)


def _checked_counts(rows: Rows, column: Hashable) -> np.ndarray:
    """The number of units that each row stands for."""
    counts = rows.values(column)
    rows.refuse(
        (counts < 0) | (counts != np.floor(counts)),
        f"Column {column!r} is negative or not a whole number",
        "Give the number of units that each row stands for.",
    )
    total = counts.sum()
    if not 0 < total <= _MOST_UNITS:
        raise DataError(f"Column {column!r} adds up to {total:,.0f} units. A fit takes from 1 to {_MOST_UNITS:,}.")
    return counts.astype(int)
