"""A stratum whose subjects are all seen only once is fitted, or refused with its name."""

import pickle
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nonignorable
from nonignorable import AssumptionWarning, ConvergenceWarning, DataError, sampling, studies
from nonignorable.sampling.paper.scenarios import MODELS, Scenario
from nonignorable.sampling.paper.single_visit import sample

COLUMNS = {"subject": "id", "time": "t"}
WITHIN = "y ~ t + t:arm"


def drawn(family="binomial", design="ratio", n=300):
    return sample(np.random.default_rng(0), family, design, n)


@pytest.mark.parametrize("method", ["mixed", "weighted", "conditional"])
@pytest.mark.parametrize("design", ["cohort", "3 levels", "first cut"])
@pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian"])
def test_a_large_sample_gives_the_truth_and_warns_only_if_nobody_like_them_is_followed(family, design, method):
    data, stated = drawn(family, design, n=1000)
    formula = WITHIN if method == "conditional" else "y ~ t * arm"
    with pytest.warns(AssumptionWarning, match="nobody like them") if design == "first cut" else nullcontext():
        result = sampling.fit(data, formula, design=stated, family=family, method=method, **COLUMNS)
    table = result.tidy().query("part == 'outcome'").set_index("term")
    errors = (table["estimate"] - pd.Series(MODELS[family].beta)).dropna() / table["se"]
    assert errors.abs().max() < 3.5
    assert "has a single visit" in str(result.summary())


@pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian"])
def test_the_conditional_fit_is_the_standard_one_of_the_later_visits(family):
    data, design = drawn(family)
    options = {"family": family, "method": "conditional", "check": False, **COLUMNS}
    result = sampling.fit(data, WITHIN, design=design, **options)
    later = sampling.fit(data.query("t > 0"), WITHIN, **options)
    assert_allclose(result.tidy()[["estimate", "se"]], later.tidy()[["estimate", "se"]], rtol=1e-5)
    assert result.loglik == pytest.approx(later.loglik)

    naive = sampling.fit(data, WITHIN, **options)
    assert_allclose(result.uncorrected().tidy()["estimate"], naive.tidy()["estimate"])
    assert_allclose(result.sweep().query("term == 't'")["estimate"], result.tidy()["estimate"][0])
    assert pickle.loads(pickle.dumps(result)).check()["passed"].any()
    assert len(nonignorable.compare({"t": result.update(formula="y ~ t"), "both": result})) == 2


def test_the_conditional_fit_says_that_it_loses_a_term_for_the_first_visit():
    data, design = drawn()
    with pytest.warns(UserWarning, match="for want of change after the first visit"):
        sampling.fit(data, "y ~ t + I(t == 0)", design=design, method="conditional", **COLUMNS)


@pytest.mark.parametrize(
    ("design", "method", "last_visit", "name"),
    [
        ("ratio", "marginal", 4, "'z' = 0"),
        ("ratio", "conditional", 1, "'z' = 0"),
        ("3 levels", "conditional", 1, "'z' = 0"),
    ],
)
def test_a_method_that_cannot_fit_names_the_stratum_and_a_remedy_that_works(design, method, last_visit, name):
    data, stated = drawn(design=design, n=1500)
    data = data[data["t"] <= last_visit]
    with pytest.raises(DataError, match=f'the stratum {name} has a single visit.*method="mixed"'):
        sampling.fit(data, "y ~ t", design=stated, method=method, **COLUMNS)
    assert sampling.fit(data, "y ~ t", design=stated, check=False, **COLUMNS).converged


@pytest.mark.parametrize("method", ["mixed", "weighted"])
def test_one_more_visit_of_the_cases_alone_identifies_no_binary_model_and_the_fit_says_so(method):
    """The data give two probabilities, of a first event and of a second after it, for three parameters."""
    data, design = drawn(design="first cut", n=1500)
    with pytest.warns(ConvergenceWarning, match=r"the stratum -0.5 < first\(y\) <= 0.5 has a single visit"):
        result = sampling.fit(data.query("t <= 1"), "y ~ t", design=design, method=method, **COLUMNS)
    assert not result.converged


@pytest.mark.parametrize("model", ["first(y) + at(y, 1)", "mean(y)", "slope(y)"])
def test_selection_on_visits_that_a_stratum_lacks_is_refused(model):
    data, design = drawn("gaussian")
    with pytest.raises(DataError, match=r"the stratum 'z' = 0 has a single visit.*first\(y\)"):
        sampling.fit(data, "y ~ t", design=replace(design, model=model), family="gaussian", **COLUMNS)


def test_a_stratum_is_named_with_its_group_and_a_whole_group_seen_once_is_no_trouble():
    data, design = Scenario(family="binomial", design="cohort", groups="arms").sample(np.random.default_rng(0))
    options = {"design": design, "check": False, **COLUMNS}
    with pytest.raises(DataError, match="'z' = 1 in group 0 of 'arm'"):
        sampling.fit(data.query("t == 0 or arm == 1 or z == 0"), "y ~ t + arm", method="marginal", **options)
    result = sampling.fit(data.query("t == 0 or arm == 0"), "y ~ t", method="conditional", **options)
    assert "single visit" not in str(result.summary())


def test_a_stratum_that_is_seldom_followed_gives_no_false_alarm_about_later_outcomes():
    data, design = Scenario(family="poisson", design="ratio", n=1000).sample(np.random.default_rng(0))
    data = data[(data["t"] == 0) | (data["z"] == 1) | (data["id"] % 20 == 0)]
    assert sampling.fit(data, "y ~ t * arm", design=design, family="poisson", **COLUMNS).check()["passed"].all()


def test_the_stored_study_covers():
    coverage = studies.load("sampling-single-visit").summary().query("measure == 'coverage'")
    is_naive = coverage["method"].str.startswith("naive")
    assert coverage.loc[~is_naive, "value"].min() > 0.9
    assert coverage.loc[is_naive, "value"].min() < 0.5


def test_auto_is_a_random_intercept():
    data, design = drawn()
    default = sampling.fit(data, "y ~ t", design=design, check=False, **COLUMNS)
    for random in ("auto", "1"):
        pd.testing.assert_frame_equal(default.update(random=random).tidy(), default.tidy())
    assert default.update(method="conditional", random="auto").converged
