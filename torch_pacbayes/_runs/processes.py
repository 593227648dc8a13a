"""End all of a job's processes, with one line, when one of them is lost."""

import os
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from subprocess import Popen

from torch.distributed import DistError

from .command import report

_LOST = "Another process of this job has ended, perhaps killed for lack of memory."
_GRACE_SECONDS = 5.0
_GLOO_LOST_A_PEER = re.compile(r"gloo.*(peer|Broken pipe|Connection (closed|reset))", re.DOTALL)


@contextmanager
def noticing_lost_processes() -> Iterator[None]:
    """Raise `ConnectionError` in place of what torch raises when a peer has gone."""
    try:
        yield
    except RuntimeError as error:
        if _GLOO_LOST_A_PEER.search(str(error)):
            raise ConnectionError(_LOST) from error
        if isinstance(error, DistError):
            cause = str(error).partition("\n")[0]
            raise ConnectionError(
                f"The processes of this job have lost touch ({cause})."
            ) from error
        raise


@contextmanager
def watching(children: list[Popen[bytes]], advice: Callable[[], str]) -> Iterator[None]:
    """Kill the `children` if the block fails, and end this process if one of them does."""
    has_left = threading.Event()

    def kill_all() -> None:
        for child in children:
            child.kill()
            child.wait()

    def watch(child: Popen[bytes]) -> None:
        # Mostly the block notices by itself. On GPUs, or before all have met, it would wait on.
        if child.wait() and not has_left.wait(_GRACE_SECONDS):
            report(ConnectionError(f"{_LOST} {advice()}"))
            kill_all()
            os._exit(2)

    for child in children:
        threading.Thread(target=watch, args=(child,), daemon=True).start()
    try:
        yield
    except BaseException:
        kill_all()
        raise
    finally:
        has_left.set()
