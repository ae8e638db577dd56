"""``multistate.regress``: several covariates at once, as odds ratios for having entered each state."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd

from nonignorable._data.formulas import columns_in, split_formula
from nonignorable._errors import check_count, check_flag
from nonignorable._inference.calls import repeatable
from nonignorable.multistate.fitting.model import analysis_of
from nonignorable.multistate.fitting.regression_estimation import Model
from nonignorable.multistate.fitting.regression_result import RegressionResult, result_of

_LEAST_DF = 2  # a quadratic spline with no inner knot has two coefficients besides its intercept
_MOST_DF = 30  # a judgement: one look at each unit cannot tell more detail than this in a baseline


@repeatable
def regress(
    data: pd.DataFrame,
    formula: str,
    *,
    time: Hashable,
    state: Hashable,
    states: Sequence[Hashable] | Mapping[Any, Sequence[Hashable]],
    cluster: Hashable | None = None,
    counts: Hashable | None = None,
    weighting: str = "cluster",
    subcluster: Hashable | None = None,
    by_state: bool = False,
    df: int = 5,
    na: str = "raise",
    check: bool = True,
) -> RegressionResult:
    r"""Regress the odds of having entered each state on several covariates, at equal times.

    The model is :math:`\operatorname{logit} N_k(t \mid x) = a_k(t) + x^\top\beta`, where :math:`N_k` is the chance of
    having entered state :math:`k` and each :math:`a_k` is a spline that cannot fall. So a positive coefficient means
    further along. It is fitted by weighted estimating equations that take units to be independent (Williamson, Datta
    and Satten, 2003). Standard errors are the clustered sandwich, enlarged for few clusters, with Student's quantiles.

    Parameters
    ----------
    data, time, state, states, cluster, counts, weighting, subcluster, na, check
        As in `fit`.
    formula : str
        The covariates, as in ``"female + smoker + bmi"``. Time is in the model already, but may be in an interaction,
        as in ``"female * I(age - 50)"``.
    by_state : bool
        Give each state coefficients of its own, in place of one set for all. The fit warns if that matters.
    df : int
        The most coefficients of time in each baseline, with knots at quantiles of the inspections.

    Returns
    -------
    RegressionResult
        The part ``"outcome"`` has the log odds ratios, and ``"baseline"`` the splines.

    Examples
    --------
    >>> from nonignorable import datasets, multistate
    >>> sites = datasets.load("periodontal")  # synthetic
    >>> columns = {"time": "time", "state": "state", "cluster": "id", "states": [0, 1, 2, 3]}
    >>> result = multistate.regress(sites, "smoker + bmi", by_state=True, **columns)
    >>> result.test_terms()[["term", "df"]].to_numpy().tolist()
    [['smoker', 3], ['bmi', 3]]
    """
    check_count("df", df, _LEAST_DF, _MOST_DF)
    check_flag("by_state", by_state)
    formula = _right_side(formula, state)
    columns = columns_in(formula)
    if state in columns:
        raise ValueError(f"{state!r} is the outcome. For effects that differ by state, pass by_state=True.")
    analysis = analysis_of(
        data,
        columns,
        time=time,
        state=state,
        states=states,
        cluster=cluster,
        counts=counts,
        weighting=weighting,
        subcluster=subcluster,
        na=na,
    )
    return result_of(Model(analysis, formula, bool(by_state), df), check)


def _right_side(formula: str, state: Hashable) -> str:
    """The covariates' side of a formula. It need have no left side, and any that it has must be the ``state``."""
    if not isinstance(formula, str):
        raise ValueError(f'formula must be text, such as "female + bmi", not {formula!r}.')
    outside_quoted_names = "".join(formula.split("`")[::2])  # every other piece is a name in backticks
    if "~" not in outside_quoted_names:
        return formula
    left, right = split_formula(formula)
    if left.strip("`") != state:
        raise ValueError(f"The outcome is the column {state!r}, and not {left!r}. Give only the right side.")
    return right
