"""What the data can say against the design and its selection model.

These test the chapter's assumptions 2 and 3. Each yields one `Check`, or nothing if it does not apply. A test fails if
its p-value is below its *size*. Its `Repair` then holds a *remedy*, which is arguments for ``update``, and a *move*,
which is how far that shifts a coefficient, in standard errors. ``at_risk`` warns however small the move is.

A `Fitted` is an ``analysis``, which is a model with its data, and the estimates that ``run`` found for it. Its ``beta``
and ``se`` are in the order of ``analysis.fixed.names``, and it is ``maximised`` if beta reached a finite maximum. The
analysis's ``selection`` is the chapter's referral model, and its ``strata`` are the ``design`` matched to the sample.
The design's ``column`` is z, whose values are *levels*, and its ``by`` makes *groups* with sampling rates of their own.
A design with *cuts* has no selection model: its levels are intervals of one summary of the outcomes, such as their
mean.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from nonignorable._errors import DataError, p_text
from nonignorable._inference.checks import Check
from nonignorable.sampling.fitting.estimation import chances
from nonignorable.sampling.fitting.fitted import Fitted, run
from nonignorable.sampling.fitting.omitted_selection import covariate_candidates, most_needed, outcome_candidates
from nonignorable.sampling.fitting.remedies import (
    Repair,
    by_weighting,
    can_weight,
    failed,
    move_to,
    passed,
    refit_with,
)

# The sizes of the tests; see checks.py.
_OMITTED_SIZES = {"outcome": 0.01, "covariate": 0.005}
_SECOND_OUTCOME_SIZE = 0.05  # once one outcome was missing, weaker evidence will do that a second is
_STRATA_SIZE = 0.005

_MOST_INFLATION = 1.5  # a standard error that grows by this much without an assumption was resting on it. A judgement


def selection_model(fitted: Fitted) -> Iterator[Check]:
    """The checks of the selection model, if there is one."""
    if fitted.analysis.selection:
        yield from _lacks_no("outcome", fitted)
        yield from _lacks_no("covariate", fitted)
        yield from _counts_dictate_no_effect(fitted)


def strata_sizes(fitted: Fitted) -> Iterator[Check]:
    """With cuts, Pearson's test of the strata's sizes. It is conservative, since the fit has seen them."""
    analysis = fitted.analysis
    strata = analysis.strata
    # The analysis has ``summaries`` only if its likelihood is corrected for the sampling, so a weighted fit has none.
    if strata is None or strata.design.cuts is None or analysis.summaries is None:
        return
    # The sampling ``rates`` and the numbers ``sampled`` are tables, by group and level. Each group's total is fixed,
    # which takes one degree of freedom.
    freedom = (strata.rates > 0).sum() - len(strata.groups)
    if freedom <= 0:
        return
    chance = chances(analysis, fitted.solution)  # of being at a level and being sampled, by subject and level
    level_given_sampled = chance / chance.sum(axis=1, keepdims=True)
    expected = np.zeros(strata.sampled.shape)
    np.add.at(expected, strata.group, level_given_sampled)  # add each subject's chances to their own group's row
    # The floor of 1 keeps a stratum that is expected to be empty, or nearly so, from deciding the test.
    pearson = ((strata.sampled - expected) ** 2 / np.maximum(expected, 1)).sum()
    p = chdtrc(freedom, pearson)

    name = "the strata have the sizes that the rates imply (p)"
    if p > _STRATA_SIZE:
        yield passed(name, p)
        return
    advice = (
        f"The strata hold {_whole_numbers(strata.sampled)} subjects, where the fit expects {_whole_numbers(expected)} "
        f"({p_text(p)}). Check the cuts and the rates, and that the data have every visit that the summary used. If "
        "all that is right, the outcome model is not, and the likelihood leans on it."
    )
    # The answer is at risk however little weighting moves it, since weighting would use the same wrong rates.
    yield failed(name, p, advice, by_weighting(fitted)._replace(at_risk=True))


def _lacks_no(kind: str, fitted: Fitted) -> Iterator[Check]:
    """Test for a further term of this ``kind``, which is "outcome" or "covariate"."""
    analysis = fitted.analysis
    assert analysis.strata
    candidates = outcome_candidates(fitted) if kind == "outcome" else covariate_candidates(analysis)
    needed = most_needed(fitted, candidates, _OMITTED_SIZES[kind])
    if needed is None:  # the model has every candidate already
        return
    name = f"the selection model lacks no {kind} (p)"
    if needed.p > _OMITTED_SIZES[kind]:
        yield passed(name, needed.p)
        return

    # The ``term`` is the candidate with the smallest p-value. It is None for a mean that no selection model could read.
    advice = (
        f"{analysis.strata.design.column!r} depends on {needed.term or 'the later outcomes'} ({p_text(needed.p)}), "
        "which the selection model leaves out, so the correction for sampling is wrong."
    )
    repair = Repair() if needed.term is None else _by_adding(needed.term, kind, fitted)
    if repair.remedy is None:
        repair = by_weighting(fitted)  # no remedy either, if a rate is 0 or the weights leave too few subjects
        if repair.remedy is not None:
            advice += " Weighting needs no selection model."
    yield failed(name, needed.p, advice, repair)


def _by_adding(term: str, kind: str, fitted: Fitted) -> Repair:
    """The repair by one more term in the selection model, unless that cannot be fitted or is not enough."""
    analysis = fitted.analysis
    assert analysis.selection and analysis.strata
    remedy = {"design": replace(analysis.strata.design, model=f"{analysis.selection.formula} + {term}")}
    refit = refit_with(remedy, fitted)
    if refit is None or not refit.maximised:
        return Repair()
    # If yet another outcome is needed, z probably depends on them all, and weighting is the better remedy.
    if kind == "outcome" and can_weight(analysis):
        another = most_needed(refit, outcome_candidates(refit), _OMITTED_SIZES[kind])
        if another is not None and another.p < _SECOND_OUTCOME_SIZE:
            return Repair()
    return Repair(remedy, move_to(refit, fitted))


def _counts_dictate_no_effect(fitted: Fitted) -> Iterator[Check]:
    """Large counts fix each group's share of z. A model without the groups can match those only through the outcome.

    The chapter's exercise "Counts that say too much" has an example.
    """
    analysis = fitted.analysis
    assert analysis.selection and analysis.strata
    # Counts *dominate* if there are several groups, and in one of them no rate is above a half. A conditional fit,
    # which has no random terms, does not use the counts.
    if not analysis.strata.counts_dominate or analysis.random is None:
        return
    formula = f"{analysis.selection.formula} + {analysis.group_term()}"  # such as "first(y) + female"
    try:
        larger = analysis.selecting_on(formula)  # the same analysis, with that selection model
    except DataError:  # the model has the groups already, in another spelling
        return
    assert larger.selection
    if len(larger.selection.names) == len(analysis.selection.names):  # or in the same spelling
        return
    refit = run(larger)
    if not refit.maximised:
        return

    name = "the counts do not dictate an effect (largest ratio of standard errors)"
    inflation = refit.se / fitted.se
    worst = inflation.argmax()
    if inflation[worst] < _MOST_INFLATION:
        yield passed(name, inflation[worst])
        return
    advice = (
        f"The precision of {analysis.fixed.names[worst]!r} comes from the cohort's counts, and from assuming that the "
        f"groups of {analysis.strata.design.by!r} do not differ in selection, which the sample cannot confirm. It is "
        f"{fitted.beta[worst]:.2g} (SE {fitted.se[worst]:.2g}), and {refit.beta[worst]:.2g} (SE {refit.se[worst]:.2g}) "
        "without that assumption."
    )
    remedy = {"design": replace(analysis.strata.design, model=formula)}
    yield failed(name, inflation[worst], advice, Repair(remedy, move_to(refit, fitted), at_risk=True))


def _whole_numbers(table: np.ndarray) -> str:
    return ", ".join(f"{count:.0f}" for count in table.ravel())
