"""The ``nonignorable`` command."""

import argparse
import sys
from collections.abc import Sequence

from nonignorable import __version__, studies

_FAILED = 1
_INTERRUPTED = 130  #: the shell's convention: 128 and the number of the signal that Ctrl-C sends
_MOST_CHANGES_SHOWN = 10  #: for each study that fails to verify


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    options = _parser().parse_args(arguments)
    try:
        return options.action(options)
    except (ValueError, ConnectionError, studies.StoreError) as error:
        print(f"nonignorable: {error}", file=sys.stderr)
        return _FAILED
    except KeyboardInterrupt:
        print("nonignorable: stopped. Finished chunks are stored, and the same command resumes.", file=sys.stderr)
        return _INTERRUPTED


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="nonignorable")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="study")
    study = commands.add_parser("study", help="the simulation studies")
    actions = study.add_subparsers(required=True, metavar="{list,run,verify}")
    actions.add_parser("list", help="name the studies").set_defaults(action=_list)

    run = actions.add_parser("run", help="run or resume a study, and print its table")
    run.add_argument("name", help="a name from `study list`, or `all`, which prints no tables")
    run.add_argument("--replicates", type=int, metavar="N", help="per configuration (default: the full number)")
    run.add_argument("--jobs", type=int, default=1, metavar="N", help="local worker processes (default: 1)")
    run.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler, such as tcp://127.0.0.1:8786")
    run.add_argument("--out", default="results", metavar="DIR", help="store in DIR/NAME (default: results)")
    run.set_defaults(action=_run)

    verify = actions.add_parser("verify", help="recompute some stored replicates, and fail if they differ")
    verify.add_argument("name", nargs="?", default="all")
    verify.add_argument("--out", metavar="DIR", help="the results to check (default: the library's own)")
    verify.set_defaults(action=_verify)
    return parser


def _selected(name: str) -> list[studies.Study]:
    names = studies.names() if name == "all" else [name]
    return [studies.get(each) for each in names]


def _list(_options: argparse.Namespace) -> int:
    for study in _selected("all"):
        print(f"{study.name:<26}{len(study.configurations):>3} x {study.replicates:<6}{study.title}")
    return 0


def _run(options: argparse.Namespace) -> int:
    for study in _selected(options.name):
        results = studies.run(
            study, replicates=options.replicates, out=options.out, n_jobs=options.jobs, scheduler=options.scheduler
        )
        cells = studies.compare(results).drop(columns=["table", "cause"])
        if options.name != "all":  # together the tables have thousands of rows
            print(cells.to_string(index=False, float_format="{:.4g}".format))
        print(f"{study.name}: {results.cpu_seconds:,.0f} CPU seconds, stored in {options.out}", flush=True)
    return 0


def _verify(options: argparse.Namespace) -> int:
    status = 0
    for study in _selected(options.name):
        changes = studies.verify(study, options.out)
        if changes:
            status = _FAILED
            print(f"{study.name}: {len(changes)} values differ")
            for change in changes[:_MOST_CHANGES_SHOWN]:
                print(f"  {change}")
        else:
            print(f"{study.name}: ok")
    return status
