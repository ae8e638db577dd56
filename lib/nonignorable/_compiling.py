"""Makes numba say when it compiles, cache wherever it can, and stop at Ctrl-C. Import it before any mathematics."""

import atexit
import functools
import inspect
import logging
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.misc.appdirs import user_cache_dir

T = TypeVar("T", bound=Callable[..., Any])


def interruptible(target: T) -> T:
    """Decorate a function, or each public method of a class, so that Ctrl-C in it raises `KeyboardInterrupt`.

    A signal that arrives in compiled code waits for the next line of Python. That line is numba's own, run to hand an
    array back, and numba carries on after its exception. Python then reports a `SystemError` caused by the interrupt.
    """
    if inspect.isclass(target):
        for name, member in inspect.getmembers(target, inspect.isfunction):
            if not name.startswith("_"):
                setattr(target, name, interruptible(member))
        return target

    @functools.wraps(target)
    def call(*args: Any, **kwargs: Any) -> Any:
        try:
            return target(*args, **kwargs)
        except SystemError as error:
            cause: BaseException | None = error
            while isinstance(cause, SystemError):
                cause = cause.__cause__
            if cause is None:
                raise
        raise cause  # out here, so that the traceback does not show the SystemError as well

    return cast(T, call)


class _Announcer(event.Listener):
    """Logs once per method. numba sends no event when it loads from its cache."""

    def __init__(self) -> None:
        self.announced: set[str] = set()

    def on_start(self, started: Any) -> None:
        # Every compilation in the process comes here, and a user's may be of a class, or of code with no module.
        function = getattr(started.data["dispatcher"], "py_func", None)
        module = getattr(function, "__module__", None) or ""
        package = ".".join(module.split(".")[:2])  # such as nonignorable.joint
        if package.startswith("nonignorable.") and package not in self.announced:
            self.announced.add(package)
            logging.getLogger("nonignorable").warning(
                "%s: compiling, which takes some seconds. The result is cached for later runs.", package
            )

    def on_end(self, ended: Any) -> None:
        pass


def _can_write(folder: Path) -> bool:
    """Whether a folder can be written, or made inside the nearest one that exists."""
    existing = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    return existing.is_dir() and os.access(existing, os.W_OK)


def _ensure_a_cache() -> None:
    """numba refuses to load cached functions when neither their folder nor the user's cache can be written."""
    config: Any = numba.config  # its settings are made at import, where a type checker cannot see them
    folders = [config.CACHE_DIR, Path(__file__).parent / "__pycache__", user_cache_dir("numba", False)]
    if any(folder and _can_write(Path(folder).absolute()) for folder in folders):
        return
    temporary = tempfile.mkdtemp(prefix="nonignorable-")
    config.CACHE_DIR = temporary
    os.environ["NUMBA_CACHE_DIR"] = temporary  # for worker processes, and for when numba reads its settings again
    atexit.register(shutil.rmtree, temporary, ignore_errors=True)


_ensure_a_cache()
event.register("numba:compile", _Announcer())
