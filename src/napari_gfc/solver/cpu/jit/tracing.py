"""Compiling a loop by running it once on stand-ins for its arguments, which write its code.

Python's own ``for``, ``if`` and calls happen while tracing, so they unroll, choose and inline
at no cost. `count` and `when` are those that happen when the loop runs. numba cannot vectorise
a butterfly or a stencil's border by itself, and takes seconds over their helper functions.
`compiling` makes the machine code.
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

from numba.core import cgutils

from napari_gfc.solver.cpu.jit.compiling import Definition, Loop
from napari_gfc.solver.cpu.jit.lanes import BUILDER, INDEX, LANES, SCOPES, Value, convert


def traced(body: Callable[..., Any], *, unrolled: bool = False) -> Callable[..., Loop]:
    """Make ``body(*arguments, **choices)`` callable as ``body(**choices)(*arguments)``.

    Arguments are C-contiguous arrays, numbers, `None` and tuples of those. Each set of choices
    and of argument types is compiled once. The loop returns a number, or else 0.
    """

    @functools.cache
    def specialised(**choices: Any) -> Loop:
        name = "-".join([f"{body.__module__}.{body.__name__}", *map(str, choices.values())])
        version = f"{LANES} {_checksum(Path(inspect.getfile(body)))}"
        name = name.removeprefix("napari_gfc.solver.cpu.")
        return Loop(Definition(functools.partial(body, **choices), name, version, unrolled))

    return specialised


traced_and_unrolled = functools.partial(traced, unrolled=True)


def count(start: Any, stop: Any, step: Any = 1) -> Iterator[Value]:
    """A ``range`` with a positive step, of a loop that runs.

    Its body is traced once, so a value that one turn hands to the next needs a `Variable`.
    """
    _refuse_carried_names(sys._getframe())
    bounds = (convert(each, INDEX) for each in (start, stop, step))
    with cgutils.for_range_slice(BUILDER.get(), *bounds) as (index, _), _scope():
        yield Value(index)


def as_long_as(condition: Callable[[], Value]) -> Iterator[None]:
    """A ``while`` of a loop that runs; see `count`."""
    _refuse_carried_names(sys._getframe())
    builder = BUILDER.get()
    test, body, end = (builder.append_basic_block() for _ in range(3))
    builder.branch(test)
    builder.position_at_end(test)
    builder.cbranch(condition().code, body, end)
    builder.position_at_end(body)
    with _scope():
        yield
    builder.branch(test)
    builder.position_at_end(end)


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


def _refuse_carried_names(frame: Any) -> None:
    while frame.f_code.co_flags & inspect.CO_GENERATOR:  # Each caller's ``for`` is this loop too.
        frame = frame.f_back
        if carried := _carried_names(frame.f_code, frame.f_lasti):
            raise TypeError(
                f"{frame.f_code.co_name} carries {', '.join(carried)} from one turn of a traced "
                "loop to the next; keep it in a Variable"
            )


@functools.lru_cache(16)
def _instructions(code: CodeType) -> list[dis.Instruction]:
    return list(dis.get_instructions(code))


@functools.cache
def _carried_names(code: CodeType, offset: int) -> list[str]:
    """The variables that the ``for`` loop at this offset first reads, and later assigns."""
    instructions = _instructions(code)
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
    imported = re.findall(r"^from napari_gfc\.solver\.cpu\.([\w.]+)", source, re.MULTILINE)
    folder = Path(__file__).parents[1]
    others = [_checksum(folder / f"{name.replace('.', '/')}.py") for name in imported]
    return zlib.crc32(f"{source}{others}".encode())
