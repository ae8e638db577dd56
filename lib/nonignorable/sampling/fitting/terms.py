"""The outcome model's terms, whitened so that a search treats every parameter alike, whatever the user's units."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from nonignorable._data.aliases import alias
from nonignorable._data.formulas import columns_in, model_matrix
from nonignorable._data.rows import Rows
from nonignorable._data.scaling import whiten
from nonignorable._errors import DataError, listing
from nonignorable.sampling.fitting.families import Family

#: A column is nothing new if other terms leave less than this share of its length unexplained. A judgement.
LEAST_UNEXPLAINED = 1e-5
_ROUNDING = 1e-13  # a change within subjects that is less than this share of a term's size is only rounding


class Whitened(NamedTuple):
    """Terms that have been made orthogonal, each with a mean square of 1."""

    names: tuple[str, ...]
    matrix: np.ndarray  #: by row and term
    #: matrix = raw @ to_user, so it carries the coefficients of ``matrix`` to the user's. It is upper triangular.
    to_user: np.ndarray

    @classmethod
    def of(cls, raw: np.ndarray, names: tuple[str, ...], model: str = "model") -> "Whitened":
        """Whiten the user's terms. An error about collinear terms says that they are in this ``model``."""
        matrix, to_user = whiten(raw, names, model)
        return cls(names, matrix, to_user)

    @property
    def raw(self) -> np.ndarray:
        """The terms on the user's scale."""
        return np.linalg.solve(self.to_user.T, self.matrix.T).T

    def first(self) -> "Whitened":
        """The first term alone, as when a random slope is dropped. It involves no later one: see ``to_user``."""
        return Whitened(self.names[:1], self.matrix[:, :1], self.to_user[:1, :1])

    def extended(self, columns: dict[str, np.ndarray]) -> "Whitened | None":
        """These terms, and then each of the named ``columns`` that adds something new. None if none does."""
        added = {}
        basis = self.matrix
        for name, column in columns.items():
            coefficients = column @ basis / len(basis)  # least squares, since basis'basis is n times the identity
            unexplained = column - basis @ coefficients
            if np.linalg.norm(unexplained) > LEAST_UNEXPLAINED * np.linalg.norm(column):
                added[name] = column
                basis = np.column_stack([basis, unexplained / np.sqrt(np.mean(unexplained**2))])
        if not added:
            return None
        return Whitened.of(np.column_stack([self.raw, *added.values()]), (*self.names, *added))


def fixed_terms(
    x: np.ndarray, names: tuple[str, ...], y: np.ndarray, starts: np.ndarray, family: Family, method: str
) -> Whitened:
    """The terms that a method can estimate.

    The conditional one can estimate only those that change within subjects. The others are dropped here, and the
    result reports them.
    """
    if method != "conditional":
        return Whitened.of(x, names, "outcome model")
    change = change_within(x, y, starts, family)
    varies = np.linalg.norm(change, axis=0) > _ROUNDING * np.linalg.norm(x, axis=0)
    if not varies.any():
        raise DataError(
            f"A conditional fit cannot estimate {listing(names)}: no term changes within a subject whose outcomes "
            'vary. Use method="mixed".'
        )
    kept = tuple(name for name, keep in zip(names, varies, strict=True) if keep)
    return Whitened.of(change[:, varies], kept, "conditional model, which sees only change within subjects")


def change_within(x: np.ndarray, y: np.ndarray, starts: np.ndarray, family: Family) -> np.ndarray:
    """The terms as a conditional likelihood sees them: less their values at the subject's first row.

    That changes no estimate, because whatever is constant within a subject cancels: see the chapter's "Step 1". They
    are 0 for a subject whose total fixes the outcomes, such as one who never has an event.
    """
    first_rows = starts[:-1]
    sizes = np.diff(starts)
    is_informative = family.can_vary(np.add.reduceat(y, first_rows), sizes)
    change = x - x[first_rows].repeat(sizes, axis=0)
    return np.where(is_informative.repeat(sizes)[:, None], change, 0.0)


def random_terms(formula: str, rows: Rows, x: np.ndarray, fixed_names: tuple[str, ...]) -> Whitened:
    """The one or two random terms. ``x`` holds the fixed terms, which usually include them."""
    columns = columns_in(formula)
    names = ("Intercept", *columns)
    is_plain_sum = formula.replace(" ", "") == "+".join(["1", *columns])
    if is_plain_sum and set(names) <= set(fixed_names):  # this saves a second pass through formulaic, which is slow
        w = x[:, [fixed_names.index(name) for name in names]]
    else:
        w, terms = model_matrix(formula, rows)
        names = terms.names
    if len(names) > 2:
        raise DataError(f'The limit is 2 random terms, as in "1 + time", and {formula!r} has {listing(names)}.')
    return Whitened.of(w, names, "random part")


def in_formula(column: Hashable) -> str:
    """A column's name as a formula needs it: in backticks, unless it is a plain name."""
    is_plain_name = alias(str(column)) == column  # any other name is given an alias before a formula is parsed
    return str(column) if is_plain_name else f"`{column}`"
