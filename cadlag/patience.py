"""The bound on a symbolic step. sympy has no way to give up, so a watching thread interrupts a step that overruns."""

import contextlib
import math
import os
import sys
import threading
import time
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

import attrs

from cadlag.errors import CannotDerive

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_VARIABLE, _SECONDS, _PAUSE = "CADLAG_SYMBOLIC_SECONDS", 60, 0.2
_running: set["_Step"] = set()
_own = threading.local()
_watchers: list[threading.Thread] = []


class _Overrun(BaseException):
    """It is no ``Exception``, so that sympy's own fallbacks do not catch it."""


@attrs.frozen
class _Hushed:
    """Python's hook for what is raised in a finaliser, without the report of an interruption that landed there."""

    hook: Callable[[Any], Any]

    def __call__(self, raised: Any) -> None:
        if raised.exc_type is not _Overrun:
            self.hook(raised)


@attrs.frozen(eq=False)
class _Step:
    thread: int
    clock: Callable[[], float]
    deadline: float
    #: Held while the step is interrupted and while it ends, so that no interruption lands after it.
    lock: threading.RLock = attrs.Factory(threading.RLock)

    def interrupt_if_late(self) -> None:
        """This is repeated until the step ends, since Python drops what is raised in a finaliser."""
        import ctypes

        if self.lock.acquire(blocking=False):
            if self in _running and self.clock() > self.deadline:
                if not isinstance(sys.unraisablehook, _Hushed):
                    sys.unraisablehook = _Hushed(sys.unraisablehook)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(self.thread), ctypes.py_object(_Overrun))
            self.lock.release()

    def end(self) -> None:
        while self in _running:
            with contextlib.suppress(_Overrun), self.lock:
                _running.discard(self)
        if not _running and isinstance(sys.unraisablehook, _Hushed):
            sys.unraisablehook = sys.unraisablehook.hook


def _limit() -> float:
    with contextlib.suppress(ValueError):
        if (seconds := float(os.environ.get(_VARIABLE, _SECONDS))) > 0:
            return seconds
    raise ValueError(f"{_VARIABLE} is a number of seconds above 0, or inf, and is {os.environ[_VARIABLE]!r}.")


def _processor_clock() -> Callable[[], float]:
    """That of this thread, as another can read it. Time spent waiting for a busy machine does not count."""
    if not hasattr(time, "pthread_getcpuclockid"):
        return time.process_time
    return partial(time.clock_gettime, time.pthread_getcpuclockid(threading.get_ident()))


def _watch() -> None:
    """It ends when it is idle, since a process with a second thread is not safe to fork."""
    while True:
        time.sleep(_PAUSE)
        if not _running:
            _watchers.clear()
            if not _running:
                return
        for step in _running.copy():
            with contextlib.suppress(OSError):  # after a fork, the step's thread is gone
                step.interrupt_if_late()


def _within(seconds: float, run: Callable[[], Result]) -> Result:
    step = _Step(threading.get_ident(), clock := _processor_clock(), clock() + seconds)
    try:
        try:
            _running.add(step)
            if not any(watcher.is_alive() for watcher in _watchers):
                with contextlib.suppress(RuntimeError):  # a Python in the browser has no threads
                    (watcher := threading.Thread(target=_watch, name="cadlag patience", daemon=True)).start()
                    _watchers.append(watcher)
            return run()
        finally:
            step.end()
    finally:  # again, if the interruption landed on the way into the first
        step.end()


def bounded(doing: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Make a symbolic function end in ``CannotDerive`` if it overruns. The steps that it calls share its time."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(function)
        def step(*arguments: Any, **options: Any) -> Any:
            if getattr(_own, "is_busy", False) or (seconds := _limit()) == math.inf:
                return function(*arguments, **options)
            try:
                _own.is_busy = True
                return _within(seconds, partial(function, *arguments, **options))
            except _Overrun:
                raise CannotDerive(
                    f"Gave up {doing} after {seconds:g} seconds. Simplify the formula, put numbers in place of its "
                    f"symbols, or allow longer with the environment variable {_VARIABLE}."
                ) from None
            except RecursionError:
                raise CannotDerive(f"Gave up {doing}: the formula is nested too deeply. Simplify it.") from None
            finally:
                _own.is_busy = False

        return step

    return decorate
