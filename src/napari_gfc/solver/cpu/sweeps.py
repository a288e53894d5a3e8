"""The loops of the compiled multigrid. Each takes a range of rows, or of samples."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_gfc.solver.cpu.lanes import LANES, load, where_less, zeros
from napari_gfc.solver.cpu.rows import around, load_row, row_index, store_row
from napari_gfc.solver.cpu.runtime import compiled, inlined, summing

Array = NDArray[Any]

_ONE = np.uintp(1)  # Unsigned indices cannot count from the end, which lets loops vectorise.


@inlined
def _inside(sink: Any, lanes: Any) -> Any:
    return where_less(sink, 0, 0, lanes)


@inlined
def _product(x: Array, sink: Array, numbers: Any, starts: Any, j: int, zero: Any) -> Any:
    """Lanes of ``x``, the sink and ``A x``. Summing differences keeps smooth rows exact."""
    deep, down, across, pull, _ = numbers
    (at, own, above, below, front, back, _), n = starts, x.shape[3]
    here, leak = load_row(x, at, j, n, zero), load_row(sink, own, j, n, zero)
    total = (leak + pull) * here
    total += (
        (here - load_row(x, at, j - 1, n, here)) + (here - load_row(x, at, j + 1, n, here))
    ) * across
    total += (
        (here - load_row(x, above, j, n, zero)) + (here - load_row(x, below, j, n, zero))
    ) * down
    if deep:
        total += (
            (here - load_row(x, front, j, n, zero)) + (here - load_row(x, back, j, n, zero))
        ) * deep
    return here, leak, total


@summing
def multiply(x: Array, out: Array, sink: Array, numbers: Any, start: int, stop: int) -> float:
    """Write ``A x``, and return ``x · A x``."""
    n, zero, total = x.shape[3], zeros(x), 0.0
    for row in range(start, stop):
        starts = around(x.shape, row)
        for j in range(0, n, LANES):
            _, leak, product = _product(x, sink, numbers, starts, j, zero)
            store_row(out, starts[0], j, n, _inside(leak, product))
        c, k, i = row_index(x.shape, row)
        for j in range(n):
            total += np.float64(out[c, k, i, j]) * x[c, k, i, j]
    return total


@compiled
def relax(
    x: Array,
    b: Array,
    sink: Array,
    numbers: Any,
    checkers: Array,
    sweeps: int,
    fresh: bool,
    lag: int,
    start: int,
    start_step: int,
    stop: int,
    stop_step: int,
) -> None:
    """Sweep rows in a wave. Each sweep starts and stops a step further on than the last."""
    n, zero = x.shape[3], zeros(x)
    for wave in range(start, stop + (sweeps - 1) * (lag + stop_step)):
        for sweep in range(sweeps):
            row = wave - sweep * lag
            if not start + sweep * start_step <= row < stop + sweep * stop_step:
                continue
            starts = around(x.shape, row)
            at, chosen = starts[0], load(checkers, (starts[6] + sweep + (not fresh)) & 1)
            waiting = zero  # Stored a step late: a load that overlaps a fresh store would stall.
            for j in range(0, n, LANES):
                if fresh and sweep == 0:
                    here, leak, product = zero, load_row(sink, starts[1], j, n, zero), zero
                else:
                    here, leak, product = _product(x, sink, numbers, starts, j, zero)
                step = (load_row(b, at, j, n, zero) - product) / (leak + numbers[4])
                if j:
                    store_row(x, at, j - LANES, n, waiting)
                waiting = here + _inside(leak, step * chosen)
            store_row(x, at, (n - 1) // LANES * LANES, n, waiting)


@compiled
def restrict(
    out: Array,
    x: Array,
    b: Array,
    sink: Array,
    numbers: Any,
    shifts: Any,
    start: int,
    stop: int,
) -> None:
    """Write ``b − A x``, summed over each coarser cell."""
    _, depth, rows, n = x.shape
    total, zero = np.empty(n + LANES, x.dtype), zeros(x)
    for row in range(start, stop):
        c, layer, line = row_index(out.shape, row)
        for j in range(len(total)):
            total[j] = 0
        for k in range(np.intp(layer) << shifts[0], min(np.intp(layer) + 1 << shifts[0], depth)):
            for i in range(np.intp(line) << shifts[1], min(np.intp(line) + 1 << shifts[1], rows)):
                starts = around(x.shape, (np.intp(c) * depth + k) * rows + i)
                for j in range(0, n, LANES):
                    _, leak, product = _product(x, sink, numbers, starts, j, zero)
                    residual = _inside(leak, load_row(b, starts[0], j, n, zero) - product)
                    store_row(total, 0, j, n, load(total, j) + residual)
        if shifts[2]:
            for j in range(np.uintp(out.shape[3])):
                out[c, layer, line, j] = total[j + j] + total[j + j + _ONE]
        else:
            for j in range(n):
                out[c, layer, line, j] = total[j]


@compiled
def prolong(x: Array, coarse: Array, sink: Array, shifts: Any, start: int, stop: int) -> None:
    """Add each coarser cell's value to its cells."""
    wide = np.empty(x.shape[3] + 1, x.dtype)
    for row in range(start, stop):
        c, k, i = row_index(x.shape, row)
        layer, line = np.intp(k) >> shifts[0], np.intp(i) >> shifts[1]
        if shifts[2]:
            for j in range(np.uintp(coarse.shape[3])):
                wide[j + j] = wide[j + j + _ONE] = coarse[c, layer, line, j]
        else:
            for j in range(x.shape[3]):
                wide[j] = coarse[c, layer, line, j]
        for j in range(x.shape[3]):
            x[c, k, i, j] += wide[j] * (sink[k, i, j] >= 0)


@summing
def dot(first: Array, second: Array, start: int, stop: int) -> float:
    """The scalar product, summed in float64."""
    total = 0.0
    for i in range(np.uintp(start), np.uintp(stop)):
        total += np.float64(first[i]) * second[i]
    return total


@compiled
def turn(direction: Array, towards: Array, beta: float, start: int, stop: int) -> None:
    """``direction = beta · direction + towards``."""
    for i in range(np.uintp(start), np.uintp(stop)):
        direction[i] = beta * direction[i] + towards[i]


@compiled
def advance(
    x: Array,
    residual: Array,
    direction: Array,
    product: Array,
    alpha: float,
    small: float,
    start: int,
    stop: int,
) -> bool:
    """Take a step, and say if it was more than `small` anywhere."""
    large = False
    for i in range(np.uintp(start), np.uintp(stop)):
        x[i] -= alpha * direction[i]
        residual[i] -= alpha * product[i]
        large |= abs(alpha * direction[i]) > small
    return large
