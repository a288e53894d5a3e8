"""A numba type for sixteen floats that move as one.

LLVM maps it to the vector registers of whatever processor it runs on. It cannot
vectorise a butterfly by itself, as it cannot prove that the eight streams are apart.
Indices count elements of a C-contiguous array, and are not checked.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 16

_INT = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, LANES))


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    vector = context.get_value_type(_Lanes(array_type.dtype))
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT, LANES)(order))


def _repeat(builder: Any, number: Any) -> Any:
    one = builder.insert_element(ir.VectorType(number.type, LANES)(None), number, _INT(0))
    return _shuffle(builder, one, one, [0] * LANES)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Read ``array.flat[index : index + LANES]``."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=1)

    return _Lanes(array.dtype)(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write ``array.flat[index : index + LANES]``."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=1)

    return types.void(array, types.intp, lanes), emit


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
            columns = builder.add(_repeat(builder, start), steps)
            partly(builder.icmp_unsigned("<", columns, _repeat(builder, length)))


def _masked(builder: Any, verb: str, vector: Any, returns: Any, *arguments: Any) -> Any:
    bits = 32 if vector.element == ir.FloatType() else 64
    kind = ir.FunctionType(returns, [argument.type for argument in arguments])
    name = f"llvm.masked.{verb}.v{LANES}f{bits}.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


@intrinsic
def load_row(_: Any, array: Any, row: Any, start: Any, length: Any, beyond: Any) -> Any:
    """Read lanes from column `start` of the row at index `row`. Off its ends, take `beyond`."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data, origin, first, columns, fill = values
        address = _address(context, builder, array, data, builder.add(origin, first))
        result = cgutils.alloca_once(builder, fill.type)

        def partly(mask: Any) -> None:
            lanes = _masked(builder, "load", fill.type, fill.type, address, _INT(1), mask, fill)
            builder.store(lanes, result)

        _where_inside(
            builder,
            first,
            columns,
            lambda: builder.store(builder.load(address, align=1), result),
            partly,
        )
        return builder.load(result)

    return beyond(array, types.intp, types.intp, types.intp, beyond), emit


@intrinsic
def store_row(_: Any, array: Any, row: Any, start: Any, length: Any, lanes: Any) -> Any:
    """Write lanes from column `start` of the row at index `row`, up to its end."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        data, origin, first, columns, new = values
        address = _address(context, builder, array, data, builder.add(origin, first))

        def partly(mask: Any) -> None:
            _masked(builder, "store", new.type, ir.VoidType(), new, address, _INT(1), mask)

        _where_inside(builder, first, columns, lambda: builder.store(new, address, align=1), partly)

    return types.void(array, types.intp, types.intp, types.intp, lanes), emit


@intrinsic
def unless_negative(_: Any, flags: Any, lanes: Any) -> Any:
    """The lanes, with 0 where `flags` is negative."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        zeros = values[0].type(None)
        return builder.select(builder.fcmp_ordered("<", values[0], zeros), zeros, values[1])

    return lanes(flags, lanes), emit


@intrinsic
def transpose(_: Any, source: Any, at: Any, step: Any, target: Any, to: Any, pitch: Any) -> Any:
    """Copy a square tile transposed, from rows `step` apart to rows `pitch` apart."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        def rows_of(array_type: Any, array: Any, start: Any, stride: Any) -> list[Any]:
            starts = [builder.add(start, builder.mul(stride, stride.type(i))) for i in range(LANES)]
            return [_address(context, builder, array_type, array, index) for index in starts]

        rows = [builder.load(row, align=1) for row in rows_of(source, *values[:3])]
        half = LANES // 2
        zipped = [lane + side for lane in range(LANES) for side in (0, LANES)]
        for _round in range(half.bit_length()):  # log2(LANES) perfect shuffles are a transpose.
            rows = [
                _shuffle(builder, rows[i], rows[i + half], order)
                for i in range(half)
                for order in (zipped[:LANES], zipped[LANES:])
            ]
        for row, address in zip(rows, rows_of(target, *values[3:]), strict=True):
            builder.store(row, address, align=1)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), emit


def _define(operation: Any, instruction: str) -> None:
    """Give lanes an arithmetic operator, whose right side may also be a number."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
            lanes, other = values
            other = other if right == left else _repeat(builder, other)
            return getattr(builder, instruction)(lanes, other, flags=["contract"])

        return left(left, left if right == left else left.dtype), emit

    @overload(operation)
    def _(left, right):  # type: ignore[no-untyped-def]  # numba compares the two signatures.
        return (lambda left, right: apply(left, right)) if isinstance(left, _Lanes) else None


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
