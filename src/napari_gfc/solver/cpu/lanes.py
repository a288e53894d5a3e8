"""A numba type for sixteen floats that move as one.

LLVM maps it to the vector registers of whatever processor it runs on. It cannot
vectorise a butterfly by itself, as it cannot prove that the eight streams are apart.
Indices count elements of a C-contiguous array, and are not checked.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

LANES = 16

intrinsic: Any = extending.intrinsic  # Its own types take the typing context for an argument.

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


def address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    """Emit a pointer to the lanes at an index."""
    data = context.make_array(array_type)(context, builder, array).data
    vector = context.get_value_type(_Lanes(array_type.dtype))
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT, LANES)(order))


def suffix(vector: Any) -> str:
    """What LLVM appends to a built-in's name for this type of vector."""
    return f"v{LANES}{vector.element.intrinsic_name}"


def call(builder: Any, name: str, returns: Any, *arguments: Any) -> Any:
    """Emit a call of one of LLVM's built-ins."""
    kind = ir.FunctionType(returns, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}")
    return builder.call(function, arguments)


def repeat(builder: Any, number: Any) -> Any:
    """Emit lanes that all hold a number. Lanes stay as they are."""
    if isinstance(number.type, ir.VectorType):
        return number
    one = builder.insert_element(ir.VectorType(number.type, LANES)(None), number, _INT(0))
    return _shuffle(builder, one, one, [0] * LANES)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Read ``array.flat[index : index + LANES]``."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(address(context, builder, array, *values), align=1)

    return _Lanes(array.dtype)(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Write ``array.flat[index : index + LANES]``."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[2], address(context, builder, array, *values[:2]), align=1)

    return types.void(array, types.intp, lanes), emit


@intrinsic
def zeros(_: Any, array: Any) -> Any:
    """Lanes of zeros, in the dtype of `array`."""
    lanes = _Lanes(array.dtype)
    return lanes(array), lambda context, *_: context.get_value_type(lanes)(None)


@intrinsic
def where_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """``np.where(left < right, then, otherwise)``. All but `left` may be numbers."""
    kinds = [left if kind == left else left.dtype for kind in (left, right, then, otherwise)]

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        a, b, *choices = (repeat(builder, value) for value in values)
        return builder.select(builder.fcmp_ordered("<", a, b), *choices)

    return left(*kinds), emit


@intrinsic
def absolute(_: Any, lanes: Any) -> Any:
    """``np.abs(lanes)``."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        vector = values[0].type
        return call(builder, f"fabs.{suffix(vector)}", vector, *values)

    return lanes(lanes), emit


@intrinsic
def transpose(_: Any, source: Any, at: Any, step: Any, target: Any, to: Any, pitch: Any) -> Any:
    """Copy a square tile transposed, from rows `step` apart to rows `pitch` apart."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        def rows_of(array_type: Any, array: Any, start: Any, stride: Any) -> list[Any]:
            starts = [builder.add(start, builder.mul(stride, stride.type(i))) for i in range(LANES)]
            return [address(context, builder, array_type, array, index) for index in starts]

        rows = [builder.load(row, align=1) for row in rows_of(source, *values[:3])]
        half = LANES // 2
        zipped = [lane + side for lane in range(LANES) for side in (0, LANES)]
        for _round in range(half.bit_length()):  # log2(LANES) perfect shuffles are a transpose.
            rows = [
                _shuffle(builder, rows[i], rows[i + half], order)
                for i in range(half)
                for order in (zipped[:LANES], zipped[LANES:])
            ]
        for row, place in zip(rows, rows_of(target, *values[3:]), strict=True):
            builder.store(row, place, align=1)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), emit


def _define(operation: Any, instruction: str) -> None:
    """Give lanes an arithmetic operator, whose right side may also be a number."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
            lanes, other = values
            return getattr(builder, instruction)(lanes, repeat(builder, other), flags=["contract"])

        return left(left, left if right == left else left.dtype), emit

    @overload(operation)
    def _(left, right):  # type: ignore[no-untyped-def]  # numba compares the two signatures.
        return (lambda left, right: apply(left, right)) if isinstance(left, _Lanes) else None


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
