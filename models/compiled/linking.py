"""A shorter first compile: each kernel is optimised only as a part of the kernel that Python calls.

By default, numba optimises a function and generates its machine code, and then does both again inside each
direct and indirect caller. Here a kernel that another kernel calls stays as plain LLVM IR until it is linked.
This relies on numba's internals, so it is done only on the numba release on which it has been tested. Other
releases compile as usual.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba.core import compiler
from numba.core.types import unliteral

_TRIED_ON = (0, 68)  # the numba release on which this has been tested


class _NoEngine:
    """A code generator for a library that never gets machine code of its own."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, name: str, environment: Any) -> None:
        pass


class _LinkOnly(compiler.Compiler):
    """A numba compiler pipeline that stops at unoptimised LLVM IR."""

    def __init__(self, typing: Any, target: Any, _: Any, *rest: Any) -> None:
        library = target.codegen().create_library("kernel")
        library._codegen = _NoEngine(library._codegen)
        library._optimize_functions = lambda module: setattr(
            module, "data_layout", library._codegen._data_layout
        )
        library._optimize_final_module = lambda: None
        library.get_pointer_to_function = lambda name: 0
        library._finalize_final_module = lambda: setattr(library, "_finalized", True)
        super().__init__(typing, target, library, *rest)


def link_unoptimised(compiled: Any, function: Callable[..., Any], options: dict[str, Any]) -> None:
    """Make other kernels call an unoptimised twin of `compiled`. Python still calls `compiled` itself."""
    if numba.version_info.short == _TRIED_ON and hasattr(compiled, "_type"):
        options = {**options, "pipeline_class": _LinkOnly, "no_cpython_wrapper": True}
        twin: Any = numba.njit(**options)(function)
        template = twin.get_call_template  # By default it compiles again for each constant that is passed.
        twin.get_call_template = lambda arguments, keys: template(tuple(map(unliteral, arguments)), keys)
        compiled.__class__ = type(
            "Kernel", (type(compiled),), {"twin": twin, "_numba_type_": twin._numba_type_}
        )
