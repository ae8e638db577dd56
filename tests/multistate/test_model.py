import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nonignorable import DataError, multistate
from nonignorable.multistate.maths import occupation
from nonignorable.multistate.maths.bandwidth import plug_in
from nonignorable.multistate.paper import simulate
from tests.multistate.test_mathematics import by_the_formulas

pytestmark = pytest.mark.filterwarnings("ignore::nonignorable.AssumptionWarning")  # test_checks.py tests those
DATA = simulate.Design(n=60).frame(np.random.default_rng(2))
TIMES = np.array([0.5, 1.0, 2.0])


def fit(data=DATA, **options):
    return multistate.fit(
        data, **{"time": "time", "state": "state", "cluster": "cluster", "states": [1, 2, 3], **options}
    )


def assert_same(one, other, **at):
    np.testing.assert_allclose(one.occupation(TIMES, **at), other.occupation(TIMES, **at), atol=1e-6)


def test_the_case_by_hand():
    time, state = np.repeat([0, 1, 2], [4, 5, 2]), np.array([0, 0, 0, 1, 0, 0, 1, 1, 1, 0, 2])
    v, points = np.repeat([1 / 4, 1 / 4, 1, 1 / 2], [4, 4, 1, 2]), np.array([1.0, 2.0, 3.0])
    p = occupation.estimate(points, occupation.tally(time, state, v, v, 3, 3), np.array([-1, 0, 1]), 0.01, 3, points)
    np.testing.assert_allclose(p, [[3 / 4, 1 / 4, 0], [1 / 3, 2 / 3, 0], [1 / 3, 2 / 9, 4 / 9]])

    # In the limit of fine steps, dP = -P dN / Y with Y falling from 3/4 to 1/4 while N rises by 5/12.
    tiny = pd.DataFrame({"cluster": list("AAAABBBBCDD"), "time": time + 1, "state": state + 1})
    assert fit(tiny, bandwidth=0.2).occupation(2)[1].item() == pytest.approx(0.75 * (1 / 3) ** (5 / 6), abs=0.005)


@pytest.mark.parametrize("covariate", ["z3", "z4"])
def test_a_continuous_covariate_follows_the_formulas(covariate):
    result = fit(covariate=covariate)
    carriers = DATA.drop_duplicates("cluster") if covariate == "z3" else DATA
    assert result.covariate_bandwidth == pytest.approx(plug_in(carriers[covariate].to_numpy()))
    v = 1 / DATA.groupby("cluster")["time"].transform("size").to_numpy()
    w = v * np.exp(-0.5 * ((DATA[covariate].to_numpy() - 1.2) / result.covariate_bandwidth) ** 2)
    arrays = DATA["time"].to_numpy(), DATA["state"].to_numpy() - 1, v, w, [-1, 0, 1]
    grid, expected = by_the_formulas(*arrays, result.bandwidth)
    np.testing.assert_allclose(result.occupation(grid, at=1.2), expected, atol=5e-4)


def test_a_wide_covariate_kernel_gives_the_marginal_fit():
    result = fit(covariate="z4", covariate_bandwidth=1e6)
    np.testing.assert_allclose(result.occupation(TIMES, at=1), fit().occupation(TIMES), atol=1e-6)


@pytest.mark.parametrize("labels", [[0, 1], ["no", "yes"], [False, True]])
def test_a_level_is_the_fit_to_its_subsample(labels):
    result = fit(DATA.assign(group=np.array(labels)[DATA["z2"]]), covariate="group")
    np.testing.assert_allclose(result.entry(TIMES, at=labels[1]), fit(DATA.query("z2 == 1")).entry(TIMES), atol=1e-6)


def test_a_level_within_clusters_keeps_the_whole_clusters_weight_unless_it_is_a_subcluster():
    data = simulate.subclusters(np.random.default_rng(1))
    by_part = fit(data, covariate="fast", weighting="subcluster", subcluster="fast")
    np.testing.assert_allclose(by_part.occupation(TIMES, at=0), fit(data.query("fast == 0")).occupation(TIMES))
    kernel = fit(data, covariate="fast", bandwidth=0.3, covariate_bandwidth=0.01).occupation(TIMES, at=0)
    np.testing.assert_allclose(fit(data, covariate="fast", bandwidth=0.3).occupation(TIMES, at=0), kernel, atol=0.02)


def test_subcluster_weights_treat_each_part_as_a_cluster():
    data = simulate.subclusters(np.random.default_rng(1))
    assert_same(fit(data, weighting="subcluster", subcluster="fast"), fit(data.eval("cluster = 2 * cluster + fast")))
    assert "lack a level" in str(fit(data.query("cluster > 0 or fast == 0"), weighting="subcluster", subcluster="fast"))


def test_doubling_a_cluster_changes_only_the_unweighted_fit():
    doubled = fit(pd.concat([DATA, DATA.query("cluster < 20")]), bandwidth=0.3)
    assert_same(doubled, fit(bandwidth=0.3))
    assert (
        doubled.unweighted().occupation(TIMES) - fit(bandwidth=0.3).unweighted().occupation(TIMES)
    ).abs().max().max() > 0.01


def test_three_ways_to_have_no_weights():
    assert_same(fit(weighting="none"), fit(cluster=None))
    assert_same(fit(weighting="none", covariate="z4"), fit(covariate="z4").unweighted(), at=1)


@pytest.mark.parametrize("cluster", ["cluster", None])
def test_counts_stand_for_repeated_rows(cluster):
    table = DATA.assign(n=np.random.default_rng(1).integers(4, size=len(DATA)))
    counted = fit(table, counts="n", cluster=cluster, covariate="z3")
    repeated = fit(table.loc[table.index.repeat(table["n"])], cluster=cluster, covariate="z3")
    assert_same(counted, repeated, at=1)
    widths = [each.intervals(TIMES, n_boot=400, seed=1).eval("upper - lower").mean() for each in (counted, repeated)]
    assert widths[0] == pytest.approx(widths[1], rel=0.15)
    assert_same(fit(table.eval("n = 7 * n"), counts="n", bandwidth=0.3), fit(table, counts="n", bandwidth=0.3))


@settings(max_examples=6)
@given(st.sampled_from([1e-3, 12, 365.25]), st.sampled_from([-5, 0, 1990]), st.sampled_from(["z3", "z4"]))
def test_units_and_origins_do_not_matter(scale, shift, covariate):
    result = fit(covariate=covariate)
    moved = fit(DATA.assign(time=scale * DATA["time"] + shift, x=1e3 * DATA[covariate] + 1e6), covariate="x")
    np.testing.assert_allclose(
        moved.intervals(scale * TIMES + shift, at=1e6 + 1e3, n_boot=20, seed=1).iloc[:, 1:],
        result.intervals(TIMES, at=1, n_boot=20, seed=1).iloc[:, 1:],
        atol=1e-5,
    )
    np.testing.assert_allclose(moved.test(n_boot=20, seed=1), result.test(n_boot=20, seed=1), atol=1e-5)


@pytest.mark.parametrize("names", [["well", "ill", "<b>dead</b>"], ["I", "II", "III"], [30, 20, 10]])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_states_take_any_names(names, dtype):
    result = fit(DATA.assign(state=DATA["state"].map(dict(enumerate(names, 1))).astype(dtype)), states=names)
    assert list(result.occupation(1.0)) == names
    assert "<b>" not in result.summary()._repr_html_()
    assert_same(result, fit())


def test_a_tree_may_be_listed_in_any_order_and_times_come_back_as_given():
    assert_same(fit(states={2: 3, 3: [], 1: [2]}), fit())
    pd.testing.assert_frame_equal(fit().occupation([2, 1, 2]), fit().occupation([1, 2]).loc[[2, 1, 2]])


def test_a_later_change_to_the_frame_does_not_reach_the_fit():
    data = DATA.copy()
    result = fit(data, covariate="z4")
    data.loc[:, ["time", "z4"]] = 0.0
    assert_same(result, fit(covariate="z4"), at=1)


def test_an_outlying_time_gets_a_finer_grid():
    late = pd.concat([DATA, DATA.iloc[:1].assign(cluster=-1, time=300.0, state=3)])
    np.testing.assert_allclose(
        fit(late, bandwidth=0.3).occupation(TIMES), fit(bandwidth=0.3).occupation(TIMES), atol=0.02
    )


def test_a_state_that_nobody_reaches():
    with pytest.warns(UserWarning, match="Nobody reaches the state 4"):
        result = fit(states=[1, 2, 3, 4])
    assert (result.occupation()[4] == 0).all()
    assert result.entry()[4].isna().all()
    np.testing.assert_allclose(result.occupation(TIMES).iloc[:, :3], fit().occupation(TIMES))
    assert result.intervals(1, of="exit", n_boot=20, seed=1)["failed"].tolist() == [0, 0, 0, 20]


@pytest.mark.parametrize("state", [1, 2, 3])
def test_a_state_that_nobody_is_found_in(state, recwarn):
    p = fit(DATA[DATA["state"] != state]).occupation()
    np.testing.assert_allclose(p.sum(axis=1), 1)
    assert p[state].max() < 0.02
    assert len(recwarn) == (state == 3)


def test_outside_the_data_there_is_a_warning():
    result = fit(covariate="z4")
    with pytest.warns(UserWarning, match="outside the inspections"):
        np.testing.assert_allclose(result.occupation([-1, 99]), result.occupation().iloc[[0, -1]])
    with pytest.warns(UserWarning, match="outside the observed range of 'z4'"):
        assert np.isfinite(result.occupation(at=1e3)).all().all()


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"states": [1, 2]}, "state 3, which is not in states, for subjects"),
        ({"time": 4.0}, {}, "single inspection time"),
        ({"n": -1}, {"counts": "n"}, "negative or not a whole number"),
        ({"n": 0.5}, {"counts": "n"}, "negative or not a whole number"),
        ({"n": 0}, {"counts": "n"}, "adds up to 0"),
        ({"n": 10**9}, {"counts": "n"}, "20,000,000"),
        ({"x": 1.0}, {"covariate": "x"}, "'x' has only one value"),
        ({"x": np.arange(len(DATA)) == 0}, {"covariate": "x"}, "level 1 of 'x' has a single inspection time"),
        ({"x": DATA["cluster"].astype("category")}, {"covariate": "x"}, "60 levels"),
    ],
)
def test_bad_data(changes, options, message):
    with pytest.raises(DataError, match=message):
        fit(DATA.assign(**changes), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"states": {1: [2], 2: [3], 3: [2]}}, "cycle through 2, 3"),
        ({"states": [1, 2, 3, 1]}, "cycle through 1, 2, 3"),
        ({"states": {1: [2, 3], 2: [3]}}, "3 can be reached from both 1 and 2"),
        ({"states": {1: [2], 4: [3]}}, "nothing leads to 1, 4"),
        ({"states": [1]}, "from 2 to"),
        ({"states": "123"}, "must be a list"),
        ({"states": {1, 2, 3}}, "must be a list"),
        ({"states": [1, [2, 3]]}, "branches as a dict"),
        ({"weighting": "size"}, "not an option"),
        ({"weighting": "subcluster"}, "both or neither"),
        ({"subcluster": "z2"}, "both or neither"),
        ({"weighting": "subcluster", "subcluster": "z2", "cluster": None}, "need clusters"),
        ({"bandwidth": 0}, "positive number"),
        ({"covariate_bandwidth": 1}, "without a covariate"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)


@pytest.mark.parametrize(
    ("covariate", "call", "message"),
    [
        (None, lambda result: result.occupation(at=1), "needs a covariate"),
        (None, lambda result: result.test(), "no covariate"),
        (None, lambda result: result.occupation([1, np.nan]), "none missing"),
        (None, lambda result: result.intervals(level=95), "between 0 and 1"),
        (None, lambda result: result.intervals(n_boot=10**6), "fewer times"),
        (None, lambda result: result.plot(state=7), "no state 7"),
        ("z2", lambda result: result.occupation(at=2), "no level 2"),
        ("z4", lambda result: result.occupation(at=[1, 2]), "one finite number"),
    ],
)
def test_bad_requests(covariate, call, message):
    with pytest.raises(ValueError, match=message):
        call(fit(covariate=covariate))


def test_plots_draw_the_estimates():
    result = fit(covariate="z2")
    ax = result.plot(of="entry", state=3, times=TIMES, n_boot=20, seed=1)
    assert [line.get_label() for line in ax.lines] == ["z2 = 0", "z2 = 1"]
    np.testing.assert_allclose(ax.lines[1].get_ydata(), result.entry(TIMES, at=1)[3])
    assert len(ax.collections) == 2
    assert len(fit(covariate="z4").plot(state=2).lines) == 3
    sizes, excess = result.plot_cluster_size().collections[0].get_offsets().T
    assert np.corrcoef(np.log(sizes), excess)[0, 1] < -0.3  # large clusters progress slowly
