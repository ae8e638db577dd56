"""`errors="mixture"`, against SciPy, closed forms and trials whose quantiles are known."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nonignorable.dropout.maths import mixture
from nonignorable.dropout.paper import fanning, trials

pytestmark = pytest.mark.filterwarnings("ignore::nonignorable.ConvergenceWarning")

ERRORS = mixture.Errors(np.array([0.5, 0.3, 0.2]), np.array([-0.4, 0.0, 1.0]), np.array([0.5, 1.0, 2.0]), np.zeros(0))
COMPONENTS = stats.norm(ERRORS.means, ERRORS.sds)


def test_the_density_its_slope_and_the_quantiles_are_scipys():
    r = np.array([-3.0, 0.2, 5.0])
    s = np.array([0.5, 1.0, 2.0])

    def log_density(r):
        return np.log(COMPONENTS.pdf((r / s)[:, None]) @ ERRORS.weights / s)

    found, slope, _ = mixture.density(ERRORS, r, s)
    np.testing.assert_allclose(found, log_density(r))
    np.testing.assert_allclose(slope, (log_density(r - 1e-6) - log_density(r + 1e-6)) / 2e-6, rtol=1e-5)
    assert COMPONENTS.cdf(mixture.quantile(ERRORS, 0.1)) @ ERRORS.weights == pytest.approx(0.1)


def test_the_spread_of_normal_errors_has_the_posterior_of_the_closed_form():
    """In two equal groups, d is half the difference of the standard deviations over their mean."""
    rng = np.random.default_rng(1)
    u = np.repeat([[-1.0, 1.0]], 500, axis=1)
    r = (1 + 0.3 * u[0]) * rng.standard_normal(1000)
    errors = mixture.start(1.0, 1)
    draws = []
    for _ in range(3000):
        shift = mixture.update(errors, r, u, 1.0, rng, np.empty(1000), np.empty(1000))
        r = r - shift * mixture.spreads(errors.spread, u)
        draws.append(errors.spread[0])
    low, high = r[:500].std(), r[500:].std()
    d = (high - low) / (high + low)
    assert np.mean(draws[200:]) == pytest.approx(d, abs=0.01)
    assert np.std(draws[200:]) == pytest.approx((1 - d**2) / np.sqrt(2 * 1000), rel=0.2)


def test_under_dropout_at_random_the_deciles_do_not_fan_and_the_default_says_that_its_own_do(quick):
    data = fanning.trial(np.random.default_rng(7), n=1000)
    working = quick(data, "y ~ time", missing=None, quantiles=fanning.DECILES, draws=600)
    low, high = working.tidy().query("term == 'time'")["estimate"]
    assert high - low > 0.05
    test = working.hypotheses(fanning.CONTRAST).iloc[0]
    assert abs(test["estimate"]) < 2.5 * test["se"] < 0.07

    finding = working.check().query("check.str.contains('working likelihood')").iloc[0]
    assert finding["remedy"] == {"errors": "mixture"}
    before, after = (result.tidy().query("part == 'outcome'") for result in (working, working._as_mixture))
    assert (abs(after["estimate"] - [-1.2816, 0, 1.2816, 0]) < 3 * after["se"]).all()
    assert finding["moves"] == pytest.approx(max(abs(after["estimate"] - before["estimate"]) / before["se"]), rel=0.1)


def test_quantiles_that_do_fan_are_found(quick):
    data = fanning.trial(np.random.default_rng(1), n=800, growth=0.15)
    test = quick(data, "y ~ time", missing=None, quantiles=fanning.DECILES, errors="mixture").hypotheses(
        fanning.CONTRAST
    )
    assert test["estimate"].item() == pytest.approx(2 * 1.2816 * 0.15, abs=0.09)


@pytest.fixture(scope="module")
def skewed(quick, trial):
    data = trial(300, errors="skewed")
    return data, quick(data, quantiles=[0.5, 0.9], errors="mixture", dropped_at="left", se="sandwich", draws=1000)


def test_skewed_errors_with_shared_effects_give_the_true_quantiles(skewed):
    table = skewed[1].tidy().query("part == 'outcome'").set_index(["quantile", "term"])
    for tau in (0.5, 0.9):
        for term, value in trials.truth(tau, "skewed").items():
            assert table["estimate"][tau, term] == pytest.approx(value, abs=3 * table["se"][tau, term])


def test_under_a_true_model_the_sandwich_is_near_the_posterior_or_wider(skewed):
    """Its scores hold the mixture's shape still, which overstates the variance in a long tail."""
    result = skewed[1]
    posterior = result.posterior["outcome"].std(["chain", "draw"]).to_numpy().ravel()
    at_median, in_tail = np.split(result.tidy().query("part == 'outcome'")["se"].to_numpy() / posterior, 2)
    np.testing.assert_allclose(at_median, 1, atol=0.25)
    assert (in_tail > 0.8).all() and (in_tail < 2).all()


@pytest.mark.filterwarnings("ignore:The subjects .* move the fit")
def test_it_predicts_skewed_outcomes_better_than_normal_errors_do(quick, trial):
    data = trial(100, errors="skewed", times=np.linspace(0, 2, 8))
    mixed, normal = (quick(data, quantiles="mean", errors=errors) for errors in ("mixture", "working"))
    gain = mixed.loo(normal, draws=100).iloc[0]
    assert 2 * gain["se"] < gain["elpd"] < 0.3 * data["y"].count()  # the entropies differ by less than that


def test_work_after_the_fit_leaves_it_as_it_was(skewed):
    data, result = skewed
    drawn = result.impute(3)
    pd.testing.assert_frame_equal(drawn, pickle.loads(pickle.dumps(result)).impute(3))
    assert drawn.query("time == 2")["y"].mean() == pytest.approx(data.query("time == 2")["complete"].mean(), abs=0.2)


def test_units_and_origins_do_not_matter(quick, trial):
    data = trial(100)
    moved = data.assign(y=1000 * data["y"] + 1e6, time=365 * data["time"] + 2e4)
    before, after = (quick(frame, quantiles=0.8, errors="mixture", draws=1000) for frame in (data, moved))
    np.testing.assert_allclose((after.predict(moved) - 1e6) / 1000, before.predict(data), atol=0.1)


def test_an_intercept_alone_has_no_spread_to_fit(quick, trial):
    data = trial(200, strength=0, times=np.linspace(0, 0.01, 5))
    table = quick(data, "y ~ 1", random="1", missing=None, quantiles=0.9, errors="mixture").tidy()
    assert table["estimate"][0] == pytest.approx(trials.truth(0.9)["Intercept"], abs=0.25)
