"""How the kernel is compiled, and kept on disk for the next process."""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding
from numba.core import event
from numba.extending import is_jitted

from .. import records

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    # All but "nnan" and "ninf", since infinities carry meaning here.
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "no_cfunc_wrapper": True,
}


def compiled(function: Function) -> Function:
    """Compile a function that makes no arrays, for other compiled functions to call.

    It then needs no reference counts, which would cost more than a jump does.
    """
    return _jit(function, no_cpython_wrapper=True, _nrt=False, forceinline=True)


def allocating(function: Function) -> Function:
    """Compile a function that makes or returns arrays, for other compiled functions to call."""
    return _jit(function, no_cpython_wrapper=True, _nrt=True)


def entry_point(function: Function) -> Function:
    """Compile the function that Python calls. It releases the GIL, and is cached on disk."""
    # numba sees a change only in the function's own file, and jobs on different CPUs can race for
    # one cache file. It names the file after the function, so a name of its own settles both.
    folder = Path(__file__).parent
    sources = b"".join(map(Path.read_bytes, [*sorted(folder.glob("*.py")), Path(records.__file__)]))
    machine = binding.get_host_cpu_name() + binding.get_host_cpu_features().flatten()
    function.__qualname__ += "_" + hashlib.sha256(sources + machine.encode()).hexdigest()[:16]
    try:
        return _jit(function, nogil=True, cache=True)
    except RuntimeError:  # neither the install nor the user's cache folder can be written
        return _jit(function, nogil=True)


def _jit(function: Function, **options: Any) -> Function:
    return cast(Function, numba.njit(**_OPTIONS, **options)(function))


def prepare(kernel: Any, arguments: tuple[Any, ...]) -> None:
    """Load the `entry_point` for these arguments from disk, or else compile it and say so."""
    if not is_jitted(kernel) or kernel.overloads:
        return
    # A cache that cannot be written, as on a full disk, leaves the kernel compiled all the same.
    with event.install_listener("numba:compile", _Notice(kernel)), suppress(OSError):
        kernel.compile(tuple(map(numba.typeof, arguments)))


class _Notice(event.Listener):
    """A listener that tells a terminal why the first fit or `loss` takes long."""

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] is self._kernel and sys.stderr and sys.stderr.isatty():
            future = (
                "Later runs reuse it."
                if self._kernel.stats.cache_path
                else "To reuse it in later runs, set NUMBA_CACHE_DIR to a folder you can write."
            )
            print(f"Compiling torch_pacbayes, which takes some seconds. {future}", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        return
