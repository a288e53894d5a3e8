"""Products with a sparse matrix, and Gauss-Seidel sweeps, on the host.

Vectors are ``(rows, channels)``, in float64.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from napari_gfc.solver.backend import compiled_twin

Floats = NDArray[np.float64]


class Matrix(NamedTuple):
    """A matrix in compressed rows, as a twin can take it."""

    data: Floats
    indices: NDArray[np.integer]
    indptr: NDArray[np.integer]

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "Matrix":
        """The arrays of a matrix, which are not copied."""
        return cls(matrix.data, matrix.indices, matrix.indptr)


@compiled_twin
def sparse_product(matrix: Matrix, x: Floats) -> Floats:
    """``A x``."""
    return sparse.csr_array(tuple(matrix), (len(matrix.indptr) - 1, len(x))) @ x


@compiled_twin
def gauss_seidel(matrix: Matrix, x: Floats, b: Floats, *, backwards: bool) -> None:
    """Improve the solution of ``A x = b`` in place. Rows must be sorted, and have a diagonal."""
    from scipy.sparse.linalg import spsolve_triangular  # Only here, as it is slow to load.

    square = sparse.csr_array(tuple(matrix), (len(x), len(x)))
    triangle = (sparse.triu if backwards else sparse.tril)(square, format="csr")
    x += spsolve_triangular(triangle, b - square @ x, lower=not backwards)
