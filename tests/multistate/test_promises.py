"""What the docstrings and pages promise about when an estimate is valid, and the test of each promise.

A name in brackets is a stored study, which this file or tests/studies reads.

The curves
- Cluster weights describe a typical unit of a typical cluster, however informative size is:
  test_only_the_weighted_fit_is_near_the_truth; [multistate-pairs].
- Sub-cluster weights describe a typical unit of a typical part: test_the_subcluster_truth_is_what_its_design_generates.
- No weights describe a typical unit of all those seen: test_no_weights_describe_all_the_units_seen.
- The process need not be Markov, and a cluster's units may depend on each other in any way:
  test_neither_a_memory_nor_identical_units_mislead_the_curves.
- Inspection need be independent only given the covariate: test_inspection_may_depend_on_the_covariate.
- Trees: test_a_tree_finds_its_truth. Heaped times: test_survey_waves. Counts: test_counts_stand_for_repeated_rows.
- The direct curves carry no early error along:
  test_one_ill_young_patient_moves_only_the_product_integral_which_says_where.

Intervals
- The product integral's cover or warn, and the direct ones hold for few clusters: [multistate-ordinary].
- So do those for a continuous covariate, for entry and for a sweep: [multistate-pairs]. For exit, and for entry where
  few clusters were seen late: test_entry_and_exit_are_covered_when_few_are_inspected_late.
- So do the cells of table(times=): [multistate-table].
- Between waves they hold any curve that does not go back: test_intervals_cover_between_yearly_waves.
- The default rule depends on no unit or origin: test_units_and_origins_do_not_matter.
- A simultaneous band holds at all times and states at once: test_differences_cover. The product integral's falls a
  little short, which its page says.

Tests
- The direct test keeps its level for few clusters and groups of unlike ages, and the test of size for clusters
  whose size is not informative: test_the_tests_keep_their_level.
- The paper's test warns if the groups' ages differ: test_the_papers_intervals_and_test_say_when_they_are_unreliable.

The sweep
- The true share restores the curve: test_weights_do_not_restore_lost_teeth_and_the_true_share_does, and for a covariate
  of the unit test_counting_lost_units_by_level_restores_each_levels_curve.
- Shares 0 and 1 bound the chance of having entered the lost state: test_the_ends_of_a_sweep_are_bounds.
  They are not promised to bound other states, nor where lost units had other inspection times than remaining ones.

The regression
- Its weights remove the bias, and its sandwich holds for few clusters: test_the_regression_covers; [multistate-pairs].
- Its predictions allow for gaps: test_the_regressions_predictions_widen_too. Its comparisons of chances are not
  promised to.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nonignorable import studies
from nonignorable.multistate.paper.ordinary import Survey
from tests.multistate.test_direct import TIMES, fit


def test_every_test_that_is_named_exists():
    source = "".join(path.read_text() for path in Path(__file__).parent.glob("test_*.py"))
    assert set(re.findall(r"test_\w+", __doc__)) <= set(re.findall(r"def (test_\w+)", source))


def test_no_weights_describe_all_the_units_seen():
    """A cluster has 1 + Poisson(9 exp(a)) units. Weighting a normal frailty a by exp(a) adds its variance to it."""
    survey = Survey(n=8000, informative=1)
    found = fit(survey.frame(np.random.default_rng(1)), weighting="none", check=False).occupation(TIMES)
    extra = 9 * np.exp(0.25 / 2)
    expected = (survey.truth(TIMES) + extra * survey.truth(TIMES * np.exp(-0.25))) / (1 + extra)
    np.testing.assert_allclose(found, expected, atol=0.025)


@pytest.mark.parametrize("method", ["direct", "product"])
def test_neither_a_memory_nor_identical_units_mislead_the_curves(method):
    """The time of the first move fixes that of the second, and each cluster is one unit many times over."""
    survey, rng = Survey(n=8000, size=1), np.random.default_rng(1)
    data = survey.frame(rng).assign(n=lambda units: 1 + 3 * units["state"])
    found = fit(data, counts="n", method=method, check=False).occupation(TIMES)
    np.testing.assert_allclose(found, survey.truth(TIMES), atol=0.03)


def test_inspection_may_depend_on_the_covariate():
    survey = Survey(n=8000, size=2, effect=0.5, older=25)
    result = fit(survey.frame(np.random.default_rng(1)), covariate="group", check=False)
    for group in (0, 1):
        np.testing.assert_allclose(result.occupation(TIMES, at=group), survey.truth(TIMES, group), atol=0.035)


def test_entry_and_exit_are_covered_when_few_are_inspected_late():
    rng, survey, covered = np.random.default_rng(1), Survey(ages="normal", n=150, size=4), []
    for seed in range(30):
        data = survey.frame(rng)
        result = fit(data, check=False)
        (_, ill, dead), (_, ill_at_end, dead_at_end) = survey.truth(np.array([55, data["time"].max()]))
        truths = {"entry": (ill + dead) / (ill_at_end + dead_at_end), "exit": dead / (ill_at_end + dead_at_end)}
        rows = {of: result.intervals(55, of=of, n_boot=50, seed=seed).iloc[1] for of in truths}
        covered.append([rows[of]["lower"] <= truth <= rows[of]["upper"] for of, truth in truths.items()])
    assert (np.mean(covered, axis=0) >= 0.9).all()


def test_the_ends_of_a_sweep_are_bounds():
    """Units in any state are lost, at a rate that depends on the state."""
    rng = np.random.default_rng(1)
    whole = Survey(n=3000).frame(rng)
    remaining = whole[(rng.random(len(whole)) > 0.1 + 0.2 * whole["state"]) | ~whole["cluster"].duplicated()]
    sizes = whole.groupby("cluster").size()
    table = fit(remaining, check=False).sweep([0, 1], full_size=sizes, lost_state=1, times=TIMES, n_boot=2)
    least, most = 1 - table.query("state == 0")["estimate"].to_numpy().reshape(2, -1)
    truth = 1 - fit(whole, check=False).occupation(TIMES)[0]
    assert ((least < truth) & (truth < most)).all()


def cells(study: str, query: str) -> pd.DataFrame:
    found = studies.load(f"multistate-{study}").summary().query(query)
    assert len(found) > 3
    return found


def test_differences_cover():
    assert cells("differences", "measure == 'coverage'")["value"].min() > 0.9


def test_the_tests_keep_their_level():
    null = "configuration.str.startswith('no effect')"
    idle_size = "method == 'cluster size' and not configuration.str.contains('informative')"
    assert cells("tests", f"({null} and method == 'direct') or ({idle_size})").eval("value < 0.05 + 3 * mcse").all()


def test_the_regression_covers():
    assert cells("regress", "method == 'weighted' and measure == 'coverage'")["value"].min() > 0.92
