"""Sharing a compiled loop among threads, without Python in between.

Waking a thread and passing it the GIL takes about as long as a pass over a small image. So the
helpers wait in machine code, and watch a *board*. The calling thread puts the address of each
share's numbers in a slot of the board, and whoever swaps it out first runs that share. The
caller works too, and waits only for shares that were taken: a helper that is late costs nothing.
Helpers that find no work for about a millisecond go back to sleep.
"""

import ctypes
import functools
import math
import platform
import struct
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir

from napari_gfc.runtime import threads
from napari_gfc.runtime.host import HostArray, aligned
from napari_gfc.runtime.interrupts import checkpoint
from napari_gfc.solver.cpu.jit.compiling import Loop, call_at
from napari_gfc.solver.cpu.jit.lanes import DOUBLE, INDEX, Value, call, constant, larger, where
from napari_gfc.solver.cpu.jit.memory import Memory, Variable
from napari_gfc.solver.cpu.jit.tracing import as_long_as, count, traced, when

MOST_SHARES = 256

# The words of a board: how many threads may work, which is 0 between jobs; the addresses of the
# loop and of its record; the number of slots in use; the slots; their results; and for each helper
# whether it is awake.
_THREADS, _FUNCTION, _RECORD, _WIDTH, _SLOTS = 0, 1, 2, 3, 8
_RESULTS = _SLOTS + MOST_SHARES
_AWAKE = _RESULTS + MOST_SHARES
_EMPTY, _TAKEN = 0, 1  # Or else a slot holds an address.

_X86 = platform.machine().lower() in ("x86_64", "amd64")
_PATIENCE = 2_000  # Rests, of about 0.5 µs each.
_SAMPLES_PER_SHARE = 30_000
_MOST_SCRATCH = 2**22  # The bytes of it that a thread keeps.
_BYTES_HEADER = bytes.__basicsize__ - 1  # What comes before the content of a `bytes`.

if sys.platform == "win32":
    _yield = ctypes.windll.kernel32.SwitchToThread
else:
    _yield = ctypes.CDLL(None).sched_yield
_YIELD = ctypes.cast(_yield, ctypes.c_void_p).value
"""The system's call that lets another thread have this core, if one is waiting for it."""


class Schedule:
    """Calls of one loop, in `stages` that follow each other. Those of a stage may run at once.

    A call is given by the loop's last arguments, which are whole numbers.
    """

    def __init__(self, stages: Sequence[Sequence[Sequence[int]]]) -> None:
        widths = [len(stage) for stage in stages]
        self.numbers, self.widest = len(stages[0][0]), max(widths)
        calls = np.array([call for stage in stages for call in stage], np.int64)
        self._only = calls.tobytes() if len(calls) == 1 else None
        if not self._only:
            self._stages = calls, np.array(widths, np.int64), _YIELD  # The record needs them alive.
            self._lead, self._record = _lead().packed(self._stages, numbers=4)

    def run(self, loop: Loop, *arguments: Any) -> float:
        """Make all the calls, and sum what they return in a fixed order."""
        checkpoint()
        variant, record = loop.packed(arguments, self.numbers)
        if self._only:
            return variant.function(record, self._only)
        board = threads.kept_for_this_thread(_new_board)
        working = min(threads.available_threads(), self.widest)
        for seat in range(1, working):
            if not board[_AWAKE + seat]:
                board[_AWAKE + seat] = 1
                threads.start(_help(), np.asarray(board), _YIELD, seat)
        job = variant.address, id(record) + _BYTES_HEADER, ctypes.addressof(board), working
        return self._lead.function(self._record, struct.pack("4q", *job))


def share_out(loop: Loop, length: int, samples: int, *arguments: Any) -> float:
    """`threads.parallel_map` for a compiled loop, with the results summed."""
    return _shares(length, samples, threads.planned_threads(), False).run(loop, *arguments)


def share_out_with(
    loop: Loop, length: int, samples: int, room: Sequence[int], dtype: Any, *arguments: Any
) -> tuple[float, HostArray]:
    """The same where each share needs scratch memory of its own, of the shape `room`.

    The loop gets an array with a row for each share, and the row's number, before its range.
    That array is returned too, and lasts until this thread's next such call.
    """
    schedule = _shares(length, samples, threads.planned_threads(), True)
    rows = _scratch((schedule.widest, *room), np.dtype(dtype))
    return schedule.run(loop, *arguments, rows), rows


@functools.lru_cache(256)
def _shares(length: int, samples: int, planned: int, numbered: bool) -> Schedule:
    shares = threads.shares(length, min(samples // _SAMPLES_PER_SHARE, MOST_SHARES), planned)
    return Schedule([[(n, *bounds) if numbered else bounds for n, bounds in enumerate(shares)]])


def _scratch(shape: tuple[int, ...], dtype: np.dtype[Any]) -> HostArray:
    if math.prod(shape) * dtype.itemsize > _MOST_SCRATCH:
        return aligned(shape, dtype)
    return np.ndarray(shape, dtype, threads.kept_for_this_thread(_new_scratch))


def _new_scratch() -> HostArray:
    return aligned([_MOST_SCRATCH], np.uint8)


def _new_board() -> "ctypes.Array[ctypes.c_int64]":
    return (ctypes.c_int64 * (_AWAKE + MOST_SHARES))()


def _rest(board: Memory) -> None:
    """Let a moment pass. On x86, without slowing the other thread of the same core."""
    for _ in count(0, 10 if _X86 else 500):
        if _X86:
            call("x86.sse2.pause", ir.VoidType())
        board.shared_read(_THREADS)


def _is_busy(board: Memory, share: Value) -> Value:
    return board.shared_read(_SLOTS + share) != _EMPTY


def _results(board: Memory) -> Memory:
    return Memory.at((board + _RESULTS).address, DOUBLE)


def _work(board: Memory, seat: Any) -> None:
    """Run the shares that are waiting. A thread starts with those whose rows it had last time."""
    width = board.shared_read(_WIDTH)
    first = seat * width // larger(board.shared_read(_THREADS), 1)
    for turn in count(0, width):
        share = (first + turn) % width
        slot = _SLOTS + share
        address = board.shared_read(slot)
        with when(address > _TAKEN), when(board.swapped(slot, address, _TAKEN)):
            function, record = board.shared_read(_FUNCTION), board.shared_read(_RECORD)
            _results(board)[share] = call_at(function, DOUBLE, record, address)
            board.shared_write(slot, _EMPTY)


@traced
def _lead(
    calls: Memory,
    widths: Memory,
    give_way: Value,
    function: Value,
    record: Value,
    board_address: Value,
    working: Value,
) -> Value:
    board, total = Memory.at(board_address, INDEX), Variable(constant(0, DOUBLE, 0))
    board.shared_write(_FUNCTION, function)
    board.shared_write(_RECORD, record)
    board.shared_write(_THREADS, working)
    done = Variable(constant(0, INDEX, 0))
    for stage in count(0, widths.shape[0]):
        first, width = done.value, widths[stage]
        done.value += width
        board.shared_write(_WIDTH, width)
        for share in count(0, width):
            board.shared_write(_SLOTS + share, calls.row(first + share).address)
        _work(board, 0)
        for share in count(0, width):
            for _ in as_long_as(functools.partial(_is_busy, board, share)):
                call_at(give_way, INDEX)
                _rest(board)
            total.value += _results(board)[share]
    board.shared_write(_THREADS, 0)
    return total.value


@traced
def _help(board: Memory, give_way: Value, seat: Value) -> None:
    idle = Variable(constant(0, INDEX, 0))
    for _ in as_long_as(lambda: idle.value < _PATIENCE):
        wanted = seat < board.shared_read(_THREADS)
        with when(wanted):
            _work(board, seat)
        call_at(give_way, INDEX)
        _rest(board)
        idle.value = where(wanted, 0, idle.value + 1)
    board.shared_write(_AWAKE + seat, 0)
