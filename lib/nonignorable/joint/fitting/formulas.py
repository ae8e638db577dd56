"""The formulas of a joint fit: each marker's trajectory and random terms, and the survival model's covariates.

A marker's ``x`` is the model matrix of its formula's right side, with a row for each visit. Its random terms ``w``
must be linear combinations of those columns, ``x @ loading``. A `Term` is a tuple of its factors' texts, such as
``("t", "arm")`` for t:arm, whereas `Terms` is a whole right side that can be evaluated at new rows. Its ``names`` are
those of the model matrix's columns, and its ``columns`` are those of the data that it reads.

``rows`` is the checked table of visits. Each has its ``subject``, and subject i's begin at ``starts[i]``.
``people`` has the same visits, and its ``frame`` makes the rows that a formula reads for any subjects at any times.
"""

import keyword
from collections.abc import Collection, Hashable, Iterable

import numpy as np

from nonignorable._data.formulas import Outcome, Terms, columns_in, model_matrix
from nonignorable._data.formulas.syntax import parse
from nonignorable._data.rows import Rows
from nonignorable._data.scaling import whiten
from nonignorable._errors import DataError, listing
from nonignorable.joint.fitting.analysis import Histories, Marker, Term

_OUTSIDE_SPAN = 1e-6  # What a regression may leave of a column with a mean square of 1, through rounding alone.
_ROUNDING = 1e-10  # Relative, between two evaluations of one term.


def marker(
    rows: Rows,
    people: Histories,
    time: Hashable,
    *,
    outcome: Outcome,
    right: str,
    random: str | None,
    association: str,
) -> Marker:
    """A marker with a trajectory. By default its random terms are those that read no column but time."""
    x, terms = matrix(right, rows)
    _check_between_visits(terms, people, time)
    if random is None:
        is_random = _of_time_alone(x, terms, people, time)
        random_names = tuple(np.array(terms.names)[is_random].tolist())
        _refuse_constant(x[:, is_random], random_names, rows, time)
        loading = np.eye(len(is_random))[:, is_random]  # It picks out those columns of x.
        random_terms = terms_of(terms, random_names)
    else:
        w, random_formula = matrix(random, rows)
        random_names = random_formula.names
        _refuse_constant(w, random_names, rows, time)
        loading = _loading(x, terms.names, w, random_names)
        random_terms = terms_in(random)
    return Marker(
        name=outcome.text,
        right=right,
        outcome=outcome,
        terms=terms,
        x=x,
        random_names=random_names,
        random=loading,
        association=association,
        random_terms=tuple(random_terms),
    )


def unmodelled(rows: Rows, outcome: Outcome, right: str, association: str) -> Marker:
    """A marker whose measurements are taken as exact."""
    return Marker(
        name=outcome.text,
        right=right,
        outcome=outcome,
        terms=None,
        x=np.empty((len(rows), 0)),
        random_names=(),
        random=np.empty((0, 0)),
        association=association,
    )


def _refuse_constant(w: np.ndarray, names: tuple[str, ...], rows: Rows, time: Hashable) -> None:
    """Refuse a random term that differs between subjects, but never within one."""
    at_first_visit = w[rows.starts[rows.subject]]
    is_constant_within = (w == at_first_visit).all(axis=0)
    varies = np.ptp(w, axis=0) > 0
    refused = [names[j] for j in np.flatnonzero(is_constant_within & varies)]
    if refused:
        raise DataError(
            f"The term {listing(refused)} is constant within every subject, so it cannot have a random effect. "
            f'Name the random terms, as in random="1" or random="1 + {time}".'
        )


def _loading(x: np.ndarray, names: tuple[str, ...], w: np.ndarray, random_names: tuple[str, ...]) -> np.ndarray:
    """The matrix for which the random terms ``w`` are ``x @ loading``. There must be one.

    It is the regression of w on x. `whiten` gives the columns ``x @ back``, which are orthogonal with a mean square of
    1, so that a regression on them is just a mean of products. It whitens w too, so that one limit suits any units.
    """
    orthonormal_x, back = whiten(x, names, "marker's model")
    orthonormal_w, _ = whiten(w, random_names, "random part")
    unexplained = orthonormal_w - orthonormal_x @ (orthonormal_x.T @ orthonormal_w / len(w))
    is_outside = np.abs(unexplained).max(axis=0) > _OUTSIDE_SPAN
    if is_outside.any():
        name = random_names[is_outside.argmax()]
        raise DataError(f"The random term {name!r} is not among the formula's. Add it there too.")

    loading = back @ (orthonormal_x.T @ w / len(w))
    for j, name in enumerate(random_names):  # A term that is in both gets an exact loading, free of rounding.
        if name in names and np.array_equal(w[:, j], x[:, names.index(name)]):
            loading[:, j] = np.eye(len(names))[names.index(name)]
    return loading


def covariates(rows: Rows, text: str | None) -> tuple[np.ndarray, Terms | None]:
    """The covariates by subject, without the intercept, and their terms."""
    if text is None:
        return np.empty((rows.n_subjects, 0)), None
    z, terms = matrix(text, rows.take(rows.starts[:-1]))
    if terms.names[:1] != ("Intercept",):
        raise ValueError(f"Leave the 0 or -1 out of covariates={text!r}. The baseline takes the intercept's place.")
    whiten(z, terms.names, "survival model")  # It refuses collinear terms, by name.
    return z[:, 1:], terms


def matrix(text: str, rows: Rows) -> tuple[np.ndarray, Terms]:
    """The model matrix of a right side that has no offset."""
    x, terms = model_matrix(text, rows, is_main=True)
    if terms.offsets:
        raise ValueError(f"A joint model has no offsets. In {text!r}, enter it as an ordinary term, without offset().")
    return x, terms


def _check_between_visits(terms: Terms, people: Histories, time: Hashable) -> None:
    """Refuse time as a factor with a level for each visit, which leaves the path undefined between them."""
    # The categories are by factor. Each is a column as it stands, or an expression such as C(time).
    expressions = [label for label in terms.categories if label not in terms.columns]
    has_factor_of_time = time in terms.categories or any(time in columns_in(label) for label in expressions)
    if not has_factor_of_time:
        return
    # A factor such as C(time > 5) is defined at every time, so try one.
    between = np.array([people.time.min() + np.ptp(people.time) / np.pi])  # A time that is on no schedule of visits.
    try:
        terms.matrix(people.frame(np.zeros(1, dtype=int), between, time))
    except DataError:
        name = quoted(time)
        raise DataError(
            f"The formula {terms.text!r} takes {time!r} as a factor, but the risk between visits needs a path, with "
            f"time as a number. Write I({name}) for a line, or ns({name}, 3) for a curve."
        ) from None


def terms_in(text: str) -> list[Term]:
    """The terms of a formula's right side.

    >>> terms_in("log(t) * `the arm`")
    [(), ('log(t)',), ('`the arm`',), ('log(t)', '`the arm`')]
    """
    return list(_by_label(text).values())


def terms_of(terms: Terms, columns: Collection[str]) -> list[Term]:
    """The terms that make any of these columns of the model matrix."""
    by_label = _by_label(terms.text)
    return [by_label[label] for label, names in terms.groups.items() if set(names) & set(columns)]


def text_of(terms: Iterable[Term]) -> str:
    """A right side with each of these terms once.

    >>> text_of([(), ("t",), ("t", "arm"), ("arm", "t")]), text_of([("t",)]), text_of([()])
    ('t + t:arm', '0 + t', '1')
    """
    distinct: dict[frozenset[str], str] = {}  # By the set of factors, since t:arm and arm:t are one term.
    for term in terms:
        each_factor_once = dict.fromkeys(term)
        distinct.setdefault(frozenset(term), ":".join(each_factor_once))
    has_intercept = distinct.pop(frozenset(), None) is not None
    texts = [distinct[factors] for factors in sorted(distinct, key=len)]
    if not has_intercept:
        texts.insert(0, "0")
    return " + ".join(texts) or "1"


def _by_label(text: str) -> dict[str, Term]:
    """Each term under its label, such as "t:arm". `Terms.groups` lists a term's columns under the same label."""
    side = parse(text)
    # A plain column's label has lost any backticks, and needs them again. An expression's is already as typed.
    columns = {label for label, variable in side.variables.items() if variable.is_column}
    by_label: dict[str, Term] = {}
    for term in side.formula:
        labels = [factor.expr for factor in term.factors]
        if labels == ["1"]:
            by_label["Intercept"] = ()
        else:
            by_label[":".join(labels)] = tuple(quoted(label) if label in columns else label for label in labels)
    return by_label


def quoted(column: Hashable) -> str:
    """A column's name as a formula must spell it."""
    name = str(column)
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def _of_time_alone(x: np.ndarray, terms: Terms, people: Histories, time: Hashable) -> np.ndarray:
    """By column of ``x``, whether it stays the same when each subject is given the next one's covariates.

    Without an intercept, all count. In "0 + arm + t" the arms stand in for it, so leaving them out would silently give
    a model with no random intercept. Counting them makes `_refuse_constant` ask the user instead.
    """
    if set(terms.columns) <= {time} or "Intercept" not in terms.names:
        return np.ones(x.shape[1], dtype=bool)
    next_subject = (people.who + 1) % people.n
    swapped = terms.matrix(people.frame(next_subject, people.time, time))
    return np.abs(swapped - x).max(axis=0) <= _ROUNDING * np.abs(x).max(axis=0)
