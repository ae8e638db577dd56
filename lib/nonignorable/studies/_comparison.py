"""Published against reproduced."""

from collections.abc import Sequence
from decimal import Decimal

import numpy as np
import pandas as pd

from nonignorable._errors import suggestion
from nonignorable._paths import DATA
from nonignorable.studies._results import Results

#: A cell agrees if it is within so many standard errors of the paper's. This is the project's convention, under which
#: about 3 cells in 1,000 differ by chance.
_MOST_STANDARD_ERRORS = 3
#: The columns that together name a cell.
KEYS = ["configuration", "method", "target", "measure"]
_MARKS = {"agrees": " ✓", "differs": " ✗", "our design": " ○", "inferred, agrees": " ◇✓", "inferred, differs": " ◇✗"}


def published(name: str) -> pd.DataFrame:
    """A paper's own numbers, from ``data/published/NAME.csv``.

    >>> from nonignorable import studies
    >>> studies.published("visits-pbb").iloc[0].tolist()[0]
    'women'
    """
    files = {path.stem: path for path in sorted((DATA / "published").glob("*.csv"))}
    if name not in files:
        raise ValueError(f"There are no published values named {name!r}. {suggestion(name, files)}")
    return pd.read_csv(files[name])


def compare(results: Results) -> pd.DataFrame:
    """The summary of a study, with the paper's value beside each cell that has one.

    Adds the columns ``table``, ``published`` (text, as printed), ``cause`` and ``status``. A cell ``agrees`` when
    the two values are within three standard errors of their difference, plus the paper's rounding, and otherwise
    ``differs``. The paper's own error is taken to be ours, rescaled to its number of replicates. The status is
    ``our design`` where the paper omits the design, so that a match is no reproduction, ``not run`` where we have
    no value, and empty where the paper has none. It starts with ``inferred,`` where we worked the design out from
    the published cells.

    >>> from nonignorable import studies
    >>> studies.compare(studies.load("visits-design"))["status"].tolist()
    ['agrees', 'agrees', 'our design', 'our design']
    """
    summary = results.summary()
    path = DATA / "published" / f"{results.study.name}.csv"
    if not path.exists():
        return summary.assign(table="", published="", status="", cause="")
    paper = pd.read_csv(path, dtype=str, keep_default_na=False)
    paper = paper.rename(columns={"replicates": "paper_replicates"})
    ours = summary.merge(paper, how="left", on=KEYS)
    only_in_paper = paper.merge(summary[KEYS], how="left", indicator=True).query("_merge == 'left_only'")
    cells = pd.concat([ours, only_in_paper], ignore_index=True)
    cells = cells.fillna({"table": "", "published": "", "cause": ""})
    cells["status"] = [_status(cell) for cell in cells.itertuples()]
    return cells[[*summary.columns, "table", "published", "status", "cause"]]


def table(
    cells: pd.DataFrame, *, rows: str | Sequence[str], columns: str | Sequence[str], digits: int = 3
) -> pd.DataFrame:
    """Lay out cells of `compare` or `Results.summary` for reading, as ``value (Monte Carlo SE) [published] mark``.

    The marks are ✓ for agrees, ✗ for differs, ○ for a design of ours and ◇ for an inferred one. ``rows`` and
    ``columns`` name the keys to spread, which must tell the cells apart.

    >>> from nonignorable import studies
    >>> cells = studies.compare(studies.load("visits-design"))
    >>> studies.table(cells, rows="configuration", columns="target", digits=1).iloc[0, 0]
    '4.4 (0.0) [4.4] ✓'
    """
    down = [rows] if isinstance(rows, str) else list(rows)
    across = [columns] if isinstance(columns, str) else list(columns)
    if cells.empty:
        raise ValueError("There are no cells to lay out. Check the selection.")
    if cells.duplicated(down + across).any():
        raise ValueError(f"{down + across} do not tell the cells apart. Select fewer cells, or spread more keys.")
    texts = [_text(cell, digits) for cell in cells.itertuples()]
    laid_out = cells.assign(text=texts).pivot(index=down, columns=across, values="text")
    # pivot sorts its rows and columns, so put them back in the order of the cells.
    row_order = cells.set_index(down).index.unique()
    column_order = cells.set_index(across).index.unique()
    return laid_out.reindex(index=row_order, columns=column_order).fillna("")


def _status(cell: pd.Series) -> str:
    if not cell.published:
        return ""
    if np.isnan(cell.value):
        return "not run"
    if cell.design == "ours":
        return "our design"
    verdict = "agrees" if _agrees(cell) else "differs"
    return f"inferred, {verdict}" if cell.design == "inferred" else verdict


def _agrees(cell: pd.Series) -> bool:
    """Whether our value and the paper's differ by no more than Monte Carlo error and rounding."""
    if cell.published.startswith("<"):  # a value printed as "<0.1" is anywhere within 0.1 of zero
        paper_value = 0.0
        rounding = float(cell.published.lstrip("<"))
    else:
        paper_value = float(cell.published)
        last_digit = 10.0 ** int(Decimal(cell.published).as_tuple().exponent)
        rounding = last_digit / 2
    paper_replicates = int(cell.paper_replicates) if cell.paper_replicates else cell.replicates
    se_of_difference = cell.mcse * np.sqrt(1 + cell.replicates / paper_replicates)
    return abs(cell.value - paper_value) <= _MOST_STANDARD_ERRORS * se_of_difference + rounding


def _text(cell: pd.Series, digits: int) -> str:
    """One entry of `table`."""
    text = "no value" if np.isnan(cell.value) else f"{cell.value:z.{digits}f} ({cell.mcse:.{digits}f})"
    if getattr(cell, "published", ""):  # a cell of `Results.summary` has no such column
        text += f" [{cell.published}]{_MARKS.get(cell.status, '')}"
    if cell.failed > 0:
        text += f", {cell.failed:.0f} failed"
    return text
