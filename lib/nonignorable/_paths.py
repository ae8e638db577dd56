"""Where the project's data and the papers' packages are."""

import importlib
from pathlib import Path
from types import ModuleType

PACKAGE = Path(__file__).resolve().parent
_BUNDLED = PACKAGE / "_bundled"
_CHECKOUT = PACKAGE.parents[1]
#: A wheel carries the data inside the package; a checkout has it at the top.
DATA = _BUNDLED if _BUNDLED.is_dir() else _CHECKOUT / "data"


def papers() -> list[str]:
    """The names of the papers' packages, each known by its ``fitting/model.py``."""
    return sorted(path.parents[1].name for path in PACKAGE.glob("*/fitting/model.py"))


def paper_module(paper: str, module: str) -> ModuleType:
    """One of the modules that every ``paper`` folder has, such as ``studies`` or ``standin``."""
    return importlib.import_module(f"nonignorable.{paper}.paper.{module}")
