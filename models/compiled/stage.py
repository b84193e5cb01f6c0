"""Loop stages, and programs that run a list of them without returning to Python.

A loop stage is a kernel whose arguments are all bundles. It reads some of the bundles and writes to others,
and returns nothing to its caller. A function that only calls loop stages therefore makes the same calls every
time. A `Program` records those calls once, and then repeats them from compiled code:

    def period():
        readings = validate(raw)         # each returns the bundle that its stage fills
        model = estimate(readings)

    period()                             # runs once, a stage at a time
    Program(period).run(1000)            # runs the same machine code a thousand times

A step that needs Python, such as an external solver, joins the list through `in_python`. In this file,
"stage" always means a loop stage.
"""

from collections.abc import Callable
from contextvars import ContextVar
from functools import cached_property, partial, update_wrapper, wraps
from typing import Any, Generic, NamedTuple, ParamSpec

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, is_jitted

from .kernel import Ints, compile_function, kernel, quick_compiling

P = ParamSpec("P")

_MOST_ARGUMENTS = 10
# The columns of a program's table, which has a row for each call. A call into Python has the address 0.
_ADDRESS, _HAS_SEQUEL, _COUNT, _ARGUMENTS = range(4)
_ROW, _ROUNDS_LEFT = range(2)  # the fields of a program's position
_FINISHED = -1


class Call(NamedTuple):
    """One recorded call. `sequel` is a Python function that is called if the stage returns True.

    A call with no stage always calls `sequel`.
    """

    stage: "Stage[...] | None"
    arguments: tuple[Any, ...]
    sequel: Callable[[], object] | None

    @property
    def signature(self) -> tuple[Any, ...]:
        return tuple(bundle._numba_type_ for bundle in self.arguments)


_recording: ContextVar[list[Call] | None] = ContextVar("recording", default=None)


class Stage(Generic[P]):
    """A kernel that takes bundles, and that a `Program` can record. It returns None or a bool."""

    def __init__(self, function: Callable[P, bool | None]) -> None:
        update_wrapper(self, function)
        self.compiled: Any = compile_function(function, callable_from_c=True)

    def __call__(self, *arguments: P.args, **_: P.kwargs) -> None:
        self._call(arguments, None)

    def then(self, sequel: Callable[[], object] | None) -> Callable[P, None]:
        """Return a version of this stage that calls `sequel` in Python whenever the stage returns True."""
        return lambda *arguments, **_: self._call(arguments, sequel)

    def _call(self, arguments: tuple[Any, ...], sequel: Callable[[], object] | None) -> None:
        calls = _recording.get()
        if calls is None:
            if self.compiled(*arguments) and sequel:
                sequel()
        elif is_jitted(self.compiled):
            calls.append(Call(self, arguments, sequel))
        else:  # NUMBA_DISABLE_JIT is set
            calls.append(Call(None, (), partial(self._call, arguments, sequel)))


stage = Stage


def in_python(function: Callable[P, object]) -> Callable[P, None]:
    """Wrap a Python function so that a `Program` records its calls, as it records the calls of a stage."""

    @wraps(function)
    def call(*arguments: P.args, **keys: P.kwargs) -> None:
        calls = _recording.get()
        if calls is None:
            function(*arguments, **keys)
        else:
            calls.append(Call(None, (), partial(function, *arguments, **keys)))

    return call


class Program:
    """The recorded list of the stages that a function calls.

    The function is called once to make the recording, and no stage runs during that call.
    """

    def __init__(self, function: Callable[[], object]) -> None:
        self.calls: list[Call] = []
        token = _recording.set(self.calls)
        try:
            function()
        finally:
            _recording.reset(token)
        self._place: Ints = np.zeros(2, np.int64)

    def run(self, rounds: int = 1) -> None:
        """Make all the calls in order, `rounds` times. An exception in a call into Python ends the run."""
        table, place = self._table, self._place
        row = _run(table, place, rounds)
        while row != _FINISHED:
            sequel: Any = self.calls[row].sequel
            sequel()
            row = _run(table, place, 0)

    @cached_property
    def _table(self) -> Ints:
        table = np.zeros((len(self.calls), _ARGUMENTS + _MOST_ARGUMENTS), np.int64)
        with quick_compiling():
            for row, call in zip(table, self.calls, strict=True):
                if call.stage:
                    call.stage.compiled.compile(call.signature)
                    code: Any = types.CompileResultWAP(call.stage.compiled.overloads[call.signature])
                    row[:_ARGUMENTS] = code.__wrapper_address__(), bool(call.sequel), len(call.arguments)
                    row[_ARGUMENTS:][: len(call.arguments)] = [bundle.address for bundle in call.arguments]
        return table


@kernel
def _run(table: Ints, place: Ints, rounds: int) -> int:
    """Start `rounds` rounds, or continue from `place` if `rounds` is 0.

    Returns the number of a row that needs a call into Python, or `_FINISHED`.
    """
    if rounds:
        place[_ROW], place[_ROUNDS_LEFT] = 0, rounds
    while place[_ROUNDS_LEFT] > 0:
        for row in range(place[_ROW], len(table)):
            if table[row, _ADDRESS] == 0 or (_call_row(table[row]) and table[row, _HAS_SEQUEL]):  # type: ignore
                place[_ROW] = row + 1
                return row
        place[_ROW] = 0
        place[_ROUNDS_LEFT] -= 1
    return _FINISHED


@intrinsic
def _call_row(_: Any, row_type: Any) -> Any:
    """Call a stage by its address, as C would. The result means nothing if the stage returns None."""

    def write_code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = context.make_array(row_type)(context, builder, arguments[0]).data
        byte = ir.IntType(8)
        word = [
            builder.load(builder.gep(words, [ir.IntType(64)(n)])) for n in range(_ARGUMENTS + _MOST_ARGUMENTS)
        ]
        pointers = [builder.inttoptr(each, byte.as_pointer()) for each in word[_ARGUMENTS:]]
        after = builder.append_basic_block()
        before, choice = builder.block, builder.switch(word[_COUNT], after)
        results = [(byte(0), before)]
        for count in range(1, _MOST_ARGUMENTS + 1):
            builder.position_at_end(builder.append_basic_block())
            choice.add_case(count, builder.block)
            kind = ir.FunctionType(byte, [byte.as_pointer()] * count).as_pointer()
            results.append(
                (builder.call(builder.inttoptr(word[_ADDRESS], kind), pointers[:count]), builder.block)
            )
            builder.branch(after)
        builder.position_at_end(after)
        result = builder.phi(byte)
        for value, block in results:
            result.add_incoming(value, block)
        return builder.trunc(result, ir.IntType(1))

    return types.boolean(row_type), write_code
