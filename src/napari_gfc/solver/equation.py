"""The screened Poisson equation ``Δu − u / reach² = L`` on a grid, and its Green's function.

It is the minimum of ``|∇u − f|² + u² / reach²`` for ``L = div f``. Along one axis with step ``h``,
the second difference takes a wave that gains the phase ``θ`` with each sample to
``−(2 sin(θ/2) / h)²`` times itself. The boundary decides which waves there are, for ``k < n``:

- free (zero flux): cosines, with ``θ = πk / n``;
- zero: sines, with ``θ = π(k + 1) / (n + 1)``;
- periodic: both, with ``θ = 2πk / n``.

Products of one wave for each axis are the eigenvectors of ``Δ``, and their eigenvalues add up. In
that basis the Green's function is the multiplier ``−1 / (Σ (2 sin(θ/2) / h)² + 1 / reach²)``.
This is eq. 22 of Beaini et al., "Fast and optimal Laplacian solver for gradient-domain image
editing using Green function convolution" (2019, arXiv:1902.00176), in closed form.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

BOUNDARIES = ("free", "zero", "periodic")

_SOBEL_DAMPING = 1e-6  # The weight of the plain Laplacian, which keeps Sobel's operator invertible.


class Equation(NamedTuple):
    """All that a Green's function depends on."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    boundary: str = "free"
    reach: float | None = None
    sobel: bool = False

    @property
    def pull(self) -> float:
        """The weight ``1 / reach²`` of the pull towards zero."""
        return 0.0 if self.reach is None else self.reach**-2

    @property
    def singular(self) -> bool:
        """Whether the solution is fixed only up to a constant."""
        return self.boundary != "zero" and self.pull == 0

    def angles(self, axis: int) -> NDArray[Any]:
        """The phase that each mode gains from one sample to the next."""
        n = self.shape[axis]
        k = np.arange(n)
        if self.boundary == "zero":
            return np.pi * (k + 1) / (n + 1)
        return np.pi * k / n * (2 if self.boundary == "periodic" else 1)

    def eigenvalues(self, axis: int) -> NDArray[Any]:
        """Eigenvalues of minus the second difference. As ``2 − 2 cos``, low ones would cancel."""
        return (2 * np.sin(self.angles(axis) / 2) / self.spacing[axis]) ** 2

    def green(self, window: tuple[slice, ...] | None = None) -> NDArray[Any]:
        """The Green's function in the transformed domain, or a window of it."""
        axes = range(len(self.shape))
        parts = window or [slice(None)] * len(axes)
        eigenvalues = np.ix_(*(self.eigenvalues(axis)[parts[axis]] for axis in axes))
        operator = sum(eigenvalues, start=np.zeros(()))
        if self.sobel:
            # Sobel's operator averages once along its axis and twice along the others. That
            # erases the finest modes (section 2.3.3), so they are damped instead of restored.
            blurs = np.ix_(*(np.cos(self.angles(axis)[parts[axis]] / 2) ** 2 for axis in axes))
            kept = sum(each / blur for each, blur in zip(eigenvalues, blurs, strict=True))
            operator = kept * math.prod(blurs) ** 2 + _SOBEL_DAMPING * operator
        operator += self.pull
        return np.divide(-1, operator, out=operator, where=operator != 0)
