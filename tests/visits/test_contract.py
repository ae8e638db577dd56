import numpy as np

from nonignorable import visits
from nonignorable.visits.paper import simulate
from tests.contract import RegressionContract


class TestVisits(RegressionContract):
    binary = "z2"
    formula = "y ~ z1 + z2 + time"

    def data(self):
        return simulate.cohort(np.random.default_rng(1), n=80)

    def fit(self, data, **options):
        call = {"formula": self.formula, "subject": "id", "time": "time", "end": 11, "lower": 0.0}
        return visits.fit(data, **{**call, "n_boot": 20, "seed": 1, **options})
