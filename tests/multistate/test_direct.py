"""The direct curves, their intervals and test, and the differences between groups."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import isotonic_regression

import nonignorable
from nonignorable import multistate
from nonignorable.multistate.maths import direct, occupation, scores
from nonignorable.multistate.paper.ordinary import Survey
from tests.multistate.test_mathematics import random_problem, seeds

pytestmark = pytest.mark.filterwarnings("error::nonignorable.AssumptionWarning")
SURVEY = Survey(n=300, effect=0.4)
DATA, TIMES = SURVEY.frame(np.random.default_rng(1)), np.array([40.0, 60.0])


def fit(data=DATA, **options):
    call = {"time": "time", "state": "state", "cluster": "cluster", "states": [0, 1, 2], "method": "direct"}
    return multistate.fit(data, **{**call, **options})


@pytest.mark.parametrize("at", [None, 0.5])
def test_a_chain_follows_the_formulas(at):
    result = fit(covariate="noise", covariate_bandwidth=0.7)
    w = (
        1
        / DATA.groupby("cluster")["time"].transform("size")
        * (1 if at is None else stats.norm.pdf(DATA["noise"], at, 0.7))
    )
    mass = w.groupby(DATA["time"]).sum()
    kernel = stats.norm.pdf(TIMES[:, None], mass.index.to_numpy(), result.bandwidth) * mass.to_numpy()
    stairs = [
        isotonic_regression((w * (DATA["state"] >= k)).groupby(DATA["time"]).sum() / mass, weights=mass).x
        for k in range(4)
    ]
    np.testing.assert_allclose(
        result.occupation(TIMES, at=at),
        -np.diff(kernel @ np.transpose(stairs)) / kernel.sum(axis=1)[:, None],
        atol=2e-4,
    )


@given(seeds, st.floats(1e-3, 10))
def test_any_tree_gives_probabilities_that_only_move_forward(seed, b):
    time, state, v, w, parent = random_problem(seed)
    points, point = np.unique(time, return_inverse=True)
    table = occupation.tally(point, state, v, w, len(points), len(parent))[:-1]
    p = direct.estimate(points, table, parent, b, 101, np.linspace(points[0], points[-1], 50))
    assert (p >= 0).all()
    np.testing.assert_allclose(p.sum(axis=1), 1, atol=1e-9)
    assert (np.diff(p @ direct.includes(parent), axis=0) >= -1e-9).all()


def test_branches_that_overtake_their_parent_are_held_back_and_then_catch_up():
    entered = np.array([[1, 0.2, 0.1, 0.05], [1, 0.5, 0.4, 0.45], [1, 0.9, 0.4, 0.45]])
    expected = [[0.8, 0.05, 0.1, 0.05], [0.5, 0, 0.25, 0.25], [0.1, 0.05, 0.4, 0.45]]
    np.testing.assert_allclose(direct.difference(entered, np.array([-1, 0, 1, 1])), expected, atol=1e-12)


def test_a_tree_finds_its_truth():
    survey = Survey(n=5000, branches=True, informative=1)
    result = fit(survey.frame(np.random.default_rng(1)), states=survey.states)
    np.testing.assert_allclose(result.occupation(TIMES), survey.truth(TIMES), atol=0.03)


def test_independent_units_in_separate_waves_get_wilsons_interval():
    cells = pd.DataFrame({"time": [0, 0, 1, 1], "state": [0, 1, 0, 1], "n": [380, 20, 200, 200]})
    table = fit(cells, states=[0, 1], cluster=None, counts="n", bandwidth=0.01).intervals([0, 1], n_boot=4000, seed=1)
    expected = [tuple(stats.binomtest(k, 400).proportion_ci(method="wilson")) for k in cells["n"]]
    np.testing.assert_allclose(table[["lower", "upper"]], expected, atol=2e-3)


@pytest.mark.parametrize("of", ["occupation", "entry", "exit"])
def test_intervals_hold_their_estimate_for_any_threads_and_order_of_times(of):
    result = fit(covariate="group")
    table = result.intervals(TIMES, at=1, of=of, n_boot=120, seed=3)
    reverse = result.intervals(TIMES[::-1], at=1, of=of, n_boot=120, seed=3, n_jobs=2)
    pd.testing.assert_frame_equal(table, reverse.sort_values(["time", "state"], ignore_index=True))
    np.testing.assert_array_equal(table["estimate"], np.ravel(getattr(result, of)(TIMES, at=1)))
    assert table.eval("0 <= lower <= estimate <= upper <= 1").all()
    assert (table["lower"] == table["upper"]).sum() == (0 if of == "occupation" else len(TIMES))


def test_units_and_origin_of_time_do_not_matter():
    def numbers(result, times):
        tables = result.intervals(times, n_boot=20, seed=1), result.differences(times, n_boot=20, seed=1)
        tests = result.test(n_boot=20, seed=1), result.test_cluster_size()
        return np.concatenate([np.ravel(each) for each in (*(table.iloc[:, 1:] for table in tables), *tests)])

    moved = fit(DATA.eval("time = 365.25 * time + 1990"), covariate="group")
    np.testing.assert_allclose(numbers(moved, 365.25 * TIMES + 1990), numbers(fit(covariate="group"), TIMES), atol=1e-5)


def test_the_test_finds_an_effect_of_a_cluster_or_a_unit_and_not_an_idle_covariate():
    coin = np.random.default_rng(1).random(len(DATA))
    data = DATA.assign(
        unit=coin + 0.3 * DATA["state"], idle=coin + DATA["time"] / 50, three=(DATA["cluster"] // 100).astype(str)
    )
    p = {
        name: fit(data, covariate=name).test(n_boot=199, seed=1)["p"]
        for name in ["group", "unit", "three", "noise", "idle"]
    }
    assert p["group"][0] == p["unit"][0] == p["three"][0] == 0.005
    assert min(p["noise"].min(), p["idle"].min()) > 0.01


def test_groups_that_differ_only_in_age_do_not_mislead_the_test():
    rng, survey = np.random.default_rng(1), Survey(n=100, ages="normal", older=15, size=5)
    p = [fit(survey.frame(rng), covariate="group").test(n_boot=39, seed=seed)["p"][0] for seed in range(60)]
    assert stats.kstest(p, "uniform").pvalue > 0.01


@given(seeds)
def test_the_parts_of_the_score_statistic_add_up_to_hotellings(seed):
    terms = np.random.default_rng(seed).normal(0.2, 1, (3, 25))
    t2 = 25 * terms.mean(axis=1) @ np.linalg.solve(np.cov(terms), terms.mean(axis=1))
    statistic = scores.parts(terms).sum()
    assert statistic == pytest.approx(25 * t2 / (24 + t2), rel=1e-6)
    with_repeats = np.vstack([terms, terms[0] - terms[1], 0 * terms[0]])
    assert scores.parts(with_repeats).sum() == pytest.approx(statistic, rel=1e-4)


def test_cluster_size_is_found_informative_only_when_it_is_and_not_through_age():
    informative = fit(Survey(informative=1).frame(np.random.default_rng(1))).test_cluster_size()
    assert (informative["p"] < 1e-4).all()
    assert (informative["estimate"][1:] < 0).all()
    rng, p = np.random.default_rng(1), []
    for _ in range(40):
        data = Survey().frame(rng)
        p.append(fit(data[rng.random(len(data)) < 1.1 - data["time"] / 120]).test_cluster_size()["p"].iloc[0])
    assert stats.kstest(p, "uniform").pvalue > 0.01


@pytest.mark.parametrize("method", ["direct", "product"])
def test_differences_are_first_less_second_and_their_p_agrees_with_their_limits(method):
    result, times = (
        fit(Survey(n=1000, effect=0.2).frame(np.random.default_rng(1)), covariate="group", method=method),
        [30, 45, 60, 75],
    )
    pointwise, band = (
        result.differences(times, at=[1, 0], simultaneous=each, n_boot=399, seed=1) for each in (False, True)
    )
    assert list(band) == ["time", "state", "estimate", "lower", "upper", "failed", "p"]
    np.testing.assert_allclose(
        band["estimate"], np.ravel(result.occupation(times, at=1) - result.occupation(times, at=0))
    )
    for table in (pointwise, band):
        clear = (table["p"] - 0.05).abs() > 0.005
        assert ((table["p"] < 0.05) == (table["lower"] * table["upper"] > 0))[clear].all()
    assert (band.eval("upper - lower") / pointwise.eval("upper - lower")).between(1.25, 1.6).all()  # Bonferroni: 1.46
    np.testing.assert_allclose(result.differences(times, n_boot=399, seed=1)["lower"], -pointwise["upper"])


def test_a_difference_within_clusters_is_spared_their_variance():
    twins = pd.concat([DATA.assign(side="left"), DATA.assign(side="right")])
    result = fit(twins, covariate="side")
    paired = result.differences(TIMES, n_boot=50).eval("upper - lower").mean()
    assert paired < 0.5 * result.intervals(TIMES, at="left", n_boot=200, seed=1).eval("upper - lower").mean()


def test_tidy_has_a_regressions_columns_and_the_intervals_values():
    result = fit(covariate="group")
    table = result.tidy(times=TIMES, n_boot=50)
    assert [*table.columns[:7], table.columns[-1]] == [
        "part",
        "quantile",
        "term",
        "estimate",
        "se",
        "lower",
        "upper",
        "p",
    ]
    columns = ["time", "state", "estimate", "lower", "upper"]
    np.testing.assert_allclose(
        table[table["at"] == 1][columns], result.intervals(TIMES, at=1, n_boot=50, seed=0)[columns]
    )
    side_by_side = nonignorable.table({"Weighted": result, "Unweighted": result.uncorrected()})
    assert side_by_side.shape == (27, 2)
    assert side_by_side.index[-1].endswith("group = 1")
    assert "group = 1" in str(result.summary())


def test_plots_draw_the_raw_shares_and_the_differences():
    result = fit(covariate="group")
    ax = result.plot_fit(state=2, at=1, bands=1)
    chosen = DATA.query("group == 1")
    assert ax.lines[1].get_ydata()[0] == pytest.approx((chosen["state"] == 2).groupby(chosen["cluster"]).mean().mean())
    assert sum(int(text.get_text()) for text in ax.texts) == 150
    ax = result.plot_differences(state=0, times=TIMES, n_boot=20)
    np.testing.assert_allclose(
        ax.lines[0].get_ydata(), result.occupation(TIMES, at=0)[0] - result.occupation(TIMES, at=1)[0]
    )
    assert ax.get_title() == "group = 0 less group = 1"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(method="plain"), "not an option"),
        (lambda: fit().intervals(rule="paper"), "for the product integral"),
        (lambda: fit().differences(TIMES), "Name a covariate"),
        (lambda: fit(covariate="noise").differences(TIMES), "two different values"),
        (lambda: fit(covariate="group").differences(TIMES, at=[1, 1]), r"such as \[0, 1\]"),
        (lambda: fit(DATA.eval("late = time > 50"), covariate="late").differences(), "common times"),
        (lambda: fit(cluster=None).test_cluster_size(), "same size"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(ValueError, match=message):
        call()
