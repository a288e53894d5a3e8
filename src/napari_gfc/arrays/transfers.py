"""Copies between the host and a device. With CUDA the host does not wait for them.

They go through page-locked memory, in the order of the device's one stream. While the device works
on a batch, the host can thus store the last result and prepare the next input.
"""

from collections.abc import Callable

import torch
from torch import Tensor


def is_asynchronous(device: torch.device) -> bool:
    """Whether the host can go on while this device copies."""
    return device.type == "cuda"


def uploaded(tensor: Tensor, device: torch.device) -> Tensor:
    """A host tensor on a device."""
    if device.type != "cuda":
        return tensor.to(device)
    return tensor.pin_memory().to(device, non_blocking=True)


def start_download(tensor: Tensor) -> Callable[[], Tensor]:
    """Start a copy to the host. The function that is returned waits for it."""
    if not tensor.is_cuda:
        return lambda: tensor.detach().cpu()
    copy, done = tensor.detach().to("cpu", non_blocking=True), torch.cuda.Event()
    done.record(torch.cuda.current_stream(tensor.device))

    def finished() -> Tensor:
        done.synchronize()
        return copy

    return finished
