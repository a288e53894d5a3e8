"""``exp(−x)`` in lanes of float32 or float64, for weights that fade.

It is the 64th power of ``exp(−x / 64)``, whose series converges quickly.
"""

import math
from typing import Any

from napari_gfc.solver.cpu.jit.lanes import DOUBLE, Value, smaller

_MAX_EXPONENT = 32  # Beyond it a weight is nothing, and denormal numbers would be slow.
_SQUARINGS = 6
_TERMS_32, _TERMS_64 = 8, 15  # Of the series, to reach the rounding of each dtype.


def decay(x: Value) -> Value:
    """``exp(−min(x, 32))`` for ``x ≥ 0``, to some 64 roundings."""
    small = smaller(x, _MAX_EXPONENT) * -(0.5**_SQUARINGS)
    result: Any = 0
    for n in reversed(range(_TERMS_64 if x.element == DOUBLE else _TERMS_32)):
        result = result * small + 1 / math.factorial(n)
    for _ in range(_SQUARINGS):
        result = result * result
    return result
