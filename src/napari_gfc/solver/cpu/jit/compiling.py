"""Turning a traced function into machine code, keeping that on disk, and calling it.

numba provides the LLVM engine for this processor, and the cache. Its compiler and its dispatcher
are left out: they take longer to start, and to wrap a loop, than the loop takes to compile.
Instead, a loop is a C function of two records, with a word for each argument. The first is the same
for all threads that share the loop, and the second has the whole numbers that tell their shares
apart. ctypes calls it, and releases the GIL meanwhile.
"""

import contextlib
import ctypes
import functools
import hashlib
import itertools
import struct
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import caching, registry
from numba.core.compiler_lock import global_compiler_lock

from napari_gfc.runtime.host import collector_paused
from napari_gfc.solver.cpu.jit.lanes import BUILDER, DOUBLE, INDEX, SINGLE, Value, convert
from napari_gfc.solver.cpu.jit.memory import Memory

Kinds = tuple[Any, ...]
"""For each argument: `None`, a number's type, an array's dtype and ndim, or more `Kinds`."""

_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_char_p, ctypes.c_char_p)
_WORD = 8

# NumPy's C interface lays out an array as Python's header, `data`, `nd` and `dimensions`.
_DATA = object.__basicsize__ // _WORD
_DIMENSIONS = _DATA + 2
_SAMPLE = np.empty(1)
if ctypes.c_void_p.from_address(id(_SAMPLE) + _DATA * _WORD).value != _SAMPLE.ctypes.data:
    raise ImportError(f"NumPy {np.__version__} lays out its arrays in an unknown way")

_Cache = caching.make_library_cache("gfc")


class _Variant(NamedTuple):
    """A loop's machine code for one set of argument types."""

    function: Callable[[bytes, bytes | None], float]
    address: int
    record: struct.Struct
    library: Any


class Definition(NamedTuple):
    """What a loop is compiled from."""

    body: Callable[..., Any]
    name: str
    """Tells it from other loops."""
    version: str
    """Tells it from what it was before its source changed."""
    unrolled: bool
    """Whether LLVM unrolls its loops, which takes about twice as long to compile."""


class Loop:
    """Calls a function as machine code, which is made once for each set of argument types.

    It may have some `first` arguments already, which it keeps alive.
    """

    def __init__(self, definition: Definition, *first: Any) -> None:
        self._definition, self._first = definition, first
        self._words: list[Any] = []
        self._kinds = _flatten(first, self._words)
        self._variants: dict[tuple[Kinds, int], _Variant] = {}

    def __call__(self, *arguments: Any) -> float:
        variant, record = self.packed(arguments)
        return variant.function(record, None)

    def partial(self, *more: Any) -> "Loop":
        """``functools.partial``, for arguments that serve many calls: it reads them only once."""
        return Loop(self._definition, *self._first, *more)

    def packed(self, arguments: tuple[Any, ...], numbers: int = 0) -> tuple[_Variant, bytes]:
        """The code and first record of a call with `arguments`, and so many whole `numbers` more.

        The record holds only the addresses of arrays, so the caller must keep them alive.
        """
        key = _flatten(arguments, words := self._words.copy()), numbers
        if (variant := self._variants.get(key)) is None:
            kinds = self._kinds + key[0]
            codes = "".join("d" if isinstance(w, float | np.floating) else "q" for w in words)
            variant = _load(self._definition, kinds, codes, numbers)
            self._variants[key] = variant
        return variant, variant.record.pack(*words)


@global_compiler_lock
@functools.cache
def _load(definition: Definition, kinds: Kinds, codes: str, numbers: int) -> _Variant:
    # Environments and machines may share the cache. Under one name, two that compile at once would
    # write the same file, and one would run the other's code from then on.
    maker = numba.__version__, registry.cpu_target.target_context.codegen().magic_tuple()
    digest = hashlib.sha256(repr((kinds, numbers, maker)).encode()).hexdigest()
    name = f"{definition.name}-{digest[:12]}"
    library = _cached(name, definition.version, lambda: _compiled(definition, kinds, numbers, name))
    address = library.get_pointer_to_function(name)
    return _Variant(_C_FUNCTION(address), address, struct.Struct(codes), library)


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


@collector_paused()
def _compiled(definition: Definition, kinds: Kinds, numbers: int, name: str) -> Any:
    library = registry.cpu_target.target_context.codegen().create_library(name)
    module = library.create_ir_module(name)
    function = ir.Function(module, ir.FunctionType(DOUBLE, [INDEX.as_pointer()] * 2), name)
    token = BUILDER.set(ir.IRBuilder(function.append_basic_block()))
    try:
        common, own = (Memory(record, INDEX) for record in function.args)
        arguments = _stand_ins(kinds, (common[i] for i in itertools.count()))
        result = definition.body(*arguments, *(own[i] for i in range(numbers)))
        BUILDER.get().ret(convert(0 if result is None else result, DOUBLE))
    finally:
        BUILDER.reset(token)
    library.enable_object_caching()
    # numba would optimise the one function three times over.
    library._optimize_functions = lambda module: None
    library._optimize_final_module = lambda: _optimise(library, unroll=definition.unrolled)
    library.add_ir_module(module)
    library.finalize()
    return library


def _optimise(library: Any, *, unroll: bool) -> None:
    """Traced loops are in lanes already, so LLVM need not look for any to vectorise."""
    tuning = binding.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_vectorization = tuning.loop_interleaving = False
    tuning.loop_unrolling = unroll
    builder = binding.create_pass_builder(library.codegen._tm, tuning)
    builder.getModulePassManager().run(library._final_module, builder)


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
