"""Sharing a compiled loop among threads, without Python in between.

Waking a thread and passing it the GIL takes about as long as a pass over a small image. So the
workers wait in machine code, and poll a work queue. The calling thread puts the address of each
share's arguments in a slot of the queue, and whoever swaps it out first runs that share. The
caller works too, and waits only for shares that were taken: a worker that is late costs nothing.
Workers that find no work for a millisecond or two go back to sleep.
"""

import ctypes
import functools
import math
import operator
import struct
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir

from napari_gfc.runtime import threads
from napari_gfc.runtime.host import HostArray, aligned
from napari_gfc.runtime.interrupts import checkpoint
from napari_gfc.solver.cpu.jit import checks
from napari_gfc.solver.cpu.jit.compiling import Loop, call_at
from napari_gfc.solver.cpu.jit.lanes import DOUBLE, INDEX, Value, call, constant, larger, where
from napari_gfc.solver.cpu.jit.llvm import IS_X86
from napari_gfc.solver.cpu.jit.memory import Memory, Variable
from napari_gfc.solver.cpu.jit.tracing import as_long_as, count, traced, when

MAX_SHARES = 256

# The words of a queue: how many threads may work, which is 0 between jobs; the addresses of the
# loop and of its record; the number of slots in use; the slots; their results; and for each worker
# whether it is awake.
_THREADS, _FUNCTION, _RECORD, _WIDTH, _SLOTS = 0, 1, 2, 3, 8
_RESULTS = _SLOTS + MAX_SHARES
_AWAKE = _RESULTS + MAX_SHARES
_QUEUE_WORDS = _AWAKE + MAX_SHARES
_EMPTY, _TAKEN = 0, 1  # Or else a slot holds an address.

# A spin takes about 0.5 µs. Yielding the core helps where threads outnumber cores, but on macOS
# it lowers the thread's priority. So a thread spins first, and yields rarely.
_SPINS_PER_YIELD = 128
_SPINS_BEFORE_SLEEP = 3_000
_SAMPLES_PER_SHARE = 30_000  # Less work than this does not repay handing it over.
_MAX_SCRATCH_BYTES = 2**22  # What a thread keeps between calls.

if sys.platform == "win32":
    _yield = ctypes.windll.kernel32.SwitchToThread
else:
    _yield = ctypes.CDLL(None).sched_yield
_YIELD = ctypes.cast(_yield, ctypes.c_void_p).value
"""The system's call that lets another thread have this core, if one is waiting for it."""


class Schedule:
    """Calls of one loop, in `stages` that follow each other. Those of a stage may run at once.

    A call is given by the loop's last arguments, which are integers.
    """

    def __init__(self, stages: Sequence[Sequence[Sequence[int]]]) -> None:
        widths = [len(stage) for stage in stages]
        self.numbers, self.widest = len(stages[0][0]), max(widths)
        calls = np.array([call for stage in stages for call in stage], np.int64)
        self._single_call = calls.tobytes() if len(calls) == 1 else None
        self._stages = calls, np.array(widths, np.int64), _YIELD  # The record needs them alive.
        # Even a single call compiles both, so that neither can fail in the middle of a twin's work.
        self._leader, self._record = _run_stages().packed(self._stages, numbers=4)
        _poll_queue().packed((np.empty(0, np.int64), _YIELD, 0))

    def run(self, loop: Loop, *arguments: Any) -> float:
        """Make all the calls, and sum what they return in a fixed order."""
        checkpoint()
        variant, record = loop.packed(arguments, self.numbers)
        if self._single_call:
            return checks.checked(variant.function(record, self._single_call), loop.name)
        queue = threads.thread_local(_new_queue)
        working = min(threads.available_threads(), self.widest)
        for worker_id in range(1, working):
            if not queue[_AWAKE + worker_id]:
                queue[_AWAKE + worker_id] = 1
                threads.start(_poll_queue(), np.asarray(queue), _YIELD, worker_id)
        record_address = ctypes.c_void_p.from_buffer(ctypes.c_char_p(record)).value
        job = struct.pack("4q", variant.address, record_address, ctypes.addressof(queue), working)
        return checks.checked(self._leader.function(self._record, job), loop.name)


def share_out(loop: Loop, length: int, samples: int, *arguments: Any) -> float:
    """`threads.parallel_map` for a compiled loop, with the results summed."""
    return _schedule(length, samples, threads.planned_threads(), False).run(loop, *arguments)


def share_out_with(
    loop: Loop, length: int, samples: int, shape: Sequence[int], dtype: Any, *arguments: Any
) -> tuple[float, HostArray]:
    """`share_out`, where each share needs scratch memory of its own, of this `shape` and `dtype`.

    The loop gets an array with a row for each share, and the row's number, before its range.
    That array is returned too, and lasts until this thread's next such call.
    """
    schedule = _schedule(length, samples, threads.planned_threads(), True)
    rows = _scratch((schedule.widest, *shape), np.dtype(dtype))
    return schedule.run(loop, *arguments, rows), rows


@functools.lru_cache(256)
def _schedule(length: int, samples: int, planned: int, numbered: bool) -> Schedule:
    shares = threads.shares(length, min(samples // _SAMPLES_PER_SHARE, MAX_SHARES), planned)
    return Schedule([[(n, *bounds) if numbered else bounds for n, bounds in enumerate(shares)]])


def _scratch(shape: tuple[int, ...], dtype: np.dtype[Any]) -> HostArray:
    if math.prod(shape) * dtype.itemsize > _MAX_SCRATCH_BYTES:
        return aligned(shape, dtype)
    return np.ndarray(shape, dtype, threads.thread_local(_new_scratch))


def _new_scratch() -> HostArray:
    return aligned([_MAX_SCRATCH_BYTES], np.uint8)


def _new_queue() -> "ctypes.Array[ctypes.c_int64]":
    return (ctypes.c_int64 * _QUEUE_WORDS)()


def _spinner(queue: Memory, yield_address: Value) -> Callable[[], None]:
    """A function that writes one step of a busy wait."""
    spins = Variable(constant(0, INDEX, 0))

    def spin() -> None:
        for _ in count(0, 10 if IS_X86 else 500):
            if IS_X86:  # This spares the other thread of the same core.
                call("x86.sse2.pause", ir.VoidType())
            queue.shared_read(_THREADS)
        spins.value += 1
        with when(spins.value % _SPINS_PER_YIELD == 0):
            call_at(yield_address, INDEX)

    return spin


def _is_busy(queue: Memory, share: Value) -> Value:
    return queue.shared_read(_SLOTS + share) != _EMPTY


def _results(queue: Memory) -> Memory:
    return Memory.at((queue + _RESULTS).address, DOUBLE).spanning(MAX_SHARES)


def _is_error(result: Value) -> Value:
    return functools.reduce(operator.or_, (result == code for code in checks.ERROR_CODES))


def _run_waiting_shares(queue: Memory, worker_id: Any) -> None:
    """A thread starts with the shares whose rows it had last time, which are in its cache."""
    width = queue.shared_read(_WIDTH)
    first = worker_id * width // larger(queue.shared_read(_THREADS), 1)
    for offset in count(0, width):
        share = (first + offset) % width
        slot = _SLOTS + share
        address = queue.shared_read(slot)
        with when(address > _TAKEN), when(queue.swapped(slot, address, _TAKEN)):
            function, record = queue.shared_read(_FUNCTION), queue.shared_read(_RECORD)
            _results(queue)[share] = call_at(function, DOUBLE, record, address)
            queue.shared_write(slot, _EMPTY)


@traced
def _run_stages(
    calls: Memory,
    widths: Memory,
    yield_address: Value,
    function: Value,
    record: Value,
    queue_address: Value,
    working: Value,
) -> Value:
    """The calling thread's loop. Returns the sum of the results, or the first error code."""
    queue = Memory.at(queue_address, INDEX).spanning(_QUEUE_WORDS)
    queue.shared_write(_FUNCTION, function)
    queue.shared_write(_RECORD, record)
    queue.shared_write(_THREADS, working)
    total, done = Variable(constant(0, DOUBLE, 0)), Variable(constant(0, INDEX, 0))
    for stage in count(0, widths.shape[0]):
        first, width = done.value, widths[stage]
        done.value += width
        queue.shared_write(_WIDTH, width)
        for share in count(0, width):
            queue.shared_write(_SLOTS + share, calls.row(first + share).address)
        _run_waiting_shares(queue, 0)
        spin = _spinner(queue, yield_address)
        for share in count(0, width):
            for _ in as_long_as(functools.partial(_is_busy, queue, share)):
                spin()
            result = _results(queue)[share]
            with when(_is_error(total.value) == 0):
                total.value = where(_is_error(result), result, total.value + result)
    queue.shared_write(_THREADS, 0)
    return total.value


@traced
def _poll_queue(queue: Memory, yield_address: Value, worker_id: Value) -> None:
    """A worker's loop."""
    idle, spin = Variable(constant(0, INDEX, 0)), _spinner(queue, yield_address)
    for _ in as_long_as(lambda: idle.value < _SPINS_BEFORE_SLEEP):
        wanted = worker_id < queue.shared_read(_THREADS)
        with when(wanted):
            _run_waiting_shares(queue, worker_id)
        spin()
        idle.value = where(wanted, 0, idle.value + 1)
    queue.shared_write(_AWAKE + worker_id, 0)
