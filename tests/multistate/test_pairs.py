"""The study of pairs in brief: one larger data set for each of its configurations."""

import numpy as np
import pytest

from nonignorable.multistate.paper.pairs import STUDY, Pairing


@pytest.mark.parametrize("label", STUDY.configurations)
def test_each_estimate_is_within_four_standard_errors_or_flagged(label):
    table, warned = Pairing(**{**STUDY.configurations[label], "n": 1500}).analyse(np.random.default_rng(1))
    is_near = table.eval(
        "estimate - 4 / 1.96 * (estimate - lower) <= truth <= estimate + 4 / 1.96 * (upper - estimate)"
    )
    assert is_near.all() or warned, table
    assert not warned or STUDY.configurations[label]["method"] == "product"
