"""`fit`: its options, invariances and refusals."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nonignorable import ConvergenceWarning, DataError
from nonignorable.joint.fitting import em, tables
from nonignorable.joint.fitting.result import result_of
from nonignorable.joint.fitting.single import terms
from nonignorable.joint.paper import simulate
from nonignorable.joint.paper.studies import as_published
from tests.joint.helpers import MEDFLY, case, cohort, fit, numbers

DATA = cohort()
IN_WORDS = np.select([DATA["duration"] < 5, DATA["duration"] < 15], ["short", "average"], "long")
pytestmark = pytest.mark.filterwarnings("ignore::nonignorable.AssumptionWarning")  # test_checks.py is about those
BASELINES = ["loglogistic", "exponential", "weibull", "steps", "spline"]
some = settings(max_examples=12)


@pytest.mark.parametrize(
    "options",
    [{}, {"formula": "marker ~ time * z1", "random": "1", "baseline": "weibull", "link": "hazards"}],
)
def test_em_reaches_the_same_maximum(options):
    data = cohort(2, n=50, error_variance=0.1)
    direct, by_em = fit(data, **options), fit(data, method="em", **options)
    assert by_em.loglik == pytest.approx(direct.loglik, abs=1e-4)
    assert np.abs((numbers(by_em) - numbers(direct))[:, 0] / numbers(direct)[:, 1]).max() < 0.02


def test_a_large_sample_recovers_the_truth():
    table = as_published(fit(cohort(n=4000, baseline="exponential"), baseline="exponential"))
    assert ((table["estimate"] - pd.Series(simulate.truth("exponential"))) / table["se"]).abs().max() < 3


@some
@given(
    st.sampled_from(BASELINES),
    st.sampled_from(["odds", "hazards"]),
    st.sampled_from(["direct", "carry_forward"]),
    st.floats(-3, 6).map(lambda power: 10**power),
)
def test_units(baseline, link, method, unit):
    options = {"baseline": baseline, "link": link, "method": method}
    before = fit(DATA, **options)
    changed = {name: unit * DATA[name] for name in ("time", "duration", "z1")}
    after = fit(DATA.assign(**changed, marker=DATA["marker"] / unit), **options)
    np.testing.assert_allclose(numbers(after)[:2] * [[1 / unit], [unit]], numbers(before)[:2], rtol=1e-4)
    rows, events = len(DATA) * (method == "direct"), DATA.groupby("id")["event"].first().sum()
    assert after.loglik == pytest.approx(before.loglik + (rows - events) * np.log(unit), abs=1e-5)


@pytest.mark.parametrize(("baseline", "link"), [("loglogistic", "odds"), ("weibull", "hazards"), ("spline", "odds")])
def test_a_baseline_with_a_level_absorbs_the_origins(baseline, link):
    before = fit(DATA, baseline=baseline, link=link)
    after = fit(DATA.assign(z1=DATA["z1"] + 1e6, marker=DATA["marker"] + 2020), baseline=baseline, link=link)
    np.testing.assert_allclose(numbers(after)[:2], numbers(before)[:2], rtol=1e-4)
    assert after.loglik == pytest.approx(before.loglik, abs=1e-5)


def test_the_exponential_odds_depend_on_the_origin_but_do_not_overflow():
    before, after = (fit(DATA.assign(z1=DATA["z1"] + shift), baseline="exponential") for shift in (0, 2020))
    assert after.converged
    assert abs(after.loglik - before.loglik) > 0.01


def test_two_ways_to_write_one_trajectory():
    plain = fit(DATA, "marker ~ time + I(time**2)", random="1 + time")
    other = fit(DATA, "marker ~ bs(time, degree=2, lower_bound=0, upper_bound=500)", random="1 + time")
    assert other.loglik == pytest.approx(plain.loglik, abs=1e-6)
    np.testing.assert_allclose(numbers(other)[-4:], numbers(plain)[-4:], rtol=1e-3)


def test_four_random_effects_on_a_spline():
    data = case("c").query("id <= 40")
    four, one = (fit(data, "marker ~ 0 + cr(time, df=4)", covariates=None, random=random) for random in (None, "1"))
    assert (four.tidy()["part"] == "random").sum() == 11
    assert four.loglik > one.loglik + 20


def test_two_tables_are_joined_on_the_id():
    people = DATA.groupby("id", as_index=False)[["duration", "event", "z1"]].first().sample(frac=1, random_state=1)
    visits, wanted = DATA[["id", "time", "marker"]], numbers(fit(DATA))
    np.testing.assert_array_equal(numbers(fit(visits, subjects=people)), wanted)
    np.testing.assert_array_equal(numbers(fit(DATA, subjects=people.convert_dtypes())), wanted)
    np.testing.assert_array_equal(numbers(fit(DATA, subjects=people.astype({"id": str}))), wanted)
    assert list(visits) == ["id", "time", "marker"]
    for data, table, message in [
        (visits, people.query("id != 7"), "ids 7 are in the measurements but not"),
        (visits.query("id != 7"), people, "ids 7 are in the table of subjects but not"),
        (visits, people.assign(id=people["id"].map("P{}".format)), "spelt alike"),
        (visits, pd.concat([people, people.query("id == 7")]), "several rows for 7"),
        (visits, people.assign(id=people["id"].where(people["id"] != 7)), "missing in the table of subjects"),
        (visits, people.assign(z1=people["z1"].where(people["id"] != 7)), "'z1' is missing for subject 7"),
        (DATA, people.assign(z1=people["z1"] + (people["id"] == 7)), "'z1' is in both tables and differs .* 7"),
    ]:
        with pytest.raises(DataError, match=message):
            fit(data, subjects=table)


def changed(**values):
    return DATA.assign(**{name: DATA[name].mask(DATA["id"] == 7, value) for name, value in values.items()})


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (changed(duration=1.0), {}, "measurement after the event .* subject 7"),
        (changed(duration=0.0, event=1).query("id != 7 or time == 0"), {}, "event at time 0 for subject 7"),
        (changed(duration=-1.0), {}, "negative for subject 7"),
        (changed(event=2), {}, "code '2' for subject 7"),
        (changed(z1=DATA["time"]), {}, "'z1' varies within a subject"),
        (changed(duration=DATA["time"] + 100), {}, "'duration' varies within a subject"),
        (DATA, {"covariates": "z1:duration"}, "reads 'duration', which is the outcome"),
        (DATA, {"formula": "marker ~ time + event"}, "reads 'event', which is the outcome"),
        (DATA.assign(years=DATA["duration"] // 10), {"covariates": "z1:years"}, "'years' is a function of 'duration'"),
        (DATA.assign(band=pd.qcut(DATA["duration"], 2)), {"covariates": "band"}, "'band' is a function of 'duration'"),
        (DATA.assign(band=IN_WORDS), {"covariates": "z1 + band"}, "'band' is a function of 'duration'"),
        (DATA.assign(start=DATA["duration"] + 1), {"entry": "start"}, "'start' is later than the end"),
        (DATA, {"causes": {1: "relapse", 2: "death"}}, "never has the code 2"),
        (DATA.assign(other=np.nan), {"formula": ["marker ~ time", "other ~ 1"]}, "'other' is blank in every row"),
        (DATA.assign(event=0), {}, "no events"),
        (DATA.assign(marker=3), {}, "one value 3"),
        (DATA.assign(z1=1), {}, "survival model, the term 'z1' is collinear"),
        (DATA, {"formula": "marker ~ time + z1", "random": "1 + z1"}, "'z1' is constant within every subject"),
        (DATA, {"formula": "marker ~ 1", "random": "time"}, "'time' is not among the formula's"),
        (DATA, {"formula": "marker ~ bs(time, df=4)", "method": "em"}, "5 random effects, and the limit is 4"),
        (DATA, {"formula": "marker ~ bs(time, df=4)", "random": "1"}, "defined at every time"),
        (DATA, {"formula": MEDFLY}, r"'log\(time\)' is not finite"),
        (DATA, {"baseline": "steps", "knots": [30, 900]}, "step after 900 has no events"),
        (DATA.assign(duration=100), {"baseline": "spline"}, "too few distinct times"),
    ],
)
def test_bad_data_are_named(data, options, message):
    with pytest.raises(DataError, match=message):
        fit(data, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"baseline": "gompertz"}, "not an option"),
        ({"covariates": "offset(z1)"}, "no offsets"),
        ({"causes": ["death"]}, "its own name"),
        ({"random": {"markr": "1"}}, "Did you mean 'marker'"),
        ({"formula": ["marker ~ time", "marker ~ 1"]}, "one formula"),
        ({"knots": 3}, "knots belong to"),
        ({"baseline": "spline", "knots": [5, 2]}, "increasing positive"),
        ({"baseline": "spline", "knots": 10**6}, "from 2 to 30"),
        ({"method": "last_value", "random": "1"}, "Leave out random"),
        ({"covariates": ["z1"]}, "terms joined by"),
        ({"covariates": "0 + z1"}, "intercept's place"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit(DATA, **options)


def test_em_refuses_what_it_cannot_hold(monkeypatch):
    monkeypatch.setattr(em, "MOST_NODES", 1000)
    with pytest.raises(ValueError, match="limit is 1,000"):
        fit(DATA, method="em")


@pytest.mark.parametrize("method", ["direct", "last_value", "carry_forward"])
def test_edges_of_follow_up_are_valid(method):
    at_event = DATA.assign(duration=DATA["duration"].mask(DATA["id"] < 20, DATA.groupby("id")["time"].transform("max")))
    early = pd.DataFrame(
        {"id": [0, 1], "time": [0, -2], "marker": 4, "z1": [0, DATA["z1"][0]], "duration": 0, "event": 0}
    )
    early.loc[1, ["duration", "event"]] = at_event.loc[0, ["duration", "event"]]
    result = fit(pd.concat([at_event.query("duration > 0"), early]), method=method)
    assert np.isfinite(numbers(result)).all()


def test_one_measurement_each():
    data = DATA.query("time == 0")
    last, carried = (fit(data, method=method) for method in ("last_value", "carry_forward"))
    np.testing.assert_allclose(numbers(last), numbers(carried), rtol=1e-5)
    with pytest.raises(DataError, match="'time' is zero in every row"):
        fit(data)
    with pytest.warns(ConvergenceWarning):
        assert not fit(data.assign(marker=np.resize([3, 4, 5], 100)), "marker ~ 1").converged


@pytest.mark.parametrize("se", ["information", "bootstrap", None])
def test_separation_is_named(se):
    with pytest.warns(ConvergenceWarning) as caught:
        result = fit(
            DATA.assign(event=DATA["event"] * (1 - DATA["z1"])), se=se, n_boot=5 if se == "bootstrap" else None
        )
    assert "'z1'. It may separate" in str(caught[0].message)
    assert not result.converged


def test_failed_resamples_are_counted():
    people = DATA.groupby("id").first()
    rare = [people.query("event == 1")["duration"].idxmax(), *people.query("event == 0").index[:3]]
    with pytest.warns(ConvergenceWarning, match="of 30 bootstrap resamples could not be fitted"):
        result = fit(DATA.assign(z1=DATA["id"].isin(rare)), se="bootstrap", n_boot=30, seed=1)
    assert np.isfinite(numbers(result)).all()


def test_the_bootstrap_is_near_the_information_for_any_n_jobs():
    one, two = (fit(case("a"), se="bootstrap", n_boot=150, seed=1, n_jobs=jobs) for jobs in (1, 2))
    np.testing.assert_array_equal(numbers(one), numbers(two))
    np.testing.assert_allclose(numbers(one), numbers(fit(case("a"))), rtol=0.25)


@pytest.mark.parametrize("options", [{}, {"se": "information"}, {"se": None}])
def test_n_boot_without_a_bootstrap_warns_and_changes_nothing(options):
    with pytest.warns(UserWarning, match='n_boot is not used .* Add se="bootstrap", or leave n_boot out'):
        result = fit(DATA, n_boot=20, seed=1, check=False, **options)
    with warnings.catch_warnings(action="error"):
        pd.testing.assert_frame_equal(result.update(n_boot=None).tidy(), result.tidy())
        assert result.update(se="bootstrap").converged


def test_a_singular_covariance_is_a_valid_fit_without_intervals():
    result = fit(cohort(2, n=25))
    assert result.converged
    assert result.tidy()["lower"].isna().tolist() == [False] * 6 + [True] * 3 + [False]


def test_an_inaccurate_integral_is_reported(monkeypatch):
    monkeypatch.setattr(terms, "RULES", terms.RULES[:2])
    with pytest.warns(ConvergenceWarning, match="integrals are not accurate"):
        fit(case("c"), MEDFLY, covariates=None, baseline="exponential")


@pytest.mark.parametrize("right", ["time * z1", "time + time:z1", "time * C(z1)"])
def test_the_default_random_terms_are_those_of_time_alone(right):
    default, named = (fit(DATA, f"marker ~ {right}", random=random) for random in ("auto", "1 + time"))
    np.testing.assert_array_equal(numbers(default.update(random=None)), numbers(default))
    np.testing.assert_allclose(numbers(default), numbers(named), rtol=1e-5)


def test_the_default_baseline_has_an_intercept_under_the_hazards_link():
    data = cohort(n=300, link="hazards")
    near, far = (fit(data.assign(marker=data["marker"] + zero), link="hazards").tidy().iloc[0] for zero in (0, 50))
    assert far["estimate"] == pytest.approx(near["estimate"], rel=1e-4)
    assert near["lower"] < simulate.BETA_X < near["upper"]


def test_a_variances_interval_is_positive():
    tables = pd.concat(fit(cohort(seed)).tidy() for seed in range(4))
    variances = tables[tables["term"].str.startswith("var(")].dropna(subset="lower")
    assert (variances["estimate"] < 1.96 * variances["se"]).any()
    assert (variances["lower"] > 0).all()


@pytest.mark.parametrize("options", [{"method": "carry_forward"}, {"baseline": "steps"}])
def test_times_that_differ_only_by_rounding_are_the_same(options):
    data = DATA.assign(duration=np.maximum(DATA["duration"].round(), 1))
    noise = 1 + 2e-15 * np.random.default_rng(1).choice([-1, 0, 1], (2, len(data)))
    rounded = data.assign(time=data["time"] * noise[0], duration=data["duration"] * noise[1])
    np.testing.assert_allclose(numbers(fit(rounded, **options)), numbers(fit(data, **options)), rtol=1e-5)


def test_an_analysis_of_some_subjects_is_a_fit_to_their_rows():
    analysis = fit(DATA)._analysis
    some = analysis.take(np.arange(70))
    np.testing.assert_allclose(numbers(result_of(some)), numbers(fit(DATA[DATA["id"].isin(some.rows.ids)])), rtol=1e-4)


def test_polars_frames():
    polars = pytest.importorskip("polars")
    people = DATA.groupby("id", as_index=False)[["duration", "event", "z1"]].first()
    visits, people, whole = (polars.DataFrame(each.to_dict("list")) for each in (DATA.iloc[:, :3], people, DATA[:9]))
    result = fit(visits, subjects=people)
    np.testing.assert_array_equal(numbers(result), numbers(fit(DATA)))
    pd.testing.assert_series_equal(result.predict(whole, level="subject"), result.predict(DATA[:9], level="subject"))
    pd.testing.assert_frame_equal(result.predict_survival(whole, 60), result.predict_survival(DATA[:9], 60))


def test_a_marker_without_error_is_not_identified():
    with pytest.warns(ConvergenceWarning):
        assert not fit(DATA.assign(marker=DATA.groupby("id")["marker"].transform("first"))).converged


def test_a_cause_has_any_code_however_it_is_stored():
    named = fit(DATA.assign(event=3 * DATA["event"]), causes={"3": "death"})
    np.testing.assert_allclose(numbers(named), numbers(fit(DATA)))
    assert named.curves(20)["state"].tolist() == ["survival", "death"]


def test_labels_that_were_known_at_entry_or_that_differ_for_everyone_do_not_read_the_future():
    start = np.repeat([20.0, 60.0], 50)
    end = start + np.random.default_rng(1).uniform(0, 10, 100)
    constants = pd.DataFrame({"name": [f"n{k}" for k in range(100)], "cohort": np.repeat(["young", "old"], 50)})
    tables.refuse_the_future(constants, end, "age", "died", start)
    with pytest.raises(DataError, match="'cohort' is a function of 'age'"):
        tables.refuse_the_future(constants, end, "age", "died")
