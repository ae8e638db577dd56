from functools import cache

import numpy as np
import pytest

from nonignorable import sampling
from nonignorable.sampling.paper import simulate
from tests.contract import FitContract, RegressionContract

pytestmark = pytest.mark.filterwarnings("ignore::nonignorable.AssumptionWarning")


@cache
def sample():
    return simulate.slopes(np.random.default_rng(1), size=1000)[0].eval("time = t * 7").drop(columns="t")


class Calls:
    binary = "group"
    formula = "y ~ time + group"
    options = {}

    def data(self):
        return sample().rename(columns={"group": self.binary})

    def fit(self, data, **options):
        call = {"formula": self.formula, "subject": "id", "time": "time", **self.options}
        return sampling.fit(data, **{"design": sampling.Design("z", prevalence=0.06), **call, **options})


class TestMixed(Calls, RegressionContract):
    binary = "arm"
    formula = "y ~ time + arm"


class TestMarginal(TestMixed):
    options = {"method": "marginal"}


class TestWeighted(TestMixed):
    options = {"method": "weighted"}


class TestNormalWithCuts(TestMixed):
    options = {"family": "gaussian"}

    def data(self):
        return super().data().eval("y = y + sin(1000 * (id + time))")

    def fit(self, data, **options):
        return super().fit(data, **{"design": sampling.Design.from_cuts("first(y)", [0.4], [0.3, 1]), **options})


class TestNegativeBinomial(TestMixed):
    options = {"family": "negative_binomial"}

    def data(self):
        return super().data().eval("y = y * (1 + (id + time) % 4) + (id % 3 == 0)")

    def fit(self, data, **options):
        return super().fit(data, **{"design": sampling.Design.from_cuts("first(y)", [0], [0.3, 1]), **options})


class TestConditional(Calls, FitContract):
    formula = "y ~ time + time:group"
    options = {"method": "conditional"}
