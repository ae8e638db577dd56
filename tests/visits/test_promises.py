"""Every promise about when an estimate is valid, and the test that holds us to it.

The weights remove the bias if visits follow the modelled history, with or without a detection limit:
    test_the_paper_s_designs_are_unbiased_and_covered; test_any_pair_of_options_is_right_or_flagged
Both kinds of standard error are clustered by subject and allow for estimating the visit model:
    the first of those; test_extensions.py, test_the_sandwich_of_the_mean_matches_the_jackknife
Periods, count(), gap(), strata, stabilised weights, your own weights, the mean, an upper limit, ends that vary and
visits without an outcome are each valid, alone or in pairs:
    test_any_pair_of_options_is_right_or_flagged, and the stored study visits-pairs
Limits may differ by row:
    test_model.py, test_limits_by_row_recover_the_truth
Stabilising on the formula's own baseline covariates adds no bias; the true tilt removes the bias:
    test_the_extensions_are_unbiased
A stratum that bears on the outcome is safe once it is in the formula:
    test_a_stratum_that_bears_on_the_outcome_is_safe_in_the_formula
The links, late entry, strata(count()) and a model of leaving remove the bias, and their errors allow for the weights:
    test_additions.py, and the stored studies visits-links, visits-entry, visits-strata and visits-leaving
With deaths kept apart from dropouts, the fit describes those who are alive:
    the second design of visits-leaving
Your own weights can repair leaving that depends on the last outcome:
    test_own_weights_repair_leaving
due() removes much of the bias of loose booking, tight booking is flagged, and a mixed model is right under both:
    test_booking.py
The bands hold at all quantiles at once, and no test rejects too often:
    test_no_test_rejects_too_often
Sorting crossed quantiles never takes them further from the truth in total:
    test_sorting_never_takes_quantiles_further_from_the_truth

Withdrawn: that weights are valid whenever visits are booked from the last result. They also need positivity.
"""

import numpy as np
import pandas as pd
import pytest

from nonignorable import studies, visits
from nonignorable.studies._ordinary import watch
from nonignorable.visits.paper import pairs
from nonignorable.visits.paper.clinic import clinic, truth


def fit(data, formula="y ~ arm + time", **options):
    return visits.fit(data, formula, subject="id", time="time", end="end", se="sandwich", check=False, **options)


def errors_in_se(result, true):
    rows = result.tidy().query("part == 'outcome'").set_index("term").loc[list(true)]
    return ((rows["estimate"] - pd.Series(true)) / rows["se"]).abs()


@pytest.mark.parametrize("label", pairs.STUDY.configurations)
def test_any_pair_of_options_is_right_or_flagged(label):
    call, true = pairs.case(np.random.default_rng(0), n=800, **pairs.STUDY.configurations[label])
    result = call(n_boot=40, check=False)
    assert (errors_in_se(result, true) < 4).all() or watch(lambda: result.update(check=True))[1]


def test_the_paper_s_designs_are_unbiased_and_covered():
    cells = studies.load("visits-main").summary().query("method == 'weighted'")
    wide = cells.pivot(index=["configuration", "target"], columns="measure", values="value")
    assert (wide["bias"].abs() < 0.25 * wide["sd"]).all()
    assert wide["coverage (bootstrap)"].min() > 0.9 and wide["coverage (sandwich)"].mean() > 0.92


def test_the_extensions_are_unbiased():
    bias = studies.load("visits-extensions").summary().query("measure == 'bias' and method not in ['naive', 'no tilt']")
    assert {"stabilised", "true tilt"} <= set(bias["method"])
    assert (bias["value"].abs() < 3.5 * bias["mcse"]).all()


def test_no_test_rejects_too_often():
    sizes = studies.load("visits-tests").summary()
    is_false = sizes.eval("method == 'test_constant' and target == 'arm'") & sizes["configuration"].str.contains("wide")
    assert (sizes["value"] - 2 * sizes["mcse"])[~is_false].max() < 0.05


def test_a_stratum_that_bears_on_the_outcome_is_safe_in_the_formula():
    data = clinic(np.random.default_rng(0), n=1500, rule="history")
    data = data.assign(seen=data["y"], y=data["y"] + 2 * data["site"])
    result = fit(data, "y ~ arm + time + site", intensity="last(seen) + count() + gap() + strata(site)")
    assert errors_in_se(result, {**truth(), "site": 2.0}).max() < 3.5


def test_own_weights_repair_leaving():
    data = clinic(np.random.default_rng(0), n=3000, leaving=0.1)
    by_subject = data.groupby("id")
    hazard = 0.1 * np.exp(by_subject["y"].shift() - 3) * by_subject["time"].diff()
    data["w"] = np.exp(hazard.fillna(0).groupby(data["id"]).cumsum())
    assert errors_in_se(fit(data), truth())["time"] > 4
    assert errors_in_se(fit(data, weights="w"), truth()).max() < 3.5


def test_sorting_never_takes_quantiles_further_from_the_truth():
    levels = [0.45, 0.5, 0.55]
    result = fit(clinic(np.random.default_rng(0), n=30), quantiles=levels)
    new = pd.DataFrame({"arm": 1, "time": np.linspace(-30, 30, 61)})
    true = np.column_stack([truth(tau)["Intercept"] - 0.5 - 0.3 * new["time"] for tau in levels])
    raw, ordered = (((result.predict(new, noncrossing=flag) - true) ** 2).sum(axis=1) for flag in (False, True))
    assert (ordered <= raw + 1e-12).all() and (ordered < raw).any()
