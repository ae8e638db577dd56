"""The files of Stata, SAS, SPSS and R, and parquet, each through its usual reader."""

import importlib.util
import io
import re

import pandas as pd

from nonignorable._data.files import r, readstat
from nonignorable._data.files.variables import Variable
from nonignorable._errors import DataError

#: The package that reads each format, where that is not pyreadstat.
_PACKAGES = {"rds": "rdata", "RData": "rdata", "parquet": "pyarrow"}


def read(content: bytes, kind: str, sheet: str | None, encoding: str | None) -> dict[str, Variable]:
    """The variables in a file of the format that `formats.load` named."""
    package = _PACKAGES.get(kind, "pyreadstat")
    if importlib.util.find_spec(package) is None:
        raise DataError(
            f"The reader of {kind} files is in the extra nonignorable[files]. Run `python -m pip install {package}`, "
            'or for the whole extra `python -m pip install ".[files]"` in a clone of the repository.'
        )
    try:
        if package == "rdata":
            return r.read(content, kind, sheet, encoding)
        if package == "pyarrow":
            return _from_parquet(content)
        return readstat.read(content, kind, encoding)
    except (DataError, ImportError, MemoryError):
        raise
    except Exception as error:  # each reader has errors of its own, and lets others through
        problem = f"{package} cannot read this {kind} file ({str(error) or type(error).__name__})."
        if isinstance(error, UnicodeError) or re.search("(en|de)coding", str(error)):
            raise DataError(f'{problem} Pass its encoding, such as encoding="windows-1252".') from None
        raise DataError(
            f"{problem} If the program that wrote it can open it, export the table from there as CSV. "
            "If that cannot either, the file is damaged: copy it again."
        ) from None


def _from_parquet(content: bytes) -> dict[str, Variable]:
    """The columns, among them any named index that pandas stored."""
    data = pd.read_parquet(io.BytesIO(content), dtype_backend="numpy_nullable")
    index_columns = [name for name in data.index.names if name is not None and name not in data.columns]
    data = data.reset_index(index_columns).reset_index(drop=True)
    return {str(name): Variable(column) for name, column in data.items()}
