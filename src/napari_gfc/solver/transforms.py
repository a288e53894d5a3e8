"""The real transforms that diagonalise a second difference, in torch, on any device.

Each is read off one real Fourier transform ``F`` of a line ``x`` of length ``n``:

- cosine (DCT-II): ``Re(exp(−iπk / 2n) · F v)``, where ``v`` has the even samples of ``x`` followed
  by the odd ones reversed (Makhoul, "A fast cosine transform in one and two dimensions", 1980);
- sine (DST-I): ``−Im F v``, where ``v`` is ``x`` after one zero, padded to ``2n + 2``;
- Hartley: ``Re F x − Im F x``.
"""

import math

import torch
from torch import Tensor

from napari_gfc.solver.backend import compiled_twin


class TorchTransform:
    """A cosine (free boundary), sine (zero) or Hartley (periodic) transform along one axis."""

    nbytes = 0

    def __init__(self, axis: int, boundary: str) -> None:
        self._axis = axis
        self._along_last = {"free": _cosine, "zero": _sine, "periodic": _hartley}[boundary]

    def __call__(self, values: Tensor, *, inverse: bool = False) -> Tensor:
        return self._along_last(values.movedim(self._axis, -1), inverse).movedim(-1, self._axis)


@compiled_twin
def make_transform(
    like: Tensor, shape: tuple[int, ...], axis: int, boundary: str
) -> TorchTransform:
    """The transform along `axis` of `shape`, for tensors with the dtype and device of `like`."""
    return TorchTransform(axis - len(shape), boundary)


def _unfold(low: Tensor, high: Tensor, n: int) -> Tensor:
    """Join modes ``0 … n // 2`` with the rest, where ``high[k]`` is mode ``n − k``."""
    return torch.cat([low, high[..., 1 : (n + 1) // 2].flip(-1)], -1)


def _cosine(values: Tensor, inverse: bool) -> Tensor:
    """Makhoul (1980): even samples upwards, odd ones downwards, then a quarter-sample shift."""
    n = values.shape[-1]
    angle = torch.arange(n // 2 + 1, dtype=values.dtype, device=values.device) * (math.pi / 2 / n)
    shift = torch.complex(angle.cos(), angle.sin())
    if not inverse:
        folded = torch.cat([values[..., ::2], values[..., 1::2].flip(-1)], -1)
        spectrum = torch.fft.rfft(folded) * shift.conj()
        return _unfold(spectrum.real, -spectrum.imag, n)
    high = torch.nn.functional.pad(values[..., n - n // 2 :].flip(-1), (1, 0))
    folded = torch.fft.irfft(torch.complex(values[..., : n // 2 + 1], -high) * shift, n)
    result = torch.empty_like(folded)
    result[..., ::2] = folded[..., : (n + 1) // 2]
    result[..., 1::2] = folded[..., (n + 1) // 2 :].flip(-1)
    return result


def _sine(values: Tensor, inverse: bool) -> Tensor:
    n = values.shape[-1]
    spectrum = torch.fft.rfft(torch.nn.functional.pad(values, (1, n + 1)))
    return spectrum.imag[..., 1 : n + 1] * (-2 / (n + 1) if inverse else -1)


def _hartley(values: Tensor, inverse: bool) -> Tensor:
    spectrum = torch.fft.rfft(values, norm="forward" if inverse else "backward")
    return _unfold(spectrum.real - spectrum.imag, spectrum.real + spectrum.imag, values.shape[-1])
