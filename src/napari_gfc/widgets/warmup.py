"""Loading torch and compiling the CPU path while the user is still choosing layers."""

import functools

import numpy as np
from qtpy.QtCore import QObject

import napari_gfc as gfc
from napari_gfc.widgets.status import Status
from napari_gfc.widgets.worker import Worker


def start_up(parent: QObject, status: Status) -> None:
    """Do both in the background, and show the device once it is known."""
    worker = Worker(parent)
    worker.failed.connect(status.warn)

    def loaded(name: str) -> None:
        status.show_device(name)
        worker.submit(lambda _: _warm_up(), lambda _: None)

    worker.submit(lambda _: _device_name(), loaded)


@functools.cache
def _device_name() -> str:
    """Load torch, and say in the user's words where the work will run."""
    gfc.gradient([0])  # Loading through the package explains a torch that will not load.
    from napari_gfc.arrays.devices import choose_device, describe

    return describe(choose_device())


@functools.cache
def _warm_up() -> None:
    """Run the main edits on a scrap of an image."""
    scrap = np.arange(32 * 32 * 3, dtype=np.uint8).reshape(32, 32, 3)
    gfc.threshold_gradient(scrap)
    gfc.blend(scrap, scrap[::2, ::2], offset=(4, 4))
    gfc.detect_edges(scrap)
