"""One variable of a formula, such as ``age`` or ``I(t^2 > 4)``: its name, the columns that it reads and its code."""

import ast
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType

from nonignorable._data.aliases import hide, reveal
from nonignorable._data.formulas.rewriting import rewrite
from nonignorable._data.formulas.tokens import to_python

#: Signs of common mistakes in code that cannot be read, each with its advice.
_HINTS = {
    r"[-+*/=<>] not ": "Put a negated condition in brackets, as in 2 * (!a). ",
    r"\$": "Name a column without its frame, as in age for data$age. ",
    r"\b(if|case_when) \(": "Choose between values with ifelse(test, yes, no). ",
}


@dataclass(frozen=True)
class Expression:
    """A column or a piece of code."""

    label: str  #: its name in tables
    columns: tuple[str, ...]  #: the data columns that it reads
    source: str = ""  #: as Python, or nothing for a column
    code: CodeType | None = None  #: to be run in the namespace that `evaluation` makes
    functions: tuple[str, ...] = ()  #: those that it calls by a bare name
    has_text: bool = False  #: whether it holds a string, with which a column of labels may be compared
    may_mix_rows: bool = False  #: whether it has methods, subscripts, sets or loops, which might read other rows

    @property
    def is_column(self) -> bool:
        """Whether it is a column as it stands, with no code to run."""
        return self.code is None

    def columns_outside(self, functions: tuple[str, ...]) -> tuple[str, ...]:
        """The columns that it reads anywhere but inside these functions."""
        if set(functions).isdisjoint(self.functions):
            return self.columns
        return rewrite(self.source, without=functions).columns


def column(name: str) -> Expression:
    """A column, as it stands."""
    return Expression(name, (name,))


@lru_cache(maxsize=1024)
def read(text: str) -> Expression:
    """Code, in R's spelling or Python's."""
    source = to_python(text)
    try:
        rewritten = rewrite(source)
        code = compile(ast.fix_missing_locations(rewritten.tree), "<formula>", "eval")
    except SyntaxError:
        hints = "".join(hint for sign, hint in _HINTS.items() if re.search(sign, source))
        raise ValueError(
            f"Cannot read {text!r} in the formula. {hints}Check its brackets, quotes and commas, "
            "and put a column name with spaces or symbols in backticks, as in `age (years)`."
        ) from None
    return Expression(
        label=_label(text, source),
        columns=rewritten.columns,
        source=source,
        code=code,
        functions=rewritten.functions,
        has_text=rewritten.has_text,
        may_mix_rows=rewritten.may_mix_rows,
    )


def _label(text: str, source: str) -> str:
    """Python's tidy spelling, as formulaic names a term, if that means the same; or else as typed."""
    with suppress(SyntaxError):  # Python cannot read most of R's spellings
        tree = ast.parse(hide(text).strip(), mode="eval")
        tidy = reveal(ast.unparse(tree), quote="`")
        means_the_same = ast.dump(ast.parse(to_python(tidy))) == ast.dump(ast.parse(source))
        if means_the_same and "^" not in text:
            return tidy
    single_spaced = " ".join(text.split())
    return re.sub(r"(?<=[(^]) | (?=[)^])", "", single_spaced)  # with no space inside a bracket or beside ^
