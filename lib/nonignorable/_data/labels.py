"""Labels as other programs deliver them: ``7``, ``7.0``, ``"7 "`` and ``b"7"`` are one label, and ``"NA"`` is none.

As in pandas, a row's *code* is the place of its label among the distinct labels, and is -1 if the label is missing.
"""

import decimal
import numbers
import re
import unicodedata
from collections.abc import Collection, Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nonignorable._errors import DataError

#: Spaces of every kind, the byte order mark, and the mark with which DOS ends a file.
PADDING = " \t\xa0\u202f\u200b\ufeff\x1a"
#: What stands for a missing value in any column.
MISSING_TEXT = re.compile(r"|NA|NaN|nan|N/A|n/a|#N/A|<NA>|NULL|\.")
#: What does so in a column of numbers, where it cannot be a real label. This adds the ``.a`` of SAS and Stata.
MISSING_NUMBER = re.compile(MISSING_TEXT.pattern + r"|\.[a-z_]|na|null|n\.a\.", re.IGNORECASE)

_NUMERAL = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_WHOLE = re.compile(r"(?P<digits>[-+]?(?:0|[1-9]\d*))(?:\.0*)?", re.ASCII)  # such as 7 or 7.0
_ZERO_PADDED = re.compile(r"0\d+")  # such as 007
_TRUTH = {"true": True, "false": False}
#: The first letters of the words for true, false and missing.
_SPECIAL_INITIALS = "nN#<tTfF"


def clean(text: str) -> str:
    r"""Text without its padding, with ordinary spaces, and with each accent stored in one way.

    >>> clean(" Le\xa0Mans "), clean("Cre\u0301teil") == "Créteil"
    ('Le Mans', True)
    """
    text = text.strip(PADDING)
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", text).replace("\xa0", " ").replace("\u202f", " ")


def recode(codes: np.ndarray, new_codes: ArrayLike) -> np.ndarray:
    """Replace each code ``k`` with ``new_codes[k]``. The -1 of a missing label stays -1.

    >>> recode(np.array([1, -1, 0]), [5, 7]).tolist()
    [7, -1, 5]
    """
    return np.append(np.asarray(new_codes, dtype=np.intp), -1)[codes]


def factorize(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Each row's code, and the distinct labels. All the spellings of a label count as one.

    >>> codes, labels = factorize(pd.Series([7, "7", "A ", "NA", b"A"]))
    >>> codes.tolist(), labels.tolist()
    ([0, 0, 1, -1, 1], [7, 'A'])
    """
    holds_numbers = isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf"
    codes, distinct = pd.factorize(column.to_numpy() if holds_numbers else column)  # an array is the quicker
    labels = np.asarray(distinct, dtype=object)
    if column.dtype.kind != "O" or _are_clean(labels):
        return codes, labels
    merged_codes, labels = pd.factorize(_cleaned(labels, column.name))
    return recode(codes, merged_codes), labels


def categorical(column: pd.Series) -> pd.Categorical:
    """A categorical column with its labels cleaned, in their order, and without the unused ones."""
    values = column.array.remove_unused_categories()
    merged_codes, labels = factorize(pd.Series(values.categories, name=column.name))
    given = np.asarray(values.categories, dtype=object)
    if len(labels) == len(given) and (labels == given).all():
        return values
    return pd.Categorical.from_codes(recode(values.codes, merged_codes), list(labels), ordered=values.ordered)


def match_labels(values: Iterable[Any], known: Iterable[Any]) -> np.ndarray:
    """The position of each value among the ``known`` labels, however each is stored, or -1 if it is not there.

    >>> match_labels(["2", 1.0, "c", None], [1, 2]).tolist()
    [1, 0, -1, -1]
    """
    labels = list(known)
    if not isinstance(values, pd.Series):
        values = pd.Series(list(values), dtype=object)
    codes, distinct = pd.factorize(values)

    place_of_label = {label: k for k, label in enumerate(labels)}
    places = [place_of_label.get(value, -1) for value in distinct]
    if -1 in places:  # look again for those, under their other spellings
        place_of_meaning = {_meaning(label): k for k, label in enumerate(labels)}
        for k, value in enumerate(distinct):
            if places[k] == -1:
                places[k] = place_of_meaning.get(_meaning(value), -1)
    return recode(codes, places)


def as_text(label: Any) -> str:
    """A label as it is printed, a whole number without its point."""
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label)


def missing_texts(column: pd.Series) -> list[str]:
    """The texts in a column that were taken for missing values, for a message."""
    codes, _ = factorize(column)
    taken_for_missing = column[(codes < 0) & column.notna().to_numpy()].unique()
    return [text for text in taken_for_missing if isinstance(text, str) and text.strip()]


def _are_clean(labels: np.ndarray) -> bool:
    """Whether all are plain text that `_cleaned` would leave alone. This is much the quicker on many ids."""
    if pd.api.types.infer_dtype(labels) != "string":
        return False
    joined = "".join(labels)
    if not (joined.isascii() and joined.isprintable()) or " " in joined or "." in joined:
        return False
    suspects = (text for text in labels if text[:1] in _SPECIAL_INITIALS)
    return not any(MISSING_NUMBER.fullmatch(text) or text.lower() in _TRUTH for text in suspects)


def _cleaned(labels: np.ndarray, name: Hashable) -> np.ndarray:
    """Each label in the one form that all its spellings share, or None if it is missing."""
    values = [_stripped(label, name) for label in labels]
    texts = {value for value in values if isinstance(value, str) and not MISSING_NUMBER.fullmatch(value)}
    stored_numbers = {value for value in values if isinstance(value, numbers.Real | decimal.Decimal | np.bool_)}

    holds_numbers = bool(stored_numbers or texts) and all(_NUMERAL.fullmatch(text) for text in texts)
    missing = MISSING_NUMBER if holds_numbers else MISSING_TEXT
    shared_form = _truth_spellings(texts, stored_numbers) or _number_spellings(texts, stored_numbers, name)

    cleaned = np.empty(len(values), dtype=object)
    for k, value in enumerate(values):
        is_missing = isinstance(value, str) and missing.fullmatch(value)
        cleaned[k] = None if is_missing else shared_form.get(value, value)
    return cleaned


def _truth_spellings(texts: Collection[str], stored_numbers: Collection[Any]) -> dict[Any, Any]:
    """From each text to True or False, in a column that holds only those and spells them in several ways."""
    words = {text.lower() for text in texts}
    has_several_spellings = bool(stored_numbers) or len(words) < len(texts)
    if has_several_spellings and words <= _TRUTH.keys():
        return {text: _TRUTH[text.lower()] for text in texts}
    return {}


def _number_spellings(texts: Collection[str], stored_numbers: Collection[Any], name: Hashable) -> dict[Any, Any]:
    """From a numeral to the label that it stands for: its number beside other numbers, and "7" for "7.0" beside "7"."""
    spellings: dict[Any, Any] = {}
    for text in filter(_NUMERAL.fullmatch, texts):
        number = _number(text)
        if _ZERO_PADDED.fullmatch(text):
            if number in stored_numbers:
                raise DataError(
                    f"Column {name!r} has both the text {text!r} and the number {number}, which may be one label or "
                    "two. Convert the column with pd.to_numeric if they are one, or with .astype(str) if they are two."
                )
        elif stored_numbers:
            spellings[text] = number
        else:
            whole = _WHOLE.fullmatch(text)
            if whole and whole["digits"] in texts:
                spellings[text] = whole["digits"]
    return spellings


def _stripped(label: Any, name: Hashable) -> Any:
    """Text or bytes as clean text, and any other label as it is."""
    if isinstance(label, bytes):
        try:
            label = label.decode()
        except UnicodeDecodeError:
            raise DataError(
                f"Column {name!r} holds bytes, such as {label!r}, that are not UTF-8. "
                'Convert it to text, as with .str.decode("cp1252").'
            ) from None
    if isinstance(label, str):
        return clean(label.strip("\r\n\x00"))
    return label


def _number(numeral: str) -> int | float:
    """The number that a numeral spells. A whole one is an int, since a float would round a long id."""
    whole = _WHOLE.fullmatch(numeral)
    if whole:
        return int(whole["digits"])
    return int(numeral) if numeral.isdigit() else float(numeral)


def _meaning(label: Any) -> Any:
    """What all the spellings of a label have in common: its number, its truth value or its clean text."""
    label = _stripped(label, "labels")
    if not isinstance(label, str) or _ZERO_PADDED.fullmatch(label):
        return label
    if _NUMERAL.fullmatch(label):
        return _number(label)
    return _TRUTH.get(label.lower(), label)
