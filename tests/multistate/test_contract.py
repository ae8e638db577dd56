import numpy as np
import pytest

from nonignorable import multistate
from nonignorable.multistate.paper.simulate import STATES, Design
from tests.contract import FitContract

pytestmark = pytest.mark.filterwarnings("ignore::nonignorable.AssumptionWarning")  # test_checks.py tests those


class TestClusterCovariate(FitContract):
    subject = "cluster"
    outcome = "state"
    binary = covariate = "z2"
    one_row_per_time = False

    def data(self):
        return Design(n=40).frame(np.random.default_rng(1))

    def fit(self, data, subject="cluster", **options):
        call = {"time": "time", "state": "state", "states": STATES, "cluster": subject, "covariate": self.covariate}
        return multistate.fit(data, **{**call, **options})

    def numbers(self, result):
        intervals = result.intervals([0.5, 1, 2], at=1, n_boot=20, seed=1)[["estimate", "lower", "upper"]]
        return np.concatenate([np.ravel(table) for table in (intervals, result.test(n_boot=20, seed=1), result.exit())])


class TestUnitCovariate(TestClusterCovariate):
    covariate = "z4"

    def test_a_covariate_on_the_first_row_only_is_to_be_copied_down(self):
        self.covariate = self.binary  # only a covariate of the cluster can be recorded so
        super().test_a_covariate_on_the_first_row_only_is_to_be_copied_down()


class TestDirect(TestClusterCovariate):
    def fit(self, data, **options):
        return super().fit(data, method="direct", **options)
