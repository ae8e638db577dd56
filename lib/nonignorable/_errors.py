"""The library's error and warnings, the wording that messages share, and the checks on options."""

import difflib
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterable
from typing import Any

#: No approximate test can be trusted further into its tail than this, and no reader needs it to be.
SMALLEST_P = 0.001
#: A message stays readable if it lists at most so many choices, and cuts a text at so many characters.
MOST_CHOICES = 12
_MOST_CHARACTERS = 60


class DataError(ValueError):
    """The data cannot be analysed as given. The message names the cause and the remedy."""


class ConvergenceWarning(UserWarning):
    """A fit did not converge or is not identified, so its ``converged`` is false."""


class AssumptionWarning(UserWarning):
    """The data speak against something that a fit assumes, enough to change what you would report."""


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn, pointing at the first line of code outside the library."""
    package = os.path.dirname(__file__) + os.sep
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def listing(values: Iterable[Any], most: int = 5) -> str:
    """The first few values, for a message.

    >>> listing(["a", 2, 3], most=2)
    "'a', 2 and 1 more"
    """
    items = list(values)
    shown = ", ".join(_shown(item) for item in items[:most])
    if len(items) <= most:
        return shown
    return f"{shown} and {len(items) - most} more"


def _shown(value: Any) -> str:
    return repr(value[:_MOST_CHARACTERS]) if isinstance(value, str) else str(value)


def p_number(p: float) -> str:
    """A p-value as a table prints it.

    >>> p_number(0.02345), p_number(1e-26)
    ('0.023', '< 0.001')
    """
    return f"< {SMALLEST_P}" if p < SMALLEST_P else f"{p:.3f}"


def p_text(p: float) -> str:
    """A p-value as a sentence gives it.

    >>> p_text(0.02345), p_text(0.0)
    ('p = 0.023', 'p < 0.001')
    """
    return f"p {p_number(p)}" if p < SMALLEST_P else f"p = {p_number(p)}"


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """A sentence offering the nearest known name, or else listing the known ones."""
    by_lower_case = {str(item).casefold(): item for item in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"Choose from {listing(by_lower_case.values(), MOST_CHOICES)}."


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse an option that is not one of its choices."""
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name}={value!r} is not an option. Choose from {listing(choices, MOST_CHOICES)}.")


def check_flag(name: str, value: Any) -> None:
    """Refuse an option that is not true or false. Python would take any text, even "False", as true."""
    is_flag = isinstance(value, numbers.Integral) or type(value).__name__ == "bool"  # NumPy's bool is no Integral
    if not (is_flag and value in (0, 1)):
        raise ValueError(f"{name} must be True or False, not {value!r}.")


def check_count(name: str, value: Any, least: int, most: int) -> None:
    """Refuse an option that is not a whole number in its range."""
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (is_whole and least <= int(value) <= most):
        raise ValueError(f"{name} must be a whole number from {least:,} to {most:,}, not {value!r}.")


def check_quantiles(quantiles: Any) -> list[float]:
    """One quantile level or several, as a list of distinct numbers between 0 and 1."""
    is_several = isinstance(quantiles, Iterable) and not isinstance(quantiles, str)
    levels = list(quantiles) if is_several else [quantiles]
    are_in_range = all(isinstance(level, numbers.Real) and 0 < float(level) < 1 for level in levels)
    if not levels or not are_in_range or len(set(levels)) < len(levels):
        raise ValueError(f"quantiles must be distinct numbers between 0 and 1, such as [0.25, 0.5], not {quantiles!r}.")
    return [float(level) for level in levels]
