"""Arrays and variables, as a traced loop sees them. Indices are not checked."""

import math
from dataclasses import dataclass, replace
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from napari_gfc.solver.cpu.jit.lanes import (
    BUILDER,
    DOUBLE,
    FEATURES,
    INDEX,
    INT32,
    LANES,
    Value,
    call,
    convert,
    suffix,
    where,
)

_PAGE = 4096  # Bytes. No system grants memory in smaller units.


@dataclass(frozen=True)
class Memory:
    """A C-contiguous array, indexed as if flat. ``memory + n`` is what starts `n` further on."""

    pointer: Any
    element: Any
    shape: tuple[Value, ...] = ()

    @classmethod
    def scratch(cls, length: int, element: Any = DOUBLE) -> "Memory":
        """Room on the stack."""
        pointer = cgutils.alloca_once(BUILDER.get(), element, length)
        pointer.align = 64
        return cls(pointer, element)

    @classmethod
    def at(cls, address: Value, element: Any) -> "Memory":
        """What lies at an address."""
        return cls(BUILDER.get().inttoptr(address.code, element.as_pointer()), element)

    @property
    def address(self) -> Value:
        return Value(BUILDER.get().ptrtoint(self.pointer, INDEX))

    @property
    def floats(self) -> Any:
        """The dtype to work in: its own, or float32 for counts."""
        return ir.FloatType() if isinstance(self.element, ir.IntType) else self.element

    @property
    def _itemsize(self) -> int:
        return 8 if self.element == DOUBLE else getattr(self.element, "width", 32) // 8

    def __add__(self, offset: Any) -> "Memory":
        return replace(self, pointer=BUILDER.get().gep(self.pointer, [convert(offset, INDEX)]))

    def row(self, index: Value) -> "Memory":
        """``array[index]``, of an array with several axes."""
        return replace(self + index * math.prod(self.shape[1:]), shape=self.shape[1:])

    def __getitem__(self, index: Any) -> Value:
        return Value(BUILDER.get().load((self + index).pointer))

    def __setitem__(self, index: Any, number: Any) -> None:
        BUILDER.get().store(convert(number, self.element), (self + index).pointer)

    def shared_read(self, index: Any) -> Value:
        """A word that other threads write. What they wrote before it is seen too."""
        return Value(BUILDER.get().load_atomic((self + index).pointer, "acquire", 8))

    def shared_write(self, index: Any, number: Any) -> None:
        """Write a word for `shared_read`."""
        BUILDER.get().store_atomic(convert(number, INDEX), (self + index).pointer, "release", 8)

    def swapped(self, index: Any, old: Value, new: Any) -> Value:
        """Replace a word if it still holds `old`. Of the threads that try, this is true for one."""
        place, builder = (self + index).pointer, BUILDER.get()
        outcome = builder.cmpxchg(place, old.code, convert(new, INDEX), "acq_rel", "acquire")
        return Value(builder.extract_value(outcome, 1))

    def read(
        self, index: Any = 0, only: Value | None = None, beyond: Any = 0, count: int = LANES
    ) -> Value:
        """Lanes from `index` on. Where `only` is false, they are `beyond` and cannot fault."""
        kind, place = self._lanes_at(index, count)
        if only is None:
            return Value(BUILDER.get().load(place, align=1))
        fill = Value(convert(beyond, self.element, count))
        if "+avx512bw" in FEATURES or ("+avx" in FEATURES and self._itemsize >= 4):
            name = f"masked.load.{suffix(kind)}.p0"
            return Value(call(name, kind, place, INT32(1), only.code, fill.code))
        return where(only, (self + index)._read_at_least(only, count), fill)

    def _read_at_least(self, only: Value, count: int) -> Value:
        """A masked load for processors that have none. LLVM's own takes a branch for each lane.

        Lanes on the same page as one that exists can be read without harm, and nearly all are.
        """
        builder, lanes = BUILDER.get(), Memory.scratch(count, self.element)
        harmless = only.any() & (self.address % _PAGE <= _PAGE - count * self._itemsize)
        with builder.if_then((harmless == 0).code, likely=False):
            wanted = Memory.scratch(count, ir.IntType(8))
            wanted.write(0, only, count=count)
            with cgutils.for_range(builder, INDEX(count)) as loop:
                lane = Value(loop.index)
                with builder.if_then((wanted[lane] != 0).code):
                    lanes[lane] = self[lane]
        chosen = Memory.at(where(harmless, self.address, lanes.address), self.element)
        return chosen.read(count=count)

    def write(self, index: Any, lanes: Any, only: Value | None = None, count: int = LANES) -> None:
        """Store lanes from `index` on, in this array's dtype."""
        (kind, place), code = self._lanes_at(index, count), convert(lanes, self.element, count)
        if only is None:
            BUILDER.get().store(code, place, align=1)
        else:
            call(f"masked.store.{suffix(kind)}.p0", ir.VoidType(), code, place, INT32(1), only.code)

    def prefetch(self, index: Any) -> None:
        """Start to bring a sample's line into the second cache. The sample need not exist."""
        place = BUILDER.get().bitcast((self + index).pointer, ir.IntType(8).as_pointer())
        for_reading, second_cache, data = INT32(0), INT32(2), INT32(1)
        call("prefetch.p0", ir.VoidType(), place, for_reading, second_cache, data)

    def _lanes_at(self, index: Any, count: int) -> tuple[Any, Any]:
        kind = ir.VectorType(self.element, count)
        return kind, BUILDER.get().bitcast((self + index).pointer, kind.as_pointer())


class Variable:
    """A value that outlasts a turn of a loop, or a branch. It keeps its first type."""

    def __init__(self, first: Value) -> None:
        self._kind = kind = first.code.type
        self._pointer = cgutils.alloca_once(BUILDER.get(), kind)
        self.value = first

    @property
    def value(self) -> Value:
        return Value(BUILDER.get().load(self._pointer))

    @value.setter
    def value(self, new: Any) -> None:
        element, count = getattr(self._kind, "element", self._kind), getattr(self._kind, "count", 0)
        BUILDER.get().store(convert(new, element, count), self._pointer)
