"""The mixed model for repeated measures, against R's mmrm, closed forms and brute force."""

import json
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nonignorable import AssumptionWarning, ConvergenceWarning, DataError, dropout, table
from nonignorable.dropout.maths import reml
from nonignorable.dropout.paper import depression

pytestmark = pytest.mark.filterwarnings("error::nonignorable.AssumptionWarning")
CASES = Path(__file__).with_name("cases")
DATA = pd.read_csv(CASES / "mmrm.csv")
FORMULA = "y ~ base * factor(week) + arm * factor(week)"
NAMES = {1: "Week 1", 2: "Week 2", 4: "Month 1", 6: "End"}
NUMBERS = ["estimate", "se", "df"]


def fit(data=DATA, formula=FORMULA, **options):
    return dropout.mmrm(data, formula, **{"subject": "id", "time": "week", **options})


@pytest.mark.parametrize("n", [4, 5, 9])
def test_at_one_visit_the_test_of_a_term_is_the_analysis_of_variance(n):
    data = pd.DataFrame({"id": range(9), "week": 1, "g": list("abc" * 3), "y": [1, 9, 20, 2, 8, 22, 0, 7, 19.0]})[:n]
    exact = stats.f_oneway(*(rows["y"] for _, rows in data.groupby("g")))
    assert fit(data, "y ~ g", check=False).test_terms()["p"].item() == pytest.approx(exact.pvalue, rel=1e-4)


@pytest.mark.parametrize("by", [None, "arm"])
def test_it_equals_r_s_mmrm(by):
    theirs = json.loads((CASES / "mmrm.json").read_text())["by" if by else "common"]
    result = fit(by=by)
    np.testing.assert_allclose(result.tidy()[NUMBERS], theirs["coefficients"], rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose([result.loglik, result.aic], [theirs["loglik"], theirs["aic"]], atol=1e-5)
    treated = pd.DataFrame({"week": [6], "arm": 1, "base": 20})
    for found in (
        result.contrasts("arm").tail(1),
        result.comparisons(treated, treated.assign(arm=0)),
        result.hypotheses("arm + arm:factor(week)[T.6] = 0"),
    ):
        np.testing.assert_allclose(found[[*NUMBERS, "p"]].iloc[0], list(theirs["last_week"].values()), rtol=2e-4)
    assert result.test_terms()["p"].iloc[-1] == pytest.approx(theirs["interaction"], rel=1e-3)


def test_with_complete_data_each_visit_is_a_t_test():
    data = depression.complete(np.random.default_rng(1), 30)
    placebo, drug = (scores for _, scores in data.query("week == 4").groupby("arm")["y"])
    for by in (None, "arm"):
        found = fit(data, "y ~ arm * factor(week)", by=by).contrasts("arm").iloc[2]
        expected = stats.ttest_ind(drug, placebo, equal_var=by is None)
        np.testing.assert_allclose([found["df"], found["p"]], [expected.df, expected.pvalue], rtol=1e-5)


def test_an_adjusted_mean_is_the_average_prediction_for_everyone():
    result = fit()
    everyone = DATA.drop_duplicates("id").assign(arm=1, week=6)
    assert result.means("arm")["estimate"].iloc[-1] == pytest.approx(result.predict(everyone).mean())
    np.testing.assert_allclose(result.contrasts("arm", control=1)["estimate"], -result.contrasts("arm")["estimate"])


def test_the_derivatives_are_those_of_the_likelihood_away_from_its_maximum():
    trial = fit(by="arm")._analysis.trial
    start = np.tile(10 * np.eye(4) + 8, (2, 1, 1))
    found = reml.derivatives(trial, reml.least_squares(trial, start))
    steps = 1e-4 * np.kron(np.eye(2), reml._basis(4)).reshape(-1, 2, 4, 4)
    pairs = [[reml.least_squares(trial, start + sign * step) for sign in (1, -1)] for step in steps]
    np.testing.assert_allclose(found.score, [(up.loglik - down.loglik) / 2e-4 for up, down in pairs], atol=1e-6)
    curvature = [(reml.derivatives(trial, down).score - reml.derivatives(trial, up).score) / 2e-4 for up, down in pairs]
    np.testing.assert_allclose(found.observed, curvature, atol=1e-7)


def test_order_ids_blank_rows_and_units_do_not_matter():
    blanks = DATA.query("week == 1").assign(week=6, y=np.nan)
    changed = pd.concat([DATA, blanks]).drop_duplicates(["id", "week"]).sample(frac=1, random_state=0)
    changed = changed.assign(id=changed["id"].map("p{}".format), y=1e6 * changed["y"] + 1e9, base=changed["base"] / 1e3)
    found = pickle.loads(pickle.dumps(fit(changed))).contrasts("arm")[NUMBERS]
    np.testing.assert_allclose(found / [1e6, 1e6, 1], fit().contrasts("arm")[NUMBERS], rtol=1e-5)


def test_visits_may_be_names_once_their_order_is_given():
    data = DATA.assign(week=DATA["week"].map(NAMES))
    with pytest.raises(DataError, match="their order") as refusal:
        fit(data, "y ~ base * week + arm * week")
    exec(str(refusal.value).partition("run: ")[2], {"data": data, "pd": pd})
    named = fit(data, "y ~ base * week + arm * week")
    assert named.contrasts("arm")["week"].tolist() == list(NAMES.values())
    np.testing.assert_allclose(named.contrasts("arm")[NUMBERS], fit().contrasts("arm")[NUMBERS], rtol=1e-6)
    options = {"compare": "arm", "adjust": "base", "reference": {"arm": 0}, "m": 3, "seed": 1}
    np.testing.assert_allclose(named.sweep(time="Month 1", **options), fit().sweep(time=4, **options), rtol=1e-6)
    assert named.impute(1, seed=1)["week"].tolist()[:4] == list(NAMES.values())
    assert [label.get_text() for label in named.plot().get_xticklabels()] == list(NAMES.values())


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda data: data.assign(week=data["week"] + data["id"] / 1000), {}, "different times.*Round"),
        (lambda data: data[(data["week"] < 6) | (data["id"] < 5)], {}, "too many visits.*at week 6"),
        (lambda data: data[(data["week"] < 6) | (data["id"] < 9)], {"by": "arm"}, "with arm 0.*Leave out by"),
        (lambda data: data[data["week"] != np.where(data["id"] < 40, 1, 2)], {}, "both week 1 and week 2"),
        (lambda data: data.assign(y=data["y"].where(data["week"] > 1, data["base"])), {}, "exactly at week 1"),
        (lambda data: data, {"by": "week"}, "'week' varies"),
    ],
)
def test_data_that_cannot_give_a_covariance_are_refused(change, options, message):
    with pytest.raises(DataError, match=message):
        fit(change(DATA), **options)


def test_a_singular_covariance_is_no_convergence_and_gives_no_intervals():
    data = depression.complete(np.random.default_rng(1), 30)
    data.loc[data["week"] == 2, "y"] = 2 * data.loc[data["week"] == 1, "y"].to_numpy()
    with pytest.warns(ConvergenceWarning, match="too many visits"):
        result = fit(data)
    assert not result.converged and result.tidy()["se"].isna().all()
    with pytest.raises(DataError, match="did not converge"):
        result.impute(1)


def test_a_straight_line_through_a_curve_gets_one_remedy_that_ends_it():
    data = depression.trial(np.random.default_rng(1), 600)
    with pytest.warns(AssumptionWarning, match=re.escape("fit.update(formula=")):
        result = fit(data, "y ~ base + arm * week")
    row = result.check().query("not passed").iloc[0]
    mended = result.update(**row["remedy"])
    assert mended.check()["passed"].all()
    moves = (mended.predict(data) - result.predict(data)).abs() / result.predictions(data)["se"]
    assert row["moves"] == pytest.approx(moves.max(), rel=0.1)
    assert result.update(check=False).tidy().equals(result.tidy())


def test_a_wild_outcome_is_named():
    data = DATA.assign(y=DATA["y"].mask((DATA["id"] == 7) & (DATA["week"] == 1), 99))
    with pytest.warns(AssumptionWarning, match="subject 7 at week 1"):
        fit(data)


def test_the_standard_analysis_is_of_the_completers():
    result = fit()
    assert result.uncorrected().n_subjects == (DATA["week"] == 6).sum()
    assert table({"MMRM": result, "Completers": result.uncorrected()}).shape == (12, 2)
