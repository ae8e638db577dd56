"""Imputation, the sweep, and trials as they are run."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from nonignorable import DataError, dropout
from nonignorable.dropout.maths import pooling

CONTRAST = {"where": "arm == 1", "compare": "arm", "time": 2}


@pytest.fixture(scope="module")
def data(trial):
    return trial(600, shift=2, errors="skewed").assign(site=lambda frame: frame["id"] % 3)


@pytest.fixture(scope="module")
def result(quick, data):
    return quick(data.dropna(), quantiles="mean")


def gone(data):
    return (data["time"] > data["time"].where(data["y"].notna()).groupby(data["id"]).transform("max")).to_numpy()


def test_imputing_keeps_what_was_seen_and_shifts_only_the_chosen_leavers(result, data):
    plain, shifted = result.impute(m=2), result.impute(m=2, delta=3, where="arm == 1 and site > 0")
    first = plain[plain["imputation"] == 1]
    np.testing.assert_array_equal(first[["id", "arm", "time", "site"]], data[["id", "arm", "time", "site"]])
    np.testing.assert_array_equal(first["y"].mask(first["imputed"]), data["y"])
    assert plain["y"].notna().all()
    chosen = gone(data) & (data["arm"] == 1) & (data["site"] > 0)
    np.testing.assert_allclose(shifted["y"] - plain["y"], np.tile(3 * chosen, 2), atol=1e-12)


def test_the_errors_have_the_datas_distribution_and_not_the_working_one(quick, trial):
    data = trial(200, errors="skewed", times=np.linspace(0, 2, 15), strength=0)
    drawn = quick(data, quantiles=0.9, draws=300).impute(m=100)
    gaps = drawn[drawn["imputed"] & ~np.tile(gone(data), 100)]
    errors = gaps["y"] - gaps.groupby(["id", "time"])["y"].transform("mean")
    assert stats.skew(errors) > 0.6
    assert errors.std() == pytest.approx(0.65, abs=0.1)


def test_jumping_to_reference_takes_away_the_effect_after_dropout(result, data):
    jump = (result.impute(40, where="arm == 1", reference={"arm": 0})["y"] - result.impute(40)["y"]).to_numpy()
    effect = result.comparisons(data, data.assign(arm=0))["estimate"]
    np.testing.assert_allclose(jump.reshape(40, -1).mean(axis=0), -effect * gone(data), atol=0.15)


def test_the_true_delta_recovers_the_complete_data(result, data):
    end = data[data["time"] == 2].groupby("arm")["complete"]
    for quantiles, complete in [("mean", end.mean()), (0.75, end.quantile(0.75))]:
        none, true = result.sweep([0, 2], **CONTRAST, quantiles=quantiles)["estimate"] - (complete[1] - complete[0])
        assert abs(true) < 0.3 < abs(none)


def test_the_sweep_is_rubins_rules_on_the_imputed_data(result):
    end = result.impute(20, 1.5, "arm == 1").query("time == 2").groupby(["imputation", "arm"])["y"]
    differences, variances = end.mean().unstack().diff(axis=1)[1], (end.sem() ** 2).unstack().sum(axis=1)
    swept = result.sweep([1.5], **CONTRAST, m=20)
    assert list(swept) == ["delta", "quantile", "estimate", "se", "lower", "upper", "p", "mcse"]
    assert swept["estimate"].item() == pytest.approx(differences.mean())
    assert swept["se"].item() ** 2 == pytest.approx(variances.mean() + 1.05 * differences.var())


def test_the_tipping_point_is_where_p_is_the_level(result):
    swept = result.sweep(np.arange(9), **CONTRAST)
    point = dropout.tipping_point(swept)["delta"].item()
    assert result.sweep(point, **CONTRAST)["p"].item() == pytest.approx(0.05, abs=0.005)
    assert dropout.tipping_point(swept[:2])["delta"].isna().all()
    assert dropout.plot_sweep(swept).lines[0].get_label() == f"mean, tips at {point:.3g}"


@settings(max_examples=10)
@given(st.lists(st.integers(-9, 9), min_size=5, max_size=5))
def test_a_medians_variance_is_that_of_all_resamples(values):
    resamples = np.array(values)[np.indices([5] * 5).reshape(5, -1)]
    assert pooling.centre(np.array([values], float), 0.5)[1].item() == pytest.approx(np.median(resamples, axis=0).var())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "arms == 1"}, "The columns are 'id', 'arm'"),
        ({"where": "arm"}, "neither true nor false"),
        ({"where": "arm = 1"}, "condition"),
        ({"where": "arm == 2"}, "Nobody with arm == 2"),
        ({"compare": "site"}, r"groups=\(reference, other\)"),
        ({"compare": "time"}, "varies or is missing"),
        ({"compare": "Arm"}, "Did you mean 'arm'"),
        ({"time": 3}, "scheduled time"),
        ({"delta": [np.nan]}, "outcome's units"),
        ({"m": 1}, "m must be"),
        ({"reference": {"site": 0}}, "formula has no column"),
        ({"reference": "placebo"}, "group that leavers join"),
    ],
)
def test_bad_options_are_named(result, options, message):
    with pytest.raises(ValueError, match=message):
        result.sweep(**{"delta": 1, "m": 2, **CONTRAST, **options})


def test_groups_are_chosen_in_order(result):
    forward, back = (result.sweep(compare="site", groups=groups, m=2)["estimate"] for groups in [(0, 2), ("2", "0")])
    assert forward.item() == -back.item()


def test_a_covariate_that_is_unknown_at_missed_visits_is_named(quick, trial):
    data = trial(40).assign(z=lambda frame: np.sin(frame.index))
    with pytest.raises(DataError, match="Imputing needs 'z'"):
        quick(data.dropna(), "log(y) ~ time + z", draws=20).impute(1)
    assert quick(data, "log(y) ~ time + z", draws=20).impute(1)["log(y)"].notna().all()


def test_a_window_counts_visits_that_are_off_schedule(quick, trial):
    data, schedule = trial(80).dropna(), [0, 0.5, 1, 1.5, 2]
    late = data.assign(time=data["time"] + np.random.default_rng(1).uniform(-0.2, 0.2, len(data)))
    with pytest.raises(DataError, match=r"Pass window=0\.2 "):
        quick(late, schedule=schedule)
    result = quick(late, schedule=schedule, window=0.2, missing="b1 + last(y)", draws=20)
    assert result.summary().facts["Visits"].startswith(quick(data, draws=20).summary().facts["Visits"])
    assert result.n_rows == len(data)
    assert sorted(set(result.impute(1)["time"])) == schedule


def test_a_visit_halfway_counts_for_the_visit_that_needs_it():
    weeks = {1: [0, 1, 2, 6], 2: [0, 2, 3], 3: [0, 1, 3, 4, 6], **dict.fromkeys(range(4, 20), (0, 1, 3, 6))}
    data = pd.Series(weeks, name="week").rename_axis("id").explode().astype(float).reset_index().assign(y=1.0)
    table = dropout.patterns(data, "y", subject="id", time="week", window=1)
    assert table["subjects"].to_dict() == {"OOOO": 18, "OOOD": 1}


@pytest.mark.parametrize(
    ("attended", "pattern"),
    [([0, 2], "OOD"), ([0, 2, 8], "OOO"), ([0, 2, 6], "OOO"), ([2, 6], "OOD"), ([0, 6], "OOD"), ([0, 2, 4], "OOD")],
)
@pytest.mark.parametrize("blank", [[], [1], [1, 3, 5, 7]])
def test_a_halfway_visit_follows_the_outcomes_so_far_and_ignores_blank_rows(attended, pattern, blank):
    data = pd.DataFrame({"id": 1, "week": attended + blank, "y": [1.0] * len(attended) + [np.nan] * len(blank)})
    two_subjects = pd.concat([data, data.assign(id=2)])
    table = dropout.patterns(two_subjects, "y", subject="id", time="week", schedule=[0, 4, 8], window=2)
    assert table["subjects"].to_dict() == {pattern: 2}


def test_the_baseline_can_be_a_covariate_when_some_miss_the_first_follow_up(quick, trial):
    data = trial(500)
    later = data.assign(base=data.groupby("id")["y"].transform("first")).query("time > 0")
    result = quick(later, "y ~ base + arm * time", quantiles="mean")
    counts = [fit.summary().facts["Visits"].split(", ")[1:3] for fit in (result, quick(data, draws=20))]
    assert counts[0] == counts[1]
    assert "no outcome at the first visit (0.5)" in str(result.summary())
    end = data[data["time"] == 2].groupby("arm")["complete"].mean()
    assert result.sweep(compare="arm")["estimate"].item() == pytest.approx(end[1] - end[0], abs=0.35)
    assert result.check()["passed"][1:].mean() > 0.7
    assert "starts after each subject's first outcome" in str(quick(later, missing="b1 + last(y)", draws=20).summary())


def test_patterns_by_arm(data):
    keys = {"subject": "id", "time": "time"}
    table = dropout.patterns(data, "y", **keys, by="arm")
    pd.testing.assert_frame_equal(table.loc[1], dropout.patterns(data[data["arm"] == 1], "y", **keys))
    labels = dropout.plot_patterns(data, "y", **keys, by="arm").get_yticklabels()
    assert [label.get_text() for label in labels] == ["arm = 0", "arm = 1"]
