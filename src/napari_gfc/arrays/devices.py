"""Choosing a device, and carrying on when it runs out of memory."""

import warnings
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from napari_gfc.arrays.kinds import Array

Device = str | torch.device | None

CPU = torch.device("cpu")

_Result = TypeVar("_Result")


def choose_device(
    device: Device = None, like: Array = None, dtype: torch.dtype = torch.float32
) -> torch.device:
    """Read the argument ``device``, for work on `like` in `dtype`."""
    if device is None:
        if isinstance(like, Tensor):
            own = like.device
        elif torch.cuda.is_available():
            own = torch.device("cuda")
        else:
            own = torch.device("mps") if torch.backends.mps.is_available() else CPU
        return CPU if own.type == "mps" and dtype == torch.float64 else own
    try:
        named = torch.device(device)
    except (RuntimeError, TypeError):
        raise ValueError(f"device is {device!r}; it must be 'cpu', 'cuda' or 'mps'") from None
    if named.type == "cpu":
        return CPU
    backend = getattr(torch, named.type, None)
    present = backend.device_count() if hasattr(backend, "device_count") else 0  # type: ignore[union-attr]
    if named.type != "meta" and (named.index or 0) >= present:
        raise ValueError(f"device is '{named}', which is not available here; 'cpu' always is")
    if named.type == "mps" and dtype == torch.float64:
        raise ValueError("device is 'mps', which has no float64; pass float32 data or 'cpu'")
    return named


def _out_of_memory(error: RuntimeError, device: torch.device) -> bool:
    words = ("out of memory", "alloc_failed")  # MPS and cuFFT raise a plain RuntimeError.
    said = any(word in str(error).lower() for word in words)
    return device != CPU and (said or isinstance(error, torch.OutOfMemoryError))


def with_fallback(work: Callable[[torch.device], _Result], device: torch.device) -> _Result:
    """Run ``work(device)``, and on the CPU if that runs out of memory."""
    try:
        return work(device)
    except RuntimeError as error:
        if not _out_of_memory(error, device):
            raise
    warnings.warn(f"{device} ran out of memory; using the CPU", RuntimeWarning, stacklevel=2)
    return work(CPU)


def in_batches(work: Callable[[Tensor], Tensor], batch: Tensor, device: torch.device) -> Tensor:
    """Run `work` on `device` over as much of the first axis at a time as fits."""
    if device == batch.device == CPU:
        return work(batch)

    def on(device: torch.device) -> Tensor:
        size = len(batch)
        while True:
            try:
                parts = [work(part.to(device)).to(batch.device) for part in batch.split(size)]
                return parts[0] if len(parts) == 1 else torch.cat(parts)
            except RuntimeError as error:
                if size == 1 or not _out_of_memory(error, device):
                    raise
            size //= 2
            message = f"{device} ran out of memory; trying {size} at a time"
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    return with_fallback(on, device)


def describe(device: torch.device) -> str:
    """A device in the user's words."""
    if device.type == "cuda":
        return f"GPU ({torch.cuda.get_device_name(device)})"
    threads = torch.get_num_threads()
    return "GPU (MPS)" if device.type == "mps" else f"CPU, {threads} thread{'s' * (threads > 1)}"
