"""Links, late entry, strata of the count and dropping out, against R (cases/records.R), hand work and brute force."""

import itertools
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import nonignorable
from nonignorable import AssumptionWarning, DataError, studies, visits
from nonignorable.visits.fitting import uncertainty
from nonignorable.visits.fitting.count_strata import FEWEST_VISITS
from nonignorable.visits.paper.additions import right_call
from nonignorable.visits.paper.records import TRUTH, records

CASES = Path(__file__).with_name("cases")
DATA = pd.read_csv(CASES / "records.csv")
R = json.loads((CASES / "records.json").read_text())
CALL = {
    "data": DATA,
    "formula": "yes ~ arm + time",
    "subject": "id",
    "time": "time",
    "entry": 0,
    "end": "end",
    "intensity": "last(yes) + severity",
    "quantiles": "mean",
    "link": "logit",
    "se": "sandwich",
    "check": False,
}
COUNTS = {"formula": "n_events ~ arm + time + offset(log(exposure))", "link": "log"}
LEAVING = {"leaving": "last(yes)", "dropped_out": "dropped_out"}
BY_COUNT = {"intensity": "last(yes) + severity + strata(count())"}
AS_IN_R = {"logit": {}, "log": COUNTS, "both": LEAVING}


def fit(**changes):
    return visits.fit(**CALL | changes)


def part(result, name="outcome"):
    return result.tidy().query("part == @name")


def assert_same(first, second, rtol=1e-6):
    columns = ["estimate", "se"]
    np.testing.assert_allclose(first[columns], pd.DataFrame(second)[columns], rtol=rtol)


@pytest.mark.parametrize("name", AS_IN_R)
def test_weights_estimates_and_errors_match_r(name):
    result = fit(**AS_IN_R[name])
    np.testing.assert_allclose(result.weights.dropna(), R[name]["v"], rtol=1e-6)
    np.testing.assert_allclose(part(result)["estimate"], R[name]["estimate"], rtol=1e-6)
    np.testing.assert_allclose(part(result)["se"], R[name]["se"], rtol=1e-3)
    assert not np.allclose(part(result)["se"], R[name]["se_known"], rtol=1e-3)


@pytest.mark.parametrize("name", ["logit", "log"])
def test_known_weights_give_geeglm_s_errors(name):
    seen = DATA.dropna().assign(v=R[name]["v"])
    result = fit(**AS_IN_R[name], data=seen, entry=None, intensity=None, weights="v")
    assert_same(part(result), {"estimate": R[name]["estimate"], "se": R[name]["se_known"]})


def test_the_models_of_the_history_match_coxph():
    both = fit(**LEAVING)
    assert list(part(both, "intensity")["term"]) == ["last(yes)", "severity", "no result yet"]
    assert_same(part(both, "intensity"), R["intensity"])
    assert_same(part(both, "leaving"), R["leaving"])
    assert_same(part(fit(**BY_COUNT), "intensity"), R["by_count"])


def test_a_resample_is_the_fit_to_the_subjects_drawn():
    fitted = fit(**LEAVING)._fit
    counts = np.random.default_rng(0).poisson(size=100)
    drawn = fitted.analysis.rows.ids.repeat(counts)
    copies = pd.concat([DATA[DATA["id"] == subject].assign(id=k) for k, subject in enumerate(drawn)])
    np.testing.assert_allclose(refit(fitted, counts[None])[0], part(fit(**LEAVING, data=copies))["estimate"], rtol=1e-6)


def refit(fitted, counts):
    """The bootstrap's estimates when each subject counts so many times."""
    sample = fitted.analysis.sample
    v = fitted.weights.resample(counts.astype(float)).v * counts[:, sample.rows.subject]
    return sample.coefficients(fitted.analysis.target.refitter(sample, fitted.b)(v))[:, 0]


@pytest.mark.parametrize(
    "options",
    [
        BY_COUNT,
        BY_COUNT | {"tilt": 0.3, "stabilise": True},
        {"intensity": "strata(count())"},
        LEAVING | {"intensity": None},
        LEAVING | {"leaving": "last(yes) + gap() + strata(arm)"},
    ],
    ids=str,
)
def test_the_sandwich_is_the_slope_of_the_bootstrap(options):
    fitted = fit(**options)._fit
    step = 1e-4 * np.eye(100)
    slopes = (refit(fitted, 1 + step) - refit(fitted, 1 - step)) / 2e-4
    influence = uncertainty.influence(fitted)[:, :3] @ fitted.analysis.sample.back.T
    np.testing.assert_allclose(influence, slopes, atol=1e-5)


def test_leaving_by_hand():
    """Two low and two high subjects. One low one leaves after time 1, and one high one dies at time 2.5."""
    data = pd.DataFrame(
        {
            "id": list("aabbbccccddd"),
            "time": [0, 1, 0, 1, 2, 0, 1, 2, 3, 0, 1, 3],
            "low": [1, 1, 0, 0, 0, 1, 1, 1, 1, 0, 0, 0],
            "y": np.arange(12.0),
        }
    )
    data["end"] = data["id"].map({"a": 1, "b": 2.5, "c": 3, "d": 3})
    data["lost"] = data["id"] == "a"
    options = {"formula": "y ~ 1", "link": "identity", "entry": None, "intensity": None, "se": None}
    result = fit(data=data, leaving="strata(low)", dropped_out="lost", **options)
    # Nobody's visit at time 1 is affected, and nobody speaks for the dead.
    is_later_low = (data["low"] == 1) & (data["time"] > 1)
    np.testing.assert_allclose(result.weights, np.where(is_later_low, np.exp(1 / 2), 1))


def test_count_strata_weight_each_visit_number_as_its_time_at_risk():
    data = records(np.random.default_rng(0), n=3000, by_count=True)
    result = visits.fit(data, se="sandwich", check=False, **right_call(by_count=True))
    balance = result.balance().set_index("term")
    assert balance["after"].abs().max() < 0.04 < 0.3 < balance.loc["count()", "before"]
    assert ((part(result)["estimate"] - list(TRUTH["normal"].values())).abs() < 3 * part(result)["se"]).all()


@pytest.mark.parametrize("decimals", [0, 1, 9])
def test_every_cell_of_the_count_strata_has_enough_visits_however_the_times_are_tied(decimals):
    data = records(np.random.default_rng(0), n=400, by_count=True)
    data = data.round({"time": decimals}).drop_duplicates(["id", "time"])
    result = visits.fit(data, se=None, check=False, **right_call(by_count=True))
    cells = result._fit.weights.visit_model.cells
    assert np.bincount(cells.of_visit).min() >= FEWEST_VISITS
    assert cells.exposure.sum() == pytest.approx(len(cells.of_visit))


def test_ratios_and_curves_are_on_the_link_s_scale():
    result = fit()
    b = part(result)["estimate"].to_numpy()
    np.testing.assert_allclose(result.tidy(exponentiate=True)["estimate"][:3], np.exp(b))
    assert "odds ratio (outcome)" in str(result) and "rate ratio (outcome)" in str(fit(**COUNTS))
    new = pd.DataFrame({"arm": 1, "time": [0, 40.0], "exposure": 2})
    curve = result.predictions(new, scale="response")
    np.testing.assert_allclose(curve["estimate"], expit(b[0] + b[1] + b[2] * new["time"]))
    assert curve["lower"].min() > 0 and curve["upper"].max() < 1
    per_unit, per_two = (fit(**COUNTS).predictions(new.assign(exposure=k), scale="response") for k in (1, 2))
    np.testing.assert_allclose(per_two["estimate"], 2 * per_unit["estimate"])


def test_an_offset_that_lacks_its_log_warns_and_one_that_was_logged_beforehand_does_not():
    data = DATA.assign(days=10 * DATA["exposure"], logged=np.log(10 * DATA["exposure"]))
    call = {"data": data, "link": "log", "check": True, "intensity": None}
    with pytest.warns(AssumptionWarning, match=r"update\(formula='n_events ~ arm \+ offset\(log\(days\)\)'"):
        slipped = fit(**call, formula="n_events ~ arm + offset(days)")
    assert "take its log first" in str(slipped)
    assert fit(**call, formula="n_events ~ arm + time + offset(logged)").check()["passed"].all()


def test_a_linear_model_that_leaves_0_to_1_points_to_the_logit():
    steep = DATA.assign(yes=(DATA["time"] < 1).astype(float).where(DATA["time"].notna()))
    assert 'link="logit"' in str(fit(data=steep, link="identity", intensity=None))


@pytest.mark.parametrize("more", ["count()", "strata(count())"])
def test_the_fit_is_equivariant_and_ignores_row_order(more):
    call = LEAVING | {"formula": "y ~ arm + time", "link": "identity"}
    call |= {"intensity": f"last(y) * arm + first(y) + gap() + {more}", "leaving": "last(y) * arm"}
    data = DATA.assign(y=np.log1p(DATA["n_events"]))
    moved = data.eval("y = 10 * y + 500").eval("time = 365 * time + 9000").eval("end = 365 * end + 9000")
    first = fit(**call, data=data)
    second = fit(**call, data=moved.sample(frac=1, random_state=0), entry=9000)
    np.testing.assert_allclose(second.weights.sort_index(), first.weights, rtol=1e-6)


def test_balance_under_entry_ignores_the_origin_of_the_outcome():
    call = {"formula": "y ~ time", "link": "identity", "intensity": "auto"}
    near, far = (fit(**call, data=DATA.assign(y=DATA["n_events"] + shift)).balance() for shift in (0, 100))
    assert list(near.query("modelled")["term"]) == ["last(y)", "no result yet"]
    np.testing.assert_allclose(far[["before", "after"]], near[["before", "after"]], atol=1e-6)


def test_those_who_never_came_are_counted_and_matter():
    result = fit()
    n_never = DATA["time"].isna().sum()
    assert (result.n_subjects, result.n_rows, result.n_dropped) == (100, len(DATA), 0)
    assert f"Never came: {n_never} subjects" in " ".join(str(result).split())
    assert result.weights.isna().equals(DATA["time"].isna())
    assert not np.allclose(fit(data=DATA.dropna()).weights, result.weights.dropna(), rtol=0.01)


def test_a_subject_whose_visits_are_all_dropped_stays_at_risk():
    is_first = DATA["id"] == DATA.dropna()["id"].iloc[0]
    blank = DATA.assign(yes=DATA["yes"].mask(is_first))
    never_came = blank[~(is_first & blank["id"].duplicated())].assign(time=blank["time"].mask(is_first))
    dropped = fit(data=blank, na="drop")
    assert_same(dropped.tidy(), fit(data=never_came).tidy())
    assert (dropped.n_subjects, dropped.n_dropped) == (100, is_first.sum())


def test_a_first_visit_without_an_outcome_leaves_no_result_yet():
    is_first_visit = ~DATA["id"].duplicated() & (DATA["id"] % 2 == 0)
    blank = DATA.assign(yes=DATA["yes"].mask(is_first_visit))
    entries = blank.drop_duplicates("id").assign(time=0.0, yes=np.nan)
    by_hand = pd.concat([entries, blank.dropna(subset="time")]).sort_values(["id", "time"])
    latest = by_hand.groupby("id")["yes"].ffill()
    earliest = by_hand.groupby("id")["yes"].transform("first").where(latest.notna())
    by_hand = by_hand.assign(latest=latest.fillna(0), earliest=earliest.fillna(0), none=latest.isna())
    expected = fit(data=by_hand, entry=None, na="keep_visit", intensity="last(latest) + last(earliest) + last(none)")
    assert_same(fit(data=blank, na="keep_visit", intensity="last(yes) + first(yes)").tidy(), expected.tidy())


OPTIONS = {
    "log": COUNTS,
    "median": {"formula": "I(n_events + severity + time) ~ arm + time", "link": "identity", "quantiles": 0.5},
    "leaving": LEAVING,
    "strata": BY_COUNT,
    "due": {"intensity": "last(rank(n_events)) + due(n_events)"},
    "periods": {"intensity": "first(yes):period + gap(1)", "periods": [2]},
    "trim": {"trim": 0.95, "stabilise": True},
    "bootstrap": {"se": "bootstrap", "n_boot": 10, "seed": 1},
    "own": {"weights": "exposure", "na": "keep_visit"},
}


@pytest.mark.filterwarnings("ignore::nonignorable.AssumptionWarning")
def test_every_pair_of_options_fits_and_is_checked():
    for first, second in itertools.combinations(OPTIONS.values(), 2):
        result = fit(**first | second)
        assert np.isfinite(result.tidy()["se"]).all(), (first, second)
        assert np.isfinite(result.check()["value"]).all(), (first, second)


@pytest.mark.filterwarnings("ignore::nonignorable.AssumptionWarning")
def test_every_method_of_the_result_works_with_all_the_additions():
    result = pickle.loads(pickle.dumps(fit(**LEAVING | BY_COUNT | OPTIONS["bootstrap"] | {"check": True})))
    naive = result.uncorrected()
    assert (naive.weights.dropna() == 1).all()
    assert_same(naive.update().tidy(), naive.tidy())
    assert nonignorable.table({"Weighted": result, "Naive": naive}, exponentiate=True).shape[1] == 2
    assert_same(result.sweep().query("tilt == 0"), result.tidy())
    assert "hazard ratio (leaving)" in str(result)
    for plot in (result.plot, result.plot_weights, result.plot_visits, result.plot_balance, result.plot_curves):
        assert plot().has_data()


def with_value(column, value, subject=2):
    return DATA.assign(**{column: DATA[column].mask(DATA["id"] == subject, value)})


RARE = DATA.assign(rare=(DATA["n_events"] == 0) & (DATA["id"] < 30))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"data": with_value("yes", 1.2)}, DataError, "'yes' is not between 0 and 1 for subject 2"),
        (COUNTS | {"data": with_value("n_events", -1)}, DataError, "'n_events' is negative for subject 2"),
        (COUNTS | {"data": with_value("exposure", 0)}, DataError, r"exposure\)\)' is not finite for subject 2"),
        ({"data": DATA.assign(yes=0 * DATA["yes"])}, DataError, "is 0 in every row"),
        ({"data": RARE, "formula": "yes ~ rare + time"}, DataError, "'rare' is infinite"),
        (COUNTS | {"data": RARE, "formula": "n_events ~ time + rare"}, DataError, "'rare' is infinite"),
        ({"quantiles": 0.5}, ValueError, 'pass quantiles="mean"'),
        ({"link": "probit"}, ValueError, "logit"),
        ({"entry": 0.5}, DataError, r"'time' has a visit before the entry \(0.5\) for subjects"),
        ({"entry": DATA["time"].min()}, DataError, "at the very time of entry"),
        ({"entry": "time"}, DataError, "'time'"),
        ({"entry": -np.inf}, ValueError, "finite time"),
        ({"data": DATA.assign(start=-DATA.index), "entry": "start"}, DataError, "'start' varies within a subject"),
        ({"data": with_value("end", -1)}, DataError, "entry .* is after the end of follow-up .* for subject 2"),
        ({"data": with_value("time", np.nan)}, DataError, "'time' is missing for subject 2"),
        ({"data": with_value("yes", np.nan)}, DataError, "'yes' is missing for subject 2"),
        ({"data": with_value("arm", np.nan)}, DataError, "'arm' is missing for subject 2"),
        ({"data": with_value("severity", np.nan)}, DataError, "'severity' is missing for subject 2"),
        ({"entry": None}, DataError, "'time' is missing .* pass entry"),
        ({"leaving": "last(yes)"}, ValueError, "needs dropped_out"),
        (LEAVING | {"end": 4}, ValueError, "end must be a column"),
        (LEAVING | {"dropped_out": True}, ValueError, "name of a column"),
        (LEAVING | {"data": with_value("dropped_out", 2)}, DataError, "'dropped_out' is neither 0 nor 1 for subject 2"),
        (LEAVING | {"data": DATA.assign(dropped_out=DATA.index % 2)}, DataError, "'dropped_out' varies within"),
        (LEAVING | {"data": DATA.eval("dropped_out = 1 - dropped_out")}, DataError, "'dropped_out' .* wrong way round"),
        (LEAVING | {"data": DATA.assign(dropped_out=True)}, DataError, "'dropped_out' marks as a dropout everybody"),
        (LEAVING | {"leaving": "yes"}, DataError, "'yes'"),
        (LEAVING | {"leaving": "due(yes)"}, ValueError, r"write gap\(\)"),
        (LEAVING | {"leaving": "1"}, ValueError, "leaving=None"),
    ],
)
def test_impossible_input_is_refused(changes, error, message):
    with pytest.raises(error, match=message):
        fit(**changes)


def test_a_model_of_leaving_that_separates_says_so():
    with pytest.warns(nonignorable.ConvergenceWarning, match="model of leaving did not converge"):
        assert not fit(**LEAVING | {"leaving": "dropped_out", "se": None, "check": True}).converged


def test_nobody_leaving_needs_no_model():
    result = fit(**LEAVING, data=DATA.assign(dropped_out=False))
    assert_same(result.tidy(), fit().tidy())
    assert "Nobody dropped out" in str(result)


@pytest.fixture(scope="module")
def mortal():
    design = {"dropout_rate": 0.12, "death_rate": 0.25}
    return {"data": records(np.random.default_rng(0), n=1500, **design), "se": "sandwich", **right_call(**design)}


def test_the_warnings_lead_to_a_model_of_leaving_and_deaths_are_only_a_note(mortal):
    with pytest.warns(AssumptionWarning, match="pass it as dropped_out"):
        visits.fit(**mortal | {"leaving": None, "dropped_out": None})
    with pytest.warns(AssumptionWarning, match=r"fit.update\(leaving='last\(y\)'\)"):
        visits.fit(**mortal | {"leaving": None})
    with pytest.warns(AssumptionWarning, match=r"Add last\(.*\) to leaving"):
        visits.fit(**mortal | {"leaving": "arm"})
    failed = visits.fit(**mortal).check().query("not passed")
    assert failed["advice"].str.contains("describes those who are alive").tolist() == [True]


def test_leaving_that_is_dated_at_the_last_visit_warns(mortal):
    data = mortal["data"]
    misdated = data.assign(end=data["end"].mask(data["dropped_out"], data.groupby("id")["time"].transform("max")))
    with pytest.warns(AssumptionWarning, match="known apart from the visits"):
        visits.fit(**mortal | {"data": misdated})


def test_leaving_in_a_few_large_waves_warns():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(3000, 1)) + rng.normal(0, 0.5, (3000, 4))
    leaves = rng.random(y.shape) < np.where(y > 0, 0.5, 0.1)
    last_wave = np.where(leaves.any(axis=1), leaves.argmax(axis=1), 3)
    who, wave = np.nonzero(np.arange(4) <= last_wave[:, None])
    data = pd.DataFrame({"id": who, "time": wave, "y": y[who, wave], "end": last_wave[who]}).eval("lost = end < 3")
    call = {"formula": "y ~ time", "link": "identity", "entry": None, "intensity": None, "check": True}
    with pytest.warns(AssumptionWarning, match="drop out at one time"):
        fit(data=data, leaving="I(last(y) > 0)", dropped_out="lost", **call)


@pytest.mark.parametrize("name", ["links", "entry", "strata", "leaving"])
def test_the_stored_studies_show_little_bias_and_fair_coverage(name):
    cells = studies.load(f"visits-{name}").summary().query("target != 'fit'")
    wide = cells.pivot(index=["method", "configuration", "target"], columns="measure", values="value")
    ours = wide.loc[["weighted, sandwich", "weighted, bootstrap"]]
    assert (ours["bias"].abs() < 0.35 * ours["sd"]).all()
    assert ours["coverage"].min() > 0.88
    assert wide.loc["naive", "coverage"].groupby("configuration").min().max() < 0.85
