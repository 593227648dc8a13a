"""How the kernel is compiled, and kept on disk for the next process."""

import hashlib
import pickle
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding
from numba.core import caching, event, serialize
from numba.extending import is_jitted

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


def compiled_once(function: Function) -> Function:
    """Compile a long function as `compiled` does, but do not copy it into each of its callers."""
    return _jit(function, no_cpython_wrapper=True, _nrt=False)


def allocating(function: Function) -> Function:
    """Compile a function that makes or returns arrays, for other compiled functions to call."""
    return _jit(function, no_cpython_wrapper=True, _nrt=True)


def entry_point(function: Function) -> Function:
    """Compile the function that Python calls. It releases the GIL, and is cached on disk."""
    # numba sees a change only in the function's own file, and jobs on different CPUs can race for
    # one cache file. It names the file after the function, so a name of its own settles both.
    folder = Path(__file__).parent
    sources = b"".join(map(Path.read_bytes, sorted(folder.glob("*.py"))))
    machine = binding.get_host_cpu_name() + binding.get_host_cpu_features().flatten()
    function.__qualname__ += "_" + hashlib.sha256(sources + machine.encode()).hexdigest()[:16]
    kernel: Any = _jit(function, nogil=True)
    with suppress(RuntimeError):  # neither the install nor the user's cache folder can be written
        kernel._cache = _Cache(function)  # as `cache=True` does with numba's own class
    return cast(Function, kernel)


def _jit(function: Function, **options: Any) -> Function:
    return cast(Function, numba.njit(**_OPTIONS, **options)(function))


def prepare(kernel: Any, arguments: tuple[Any, ...]) -> None:
    """Load the `entry_point` for these arguments from disk, or else compile it and say so."""
    if not is_jitted(kernel) or kernel.overloads:
        return
    with event.install_listener("numba:compile", _Notice(kernel)):
        kernel.compile(tuple(map(numba.typeof, arguments)))


class _CheckedCode(caching.CompileResultCacheImpl):
    """Stores machine code with zlib's checksum, since damaged code would crash or miscalculate."""

    def reduce(self, result: Any) -> bytes:
        return zlib.compress(serialize.dumps(super().reduce(result)))

    def rebuild(self, context: Any, stored: bytes) -> Any:
        return super().rebuild(context, pickle.loads(zlib.decompress(stored)))


class _Cache(caching.FunctionCache):
    """A cache whose faults cost a compile and never the fit. numba's own raises them every time."""

    _impl_class = _CheckedCode

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # unpickling a damaged file can raise almost any type
            return super().load_overload(signature, context)
        with suppress(OSError):
            self.flush()  # empties the index, so that the new code takes the damaged one's place
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):  # a full disk, or a damaged index that could not be replaced
            super().save_overload(signature, result)


class _Notice(event.Listener):
    """A listener that tells a terminal why the first fit takes long."""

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
