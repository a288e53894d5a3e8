"""Compiling a loop by running it once on stand-ins for its arguments, which write its code.

Python's own ``for``, ``if`` and calls happen while tracing, so they unroll, choose and inline
at no cost. `count` and `when` are those that happen when the loop runs. numba cannot vectorise
a butterfly or a stencil's border by itself, and takes seconds over their helper functions;
here it only passes the arguments, releases the GIL and keeps the code on disk.
"""

import contextlib
import dis
import functools
import inspect
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType
from typing import Any

import numba
from numba import extending, types
from numba.core import cgutils

from napari_gfc.solver.cpu.lanes import BUILDER, DOUBLE, INDEX, LANES, SCOPES, Value, convert
from napari_gfc.solver.cpu.memory import Memory

Loop = Callable[..., float]

_BODIES: dict[str, Callable[..., Any]] = {}

_intrinsic: Any = extending.intrinsic  # Its own types take the typing context for an argument.


def traced(body: Callable[..., Any]) -> Callable[..., Loop]:
    """Make ``body(*arguments, **choices)`` callable as ``body(**choices)(*arguments)``.

    Arguments are C-contiguous arrays, numbers, `None` and tuples of those. Each set of choices
    and of argument types is compiled once. The loop returns a number, or else 0.
    """

    @functools.cache
    def specialised(**choices: Any) -> Loop:
        name = "-".join([body.__name__, *map(str, choices.values())])
        key = f"{body.__module__}.{name} {LANES} {_checksum(Path(inspect.getfile(body)))}"
        _BODIES[key] = functools.partial(body, **choices)

        def loop(*arguments: Any) -> float:
            return _trace(key, arguments)

        loop.__qualname__ = f"{body.__module__}.{name}"  # It names the files of the cache.
        jit: Any = functools.partial(numba.njit, loop, nogil=True, no_cfunc_wrapper=True)
        try:
            return jit(cache=True)
        except RuntimeError:  # Neither the install nor the user's cache folder can be written.
            return jit()

    return specialised


def count(start: Any, stop: Any, step: Any = 1) -> Iterator[Value]:
    """A ``range`` with a positive step, of a loop that runs.

    Its body is traced once, so a value that one turn hands to the next needs a `Variable`.
    """
    frame: Any = sys._getframe()
    while frame.f_code.co_flags & inspect.CO_GENERATOR:  # Each caller's ``for`` is this loop too.
        frame = frame.f_back
        if carried := _carried_names(frame.f_code, frame.f_lasti):
            raise TypeError(
                f"{frame.f_code.co_name} carries {', '.join(carried)} from one turn of a traced "
                "loop to the next; keep it in a Variable"
            )
    bounds = (convert(each, INDEX) for each in (start, stop, step))
    with cgutils.for_range_slice(BUILDER.get(), *bounds) as (index, _), _scope():
        yield Value(index)


@contextlib.contextmanager
def when(condition: Value) -> Iterator[None]:
    """An ``if`` of a loop that runs."""
    with BUILDER.get().if_then(condition.code), _scope():
        yield


def either(condition: Value) -> Iterator[bool]:
    """Trace both branches of an ``if``: this gives `True` in one and `False` in the other."""
    with BUILDER.get().if_else(condition.code, likely=True) as branches:
        for branch, holds in zip(branches, (True, False), strict=True):
            with branch, _scope():
                yield holds


@contextlib.contextmanager
def _scope() -> Iterator[None]:
    outer = SCOPES.get()
    SCOPES.set((*outer, object()))
    yield
    SCOPES.set(outer)


@functools.cache
def _carried_names(code: CodeType, offset: int) -> list[str]:
    """The variables that the ``for`` loop at this offset first reads, and later assigns."""
    instructions = list(dis.get_instructions(code))
    loop = next(each for each in reversed(instructions) if each.offset <= offset)
    accesses: dict[str, list[str]] = {}
    for each in instructions if loop.opname == "FOR_ITER" else ():
        if loop.offset < each.offset < loop.argval:
            # One instruction may join two accesses, as STORE_FAST_LOAD_FAST does.
            kinds = re.findall(r"(LOAD|STORE|AND)_(?:FAST(?!_AND)|DEREF|CLEAR)", each.opname)
            names = each.argval if len(kinds) == 2 else [each.argval]
            for kind, name in zip(kinds, names, strict=False):
                accesses.setdefault(name, []).append(kind)
    return [name for name, kinds in accesses.items() if kinds[0] == "LOAD" and "STORE" in kinds]


@functools.cache
def _checksum(file: Path) -> int:
    """Of a file and all that it imports from here. numba would notice changes to this one alone."""
    source = file.read_text("utf-8") if file.exists() else ""
    imported = re.findall(r"^from napari_gfc\.solver\.cpu\.(\w+)", source, re.MULTILINE)
    others = [_checksum(Path(__file__).with_name(f"{name}.py")) for name in imported]
    return zlib.crc32(f"{source}{others}".encode())


@_intrinsic(prefer_literal=True)
def _trace(_: Any, key: Any, arguments: Any) -> Any:
    def write(context: Any, builder: Any, _: Any, values: Any) -> Any:
        builder.function.attributes.add("noinline")  # Or it is compiled again in its wrapper.
        token = BUILDER.set(builder)
        try:
            result = _BODIES[key.literal_value](*_stand_in(context, arguments, values[1]))
            return convert(0 if result is None else result, DOUBLE)
        finally:
            BUILDER.reset(token)

    return types.float64(key, arguments), write


def _stand_in(context: Any, kind: Any, code: Any) -> Any:
    builder = BUILDER.get()
    if isinstance(kind, types.Tuple | types.UniTuple):
        parts = zip(kind.types, cgutils.unpack_tuple(builder, code), strict=True)
        return tuple(_stand_in(context, *part) for part in parts)
    if isinstance(kind, types.Array):
        if kind.layout != "C":
            raise TypeError(f"a traced loop got {kind}; its arrays must be C-contiguous")
        array = context.make_array(kind)(context, builder, code)
        shape = tuple(map(Value, cgutils.unpack_tuple(builder, array.shape)))
        return Memory(array.data, context.get_data_type(kind.dtype), shape)
    return None if kind == types.none else Value(code)
