import gc

import numpy as np
import pytest
import torch

from napari_gfc.runtime import host

SHAPE = 300, 401


@pytest.fixture(autouse=True)
def no_spare_blocks():
    host.release_memory()


def test_a_freed_block_is_used_again_and_can_come_cleared():
    first = host.aligned(SHAPE, np.float32)
    first[:], address = 7, first.ctypes.data
    del first
    in_between = np.empty(SHAPE, np.float32)
    again = host.aligned(SHAPE, np.float32, zeros=True)
    assert again.ctypes.data == address != in_between.ctypes.data
    assert address % 64 == 0
    assert not again.any()


@pytest.mark.parametrize(
    "view",
    [
        lambda a: a[1:].T[::2],
        lambda a: torch.from_numpy(a)[3:],
        lambda a: torch.from_numpy(a).numpy().reshape(-1),
        memoryview,
    ],
)
def test_a_block_is_not_used_again_while_a_view_of_it_lives(view):
    array = host.aligned(SHAPE, np.float32)
    array[:] = 7
    kept = view(array)
    del array
    host.aligned(SHAPE, np.float32)[:] = 0
    assert (np.asarray(kept) == 7).all()


def test_spare_blocks_are_bounded_and_can_be_handed_back():
    for size in 2**18, 2**22:
        for extra in range(40):
            host.aligned([size + extra], np.uint8)
        assert 0 < len(host._pool) <= host._MAX_POOL_BLOCKS
        assert sum(len(memory) for memory, _ in host._pool.values()) <= host._MAX_POOL_BYTES
    host.release_memory()
    assert not host._pool


@pytest.mark.parametrize(("mebibytes", "kept"), [(15, 1), (17, 0), (32, 0)])
def test_a_large_block_is_not_kept(mebibytes, kept):
    host.release_memory()
    host.aligned([mebibytes * 2**20], np.uint8)
    assert len(host._pool) == kept


@pytest.mark.parametrize("running", [True, False])
def test_a_pause_leaves_the_collector_as_it_was_even_after_an_error(running, request):
    request.addfinalizer(gc.enable)
    (gc.enable if running else gc.disable)()
    with pytest.raises(KeyError, match="False"), host.collector_paused():
        raise KeyError(gc.isenabled())
    assert gc.isenabled() == running
