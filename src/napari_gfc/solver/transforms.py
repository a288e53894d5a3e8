"""The real transforms that diagonalise a second difference, in torch, on any device.

Each is read off one real Fourier transform ``F`` of a line ``x`` of length ``n``:

- cosine (DCT-II): ``Re(exp(−iπk / 2n) · F v)``, where ``v`` has the even samples of ``x`` followed
  by the odd ones reversed (Makhoul, "A fast cosine transform in one and two dimensions", 1980);
- sine (DST-I): ``−Im F v``, where ``v`` is ``x`` after one zero, padded to ``2n + 2``;
- Hartley: ``Re F x − Im F x``.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from napari_gfc.solver.backend import compiled_twin


class TorchTransform:
    """A cosine (free boundary), sine (zero) or Hartley (periodic) transform along one axis."""

    def __init__(self, like: Tensor, length: int, axis: int, boundary: str) -> None:
        self._axis, self.nbytes = axis, 0
        self._along_last: Callable[[Tensor, bool], Tensor]
        if boundary == "free":
            self._along_last = cosine = _Cosine(like, length)
            self.nbytes = cosine.nbytes
        else:
            self._along_last = _sine if boundary == "zero" else _hartley

    def __call__(self, values: Tensor, *, inverse: bool = False) -> Tensor:
        return self._along_last(values.movedim(self._axis, -1), inverse).movedim(-1, self._axis)


@compiled_twin
def make_transform(
    like: Tensor, shape: tuple[int, ...], axis: int, boundary: str
) -> TorchTransform:
    """The transform along `axis` of `shape`, for tensors with the dtype and device of `like`."""
    return TorchTransform(like, shape[axis], axis - len(shape), boundary)


class _Cosine:
    """Makhoul's transform in four operations: reorder, Fourier transform, shift, reorder.

    With ``v`` taken backwards, shifted frequency ``k`` has mode ``k`` as its real part and mode
    ``n − k`` as its imaginary part.
    """

    def __init__(self, like: Tensor, n: int) -> None:
        k, half = np.arange(n), np.arange(n // 2 + 1)
        places = -np.where(k % 2, n - 1 - k // 2, k // 2) % n  # Of each sample, in v backwards.
        modes = np.where(k <= n // 2, 2 * k, 2 * (n - k) + 1)  # Of each mode, among the parts.
        orders = places.argsort(), modes, np.stack([half, -half % n], 1).ravel(), places
        self._orders = [torch.from_numpy(each).to(like.device) for each in orders]
        shift = np.exp(0.5j * np.pi / n * np.outer([1, -1], half))
        self._shifts = torch.from_numpy(shift).to(like.dtype.to_complex()).to(like.device)
        self.nbytes = sum(each.nbytes for each in (*self._orders, self._shifts))

    def __call__(self, values: Tensor, inverse: bool) -> Tensor:
        first, last = self._orders[2:] if inverse else self._orders[:2]
        values = _reordered(values, first)
        if not inverse:
            spectrum = torch.fft.rfft(values) * self._shifts[0]
            return _reordered(torch.view_as_real(spectrum).flatten(-2), last)
        values[..., 1].zero_()  # There is no mode n.
        spectrum = torch.view_as_complex(values.unflatten(-1, (-1, 2))) * self._shifts[1]
        return _reordered(torch.fft.irfft(spectrum, len(last)), last)


def _reordered(values: Tensor, order: Tensor) -> Tensor:
    return values.gather(-1, order.expand(*values.shape[:-1], -1))


def _sine(values: Tensor, inverse: bool) -> Tensor:
    n = values.shape[-1]
    spectrum = torch.fft.rfft(torch.nn.functional.pad(values, (1, n + 1)))
    return spectrum.imag[..., 1 : n + 1] * (-2 / (n + 1) if inverse else -1)


def _hartley(values: Tensor, inverse: bool) -> Tensor:
    spectrum = torch.fft.rfft(values, norm="forward" if inverse else "backward")
    low, high = spectrum.real - spectrum.imag, spectrum.real + spectrum.imag
    return torch.cat([low, high[..., 1 : (values.shape[-1] + 1) // 2].flip(-1)], -1)
