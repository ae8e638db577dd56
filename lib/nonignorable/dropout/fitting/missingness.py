"""The model of gaps and dropouts: from its formulas to the sampler's cells."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from nonignorable._data.formulas import columns_in, model_matrix, response
from nonignorable._data.rows import Rows
from nonignorable._data.scaling import whiten
from nonignorable._errors import listing
from nonignorable.dropout.fitting.attendance import Attendance
from nonignorable.dropout.maths import gibbs, status

KINDS = ("gap", "dropout")
_CALL = re.compile(r"`[^`]*`|(?<![\w.])(first|last)\(((?:`[^`]*`|[^()`]|\((?:[^()]|\([^()]*\))*\))*)\)")


@dataclass(frozen=True)
class Part:
    """One block of coefficients. The user's are ``back @ internal + shift``."""

    name: str
    terms: tuple[str, ...]
    back: np.ndarray
    shift: np.ndarray
    shared: (
        np.ndarray
    )  #: the mean square that typical random effects add to the log odds, as a form in the internal ones
    #: Whether there is just one missed visit of this kind, or two. They cannot fix its terms, nor sway the outcome's.
    is_sparse: bool = False


@dataclass(frozen=True)
class Risks:
    """The visits that could be missed. Kinds come in the order of ``parts``, and one that never happens is left out."""

    statuses: gibbs.Statuses
    parts: list[Part]
    notes: list[str]
    subject: np.ndarray
    visit: np.ndarray
    cell: np.ndarray  #: the sampler's cell that each visit is counted in
    events: np.ndarray  #: kinds by visits, padded with zeros to two kinds
    at_risk: np.ndarray


def no_risks(notes: list[str]) -> Risks:
    """For a fit without a model of missed visits."""
    none = np.zeros(0, dtype=int)
    return Risks(gibbs.statuses(), [], notes, none, none, none, np.zeros((2, 0)), np.zeros((2, 0)))


def check_formulas(missing: str | Mapping[str, str] | None) -> dict[str, str]:
    """A formula for each kind of missed visit, or none."""
    formulas = dict.fromkeys(KINDS, missing) if isinstance(missing, str) else {} if missing is None else missing
    valid = isinstance(formulas, Mapping) and all(isinstance(terms, str) for terms in formulas.values())
    if not valid or (missing is not None and set(formulas) != set(KINDS)):
        raise ValueError(
            f'missing must be terms such as "arm + b1", a dict with terms for "gap" and "dropout", or None, '
            f"not {missing!r}."
        )
    return dict(formulas)


def data_columns(formulas: Mapping[str, str]) -> list[str]:
    """The columns of the data that the formulas read."""
    return [name for terms in formulas.values() for name in columns_in(terms) if not _is_effect(name)]


def build(
    rows: Rows,
    attendance: Attendance,
    formulas: Mapping[str, str],
    time: Hashable,
    effects_back: np.ndarray,
    typical: np.ndarray,
    renormalise: bool,
) -> Risks:
    """The user's random effects are ``effects_back @ b``, and each of the sampler's has about its ``typical`` size."""
    has_history = any(call[1] for terms in formulas.values() for call in _CALL.finditer(terms))
    events, at_risk, notes = _exposure(rows, attendance, renormalise, has_history)
    kinds = [k for k in range(2) if events[k].any()]
    notes += [f"Nobody has a {KINDS[k]}, so there is no {KINDS[k]} model." for k in range(2) if k not in kinds]
    if not kinds:
        return no_risks(notes)

    who, visit = np.nonzero(at_risk[0])
    first = attendance.row[who, (attendance.status == status.OBSERVED).argmax(axis=1)[who]]
    source = {"first": first, "last": attendance.latest[who, visit]}
    columns: dict[Hashable, pd.Series] = {}
    calls: dict[str, str] = {}

    def substitute(call: re.Match[str]) -> str:
        """Turn first(...) or last(...) into a column."""
        if call[1] is None:
            return call[0]
        name, inner = calls.setdefault(call[0], f"_history_{len(calls)}_"), call[2].strip()
        bare = inner.strip("`") in rows.frame
        values = rows.frame[inner.strip("`")] if bare else pd.Series(response(f"I({inner})", rows))
        columns[name] = values.iloc[source[call[1]]].reset_index(drop=True)
        return name

    used = [_CALL.sub(substitute, formulas[KINDS[k]]) for k in kinds]
    for name in (name for terms in used for name in columns_in(terms)):
        if name not in columns and not _is_effect(name):
            columns[name] = _at_visits(rows, attendance, name, time, who, visit)

    # A subject's successive visits with the same covariates make one cell.
    codes = np.array([who, *(pd.factorize(column)[0] for column in columns.values())])
    is_new = np.diff(codes, prepend=-1).any(axis=0)
    starts, frame = np.flatnonzero(is_new), pd.DataFrame(columns, index=pd.RangeIndex(len(who)))
    cells = replace(rows, frame=frame, subject=who, position=rows.position[rows.starts[who]]).take(starts)
    by_visit = np.zeros((2, 2, len(who)))
    by_visit[:, : len(kinds)] = events[kinds][:, who, visit], at_risk[kinds][:, who, visit]
    counts = np.add.reduceat(by_visit, starts, axis=2)

    linear = {terms: _linear_terms(terms, cells, effects_back) for terms in dict.fromkeys(used)}
    blocks, parts = [], []
    for slot, (k, terms) in enumerate(zip(kinds, used, strict=True)):
        u, names = linear[terms]
        for call, name in calls.items():
            names = tuple(term.replace(name, call) for term in names)
        size = np.append(1, typical)[:, None]
        stacked = (u * size * np.sqrt(counts[1, slot] / counts[1, slot].mean() * len(size))).reshape(len(u), -1)
        back = whiten(stacked.T, names, f"{KINDS[k]} model")[1]
        blocks.append(np.tensordot(back.T, u, 1))
        through_b = back.T @ stacked[:, len(cells) :]
        shared, count = through_b @ through_b.T / stacked.shape[1], int(counts[0, slot].sum())
        parts.append(Part(KINDS[k], names, back, np.zeros(len(names)), shared, count <= 2 and len(names) > 1))
        if parts[-1].is_sparse:
            few = f"one {KINDS[k]}" if count == 1 else f"two {KINDS[k]}s"
            notes.append(f"With only {few}, the coefficients of the {KINDS[k]} model rest on their prior.")
    statuses = gibbs.statuses(cells.subject, blocks, list(counts[0]), list(counts[1]))
    return Risks(statuses, parts, notes, who, visit, np.cumsum(is_new) - 1, *by_visit)


def _exposure(
    rows: Rows, attendance: Attendance, renormalise: bool, has_history: bool
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Kinds by subjects by visits: whether it happened, and whether it could have. Then any notes.

    Everyone enters just before the first visit, at which a kind is possible only if it happened to someone.
    """
    entered = np.column_stack([np.full(rows.n_subjects, status.OBSERVED), attendance.status])
    events, at_risk = status.tally(entered, renormalise)
    barred = (events[1] & ~at_risk[1]).any(axis=1)[rows.subject]
    rows.refuse(barred, "A dropout comes straight after a gap", 'Pass after_gap="free" to allow that.')
    absent, notes = events[:, :, 0].any(axis=0), []
    at_risk[0, :, 0], at_risk[1, :, 0] = absent.any(), events[1, :, 0].any()
    if absent.any():
        ids = rows.ids[absent][np.argsort(rows.position[rows.starts[:-1]][absent])]
        start = f"There is no outcome at the first visit ({attendance.times[0]:g}) for the subjects {listing(ids)}"
        ending = "The model of missed visits reads earlier visits, so it starts after each subject's first outcome."
        notes.append(f"{start}. {ending if has_history else 'That visit is in the model of missed visits.'}")
    if has_history:
        events, at_risk = (table & (attendance.latest >= 0) for table in (events, at_risk))
    return events, at_risk, notes


def _is_effect(name: str) -> bool:
    return bool(re.fullmatch(r"b\d", name))


def _at_visits(
    rows: Rows, attendance: Attendance, name: str, time: Hashable, who: np.ndarray, visit: np.ndarray
) -> pd.Series:
    """A covariate at visits that may have no row."""
    if name == time:
        return pd.Series(attendance.times[visit])
    row = attendance.source(rows.frame[name], rows.subject)
    unknown = np.isin(rows.subject, who[row[who, visit] < 0])
    remedy = f"Record it for missed visits too, or use last({name}), its value at the latest visit attended."
    rows.refuse(unknown, f"The model of missed visits needs {name!r}, which is unknown at a missed visit", remedy)
    return rows.frame[name].iloc[row[who, visit]].reset_index(drop=True)


def _linear_terms(terms: str, cells: Rows, effects_back: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    """The sampler's u: each term's value where b is zero, and its slope in each of the sampler's random effects."""
    q, n = len(effects_back), len(cells)
    effects = [f"b{m}" for m in range(q)]
    for name in columns_in(terms):
        if _is_effect(name) and name not in effects:
            raise ValueError(f"missing uses {name}, but the random effects are {', '.join(effects)}.")
    probe = np.random.default_rng(0).normal(size=(q, n))
    at_probe, spec = model_matrix(
        terms, replace(cells, frame=cells.frame.assign(**dict(zip(effects, probe, strict=True))))
    )
    corners = np.repeat(np.eye(q + 1)[1:], n, axis=1)
    tiled = cells.frame.iloc[np.tile(np.arange(n), q + 1)].assign(**dict(zip(effects, corners, strict=True)))
    u = spec.matrix(tiled).T.reshape(-1, q + 1, n)
    u[:, 1:] -= u[:, :1]
    error = np.abs(u[:, 0] + (u[:, 1:] * probe).sum(axis=1) - at_probe.T).max(axis=1)
    for k in np.flatnonzero(error > 1e-8 * np.abs(at_probe).max(axis=0)):
        raise ValueError(f"The terms of missing must be linear in the random effects, and {spec.names[k]!r} is not.")
    u[:, 1:] = np.einsum("kmc,mo->koc", u[:, 1:], effects_back)
    return u, spec.names
