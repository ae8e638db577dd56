"""The model matrix of a formula's right side, on fitted and on new rows."""

import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.materializers.types import FactorValues

from nonignorable._data.columns import as_frame, plain, take_columns, with_levels
from nonignorable._data.formulas.evaluation import Memory, learn, recall
from nonignorable._data.formulas.expressions import Expression
from nonignorable._data.formulas.operators import is_labels, number
from nonignorable._data.formulas.syntax import Side, columns_in, parse
from nonignorable._data.labels import as_text
from nonignorable._errors import DataError, listing

if TYPE_CHECKING:
    from nonignorable._data.rows import Rows

MOST_TERMS = 200
_OFFSET = {"offset": number}


@dataclass(frozen=True)
class Terms:
    """The right side of a formula, fixed to the data that it was first evaluated on."""

    text: str
    names: tuple[str, ...]  #: the columns of the model matrix, under formulaic's names
    columns: tuple[str, ...]  #: the data columns that it reads
    groups: Mapping[str, tuple[str, ...]] = field(repr=False)  #: from each term, "Intercept" too, to its columns' names
    fitted_offset: np.ndarray = field(repr=False, compare=False)  #: the sum of the offsets on the fitted rows, or zeros
    dtypes: Mapping[str, pd.CategoricalDtype] = field(repr=False)  #: of each text or categorical column
    categories: Mapping[str, pd.CategoricalDtype] = field(repr=False)  #: of each variable that is a factor
    memories: Mapping[str, Memory] = field(repr=False, compare=False)
    spec: Any = field(repr=False)  #: formulaic's, or None if each term is a plain product

    @property
    def levels(self) -> dict[str, list[Any]]:
        """The categories of each text or categorical column."""
        return {name: list(dtype.categories) for name, dtype in self.dtypes.items()}

    @property
    def offsets(self) -> tuple[str, ...]:
        """The offsets, as they are named in the formula."""
        return tuple(offset.label for offset in parse(self.text).offsets)

    def matrix(self, new_data: pd.DataFrame, context: Mapping[str, Any] | None = None) -> np.ndarray:
        """The model matrix of new rows, in their order. A missing or unseen value is a `DataError`."""
        new_data, side = as_frame(new_data, "new data"), parse(self.text)
        values = self._values(side.variables.values(), new_data, context or {})
        for label, dtype in self.categories.items():
            coded = with_levels(_unwrapped(values[label]).rename(label), dtype, "The term")
            _check_new(coded.isna().to_numpy(), new_data)
            values[label] = values[label] if isinstance(values[label], FactorValues) else coded
        if self.spec is None:
            matrix = _products(side, values, len(new_data))
        else:
            matrix = _encode(self.spec, values, len(new_data))[0]
        _check_new(~np.isfinite(matrix).all(axis=1), new_data)
        return matrix

    def offset(self, new_data: pd.DataFrame, context: Mapping[str, Any] | None = None) -> np.ndarray:
        """The sum of the offsets on new rows, or zeros if the formula has none."""
        new_data = as_frame(new_data, "new data")
        values = self._values(parse(self.text).offsets, new_data, {**_OFFSET, **(context or {})})
        total = sum(map(np.asarray, values.values()), np.zeros(len(new_data)))
        _check_new(~np.isfinite(total), new_data)
        return total

    def _values(self, variables: Iterable[Expression], new: pd.DataFrame, context: Mapping[str, Any]) -> dict[str, Any]:
        variables, frame = list(variables), {}
        names = dict.fromkeys(name for variable in variables for name in variable.columns)
        for name, given in take_columns(new, names, "new data").items():
            if name in self.dtypes:
                frame[name] = with_levels(given, self.dtypes[str(name)])
            else:
                frame[name] = pd.Series(plain(given, numeric=True), name=name, copy=False)
            if (missing := pd.isna(frame[name].values)).any():
                raise DataError(f"Column {name!r} is missing in new rows {listing(new.index[missing])}.")
        return {v.label: recall(v, frame, len(new), context, self.memories[v.label]) for v in variables}


def model_matrix(
    terms: str, rows: "Rows", context: Mapping[str, Any] | None = None, offsets: bool = False
) -> tuple[np.ndarray, Terms]:
    """The model matrix of a formula's right side on ``rows``, and the `Terms` that rebuild it.

    ``context`` holds further functions that the formula may call, such as those of `history`. With ``offsets`` the
    formula is a model's main one. It may have ``offset()`` terms, which are not in the matrix: the caller adds
    `Terms.fitted_offset`. And a categorical column is a factor there, even if it is also the time.
    """
    side, frame, n = parse(terms), rows.frame, len(rows)
    if side.offsets and not offsets:
        inside = side.offsets[0].label.removeprefix("offset")
        raise ValueError(
            f"The model {terms!r} cannot have an offset. Write I{inside} to estimate its coefficient. "
            f"For a measured outcome y you can subtract it on the left, as in y - {inside} ~ ..."
        )
    values, memories, categories, offset = {}, {}, {}, np.zeros(n)
    for label, variable in side.variables.items():
        values[label], memories[label] = learn(variable, frame, n, context or {})
        if offsets and variable.code is None and label in rows.numbered_factors:
            as_factor = pd.Categorical(values[label], categories=rows.numbered_factors[label])
            values[label] = pd.Series(as_factor.remove_unused_categories())
        if _is_factor(values[label]):
            if variable.code is not None and not isinstance(values[label], FactorValues):
                values[label] = values[label].cat.remove_unused_categories()
            categories[label] = _check_factor(variable, _unwrapped(values[label]), rows)
    for variable in side.offsets:
        value, memories[variable.label] = learn(variable, frame, n, {**_OFFSET, **(context or {})})
        rows.refuse(~np.isfinite(np.asarray(value)), f"The term {variable.label!r} is not finite", _CHECK)
        offset += np.asarray(value)
    _check_ratios(side, values)

    labels = [":".join(factor.expr for factor in term.factors) for term in side.formula]
    labels = ["Intercept" if label == "1" else label for label in labels]
    for label in labels:
        if label in memories and memories[label].is_constant and "Intercept" in labels:
            raise ValueError(f"The term {label!r} is one number. Put arithmetic inside I(...), as in I(x * {label}).")
    is_scaled = any(f.expr not in values and len(term.factors) > 1 for term in side.formula for f in term.factors)
    if not categories and not is_scaled and all(type(value) is pd.Series for value in values.values()):
        matrix, spec, names = _products(side, values, n), None, tuple(labels)
        groups: dict[str, tuple[str, ...]] = {label: (label,) for label in labels}
    else:
        matrix, spec = _encode(side.formula, values, n, output="numpy", na_action="ignore")
        names = tuple(_with_whole_numbers(name, categories) for name in spec.column_names)
        places = [spec.term_indices[term] for term in side.formula]
        groups = {label: tuple(names[j] for j in at) for label, at in zip(labels, places, strict=True) if at}
    if len(names) > MOST_TERMS:
        raise DataError(f"The formula {terms!r} has {len(names):,} terms, and the limit is {MOST_TERMS}.")
    for name, column in zip(names, matrix.T, strict=True):
        rows.refuse(~np.isfinite(column), f"The term {name!r} is not finite", _CHECK)
    columns = tuple(columns_in(terms))
    dtypes = {name: dtype for name in columns if (dtype := frame[name].dtype).kind == "O"}
    return matrix, Terms(terms, names, columns, groups, offset, dtypes, categories, memories, spec)


def history(**source: np.ndarray) -> dict[str, Callable[[Any], pd.Series]]:
    """Formula functions that read a column at other rows.

    ``history(first=rows.starts[rows.subject])`` makes ``first(y)`` each subject's first ``y``.
    """

    def reader(at: np.ndarray) -> Callable[[Any], pd.Series]:
        def read(column: Any) -> pd.Series:
            if isinstance(column, dict) or np.ndim(column) != 1:
                raise ValueError("it reads one column. Put the spline outside, as in ns(last(y), df=3)")
            values = _unwrapped(column).astype("category") if _is_factor(column) else pd.Series(column)
            return values.iloc[at].reset_index(drop=True)

        return read

    return {name: reader(at) for name, at in source.items()}


_CHECK = "Check its logs and divisions."


def _is_factor(values: Any) -> bool:
    if isinstance(values, FactorValues):
        return values.__formulaic_metadata__.kind.value == "categorical"
    return is_labels(values)


def _unwrapped(values: Any) -> pd.Series:
    return pd.Series(values.__wrapped__ if isinstance(values, FactorValues) else values)


def _check_factor(variable: Expression, values: pd.Series, rows: "Rows") -> pd.CategoricalDtype:
    what, coded = f"{'Column' if variable.code is None else 'The term'} {variable.label!r}", pd.Categorical(values)
    rows.refuse(coded.codes < 0, f"{what} has no category", _CHECK)
    if len(coded.categories) > MOST_TERMS:
        raise DataError(f"{what} has {len(coded.categories):,} categories, and the limit is {MOST_TERMS}.")
    if len(coded.categories) == 1:
        raise DataError(f"{what} has the one value {listing(coded.categories)}. Take it out of the formula.")
    return coded.dtype


def _check_ratios(side: Side, values: Mapping[str, Any]) -> None:
    """``a / b`` nests b within the groups of a. If a is a measurement and b a number, a ratio was meant."""
    for text, above, below in side.ratios:
        parts = [values.get(label) for label in (*above, *below)]
        are_numbers = all(type(part) is pd.Series and not is_labels(part) for part in parts)
        if are_numbers and any(values[label].nunique() > 2 for label in above):
            raise ValueError(
                f"Outside a function, / nests one term within another, so {text!r} would not be computed. "
                f"For the ratio, write I({text}). For the nesting, write {above[0]} + {above[0]}:{below[0]}."
            )


def _check_new(bad: np.ndarray, new_data: pd.DataFrame) -> None:
    if bad.any():
        raise DataError(f"The formula is not finite in new rows {listing(new_data.index[bad])}.")


def _products(side: Side, values: Mapping[str, Any], n: int) -> np.ndarray:
    """The matrix when each term is a product of numbers. formulaic would take longer than some whole fits."""
    matrix = np.ones((n, len(side.formula)))
    with np.errstate(all="ignore"):
        for j, term in enumerate(side.formula):
            for factor in term.factors:
                if factor.eval_method.value == "lookup":
                    matrix[:, j] *= values[factor.expr].to_numpy()
    return matrix


def _encode(formula: Any, values: Mapping[str, Any], n: int, **options: str) -> tuple[np.ndarray, Any]:
    """formulaic's contrasts and interactions of the variables, and its specification for other rows."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = formula.get_model_matrix(pd.DataFrame(index=pd.RangeIndex(n)), context=values, **options)
    except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
        raise DataError(f"Cannot evaluate the formula on these data: {error}") from None
    return np.array(matrix, dtype=float, order="C"), matrix.model_spec


def _with_whole_numbers(name: str, categories: Mapping[str, pd.CategoricalDtype]) -> str:
    """A column's name with ``[T.2]`` for the level that formulaic prints as ``[T.2.0]``."""
    for label, dtype in categories.items():
        if dtype.categories.dtype.kind == "f":
            level = rf"({re.escape(label)}\[(?:[A-Z]\.)?)(-?\d+\.0)\]"
            name = re.sub(level, lambda found: f"{found[1]}{as_text(float(found[2]))}]", name)
    return name
