"""Compiling a loop by running it once on stand-ins for its arguments, which write its code.

Python's own ``for``, ``if`` and calls happen while tracing, so they unroll, choose and inline
at no cost. `count` and `when` are those that happen when the loop runs. Loops are vectorised by
hand, with `lanes`, since no compiler does that for a butterfly or for a stencil's border.
`compiling` makes the machine code.
"""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any

from napari_gfc.solver.cpu.jit import checks
from napari_gfc.solver.cpu.jit.bytecode import refuse_carried_names
from napari_gfc.solver.cpu.jit.compiling import Definition, Loop
from napari_gfc.solver.cpu.jit.lanes import BUILDER, INDEX, SCOPES, Value, as_index


def traced(body: Callable[..., Any], *, unrolled: bool = False) -> Callable[..., Loop]:
    """Make ``body(*arguments, **choices)`` callable as ``body(**choices)(*arguments)``.

    Arguments are C-contiguous arrays, numbers, `None` and tuples of those. Each set of choices
    and of argument types is compiled once. The loop returns a number, or else 0.
    """

    @functools.cache
    def specialised(**choices: Any) -> Loop:
        return Loop(Definition(body, tuple(sorted(choices.items())), unrolled))

    return specialised


traced_and_unrolled = functools.partial(traced, unrolled=True)


def count(start: Any, stop: Any, step: Any = 1) -> Iterator[Value]:
    """A ``range`` with a positive step, of a loop that runs.

    Its body is traced once, so a value that one iteration hands to the next needs a `Variable`.
    """
    if checks.ENABLED:
        refuse_carried_names(sys._getframe())
    if not isinstance(step, Value) and step <= 0:
        raise ValueError(f"a traced loop has the step {step}; it must be positive")
    builder, (start, stop, step) = BUILDER.get(), map(as_index, (start, stop, step))
    before, (test, body, end) = builder.block, (builder.append_basic_block() for _ in range(3))
    builder.branch(test)
    builder.position_at_end(test)
    index = builder.phi(INDEX)
    index.add_incoming(start, before)
    builder.cbranch(builder.icmp_signed("<", index, stop), body, end)
    builder.position_at_end(body)
    with _scope():
        yield Value(index)
    index.add_incoming(builder.add(index, step), builder.block)
    builder.branch(test)
    builder.position_at_end(end)


def as_long_as(condition: Callable[[], Value]) -> Iterator[None]:
    """A ``while`` of a loop that runs; see `count`."""
    if checks.ENABLED:
        refuse_carried_names(sys._getframe())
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
