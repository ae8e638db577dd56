"""Groups that were sampled at different rates must not differ in the outcome, beyond what the formula says."""

from collections.abc import Iterator

import numpy as np

from nonignorable._data.formulas.syntax import parse
from nonignorable._errors import p_text
from nonignorable._inference.checks import Check, check
from nonignorable.sampling.fitting.analysis import Analysis, spelt
from nonignorable.sampling.fitting.remedies import by_weighting, move_to, p_for_terms, updated
from nonignorable.sampling.fitting.reporting import Fitted, run

_SIZE = 0.005


def groups_alike(fitted: Fitted) -> Iterator[Check]:
    """Test each group's level and trend. Only weights that compare the groups restore the population's mixture."""
    a = fitted.analysis
    strata = a.strata
    if strata is None or len(strata.groups) < 2:
        return
    if strata.compares_groups and (a.method == "weighted" or np.allclose(strata.rates, strata.rates[0])):
        return
    members = np.eye(len(strata.groups))[strata.group[a.rows.subject], 1:].T
    terms = {f"level of group {k}": member for k, member in enumerate(members)}
    if a.time in a.terms.columns:
        t = a.rows.values(a.time) - a.rows.values(a.time).mean()
        terms |= {f"trend of group {k}": member * t for k, member in enumerate(members)}
    larger = a.with_terms(terms)
    if larger is None or np.isnan(p := p_for_terms(fitted, larger, _SIZE)):
        return

    name = "groups sampled at different rates are alike (p)"
    if p > _SIZE:
        yield check(name, p, True, "")
        return
    advice = (
        f"The groups of {strata.design.by!r} differ in the outcome beyond what the formula says ({p_text(p)}), and the "
        "sample does not mix them as the population does."
    )
    if strata.compares_groups and a.method != "marginal" and (repair := by_weighting(fitted)):
        yield check(name, p, False, f"{advice} Weighting restores the mixture.", **repair)
        return
    advice += " Give each group its own terms."
    if not strata.compares_groups:
        advice += " To average over them, weighting needs the cohort's counts, or each group's own sampling rates."
    remedy, larger = _formula_with(terms, a) or (None, larger)
    yield check(name, p, False, advice, remedy=remedy, move=move_to(run(larger), fitted))


def _formula_with(terms: dict[str, np.ndarray], a: Analysis) -> tuple[dict[str, str], Analysis] | None:
    """The first way of adding the groups that supplies these terms, and does not repeat one that the formula has."""
    group, time = a.group_term(), spelt(a.time)
    trends = [f"{group} * {time}", f"{group} + {group}:{time}", f"{group}:{time}"]
    trends += [f"{group} * {label}" for label in parse(a.terms.text).variables if time in label]  # such as a spline
    for added in trends if a.time in a.terms.columns else [group]:
        remedy = {"formula": f"{a.formula} + {added}"}
        if (larger := updated(a, remedy)) is not None and larger.with_terms(terms) is None:
            return remedy, larger
    return None
