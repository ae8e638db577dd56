"""Several fits side by side, as a journal prints them."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from nonignorable._errors import check_count, check_flag, suggestion
from nonignorable._inference.comparison import check_fits

_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    **{mark: f"{{{mark}}}" for mark in "[]*"},  # after the end of a row, TeX would take one for an option
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
}


class TextTable(pd.DataFrame):
    """A DataFrame whose labels and cells stay text when it is written as LaTeX, HTML, CSV or a spreadsheet."""

    @property
    def _constructor(self) -> type["TextTable"]:
        return TextTable

    def to_latex(self, *arguments: Any, **options: Any) -> Any:
        """As pandas', with TeX's special characters escaped unless ``escape`` is given."""
        safe = self._mapped(lambda text: text if "escape" in options else text.translate(str.maketrans(_LATEX)))
        return safe.to_latex(*arguments, **{"escape": False, **options})

    def to_html(self, *arguments: Any, **options: Any) -> Any:
        """As pandas', with the classes that keep MathJax from reading a dollar sign."""
        return super().to_html(*arguments, **{"classes": "tex2jax_ignore mathjax_ignore", **options})

    def _repr_html_(self) -> str:
        return self.to_html(border=0)

    def to_csv(self, *arguments: Any, **options: Any) -> Any:
        """As pandas', with an apostrophe before whatever a spreadsheet would run, or a space before an estimate."""

        def guard(text: str) -> str:
            mark = " " if re.fullmatch(r"-[\d.]+ \([-\d., ]+\)", text) else "'"
            return mark + text if re.match(r"[-+=@\t\r]", text) and not re.fullmatch(r"-[\d.]+", text) else text

        return self._mapped(guard).to_csv(*arguments, **options)

    def to_excel(self, excel_writer: Any, sheet_name: str = "Sheet1", **options: Any) -> None:
        """As pandas', which would store text that starts with ``=`` as a formula."""
        if not isinstance(excel_writer, pd.ExcelWriter):
            with pd.ExcelWriter(excel_writer, engine=options.pop("engine", None) or "openpyxl") as writer:
                return self.to_excel(writer, sheet_name, **options)
        if excel_writer.engine == "xlsxwriter":
            sheet = excel_writer.sheets.get(sheet_name) or excel_writer.book.add_worksheet(sheet_name)
            sheet.add_write_handler(str, type(sheet).write_string)
        earlier = _formula_cells(excel_writer, sheet_name)  # the user's own, on a sheet that exists already
        pd.DataFrame(self).to_excel(excel_writer, sheet_name=sheet_name, **options)
        for cell, value in _formula_cells(excel_writer, sheet_name).items():
            if earlier.get(cell) != value:
                cell.data_type = "s"

    def _mapped(self, change: Any) -> pd.DataFrame:
        def text(value: Any) -> Any:
            return change(value) if isinstance(value, str) else value

        return pd.DataFrame(self).map(text).rename(index=text, columns=text).rename_axis(index=text, columns=text)


def _formula_cells(writer: pd.ExcelWriter, sheet_name: str) -> dict[Any, Any]:
    """The cells of a sheet that openpyxl takes for formulas or for error codes, with their text."""
    if writer.engine != "openpyxl" or sheet_name not in writer.sheets:
        return {}
    cells = (cell for row in writer.sheets[sheet_name].iter_rows() for cell in row)
    return {cell: cell.value for cell in cells if cell.data_type in ("f", "e")}


def table(
    fits: Mapping[str, Any],
    *,
    level: float = 0.95,
    exponentiate: bool = False,
    part: str | None = "outcome",
    digits: int | None = None,
) -> pd.DataFrame:
    """Set fits side by side, with "estimate (lower, upper)" for each term.

    Parameters
    ----------
    fits : dict
        From a column's heading to a result of any ``fit``.
    level, exponentiate
        As in ``tidy``.
    part : str or None
        The part of ``tidy()`` to show, or None for all.
    digits : int, optional
        Decimal places. By default a row has enough to give its narrowest interval's half-width two figures. A
        ratio goes by its own interval, and has at least two figures.

    Returns
    -------
    pandas.DataFrame
        Text, with a row per term and quantile, which is blank where a fit lacks the term. Its ``to_latex``,
        ``to_html``, ``to_excel`` and ``to_csv`` keep a name such as ``50%_dose`` or ``=cmd`` as text.

    Examples
    --------
    >>> from nonignorable import datasets, sampling, table
    >>> adhd = datasets.load("adhd")  # synthetic
    >>> design = sampling.Design("referred", prevalence=0.05)
    >>> fit = sampling.fit(adhd, "adhd ~ year", subject="id", time="year", design=design, random="1 + year")
    >>> table({"Corrected": fit, "Naive": fit.uncorrected()}, exponentiate=True).index.tolist()
    ['Intercept', 'year']
    """
    check_fits(fits)
    check_flag("exponentiate", exponentiate)
    if digits is not None:
        check_count("digits", digits, 0, 15)
    rows = pd.concat([_rows(fit, level, exponentiate, part).assign(fit=k) for k, fit in enumerate(fits.values())])
    names = rows["term"] if part is not None else rows["part"] + ": " + rows["term"]
    if rows["quantile"].nunique(dropna=False) > 1:
        names = names + rows["quantile"].map(lambda tau: "" if np.isnan(tau) else f", quantile {tau:g}")
    cells = {}
    for name, group in rows.groupby(names.to_numpy(), sort=False):
        texts = {}
        for k, row in enumerate(group.itertuples()):
            places = _places(group.iloc[[k]] if row.is_ratio else group) if digits is None else digits
            texts[row.fit] = _cell(row, places, row.is_ratio and digits is None)
        cells[name] = [texts.get(k, "") for k in range(len(fits))]
    return TextTable(list(cells.values()), pd.Index(list(cells), name="term"), list(fits))


def _rows(fit: Any, level: float, exponentiate: bool, part: str | None) -> pd.DataFrame:
    rows = fit.tidy(level=level).assign(is_ratio=False)
    if exponentiate:
        ratios = fit.tidy(level=level, exponentiate=True)
        rows = ratios.assign(is_ratio=ratios["estimate"] != rows["estimate"])
    if part is not None and part not in set(rows["part"]):
        raise ValueError(f"There is no part {part!r}. {suggestion(part, rows['part'])}")
    return rows if part is None else rows[rows["part"] == part]


def _figures(value: float, figures: int) -> int:
    """The decimal places that give a number so many significant figures."""
    return max(0, figures - 1 - math.floor(math.log10(value))) if 0 < value < math.inf else 0


def _places(rows: pd.DataFrame) -> int:
    half = ((rows["upper"] - rows["lower"]) / 2).where(lambda width: width > 0).min()
    return _figures(half, 2) if half > 0 else _figures(rows["estimate"].abs().max(), 3)


def _cell(row: Any, places: int, is_ratio: bool) -> str:
    def text(value: float) -> str:
        if is_ratio and value >= 1e6:
            return f"{value:.1e}"
        return f"{value:z.{max(places, _figures(value, 2)) if is_ratio else places}f}"

    if np.isnan(row.estimate):
        return ""
    return text(row.estimate) + ("" if np.isnan(row.lower) else f" ({text(row.lower)}, {text(row.upper)})")
