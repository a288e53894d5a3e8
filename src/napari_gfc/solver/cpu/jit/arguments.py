"""How a loop gets its arguments: as a record with a word of 8 bytes for each.

A number is its own word. An array's word is the address of the Python object, where the loop finds
its data and its shape. That takes a fraction of the time that asking NumPy for them would.
"""

import ctypes
from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir

from napari_gfc.solver.cpu.jit.lanes import BUILDER, DOUBLE, INDEX, SINGLE, Value
from napari_gfc.solver.cpu.jit.memory import Memory

Kinds = tuple[Any, ...]
"""For each argument: `None`, a number's type, an array's dtype and ndim, or more `Kinds`."""

_WORD = 8

HEADER_WORDS = object.__basicsize__ // _WORD
"""NumPy's C interface lays out an array as Python's header, then `data`, `nd` and `dimensions`."""

_DATA, _NDIM, _DIMENSIONS = range(HEADER_WORDS, HEADER_WORDS + 3)


def check_array_layout() -> None:
    """Raise unless arrays lie in memory as `stand_ins` expects."""
    sample = np.empty((2, 3, 5))
    if ctypes.sizeof(ctypes.c_void_p) != _WORD:
        raise ImportError("they need a 64-bit Python")
    if ctypes.c_void_p.from_buffer(ctypes.py_object(sample)).value != id(sample):
        raise ImportError("this Python's id() is not an address")
    # Each test vouches for the address that the next one reads.
    fields = (ctypes.c_size_t * (_DIMENSIONS + 1)).from_address(id(sample))
    if (
        fields[_DATA] != sample.ctypes.data
        or ctypes.c_int.from_buffer(fields, _NDIM * _WORD).value != sample.ndim
        or tuple((ctypes.c_int64 * sample.ndim).from_address(fields[_DIMENSIONS])) != sample.shape
    ):
        raise ImportError(f"NumPy {np.__version__} lays out its arrays in an unknown way")


check_array_layout()


def flatten(arguments: tuple[Any, ...], words: list[Any]) -> Kinds:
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
            kinds.append(flatten(each, words))
        elif each is None:
            kinds.append(None)
        else:
            kinds.append(kind)
            words.append(int(each) if isinstance(each, np.bool_) else each)
    return tuple(kinds)


def stand_ins(kinds: Kinds, words: Iterator[Any]) -> Iterator[Any]:
    """The inverse of `flatten`, in the loop."""
    builder = BUILDER.get()
    for kind in kinds:
        if kind is None:
            yield None
        elif isinstance(kind, tuple) and not (kind and isinstance(kind[0], np.dtype)):
            yield tuple(stand_ins(kind, words))
        elif isinstance(kind, tuple):
            dtype, ndim = kind
            fields, element = Memory.at(next(words), INDEX), _element(dtype)
            lengths = Memory.at(fields[_DIMENSIONS], INDEX)
            shape = tuple(lengths[axis] for axis in range(ndim))
            yield Memory.of_array(fields[_DATA], element, shape, signed=dtype.kind == "i")
        elif issubclass(kind, bool | np.bool_):
            yield next(words) != 0
        elif issubclass(kind, float | np.floating):
            yield Value(builder.bitcast(next(words).code, DOUBLE)).to(_element(np.dtype(kind)))
        else:
            yield next(words)


def _element(dtype: np.dtype[Any]) -> Any:
    if dtype.isnative and dtype.kind in "biu" and dtype != np.uint64:
        return ir.IntType(8 * dtype.itemsize)
    if dtype not in (np.float32, np.float64):
        raise TypeError(f"a traced loop cannot take the dtype {dtype}")
    return SINGLE if dtype == np.float32 else DOUBLE
