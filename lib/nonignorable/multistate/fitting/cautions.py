"""One warning for each call of a result's method, however many groups, shares or other methods it goes through."""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar, cast

from nonignorable._errors import AssumptionWarning, warn

F = TypeVar("F", bound=Callable[..., Any])

#: By topic, the first message of the outermost call that is under way, with its category.
_PENDING: ContextVar[dict[str, tuple[str, type[Warning]]] | None] = ContextVar("pending", default=None)


def caution(topic: str, message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, or inside a method that `warns_once`, keep the message unless its topic has one already."""
    pending = _PENDING.get()
    if pending is None:
        warn(message, category)
    else:
        pending.setdefault(topic, (message, category))


def warns_once(method: F) -> F:
    """Decorate a method, so that its cautions come as one warning when it returns."""

    @functools.wraps(method)
    def call(*args: Any, **kwargs: Any) -> Any:
        if _PENDING.get() is not None:
            return method(*args, **kwargs)
        pending: dict[str, tuple[str, type[Warning]]] = {}
        token = _PENDING.set(pending)
        try:
            value = method(*args, **kwargs)
        finally:
            _PENDING.reset(token)
        if pending:
            messages, categories = zip(*pending.values(), strict=True)
            warn("\n".join(messages), AssumptionWarning if AssumptionWarning in categories else UserWarning)
        return value

    return cast(F, call)
