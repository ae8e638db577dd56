"""What a new user meets, beside release 1.0.0 in the same run: the first fit, a slow trial, and a registry."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.harness import ONE_THREAD
from nonignorable._paths import papers

_ROOT, _RELEASE = Path(__file__).parents[1], "c3fe2a3"
_REGISTRY, _TRIAL = ("5000", "50000", "5000"), "1177"  # the small size twice, since a machine's speed drifts


def _measure(root: Path, cache: Path, *arguments: str) -> Any:
    env = {**os.environ, **ONE_THREAD, "PYTHONPATH": str(root / "lib"), "NUMBA_CACHE_DIR": str(cache)}
    command = [sys.executable, "-P", str(Path(__file__).with_name("newcomer.py")), *arguments]
    figures = json.loads(subprocess.run(command, env=env, stdout=subprocess.PIPE, check=True).stdout)
    print((root == _ROOT and "now") or "1.0.0", arguments[0], figures, flush=True)
    return figures


def figures() -> dict[str, Any]:
    """Each method under both releases, from an empty cache. It needs the repository's history."""
    with tempfile.TemporaryDirectory() as folder:
        old, caches = Path(folder), (Path(folder, "now"), Path(folder, "then"))
        archive = subprocess.run(["git", "archive", _RELEASE, "lib"], cwd=_ROOT, stdout=subprocess.PIPE, check=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        methods = {}
        for paper in papers():
            now, then = _measure(_ROOT, caches[0], paper, *_REGISTRY), _measure(old, caches[1], paper)
            cached = _measure(_ROOT, caches[0], paper)["first"]
            small, large, again = now["sizes"]
            sizes = [small | {"seconds": (small["seconds"] + again["seconds"]) / 2}, large]
            methods[paper] = {"first": now["first"], "released": then["first"], "cached": cached, "sizes": sizes}
        trials = (
            _measure(root, cache, "trial", _TRIAL)["sizes"][0] for root, cache in zip((_ROOT, old), caches, strict=True)
        )
        return {"methods": methods, "trial": dict(zip(("now", "released"), trials, strict=True))}
