"""Ordinary trials on which a default fit must be right or say that it is not. Each remedy is followed."""

import warnings

import numpy as np
import pandas as pd
import pytest

from nonignorable import AssumptionWarning, dropout


def failures(result):
    return result.check().iloc[1:].query("not passed")


def finding(result, about):
    return failures(result).query("check.str.contains(@about)").iloc[0]


def remedy(result, about):
    return finding(result, about)["remedy"]["missing"]


def value(result, term, column="estimate"):
    return result.tidy().query("term == @term")[column].iloc[0]


def complete_slope(data):
    return np.polyfit(data["time"], data["complete"], 1)[0]


def test_a_correct_model_passes_every_check(quick, trial):
    result = quick(trial(150))
    assert len(result.check()) >= 8
    assert failures(result).empty


def test_leaving_after_a_high_value_is_named_and_the_remedy_mends_the_slope(quick, trial):
    data = trial(600, cause="last", strength=1.2, effect=0, times=np.linspace(0, 1, 8)).rename(columns={"y": "y 1"})
    wrong = quick(data, "`y 1` ~ time")
    assert value(wrong, "time") > complete_slope(data) + 0.15
    assert set(remedy(wrong, "last outcome").split(" + ")) == {"b0", "b1", "last(`y 1`)", "time"}
    mended = quick(data, "`y 1` ~ time", missing=remedy(wrong, "last outcome"))
    assert value(mended, "time") == pytest.approx(complete_slope(data), abs=0.15)
    assert failures(mended).empty


@pytest.mark.filterwarnings("ignore::nonignorable.ConvergenceWarning")
def test_a_covariate_times_a_random_effect_is_named_in_a_warning(quick, trial):
    data = trial(500, cause="opposite", strength=1.5)
    data["arm"] = data["arm"].map({0: "placebo", 1: "drug"})
    with pytest.warns(AssumptionWarning) as caught:  # at an outer quantile too, through a fit of the median
        wrong = dropout.fit(
            data, "y ~ arm * time", subject="id", time="time", quantiles=0.2, chains=1, draws=500, seed=1
        )
    assert any("arm:b1" in str(each.message) for each in caught)
    mended = quick(data, missing=remedy(wrong, "arm times"))
    assert value(mended, "arm[T.placebo]:time") == pytest.approx(1, abs=0.25)
    assert not failures(mended)["check"].str.contains("missed visits").any()


def test_leaving_late_is_named(quick, trial):
    data = trial(200, strength=0)
    data.loc[(data["id"] % 3 == 0) & (data["time"] > 1), "y"] = np.nan
    assert "time" in remedy(quick(data), "or time")["dropout"]


def test_gaps_that_pass_for_dropout_are_only_a_note_in_a_small_trial(quick, trial):
    data = trial(300)
    data.loc[(data["time"] == 2) & (data["id"] % 4 == 0), "y"] = np.nan
    result = quick(data)
    assert not any(row.matters for row in result._all_checks if "last visit" in row.check)
    assert "last visit" not in " ".join(failures(quick(data, missing=remedy(result, "last visit")))["check"])


def test_in_a_large_trial_gaps_that_ran_to_the_end_warn_with_the_right_slope(quick, trial):
    data = trial(3000)
    result, informed = quick(data, chains=2, draws=1200), quick(data, dropped_at="left")
    right, se = value(informed, "time"), value(informed, "time", "se")
    assert value(result, "time") < right - se
    move = (right - value(result, "time")) / se
    assert finding(result, "ran to the end")["moves"] == pytest.approx(move, abs=0.6)
    mended = quick(data, missing=remedy(result, "ran to the end"))
    assert value(mended, "time") == pytest.approx(right, abs=0.6 * se)


def test_a_single_gap_draws_a_note_and_leaves_the_slope_alone(quick, trial):
    data = trial(60, cause="last", strength=0)  # which has no gaps
    without = quick(data, chains=4, draws=2000, thin=None)
    data.loc[(data["id"] == data.dropna().query("time == 2")["id"].iloc[0]) & (data["time"] == 1), "y"] = np.nan
    result = quick(data, chains=4, draws=2000, thin=None)
    assert result.converged and "With only one gap" in str(result.summary())
    assert value(result, "time") == pytest.approx(value(without, "time"), abs=0.2 * value(without, "time", "se"))


def test_a_bend_is_named_and_its_move_is_that_of_the_refit(quick, trial):
    data = trial(150, bend=0.8)
    straight = quick(data)
    bend = finding(straight, "square")
    bent = quick(data, **bend["remedy"])
    assert value(bent, "I((time - 1) ** 2)") == pytest.approx(0.8, abs=0.25)
    move = abs(value(bent, "time") - value(straight, "time")) / value(straight, "time", "se")
    assert bend["moves"] == pytest.approx(move, abs=0.4)


def test_a_finding_that_moves_nothing_is_a_note(trial):
    data = trial(200, cause="last", strength=0)  # which has no gaps
    data.loc[(data["time"] == 0.5) & (data["id"] % 2 == 0), "y"] = np.nan
    data["y"] = data["y"].where(data["time"] < 2, data["complete"])  # so every missed visit is a gap
    with warnings.catch_warnings(action="error", category=AssumptionWarning):
        result = dropout.fit(data, "y ~ arm * time", subject="id", time="time", chains=2, draws=1000, seed=1)
    assert finding(result, "or time")["moves"] < 0.6
    assert "depends on the last outcome or time" in str(result.summary())


@pytest.mark.filterwarnings("ignore::nonignorable.ConvergenceWarning")
def test_many_faults_give_one_warning_and_the_remedies_come_to_an_end(trial):
    data = trial(400, cause="last", strength=1.2, bend=0.8, errors="skewed")
    call = {"formula": "y ~ arm * time", "subject": "id", "time": "time", "chains": 1, "draws": 600, "thin": 1}
    with pytest.warns(AssumptionWarning, match=r"moves .* standard errors\. To repair it: fit\.update\(") as caught:
        result = dropout.fit(data, **call, seed=1)
    assert sum(each.category is AssumptionWarning for each in caught) == 1
    with warnings.catch_warnings(action="error", category=AssumptionWarning):
        result.uncorrected()

    for _ in range(6):
        remedies = result.check()["remedy"].dropna()
        if remedies.empty:
            break
        changes = remedies.iloc[0]
        assert any(call.get(name) != new for name, new in changes.items())
        call |= changes
        result = result.update(**changes, check=False)
    assert remedies.empty
    assert value(result, "time") == pytest.approx(-1, abs=2.5 * value(result, "time", "se"))


def test_the_last_outcome_comes_with_the_terms_that_the_arms_differ_by(quick, trial):
    data = trial(600, cause="last", strength=1.2)
    wrong = quick(data)
    mended = quick(data, missing=remedy(wrong, "last outcome"), draws=1000)
    right = complete_slope(data[data["arm"] == 0])
    assert value(wrong, "time") > right + 0.15
    assert value(mended, "time") == pytest.approx(right, abs=0.15)


def test_the_last_visit_is_given_its_own_terms_only_once(quick, trial):
    data = trial(300)
    data.loc[(data["time"] == 2) & (data["id"] % 4 == 0), "y"] = np.nan
    mended = quick(data, missing=remedy(quick(data, missing="b1"), "last visit"))
    assert not mended.check()["check"].str.contains("last visit|to the end").any()


def test_skewed_errors_shift_the_median_and_say_so(quick, trial):
    data = trial(400, errors="skewed")
    median = quick(data)
    skewed = finding(median, "skewed")
    assert "too high" in skewed["advice"]
    assert value(quick(data, **skewed["remedy"]), "Intercept") < value(median, "Intercept") - 0.05
    mean = quick(data, quantiles="mean")
    assert value(mean, "Intercept") == pytest.approx(data.query("arm == 0 and time == 0")["y"].mean(), abs=0.1)


def test_a_posterior_that_is_too_narrow_is_named(quick, trial):
    data = trial(300, treated=0.15, strength=0)
    data["y"] += data["arm"] * data["time"] * np.random.default_rng(2).normal(0, 3, 300).repeat(5)
    narrow = quick(data, missing=None, chains=2, draws=1500, thin=None)
    assert finding(narrow, "wide enough")["remedy"] == {"se": "sandwich"}
    assert value(quick(data, missing=None, se="sandwich"), "arm:time", "se") == pytest.approx(
        (10 / 45) ** 0.5, rel=0.25
    )


@pytest.mark.parametrize("added", ["50 * time", "1e6 * arm", "300 * sin(id)"])
def test_the_priors_follow_neither_the_trend_nor_the_spread_between_subjects(quick, trial, added):
    data, options = trial(80), {"missing": None, "draws": 1500}
    plain, moved = quick(data, **options), quick(data.assign(y=data["y"] + data.eval(added)), **options)
    for term, column in [("var(time)", "estimate"), ("time", "se"), ("scale", "estimate")]:
        assert value(moved, term, column) == pytest.approx(value(plain, term, column), rel=0.15)


@pytest.mark.filterwarnings("ignore::nonignorable.ConvergenceWarning")
@pytest.mark.parametrize("wild", [999, 999999999])
def test_an_outlier_is_named_and_the_missed_visits_are_not_blamed(quick, trial, wild):
    data = trial(80, wild=wild)
    with pytest.warns(AssumptionWarning, match=rf"for subject {data['id'][data['y'] == wild].item()} at time"):
        result = dropout.fit(data, "y ~ time", subject="id", time="time", chains=1, draws=200, seed=1)
    assert "Simplify missing" not in str(result.summary())
    assert "outlier" in result.check()["advice"][0]
    mended = quick(data.replace({"y": {wild: np.nan}}))
    assert value(mended, "scale") == pytest.approx(0.6 * 0.4, rel=0.2)


def test_an_outcome_that_is_mostly_at_a_floor_has_a_scale(quick, trial):
    data = trial(80)
    assert np.isfinite(quick(data.assign(y=data["y"].clip(lower=11)), draws=40).tidy()["se"]).all()


def test_quantiles_have_streams_of_their_own(quick, trial):
    draws = quick(trial(60), quantiles=[0.49, 0.5], missing=None, draws=3000).posterior["outcome"][0, :, :, 2]
    assert abs(np.corrcoef(draws.T)[0, 1]) < 0.1


@pytest.mark.parametrize(
    ("formula", "slope", "note"),
    [
        ("y ~ sqrt(time) * arm", "sqrt(time)", "as in the formula"),
        ("y ~ `root t` * arm", "root t", "as in the formula"),
        ("y ~ C(time)", "time", "on plain time"),
        ("y ~ time + I(time**2)", "time", "conditional on the random effects"),
    ],
)
def test_the_random_slope_follows_the_formula_and_says_so(quick, trial, formula, slope, note):
    data = trial(40)
    result = quick(data.assign(**{"root t": data["time"] ** 0.5}), formula, draws=20)
    assert list(result.random_effects[0.5]) == ["Intercept", slope]
    assert note in str(result.summary())


def test_an_offset_is_taken_from_the_outcome(quick, trial):
    data = trial(40).assign(known=lambda frame: np.sin(frame.index))
    result = quick(data.assign(y=data["y"] + 100 * data["known"]), "y ~ time + offset(100 * known)")
    assert value(result, "scale") < 0.4
    assert np.diff(result.predict(pd.DataFrame({"time": 0, "known": [0, 1]}))[0.5]) == pytest.approx(100)


def test_chains_too_short_for_the_score_tests_say_so_and_the_remedy_brings_the_tests_back(quick, trial):
    short = quick(trial(60), chains=1, draws=200, check=False)
    rows = short.check().set_index("check")
    (skipped,) = rows.index[rows.index.str.contains("long enough")]
    assert not rows.loc[skipped, "passed"] and not rows.index.str.contains("square of time").any()

    with warnings.catch_warnings(action="ignore"):
        longer = short.update(**rows.loc[skipped, "remedy"]).check()["check"]
    assert longer.str.contains("square of time").any() and skipped not in set(longer)
