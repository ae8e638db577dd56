"""How many of the papers' published cells come out again. The book and the README both count them in this way."""

import pandas as pd

from nonignorable._paths import DATA
from nonignorable.studies._catalogue import names, paper_of
from nonignorable.studies._comparison import compare
from nonignorable.studies._runner import load

#: This study's cells describe the simulated data, and no estimate.
_OF_THE_GENERATOR = "visits-design"


def published_cells() -> pd.DataFrame:
    """The rows of `compare` that have a published value about an estimator, with their ``study`` and ``paper``."""
    compared = []
    for name in names():
        has_published_values = (DATA / "published" / f"{name}.csv").exists()
        if has_published_values and name != _OF_THE_GENERATOR:
            compared.append(compare(load(name)).assign(study=name, paper=paper_of(name)))
    cells = pd.concat(compared, ignore_index=True).query("published != ''")
    # multistate's table of coverage names no state, so each of its cells is compared with all three. Count it once.
    return cells.query("study != 'multistate-coverage' or target.str.startswith('P1')")


def counts(cells: pd.DataFrame, by: str) -> pd.DataFrame:
    """For each value of a column, the cells under stated and under inferred designs, and how many of each agree."""
    status = cells["status"]
    kinds = {
        "stated": status.isin(["agrees", "differs"]),
        "stated agree": status == "agrees",
        "inferred": status.str.startswith("inferred"),
        "inferred agree": status == "inferred, agrees",
        "not scored": status.isin(["our design", "not run"]),
    }
    return pd.DataFrame(kinds).groupby(cells[by], sort=False).sum()
