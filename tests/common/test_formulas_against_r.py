"""Formulas typed as in R, against what R makes of them (cases/formulas.R)."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nonignorable._data.formulas import response
from nonignorable._data.rows import check_rows
from tests.common.test_formulas import evaluate

R = json.loads((Path(__file__).parent / "cases" / "formulas.json").read_text())
DATA = pd.DataFrame(R["data"])
NEW = pd.DataFrame(R["new"])


@pytest.mark.parametrize("terms", R["right"])
def test_right_sides(terms):
    expected = R["right"][terms]
    rows, matrix, fixed = evaluate(terms, DATA, is_main=True)
    np.testing.assert_allclose(matrix, np.array(expected["fitted"])[rows.position], atol=1e-9)
    np.testing.assert_allclose(fixed.fitted_offset, np.array(expected.get("offset", [0] * len(DATA)))[rows.position])
    for k in (0, 7):
        np.testing.assert_allclose(fixed.matrix(DATA.iloc[[k]]), [expected["fitted"][k]], atol=1e-9)
    if "new" in expected:
        np.testing.assert_allclose(fixed.matrix(NEW), expected["new"], atol=1e-9)
        np.testing.assert_allclose(fixed.offset(NEW), expected.get("new_offset", 0))


@pytest.mark.parametrize("terms", [terms for terms in R["right"] if terms.startswith(("cut", "factor", "relevel"))])
def test_levels_have_r_s_labels(terms):
    for ours, theirs in zip(evaluate(terms, DATA)[2].names[1:], R["right"][terms]["names"][1:], strict=True):
        assert "FALSE)" in ours or theirs.endswith(ours.partition("[T.")[2][:-1])


@pytest.mark.parametrize("outcome", R["left"])
def test_left_sides(outcome):
    rows = check_rows(DATA, subject=None, time=None, outcome=outcome)
    np.testing.assert_allclose(response(outcome, rows), np.array(R["left"][outcome])[rows.position], atol=1e-9)
