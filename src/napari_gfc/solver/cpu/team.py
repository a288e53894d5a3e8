"""Sharing a compiled loop among threads, without Python in between.

Waking a thread and passing it the GIL takes about as long as a pass over a small image. So the
helpers wait in machine code, and watch a *board*. The calling thread puts the address of each
share's arguments in a slot of the board, and whoever swaps it out first runs that share. The
caller works too, and waits only for shares that were taken: a helper that is late costs nothing.
Helpers that find no work for a fraction of a millisecond go back to sleep.
"""

import ctypes
import functools
import platform
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir

from napari_gfc.solver import threads
from napari_gfc.solver.cpu.compiling import BoundLoop, Loop, call_at
from napari_gfc.solver.cpu.lanes import DOUBLE, INDEX, Value, call, constant, larger, where
from napari_gfc.solver.cpu.memory import Memory, Variable
from napari_gfc.solver.cpu.tracing import as_long_as, count, traced, when
from napari_gfc.solver.host import HostArray
from napari_gfc.solver.interrupts import checkpoint

MOST_SHARES = 256

# The words of a board: how many threads may work, which is 0 between jobs; the loop's address; the
# number of slots in use; the slots; and for each helper whether it is awake.
_THREADS, _FUNCTION, _WIDTH, _SLOTS = 0, 1, 2, 8
_AWAKE = _SLOTS + MOST_SHARES
_EMPTY, _TAKEN = 0, 1  # Or else a slot holds an address.

_X86 = platform.machine().lower() in ("x86_64", "amd64")
_PATIENCE = 2_000  # Rests, of about 0.2 µs each.
_SAMPLES_PER_SHARE = 30_000

if sys.platform == "win32":
    _yield = ctypes.windll.kernel32.SwitchToThread
else:
    _yield = ctypes.CDLL(None).sched_yield
_YIELD = ctypes.cast(_yield, ctypes.c_void_p).value
"""The system's call that lets another thread have this core, if one is waiting for it."""


class Program:
    """Calls of one loop, in `stages` that follow each other. Those of a stage may run at once.

    A call is given by the loop's remaining arguments, which are whole numbers.
    """

    def __init__(self, loop: BoundLoop, stages: Sequence[Sequence[Sequence[int]]]) -> None:
        widths = [len(stage) for stage in stages]
        self._alive, self._widest = loop, max(widths)
        records = loop.records([call for stage in stages for call in stage])
        self._lead = _lead().partial(*records, np.array(widths, np.int64), _YIELD)

    def __call__(self) -> float:
        """Run them all, and sum what they return in a fixed order."""
        checkpoint()
        board = threads.kept_for_this_thread(_new_board)
        working = min(threads.available_threads(), self._widest) if self._widest > 1 else 1
        for seat in range(1, working):
            if not board[_AWAKE + seat]:
                board[_AWAKE + seat] = 1
                threads.start(_help(), board, _YIELD, seat)
        return self._lead(board, working)


def share_out(loop: Loop | BoundLoop, length: int, samples: int, *arguments: Any) -> float:
    """`threads.spread` for a compiled loop, with the results summed."""
    return _run(loop.partial(*arguments), _shares(length, samples))


def share_out_with(
    make: Callable[[int], HostArray],
    loop: Loop | BoundLoop,
    length: int,
    samples: int,
    *arguments: Any,
) -> tuple[float, HostArray]:
    """The same where each share needs memory of its own: a row of ``make(shares)``.

    The loop gets that array and the row's number before its range. The array is returned too.
    """
    calls = [(number, *bounds) for number, bounds in enumerate(_shares(length, samples))]
    rows = make(len(calls))
    return _run(loop.partial(*arguments, rows), calls), rows


def _shares(length: int, samples: int) -> list[tuple[int, int]]:
    return threads.shares(length, min(samples // _SAMPLES_PER_SHARE, MOST_SHARES))


def _run(loop: BoundLoop, calls: Sequence[Sequence[int]]) -> float:
    if len(calls) > 1:
        return Program(loop, [calls])()
    checkpoint()
    return loop(*calls[0])


def _new_board() -> HostArray:
    return np.zeros(_AWAKE + MOST_SHARES, np.int64)


def _rest(board: Memory) -> None:
    """Let a moment pass. On x86, without slowing the other thread of the same core."""
    for _ in count(0, 10 if _X86 else 500):
        if _X86:
            call("x86.sse2.pause", ir.VoidType())
        board.shared_read(_THREADS)


def _is_busy(board: Memory, share: Value) -> Value:
    return board.shared_read(_SLOTS + share) != _EMPTY


def _work(board: Memory, seat: Any) -> None:
    """Run the shares that are waiting. A thread starts with those whose rows it had last time."""
    width = board.shared_read(_WIDTH)
    first = seat * width // larger(board.shared_read(_THREADS), 1)
    for turn in count(0, width):
        slot = _SLOTS + (first + turn) % width
        address = board.shared_read(slot)
        with when(address > _TAKEN), when(board.swapped(slot, address, _TAKEN)):
            result = call_at(board.shared_read(_FUNCTION), DOUBLE, address)
            Memory.at(address, DOUBLE)[-1] = result
            board.shared_write(slot, _EMPTY)


@traced
def _lead(
    function: Value, records: Memory, widths: Memory, give_way: Value, board: Memory, working: Value
) -> Value:
    """Each row of `records` has room for a call's result, and then its arguments."""
    total, pitch = Variable(constant(0, DOUBLE, 0)), records.shape[1]
    board.shared_write(_FUNCTION, function)
    board.shared_write(_THREADS, working)
    done = Variable(constant(0, INDEX, 0))
    for stage in count(0, widths.shape[0]):
        first, width = records + (done.value * pitch + 1), widths[stage]
        done.value += width
        board.shared_write(_WIDTH, width)
        for share in count(0, width):
            board.shared_write(_SLOTS + share, (first + share * pitch).address)
        _work(board, 0)
        for share in count(0, width):
            for _ in as_long_as(functools.partial(_is_busy, board, share)):
                call_at(give_way, INDEX)
                _rest(board)
            total.value += Memory.at((first + share * pitch).address, DOUBLE)[-1]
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
