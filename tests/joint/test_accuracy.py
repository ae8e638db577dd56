"""The AUC, the Brier score and calibration, against lifelines, brute force and the jackknife."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lifelines import AalenJohansenFitter, CoxPHFitter, KaplanMeierFitter
from matplotlib.figure import Figure

from nonignorable import AssumptionWarning, DataError, joint
from nonignorable.joint.fitting import estimation
from nonignorable.joint.maths.censoring import Window
from nonignorable.joint.paper import landmarks, trials
from tests.joint.helpers import cohort, fit

DATA = cohort(n=150)


@pytest.fixture(scope="module")
def result():
    return fit(DATA)


def sample(seed, n=200):
    rng = np.random.default_rng(seed)
    risk = rng.normal(size=n).round(1)
    life, limit = rng.exponential(np.exp(-risk)), rng.exponential(1.5, n)
    return risk, np.minimum(life, limit), life < limit, (life < limit) & (rng.random(n) < 0.7)


@given(st.integers(0, 10**6))
def test_with_ties_the_weighted_risk_is_kaplan_meiers(seed):
    _, end, event, _ = sample(seed, 40)
    end = np.ceil(4 * end) / 4
    window = Window(end, event, event, 0.5)
    assert window.weight.mean() == pytest.approx(1)
    assert window.mean(window.case)[0] == pytest.approx(1 - KaplanMeierFitter().fit(end, event).predict(0.5))


def test_a_causes_risk_is_aalen_johansens():
    _, end, event, case = sample(1)
    window, wanted = Window(end, event, case, 1.0), AalenJohansenFitter().fit(end, 2 * event - case, 1)
    value, se = window.mean(window.case)
    assert value == pytest.approx(wanted.cumulative_density_.loc[:1.0].iloc[-1].item())
    assert se == pytest.approx(wanted.variance_.loc[:1.0].iloc[-1] ** 0.5, rel=0.02)


def selective(n=400):
    """The subjects at high risk are also lost sooner."""
    rng = np.random.default_rng(2)
    risk = rng.normal(size=n)
    life, limit = rng.exponential(np.exp(-risk)), rng.exponential(2 * np.exp(-0.7 * risk))
    return risk, np.minimum(life, limit), life < limit, life < limit


def test_the_weights_are_those_of_lifelines_cox_model():
    risk, end, event, case = selective()
    lost = pd.DataFrame({"risk": risk, "end": np.minimum(end, 1), "lost": ~event & (end < 1)})
    peer = CoxPHFitter(penalizer=1 / len(lost)).fit(lost, "end", "lost")
    hazard = peer.baseline_cumulative_hazard_.loc[lost["end"]].to_numpy()[:, 0] * peer.predict_partial_hazard(lost)
    window = Window(end, event, case, 1.0, risk[:, None])
    np.testing.assert_allclose(window.weight, np.exp(hazard) * ~lost["lost"], rtol=0.01)


@pytest.mark.parametrize("adjusted", [False, True])
def test_the_standard_errors_are_the_jackknifes(adjusted):
    risk, *arrays = selective(200) if adjusted else sample(2)

    def scores(kept):
        window = Window(*(each[kept] for each in arrays), 1.0, risk[kept, None] if adjusted else None)
        return window.auc(risk[kept]), window.mean((window.case - 1 / (1 + np.exp(-risk[kept]))) ** 2)

    without = np.array([scores(kept) for kept in ~np.eye(200, dtype=bool)])[..., 0]
    np.testing.assert_allclose(
        np.array(scores(slice(None)))[:, 1], without.std(axis=0) * 199**0.5, rtol=0.1 if adjusted else 0.03
    )


def test_the_scores_against_every_pair_of_public_forecasts(result):
    seen = DATA.query("duration > 16 and time <= 16")
    people, risk = seen.groupby("id").first(), 1 - result.predict_survival(seen, 35, alive_at=16)["survival"].to_numpy()
    case, control = people.eval("duration <= 35 and event == 1").to_numpy(), (people["duration"] > 35).to_numpy()
    known = np.column_stack([people["z1"], seen.groupby("id")["marker"].last()])
    died = people["event"].to_numpy() == 1
    weight = Window(people["duration"].to_numpy(), died, died, 35, known).weight
    pairs = np.outer(weight[case], weight[control])
    found = result.accuracy(landmark=16, horizon=35).iloc[0]
    assert (found["at_risk"], found["events"]) == (len(people), case.sum())
    assert found["auc"] == pytest.approx(np.average(risk[case, None] > risk[control], weights=pairs))
    assert found["brier"] == pytest.approx(np.average((case - risk) ** 2, weights=weight))
    groups = result.calibration(16, 35, groups=3)
    assert np.average(groups["predicted"], weights=groups["at_risk"]) == pytest.approx(risk.mean())
    assert groups.eval("lower < predicted < upper").all()


def followed(limit):
    """A flat marker, and censoring at ``limit(z1, first reading, a unit exponential)``."""
    rng, n = np.random.default_rng(0), 3000
    z1, level = rng.integers(2, size=n), rng.normal(size=n)
    life = rng.exponential(size=n) / (0.06 * np.exp(0.5 * level + 1.3 * z1))
    marker = level[:, None] + 0.5 * rng.normal(size=(n, 2))
    end = np.minimum(life, np.minimum(limit(z1, marker[:, 0], rng.exponential(size=n)), 8))
    who, visit = np.nonzero(np.array([0, 2]) < end[:, None])
    columns = {"z1": z1[who], "duration": end[who], "event": (end == life)[who]}
    data = pd.DataFrame({"id": who, "time": 2.0 * visit, "marker": marker[who, visit], **columns})
    return fit(data, "marker ~ 1", link="hazards", se=None, check=False)


@pytest.mark.parametrize("rate", [lambda z1, _: 0.35 - 0.33 * z1, lambda _, reading: 0.1 * np.exp(-0.8 * reading)])
def test_censoring_may_depend_on_a_covariate_or_on_the_last_reading(rate):
    whole = followed(lambda z1, reading, luck: 8).accuracy(0, 5).iloc[0]
    result = followed(lambda z1, reading, luck: luck / rate(z1, reading))
    found = result.accuracy(0, 5).iloc[0]
    assert found["auc"] == pytest.approx(whole["auc"], abs=0.02)
    assert found["brier"] == pytest.approx(whole["brier"], abs=0.01)
    assert result.calibration(0, 5).eval("abs(predicted - observed) < 0.07").all()


def test_a_group_that_is_wholly_censored_warns_and_an_earlier_horizon_does_not():
    result = followed(lambda z1, reading, luck: np.where(z1, 8, 2 + luck % 1))
    with pytest.warns(AssumptionWarning, match="Choose an earlier horizon"):
        result.accuracy(0, 5)
    with warnings.catch_warnings(action="error"):
        result.accuracy(0, 2)


def test_cross_validation_exposes_an_overfitted_model_for_any_n_jobs():
    noise = np.random.default_rng(1).normal(size=(20, 151))[:, DATA["id"]]
    columns = {f"x{k}": values for k, values in enumerate(noise)}
    overfitted = fit(DATA.assign(**columns), covariates=" + ".join(columns))
    one, two = (overfitted.accuracy(8, 35, folds=3, seed=1, n_jobs=jobs) for jobs in (1, 2))
    assert one.equals(two)
    assert one["auc"][0] < overfitted.accuracy(8, 35)["auc"][0] - 0.03


def test_bad_requests_are_named(result):
    with pytest.raises(ValueError, match="a time, not a gap"):
        result.accuracy(20, 10)
    with pytest.raises(ValueError, match="no later than the end of follow-up"):
        result.accuracy(20, 1000)
    with pytest.raises(DataError, match="Widen the window"):
        result.accuracy(0, 0.001)
    with pytest.raises(ValueError, match="folds must be a whole number from 2"):
        result.accuracy(8, 35, folds=1)
    with pytest.raises(ValueError, match="cause='death' is not an option"):
        result.accuracy(8, 35, cause="death")


def test_several_times_give_each_landmark_with_each_later_horizon_from_one_set_of_refits(monkeypatch):
    result, refits = fit(DATA, check=False), []
    estimate = estimation.estimate
    monkeypatch.setattr(estimation, "estimate", lambda analysis: refits.append(1) or estimate(analysis))
    table = result.accuracy([30, 16], [45, 30], folds=3, seed=1)
    assert len(refits) == 3
    assert table[["landmark", "horizon"]].to_numpy().tolist() == [[16, 30], [16, 45], [30, 45]]
    singly = [result.accuracy(row.landmark, row.horizon, folds=3, seed=1) for row in table.itertuples()]
    pd.testing.assert_frame_equal(table.iloc[:, 2:], pd.concat(singly, ignore_index=True))
    assert list(result.accuracy([16], 30)) == list(table)


@pytest.mark.parametrize(("landmark", "horizon"), [([16, 45], [30, 45]), ([16, 24], [10, 45])])
def test_a_time_that_is_in_no_pair_is_refused(landmark, horizon):
    with pytest.raises(ValueError, match="must come after the landmark"):
        fit(DATA, check=False).accuracy(landmark, horizon)


def test_the_plot_draws_the_table_by_horizon_or_by_window():
    result = fit(DATA, check=False)

    def drawn(*times, **options):
        ax = result.plot_accuracy(*times, ax=Figure().subplots(), **options)
        return {bars.get_label(): bars.lines[0].get_ydata().tolist() for bars in ax.containers}

    auc = result.accuracy([8, 16], [32, 40]).set_index(["landmark", "horizon"])["auc"]
    assert drawn([8, 16], [32, 40]) == {"by 32": auc[:, 32].tolist(), "by 40": auc[:, 40].tolist()}
    assert drawn([8, 16], window=24, label="ours") == {"ours, within the next 24": [auc[8, 32], auc[16, 40]]}
    assert drawn(8, [32, 40]) == {"from 8": auc[8].tolist()}
    with pytest.raises(ValueError, match="either horizon"):
        drawn([8, 16], 40, window=24)


def test_the_true_auc_of_the_study_is_that_of_a_large_trial():
    data = trials.trial(np.random.default_rng(1), 4000, lost=1e9)
    result = joint.fit(data, "y ~ t", covariates="arm", se=None, check=False, **trials.COLUMNS)
    row = result.accuracy(2, 5, level=0.99).iloc[0]
    assert row["auc_lower"] < landmarks.true_auc(2, 5) < row["auc_upper"]
