import numpy as np
import pandas as pd
import pytest
from lifelines import CoxTimeVaryingFitter

from nonignorable import visits
from nonignorable.visits.maths import intensity
from nonignorable.visits.paper import simulate


@pytest.fixture(scope="module")
def gaps():
    data = simulate.cohort(np.random.default_rng(3), n=60)
    following = data.groupby("id")["time"].shift(-1)
    return data.assign(stop=following.fillna(data["end"]), visit=following.notna())


def intervals(gaps):
    return intensity.intervals(*(gaps[name].to_numpy() for name in ["time", "stop", "visit", ["y", "z1"]]))


def test_the_visit_model_matches_lifelines(gaps):
    columns = gaps[["id", "time", "stop", "visit", "y", "z1"]]
    peer = CoxTimeVaryingFitter().fit(columns, id_col="id", start_col="time", stop_col="stop", event_col="visit")
    result = visits.fit(gaps, "y ~ 1", subject="id", time="time", end="end", intensity="last(y) + z1", se=None)
    np.testing.assert_allclose(result.tidy()["estimate"][1:], peer.params_, atol=1e-6)


def test_derivatives_away_from_the_solution(gaps):
    data, alpha = intervals(gaps), np.array([0.5, -1.0])
    m = np.random.default_rng(0).integers(3, size=len(gaps)).astype(float)
    _, score, information = intensity.partial_likelihood(data, m, alpha)
    for j, step in enumerate(1e-5 * np.eye(2)):
        up, down = (intensity.partial_likelihood(data, m, alpha + sign * step) for sign in (1, -1))
        assert (up[0] - down[0]) / 2e-5 == pytest.approx(score[j], rel=1e-6)
        assert (down[1] - up[1]) / 2e-5 == pytest.approx(information[j], rel=1e-6)


def test_counts_equal_repeated_subjects(gaps):
    counts = np.random.default_rng(1).integers(3, size=61)[gaps["id"]]
    copies = pd.concat([gaps[counts > k] for k in range(2)])
    expected = intensity.maximise(intervals(copies), np.ones(len(copies)), np.zeros(2))[0]
    alphas, v = intensity.reweigh(intervals(gaps), counts[None].astype(float), np.zeros(2))
    np.testing.assert_allclose(alphas[0], expected, atol=1e-7)
    assert np.average(np.log(v[0]), weights=counts[gaps["visit"]]) == pytest.approx(0, abs=1e-12)


def test_visits_may_be_marked_by_0_and_1():
    rng = np.random.default_rng(0)
    stop = rng.exponential(size=40)
    visit = rng.random(40) < 0.7
    h = rng.normal(size=(40, 2))
    by_flag, by_number = (intensity.intervals(np.zeros(40), stop, marks, h) for marks in (visit, visit.astype(int)))
    np.testing.assert_array_equal(by_number.leaves, by_flag.leaves)
    np.testing.assert_array_equal(by_number.h, by_flag.h)


def test_counts_that_empty_a_risk_set_leave_the_other_residuals_alone():
    start = np.array([0.0, 0, 2, 2])
    data = intensity.intervals(start, start + 1, np.array([True, False, True, False]), h=np.c_[[1.0, 0, 1, 0]])
    residuals = intensity.counted_residuals(data, m=np.array([0.0, 0, 1, 1]), alpha=np.zeros(1))
    np.testing.assert_allclose(residuals.ravel(), [0, 0, 0.25, 0.25])
