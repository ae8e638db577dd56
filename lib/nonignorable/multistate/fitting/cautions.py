"""One warning for each call of a result's method, however many groups, shares or other methods it goes through.

A *caution* is a warning that is held back until the method returns. Its *topic* is any short word, such as "times",
and only the first caution on a topic is kept.
"""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar, cast

from nonignorable._errors import AssumptionWarning, warn

F = TypeVar("F", bound=Callable[..., Any])


class _Caution(NamedTuple):
    message: str
    category: type[Warning]


#: While a method that `warns_once` is running: the first caution on each topic so far. At other times it is None.
#: A context variable is like a global one, except that each thread has its own.
_PENDING: ContextVar[dict[str, _Caution] | None] = ContextVar("pending", default=None)


def caution(topic: str, message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at once or, inside a method that `warns_once`, keep the message unless its topic has one already."""
    pending = _PENDING.get()
    if pending is None:
        warn(message, category)
    else:
        pending.setdefault(topic, _Caution(message, category))


def warns_once(method: F) -> F:
    """Decorate a method, so that its cautions come as one warning when it returns."""

    @functools.wraps(method)
    def call(*args: Any, **kwargs: Any) -> Any:
        is_inner_call = _PENDING.get() is not None
        if is_inner_call:
            return method(*args, **kwargs)  # the outermost call gives the warning

        pending: dict[str, _Caution] = {}
        token = _PENDING.set(pending)
        try:
            value = method(*args, **kwargs)
        finally:
            _PENDING.reset(token)
        if pending:
            _warn_together(list(pending.values()))
        return value

    return cast(F, call)


def _warn_together(cautions: list[_Caution]) -> None:
    """One warning with a line for each. It is about the assumptions if any of them is."""
    message = "\n".join(each.message for each in cautions)
    doubts_assumption = any(each.category is AssumptionWarning for each in cautions)
    warn(message, AssumptionWarning if doubts_assumption else UserWarning)
