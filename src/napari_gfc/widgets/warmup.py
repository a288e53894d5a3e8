"""Loading torch and compiling the CPU path while the user is still choosing layers.

A thread is not enough to keep the window alive, because two parts of ``import torch`` hold the
GIL for a long time. `_preload_libraries` and `_no_collection` each remove one. Both only save
time, and the ``live`` benchmark shows the longest pause that is left.
"""

import contextlib
import ctypes
import functools
import gc
import importlib.util
import os
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from qtpy.QtCore import QObject

import napari_gfc as gfc
from napari_gfc.widgets.status import Status
from napari_gfc.widgets.worker import Worker

_ONE_AT_A_TIME = threading.Lock()


def start_up(parent: QObject, status: Status, offer: Callable[[dict[str, str]], None]) -> None:
    """Load torch and compile in the background. `offer` gets the usable devices, the CPU first."""
    worker = Worker(parent, on_failure=status.warn, doing="")

    def loaded(devices: dict[str, str]) -> None:
        offer(devices)
        if worker.messages:
            status.say(" ".join(worker.messages))
        worker.submit(lambda _: _warm_up(), lambda _: None)

    worker.submit(lambda _: _devices(), loaded)


@functools.cache
def _devices() -> dict[str, str]:
    """Load torch, and name the usable devices in the user's words."""
    with _no_collection():
        _preload_libraries()
        gfc.gradient(np.zeros(1))  # The package explains a torch that will not load.
        from napari_gfc.arrays.devices import choose_device, describe, usable_devices

    return {name: describe(choose_device(name)) for name in usable_devices()}


@functools.cache
def _warm_up() -> None:
    """Run the main edits on a tiny image, which compiles their loops."""
    with _no_collection():
        threshold, blend, merge = gfc.threshold_gradient, gfc.blend, gfc.merge_edges
    tiny = np.arange(32 * 32 * 3, dtype=np.uint8).reshape(32, 32, 3)
    threshold(tiny)
    blend(tiny, tiny[::2, ::2], offset=(4, 4))
    merge(tiny)
    threshold(tiny, detail=2)  # Large pictures are judged on a reduced copy, by other loops.
    merge(tiny, detail=2)
    gfc.solve_laplacian(np.zeros((400, 501), np.float32))  # Awkward widths have their own loops.


def _preload_libraries() -> None:
    """Load torch's libraries without the GIL, in the order and with the flags that torch uses.

    ``import`` and ``ctypes.CDLL(path)`` both hold the GIL while a library initialises, which for
    these freezes the window for several tenths of a second. Calling ``dlopen`` as a C function
    releases it. If that fails, the import loads them as usual.
    """
    spec = importlib.util.find_spec("torch")
    if sys.platform == "linux" and "torch" not in sys.modules and spec and spec.origin:
        folder, dlopen = Path(spec.origin).with_name("lib"), ctypes.CDLL(None).dlopen
        if dlopen(bytes(folder / "libtorch_global_deps.so"), os.RTLD_NOW | os.RTLD_GLOBAL):
            dlopen(bytes(folder / "libtorch.so"), os.RTLD_NOW)


@contextlib.contextmanager
def _no_collection() -> Iterator[None]:
    """Put off garbage collection during an import.

    torch's many new objects trigger full collections, each of which walks all of napari's objects
    too and freezes the window for a few tenths of a second. The collector's state is restored.
    """
    with _ONE_AT_A_TIME:
        enabled = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if not gc.get_freeze_count():
                gc.freeze()  # Moves the new objects to the oldest generation, without a walk.
                gc.unfreeze()
            if enabled:
                gc.enable()
