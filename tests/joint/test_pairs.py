"""A quick version of the study of pairs: one larger data set for each configuration."""

import numpy as np
import pandas as pd
import pytest

from nonignorable import joint
from nonignorable.joint.paper import pairs


@pytest.mark.filterwarnings("ignore::nonignorable.ConvergenceWarning")  # a small site may have no event
@pytest.mark.parametrize(("number", "label"), list(enumerate(pairs.STUDY.configurations)))
def test_each_estimate_is_near_the_truth(number, label):
    settings = pairs.STUDY.configurations[label]
    arguments, truth = pairs.call(np.random.default_rng(number), n=400, **settings)
    table = pairs.estimates(joint.fit(**arguments, check=False), settings["scale"]).loc[list(truth)]
    errors = (table["estimate"] - pd.Series(truth)) / table["se"]
    assert (errors.abs() < 4).all(), errors
