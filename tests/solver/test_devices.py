import functools
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
import torch
from devices.stand_in import stand_in

import napari_gfc as gfc
from napari_gfc.arrays import devices


@pytest.mark.parametrize(
    "function",
    [
        *(lambda v, b=b: gfc.solve_laplacian(v, boundary=b) for b in ("free", "zero", "periodic")),
        lambda v: gfc.solve_gradient(gfc.gradient(v), stencil="sobel"),
        lambda v: gfc.match_contrast(v, v),
        lambda v: gfc.threshold_gradient(v, value_range=(0, 1)),
        lambda v: gfc.merge_edges(v, value_range=(0, 1), paint=True, method="published"),
        lambda v: gfc.scale_gradient(v, 2),
        lambda v: gfc.blend(v, v, extent="image"),
        lambda v: gfc.detect_edges(v, detector="learned"),
    ],
)
def test_a_tensor_stays_on_its_device(function):
    """A meta tensor has no data, so anything that strays to the CPU fails."""
    result = function(torch.empty(2, 20, 30, device="meta"))
    assert (result.device.type, result.shape) == ("meta", (2, 20, 30))


@pytest.mark.parametrize("fill", ["smooth", "curved"])
def test_an_absent_device_is_an_error_even_if_it_would_go_unused(fill):
    with pytest.raises(ValueError, match="'cuda:99', which is not available"):
        gfc.heal(np.zeros((4, 4)), np.eye(4), fill=fill, device="cuda:99")


@pytest.fixture
def gpu(monkeypatch):
    """Pretend that MPS is present, and start without any probe's result."""
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    devices._works.cache_clear()
    yield
    devices._works.cache_clear()


@pytest.mark.usefixtures("gpu")
def test_a_gpu_is_the_default_for_large_work_that_it_can_hold(monkeypatch):
    monkeypatch.setattr(devices, "probe", lambda _: None)
    assert devices.usable_devices() == ["cpu", "mps"]
    assert devices.choose_device(samples=4032 * 3024).type == "mps"
    assert devices.choose_device(samples=512 * 512).type == "cpu"
    assert devices.choose_device(None, torch.zeros(1)).type == "cpu"
    assert devices.choose_device(dtype=torch.float64).type == "cpu"


@pytest.mark.skipif(torch.backends.mps.is_available(), reason="MPS works here")
@pytest.mark.usefixtures("gpu")
def test_a_gpu_that_fails_its_probe_is_passed_over_with_one_warning():
    with pytest.warns(RuntimeWarning, match="mps failed a test solve .* using the CPU") as warned:
        assert [devices.choose_device().type for _ in range(3)] == ["cpu"] * 3
    assert len(warned) == 1


@pytest.mark.usefixtures("uncompiled")
def test_the_probe_notices_a_wrong_answer(monkeypatch):
    assert devices.probe(devices.CPU) is None
    right = torch.fft.irfft
    monkeypatch.setattr(torch.fft, "irfft", lambda *arguments: right(*arguments) * 1.01)
    assert "is off by" in devices.probe(devices.CPU)


def test_one_thread_at_a_time_uses_mps():
    running, most = set(), []

    def work(_):
        running.add(threading.get_ident())
        time.sleep(0.01)
        most.append(len(running))
        running.remove(threading.get_ident())

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: devices.with_fallback(work, torch.device("mps")), range(8)))
    assert most == [1] * 8


@pytest.mark.parametrize("dtype", [torch.float32, torch.uint8, torch.int32])
@pytest.mark.parametrize("given", [torch.float32, torch.int32])
def test_no_float64_reaches_a_device_that_has_none(given, dtype, random):
    image, edges = torch.tensor(random.uniform(0, 99, (20, 30))).to(given), np.ones((20, 30))
    with stand_in(mps=True) as gpu:
        result = gfc.merge_edges(image.to(gpu.device), edges, dtype=dtype)
    assert (result.device, result.dtype) == (gpu.device, dtype)
    expected = gfc.merge_edges(image, edges, dtype=dtype)
    np.testing.assert_allclose(result.cpu().float(), expected.float(), atol=1)


@pytest.mark.parametrize(
    "edit", [gfc.solve_laplacian, functools.partial(gfc.threshold_gradient, threshold=0.1)]
)
def test_a_plane_of_many_tasks_heeds_the_device(edit, random):
    """Nothing can be read from a meta tensor, so each task that tries it falls back."""
    image = random.random((40, 50)).astype("f4")
    settings = {"array.chunk-size": "4 KiB", "scheduler": "synchronous"}
    with dask.config.set(settings), pytest.warns(RuntimeWarning, match="meta lacks an operation"):
        result = edit(da.from_array(image, 20), device="meta").compute()
    np.testing.assert_allclose(result, edit(image), atol=1e-3)


def test_running_out_of_memory_halves_the_batch_and_then_takes_the_cpu():
    tried = []

    def work(part):
        tried.append((part.device.type, len(part)))
        if part.is_meta:
            raise torch.OutOfMemoryError
        return part + 1

    with pytest.warns(RuntimeWarning) as warned:
        result = devices.in_batches(work, torch.zeros(4, 2), torch.device("meta"))
    assert tried == [("meta", 4), ("meta", 2), ("meta", 1), ("cpu", 4)]
    assert result.eq(1).all()
    assert "using the CPU" in str(warned[-1].message)


@pytest.mark.parametrize(
    "error",
    [
        RuntimeError("MPS backend out of memory"),
        RuntimeError("Invalid buffer size: 18.00 GB"),
        RuntimeError("cuFFT error: CUFFT_INTERNAL_ERROR"),
        RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED"),
        NotImplementedError("The operator 'aten::_fft_r2c' is missing"),
    ],
)
def test_an_edit_that_its_device_cannot_do_finishes_on_the_cpu(error, random):
    def doubled(field):
        if field.is_meta:
            raise error
        return 2 * field

    image = random.random((5, 6))
    with pytest.warns(RuntimeWarning, match="using the CPU"):
        result = gfc.edit_gradient(image, doubled, device="meta")
    np.testing.assert_allclose(result, 2 * image - image.mean())


def test_half_precision_under_autocast_is_solved_in_float32():
    values = torch.randn(8, 9).bfloat16().requires_grad_()
    with torch.autocast("cpu"):
        result = gfc.solve_laplacian(values)
    result.square().sum().backward()
    assert result.dtype == torch.float32
    assert values.grad.abs().sum() > 0
