"""End a command in good order when a signal asks it to, and never because a pipe has closed.

Inside `stopping_on_signals`, Ctrl-C and the signals that schedulers send raise `Stopped`. The job
then unwinds as from any error: it frees its folder, ends its other processes, and says how to
resume. Code that must not be cut in half runs inside `deferring_signals`.
"""

import io
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

_NAMES = "SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2"
_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]  # Windows lacks some

_received: list[int] = []  # the signals that have come, in order
_is_deferring = threading.Event()


class Stopped(BaseException):
    """The exception that a `signal` raises.

    It is no `Exception`, so that no library swallows it as an error. Nor is it a
    `KeyboardInterrupt`, which Lightning turns into a silent exit.
    """

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.signal = signal.Signals(number)


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Raise `Stopped` if a signal comes during the block.

    A signal that is ignored or already handled, as by a launcher, stays so. That also makes the
    context safe to nest: an inner one finds nothing left to take over.
    """
    unhandled = signal.SIG_DFL, signal.default_int_handler
    earlier = {number: handler for number, handler in handlers().items() if handler in unhandled}
    install(dict.fromkeys(earlier, _stop))
    try:
        yield
    except Exception:  # the code that a signal interrupts may raise something else in its place
        raise_if_stopped()
        raise
    finally:
        install(earlier)
        if earlier:
            _received.clear()


@contextmanager
def deferring_signals() -> Iterator[None]:
    """Let the block run to its end, and only then raise `Stopped` for a signal that came in it."""
    raise_if_stopped()
    _is_deferring.set()
    try:
        yield
    finally:
        _is_deferring.clear()
    raise_if_stopped()


def raise_if_stopped() -> None:
    """Raise `Stopped` if a signal has come.

    Long loops call this, since Python drops an exception that is raised in a destructor, and the
    signal's own `Stopped` may have been raised in one.
    """
    if _received:
        raise Stopped(_received[0])


def handlers() -> dict[int, Any]:
    """Return the current handler of each signal that can stop a command."""
    return {number: signal.getsignal(number) for number in _SIGNALS}


def install(chosen: dict[int, Any]) -> None:
    """Set the handler of each signal in `chosen`. Only the main thread may, and others skip it."""
    if threading.current_thread() is threading.main_thread():
        for number, handler in chosen.items():
            if handler is not None:  # None stands for a handler that Python did not set
                signal.signal(number, handler)


def make_printing_safe() -> None:
    """Keep a closed pipe or an unprintable character from ending a job.

    Output that has lost its reader, as in `| head`, is dropped. A character that the terminal's
    encoding lacks is written as an escape.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # Patch below the buffer, which also serves libraries that already hold the stream.
            file: Any = getattr(stream.buffer, "raw", stream.buffer)
            file.write = partial(_write_or_drop, file)
            stream.reconfigure(errors="backslashreplace")


def _write_or_drop(file: Any, data: bytes) -> int:
    """Write `data` by the file's own method, and pretend to have done so if its pipe is closed."""
    try:
        return type(file).write(file, data)
    except ConnectionError:
        return len(data)


def _stop(number: int, _: object) -> None:
    """Handle a signal: note it, and raise `Stopped` unless that is being deferred."""
    _received.append(number)
    if not _is_deferring.is_set():
        raise Stopped(number)


def _forget_handlers() -> None:
    """Give a forked worker the default handlers, since its pool ends it by sending a signal."""
    install({number: signal.SIG_DFL for number, each in handlers().items() if each is _stop})


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_handlers)
