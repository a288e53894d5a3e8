"""Every edit gives the CPU's pixels on a GPU, and computes where it is declared to."""

import functools

import dask
import dask.array as da
import numpy as np
import pytest
import torch
from devices.cases import CASES, REPAIRS
from devices.pictures import bounds, oval, picture
from devices.stand_in import stand_in

import napari_gfc as gfc
from napari_gfc.catalogue.parameters import Choice
from napari_gfc.catalogue.table import OPERATIONS

# A hard picture may make an edit warn. A fallback to the CPU is a RuntimeWarning, and an error.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LEVELS = 255  # Tolerances are in such steps of the picture's range.
ROUNDINGS = 4  # Of a float, on top of that.
# Words that only choose among the others.
NO_ROUTE_OF_THEIR_OWN = {"auto", "learned_if_plane", "learned_if_colour"}


def where(case, device):
    return {"device": device} if case.operation.takes("device") else {}


@functools.cache
def on_the_cpu(name, kind):
    return CASES[name](picture(kind), **where(CASES[name], "cpu"))


def assert_same_pixels(result, name, kind):
    case, expected = CASES[name], on_the_cpu(name, kind)
    low, high = (
        (0, 1) if case.operation.yields in ("fractions", "labels") else bounds(picture(kind))
    )
    tolerance, relative = case.levels * (high - low) / LEVELS, 0
    if expected.dtype.kind == "f":
        relative = ROUNDINGS * np.finfo(expected.dtype).eps
    elif case.operation.yields != "labels":
        tolerance += 1
    assert result.dtype == expected.dtype
    assert result.shape == expected.shape
    np.testing.assert_array_equal(np.isfinite(result), np.isfinite(expected))
    wrong = ~np.isclose(result * 1.0, expected * 1.0, relative, tolerance, equal_nan=True)
    assert wrong.mean() <= case.ties, f"off by {abs(result[wrong] * 1.0 - expected[wrong]).max()}"


@pytest.mark.parametrize("operation", OPERATIONS.values(), ids=OPERATIONS)
def test_every_operation_and_each_of_its_methods_has_a_case(operation):
    own = [case for case in CASES.values() if case.operation.name == operation.name]
    assert own, "add one to tests/devices/cases.py"
    for name, choice in {} if operation.on_host else operation.of_kind(Choice).items():
        if name != "detector" or operation.name == "detect_edges":
            tried = {case.options.get(name, choice.default) for case in own}
            assert choice.choices.keys() - NO_ROUTE_OF_THEIR_OWN <= tried, name


@pytest.mark.parametrize(
    ("name", "kind"),
    [(n, k) for n, case in CASES.items() if case.operation.takes("device") for k in case.pictures],
)
def test_an_array_gets_the_cpus_pixels(gpu, name, kind):
    with gpu(float64=kind == "float64") as device:
        result = CASES[name](picture(kind), device=device)
    assert_same_pixels(result, name, kind)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        *((n, "missing data") for n in CASES if n not in ("curves", "integrate, steps")),
        *((n, "black frame") for n in ("threshold, chosen", "merge, default", "blend", "flicker")),
    ],
)
def test_a_tensor_gets_the_cpus_pixels_on_its_own_device(gpu, name, kind):
    with gpu() as device:
        result = CASES[name](picture(kind), lambda array: torch.tensor(array).to(device))
        assert result.device.type == device.type
        assert_same_pixels(result.cpu().numpy(), name, kind)


@pytest.mark.parametrize("chunk", ["8 KiB", "1 MiB"], ids=["in tiles", "whole"])
@pytest.mark.parametrize(
    "name", ["threshold, stable, reduced", "merge, stable", "blend, whole image"]
)
def test_a_dask_array_gets_the_cpus_pixels(gpu, name, chunk):
    with gpu() as device, dask.config.set({"array.chunk-size": chunk}):
        result = CASES[name](picture("saturated frame"), da.from_array, device=device).compute()
    assert_same_pixels(result, name, "saturated frame")


@pytest.mark.parametrize("name", CASES)
def test_a_gpu_is_left_unused_by_just_the_edits_that_say_so(name):
    case = CASES[name]
    with stand_in(mps=True) as gpu:
        case(picture("saturated frame"), **where(case, gpu.device))
    arithmetic = gpu.launches.total() - gpu.uploads - gpu.waits
    if case.operation.computes_on_host(case.options):
        assert gpu.launches.total() == 0
    else:
        assert arithmetic > 0


@pytest.mark.parametrize("name", ["blend", "integrate, masked", "oil painting"])
def test_a_second_run_gives_the_same_bits(gpu, name):
    with gpu(float64=name.startswith("integrate")) as device:
        first, second = (CASES[name](picture("large offset"), device=device) for _ in range(2))
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("repair", REPAIRS)
def test_a_correction_is_found_in_a_tensor_and_applied_to_it(gpu, repair):
    case = CASES[repair]
    (image,) = case.inputs(picture("missing data"))
    with gpu() as device:
        tensor = torch.tensor(image).to(device)
        correction = gfc.find_correction(tensor, repair, **case.options)
        result = gfc.apply_correction(tensor, correction).cpu().numpy()
    assert_same_pixels(result, repair, "missing data")


@pytest.mark.parametrize(
    "edit",
    [
        lambda image: gfc.merge_edges(image, detector="gradient", detail=2, method="stable"),
        lambda image: gfc.blend(image, image.flip(0), oval(0.6)),
        lambda image: gfc.compress_gradient(image),
        lambda image: gfc.heal(image, oval(0.2), fill="curved"),
    ],
    ids=["merge", "blend", "compress", "on the host"],
)
def test_derivatives_are_the_cpus(gpu, edit):
    def derivative(device):
        image = torch.tensor(picture("large offset") - 15_000).to(device).requires_grad_()
        edit(image).square().sum().backward()
        return image.grad.cpu().numpy()

    expected = derivative("cpu")
    with gpu() as device:
        np.testing.assert_allclose(derivative(device), expected, atol=abs(expected).max() / 1000)
