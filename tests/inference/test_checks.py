"""Which finding becomes a fit's one warning, and how the rest are told."""

import warnings

import numpy as np
import pandas as pd
import pytest

from nonignorable import AssumptionWarning
from nonignorable._data.rows import check_rows
from nonignorable._errors import check_flag
from nonignorable._inference.checks import Move, check, checklist, largest_move, one_warning
from nonignorable._inference.results import describe
from tests.inference.toy import DATA, least_squares

SLIGHT = check("slight", 0.0, False, "A slight bend.", remedy={"knots": 2}, move=Move(0.2, "'arm'"))
LARGE = check("large", 0.0, False, "A large bend.", remedy={"link": "odds"}, move=Move(1.5, "'time'"))
LARGER = check("larger", 0.0, False, "A larger bend.", remedy={"random": "1 + t"}, move=Move(2.0, "'arm'"))
UNMEASURED = check("few", 3, False, "Too few subjects.")


def test_a_failure_that_moves_nothing_is_no_warning():
    assert one_warning([SLIGHT]) is None
    assert "0.20 standard errors" in SLIGHT.in_words()


def test_the_warning_names_the_largest_move_and_its_remedy():
    rows = check_rows(DATA, subject="id", time="time")
    with warnings.catch_warnings(record=True, action="always") as caught:
        describe("", rows, {}, checks=[UNMEASURED, LARGE, SLIGHT, LARGER])
    assert [each.category for each in caught] == [AssumptionWarning]
    text = str(caught[0].message)
    assert text.startswith("A larger bend.") and "'arm' by 2.00 standard errors" in text
    assert "fit.update(random='1 + t')" in text and "2 more findings" in text


def test_a_failure_with_no_remedy_and_no_measure_warns_and_says_so():
    assert "No option" in one_warning([SLIGHT, UNMEASURED])
    assert one_warning([check("harmless", 3, False, "Harmless.", at_risk=False)]) is None


def test_the_table_keeps_a_remedy_only_for_a_failure():
    table = checklist([LARGE, check("fine", 1, True, "Unused.", remedy={"knots": 2}, move=Move(9, "'arm'"))])
    assert table["remedy"].tolist() == [{"link": "odds"}, None]
    np.testing.assert_array_equal(table["moves"], [1.5, np.nan])


def test_an_estimate_without_a_standard_error_has_no_move():
    assert largest_move(["a", "b", "c"], [9, -1, 9], [np.nan, 2, 0]) == (0.5, "b")
    assert np.isnan(largest_move(["a"], [1], [np.nan]).size)


def test_a_small_p_is_printed_as_a_bound():
    summary = least_squares("y ~ time", DATA.assign(y=DATA["y"] + 100 * DATA["time"])).summary()
    assert str(summary).splitlines()[-1].endswith("< 0.001")
    assert "&lt; 0.001" in summary._repr_html_()


@pytest.mark.parametrize("value", ["False", "no", "", None, 2, 0.5, [True], pd.NA])
def test_a_flag_is_true_or_false(value):
    for fine in (True, False, np.True_, 0, 1):
        check_flag("marginal", fine)
    with pytest.raises(ValueError, match="marginal must be True or False"):
        check_flag("marginal", value)
