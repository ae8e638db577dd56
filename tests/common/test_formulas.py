import pickle
import re

import formulaic
import numpy as np
import pandas as pd
import pytest

from nonignorable import DataError
from nonignorable._data.formulas import columns_in, fix_outcome, history, model_matrix
from nonignorable._data.rows import check_rows

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.random((12, 4)), columns=["a", "b", "C", "é x"]).assign(g=list("uvw") * 4)


def evaluate(terms, data=DATA, **options):
    rows = check_rows(data, subject=None, time=None, other=columns_in(terms) or ["a"])
    return rows, *model_matrix(terms, rows, **options)


FORMULAIC = [
    *("a", "0 + b:a + a", "a * b * C", "`é x`:a - 1", "(a + b)**2", "2:a", "a * g", "bs(a, df=4)", "center(b)"),
    *(
        "-1 + a",
        "a + 0",
        "a + 1",
        "~ a",
        "(1 + a)",
        "a * g - a:g",
        "g / a",
        "(a + b):(a + g)",
        "1",
        "{a+1} + {b*2}",
    ),
    *("Q('é x') + log(Q(\"a\"))", "I(a**2) + np.log( b ) + np.maximum(a,0.5)", "I((a>0.5)&(b>0.2))", "I(~(a > 0.5))"),
    *("C(g, Treatment('v'))", "C(g, contr.treatment(base='w'))", "C(g, Sum)", "C(g, contr.poly)", "C(a > 0.5)"),
    *("C(g, levels=['w', 'u', 'v'])", "0 + cr(a, df=4)", "cr(a, df=3, constraints='center')", "0 + g:cc(a, df=3)"),
    *("poly(a, 2):g", "poly(a, 2, raw=True)", "standardize(a)", "bs(a, knots=[0.5], degree=1)", "I(a.values * 1e3)"),
    *("I(a.clip(0.2, 0.8))", "I(g.isin(['u', 'v']))", "I(g.str.startswith('u'))", "C((3 * a).astype(int))"),
    *(
        "np.where(g == 'u', a, 0)",
        "I(g.map({'u': 1, 'v': 2, 'w': 4}).astype(float))",
        "I(a.map(lambda v: max(v, 0.5)))",
    ),
    *("I(3 * a % 1 + b // 0.2)", "I(np.sin(2 * np.pi * a))", "I(poly(a, 2)[:, 1])", "I(1 * (g == 'u'))"),
]


@pytest.mark.parametrize("terms", FORMULAIC)
def test_matrices_equal_formulaic_s_on_fitted_and_new_rows(terms):
    expected = formulaic.model_matrix(terms, DATA if "C(" not in terms else DATA.drop(columns="C"))
    rows, matrix, fixed = evaluate(terms)
    assert list(fixed.names) == list(expected.columns)
    np.testing.assert_allclose(matrix, expected.to_numpy()[rows.position])
    fixed = pickle.loads(pickle.dumps(fixed))
    np.testing.assert_allclose(fixed.matrix(DATA.iloc[[7, 2]]), expected.to_numpy()[[7, 2]])


AWKWARD = [
    "PBB (µg/l)",
    "BMI (kg/m²)",
    "µg",
    "lambda",
    "Crohn's",
    'size 5"',
    "a b",
    "a:b ~ c|d",
    "1st",
    "年齢",
]


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("terms", ["{}", "log({})", "center({0}):g + {0}", "I({0} * {0} + `a b c`)", "C({} > 0.5)"])
def test_any_column_name_works_in_any_place(name, terms):
    data = DATA.assign(**{"a b c": DATA["b"], "plain": DATA["a"], name: DATA["a"]})
    _, expected, plain = evaluate(terms.format("plain"), data)
    _, matrix, fixed = evaluate(terms.format(f"`{name}`"), data)
    np.testing.assert_allclose(matrix, expected)
    np.testing.assert_allclose(fixed.matrix(data.head(3)), plain.matrix(data.head(3)))
    assert [term.replace("`", "") for term in fixed.names] == [
        term.replace("`", "").replace("plain", name) for term in plain.names
    ]


def test_a_bare_name_with_a_micro_sign_and_a_quoted_level():
    data = DATA.assign(**{"\N{MICRO SIGN}g": DATA["a"]}, g=DATA["g"].replace("v", "µ `v`"))
    names = evaluate("log(µg) + C(g, Treatment('µ `v`'))", data)[2].names
    assert names[1] == "log(µg)" and [name[-5:] for name in names[2:]] == ["[T.u]", "[T.w]"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"g": "z"}, "'z', which the fit never saw"),
        ({"a": np.nan}, "'a' is missing"),
        ({"a": "low"}, "should hold numbers"),
    ],
)
def test_bad_new_rows(change, message):
    with pytest.raises(DataError, match=message):
        evaluate("a + g")[2].matrix(DATA.assign(**change))


def test_a_stray_word_does_not_turn_a_number_column_into_a_factor():
    dirty = DATA.assign(dose=["0", "1"] * 5 + ["1", "?"])
    with pytest.raises(DataError, match=r"'dose' should hold numbers but has the text '\?'"):
        evaluate("dose", dirty)
    assert len(evaluate("dose", dirty.astype({"dose": "category"}))[2].names) == 3


@pytest.mark.parametrize(
    ("typed", "advised"),
    [
        ("a + a**2", "a**2"),
        ("g * a^2", "a^2"),
        ("a^0.5", "a^0.5"),
        ("a^-1", "a^-1"),
        ("a**(-0.5)", "a**(-0.5)"),
        ("a^b", "a^b"),
        ("(a * b)^2", "(a * b)^2"),
        ("g + (a - 3)**2", "(a - 3)**2"),
        ("(a - b)^2", "(a - b)^2"),
        ("(1 + a)^2", "(1 + a)^2"),
        ("log(a)^2", "log(a)^2"),
        ("b + (a - 20)", "a - 20"),
        ("b + (a - 1)", "a - 1"),
        ("g * (a + 1)", "a + 1"),
        ("b + a - 20", "a - 20"),
        ("a + 20", "a + 20"),
        ("g + a - b", "a - b"),
        ("g:(1 - a)", "1 - a"),
        ("g + (-a)", "-a"),
        ("-a", "1 - a"),
        ("b + -a", "b - a"),
        ("2 * a", "2 * a"),
        ("a / 12", "a / 12"),
        ("b + 1 / a", "1 / a"),
        ("a / 1e3", "a / 1000"),
        ("(a + b) / 2", "(a + b) / 2"),
        ("(a - b) / b", "(a - b) / b"),
        ("a / b", "a / b"),
        ("a / b^2", "a / b^2"),
        ("a * a", "a * a"),
        ("a + a:a", "a * a"),
        ("b + a > 0.5", "a > 0.5"),
        ("g == 'u' + a", "g == 'u'"),
        ("a + g %in% c('u', 'v')", "g %in% c('u', 'v')"),
        ("a %% 0.3", "a %% 0.3"),
    ],
)
def test_arithmetic_among_the_terms_is_refused_with_a_spelling_that_works(typed, advised):
    with pytest.raises(ValueError, match=re.escape(f"write I({advised})")):
        evaluate(typed)
    assert evaluate(f"I({advised})")[1].shape == (12, 2)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("a + (1 | g)", "subject='g' and random='1'"),
        ("a + (1 + a || g)", "subject='g' and random='1 . a'"),
        ("~ a | g", "subject='g' and random='a'"),
        ("s(a)", r"ns\(x, df=3\)"),
        ("a + cluster(g)", "subject="),
        ("a + strata(g)", r"factor\(x\)"),
        ("lag(a)", r"shift\(\)"),
        ("ordered(g)", "contr.poly"),
        ("sqr(a)", "Did you mean 'sqrt'"),
        ("as.Date(a)", r"no function as.Date\(\)"),
        ("Hmisc::cut2(a)", "without its package"),
        ("np.nothing(a)", "no attribute 'nothing'"),
        (".", "Name each column"),
        ("a + offset(b)", r"cannot have an offset. Write I\(b\)"),
        ("a:offset(b)", "term of its own"),
        ("sin(pi * a)", "np.pi"),
        ("log(data$a)", "without its frame"),
        ("I(g = 'u')", "two equals signs"),
        ("I(g == 'U')", "no row has 'U'"),
        ("I(g %in% c('u', 'V'))", "no row has 'V'"),
        ("I(a == 'yes')", "no row has 'yes'"),
        ("I(g == c('u', 'v'))", "%in%"),
        ("I(2 * !a > 0.5)", "in brackets"),
        ("I(g * 2)", "arithmetic on the labels"),
        ("as.numeric(g)", "arithmetic on the labels"),
        ("max(a, 0.5)", r"pmax\(\)"),
        ("sqrt(a, b)", "takes 1 argument"),
        ("I(log(a - 0.5) > -2)", "not finite"),
        ("factor(log(a - 0.5) > -2)", "no category"),
        ("cut(a, c(0.3, 0.5, 1))", "-Inf to Inf"),
        ("factor(g, levels=c('u', 'v'))", "'w'"),
        ("relevel(g, ref='x')", "one of 'u', 'v', 'w'"),
        ("factor(a > 2)", "the one value"),
        ("poly(round(a), 2)", "2 distinct values"),
        ("a * sqrt(2)", r"I\(x \* sqrt\(2\)\)"),
        ("ns(round(3 * a), 4)", "df of . at most|smaller df"),
        ("factor(g, ordered=TRUE)", "contr.poly"),
        ("I(if (a > 0.5) 1 else 0)", "ifelse"),
        ("log(a", "brackets"),
        ("a +", "Cannot read"),
        ("a b", "backticks"),
        ("a %in% g", "g / a"),
        ("(1 + a) * g", "Cannot read"),
    ],
)
def test_what_is_not_fitted_gets_advice(terms, message):
    with pytest.raises(ValueError, match=message) as caught:
        evaluate(terms)
    assert "NameError" not in str(caught.value) and "_column_" not in str(caught.value)


@pytest.mark.parametrize(
    "term",
    [
        *("I(a - a.mean())", "I(a / np.max(a))", "I((a - mean(a)) / sd(a))", "I(a > a.quantile(0.3))", "I(a / len(a))"),
        *("I(center(a) * center(a))", "I(a - a[g == 'u'].mean())", "log(a / min(a) + scale(b)^2)", "cut(a, 3)"),
        *("np.digitize(a, np.quantile(a, [0.3, 0.6]))", "I(g.cat.codes)", "ns(a - mean(a), 3)", "cr(a, df=3)"),
        *("ifelse(a > median(a), 'high', 'low')", "C(a > a.median())", "I((a - b).abs() / (a - b).std())"),
    ],
)
def test_a_term_keeps_its_meaning_on_single_rows(term):
    rows, matrix, fixed = evaluate(term)
    for row, k in zip(matrix, rows.position, strict=True):
        np.testing.assert_allclose(fixed.matrix(DATA.iloc[[k]])[0], row, atol=1e-12)


@pytest.mark.parametrize(
    "term",
    [
        *("I(a.rank())", "np.cumsum(a)", "I(a.shift().fillna(0))", "I(a - a[0])", "I(a - a.iloc[-1])", "np.sort(a)"),
        *("I(a - a.groupby(g, observed=True).transform('mean'))", "I(a.rolling(2, min_periods=1).mean())"),
        *("I(a / (a).size)", "I([v - a.mean() for v in a])", "I(round(9 * a) %in% round(9 * b))", "I(sorted(a))"),
    ],
)
def test_a_term_that_reads_other_rows_is_refused(term):
    with pytest.raises(DataError, match="depends on the other rows"):
        evaluate(term)


def test_a_method_s_own_functions_may_read_other_rows():
    rows = check_rows(DATA, subject="g", time="a", other=["b"])
    context = {**history(first=rows.starts[rows.subject]), "rank": pd.Series.rank}
    matrix = model_matrix("0 + I(first(rank(b)).clip(2, 9))", rows, context)[0]
    np.testing.assert_array_equal(matrix[:, 0], rows.frame["b"].rank().clip(2, 9)[rows.starts[rows.subject]])


def test_an_outcome_keeps_its_meaning_and_skips_missing_rows():
    data = DATA.assign(a=DATA["a"].mask(DATA.index == 0))
    options = {"subject": None, "time": None, "outcome": "scale(a)", "may_be_missing": ["a"]}
    rows = check_rows(data, **options)
    y, fixed = fix_outcome("scale(a)", rows)
    expected = (data["a"] - data["a"].mean()) / data["a"].std()
    np.testing.assert_allclose(rows.on_index(y, "y"), expected)
    np.testing.assert_allclose(fixed.values(check_rows(data.iloc[[5]], **options)), expected[5])


def test_names_and_groups():
    data = DATA.assign(k=[0, 0.5, 2, 2] * 3, h=["1.0", "2.0"] * 6, center=DATA["b"])
    fixed = evaluate("C(k) + h + I( (a - 1) ^ 2) + I(a**3) + center(center) + ns(a, 2):b", data)[2]
    assert fixed.groups == {
        "Intercept": ("Intercept",),
        "C(k)": ("C(k)[T.0.5]", "C(k)[T.2]"),
        "h": ("h[T.2.0]",),
        "I((a - 1)^2)": ("I((a - 1)^2)",),
        "I(a ** 3)": ("I(a ** 3)",),
        "center(center)": ("center(center)",),
        "ns(a, 2):b": ("ns(a, 2)[1]:b", "ns(a, 2)[2]:b"),
    }


@pytest.mark.parametrize("spline", ["cr(a, df=4)", "cc(a, df=4)"])
def test_a_cubic_spline_beside_an_intercept_spans_what_it_does_alone(spline):
    alone = evaluate(f"0 + {spline}")[1]
    beside = evaluate(spline)[1]
    assert beside.shape == alone.shape and np.linalg.matrix_rank(np.hstack([alone, beside])) == 4
    assert np.linalg.matrix_rank(beside) == 4


def test_python_s_spellings_of_conditions_and_exp10():
    rows, matrix, _ = evaluate("0 + I(0.2 < a < 0.7) + I(a if b > 0.5 else 0) + I(g not in ['u']) + exp10(a)")
    a, b, g = (rows.values(name) for name in "abg")
    np.testing.assert_allclose(matrix.T, [(a > 0.2) & (a < 0.7), a * (b > 0.5), g != "u", 10**a])


def test_a_knot_on_the_boundary_moves_inside():
    data = pd.DataFrame({"a": [0.0] * 5 + [1, 2, 3, 4, 5, 6, 7, 8]})  # whose quartiles are 0, 2 and 5
    np.testing.assert_allclose(evaluate("ns(a, 4)", data)[1], evaluate("ns(a, knots=c(0.25, 2, 5))", data)[1])


def test_r_s_way_from_a_factor_to_its_numbers():
    rows, matrix, _ = evaluate("0 + as.numeric(as.character(dose))", pd.DataFrame({"dose": ["5", "10", "2.5"]}))
    assert rows.on_index(matrix[:, 0], "dose").tolist() == [5, 10, 2.5]
