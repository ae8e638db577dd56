"""plain.py, against the chapter's case by hand, numerical integration and SciPy's distributions."""

import numpy as np
import pytest
from scipy import stats

from nonignorable.dropout import plain

# The chapter's child: seen, a gap, seen, gone. A gap has odds 1, and each unit of b halves the odds of dropout.
COUNTS = plain.count_statuses(np.zeros(4, dtype=int), np.array(list("OIOD")))
GAMMA = np.array([[0, 0], [0, -np.log(2)]])
CHILD = plain.Outcomes(np.zeros(2, dtype=int), np.array([1.0, 3.0]), np.ones((2, 1)), np.ones((2, 1)))


def small_trial():
    rng = np.random.default_rng(1)
    status = np.tile(list("OOOOOIODOOOI"), 10)
    t = np.tile(np.arange(4.0), 30)
    x = np.column_stack([np.ones(120), t])
    subject = np.repeat(np.arange(30), 4)
    y = np.where(status == "O", t + rng.normal(size=30)[subject] + rng.normal(size=120), np.nan)
    return {"subject": subject, "y": y, "x": x, "w": x, "status": status}


def test_the_case_by_hand():
    assert np.ravel(COUNTS).tolist() == [1, 1, 1, 2]
    chances = [np.exp(plain.log_S(np.array([[b]]), GAMMA, COUNTS)).item() for b in (-1, 0, 1)]
    assert chances == pytest.approx([1 / 16, 1 / 18, 1 / 25])
    P, h = plain.effects_given_outcomes(CHILD, np.zeros(1), np.eye(1), v=np.array([1, 0.5]), delta=0)
    assert (P.item(), h.item()) == (2.5, 2.5)


def test_the_chances_of_all_possible_statuses_add_to_one():
    paths = ["OD", "OOD", "OOO", "OOI", "OIO", "OII"]
    subject = np.repeat(np.arange(len(paths)), [len(path) for path in paths])
    counts = plain.count_statuses(subject, np.array(list("".join(paths))))
    gamma = np.array([[-1, 0.4], [-0.5, -0.8]])
    assert np.exp(plain.log_S(np.full((len(paths), 1), 0.7), gamma, counts)).sum() == pytest.approx(1)


def test_the_weights_are_inverse_gaussian():
    r, sigma = -1.5, 0.7
    weights = plain.draw_weights(np.random.default_rng(1), np.full(20_000, r), sigma)
    mean, shape = 1 / (2 * sigma * abs(r)), 1 / (4 * sigma**2)
    assert stats.kstest(weights, stats.invgauss(mean / shape, scale=shape).cdf).pvalue > 0.01


@pytest.mark.parametrize("tau", [0.5, 0.2])
def test_steps_2_and_3_draw_the_posterior_that_integration_gives(tau):
    copies = 10_000
    ones = np.ones((2 * copies, 1))
    data = plain.Outcomes(np.repeat(np.arange(copies), 2), np.tile(CHILD.y, copies), ones, ones)
    rng = np.random.default_rng(1)
    b = np.zeros((copies, 1))
    for _ in range(25):
        v = plain.draw_weights(rng, plain.residuals(data, np.zeros(1), b), sigma=1)
        P, h = plain.effects_given_outcomes(data, np.zeros(1), np.eye(1), v, delta=0.5 - tau)
        b = plain.draw_effects(rng, b, P, h, GAMMA, COUNTS)

    grid = np.linspace(-7, 7, 2801)
    errors = stats.laplace_asymmetric(np.sqrt(tau / (1 - tau)), scale=1 / np.sqrt(tau * (1 - tau)))
    statuses = 2**-grid / (2 + 2**-grid) ** 2
    posterior = stats.norm.pdf(grid) * errors.pdf(1 - grid) * errors.pdf(3 - grid) * statuses
    assert b.mean() == pytest.approx(np.average(grid, weights=posterior), abs=0.03)
    assert np.mean(b**2) == pytest.approx(np.average(grid**2, weights=posterior), abs=0.05)


def test_the_move_of_beta_has_the_log_density_of_the_model():
    given = small_trial()
    data = plain.attended(given["subject"], given["y"], given["x"], given["w"], given["status"] == "O")
    rng = np.random.default_rng(2)
    beta, b, v = rng.normal(size=2), rng.normal(size=(30, 2)), rng.gamma(2, size=len(data.y))
    Sigma = np.array([[2, 0.5], [0.5, 1]])
    C = plain.compensation(data)

    def log_density(e):
        r = plain.residuals(data, beta + e, b - C @ e)
        effects = stats.multivariate_normal(cov=Sigma).logpdf(b - C @ e).sum()
        return np.sum(0.3 * r - v * r**2 / 2) + effects + stats.norm.logpdf(beta + e, scale=plain.BETA_SD).sum()

    P, h = plain.move_given_outcomes(data, C, beta, b, Sigma, v, delta=0.3)
    for e in rng.normal(size=(5, 2)):
        assert log_density(e) - log_density(np.zeros(2)) == pytest.approx(e @ h - e @ P @ e / 2)


def test_a_seed_gives_the_draws_of_release_1_1():
    mean = plain.shared_parameter(**small_trial(), tau=0.3, draws=8, seed=1)["mean"]
    assert [*mean["beta"], mean["sigma"]] == pytest.approx([-0.697167, 1.130396, 0.304246], abs=1e-5)


@pytest.mark.parametrize(
    ("statuses", "message"),
    [("OOOd", "not 'd'"), ("IOOO", "first status"), ("ODOO", "after their"), ("OOID", "follows an")],
)
def test_impossible_statuses_are_refused(statuses, message):
    given = small_trial()
    given["status"][:4] = list(statuses)
    with pytest.raises(ValueError, match=message):
        plain.shared_parameter(**given)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tau": 50}, "tau"),
        ({"draws": 0}, "draws"),
        ({"subject": np.tile(np.arange(30), 4)}, "sorted"),
        ({"subject": np.arange(30)}, "same length"),
        ({"y": np.full(120, np.nan)}, "finite"),
        ({"w": np.ones(120)}, "matrices"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        plain.shared_parameter(**small_trial() | change)
