import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import nonignorable
from nonignorable import AssumptionWarning, ConvergenceWarning, DataError, multistate
from nonignorable.multistate.paper.ordinary import Survey, proportional_odds
from tests.contract import RegressionContract
from tests.multistate.test_cases import CASES

pytestmark = pytest.mark.filterwarnings("error::nonignorable.AssumptionWarning")
DATA, R = pd.read_csv(CASES / "odds.csv"), json.loads((CASES / "odds.json").read_text())


def regress(data=DATA, formula="group + x + noise", **options):
    call = {"time": "time", "state": "state", "states": [0, 1, 2], "cluster": "cluster"}
    return multistate.regress(data, formula, **{**call, **options})


def effects(result):
    return result.tidy().query("part == 'outcome'").set_index("term")


class TestContract(RegressionContract):
    subject, outcome, binary, formula, one_row_per_time = "cluster", "state", "group", "group + x", False

    def data(self):
        return DATA.copy()

    def fit(self, data, subject="cluster", formula=formula, **options):
        return regress(data, formula, cluster=subject, **options)

    def predicted(self, result, new):
        return result.predict(new).iloc[:, -1]


@pytest.mark.parametrize("name", ["weighted", "unweighted", "by_state"])
def test_it_is_geepacks_fit_with_slightly_larger_errors(name):
    result = regress(df=2, by_state=name == "by_state")
    table = effects(result.uncorrected() if name == "unweighted" else result)
    terms = [term.removeprefix("k").replace(":", ": ") for term in R[name]["term"]]
    np.testing.assert_allclose(table["estimate"][terms], R[name]["estimate"], atol=3e-3)
    assert (table["se"][terms] / R[name]["se"]).between(0.99, 1.15).all()


def test_predictions_are_geepacks_and_contrasts_are_the_coefficients():
    result, new = regress(df=2), pd.DataFrame({"time": [55], "group": 1, "x": 0.5, "noise": 0})
    np.testing.assert_allclose(result.predict(new).iloc[0], R["predicted"], atol=5e-3)
    chance = result.predictions(new, state=1, scale="response")
    assert chance["estimate"].item() == pytest.approx(expit(R["predicted"][0]), abs=2e-3)
    assert (chance.columns.name, result.predictions(new).columns.name) == ("entered 1", "entered 2")
    timeless, columns = new.drop(columns="time"), ["estimate", "se", "lower", "upper", "p"]
    ratio = result.tidy(exponentiate=True).set_index("term").loc["group", columns].to_numpy(float)
    np.testing.assert_allclose(
        result.comparisons(timeless, timeless.assign(group=0), exponentiate=True)[columns], [ratio]
    )
    np.testing.assert_allclose(result.hypotheses("group = 0", exponentiate=True)[columns], [ratio])
    assert result.test_terms()["p"][0] == pytest.approx(ratio[-1])
    assert list(nonignorable.table({"a": result, "b": result.uncorrected()}).index) == ["group", "x", "noise"]
    assert [line.get_label() for line in result.plot_curves(by="group").lines] == ["group = 0", "group = 1"]


def test_only_the_weighted_fit_finds_the_truth():
    result = regress(proportional_odds(np.random.default_rng(1), 5000))
    table = effects(result)
    assert (np.abs(table["estimate"] - [0.5, -0.3, 0]) < 3 * table["se"]).all()
    assert effects(result.uncorrected())["estimate"]["group"] < 0.25


@pytest.mark.parametrize("ages", ["normal", "waves", "rounded", "skewed"])
def test_each_baseline_rises_whatever_the_data_do(ages):
    data = Survey(n=60, ages=ages).frame(np.random.default_rng(1))
    grid = pd.DataFrame({"time": np.linspace(data["time"].min(), data["time"].max(), 200), "group": 0})
    for state in (data["state"], 2 - data["state"]):
        assert (regress(data.assign(state=state), "group", by_state=True).predict(grid).diff()[1:] > -1e-9).all().all()


def test_two_times_give_the_log_odds_ratio_of_the_table_with_woolfs_error():
    cells = pd.DataFrame({"group": [0, 0, 1, 1], "state": [0, 1, 0, 1], "n": [3000, 1000, 2000, 2000]})
    table = pd.concat([cells.assign(time=1), cells.assign(time=2)])
    found = effects(regress(table, "group", states=[0, 1], cluster=None, counts="n")).loc["group"]
    assert found["estimate"] == pytest.approx(np.log(3))
    assert found["se"] == pytest.approx(np.sqrt((1 / (2 * cells["n"])).sum()), rel=1e-3)


@pytest.mark.parametrize("cluster", ["cluster", None])
def test_counts_and_units_of_measure_do_not_matter(cluster):
    table = DATA.assign(n=np.random.default_rng(1).integers(3, size=len(DATA)))
    repeated = table.loc[table.index.repeat(table["n"])].assign(
        time=lambda d: 365 * d["time"] + 1e4, x=lambda d: d["x"] + 1e5
    )
    pd.testing.assert_frame_equal(
        effects(regress(table, counts="n", cluster=cluster)), effects(regress(repeated, cluster=cluster)), atol=1e-6
    )


def follow(result):
    """The failed row that moves the answer most, and the fit that its remedy gives."""
    row = next(result.check().sort_values("moves", ascending=False).itertuples())
    return row, result.update(**row.remedy)


def test_effects_that_differ_by_state_draw_a_warning_whose_remedy_works():
    data = proportional_odds(np.random.default_rng(1), 600)
    data["state"] = data["state"].mask((data["group"] == 1) & (data["state"] == 2) & (data.index % 4 > 0), 1)
    with pytest.warns(AssumptionWarning, match=r"p < 0.001.*moves '2: group' by .*fit.update\(by_state=True\)"):
        result = regress(data)
    row, repaired = follow(result)
    before, after = effects(result).loc["group"], effects(repaired)
    assert after["upper"]["2: group"] < 0 < after["lower"]["1: group"]
    assert row.moves == pytest.approx((before["estimate"] - after["estimate"]["2: group"]) / before["se"], rel=1e-4)
    assert repaired.check()["passed"].all()


@pytest.mark.parametrize(("formula", "time"), [("group + x", "time"), ("arm + x", "age at exam"), ("arm * x", "time")])
def test_an_effect_that_changes_with_time_fails_a_check_whose_remedy_works(formula, time):
    data = proportional_odds(np.random.default_rng(1), 600)
    data = data.assign(x=data["x"] * np.sign(data["time"] - 50), state=data["state"].clip(upper=1))
    data = data.assign(arm=np.where(data["group"], "b", "a")).rename(columns={"time": time})
    result = regress(data, formula, time=time, check=False)
    row, repaired = follow(result)
    before = effects(result)
    shifts = (effects(repaired)["estimate"][before.index] - before["estimate"]).abs() / before["se"]
    assert row.moves == pytest.approx(shifts.max(), rel=0.01)
    assert repaired.check()["passed"].all()
    assert effects(repaired).filter(regex="^x:I", axis=0)["upper"].item() < 0
    assert len(repaired.test_terms()) == len(effects(repaired)) == 2 * len(before)


def test_an_interaction_with_time_is_the_same_model_however_it_is_written():
    data = DATA.assign(arm=np.where(DATA["group"], "b", "a"))
    star, colon = regress(data, "arm * time"), regress(data, "group + group:time")
    np.testing.assert_allclose(star.predict(data), colon.predict(data), atol=1e-5)


def test_a_flag_given_as_text_is_refused():
    with pytest.raises(ValueError, match="by_state must be True or False"):
        regress(by_state="no")


def test_a_level_of_one_cluster_and_a_separating_term_are_named():
    largest = DATA.query("state == 1")["cluster"].mode()[0]
    with pytest.warns(AssumptionWarning, match="'rare' rests on very few clusters"):
        regress(DATA.assign(rare=DATA["cluster"] == largest), "x + rare")
    with pytest.warns(ConvergenceWarning, match="'tell' grows without limit"):
        assert not regress(DATA.assign(tell=DATA["state"] == 0), "x + tell").converged


def test_a_state_that_nobody_reaches_is_left_out():
    result = regress(states=[0, 1, 2, 3])
    pd.testing.assert_frame_equal(result.tidy(), regress().tidy())
    assert "leaves it out" in str(result)


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("1", ValueError, "no covariate"),
        ("0 + group", ValueError, "has an intercept"),
        ("group + time", DataError, "'time' follows from time"),
        ("x ~ group", ValueError, "only the right side"),
        ("group * state", ValueError, "by_state=True"),
        (["group"], ValueError, "must be text"),
    ],
)
def test_bad_formulas(formula, error, message):
    with pytest.raises(error, match=message):
        regress(formula=formula)


def test_the_outcome_may_be_named():
    pd.testing.assert_frame_equal(regress(formula="state ~ x").tidy(), regress(formula="x").tidy())
