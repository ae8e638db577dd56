"""From a formula's text to its terms. formulaic expands the operators; arithmetic that it would lose is refused."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from nonignorable._data.formulas.advice import unknown_function
from nonignorable._data.formulas.algebra import Ratio, check_algebra
from nonignorable._data.formulas.expressions import Expression, column, read
from nonignorable._data.formulas.skeleton import BareArithmeticError, Skeleton, skeleton_of
from nonignorable._data.formulas.tokens import depths, is_name, tokenize, words_of


@dataclass(frozen=True)
class Side:
    """The right side of a formula."""

    formula: Any  #: formulaic's terms, less the offsets. Each factor is a number or the label of a variable
    variables: Mapping[str, Expression]  #: by label
    offsets: tuple[Expression, ...]
    ratios: tuple[Ratio, ...]


def split_formula(formula: str) -> tuple[str, str]:
    """The two sides of ``"outcome ~ terms"``."""
    tokens = tokenize(formula) if isinstance(formula, str) else []
    depth = depths([token.group() for token in tokens])
    for k in range(1, len(tokens) - 1):  # each side needs a word
        if tokens[k].group() == "~" and depth[k] == 0:
            outcome = formula[: tokens[k].start()]
            terms = formula[tokens[k].end() :]
            return outcome.strip(), terms.strip()
    raise ValueError(f'The formula must have an outcome and terms, as in "y ~ x + time", not {formula!r}.')


def columns_in(terms: str, *, outside: tuple[str, ...] = ()) -> list[str]:
    """The data columns that one side of a formula reads, less those read only inside the functions ``outside``.

    >>> columns_in("log(dose) + `age (years)`:last(y)", outside=("last",)), columns_in("y - base")
    (['dose', 'age (years)'], ['y', 'base'])
    """
    names: list[str] = []
    for variable in _variables_of_either_side(terms):
        names += variable.columns_outside(outside)
    return list(dict.fromkeys(names))


@lru_cache(maxsize=256)
def _variables_of_either_side(text: str) -> list[Expression]:
    try:
        side = parse(text)
    except BareArithmeticError:
        pass  # Arithmetic is right on the left side. On the right side `model_matrix` will refuse it.
    else:
        return [*side.variables.values(), *side.offsets]
    try:
        return [parse_outcome(text)]
    except ValueError:
        pass
    return skeleton_of(text).variables


@lru_cache(maxsize=256)
def parse_outcome(text: str) -> Expression:
    """The left side of a formula, all of which is arithmetic."""
    match words_of(text):
        case [word] if is_name(word):
            return column(word.strip("`"))
        case ["{", *_, "}"]:  # formulaic's brackets for code
            outcome = read(text.strip()[1:-1])
        case _:
            outcome = read(text)
    if not outcome.columns:
        raise ValueError(f"The formula must have one outcome, which reads a column, not {text!r}.")
    return outcome


@lru_cache(maxsize=256)
def parse(terms: str) -> Side:
    """The right side of a formula, or a formula that has only that side."""
    skeleton = skeleton_of(terms)
    try:
        ratios = check_algebra(skeleton)
        expanded = formulaic.Formula(skeleton.text)
    except FormulaicError as error:
        reason = skeleton.as_typed(str(error).splitlines()[0])
        raise ValueError(
            f"Cannot read the formula {terms!r}: {reason} Put arithmetic inside I(...), "
            "and a column name with spaces or symbols in backticks, as in `age (years)`."
        ) from None
    _check_nesting(terms, skeleton, expanded)

    labelled_terms = []
    variables: dict[str, Expression] = {}
    offsets: list[Expression] = []
    for term in expanded:
        in_term = skeleton.variables_in(" ".join(factor.expr for factor in term.factors))
        if any(variable.source.startswith("offset (") for variable in in_term):
            if len(term.factors) > 1:
                raise unknown_function("offset", known=())
            offsets += in_term
        else:
            variables |= {variable.label: variable for variable in in_term}
            labelled_terms.append(Term([_labelled(factor, skeleton) for factor in term.factors]))
    return Side(formulaic.SimpleFormula(labelled_terms), variables, tuple(offsets), tuple(ratios))


def _check_nesting(terms: str, skeleton: Skeleton, expanded: Any) -> None:
    """R reads ``a %in% g`` as ``a:g``, and formulaic as ``g / a``. Refuse a formula in which that matters."""
    if "%in%" not in skeleton.text:
        return
    as_in_r = formulaic.Formula(skeleton.text.replace("%in%", ":"))
    if set(expanded) != set(as_in_r):
        raise ValueError(
            f"In {terms!r}, %in% nests one term within another. For a %in% g write a:g, or g / a to have g as well. "
            "To test for values, write I(a %in% c(1, 2))."
        )


def _labelled(factor: Factor, skeleton: Skeleton) -> Factor:
    """A placeholder as a factor that formulaic will look up by the variable's label, and a number as it is."""
    variables = skeleton.variables_in(factor.expr)
    if not variables:
        return factor
    return Factor(variables[0].label, eval_method="lookup")
