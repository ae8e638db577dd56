"""Each promise that the docstrings and pages make about when an estimate is valid, and the test that holds it.

The likelihoods
- The mixed and conditional fits are unbiased, and cover, when z depends on the outcomes as the selection model says,
  for a cohort, a prevalence or a ratio: test_every_pair_in_one_large_sample, and test_the_stored_pairs_cover.
- So they are for counts, three levels, and selection on the first outcome itself: test_model.py, test_the_extensions.
- A stratum's rate may be 0: test_normal.py, test_cuts; and the design "tails" among the pairs.
- The conditional fit assumes nothing of the random intercept's distribution: test_a_skewed_intercept.
- It needs no correction for sampling on the total: test_normal.py, test_the_conditional_fit_needs_no_correction.
- A term for the first visit absorbs an unknown ratio: test_model.py, test_a_first_visit_term_takes_up.
- Sampling on covariates of the model needs no design: test_sampling_on_a_covariate.
- Where the selection model separates by design, the outcome's errors are right: test_brute_force.py,
  test_selection_on_the_first_outcome_itself.

Missing visits
- The mixed and weighted fits allow visits to depend on outcomes that were seen, if their model is right: the pairs,
  and test_dropout_with_selection_on_a_whole_trajectory.
- The likelihood is kept where visits do not depend on them: test_dropout_at_random_keeps_the_likelihood.
- The other two methods do not allow it, and say so: test_remedies.py, the cases of dropout.
- A stratum may be seen only once, if selection reads the first outcome alone: test_single_visit.py.
- Withdrawn: that the likelihood allows it when selection reads mean(y) or slope(y). The fit turns to weights, or warns
  where a rate is 0: test_dropout_with_a_rate_of_zero. Also withdrawn: that weighting allows it under a wrong variance.

Weighting
- It needs no selection model, and takes any summary: test_checks.py, test_a_term_that_the_selection_model_lacks; pairs.
- Its sandwich allows for a wrong variance, with or without a design: test_the_sandwich_without_a_design.
- Rates by group restore the population's mixture of groups: test_rates_between_groups.

The rest
- The marginal fit estimates the population-averaged coefficients: the pairs.
- Tests keep their size, and population means cover: test_checks.py, test_the_stored_sizes_are_nominal.
- `plan` gives the spread of the estimates: test_planning.py, test_each_planned_answer_matches_simulation.
- A right model seldom warns, and a wrong answer usually does: test_the_stored_warning_rates.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import binom

from nonignorable import AssumptionWarning, sampling, studies
from nonignorable.sampling import Design
from nonignorable.sampling.paper import pairs
from nonignorable.sampling.paper.scenarios import Scenario
from nonignorable.studies._ordinary import warning_rates, watch

CALL = {"subject": "id", "time": "t"}


def errors(result, truth):
    """In standard errors."""
    table = result.tidy().query("part == 'outcome'").set_index("term").loc[list(truth)]
    return ((table["estimate"] - pd.Series(truth)) / table["se"]).abs()


@pytest.mark.parametrize("label", pairs.STUDY.configurations)
def test_every_pair_in_one_large_sample(label):
    settings = dict(pairs.STUDY.configurations[label])
    method = settings.pop("method")
    scenario = Scenario(**settings, n=1200)
    result, warned = watch(lambda: pairs.analyse(*scenario.sample(np.random.default_rng(0)), scenario, method))
    assert result.converged
    assert warned or errors(result, pairs.truth_of(scenario, method)).max() < 4


def test_the_stored_pairs_cover_where_the_model_is_right():
    """Here no warning is an excuse."""
    results = studies.load("sampling-pairs")
    settings = pd.DataFrame(results.study.configurations).T
    is_forgiving = settings["method"].isin(["mixed", "weighted"]) & (settings["design"] != "tails")
    is_plain = settings["visits"].isin(["complete", "irregular", "lost"]) & (settings["slope"] == 0)
    right = settings.index[(settings["groups"] != "sites") & (is_forgiving | is_plain)]
    cells = results.summary().query("configuration in @right and measure == 'coverage'")
    assert len(right) > 25 and cells["value"].mean() > 0.935
    assert (binom.cdf(np.round(cells["value"] * cells["replicates"]), cells["replicates"], 0.9) > 0.025).all()


def test_the_stored_warning_rates():
    results = studies.load("sampling-warnings")
    rates = warning_rates(results).assign(kind=[each["kind"] for each in results.study.configurations.values()])
    assert rates.query("kind == 'correct'")["warned"].max() <= 0.05
    assert rates.query("coverage < 0.8")["warned"].min() > 0.5


def leaves_after_a_high_outcome(summary, cuts, rates, pull=1.0, size=6000):
    rng, t = np.random.default_rng(0), np.arange(6.0)
    y = rng.normal(size=(size, 1)) + rng.normal(0.2, 0.3, (size, 1)) * t + rng.normal(size=(size, 6))
    seen = np.ones(y.shape, dtype=bool)
    seen[:, 2:] = np.cumsum(rng.random((size, 4)) < expit(-2.5 + pull * y[:, 1:5]), axis=1) == 0
    centred = seen * (t - (seen @ t / seen.sum(axis=1))[:, None])
    weights = seen / seen.sum(axis=1)[:, None] if summary == "mean(y)" else centred / (centred**2).sum(axis=1)[:, None]
    z = np.searchsorted(cuts, (weights * y).sum(axis=1))
    i, j = np.nonzero(seen & (rng.random(size) < np.take(rates, z))[:, None])
    return pd.DataFrame({"id": i, "t": t[j], "y": y[i, j]}), Design.from_cuts(summary, cuts, rates)


def trajectories(data, design, **options):
    return sampling.fit(data, "y ~ t", **CALL, design=design, family="gaussian", random="1 + t", **options)


@pytest.mark.parametrize(("summary", "cuts"), [("mean(y)", [-1, 2.3]), ("slope(y)", [-0.3, 1])])
def test_dropout_with_selection_on_a_whole_trajectory(summary, cuts):
    result = trajectories(*leaves_after_a_high_outcome(summary, cuts, [1, 0.1, 1]))
    assert errors(result, {"Intercept": 0, "t": 0.2}).max() < 3
    assert result.loglik is None and 'this is the fit of method="weighted"' in str(result.summary())
    for same in result.update(method="weighted"), result.update(check=False):
        pd.testing.assert_frame_equal(same.tidy(), result.tidy())
    assert result.uncorrected().loglik is not None


def test_dropout_with_a_selection_variable_on_the_mean():
    scenario = Scenario(design="z on mean", visits="dropout", pull=3, slope=1, n=1500)
    result = pairs.analyse(*scenario.sample(np.random.default_rng(0)), scenario, "mixed")
    assert result.loglik is None and errors(result, pairs.truth_of(scenario, "mixed")).max() < 3


def test_dropout_at_random_keeps_the_likelihood():
    result = trajectories(*leaves_after_a_high_outcome("mean(y)", [-1, 2.3], [1, 0.1, 1], pull=0))
    assert result.loglik is not None and errors(result, {"Intercept": 0, "t": 0.2}).max() < 3


def test_dropout_with_a_rate_of_zero():
    with pytest.warns(AssumptionWarning, match="later visits depend on their outcomes.*No option"):
        trajectories(*leaves_after_a_high_outcome("mean(y)", [-1, 2.3], [1, 0, 1], size=2000))


def test_the_sandwich_without_a_design():
    """With one trend and the same visits for all, the estimate is the mean of the subjects' own slopes."""
    data = Scenario(slope=2).sample(np.random.default_rng(0))[0]
    own = np.polyfit(range(5), data["y"].to_numpy().reshape(-1, 5).T, 1)[0]
    result = sampling.fit(data, "y ~ t", **CALL, family="gaussian", method="weighted")
    assert_allclose(
        result.tidy().loc[1, ["estimate", "se"]].astype(float),
        [own.mean(), own.std() / np.sqrt(len(own) - 4)],
        rtol=1e-5,
    )
    assert result.tidy()["se"][1] > 1.5 * result.uncorrected().tidy()["se"][1]
    assert result.loglik == pytest.approx(result.uncorrected().loglik)


def test_rates_between_groups():
    scenario = Scenario(design="ratio", groups="sites", slope=1, n=4000)
    data, design = scenario.sample(np.random.default_rng(0))
    result = pairs.analyse(data, design, scenario, "weighted")
    rate = np.array([design.ratio[site][z] for site, z in zip(data["site"], data["z"], strict=True)])
    x, root = np.column_stack([np.ones(len(data)), data["t"], data["arm"], data["t"] * data["arm"]]), rate**-0.5
    assert_allclose(result.tidy()["estimate"][:4], np.linalg.lstsq(x * root[:, None], data["y"] * root)[0], atol=1e-5)
    assert errors(result, {"Intercept": 0, "t": 0.2}).max() < 3
    within = {site: rates[1] / rates[0] for site, rates in design.ratio.items()}
    with pytest.warns(AssumptionWarning, match="each group's own sampling rates"):
        result.update(design=replace(design, ratio=within))


def test_sampling_on_a_covariate():
    scenario = Scenario(family="binomial", n=6000)
    data = scenario.sample(np.random.default_rng(0))[0].query("arm == 1 or id % 5 == 0")
    assert errors(pairs.analyse(data, None, scenario, "mixed"), pairs.truth_of(scenario, "mixed")).max() < 3


def test_a_skewed_intercept():
    cells = studies.load("sampling-broken").summary().set_index(["configuration", "method", "target", "measure"])
    bias = cells.loc["skewed intercept", "CMLc", "t", "percent bias"]
    assert abs(bias["value"]) < 3 * bias["mcse"]
