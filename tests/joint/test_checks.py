"""Each check fails where it should, and its remedy works when followed."""

import re
import warnings

import numpy as np
import pytest
from scipy.stats import chi2, ttest_1samp

from nonignorable import AssumptionWarning, joint
from nonignorable.joint.fitting.checks import score_test
from nonignorable.joint.paper import ordinary, simulate
from tests.joint import helpers

pytestmark = pytest.mark.filterwarnings("error::nonignorable.AssumptionWarning")
DATA = ordinary.trial(np.random.default_rng(1))


def trial(**design):
    return ordinary.trial(np.random.default_rng(1), **design)


def fit(data, formula="y ~ t", **options):
    columns = {"subject": "id", "time": "t", "duration": "end", "event": "died", "covariates": "arm"}
    return joint.fit(data, formula, **{**columns, **options})


def doubted(match, call, *arguments, **options):
    with pytest.warns(AssumptionWarning) as caught:
        result = call(*arguments, **options)
    assert any(match in str(each.message) for each in caught), [str(each.message) for each in caught]
    assert match in str(result.summary())
    return result


def failed(result):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return " ".join(result.check().query("not passed")["advice"])


def test_a_right_model_passes_everything():
    table = fit(DATA).check()
    assert len(table) == 14
    assert table["passed"].all()


@pytest.mark.parametrize(
    ("baseline", "link"), [("loglogistic", "hazards"), ("weibull", "odds"), ("exponential", "odds")]
)
def test_a_baseline_without_an_intercept(baseline, link):
    doubted("have their zeros", fit, DATA, baseline=baseline, link=link, method="carry_forward")


def test_a_late_first_measurement():
    data = trial(late=3.0, n=500)
    wrong = doubted("entry=", fit, data)
    right = fit(data.assign(start=data.groupby("id")["t"].transform("min")), entry="start")
    row = right.curves(4, by="arm").iloc[0]
    assert row["lower"] < ordinary._survival() < row["upper"]
    assert wrong.curves(4, by="arm")["lower"][0] > ordinary._survival()


@pytest.mark.parametrize("alone", [False, True])
def test_one_wild_reading_is_named(alone):
    data = DATA.query("id != 7 or t == 0") if alone else DATA
    wild = (data["id"] == 7) & (data["t"] == 0)
    doubted("subject 7 at t = 0", fit, data.assign(y=data["y"].mask(wild, 25)))
    fit(data[~wild])


def test_a_skewed_marker():
    data = DATA.assign(y=np.exp(DATA["y"] / 2))
    doubted("model its log", fit, data)
    fit(data, "log(y) ~ t")


def test_a_marker_at_its_limit():
    for y in (DATA["y"].clip(lower=9), DATA["y"] > 9):
        doubted("no floor or ceiling", fit, DATA.assign(y=y))
        fit(DATA.assign(y=y), method="carry_forward")


def test_a_curved_path():
    data = trial(dip=1.0)
    doubted("ns(t, 4)", fit, data)
    fit(data, "y ~ ns(t, 4)", random="1 + t")


def test_paths_that_bend_in_their_own_ways():
    bend = np.random.default_rng(2).normal(0, 0.08, 251)[DATA["id"]] * (DATA["t"] - 3) ** 2
    doubted("ns(t, 3)", fit, DATA.assign(y=DATA["y"] + bend))
    fit(DATA.assign(y=DATA["y"] + bend), "y ~ ns(t, 3)")


def test_a_wrong_baseline():
    data = helpers.cohort(n=400, baseline="gumbel")
    doubted('baseline="spline"', helpers.fit, data)
    row = helpers.fit(data, baseline="spline").tidy().iloc[0]
    assert row["lower"] < simulate.BETA_X < row["upper"]


def test_a_misfit_too_slight_to_prove_warns_if_it_moves_the_effect():
    """Of these trials with early deaths, the test of the baseline alone would catch about one in five."""
    caught = []
    for seed in range(12):
        data = ordinary.trial(np.random.default_rng(seed), early=0.15)
        with warnings.catch_warnings(action="ignore"):
            stiff, free = fit(data), fit(data, baseline="spline")
        row = next(each for each in stiff._checks if each.check == "the baseline fits (p)")
        if not row.passed and row.value > 0.004:
            assert row.value == pytest.approx(chi2.sf(2 * (free.loglik - stiff.loglik), 3), rel=0.02)
            quoted = float(re.search(r"the effect of 'y' is (\S+),", row.advice)[1])
            assert quoted == pytest.approx(free.tidy()["estimate"][0], abs=0.002)
            caught.append(seed)
    assert len(caught) >= 2


def test_the_finer_rule_gives_the_same_in_blocks(monkeypatch):
    whole = fit(DATA)
    monkeypatch.setattr("nonignorable.joint.fitting.estimation._BLOCK", 60)
    split = fit(DATA)
    assert split.loglik == pytest.approx(whole.loglik, abs=1e-8)
    np.testing.assert_allclose(split.random_effects, whole.random_effects, atol=1e-10)


def test_the_checklist_says_when_a_spline_moves_an_effect():
    with pytest.warns(AssumptionWarning):
        stiff, free = (fit(trial(n=600, early=0.3), baseline=law) for law in (None, "spline"))
    moves = (free.tidy()["estimate"][:2] - stiff.tidy()["estimate"][:2]).abs() / stiff.tidy()["se"][:2]
    row = stiff.check().set_index("check").filter(like="freer baseline", axis=0).iloc[0]
    assert row["value"] == pytest.approx(moves.max(), rel=1e-3)
    assert not row["passed"]


def test_a_wrong_link():
    data = trial(n=1200, rate=0.3)
    assert 'link="odds" with' in failed(doubted('Try link="odds"', fit, data, link="hazards", baseline="spline"))
    fit(data, link="odds")


def test_events_noticed_at_visits():
    doubted("only 6 times", fit, trial(noticed=1.0))
    fit(trial(noticed=1 / 52))


def test_a_covariate_left_out_of_the_path():
    data = DATA.assign(y=DATA["y"] + DATA["arm"])
    assert "Add them to it" in failed(fit(data))
    assert not failed(fit(data, "y ~ t * arm"))


def test_the_score_test_without_other_parameters_is_students():
    values = np.random.default_rng(1).normal(0.3, size=30)
    assert score_test(np.zeros((30, 1)), values[:, None]) == pytest.approx(ttest_1samp(values, 0).pvalue)
