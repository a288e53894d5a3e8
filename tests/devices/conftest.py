"""The devices to test on. This folder needs neither the parent's fixtures, napari nor Qt."""

import contextlib

import pytest
import torch
from devices.stand_in import stand_in

_PRESENT = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}


@contextlib.contextmanager
def _with_tf32():
    before = torch.backends.cuda.matmul.allow_tf32
    torch.backends.cuda.matmul.allow_tf32 = True
    try:
        yield
    finally:
        torch.backends.cuda.matmul.allow_tf32 = before


@pytest.fixture(params=["stand_in", *(f"real_{name}" for name in _PRESENT if _PRESENT[name])])
def gpu(request):
    """``with gpu(float64=False) as device``: the stand-in or a real GPU, at its strictest."""

    @contextlib.contextmanager
    def opened(float64=False):
        if request.param == "stand_in":
            with stand_in(mps=not float64, tf32=True) as own:
                yield own.device
        elif request.param == "real_cuda":
            with _with_tf32():
                yield torch.device("cuda")
        elif float64:
            pytest.skip("MPS has no float64")
        else:
            yield torch.device("mps")

    return opened
