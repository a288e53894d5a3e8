import numpy as np
import pytest
import torch

import napari_gfc as gfc
from napari_gfc.arrays import devices


def test_every_device_gives_the_cpus_answer(device, random):
    image, mask = random.uniform(0, 255, (40, 50, 3)).astype("f4"), random.random((40, 50)) < 0.6
    for function in (
        lambda v, **o: gfc.solve_laplacian(v, axes=(0, 1), boundary="zero", **o),
        lambda v, **o: gfc.threshold_gradient(v, 0.4, **o),
        lambda v, **o: gfc.merge_edges(v, **o),
        lambda v, **o: gfc.blend(v, image[::-1], mask, **o),
    ):
        expected = function(image.astype(float), device="cpu")
        tensor = function(torch.tensor(image, device=device))
        assert tensor.device.type == device
        for result in (tensor.cpu().numpy(), function(image, device=device)):
            np.testing.assert_allclose(result, expected, atol=2e-3 * abs(expected).max())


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


def test_an_absent_device_is_an_error():
    with pytest.raises(ValueError, match="'cuda:99', which is not available"):
        gfc.heal(np.zeros((4, 4)), np.eye(4), device="cuda:99")


def test_the_default_is_cuda_then_mps_and_never_float64_on_mps(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert devices.choose_device().type == "cuda"
    assert devices.choose_device(None, torch.zeros(1)).type == "cpu"
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert devices.choose_device().type == "mps"
    assert devices.choose_device(dtype=torch.float64).type == "cpu"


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


def test_an_edit_that_runs_out_of_memory_finishes_on_the_cpu(random):
    def doubled(field):
        if field.is_meta:
            raise RuntimeError("MPS backend out of memory")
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
