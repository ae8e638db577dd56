"""Runs of gaps that last to the end of the study. They count as dropouts, unless the study recorded who withdrew."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from nonignorable._errors import p_text
from nonignorable._inference.checks import MOST_MOVE, Check, Move, check, largest_move
from nonignorable.dropout.fitting import omitted
from nonignorable.dropout.fitting.analysis import Analysis, quoted
from nonignorable.dropout.fitting.estimation import Estimates
from nonignorable.dropout.maths import gibbs, scores

_LEVEL = 0.005  # the chance of a false alarm from the test of the last visit
_MANY_DROPOUTS, _MANY_GAPS = 100, 20  # in all, and at a typical visit
_ROUNDS, _SETTLING, _SWEEPS = 50, 6, 8  # draws of who stayed, those that are discarded, and the sweeps after each
_HOW = "If the study recorded who withdrew, pass dropped_at. Otherwise give the last visit terms of its own."


def bias(found: Estimates) -> Iterator[Check]:
    """How far the outcome's coefficients move once each dropout may instead be a run of gaps."""
    move = _move(found)
    if math.isnan(move.size):
        return
    advice = f"Gaps that ran to the end of the study count as dropouts, which weakens the correction. {_HOW}"
    name = "gaps that ran to the end leave the estimates alone (largest move, in standard errors)"
    yield check(name, move.size, move.size < MOST_MOVE, advice, remedy=_remedy(found.analysis), move=move)


def last_visit(found: Estimates) -> Iterator[Check]:
    """Whether such gaps show in the model of dropout. Where that matters, `bias` has said so."""
    if math.isnan(p := _test(found)):
        return
    advice = (
        f"Dropout at the last visit is unlike that at the others ({p_text(p)}). A gap there counts as a dropout, which "
        f"weakens the correction. {_HOW}"
    )
    passed = p >= _LEVEL
    move = None if passed else _move(found)
    name = "gaps at the last visit do not pass for dropout (p)"
    yield check(name, p, passed, advice, remedy=_remedy(found.analysis), move=move, at_risk=False)


def _move(found: Estimates) -> Move:
    """That of the median or the mean. With few dropouts and few gaps it is mostly noise, and is not measured."""
    central = found.central
    gaps, dropouts = found.risks.events.sum(axis=1)
    is_many = dropouts >= _MANY_DROPOUTS or gaps >= _MANY_GAPS * (len(found.analysis.attendance.times) - 2)
    if not (is_many and central.mixed.all()) or math.isnan(_test(found)):
        return Move()
    part = found.scaling.parts[0]
    size = len(part.terms)
    before = central.draws[..., :size].mean(axis=(0, 1))
    after = part.back @ _unmasked(found)[:size] + part.shift
    return largest_move([repr(term) for term in part.terms], after - before, np.sqrt(np.diag(central.cov)[:size]))


def _test(found: Estimates) -> float:
    """The p of a score test of the last visit's own odds of dropout.

    It is NaN if no gap can pass for a dropout, or if the model has those terms already.
    """
    last = omitted.blurred(found)[:1]
    if not len(last) or found.central.looks < omitted.LEAST_LOOKS:
        return math.nan
    if _is_last(found.analysis) in found.analysis.missing["dropout"]:
        return math.nan
    return scores.omitted(omitted.by_subject(found, last, omitted.excesses(found)[1]), found.central.averages.scores.T)


def _unmasked(found: Estimates) -> np.ndarray:
    """Theta's posterior mean, by a chain that also draws which of the dropouts were gaps to the end.

    No dropout follows a gap, so those are the only two ways to miss the last visits. Later visits have no covariates of
    their own, and take those of the first that was missed.
    """
    risks, central, rng = found.risks, found.central, found.generator(None, 5)
    left = risks.events[1] > 0
    cell, run = risks.cell[left], len(found.analysis.attendance.times) - risks.visit[left]
    chain, recorded, kept = central.chains[0].fork(rng), central.model.statuses, []
    for _ in range(_ROUNDS):
        gap, leaving = chain.chances()[:, cell]
        staying = (1 - leaving) * gap**run
        chain.recount(_as_gaps(recorded, cell, run * (rng.random(len(cell)) * (staying + leaving) < staying)))
        kept.append(chain.sample(_SWEEPS, thin=min(central.thin, 4)).theta)
    return np.mean(kept[_SETTLING:], axis=(0, 1))


def _as_gaps(recorded: gibbs.Statuses, cell: np.ndarray, gaps: np.ndarray) -> gibbs.Statuses:
    """The counts, with so many gaps in place of the dropout in each cell. Where that is 0, the dropout stands."""
    events, at_risk, stayed = recorded.events.copy(), recorded.at_risk.copy(), gaps > 0
    events[0, cell] += gaps
    events[1, cell] -= stayed
    at_risk[0, cell] += gaps - stayed
    return recorded._replace(events=events, at_risk=at_risk)


def _is_last(analysis: Analysis) -> str:
    """The term that sets the last visit apart."""
    return f"I({quoted(analysis.time)} > {analysis.attendance.times[-2:].mean():.10g})"


def _remedy(analysis: Analysis) -> dict[str, Any]:
    return {"missing": {**analysis.missing, "dropout": f"({analysis.missing['dropout']}) * {_is_last(analysis)}"}}
