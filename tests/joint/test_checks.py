"""Each check fails where it should, warns only if that matters, and has a remedy that works and comes to an end."""

import warnings

import numpy as np
import pytest
from scipy.stats import chi2, ttest_1samp

from nonignorable import AssumptionWarning, joint
from nonignorable._inference.checks import MOST_MOVE
from nonignorable.joint.fitting import moves, score_tests
from nonignorable.joint.fitting.moves import Reported
from nonignorable.joint.paper import ordinary, simulate, trials
from tests.joint import helpers

pytestmark = pytest.mark.filterwarnings("error::nonignorable.AssumptionWarning")
DATA = ordinary.trial(np.random.default_rng(1))
BENT = DATA.assign(y=DATA["y"] + np.random.default_rng(2).normal(0, 0.08, 251)[DATA["id"]] * (DATA["t"] - 3) ** 2)


def trial(**design):
    return ordinary.trial(np.random.default_rng(1), **design)


def fit(data, formula="y ~ t", **options):
    columns = {"subject": "id", "time": "t", "duration": "end", "event": "died", "covariates": "arm"}
    return joint.fit(data, formula, **{**columns, **options})


def doubted(match, call, *arguments, **options):
    with pytest.warns(AssumptionWarning) as caught:
        result = call(*arguments, **options)
    assert len(caught) == 1
    assert match in str(caught[0].message)
    assert match in str(result.summary())
    return result


def row_of(result, words):
    (row,) = (row for row in result.check().itertuples() if words in row.check)
    return row


def effects(result):
    return result.tidy().query("part == 'outcome'").set_index("term")


def move_of_effects(result, repaired):
    return ((effects(repaired)["estimate"] - effects(result)["estimate"]).abs() / effects(result)["se"]).max()


def move_of_survival(result, repaired, data):
    before, after = (each.curves(data.groupby("id")["end"].first().median()).iloc[0] for each in (result, repaired))
    return abs(after["estimate"] - before["estimate"]) / before["se"]


def move_of_slope(result, repaired, data):
    before = result.tidy().set_index("term").loc["t"]
    return abs(np.polyfit(data["t"], repaired.predict(data), 1)[0] - before["estimate"]) / before["se"]


def actual_move(result, repaired, data):
    of_slope = move_of_slope(result, repaired, data)
    return max(move_of_effects(result, repaired), move_of_survival(result, repaired, data), of_slope)


def test_a_right_model_passes_everything():
    table = fit(DATA).check()
    assert len(table) == 13
    assert table["passed"].all()


@pytest.mark.parametrize(
    ("words", "data", "options", "remedy"),
    [
        ("right shape", trial(dip=1.0), {}, {"formula": "y ~ ns(t, 4)", "random": "1 + t"}),
        ("independent", DATA, {"random": "1"}, {"random": "1 + t"}),
        ("independent", BENT, {}, {"formula": "y ~ ns(t, 4)", "random": "1 + ns(t, 2)"}),
        (
            "further covariate",
            DATA.assign(y=DATA["y"] + DATA["arm"]),
            {},
            {"formula": "y ~ t + arm + t:arm", "random": "1 + t"},
        ),
        ("baseline fits", trial(n=400, early=0.6), {}, {"baseline": "spline"}),
        ("baseline fits", trial(early=0.6), {"baseline": "steps", "knots": 1}, {"baseline": "spline", "knots": None}),
        ("an intercept", DATA, {"baseline": "exponential"}, {"baseline": "spline"}),
        ("from the start", trial(late=3.0), {}, {"entry": "t"}),
    ],
)
def test_a_remedy_mends_its_check_and_moves_the_effects_as_stated(words, data, options, remedy):
    result = fit(data, check=False, **options)
    row = row_of(result, words)
    assert not row.passed
    assert row.remedy == remedy
    repaired = result.update(**remedy)
    assert repaired.converged
    assert not repaired.check().query("not passed")["check"].str.contains(words).any()
    assert row.moves == pytest.approx(actual_move(result, repaired, data), abs=0.06)


def test_a_failure_that_moves_nothing_is_a_note():
    result = fit(trial(wander=0.3))
    row = row_of(result, "independent")
    assert row.value < 0.004
    assert row.moves < MOST_MOVE
    assert "Neighbouring errors" in str(result.summary())


def test_a_baseline_that_moves_only_survival_warns():
    data = ordinary.trial(np.random.default_rng(905), early=0.4)
    stiff = doubted("moves survival at t = ", fit, data)
    assert move_of_effects(stiff, stiff.update(baseline="spline")) < MOST_MOVE


def test_wandering_paths_that_move_only_the_slope_warn():
    line = doubted("moves the path's 't'", fit, trial(wander=1.0))
    curve = line.update(**row_of(line, "independent").remedy, check=False)
    assert move_of_effects(line, curve) < MOST_MOVE


def test_following_the_remedies_ends_and_never_repeats_the_call():
    data = trial(n=200, dip=1.5, wander=0.7, early=0.3, late=0.5).rename(columns={"t": "the year", "y": "the y"})
    data["arm"] = data["arm"].map({0: "control", 1: "drug"})
    result = fit(data, "`the y` ~ `the year` * arm", time="the year", random="1", baseline="weibull", check=False)
    for steps in range(9):  # noqa: B007
        remedies = result.check()["remedy"].dropna()
        if remedies.empty:
            break
        for remedy in remedies:
            assert not remedy.items() <= result._call.arguments.items()
        result = result.update(**remedies.iloc[0])
    assert remedies.empty
    assert steps >= 3


def test_the_remedy_for_one_of_two_markers_leaves_the_other_alone():
    data = trial(n=120, dip=1.5)
    data["w"] = np.random.default_rng(3).normal(size=121)[data["id"]] + np.random.default_rng(4).normal(size=len(data))
    result = fit(data, ["w ~ 1", "y ~ t"], check=False)
    remedy = row_of(result, "path of y has the right shape").remedy
    assert remedy == {"formula": ["w ~ 1", "y ~ ns(t, 4)"], "random": {"w": "1", "y": "1 + t"}}
    assert result.update(**remedy).loglik > result.loglik + 10


def test_one_step_is_near_the_refit_for_a_slight_misfit():
    result = fit(trial(n=600, early=0.1), check=False)
    bends, _ = score_tests.of_survival(result._analysis, result._fitted)
    step = Reported(result._analysis, result._fitted, result.cov.to_numpy()).one_step(bends)
    assert step.size == pytest.approx(move_of_effects(result, result.update(baseline="spline")), abs=0.3)


def test_a_late_first_measurement():
    wrong = doubted("fit.update(entry='t')", fit, trial(late=3.0, n=500))
    row = wrong.update(entry="t").curves(4, by="arm").iloc[0]
    assert row["lower"] < trials.true_survival(4.0) < row["upper"]
    assert wrong.curves(4, by="arm")["lower"][0] > trials.true_survival(4.0)


def test_entry_that_was_declared_is_not_asked_for_again():
    result = fit(DATA.query("t >= 1").assign(start=0), entry="start", check=False)
    row = row_of(result, "from the start")
    assert not row.passed
    assert "pass that as entry" not in row.advice


@pytest.mark.parametrize("alone", [False, True])
def test_one_wild_reading_is_named_with_the_move_of_leaving_it_out(alone):
    data = DATA.query("id != 7 or t == 0") if alone else DATA
    wild = (data["id"] == 7) & (data["t"] == 0)
    result = doubted("subject 7 at t = 0", fit, data.assign(y=data["y"].mask(wild, 100)))
    assert row_of(result, "wild").moves >= move_of_effects(result, fit(data[~wild])) - 0.2


def test_a_skewed_marker():
    data = DATA.assign(y=np.exp(DATA["y"] / 2))
    assert "such as its log" in row_of(fit(data, check=False), "wild").advice
    assert fit(data, "log(y) ~ t").check()["passed"].all()


def test_a_marker_at_its_limit():
    for y in (DATA["y"].clip(lower=9), DATA["y"] > 9):
        with pytest.warns(AssumptionWarning) as caught:
            result = fit(DATA.assign(y=y))
        assert len(caught) == 1
        assert not row_of(result, "floor").passed
        result.uncorrected()


def test_a_wrong_baseline():
    wrong = doubted("fit.update(baseline='spline')", helpers.fit, helpers.cohort(n=400, baseline="gumbel"))
    row = wrong.update(baseline="spline").tidy().iloc[0]
    assert row["lower"] < simulate.BETA_X < row["upper"]


def test_a_misfit_too_slight_to_prove_fails_if_it_moves_the_effect():
    """Of these trials with early deaths, the test of the baseline alone would catch about one in five."""
    caught = 0
    for seed in range(6):
        with warnings.catch_warnings(action="ignore"):
            stiff = fit(ordinary.trial(np.random.default_rng(seed), early=0.15))
        row = next(each for each in stiff._checks if each.check == "the baseline fits (p)")
        if not row.passed and row.value > 0.004:
            free = stiff.update(baseline="spline", check=False)
            assert row.value == pytest.approx(chi2.sf(2 * (free.loglik - stiff.loglik), 3), rel=0.02)
            assert MOST_MOVE <= move_of_effects(stiff, free) <= row.move.size + 1e-3
            caught += 1
    assert caught


def test_a_wrong_link():
    wrong = doubted("fit.update(link='odds')", fit, trial(n=1200, rate=0.3), link="hazards", baseline="spline")
    assert not row_of(wrong, "other link").passed
    wrong.update(link="odds")


def test_events_noticed_at_visits():
    doubted("only 6 times", fit, trial(noticed=1.0))
    fit(trial(noticed=1 / 52))


def test_the_finer_rule_gives_the_same_in_blocks(monkeypatch):
    whole = fit(DATA)
    monkeypatch.setattr("nonignorable.joint.fitting.single.kernel._BLOCK", 60)
    split = fit(DATA)
    assert split.loglik == pytest.approx(whole.loglik, abs=1e-8)
    np.testing.assert_allclose(split.random_effects, whole.random_effects, atol=1e-10)


def test_the_score_test_without_other_parameters_is_students():
    values = np.random.default_rng(1).normal(0.3, size=30)
    assert score_tests.p_value(values[:, None], np.zeros((30, 1))) == pytest.approx(ttest_1samp(values, 0).pvalue)


@pytest.mark.parametrize(
    ("formula", "reported"),
    [("y ~ arm * t", ["arm", "t", "arm:t"]), ("y ~ arm * ns(t, 2)", ["arm"]), ("y ~ arm + ns(t, df=2):arm", ["arm"])],
)
def test_a_splines_coefficients_are_no_part_of_a_move(formula, reported):
    (marker,) = fit(DATA, formula, random="1", check=False)._analysis.markers
    assert moves._reported_terms(marker, "t") == reported
