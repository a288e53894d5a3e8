"""Walking the rows of ``(channels, depth, rows, columns)`` in lanes, up to their very ends."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from napari_gfc.solver.cpu.lanes import LANES, address, call, intrinsic, repeat, suffix
from napari_gfc.solver.cpu.runtime import compiled

_UNALIGNED = ir.IntType(32)(1)


@compiled
def row_index(shape: Any, row: int) -> tuple[Any, Any, Any]:
    """The channel, depth and position of a row, when all rows are counted through."""
    _, depth, rows, _ = shape
    return np.uintp(row // rows // depth), np.uintp(row // rows % depth), np.uintp(row % rows)


@compiled
def around(shape: Any, row: int) -> Any:
    """Where a row starts: overall, within its channel, then above, below, in front and behind.

    At a border a row is its own neighbour, so that nothing flows there. The last entry is the
    parity of the row on a checkerboard.
    """
    _, depth, rows, columns = shape
    k, i, at, slab = row // rows % depth, row % rows, row * columns, rows * columns
    above, below = at - columns * (i > 0), at + columns * (i < rows - 1)
    front, back = at - slab * (k > 0), at + slab * (k < depth - 1)
    return at, k * slab + i * columns, above, below, front, back, k + i


def _where_inside(builder: Any, start: Any, length: Any, whole: Any, partly: Any) -> None:
    """Emit ``whole()``, or ``partly(mask)`` if some lanes from `start` fall outside a row."""
    fits = builder.and_(
        builder.icmp_signed(">=", start, start.type(0)),
        builder.icmp_signed("<=", builder.add(start, start.type(LANES)), length),
    )
    with builder.if_else(fits, likely=True) as (inside, astride):
        with inside:
            whole()
        with astride:
            steps = ir.VectorType(start.type, LANES)(list(range(LANES)))
            columns = builder.add(repeat(builder, start), steps)
            partly(builder.icmp_unsigned("<", columns, repeat(builder, length)))


@intrinsic
def load_row(_: Any, array: Any, row: Any, start: Any, length: Any, beyond: Any) -> Any:
    """Read lanes from column `start` of the row at index `row`. Off its ends, take `beyond`.

    Bytes become floats like `beyond`, with zeros off the ends.
    """

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data, origin, first, columns, floats = values
        place = address(context, builder, array, data, builder.add(origin, first))
        fill = ir.VectorType(ir.IntType(8), LANES)(None) if array.dtype == types.uint8 else floats
        result = cgutils.alloca_once(builder, fill.type)

        def whole() -> None:
            builder.store(builder.load(place, align=1), result)

        def partly(mask: Any) -> None:
            name = f"masked.load.{suffix(fill.type)}.p0"
            builder.store(call(builder, name, fill.type, place, _UNALIGNED, mask, fill), result)

        _where_inside(builder, first, columns, whole, partly)
        lanes = builder.load(result)
        return lanes if fill is floats else builder.uitofp(lanes, floats.type)

    return beyond(array, types.intp, types.intp, types.intp, beyond), emit


@intrinsic
def store_row(_: Any, array: Any, row: Any, start: Any, length: Any, lanes: Any) -> Any:
    """Write lanes from column `start` of the row at index `row`, up to its end."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        data, origin, first, columns, new = values
        place = address(context, builder, array, data, builder.add(origin, first))

        def partly(mask: Any) -> None:
            name = f"masked.store.{suffix(new.type)}.p0"
            call(builder, name, ir.VoidType(), new, place, _UNALIGNED, mask)

        _where_inside(builder, first, columns, lambda: builder.store(new, place, align=1), partly)

    return types.void(array, types.intp, types.intp, types.intp, lanes), emit
