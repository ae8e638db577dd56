"""From a hypothesis in the names of a fit's terms, such as ``"arm + 6 * arm:time = 0"``, to weights on parameters."""

import ast
import contextlib
import itertools
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from nonignorable._errors import listing, suggestion
from nonignorable._inference.parameters import Parameters

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_ARITHMETIC = re.compile(rf"\s+|==|[-+*/()=]|{_NUMBER}")
_QUANTILE = re.compile(rf"\[\s*({_NUMBER})\s*\]")  # as in time[0.75]
#: One factor of an interaction: all up to the next colon that is not inside brackets.
_FACTOR = re.compile(r"(?:\([^()]*(?:\([^()]*\)[^()]*)*\)|\[[^\]]*\]|[^:])+")
_MOST_FACTORS = 4  # of an interaction whose every order is tried, since the orders grow as a factorial


class Mention(NamedTuple):
    """One appearance of a term in a hypothesis."""

    term: str
    quantile: float | None  #: None unless it was given


class UnknownTermError(ValueError):
    """A hypothesis names something that is no term of the part that was tried."""


def find(name: str, known: Iterable[str]) -> str:
    """The known term that a name spells, whatever its spaces and the order of an interaction."""
    known = list(known)
    if name in known:
        return name
    for term in known:
        if _pattern(term).fullmatch(name.strip()):
            return term
    raise UnknownTermError(f"There is no term {name!r}. {suggestion(name, known)}")


def choose_part(text: str, parameters: Parameters) -> str:
    """The part that has every term of a hypothesis: ``outcome`` if it does, or else the only one that does."""
    parts = []
    errors = []
    for part in parameters.parts:
        try:
            _scan(text, parameters.places(part))
            parts.append(part)
        except UnknownTermError as error:
            errors.append(error)
    if not parts:
        raise errors[0]
    if len(parts) > 1 and "outcome" not in parts:
        raise ValueError(f"The terms of {text!r} are in the parts {listing(parts)}. Pass part={parts[0]!r} or another.")
    return "outcome" if "outcome" in parts else parts[0]


def contrasts(text: str, parameters: Parameters, part: str) -> tuple[list[float], np.ndarray, float]:
    """The quantiles that a hypothesis is about, a row of weights for each, and the constant to add.

    Together these give the left side less the right. A hypothesis across quantiles has one row, with quantile NaN.
    """
    blocks = parameters.blocks(part)
    fitted = [quantile for quantile, _ in blocks]
    plain, mentions = _scan(text, parameters.places(part))
    weights, constant = _weights(text, plain, len(mentions))

    def row_of_weights(places: list[int]) -> np.ndarray:
        return np.bincount(places, weights, minlength=len(parameters.labels))

    named = {mention.quantile for mention in mentions}
    if named == {None}:
        rows = []
        for _, places in blocks:
            rows.append(row_of_weights([places[mention.term] for mention in mentions]))
        return fitted, np.array(rows), constant

    _check_quantiles(text, named, fitted, parameters.joint)
    places_at: dict[float | None, dict[str, int]] = dict(blocks)
    row = row_of_weights([places_at[mention.quantile][mention.term] for mention in mentions])
    about = [quantile for quantile in fitted if quantile in named] if len(named) == 1 else [np.nan]
    return about, np.array([row]), constant


def _check_quantiles(text: str, named: set[float | None], fitted: list[float], joint: bool) -> None:
    if None in named:
        raise ValueError(f"In {text!r}, give every term its quantile or none, as in 'time[0.75] = time[0.25]'.")
    if unknown := named - set(fitted):
        choice = "This part has no quantiles." if np.isnan(fitted[0]) else f"Choose from {listing(fitted, 20)}."
        raise ValueError(f"Quantile {listing(unknown)} was not fitted. {choice}")
    if len(named) > 1 and not joint:
        raise ValueError(
            "The quantiles were fitted apart, so the covariance between them is unknown and they cannot be contrasted. "
            "Keep a hypothesis within one quantile."
        )


def _pattern(term: str) -> re.Pattern[str]:
    """Matches a term with any spaces, backticks and kind of quotes, and an interaction's factors in any order."""
    factors = _FACTOR.findall(term)
    can_reorder = len(factors) <= _MOST_FACTORS and ":".join(factors) == term
    orders = itertools.permutations(factors) if can_reorder else [(term,)]
    spellings = []
    for order in orders:
        tokens = re.findall(r"\w+|[^\s`]", ":".join(order))
        escaped = ["['\"]" if token in "'\"" else re.escape(token) for token in tokens]
        spellings.append(r"[\s`]*".join(escaped))
    return re.compile(rf"`?(?:{'|'.join(spellings)})(?!\w)`?")


def _scan(text: str, terms: Mapping[str, int]) -> tuple[str, list[Mention]]:
    """The text with ``x0``, ``x1``, ... for the terms that it mentions, and those terms."""
    patterns = {term: _pattern(term) for term in terms}
    pieces: list[str] = []
    mentions: list[Mention] = []
    position = 0
    while position < len(text):
        if mention_and_end := _mention_at(text, position, patterns):
            mention, position = mention_and_end
            pieces.append(f" x{len(mentions)} ")
            mentions.append(mention)
        elif arithmetic := _ARITHMETIC.match(text, position):
            pieces.append(_in_python(arithmetic[0]))
            position = arithmetic.end()
        elif text[position] in "<>!,;^":
            raise ValueError(
                f"{text!r} must be one linear equation, without {text[position]!r}. Give several as a list."
            )
        else:
            word = re.split(r"[\s+*/=-]", text[position:])[0]
            raise UnknownTermError(f"There is no term {word!r}, as {text!r} needs. {suggestion(word, terms)}")
    return "".join(pieces), mentions


def _mention_at(text: str, start: int, patterns: Mapping[str, re.Pattern[str]]) -> tuple[Mention, int] | None:
    """The longest term that begins at ``start``, with its quantile, and where they end. None if no whole term does."""
    ends = {}
    for term, pattern in patterns.items():
        if match := pattern.match(text, start):
            ends[term] = match.end()
    if not ends:
        return None
    # Of two that are equally long, take the one that is spelt exactly.
    term = max(ends, key=lambda term: (ends[term], text.startswith(term, start)))
    if quantile := _QUANTILE.match(text, ends[term]):
        return Mention(term, float(quantile[1])), quantile.end()
    begins_a_longer_name = text.startswith((":", "[", "("), ends[term])
    return None if begins_a_longer_name else (Mention(term, None), ends[term])


def _in_python(token: str) -> str:
    """A number, sign or space as `_weights` reads it: every number a float, and one sign for equality."""
    if re.fullmatch(_NUMBER, token):
        return f" {float(token)!r} "
    return "=" if token == "==" else token.strip()


def _weights(text: str, plain: str, n_mentions: int) -> tuple[np.ndarray, float]:
    """Each mention's weight, and the constant. formulaic's own reader of constraints refuses a sign before a number."""
    with contextlib.suppress(SyntaxError, ArithmeticError):
        sides = [ast.parse(side.strip(), mode="eval").body for side in plain.split("=")]
        left, *right = (_linear(side, n_mentions) for side in sides)
        if n_mentions > 0 and len(right) <= 1:
            difference = left - sum(right)
            return difference[:-1], float(difference[-1])
    raise ValueError(f"{text!r} must be one equation that is linear in the terms, such as 'a + 2 * b = 0'.")


def _linear(node: ast.expr, n_mentions: int) -> np.ndarray:
    """An expression's weight on each mention, and last its constant. One that is not linear is an ArithmeticError."""
    unit_vectors = np.eye(n_mentions + 1)
    match node:
        case ast.Name(name) if name.startswith("x"):
            return unit_vectors[int(name.removeprefix("x"))]
        case ast.Constant(float(value)):
            return value * unit_vectors[-1]
        case ast.UnaryOp(ast.USub(), operand):
            return -_linear(operand, n_mentions)
        case ast.UnaryOp(_, operand):
            return _linear(operand, n_mentions)
        case ast.BinOp(left, operator, right):
            return _combine(_linear(left, n_mentions), operator, _linear(right, n_mentions))
    raise ArithmeticError


def _combine(left: np.ndarray, operator: ast.operator, right: np.ndarray) -> np.ndarray:
    """One step of arithmetic on two results of `_linear`. Only a constant may multiply or divide."""
    left_is_constant = not left[:-1].any()
    right_is_constant = not right[:-1].any()
    match operator:
        case ast.Add():
            return left + right
        case ast.Sub():
            return left - right
        case ast.Mult() if left_is_constant:
            return left[-1] * right
        case ast.Mult() if right_is_constant:
            return left * right[-1]
        case ast.Div() if right_is_constant:
            return left * (1 / float(right[-1]))  # a Python float, so that a zero raises
    raise ArithmeticError
