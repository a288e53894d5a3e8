"""The numbers of a traced loop: one at a time, or a register's worth that move as one.

Arithmetic on them computes nothing. It writes LLVM code, which maps the lanes to the vector
registers of whatever processor it runs on. See `tracing`.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import Any

from llvmlite import ir
from numba.core import cgutils, codegen, config

_CHOSEN = config.CPU_FEATURES  # type: ignore[attr-defined]
FEATURES = (codegen.get_host_cpu_features() if _CHOSEN is None else _CHOSEN).split(",")
"""Those of the processor that loops are compiled for, such as ``+avx``."""

LANES = 16 if "+avx512f" in FEATURES else 8
"""With more than the registers hold, a transform takes twice as long."""

BUILDER: ContextVar[Any] = ContextVar("builder")
"""Where the code of the loop that is being traced goes."""

SCOPES: ContextVar[tuple[object, ...]] = ContextVar("scopes", default=(None,))
"""A token for each loop and branch that is open, outermost first."""

INDEX, INT32, SINGLE, DOUBLE = ir.IntType(64), ir.IntType(32), ir.FloatType(), ir.DoubleType()


def _arithmetic(floats: str, integers: str, *, swapped: bool = False) -> Callable[..., "Value"]:
    def apply(*operands: Any) -> "Value":
        left, right = _alike(*(operands[::-1] if swapped else operands))
        if _is_integer(left.type):
            return Value(getattr(BUILDER.get(), integers)(left, right))
        return Value(getattr(BUILDER.get(), floats)(left, right, flags=["contract"]))

    return apply


def _comparison(symbol: str) -> Callable[..., "Value"]:
    def apply(*operands: Any) -> "Value":
        builder, (left, right) = BUILDER.get(), _alike(*operands)
        compare = builder.icmp_signed if _is_integer(left.type) else builder.fcmp_ordered
        return Value(compare(symbol, left, right))

    return apply


class Value:
    """A number, or lanes of numbers. A number that meets lanes takes on their precision."""

    def __init__(self, code: Any) -> None:
        self._code, self._scope = code, SCOPES.get()[-1]

    @property
    def code(self) -> Any:
        if self._scope not in SCOPES.get():
            raise TypeError(
                "a traced value is used outside the loop or branch that made it; "
                "keep it in a Variable"
            )
        return self._code

    __add__ = __radd__ = _arithmetic("fadd", "add")
    __mul__ = __rmul__ = _arithmetic("fmul", "mul")
    __sub__, __rsub__ = _arithmetic("fsub", "sub"), _arithmetic("fsub", "sub", swapped=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv", ""), _arithmetic("fdiv", "", swapped=True)
    __floordiv__, __mod__ = _arithmetic("", "udiv"), _arithmetic("", "urem")
    __and__, __or__ = _arithmetic("", "and_"), _arithmetic("", "or_")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    __eq__, __ne__ = map(_comparison, ("==", "!="))  # type: ignore[assignment]
    __hash__ = None  # type: ignore[assignment]

    def __neg__(self) -> "Value":
        return self * -1

    def __abs__(self) -> "Value":
        return built_in("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("a traced value is not known yet; branch on it with when() or where()")

    @property
    def element(self) -> Any:
        """The dtype."""
        return _element(self.code.type)

    def to(self, element: Any) -> "Value":
        """In another dtype."""
        return Value(convert(self, element))

    def bits(self, element: Any) -> "Value":
        """The same lanes of bits, read as another dtype of that size."""
        return Value(BUILDER.get().bitcast(self.code, ir.VectorType(element, self.code.type.count)))

    def opaque(self) -> "Value":
        """The same index, with its origin hidden from the optimiser.

        That would update every address that depends on it on each turn of a loop, needed or not.
        """
        kind = ir.FunctionType(INDEX, [INDEX])
        return Value(BUILDER.get().asm(kind, "", "=r,0", [self.code], side_effect=False))

    def wide(self) -> "Value":
        """In float64."""
        return self.to(DOUBLE)

    def finite(self) -> "Value":
        """``np.isfinite``."""
        return abs(self) < math.inf

    def any(self) -> "Value":
        """Whether any lane is true."""
        return Value(self._as_bits()) != 0

    def count(self) -> "Value":
        """How many lanes are true."""
        return Value(BUILDER.get().ctpop(self._as_bits()))

    def _as_bits(self) -> Any:
        return BUILDER.get().bitcast(self.code, ir.IntType(self.code.type.count))

    def sum(self) -> "Value":
        """The sum of the lanes."""
        return self.reduce(operator.add)

    def reduce(self, combine: Callable[["Value", "Value"], "Value"]) -> "Value":
        """Combine the lanes in pairs, until one number is left."""
        total, width = self, _count(self.code.type)
        while width := width // 2:
            total = combine(shuffle(total, range(width)), shuffle(total, range(width, 2 * width)))
        return Value(BUILDER.get().extract_element(total.code, INT32(0)))


def where(condition: Value, then: Any, otherwise: Any) -> Value:
    """``np.where``."""
    choices = _alike(then, otherwise, count=_count(condition.code.type))
    return Value(BUILDER.get().select(condition.code, *choices))


def smaller(first: Any, second: Any) -> Value:
    """``np.minimum``, but `second` if either is NaN."""
    return where(first < second, first, second)


def larger(first: Any, second: Any) -> Value:
    """``np.maximum``, but `second` if either is NaN."""
    return where(first > second, first, second)


def constant(number: float, element: Any = DOUBLE, count: int = LANES) -> Value:
    """Lanes that all hold a number."""
    return Value(convert(number, element, count))


def lane_numbers(count: int = LANES) -> Value:
    """0, 1, 2 and so on."""
    return Value(_constants(INDEX, tuple(range(count))))


def shuffle(first: Value, order: Iterable[int], second: Value | None = None) -> Value:
    """Pick lanes. Those of `second` count on from those of `first`."""
    other, table = first if second is None else second, _constants(INT32, tuple(order))
    return Value(BUILDER.get().shuffle_vector(first.code, other.code, table))


@functools.cache
def _constants(element: Any, numbers: tuple[int, ...]) -> Any:
    """Making and printing these anew each time would be much of a trace's time."""
    return ir.VectorType(element, len(numbers))(list(numbers))


def built_in(name: str, operand: Value) -> Value:
    """One of LLVM's functions of a float."""
    kind = operand.code.type
    return Value(call(f"{name}.{suffix(kind)}", kind, operand.code))


def call(name: str, returns: Any, *arguments: Any) -> Any:
    """Write a call of an LLVM intrinsic."""
    builder, kind = BUILDER.get(), ir.FunctionType(returns, [each.type for each in arguments])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), arguments
    )


def suffix(kind: Any) -> str:
    """What LLVM appends to an intrinsic's name for this type."""
    return (f"v{kind.count}" if _count(kind) else "") + str(_element(kind).intrinsic_name)


def convert(number: Any, element: Any, count: int = 0) -> Any:
    """The code of a `Value` or a Python number, as `count` lanes of `element`, or as just one."""
    builder = BUILDER.get()
    code = number.code if isinstance(number, Value) else element(number)
    old, lanes = _element(code.type), _count(code.type)
    new = ir.VectorType(element, lanes) if lanes else element
    if old == element:
        pass
    elif _is_integer(old):  # Those narrower than 32 bits are truths and counts: unsigned.
        signed = old.width >= 32
        if not _is_integer(element):
            code = (builder.sitofp if signed else builder.uitofp)(code, new)
        elif old.width > element.width:
            code = builder.trunc(code, new)
        else:
            code = (builder.sext if signed else builder.zext)(code, new)
    elif _is_integer(element):
        whole = builder.fptosi(code, ir.VectorType(INT32, lanes) if lanes else INT32)
        code = convert(Value(whole), element, lanes)
    else:
        code = (builder.fpext if element == DOUBLE else builder.fptrunc)(code, new)
    if lanes or not count:
        return code
    first = builder.insert_element(ir.VectorType(element, 1)(None), code, INT32(0))
    return shuffle(Value(first), [0] * count).code


def _alike(*numbers: Any, count: int = 0) -> list[Any]:
    """Convert to one type: floats outrank integers, then lanes numbers, then wide narrow."""
    kinds = [each.code.type for each in numbers if isinstance(each, Value)] or [INDEX]

    def rank(kind: Any) -> tuple[bool, int, int]:
        element = _element(kind)
        return not _is_integer(kind), _count(kind), getattr(element, "width", element == DOUBLE)

    element, count = _element(max(kinds, key=rank)), max(count, *map(_count, kinds))
    return [convert(each, element, count) for each in numbers]


def _count(kind: Any) -> int:
    return getattr(kind, "count", 0)


def _element(kind: Any) -> Any:
    return getattr(kind, "element", kind)


def _is_integer(kind: Any) -> bool:
    return isinstance(_element(kind), ir.IntType)
