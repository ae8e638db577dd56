"""Do the weights work? Terms of the history at the visits, held against the same terms among all who were at risk."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from nonignorable.visits.fitting.analysis import Analysis
from nonignorable.visits.fitting.history import COUNT, History, baseline_columns, quoted, rank
from nonignorable.visits.fitting.visit_model import Cox, VisitModel, lay_out
from nonignorable.visits.maths import intensity

_MOST_LEVELS = 10


class Candidate(NamedTuple):
    """Something that a visit model might have left out."""

    name: str
    term: str  #: what adds it to the model
    values: np.ndarray  #: by row: its value from that visit to the next


def of_outcome(analysis: Analysis) -> list[Candidate]:
    """The outcome's own history, and the covariates that are constant within subjects."""
    rows, text = analysis.rows, analysis.sample.outcome
    y, entry = analysis.last_outcome(), rows.starts[rows.subject]
    place = rank(y)
    terms = {f"last({text})": y, f"last(rank({text}))": place, f"first({text})": y[entry]}
    terms[f"first(rank({text}))"] = place[entry]
    found = [Candidate(term, term, values) for term, values in terms.items()]
    filled, names = baseline_columns(rows, analysis.sample.terms.columns)
    for name in names:
        column = filled.frame[name].array
        if not isinstance(column, pd.Categorical):
            found.append(Candidate(name, quoted(name), filled.values(name)))
        elif len(column.categories) <= _MOST_LEVELS:
            levels = enumerate(column.categories[1:], 1)
            found += [Candidate(f"{name}[T.{level}]", quoted(name), 1.0 * (column.codes == k)) for k, level in levels]
    return found


def of_limits(analysis: Analysis) -> list[Candidate]:
    """Whether the last outcome was at a limit. Such a value stands for all beyond it, and may be a kind apart."""
    sample, y, found = analysis.sample, analysis.last_outcome(), []
    for sign, side, limit in ((1, "<", sample.lower), (-1, ">", sample.upper)):
        if (sample.y == limit).any() and len(ends := sign * np.unique(sign * y)[:2]) == 2:
            term = f"I(last({sample.outcome}) {side} {_short_number(ends.min(), ends.max())})"
            found.append(Candidate(term, term, 1.0 * (y == ends[0])))
    return found


def of_visits(analysis: Analysis) -> list[Candidate]:
    """The visits' own history. Within a risk set, the time of the last visit stands for the time since."""
    rows = analysis.rows
    count = np.arange(len(rows)) - rows.starts[rows.subject] + 1.0
    return [Candidate(COUNT, COUNT, count), Candidate("gap()", "gap()", -analysis.times)]


class Omission(NamedTuple):
    """The candidate that a visit model lacks most."""

    p: float  #: after Bonferroni
    advice: str
    remedy: dict[str, Any]


def left_out(analysis: Analysis, model: VisitModel, candidates: list[Candidate], by_period: bool = False) -> Omission:
    """Robust score tests for adding each candidate.

    With ``by_period`` they include a change over three periods in the effect of the last outcome.
    """
    history, rows = model.history, analysis.rows
    edges = _thirds(history) if by_period else np.empty(0)
    waits, whole = history.waits.split(edges)
    extra = [candidate.values[waits.row] for candidate in candidates]
    if len(edges):
        last, period = analysis.last_outcome()[waits.row], np.searchsorted(edges, waits.stop)
        extra += [(last - np.median(last)) * (period == k) for k in range(len(edges) + 1)]
    h = np.column_stack([history.h[whole] @ model.back, _standard(np.column_stack(extra))])
    cox = lay_out(waits, h, rows.subject, history.stratum, model.mass)
    z = np.abs(score_tests(cox, model.alpha, rows.n_subjects))
    p = min(1.0, 2 * max(int(np.count_nonzero(z)), 1) * float(ndtr(-z.max())))
    if z.argmax() < len(candidates):
        term = candidates[z.argmax()].term
        return Omission(p, f"Add {term} to intensity.", {"intensity": history.formula.edited(term)})
    term = f"last({analysis.sample.outcome})"
    cuts = np.union1d(edges, history.formula.cuts).tolist()
    remedy = {"intensity": history.formula.edited(f"{term}:period", remove=[term]), "periods": cuts}
    return Omission(p, f"Let the effect of {term} change from one period to the next.", remedy)


def _thirds(history: History) -> np.ndarray:
    """Times that cut the follow-up visits into thirds, each a short number between two times of visits."""
    visits = np.sort(history.waits.stop[history.waits.visit])
    edges = np.unique(visits[[len(visits) // 3, 2 * len(visits) // 3]])
    edges = edges[edges < visits[-1]]
    following = visits[np.searchsorted(visits, edges, side="right")]
    return np.array([_short_number(low, high) for low, high in zip(edges, following, strict=True)])


def _short_number(low: float, high: float) -> float:
    """The middle of two numbers, in the fewest digits that keep it between them."""
    rounded = (float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 18))
    return next((value for value in rounded if low < value < high), float(low))


def score_tests(cox: Cox, alpha: np.ndarray, n_subjects: int) -> np.ndarray:
    """Robust z for each term after the fitted ones, alone. It is 0 for a term that those already span."""
    q, size = len(alpha), cox.data.h.shape[1]
    padded = np.append(alpha, np.zeros(size - q))
    information, iota = cox.information(padded), cox.residuals(padded, n_subjects)
    slopes = np.linalg.solve(information[:q, :q], information[:q, q:])
    scores = iota[:, q:] - iota[:, :q] @ slopes
    left = np.diag(information)[q:] - (information[:q, q:] * slopes).sum(axis=0)
    length = np.linalg.norm(scores, axis=0)
    is_new = (left > 1e-7 * len(cox.data.visits)) & (length > 1e-6)  # not if everyone comes to every visit
    return np.divide(scores.sum(axis=0), length, out=np.zeros(size - q), where=is_new)


def table(analysis: Analysis, model: VisitModel) -> pd.DataFrame:
    """See `Result.balance`."""
    history, waits = model.history, model.history.waits
    names, h, seen = list(history.names), history.h, history.at_visits
    for name, _, values in [*of_outcome(analysis), *of_visits(analysis)[:1]]:
        if name not in names and "rank(" not in name:
            names.append(name)
            h, seen = np.column_stack([h, values[waits.row]]), np.column_stack([seen, values[history.follow_up - 1]])
    centred, q = h - h[waits.visit].mean(axis=0), len(names)
    data = lay_out(waits, np.hstack([centred, centred**2]), analysis.rows.subject, history.stratum, None).data
    moments = intensity.mean_at_risk(data, np.ones(len(h)))
    variance = (moments[:, q:] + (centred[waits.visit] ** 2).mean(axis=0) - moments[:, :q] ** 2).mean(axis=0)
    sd = np.sqrt(np.where(variance > 1e-12 * centred.var(axis=0), variance, np.nan))
    before = (centred[waits.visit] - moments[:, :q]).mean(axis=0)
    target = moments if model.numerator is None else intensity.mean_at_risk(data, model.numerator[waits.row])
    after = np.average(centred[waits.visit] - target[:, :q], axis=0, weights=model.v)
    columns = {"at_risk": seen.mean(axis=0) - before, "visits": seen.mean(axis=0)}
    modelled = np.arange(q) < len(history.names)
    return pd.DataFrame({"term": names, "modelled": modelled, **columns, "before": before / sd, "after": after / sd})


def _standard(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(axis=0)
    return centred / np.where(np.ptp(values, axis=0) > 0, centred.std(axis=0), np.inf)
