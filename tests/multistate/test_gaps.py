"""Between the waves of a survey, intervals hold all that the data leave open, and little more."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

from nonignorable import multistate
from nonignorable.multistate.maths import direct, gaps
from nonignorable.multistate.paper.ordinary import Survey
from tests.multistate.test_direct import fit

pytestmark = pytest.mark.filterwarnings("error::nonignorable.AssumptionWarning")
CELLS = pd.DataFrame({"time": [0, 0, 0, 1, 1, 1], "state": [0, 1, 2] * 2, "n": [600, 300, 100, 300, 500, 200]})


def children(rng, off_schedule=0.0):
    """Yearly waves, between which the true curve bends sharply."""
    age = np.where(rng.random(2400) < off_schedule, rng.uniform(6, 11, 2400), rng.integers(6, 12, 2400))
    return pd.DataFrame({"time": age, "state": 1 * (rng.random(2400) < expit(2.3 * (age - 6.45)))})


@pytest.mark.parametrize(("method", "off_schedule"), [("direct", 0), ("direct", 0.03), ("product", 0)])
def test_intervals_cover_between_yearly_waves(method, off_schedule):
    rng, times = np.random.default_rng(1), np.array([7, 7.25, 7.5, 7.75])
    options = {"states": [0, 1], "cluster": None, "method": method, "check": False}
    tables = [fit(children(rng, off_schedule), **options).intervals(times, n_boot=50, seed=1) for _ in range(12)]
    table = pd.concat(tables).query("state == 1")
    table["truth"] = expit(2.3 * (table["time"] - 6.45))
    assert table.eval("lower <= truth <= upper").groupby(table["time"]).mean().min() > 0.8
    width = table.eval("upper - lower").groupby(table["time"]).mean()
    assert 2 * width[7] < width[7.5] < 0.35


def test_the_limits_are_wilsons_at_the_waves_and_a_middle_state_may_be_higher_than_at_either():
    table = fit(CELLS, cluster=None, counts="n").tidy(times=0.5, n_boot=3000).set_index("state")

    def wilson(k):
        return stats.binomtest(k, 1000).proportion_ci(method="wilson")

    np.testing.assert_allclose(
        table.loc[0, ["lower", "upper"]].tolist(), [wilson(300).low, wilson(600).high], atol=2e-3
    )
    np.testing.assert_allclose(
        table.loc[2, ["lower", "upper"]].tolist(), [wilson(100).low, wilson(200).high], atol=2e-3
    )
    # From 0.4 - 0.2 to 0.7 - 0.1, each with the error of a difference between two independent shares.
    np.testing.assert_allclose(table.loc[1, ["lower", "upper"]].tolist(), [0.2 - 0.039, 0.6 + 0.034], atol=5e-3)
    np.testing.assert_allclose(table["se"], table.eval("upper - lower") / 3.92, rtol=1e-3)


def test_the_extremes_hold_whenever_in_the_gap_units_move():
    rng, includes = np.random.default_rng(1), direct.includes(np.array([-1, 0, 1, 1]))
    first = rng.exponential(size=500)
    second, branch = first + rng.exponential(size=500), rng.integers(2, 4, 500)
    times = np.linspace(0.5, 2, 30)[:, None]
    p = np.eye(4)[np.where(second < times, branch, first < times)].mean(axis=1)
    least, most = gaps.extremes(p[0], p[-1], includes)
    assert ((least - 1e-12 <= p) & (p <= most + 1e-12)).all()


@pytest.mark.parametrize("simultaneous", [False, True])
def test_groups_that_differ_at_both_waves_need_not_differ_between_them(simultaneous):
    ahead = CELLS.assign(group=1, n=[500, 350, 150, 200, 550, 250])
    result = fit(pd.concat([CELLS.assign(group=0), ahead]), cluster=None, counts="n", covariate="group")
    table = result.differences([0, 0.5, 1], simultaneous=simultaneous, n_boot=200, seed=1).query("state == 0")
    assert (table["p"] < 0.05).tolist() == [True, False, True]
    assert -0.27 < table["lower"].iloc[1] < -0.2 and 0.4 < table["upper"].iloc[1] < 0.47


def test_the_regressions_predictions_widen_too():
    data = children(np.random.default_rng(1)).eval("x = index % 2")
    result = multistate.regress(data, "x", time="time", state="state", states=[0, 1])
    table = result.predictions(pd.DataFrame({"time": [7, 7.5, 8], "x": 0}), scale="response")
    assert (table["lower"][1], table["upper"][1]) == (table["lower"][0], table["upper"][2])


@pytest.mark.parametrize("state", [0, 1])
def test_one_straggler_hardly_changes_the_regressions_limits_in_its_gap(state):
    def limits(data):
        result = multistate.regress(data, "x", time="time", state="state", states=[0, 1])
        return result.predictions(pd.DataFrame({"time": [6.5], "x": 0}), scale="response")[["lower", "upper"]]

    waves = children(np.random.default_rng(1)).query("time < 9").eval("x = index % 2")
    straggler = pd.DataFrame({"time": [6.5], "state": state, "x": 0})
    np.testing.assert_allclose(limits(pd.concat([waves, straggler])), limits(waves), atol=0.01)


def test_a_band_narrows_at_every_wave():
    ax = fit(children(np.random.default_rng(1)).query("time < 10"), states=[0, 1], cluster=None).plot(n_boot=20)
    assert {6, 7, 8, 9} <= set(ax.lines[0].get_xdata())


@pytest.mark.parametrize("ages", ["uniform", "by unit"])
def test_ages_that_fill_their_range_have_no_gap(ages):
    for seed in range(10):
        assert len(fit(Survey(ages=ages).frame(np.random.default_rng(seed)), check=False)._fitted.units.gaps) == 0
