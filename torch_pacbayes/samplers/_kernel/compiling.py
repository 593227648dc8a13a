"""The numba decorators of the walk, and the cache that keeps its machine code on disk.

The *walk* is the sampler's compiled inner loop. Once compiled, only its `entry_point` can be called
from Python. Its machine code takes in all the functions that it calls, so one cache entry spares a
later process the whole compile, which takes some seconds.
"""

import hashlib
import pickle
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
from llvmlite import binding
from numba.core import caching, serialize
from numba.extending import is_jitted

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _jit(**options: Any) -> Callable[[_Function], _Function]:
    """Return `numba.njit` as a decorator with these `options`, and those of the whole kernel.

    A division by zero gives an infinity or NaN, as in NumPy. Arithmetic may be reordered, so that
    loops vectorize. The fast-math flags "nnan" and "ninf" stay off, since infinities carry meaning.
    """
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True}
    decorator: Any = numba.njit(fastmath={"reassoc", "contract", "arcp", "nsz"}, **options)
    return decorator


compiled = _jit(no_cpython_wrapper=True, _nrt=False, forceinline=True)
"""Compiles a function that makes no arrays, and inlines it in the compiled functions that call it.

Such a function needs no reference counts (`_nrt`), which would cost more than a jump does.
"""

compiled_once = _jit(no_cpython_wrapper=True, _nrt=False)
"""Compiles a long function that makes no arrays, without copying it into each of its callers."""

allocating = _jit(no_cpython_wrapper=True, _nrt=True)
"""Compiles a function that makes or returns arrays, for other compiled functions to call."""


def entry_point(function: _Function) -> _Function:
    """Decorate the function that Python calls, so that it releases the GIL and is cached on disk.

    numba's cache has two faults here. It notices a change only in the function's own source file,
    and jobs on different CPUs can race for one cache file. numba names the cache file after the
    function, so both are mended by adding to that name a hash of this folder's sources and of the
    CPU.
    """
    folder = Path(__file__).parent
    sources = b"".join(map(Path.read_bytes, sorted(folder.glob("*.py"))))
    machine = binding.get_host_cpu_name() + binding.get_host_cpu_features().flatten()
    function.__qualname__ += "_" + hashlib.sha256(sources + machine.encode()).hexdigest()[:16]
    kernel: Any = _jit(nogil=True)(function)
    with suppress(RuntimeError):  # neither the install nor the user's cache folder can be written
        kernel._cache = _Cache(function)  # as `cache=True` does with numba's own class
    return kernel


def prepare(kernel: Any, arguments: tuple[Any, ...]) -> None:
    """Load an `entry_point` for the types of `arguments` from disk, or else compile it and say so.

    Nothing is done if the kernel is ready already, or if NUMBA_DISABLE_JIT is set.
    """
    if not is_jitted(kernel) or kernel.overloads:
        return
    if not kernel.stats.cache_path:  # a cache would announce the compile itself
        _announce("To reuse it in later runs, set NUMBA_CACHE_DIR to a folder you can write.")
    kernel.compile(tuple(map(numba.typeof, arguments)))


def _announce(outlook: str) -> None:
    """Tell a terminal why this fit is slow to start, with the `outlook` for later runs."""
    if sys.stderr and sys.stderr.isatty():
        print(f"Compiling torch_pacbayes, which takes some seconds. {outlook}", file=sys.stderr)


class _CheckedCode(caching.CompileResultCacheImpl):
    """Stores machine code with zlib's checksum, since damaged code would crash or miscalculate."""

    def reduce(self, result: Any) -> bytes:
        """Return a compiled function as compressed bytes, for the cache to write."""
        return zlib.compress(serialize.dumps(super().reduce(result)))

    def rebuild(self, context: Any, stored: bytes) -> Any:
        """Return the compiled function that `reduce` stored. Damaged bytes raise an error."""
        return super().rebuild(context, pickle.loads(zlib.decompress(stored)))


class _Cache(caching.FunctionCache):
    """A cache whose faults cost a compile and never the fit. numba's own raises them every time."""

    _impl_class = _CheckedCode

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the cached code. If it is missing or damaged return None, so numba compiles it."""
        try:
            code = super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise almost any type
            code = None
            with suppress(OSError):
                self.flush()  # empties the index, so that new code takes the damaged code's place
        if code is None:
            _announce("Later runs reuse it.")
        return code

    def save_overload(self, signature: Any, result: Any) -> None:
        """Write newly compiled code to the cache, if the disk allows it."""
        with suppress(Exception):  # a full disk, or a damaged index that could not be replaced
            super().save_overload(signature, result)
