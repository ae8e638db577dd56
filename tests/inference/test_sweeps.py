"""Tipping points and their plot, on tables whose crossings are known."""

import io

import numpy as np
import pandas as pd
import pytest

from nonignorable import plot_sweep, tipping_point


def swept(setting, values, slopes, start=0.0):
    """Each term is 2 at the start, moves with its own slope, and has limits 1 to either side."""
    rows = [
        {setting: value, "part": "outcome", "quantile": np.nan, "term": term, "estimate": 2 + slope * (value - start)}
        for value in values
        for term, slope in slopes.items()
    ]
    return pd.DataFrame(rows).eval("lower = estimate - 1").eval("upper = estimate + 1")


@pytest.mark.parametrize(("setting", "start"), [("tilt", 0), ("factor", 1), ("share", 0), ("delta", 0)])
def test_the_first_crossing_from_the_start_is_found_in_either_direction(setting, start):
    table = swept(setting, start + np.array([3, -3, 0, 1.5, -1.5]), {"up": 2, "down": -1, "flat": 0.1}, start)
    points = tipping_point(table)
    assert list(points) == ["part", "quantile", "term", setting, "mcse"]
    assert points["term"].tolist() == ["up", "down", "flat"]
    np.testing.assert_allclose(points[setting], [start - 0.5, start + 1, np.nan])


def test_another_value_can_be_reached():
    assert tipping_point(swept("tilt", [0, 1], {"x": 2}), value=4)["tilt"].item() == pytest.approx(0.5)


def test_a_sweep_that_has_tipped_already_does_not_pass_for_a_safe_one():
    with pytest.warns(UserWarning, match="delta from 4 to 5 only.*Sweep from 0"):
        assert tipping_point(swept("delta", [4, 5], {"x": -2}))["delta"].isna().all()


def test_a_sweep_without_intervals_is_refused():
    with pytest.raises(ValueError, match="no intervals"):
        tipping_point(swept("tilt", [0, 1], {"x": 2}).assign(lower=np.nan, upper=np.nan))


def test_a_refit_that_failed_is_passed_over():
    table = swept("factor", [1, 2, 4], {"x": -0.5}, start=1).assign(converged=[True, False, True])
    table.loc[1, "lower"] = -50
    assert tipping_point(table)["factor"].item() == pytest.approx(3)


def test_a_saved_table_gives_the_same_answer():
    table = swept("tilt", [0, 1, 2], {"Intercept": 1, "_x $1^$": -1})
    saved = pd.read_csv(io.StringIO(table.to_csv(index=False)))
    pd.testing.assert_frame_equal(tipping_point(saved), tipping_point(table))
    ax = plot_sweep(saved)
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["estimate, tips at 1"]
    np.testing.assert_allclose(plot_sweep(saved, term="Intercept").lines[0].get_ydata(), [2, 3, 4])


def test_what_cannot_be_read_is_refused():
    table = swept("tilt", [0, 1], {"time": 1})
    with pytest.raises(ValueError, match=r"sweep\(\) returns"):
        tipping_point(table.drop(columns="tilt"))
    with pytest.raises(ValueError, match="no rows"):
        plot_sweep(table[:0])
    with pytest.raises(ValueError, match="Did you mean 'time'"):
        plot_sweep(table, term="tme")
    with pytest.raises(ValueError, match="no states"):
        plot_sweep(table, state="ill")
