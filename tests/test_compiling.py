"""The library and numba share a process with the user: Ctrl-C stops a fit, and the user's own compilations work."""

import importlib
import signal

import numba
import numpy as np
import pytest
from numba.experimental import jitclass

from nonignorable._compiling import interruptible
from nonignorable._paths import papers


@numba.njit
def spin(steps):
    total = 0.0
    for step in range(steps):
        total += np.sin(step)
    return np.full(1, total), np.zeros(1)


@interruptible
class Spinner:
    def run(self, steps):
        return spin(steps)


@pytest.fixture
def press():
    """Calls Ctrl-C's own handler after some seconds of CPU time."""
    if not hasattr(signal, "setitimer"):
        pytest.skip("needs an interval timer")
    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    yield lambda seconds: signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    signal.signal(signal.SIGVTALRM, before)


@pytest.mark.parametrize("call", [interruptible(lambda steps: spin(steps)), Spinner().run], ids=["function", "method"])
def test_an_interrupt_in_compiled_code_is_a_keyboard_interrupt(call, press):
    assert call(2)[0] == pytest.approx(np.sin(1))
    with pytest.raises(KeyboardInterrupt):
        press(0.01)
        call(10**7)


def test_another_system_error_is_left_alone():
    @interruptible
    def broken():
        raise SystemError("real")

    with pytest.raises(SystemError, match="real"):
        broken()


def test_the_users_own_class_and_nameless_code_compile():
    @jitclass([("value", numba.float64)])
    class Box:
        def __init__(self, value):
            self.value = value

    @numba.njit
    def unpack(value):
        return Box(value).value

    assert unpack(2.0) == Box(2.0).value == 2
    assert numba.njit(eval("lambda x: x + 1", {}))(1) == 2


@pytest.mark.parametrize("paper", papers())
def test_every_papers_fit_and_result_are_interruptible(paper):
    package = importlib.import_module(f"nonignorable.{paper}")
    guard = interruptible(print).__code__
    assert package.fit.__wrapped__.__code__ is guard  # inside the wrapper that records the call
    assert package.Result.check.__code__ is guard
