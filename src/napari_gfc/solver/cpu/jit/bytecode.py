"""Finding a Python variable that one iteration of a traced loop hands to the next.

The loop's body is traced once, so the machine code would see the variable's first value in every
iteration. This reads CPython's bytecode, which changes between versions, so it runs only where
`checks.ENABLED`. No user's result depends on it.
"""

import dis
import functools
import inspect
import re
from types import CodeType
from typing import Any


def refuse_carried_names(frame: Any) -> None:
    """Raise if a ``for`` over the generator that has this frame carries a variable."""
    while frame.f_code.co_flags & inspect.CO_GENERATOR:  # Each caller's ``for`` is this loop too.
        frame = frame.f_back
        if carried := _carried_names(frame.f_code, frame.f_lasti):
            raise TypeError(
                f"{frame.f_code.co_name} carries {', '.join(carried)} from one iteration of a "
                "traced loop to the next; keep it in a Variable"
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
