from functools import partial

from tests.contract import RegressionContract
from tests.joint import helpers


class TestJoint(RegressionContract):
    outcome = "marker"
    binary = "z1"
    formula = "marker ~ time + z1"

    def data(self):
        return helpers.cohort(n=80)

    def fit(self, data, **options):
        call = {"formula": self.formula, "random": "1", "se": "bootstrap", "n_boot": 10, "seed": 1}
        return helpers.fit(data, **{**call, **options})

    def test_update_repeats_the_call_on_the_data_as_they_were(self):
        """It changes the column of time, which the formula must therefore not name."""
        self.fit = partial(self.fit, formula="marker ~ 1")
        super().test_update_repeats_the_call_on_the_data_as_they_were()
