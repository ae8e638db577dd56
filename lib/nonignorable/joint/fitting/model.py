"""``joint.fit``: checks the tables and options once, and builds the `Analysis` from which all else follows.

`analysis_of` does that work, and `result_of` then fits the analysis. ``rows`` is the checked table of visits, and
``people`` holds the same as arrays, with each subject's *constants*: the columns that the model reads besides time and
the markers. The `NAIVE` methods are the chapter's two shortcuts, which have no model of the marker.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nonignorable._compiling import interruptible
from nonignorable._data.formulas import Outcome, columns_in, fix_outcome, split_formula
from nonignorable._data.labels import match_labels
from nonignorable._data.rows import Rows
from nonignorable._errors import DataError, check_choice, check_count, listing, suggestion, warn
from nonignorable._inference.calls import repeatable
from nonignorable._inference.resampling import MOST_RESAMPLES, check_seed
from nonignorable.joint.fitting import formulas, tables
from nonignorable.joint.fitting import origin as origins
from nonignorable.joint.fitting.analysis import BASELINE, NAIVE, Analysis, Histories, Marker
from nonignorable.joint.fitting.general.association import columns_in_association
from nonignorable.joint.fitting.reporting import METHODS
from nonignorable.joint.fitting.result import Result, result_of

_RESAMPLES = 500  # A convention, which gives a standard error to within about 3%.
_BASELINES = ("loglogistic", "exponential", "weibull", "steps", "spline")


class _MarkerOptions(NamedTuple):
    """What the call says about one marker."""

    left: str  #: the two sides of its formula
    right: str
    random: str | None  #: None chooses the terms of time alone
    association: str


@repeatable
@interruptible
def fit(
    data: pd.DataFrame,
    formula: str | Sequence[str],
    *,
    subject: Hashable,
    time: Hashable,
    duration: Hashable,
    event: Hashable,
    covariates: str | None = None,
    subjects: pd.DataFrame | None = None,
    random: str | Mapping[str, str] | None = "auto",
    association: str | Mapping[str, str] = "value",
    entry: Hashable | None = None,
    causes: Mapping[Any, str] | None = None,
    errors: str = "correlated",
    baseline: str | None = None,
    knots: int | Sequence[float] | None = None,
    link: str = "odds",
    method: str = "direct",
    se: str | None = "information",
    n_boot: int | None = None,
    seed: int | None = None,
    n_jobs: int = 1,
    na: str = "raise",
    origin: float | None = None,
    check: bool = True,
) -> Result:
    r"""Fit a survival time jointly with the true paths of markers that are measured with error.

    Maximises the likelihood in section 3 of Xiong, He and Yi (2014). The odds of the event by time t are
    :math:`\int_0^t r_0(s) \exp\{\beta_x X(s) + \beta_z'z\} ds`, so a negative coefficient means a longer life.
    The log-likelihood has all its constants, and variances are maximum likelihood, not REML. Intervals are Wald's, on
    the log scale for a variance. The integrals are refined until a finer rule changes nothing. The fit then tests its
    assumptions against the data, and warns once at most: if a failure would change what you report.

    The estimates are valid if visits and censoring depend on nothing but the covariates and the readings so far, the
    paths have the formula's shape, and the baseline and link are right.

    Parameters
    ----------
    data : pandas.DataFrame
        One row per visit, in any order. Every subject needs at least one. Of several markers, any may be blank.
    formula : str or list of str
        Each marker and its trajectory, such as ``"y ~ time * arm"`` or ``"log(y) ~ ns(time, 3)"``. Columns other than
        ``time`` must be constant within a subject. A formula is code: never take one from a stranger.
    subject, time, duration, event : str
        The columns of the id, the time of a measurement, the time of the event or censoring, and 1 for an event or 0
        for censoring. All times are on one scale, such as time in the study, age or the calendar. Follow-up starts at
        ``origin`` unless ``entry`` is given. For events written as words, see ``causes``.
    covariates : str, optional
        Terms of the survival model besides the markers. They must be known at the start, so none may read
        ``duration`` or ``event``.
    subjects : pandas.DataFrame, optional
        One row per subject, joined on the id. It may hold any column that is constant within a subject.
    random : str or dict
        The trajectory's terms that vary between subjects, for all markers or by a formula's left side. ``"auto"``
        chooses those that read no column but ``time``: the intercept and the slope in ``"y ~ time * arm"``. All are
        correlated, within and between markers. The limit is 12 in all.
    association : str or dict
        What of a path acts on the event, for all markers or by marker: its ``value``, its ``slope`` in time, or its
        ``area`` from ``origin``. Join them with +, and let a covariate modify one as in ``"value + value:arm"``.
    entry : str, optional
        The column of the time at which each subject came under follow-up. The likelihood is conditional on being free
        of events until then. Name the column ``time`` here if each subject entered at their first measurement.
    origin : float, optional
        The time at which the survival model starts. The baseline counts from it, the curves start at it, and the
        marker's model describes those who are free of events then. By default it is 0, unless the wait from 0 to the
        first entry is over half as long as all that follows, as with ages and calendar years. Then it is the first
        entry, or without ``entry`` the first measurement. Formulas, knots and forecasts stay on your own scale.
    causes : dict, optional
        From each code of ``event`` but 0 to a name, such as ``{1: "transplant", 2: "death"}``. Each competing cause
        has its own baseline and effects. If ``event`` holds words, give every word but that for censoring, as in
        ``{"dead": "death"}``.
    errors : {"correlated", "independent"}
        The errors of markers that are measured at the same visit.
    baseline : {"loglogistic", "exponential", "weibull", "steps", "spline"}, optional
        By default the log-logistic under the odds link, and the Weibull under the hazards link. ``alpha1`` is a rate
        in the log-logistic and a time in the next two; ``alpha2`` is the shape. The last two make log r0 a step
        function, or a natural cubic spline in log time. The exponential and Weibull under the odds link, and the
        log-logistic under the hazards link, cannot absorb a constant factor. Their fits depend on where the marker
        and the covariates have their zeros, and say so.
    knots : int or list of float, optional
        The times of the steps or of the spline's knots, or how many to put at quantiles of the events. By default 5.
    link : {"odds", "hazards"}
        With ``"hazards"`` the integrand above is the hazard, as in R's JM.
    method : {"direct", "em", "two_stage", "last_value", "carry_forward"}
        EM is the paper's slower way to the same maximum, for one marker's value and one kind of event. The rest are
        shortcuts, for comparison. ``"two_stage"`` fits the markers alone, and takes each fitted path as exact. The last
        two are the paper's naive methods 1 and 2, which take the measurements as exact and use only a formula's left
        side. Their likelihood is that of survival alone.
    se : {"information", "bootstrap", None}
        The observed information, or resamples of subjects, which are maximised directly even after EM.
    n_boot, seed, n_jobs : int
        The resamples (500 by default), seed and threads of ``se="bootstrap"``.
    na : {"raise", "drop"}
        A subject whose rows are all dropped leaves the survival model too.
    check : bool
        False skips the checks and their warning, and changes no estimate. ``check()`` still makes them when asked.

    Returns
    -------
    Result
        With the parts ``outcome`` (for each cause, each marker's associations and then the covariates), ``baseline``,
        ``marker`` and ``random``, which ends with the measurement errors. Where there are several causes or markers, a
        term starts with the name of its own, as in ``"death: age"``.

    Examples
    --------
    >>> from nonignorable import datasets, joint
    >>> flies = datasets.load("medfly")  # synthetic
    >>> path = "y ~ 0 + log(t) + I(t - 1)"
    >>> result = joint.fit(flies, path, subject="id", time="t", duration="lifetime", event="died")
    >>> result.tidy().groupby("part", sort=False).size().to_dict()
    {'outcome': 1, 'baseline': 2, 'marker': 2, 'random': 4}
    """
    _check_resamples(n_boot, se)
    analysis = analysis_of(
        data, formula, subject=subject, time=time, duration=duration, event=event, covariates=covariates,
        subjects=subjects, random=random, association=association, entry=entry, causes=causes, errors=errors,
        baseline=baseline, knots=knots, link=link, method=method, se=se, n_boot=n_boot, seed=seed, n_jobs=n_jobs, na=na,
        origin=origin,
    )  # fmt: skip
    return result_of(analysis, check)


def analysis_of(
    data: pd.DataFrame, formula: str | Sequence[str], *, subject: Hashable, time: Hashable, duration: Hashable,
    event: Hashable, covariates: str | None = None, subjects: pd.DataFrame | None = None, random: Any = "auto",
    association: Any = "value", entry: Hashable | None = None, causes: Mapping[Any, str] | None = None,
    baseline: str | None = None, knots: int | Sequence[float] | None = None, link: str = "odds", method: str = "direct",
    se: str | None = "information", n_boot: int | None = None, seed: int | None = None, n_jobs: int = 1,
    na: str = "raise", errors: str = "correlated", origin: float | None = None,
) -> Analysis:  # fmt: skip
    """Check the arguments of `fit`, and gather them in an `Analysis`."""
    check_choice("link", link, BASELINE)
    baseline = BASELINE[link] if baseline is None else baseline
    check_choice("baseline", baseline, _BASELINES)
    check_choice("method", method, METHODS)
    check_choice("errors", errors, ("correlated", "independent"))
    check_choice("se", se, ("information", "bootstrap", None))
    check_seed(seed, n_jobs)
    _check_terms("covariates", covariates)
    _check_causes(causes)
    options = _marker_options(formula, random, association, method)

    constants = _constant_columns(options, covariates, time, method)
    has_entry_column = entry is not None and entry != time  # If entry names the time, it means the first measurement.
    follow_up_columns = [duration, event, entry] if has_entry_column else [duration, event]
    if subjects is not None:
        data = tables.join(data, subjects, subject, [*follow_up_columns, *constants])
    data, causes = tables.coded_events(data, event, causes)
    names = [marker.left for marker in options]
    rows = tables.measurements(
        data, subject, time, names, blanks=len(names) > 1, numeric=follow_up_columns, other=constants, na=na
    )
    rows, start, end = tables.follow_up(rows, time, duration, entry)  # By subject. Without entry, start is None.
    time_at_risk = end if start is None else end - start
    cause = tables.events(rows, event, causes, time_at_risk, duration)

    # Each left side gives its readings at these rows, and an Outcome that can evaluate it at others.
    readings, outcomes = zip(*(fix_outcome(name, rows) for name in names), strict=True)
    people = tables.histories(rows, time, readings, constants)
    tables.refuse_the_future(people.constants, end, duration, event, start)  # No term may tell how follow-up ends.
    markers = _markers(options, outcomes, rows, people, time, method)
    z, covariate_terms = formulas.covariates(rows, covariates)
    return Analysis(
        rows=rows, subject=subject, time=time, histories=people, markers=markers, covariates=covariate_terms, z=z,
        entry=start, origin=origins.choose(origin, people.time, start, end, has_event=cause > 0), end=end,
        cause=cause, causes=tuple(causes.values()) if causes else (str(event),),
        baseline=baseline, knots=knots, errors=errors, link=link, method=method,
        se=se, n_boot=n_boot or _RESAMPLES, seed=seed, n_jobs=n_jobs,
    )  # fmt: skip


def _marker_options(formula: Any, random: Any, association: Any, method: str) -> list[_MarkerOptions]:
    """Each marker's formula, with its own random terms and association."""
    is_several = isinstance(formula, list | tuple) and len(formula) > 0
    sides = [split_formula(text) for text in (formula if is_several else [formula])]
    names = [left for left, _ in sides]
    if len(set(names)) < len(names):
        raise ValueError(f"Each marker takes one formula, but these are for {listing(names)}.")
    randoms = _by_marker("random", random, names)
    associations = _by_marker("association", association, names)

    options = []
    for left, right in sides:
        own_random = None if randoms[left] == "auto" else randoms[left]
        if own_random is not None and method in NAIVE:
            raise ValueError(f"method={method!r} has no model of the marker. Leave out random.")
        options.append(_MarkerOptions(left, right, own_random, associations[left] or "value"))
    return options


def _constant_columns(options: list[_MarkerOptions], covariates: str | None, time: Hashable, method: str) -> list[str]:
    """The columns that the model reads besides time and the markers. Each must be constant within a subject."""
    columns = []
    if method not in NAIVE:
        texts = [marker.right for marker in options] + [marker.random for marker in options if marker.random]
        for text in texts:
            columns += [name for name in columns_in(text) if name != time]
    for marker in options:
        if marker.association != "value":
            columns += columns_in_association(marker.association)
    if covariates is not None:
        columns += columns_in(covariates)
    return list(dict.fromkeys(columns))


def _markers(
    options: list[_MarkerOptions],
    outcomes: Sequence[Outcome],
    rows: Rows,
    people: Histories,
    time: Hashable,
    method: str,
) -> tuple[Marker, ...]:
    """Each marker's terms on the data."""
    for marker, readings in zip(options, people.y.T, strict=True):
        _check_readings(marker.left, readings)
    markers = []
    for (_, right, random, association), outcome in zip(options, outcomes, strict=True):
        if method in NAIVE:
            markers.append(formulas.unmodelled(rows, outcome, right, association))
        else:
            markers.append(
                formulas.marker(
                    rows, people, time, outcome=outcome, right=right, random=random, association=association
                )
            )
    return tuple(markers)


def _check_readings(name: str, readings: np.ndarray) -> None:
    seen = readings[~np.isnan(readings)]
    if not len(seen):
        raise DataError(f"The marker {name!r} is blank in every row. Leave out its formula.")
    if np.ptp(seen) == 0:
        raise DataError(f"The marker {name!r} has the one value {seen[0]:g}, so its effect cannot be estimated.")


def _check_resamples(n_boot: int | None, se: str | None) -> None:
    """``n_boot`` makes no bootstrap by itself, which whoever gave it should be told."""
    if n_boot is None:
        return
    check_count("n_boot", n_boot, 2, MOST_RESAMPLES)
    if se != "bootstrap":
        warn(f'n_boot is not used under se={se!r}. Add se="bootstrap", or leave n_boot out.', UserWarning)


def _by_marker(name: str, value: Any, markers: list[str]) -> dict[str, str | None]:
    """An option for each marker, from one for all or a dict by marker. It is None where none was given."""
    if not isinstance(value, Mapping):
        value = dict.fromkeys(markers, value)
    for key, terms in value.items():
        if key not in markers:
            raise ValueError(f"{name} names {key!r}, which is no formula's left side. {suggestion(key, markers)}")
        _check_terms(name, terms)
    return {marker: value.get(marker) for marker in markers}


def _check_terms(name: str, terms: object) -> None:
    if terms is not None and not (isinstance(terms, str) and terms.strip()):
        raise ValueError(f'{name} must be terms joined by +, such as "a + b", or None, not {terms!r}.')


def _check_causes(causes: object) -> None:
    if causes is not None and not _are_distinct_names(causes):
        raise ValueError(
            'causes must give each code of an event its own name, as in {1: "transplant", 2: "death"}, and leave out '
            f"the 0 of censoring. It is {causes!r}."
        )


def _are_distinct_names(causes: object) -> bool:
    if not isinstance(causes, Mapping) or not causes:
        return False
    names = list(causes.values())
    are_text = all(isinstance(name, str) for name in names)
    has_code_zero = match_labels([0], causes).item() >= 0  # However it is spelt, such as 0.0 or "0". No match gives -1.
    return are_text and len(set(names)) == len(names) and not has_code_zero
