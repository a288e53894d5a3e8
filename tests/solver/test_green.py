from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import reference
import scipy.fft
import torch
from scipy import ndimage
from skimage import data, transform

import napari_gfc as gfc
from napari_gfc.solver.equation import Equation
from napari_gfc.solver.green import SpectralKernel

SHAPES = [
    (1,),
    (2,),
    (9,),
    (13,),
    (1, 1),
    (1, 7),
    (2, 1),
    (2, 2),
    (9, 13),
    (17, 20),
    (3, 1, 5),
    (5, 2, 17),
    (2, 3, 5, 7),
]
BOUNDARIES = ["free", "zero", "periodic"]


def plain_torch(laplacian, spacing, boundary, reach):
    equation, values = Equation(laplacian.shape, spacing, boundary, reach), torch.tensor(laplacian)
    kernel = SpectralKernel(equation, values.clone().requires_grad_())  # No twin takes that.
    return kernel(values, centred=equation.singular).numpy()


@pytest.mark.parametrize("reach", [None, 2.5])
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_both_paths_agree_with_a_direct_solve(shape, boundary, reach, random):
    laplacian, spacing = random.normal(size=shape), tuple(random.uniform(0.5, 2, len(shape)))
    expected = reference.direct_solve(laplacian, spacing, boundary, reach)
    options = {"axes": range(len(shape)), "spacing": spacing, "boundary": boundary, "reach": reach}
    np.testing.assert_allclose(gfc.solve_laplacian(laplacian, **options), expected, atol=1e-9)
    np.testing.assert_allclose(
        plain_torch(laplacian, spacing, boundary, reach), expected, atol=1e-9
    )
    single = gfc.solve_laplacian(laplacian.astype(np.float32), **options)
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, expected, atol=1e-5 * max(1, abs(expected).max()))


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(
    "shape",
    [
        (97, 120),
        (64, 101),
        (521, 487),
        (40, 2250),
        (34, 50, 67),
        (40, 90, 80),
        (700, 2, 200),
        (3, 9, 150, 200),
        (2, 9000),
    ],
    ids=str,
)
def test_the_tuned_path_agrees_with_plain_torch_on_full_blocks(shape, boundary, random):
    laplacian, spacing = random.normal(size=shape), (1.5, 1.0, 0.8, 2.0)[: len(shape)]
    tuned = gfc.solve_laplacian(
        laplacian, axes=range(len(shape)), spacing=spacing, boundary=boundary
    )
    expected = plain_torch(laplacian, spacing, boundary, None)
    np.testing.assert_allclose(tuned, expected, atol=1e-11 * abs(expected).max())


def test_gradient_then_solve_returns_a_photograph():
    image = (
        transform.resize(data.coffee()[..., 1], (801, 1200), preserve_range=True)
        .round()
        .astype("f4")
    )
    for restored in (
        gfc.solve_gradient(gfc.gradient(image)),
        gfc.solve_laplacian(gfc.divergence(gfc.gradient(image))),
    ):
        assert np.sqrt(np.mean((restored + image.mean(dtype=float) - image) ** 2)) <= 0.002


@pytest.mark.parametrize("axes", [None, (0, 2), (3, 1), 1, (0, 1, 3)], ids=str)
def test_other_axes_are_a_batch(axes, random):
    laplacian = random.normal(size=(3, 4, 5, 6))
    solved = np.atleast_1d((2, 3) if axes is None else axes)
    planes = np.moveaxis(laplacian, solved, range(-len(solved), 0))
    result = np.moveaxis(gfc.solve_laplacian(laplacian, axes=axes), solved, range(-len(solved), 0))
    for index in np.ndindex(planes.shape[: -len(solved)]):
        np.testing.assert_allclose(result[index], reference.direct_solve(planes[index]), atol=1e-9)


def test_a_long_batch_equals_its_planes_and_an_empty_plane_stays_zero(random):
    batch = random.normal(size=(30, 300, 250)).astype("f4")
    batch[7] = 0
    result = gfc.solve_laplacian(batch)
    np.testing.assert_array_equal(result, [gfc.solve_laplacian(plane) for plane in batch])
    assert not result[7].any()


def test_divergence_is_minus_the_adjoint_of_gradient(random):
    image, field = random.normal(size=(4, 5, 6)), random.normal(size=(2, 4, 5, 6))
    options = {"axes": (2, 0), "spacing": (0.5, 3)}
    gradient = gfc.gradient(image, **options)
    np.testing.assert_allclose(gradient[1, :-1], np.diff(image, axis=0) / 3)
    assert not gradient[1, -1].any()
    assert (gradient * field).sum() == pytest.approx(
        -(image * gfc.divergence(field, **options)).sum()
    )


def test_the_dipole_form_equals_the_monopole_form(random):
    """Eq. 7 convolves each component with a derivative of the Green's function; eq. 4 does not."""
    field = np.pad(random.normal(size=(2, 9, 12)), ((0, 0), (0, 1), (0, 1)))
    impulse = np.zeros(field.shape[1:])
    impulse[0, 0] = 1
    monopole = reference.direct_solve(impulse, boundary="periodic")
    dipoles = [monopole - np.roll(monopole, 1, axis) for axis in (0, 1)]
    summed = scipy.fft.ifft2((scipy.fft.fft2(field) * scipy.fft.fft2(dipoles)).sum(0)).real
    np.testing.assert_allclose(
        gfc.solve_laplacian(gfc.divergence(field), boundary="periodic"), summed, atol=1e-10
    )


def test_sampled_slopes_of_a_quadratic_come_back_exactly():
    y, x = np.indices((20, 30)) * np.reshape([0.5, 2], (2, 1, 1))
    height = y**2 - 0.3 * x * y + 2 * x
    result = gfc.solve_gradient(
        np.stack([2 * y - 0.3 * x, 2 - 0.3 * y]), spacing=(0.5, 2), stencil="sampled"
    )
    np.testing.assert_allclose(result, height - height.mean(), atol=1e-9)


@pytest.mark.parametrize("shape", [(40, 50), (12, 14, 16)], ids=str)
def test_the_sobel_stencil_undoes_sobels_operator(shape, random):
    image = ndimage.gaussian_filter(random.normal(size=shape), 1)
    axes = range(len(shape))
    field = np.stack([ndimage.sobel(image, axis) for axis in axes]) / (2 * 4 ** (len(shape) - 1))

    def error(stencil):
        return np.std(gfc.solve_gradient(field, axes=axes, stencil=stencil) - image) / image.std()

    assert error("sobel") < 0.01 < 0.1 < error("sampled")


@pytest.mark.parametrize("reach", [1e3, 1e5, 1e9, 1e200, np.inf])
def test_a_long_reach_does_not_magnify_rounding(reach, random):
    field = random.normal(size=(2, 30, 40)).astype("f4")
    np.testing.assert_allclose(
        gfc.solve_gradient(field, reach=reach), gfc.solve_gradient(field), atol=1e-3
    )


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_derivatives_of_the_solve_are_right(boundary):
    values = torch.randn(2, 4, 5, dtype=torch.float64, requires_grad=True)

    def solve(values):
        return gfc.solve_laplacian(values, boundary=boundary, spacing=(1, 2))

    assert torch.autograd.gradcheck(solve, values, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(solve, values)


@pytest.mark.parametrize(
    "function",
    [gfc.gradient, gfc.divergence, lambda v: gfc.match_contrast(v, v**2)]
    + [
        lambda v, s=s: gfc.solve_gradient(v, stencil=s, reach=3)
        for s in ("forward", "sampled", "sobel")
    ],
)
def test_derivatives_of_the_other_operators_are_right(function):
    assert torch.autograd.gradcheck(
        function,
        torch.randn(2, 4, 5, dtype=torch.float64, requires_grad=True),
        check_forward_ad=True,
    )


def test_match_contrast_is_equation_25(random):
    image, like = random.normal(size=(2, 3, 8, 9))
    expected = [reference.matched(*pair) for pair in zip(image, like, strict=True)]
    np.testing.assert_allclose(gfc.match_contrast(image, like), expected)
    np.testing.assert_allclose(gfc.match_contrast(np.full((8, 9), 0.1), like[0]), like[0].mean())


def test_threads_may_solve_at_once(random):
    problems = [random.normal(size=(500 + i % 3, 480)).astype("f4") for i in range(12)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(gfc.solve_laplacian, problems))
    for result, problem in zip(together, problems, strict=True):
        np.testing.assert_array_equal(result, gfc.solve_laplacian(problem))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("shape", [(2, 1, 1), (2, 40, 37)], ids=str)
def test_missing_values_are_an_error(bad, shape):
    values = np.zeros(shape, "f4")
    values[-1, -1, -1] = bad
    solves = [lambda v, b=b: gfc.solve_laplacian(v, boundary=b) for b in BOUNDARIES]
    for function in [*solves, gfc.gradient, gfc.divergence, gfc.solve_gradient]:
        with pytest.raises(ValueError, match="NaN or infinity"):
            function(values)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"axes": (0, 0)}, "none twice"),
        ({"axes": 2}, r"axes is 2, but laplacian has shape \(4, 5\)"),
        ({"spacing": (1, 2, 3)}, "spacing .* 2 entries"),
        ({"spacing": (1, 0)}, "spacing is 0; it must be above 0"),
        ({"boundary": "mirror"}, "boundary is 'mirror'; it must be one of 'free'"),
        ({"reach": -1}, "reach is -1"),
        ({"reach": "far"}, "reach is 'far'; it must be a number"),
        ({"device": "abacus"}, "device is 'abacus'"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        gfc.solve_laplacian(np.zeros((4, 5)), **options)
