"""A result remembers the call that made it, so that ``update`` can repeat the call with some arguments changed."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

from nonignorable._data.columns import as_frame
from nonignorable._errors import check_flag, suggestion

F = TypeVar("F", bound=Callable[..., Any])


@dataclasses.dataclass(frozen=True, eq=False)
class Call:
    """A fitting function, and the arguments that it was given, by name."""

    function: Callable[..., Any]
    arguments: Mapping[str, Any]

    def changed(self, changes: Mapping[str, Any]) -> "Call":
        """The same call with some arguments replaced."""
        known = inspect.signature(self.function).parameters
        for name in changes:
            if name not in known:
                raise TypeError(f"{self.function.__name__}() has no argument {name!r}. {suggestion(name, known)}")
        return Call(self.function, {**self.arguments, **changes})

    def run(self) -> Any:
        return self.function(**self.arguments)


def repeatable(function: F) -> F:
    """Decorate a fitting function, outermost, so that its result has ``update``. Its first argument is ``data``.

    The function and its result share copies of the arguments, so what the user does to them later changes nothing.
    """
    signature = inspect.signature(function)

    @functools.wraps(function)
    def fit(*args: Any, **kwargs: Any) -> Any:
        try:
            arguments = signature.bind(*args, **kwargs).arguments
        except TypeError:
            return function(*args, **kwargs)  # for Python's own message, which names the function
        check_flag("check", arguments.get("check", True))
        arguments["data"] = as_frame(arguments["data"])
        kept = {name: value.copy() if hasattr(value, "copy") else value for name, value in arguments.items()}
        return dataclasses.replace(function(**kept), _call=Call(fit, kept))

    return cast(F, fit)
