"""The words of a formula, and R's spellings of them in Python's."""

import keyword
import re

from nonignorable._data.aliases import alias

#: Such as 2, 1_000, .5, 1e-3 and R's 2L.
NUMBER = re.compile(r"(?:\d+(?:_\d{3})*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?(?![\w.])")
#: As in R, a name may hold dots, and may start with one of the standard packages.
NAME = re.compile(r"(?:(?:base|stats|splines)::)?[\w.]+")
_QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_LONG_OPERATOR = r"%in%|%/%|%%|[<>=!]=|\*\*|//|&&|\|\|"
_TOKEN = re.compile(rf"{_QUOTED}|{NUMBER.pattern}|{NAME.pattern}|{_LONG_OPERATOR}|\S")
_OPENING = ("(", "[", "{")
_CLOSING = (")", "]", "}")

#: Python binds & and | tighter than a comparison, and ^ looser than a sum. These replacements have R's precedence.
_OPERATORS = {"^": "**", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not"}
#: Python has no named operators, so each is written as a name between two @ signs. `rewriting` finds them there.
_INFIX = {"%in%": "@ _in @", "%%": "@ _mod @", "%/%": "@ _floordiv @"}
_CONSTANTS = {"TRUE": "True", "FALSE": "False", "NULL": "None", "Inf": "1e999"}
_KEYWORDS = {"and", "or", "not", "in", "is", "if", "else", "for", "True", "False", "None"}

# A dot is part of a column's name, as in R, unless what follows it is called or is pandas' own. These patterns
# split a dotted word that comes before a round bracket, before a square one, and before anything else.
_CALLED = re.compile(r"(?P<name>.+?)(?P<attribute>(?:\.values|\.str|\.cat|\.cat\.codes)?\.\w+)")
_SUBSCRIPTED = re.compile(r"(?P<name>.+?)(?P<attribute>(?:\.values|\.iloc|\.loc|\.str)?)")
_STANDING_ALONE = re.compile(r"(?P<name>.+?)(?P<attribute>(?:\.values|\.cat\.codes)?)")


def tokenize(text: str) -> list[re.Match[str]]:
    """Names, numbers, strings, operators and brackets, each with its place in ``text``."""
    return list(_TOKEN.finditer(text))


def words_of(text: str) -> list[str]:
    """The tokens of ``text``, without their places."""
    return [token.group() for token in tokenize(text)]


def depths(words: list[str]) -> list[int]:
    """How many brackets are open after each word.

    >>> depths(["log", "(", "x", ")"])
    [0, 1, 1, 0]
    """
    depth = 0
    after_each = []
    for word in words:
        if word in _OPENING:
            depth += 1
        elif word in _CLOSING:
            depth -= 1
        after_each.append(depth)
    return after_each


def is_name(word: str) -> bool:
    """Whether a word names a column or a function."""
    if len(word) > 1 and word.startswith("`"):
        return True
    return bool(NAME.fullmatch(word)) and not NUMBER.fullmatch(word)


def to_python(code: str) -> str:
    """An expression in R's spelling or Python's, as Python.

    >>> to_python("!a^2 > 1 & as.numeric(b) == TRUE")
    'not a ** 2 > 1 and as_numeric ( b ) == True'
    """
    words = _with_ranges(words_of(code))
    previous_words = ["", *words]
    next_words = [*words[1:], ""]
    return " ".join(map(_word_in_python, previous_words, words, next_words))


def _word_in_python(before: str, word: str, after: str) -> str:
    """Python's spelling of a word, which depends on the words on either side."""
    if NUMBER.fullmatch(word):
        return word.removesuffix("L")
    if not is_name(word):
        return _OPERATORS.get(word) or _INFIX.get(word, word)
    if word.startswith("`"):
        return alias(word.strip("`"), always=True)
    return _name_in_python(before, word.split("::")[-1], after)


def _name_in_python(before: str, name: str, after: str) -> str:
    is_attribute = name.startswith(".") and before.endswith((")", "]", "`"))
    is_keyword = name in _KEYWORDS or (name == "lambda" and is_name(after))
    if is_attribute or is_keyword or name.startswith(("np.", "contr.")):
        return name

    is_argument = after == "="  # such as na.rm=
    is_conversion = after == "(" and name.startswith(("as.", "is."))  # such as as.numeric(
    if is_argument or is_conversion:
        return f"{name}_" if keyword.iskeyword(name) else name.replace(".", "_")

    if name in _CONSTANTS:
        return _CONSTANTS[name]
    pattern = {"(": _CALLED, "[": _SUBSCRIPTED}.get(after, _STANDING_ALONE)
    parts = pattern.fullmatch(name)
    if parts is None:
        return alias(name)
    return alias(parts["name"]) + parts["attribute"]


def _with_ranges(words: list[str]) -> list[str]:
    """The words with ``seq(1, 3)`` for R's ``1:3``, except in a slice or a dictionary."""
    done: list[str] = []
    to_do = list(words)
    open_brackets = ["("]  # the whole expression counts as one in round brackets
    while to_do:
        word = to_do.pop(0)
        if word in _OPENING:
            open_brackets.append(word)
        elif word in _CLOSING and len(open_brackets) > 1:
            open_brackets.pop()

        if word == ":" and open_brackets[-1] == "(" and _joins_two_numbers(done, to_do):
            start = [done.pop()]
            if _ends_in_minus_sign(done):
                start.insert(0, done.pop())
            end = to_do.pop(0)
            done += ["seq", "(", *start, ",", end, ")"]
        else:
            done.append(word)
    return done


def _joins_two_numbers(before: list[str], after: list[str]) -> bool:
    """Whether a colon between these words has a number on each side, and neither is part of a power."""
    if not before or not after:
        return False
    is_in_power = "^" in before[-2:] or "^" in after[1:2]
    return bool(NUMBER.fullmatch(before[-1]) and NUMBER.fullmatch(after[0])) and not is_in_power


def _ends_in_minus_sign(words: list[str]) -> bool:
    """Whether the last word is the sign of a negative number, and not a subtraction."""
    if words[-1:] != ["-"]:
        return False
    return len(words) == 1 or words[-2] in ("(", ",", "=", "%in%")
