"""How many of the papers' published cells come out again. The book and the README both count them in this way."""

import pandas as pd

from nonignorable._paths import DATA
from nonignorable.studies._catalogue import names
from nonignorable.studies._comparison import compare
from nonignorable.studies._runner import load

#: Its cells describe the simulated data, and no estimate.
_OF_THE_GENERATOR = "visits-design"


def published_cells() -> pd.DataFrame:
    """The rows of `compare` that have a published value about an estimator, with their ``study`` and ``paper``."""
    scored = [name for name in names() if name != _OF_THE_GENERATOR and (DATA / "published" / f"{name}.csv").exists()]
    compared = [compare(load(name)).assign(study=name, paper=name.partition("-")[0]) for name in scored]
    cells = pd.concat(compared, ignore_index=True).query("published != ''")
    # This table names no state, so each of its cells is compared with all three. Count it once.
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
