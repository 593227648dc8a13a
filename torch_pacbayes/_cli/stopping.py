"""End a command in good order when a signal asks it to, and never because a pipe has closed."""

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
_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
_received: list[int] = []
_is_deferring = threading.Event()


class Stopped(BaseException):
    """What a signal raises. It is no `KeyboardInterrupt`, which Lightning turns into an exit."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.signal = signal.Signals(number)


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Raise `Stopped` on a signal. One that is ignored or handled, as by a launcher, stays so."""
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
    """Let the block run to its end, and only then raise `Stopped`."""
    raise_if_stopped()
    _is_deferring.set()
    try:
        yield
    finally:
        _is_deferring.clear()
    raise_if_stopped()


def raise_if_stopped() -> None:
    """Raise `Stopped` again, since Python drops it if it is raised in a destructor."""
    if _received:
        raise Stopped(_received[0])


def make_printing_safe() -> None:
    """Keep a job going when its output has lost its reader, as in `| head`, or lacks a letter."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # Below the buffer, so that it also serves libraries that already hold the stream.
            file: Any = getattr(stream.buffer, "raw", stream.buffer)
            file.write = partial(_write_or_drop, file)
            stream.reconfigure(errors="backslashreplace")


def _write_or_drop(file: Any, data: bytes) -> int:
    try:
        return type(file).write(file, data)
    except ConnectionError:
        return len(data)


def handlers() -> dict[int, Any]:
    return {number: signal.getsignal(number) for number in _SIGNALS}


def install(chosen: dict[int, Any]) -> None:
    if threading.current_thread() is threading.main_thread():  # no other may
        for number, handler in chosen.items():
            if handler is not None:  # None is a handler that Python did not set
                signal.signal(number, handler)


def _stop(number: int, _: object) -> None:
    _received.append(number)
    if not _is_deferring.is_set():
        raise Stopped(number)


def _forget_handlers() -> None:
    """Let a forked worker die of a signal without a word, as its pool expects."""
    install({number: signal.SIG_DFL for number, each in handlers().items() if each is _stop})


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_handlers)
