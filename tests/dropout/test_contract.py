import warnings

import numpy as np
import pandas as pd
import pytest

from nonignorable import ConvergenceWarning, dropout
from nonignorable.dropout.paper import simulate
from tests.contract import RegressionContract


@pytest.mark.filterwarnings("ignore::nonignorable.ConvergenceWarning")
class TestDropout(RegressionContract):
    binary = "arm"
    formula = "y ~ arm + time"

    def data(self):
        data = simulate.trial(np.random.default_rng(1), n=40, gamma=(-3, 0.3, -4, 0.2)).frame()
        return pd.DataFrame({"id": data["id"], "time": data.index % 14, "y": data["y"], "arm": data["id"] % 2})

    def fit(self, data, **options):
        """Chains too short to converge, since equal input must give equal draws at any length."""
        call = {"formula": self.formula, "subject": "id", "time": "time", "missing": "b1", "seed": 1}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            return dropout.fit(data, **{**call, **self.length, **options})

    length = {"chains": 1, "draws": 40}

    def test_the_result_pickles_prints_and_plots(self, monkeypatch: pytest.MonkeyPatch):
        monkeypatch.setattr(self, "length", {})
        super().test_the_result_pickles_prints_and_plots()
