"""How long work shows itself: a bar in a terminal or a notebook, and lines in the log named ``nonignorable``."""

import logging
import sys
from collections.abc import Callable, Sequence
from typing import TypeVar

from joblib import Parallel, delayed
from tqdm import tqdm

T = TypeVar("T")
U = TypeVar("U")
LOG = logging.getLogger("nonignorable")
#: Work that ends sooner than this shows no bar. This is a judgement of when someone starts to wonder.
_QUIET_SECONDS = 2


def progress(what: str, total: int, unit: str, *, initial: int = 0) -> tqdm:
    """A bar to ``update``, which appears if the work lasts. A log level above WARNING hides it."""
    LOG.info("%s: %s %ss", what, f"{total - initial:,}", unit)
    is_in_notebook = "ipykernel" in sys.modules
    is_in_terminal = sys.stderr is not None and sys.stderr.isatty()
    is_shown = (is_in_notebook or is_in_terminal) and LOG.isEnabledFor(logging.WARNING)
    return tqdm(
        total=total, initial=initial, desc=what, unit=unit, delay=_QUIET_SECONDS, leave=False, disable=not is_shown
    )


def in_threads(task: Callable[[T], U], items: Sequence[T], *, n_jobs: int, what: str, unit: str) -> list[U]:
    """``task`` of each item, in order, with a bar. Threads gain only where the work is compiled with ``nogil=True``."""
    parallel = Parallel(n_jobs, backend="threading", return_as="generator")
    results = []
    with progress(what, len(items), unit) as bar:
        for result in parallel(delayed(task)(item) for item in items):
            results.append(result)
            bar.update()
    return results
