"""No two options or features of the data, together, give an interval that fails in silence."""

import itertools

import numpy as np
import pytest
from scipy.stats import binom

from nonignorable import studies
from nonignorable._paths import papers
from nonignorable.studies._pairs import all_pairs


def test_every_allowed_pair_occurs_and_nothing_else():
    factors = {"a": [0, 1, 2], "b": ["x", "y"], "c": [None, 0.5], "d": [[1], [1, 2]], "e": [False, True]}

    def allowed(settings):
        return not (settings["a"] == 2 and settings["b"] == "y")

    def pairs(configurations):
        return {repr(pair) for each in configurations for pair in itertools.combinations(each.items(), 2)}

    everything = [dict(zip(factors, levels, strict=True)) for levels in itertools.product(*factors.values())]
    found = list(all_pairs(factors, allowed).values())
    assert pairs(found) == pairs(filter(allowed, everything))
    assert len(found) <= 9


@pytest.mark.parametrize("paper", papers())
def test_no_interval_covers_under_90_per_cent_in_silence(paper):
    cells = studies.load(f"{paper}-pairs").summary()
    warned = cells.query("measure == 'warned'").set_index(["configuration", "method"])["value"].rename("warned")
    cells = cells.query("measure == 'coverage' and replicates > 0").join(warned, on=["configuration", "method"])
    assert len(cells) >= 8 and cells["warned"].notna().all()

    covered = np.round(cells["value"] * cells["replicates"])
    is_too_low = binom.cdf(covered, cells["replicates"], 0.9) < 0.025  # beyond Monte Carlo error
    missed = cells[is_too_low & (cells["warned"] <= 0.5)]
    assert missed.empty, missed.to_string()
