"""Groups that were sampled at different rates must not differ in the outcome, beyond what the formula says.

If they do, the fit describes the sample's mixture of the groups, and not the population's. A *group* is a value of the
design's ``by``, such as sex in the chapter's application. Here a group's *level* is its intercept. A design *compares
groups* if it says how often one was sampled beside another, which weighting needs to restore the mixture.

A `Fitted` holds the estimates and the `Analysis`, which is the data and options, and `run` fits an analysis. Its
``strata`` are None without a design. They list the ``groups``, number each subject's ``group`` from 0, and have the
sampling ``rates`` by group and value of z. A failed check offers a `Repair`. Its *remedy* is the arguments of
``update`` that mend the fault, and its *move* is the most that this shifts a coefficient, in standard errors.
"""

from collections.abc import Iterator

import numpy as np

from nonignorable._data.formulas.syntax import parse
from nonignorable._errors import p_text
from nonignorable._inference.checks import Check
from nonignorable.sampling.fitting.analysis import Analysis
from nonignorable.sampling.fitting.fitted import Fitted, run
from nonignorable.sampling.fitting.remedies import Repair, by_weighting, failed, move_to, p_for_terms, passed, updated
from nonignorable.sampling.fitting.terms import in_formula

_SIZE = 0.005  # the p-value below which the test fails; see checks.py


def groups_alike(fitted: Fitted) -> Iterator[Check]:
    """Test a level and a trend for each group of the design, as far as the formula lacks them."""
    analysis = fitted.analysis
    strata = analysis.strata
    if strata is None or len(strata.groups) < 2:
        return
    have_same_rates = np.allclose(strata.rates, strata.rates[0])
    if strata.compares_groups and (analysis.method == "weighted" or have_same_rates):
        return  # the groups are mixed as in the population, so they may differ
    columns = _group_columns(analysis)
    larger = analysis.with_terms(columns)  # the model with those of the columns that are new to it
    if larger is None:  # the formula has them all
        return
    p = p_for_terms(fitted, larger, _SIZE)  # one test of all the added terms
    if np.isnan(p):  # the larger model could not be fitted
        return

    name = "groups sampled at different rates are alike (p)"
    if p > _SIZE:
        yield passed(name, p)
        return
    advice = (
        f"The groups of {strata.design.by!r} differ in the outcome beyond what the formula says ({p_text(p)}), and the "
        "sample does not mix them as the population does."
    )
    if strata.compares_groups and analysis.method != "marginal":
        repair = by_weighting(fitted)  # it has no remedy if a rate is 0, say, or a few weights dominate
        if repair.remedy:
            yield failed(name, p, f"{advice} Weighting restores the mixture.", repair)
            return
    advice += " Give each group its own terms."
    if not strata.compares_groups:
        advice += " To average over them, weighting needs the cohort's counts, or each group's own sampling rates."
    yield failed(name, p, advice, _by_adding_groups(fitted, columns, larger))


def _group_columns(analysis: Analysis) -> dict[str, np.ndarray]:
    """For each group but the first: a column for its level, and one for its trend if the formula uses time."""
    assert analysis.strata
    group = analysis.strata.group[analysis.rows.subject]  # by row, which is one visit
    others = range(1, len(analysis.strata.groups))
    columns = {f"level of group {other}": (group == other).astype(float) for other in others}
    if analysis.time in analysis.terms.columns:  # the data's columns that the formula reads
        centred_time = analysis.times - analysis.times.mean()
        for other in others:
            columns[f"trend of group {other}"] = np.where(group == other, centred_time, 0.0)
    return columns


def _by_adding_groups(fitted: Fitted, columns: dict[str, np.ndarray], larger: Analysis) -> Repair:
    """The first addition to the formula that supplies these ``columns``, and repeats no term that it has.

    If there is none, we can still say how far the answer moves in ``larger``, which has the columns themselves.
    """
    analysis = fitted.analysis
    for addition in _ways_to_add_groups(analysis):
        remedy = {"formula": f"{analysis.formula} + {addition}"}
        repaired = updated(analysis, remedy)
        if repaired is None:  # `fit` would refuse that formula, as it does one whose terms are collinear
            continue
        supplies_columns = repaired.with_terms(columns) is None  # none of them is new to it
        if supplies_columns:
            return Repair(remedy, move_to(run(repaired), fitted))
    return Repair(move=move_to(run(larger), fitted))


def _ways_to_add_groups(analysis: Analysis) -> list[str]:
    """Terms to try adding to the formula. Which one fits depends on what it has already."""
    group = analysis.group_term()  # such as "female", or "C(site)" for numbered sites
    if analysis.time not in analysis.terms.columns:
        return [group]
    time = in_formula(analysis.time)  # the column's name, in backticks if it needs them
    ways = [f"{group} * {time}", f"{group} + {group}:{time}", f"{group}:{time}"]
    # The variables of the formula's right side: those of "arm * log(t)" are "arm" and "log(t)".
    for variable in parse(analysis.terms.text).variables:
        if time in variable:  # a function of time, such as a spline
            ways.append(f"{group} * {variable}")
    return ways
