"""What the data can say against the design and its selection model."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from nonignorable._errors import DataError, p_text
from nonignorable._inference.checks import Check, check
from nonignorable.sampling.fitting.analysis import Analysis, spelt
from nonignorable.sampling.fitting.estimation import chances
from nonignorable.sampling.fitting.families import Binomial, Gaussian
from nonignorable.sampling.fitting.remedies import by_weighting, can_weight, move_to, refit_with
from nonignorable.sampling.fitting.reporting import Fitted, run
from nonignorable.sampling.maths.correction import multinomial
from nonignorable.sampling.maths.newton import maximise

_OUTCOMES, _COVARIATES, _STRATA = 0.01, 0.005, 0.005  # the sizes of the tests
_STILL_MISSING = 0.05  # once one outcome was missing, weaker evidence will do that a second is
_INFLATION = 1.5  # a standard error that grows by this much without an assumption was resting on it

_Candidates = Callable[[Analysis], Iterator[tuple[str, np.ndarray]]]


def selection_model(fitted: Fitted) -> list[Check]:
    """Those of the selection model, if there is one."""
    return [*_left_out(fitted), *_counts(fitted)] if fitted.analysis.model else []


def _left_out(fitted: Fitted) -> Iterator[Check]:
    a = fitted.analysis
    assert a.model and a.strata
    for what, size, candidates in ("outcome", _OUTCOMES, _outcomes), ("covariate", _COVARIATES, _covariates):
        if (missing := _most_needed(fitted, candidates, size)) is None:
            continue
        term, p = missing
        advice = (
            f"{a.strata.design.column!r} depends on {term or 'the later outcomes'} ({p_text(p)}), which the selection "
            "model leaves out, so the correction for sampling is wrong."
        )
        repair = {} if p > size else _by_adding(term, fitted, candidates, size) or by_weighting(fitted)
        if "method" in repair.get("remedy", {}):
            advice += " Weighting needs no selection model."
        yield check(f"the selection model lacks no {what} (p)", p, p > size, advice, **repair)


def _by_adding(term: str, fitted: Fitted, candidates: _Candidates, size: float) -> dict[str, Any]:
    """The keywords of a failed check that one more term repairs. There are none if it cannot, or is not enough."""
    a = fitted.analysis
    assert a.model and a.strata
    if not term:
        return {}
    remedy = {"design": replace(a.strata.design, model=f"{a.model.formula} + {term}")}
    refit = refit_with(remedy, fitted)
    if refit is None or not refit.maximised:
        return {}
    if candidates is _outcomes and can_weight(a):
        still_missing = _most_needed(refit, candidates, size)
        if still_missing and still_missing[1] < _STILL_MISSING:
            return {}
    return {"remedy": remedy, "move": move_to(refit, fitted)}


def _most_needed(fitted: Fitted, candidates: _Candidates, size: float) -> tuple[str, float] | None:
    """The candidate with the smallest p-value, and that times their number. None if the model has them all.

    These are score tests in the sample's own regression of z, which holds whatever the outcome model is.
    """
    a = fitted.analysis
    assert a.model and a.strata
    own = a.model.own
    gamma = fitted.found.x[fitted.found.gamma].reshape(len(a.strata.levels) - 1, -1)
    z = 1.0 * (a.strata.z == np.arange(len(gamma) + 1)[:, None])
    offset = np.log(a.strata.rates[a.strata.group].T)
    found = {}
    for term, values in candidates(a):
        values = values.reshape(len(own), -1) - values.mean(axis=0)
        new = values - own @ (own.T @ values) / len(own)  # the model's own terms are orthonormal
        length = np.linalg.norm(new, axis=0)
        if (fresh := length > 1e-6 * np.linalg.norm(values, axis=0)).any():
            terms = np.column_stack([own, new[:, fresh] * np.sqrt(len(own)) / length[fresh]])
            found[term] = _score_test(terms, gamma, z, offset), terms
    if not found:
        return None
    term = min(found, key=lambda name: found[name][0])
    p, terms = found[term]
    if len(found) * p < size:  # a nearly empty cell can fool the score, but not the likelihood ratio too
        p = max(p, _ratio_test(terms, gamma, z, offset))
    return term, min(1, len(found) * p)


def _outcomes(a: Analysis) -> Iterator[tuple[str, np.ndarray]]:
    """Terms in the outcomes that the selection model might need. One that it cannot be given has no name."""
    assert a.summaries
    rows, read, unread = a.rows, a.summaries, np.ones(len(a.y), dtype=bool)
    unread[read.chosen] = False
    first, is_normal = rows.starts[:-1], isinstance(a.family, Gaussian)
    count, total = np.add.reduceat(unread, first, dtype=int), np.add.reduceat(a.y * unread, first)
    has_room = not is_normal or read.weights.shape[1] < 2
    if count.any():
        following = np.minimum.reduceat(np.where(unread, np.arange(len(a.y)), len(a.y) - 1), first)
        times = rows.values(a.time)[following]
        if has_room and count.all() and not np.ptp(times):
            yield f"at({a.outcome}, {times[0]:.15g})", a.y[following]
        if is_normal:
            mean = np.add.reduceat(a.y, first) / np.diff(rows.starts)
            yield f"mean({a.outcome})" if has_room else "", mean
        else:
            yield "", np.log(0.5 + np.where(count, total / np.maximum(count, 1), total.sum() / count.sum()))
    if not isinstance(a.family, Binomial) and read.chosen.size and (read.chosen[:, 0] == first).all():
        values = a.y[first]
        if is_normal:
            yield f"I(first({a.outcome})**2)", (values - values.mean()) ** 2
        else:
            yield f"log(first({a.outcome}) + 1)", np.log1p(values)


def _covariates(a: Analysis) -> Iterator[tuple[str, np.ndarray]]:
    assert a.strata
    first, by = a.rows.starts[:-1], a.strata.design.by
    if len(a.strata.groups) > 1:
        yield a.group_term(), np.eye(len(a.strata.groups))[a.strata.group, 1:]
    for name in a.terms.columns:
        if name not in (by, a.strata.design.column):
            column = a.rows.frame[name].array
            values = column.codes if isinstance(column, pd.Categorical) else np.asarray(column)
            term = spelt(name) if (values == values[first][a.rows.subject]).all() else f"first({spelt(name)})"
            if isinstance(column, pd.Categorical):
                yield term, 1.0 * (values[first, None] == np.unique(values[first])[1:])
            elif np.ptp(values[first]):
                yield term, values[first]


def _score_test(terms: np.ndarray, gamma: np.ndarray, z: np.ndarray, offset: np.ndarray) -> float:
    """For the columns of ``terms`` beyond those of ``gamma``, which need only be near its maximum."""
    start = np.zeros((len(gamma), terms.shape[1]))
    start[:, : gamma.shape[1]] = gamma
    _, score, hessian = multinomial(start.ravel(), terms, z, offset)
    information, old = 1e-6 * np.eye(len(score)) - hessian, np.arange(len(score)) % terms.shape[1] < gamma.shape[1]
    statistic = score @ np.linalg.solve(information, score)
    statistic -= score[old] @ np.linalg.solve(information[old][:, old], score[old])
    return float(chdtrc((~old).sum(), max(statistic, 0)))


def _ratio_test(terms: np.ndarray, gamma: np.ndarray, z: np.ndarray, offset: np.ndarray) -> float:
    def top(size: int) -> float:
        start = np.pad(gamma, ((0, 0), (0, size - gamma.shape[1]))).ravel()
        return maximise(
            partial(multinomial, terms=terms[:, :size], observed=z, offset=offset), start, tolerance=1e-5
        ).value

    gain = top(terms.shape[1]) - top(gamma.shape[1])
    return float(chdtrc(len(gamma) * (terms.shape[1] - gamma.shape[1]), max(2 * gain, 0)))


def _counts(fitted: Fitted) -> Iterator[Check]:
    """Large counts fix each group's share of z. A model without the groups can match those only through the outcome."""
    a = fitted.analysis
    assert a.model and a.strata
    if not a.strata.counts_dominate or a.random is None:
        return
    formula = f"{a.model.formula} + {a.group_term()}"
    try:
        larger = a.selecting_on(formula)
    except DataError:  # the model has the groups already, in another spelling
        return
    if larger.model is None or len(larger.model.names) == len(a.model.names) or not (refit := run(larger)).maximised:
        return
    (ours, se), (theirs, wider) = fitted.coefficients, refit.coefficients
    k = (wider / se).argmax()
    advice = (
        f"The precision of {a.fixed.names[k]!r} comes from the cohort's counts, and from assuming that the groups of "
        f"{a.strata.design.by!r} do not differ in selection, which the sample cannot confirm. It is {ours[k]:.2g} (SE "
        f"{se[k]:.2g}), and {theirs[k]:.2g} (SE {wider[k]:.2g}) without that assumption."
    )
    name = "the counts do not dictate an effect (largest ratio of standard errors)"
    remedy = {"design": replace(a.strata.design, model=formula)}
    ratio = wider[k] / se[k]
    yield check(name, ratio, ratio < _INFLATION, advice, remedy=remedy, move=move_to(refit, fitted), at_risk=True)


def strata_sizes(fitted: Fitted) -> Iterator[Check]:
    """Pearson's test of the strata's sizes, which is conservative since the fit has seen them."""
    a = fitted.analysis
    if a.strata is None or a.strata.design.cuts is None:
        return
    chance, expected = chances(a, fitted.found), np.zeros(a.strata.sampled.shape)
    np.add.at(expected, a.strata.group, chance / chance.sum(axis=1, keepdims=True))
    if (freedom := (a.strata.rates > 0).sum() - len(expected)) > 0:
        p = chdtrc(freedom, ((a.strata.sampled - expected) ** 2 / np.maximum(expected, 1)).sum())
        seen, fitted_sizes = (", ".join(f"{n:.0f}" for n in table.ravel()) for table in (a.strata.sampled, expected))
        advice = (
            f"The strata hold {seen} subjects, where the fit expects {fitted_sizes} ({p_text(p)}). Check the cuts "
            "and the rates, and that the data have every visit that the summary used. If all that is right, the "
            "outcome model is not, and the likelihood leans on it."
        )
        repair = {} if p > _STRATA else by_weighting(fitted)
        # At risk whatever the move, which does not measure the harm of wrong rates.
        yield check(
            "the strata have the sizes that the rates imply (p)", p, p > _STRATA, advice, **repair, at_risk=True
        )
