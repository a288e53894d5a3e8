"""Other ways to solve a Poisson equation. Each prepares what it can, and returns the solve."""

import functools

import ducc0
import numpy as np
import pyamg
import scipy.fft
import scipy.ndimage
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve

from benchmarks.algorithm_b import algorithm_b as algorithm_b_on_tensors
from benchmarks.timing import THREADS


def _inverse_eigenvalues(shape, of_angle):
    total = functools.reduce(np.add.outer, (of_angle(np.pi * np.arange(n) / n) for n in shape))
    total.flat[0] = np.inf
    return (-1 / total).astype(np.float32)


def cosine(shape, library, of_angle=lambda angle: 4 * np.sin(angle / 2) ** 2):
    """The free boundary by cosine transforms, with "ducc0" or "scipy"."""
    green, axes = _inverse_eigenvalues(shape, of_angle), list(range(-len(shape), 0))

    def with_ducc(laplacian):
        spectrum = ducc0.fft.dct(laplacian, 2, axes, inorm=1, nthreads=THREADS)
        spectrum *= green
        return ducc0.fft.dct(spectrum, 3, axes, inorm=1, out=spectrum, nthreads=THREADS)

    def with_scipy(laplacian):
        spectrum = scipy.fft.dctn(laplacian, axes=axes, workers=THREADS)
        spectrum *= green
        return scipy.fft.idctn(spectrum, axes=axes, workers=THREADS, overwrite_x=True)

    return with_ducc if library == "ducc0" else with_scipy


def tanaka(shape):
    """Tanaka et al.: cosine transforms with the eigenvalues of the continuous Laplacian."""
    return cosine(shape, "scipy", np.square)


def algorithm_b(shape):
    """The paper's Algorithms A and B. It takes the Laplacian of the image padded by four."""
    solve = algorithm_b_on_tensors(shape)
    return lambda padded_laplacian: solve(torch.from_numpy(padded_laplacian)).numpy()


def _inside_border(shape):
    lines = (
        sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n - 2, n - 2))
        for n in shape[::-1]
    )
    return sparse.kronsum(*lines, format="csr")


def _with_border(solve_inside):
    """Make ``solve(laplacian, image)``, which keeps the image's outermost pixels."""

    def solve(laplacian, image):
        result = image.astype(float)
        result[1:-1, 1:-1] = 0
        right = _neighbour_sum(result) - laplacian[1:-1, 1:-1]
        result[1:-1, 1:-1] = solve_inside(right.ravel()).reshape(right.shape)
        return result

    return solve


def _neighbour_sum(values):
    return values[:-2, 1:-1] + values[2:, 1:-1] + values[1:-1, :-2] + values[1:-1, 2:]


def perez(shape):
    """Pérez et al.: a sparse direct solve inside a fixed border."""
    matrix = _inside_border(shape).tocsc()
    return _with_border(lambda right: spsolve(matrix, right, permc_spec="MMD_AT_PLUS_A"))


def perez_by_sines(shape):
    """The solution of `perez` by sine transforms, for experiments that measure only its error."""
    along = (4 * np.sin(np.pi * np.arange(1, n - 1) / (2 * n - 2)) ** 2 for n in shape)
    eigenvalues = np.add.outer(*along)

    def solve_inside(right):
        return scipy.fft.idstn(scipy.fft.dstn(right.reshape(eigenvalues.shape), 1) / eigenvalues, 1)

    return _with_border(solve_inside)


def multigrid(shape):
    """Multigrid, as in McCann and Pollard, with pyamg's hierarchy built beforehand."""
    hierarchy = pyamg.ruge_stuben_solver(sparse.csr_matrix(_inside_border(shape)))
    return _with_border(lambda right: hierarchy.solve(right, tol=1e-5))


def jacobi(sweeps):
    """Jacobi iteration inside a fixed border, coarse to fine, after Jeschke et al."""

    def relax(right):
        values = np.zeros(np.add(right.shape, 2), np.float32)
        if min(right.shape) > 8:
            weighted = scipy.ndimage.convolve(
                right, np.outer([1, 2, 1], [1, 2, 1]) / 4, mode="constant"
            )
            coarse = np.pad(relax(weighted[1::2, 1::2]), 1)
            values = scipy.ndimage.affine_transform(
                coarse, [0.5, 0.5], output_shape=values.shape, order=1
            )
            values[[0, -1]] = values[:, [0, -1]] = 0
        for _ in range(sweeps):
            values[1:-1, 1:-1] += 0.8 * ((_neighbour_sum(values) + right) / 4 - values[1:-1, 1:-1])
        return values[1:-1, 1:-1]

    def solve(laplacian, image):
        inner = np.subtract(image.shape, 2)

        def cycles(right):
            right, values = right.reshape(inner).astype(np.float32), np.zeros(inner, np.float32)
            for _ in range(50):
                step = relax(right + _neighbour_sum(np.pad(values, 1)) - 4 * values)
                values += step
                if abs(step).max() < 0.25:
                    break
            return values

        return _with_border(cycles)(laplacian, image)

    return solve
