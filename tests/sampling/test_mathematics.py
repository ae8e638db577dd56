"""The integrals and the recursion, away from any maximum."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gammaln, logsumexp

from nonignorable.sampling.maths import conditional, mixed

seeds = st.integers(0, 2**32 - 1)


def assert_derivatives(f, x, tolerance):
    _, gradient, hessian = f(x)[:3]
    for k, step in enumerate(1e-4 * np.eye(len(x))):
        up, down = f(x + step), f(x - step)
        assert (up[0] - down[0]) / 2e-4 == pytest.approx(gradient[k], abs=tolerance, rel=tolerance)
        np.testing.assert_allclose((up[1] - down[1]) / 2e-4, hessian[k], atol=tolerance, rtol=tolerance)


@given(seeds, st.sampled_from([1, 2]), st.booleans(), st.integers(1, 8), st.sampled_from([0.0, 0.3, 1.0]))
def test_the_lattice_equals_a_dense_grid(seed, q, poisson, n, share):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), rng.uniform(-1, 1, n)])
    y = rng.poisson(3 * share, n) if poisson else 1 * (rng.random(n) < share)
    theta = rng.uniform(-1, 1, 1 + 2 * q) * [3, 1, 5, 1.5, 1.5][: 1 + 2 * q] / (1 + 2 * poisson)
    axis = np.linspace(-9, 9, 301)
    u = np.array(np.meshgrid(*[axis] * q)).reshape(q, -1)
    root = np.array([[theta[2], 0], [theta[3], theta[4]]]) if q == 2 else theta[2:, None]
    eta = (x @ theta[:2])[:, None] + x[:, :q] @ root @ u
    given_u = y @ eta - (np.exp(eta) + gammaln(y + 1)[:, None] if poisson else np.logaddexp(0, eta)).sum(axis=0)
    prior = -(u**2).sum(axis=0) / 2
    data = mixed.blocks(x, x[:, :q], y, np.array([0, n]), poisson)
    assert mixed.loglik(theta, data)[0] == pytest.approx(logsumexp(given_u + prior) - logsumexp(prior), abs=1e-4)
    assert_derivatives(lambda at: mixed.loglik(at, data, step=0.5), theta, 1e-4)


def test_the_integral_of_thousands_of_visits_does_not_overflow():
    one, y = np.ones((6000, 1)), np.arange(6000) % 2
    value = mixed.loglik(np.array([0.0, 2.0]), mixed.blocks(one, one, y, np.array([0, 6000])))[0]
    assert value == pytest.approx(-6000 * np.log(2) - np.log(1 + 4 * 1500) / 2, abs=1e-3)  # Laplace, nearly exact here


@given(seeds, st.lists(st.integers(1, 7), min_size=1, max_size=4))
def test_the_recursion_equals_enumeration(seed, sizes):
    rng, starts = np.random.default_rng(seed), np.append(0, np.cumsum(sizes))
    x, y, beta = rng.normal(size=(starts[-1], 2)), rng.integers(2, size=starts[-1]), rng.normal(size=2)
    expected = 0.0
    for a, b in itertools.pairwise(starts):
        eta = x[a:b] @ beta
        expected += y[a:b] @ eta - logsumexp([sum(way) for way in itertools.combinations(eta, y[a:b].sum())])
    apart = conditional.subjects(x, y, starts, chosen=starts[:-1, None], patterns=np.array([[1.0], [0.0]]))
    for data in (conditional.subjects(x, y, starts), apart):
        assert conditional.given_totals(beta, data).value == pytest.approx(expected, abs=1e-10)
        assert_derivatives(lambda at, data=data: conditional.given_totals(at, data), beta, 1e-6)


def test_the_recursion_at_200_visits_with_huge_predictors():
    """With one covariate of 0 and 1, the number of events where it is 1 is noncentral hypergeometric."""
    x, y, k = np.repeat([0.0, 1.0], 100)[:, None], np.arange(200) % 2, np.arange(101)
    log_ways = 2 * (gammaln(101) - gammaln(k + 1) - gammaln(101 - k))
    value = conditional.given_totals(np.array([30.0]), conditional.subjects(x, y, np.array([0, 200]))).value
    assert value == pytest.approx(30 * 50 - logsumexp(log_ways + 30 * k), rel=1e-12)
