"""Errors that a compiled loop raises.

Machine code cannot raise, so the loop returns at once with an error code: a float that no sum
will hit by chance. Its caller raises the exception.
"""

import os
from typing import Any

from llvmlite import ir

ENABLED = os.environ.get("NAPARI_GFC_CHECK_LOOPS", "0") not in ("", "0")
"""Whether loops check every index, and the tracer their bytecode. The tests switch this on."""

BAD_INDEX, ZERO_DIVISOR = -1.7031415926535897e308, -1.7027182818284590e308

_ERRORS = {
    BAD_INDEX: (IndexError, "read or wrote outside an array"),
    ZERO_DIVISOR: (ZeroDivisionError, "divided an integer by zero"),
}
ERROR_CODES = tuple(_ERRORS)


def fail_if(builder: Any, condition: Any, error_code: float) -> None:
    """Write code that ends the loop with an error if `condition` holds."""
    failed, passed = builder.append_basic_block(), builder.append_basic_block()
    builder.cbranch(condition, failed, passed)
    builder.position_at_end(failed)
    builder.ret(ir.DoubleType()(error_code))
    builder.position_at_end(passed)


def checked(result: float, name: str) -> float:
    """What the loop of this name returned, unless that is an error code."""
    if result in _ERRORS:
        error, what = _ERRORS[result]
        raise error(f"the compiled loop {name} {what}")
    return result
