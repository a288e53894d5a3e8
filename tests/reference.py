"""Slow, plain answers to check against. Nothing here uses napari_gfc."""

import functools
import math

import dask.array as da
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve


def differences(shape, axis, step=1.0, boundary="free"):
    """The matrix from pixels to the slopes of the links along one axis."""
    n = shape[axis]
    line = {
        "free": np.diff(np.eye(n), axis=0),
        "zero": np.diff(np.pad(np.eye(n), ((1, 1), (0, 0))), axis=0),
        "periodic": np.roll(np.eye(n), -1, 0) - np.eye(n),
    }[boundary]
    factors = [
        sparse.csr_array(line / step) if a == axis else sparse.eye_array(m)
        for a, m in enumerate(shape)
    ]
    return sparse.csr_array(functools.reduce(sparse.kron, factors))


def operator(shape, spacing=None, boundary="free", reach=None):
    """The matrix of ``Δ − 1 / reach²``."""
    slopes = [differences(shape, a, h, boundary) for a, h in enumerate(spacing or [1] * len(shape))]
    pull = sparse.eye_array(math.prod(shape)) * (reach**-2 if reach else 0)
    return sparse.csr_array(-sum(d.T @ d for d in slopes) - pull)


def direct_solve(laplacian, spacing=None, boundary="free", reach=None):
    matrix = operator(laplacian.shape, spacing, boundary, reach).toarray()
    return (np.linalg.pinv(matrix, 1e-11, hermitian=True) @ laplacian.ravel()).reshape(
        laplacian.shape
    )


def nearest_image(image, slopes, mask=None, spacing=None, reach=None):
    """The image whose links come nearest to `slopes`, one array an axis; fixed outside the mask."""
    spacing = spacing or [1] * image.ndim
    flat = image.ravel().astype(float)
    matrices = [differences(image.shape, a, h) for a, h in enumerate(spacing)]
    right = -sum(d.T @ (s.ravel() - d @ flat) for d, s in zip(matrices, slopes, strict=True))
    free = np.ones(image.size, bool) if mask is None else mask.ravel() != 0
    singular = free.all() and not reach
    free[0] &= not singular
    change = np.zeros(image.size)
    if free.any():
        matrix = operator(image.shape, spacing, reach=reach)[free][:, free]
        change[free] = spsolve(matrix.tocsc(), right[free])
    return image + (change - change.mean() * singular).reshape(image.shape)


def blend(target, source, mask, offset, mode="replace", extent="mask", spacing=None):
    """One channel, link by link."""
    placed, inside = np.full(target.shape, np.nan), np.zeros(target.shape, bool)
    for p in np.ndindex(source.shape):
        q = tuple(np.add(p, offset))
        if all(0 <= i < n for i, n in zip(q, target.shape, strict=True)):
            placed[q], inside[q] = source[p], mask[p]
    slopes = []
    for axis, step in enumerate(spacing or [1] * target.ndim):
        ours, theirs = np.diff(target.astype(float), axis=axis), np.diff(placed, axis=axis)
        either = np.delete(inside, 0, axis) | np.delete(inside, -1, axis)
        new = {
            "replace": theirs,
            "mixed": np.where(abs(theirs) > abs(ours), theirs, ours),
            "average": (theirs + ours) / 2,
        }[mode]
        slopes.append(np.where(either & ~np.isnan(theirs), new, ours) / step)
    if extent == "mask":
        return nearest_image(target, slopes, inside, spacing)
    result = nearest_image(target, slopes, None, spacing)
    return result - ((result - target)[~inside].mean() if not inside.all() else 0)


def matched(image, like):
    """Eq. 25."""
    return (image - image.mean()) * like.std() / image.std() + like.mean()


def published(channel, rule):
    """The paper's Algorithms A and B and eq. 25, for ``rule(down, across) -> factor``."""
    padded = np.pad(channel.astype(float), 4)
    dirac, laplace = np.zeros((2, *padded.shape))
    dirac[1, 1] = 1
    laplace[:3, :3] = [[0, 1, 0], [1, -4, 1], [0, 1, 0]]
    spectrum = np.fft.fft2(laplace)
    spectrum[0, 0] = 1
    green = np.fft.fft2(dirac) / spectrum
    field = np.stack([np.roll(padded, -1, axis) - padded for axis in (0, 1)])
    field = field * rule(*field)
    laplacian = sum(field[axis] - np.roll(field[axis], 1, axis) for axis in (0, 1))
    solved = np.fft.ifft2(np.fft.fft2(laplacian) * green).real
    return matched((solved - solved[0, 0])[4:-4, 4:-4], channel.astype(float))


def forward_field(image):
    """Forward differences on the first two axes, with a last sample of 0."""
    image = image.astype(float)
    return np.stack([np.diff(image, axis=a, append=image.take([-1], a)) for a in (0, 1)])


def counted(array, chunks):
    """A dask array, and the list of the chunks that have been read from it."""
    reads = []

    def read(block, block_id=None):
        reads.append(block_id)
        return block

    lazy = da.from_array(array, chunks, name=False)
    return lazy.map_blocks(read, meta=lazy._meta, name=f"read-{lazy.name}"), reads
