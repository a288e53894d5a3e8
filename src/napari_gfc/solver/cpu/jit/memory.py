"""Arrays and variables, as a traced loop sees them.

Indices are offsets, as in C: a negative one lies before the start. Where `checks.ENABLED`, an
access outside the array that a `Memory` came from raises `IndexError`.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

from llvmlite import ir

from napari_gfc.solver.cpu.jit import checks
from napari_gfc.solver.cpu.jit.lanes import (
    BUILDER,
    DOUBLE,
    INDEX,
    INT32,
    LANES,
    Value,
    as_index,
    call,
    convert,
    suffix,
    where,
)
from napari_gfc.solver.cpu.jit.llvm import FEATURES

_PAGE = 4096  # Bytes. No system grants memory in smaller units.


@dataclass(frozen=True)
class Memory:
    """A C-contiguous array, indexed as if flat. ``memory + n`` starts `n` elements later."""

    pointer: Any
    element: Any
    shape: tuple[Value, ...] = ()
    signed: bool = True
    """Whether an integer `element` has a sign. LLVM's types do not say."""
    bounds: tuple[Any, Any] | None = None
    """Pointers to the start and the end of the whole array, if accesses are checked."""

    __iter__ = None  # Or Python would iterate by indexing, without end.

    @classmethod
    def scratch(cls, length: int, element: Any = DOUBLE) -> "Memory":
        """An array on the stack."""
        pointer = _allocate(element, length)
        pointer.align = 64
        return cls(pointer, element, signed=getattr(element, "width", 32) >= 32).spanning(length)

    @classmethod
    def of_array(
        cls, address: Value, element: Any, shape: tuple[Value, ...], *, signed: bool
    ) -> "Memory":
        """The array of this shape whose data are at an address."""
        memory = replace(cls.at(address, element), shape=shape, signed=signed)
        return memory.spanning(math.prod(shape))

    @classmethod
    def at(cls, address: Value, element: Any) -> "Memory":
        """The elements from an address on."""
        return cls(BUILDER.get().inttoptr(address.code, element.as_pointer()), element)

    def spanning(self, length: Any) -> "Memory":
        """The same, as the start of an array of `length` elements."""
        if not checks.ENABLED:
            return self
        return replace(self, bounds=(self.pointer, (self + length).pointer))

    @property
    def address(self) -> Value:
        return Value(BUILDER.get().ptrtoint(self.pointer, INDEX))

    @property
    def floats(self) -> Any:
        """The dtype to work in: its own, or float32 for integers."""
        return ir.FloatType() if isinstance(self.element, ir.IntType) else self.element

    @property
    def _itemsize(self) -> int:
        return 8 if self.element == DOUBLE else getattr(self.element, "width", 32) // 8

    def __add__(self, offset: Any) -> "Memory":
        return replace(self, pointer=BUILDER.get().gep(self.pointer, [as_index(offset)]))

    def row(self, index: Value) -> "Memory":
        """``array[index]``, of an array with several axes."""
        return replace(self + index * math.prod(self.shape[1:]), shape=self.shape[1:])

    def __getitem__(self, index: Any) -> Value:
        return self._widened(BUILDER.get().load(self._pointer_to(index)))

    def __setitem__(self, index: Any, number: Any) -> None:
        BUILDER.get().store(self._narrowed(number), self._pointer_to(index))

    def shared_read(self, index: Any) -> Value:
        """An atomic load with acquire order: it also sees what was written before the word."""
        return Value(BUILDER.get().load_atomic(self._pointer_to(index), "acquire", 8))

    def shared_write(self, index: Any, number: Any) -> None:
        """An atomic store with release order, for `shared_read`."""
        BUILDER.get().store_atomic(convert(number, INDEX), self._pointer_to(index), "release", 8)

    def swapped(self, index: Any, old: Value, new: Any) -> Value:
        """Compare and swap: replace a word if it still holds `old`, and say whether it did."""
        place, builder = self._pointer_to(index), BUILDER.get()
        outcome = builder.cmpxchg(place, old.code, convert(new, INDEX), "acq_rel", "acquire")
        return Value(builder.extract_value(outcome, 1))

    def read(
        self, index: Any = 0, only: Value | None = None, beyond: Any = 0, count: int = LANES
    ) -> Value:
        """Lanes from `index` on. Where `only` is false, they hold `beyond` and are not read."""
        kind, place = self._lanes_at(index, count, only)
        if only is None:
            return self._widened(BUILDER.get().load(place, align=1))
        fill = self._narrowed(beyond, count)
        if "+avx512bw" in FEATURES or ("+avx" in FEATURES and self._itemsize >= 4):
            name = f"masked.load.{suffix(kind)}.p0"
            return self._widened(call(name, kind, place, INT32(1), only.code, fill))
        lanes = (self + index)._emulate_masked_load(only, count)
        return self._widened(BUILDER.get().select(only.code, lanes, fill))

    def _emulate_masked_load(self, only: Value, count: int) -> Any:
        """A masked load for processors that have none. LLVM's own takes a branch for each lane.

        A plain load cannot fault if it stays on the page of a wanted lane, as nearly all do.
        The others copy the wanted lanes one by one. Unwanted lanes hold anything.
        """
        builder, lanes = BUILDER.get(), Memory.scratch(count, self.element)
        on_one_page = only.any() & (self.address % _PAGE <= _PAGE - count * self._itemsize)
        with builder.if_then((on_one_page == 0).code, likely=False):
            wanted = Memory.scratch(count, ir.IntType(8))
            wanted.write(0, only, count=count)
            # A loop written out here, since `tracing` imports this module.
            before, body, end = builder.block, *(builder.append_basic_block() for _ in range(2))
            builder.branch(body)
            builder.position_at_end(body)
            lane = Value(builder.phi(INDEX))
            with builder.if_then((wanted[lane] != 0).code):
                lanes[lane] = self[lane]
            lane.code.add_incoming(INDEX(0), before)
            lane.code.add_incoming((lane + 1).code, builder.block)
            builder.cbranch((lane + 1 < count).code, body, end)
            builder.position_at_end(end)
        chosen = Memory.at(where(on_one_page, self.address, lanes.address), self.element)
        return builder.load(chosen._lanes_at(0, count, None)[1], align=1)

    def write(self, index: Any, lanes: Any, only: Value | None = None, count: int = LANES) -> None:
        """Store lanes from `index` on, in this array's dtype."""
        (kind, place), code = self._lanes_at(index, count, only), self._narrowed(lanes, count)
        if only is None:
            BUILDER.get().store(code, place, align=1)
        else:
            call(f"masked.store.{suffix(kind)}.p0", ir.VoidType(), code, place, INT32(1), only.code)

    def prefetch(self, index: Any) -> None:
        """Start to load an element's cache line into the L2 cache. The element need not exist."""
        place = BUILDER.get().bitcast((self + index).pointer, ir.IntType(8).as_pointer())
        for_reading, level_two, data = INT32(0), INT32(2), INT32(1)
        call("prefetch.p0", ir.VoidType(), place, for_reading, level_two, data)

    def _lanes_at(self, index: Any, count: int, only: Value | None) -> tuple[Any, Any]:
        kind = ir.VectorType(self.element, count)
        return kind, BUILDER.get().bitcast(self._pointer_to(index, count, only), kind.as_pointer())

    def _pointer_to(self, index: Any, count: int = 1, only: Value | None = None) -> Any:
        """Where an access of `count` elements starts. Every load and store gets its place here."""
        first = self + index
        if self.bounds is not None:
            builder, (low, high) = BUILDER.get(), self.bounds
            start, stop = (0, count) if only is None else _true_range(only, count)
            outside = builder.or_(
                builder.icmp_unsigned("<", (first if only is None else first + start).pointer, low),
                builder.icmp_unsigned(">", (first + stop).pointer, high),
            )
            outside = outside if only is None else builder.and_(outside, only.any().code)
            checks.fail_if(builder, outside, checks.BAD_INDEX)
        return first.pointer

    @property
    def _value_element(self) -> Any:
        """The dtype of what is read. A `Value` is signed from 32 bits on, and unsigned below."""
        if not isinstance(self.element, ir.IntType) or self.signed == (self.element.width >= 32):
            return self.element
        return INT32 if self.signed else INDEX

    def _widened(self, code: Any) -> Value:
        """Elements as they were loaded, as a `Value`."""
        if (element := self._value_element) == self.element:
            return Value(code)
        lanes = getattr(code.type, "count", 0)
        extend = BUILDER.get().sext if self.signed else BUILDER.get().zext
        return Value(extend(code, ir.VectorType(element, lanes) if lanes else element))

    def _narrowed(self, number: Any, count: int = 0) -> Any:
        """The inverse of `_widened`."""
        return convert(Value(convert(number, self._value_element)), self.element, count)


class Variable:
    """A value that outlasts an iteration of a loop, or a branch. It keeps its first type."""

    def __init__(self, first: Value) -> None:
        self._kind = kind = first.code.type
        self._pointer = _allocate(kind)
        self.value = first

    @property
    def value(self) -> Value:
        return Value(BUILDER.get().load(self._pointer))

    @value.setter
    def value(self, new: Any) -> None:
        element, count = getattr(self._kind, "element", self._kind), getattr(self._kind, "count", 0)
        given = new.element if isinstance(new, Value) else DOUBLE if new % 1 else element
        if _loses_digits(given, element):
            raise TypeError(f"a Variable of type {element} cannot hold a value of type {given}")
        BUILDER.get().store(convert(new, element, count), self._pointer)


def _loses_digits(given: Any, element: Any) -> bool:
    """Whether this puts a float into an integer, or a wider integer into one of under 32 bits."""
    if not isinstance(element, ir.IntType):
        return False
    return not isinstance(given, ir.IntType) or element.width < min(given.width, 32)


def _allocate(kind: Any, length: int | None = None) -> Any:
    """Reserve stack memory at the function's start, so that a loop does not take it anew."""
    builder = BUILDER.get()
    with builder.goto_entry_block():
        return builder.alloca(kind, length)


def _true_range(lanes: Value, count: int) -> tuple[Value, Value]:
    """The first true lane, and the one after the last."""
    builder, bits, defined_for_zero = BUILDER.get(), lanes.bitmask(), ir.IntType(1)(0)
    before, after = (Value(each(bits, defined_for_zero)) for each in (builder.cttz, builder.ctlz))
    return before, count - after
