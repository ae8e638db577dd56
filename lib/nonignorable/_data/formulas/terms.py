"""The model matrix of a formula's right side, on fitted and on new rows."""

import re
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.materializers.types import FactorValues

from nonignorable._data.columns import as_frame, plain, take_columns, with_levels
from nonignorable._data.formulas.evaluation import Context, Memory, learn, recall
from nonignorable._data.formulas.expressions import Expression
from nonignorable._data.formulas.operators import is_labels, number
from nonignorable._data.formulas.syntax import Side, columns_in, parse
from nonignorable._data.labels import as_text
from nonignorable._data.long_table import Rows
from nonignorable._errors import DataError, listing

#: The most columns of a model matrix. This is a judgement: more than that is most often an id taken for a factor.
MOST_TERMS = 200
_OFFSET = {"offset": number}
_NOT_FINITE_REMEDY = "Check its logs and divisions."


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
    memories: Mapping[str, Memory] = field(repr=False, compare=False)  #: what each variable learnt at the fit
    spec: Any = field(repr=False)  #: formulaic's, or None if each term is a plain product

    @property
    def levels(self) -> dict[str, list[Any]]:
        """The categories of each text or categorical column."""
        return {name: list(dtype.categories) for name, dtype in self.dtypes.items()}

    @property
    def offsets(self) -> tuple[str, ...]:
        """The offsets, as they are named in the formula."""
        return tuple(offset.label for offset in parse(self.text).offsets)

    def matrix(self, new_data: pd.DataFrame, context: Context | None = None) -> np.ndarray:
        """The model matrix of new rows, in their order. A missing or unseen value is a `DataError`."""
        new_data = as_frame(new_data, "new data")
        side = parse(self.text)
        values = self._values(side.variables.values(), new_data, context or {})
        for label, dtype in self.categories.items():
            coded = with_levels(_unwrapped(values[label]).rename(label), dtype, "The term")
            _check_new(coded.isna().to_numpy(), new_data)
            if not isinstance(values[label], FactorValues):  # formulaic's C() keeps its own levels and contrasts
                values[label] = coded
        if self.spec is None:
            matrix = _products(side, values, len(new_data))
        else:
            matrix, _ = _encode(self.spec, values, len(new_data))
        _check_new(~np.isfinite(matrix).all(axis=1), new_data)
        return matrix

    def offset(self, new_data: pd.DataFrame, context: Context | None = None) -> np.ndarray:
        """The sum of the offsets on new rows, or zeros if the formula has none."""
        new_data = as_frame(new_data, "new data")
        values = self._values(parse(self.text).offsets, new_data, {**_OFFSET, **(context or {})})
        total = sum(map(np.asarray, values.values()), np.zeros(len(new_data)))
        _check_new(~np.isfinite(total), new_data)
        return total

    def _values(self, variables: Collection[Expression], new_data: pd.DataFrame, context: Context) -> dict[str, Any]:
        """Each variable on new rows, by its label."""
        names: list[str] = []
        for variable in variables:
            names += variable.columns
        frame = {}
        for name, given in take_columns(new_data, names, "new data").items():
            if name in self.dtypes:
                frame[name] = with_levels(given, self.dtypes[str(name)])
            else:
                frame[name] = pd.Series(plain(given, numeric=True), name=name, copy=False)
            is_missing = pd.isna(frame[name].values)
            if is_missing.any():
                raise DataError(f"Column {name!r} is missing in new rows {listing(new_data.index[is_missing])}.")
        return {
            variable.label: recall(variable, frame, len(new_data), context, self.memories[variable.label])
            for variable in variables
        }


class _Variables(NamedTuple):
    """A formula's variables on the fitted rows. Each dictionary is keyed by a variable's label."""

    values: dict[str, Any]
    memories: dict[str, Memory]
    categories: dict[str, pd.CategoricalDtype]  #: of those that are factors


class _Matrix(NamedTuple):
    """A model matrix, with the fields of `Terms` that describe its columns."""

    values: np.ndarray
    names: tuple[str, ...]
    groups: dict[str, tuple[str, ...]]
    spec: Any


def model_matrix(
    terms: str, rows: Rows, context: Context | None = None, is_main: bool = False
) -> tuple[np.ndarray, Terms]:
    """The model matrix of a formula's right side on ``rows``, and the `Terms` that rebuild it.

    ``context`` holds further functions that the formula may call, such as those of `history`.

    ``is_main`` says that this is a model's main formula, the one for the outcome, which differs in two ways. It may
    have ``offset()`` terms, which are not in the matrix: the caller adds `Terms.fitted_offset`. And a categorical
    column is a factor there, even if it is also the time.
    """
    side = parse(terms)
    if side.offsets and not is_main:
        inside = side.offsets[0].label.removeprefix("offset")
        raise ValueError(
            f"The model {terms!r} cannot have an offset. Write I{inside} to estimate its coefficient. "
            f"For a measured outcome y you can subtract it on the left, as in y - {inside} ~ ..."
        )
    variables = _learn_variables(side, rows, context or {}, is_main)
    offset, offset_memories = _learn_offsets(side, rows, context or {})
    _check_ratios(side, variables.values)
    _check_constants(side, variables.memories)

    matrix = _make_matrix(side, variables, len(rows))
    if len(matrix.names) > MOST_TERMS:
        raise DataError(f"The formula {terms!r} has {len(matrix.names):,} terms, and the limit is {MOST_TERMS}.")
    for name, column in zip(matrix.names, matrix.values.T, strict=True):
        rows.refuse(~np.isfinite(column), f"The term {name!r} is not finite", _NOT_FINITE_REMEDY)

    columns = tuple(columns_in(terms))
    return matrix.values, Terms(
        text=terms,
        names=matrix.names,
        columns=columns,
        groups=matrix.groups,
        fitted_offset=offset,
        dtypes=rows.label_dtypes(columns),
        categories=variables.categories,
        memories=variables.memories | offset_memories,
        spec=matrix.spec,
    )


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


def _learn_variables(side: Side, rows: Rows, context: Context, is_main: bool) -> _Variables:
    learnt = _Variables(values={}, memories={}, categories={})
    for label, variable in side.variables.items():
        values, learnt.memories[label] = learn(variable, rows.frame, len(rows), context)
        if is_main and variable.is_column and label in rows.numbered_factors:
            as_factor = pd.Categorical(values, categories=rows.numbered_factors[label])
            values = pd.Series(as_factor.remove_unused_categories())
        if _is_factor(values):
            if not variable.is_column and not isinstance(values, FactorValues):
                values = values.cat.remove_unused_categories()
            learnt.categories[label] = _check_factor(variable, _unwrapped(values), rows)
        learnt.values[label] = values
    return learnt


def _learn_offsets(side: Side, rows: Rows, context: Context) -> tuple[np.ndarray, dict[str, Memory]]:
    """The sum of the offsets, and what each learnt."""
    total = np.zeros(len(rows))
    memories = {}
    for variable in side.offsets:
        values, memories[variable.label] = learn(variable, rows.frame, len(rows), {**_OFFSET, **context})
        offset = np.asarray(values)
        rows.refuse(~np.isfinite(offset), f"The term {variable.label!r} is not finite", _NOT_FINITE_REMEDY)
        total += offset
    return total, memories


def _make_matrix(side: Side, variables: _Variables, n_rows: int) -> _Matrix:
    labels = _term_labels(side)
    if _has_only_products(side, variables):
        products = _products(side, variables.values, n_rows)
        return _Matrix(products, names=tuple(labels), groups={label: (label,) for label in labels}, spec=None)

    encoded, spec = _encode(side.formula, variables.values, n_rows, output="numpy", na_action="ignore")
    names = tuple(_with_whole_numbers(name, variables.categories) for name in spec.column_names)
    groups = {}
    for label, term in zip(labels, side.formula, strict=True):
        places = spec.term_indices[term]
        if places:
            groups[label] = tuple(names[j] for j in places)
    return _Matrix(encoded, names, groups, spec)


def _term_labels(side: Side) -> list[str]:
    """The name of each term, such as ``Intercept`` or ``age:arm``."""
    labels = []
    for term in side.formula:
        label = ":".join(factor.expr for factor in term.factors)
        labels.append("Intercept" if label == "1" else label)
    return labels


def _has_only_products(side: Side, variables: _Variables) -> bool:
    """Whether each term is one column: the intercept, or a product of columns of numbers."""
    if variables.categories or not all(type(values) is pd.Series for values in variables.values.values()):
        return False
    for term in side.formula:
        has_number = any(factor.expr not in variables.values for factor in term.factors)
        if has_number and len(term.factors) > 1:
            return False  # formulaic's way to scale a term, as in 2:x
    return True


def _is_factor(values: Any) -> bool:
    if isinstance(values, FactorValues):
        return values.__formulaic_metadata__.kind.value == "categorical"
    return is_labels(values)


def _unwrapped(values: Any) -> pd.Series:
    """The values, without the wrapper in which formulaic's functions return them."""
    return pd.Series(values.__wrapped__ if isinstance(values, FactorValues) else values)


def _check_factor(variable: Expression, values: pd.Series, rows: Rows) -> pd.CategoricalDtype:
    """The categories of a factor, if every row has one and there are neither too many nor too few."""
    noun = "Column" if variable.is_column else "The term"
    what = f"{noun} {variable.label!r}"
    coded = pd.Categorical(values)
    rows.refuse(coded.codes < 0, f"{what} has no category", _NOT_FINITE_REMEDY)
    if len(coded.categories) > MOST_TERMS:
        raise DataError(f"{what} has {len(coded.categories):,} categories, and the limit is {MOST_TERMS}.")
    if len(coded.categories) == 1:
        raise DataError(f"{what} has the one value {listing(coded.categories)}. Take it out of the formula.")
    return coded.dtype


def _check_ratios(side: Side, values: Mapping[str, Any]) -> None:
    """``a / b`` nests b within the groups of a. If a is a measurement and b a number, a ratio was meant."""
    for text, numerator, denominator in side.ratios:
        parts = [values.get(label) for label in (*numerator, *denominator)]
        are_numbers = all(type(part) is pd.Series and not is_labels(part) for part in parts)
        if are_numbers and any(values[label].nunique() > 2 for label in numerator):
            nesting = f"{numerator[0]} + {numerator[0]}:{denominator[0]}"
            raise ValueError(
                f"Outside a function, / nests one term within another, so {text!r} would not be computed. "
                f"For the ratio, write I({text}). For the nesting, write {nesting}."
            )


def _check_constants(side: Side, memories: Mapping[str, Memory]) -> None:
    """A term such as ``log(2)`` beside the intercept comes from arithmetic such as ``x * log(2)``."""
    labels = _term_labels(side)
    if "Intercept" not in labels:
        return
    for label in labels:
        if label in memories and memories[label].is_constant:
            raise ValueError(f"The term {label!r} is one number. Put arithmetic inside I(...), as in I(x * {label}).")


def _check_new(bad: np.ndarray, new_data: pd.DataFrame) -> None:
    if bad.any():
        raise DataError(f"The formula is not finite in new rows {listing(new_data.index[bad])}.")


def _products(side: Side, values: Mapping[str, Any], n_rows: int) -> np.ndarray:
    """The matrix when each term is a product of numbers. formulaic would take longer than some whole fits."""
    matrix = np.ones((n_rows, len(side.formula)))
    with np.errstate(all="ignore"):
        for j, term in enumerate(side.formula):
            for factor in term.factors:
                if factor.eval_method.value == "lookup":  # a variable, and not the 1 of the intercept
                    matrix[:, j] *= values[factor.expr].to_numpy()
    return matrix


def _encode(formula: Any, values: Mapping[str, Any], n_rows: int, **options: str) -> tuple[np.ndarray, Any]:
    """formulaic's contrasts and interactions of the variables, and its specification for other rows."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = formula.get_model_matrix(pd.DataFrame(index=pd.RangeIndex(n_rows)), context=values, **options)
    except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
        raise DataError(f"Cannot evaluate the formula on these data: {error}") from None
    return np.array(matrix, dtype=float, order="C"), matrix.model_spec


def _with_whole_numbers(name: str, categories: Mapping[str, pd.CategoricalDtype]) -> str:
    """A column's name with ``[T.2]`` for the level that formulaic prints as ``[T.2.0]``."""
    for label, dtype in categories.items():
        if dtype.categories.dtype.kind == "f":
            level = rf"(?P<start>{re.escape(label)}\[(?:[A-Z]\.)?)(?P<number>-?\d+\.0)\]"
            name = re.sub(level, lambda match: f"{match['start']}{as_text(float(match['number']))}]", name)
    return name
