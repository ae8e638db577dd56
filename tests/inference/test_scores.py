"""The shared score test, against tests that have closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nonignorable._data.sums import sum_by_subject
from nonignorable._inference.scores import score_test

RNG = np.random.default_rng(1)
OMITTED = RNG.normal(0.3, 1, (25, 3))
FITTED = RNG.normal(size=(25, 2)) + OMITTED[:, :2]


def test_one_term_is_the_robust_z_test():
    z = OMITTED[:, 0].sum() / np.linalg.norm(OMITTED[:, 0])
    assert score_test(OMITTED[:, :1]).p == pytest.approx(2 * stats.norm.sf(abs(z)))


def test_hotelling_s_correction_is_his_test():
    mean = OMITTED.mean(axis=0)
    t_squared = 25 * mean @ np.linalg.solve(np.cov(OMITTED.T), mean)
    assert score_test(OMITTED, correction="hotelling").p == pytest.approx(stats.f.sf(t_squared * 22 / (3 * 24), 3, 22))


@pytest.mark.parametrize("correction", ["none", "leverage"])
def test_fitted_scores_are_regressed_out(correction):
    hat = FITTED @ np.linalg.pinv(FITTED)
    residuals = OMITTED - hat @ OMITTED
    spread = residuals / (1 - np.diag(hat))[:, None] if correction == "leverage" else residuals
    total = residuals.sum(axis=0)
    expected = total @ np.linalg.solve(spread.T @ spread, total)
    assert score_test(OMITTED, FITTED, correction=correction) == pytest.approx(
        (expected, 3, stats.chi2.sf(expected, 3))
    )


@pytest.mark.parametrize("correction", ["none", "leverage", "hotelling"])
def test_units_and_repeated_columns_change_nothing(correction):
    padded = np.column_stack([1e9 * OMITTED, OMITTED[:, 0] - OMITTED[:, 1], FITTED[:, 0], np.zeros(25)])
    expected = score_test(OMITTED, FITTED, correction=correction)
    assert score_test(padded, 1e-9 * FITTED, correction=correction) == pytest.approx(expected)


def test_there_is_no_test_of_nothing_new_or_of_too_few_subjects():
    assert np.isnan(score_test(FITTED, FITTED).p)
    assert np.isnan(score_test(OMITTED[:, :0], FITTED).p)
    assert np.isnan(score_test(OMITTED * np.nan).p)
    assert np.isnan(score_test(OMITTED[:7], correction="hotelling", fewest_residual_df=5).p)


def test_sums_by_subject_are_pandas_own():
    subject = RNG.integers(0, 6, 25)
    expected = pd.DataFrame(OMITTED).groupby(subject).sum().reindex(range(8), fill_value=0)
    np.testing.assert_allclose(sum_by_subject(OMITTED, subject, 8), expected)
    assert sum_by_subject(np.ones((25, 2, 0)), subject, 8).shape == (8, 2, 0)
