"""The model of gaps and dropouts: from its formulas to the sampler's cells.

A *cell* is a run of one subject's visits that have the same covariates, and so the same chance of being missed. A
*kind* of missed visit is a gap or a dropout, and each has its own log odds. A formula's terms may hold the random
effects b, which the sampler keeps changing, but only linearly. So each term k is stored once, as an array u:

    its value in cell c = u[k, 0, c] + u[k, 1, c] b[0] + u[k, 2, c] b[1] + ...

`build` finds the visits that could have been missed, reads their covariates, merges them into cells, and makes u. The
terms are the chapter's u_i, in the section "The missed visits". A *history* call, first(col) or last(col), reads a
column at the subject's first visit attended, or at their latest earlier one.
"""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from nonignorable._data.formulas import columns_in, model_matrix, response
from nonignorable._data.rows import Rows
from nonignorable._data.scaling import whiten
from nonignorable._errors import listing
from nonignorable.dropout.fitting.analysis import Analysis
from nonignorable.dropout.fitting.scaling import Part
from nonignorable.dropout.maths import gibbs, status

KINDS = ("gap", "dropout")
_MOST_EVENTS_IF_SPARSE = 2  # so few missed visits of a kind cannot fix its coefficients, and a note says so
_ROUNDING = 1e-8  # a term is linear in the random effects if it departs from a line by no more than this share
_HISTORY_CALL = re.compile(
    r"""
    `[^`]*`                                     # a quoted name, which is matched only to be passed over
    | (?<![\w.]) (?P<function>first|last) \(
        (?P<argument> (?: `[^`]*` | [^()`] | \( (?: [^()] | \([^()]*\) )* \) )* )  # with brackets up to two deep
    \)
    """,
    re.VERBOSE,
)


@dataclass(frozen=True)
class Risks:
    """The visits that could be missed. Kinds come in the order of ``parts``, and one that never happens is left out."""

    statuses: gibbs.Statuses  #: u and the counts, by cell, for the sampler
    parts: list[Part]  #: each kind's terms, and the map from the sampler's coefficients to the user's
    notes: list[str]
    subject: np.ndarray  #: of each of those visits
    visit: np.ndarray  #: its place in the schedule
    cell: np.ndarray  #: the sampler's cell that it is counted in
    events: np.ndarray  #: 1 where it happened, as kinds by visits, padded with zeros to two kinds
    at_risk: np.ndarray  #: likewise, 1 where it could have


class _Exposure(NamedTuple):
    """Tables of kinds by subjects by scheduled visits."""

    events: np.ndarray  #: whether it happened
    at_risk: np.ndarray  #: whether it could have
    notes: list[str]


class _Covariates(NamedTuple):
    """What the formulas read, at each visit that could be missed."""

    frame: pd.DataFrame
    formulas: list[str]  #: with the name of a column in place of each call of first() or last()
    calls: dict[str, str]  #: from each such call to that name


def no_risks(notes: list[str]) -> Risks:
    """For a fit without a model of missed visits."""
    none = np.zeros(0, dtype=int)
    return Risks(gibbs.statuses(), [], notes, none, none, none, np.zeros((2, 0)), np.zeros((2, 0)))


def check_formulas(missing: str | Mapping[str, str] | None) -> dict[str, str]:
    """A formula for each kind of missed visit, or none."""
    if missing is None:
        return {}
    if isinstance(missing, str):
        return dict.fromkeys(KINDS, missing)
    has_both = isinstance(missing, Mapping) and set(missing) == set(KINDS)
    if not has_both or not all(isinstance(terms, str) for terms in missing.values()):
        raise ValueError(
            f'missing must be terms such as "arm + b1", a dict with terms for "gap" and "dropout", or None, '
            f"not {missing!r}."
        )
    return dict(missing)


def data_columns(formulas: Mapping[str, str]) -> list[str]:
    """The columns of the data that the formulas read."""
    names = []
    for terms in formulas.values():
        names += [name for name in columns_in(terms) if not _is_effect(name)]
    return names


def build(analysis: Analysis, effects_back: np.ndarray, typical: np.ndarray) -> Risks:
    """The model of missed visits, as the sampler takes it.

    The user's random effects are ``effects_back @ b``, where b is the sampler's. ``typical`` has the rough size of each
    b.
    """
    exposure = _exposure(analysis)
    present = [k for k in range(len(KINDS)) if exposure.events[k].any()]
    kinds = [KINDS[k] for k in present]
    notes = exposure.notes + [
        f"Nobody has a {kind}, so there is no {kind} model." for kind in KINDS if kind not in kinds
    ]
    if not kinds:
        return no_risks(notes)

    subject, visit = np.nonzero(exposure.at_risk[0])  # a dropout is possible only where a gap is
    events, at_risk = np.zeros((2, len(KINDS), len(subject)))
    events[: len(kinds)] = exposure.events[present][:, subject, visit]
    at_risk[: len(kinds)] = exposure.at_risk[present][:, subject, visit]
    covariates = _covariates(analysis, [analysis.missing[kind] for kind in kinds], subject, visit)
    cells, starts_cell = _cells(analysis.rows, covariates.frame, subject)
    cell_events = np.add.reduceat(events, np.flatnonzero(starts_cell), axis=1)  # totals, as kinds by cells
    cell_at_risk = np.add.reduceat(at_risk, np.flatnonzero(starts_cell), axis=1)

    linear = {terms: _linear_terms(terms, cells, effects_back) for terms in dict.fromkeys(covariates.formulas)}
    parts = []
    blocks = []  # each kind's u, with its terms recombined as the sampler's coefficients need
    for slot, kind in enumerate(kinds):
        u, names = linear[covariates.formulas[slot]]
        for call, column in covariates.calls.items():  # name the terms as the user wrote them
            names = tuple(term.replace(column, call) for term in names)
        n_events = int(cell_events[slot].sum())
        part = _part(kind, names, u, typical, cell_at_risk[slot], n_events)
        parts.append(part)
        blocks.append(np.tensordot(part.back.T, u, 1))
        if part.is_sparse:
            few = f"one {kind}" if n_events == 1 else f"two {kind}s"
            notes.append(f"With only {few}, the coefficients of the {kind} model rest on their prior.")
    statuses = gibbs.statuses(cells.subject, blocks, list(cell_events), list(cell_at_risk))
    cell = np.cumsum(starts_cell) - 1
    return Risks(statuses, parts, notes, subject, visit, cell, events, at_risk)


def _exposure(analysis: Analysis) -> _Exposure:
    """Which kinds of missed visit happened at each scheduled visit, and which could have.

    The chapter has everyone attend the first visit, so `status.tally` leaves it out. Here it may be missed, so everyone
    is taken to have attended just before it. It counts only if someone did miss it, and a dropout is possible there
    only if someone had one. A model that reads earlier visits can start only after a subject's first outcome.
    """
    rows = analysis.rows
    attendance = analysis.attendance
    entered = np.column_stack([np.full(rows.n_subjects, status.OBSERVED), attendance.status])
    events, at_risk = status.tally(entered, renormalise=analysis.after_gap != "free")
    gaps, dropouts = events
    could_miss, could_leave = at_risk  # views, so that changing them below changes ``at_risk``
    left_when_barred = (dropouts & ~could_leave).any(axis=1)
    remedy = 'Pass after_gap="free" to allow that.'
    rows.refuse(left_when_barred[rows.subject], "A dropout comes straight after a gap", remedy)

    missed_first = gaps[:, 0] | dropouts[:, 0]
    could_miss[:, 0] = missed_first.any()
    could_leave[:, 0] = dropouts[:, 0].any()
    reads_history = any(map(_reads_history, analysis.missing.values()))
    notes = []
    if missed_first.any():
        positions = rows.position[rows.starts[:-1]]  # in the user's frame, to list the subjects in its order
        ids = rows.ids[missed_first][np.argsort(positions[missed_first])]
        fact = f"There is no outcome at the first visit ({attendance.times[0]:g}) for the subjects {listing(ids)}"
        handling = "That visit is in the model of missed visits."
        if reads_history:
            handling = (
                "The model of missed visits reads earlier visits, so it starts after each subject's first outcome."
            )
        notes.append(f"{fact}. {handling}")
    if reads_history:
        has_history = attendance.latest >= 0  # whether the subject has an outcome at any earlier visit
        return _Exposure(events & has_history, at_risk & has_history, notes)
    return _Exposure(events, at_risk, notes)


def _reads_history(terms: str) -> bool:
    return any(call["function"] for call in _HISTORY_CALL.finditer(terms))


def _is_effect(name: str) -> bool:
    return bool(re.fullmatch(r"b\d", name))


def _covariates(analysis: Analysis, formulas: Sequence[str], subject: np.ndarray, visit: np.ndarray) -> _Covariates:
    """Evaluate the formulas' columns, and their calls of first() and last(), at some subjects' visits."""
    rows = analysis.rows
    attendance = analysis.attendance
    first_attended = (attendance.status == status.OBSERVED).argmax(axis=1)
    source_rows = {"first": attendance.row[subject, first_attended[subject]], "last": attendance.latest[subject, visit]}
    columns: dict[Hashable, pd.Series] = {}
    calls: dict[str, str] = {}

    def as_column(call: re.Match[str]) -> str:
        """Store a call's values as a new column, and give the name to put in its place."""
        if call["function"] is None:
            return call.group()
        argument = call["argument"].strip()
        if argument.strip("`") in rows.frame:
            values = rows.frame[argument.strip("`")]
        else:  # an expression, as in last(y - base)
            values = pd.Series(response(f"I({argument})", rows))
        name = calls.setdefault(call.group(), f"_history_{len(calls)}_")
        columns[name] = values.iloc[source_rows[call["function"]]].reset_index(drop=True)
        return name

    rewritten = [_HISTORY_CALL.sub(as_column, terms) for terms in formulas]
    for terms in rewritten:
        for name in columns_in(terms):
            if name not in columns and not _is_effect(name):
                columns[name] = _at_visits(analysis, name, subject, visit)
    return _Covariates(pd.DataFrame(columns, index=pd.RangeIndex(len(subject))), rewritten, calls)


def _at_visits(analysis: Analysis, name: str, subject: np.ndarray, visit: np.ndarray) -> pd.Series:
    """A covariate at visits that may have no row."""
    rows = analysis.rows
    if name == analysis.time:
        return pd.Series(analysis.attendance.times[visit])
    source_rows = analysis.attendance.source(rows.frame[name], rows.subject)[subject, visit]
    unknown = np.isin(rows.subject, subject[source_rows < 0])  # -1 means that no row gives the value
    remedy = f"Record it for missed visits too, or use last({name}), its value at the latest visit attended."
    rows.refuse(unknown, f"The model of missed visits needs {name!r}, which is unknown at a missed visit", remedy)
    return rows.frame[name].iloc[source_rows].reset_index(drop=True)


def _cells(rows: Rows, covariates: pd.DataFrame, subject: np.ndarray) -> tuple[Rows, np.ndarray]:
    """A row for each cell, and whether each visit starts one, as it does if the subject or any covariate changes."""
    codes = [subject]
    for _, column in covariates.items():
        column_codes, _ = pd.factorize(column)
        codes.append(column_codes)
    starts_cell = np.count_nonzero(np.diff(codes, prepend=-1), axis=0) > 0
    # A formula needs a `Rows`. A visit may have no row of the user's, so each points to its subject's first.
    visits = replace(rows, frame=covariates, subject=subject, position=rows.position[rows.starts[subject]])
    return visits.take(np.flatnonzero(starts_cell)), starts_cell


def _linear_terms(terms: str, cells: Rows, effects_back: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    """The sampler's u, and the terms' names.

    u holds each term's value where b is zero, and its slope in each of the sampler's random effects, by cell.
    These come from evaluating the formula at b = 0 and at each unit vector. Random values of b check that it is linear.
    """
    q = len(effects_back)
    n_cells = len(cells)
    effects = [f"b{m}" for m in range(q)]
    for name in columns_in(terms):
        if _is_effect(name) and name not in effects:
            raise ValueError(f"missing uses {name}, but the random effects are {', '.join(effects)}.")

    def with_effects(frame: pd.DataFrame, b: np.ndarray) -> pd.DataFrame:
        return frame.assign(**dict(zip(effects, b, strict=True)))

    probe = np.random.default_rng(0).normal(size=(q, n_cells))
    at_probe, parsed = model_matrix(terms, replace(cells, frame=with_effects(cells.frame, probe)))
    corners = np.column_stack([np.zeros(q), np.eye(q)])  # the columns are b = 0, and then each unit vector
    copies = cells.frame.iloc[np.tile(np.arange(n_cells), q + 1)]  # of all the cells, once for each corner
    at_corners = parsed.matrix(with_effects(copies, np.repeat(corners, n_cells, axis=1)))
    u = at_corners.T.reshape(-1, q + 1, n_cells)  # terms by corners by cells
    u[:, 1:] -= u[:, :1]  # a slope is the value at a unit vector less that at zero

    on_the_line = u[:, 0] + (u[:, 1:] * probe).sum(axis=1)
    is_curved = np.abs(on_the_line - at_probe.T).max(axis=1) > _ROUNDING * np.abs(at_probe).max(axis=0)
    if is_curved.any():
        curved = parsed.names[is_curved.argmax()]
        raise ValueError(f"The terms of missing must be linear in the random effects, and {curved!r} is not.")
    # For each term k and cell c, from slopes in the user's random effects m to slopes in the sampler's, o.
    u[:, 1:] = np.einsum("kmc,mo->koc", u[:, 1:], effects_back)
    return u, parsed.names


def _part(
    kind: str, names: tuple[str, ...], u: np.ndarray, typical: np.ndarray, at_risk: np.ndarray, n_events: int
) -> Part:
    """One kind's coefficients, scaled so that its terms are orthonormal over the visits, for typical random effects.

    Take the random effects to be independent, with mean 0 and the ``typical`` SDs. The mean product of two terms is
    then a sum over the 1 + q rows of u, each scaled by its SD. So those rows are laid side by side as if they were more
    cells, and each cell is weighted by its visits at risk. The columns after the first block are those that multiply b.
    `whiten` takes a mean over the 1 + q blocks where we want their sum, so the weights have a factor of 1 + q too.

    ``shared`` is the part of the new terms' mean products that comes through b. The default prior uses it to keep the
    random effects' sway over the log odds moderate.
    """
    sizes = np.append(1, typical)[:, None]
    cell_weights = np.sqrt(at_risk / at_risk.mean() * len(sizes))
    stacked = (u * sizes * cell_weights).reshape(len(u), -1)
    _, back = whiten(stacked.T, names, f"{kind} model")
    through_b = back.T @ stacked[:, len(at_risk) :]
    return Part(
        name=kind,
        terms=names,
        back=back,
        shift=np.zeros(len(names)),
        shared=through_b @ through_b.T / stacked.shape[1],
        is_sparse=n_events <= _MOST_EVENTS_IF_SPARSE and len(names) > 1,
    )
