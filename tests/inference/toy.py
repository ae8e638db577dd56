"""Least squares behind the shared interface, so that its answers can be held against R's and closed forms."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from nonignorable._data.formulas import columns_in, model_matrix, response, split_formula
from nonignorable._data.rows import check_rows
from nonignorable._inference.comparison import Likelihood
from nonignorable._inference.effects import Mixed
from nonignorable._inference.parameters import Label, Parameters
from nonignorable._inference.predictors import IDENTITY, Predictor
from nonignorable._inference.results import describe

DATA = pd.read_csv(Path(__file__).with_name("trial.csv"))


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Toy(Mixed):
    predictor: Predictor
    likelihood: Likelihood

    def _predictors(self):
        return {"outcome": self.predictor}

    def _likelihood(self):
        return self.likelihood


def least_squares(formula, data=DATA, link=IDENTITY, ratio=None):
    left, right = split_formula(formula)
    rows = check_rows(data, subject="id", time="time", outcome=left, other=columns_in(right))
    x, terms = model_matrix(right, rows, is_main=True)
    y, (n, p) = response(left, rows), x.shape
    beta, (rss,) = np.linalg.lstsq(x, y - terms.fitted_offset)[:2]
    labels = [Label("outcome", np.nan, name, ratio=ratio) for name in terms.names]
    parameters = Parameters(labels, beta, rss / (n - p) * np.linalg.inv(x.T @ x), "information", df=n - p)
    index = pd.MultiIndex.from_arrays([rows.ids[rows.subject], rows.values("time")])
    spans, offsets = {"outcome": pd.DataFrame(x, index)}, {"outcome": pd.Series(terms.fitted_offset, index)}
    return Toy(
        **describe("Least squares", rows, {}),
        loglik=-n / 2 * (np.log(2 * np.pi * rss / n) + 1),
        _parameters=parameters,
        predictor=Predictor(terms, left, rows, "time", link),
        likelihood=Likelihood("a normal likelihood", pd.DataFrame({"y": y}, index), n, spans, offsets=offsets),
    )
