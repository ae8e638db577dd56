import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from nonignorable import multistate, table
from nonignorable.multistate.paper.ordinary import Survey
from tests.inference.test_regression import with_parameters
from tests.inference.toy import DATA, least_squares

NAMES = ["=cmd", "50%_dose", "[<b>$x$"]


@pytest.fixture(scope="module")
def awkward():
    data = DATA.assign(**dict(zip(NAMES, [DATA["age"], -DATA["time"], DATA["id"]], strict=True)))
    return table({"=A&B": least_squares("y ~ " + " + ".join(f"`{name}`" for name in NAMES), data)})


@pytest.mark.parametrize(
    ("estimate", "se", "options", "text"),
    [
        (1.23456, 0.2, {}, "1.23 (0.84, 1.63)"),
        (-0.00001, 0.01, {}, "0.000 (-0.020, 0.020)"),
        (1234.5, 100, {}, "1234 (1039, 1430)"),
        (1.23456, np.nan, {}, "1.23"),
        (1.23456, 0.2, {"digits": 1, "level": 0.5}, "1.2 (1.1, 1.4)"),
        (0.2, 0.1, {"exponentiate": True}, "1.22 (1.00, 1.49)"),
        (1.0, 2.0, {"exponentiate": True}, "2.7 (0.054, 137)"),
    ],
)
def test_rounding(estimate, se, options, text):
    fit = with_parameters([("outcome", np.nan, "arm", "identity", "odds ratio")], [estimate], [[se**2]])
    assert table({"a": fit}, **options).loc["arm", "a"] == text


def test_a_term_that_a_fit_lacks_is_blank():
    found = table({"small": least_squares("y ~ time"), "large": least_squares("y ~ time + age")})
    assert (list(found), list(found.index), found.loc["age", "small"]) == (
        ["small", "large"],
        ["Intercept", "time", "age"],
        "",
    )


def test_names_stay_text_in_a_spreadsheet(awkward, tmp_path):
    awkward.iloc[1:].to_excel(tmp_path / "alone.xlsx")
    with pd.ExcelWriter(tmp_path / "shared.xlsx", engine="openpyxl") as writer:
        awkward.iloc[1:].to_excel(writer)
    for path in tmp_path.iterdir():
        cells = [cell for row in openpyxl.load_workbook(path).active for cell in row]
        assert {cell.data_type for cell in cells} == {"s"}
        assert {*NAMES, "=A&B"} <= {cell.value for cell in cells}
    saved = pd.read_csv(io.StringIO(awkward.to_csv()), header=None)
    assert not saved.stack().str.match("[-+=@]").any()


def test_names_stay_text_in_latex_and_html(awkward):
    assert all(text in awkward.to_latex() for text in [r"50\%\_dose", r"=A\&B", r"{[}\textless{}b\textgreater{}\$x\$"])
    assert r"50\%\_dose" in awkward.to_latex(escape=True)
    assert "<b>" not in awkward.to_html() + awkward._repr_html_()


@pytest.mark.parametrize("axis", [0, 1])
def test_names_stay_text_in_stacked_tables_beside_the_user_s_own_formula(awkward, axis, tmp_path):
    both = pd.concat({"=women": awkward, "=men": awkward}, axis=axis, names=["=sex"])
    with pd.ExcelWriter(tmp_path / "both.xlsx", engine="openpyxl") as writer:
        pd.DataFrame([["=1+1"]]).to_excel(writer, header=False, index=False)
        both.to_excel(writer, startrow=2)
    cells = [cell for row in openpyxl.load_workbook(tmp_path / "both.xlsx").active for cell in row]
    assert [cell.value for cell in cells if cell.data_type == "f"] == ["=1+1"]
    assert {"=women", "=sex", "=cmd", "=A&B"} <= {cell.value for cell in cells}
    assert not pd.read_csv(io.StringIO(both.to_csv()), header=None).stack().str.match("=").any()


def curves(origin=0, **options):
    data = Survey(n=60, informative=1.0).frame(np.random.default_rng(1))
    data = data.assign(time=data["time"] + origin, state=np.array(NAMES)[data["state"]])
    columns = {"time": "time", "state": "state", "cluster": "cluster", "states": NAMES}
    return multistate.fit(data, check=False, **{"method": "direct", **columns, **options})


def as_cells(rows):
    return [f"{row.estimate:.3f} ({row.lower:.3f}, {row.upper:.3f})" for row in rows.itertuples()]


def test_times_gives_each_state_s_occupation_as_intervals_and_tidy_do():
    fits = {"Weighted": curves(), "Naive": curves().uncorrected(), "Product": curves(method="product")}
    found = table(fits, times=[60, 50], level=0.9, digits=3)
    assert found.index.tolist() == [f"P({state}) at {time}" for time in (60, 50) for state in NAMES]
    for name, fit in fits.items():
        assert found[name].tolist() == as_cells(fit.intervals([60, 50], level=0.9, seed=0))
    assert found["Weighted"].tolist() == as_cells(fits["Weighted"].tidy(0.9, times=[60, 50]))
    assert (found["Weighted"] != found["Naive"]).all()


def test_times_with_a_covariate_leaves_blanks_for_a_fit_without_it():
    by_group = curves(covariate="group")
    found = table({"by group": by_group, "marginal": curves()}, times=50, digits=3)
    of_group = found.loc[[f"P({state}) at 50, group = 1" for state in NAMES]]
    assert of_group["by group"].tolist() == as_cells(by_group.intervals([50], at=1, seed=0))
    assert (of_group["marginal"] == "").all()


def test_times_that_agree_to_six_digits_keep_their_own_rows():
    found = table({"a": curves(origin=20_000_000)}, times=[20_000_051, 20_000_052])
    assert found.index[[0, 3]].tolist() == ["P(=cmd) at 20000051", "P(=cmd) at 20000052"]


def test_a_table_of_times_has_every_output_form(tmp_path):
    found = table({"=A&B": curves()}, times=[50])
    found.to_excel(tmp_path / "table.xlsx")
    assert pd.read_excel(tmp_path / "table.xlsx", index_col=0)["=A&B"].equals(found["=A&B"])
    assert pd.read_csv(io.StringIO(found.to_csv()), index_col=0)["'=A&B"].equals(found["=A&B"])
    assert r"P(50\%\_dose) at 50 & " + found.iloc[1, 0] in found.to_latex()
    assert "P([&lt;b&gt;$x$) at 50" in found.to_html()


def test_times_is_refused_by_the_name_of_a_fit_that_has_no_curves():
    with pytest.raises(ValueError, match="the fit 'line' has coefficients"):
        table({"curves": curves(), "line": least_squares("y ~ time")}, times=[50])


@pytest.mark.parametrize("times", [[], "50", [50, np.nan]])
def test_times_must_be_numbers(times):
    with pytest.raises(ValueError, match="times must be a number"):
        table({"a": curves()}, times=times)
