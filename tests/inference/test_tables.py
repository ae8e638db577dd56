import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from nonignorable import table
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
