"""The decorator that compiles hot functions with numba, and the array types that those functions share.

A kernel is a function that is compiled in this way. A record is one element of a numpy structured array.
"""

import contextlib
import gc
import hashlib
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba.extending import is_jitted
from numpy.typing import NDArray

from .linking import link_unoptimised

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
States: TypeAlias = NDArray[np.int8]
# A structured array, and one record of it. Kernels read a record's fields as attributes.
Records: TypeAlias = Any
Record: TypeAlias = Any

F = TypeVar("F", bound=Callable[..., Any])

_RELATIVE_IMPORT = re.compile(r"^from (\.[\w.]*) import (\([^)]*|.*)", re.MULTILINE)


def record_type(**fields: Any) -> np.dtype[Any]:
    """Return a structured dtype with a field for each `name=type` or `name=(type, shape)`."""
    return np.dtype(list(fields.items()), align=True)


def kernel(function: F) -> F:
    """Compile a function on first use, and keep the machine code on disk.

    Kernels run without numba's memory manager: they cannot allocate, which the compiler enforces,
    and passing arrays between them costs no reference counting.
    """
    return compile_function(function, callable_from_c=False)


def compile_function(function: F, callable_from_c: bool) -> F:
    """Compile a function as `kernel` describes. With `callable_from_c`, it can also be called by address."""
    options: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": not callable_from_c}
    try:
        compiled: Any = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # There is no writable folder for the cache.
        _warn_of_no_cache()
        return cast(F, numba.njit(**options)(function))
    link_unoptimised(compiled, function, options)
    # numba drops a cached kernel when the kernel's own file changes, but not when the file of a kernel that
    # it calls changes. The stamp covers those files too.
    index = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    if index is not None:
        index._source_stamp = _stamp(function.__module__)
        index._load_index = _unless_damaged(index._load_index, dict)
        index._load_data = _unless_damaged(index._load_data, lambda: None)
    return cast(F, compiled)


def _unless_damaged(load: Callable[..., Any], nothing: Callable[[], Any]) -> Callable[..., Any]:
    """Wrap a loader so that an unreadable cache file counts as missing. The kernel is then compiled again."""

    def careful(*arguments: Any) -> Any:
        try:
            return load(*arguments)
        except Exception:  # Unpickling a damaged file can raise almost any exception.
            return nothing()

    return careful


@cache
def _warn_of_no_cache() -> None:
    warnings.warn(
        "multipack cannot write its cache of compiled code, so each start compiles for about a minute; set "
        "the environment variable NUMBA_CACHE_DIR to a writable folder",
        RuntimeWarning,
        stacklevel=1,
    )


@contextlib.contextmanager
def quick_compiling() -> Iterator[None]:
    """Pause the garbage collector, which would spend a tenth of the time on the compiler's many objects."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def is_cached(function: Callable[..., Any]) -> bool:
    """Return whether a kernel's machine code is on disk, or the kernel has no cache at all."""
    index = getattr(getattr(function, "_cache", None), "_cache_file", None)
    return index is None or bool(index._load_index())


@cache
def _stamp(module_name: str) -> bytes:
    """Return a digest of a module's source, and of every module that it imports a kernel or a number from."""
    module = sys.modules[module_name]
    source = Path(module.__file__ or "").read_bytes()
    used = {value.__module__ for value in vars(module).values() if is_jitted(value)}
    for origin, names in _RELATIVE_IMPORT.findall(source.decode()):
        if any(isinstance(vars(module).get(name), int | float | tuple) for name in re.findall(r"\w+", names)):
            used.add(resolve_name(origin, module.__package__))
    digest = hashlib.sha256(source)
    for name in sorted(used - {module_name}):
        digest.update(_stamp(name))
    return digest.digest()
