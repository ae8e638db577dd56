"""The simulations of Neuhaus et al. (2014), and ours around them."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nonignorable.sampling import Design, Result, fit
from nonignorable.sampling.paper import (
    beyond,
    findings,
    ordinary,
    pairs,
    planning,
    simulate,
    single_visit,
    warning_rule,
)
from nonignorable.studies import Study
from nonignorable.studies._measures import Cell, Key, covers, mean, spread


class _Model(NamedTuple):
    options: dict[str, str]  #: of its mixed fit
    truth: dict[str, float]  #: under the paper's names


#: The paper's names for its estimators, and the options of `_analyse` that give each. PL is the profile likelihood, and
#: CML the conditional likelihood, with a c when it is corrected.
_ROLES: dict[str, dict[str, Any]] = {
    "PL": {},
    "standard mixed": {"corrected": False},
    "CMLc": {"method": "conditional"},
    "CML": {"method": "conditional", "corrected": False},
}
#: For each function of `simulate`.
_MODELS = {
    "intercepts": _Model(
        {"formula": "y ~ t + x_bin"},
        {"Intercept": -5.5, "t": 0.2, "x_bin": -1, "x_norm": 0.5, "log sd0": 1, "gamma0": -3.2, "gamma1": 3},
    ),
    "slopes": _Model(
        {"formula": "y ~ t * group", "random": "1 + t"},
        {"Intercept": -4.5, "t": 1, "group": 1, "t:group": 1, "log sd0": 1, "sd1": 1, "gamma0": -4.5, "gamma1": 4},
    ),
    "counts": _Model({"formula": "y ~ t + group", "family": "poisson"}, {"Intercept": -1, "t": 0.2, "group": 0.5}),
    "three_levels": _Model({"formula": "y ~ t + group"}, {"Intercept": -4, "t": 0.2, "group": 0.5}),
}
#: An infinite estimate of gamma is stored as the large value where the search ended, which is beyond this.
_INFINITE_GAMMA = 15


def as_published(result: Result) -> pd.DataFrame:
    """The ``estimate`` and ``se`` of a fit under the names of the paper's Table 3, which gives each SD as its log."""
    table = result.tidy()
    for part, names in {"random": ("log sd0", "log sd1", "corr"), "selection": ("gamma0", "gamma1")}.items():
        for row, name in zip(table.index[table["part"] == part], names, strict=False):
            table.loc[row, "term"] = name
    table = table.drop_duplicates("term").set_index("term")[["estimate", "se"]]
    is_sd = table.index.str.startswith("log sd")
    table.loc[is_sd, "se"] /= table["estimate"][is_sd]  # by the delta method
    table.loc[is_sd, "estimate"] = np.log(table["estimate"][is_sd])
    return table


def _replicate(
    rng: np.random.Generator, *, design: str, fits: Mapping[str, Mapping[str, Any]], **settings: Any
) -> dict[Key, float]:
    """Several analyses of one sample, each given by the options of `_analyse`."""
    data, cohort = getattr(simulate, design)(rng, **settings)
    model = dict(_MODELS[design].options)
    if "x_norm" in data:
        model["formula"] += " + x_norm"
    record: dict[Key, float] = {}
    for name, options in fits.items():
        record |= _record(name, _analyse(data, cohort, model, **options))
    return record


def _analyse(
    data: pd.DataFrame,
    cohort: dict[int, int],
    model: dict[str, str],
    method: str = "mixed",
    corrected: bool = True,
    selection: str | None = None,
    rate: float = 1.0,
) -> Result:
    """``rate`` is the sampling rate assumed for z = 0, as a multiple of the true one."""
    assumed_cohort = {**cohort, 0: cohort[0] / rate}
    design = Design("z", model=selection, cohort=assumed_cohort) if corrected else None
    options: dict[str, Any] = dict(model)
    if method != "mixed":
        options.pop("random", None)
    with warnings.catch_warnings():  # both are expected: the first is recorded, and the second leaves a cell empty
        warnings.filterwarnings("ignore", "The fit is singular|A conditional fit cannot")
        return fit(data, subject="id", time="t", design=design, method=method, check=False, **options)


def _record(method: str, result: Result) -> dict[Key, float]:
    """The paper's parameters, with standard errors for the outcome's. A fit without a maximum counts as failed."""
    names = {"sd(Intercept)": "log sd0", "sd(t)": "sd1", "Intercept": "gamma0", "first(y)": "gamma1"}
    table = result.tidy()[["part", "term", "estimate", "se"]]
    record: dict[Key, float] = {}
    for part, term, estimate, se in table.itertuples(index=False):
        if part == "outcome":
            record[method, term, "estimate"] = estimate
            record[method, term, "se"] = se
        elif term in names:
            record[method, names[term], "estimate"] = np.log(estimate) if term == "sd(Intercept)" else estimate
        elif term.startswith("corr"):
            record[method, "correlation of ±1", "share"] = result.singular
    return record if result._fitted.maximised else dict.fromkeys(record, np.nan)


def _summarise(draws: pd.DataFrame, *, design: str, **settings: Any) -> Iterator[Cell]:
    """The cells of the paper's tables: percent bias, coverage and relative efficiency."""
    truth = _MODELS[design].truth
    if "sd" in settings:
        truth = {**truth, "log sd0": np.log(settings["sd"])}
    if "gamma" in settings:  # the selection model is not the paper's
        truth = {name: value for name, value in truth.items() if not name.startswith("gamma")}
    for method, target, quantity in draws.columns:
        values = draws[method, target, quantity]
        if quantity == "share":
            yield mean(method, target, quantity, values)
        elif quantity == "se":
            estimates = draws[method, target, "estimate"]
            yield spread(method, target, "sd", estimates)
            yield mean(method, target, "mean se", values)
            yield mean(method, target, "coverage", 100 * covers(estimates, values, truth[target]))
            if method == "CMLc" and ("PL", target, "estimate") in draws:
                yield _efficiency(target, draws["PL", target, "estimate"], estimates)
        elif target in truth:
            if target.startswith("gamma"):
                values = values.where(values.abs() < _INFINITE_GAMMA)
            yield mean(method, target, "percent bias", 100 * (values / truth[target] - 1))


def _efficiency(target: str, profile: pd.Series, conditional: pd.Series) -> Cell:
    """The ratio of two variances over the same data sets, with its error by the delta method."""
    both = pd.concat([profile, conditional], axis=1, keys=["profile", "conditional"]).dropna()
    squares = (both - both.mean()) ** 2
    ratio = squares["profile"].mean() / squares["conditional"].mean()
    error = (squares["profile"] - ratio * squares["conditional"]).sem() / squares["conditional"].mean()
    return Cell("CMLc", target, "efficiency", ratio, error, len(both))


def _roles(*names: str, suffix: str = "", **options: Any) -> dict[str, dict[str, Any]]:
    """The named estimators with further options, as `_replicate` takes them."""
    return {name + suffix: {**_ROLES[name], **options} for name in names}


def _wrong_rates(*names: str) -> dict[str, dict[str, Any]]:
    return _roles(*names, suffix=", half", rate=0.5) | _roles(*names, suffix=", twice", rate=2.0)


_TABLE_1 = {"design": "intercepts", "fits": _roles("PL", "CMLc", "CML")}
_CORRECTED = {"design": "intercepts", "fits": _roles("PL", "CMLc")}
_COMMON: dict[str, Any] = {"replicate": _replicate, "summarise": _summarise}

STUDIES = [
    Study(
        name="sampling-intercepts",
        title="Bias, coverage and relative efficiency with a random intercept (Table 1)",
        seed=20141,
        replicates=1000,
        configurations={"a": _TABLE_1, "b": {**_TABLE_1, "visits": 4}, "c": {**_TABLE_1, "normal": True}},
        **_COMMON,
    ),
    Study(
        name="sampling-slopes",
        title="Bias and coverage with a random intercept and slope (Table 2)",
        seed=20142,
        replicates=1000,
        configurations={"slopes": {"design": "slopes", "fits": _ROLES}},
        **_COMMON,
    ),
    Study(
        name="sampling-slopes-inferred",
        title="Table 2 with time from 0 to 2 and a random intercept of SD 2, a design inferred from its cells",
        seed=20147,
        replicates=1000,
        configurations={"inferred": {"design": "slopes", "fits": _ROLES, "span": 2.0, "sd": 2.0}},
        **_COMMON,
    ),
    Study(
        name="sampling-rates",
        title="The sampling rate of z = 0 stated as half or twice what it was",
        seed=20143,
        replicates=1000,
        configurations={
            "intercepts": {"design": "intercepts", "fits": _wrong_rates("PL", "CMLc")},
            "slopes": {"design": "slopes", "fits": _wrong_rates("PL")},
        },
        **_COMMON,
    ),
    Study(
        name="sampling-broken",
        title="A wrong selection model, and a random intercept that is not normal (our designs)",
        seed=20144,
        replicates=400,
        chunk=200,
        configurations={
            "second outcome selects": {
                "design": "intercepts",
                "gamma": [-3.5, 2.0, 2.0],
                "fits": _roles("PL", "CMLc") | _roles("PL", suffix=", repaired", selection="first(y) + at(y, 2)"),
            },
            "intercept selects": {**_CORRECTED, "gamma": [-3.5, 3.0], "hidden": 0.8},
            "skewed intercept": {**_CORRECTED, "skewed": True},
        },
        **_COMMON,
    ),
    Study(
        name="sampling-extensions",
        title="Counts, three levels of z, and selection on the first outcome itself (our designs)",
        seed=20145,
        replicates=400,
        chunk=200,
        configurations={
            "counts": {"design": "counts", "fits": _roles("PL", "CMLc", "CML")},
            "three levels": {
                "design": "three_levels",
                "fits": _roles("PL", "CMLc", selection="first(y) + at(y, 2) + group") | _roles("CML"),
            },
            "z is the first outcome": {**_TABLE_1, "gamma": [-50.0, 100.0]},
        },
        **_COMMON,
    ),
    findings.STUDY,
    ordinary.STUDY,
    *beyond.STUDIES,
    pairs.STUDY,
    planning.STUDY,
    warning_rule.STUDY,
    single_visit.STUDY,
]
