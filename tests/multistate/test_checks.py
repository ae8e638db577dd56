"""Ordinary designs on which the fit must be right, or else say that it is not."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given

from nonignorable import AssumptionWarning
from nonignorable.multistate.fitting.moves import standard_errors
from nonignorable.multistate.maths.bandwidth import bridging, plug_in
from nonignorable.multistate.paper.ordinary import Survey
from nonignorable.studies._ordinary import watch
from tests.multistate.test_direct import DATA, TIMES, fit
from tests.multistate.test_mathematics import seeds

pytestmark = pytest.mark.filterwarnings("error::nonignorable.AssumptionWarning")


def waves(rng, off_schedule, blur):
    """Exponential stays of mean 4 in each state, so at time 5 the shares are Poisson's."""
    time = np.where(rng.random(1000) < off_schedule, rng.uniform(1, 10, 1000), rng.choice([2.0, 5.0], 1000))
    time += rng.normal(0, blur, 1000)
    return pd.DataFrame({"cluster": np.arange(1000) // 5, "time": time, "state": rng.poisson(time / 4).clip(max=2)})


@pytest.mark.parametrize("method", ["product", "direct"])
@pytest.mark.parametrize(("off_schedule", "blur"), [(0.05, 0), (0.01, 0), (0, 0), (0.05, 0.05)])
def test_survey_waves(method, off_schedule, blur):
    rng = np.random.default_rng(1)
    found = [fit(waves(rng, off_schedule, blur), method=method) for _ in range(20)]
    mean = np.mean([each.occupation([5 - 1e-9]).iloc[0] for each in found], axis=0)
    np.testing.assert_allclose(mean, np.exp(-1.25) * np.array([1, 1.25, np.exp(1.25) - 2.25]), atol=0.015)


def test_a_straggler_before_the_first_wave_is_not_carried_along():
    data = Survey(ages="waves", n=300).frame(np.random.default_rng(1))
    early = pd.concat([data, pd.DataFrame({"cluster": -1, "time": 5.0, "state": [1, 2]})])
    np.testing.assert_allclose(fit(early, method="product").occupation(TIMES), fit(data).occupation(TIMES), atol=0.015)


def test_nor_is_the_straggler_carried_along_with_a_bandwidth_of_the_users():
    data = Survey(ages="waves", n=300).frame(np.random.default_rng(1))
    early = pd.concat([data, pd.DataFrame({"cluster": -1, "time": 5.0, "state": [1, 2]})])
    by_rule = fit(early, method="product")
    given = by_rule.update(bandwidth=by_rule.bandwidth)
    np.testing.assert_allclose(given.occupation(TIMES), by_rule.occupation(TIMES))


def test_each_level_has_a_bandwidth_that_bridges_its_waves():
    data = waves(np.random.default_rng(1), 0.05, 0).eval("group = cluster % 2")
    alone = fit(data.query("group == 1"))
    np.testing.assert_allclose(fit(data, covariate="group").occupation([3, 5], at=1), alone.occupation([3, 5]))


@given(seeds)
def test_times_that_are_not_heaped_keep_the_plug_in_bandwidth(seed):
    rng = np.random.default_rng(seed)
    for time in (rng.random(60), rng.normal(size=300), rng.lognormal(size=2000), rng.normal(50, 11, 500).round()):
        assert bridging(*np.unique(time, return_counts=True), plug_in(time)) == plug_in(time)


def test_times_that_differ_only_by_rounding_are_one_time():
    data = Survey(ages="rounded").frame(np.random.default_rng(1))
    blurred = data.assign(time=data["time"] * (1 + 2e-16 * data["state"]))
    np.testing.assert_allclose(fit(blurred).occupation(TIMES), fit(data).occupation(TIMES), atol=1e-9)


def test_with_few_young_patients_the_default_warns_and_its_remedy_works():
    rng, survey = np.random.default_rng(1), Survey(ages="normal", size=20)
    samples, truth = [survey.frame(rng) for _ in range(40)], survey.truth(np.array([50.0]))[0]
    product, warned = zip(*(watch(lambda data=data: fit(data, method="product")) for data in samples), strict=True)
    errors = np.array([each.occupation([50]).iloc[0] - truth for each in product])
    assert np.mean(warned) > 0.5
    assert np.abs(errors[~np.array(warned)]).mean() < np.abs(errors[np.array(warned)]).mean()
    assert "fit.update(method='direct')" in str(product[warned.index(True)].summary())
    remedied = [fit(survey.frame(rng)).occupation([50]).iloc[0] for _ in range(150)]
    np.testing.assert_allclose(np.mean(remedied, axis=0), truth, atol=0.02)


def test_one_ill_young_patient_moves_only_the_product_integral_which_says_where():
    data = Survey(ages="normal", size=20, n=400).frame(np.random.default_rng(1))
    ill = pd.concat([data, pd.DataFrame({"cluster": -1, "time": 10.0, "state": [0, 2], "group": 1, "noise": 0.0})])
    np.testing.assert_allclose(fit(ill).occupation([50]), fit(data).occupation([50]), atol=0.01)
    with pytest.warns(AssumptionWarning, match="strays from the data"):
        result = fit(ill, method="product", covariate="noise")
    result.intervals([12, 50], at=0, n_boot=20)  # the fit has advised the direct curves, so this does not
    assert not result.check().set_index("check")["passed"].filter(like="start from several").item()


@pytest.mark.parametrize("covariate", [None, "group"])
def test_a_sound_design_seldom_warns(covariate):
    rng = np.random.default_rng(1)
    warned = [
        watch(lambda: fit(Survey(n=300).frame(rng), method="product", covariate=covariate))[1] for _ in range(100)
    ]
    assert np.mean(warned) <= 0.05


@pytest.mark.parametrize("method", ["product", "direct"])
def test_states_out_of_order_and_recovery_are_noticed(method):
    with pytest.warns(AssumptionWarning) as caught:
        fit(states=[2, 1, 0], method=method)
    assert "Check the order of states" in str(caught[0].message)
    healed = DATA.assign(state=DATA["state"].mask((DATA["state"] == 2) & (DATA["time"] > 80), 1))
    with pytest.warns(AssumptionWarning) as caught:
        fit(healed, method=method)
    assert "state 2 falls with time" in str(caught[0].message)
    assert fit(healed.assign(state=healed["state"].clip(upper=1)), states=[0, 1], method=method).converged


def test_the_papers_intervals_and_test_say_when_they_are_unreliable():
    with pytest.warns(AssumptionWarning, match="may cover too rarely"):
        fit(DATA.query("cluster < 60"), method="product").intervals(TIMES, n_boot=20)
    with pytest.warns(AssumptionWarning, match="times 6.0, few clusters"):
        fit(method="product").intervals([6, 50], n_boot=20)
    result = fit(Survey(n=1000, older=20).frame(np.random.default_rng(1)), method="product", covariate="group")
    with pytest.warns(AssumptionWarning, match="related to the time of inspection"):
        result.test(n_boot=20)


def test_the_checklist_faults_an_unweighted_fit_of_informative_sizes():
    result = fit(Survey(n=300, informative=1).frame(np.random.default_rng(1)))
    assert result.check()["passed"].all()
    naive = result.uncorrected()
    (row,) = naive.check().query("not passed").itertuples()
    assert row.moves > 1
    pd.testing.assert_frame_equal(naive.update(**row.remedy).occupation(), result.occupation())


def failed(result, words):
    """The failed row whose name has these words."""
    (row,) = result.check().query("not passed and check.str.contains(@words)").itertuples()
    return row


@pytest.mark.parametrize("seed", range(3))
def test_a_move_is_the_refits_shift_in_standard_errors_within_twice_the_resampled_ones(seed):
    data = Survey(ages="normal", size=20, n=300).frame(np.random.default_rng(seed))
    ill = pd.concat([data, data.head(2).assign(cluster=-1, time=10.0, state=[0, 2])])
    result = fit(ill, method="product", check=False)
    row = failed(result, "start from")
    after = result.update(**row.remedy).tidy(n_boot=100)
    times = after["time"].unique()
    shifts = np.abs(after["estimate"] - result.occupation(times).to_numpy().ravel())
    assert row.moves == pytest.approx((shifts / standard_errors(result._fitted.units, times).ravel()).max(), rel=1e-3)
    assert 0.5 < row.moves / (shifts / after["se"]).max() < 2


def test_a_failure_that_moves_nothing_is_a_note():
    data = Survey(n=400).frame(np.random.default_rng(1))
    early = pd.concat([data, data.head(2).assign(cluster=-1, time=-30.0, state=0)])
    result = fit(early, method="product")
    assert failed(result, "start from").moves < 0.6
    assert "no reported estimate by more" in str(result)


def test_a_value_of_the_covariate_that_the_fit_did_not_check_is_checked_when_asked_for():
    data = Survey(n=1000, ages="by unit").frame(np.random.default_rng(1)).eval("noise = cluster / 1000")
    data = data.query("noise < 0.93 or time > 40")
    data = pd.concat([data, data.head(30).assign(cluster=-1, noise=1.2, time=5.0, state=2)])
    result = fit(data, method="product", covariate="noise", covariate_bandwidth=0.05)
    with pytest.warns(AssumptionWarning, match="for noise = 1.1 strays"):
        result.occupation([50], at=1.1)
    result.update(check=False).occupation([50], at=1.1)


@pytest.mark.parametrize(("column", "at"), [("time", None), ("noise", 0)])
def test_a_code_for_missing_fails_a_check_whose_remedy_restores_the_curves(column, at):
    coded = DATA.assign(**{column: DATA[column].mask(DATA["cluster"] == 0, 9999)})
    result = fit(coded, covariate="noise", check=False)
    row = failed(result, "far outlier")
    assert f"'{column}' runs from" in row.advice
    repaired = result.update(**row.remedy, check=True)
    expected = fit(DATA.query("cluster > 0"), covariate="noise").occupation(TIMES, at=at)
    np.testing.assert_allclose(repaired.occupation(TIMES, at=at), expected, atol=0.01)


@pytest.mark.parametrize("bandwidth", [None, 4])
def test_a_time_too_far_for_any_grid_warns_whatever_the_bandwidth(bandwidth):
    with pytest.warns(AssumptionWarning, match="cannot resolve them.*No option"):
        fit(DATA.assign(time=DATA["time"].mask(DATA["cluster"] == 0, 1e7)), bandwidth=bandwidth)


@pytest.mark.parametrize("seed", range(4))
def test_following_the_remedies_comes_to_an_end_and_none_repeats_the_call(seed):
    data = Survey(n=40, ages="normal", informative=1.5).frame(np.random.default_rng(seed))
    data.loc[data["cluster"] == 0, ["time", "noise"]] = 9999
    options = {"method": "product", "weighting": "none", "covariate": "noise", "check": False}
    steps = 0
    while len(remedies := fit(data, **options).check()["remedy"].dropna()):
        assert all(options.get(name) != value for remedy in remedies for name, value in remedy.items())
        options |= remedies.iloc[0]
        steps += 1
        assert steps <= 4
    assert steps >= 2


@pytest.mark.parametrize(
    "call",
    [
        lambda result: result.tidy(times=[0, 6], n_boot=20),
        lambda result: result.differences([0, 6], n_boot=20),
        lambda result: result.sweep(full_size=30, lost_state=2, times=[0, 6], n_boot=20),
        lambda result: result.plot_sweep(full_size=30, lost_state=2, times=[0, 6], n_boot=20),
        lambda result: result.plot(state=2, times=[0, 6], n_boot=20),
    ],
)
def test_a_method_gives_one_warning_with_all_that_it_has_to_say(call):
    result = fit(method="product", covariate="group")
    with pytest.warns(UserWarning) as caught:
        call(result)
    (warning,) = caught
    assert str(warning.message).count("outside the inspections") == str(warning.message).count("too rarely") == 1
    assert warning.category is AssumptionWarning and warning.filename == __file__


def test_no_option_is_ignored_or_taken_for_true():
    with pytest.warns(UserWarning, match="seed has no use"):
        fit().plot(seed=1)
    with pytest.raises(ValueError, match="simultaneous must be True or False"):
        fit(covariate="group").differences(simultaneous="no")
    with pytest.raises(ValueError, match="exponentiate must be True or False"):
        fit().tidy(exponentiate="no")


def test_labels_are_shown_however_they_are_spelt():
    names = ["_well", "$ill^$", "dead"]
    data = DATA.assign(state=np.take(names, DATA["state"])).rename(columns={"group": "_g", "time": "_t"})
    result = fit(data, states=names, covariate="_g", time="_t")
    quick = {"times": TIMES, "n_boot": 20}
    drawn = [
        (result.plot(), 3),
        (result.plot(state="$ill^$"), 2),
        (result.plot_differences(**quick), 3),
        (result.plot_sweep(full_size=30, lost_state="$ill^$", **quick), 3),
    ]
    for ax, n_entries in drawn:
        ax.figure.canvas.draw()
        assert len(ax.get_legend().get_texts()) == n_entries
