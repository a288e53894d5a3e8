"""Choosing a device that works, and falling back to the CPU when it fails."""

import contextlib
import functools
import math
import os
import threading
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from napari_gfc.arrays.kinds import Array
from napari_gfc.solver.differences import divergence, gradient
from napari_gfc.solver.equation import Equation
from napari_gfc.solver.green import convolve
from napari_gfc.solver.masked import solve_inside

Device = str | torch.device | None

CPU = torch.device("cpu")

GPU_SAMPLES = 2**22
"""The fewest samples for which a GPU is the default. The CPU edits these in about 10 ms,
which is our estimate of a GPU's kernel launches and the copies to it and back."""

WITHOUT_FLOAT64 = frozenset({"mps"})
"""The types of device that have no float64."""

_PROBE_TOLERANCE = 1e-3  # The largest error of a test solve, whose values are within ±1.
# MPS, cuFFT and cuBLAS raise a plain RuntimeError with one of these.
_OUT_OF_MEMORY = (
    *("out of memory", "not enough memory", "invalid buffer size", "failed to allocate"),
    *("alloc_failed", "allocation_failed", "memoryallocation", "cufft_internal_error"),
)
_UNSUPPORTED = ("not implemented", "not supported", "not currently", "no kernel image")

_MPS_LOCK, _PROBE_LOCK = threading.RLock(), threading.Lock()
_UNLOCKED = contextlib.nullcontext()

_Result = TypeVar("_Result")


def choose_device(
    device: Device = None,
    like: Array | None = None,
    dtype: torch.dtype = torch.float32,
    samples: float = math.inf,
) -> torch.device:
    """Read the argument ``device``, for work in `dtype` on `samples` values of the array `like`."""
    if device is None:
        if isinstance(like, Tensor):
            own = like.device
        else:
            own = torch.device(usable_devices()[-1]) if samples >= GPU_SAMPLES else CPU
        return own if holds(own, dtype) else CPU
    if isinstance(device, str | torch.device) and device in ("cpu", CPU):
        return CPU
    try:
        named = torch.device(device)
    except (RuntimeError, TypeError):
        raise ValueError(f"device is {device!r}; it must be 'cpu', 'cuda' or 'mps'") from None
    if named.type == "cpu":
        return CPU
    if _lost_by_fork(named.type):
        fault = "cannot be used in a forked process (start workers with 'spawn')"
        warnings.warn(f"{named} {fault}; using the CPU", RuntimeWarning, stacklevel=2)
        return CPU
    backend = getattr(torch, named.type, None)
    present = backend.device_count() if hasattr(backend, "device_count") else 0  # type: ignore[union-attr]
    if named.type != "meta" and (named.index or 0) >= present:
        raise ValueError(f"device is '{named}', which is not available here; 'cpu' always is")
    if not holds(named, dtype):
        raise ValueError(f"device is '{named}', which has no float64; pass float32 data or 'cpu'")
    return named


def holds(device: torch.device, dtype: torch.dtype) -> bool:
    """Whether a device has this dtype."""
    return dtype != torch.float64 or device.type not in WITHOUT_FLOAT64


def usable_devices() -> list[str]:
    """The values of ``device`` to offer: "cpu", and then a GPU if one passes `probe`."""
    is_present: dict[str, Callable[[], bool]]
    is_present = {"cuda": torch.cuda.is_available, "mps": torch.backends.mps.is_available}
    present = [name for name in is_present if not _lost_by_fork(name) and is_present[name]()]
    with _PROBE_LOCK:
        return ["cpu", *filter(_works, present)]


def _lost_by_fork(name: str) -> bool:
    """Whether this process was forked from one that had started the device's driver."""
    backend: Any = getattr(torch, name, None)
    return hasattr(backend, "_is_in_bad_fork") and backend._is_in_bad_fork()


def _renew_locks() -> None:
    """For a forked child, in which the threads that held them do not exist."""
    global _MPS_LOCK, _PROBE_LOCK
    _MPS_LOCK, _PROBE_LOCK = threading.RLock(), threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_locks)


@functools.cache
def _works(name: str) -> bool:
    if fault := probe(torch.device(name)):
        warnings.warn(f"{name} {fault}; using the CPU", RuntimeWarning, stacklevel=2)
    return not fault


def probe(device: torch.device) -> str | None:
    """Solve two small problems on `device`. Return what went wrong, or `None` if nothing did.

    torch calls a card available even if its build has no kernels for it.
    """
    rows, columns = torch.arange(23.0, device=CPU)[:, None], torch.arange(30.0, device=CPU)
    inside, equation = (rows - 11) ** 2 + (columns - 14) ** 2 < 90, Equation((23, 30), (1, 1))
    image = ((rows * columns).sin() * inside)[None].float()
    laplacian = divergence(gradient(image, equation.spacing), equation.spacing)
    try:
        with exclusive(device):
            whole = convolve(laplacian.to(device), equation).cpu() + image.mean()
            masked = solve_inside(laplacian.to(device), inside.to(device), equation).cpu()
    except Exception as error:  # A broken driver or build can raise anything.
        return f"failed a test solve ({_first_line(error)})"
    deviation = float((torch.stack([whole, masked]) - image).abs().max())
    return None if deviation <= _PROBE_TOLERANCE else f"is off by {deviation:.2g} in a test solve"


def exclusive(*places: object) -> contextlib.AbstractContextManager[Any]:
    """Keep other threads off MPS, if one of these devices or tensors is on it.

    torch's MPS back end is not thread-safe. Do not wait for a dask array while holding this.
    """
    for place in places:
        if (isinstance(place, Tensor) and place.is_mps) or (
            type(place) is torch.device and place is not CPU and place.type == "mps"
        ):
            return _MPS_LOCK
    return _UNLOCKED


def with_fallback(work: Callable[[torch.device], _Result], device: torch.device) -> _Result:
    """Run ``work(device)``, and on the CPU if that runs out of memory or lacks an operation."""
    try:
        with exclusive(device):
            return work(device)
    except RuntimeError as error:
        if _out_of_memory(error, device):
            fault = "ran out of memory"
        elif device != CPU and _matches(error, NotImplementedError, _UNSUPPORTED):
            fault = f"lacks an operation ({_first_line(error)})"
        else:
            raise
    warnings.warn(f"{device} {fault}; using the CPU", RuntimeWarning, stacklevel=2)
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
    if device.type == "mps":
        return "GPU (MPS)"
    threads = torch.get_num_threads()
    return "CPU, 1 thread" if threads == 1 else f"CPU, {threads} threads"


def _out_of_memory(error: RuntimeError, device: torch.device) -> bool:
    return device != CPU and _matches(error, torch.OutOfMemoryError, _OUT_OF_MEMORY)


def _matches(error: Exception, kind: type[Exception], phrases: tuple[str, ...]) -> bool:
    return isinstance(error, kind) or any(phrase in str(error).lower() for phrase in phrases)


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:160] or type(error).__name__
