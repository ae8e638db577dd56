"""What each paper's benchmark is made of."""

import json
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

T = TypeVar("T")
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")


@dataclass(frozen=True)
class Race:
    """One job, done by us and by a peer. Costs are CPU seconds on one thread, for the same amount of work."""

    job: str
    peer: str
    floor: float  #: the least ratio of the peer's cost to ours that we aim for
    ours: float  #: without the checks of assumptions, which no peer makes
    theirs: float | None  #: None where the peer is not installed
    agrees: bool | None = None  #: None where the peer is absent, or fits another model
    evidence: str = ""  #: what was compared, and how close it came
    checked: float | None = None  #: our cost with those checks, or None where the job has none


def timed(call: Callable[[], T], repeats: int = 5, *, warm_up: bool = True) -> tuple[float, T]:
    """The median CPU seconds of a call and its result, by default after one run that is not counted."""
    if warm_up:
        call()
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        result = call()
        seconds.append(time.process_time() - start)
    return statistics.median(seconds), result


def has_r(*packages: str) -> bool:
    """Whether R and these packages are installed."""
    check = "".join(f"library({package});" for package in packages)
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(["Rscript", "-e", check], capture_output=True).returncode
    )


def run_r(script: str, data: pd.DataFrame, settings: Mapping[str, Any], needs: tuple[str, ...]) -> Any:
    """Run ``peers/SCRIPT data.csv settings.json out.json`` and read what it wrote, or None without ``needs``."""
    if not has_r("jsonlite", *needs):
        return None
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("data.csv", "settings.json", "out.json")]
        data.to_csv(files[0], index=False)
        files[1].write_text(json.dumps(settings))
        run = subprocess.run(["Rscript", Path(__file__).parent / "peers" / script, *files], capture_output=True)
        if run.returncode:
            raise RuntimeError(f"{script} failed:\n{run.stderr.decode(errors='replace')}")
        return json.loads(files[2].read_text())
