"""What the docstrings and pages promise about when an estimate is valid, and the test of each.

A test with no file named is below.

- Sharing removes the bias from dropout that depends on a subject's own line, for non-normal errors and slopes too:
  test_sharing_removes_the_bias.
- With the defaults, units and origins change nothing: test_model.py and test_mixture.py,
  test_units_and_origins_do_not_matter.
- missing=None is right under dropout at random, for the mean of normal errors or with errors="mixture":
  test_ignoring_dropout_at_random, and test_mixture.py, test_under_dropout_at_random_the_deciles_do_not_fan...
- missing=None takes any times: test_inference.py, test_population_quantiles_need_no_schedule...
- last(y) among the log odds repairs dropout that follows a recorded outcome: test_checks.py,
  test_the_last_outcome_comes_with_the_terms_that_the_arms_differ_by.
- dropped_at, or terms for the last visit, repair gaps that run to the end: test_gaps_that_run_to_the_end.
- after_gap="free", a window, absent rows, a diagonal covariance and unequal arms are right or flagged: test_pairs.py.
- The baseline can be a covariate: test_sensitivity.py, test_the_baseline_can_be_a_covariate...
- The sandwich repairs an interval's width: test_checks.py, test_a_posterior_that_is_too_narrow_is_named.
- Tests within a quantile have their size: test_the_size_of_tests_within_a_quantile.
- The test between quantiles has its size for symmetric errors, and finds a spread that changes:
  test_the_test_between_quantiles.
- errors="mixture" gives the quantiles of skewed errors: test_mixture.py, test_skewed_errors_with_shared_effects...
- marginal=True gives the population's quantiles where covariates only shift them: test_inference.py,
  test_the_populations_quantiles_are_those_of_the_complete_data; and test_imputing_under_dropout_at_random.
- impute and sweep carry the fit's assumption, and the true delta recovers the complete data: test_sensitivity.py,
  test_the_true_delta_recovers_the_complete_data; and test_imputing_under_dropout_at_random.
- With by, or by the refit that is made without it, imputed and marginal quantiles are right for groups that differ in
  spread, under every strategy: test_spreads.py.
- Under a reference, Rubin's rules are conservative: test_rubins_rules_under_a_reference.
- loo prefers the true model: test_inference.py, test_loo_prefers_the_true_model_and_refuses_other_data.
- A fit that is `converged` meets the limits on R-hat and effective size: test_model.py, test_poor_chains_warn...
- A wrong design that data can show draws a warning: test_wrong_designs_are_caught.

Not promised: that the working likelihood gives an outer quantile's slopes under dropout of any kind, or that its own
test between quantiles is conservative. test_the_test_between_quantiles shows that neither holds. Nor is the size of
the mixture's test promised for strongly skewed errors: the stored study has it too high there.
"""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest

from nonignorable import studies
from nonignorable.dropout.paper import fanning


def cells(name, measure):
    return studies.load(name).summary().query("measure == @measure")


def could_be(rates, chance):
    """Whether each rate is within Monte Carlo error of that chance."""
    counts = np.round(rates["value"] * rates["replicates"]).astype(int)
    return np.array([binomtest(k, n, chance).pvalue > 0.005 for k, n in zip(counts, rates["replicates"], strict=True)])


def test_sharing_removes_the_bias():
    bias = cells("dropout-main", "bias").query("target.str.startswith('time')").groupby("method")["value"]
    assert bias.apply(lambda values: values.abs().max())["shared parameter"] < -0.4 * bias.max()["random effects"]


def test_gaps_that_run_to_the_end():
    assert could_be(cells("dropout-endings", "coverage").query("method != 'default'"), 0.95).all()


def test_the_size_of_tests_within_a_quantile():
    assert could_be(cells("dropout-tests", "rejected").query("not target.str.contains('quantiles')"), 0.05).all()


def test_the_test_between_quantiles():
    rejected = cells("dropout-fanning", "rejected").set_index(["method", "configuration"])
    mixture = rejected.loc["mixture"]
    assert could_be(mixture.drop(["at random, the spread grows", "at random, skewed errors"]), 0.05).all()
    assert mixture["value"]["at random, the spread grows"] > 0.8
    assert not could_be(rejected.loc["working likelihood"].loc[["at random"]], 0.05).any()


def test_wrong_designs_are_caught():
    warned = cells("dropout-ordinary", "warned").set_index("configuration")["value"]
    designs = studies.get("dropout-ordinary").configurations
    assert all(warned[label] > 0.5 for label, design in designs.items() if design["kind"] == "wrong")


def test_ignoring_dropout_at_random(quick):
    data = fanning.trial(np.random.default_rng(1), n=2000)
    slope = quick(data, "y ~ time", missing=None, quantiles="mean", draws=300).tidy().iloc[1]
    assert abs(slope["estimate"]) < 3 * slope["se"]
    assert np.polyfit(*data.dropna()[["time", "y"]].to_numpy().T, 1)[0] < -5 * slope["se"]


def test_imputing_under_dropout_at_random(quick, trial):
    data = trial(1500, cause="last", strength=1.5, effect=0)
    result = quick(data, "y ~ time", missing=None, quantiles=[0.5], draws=200)
    end = data[data["time"] == 2]
    assert end["y"].mean() < end["complete"].mean() - 0.8
    assert result.impute(5).query("time == 2")["y"].mean() == pytest.approx(end["complete"].mean(), abs=0.2)
    median = result.predictions(pd.DataFrame({"time": [2.0]}), marginal=True)
    assert median["estimate"].item() == pytest.approx(end["complete"].median(), abs=0.2)


def test_rubins_rules_under_a_reference(quick, trial):
    """Most of the treated leave at once. They are then imputed from the controls, so the arms hardly differ."""
    swept = []
    for seed in range(12):
        data = trial(100, seed=seed, strength=0)
        data.loc[(data["id"] <= 42) & (data["time"] > 0), "y"] = np.nan
        result = quick(data, missing=None, quantiles="mean", draws=20)
        swept.append(result.sweep(compare="arm", reference={"arm": 0}, m=20))
    swept = pd.concat(swept)
    assert swept["estimate"].std() < 0.7 * swept["se"].mean()
