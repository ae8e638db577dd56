import warnings

import numpy as np
import pytest

from nonignorable import ConvergenceWarning, dropout
from nonignorable.dropout.paper import trials


@pytest.fixture(scope="session")
def quick():
    """A fit with short chains and no warnings, whose checks wait until `check()` asks for them."""

    def fit(data, formula="y ~ arm * time", **options):
        call = {"subject": "id", "time": "time", "chains": 1, "draws": 500, "thin": 1, "seed": 1, "check": False}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            return dropout.fit(data, formula, **call | options)

    return fit


@pytest.fixture(scope="session")
def trial():
    return lambda n=150, seed=1, **options: trials.two_arms(np.random.default_rng(seed), n, **options)
