"""Each error of the shared code that offers a remedy: make it, do as it says, and reach the fit that was meant.

The errors of one method alone are followed in that method's own test_remedies.py.
"""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest

from nonignorable import DataError
from tests.inference.toy import least_squares
from tests.test_formula_kinds import DATA as COHORT
from tests.test_formula_kinds import METHODS, assert_same, fit_joint, fit_sampling, fit_visits, plain_fit

pytestmark = [
    pytest.mark.filterwarnings("ignore::nonignorable.AssumptionWarning"),
    pytest.mark.filterwarnings("ignore::nonignorable.ConvergenceWarning"),  # the chains are short
]
DATA = COHORT.rename(columns={"t": "time"})
NAMES = ["Baseline", "Week 1", "Week 2", "Week 3", "Week 4"]


def advice(formula, data):
    with pytest.raises(ValueError) as refusal:
        least_squares(formula, data)
    return str(refusal.value)


def run_its_line(message, data, numbers=()):
    """Run the assignment that a message offers, with a number in each of its blanks."""
    line = re.search(
        r"data\['\w+'\] = data(\[.*?\]( == '\w+'|\.map\(.*?\)\.astype\(float\))|\.groupby.*?'first'\))", message
    )
    code = re.sub(r"'([\w ]+)': \.\.\.", lambda blank: f"{blank[1]!r}: {numbers[blank[1]]}", line[0])
    data = data.copy()
    exec(code, {"data": data})
    return data


def test_visit_names_are_given_their_times():
    named = DATA.assign(time=DATA["time"].map(dict(enumerate(NAMES))))
    mended = run_its_line(advice("y ~ time", named), named, {name: k for k, name in enumerate(NAMES)})
    assert_same(least_squares("y ~ time", mended.assign(time=mended["when"])), least_squares("y ~ time", DATA))


def test_an_outcome_of_two_words_is_a_yes_or_no():
    message, expected = advice("said ~ time", DATA), least_squares("ill ~ time", DATA)
    assert_same(least_squares("said ~ time", run_its_line(message, DATA)), expected)
    assert_same(least_squares(re.search(r"I\(.*?\)", message)[0] + " ~ time", DATA), expected)


def test_an_outcome_of_several_words_is_given_numbers():
    grades = {"mild": 0, "moderate": 1, "severe": 2}
    worded = DATA.assign(stage=pd.Categorical.from_codes(DATA["stage"], list(grades)))
    mended = run_its_line(advice("stage ~ time", worded), worded, grades)
    assert_same(least_squares("stage ~ time", mended), least_squares("stage ~ time", DATA))


@pytest.mark.parametrize("blank", [DATA["time"] > 0, DATA["time"] == 2])
@pytest.mark.parametrize("column", ["x", "g"])
def test_a_baseline_covariate_is_copied_within_subjects(column, blank):
    sparse = DATA.assign(**{column: DATA[column].mask(blank)})
    mended = run_its_line(advice(f"y ~ {column}", sparse), sparse)
    assert_same(least_squares(f"y ~ {column}", mended), least_squares(f"y ~ {column}", DATA))


def test_a_covariate_that_changes_is_not_to_be_copied():
    assert "groupby" not in advice("y ~ when", DATA.assign(when=DATA["when"].mask(DATA["time"] == 2)))


def test_dates_become_elapsed_time():
    dates = pd.Timestamp("2001-01-01") + pd.to_timedelta(4 * 365.25 * DATA["time"], unit="D")
    data = DATA.assign(time=dates.dt.strftime("%d/%m/%Y"))
    lines = [line.strip() for line in advice("y ~ time", data).splitlines()[1:]]
    exec("\n".join(lines).replace("format=...", "format='%d/%m/%Y'"), {"data": data, "pd": pd, "subject": "id"})
    assert_same(least_squares("y ~ I(time / 4)", data), least_squares("y ~ time", DATA))


@pytest.mark.parametrize(
    ("spoil", "said", "mend"),
    [
        (lambda data: data.set_index("id"), "reset_index()", lambda data: data.reset_index()),
        (lambda data: data.rename(columns={"x": "X"}), "mean 'X'", lambda data: data.rename(columns={"X": "x"})),
        (lambda data: pd.concat([data, data["x"]], axis=1), "all but one", lambda data: data.iloc[:, :-1]),
        (lambda data: pd.concat([data, data[:2]]), "one row per", lambda data: data.drop_duplicates(["id", "time"])),
        (lambda data: data.astype({"x": str}), "pd.to_numeric", lambda data: data.assign(x=pd.to_numeric(data["x"]))),
        (
            lambda data: data.assign(id=data["id"].map(lambda number: f"é{number}".encode("cp1252"))),
            '.str.decode("cp1252")',
            lambda data: data.assign(id=data["id"].str.decode("cp1252")),
        ),
    ],
)
def test_a_fault_of_the_frame(spoil, said, mend):
    assert said in advice("y ~ time + x", spoil(DATA))
    assert_same(least_squares("y ~ time + x", mend(spoil(DATA))), least_squares("y ~ time + x", DATA))


@pytest.mark.parametrize(
    ("typed", "said", "mended", "meant"),
    [
        ("y ~ sqr(x)", "'sqrt'", "y ~ sqrt(x)", "y ~ root"),
        ("sqr(x) ~ time", "'sqrt'", "sqrt(x) ~ time", "root ~ time"),
        ("y ~ fatcor(k)", "'factor'", "y ~ factor(k)", "y ~ second + third"),
        ("y ~ time + strata(k)", "factor(x)", "y ~ time + factor(k)", "y ~ time + second + third"),
        ("y ~ I(k = 2)", "I(k == ...)", "y ~ I(k == 2)", "y ~ second"),
        ("y ~ I(k == c(2, 9))", "%in%", "y ~ I(k %in% c(2, 9))", "y ~ second"),
        ("y ~ I(if (k == 2) 1 else 0)", "ifelse", "y ~ ifelse(k == 2, 1, 0)", "y ~ second"),
        ("y ~ I(1 * !k != 2)", "in brackets", "y ~ I(1 * (!k != 2))", "y ~ second"),
        ("y ~ max(k - 2, 0)", "pmax()", "y ~ pmax(k - 2, 0)", "y ~ third"),
        ("y ~ sqrt(data$x)", "without its frame", "y ~ sqrt(x)", "y ~ root"),
        ("y ~ Hmisc::sqrt(x)", "without its package", "y ~ sqrt(x)", "y ~ root"),
        ("y ~ I(root * pi / pi)", "np.pi", "y ~ I(root * np.pi / np.pi)", "y ~ root"),
        ("y ~ cut(k, c(1.5, 2.5, 3))", "-Inf to Inf", "y ~ cut(k, c(-Inf, 1.5, 2.5, Inf))", "y ~ second + third"),
        ("y ~ I(said * 1)", "(said == 'yes')", "y ~ I((said == 'yes') * 1)", "y ~ ill"),
        ("y ~ I(said == 'Yes')", "'yes'", "y ~ I(said == 'yes')", "y ~ ill"),
    ],
)
def test_a_fault_of_the_formula(typed, said, mended, meant):
    assert said in advice(typed, DATA)
    assert_same(least_squares(mended, DATA), least_squares(meant, DATA))


@pytest.mark.parametrize("method", ["sampling", "dropout"])
def test_a_categorical_time_has_an_effect_at_each_visit(method):
    fit, start = METHODS[method]
    outcome = start.partition(" ~")[0]
    data = COHORT.assign(t=pd.Categorical(COHORT["t"].astype(int).astype(str)))
    found, expected = fit(f"{outcome} ~ t + x", data), fit(f"{outcome} ~ factor(t) + x")
    assert_same(found, expected)
    np.testing.assert_allclose(found.predict(data[:9]), expected.predict(COHORT[:9]), rtol=1e-4, atol=1e-5)
    assert len(found.plot_curves().lines[0].get_xdata()) == 5


def test_a_categorical_time_keeps_its_reference_level_and_is_a_number_inside_a_function():
    data = COHORT.assign(when=pd.Categorical(COHORT["t"], categories=[4.0, 3.0, 2.0, 1.0, 0.0]))
    assert_same(fit_visits("y ~ when", data), fit_visits("y ~ factor(4 - t)", data))
    assert_same(fit_visits("y ~ I(when)", data), fit_visits("y ~ t", data))
    assert_same(fit_sampling("ill ~ I(t)", data.astype({"t": "category"})), fit_sampling("ill ~ t"))


def test_a_marker_s_path_between_visits_needs_time_as_a_number():
    data = COHORT.astype({"t": "category"})
    with pytest.raises(DataError, match=r"I\(t\)"):
        fit_joint("y ~ t", data)
    assert_same(fit_joint("y ~ I(t)", data), fit_joint("y ~ t"))


@pytest.mark.parametrize("method", METHODS)
def test_an_unused_polars_column_of_any_type_does_not_matter(method):
    kinds = {
        "huge": pl.lit(2**100, pl.Int128),
        "exact": pl.lit(1).cast(pl.Decimal(38, 2)),
        "clock": pl.time(1, 2),
        "raw bytes": pl.lit(b"\xff"),
        "nothing": pl.lit(None),
        "nested": pl.struct(pl.lit(1, pl.Int128)),
    }
    fit, start = METHODS[method]
    data = pl.from_pandas(COHORT).with_columns(**kinds).with_columns(pl.col("id", "ill").cast(pl.Int128))
    assert_same(fit(start + "g", data), plain_fit(method))
