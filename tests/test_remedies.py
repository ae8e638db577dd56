"""Each error of the shared code that offers a remedy: make it, do as it says, and reach the fit that was meant.

The errors of one method alone are followed in that method's own test_remedies.py.
"""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import special

from nonignorable import DataError, compare, read_table, table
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
    line = re.search(r"data\['\w+'\] = data(\[.*?\]\.map\(.*?\)\.astype\(float\)|\.groupby.*?'first'\))", message)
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


def test_a_blank_among_two_words_stays_blank():
    sparse = DATA.assign(said=DATA["said"].mask(DATA["time"] == 2))
    mended = run_its_line(advice("said ~ time", DATA), sparse)
    assert mended["said"].isna().equals(sparse["said"].isna())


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


RICH = DATA.assign(
    **{"x (cm)": DATA["x"], "log(x)": DATA["k"]},
    above=DATA["x"] - DATA["x"].min(),
    ratio=DATA["x"] / DATA["k"],
    double=2 * DATA["x"],
    same="a",
    erf=special.erf(DATA["x"]),
    place=DATA["x"].rank(),
    total=DATA["x"] + DATA["k"],
    is_b=1.0 * (DATA["g"] == "b"),
    is_c=1.0 * (DATA["g"] == "c"),
)
#: What was typed, the advice, what follows it, and a formula in plain columns with the same fitted values.
FORMULAS = [
    ("time", 'as in "y ~ x + time"', "y ~ x + time", "y ~ time + x"),
    ("y ~ .", "Name each column", "y ~ x + time", "y ~ time + x"),
    ("y ~ x (cm)", "in backticks: `x (cm)`", "y ~ `x (cm)`", "y ~ x"),
    ("y ~ erf(x)", "add its values to the data as a column", "y ~ erf", "y ~ I(2 * erf)"),
    ("y ~ sqrt(x cm)", "in backticks", "y ~ sqrt(`x (cm)`)", "y ~ root"),
    ("y ~ x cm", "in backticks", "y ~ `x (cm)`", "y ~ x"),
    ("y ~ time %in% g", "write a:g", "y ~ time:g", "y ~ time + time:is_b + time:is_c"),
    ("y ~ k %in% c(2, 9)", "I(k %in% c(2, 9))", "y ~ I(k %in% c(2, 9))", "y ~ second"),
    ("y ~ k > 2", "I(k > 2)", "y ~ I(k > 2)", "y ~ third"),
    ("y ~ (x - 3)^2", "I((x - 3)^2)", "y ~ I((x - 3)^2)", "y ~ square"),
    ("y ~ x^-1", "I(x^-1)", "y ~ I(x^-1)", "y ~ I(1 / x)"),
    ("y ~ x - 3", "I(x - 3)", "y ~ I(x - 3)", "y ~ x"),
    ("y ~ x / k", "I(x / k)", "y ~ I(x / k)", "y ~ ratio"),
    ("y ~ x + mean(k)", "I(x * mean(k))", "y ~ I(x * mean(k))", "y ~ x"),
    ("y ~ sum(x, k)", "I(a + b)", "y ~ I(x + k)", "y ~ total"),
    ("y ~ log(x) + `log(x)`", "Rename the column", "y ~ log(x) + k", "y ~ k + np.log(double)"),
    ("y ~ x + same", "Take it out", "y ~ x", "y ~ above"),
    ("y ~ offset(log(above))", "Check its logs", "y ~ offset(log(x))", "y ~ offset(log(double))"),
    ("y ~ second | third", "write I(", "y ~ I(second | third)", "y ~ I(k > 1)"),
    ("y ~ log(above)", "Check its logs", "y ~ log(x)", "y ~ log(double)"),
    ("log(above) ~ time", "Check its logs", "log(x) ~ time", "log(double / 2) ~ time"),
    (
        "ifelse(ill, 'yes', 'no') ~ time",
        "I(ifelse(ill, 'yes', 'no') == 'yes')",
        "I(ifelse(ill, 'yes', 'no') == 'yes') ~ time",
        "ill ~ time",
    ),
    ("y ~ np.cumsum(x)", "to the data", "y ~ place", "y ~ I(2 * place)"),
    ("y ~ rank(x)", "data[name].rank()", "y ~ place", "y ~ I(2 * place)"),
    ("y ~ s(x)", "ns(x, df=3)", "y ~ ns(x, df=3)", "y ~ ns(double, 3)"),
    ("y ~ ordered(k)", "C(x, contr.poly)", "y ~ C(k, contr.poly)", "y ~ second + third"),
    ("y ~ factor(k, ordered=TRUE)", "leave out ordered", "y ~ factor(k)", "y ~ second + third"),
    ("y ~ factor(k, levels=c(1, 2))", "its levels leave out", "y ~ factor(k, levels=c(1, 2, 3))", "y ~ second + third"),
    ("y ~ relevel(factor(10 * k), ref=20)", "in quotes", "y ~ relevel(factor(10 * k), ref='20')", "y ~ second + third"),
    (
        "y ~ cut(k, c(1, 1.5, 3))",
        "include.lowest=TRUE",
        "y ~ cut(k, c(1, 1.5, 3), include.lowest=TRUE)",
        "y ~ I(k > 1)",
    ),
    ("y ~ ns(k, knots=7)", "or other knots", "y ~ ns(k, knots=2)", "y ~ second + third"),
    ("y ~ poly(k, ill, 2)", "poly(a, 2) * poly(b, 2)", "y ~ poly(k, 2) * poly(x, 2)", "y ~ factor(k) * (x + square)"),
    ("y ~ x + cluster(id)", "Take it out", "y ~ x", "y ~ above"),
]


def fitted(formula, data=RICH):
    return least_squares(formula, data).predictions(data)["estimate"]


@pytest.mark.parametrize(("typed", "said", "mended", "meant"), FORMULAS, ids=[row[0] for row in FORMULAS])
def test_a_formula_is_rewritten(typed, said, mended, meant):
    assert said in advice(typed, RICH)
    np.testing.assert_allclose(fitted(mended), fitted(meant), atol=1e-8)


@pytest.mark.parametrize("function", ["lag", "diff", "cumsum", "ave", "first", "rank"])
def test_a_column_that_no_formula_can_make_is_made_by_the_code_offered(function):
    shuffled = DATA.sample(frac=1, random_state=1)
    code = re.search(r"as with (data.*?\))\.(?: |$)", advice(f"y ~ {function}(raw)", shuffled))[1]
    column = eval(code, {"data": shuffled, "time": "time", "subject": "id", "name": "raw"})
    own = DATA.groupby("id")["raw"]
    ways = {"lag": own.shift(), "diff": own.diff(), "cumsum": own.cumsum(), "rank": DATA["raw"].rank()}
    ways |= {"ave": own.transform("mean"), "first": own.transform("first")}
    found, expected = shuffled.assign(made=column).dropna(), DATA.assign(made=ways[function]).dropna()
    assert_same(least_squares("y ~ made", found), least_squares("y ~ made", expected))


def blank(column, where, value=np.nan):
    return DATA.assign(**{column: DATA[column].mask(where, value)})


FIRST_ID = DATA["id"] == 0
#: A spoilt frame, the advice, and how to follow it.
FRAMES = [
    (DATA[:0], "Check the filter", lambda data: DATA),
    (blank("x", FIRST_ID, np.inf), "Give finite values", lambda data: data.replace(np.inf, DATA["x"][0])),
    (blank("y", DATA.index == 3), "Fill in the values", lambda data: data.fillna(DATA)),
    (DATA.assign(x=np.nan), "Fill it in", lambda data: data.fillna(DATA)),
    (blank("id", DATA["time"] > 0), "data['id'].ffill()", lambda data: data.assign(id=data["id"].ffill())),
    (DATA.assign(id=(DATA["id"] + 1) * 1e17), ".astype(str) if none did", lambda data: data.astype({"id": str})),
    (
        DATA.assign(id=DATA["id"].astype(object).mask(DATA.index == 0, "00")),
        "pd.to_numeric if they are one",
        lambda data: data.assign(id=pd.to_numeric(data["id"])),
    ),
    (
        DATA.assign(time=pd.to_timedelta(DATA["time"], unit="D")),
        "pd.to_timedelta(data['time']) / pd.Timedelta(days=1)",
        lambda data: data.assign(time=pd.to_timedelta(data["time"]) / pd.Timedelta(days=1)),
    ),
    (
        DATA.assign(time=pd.to_timedelta(DATA["time"], unit="D").map(str)),
        "pd.to_timedelta(data['time']) / pd.Timedelta(days=1)",
        lambda data: data.assign(time=pd.to_timedelta(data["time"]) / pd.Timedelta(days=1)),
    ),
    (
        DATA.assign(time=pd.Timestamp("2001-01-01") + pd.to_timedelta(365.25 * DATA["time"], unit="D")),
        "(dates - origin) / pd.Timedelta(days=365.25)",
        lambda data: data.assign(time=(data["time"] - data["time"].min()) / pd.Timedelta(days=365.25)),
    ),
]


@pytest.mark.parametrize(("spoilt", "said", "mend"), FRAMES, ids=[row[1] for row in FRAMES])
def test_a_frame_is_mended(spoilt, said, mend):
    assert said in advice("y ~ time + x", spoilt)
    assert_same(least_squares("y ~ time + x", mend(spoilt)), least_squares("y ~ time + x", DATA))


def test_a_file_is_read_first(tmp_path):
    path = tmp_path / "study.csv"
    COHORT.to_csv(path, index=False)
    with pytest.raises(DataError, match=r"read_table\(path\)"):
        fit_visits(data=path)
    assert_same(fit_visits(data=read_table(path)), fit_visits())


def visits_with(**changes):
    return plain_fit("visits").update(check=False, **changes)


#: A call of a method that is refused, the advice, a call that follows it, and another way to the same fit.
CALLS = [
    (lambda: visits_with(subject=COHORT["id"]), "by its name", lambda: visits_with(subject="id"), visits_with),
    (lambda: visits_with(quantile=0.5), "Did you mean 'quantiles'", lambda: visits_with(quantiles=0.5), visits_with),
    (lambda: fit_visits("y ~ t + g + I(2 * t)"), "Take it out", lambda: fit_visits("y ~ t + g"), visits_with),
    (
        lambda: fit_visits("y ~ 0"),
        "Add one to its formula",
        lambda: fit_visits("y ~ 0 + I(t^0)"),
        lambda: fit_visits("y ~ 1"),
    ),
    (
        lambda: fit_visits("y ~ poly(x, 9) * poly(when, 9)", COHORT[:80]),
        "Use fewer terms",
        lambda: fit_visits("y ~ x + when", COHORT[:80]),
        lambda: fit_visits("y ~ I(x) + I(when)", COHORT[:80]),
    ),
    (
        lambda: fit_visits(intensity="last(y) + offset(x)"),
        "Write I(x)",
        lambda: fit_visits(intensity="last(y) + I(x)"),
        lambda: fit_visits(intensity="last(y) + x"),
    ),
    (
        lambda: fit_visits("y ~ t:offset(x)"),
        "a term of its own",
        lambda: fit_visits("y ~ t + offset(x)"),
        lambda: fit_visits("y - x ~ t"),
    ),
    (
        lambda: fit_sampling("ill ~ t + (1 | id)"),
        "pass subject='id' and random='1'",
        lambda: fit_sampling(random="1"),
        fit_sampling,
    ),
    (
        lambda: visits_with(data=COHORT.assign(extra=np.nan), formula="y ~ t + g + extra", na="drop"),
        "leave it out",
        lambda: visits_with(data=COHORT.assign(extra=np.nan), na="drop"),
        visits_with,
    ),
]


@pytest.mark.parametrize(("wrong", "said", "mended", "meant"), CALLS, ids=[row[1] for row in CALLS])
def test_a_call_is_mended(wrong, said, mended, meant):
    with pytest.raises((ValueError, TypeError), match=re.escape(said)):
        wrong()
    assert_same(mended(), meant())


LINE = least_squares("y ~ time + x", DATA)
SLOPE = LINE.tidy().set_index("term")["estimate"]["time"]
ROWS = pd.DataFrame({"time": [0, 1, 1], "x": 2.0})
#: A question that is refused, the advice, and a question that follows it. Each answer is the slope in time.
QUESTIONS = [
    (lambda: LINE.hypotheses("tim"), "Did you mean 'time'", lambda: LINE.hypotheses("time")),
    (lambda: LINE.hypotheses("time, x"), "Give several as a list", lambda: LINE.hypotheses(["time", "x"])),
    (lambda: LINE.hypotheses("time * x = 0"), "linear in the terms", lambda: LINE.hypotheses("time + 0 * x = 0")),
    (lambda: LINE.hypotheses([0, 1, 0]), "as text", lambda: LINE.hypotheses("time = 0")),
    (lambda: LINE.hypotheses("time", exponentiate=True), "Leave out exponentiate", lambda: LINE.hypotheses("time")),
    (lambda: LINE.hypotheses("time", part="outcom"), "'outcome'", lambda: LINE.hypotheses("time", part="outcome")),
    (lambda: LINE.hypotheses("time", level=95), "such as 0.95", lambda: LINE.hypotheses("time", level=0.95)),
    (lambda: LINE.comparisons(ROWS[1:], ROWS), "Give it one", lambda: LINE.comparisons(ROWS[1:], ROWS[:1])),
    (
        lambda: LINE.comparisons(ROWS[1:], ROWS[:1], exponentiate=True),
        "Leave out exponentiate",
        lambda: LINE.comparisons(ROWS[1:], ROWS[:1]),
    ),
]


@pytest.mark.parametrize(("wrong", "said", "mended"), QUESTIONS, ids=[row[1] for row in QUESTIONS])
def test_a_question_is_put_again(wrong, said, mended):
    with pytest.raises(ValueError, match=said):
        wrong()
    assert mended()["estimate"].iloc[0] == pytest.approx(SLOPE)


def test_a_misspelt_name_is_spelt_as_offered():
    with pytest.raises(ValueError, match="Did you mean 'time'"):
        LINE.test_terms(together=["tim"])
    assert LINE.test_terms(together=["time"])["p"].item() == pytest.approx(LINE.hypotheses("time")["p"].item())
    with pytest.raises(ValueError, match="Did you mean 'x'"):
        LINE.plot_curves(at={"X": 2})
    line = LINE.plot_curves(at={"x": 2}).lines[0]
    assert line.get_ydata()[0] == pytest.approx(LINE.predictions(ROWS)["estimate"][0])
    with pytest.raises(ValueError, match="Did you mean 'outcome'"):
        table({"line": LINE}, part="outcom")
    assert f"{SLOPE:.2f}" in str(table({"line": LINE}, part="outcome"))


def test_a_fit_of_the_population_needs_no_marginal():
    result = plain_fit("visits")
    with pytest.raises(ValueError, match="Leave out marginal"):
        result.predictions(COHORT[:3], marginal=True)
    np.testing.assert_allclose(result.predictions(COHORT[:3])["estimate"], np.ravel(result.predict(COHORT[:3])))


def test_a_contrast_gives_each_term_its_quantile():
    result = visits_with(quantiles=[0.25, 0.75])
    with pytest.raises(ValueError, match="give every term its quantile"):
        result.hypotheses("t[0.75] = t")
    low, high = result.tidy().query("term == 't'")["estimate"]
    assert result.hypotheses("t[0.75] = t[0.25]")["estimate"].item() == pytest.approx(high - low)


def test_a_spline_is_widened_to_predict_beyond_the_data():
    far = pd.DataFrame({"x": [6.0]})
    with pytest.raises(ValueError, match=r"wider Boundary.knots=c\(low, high\)"):
        least_squares("y ~ bs(x, df=3)", DATA).predictions(far)
    fitted_far = least_squares("y ~ bs(x, df=3, Boundary.knots=c(0, 7))", DATA).predictions(far)
    assert fitted_far["estimate"].item() == pytest.approx(np.polyval(np.polyfit(DATA["x"], DATA["y"], 3), 6))


SMALL = least_squares("y ~ time", DATA)


@pytest.mark.parametrize(
    ("fits", "said"),
    [
        ([SMALL, LINE], "by name"),
        ({"small": least_squares("y ~ time", DATA[1:]), "large": LINE}, "Fit both to one frame"),
        ({"small": least_squares("2 * y ~ time", DATA), "large": LINE}, "on the same scale"),
    ],
)
def test_fits_are_made_comparable(fits, said):
    with pytest.raises(ValueError, match=said):
        compare(fits)
    p = compare({"small": SMALL, "large": LINE})["p"][1]
    assert p == pytest.approx(LINE.hypotheses("x")["p"].item(), abs=0.01)


def test_fits_that_cannot_be_compared_are_tested_or_set_side_by_side():
    with pytest.raises(ValueError, match=r"test_terms\(\)"):
        compare({"visits": plain_fit("visits"), "line": LINE})
    assert "g" in plain_fit("visits").test_terms()["term"].tolist()
    fits = {"line": LINE, "mixed": plain_fit("sampling")}
    with pytest.raises(ValueError, match=r"side by side with table\(\)"):
        compare(fits)
    assert f"{SLOPE:.2f}" in str(table(fits))
