"""On designs that no paper used, a default fit is right or says that it is not."""

import numpy as np
import pytest
from scipy.stats import binom

from nonignorable import studies
from nonignorable._paths import papers

#: With fewer runs than this a rate crosses its bar by chance alone, and so is judged beyond Monte Carlo error.
MANY_RUNS = 100


@pytest.fixture(scope="module", params=papers())
def designs(request):
    """For each design and method: its kind, its lowest coverage, and how often it warned."""
    results = studies.load(f"{request.param}-ordinary")
    cells = results.summary().pivot_table("value", ["configuration", "method"], "measure", aggfunc="min").reset_index()
    return cells.assign(
        kind=[results.study.configurations[label]["kind"] for label in cells["configuration"]],
        runs=[len(results.draws[label]) for label in cells["configuration"]],
    )


def is_below(rate, bar, runs):
    return (rate < bar) & ((runs >= MANY_RUNS) | (binom.cdf(np.round(rate * runs), runs, bar) < 0.05))


def test_there_are_six_designs_or_more(designs):
    assert designs.query("method == 'default'")["configuration"].nunique() >= 6
    assert {"correct"} <= set(designs["kind"]) <= {"correct", "wrong", "uncheckable"}


def test_no_design_is_covered_badly_in_silence(designs):
    missed = designs[is_below(designs["coverage"], 0.9, designs["runs"])]
    missed = missed.query("kind != 'uncheckable' and warned <= 0.5")
    assert missed.empty, missed


def test_a_correct_model_seldom_warns(designs):
    noisy = designs[is_below(1 - designs["warned"], 0.95, designs["runs"])].query("kind == 'correct'")
    assert noisy.empty, noisy
