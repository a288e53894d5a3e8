"""Loading torch and compiling the CPU path while the user is still choosing layers."""

import functools

import numpy as np

import napari_gfc as gfc


@functools.cache
def device_name() -> str:
    """Load torch, and say in the user's words where the work will run."""
    gfc.gradient([0])  # Loading through the package explains a torch that will not load.
    from napari_gfc.arrays.devices import choose_device, describe

    return describe(choose_device())


@functools.cache
def warm_up() -> None:
    """Run the main edits on a scrap of an image."""
    scrap = np.arange(32 * 32 * 3, dtype=np.uint8).reshape(32, 32, 3)
    gfc.threshold_gradient(scrap)
    gfc.blend(scrap, scrap[::2, ::2], offset=(4, 4))
    gfc.detect_edges(scrap)
