"""Whoever has learnt one method knows the other four. The spellings of earlier releases work too."""

import inspect
import pickle
import warnings
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import nonignorable
from nonignorable import dropout, joint, multistate, sampling, visits
from nonignorable.dropout.paper import depression
from nonignorable.joint.paper import simulate as joint_data
from nonignorable.multistate.paper.simulate import STATES, Design
from nonignorable.sampling.paper import simulate as sampling_data
from nonignorable.visits.paper import simulate as visits_data

pytestmark = pytest.mark.filterwarnings("ignore::nonignorable.AssumptionWarning")

PACKAGES = {"visits": visits, "sampling": sampling, "joint": joint, "multistate": multistate, "dropout": dropout}
#: The column that each sweep varies, and what else it needs to be told.
SWEEPS = {
    "visits": ("tilt", {}),
    "sampling": ("factor", {}),
    "joint": ("factor", {}),
    "multistate": ("share", {"full_size": 200, "lost_state": 2, "times": [1, 2], "n_boot": 20, "seed": 1}),
    "dropout": ("delta", {"where": "arm == 1", "compare": "arm", "adjust": "base", "m": 5, "seed": 1}),
}
#: These gave the same answer every time when they were released, so their seed is 0 unless one is given.
REPEATABLE = {"sampling.plan", "sampling.Population.sample", "multistate.Result.tidy"}


@cache
def data(name):
    rng = np.random.default_rng(1)
    match name:
        case "visits":
            return visits_data.cohort(rng, n=80)
        case "sampling":
            return sampling_data.slopes(rng, size=1000)[0]
        case "joint":
            return joint_data.cohort(rng)
        case "multistate":
            return Design(n=40).frame(rng)
    return depression.trial(rng)


@cache
def fit(name):
    frame = data(name)
    match name:
        case "visits":
            return visits.fit(frame, "y ~ z2 + time", subject="id", time="time", end=11, n_boot=20, seed=1)
        case "sampling":
            design = sampling.Design("z", prevalence=0.06)
            return sampling.fit(frame, "y ~ t", subject="id", time="t", design=design)
        case "joint":
            return joint.fit(frame, "marker ~ time", subject="id", time="time", duration="duration", event="event")
        case "multistate":
            return multistate.fit(frame, time="time", state="state", states=STATES, cluster="cluster", covariate="z2")
    return dropout.mmrm(frame, "y ~ base + arm * factor(week)", subject="id", time="week")


def sweep(name, **options):
    return fit(name).sweep([0.5, 1.0], **SWEEPS[name][1], **options)


def signatures():
    """Of every public function and method of the five packages."""
    for name, package in PACKAGES.items():
        for public in package.__all__:
            value = getattr(package, public)
            if inspect.isfunction(value):
                yield f"{name}.{public}", inspect.signature(value).parameters
            for method, function in inspect.getmembers(value, inspect.isfunction):
                if not method.startswith("_"):
                    yield f"{name}.{public}.{method}", inspect.signature(function).parameters


def test_an_argument_has_one_spelling_and_one_meaning():
    for name, arguments in signatures():
        assert "new" not in arguments, name
        if name.endswith((".predict", ".predictions", ".comparisons")):
            assert list(arguments)[1] == "new_data", name
        if name.endswith(".sweep"):
            assert {"level", "n_jobs"} <= set(arguments), name
        if "level" in arguments:
            assert arguments["level"].default == 0.95, name
        if "random" in arguments:
            assert arguments["random"].default == "auto", name
        if "seed" in arguments:
            assert arguments["seed"].kind is inspect.Parameter.KEYWORD_ONLY, name
            assert arguments["seed"].default == (0 if name in REPEATABLE else None), name
            assert isinstance(1, arguments["seed"].annotation), name


@pytest.mark.parametrize("name", PACKAGES)
def test_every_sweep_takes_a_level_and_workers(name):
    swept = sweep(name)
    assert swept.columns[0] == SWEEPS[name][0]
    assert {"estimate", "lower", "upper"} <= set(swept)
    pd.testing.assert_frame_equal(sweep(name, n_jobs=2), swept)

    narrow = sweep(name, level=0.5)
    assert (narrow["upper"] - narrow["lower"]).sum() < (swept["upper"] - swept["lower"]).sum()
    with pytest.raises(ValueError, match="level must be between 0 and 1"):
        sweep(name, level=95)
    with pytest.raises(ValueError, match="n_jobs must be"):
        sweep(name, n_jobs=0)


@pytest.mark.parametrize("name", PACKAGES)
def test_every_sweep_has_a_tipping_point_and_a_plot(name):
    swept = sweep(name)
    setting = SWEEPS[name][0]
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # these sweeps are too short to be trusted
        points = nonignorable.tipping_point(swept)
    assert list(points)[-2:] == [setting, "mcse"]
    assert 2 * len(points) == len(swept)

    # A value midway between a limit's two positions is reached midway between the two settings.
    own_rows = swept.index % len(points) == (swept["upper"].diff(len(points)).abs().idxmax() % len(points))
    one = swept[own_rows].assign(lower=-np.inf)
    assert nonignorable.tipping_point(one, one["upper"].mean())[setting].item() == pytest.approx(0.75)

    ax = plt.subplots()[1]
    assert nonignorable.plot_sweep(swept, ax) is ax
    assert set(ax.lines[0].get_ydata()) <= set(swept["estimate"])
    assert ax.get_xlabel() and ax.get_ylabel() and ax.get_legend()
    ax.figure.canvas.draw()


@pytest.mark.parametrize("name", ["sampling", "joint"])
def test_the_default_random_effects_can_be_named(name):
    pd.testing.assert_frame_equal(fit(name).update(random="auto").tidy(), fit(name).tidy())


def test_a_table_says_which_column_it_did_not_exponentiate():
    with pytest.warns(UserWarning, match="coefficients of 'Median' are no log ratios"):
        nonignorable.table({"Odds": fit("sampling"), "Median": fit("visits")}, exponentiate=True)


def test_new_is_new_data():
    regression = multistate.regress(data("multistate"), "z2", time="time", state="state", states=STATES)
    for result, rows in [(regression, data("multistate")), *((fit(name), data(name)) for name in ("visits", "joint"))]:
        first, second = rows[:2], rows[-2:]
        pd.testing.assert_frame_equal(result.predictions(new=first), result.predictions(new_data=first))
        pd.testing.assert_frame_equal(
            result.comparisons(new=first, reference=second), result.comparisons(first, second)
        )
    pd.testing.assert_frame_equal(
        regression.predict(new=rows_of("multistate")), regression.predict(rows_of("multistate"))
    )


def rows_of(name):
    return data(name)[:5]


def test_a_level_of_prediction_is_subject_specific():
    predict, rows = fit("joint").predict, rows_of("joint")
    pd.testing.assert_series_equal(predict(rows, level="subject"), predict(rows, subject_specific=True))
    pd.testing.assert_series_equal(predict(rows, level="population"), predict(rows))
    assert not predict(rows, subject_specific=True).equals(predict(rows))


def test_p_value_is_p():
    tested = fit("multistate").test(n_boot=20, seed=1)
    assert list(tested) == ["statistic", "p", "failed", "p_value"]
    assert tested["p_value"].equals(tested["p"])

    slope = pickle.loads(pickle.dumps(fit("sampling").update(random="1 + t").test_slope()))
    statistic, p = slope
    assert slope.to_dict() == {"statistic": statistic, "p": p, "p_value": p}


def test_a_fit_still_plots_its_own_sweep():
    def drawn(ax):
        return ax.lines[0].get_xydata().tolist()

    assert drawn(fit("visits").plot_sweep(sweep=sweep("visits"))) == drawn(
        nonignorable.plot_sweep(sweep("visits"), term="time")
    )
    assert drawn(fit("sampling").plot_sweep(term="t", factors=[0.5, 1])) == drawn(
        nonignorable.plot_sweep(sweep("sampling"))
    )
    assert drawn(fit("multistate").plot_sweep(shares=[0.5, 1], **SWEEPS["multistate"][1])) == drawn(
        nonignorable.plot_sweep(sweep("multistate"))
    )
    assert dropout.plot_sweep is nonignorable.plot_sweep
    assert dropout.tipping_point is nonignorable.tipping_point
