"""``visits.fit``: checks the options and the frame once, and builds the `Analysis` that `result_of` then estimates."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from nonignorable._compiling import interruptible
from nonignorable._data.formulas import columns_in, split_formula
from nonignorable._errors import DataError, check_choice, listing
from nonignorable._inference.calls import Call, repeatable
from nonignorable.visits.fitting import options
from nonignorable.visits.fitting.analysis import Analysis
from nonignorable.visits.fitting.columns import constant_columns, quoted
from nonignorable.visits.fitting.entry import visits_from_entry
from nonignorable.visits.fitting.frame import Roles, timeline_of, visits_of
from nonignorable.visits.fitting.history import History, history_of
from nonignorable.visits.fitting.history_formula import HistoryFormula, read_formula
from nonignorable.visits.fitting.result import Result, result_of
from nonignorable.visits.fitting.sample import Sample, sample_of
from nonignorable.visits.fitting.tilt import check_tilt
from nonignorable.visits.fitting.timeline import Timeline


@repeatable
@interruptible
def fit(
    data: pd.DataFrame,
    formula: str,
    *,
    subject: Hashable,
    time: Hashable,
    entry: float | str | None = None,
    end: float | str | None = None,
    intensity: str | None = "auto",
    leaving: str | None = None,
    dropped_out: Hashable | None = None,
    periods: Sequence[float] | None = None,
    quantiles: float | Sequence[float] | str = 0.5,
    link: str = "identity",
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
    allow for estimating the weights. ``check()`` on the result lists what the data say against the fit.

    The weights are right if visits depend on the outcome only through the terms of ``intensity``, and if every
    history has some chance of a visit at any time (positivity). Visits that are tightly booked from the last result
    break the second condition. The fit then warns, and a likelihood method is the tool to use.

    Parameters
    ----------
    data : pandas.DataFrame
        One row per visit, in any order. A subject's earliest row is the entry, which has weight 1, unless ``entry``
        is given.
    formula : str
        The outcome's model, such as ``"y ~ arm * time"``. A formula is code: never take one from a stranger.
    subject, time : str
        The columns of the subject's id and the visit's time.
    entry : float or str, optional
        When each subject is first at risk of a visit, as a number or a column, if nothing was measured then. The first
        visit is then modelled and weighted too. A subject who never came has one row, with time and outcome missing.
        Until a subject has a result, a term in ``last`` or ``first`` is 0, and the model gains the term
        ``no result yet``, which gives that time a rate of its own. Within an interaction, ``last`` and ``first`` give
        the column's median or commonest category until then. ``count()`` starts at 0, and ``gap()`` at the entry.
        Write a covariate that is known from the start as a bare column, so that it bears on the first visit.
    end : float or str, optional
        When follow-up ends, as a number or a column. It is not the last visit: the wait after that visit is
        part of the evidence. Only the naive fit can do without it.
    intensity : str or None
        The terms of the visit model. The default, ``"auto"``, is ``last`` of the outcome. None fits no visit model.

        - ``last(col)`` is the value at the latest visit so far, and ``first(col)`` that at the first.
        - ``last(rank(col))`` is the latest value's place among all, from 0 to 1, which suits a skewed column.
        - A bare column must be constant within a subject.
        - ``count()`` is the number of earlier visits, including an entry visit.
        - ``gap()`` is the time since the last visit, and ``gap(1, 3)`` that time in classes cut at 1 and 3.
        - ``strata(col)`` gives each stratum its own baseline rate. The weights leave those out, so a stratum that
          bears on the outcome belongs in ``formula`` too.
        - ``strata(count())`` gives each visit number its own baseline rate. Those depend on the history, so the
          weights do include them, each taken as steady over stretches of 20 visits or more.
        - ``due(col)`` is for visits that are loosely booked from the last value of a column. It measures the time
          since the last visit as a share of the median wait after such a value, and gives the stages cut at 1/2, 3/4
          and 1 their own rates, each with its own power of that wait. It removes much of the bias, but not all. The
          median waits are fixed in resamples.
    leaving : str, optional
        The terms of a Cox model for dropping out, in the language of ``intensity`` but without ``due``. It too may be
        ``"auto"``. Each follow-up visit's weight is divided by the subject's chance of not having dropped out before
        it, which is the exponential of minus Breslow's cumulative hazard. That is right if leaving depends on the
        outcome only through these terms, and everyone has some chance of staying. Someone who leaves at the time of a
        visit leaves just after it.
    dropped_out : str, optional
        A column that is true for a subject whose ``end`` is the time of dropping out, and false for one who was
        followed as planned or who died. ``leaving`` needs it. Nobody is weighted to stand for the dead, so the fit
        describes those who are alive at each time. Without ``leaving``, only the checks use it.
    periods : list of float, optional
        Times that cut follow-up into periods, each including its upper end. ``intensity`` and ``leaving`` can
        then use the category ``period``, numbered from 1, as in ``"first(y):period"``.
    quantiles : float, list of float or "mean"
        The levels to fit, each between 0 and 1. ``"mean"`` solves the weighted estimating equations for a mean, with
        working independence, and allows no limit.
    link : {"identity", "logit", "log"}
        For ``quantiles="mean"``. The logit is for a yes or no, or a proportion, and gives log odds ratios. The log is
        for a count, or anything else that cannot be negative, and gives log rate ratios. ``formula`` may have an
        offset, such as ``offset(log(days))``. Only the mean is assumed, so overdispersion does no harm.
    lower, upper : float or str, optional
        Detection limits, as numbers or columns, on the scale of the formula's left side. A censored outcome is
        recorded as its limit. A column gives every row's limit, reached or not, with ``-inf`` or ``inf`` for none.
    trim : float, optional
        Cap the follow-up weights at this quantile of themselves, such as 0.99. The cap is fixed in resamples.
    stabilise : bool or str
        Multiply the weights by the rate from a second visit model, which evens them out. Its terms must be
        covariates of ``formula`` that are constant within a subject; True takes all such. It is fixed in resamples.
    weights : str, optional
        A column of your own positive weights, taken as known. They multiply the models', so pass
        ``intensity=None`` to use them alone.
    tilt : float
        Suppose that the rate of visits is also multiplied by ``exp(tilt * y)``, where y is the outcome that a visit
        would record today. No data can estimate it: see `Result.sweep`.
    se : {"bootstrap", "sandwich", None}
        The sandwich is quicker but rougher. Unlike the estimates and the bootstrap, it varies a little with the
        units and origin of the terms, because the paper's perturbations do.
    n_boot, seed, n_jobs : int
        The bootstrap's resamples, seed and threads. The sandwich needs no resamples, and the estimates are not random.
    na : {"raise", "drop", "keep_visit"}
        ``"drop"`` removes a row with a missing value from the visit model too. ``"keep_visit"`` keeps a row without
        an outcome as a visit, and ``last`` then gives the latest recorded value. A subject enters once each column
        of the visit model has been recorded, and any earlier rows are dropped and counted. With ``entry``
        those rows stay, and so does a subject all of whose visits are dropped.
    check : bool
        False skips the checks of the assumptions, and changes no estimate. ``check()`` still makes them when asked.

    Returns
    -------
    Result
        With the parts ``outcome``, ``intensity`` and ``leaving``, for the models that it has.

    Examples
    --------
    >>> from nonignorable import datasets, visits
    >>> pbb = datasets.load("pbb")  # synthetic
    >>> result = visits.fit(pbb, "log(pbb) ~ time", subject="id", time="time", end="end", lower=0.0,
    ...                     intensity="first(log(pbb)):period", periods=[8.5, 16.5], quantiles=[0.5, 0.9], seed=1)
    >>> result.tidy().groupby("part").size().to_dict()
    {'intensity': 3, 'outcome': 4}
    """
    return result_of(analysis_of(**locals()))  # no other name exists yet, so these are just the arguments


def analysis_of(
    data: pd.DataFrame,
    formula: str,
    *,
    subject: Hashable,
    time: Hashable,
    entry: float | str | None,
    end: float | str | None,
    intensity: str | None,
    leaving: str | None,
    dropped_out: Hashable | None,
    periods: Sequence[float] | None,
    quantiles: float | Sequence[float] | str,
    link: str,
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
    """Check the arguments of `fit`, then check the frame, and then evaluate each model's terms.

    It stands apart from `fit` so that a check can try a remedy cheaply: ``call`` builds this again with some arguments
    changed, and stops there, whereas the result's ``update`` repeats the whole of `fit`.
    """
    call = Call(analysis_of, dict(locals()))  # this must come first, while the only local names are the arguments
    outcome, right_side = split_formula(formula)
    target = options.target_of(quantiles, link, has_limit=lower is not None or upper is not None)
    options.check_uncertainty(se, n_boot=n_boot, seed=seed, n_jobs=n_jobs)
    check_choice("na", na, ("raise", "drop", "keep_visit"))
    check_tilt(tilt)
    history_formulas = options.formulas_of(outcome, intensity, leaving, periods)
    options.check_follow_up(history_formulas, end=end, dropped_out=dropped_out)
    options.check_weight_options(
        history_formulas, periods=periods, trim=trim, stabilise=stabilise, tilt=tilt, weights=weights
    )

    roles = Roles(
        subject=subject,
        time=time,
        entry=entry,
        end=end,
        dropped_out=dropped_out,
        outcome=outcome,
        covariates=columns_in(right_side),
        limits={side: limit for side, limit in [("lower", lower), ("upper", upper)] if isinstance(limit, str)},
        weights=[] if weights is None else [weights],
        history=history_formulas.columns,
        baseline=history_formulas.baseline_columns,
    )
    # Three views of the data. First the checked rows, in order, with a row added for each entry that is not a visit.
    visits = visits_of(data, roles, na) if entry is None else visits_from_entry(data, roles, na)
    # Then what the outcome's model needs: its terms and values, at the visits that measured the outcome.
    sample = sample_of(
        visits.rows, visits.measured, outcome=outcome, right_side=right_side, link=link, lower=lower, upper=upper
    )
    # And what the models of visits and of leaving need: when each subject entered, came and stopped being followed.
    timeline = timeline_of(visits.rows, roles)
    if se is not None and visits.rows.n_subjects < 2:
        raise DataError("Standard errors need at least two subjects. Check the subject column, or pass se=None.")

    visit_history = _visit_history(timeline, history_formulas.intensity)
    is_stabilised = stabilise and visit_history is not None  # without follow-up visits there are no weights to even out
    return Analysis(
        formula=formula,
        time=time,
        given_rows=visits.given_rows,
        timeline=timeline,
        sample=sample,
        target=target,
        visit_history=visit_history,
        leaving_history=_leaving_history(timeline, history_formulas.leaving),
        stabiliser=_stabiliser(timeline, sample, stabilise) if is_stabilised else None,
        own_weights=None if weights is None else _own_weights(sample, weights),
        trim=trim,
        tilt=float(tilt),
        se=se,
        n_boot=n_boot,
        seed=int(np.random.default_rng().integers(2**63)) if seed is None else seed,  # refits share it
        n_jobs=n_jobs,
        check=check,
        call=call,
    )


def _visit_history(timeline: Timeline, formula: HistoryFormula | None) -> History | None:
    """The terms of the visit model. Without a follow-up visit there is nothing to model, or to weight."""
    if formula is None or len(timeline.follow_up) == 0:
        return None
    return history_of(timeline, formula)


def _leaving_history(timeline: Timeline, formula: HistoryFormula | None) -> History | None:
    """The terms of the model of leaving. If nobody left, everybody's chance of staying is 1, and none is needed."""
    if formula is None or len(timeline.follow_up) == 0 or not np.any(timeline.dropped_out):
        return None
    return history_of(timeline, formula)


def _stabiliser(timeline: Timeline, sample: Sample, stabilise: bool | str) -> History:
    """The terms of a second visit model, whose rate multiplies the weights.

    That rate adds no bias only if it is a function of what the outcome's model conditions on. So the terms may use
    only that model's covariates that are constant within a subject.
    """
    constant_covariates = constant_columns(timeline.rows, sample.terms.columns)
    allowed = list(constant_covariates.frame.columns)
    if not allowed:
        raise ValueError("stabilise needs a covariate in the formula that is constant within subjects. Leave it out.")
    text = stabilise if isinstance(stabilise, str) else " + ".join(map(quoted, allowed))
    terms = read_formula(text)
    if terms.has_special_terms or not set(terms.columns) <= set(allowed):
        raise ValueError(
            f"stabilise may use only {listing(allowed)}: the formula's covariates that are constant within subjects. "
            "Anything else would bring the bias back."
        )
    # These columns are known from the entry on, even where the entry is no visit. Calling it one stops `history_of`
    # from treating last(arm), say, as unknown until the first visit.
    known_from_entry = replace(timeline, rows=constant_covariates, entry_is_visit=True)
    return history_of(known_from_entry, terms)


def _own_weights(sample: Sample, name: Hashable) -> np.ndarray:
    weights = sample.rows.values(name)
    sample.rows.refuse(weights <= 0, f"Column {name!r} is not positive", "Give each row a weight above 0.")
    return weights
