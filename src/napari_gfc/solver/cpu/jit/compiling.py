"""Turning a traced function into a C function, and calling it.

The C function takes two records of `arguments`. The first is the same for all threads that share
the loop, and the second has the integers that tell their shares apart. ctypes calls it, and
releases the GIL meanwhile.
"""

import ctypes
import functools
import itertools
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from napari_gfc.runtime.forks import NO_FORK
from napari_gfc.runtime.host import collector_paused
from napari_gfc.solver.cpu.jit import cache, checks, llvm
from napari_gfc.solver.cpu.jit.arguments import HEADER_WORDS, Kinds, flatten, stand_ins
from napari_gfc.solver.cpu.jit.lanes import BUILDER, DOUBLE, INDEX, LANES, SCOPES, Value, convert
from napari_gfc.solver.cpu.jit.memory import Memory

_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_char_p, ctypes.c_char_p)
_SYMBOL = "napari_gfc_loop"
_OUR_LOOPS = "napari_gfc.solver.cpu."


class CompileError(Exception):
    """A loop could not be traced, compiled or loaded. None of it has run."""


class _Variant(NamedTuple):
    """A loop's machine code for one set of argument types."""

    function: Callable[[bytes, bytes | None], float]
    address: int
    record: struct.Struct
    engine: Any


class Definition(NamedTuple):
    """What a loop is compiled from."""

    body: Callable[..., Any]
    choices: tuple[tuple[str, Any], ...]
    """The keyword arguments of `body`, which are fixed while tracing."""
    unrolled: bool
    """Whether LLVM unrolls its loops, which takes about twice as long to compile."""


class Loop:
    """Calls a function as machine code, which is made once for each set of argument types.

    It may have some `first` arguments already, which it keeps alive.
    """

    def __init__(self, definition: Definition, *first: Any) -> None:
        self._definition, self._first, self.name = definition, first, _name(definition)
        self._words: list[Any] = []
        self._kinds = flatten(first, self._words)
        self._variants: dict[tuple[Kinds, int], _Variant] = {}

    def __call__(self, *arguments: Any) -> float:
        variant, record = self.packed(arguments)
        return checks.checked(variant.function(record, None), self.name)

    def partial(self, *more: Any) -> "Loop":
        """``functools.partial``, for arguments that serve many calls: it reads them only once."""
        return Loop(self._definition, *self._first, *more)

    def packed(self, arguments: tuple[Any, ...], numbers: int = 0) -> tuple[_Variant, bytes]:
        """The code and first record of a call with `arguments`, and then `numbers` integers.

        The record holds only the addresses of arrays, so the caller must keep them alive.
        """
        key = flatten(arguments, words := self._words.copy()), numbers
        if (variant := self._variants.get(key)) is None:
            kinds = self._kinds + key[0]
            codes = "".join("d" if isinstance(w, float | np.floating) else "q" for w in words)
            variant = self._variants[key] = _variant(self._definition, kinds, codes, numbers)
        return variant, variant.record.pack(*words)


def call_at(address: Value, returns: Any, *words: Value) -> Value:
    """In a loop, call the C function at an address."""
    builder, kind = BUILDER.get(), ir.FunctionType(returns, [INDEX] * len(words))
    function = builder.inttoptr(address.code, kind.as_pointer())
    return Value(builder.call(function, [word.code for word in words]))


def _name(definition: Definition) -> str:
    return f"{definition.body.__module__}.{definition.body.__qualname__}".removeprefix(_OUR_LOOPS)


@functools.cache
def _variant(definition: Definition, kinds: Kinds, codes: str, numbers: int) -> _Variant:
    try:
        with NO_FORK:  # Also, a thread that needs the same loop waits, and then finds it made.
            address, engine = _loaded(definition, kinds, numbers)
    except Exception as error:
        reason = f"{type(error).__name__}: {error}"
        raise CompileError(f"{_name(definition)} could not be compiled ({reason})") from error
    return _Variant(_C_FUNCTION(address), address, struct.Struct(codes), engine)


@functools.cache
def _loaded(definition: Definition, kinds: Kinds, numbers: int) -> tuple[int, Any]:
    build, body = functools.partial(_compiled, definition, kinds, numbers), definition.body
    # The cache knows only our own source, and nothing of what a nested function captures.
    if not (body.__module__.startswith(_OUR_LOOPS) and body.__qualname__.isidentifier()):
        return llvm.load(build(), _SYMBOL)
    key = definition[1:], kinds, numbers, llvm.TARGET, LANES, HEADER_WORDS, checks.ENABLED
    return llvm.load(cache.cached(_name(definition), key, build), _SYMBOL)


@collector_paused()
def _compiled(definition: Definition, kinds: Kinds, numbers: int) -> bytes:
    """Trace a loop, and give its object file."""
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(DOUBLE, [INDEX.as_pointer()] * 2), _SYMBOL)
    tokens = BUILDER.set(ir.IRBuilder(function.append_basic_block())), SCOPES.set((object(),))
    try:
        common, own = (Memory(record, INDEX) for record in function.args)
        arguments = stand_ins(kinds, (common[i] for i in itertools.count()))
        integers = (own[i] for i in range(numbers))
        result = definition.body(*arguments, *integers, **dict(definition.choices))
        BUILDER.get().ret(convert(0 if result is None else result, DOUBLE))
    finally:
        BUILDER.reset(tokens[0])
        SCOPES.reset(tokens[1])
    if checks.ENABLED:  # Their many branches would double the time to compile.
        return llvm.object_file(str(module), unroll=False, level=1)
    return llvm.object_file(str(module), unroll=definition.unrolled, level=3)
