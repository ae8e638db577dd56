"""From the bytes of a CSV file, or one like it, to its cells."""

import csv
import io
import itertools
import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from bs4 import UnicodeDammit

from nonignorable._data.files import bulk
from nonignorable._data.files.grid import TOP_LINES, Grid
from nonignorable._data.labels import PADDING
from nonignorable._errors import DataError

#: The separators other than a space. The comma comes last, and so loses a tie, since it may be a decimal mark.
_PUNCTUATION = "\t;|,"
_SEPARATORS = _PUNCTUATION + " "
#: So many characters hold the top lines of any ordinary file.
_TOP_CHARACTERS = 200_000
#: Excel's way of naming the separator, on a first line of its own.
_SEPARATOR_LINE = re.compile(r'"?sep=(?P<sep>.)"?(?=\n)')


def read(content: bytes, sep: str | None, encoding: str | None, *, verbatim: bool) -> Grid:
    """The non-empty lines of a text file. Unless ``verbatim``, plain numbers below the top do not keep their text."""
    if sep is not None and len(sep) != 1:
        raise ValueError(f"sep must be one character, not {sep!r}.")
    text = _decode(content, encoding) if content else ""
    text = _with_plain_line_ends(text)
    separator_line = _SEPARATOR_LINE.match(text)
    if separator_line:
        sep = sep or separator_line["sep"]
        text = text[separator_line.end() :]  # its line end stays, so that the lines keep their numbers
    text = text.rstrip("\n") + "\n"
    if _has_backslashed_quotes(text, sep or _SEPARATORS):
        text = text.replace('\\"', '""')
    sep = sep or _guess_separator(text[:_TOP_CHARACTERS])
    grid = _cells(text, sep, verbatim)
    all_start_quoted = text.startswith('"') and text.count('\n"') >= len(grid) - 1
    return replace(grid, sep=sep, quoted=all_start_quoted)


def _cells(text: str, sep: str, verbatim: bool) -> Grid:
    """The top line by line, since a title may have any shape, and the rest at once if it is regular."""
    rows = _split(text, sep)
    top = Grid.of(itertools.islice(rows, TOP_LINES)).trimmed()
    next_row = next(rows, None)
    if next_row is None:
        return top
    next_line, _ = next_row
    text_below = text.split("\n", next_line - 1)[-1]
    may_parse_numbers = not verbatim and len(top) > 0
    rest = bulk.read(text_below, sep, first_line=next_line, top=top if may_parse_numbers else None)
    if rest is None:
        rest = Grid.of(itertools.chain([next_row], rows))
    return top.above(rest.trimmed())


def _decode(content: bytes, encoding: str | None) -> str:
    try:
        text = _decode_usual(content) if encoding is None else content.decode(encoding)
    except UnicodeDecodeError:
        text = None
    if text is None or "\0" in text:
        raise DataError(
            f"It is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}, or it holds "
            'NUL characters. Save it as UTF-8 CSV, or pass its encoding, such as encoding="cp1250".'
        )
    return text.lstrip("\ufeff")


def _decode_usual(content: bytes) -> str | None:
    """The text in Unicode, or else in Windows-1252. Statistical detectors misread short files with one accent."""
    decoded = UnicodeDammit(content, user_encodings=[json.detect_encoding(content), "cp1252"])
    encoding = decoded.original_encoding or ""
    if not encoding.startswith(("utf", "cp1252")) or decoded.contains_replacement_characters:
        return None
    return decoded.unicode_markup or ""


def _with_plain_line_ends(text: str) -> str:
    if "\r" not in text:
        return text
    if "\r\r" in text:  # Windows line ends that were converted twice
        return re.sub(r"\r+\n|\r", "\n", text)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _split(text: str, sep: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's cells, after the number of the line on which it starts. A quoted cell may span several lines."""
    # A strict reader refuses padding after a closing quote, and takes a space at the end of a line for a separator.
    if sep == " ":
        trailing_spaces = re.compile(r" +$")
        lines = (trailing_spaces.sub("", line) for line in _lines(text))
    else:
        padding = re.compile(rf'(?<=") +(?={re.escape(sep)}|$)')
        lines = (padding.sub("", line) if '" ' in line else line for line in _lines(text))
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=True)
    number = 1
    try:
        for cells in reader:
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"Line {number} has a quotation mark out of place ({error}). Close or remove it.") from None


def _lines(text: str) -> Iterator[str]:
    """The lines, in two parts, so that reading only the top does not copy the whole."""
    cut = text.find("\n", _TOP_CHARACTERS) + 1
    yield from io.StringIO(text[:cut])
    yield from io.StringIO(text[cut:])


def _has_backslashed_quotes(text: str, separators: str) -> bool:
    """Whether a quotation mark inside a cell comes after a backslash, as R's write.table puts it, and not doubled."""
    if "\\" not in text or '\\"' not in text:  # the search for one character is far the quicker
        return False
    return not any(_is_well_quoted(text, sep) for sep in separators)


def _is_well_quoted(text: str, sep: str) -> bool:
    try:
        return max(len(cells) for _, cells in _split(text, sep)) > 1
    except DataError:
        return False


def _guess_separator(sample: str) -> str:
    """The separator that gives the most lines one width."""
    n_lines = {sep: _lines_of_one_width(sample, sep) for sep in _SEPARATORS}
    best = max(_PUNCTUATION, key=lambda sep: n_lines[sep])
    # Spaces also occur in names and titles, so they count only where nothing else divides most lines.
    if n_lines[" "] > max(1, 2 * n_lines[best]):
        return " "
    return best if n_lines[best] > 0 else ","


def _lines_of_one_width(sample: str, sep: str) -> int:
    """How many of the top lines this separator cuts into the commonest number of cells, other than one."""
    widths: Counter[int] = Counter()
    filled_rows = (cells for _, cells in _split(sample, sep) if "".join(cells).strip(PADDING))
    with suppress(DataError):  # the sample may end inside a quoted cell
        for cells in itertools.islice(filled_rows, TOP_LINES):
            if len(cells) > 1:
                widths[len(cells)] += 1
    return max(widths.values(), default=0)
