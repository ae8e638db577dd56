"""Contrasts, population quantiles, cross-validation and predictive checks, against R and closed forms."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from nonignorable.dropout.fitting import validation
from nonignorable.dropout.plain import shared_parameter

CASES = Path(__file__).parent / "cases"


def test_the_mean_model_and_its_contrasts_match_nlme_and_emmeans(quick):
    r, data = json.loads((CASES / "lme.json").read_text()), pd.read_csv(CASES / "b.csv")
    result = quick(data.assign(arm=data["id"] % 2), missing=None, quantiles="mean", draws=4000)
    table = result.tidy()[:4]
    assert (abs(table["estimate"] - r["estimate"]) < 0.1 * table["se"]).all()
    np.testing.assert_allclose(table["se"], r["se"], rtol=0.07)
    np.testing.assert_allclose(result.variance_components()["estimate"].iloc[[0, 1, -1]], r["sd"], rtol=0.07)
    treated = pd.DataFrame({"arm": [1], "time": 1.0})
    for row in (result.comparisons(treated, treated.assign(arm=0)), result.hypotheses("arm + arm:time = 0")):
        np.testing.assert_allclose(row[["estimate", "se", "p"]].iloc[0].astype(float), r["effect"], atol=0.07)
    assert result.test_terms(together=["arm", "arm:time"])["statistic"].item() == pytest.approx(r["joint"], abs=0.4)


def test_plain_equals_fit(quick, trial):
    data = trial(150, strength=0.7, effect=0)
    last = data["time"].where(data["y"].notna()).groupby(data["id"]).transform("max")
    rows = data.assign(status=np.select([data["y"].notna(), data["time"] < last], ["O", "I"], "D"))[
        data["time"] <= last + 0.5
    ]
    x = np.column_stack([np.ones(len(rows)), rows["time"]])
    plain = shared_parameter(rows["id"], rows["y"], x, x, rows["status"], tau=0.4, draws=3000, seed=1)
    priors = {"outcome": (0, 100), "gap": (0, 10), "dropout": (0, 10), "random": (3, 0.01), "scale": (0.01, 0.01)}
    table = quick(data, "y ~ time", quantiles=0.4, priors=priors, draws=3000).tidy()
    mean, sd = (
        np.r_[own["beta"], own["Sigma"][[0, 1, 0], [0, 1, 1]], own["sigma"], own["gamma"].ravel()]
        for own in (plain["mean"], plain["sd"])
    )
    assert (abs(mean - table["estimate"]) < 0.45 * table["se"]).all()
    np.testing.assert_allclose(sd, table["se"], rtol=0.3)


@pytest.mark.filterwarnings("ignore::nonignorable.ConvergenceWarning")
def test_only_a_contrast_between_quantiles_comes_from_the_mixture(quick, trial):
    data = trial()
    across = "Intercept[0.75] = Intercept[0.25]"
    within = "arm + 2 * arm:time = 0"
    working = quick(data, quantiles=[0.25, 0.75])
    found = working.hypotheses([across, within])
    pd.testing.assert_frame_equal(found[:1], working.update(errors="mixture").hypotheses(across))
    np.testing.assert_array_equal(found["estimate"][1:], working.hypotheses(within)["estimate"])
    assert found["estimate"][0] == pytest.approx(2 * 0.6 * special.ndtri(0.75), abs=0.2)
    assert 0 < found["se"][0] < working.tidy()["se"][0]  # the two share the subjects' levels
    with pytest.raises(ValueError, match="fitted apart"):
        working.hypotheses("scale[0.75] = scale[0.25]")


def test_uncorrected_ignores_the_missed_visits_and_only_odds_are_exponentiated(quick, trial):
    data = trial(60)
    result = quick(data, priors={"gap": (0, 5)}, draws=40)
    with pytest.warns(match="not converged"):
        naive = result.uncorrected()
    pd.testing.assert_frame_equal(naive.tidy(), quick(data, missing=None, draws=40).tidy())
    logs, ratios = result.tidy(), result.tidy(exponentiate=True)
    expected = np.where(logs["part"].isin(["gap", "dropout"]), np.exp(logs["estimate"]), logs["estimate"])
    np.testing.assert_allclose(ratios["estimate"], expected)


def test_the_populations_quantiles_are_those_of_the_complete_data(quick, trial):
    data = trial(1000, effect=0, errors="skewed", strength=0.5)
    result, new = quick(data, "y ~ time", quantiles=[0.1, 0.5, 0.9], draws=200), pd.DataFrame({"time": [0, 1.25, 2]})
    table = result.predictions(new, marginal=True)
    found = table["estimate"].to_numpy().reshape(3, 3)
    complete = data.groupby("time")["complete"].quantile([0.1, 0.5, 0.9]).unstack().to_numpy()
    np.testing.assert_allclose(found[0], complete[0], atol=0.03)
    np.testing.assert_allclose(found[1:], [(complete[2] + complete[3]) / 2, complete[4]], atol=0.3)
    assert table["se"][1] == pytest.approx(1.2533 * 1.36**0.5 / 1000**0.5, rel=0.45)
    pd.testing.assert_frame_equal(result.predictions(new[1:2], marginal=True), table[3:6].reset_index(drop=True))


def test_population_quantiles_need_no_schedule_and_unequal_spread_is_noticed(quick, trial):
    data, rng = trial(400, strength=0), np.random.default_rng(3)
    data["y"] += data["arm"] * rng.normal(0, 3, 400).repeat(5)
    result = quick(data.assign(time=data["time"] + rng.normal(0, 0.01, len(data))), missing=None, draws=200)
    middle = result.predictions(pd.DataFrame({"arm": [0], "time": 1.0}), marginal=True)
    assert middle["estimate"].item() == pytest.approx(9, abs=0.35)
    assert not result.check().query("check.str.contains('spreading')")["passed"].item()


def test_each_subjects_likelihood_is_the_multivariate_normal_one(quick, trial):
    result = quick(trial(40), missing=None, quantiles="mean")
    found, analysis = result._estimates, result._estimates.analysis
    computed = next(validation.log_likelihoods(found, found.central, 200, 5))
    chain = next(found.states(found.central, 200, 5))
    back, sigma = found.scaling.effects_back, found.scaling.unit * chain.state.sigma[0]
    between, r = (
        back @ np.linalg.inv(chain.state.precision[0]) @ back.T,
        analysis.observed - analysis.x @ found.lines(chain)[0],
    )
    exact = [
        stats.multivariate_normal(
            cov=analysis.w[own] @ between @ analysis.w[own].T + sigma**2 * np.eye(own.sum())
        ).logpdf(r[own])
        for own in analysis.seen.subject == np.arange(40)[:, None]
    ]
    np.testing.assert_allclose(computed, exact, atol=0.25)
    assert computed.sum() == pytest.approx(sum(exact), abs=0.8)


@pytest.mark.filterwarnings("ignore:The subjects .* move the fit")
def test_loo_prefers_the_true_model_and_refuses_other_data(quick, trial):
    data = trial(200, strength=3, times=np.linspace(0, 2, 4))
    shared, constant = quick(data), quick(data.sample(frac=1, random_state=1), missing="1")
    alone, gain = shared.loo(draws=200).iloc[0], shared.loo(constant, draws=200).iloc[0]
    assert alone["p_loo"] == pytest.approx(14, abs=5)
    assert gain["elpd"] > gain["se"] > 0
    for other, message in [
        (quick(data, missing=None, draws=20), 'use missing="1"'),
        (quick(data[5:], draws=20), "different subjects"),
        (quick(data, quantiles=0.3, draws=20), "same quantiles"),
    ]:
        with pytest.raises(ValueError, match=message):
            shared.loo(other)


def test_draws_of_the_random_effects_average_to_their_means(quick, trial):
    result = quick(trial(40), missing=None, draws=4000)
    draws = result.draw_effects(400).groupby(["subject", "term"])["value"].mean().unstack()
    np.testing.assert_allclose(draws, result.random_effects[0.5], atol=0.25)
    pd.testing.assert_frame_equal(result.draw_effects(3), result.draw_effects(3))


def test_the_predictive_plot_draws_the_data_and_shows_a_wrong_model_of_dropout(quick, trial):
    data = trial(300, strength=0)
    data.loc[(data["arm"] == 1) & (data["id"] % 2 == 0) & (data["time"] > 0), "y"] = np.nan
    panels = quick(data).plot_check(by="arm")
    treated = data[data["arm"] == 1]
    np.testing.assert_allclose(panels[0, 1].lines[1].get_ydata(), treated.groupby("time")["y"].median())
    staying, band = panels[1, 1].lines[0].get_ydata(), panels[1, 1].collections[0].get_paths()[0].vertices
    assert staying[-1] == pytest.approx(treated.query("time == 2")["y"].notna().mean())
    assert staying[1] < band[band[:, 0] == 0.5, 1].min()
    assert quick(data, missing=None, draws=20).plot_check().shape == (1, 1)
