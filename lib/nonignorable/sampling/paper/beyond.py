"""Studies of what goes beyond the paper: normal outcomes, cut strata, weighting, planning, and the tests' sizes."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from nonignorable import compare
from nonignorable.sampling import Design, Population, Result, fit, plan
from nonignorable.studies import Study
from nonignorable.studies._measures import Z95, Cell, Key, averages, estimation, mean


class _Truth(NamedTuple):
    beta: dict[str, float]
    sd_intercept: float
    sd_slope: float  #: in the configurations that have a random slope


# Every number in this file is our own choice.
N = 300
_COHORT = 12 * N  # enough for every design here to fill its sample
_TIMES = np.arange(5.0)
_TEST_SIZE = 0.05
_REFERRAL_RATIO = 10
_TRUTHS = {
    "gaussian": _Truth({"Intercept": 0.0, "t": 0.2, "arm": 0.3, "t:arm": 0.08}, sd_intercept=1.0, sd_slope=0.3),
    "binomial": _Truth({"Intercept": -3.5, "t": 0.2, "arm": 0.3, "t:arm": 0.3}, sd_intercept=2.0, sd_slope=0.0),
}
#: Each takes about the top and bottom eighths at eight times the rate of the rest.
_CUTS = {"mean(y)": [-0.8, 2.1], "slope(y)": [-0.25, 0.75], "first(y)": [-1.5, 1.8]}
_RATES = [1, 0.125, 1]
_REFERRAL = {"gaussian": {"Intercept": -3.0, "first(y)": 1.0}, "binomial": {"Intercept": -3.5, "first(y)": 3.0}}


def _design(on: str) -> Design | None:
    """The design that samples on a summary, on "z", or for "" at random."""
    if on in _CUTS:
        return Design.from_cuts(on, _CUTS[on], _RATES)
    return Design("z", ratio=_REFERRAL_RATIO) if on == "z" else None


def _sample(rng: np.random.Generator, family: str, on: str, truth: _Truth) -> pd.DataFrame:
    """Written apart from `Population`, so that the planned power is checked against other code."""
    beta = truth.beta
    arm = rng.integers(2, size=(_COHORT, 1))
    u0, u1 = rng.normal(size=(2, _COHORT, 1))
    level = beta["Intercept"] + beta["arm"] * arm + truth.sd_intercept * u0
    trend = beta["t"] + beta["t:arm"] * arm + truth.sd_slope * u1
    eta = level + trend * _TIMES
    if family == "gaussian":  # noqa: SIM108 (two distributions read better apart)
        y = eta + rng.normal(size=eta.shape)
    else:
        y = (rng.random(eta.shape) < expit(eta)).astype(float)
    referral = _REFERRAL[family]
    z = rng.random(_COHORT) < expit(referral["Intercept"] + referral["first(y)"] * y[:, 0])

    rate = np.ones(_COHORT)
    if on == "z":
        rate = np.where(z, 1, 1 / _REFERRAL_RATIO)
    elif on in _CUTS:
        slopes, _intercepts = np.polyfit(_TIMES, y.T, 1)
        summaries = {"mean(y)": y.mean(axis=1), "slope(y)": slopes, "first(y)": y[:, 0]}
        rate = np.take(_RATES, np.digitize(summaries[on], _CUTS[on]))
    sampled = np.flatnonzero(rng.random(_COHORT) < rate)[:N]
    subject = sampled.repeat(len(_TIMES))
    columns = {"id": subject, "arm": arm[subject, 0], "z": z[subject].astype(int)}
    return pd.DataFrame({**columns, "t": np.tile(_TIMES, N), "y": y[sampled].ravel()})


def _fit(data: pd.DataFrame, formula: str = "y ~ t * arm", **options: Any) -> Result:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit is singular|A conditional fit cannot")
        return fit(data, formula, subject="id", time="t", check=False, **options)


def _trajectories(rng: np.random.Generator, *, family: str, on: str, slope: bool) -> dict[Key, float]:
    """Fit one sample by each method that applies. A fit that did not converge is recorded as NaN."""
    truth = _TRUTHS[family] if slope else _TRUTHS[family]._replace(sd_slope=0.0)
    data = _sample(rng, family, on, truth)
    design = _design(on)
    options: dict[str, Any] = {"design": design, "family": family, "random": "1 + t" if slope else "1"}
    fits = {"likelihood": _fit(data, **options)}
    if design:
        fits |= {"weighted": _fit(data, method="weighted", **options), "standard": fits["likelihood"].uncorrected()}
    if design and not slope:
        fits["conditional"] = _fit(data, method="conditional", **options)
    record: dict[Key, float] = {}
    for method, result in fits.items():
        for row in result.tidy().query("part == 'outcome'").to_dict("records"):
            for quantity in ("estimate", "se"):
                record[method, row["term"], quantity] = row[quantity] if result.converged else np.nan
    return record


def _summarise(draws: pd.DataFrame, *, family: str, **_settings: Any) -> Iterator[Cell]:
    yield from estimation(draws, _TRUTHS[family].beta)
    for method in draws.columns.unique("method"):
        z_values = (draws[method, "t:arm", "estimate"] / draws[method, "t:arm", "se"]).dropna()
        yield mean(method, "t:arm", "power", (z_values.abs() > Z95).astype(float))


def planned() -> pd.DataFrame:
    """What `plan` foresees for ``t:arm`` in each configuration of the study ``sampling-trajectories``."""
    arm = np.repeat([0, 1], len(_TIMES))  # one subject in each arm
    visits = pd.DataFrame({"id": arm, "t": np.tile(_TIMES, 2), "arm": arm})
    tables = []
    for label, settings in STUDIES[0].configurations.items():
        family = settings["family"]
        truth = _TRUTHS[family]
        population = Population(
            visits,
            "y ~ t * arm",
            subject="id",
            time="t",
            family=family,
            coefficients=truth.beta,
            random="1 + t" if settings["slope"] else "1",
            sd=[truth.sd_intercept, truth.sd_slope] if settings["slope"] else truth.sd_intercept,
            sigma=1 if family == "gaussian" else None,
            selection=_REFERRAL[family],
        )
        table = plan(population, {label: _design(settings["on"])}, n=N, term="t:arm")
        tables.append(table.tail(1))  # without the row that `plan` adds for simple random sampling
    return pd.concat(tables).set_index("design")


def _sizes(rng: np.random.Generator, *, family: str, on: str) -> dict[Key, float]:
    """Each test of a true null, and the coverage of the population's mean at the last visit."""
    no_effect_of_arm = {**_TRUTHS[family].beta, "arm": 0.0, "t:arm": 0.0}
    truth = _TRUTHS[family]._replace(beta=no_effect_of_arm, sd_slope=0.0)
    data = _sample(rng, family, on, truth)
    options: dict[str, Any] = {"design": _design(on), "family": family}
    treated = pd.DataFrame({"t": [_TIMES[-1]], "arm": 1})
    control = treated.assign(arm=0)
    in_population: dict[str, Any] = {"marginal": True, "scale": "response"}
    true_mean = _mean_at_last_visit(truth, family)

    record: dict[Key, float] = {}
    for method in ("mixed", "weighted"):
        result = _fit(data, method=method, **options)
        p_values = {
            "test_terms": result.test_terms(together=["arm", "t:arm"])["p"].item(),
            "hypotheses": result.hypotheses("arm + 4 * t:arm = 0")["p"].item(),
            "comparisons": result.comparisons(treated, control, **in_population)["p"].item(),
        }
        if method == "mixed":
            without_arm = _fit(data, "y ~ t", **options)
            with_slope = _fit(data, random="1 + t", **options)
            nested = compare({"without arm": without_arm, "true": result, "with slope": with_slope})
            p_values["compare, fixed terms"] = nested["p"].iloc[1]
            p_values["compare, slope"] = nested["p"].iloc[2]
        for test, p in p_values.items():
            record[method, test, "size"] = np.nan if np.isnan(p) else p < _TEST_SIZE

        predicted = result.predictions(control, **in_population).iloc[0]
        record[method, "population mean", "bias"] = predicted["estimate"] - true_mean
        record[method, "population mean", "coverage"] = predicted["lower"] <= true_mean <= predicted["upper"]
    return record


def _mean_at_last_visit(truth: _Truth, family: str) -> float:
    """In the control arm, averaged over a grid of the random intercept."""
    u = np.linspace(-8, 8, 161)
    eta = truth.beta["Intercept"] + truth.beta["t"] * _TIMES[-1] + truth.sd_intercept * u
    means = eta if family == "gaussian" else expit(eta)
    return means @ softmax(-(u**2) / 2)


STUDIES = [
    Study(
        name="sampling-trajectories",
        title="The likelihood against weighting, for normal outcomes and strata cut on a trajectory (our designs)",
        seed=20149,
        replicates=300,
        chunk=300,
        configurations={
            "simple random": {"family": "gaussian", "on": "", "slope": True},
            "cut on the mean": {"family": "gaussian", "on": "mean(y)", "slope": True},
            "cut on the slope": {"family": "gaussian", "on": "slope(y)", "slope": True},
            "cut on the first value": {"family": "gaussian", "on": "first(y)", "slope": True},
            "referral": {"family": "gaussian", "on": "z", "slope": True},
            "first value, no slope": {"family": "gaussian", "on": "first(y)", "slope": False},
            "referral, no slope": {"family": "gaussian", "on": "z", "slope": False},
            "binary, simple random": {"family": "binomial", "on": "", "slope": False},
            "binary, referral": {"family": "binomial", "on": "z", "slope": False},
        },
        replicate=_trajectories,
        summarise=_summarise,
    ),
    Study(
        name="sampling-tests",
        title="The size of each test, and the coverage of a population mean (our designs)",
        seed=20150,
        replicates=400,
        chunk=200,
        configurations={
            "binary, referral": {"family": "binomial", "on": "z"},
            "normal, cut on the mean": {"family": "gaussian", "on": "mean(y)"},
        },
        replicate=_sizes,
        summarise=averages,
    ),
]
