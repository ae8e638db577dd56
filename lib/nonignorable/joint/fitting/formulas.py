"""The formulas of a joint fit: each marker's trajectory and random terms, and the survival model's covariates."""

import keyword
from collections.abc import Collection, Hashable, Iterable

import numpy as np

from nonignorable._data.formulas import Outcome, Terms, columns_in, model_matrix
from nonignorable._data.formulas.syntax import parse
from nonignorable._data.rows import Rows
from nonignorable._data.scaling import whiten
from nonignorable._errors import DataError, listing
from nonignorable.joint.fitting.analysis import Histories, Marker, Term


def marker(
    rows: Rows, people: Histories, time: Hashable, outcome: Outcome, right: str, random: str | None, association: str
) -> Marker:
    """A marker with a trajectory. By default its random terms are those that read no column but time."""
    x, terms = matrix(right, rows)
    _check_between_visits(terms, people, time)
    if random is None:
        chosen = _of_time_alone(x, terms, people, time)
        names, loading = tuple(np.array(terms.names)[chosen].tolist()), np.eye(len(chosen))[:, chosen]
        w = x[:, chosen]
        random_terms = terms_of(terms, names)
    else:
        w, varying = matrix(random, rows)
        names = varying.names
        random_terms = terms_in(random)
    is_flat = (w == w[rows.starts[rows.subject]]).all(axis=0) & (np.ptp(w, axis=0) > 0)
    if flat := [names[j] for j in np.flatnonzero(is_flat)]:
        raise DataError(
            f"The term {listing(flat)} is constant within every subject, so it cannot have a random effect. "
            f'Name the random terms, as in random="1" or random="1 + {time}".'
        )
    if random is not None:
        white, back = whiten(x, terms.names, "marker's model")
        white_w = whiten(w, names, "random part")[0]
        if (outside := np.abs(white_w - white @ (white.T @ white_w / len(w))).max(axis=0) > 1e-6).any():
            raise DataError(
                f"The random term {names[outside.argmax()]!r} is not among the formula's. Add it there too."
            )
        loading = back @ (white.T @ w / len(w))
        for j, name in enumerate(names):
            if name in terms.names and np.array_equal(w[:, j], x[:, terms.names.index(name)]):
                loading[:, j] = np.array(terms.names) == name
    return Marker(outcome.text, right, outcome, terms, x, names, loading, association, tuple(random_terms))


def unmodelled(rows: Rows, outcome: Outcome, right: str, association: str) -> Marker:
    """A marker whose measurements are taken as exact."""
    return Marker(outcome.text, right, outcome, None, np.empty((len(rows), 0)), (), np.empty((0, 0)), association)


def covariates(rows: Rows, text: str | None) -> tuple[np.ndarray, Terms | None]:
    """The covariates by subject, without the intercept, and their terms."""
    if text is None:
        return np.empty((rows.n_subjects, 0)), None
    z, terms = matrix(text, rows.take(rows.starts[:-1]))
    if terms.names[:1] != ("Intercept",):
        raise ValueError(f"Leave the 0 or -1 out of covariates={text!r}. The baseline takes the intercept's place.")
    whiten(z, terms.names, "survival model")  # which names collinear terms
    return z[:, 1:], terms


def matrix(text: str, rows: Rows) -> tuple[np.ndarray, Terms]:
    """The model matrix of a right side that has no offset."""
    x, terms = model_matrix(text, rows, is_main=True)
    if terms.offsets:
        raise ValueError(f"A joint model has no offsets. In {text!r}, enter it as an ordinary term, without offset().")
    return x, terms


def _check_between_visits(terms: Terms, people: Histories, time: Hashable) -> None:
    """Refuse time as a factor with a level for each visit, which leaves the path undefined between them."""
    if not any(
        label == time or (label not in terms.columns and time in columns_in(label)) for label in terms.categories
    ):
        return
    between = np.array([people.time.min() + np.ptp(people.time) / np.pi])  # on no schedule of visits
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
    distinct: dict[frozenset[str], str] = {}
    for term in terms:
        distinct.setdefault(frozenset(term), ":".join(dict.fromkeys(term)))
    has_intercept = distinct.pop(frozenset(), None) is not None
    texts = [distinct[factors] for factors in sorted(distinct, key=len)]
    return " + ".join(texts if has_intercept else ["0", *texts]) or "1"


def _by_label(text: str) -> dict[str, Term]:
    """Each term under its name in `Terms.groups`."""
    side = parse(text)
    columns = {label for label, variable in side.variables.items() if variable.code is None}
    found: dict[str, Term] = {}
    for term in side.formula:
        labels = [factor.expr for factor in term.factors]
        if labels == ["1"]:
            found["Intercept"] = ()
        else:
            found[":".join(labels)] = tuple(quoted(label) if label in columns else label for label in labels)
    return found


def quoted(column: Hashable) -> str:
    """A column's name as a formula must spell it."""
    name = str(column)
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def _of_time_alone(x: np.ndarray, terms: Terms, people: Histories, time: Hashable) -> np.ndarray:
    """The terms that stay the same when each subject has the next one's covariates. Without an intercept, all."""
    every = np.ones(x.shape[1], dtype=bool)
    if set(terms.columns) <= {time} or "Intercept" not in terms.names:
        return every
    swapped = terms.matrix(people.frame((people.who + 1) % people.n, people.time, time))
    return np.abs(swapped - x).max(axis=0) <= 1e-10 * np.abs(x).max(axis=0)
