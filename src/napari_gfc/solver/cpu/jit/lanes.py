"""The numbers of a traced loop: single ones, or the *lanes* of a SIMD vector.

Arithmetic on them computes nothing. It writes LLVM code, which maps the lanes to the vector
registers of whatever processor it runs on. See `tracing`.

An operator gives what Python's would, or raises while tracing. As in NumPy, and unlike in Python,
integers wrap round at 32 or 64 bits, and a float divided by zero is infinite or NaN. Integers of
fewer than 32 bits are unsigned, and arithmetic on them is done in 32 bits. A single number that
meets lanes takes on their dtype, as a Python number does in NumPy.
"""

import functools
import math
import numbers
import operator
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import Any

from llvmlite import ir

from napari_gfc.solver.cpu.jit import checks
from napari_gfc.solver.cpu.jit.llvm import FEATURES

LANES = 16 if "+avx512f" in FEATURES else 8
"""The numbers in a vector. With more than a register holds, a transform takes twice as long."""

BUILDER: ContextVar[Any] = ContextVar("builder")
"""Where the code of the loop that is being traced goes."""

SCOPES: ContextVar[tuple[object, ...]] = ContextVar("scopes")
"""A token for each loop and branch that is open, outermost first."""

INDEX, INT32, SINGLE, DOUBLE = ir.IntType(64), ir.IntType(32), ir.FloatType(), ir.DoubleType()


_Operator = Callable[[Any, Any], "Value"]


def _arithmetic(floats: str, integers: str) -> _Operator:
    """An operator, from the names of LLVM's instructions for each kind of number."""

    def apply(first: Any, second: Any) -> "Value":
        left, right = _promoted(first, second, at_least=INT32)
        if _is_integer(left.type):
            return Value(getattr(BUILDER.get(), integers)(left, right))
        return Value(getattr(BUILDER.get(), floats)(left, right, flags=["contract"]))

    return apply


def _true_divide(first: Any, second: Any) -> "Value":
    left, right = _promoted(first, second)
    if _is_integer(left.type):
        left, right = (convert(Value(each), DOUBLE) for each in (left, right))
    return Value(BUILDER.get().fdiv(left, right, flags=["contract"]))


def _floor_divide(first: Any, second: Any) -> "Value":
    builder, (left, right) = BUILDER.get(), _integers("// and %", first, second, at_least=INT32)
    if isinstance(second, int) and second > 0 and second.bit_count() == 1:
        shift = convert(second.bit_length() - 1, _element(left.type), _count(left.type))
        return Value(builder.ashr(left, shift))
    dividend, divisor = Value(left), Value(right)
    by_zero = divisor == 0
    by_zero = by_zero.any() if _count(right.type) else by_zero
    checks.fail_if(builder, by_zero.code, checks.ZERO_DIVISOR)
    # The processor traps on the lowest integer divided by −1, so that case negates instead.
    negates = divisor == -1
    left, right = where(negates, -dividend, dividend).code, where(negates, 1, divisor).code
    # The processor rounds towards zero, and Python rounds down.
    rounded_up = (Value(builder.srem(left, right)) != 0) & ((dividend < 0) != (divisor < 0))
    return Value(builder.sdiv(left, right)) - rounded_up


def _remainder(first: Any, second: Any) -> "Value":
    return first - _floor_divide(first, second) * second


def _bitwise(instruction: str) -> _Operator:
    def apply(first: Any, second: Any) -> "Value":
        return Value(getattr(BUILDER.get(), instruction)(*_integers("& and |", first, second)))

    return apply


def _comparison(symbol: str) -> _Operator:
    def apply(first: Any, second: Any) -> "Value":
        builder, (left, right) = BUILDER.get(), _promoted(first, second)
        if _is_integer(left.type):
            compare = builder.icmp_signed if _is_signed(left.type) else builder.icmp_unsigned
        else:  # With a NaN, only != is true.
            compare = builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered
        return Value(compare(symbol, left, right))

    return apply


def _reflected(apply: _Operator) -> _Operator:
    return lambda right, left: apply(left, right)


class Value:
    """A number, or lanes of numbers."""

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
    __sub__ = _arithmetic("fsub", "sub")
    __truediv__, __floordiv__, __mod__ = _true_divide, _floor_divide, _remainder
    __rsub__, __rtruediv__ = _reflected(__sub__), _reflected(_true_divide)
    __rfloordiv__, __rmod__ = _reflected(_floor_divide), _reflected(_remainder)
    __and__ = __rand__ = _bitwise("and_")
    __or__ = __ror__ = _bitwise("or_")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    __eq__, __ne__ = map(_comparison, ("==", "!="))  # type: ignore[assignment]
    __hash__ = None  # type: ignore[assignment]

    def __neg__(self) -> "Value":
        return self * -1

    def __abs__(self) -> "Value":
        return larger(self, -self) if _is_integer(self.code.type) else built_in("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("a traced value is not known yet; branch on it with when() or where()")

    @property
    def element(self) -> Any:
        """The dtype."""
        return _element(self.code.type)

    def to(self, element: Any) -> "Value":
        """``astype``: a float is rounded towards zero, and must fit the integer."""
        return Value(convert(self, element))

    def bits(self, element: Any) -> "Value":
        """The same lanes of bits, read as another dtype of that size."""
        return Value(BUILDER.get().bitcast(self.code, ir.VectorType(element, self.code.type.count)))

    def opaque(self) -> "Value":
        """The same index, with its origin hidden from the optimiser.

        Otherwise LLVM updates every address that depends on it in each iteration, needed or not.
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
        return Value(self.bitmask()) != 0

    def count(self) -> "Value":
        """How many lanes are true."""
        return Value(BUILDER.get().ctpop(self.bitmask()))

    def bitmask(self) -> Any:
        """The code of an integer with a bit for each of these boolean lanes, the first lowest."""
        return BUILDER.get().bitcast(self.code, ir.IntType(self.code.type.count))

    def sum(self) -> "Value":
        """The sum of the lanes."""
        return self.reduce(operator.add)

    def reduce(self, combine: Callable[["Value", "Value"], "Value"]) -> "Value":
        """Combine the lanes in pairs, until one number is left."""
        total, width = self, _count(self.code.type)
        if width.bit_count() != 1:
            raise TypeError(f"{width} lanes cannot be combined in pairs; use a power of two")
        while width := width // 2:
            total = combine(shuffle(total, range(width)), shuffle(total, range(width, 2 * width)))
        return Value(BUILDER.get().extract_element(total.code, INT32(0)))


def where(condition: Value, then: Any, otherwise: Any) -> Value:
    """``np.where``."""
    choices = _promoted(then, otherwise, count=_count(condition.code.type))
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
    """``np.arange(count)``."""
    return Value(_constants(INDEX, tuple(range(count))))


def shuffle(first: Value, order: Iterable[int], second: Value | None = None) -> Value:
    """Pick lanes by index. Those of `second` are numbered after those of `first`."""
    other, table = first if second is None else second, _constants(INT32, tuple(order))
    return Value(BUILDER.get().shuffle_vector(first.code, other.code, table))


@functools.cache
def _constants(element: Any, numbers: tuple[int, ...]) -> Any:
    """A constant vector. It is cached, since building these is much of the time to trace."""
    return ir.VectorType(element, len(numbers))(list(numbers))


def built_in(name: str, operand: Value) -> Value:
    """Apply one of LLVM's intrinsics for floats, such as ``sqrt``."""
    kind = operand.code.type
    return Value(call(f"{name}.{suffix(kind)}", kind, operand.code))


def call(name: str, returns: Any, *arguments: Any) -> Any:
    """Write a call of an LLVM intrinsic."""
    builder, kind = BUILDER.get(), ir.FunctionType(returns, [each.type for each in arguments])
    name = f"llvm.{name}"
    function = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
    return builder.call(function, arguments)


def suffix(kind: Any) -> str:
    """What LLVM appends to an intrinsic's name for this type."""
    return (f"v{kind.count}" if _count(kind) else "") + str(_element(kind).intrinsic_name)


def convert(number: Any, element: Any, count: int = 0) -> Any:
    """The code of a `Value` or a Python number, as `count` lanes of `element`, or as just one."""
    builder = BUILDER.get()
    code = number.code if isinstance(number, Value) else _literal(number, element)
    old, lanes = _element(code.type), _count(code.type)
    new = ir.VectorType(element, lanes) if lanes else element
    if old == element:
        pass
    elif _is_integer(old):
        signed = _is_signed(old)
        if not _is_integer(element):
            code = (builder.sitofp if signed else builder.uitofp)(code, new)
        elif old.width > element.width:
            code = builder.trunc(code, new)
        else:
            code = (builder.sext if signed else builder.zext)(code, new)
    elif _is_integer(element):
        signed_type = element if _is_signed(element) else INT32
        whole = builder.fptosi(code, ir.VectorType(signed_type, lanes) if lanes else signed_type)
        code = convert(Value(whole), element, lanes)
    else:
        code = (builder.fpext if element == DOUBLE else builder.fptrunc)(code, new)
    if lanes or not count:
        return code
    first = builder.insert_element(ir.VectorType(element, 1)(None), code, INT32(0))
    return shuffle(Value(first), [0] * count).code


def as_index(number: Any) -> Any:
    """The code of an index or a loop's bound, which must be an integer."""
    (code,) = _integers("indices and ranges", number)
    return convert(Value(code), INDEX)


def _literal(number: Any, element: Any) -> Any:
    """The code of a Python number."""
    if not _is_integer(element):
        return element(float(number))
    if not _fits(int(number), element):
        raise OverflowError(f"{number} does not fit a traced integer of {element.width} bits")
    return element(int(number))


def _fits(integer: int, element: Any) -> bool:
    lowest = -(2 ** (element.width - 1)) if _is_signed(element) else 0
    return lowest <= integer < lowest + 2**element.width


def _promoted(*operands: Any, count: int = 0, at_least: Any = None) -> list[Any]:
    """The codes of the operands in one type, which is `at_least` so wide if it is an integer.

    Floats outrank integers, then lanes outrank single numbers, and then wide types narrow ones.
    """
    kinds = [each.code.type for each in operands if isinstance(each, Value)] or [INDEX]
    literals = [each for each in operands if not isinstance(each, Value)]

    def rank(kind: Any) -> tuple[bool, int, int]:
        element = _element(kind)
        return not _is_integer(kind), _count(kind), getattr(element, "width", element == DOUBLE)

    element, count = _element(max(kinds, key=rank)), max(count, *map(_count, kinds))
    if _is_integer(element):
        if not _is_signed(element):  # Too narrow to impose on the other operand.
            element = max(map(_element, kinds), key=rank)
        element = max(element, at_least or element, key=rank)
        if not all(isinstance(each, numbers.Integral) for each in literals):
            element = DOUBLE
        elif not all(_fits(int(each), element) for each in literals):
            element = INDEX
    return [convert(each, element, count) for each in operands]


def _integers(purpose: str, *operands: Any, at_least: Any = None) -> list[Any]:
    codes = _promoted(*operands, at_least=at_least)
    if not _is_integer(codes[0].type):
        raise TypeError(f"in a traced loop, {purpose} take integers, not floats")
    return codes


def _count(kind: Any) -> int:
    return getattr(kind, "count", 0)


def _element(kind: Any) -> Any:
    return getattr(kind, "element", kind)


def _is_integer(kind: Any) -> bool:
    return isinstance(_element(kind), ir.IntType)


def _is_signed(kind: Any) -> bool:
    """Integers of fewer than 32 bits are booleans or pixel values, and unsigned."""
    return _element(kind).width >= INT32.width
