"""Time the estimators and the reader beside their peers, a new user's first calls, a million rows, and two workers."""

import argparse
import json
import os
import platform
import subprocess
import sys
from pathlib import Path
from typing import Any

from benchmarks import first_use
from benchmarks.harness import ONE_THREAD, has_r
from nonignorable._paths import DATA, papers
from nonignorable.studies._store import package_versions


def measure(*arguments: str) -> Any:
    """Take one measurement of ``benchmarks.probes`` in a new process."""
    command = [sys.executable, "-m", "benchmarks.probes", *arguments]
    run = subprocess.run(command, env={**os.environ, **ONE_THREAD}, stdout=subprocess.PIPE, check=True)
    return json.loads(run.stdout.splitlines()[-1])


def machine() -> dict[str, Any]:
    """The hardware and software behind the figures."""
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if line.startswith("model name")] if info.exists() else []
    versions = package_versions()
    if has_r("base"):
        versions["R"] = subprocess.check_output(["Rscript", "-e", "cat(format(getRversion()))"], text=True)
    processor = names[0].partition(": ")[2] if names else platform.processor()
    return {"processor": processor, "cores": os.cpu_count(), "versions": versions}


def benchmark(name: str) -> dict[str, Any]:
    """The races of one paper, or of the reader."""
    races = measure("races", name)
    for race in races:
        against = f"{race['peer']} is not installed"
        if race["theirs"] is not None:
            ratio = race["theirs"] / race["ours"]
            against = f"{race['peer']} {race['theirs']:.3g} s; ratio {ratio:.3g} (floor {race['floor']:g})"
        with_checks = "" if race["checked"] is None else f" ({race['checked']:.3g} s with the checks)"
        print(f"{race['job']}: ours {race['ours']:.3g} s{with_checks}; {against}. {race['evidence']}")
    return {"races": races}


def main() -> int:
    """Run the benchmarks that were named. Fail if an answer disagrees with its peer's, and never on a time."""
    known = [*papers(), "mmrm", "reader", "first-use", "million", "workers"]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(known)} (default: all)")
    parser.add_argument("--save", action="store_true", help="store the figures in data/measured, for the book")
    options, status = parser.parse_args(), 0
    if unknown := set(options.names) - set(known):
        parser.error(f"there is no benchmark {unknown.pop()!r}")
    for name in options.names or known:
        print(f"\n== {name}", flush=True)
        if name == "workers":
            print(figures := measure("workers"))
        elif name == "million":
            print(figures := {"methods": {paper: measure("million", paper) for paper in papers()}})
        elif name == "first-use":
            figures = first_use.figures()
        else:
            figures = benchmark(name)
        for race in figures.get("races", []):
            if race["agrees"] is False:
                print(f"DISAGREES with {race['peer']}: {race['job']}")
                status = 1
        if options.save:
            text = json.dumps({**figures, "machine": machine()}, indent=1) + "\n"
            (DATA / "measured" / f"speed-{name}.json").write_text(text, encoding="utf-8")
    return status


if __name__ == "__main__":
    sys.exit(main())
