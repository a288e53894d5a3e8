"""What the timed edits must give, from their formulas, in float64. Nothing here uses napari_gfc.

Images are ``(rows, columns, channels)``. A field is a pair of arrays of that shape, with the
differences down and across; the last one along its own axis is 0.
"""

import numpy as np
import scipy.fft
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

_MOST_FOR_DIRECT = 20_000  # Unknowns. Multigrid is quicker above this.


def gradient(image):
    """Forward differences."""
    image = np.asarray(image, float)
    return [np.diff(image, axis=axis, append=image.take([-1], axis)) for axis in (0, 1)]


def divergence(field):
    """Backward differences, summed."""
    return sum(np.diff(part, axis=axis, prepend=0) for axis, part in enumerate(field))


def steepest(image):
    """The gradient's length in the channel where it is longest."""
    return np.hypot(*gradient(image)).max(-1, keepdims=True)


def solve(laplacian, reach=np.inf):
    """Solve ``Δu − u / reach² = laplacian`` with a free boundary, for a mean of 0."""
    along = (4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in laplacian.shape[:2])
    eigenvalues = np.add.outer(*along)[..., None] + reach**-2.0
    eigenvalues[0, 0] = np.inf
    spectrum = scipy.fft.dctn(np.asarray(laplacian, float), axes=(0, 1), workers=-1)
    return scipy.fft.idctn(spectrum / -eigenvalues, axes=(0, 1), workers=-1)


def solve_inside(laplacian, mask):
    """Solve ``Δu = laplacian`` in the mask, with ``u = 0`` outside it and a free image border."""

    def second_differences(n):
        first = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
        return first.T @ first

    matrix = sparse.kronsum(*map(second_differences, mask.shape[::-1]), format="csr")
    matrix = sparse.csr_matrix(matrix[mask.ravel()][:, mask.ravel()])
    sides, solution = -laplacian[mask].T, np.zeros(laplacian.shape)
    if matrix.shape[0] <= _MOST_FOR_DIRECT:
        channels = [spsolve(matrix, side) for side in sides]
    else:
        import pyamg  # The tests, which solve only small masks, do without it.

        hierarchy = pyamg.ruge_stuben_solver(matrix)
        channels = [hierarchy.solve(side.copy(), tol=1e-7, accel="cg") for side in sides]
    solution[mask] = np.transpose(channels)
    return solution


def blended(target, source, mask, corner=(0, 0), extent="mask"):
    """Each link with an end in the mask takes the source's difference."""
    box = tuple(map(slice, corner, np.add(corner, mask.shape)))
    changes = gradient(source.astype(float) - target[box])
    laplacian, inside = np.zeros(target.shape), np.zeros(target.shape[:2], bool)
    links = [(mask | np.roll(mask, -1, axis))[..., None] for axis in (0, 1)]
    laplacian[box] = divergence(map(np.multiply, changes, links))
    inside[box] = mask
    if extent == "mask":
        return target + solve_inside(laplacian, inside)
    change = solve(laplacian)
    return target + change - change[~inside].mean(0)


def healed(image, mask):
    """The smooth fill, whose Laplacian is 0."""
    return image + solve_inside(-divergence(gradient(image)), mask)


def thresholded(image, threshold=0.1, detail=1, span=None):
    """The stable threshold. Above a `detail` of 1, weak gradients are found on a reduced copy."""
    shape, limit = image.shape[:2], threshold * (span or float(np.ptp(image)))
    if detail == 1:
        removed = [steepest(image) < limit] * 2
    else:
        weak = steepest(reduced(image, [round(n / detail) for n in shape])) < limit
        removed = [_on_links(weak[..., 0], shape, axis)[..., None] for axis in (0, 1)]
    pairs = zip(gradient(image), removed, strict=True)
    return _stable(image, [part * (1.0 - share) for part, share in pairs])


def merged(image, edges, alpha=0.5):
    """The stable merge, of every pixel: eq. 26, scaled back to the gradient's energy."""
    lengths = np.maximum(steepest(image) / np.ptp(image), 1e-30)
    field = np.array(gradient(image))
    edited = field * (edges[..., None] / lengths) ** alpha
    return _stable(image, edited * np.linalg.norm(field) / np.linalg.norm(edited))


def reduced(image, shape):
    """Each new pixel is the mean over the area that it covers."""
    for axis, length in enumerate(shape):
        lines = np.moveaxis(image, axis, 0)
        borders = np.linspace(0, len(lines), length + 1)
        cut = np.minimum(borders.astype(int), len(lines) - 1)  # The pixel that each border cuts.
        beyond = (cut + 1 - borders)[:, None, None] * lines[cut]
        integrals = np.cumsum(lines, 0, float)[cut] - beyond
        image = np.moveaxis(np.diff(integrals, axis=0) * length / len(lines), 0, axis)
    return image


def _on_links(coarse, shape, axis):
    """Interpolate from the coarse grid's links along one axis to those of the fine grid."""
    scales, centres = np.divide(coarse.shape, shape), np.where(np.arange(2) == axis, 1, 0.5)
    offsets = centres * scales - centres
    return ndimage.affine_transform(coarse * 1.0, scales, offsets, shape, order=1, mode="nearest")


def _stable(image, field):
    """Solve with a pull towards the image, and give the result its mean and deviation (eq. 25)."""
    change = divergence(field) - divergence(gradient(image))
    result = image + solve(change, reach=max(image.shape[:2]) / 20)
    scores = (result - result.mean((0, 1))) / result.std((0, 1))
    return scores * image.std((0, 1), float) + image.mean((0, 1), float)
