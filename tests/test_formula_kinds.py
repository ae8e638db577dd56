"""Each kind of formula, label and frame, in every method and in every argument that takes a formula.

The right answer is always the fit of plain columns, worked out here with NumPy.
"""

import re
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest

from nonignorable import DataError, dropout, joint, multistate, sampling, visits

pytestmark = [
    pytest.mark.filterwarnings("ignore::nonignorable.AssumptionWarning"),
    pytest.mark.filterwarnings("ignore::nonignorable.ConvergenceWarning"),  # the chains are short
]


def cohort(n=90):
    """A small study that suits all five methods."""
    rng = np.random.default_rng(1)
    people = pd.DataFrame({"id": range(n), "x": rng.uniform(1, 5, n), "k": np.arange(n) % 3 + 1.0})
    people["g"] = rng.choice(["a", "b", "c"], n)
    b = rng.normal(size=n)
    slope = rng.normal(0, 0.3, n)
    life = 0.5 + 5 * np.exp(rng.logistic(size=n) / 2 - 0.4 * b)
    people = people.assign(end=np.minimum(life, 5), died=1 * (life < 5), z=1 * (b + rng.logistic(size=n) > 0))
    data = people.merge(pd.DataFrame({"t": np.arange(5.0)}), how="cross")
    data = data[(data["t"] < data["end"]) & ((data["t"] == 0) | (rng.random(len(data)) < 0.85))].reset_index(drop=True)
    who = data["id"]
    t = data["t"]
    x = data["x"]
    y = b[who] + (0.3 + slope[who]) * t + rng.normal(0, 0.7, len(data))
    ill = 1 * (y + rng.logistic(size=len(data)) > 0.5)
    return data.assign(
        y=y, raw=y + x, ill=ill, said=np.where(ill, "yes", "no"), tally=ill + data["k"],
        when=t + (t > 0) * rng.uniform(-0.4, 0, len(data)), stage=np.digitize(y + rng.normal(size=len(y)), [0, 1.5]),
        root=np.sqrt(x), square=(x - 3) ** 2, second=1.0 * (data["k"] == 2), third=1.0 * (data["k"] == 3),
        score=1.0 * (x > 2) + 1.0 * ((data["g"] != "a") & (x < 4)), above=x - x.min(),
    )  # fmt: skip


DATA = cohort()
LONG = {"subject": "id", "time": "t"}
STATES = {"cluster": "id", "time": "when", "state": "stage", "states": [0, 1, 2]}


def fit_visits(formula="y ~ t", data=DATA, intensity="last(y)"):
    return visits.fit(data, formula, subject="id", time="when", end="end", intensity=intensity, se="sandwich")


def fit_sampling(formula="ill ~ t", data=DATA, model=None, **options):
    return sampling.fit(data, formula, **LONG, design=sampling.Design("z", model=model, ratio=3), **options)


def fit_joint(formula="y ~ t", data=DATA, random="1", **options):
    return joint.fit(data, formula, **LONG, duration="end", event="died", random=random, **options)


def fit_dropout(formula="y ~ t", data=DATA, random="1", missing="b0"):
    return dropout.fit(data, formula, **LONG, random=random, missing=missing, chains=1, draws=20, thin=1, seed=1)


def fit_multistate(formula="x", data=DATA):
    return multistate.regress(data, formula, **STATES)


METHODS = {
    "visits": (fit_visits, "y ~ t + "),
    "sampling": (fit_sampling, "ill ~ t + "),
    "joint": (fit_joint, "y ~ t + "),
    "dropout": (fit_dropout, "y ~ t + "),
    "multistate": (fit_multistate, ""),
}
#: Every argument that takes terms in the subjects' covariates.
ARGUMENTS = {
    **{name: lambda terms, fit=fit, start=start: fit(start + terms) for name, (fit, start) in METHODS.items()},
    "intensity": lambda terms: fit_visits(intensity=f"last(y) + {terms}"),
    "selection": lambda terms: fit_sampling(model=f"first(ill) + {terms}"),
    "covariates": lambda terms: fit_joint(covariates=terms),
    "association": lambda terms: fit_joint(association=f"value + value:({terms})"),
    "missing": lambda terms: fit_dropout(missing=f"b0 + {terms}"),
}
RANDOM = {"sampling": (fit_sampling, "ill"), "joint": (fit_joint, "y"), "dropout": (fit_dropout, "y")}
OUTCOMES = {"visits": fit_visits, "joint": fit_joint, "dropout": fit_dropout}


def assert_same(found, expected):
    np.testing.assert_allclose(found.tidy()["estimate"], expected.tidy()["estimate"], rtol=1e-4, atol=1e-5)


@cache
def plain_fit(method):
    fit, start = METHODS[method]
    return fit(start + "g")


@pytest.mark.parametrize("argument", ARGUMENTS)
def test_r_s_words_and_summaries(argument):
    typed = "I((x - 3)^2) + I((x > 2) + (!g %in% c('a') & x < 4)) + I(Q('x') - min(x))"
    assert_same(ARGUMENTS[argument](typed), ARGUMENTS[argument]("square + score + above"))


@pytest.mark.parametrize("argument", ARGUMENTS)
def test_factors_and_their_names(argument):
    found = ARGUMENTS[argument]("sqrt(x) + factor(k)")
    assert_same(found, ARGUMENTS[argument]("root + second + third"))
    assert found.tidy()["term"].str.contains("factor(k)[T.2]", regex=False).any()


@pytest.mark.parametrize("argument", ARGUMENTS)
@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("x^2", "I(x^2)"),
        ("(x - 20)", "I(x - 20)"),
        ("x / k", "I(x / k)"),
        ("k + (1 | id)", "subject='id'"),
        ("s(x)", "ns(x, df=3)"),
        ("nothing(x)", "no function nothing()"),
        ("I(x.cumsum())", "depends on the other rows"),
    ],
)
def test_refusals(argument, terms, advice):
    with pytest.raises(ValueError, match=re.escape(advice)):
        ARGUMENTS[argument](terms)


@pytest.mark.parametrize("method", RANDOM)
def test_random_terms(method):
    fit, y = RANDOM[method]
    assert_same(fit(f"{y} ~ sqrt(t)", random="1 + I(t^0.5)"), fit(f"{y} ~ np.sqrt(t)", random="1 + np.sqrt(t)"))
    for random, advice in [("1 + t^2", "I(t^2)"), ("~ t | id", "random='t'"), ("(1 | id)", "random='1'")]:
        with pytest.raises(ValueError, match=re.escape(advice)):
            fit(f"{y} ~ t", random=random)


@pytest.mark.parametrize("method", OUTCOMES)
def test_the_left_side_is_arithmetic(method):
    fit = OUTCOMES[method]
    data = DATA.assign(y=DATA["raw"] - DATA["x"])
    assert_same(fit("y^3 / 9 + y - 1 ~ t"), fit("v ~ t", DATA.assign(v=DATA["y"] ** 3 / 9 + DATA["y"] - 1)))
    if method != "dropout":  # whose two chains would put the subjects in different orders
        assert_same(fit("raw - x ~ t", data), fit("y ~ t", data))


@pytest.mark.parametrize("outcome", ["tally - k", "said == 'yes'", 'I(said == "yes")', "ifelse(said != 'no', 1, 0)"])
def test_an_outcome_of_zeros_and_ones(outcome):
    assert_same(fit_sampling(f"{outcome} ~ t"), fit_sampling())


@pytest.mark.parametrize("method", [*OUTCOMES, "sampling"])
@pytest.mark.parametrize(("outcome", "advice"), [("said", "I(said == 'yes')"), ("cbind(ill, 1 - ill)", "one row per")])
def test_outcomes_that_are_refused(method, outcome, advice):
    with pytest.raises(ValueError, match=re.escape(advice)):
        METHODS[method][0](f"{outcome} ~ t")


def test_the_default_visit_model_reads_an_outcome_with_arithmetic():
    assert_same(fit_visits("raw - x ~ t", intensity="auto"), fit_visits(intensity="auto"))


@pytest.mark.parametrize("method", ["visits", "dropout"])
def test_an_offset_is_taken_from_a_measured_outcome(method):
    fit = OUTCOMES[method]
    data = DATA.assign(y=DATA["raw"] - DATA["x"])
    new = DATA.head(3)
    options = {"intensity": "k"} if method == "visits" else {}
    found = fit("raw ~ t + offset(x)", data, **options)
    expected = fit("y ~ t", data, **options)
    if method == "visits":  # the two chains would put the subjects in different orders
        assert_same(found, expected)
    np.testing.assert_allclose(found.predict(new.assign(x=9.0)) - found.predict(new.assign(x=0.0)), 9)


@pytest.mark.parametrize("method", METHODS)
def test_a_prediction_does_not_depend_on_the_other_rows(method):
    fit, start = METHODS[method]
    result = fit(start + "cr(x, df=3) + I(k - k.mean()) + I(x > median(x))")
    new = DATA.iloc[::40]
    together = result.predictions(new)
    alone = result.predictions(new.iloc[[-1]])
    np.testing.assert_allclose(alone["estimate"], together["estimate"][together["row"] == together["row"].iloc[-1]])


def test_a_forecast_keeps_the_meaning_of_the_outcome_and_of_time():
    found = fit_joint("scale(y) ~ I(t - t.mean())")
    expected = fit_joint()
    history = DATA[DATA["id"] == DATA["id"][DATA["t"] == 2].iloc[0]].query("t <= 2")
    forecasts = [result.predict_survival(history, [4.0])["survival"] for result in (found, expected)]
    np.testing.assert_allclose(*forecasts, rtol=1e-4)


def stacked(data):
    """As if the later rows came from another program."""
    late = data[data["t"] >= 2]
    return pd.concat(
        [data[data["t"] < 2], late.assign(id=late["id"].astype(str), g=(late["g"] + "  ").str.encode("utf8"))]
    )


def polars(data):
    return pl.DataFrame(data.to_dict("list"))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("change", [stacked, polars])
def test_labels_and_frames_from_other_programs(method, change):
    fit, start = METHODS[method]
    found = fit(start + "g", change(DATA))
    expected = plain_fit(method)
    new = DATA.sort_values("t").iloc[::40]
    assert_same(found, expected)
    assert found.tidy()["term"].tolist() == expected.tidy()["term"].tolist()
    np.testing.assert_allclose(found.predictions(change(new))["estimate"], expected.predictions(new)["estimate"], 1e-4)
    assert len(found.comparisons(change(new), change(new.assign(g="a")))) == len(found.predictions(new))
    if method != "multistate":
        np.testing.assert_allclose(found.predict(change(new)), expected.predict(new), rtol=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("column", ["id", "g"])
def test_a_blank_label_is_missing(method, column):
    fit, start = METHODS[method]
    with pytest.raises(DataError, match=f"'{column}' is missing"):
        fit(start + "g", DATA.assign(**{column: DATA[column].astype(str).mask(DATA["id"] == 3, " ")}))


@pytest.mark.parametrize("change", [stacked, polars])
def test_joint_s_second_table_and_histories(change):
    people = DATA.drop_duplicates("id")[["id", "end", "died", "g"]]
    history = DATA[DATA["id"] < 4].query("t < 3")
    table = polars(people) if change is polars else people.astype({"id": str})
    found = fit_joint(data=change(DATA).drop("end") if change is polars else change(DATA), subjects=table)
    expected = fit_joint()
    assert_same(found, expected)
    forecasts = [fit.predict_survival(rows, [4.0]) for fit, rows in ((found, change(history)), (expected, history))]
    np.testing.assert_allclose(*(np.sort(each["survival"]) for each in forecasts), rtol=1e-4)


@pytest.mark.parametrize("change", [stacked, polars])
def test_multistate_s_curves(change):
    data = DATA.assign(stage=DATA["stage"].astype(object).where(DATA["t"] < 2, DATA["stage"].astype(str)))
    found = multistate.fit(change(data if change is stacked else DATA), covariate="g", **STATES)
    expected = multistate.fit(DATA, covariate="g", **STATES)
    np.testing.assert_allclose(*(fit.occupation([1, 3], at="b") for fit in (found, expected)))
