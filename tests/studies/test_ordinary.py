"""On designs that no paper used, a default fit is right or says that it is not."""

import pytest

from nonignorable import studies
from nonignorable._paths import papers


@pytest.fixture(scope="module", params=papers())
def designs(request):
    """For each design and method: its kind, its lowest coverage, and how often it warned."""
    results = studies.load(f"{request.param}-ordinary")
    cells = results.summary().pivot_table("value", ["configuration", "method"], "measure", aggfunc="min").reset_index()
    return cells.assign(kind=[results.study.configurations[label]["kind"] for label in cells["configuration"]])


def test_there_are_six_designs_or_more(designs):
    assert designs.query("method == 'default'")["configuration"].nunique() >= 6
    assert {"correct"} <= set(designs["kind"]) <= {"correct", "wrong", "uncheckable"}


def test_no_design_is_covered_badly_in_silence(designs):
    missed = designs.query("kind != 'uncheckable' and coverage < 0.9 and warned <= 0.5")
    assert missed.empty, missed


def test_a_correct_model_seldom_warns(designs):
    noisy = designs.query("kind == 'correct' and warned > 0.05")
    assert noisy.empty, noisy
