"""The gains of gradient domain merging in one pass, with a logarithm and an exponential in lanes.

A float32 is ``m · 2^e``, with ``m`` between √½ and √2. Then ``ln m = 2 artanh z`` for
``z = (m − 1) / (m + 1)``, whose series converges quickly since ``|z| < 0.172``. Conversely
``2^y = 2^n · exp((y − n) ln 2)`` for the nearest whole ``n``. Both are exact to rounding.
"""

import math

import numpy as np
import torch
from torch import Tensor

from napari_gfc.runtime.host import aligned, viewed
from napari_gfc.solver.cpu.jit.lanes import (
    INT32,
    LANES,
    SINGLE,
    Value,
    built_in,
    larger,
    smaller,
    where,
)
from napari_gfc.solver.cpu.jit.memory import Memory
from napari_gfc.solver.cpu.jit.team import share_out
from napari_gfc.solver.cpu.jit.tracing import traced
from napari_gfc.solver.cpu.rows import across

_TINY = float(np.finfo(np.float32).tiny)
_EXPONENT, _BIAS = 2**23, 127  # The exponent's unit among a float32's bits, and its offset.
_ROOT_HALF = int(np.float32(0.5**0.5).view(np.int32))


def merge_gains(squares: Tensor, edges: Tensor, alpha: float, ndim: int) -> Tensor:
    """See `stylising.merging.merge_gains`."""
    if {squares.dtype, edges.dtype} != {torch.float32} or edges.shape[1:] != squares.shape[1:]:
        return NotImplemented
    out, strengths = aligned(squares.shape, np.float32), viewed(edges).ravel()
    for source, target in zip(
        *(a.reshape(-1, strengths.size) for a in (viewed(squares), out)), strict=True
    ):
        arrays = source, strengths, target
        share_out(_gains(), math.ceil(source.size / LANES), source.size, *arrays, float(alpha))
    return torch.from_numpy(out)


@traced
def _gains(
    squares: Memory, edges: Memory, out: Memory, alpha: Value, start: Value, stop: Value
) -> None:
    for window in across(out.shape[0], start * LANES, stop * LANES):
        strength = window.read(edges)
        logs = _log2(larger(strength, _TINY)) - _log2(larger(window.read(squares), _TINY)) * 0.5
        window.write(out, where(strength > 0, _exp2(logs * alpha), 0))


def _log2(x: Value) -> Value:
    biased = (x.bits(INT32) + (_BIAS * _EXPONENT - _ROOT_HALF)) // _EXPONENT
    mantissa = (x.bits(INT32) - (biased - _BIAS) * _EXPONENT).bits(SINGLE)
    z = (mantissa - 1) / (mantissa + 1)
    series = _polynomial(z * z, [2 / math.log(2) / n for n in (1, 3, 5, 7, 9)])
    return (biased - _BIAS).to(SINGLE) + z * series


def _exp2(y: Value) -> Value:
    y = smaller(larger(y, 1 - _BIAS), _BIAS)
    whole = built_in("rint", y)
    series = _polynomial(y - whole, [math.log(2) ** n / math.factorial(n) for n in range(8)])
    return series * ((whole.to(INT32) + _BIAS) * _EXPONENT).bits(SINGLE)


def _polynomial(x: Value, coefficients: list[float]) -> Value:
    """Horner's rule, for coefficients from the constant term up."""
    first, *higher = coefficients
    return x * (_polynomial(x, higher) if len(higher) > 1 else higher[0]) + first
