import itertools

import numpy as np
import pytest

from nonignorable import visits
from nonignorable.visits import plain
from nonignorable.visits.paper import simulate
from nonignorable.visits.plain import weighted_quantile

DATA = simulate.cohort(np.random.default_rng(5), n=100).sample(frac=1, random_state=0)


def both(data, c, tau, n_boot):
    x = np.column_stack([np.ones(len(data)), data[["z1", "z2", "time"]]])
    arrays = data["id"].astype(str), data["time"], data["end"], data["y"], x, data[["y", "z2"]]
    fast = visits.fit(
        data, "y ~ z1 + z2 + time", subject="id", time="time", end="end", intensity="last(y) + z2",
        lower=c, quantiles=tau, seed=1,
    )  # fmt: skip
    return weighted_quantile(*arrays, c=c, tau=tau, n_boot=n_boot, seed=1), fast


@pytest.mark.filterwarnings("ignore::nonignorable.AssumptionWarning")
@pytest.mark.parametrize(("c", "tau", "digits"), [(0, 0.25, 9), (0, 0.8, 1), (None, 0.5, 9)])
def test_the_estimates_equal_those_of_fit(c, tau, digits):
    slow, fast = both(DATA.round({"y": digits}), c, tau, 0)
    np.testing.assert_allclose(np.append(slow["beta"], slow["alpha"]), fast.tidy()["estimate"], atol=1e-6)
    np.testing.assert_allclose(slow["v"], fast.weights, rtol=1e-6)


def test_the_standard_errors_agree_within_monte_carlo_error():
    slow, fast = both(DATA, 0, 0.5, 120)
    np.testing.assert_allclose(np.append(slow["se_beta"], slow["se_alpha"]), fast.tidy()["se"], rtol=0.25)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="no y under c"):
        weighted_quantile(DATA["id"], DATA["time"], 5, DATA["y"], np.ones(len(DATA)), DATA["y"], c=1)
    with pytest.raises(ValueError, match="collinear"):
        weighted_quantile(DATA["id"], DATA["time"], 5, DATA["y"], np.ones((len(DATA), 2)), DATA["y"])


THREE_WOMEN = {
    "subject": ["Ann", "Ann", "Ann", "Bea", "Bea", "Cat"],
    "time": [0, 1, 3, 0, 2, 0],
    "end": 3,
    "y": [5, 4, 3, 1, 0, 2],
    "x": [1] * 6,
    "h": [1, 1, 1, 0, 0, 0],
    "c": 0,
    "tau": 0.6,
    "n_boot": 0,
}


def test_the_chapters_case_by_hand():
    found = weighted_quantile(**THREE_WOMEN)
    np.testing.assert_allclose(found["alpha"], [np.log(4)])
    np.testing.assert_allclose(found["v"], [1, 4 ** (-1 / 3), 4 ** (-1 / 3), 1, 4 ** (2 / 3), 1])
    np.testing.assert_allclose(found["beta"], [2])


def test_ending_follow_up_at_the_last_visit_loses_the_correction():
    found = weighted_quantile(**THREE_WOMEN | {"end": [3, 3, 3, 2, 2, 0]})
    np.testing.assert_allclose(found["v"], 1)
    np.testing.assert_allclose(found["beta"], [3])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tau": 60}, "tau must lie between"),
        ({"h": [1] * 6}, "h is constant"),
        ({"time": [0, 1, 1, 0, 2, 0]}, "two rows at one time"),
        ({"subject": list("ABCDEF")}, "Nobody has a follow-up visit"),
        ({"subject": list("AAABCD")}, "did not converge"),  # only the high woman returns, so alpha is infinite
    ],
)
def test_what_has_no_answer_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        weighted_quantile(**THREE_WOMEN | change)


@pytest.mark.parametrize("seed", range(5))
def test_the_search_finds_the_best_of_all_lines_through_two_rows(seed):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(25), rng.normal(size=25)])
    y, c = plain.break_ties(np.maximum(0, x[:, 1] + rng.normal(size=25)), 0, rng)
    v = rng.exponential(size=25)

    def height(vertex):
        return plain.objective(plain.plane(np.array(vertex), x, y), x, y, c, v, 0.4)

    lowest = min(map(height, itertools.combinations(range(25), 2)))
    assert height(plain.minimise(x, y, c, v, 0.4, rng)) == pytest.approx(lowest)
