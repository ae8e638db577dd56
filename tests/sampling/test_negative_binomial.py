"""Negative binomial counts, against glmmTMB and against likelihoods written out with SciPy on a dense grid."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logsumexp, softmax

from nonignorable import AssumptionWarning, sampling
from nonignorable.sampling import Design
from nonignorable.sampling.maths import mixed
from nonignorable.sampling.paper.scenarios import Scenario
from tests.sampling.test_brute_force import assert_is_the_maximum
from tests.sampling.test_mathematics import assert_derivatives

CASES = Path(__file__).parent / "cases"
GRID = np.linspace(-7, 7, 71)
WEIGHTS = softmax(-(GRID**2) / 2)


def fit(data, design=None, formula="y ~ t", **options):
    options = {"family": "negative_binomial", "check": False, **options}
    return sampling.fit(data, formula, subject="id", time="t", design=design, **options)


def log_pmf(y, eta, dispersion):
    return stats.nbinom.logpmf(y, 1 / dispersion, 1 / (1 + dispersion * np.exp(eta)))


def sample(design, **settings):
    data, design = Scenario(family="negative_binomial", design=design, n=80, **settings).sample(
        np.random.default_rng(0)
    )
    return data, design, data["y"].to_numpy().reshape(-1, 5), data["z"].to_numpy()[::5]


def given_effect(x, y):
    """f(y | b) by subject and node, with x = (intercept, trend, sd, dispersion)."""
    return np.exp(log_pmf(y[..., None], x[0] + x[1] * np.arange(5)[:, None] + x[2] * GRID, x[3]).sum(axis=1))


def first_count(x, counts):
    return np.exp(log_pmf(counts[:, None], x[0] + x[2] * GRID, x[3])) @ WEIGHTS


@given(
    st.integers(0, 2**32 - 1), st.sampled_from([1, 2]), st.sampled_from([0.01, 0.5, -1.5]), st.sampled_from([0, 1, 30])
)
@settings(max_examples=15)
def test_the_lattice_and_its_derivatives_equal_a_dense_grid(seed, q, root_dispersion, mean):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(4), rng.uniform(-1, 1, 4)])
    y = rng.poisson(mean, 4)
    theta = np.append(rng.uniform(-0.8, 0.8, 1 + 2 * q), root_dispersion)
    theta[0] += np.log1p(mean)
    u = np.array(np.meshgrid(*[np.linspace(-8, 8, 241)] * q)).reshape(q, -1)
    root = np.array([[theta[2], 0], [theta[3], theta[4]]]) if q == 2 else theta[2:3, None]
    given_u = log_pmf(y[:, None], (x @ theta[:2])[:, None] + x[:, :q] @ root @ u, root_dispersion**2).sum(axis=0)
    prior = -(u**2).sum(axis=0) / 2
    data = mixed.blocks(x, x[:, :q], y, np.array([0, 4]), poisson=True, overdispersed=True)
    assert mixed.loglik(theta, data)[0] == pytest.approx(logsumexp(given_u + prior) - logsumexp(prior), abs=1e-4)
    assert_derivatives(lambda at: mixed.loglik(at, data, step=0.5), theta, 1e-3)


@pytest.mark.parametrize("random", ["1", "1 + t"])
def test_the_standard_fit_against_glmmtmb(random):
    """Its Laplace approximation shrinks an SD by a few per cent. cases/negative_binomial.R made the values."""
    r = json.loads((CASES / "negative_binomial.json").read_text())[random]
    result = fit(pd.read_csv(CASES / "negative_binomial.csv"), None, "y ~ t + arm + offset(log(weeks))", random=random)
    table = result.tidy().set_index("term")
    assert_allclose(table["estimate"][:3], r["estimate"], atol=0.003)
    assert_allclose(table["se"][:3], r["se"], rtol=0.01)
    assert_allclose(table["estimate"].filter(like="sd("), r["sd"], rtol=0.03)
    assert table["estimate"]["dispersion"] == pytest.approx(1 / r["size"], rel=0.01)
    assert result.loglik == pytest.approx(r["loglik"], abs=1)


def test_cuts_on_the_first_count():
    data, design, y, z = sample("first cut")
    rates = np.array(list(design.ratio.values()))

    def loglik(x):
        low = first_count(x, np.arange(4)).sum()
        return np.log(given_effect(x, y) @ WEIGHTS * rates[z] / (rates[1] * low + rates[2] * (1 - low))).sum()

    assert_is_the_maximum(fit(data, design), loglik)


@pytest.mark.parametrize("stated", ["ratio", "cohort"])
def test_a_selection_variable(stated):
    """With no covariates, the cohort's likelihood has no distribution of them to profile out."""
    data, design, y, z = sample(stated)
    counts = np.arange(80)

    def loglik(x):
        unreferred = first_count(x, counts) @ expit(-x[4] - x[5] * counts)
        shares = np.array([unreferred, 1 - unreferred])
        own = np.log(given_effect(x, y) @ WEIGHTS * stats.bernoulli.pmf(z, expit(x[4] + x[5] * y[:, 0]))).sum()
        if stated == "cohort":
            unsampled = np.array(list(design.cohort.values())) - np.bincount(z)
            return own + unsampled @ np.log(shares) - len(z) * np.log(len(z))
        rates = np.array(list(design.ratio.values()))
        return own + np.log(rates[z] / (rates @ shares)).sum()

    assert_is_the_maximum(fit(data, design), loglik)


def test_weighting_maximises_the_weighted_likelihood():
    data, design, y, z = sample("mean cut")
    weights = 1 / np.array(list(design.ratio.values()))[z]
    result = fit(data, design, method="weighted")
    x = result.tidy()["estimate"].to_numpy()

    def scores(x):
        each = [np.log(given_effect(x + h, y) @ WEIGHTS / (given_effect(x - h, y) @ WEIGHTS)) for h in 1e-4 * np.eye(4)]
        return weights[:, None] * np.transpose(each) / 2e-4

    bread = np.linalg.inv([(scores(x + h) - scores(x - h)).sum(axis=0) / 2e-3 for h in 1e-3 * np.eye(4)])
    influence = scores(x) @ bread
    assert_allclose(influence.sum(axis=0), 0, atol=1e-4)
    assert_allclose(result.tidy()["se"], np.linalg.norm(influence, axis=0) * np.sqrt(len(z) / (len(z) - 4)), rtol=2e-3)


def test_effects_and_population_means():
    data, design, y, _ = sample("ratio")
    result = fit(data, design)
    x = result.tidy()["estimate"].to_numpy()
    posterior = given_effect(x, y) * WEIGHTS
    assert_allclose(result.random_effects["Intercept"], posterior @ (x[2] * GRID) / posterior.sum(axis=1), atol=1e-4)
    found = result.predictions(pd.DataFrame({"t": [2]}), marginal=True, scale="response")
    assert found["estimate"][0] == pytest.approx(np.exp(x[0] + 2 * x[1] + x[2] * GRID) @ WEIGHTS)


def test_counts_without_overdispersion_give_the_poisson_fit():
    rng = np.random.default_rng(0)
    y = rng.binomial(6, expit(rng.normal(size=100).repeat(4) - 1))
    data = pd.DataFrame({"id": np.arange(100).repeat(4), "t": np.tile(range(4), 100), "y": y})
    result, poisson = fit(data), fit(data, family="poisson")
    assert result.converged and "The dispersion is 0" in str(result.summary())
    assert result.tidy().iloc[-1]["estimate"] == 0 and np.isnan(result.variance_components().iloc[-1]["se"])
    assert_allclose(result.tidy()[["estimate", "se"]][:3], poisson.tidy()[["estimate", "se"]], rtol=1e-3, atol=1e-5)
    ours, theirs = (each.predictions(pd.DataFrame({"t": [1]}), marginal=True)["se"] for each in (result, poisson))
    assert_allclose(ours, theirs, rtol=1e-3)


def test_it_removes_the_bias_of_a_corrected_poisson_fit():
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(0.4 + rng.normal(size=(10_000, 1))) * rng.gamma(1, 1, (10_000, 5)))
    y = y[rng.random(len(y)) < np.where(y[:, 0] > 5, 0.5, 0.08)]
    data = pd.DataFrame({"id": np.arange(len(y)).repeat(5), "t": np.tile(range(5), len(y)), "y": y.ravel()})
    with pytest.warns(AssumptionWarning, match=r"biases the correction.*update\(family='negative_binomial'\)"):
        poisson = fit(data, Design.from_cuts("first(y)", [5], [0.08, 0.5]), family="poisson", check=True)
    repaired = poisson.update(family="negative_binomial")
    table = repaired.tidy()
    assert poisson.tidy()["upper"][1] < -0.05
    assert (abs(table["estimate"] - [0.4, 0, 1, 1]) < 3 * table["se"]).all()
    assert repaired.check()["passed"].all()
