"""Prints computed tables as a journal would: a dash for no value, and a bound for a p-value that rounds to zero."""

import re

from bs4 import BeautifulSoup, Tag
from docutils import nodes
from sphinx.application import Sphinx

_NO_VALUE = {"NaN", "nan", "<NA>", "NaT"}
_P_VALUE = re.compile(r"p([ _-]?values?)?", re.IGNORECASE)
_ZERO = re.compile(r"0\.(0+)")


def polish(app: Sphinx, doctree: nodes.document, page: str) -> None:
    """Rewrite the tables that a page's cells display."""
    for cell in doctree.findall(lambda node: isinstance(node, nodes.container) and "cell" in node["classes"]):
        code = cell.next_node(nodes.literal_block)
        rounding = re.search(r"\.round\((\d+)\)\s*$", code.astext()) if code else None
        for output in cell.findall(nodes.raw):
            if "<table" in output.astext():
                output[:] = [nodes.Text(polished(output.astext(), int(rounding[1]) if rounding else 0))]


def polished(html: str, rounded_to: int) -> str:
    """One output. pandas drops trailing zeros, so only the code can tell that 0.0 was ``rounded_to`` more places."""
    output = BeautifulSoup(html, "html.parser")
    for cell in output.select("td, th"):
        if cell.get_text().strip() in _NO_VALUE:
            cell.string = "–"
    for cell in p_values(output):
        # To one place the bound would be "< 0.1", which tells nothing. That zero stays, for the tests to report.
        if (zero := _ZERO.fullmatch(cell.get_text().strip())) and (places := max(len(zero[1]), rounded_to)) > 1:
            cell.string = f"< {10**-places:.{places}f}"
    return str(output)


def p_values(output: Tag) -> list[Tag]:
    """The cells of every column or row that is headed p."""
    found = []
    for table in output.select("table"):
        # Columns are counted from the right, since a row's labels may span several rows.
        places = {k for row in table.select("thead tr") for k, name in enumerate(_names(row)[::-1]) if _is_p(name)}
        for row in table.select("tbody tr"):
            is_row_of_p = any(_is_p(label.get_text()) for label in row.select("th"))
            found += [cell for k, cell in enumerate(row.select("td")[::-1]) if is_row_of_p or k in places]
    return found


def _names(row: Tag) -> list[str]:
    return [cell.get_text() for cell in row.select("th") for _ in range(int(str(cell.get("colspan", "1"))))]


def _is_p(name: str) -> bool:
    return bool(_P_VALUE.fullmatch(name.strip()))
