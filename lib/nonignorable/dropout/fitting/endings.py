"""Runs of gaps that last to the end of the study. They count as dropouts, unless the study recorded who withdrew.

The chapter's section "Gaps that pass for dropouts" explains the harm. There are two checks. `last_visit` tests for the
symptom, which is odds of dropout at the last visit unlike those at the others. `bias` measures the *move*: how far a
coefficient shifts, in its standard errors, when the chain is allowed to treat such dropouts as gaps.

The visits that could have been missed are those of `missingness.Risks`, whose first kind is here the gap and whose
second is the dropout. A *cell* is a set of one subject's visits that share their chances, and the sampler counts events
by cell. Both checks read ``estimates.central``, the posterior for the median or the mean. They go beyond the chapter.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from nonignorable._errors import p_text
from nonignorable._inference.checks import MOST_MOVE, Check, Move, check, largest_move
from nonignorable._inference.scores import score_test
from nonignorable.dropout.fitting import moves, omitted
from nonignorable.dropout.fitting.analysis import Analysis, quoted
from nonignorable.dropout.fitting.estimation import Estimates, Stream
from nonignorable.dropout.maths import gibbs

# All of these are judgements.
_LEVEL = 0.005  # the chance of a false alarm from the test of the last visit
# The move is mostly noise, and is not measured, unless there are this many dropouts in all or gaps at a typical visit.
_MANY_DROPOUTS = 100
_MANY_GAPS = 20
_ROUNDS = 50  # each draws which dropouts were really gaps
_DISCARDED_ROUNDS = 6  # as a warm-up
_DRAWS_PER_ROUND = 8
_HOW = "If the study recorded who withdrew, pass dropped_at. Otherwise give the last visit terms of its own."


def bias(estimates: Estimates) -> Iterator[Check]:
    """How far the outcome's coefficients move once each dropout may instead be a run of gaps."""
    move = _move(estimates)
    if math.isnan(move.size):
        return
    advice = f"Gaps that ran to the end of the study count as dropouts, which weakens the correction. {_HOW}"
    name = "gaps that ran to the end leave the estimates alone (largest move, in standard errors)"
    yield check(name, move.size, move.size < MOST_MOVE, advice, remedy=_remedy(estimates.analysis), move=move)


def last_visit(estimates: Estimates) -> Iterator[Check]:
    """Whether such gaps show in the model of dropout. Where that matters, it is for `bias` to warn."""
    p = _test(estimates)
    if math.isnan(p):
        return
    advice = (
        f"Dropout at the last visit is unlike that at the others ({p_text(p)}). A gap there counts as a dropout, which "
        f"weakens the correction. {_HOW}"
    )
    passed = p >= _LEVEL
    move = None if passed else _move(estimates)
    name = "gaps at the last visit do not pass for dropout (p)"
    # This at_risk is no count of visits. False says that a failure is not in itself a threat to the estimates.
    yield check(name, p, passed, advice, remedy=_remedy(estimates.analysis), move=move, at_risk=False)


def _move(estimates: Estimates) -> Move:
    """The largest move of a coefficient of the median or the mean, or else a move of size NaN.

    It is not measured if missed visits are few, if the chains did not converge, or if `_test` does not apply.
    ``central.mixed`` says of each parameter whether its chains converged.
    """
    central = estimates.central
    gaps, dropouts = estimates.risks.events.sum(axis=1)
    middle_visits = len(estimates.analysis.attendance.times) - 2  # gaps fall between the first visit and the last
    has_many = dropouts >= _MANY_DROPOUTS or gaps >= _MANY_GAPS * middle_visits
    if not has_many or not central.mixed.all() or math.isnan(_test(estimates)):
        return Move()
    outcome = estimates.scaling.parts[0]  # the outcome's terms, and the map from the sampler's scale to the user's
    p = len(outcome.terms)  # the outcome's coefficients come first among the parameters
    before = central.draws[..., :p].mean(axis=(0, 1))
    after = outcome.back @ _theta_allowing_for_gaps(estimates)[:p] + outcome.shift  # on the user's scale
    return largest_move([repr(term) for term in outcome.terms], after - before, np.sqrt(np.diag(central.cov)[:p]))


def _test(estimates: Estimates) -> float:
    """The p of a score test of the last visit's own odds of dropout.

    A subject's scores are their observed less expected dropout at that visit, times 1 and each random effect. The p is
    NaN if no gap can pass for a dropout, if the model has those terms already, or if the chains were too short.
    Their length is counted in *snapshots*, the states over which the scores are averaged.
    """
    is_last = omitted.ambiguous_visits(estimates)[:1]  # one row that marks the last scheduled visit, or no row
    if not len(is_last) or estimates.central.n_snapshots < omitted.LEAST_SNAPSHOTS:
        return math.nan
    if _last_visit_term(estimates.analysis) in estimates.analysis.missing["dropout"]:
        return math.nan
    _, excess_dropouts = omitted.excesses(estimates)  # (observed less expected) times (1, b), as 1 + q by visits
    scores = omitted.by_subject(estimates, is_last, excess_dropouts)
    fitted_scores = estimates.central.means.scores.T  # of the parameters that were estimated, which the test allows for
    return score_test(scores, fitted_scores, correction="leverage").p


def _theta_allowing_for_gaps(estimates: Estimates) -> np.ndarray:
    """The posterior mean of the sampler's coefficients, by a chain that also draws which dropouts were gaps to the end.

    No dropout follows a gap, so there are only two ways to miss the last k visits. A dropout has the chance
    ``leaving``. A run of gaps has the chance (1 - leaving) gap^k, where ``gap`` is the chance of one given no dropout.
    Each round chooses between the two by Bayes' rule, recounts the events, and runs the chain on. Later visits have no
    covariates of their own, and take those of the first that was missed.
    """
    risks = estimates.risks
    central = estimates.central
    rng = estimates.generator(None, Stream.ENDINGS)
    is_dropout = risks.events[1] > 0
    cell = risks.cell[is_dropout]  # of each dropout
    visits_missed = len(estimates.analysis.attendance.times) - risks.visit[is_dropout]

    chain = central.chains[0].fork(rng)  # a copy, so that the fit's own chain is left as it is
    draws = []
    for _ in range(_ROUNDS):
        gap, leaving = chain.chances()[:, cell]
        only_gaps = (1 - leaving) * gap**visits_missed
        # Each was a run of gaps with the chance only_gaps / (only_gaps + leaving).
        was_gaps = rng.random(len(cell)) * (only_gaps + leaving) < only_gaps
        chain.recount(_as_gaps(central.model.statuses, cell[was_gaps], visits_missed[was_gaps]))
        draws.append(chain.sample(_DRAWS_PER_ROUND, thin=min(central.thin, moves.MOST_THIN)).theta)
    return np.mean(draws[_DISCARDED_ROUNDS:], axis=(0, 1))


def _as_gaps(recorded: gibbs.Statuses, cell: np.ndarray, run_length: np.ndarray) -> gibbs.Statuses:
    """The counts, with a run of gaps in place of the dropout in each of these cells.

    The counts are 2 by cells. ``events`` counts the gaps and then the dropouts. ``at_risk`` counts all the visits, and
    then those at which a dropout was possible. The run's first visit was the dropout's, so both its rows have that one.
    """
    events = recorded.events.copy()
    events[0, cell] += run_length
    events[1, cell] -= 1
    at_risk = recorded.at_risk.copy()
    at_risk[0, cell] += run_length - 1  # the later visits, at which only a gap was possible
    return recorded._replace(events=events, at_risk=at_risk)


def _last_visit_term(analysis: Analysis) -> str:
    """The term that sets the last visit apart: whether the time is past halfway between the last two."""
    return f"I({quoted(analysis.time)} > {analysis.attendance.times[-2:].mean():.10g})"


def _remedy(analysis: Analysis) -> dict[str, Any]:
    """The argument of ``update`` that gives every term of the dropout model its own coefficient at the last visit."""
    dropout = f"({analysis.missing['dropout']}) * {_last_visit_term(analysis)}"
    return {"missing": {**analysis.missing, "dropout": dropout}}
