"""``visits.fit``: checks the options and the frame once, and builds the `Analysis`."""

import numbers
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from nonignorable._compiling import interruptible
from nonignorable._data.formulas import columns_in, split_formula
from nonignorable._data.rows import Rows
from nonignorable._errors import DataError, check_choice, check_count, check_flag, check_quantiles, listing
from nonignorable._inference.calls import Call, repeatable
from nonignorable._inference.resampling import MOST_RESAMPLES, check_seed
from nonignorable.visits.fitting.analysis import Analysis
from nonignorable.visits.fitting.frame import follow_up, visits_of
from nonignorable.visits.fitting.history import VisitFormula, baseline_columns, history_of, quoted, read_formula
from nonignorable.visits.fitting.result import Result, result_of
from nonignorable.visits.fitting.sample import sample_of
from nonignorable.visits.fitting.sensitivity import check_tilt
from nonignorable.visits.fitting.targets import Mean, Quantiles


@repeatable
@interruptible
def fit(
    data: pd.DataFrame,
    formula: str,
    *,
    subject: Hashable,
    time: Hashable,
    end: float | str | None = None,
    intensity: str | None = "auto",
    periods: Sequence[float] | None = None,
    quantiles: float | Sequence[float] | str = 0.5,
    lower: float | str | None = None,
    upper: float | str | None = None,
    trim: float | None = None,
    stabilise: bool | str = False,
    weights: Hashable | None = None,
    tilt: float = 0.0,
    se: str | None = "bootstrap",
    n_boot: int = 500,
    seed: int | None = None,
    n_jobs: int = 1,
    na: str = "raise",
    check: bool = True,
) -> Result:
    r"""Fit marginal quantiles of a censored outcome, or its mean, weighting each visit by its inverse intensity.

    Minimises equation 4 of Sun et al. (2016), with weights from the Andersen-Gill model of their equation 2.
    Tied visit times follow Breslow. Intervals are Wald's, from standard errors that are clustered by subject and
    allow for estimating the visit model. ``check()`` on the result lists what the data say against the fit.

    The weights are right if visits depend on the outcome only through the terms of ``intensity``, and if every
    history has some chance of a visit at any time (positivity). Visits that are tightly booked from the last result
    break the second condition. The fit then warns, and a likelihood method is the tool to use.

    Parameters
    ----------
    data : pandas.DataFrame
        One row per visit, in any order. A subject's earliest row is the entry, which has weight 1.
    formula : str
        The outcome's model, such as ``"y ~ arm * time"``. A formula is code: never take one from a stranger.
    subject, time : str
        The columns of the subject's id and the visit's time.
    end : float or str
        When follow-up ends, as a number or a column. It is not the last visit: the wait after that visit is
        part of the evidence. The naive fit can do without it.
    intensity : str or None
        The terms of the visit model. ``last(col)`` is the value at the latest visit so far, ``first(col)`` the
        value at entry, and a bare column must be constant within a subject. ``last(rank(col))`` is the latest
        value's place among all, from 0 to 1, which suits a skewed column. ``count()`` is the number of earlier
        visits, the entry included. ``gap()`` is the time since the last, and ``gap(1, 3)`` that time in classes cut
        at 1 and 3. ``strata(col)`` gives each stratum its own baseline rate, which the weights leave out, so a
        stratum that bears on the outcome belongs in ``formula`` too. ``due(col)`` is for visits that are loosely
        booked from the last value of a column. It measures the time since the last visit as a share of the median
        wait after such a value, and gives the stages cut at 1/2, 3/4 and 1 their own rates, each with its own power
        of that wait. It removes much of the bias, but not all.
        The median waits are fixed in resamples. ``"auto"`` is ``last`` of the outcome. None gives the
        naive fit.
    periods : list of float, optional
        Times that cut follow-up into periods, each including its upper end. ``intensity`` can then use the
        category ``period``, numbered from 1, as in ``"first(y):period"``.
    quantiles : float, list of float or "mean"
        The levels to fit, each between 0 and 1. ``"mean"`` solves the weighted estimating equations for a mean, with
        an identity link and working independence, and allows no limit.
    lower, upper : float or str, optional
        Detection limits, as numbers or columns, on the scale of the formula's left side. A censored outcome is
        recorded as its limit. A column gives every row's limit, reached or not, with ``-inf`` or ``inf`` for none.
    trim : float, optional
        Cap the follow-up weights at this quantile of themselves, such as 0.99. The cap is fixed in resamples.
    stabilise : bool or str
        Multiply the weights by the rate from a second visit model, which evens them out. Its terms must be
        covariates of ``formula`` that are constant within a subject; True takes all such. It is fixed in resamples.
    weights : str, optional
        A column of your own positive weights, taken as known. They multiply the visit model's, so pass
        ``intensity=None`` to use them alone.
    tilt : float
        Suppose that the rate of visits is also multiplied by ``exp(tilt * y)``, where y is the outcome that a visit
        would record today. No data can estimate it: see `Result.sweep`.
    se : {"bootstrap", "sandwich", None}
        The sandwich is quicker but rougher. Unlike the estimates and the bootstrap, it varies a little with the
        units and origin of the terms, because the paper's perturbations do.
    n_boot, seed, n_jobs : int
        The bootstrap's resamples, seed and threads. The estimates themselves are not random.
    na : {"raise", "drop", "keep_visit"}
        ``"drop"`` removes a row with a missing value from the visit model too. ``"keep_visit"`` keeps a row without
        an outcome as a visit, and ``last`` then gives the latest recorded value. A subject enters once each column
        of the visit model has been recorded, and any earlier rows are dropped and counted.
    check : bool
        False skips the checks of the assumptions, and changes no estimate. ``check()`` still makes them when asked.

    Returns
    -------
    Result
        With the parts ``outcome`` and ``intensity``.

    Examples
    --------
    >>> from nonignorable import datasets, visits
    >>> pbb = datasets.load("pbb")  # synthetic
    >>> result = visits.fit(pbb, "log(pbb) ~ time", subject="id", time="time", end="end", lower=0.0,
    ...                     intensity="first(log(pbb)):period", periods=[8.5, 16.5], quantiles=[0.5, 0.9], seed=1)
    >>> result.tidy().groupby("part").size().to_dict()
    {'intensity': 3, 'outcome': 4}
    """
    arguments = dict(locals())
    arguments["data"] = data.copy()  # a check may be made later, when the user's frame has changed
    return result_of(analysis_of(**arguments))


def analysis_of(
    data: pd.DataFrame,
    formula: str,
    *,
    subject: Hashable,
    time: Hashable,
    end: float | str | None,
    intensity: str | None,
    periods: Sequence[float] | None,
    quantiles: float | Sequence[float] | str,
    lower: float | str | None,
    upper: float | str | None,
    trim: float | None,
    stabilise: bool | str,
    weights: Hashable | None,
    tilt: float,
    se: str | None,
    n_boot: int,
    seed: int | None,
    n_jobs: int,
    na: str,
    check: bool,
) -> Analysis:
    """Check the arguments of `fit`, and build what it estimates."""
    arguments = dict(locals())
    outcome, right = split_formula(formula)
    target = _target(quantiles, lower, upper)
    check_choice("se", se, ("bootstrap", "sandwich", None))
    check_choice("na", na, ("raise", "drop", "keep_visit"))
    check_count("n_boot", n_boot, 2, MOST_RESAMPLES)
    check_seed(seed, n_jobs)
    check_tilt(tilt)
    intensity = f"last({outcome})" if isinstance(intensity, str) and intensity == "auto" else intensity
    _check_visit_options(intensity, end, periods, trim, stabilise, tilt)
    visit_formula = None if intensity is None else read_formula(intensity, periods)
    if not isinstance(weights, Hashable):
        raise ValueError("weights must be the name of a column. Put the weights in the data first.")

    rows, at = visits_of(
        data,
        outcome,
        subject=subject,
        time=time,
        end=end,
        limits={side: name for side, name in {"lower": lower, "upper": upper}.items() if isinstance(name, str)},
        weights=[] if weights is None else [weights],
        covariates=columns_in(right),
        history=visit_formula.columns() if visit_formula else [],
        na=na,
    )
    sample = sample_of(rows, at, outcome, right, lower, upper)
    times, ends = follow_up(rows, time, end)
    if se is not None and rows.n_subjects < 2:
        raise DataError("Standard errors need at least two subjects. Check the subject column, or pass se=None.")
    history = stabiliser = None
    if visit_formula and not rows.is_first.all():
        history = history_of(rows, visit_formula, times, ends)
        if stabilise:
            filled, stable = _stabilising(rows, stabilise, sample.terms.columns)
            stabiliser = history_of(filled, stable, times, ends)
    return Analysis(
        formula=formula,
        rows=rows,
        time=time,
        times=times,
        ends=ends,
        sample=sample,
        target=target,
        history=history,
        stabiliser=stabiliser,
        own_weights=None if weights is None else _own_weights(sample.rows, weights),
        trim=trim,
        tilt=float(tilt),
        se=se,
        n_boot=n_boot,
        seed=int(np.random.default_rng().integers(2**63)) if seed is None else seed,  # refits share it
        n_jobs=n_jobs,
        check=check,
        call=Call(analysis_of, arguments),
    )


def _target(quantiles: object, lower: object, upper: object) -> Quantiles | Mean:
    if not isinstance(quantiles, str):
        return Quantiles(tuple(check_quantiles(quantiles)))
    if quantiles != "mean":
        raise ValueError(f'quantiles must be numbers between 0 and 1, such as 0.5, or "mean", not {quantiles!r}.')
    if lower is not None or upper is not None:
        raise ValueError(
            "A mean depends on the values beyond a detection limit, which nobody saw. Fit a quantile, or leave out "
            "lower and upper for the mean of the values as recorded."
        )
    return Mean()


def _check_visit_options(
    intensity: object, end: object, periods: object, trim: float | None, stabilise: object, tilt: float
) -> None:
    if not isinstance(stabilise, str):
        check_flag("stabilise", stabilise)
    elif stabilise.strip().casefold() in ("", "true", "false"):
        raise ValueError(f'stabilise must be True or False without quotes, or terms such as "arm", not {stabilise!r}.')
    if intensity is None and (periods is not None or trim is not None or stabilise or tilt):
        raise ValueError(
            "periods, trim, stabilise and tilt belong to the visit model. Leave them out when intensity is None."
        )
    if intensity is not None and not isinstance(intensity, str):
        raise ValueError(f'intensity must be terms such as "last(y)", or None, not {intensity!r}.')
    if intensity is not None and end is None:
        raise ValueError("The visit model needs end, the time at which follow-up stops, as a number or a column.")
    if trim is not None and not (isinstance(trim, numbers.Real) and trim is not True and 0.5 <= trim <= 1):
        raise ValueError(f"trim is the quantile at which weights are capped, from 0.5 to 1, not {trim!r}.")


def _stabilising(rows: Rows, stabilise: bool | str, covariates: Sequence[str]) -> tuple[Rows, VisitFormula]:
    """The rows and the formula of the numerator, which may use only what the outcome's model conditions on."""
    filled, allowed = baseline_columns(rows, covariates)
    if not allowed:
        raise ValueError("stabilise needs a covariate in the formula that is constant within subjects. Leave it out.")
    stable = read_formula(stabilise if isinstance(stabilise, str) else " + ".join(map(quoted, allowed)))
    if stable.own or stable.strata or stable.due or not set(stable.columns()) <= set(allowed):
        raise ValueError(
            f"stabilise may use only {listing(allowed)}: the formula's covariates that are constant within subjects. "
            "Anything else would bring the bias back."
        )
    return filled, stable


def _own_weights(rows: Rows, name: Hashable) -> np.ndarray:
    rows.refuse(rows.values(name) <= 0, f"Column {name!r} is not positive", "Give each row a weight above 0.")
    return rows.values(name)
