"""The rule that is made for each subject, against product grids and closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.stats import norm

from nonignorable.joint.maths import averaging, grids, rates
from nonignorable.joint.maths.likelihood import hermite


def one_subject(log_base, x, q):
    """Each cause has its own q columns, and each coefficient is standard normal."""
    effect = np.kron(np.eye(len(log_base)), np.ones(q))
    term = np.tile(np.arange(q), len(log_base))
    return rates.Rates(np.array([0, x.shape[1]]), log_base, x, term, effect, np.zeros((1, q)), np.eye(q)[None])


def average(subject, cause, odds, **options):
    cause = np.array([cause])
    rule = grids.plan(rates.lines(subject), subject.starts, cause, odds, **options)
    turned = subject._replace(spread=subject.spread @ rule.axes)
    integrand = averaging.Integrand(rates.lines(turned), subject.starts, odds, rule.mode, rule.sizes)
    loglik, d_lines = averaging.average(integrand, cause)
    (derivatives,) = rates.chain_rule(turned, d_lines).coefficients
    return loglik[0], derivatives[:, 0], derivatives[:, 1:] @ rule.axes[0].T, rule


@settings(max_examples=25)
@given(st.integers(0, 2**32 - 1), st.integers(0, 2), st.booleans(), st.sampled_from([0.0, 1e-3, 0.1, 0.5]))
def test_any_loadings_give_the_likelihood_and_moments_of_a_product_grid(seed, cause, odds, size):
    rng, (v, weight) = np.random.default_rng(seed), hermite(25, 3)[1:]
    log_base, x = rng.normal(-2, 1, (2, 5)), size * rng.uniform(-1.5, 1.5, (6, 5))
    rate = np.exp(log_base[..., None] + x.reshape(2, 3, 5).mT @ v)
    total = rate[:, :-1].sum(axis=(0, 1))
    alive = (1 + total) ** -(1.0 + (cause > 0)) if odds else np.exp(-total)
    mass = weight * alive * (rate[cause - 1, -1] if cause else 1)
    loglik, first, second, _ = average(one_subject(log_base, x, 3), cause, odds, tolerance=1e-10, most_points=10_000)
    assert loglik == pytest.approx(np.log(mass.sum()), abs=1e-6)
    np.testing.assert_allclose(first, v @ mass / mass.sum(), atol=1e-5)
    np.testing.assert_allclose(second + np.eye(3), v * mass @ v.T / mass.sum(), atol=1e-4)


@pytest.mark.parametrize(("level", "slope"), [(0, 4.0), (8, 2.0), (-12, 4.0)])
@pytest.mark.parametrize("cause", [0, 1])
def test_twelve_effects_with_one_steep_direction_equal_a_single_integral(level, slope, cause):
    subject = one_subject(np.full((1, 2), float(level)), np.full((12, 2), slope / np.sqrt(12)), 12)
    loglik, _, _, rule = average(subject, cause, False, tolerance=1e-9)

    def integrand(v):
        return norm.pdf(v) * np.exp(cause * (level + slope * v) - np.exp(level + slope * v))

    assert loglik == pytest.approx(np.log(quad(integrand, -12, 12, points=[-level / slope], epsabs=0)[0]), abs=2e-6)
    assert rule.sizes[0, 1:].tolist() == [1] * 11


def test_arrays_that_do_not_agree_are_refused_before_compiled_code_reads_them():
    subject = one_subject(np.zeros((1, 3)), np.ones((2, 3)), 2)
    for wrong in ({"starts": np.array([0, 9])}, {"term": np.array([0, 2])}):
        with pytest.raises(ValueError, match=r"do not agree|out of range"):
            rates.lines(subject._replace(**wrong))
    lines, died = rates.lines(subject), np.array([1])
    with pytest.raises(ValueError, match="does not agree"):
        rates.chain_rule(subject, lines[:2])
    with pytest.raises(ValueError, match="out of range"):
        grids.plan(lines, subject.starts, 2 * died, True)
    with pytest.raises(ValueError, match="no more than they have"):
        grids.plan(lines, subject.starts, died, True, outlived=np.array([3]))
    rule = grids.plan(lines, subject.starts, died, True)
    integrand = averaging.Integrand(lines, subject.starts, True, rule.mode, rule.sizes)
    with pytest.raises(ValueError, match="out of range"):
        averaging.average(integrand, 2 * died)
    with pytest.raises(ValueError, match="not planned"):
        averaging.average(integrand._replace(sizes=0 * rule.sizes), died)
    with pytest.raises(ValueError, match="must ascend"):
        averaging.chances(integrand, np.array([[0, 3]]))


@pytest.mark.parametrize("hazard", [1e-14, 1e-6, 0.1, 3.0, 6.0, 20.0, 39.0, 1e6])
def test_two_known_hazards_give_the_exponentials_risks(hazard):
    lines = np.log(hazard * np.array([[[0.25, 0.75], [1.0, 1.0]]]))
    no_effects = np.empty((1, 0))
    integrand = averaging.Integrand(lines, np.array([0, 2]), False, no_effects, no_effects)
    survival, *risks = averaging.chances(integrand, np.array([[0, 1]])).ravel()
    assert survival == pytest.approx(np.exp(-hazard), abs=1e-12)
    np.testing.assert_allclose(risks, -np.expm1(-hazard) * np.array([0.25, 0.75]), rtol=1e-12)
