import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from nonignorable import ConvergenceWarning, DataError, dropout
from nonignorable.dropout.paper import simulate

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged")


@pytest.fixture(scope="module")
def data():
    """A final run of gaps is recorded as a dropout, as `fit` would take it."""
    frame = simulate.trial(np.random.default_rng(1), n=60, after_gap="renormalise").frame()
    last = frame["time"].where(frame["y"].notna()).groupby(frame["id"]).transform("max")
    frame["dropped_at"] = frame["time"].where(frame["time"] > last).groupby(frame["id"]).transform("min")
    return frame.assign(arm=frame["id"] % 2, z=np.random.default_rng(2).normal(size=len(frame)))


def fit(data, formula="y ~ time", **options):
    call = {"subject": "id", "time": "time", "chains": 1, "draws": 40, "thin": 1, "seed": 1, "check": False}
    return dropout.fit(data, formula, **call | options)


def estimates(result):
    return result.tidy().set_index(["part", "term"])["estimate"]


@settings(max_examples=3, phases=[Phase.generate])
@given(st.floats(1e-3, 1e4), st.floats(-1e4, 1e4), st.floats(0.01, 400), st.floats(0, 2020))
def test_units_and_origins_do_not_matter(data, y_unit, y_origin, t_unit, t_origin):
    """A chain magnifies rounding errors, so the answers agree to Monte Carlo error only."""
    moved = data.assign(y=y_unit * data["y"] + y_origin, time=t_unit * (data["time"] + t_origin), z=data["z"] + 1e6)
    before, after = (fit(frame, "y ~ z + time", missing="arm + b1", draws=5000) for frame in (data, moved))
    np.testing.assert_allclose((after.predict(moved) - y_origin) / y_unit, before.predict(data), atol=0.15)
    for key, factor in {("dropout", "b1"): t_unit / y_unit, ("random", "var(time)"): (y_unit / t_unit) ** 2}.items():
        assert estimates(after)[key] == pytest.approx(factor * estimates(before)[key], rel=0.15)


def test_turning_the_outcome_over_turns_the_quantile_over(data):
    low, high = (fit(data.assign(y=s * data["y"]), quantiles=t, draws=4000).tidy() for s, t in ((1, 0.2), (-1, 0.8)))
    assert (abs(low["estimate"] + high["estimate"]) < 0.3 * low["se"])[:2].all()


def test_an_absent_row_is_a_missing_outcome_and_covariates_are_filled_in(data):
    full = data.assign(late=data["time"] > 0)
    options = {"missing": "arm + late + time + b1", "schedule": simulate.TIMES, "draws": 5000}
    kept, absent = fit(full, **options), fit(full.dropna(subset="y"), **options)
    assert (abs(kept.tidy()["estimate"] - absent.tidy()["estimate"]) < 0.4 * kept.tidy()["se"]).all()
    assert kept.summary().facts["Visits"] == absent.summary().facts["Visits"]
    assert (kept.n_rows, kept.n_dropped) == (absent.n_rows, 0) == (data["y"].count(), 0)


def test_without_random_effects_the_odds_are_a_multinomial_regression_on_the_history(data):
    """The reference is the maximum of a likelihood written out visit by visit."""
    rows = data.assign(lag=data.groupby("id")["y"].ffill().groupby(data["id"]).shift())
    rows["after_gap"] = rows["y"].shift().isna()
    rows = rows[(rows["time"] > simulate.TIMES[0]) & ~(rows["time"] > rows["dropped_at"])]
    choice = np.where(rows["time"] == rows["dropped_at"], 2, rows["y"].isna())
    x = np.column_stack([np.ones(len(rows)), rows["z"], rows["lag"]])

    def loss(gamma):
        odds = np.column_stack([x[:, 0], np.exp(x @ gamma[:3]), np.exp(x @ gamma[3:]) * ~rows["after_gap"]])
        return -np.log(odds[np.arange(len(x)), choice] / odds.sum(axis=1)).sum()

    table = fit(data, missing="z + last(y)", draws=2000).tidy().iloc[-6:]
    assert list(table["term"]) == ["Intercept", "z", "last(y)"] * 2
    assert (abs(table["estimate"] - minimize(loss, np.zeros(6)).x) < 0.35 * table["se"]).all()


def test_history_takes_expressions_and_each_kind_its_own_terms(data):
    renamed = data.rename(columns={"z": "z (mg)"})
    result = fit(renamed, missing={"gap": "last(np.exp(`z (mg)`)) + first(y)", "dropout": "I(b0 + b1 * time)"})
    terms = result.tidy().groupby("part")["term"].apply(list)
    assert terms["gap"] == ["Intercept", "last(np.exp(`z (mg)`))", "first(y)"]
    assert terms["dropout"] == ["Intercept", "I(b0 + b1 * time)"]


@pytest.mark.parametrize("absent", [{"gap"}, {"dropout"}, {"gap", "dropout"}])
def test_a_kind_that_never_happens_falls_away(data, absent):
    gone = data["time"] >= data["dropped_at"]
    filled = (gone & ("dropout" in absent)) | (~gone & ("gap" in absent))
    result = fit(data.assign(y=data["y"].fillna(data["complete"].where(filled))), missing="1", draws=500)
    assert {"gap", "dropout"} - set(result.tidy()["part"]) == absent
    assert all(f"Nobody has a {kind}" in str(result.summary()) for kind in absent)
    if absent == {"gap"}:
        left = data.groupby("id")["dropped_at"].first().notna().sum()
        assert estimates(result)["dropout", "Intercept"] == pytest.approx(np.log(left / ((~gone).sum() - 60)), abs=0.06)


def test_the_mean_model_on_balanced_data_is_least_squares_and_so_is_its_sandwich(data):
    result = fit(data, "complete ~ time", missing=None, quantiles="mean", se="sandwich", chains=4, draws=1000)
    lines = np.polyfit(simulate.TIMES, data["complete"].to_numpy().reshape(60, -1).T, 1)[::-1]
    table = result.tidy()
    np.testing.assert_allclose(table["estimate"][:2], lines.mean(axis=1), atol=0.02)
    np.testing.assert_allclose(table["se"][:2], lines.std(axis=1) / np.sqrt(60), rtol=0.12)
    assert estimates(result)["random", "scale"] == pytest.approx(1, abs=0.08)
    assert table["quantile"].isna().all()
    assert np.corrcoef(result.random_effects["mean", "time"], lines[1])[0, 1] > 0.99
    # The model is right, so the sandwich should be near the posterior's spread for the variances and scale too.
    np.testing.assert_allclose(table["se"][2:], result.posterior["random"].std(["chain", "draw"])[0], rtol=0.35)


def test_one_random_term_or_three(data):
    assert list(fit(data, random="1").tidy().query("part == 'gap'")["term"]) == ["Intercept", "b0"]
    three = fit(data, "y ~ time + z", random="1 + time + z", missing="b1", draws=500)
    assert len(three.tidy().query("part == 'random'")) == 7
    assert estimates(three)["random", "var(z)"] < 0.2 < estimates(three)["random", "var(time)"]


def test_priors_are_in_the_users_units(data):
    priors = {
        "outcome": {"time": (7, 1e-3)},
        "dropout": {"b1": (-0.2, 1e-3)},
        "scale": (1e6, 3e6),
        "random": (1e6, 5e6),
    }
    found = estimates(fit(data, priors=priors))
    pinned = [("outcome", "time"), ("dropout", "b1"), ("random", "scale"), ("random", "var(time)")]
    np.testing.assert_allclose(found[pinned], [7, -0.2, 3, 5], atol=0.02)


def test_threads_and_other_quantiles_change_nothing(data):
    both, alone = fit(data, chains=3, quantiles=[0.25, 0.5], n_jobs=2), fit(data, chains=3)
    pd.testing.assert_frame_equal(both.tidy().query("quantile == 0.5").reset_index(drop=True), alone.tidy())


def test_arviz_reads_the_posterior(data):
    import arviz_stats

    result = pickle.loads(pickle.dumps(fit(data, chains=2, draws=200, quantiles=[0.25, 0.5])))
    gap = result.tidy().query("part == 'gap'")
    np.testing.assert_allclose(np.ravel(arviz_stats.ess(result.posterior)["gap"]), gap["ess"])
    np.testing.assert_allclose(np.ravel(arviz_stats.rhat(result.posterior)["gap"]), gap["rhat"])


def test_poor_chains_warn_and_the_default_runs_on_until_they_are_good(data):
    with pytest.warns(ConvergenceWarning, match="Raise draws or thin"):
        assert not fit(data, chains=4, draws=250).converged
    longer = fit(data, chains=4, draws=500, thin=None)
    assert longer.converged
    assert longer.tidy()["ess"].min() >= 400


def test_separation_is_named(data):
    stayed = data["dropped_at"].isna()
    with pytest.warns(ConvergenceWarning, match="not identified.*dropout: stayed"):
        assert not fit(data.assign(stayed=stayed), missing="stayed", draws=1000).converged


def test_one_visit_each(data):
    first = data.groupby("id").head(1)
    with pytest.warns(ConvergenceWarning, match="scale is not identified"):
        assert not fit(first, "y ~ arm", random="1").converged
    with pytest.raises(DataError, match="'time' is collinear with 'Intercept'"):
        fit(first)


def test_a_missing_covariate_matters_only_beside_an_outcome(data):
    blank = data.assign(z=data["z"].where(data["y"].notna()))
    assert fit(blank, "y ~ z + time").n_dropped == 0
    with pytest.raises(DataError, match=r"needs 'z'.*last\(z\)"):
        fit(blank, missing="z")
    blank.loc[blank["y"].groupby(blank["id"]).tail(1).first_valid_index(), "z"] = np.nan
    with pytest.raises(DataError, match="'z' is missing for subject"):
        fit(blank, "y ~ z + time")
    assert fit(blank, "y ~ z + time", na="drop").n_dropped == 1


def test_a_categorical_time_has_an_effect_at_each_visit_and_a_random_slope(data):
    visits = data[data.index % 14 < 4].assign(time=lambda frame: frame.index % 14)
    visits.loc[1, "z"] = np.nan
    as_factor = visits.assign(time=pd.Categorical(visits["time"].astype(str)))
    found, expected = fit(as_factor, "y ~ time + z", na="drop"), fit(visits, "y ~ C(time) + z", na="drop")
    np.testing.assert_allclose(found.tidy()["estimate"], expected.tidy()["estimate"])
    assert list(found.random_effects[0.5]) == ["Intercept", "time"]
    assert list(found.check()["passed"]) == list(expected.check()["passed"])


def test_levels_of_missed_visits_and_of_the_first_visit_make_no_terms(data):
    labelled = data.assign(kind=np.where(data["y"].isna(), "missed", np.where(data["z"] > 0, "home", "clinic")))
    labelled["phase"] = pd.cut(data["time"], [-2, -1.5, 0, 2], labels=["entry", "early", "late"])
    terms = set(fit(labelled, "y ~ kind + time", missing="phase").tidy()["term"])
    assert {term for term in terms if "[" in term} == {"kind[T.home]", "phase[T.late]"}


def test_a_table_too_large_to_lay_out_is_refused():
    ids = np.append(np.arange(10_000), np.zeros(9_000))
    lopsided = pd.DataFrame({"id": ids, "time": np.arange(len(ids)), "y": np.sin(ids)})
    with pytest.raises(DataError, match="too much memory"):
        fit(lopsided, missing=None)


def test_bad_data_are_named(data):
    jittered = data.assign(time=data["time"] + data["z"] / 100)
    for frame, options, message in [
        (jittered, {}, "seems off the schedule"),
        (data, {"schedule": simulate.TIMES[:-1]}, "off the schedule, at 1.555"),
        (data.assign(y=np.nan), {}, "missing in every row"),
        (data.assign(y=1.0), {}, "one value"),
        (data[data["id"] < 3], {}, "more than 2 subjects"),
        (data.assign(dropped_at=0.0), {"dropped_at": "dropped_at"}, "outcome at or after the dropout"),
        (data, {"dropped_at": "z"}, "varies within a subject"),
        (simulate.trial(np.random.default_rng(1)).frame(), {"dropped_at": "dropped_at"}, "straight after a gap"),
        (data.assign(one=1), {"missing": "one + b1"}, "gap model, the term 'one' is collinear"),
    ]:
        with pytest.raises(DataError, match=message):
            fit(frame, **options)
    assert fit(jittered.drop(index=14), missing=None).n_subjects == 60


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"missing": "b2"}, "random effects are b0, b1"),
        ({"missing": "b0:b1"}, "'b0:b1' is not"),
        ({"missing": {"gap": "b1"}}, "missing must be"),
        ({"after_gap": "free"}, "needs dropped_at"),
        ({"missing": None, "dropped_at": "dropped_at"}, "Leave them out"),
        ({"scale": 0}, "positive number"),
        ({"scale": True}, "positive number"),
        ({"errors": "normal"}, "not an option"),
        ({"quantiles": "median"}, "between 0 and 1"),
        ({"schedule": [0, 0]}, "distinct times"),
        ({"draws": 10**8}, "draws must be"),
        ({"priors": {"gaps": (0, 1)}}, "Did you mean 'gap'"),
        ({"priors": {"scale": (1, 1)}, "scale": 1}, "no 'scale'"),
        ({"priors": {"outcome": {"Time": (0, 1)}}}, "Did you mean 'time'"),
        ({"priors": {"outcome": (0, -1)}}, "sd positive"),
    ],
)
def test_bad_options_are_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        fit(data, **options)


def test_patterns_count_every_subject_and_gap(data):
    table = dropout.patterns(data, "y", subject="id", time="time")
    gaps = data["y"].isna() & ~(data["time"] >= data["dropped_at"])
    assert table["subjects"].sum() == 60
    assert table["subjects"] @ table["gaps"] == gaps.sum()
    image = dropout.plot_patterns(data, "y", subject="id", time="time").images[0].get_array()
    assert (image == 1).sum() == gaps.sum()


def test_the_plots_draw_the_fit(data):
    result = fit(data, chains=2, quantiles=[0.25, 0.75])
    drawn = result.plot_trace(part="dropout", term="b1", quantile=0.75).lines[1].get_ydata()
    np.testing.assert_array_equal(drawn, result.posterior["dropout"].sel(chain=1, tau=0.75, dropout_term="b1"))
    own = data[(data["id"] == 7) & data["y"].notna()]
    b0, b1 = result.random_effects.loc[7, 0.75]
    line = result.plot_trajectories(subjects=[7]).lines[1].get_ydata()
    np.testing.assert_allclose(line, result.predict(own)[0.75] + b0 + b1 * own["time"])
    assert len(result.plot_trajectories().collections) == 5
    with pytest.raises(ValueError, match="Did you mean 'time'"):
        result.plot(term="Time")


def test_plots_take_one_subject_alone_and_the_mean_as_the_tables_write_it(quick, trial):
    data = trial(40)
    fit = quick(data.assign(id="s" + data["id"].astype(str)), quantiles="mean", draws=20)
    assert fit.plot_trajectories(subjects="s7").get_legend().get_texts()[0].get_text() == "subject s7"
    assert len(fit.plot_trace(quantile=fit.tidy()["quantile"][0]).lines) == 1
