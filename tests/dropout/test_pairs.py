"""The quick version of the study `dropout-pairs`: one larger trial for each configuration."""

import numpy as np
import pytest

from nonignorable.dropout.paper import pairs, records, trials


@pytest.mark.filterwarnings("ignore::nonignorable.ConvergenceWarning", "ignore::nonignorable.AssumptionWarning")
@pytest.mark.parametrize("label", pairs.STUDY.configurations)
def test_each_estimate_is_near_the_truth_or_flagged(label):
    settings = pairs.STUDY.configurations[label]
    result = pairs.analyse(np.random.default_rng(1), n=250, **settings)
    table = result.tidy().query("part == 'outcome'").set_index("term")
    truth = trials.truth(settings["quantile"], settings["noise"])
    errors = [abs(table["estimate"][term] - value) / table["se"][term] for term, value in truth.items()]
    assert max(errors) < 4 or records.doubts(result)
