"""What of a marker's path acts on the event: its value, slope or area, each perhaps times a covariate.

All three are linear in the path's coefficients, so each is the same sum with other terms: the terms themselves, their
derivatives, or their integrals. `basis` gives those. `association_of` reads the user's text, such as
"value + value:arm", into the *kind* of each column and the covariate that multiplies it.

The extensions page derives this under "Value, slope and area". A `Trajectory` is the chapter's w(t), and its
``at(people, who, t)`` is terms by times: column j is for the subject numbered ``who[j]`` at the time ``t[j]``.
"""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from nonignorable._data.formulas import Terms, columns_in, model_matrix
from nonignorable._data.rows import Rows
from nonignorable._errors import DataError, suggestion
from nonignorable.joint.fitting.analysis import Histories, Marker
from nonignorable.joint.fitting.terms import Trajectory

KINDS = ("value", "slope", "area")
_FORM = 'Each term must be one of value, slope and area, perhaps times covariates, as in "value + slope + value:arm".'
# To learn a column's kind, `association_of` sets each kind to its *mark* in place of 1. A column of the right form is
# then multiplied by just that mark. They are primes, so that a product such as value:slope matches none.
_MARKS = {"value": 2.0, "slope": 3.0, "area": 5.0}
_ROUNDING = 1e-9  # Relative, in such a product.

# A slope is a second-order difference. With this step, as a share of the time, it is good to about ten digits.
_STEP = 1e-5
_EARLIEST = 1e-5  # Of a typical time. An earlier slope is taken there, since rounding would swamp its difference.
# An area is summed over the gaps between a subject's time nodes, which are short, with this many nodes in each.
_NODES_IN_GAP = 3
_GAP_NODES, _GAP_WEIGHTS = np.polynomial.legendre.leggauss(_NODES_IN_GAP)

# A slope is read at these shares of a typical time. It is steep at 0 if the first reading exceeds the others by these
# factors. A square root's does, by 3 and 100, and a smooth path's does not.
_PROBE_TIMES = (1e-5, 1e-4, 1e-1)
_STEEPER_THAN_SECOND = 2
_STEEPER_THAN_LATER = 10


@dataclass(frozen=True)
class Association:
    """One marker's columns in the survival model."""

    names: tuple[str, ...]
    kinds: tuple[str, ...]  #: by column, one of `KINDS`
    terms: Terms | None  #: with each kind set to 1, these are the columns' multipliers; None if they are all 1

    def multipliers(self, constants: pd.DataFrame) -> np.ndarray:
        """Subjects by columns: what multiplies the value, slope or area. ``constants`` has a row for each subject."""
        if self.terms is None:
            return np.ones((len(constants), len(self.names)))
        return self.terms.matrix(constants.assign(**dict.fromkeys(KINDS, 1.0)))


def columns_in_association(text: str) -> list[str]:
    """The data columns that an association reads.

    >>> columns_in_association("value + slope + value:arm")
    ['arm']
    """
    names = columns_in(text)
    if not set(names) & set(KINDS):
        hint = suggestion(names[0], KINDS) if names else ""
        raise ValueError(f"Cannot use association={text!r}. {_FORM} {hint}")
    for word in _words(text):
        if word.isidentifier() and word not in KINDS:
            raise ValueError(f"Cannot use {word!r} alone in association={text!r}. {_FORM} Others belong in covariates.")
    return [name for name in names if name not in KINDS]


def association_of(marker: Marker, rows: Rows) -> Association:
    """Read the marker's association. The columns are in the order typed, with products after single words."""
    text = marker.association
    titles = {"value": marker.name, "slope": f"slope({marker.name})", "area": f"area({marker.name})"}
    words = tuple(dict.fromkeys(_words(text)))
    if set(words) <= set(KINDS):
        return Association(tuple(titles[word] for word in words), kinds=words, terms=None)

    # Evaluate the text as a formula twice: with every kind set to 1, and with each set to its own mark.
    first_rows = rows.take(rows.starts[:-1])
    frame = first_rows.frame.assign(**dict.fromkeys(KINDS, 1.0))
    unmarked, terms = model_matrix(f"0 + {text}", replace(first_rows, frame=frame))
    marked = terms.matrix(frame.assign(**_MARKS))

    names = []
    kinds = []
    for j, name in enumerate(terms.names):
        factors = name.split(":")
        kind = _kind_of(factors, unmarked[:, j], marked[:, j])
        if kind is None:
            raise ValueError(f"Cannot use {name!r} in association={text!r}. {_FORM} Others belong in covariates.")
        if not unmarked[:, j].any():
            raise DataError(f"In association={text!r}, the term {name!r} is zero for every subject. Take it out.")
        factors.remove(kind)
        names.append(":".join([titles[kind], *factors]))
        kinds.append(kind)
    return Association(tuple(names), tuple(kinds), terms)


def basis(kind: str, path: Trajectory, people: Histories, who: np.ndarray, t: np.ndarray, unit: float) -> np.ndarray:
    """The value, slope or area from 0 of the path's terms, as terms by times. ``unit`` is a typical time."""
    if kind == "value":
        return path.at(people, who, t)
    if kind == "slope":
        return _slope(path, people, who, np.maximum(t, _EARLIEST * unit))
    return _area(path, people, who, t)


def is_steep_at_zero(path: Trajectory, people: Histories, unit: float) -> bool:
    """Whether a slope grows without bound towards time 0, as a logarithm's or a square root's does."""
    who = np.arange(people.n).repeat(len(_PROBE_TIMES))
    slopes = _slope(path, people, who, unit * np.tile(_PROBE_TIMES, people.n))
    first, second, later = np.abs(slopes).reshape(-1, len(_PROBE_TIMES)).max(axis=0)
    return bool(first > _STEEPER_THAN_SECOND * second and first > _STEEPER_THAN_LATER * later)


def _slope(path: Trajectory, people: Histories, who: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The derivative from the left, since a rate cannot look ahead and a spline may end at t.

    It is the backward difference (3 f(t) - 4 f(t - h) + f(t - 2h)) / 2h, in a form that is exactly 0 for a constant.
    """
    step = _STEP * t
    values = path.at(people, np.tile(who, 3), np.concatenate([t, t - step, t - 2 * step]))
    now, before, earlier = np.split(values, 3, axis=1)
    return (3 * (now - before) - (before - earlier)) / (2 * step)


def _area(path: Trajectory, people: Histories, who: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The integral from 0. Each subject's times must be together and ascend, with short gaps.

    The gap that ends at each time is integrated by the Gauss-Legendre rule, whose nodes on (-1, 1) are moved on to it.
    The area is then the running total over the subject's gaps.
    """
    is_subjects_first = np.diff(who, prepend=-1) != 0
    gap = np.where(is_subjects_first, t, np.diff(t, prepend=0))
    within_gaps = t[:, None] - gap[:, None] * (1 - _GAP_NODES) / 2
    values = path.at(people, who.repeat(_NODES_IN_GAP), within_gaps.ravel())
    over_gaps = values.reshape(len(values), -1, _NODES_IN_GAP) @ _GAP_WEIGHTS * gap / 2  # terms by times
    running_totals = pd.DataFrame(over_gaps.T).groupby(is_subjects_first.cumsum()).cumsum()
    return running_totals.to_numpy().T


def _kind_of(factors: list[str], unmarked: np.ndarray, marked: np.ndarray) -> str | None:
    """The one kind that a column is proportional to, or None."""
    for kind, mark in _MARKS.items():
        if kind in factors and np.allclose(marked, mark * unmarked, rtol=_ROUNDING, atol=0):
            return kind
    return None


def _words(text: str) -> list[str]:
    """The pieces between the plus signs, or the whole text if it has brackets or backticks."""
    if re.search(r"[(`]", text):
        return [text]
    return [word.strip() for word in text.split("+")]
