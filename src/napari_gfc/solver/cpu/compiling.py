"""Turning a traced function into machine code, keeping that on disk, and calling it.

numba provides the LLVM engine for this processor, and the cache. Its compiler and its dispatcher
are left out: they take longer to start, and to wrap a loop, than the loop takes to compile.
Instead, a loop is a C function of one record, with a word for each argument. ctypes calls it, and
releases the GIL meanwhile.
"""

import contextlib
import ctypes
import hashlib
import itertools
import struct
from collections.abc import Callable, Iterator, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import caching, registry
from numba.core.compiler_lock import global_compiler_lock

from napari_gfc.solver.cpu.lanes import BUILDER, DOUBLE, INDEX, SINGLE, Value, convert
from napari_gfc.solver.cpu.memory import Memory
from napari_gfc.solver.host import HostArray

Kinds = tuple[Any, ...]
"""For each argument: `None`, a number's type, an array's dtype and ndim, or more `Kinds`."""

_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_char_p)
_WORD = 8
_SPARE = bytes(_WORD)

# NumPy's C interface lays out an array as Python's header, `data`, `nd` and `dimensions`.
_DATA = object.__basicsize__ // _WORD
_DIMENSIONS = _DATA + 2
_SAMPLE = np.empty(1)
if ctypes.c_void_p.from_address(id(_SAMPLE) + _DATA * _WORD).value != _SAMPLE.ctypes.data:
    raise ImportError(f"NumPy {np.__version__} lays out its arrays in an unknown way")

_Cache = caching.make_library_cache("gfc")


class _Variant(NamedTuple):
    """A loop's machine code for one set of argument types."""

    function: Callable[[bytes], float]
    address: int
    record: struct.Struct
    library: Any


class Loop:
    """Calls `body` as machine code, which is made once for each set of argument types.

    `name` tells it from other loops, and `version` from what it was before its source changed.
    """

    def __init__(self, body: Callable[..., Any], name: str, version: str) -> None:
        self._body, self._name, self._version = body, name, version
        self._variants: dict[Kinds, _Variant] = {}

    def __call__(self, *arguments: Any) -> float:
        return self.partial()(*arguments)

    def partial(self, *first: Any) -> "BoundLoop":
        """``functools.partial``, which takes its arguments apart only once."""
        words: list[Any] = []
        return BoundLoop(self, _flatten(first, words), words, first)

    def variant(self, kinds: Kinds, words: list[Any]) -> _Variant:
        return self._variants.get(kinds) or self._load(kinds, words)

    @global_compiler_lock
    def _load(self, kinds: Kinds, words: list[Any]) -> _Variant:
        if kinds not in self._variants:  # Or another thread has made it meanwhile.
            digest = hashlib.sha256(repr(kinds).encode()).hexdigest()[:12]
            name = f"{self._name}-{digest}"
            library = _cached(name, self._version, lambda: _compiled(self._body, kinds, name))
            codes = ["d" if isinstance(word, float | np.floating) else "q" for word in words]
            address, record = library.get_pointer_to_function(name), struct.Struct("".join(codes))
            self._variants[kinds] = _Variant(_C_FUNCTION(address), address, record, library)
        return self._variants[kinds]


class BoundLoop(NamedTuple):
    """A loop with its first arguments, which it keeps `alive`."""

    loop: Loop
    kinds: Kinds
    words: list[Any]
    alive: object

    def __call__(self, *more: Any) -> float:
        kinds = self.kinds + _flatten(more, words := self.words.copy())
        variant = self.loop.variant(kinds, words)
        return variant.function(variant.record.pack(*words))

    def partial(self, *more: Any) -> "BoundLoop":
        """The same with more arguments."""
        kinds = self.kinds + _flatten(more, words := self.words.copy())
        return BoundLoop(self.loop, kinds, words, (self.alive, more))

    def records(self, calls: Sequence[Sequence[int]]) -> tuple[int, HostArray]:
        """For `call_at`: the loop's address, and for each call a spare word and its record.

        A call is given by the remaining arguments, which are whole numbers.
        """
        variant = self.loop.variant(self.kinds + (int,) * len(calls[0]), [*self.words, *calls[0]])
        packed, pack = bytearray(), variant.record.pack
        for numbers in calls:
            packed += _SPARE + pack(*self.words, *numbers)
        return variant.address, np.ndarray(
            (len(calls), 1 + variant.record.size // _WORD), np.int64, packed
        )


def call_at(address: Value, returns: Any, *words: Value) -> Value:
    """In a loop, call the C function at an address."""
    builder, kind = BUILDER.get(), ir.FunctionType(returns, [INDEX] * len(words))
    function = builder.inttoptr(address.code, kind.as_pointer())
    return Value(builder.call(function, [word.code for word in words]))


def _flatten(arguments: tuple[Any, ...], words: list[Any]) -> Kinds:
    """Add each number, and the address of each array object, to `words`."""
    kinds: list[Any] = []
    for each in arguments:
        if (kind := type(each)) is int or kind is float:
            kinds.append(kind)
            words.append(each)
        elif isinstance(each, np.ndarray):
            if not each.flags.c_contiguous:
                raise TypeError("a traced loop got a strided array; each must be C-contiguous")
            kinds.append((each.dtype, each.ndim))
            words.append(id(each))
        elif isinstance(each, tuple):
            kinds.append(_flatten(each, words))
        elif each is None:
            kinds.append(None)
        else:
            kinds.append(kind)
            words.append(int(each) if isinstance(each, np.bool_) else each)
    return tuple(kinds)


def _stand_ins(kinds: Kinds, words: Iterator[Any]) -> Iterator[Any]:
    """The inverse of `_flatten`, in the loop."""
    builder = BUILDER.get()
    for kind in kinds:
        if kind is None:
            yield None
        elif isinstance(kind, tuple) and not (kind and isinstance(kind[0], np.dtype)):
            yield tuple(_stand_ins(kind, words))
        elif isinstance(kind, tuple):
            dtype, ndim = kind
            fields, element = Memory.at(next(words), INDEX), _element(dtype)
            lengths = Memory.at(fields[_DIMENSIONS], INDEX)
            shape = tuple(lengths[axis] for axis in range(ndim))
            yield Memory(Memory.at(fields[_DATA], element).pointer, element, shape)
        elif issubclass(kind, bool | np.bool_):
            yield next(words) != 0
        elif issubclass(kind, float | np.floating):
            yield Value(builder.bitcast(next(words).code, DOUBLE)).to(_element(np.dtype(kind)))
        else:
            yield next(words)


def _element(dtype: np.dtype[Any]) -> Any:
    if dtype.isnative and dtype.kind in "biu":
        return ir.IntType(8 * dtype.itemsize)
    if dtype not in (np.float32, np.float64):
        raise TypeError(f"a traced loop cannot take the dtype {dtype}")
    return SINGLE if dtype == np.float32 else DOUBLE


def _compiled(body: Callable[..., Any], kinds: Kinds, name: str) -> Any:
    library = registry.cpu_target.target_context.codegen().create_library(name)
    module = library.create_ir_module(name)
    function = ir.Function(module, ir.FunctionType(DOUBLE, [INDEX.as_pointer()]), name)
    token = BUILDER.set(ir.IRBuilder(function.append_basic_block()))
    try:
        record = Memory(function.args[0], INDEX)
        result = body(*_stand_ins(kinds, (record[i] for i in itertools.count())))
        BUILDER.get().ret(convert(0 if result is None else result, DOUBLE))
    finally:
        BUILDER.reset(token)
    library.enable_object_caching()
    library.add_ir_module(module)
    library.finalize()
    return library


def _cached(name: str, version: str, make: Callable[[], Any]) -> Any:
    """The library from numba's cache on disk; or else made now, and kept if that is possible."""

    def label() -> None:
        """The cache names its files after a function."""

    label.__qualname__ = name
    try:
        cache = _Cache(label)
    except RuntimeError:  # Neither the install nor the user's cache folder can be written.
        return make()
    # The real context would first load all of numba's library of functions.
    context = SimpleNamespace(
        codegen=registry.cpu_target.target_context.codegen, refresh=lambda: None
    )
    if (library := cache.load_overload(version, context)) is None:
        library = make()
        with contextlib.suppress(OSError):  # A full disk must not stop the edit.
            cache.save_overload(version, library)
    return library
