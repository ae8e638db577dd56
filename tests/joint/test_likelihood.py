"""The mathematics, against closed forms, brute force and numerical derivatives."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from nonignorable.joint.fitting import em, resampling
from nonignorable.joint.maths import bfgs, likelihood
from nonignorable.joint.maths.baselines import Flexible, Parametric
from nonignorable.joint.maths.quadrature import time_nodes
from nonignorable.joint.paper import simulate
from tests.joint.helpers import cohort, fit

FORMS = ["exponential", "weibull", "loglogistic"]
KNOTS = np.array([0.4, 0.9, 1.5])


def random_problem(rng, q, form, odds, n_hermite, n=3):
    baseline = Parametric(form, odds, 1.0) if form in FORMS else Flexible(form, KNOTS, 1.0)
    end, who = rng.uniform(0.5, 2, n), np.arange(n).repeat(2)
    times, y = rng.uniform(0, 0.5, 2 * n), rng.normal(size=2 * n)
    powers = np.arange(q + 1)[:, None]
    starts, t, weight = time_nodes(end, 12)
    gram = likelihood.cross_products(who, (times**powers).T, y, n)
    by_subject = gram, np.full(n, 2.0), rng.normal(size=(n, 1)), np.arange(n) % 2.0
    by_node = np.log(weight), (t / 2) ** powers, 0.2 * t, baseline.clock(t)
    data = likelihood.Problem(*by_subject, starts, *by_node, baseline, q, n_hermite, odds)
    return data, 0.4 * rng.normal(size=2 + len(baseline.names) + q + 2 + q * (q + 1) // 2), times, y, end


@given(st.integers(0, 10**6), st.integers(0, 4), st.sampled_from([*FORMS, "steps", "spline"]), st.booleans())
def test_the_score_is_the_derivative_even_on_a_coarse_grid(seed, q, form, odds):
    data, theta, *_ = random_problem(np.random.default_rng(seed), q, form, odds, 3)
    steps = 1e-6 * np.eye(len(theta))
    slopes = [(em.terms(data, theta + step)[0] - em.terms(data, theta - step)[0]) / 2e-6 for step in steps]
    np.testing.assert_allclose(em.terms(data, theta)[1].T, slopes, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("odds", [True, False])
@pytest.mark.parametrize("q", [1, 2, 3, 4])
def test_the_likelihood_is_an_average_over_the_prior(q, odds):
    data, theta, times, y, _ = random_problem(np.random.default_rng(q), q, "steps", odds, 9)
    lower = np.zeros((q, q))
    lower[np.tril_indices(q)] = theta[7 + q : -1]
    effects = lower @ special.ndtri(stats.qmc.Sobol(q, seed=1).random(2**15)).T
    coefficients = theta[6 : 7 + q, None] + np.vstack([effects, np.zeros(2**15)])
    value = likelihood.evaluate(data, theta)
    for i in range(3):
        nodes, rows = slice(*data.starts[i : i + 2]), slice(2 * i, 2 * i + 2)
        marker = data.known[nodes, None] + data.x[:, nodes].T @ coefficients
        fixed = data.log_weight[nodes] + theta[2:6] @ data.clock[:, nodes] + theta[1] * data.z[i]
        rate = np.exp(fixed[:, None] + theta[0] * marker)
        total, died = rate[:-1].sum(axis=0), data.event[i]
        fitted = times[rows, None] ** np.arange(q + 1) @ coefficients
        density = stats.norm.pdf(y[rows, None], fitted, np.exp(theta[-1] / 2)).prod(axis=0)
        density *= rate[-1] ** died * ((1 + total) ** -(1 + died) if odds else np.exp(-total))
        assert value.marker[i] + value.survival[i] == pytest.approx(np.log(density.mean()), abs=2e-3)
        np.testing.assert_allclose(value.mean[i], effects @ density / density.sum(), atol=3e-3)


@pytest.mark.parametrize("odds", [True, False])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_scipys_under_either_link(form, odds):
    baseline = Parametric(form, odds, 7.0)
    alpha, t = np.array([-0.3, 0.4])[: len(baseline.names)], np.array([1.0, 5.0, 12.0])
    first, *shape = np.exp(baseline.report(alpha, 0.0))
    known = (
        stats.fisk(*shape, scale=1 / first) if form == "loglogistic" else stats.weibull_min(*shape or [1], scale=first)
    )
    np.testing.assert_allclose(np.exp(baseline(alpha, baseline.clock(t))[0]), known.pdf(t) / known.sf(t) ** (1 + odds))


def test_a_spline_with_two_knots_is_the_loglogistic():
    spline, plain = fit(cohort(), baseline="spline", knots=2), fit(cohort())
    assert spline.loglik == pytest.approx(plain.loglik, abs=1e-5)
    np.testing.assert_allclose(spline.tidy()["estimate"][:2], plain.tidy()["estimate"][:2], rtol=1e-3)


@given(st.floats(0.1, 5), st.floats(-0.1, 0.1))
def test_the_graded_rule_against_kummers_function(a, c):
    _, t, weight = time_nodes(np.array([30.0]), 32, graded=True)
    exact = 30**a / a * special.hyp1f1(a, a + 1, 30 * c)
    assert (weight * t ** (a - 1) * np.exp(c * t))[:-1].sum() == pytest.approx(exact, rel=1e-6)


def test_cuts_make_steps_exact_and_may_repeat_or_lie_outside():
    cuts = np.array([0, 0, 0, 1, 1]), np.array([1.0, 1.0, 3.0, -1.0, 1.0])
    starts, t, weight = time_nodes(np.array([3.0, 0.5]), 4, cuts)
    assert starts.tolist() == [0, 9, 14]
    assert [(weight * (1 + (t > 1)))[nodes].sum() for nodes in (slice(8), slice(9, 13))] == pytest.approx([5, 0.5])


def test_counts_are_repeated_subjects():
    fitted = fit(cohort())._fitted
    data = fitted.kernel.data
    count = np.random.default_rng(1).poisson(1, 100)
    repeated, start = likelihood.take(data, np.arange(100).repeat(count)), fitted.theta
    one = bfgs.maximise(lambda theta: em.terms(data, theta), start, count.astype(float))
    other = bfgs.maximise(lambda theta: em.terms(repeated, theta), start, np.ones(count.sum()))
    np.testing.assert_allclose(one.theta, other.theta, atol=1e-5)
    assert np.abs(one.theta - start).max() > 0.05


@pytest.mark.parametrize("n", [200, 25])  # the second has a singular covariance
def test_warm_resamples_equal_cold_refits(n, monkeypatch):
    result = fit(cohort(2, n=n))
    fitted, counts = result._fitted, np.random.default_rng(1).multinomial(n, np.ones(n) / n, 12).astype(float)
    assert ("singular" in str(result.summary())) == (n == 25)
    monkeypatch.setattr(resampling, "bootstrap", lambda block, *_, **__: block(counts, None))
    start = fitted.kernel.initial_theta
    for count, warm in zip(counts, resampling.resample(fitted, 12, 1, 1), strict=True):
        cold = bfgs.maximise(lambda theta: em.terms(fitted.kernel.data, theta), start, count)
        assert count @ em.terms(fitted.kernel.data, warm)[0] == pytest.approx(cold.loglik, abs=5e-3)


def test_em_never_lowers_the_likelihood():
    result = fit(cohort(n=40))
    data = result._fitted.kernel.data
    steps = [em.iterate(data, result._fitted.kernel.initial_theta)]
    for _ in range(8):
        steps.append(em.iterate(data, steps[-1].theta))
    assert (np.diff([step.loglik for step in steps]) > 0).all()


def test_simulated_times_solve_the_papers_equation():
    thresholds = np.array([0.1, 2.0, 5.0])
    duration, event = simulate.follow_up(lambda t: np.log(t) - t / 2, thresholds, np.full(3, 100.0))
    assert event.tolist() == [True, True, False]  # the whole integral is 4
    reached = [integrate.quad(lambda t: t * np.exp(-t / 2), 0, end)[0] for end in duration]
    assert reached == pytest.approx([0.1, 2, 4], rel=1e-5)
