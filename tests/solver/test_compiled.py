"""The CPU's own transforms and its split of an awkward plane, against SciPy."""

import os
import subprocess
import sys

import numpy as np
import pytest
import reference
import scipy.fft
import torch
from scipy import ndimage

import napari_gfc as gfc
from napari_gfc.arrays.ranges import extremes
from napari_gfc.solver.cpu import splitting
from napari_gfc.solver.cpu.butterflies import Complex, dft
from napari_gfc.solver.cpu.jit import lanes
from napari_gfc.solver.cpu.plans import RADICES
from napari_gfc.solver.cpu.transforms import CompiledTransform

KNOWN = {
    "free": lambda x, axis: scipy.fft.dct(x, axis=axis) / 2,
    "zero": lambda x, axis: scipy.fft.dst(x, 1, axis=axis) / 2,
    "periodic": lambda x, axis: (scipy.fft.fft(x, axis=axis) * (1 + 1j)).real,
}


@pytest.mark.parametrize("radix", RADICES)
def test_a_butterfly_is_a_fourier_transform(radix, random):
    parts = random.normal(size=(radix, 2))
    result = [each.real + 1j * each.imag for each in dft([Complex(*pair) for pair in parts])]
    np.testing.assert_allclose(result, np.fft.fft(parts @ [1, 1j]), atol=1e-12)


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("boundary", KNOWN)
def test_transforms_of_every_length_are_scipys(boundary, axis, random):
    for length in [*range(1, 66), 243, 625, 1021, 1200, 1392, 1859, 1936, 3599, 4032, 4096]:
        values = random.normal(size=(length, 35) if axis == 0 else (35, length))
        transform = CompiledTransform(values.shape, axis, boundary, np.float64)
        spectrum = transform(torch.from_numpy(values))
        np.testing.assert_allclose(spectrum, KNOWN[boundary](values, axis), atol=1e-10)
        np.testing.assert_allclose(transform(spectrum, inverse=True), values, atol=1e-12)


@pytest.mark.parametrize("reach", [None, 0.2, 30, 1e4])
@pytest.mark.parametrize("shape", [(400, 501), (401, 523), (131, 1619)], ids=str)
def test_a_plane_solved_as_two_is_exact(shape, reach, random):
    assert sum(splitting.split_widths(shape)) == shape[1]
    images = random.normal(size=(2, *shape)).cumsum(2)
    images -= images.mean((1, 2), keepdims=True)
    options = {"spacing": (1.5, 0.7), "reach": reach}
    operator = reference.operator(shape, **options)
    laplacians = np.reshape([operator @ image.ravel() for image in images], images.shape)
    np.testing.assert_allclose(gfc.solve_laplacian(laplacians, **options), images, atol=1e-7)


@pytest.mark.parametrize("shape", [(401, 523), (131, 1619)], ids=str)
def test_a_plane_solved_as_two_rounds_about_as_little_as_scipy(shape, random):
    images = random.integers(0, 256, (12, *shape)).astype("f4")
    laplacians, axes = np.stack([ndimage.laplace(image) for image in images]), (1, 2)
    eigenvalues = np.add.outer(*(-4 * np.sin(np.arange(n) * np.pi / (2 * n)) ** 2 for n in shape))
    eigenvalues[0, 0] = np.inf
    spectra = scipy.fft.dctn(laplacians, axes=axes) / eigenvalues.astype("f4")
    ours, theirs = gfc.solve_laplacian(laplacians), scipy.fft.idctn(spectra, axes=axes)
    assert (ours - images).std(axes).mean() < 3 * (theirs - images).std(axes).mean()


@pytest.mark.parametrize("reach", [1, 2, 3, 10])
def test_a_solve_with_a_pull_rounds_no_more_than_scipy(reach, random):
    shape = 200, 256
    image = ndimage.gaussian_filter(random.uniform(0, 256, shape), 2)
    laplacian = (ndimage.laplace(image) - image / reach**2).astype("f4")
    eigenvalues = np.add.outer(*(-4 * np.sin(np.arange(n) * np.pi / (2 * n)) ** 2 for n in shape))
    exact, theirs = (
        scipy.fft.idctn(scipy.fft.dctn(laplacian.astype(d)) / (eigenvalues - reach**-2).astype(d))
        for d in ("f8", "f4")
    )
    assert (
        abs(gfc.solve_laplacian(laplacian, reach=reach) - exact).mean() < abs(theirs - exact).mean()
    )


def test_a_plane_solved_as_two_keeps_its_mean_and_shows_a_nan():
    values = np.ones((400, 501), "f4")
    np.testing.assert_allclose(gfc.solve_laplacian(values, reach=3), -9, rtol=1e-5)
    np.testing.assert_allclose(gfc.solve_laplacian(values), 0, atol=1e-3)
    values[-1, -1] = np.nan
    with pytest.raises(ValueError, match="NaN or infinity"):
        gfc.solve_laplacian(values)


OTHER_PROCESSOR = """
import builtins, sys, numpy as np

def after_import(name, *arguments, real=builtins.__import__, **keywords):
    # Have the number of lanes follow a feature that the processor need not have.
    module = real(name, *arguments, **keywords)
    if name == "napari_gfc.solver.cpu.jit.llvm" and "lanes" in arguments[0]["__name__"]:
        return type("llvm", (), {"FEATURES": [sys.argv[2]]})
    return module

builtins.__import__ = after_import
from napari_gfc.solver.cpu.jit.lanes import LANES
import napari_gfc as gfc
image = np.load(sys.argv[1])
np.save(sys.argv[1], gfc.threshold_gradient(gfc.blend(image, image[9:99, 5:150]), 0.5))
print(LANES)
"""


@pytest.mark.subprocess
@pytest.mark.slow
def test_a_plain_processor_with_the_other_number_of_lanes_gives_the_same(tmp_path, random):
    image, file = random.integers(0, 256, (400, 501, 3), np.uint8), tmp_path / "image.npy"
    np.save(file, image)
    features, other = ("+avx512f", 16) if lanes.LANES == 8 else ("", 8)
    printed = subprocess.check_output(
        [sys.executable, "-c", OTHER_PROCESSOR, file, features],
        env=os.environ | {"NUMBA_CPU_NAME": "generic"},
    )
    assert int(printed) == other
    expected = gfc.threshold_gradient(gfc.blend(image, image[9:99, 5:150]), 0.5)
    np.testing.assert_allclose(np.load(file), expected.astype(int), atol=1)


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4", "f8"])
@pytest.mark.parametrize("place", [0, 70_001, -1])
def test_extremes_are_found_anywhere_in_a_long_array(dtype, place, random):
    values = random.integers(10, 200, 300_007).astype(dtype)
    top = np.iinfo(dtype).max if dtype[0] == "u" else np.inf
    for value in 0, top, *[np.nan, -3.5] * (dtype[0] == "f"):
        values[place] = value
        np.testing.assert_array_equal(extremes(values), (values.min(), values.max()))
