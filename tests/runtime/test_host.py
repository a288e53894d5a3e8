import gc

import numpy as np
import pytest

from napari_gfc.runtime import host


@pytest.mark.parametrize(("length", "unit"), [(0, 1), (3, 64), (300_001, 64), (2**23 + 1, 2**21)])
def test_an_array_is_aligned_and_can_come_cleared(length, unit):
    host.aligned([length], np.float32)[:] = 7  # The allocator will likely offer this block again.
    array = host.aligned([length], np.float32, zeros=True)
    assert (array.shape, array.dtype, array.ctypes.data % unit) == ((length,), np.float32, 0)
    assert not array.any()


@pytest.mark.parametrize("running", [True, False])
def test_a_pause_leaves_the_collector_as_it_was_even_after_an_error(running, request):
    request.addfinalizer(gc.enable)
    (gc.enable if running else gc.disable)()
    with pytest.raises(KeyError, match="False"), host.collector_paused():
        raise KeyError(gc.isenabled())
    assert gc.isenabled() == running
