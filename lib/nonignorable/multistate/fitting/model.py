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

_MOST_UNITS = 20_000_000


@repeatable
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
        in separate heaps, such as survey waves, the first is widened until it reaches from heap to heap, and the
        product integral starts at the first heap.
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
    _check_bandwidths(covariate, bandwidth, covariate_bandwidth)
    analysis = analysis_of(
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
    b, h = (None if value is None else float(value) for value in (bandwidth, covariate_bandwidth))
    analysis = replace(analysis, covariate=covariate, bandwidth=b, covariate_bandwidth=h, method=method)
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
    """The marginal analysis of a frame, which keeps the covariates' ``columns`` too."""
    tree = parse(states)
    check_choice("weighting", weighting, WEIGHTS)
    if (weighting == "subcluster") != (subcluster is not None):
        raise ValueError('weighting="subcluster" and the column subcluster go together. Give both or neither.')
    if subcluster is not None and cluster is None:
        raise ValueError("Sub-clusters need clusters. Name the column of the cluster's id in cluster.")
    other = [state, *columns, *([] if subcluster is None else [subcluster])]
    numeric = [] if counts is None else [counts]
    rows = check_rows(data, subject=cluster, time=time, numeric=numeric, other=other, na=na, repeated_times=True)
    n = None if counts is None else _counts(rows, counts)
    times = rows.values(time) if n is None else rows.values(time)[n > 0]
    if times.min() == times.max():
        raise DataError(
            f"Column {time!r} has a single inspection time, {times[0]:g}, so there is no curve to estimate. "
            "Tabulate the states instead."
        )
    return Analysis(rows, time, tree, tree.encode(rows, state), n, cluster is not None, weighting, subcluster)


def _check_bandwidths(covariate: Hashable, b: float | None, h: float | None) -> None:
    if h is not None and covariate is None:
        raise ValueError("covariate_bandwidth has no use without a covariate.")
    for name, value in (("bandwidth", b), ("covariate_bandwidth", h)):
        if value is not None and not (isinstance(value, numbers.Real) and 0 < value < np.inf):
            raise ValueError(f"{name} must be a positive number, or None for the plug-in rule, not {value!r}.")


def _counts(rows: Rows, counts: Hashable) -> np.ndarray:
    """The number of units that each row stands for."""
    n = rows.values(counts)
    problem = f"Column {counts!r} is negative or not a whole number"
    rows.refuse((n < 0) | (n != np.floor(n)), problem, "Give the number of units that each row stands for.")
    if not 0 < n.sum() <= _MOST_UNITS:
        raise DataError(f"Column {counts!r} adds up to {n.sum():,.0f} units. A fit takes from 1 to {_MOST_UNITS:,}.")
    return n.astype(int)
