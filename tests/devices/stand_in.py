"""A stand-in for a GPU, which holds real data and is as strict as a real one.

    with stand_in() as gpu:
        result = gfc.threshold_gradient(image, device=gpu.device)
    assert gpu.launches.total() < 100

It borrows a device type that every build of torch knows and leaves without kernels. Each of its
tensors wraps one on the CPU, where torch's own kernels do the arithmetic. So the library takes
the route that it takes on a GPU, from any thread. The stand-in says nothing about speed, or about
faults in a real GPU's kernels.
"""

import contextlib
import dataclasses
import functools
from collections import Counter
from types import SimpleNamespace
from unittest import mock

import torch

from napari_gfc.arrays import devices
from napari_gfc.solver.cache import clear_cache

DEVICE = torch.device("lazy", 0)

_CPU, _aten = torch.device("cpu"), torch.ops.aten
_FACTORIES = (
    *("empty.memory_format", "empty_strided", "zeros", "ones", "full", "scalar_tensor", "eye"),
    *("eye.m", "arange", "arange.start", "arange.start_step", "linspace", "rand", "randn"),
)
_ALLOCATIONS = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}
_COPIES = {"copy_", "_to_copy"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# The host must know these operations' results, or their sizes, before it can go on.
_WAITING = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2", "bincount"}
# The positions of the two factors among the arguments.
_PRODUCTS = {
    **dict.fromkeys(["mm", "bmm", "convolution"], (0, 1)),
    **dict.fromkeys(["addmm", "addmm_", "baddbmm", "baddbmm_"], (1, 2)),
}
_NOT_ON_MPS = {"col2im", "index_copy", "index_copy_", "nanmedian"}  # In torch 2.6.
_TF32_DROPPED_BITS = 13  # Of float32's 23 bits of mantissa.
_ORDERS = torch.Generator().manual_seed(0)


@dataclasses.dataclass
class StandIn:
    """How the device behaves, and what it has been asked to do."""

    mps: bool = False
    tf32: bool = False
    device: torch.device = DEVICE
    launches: Counter = dataclasses.field(default_factory=Counter)
    """The operations by name, with copies but without views and allocations."""
    uploads: int = 0
    """Copies from the host."""
    waits: int = 0
    """Copies to the host, and other operations that it must wait for."""


_open = [StandIn()]  # The last is in force. The first serves tensors that outlive their block.


@contextlib.contextmanager
def stand_in(*, mps=False, tf32=False):
    """Make `DEVICE` available, and yield a `StandIn` whose counts start at 0.

    With `mps` it lacks float64 and the operations that MPS lacks. With `tf32` it rounds the
    factors of matrix products and convolutions to 10 bits. It always adds the terms of
    ``index_add_`` in a new order, as CUDA does.
    """
    backend = SimpleNamespace(device_count=lambda: 1, synchronize=lambda device=None: None)
    without_float64 = devices.WITHOUT_FLOAT64 | ({DEVICE.type} if mps else set())
    _open.append(StandIn(mps, tf32))
    try:
        with (
            mock.patch.object(torch, DEVICE.type, backend, create=True),
            mock.patch.object(devices, "WITHOUT_FLOAT64", without_float64),
        ):
            yield _open[-1]
    finally:
        _open.pop()
        clear_cache()  # The next block builds its own kernels, under its own rules.


class DeviceTensor(torch.Tensor):
    """A tensor on `DEVICE`. Its values are in `host`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        if host.is_inference() != torch.is_inference_mode_enabled():  # A view is like its base.
            with torch.inference_mode(host.is_inference()):
                return cls(host)
        layout = host.shape, host.stride(), host.storage_offset()
        tensor = torch.Tensor._make_wrapper_subclass(cls, *layout, dtype=host.dtype, device=DEVICE)
        torch._C._set_conj(tensor, host.is_conj())
        torch._C._set_neg(tensor, host.is_neg())
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), keywords=None):
        return _dispatch(operation, *arguments, **keywords or {})

    def __repr__(self):
        return f"DeviceTensor({self.host})"

    @property
    def is_mps(self):
        return _open[-1].mps

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {DEVICE} device type tensor to numpy")
        return self.detach().cpu().numpy(force=True)

    def tolist(self):
        return self.detach().cpu().tolist()


def _dispatch(operation, /, *arguments, **keywords):
    """Check an operation as a GPU would, count it, and run it on the hosts' values."""
    if _is_composite(operation):  # In inference mode, these arrive whole.
        return operation.decompose(*arguments, **keywords)
    gpu, name = _open[-1], operation.overloadpacket.__name__
    tensors = []
    _mapped(tensors.append, (*arguments, *keywords.values()))
    wrappers = {id(x.host): x for x in tensors if isinstance(x, DeviceTensor)}
    _check_devices(name, arguments, tensors, keywords.get("generator"))
    _check_support(gpu, name, tensors)
    target = arguments[0].device if name == "copy_" else keywords.get("device") or DEVICE
    _count(gpu, operation, tensors, target)

    arguments = _mapped(_host, list(arguments))
    keywords = {key: _mapped(_host, value) for key, value in keywords.items()}
    if keywords.get("device"):
        keywords["device"] = _CPU
    if gpu.tf32 and name in _PRODUCTS:
        for position in _PRODUCTS[name]:
            arguments[position] = _as_tf32(arguments[position])
    if name in ("index_add", "index_add_"):
        arguments[1:4] = _shuffled(*arguments[1:4])
    result = operation(*arguments, **keywords)
    if target == _CPU:
        return result
    if name in _ALLOCATIONS and result.is_floating_point():
        result.fill_(torch.nan)  # A GPU's fresh memory holds what was there before.

    def wrapped(host):
        if gpu.mps and host.dtype in (torch.float64, torch.complex128):
            raise TypeError(f"the device doesn't support float64 ({name})")
        if id(host) not in wrappers:
            return DeviceTensor(host)
        wrapper = wrappers[id(host)]
        if (wrapper.shape, wrapper.stride()) != (host.shape, host.stride()):
            wrapper.data = DeviceTensor(host)  # As after `squeeze_`, or with `out=`.
        return wrapper

    return _mapped(wrapped, result)


@functools.cache
def _is_composite(operation):
    return operation.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd)


def _mapped(function, value):
    """Apply a function to a tensor, or to those in nested lists and tuples."""
    if isinstance(value, list | tuple):
        return type(value)([_mapped(function, each) for each in value])
    return function(value) if isinstance(value, torch.Tensor) else value


def _host(tensor):
    return tensor.host if isinstance(tensor, DeviceTensor) else tensor


def _check_devices(name, arguments, tensors, generator):
    """Only copies, indices and single numbers that are read may be on the CPU."""
    if generator is not None:
        raise RuntimeError(f"Expected a '{DEVICE.type}' device type for generator ({name})")
    if name in _COPIES:
        return
    if name in _INDEXING:
        tensors = [arguments[0], *arguments[2:3]]
    for tensor in tensors:
        is_written = tensor is arguments[0] and name.endswith("_")
        is_number = tensor.ndim == 0 and not is_written and name not in ("cat", "stack")
        if not isinstance(tensor, DeviceTensor) and not is_number:
            raise RuntimeError(f"Expected all tensors to be on the same device ({name})")


def _check_support(gpu, name, tensors):
    if gpu.mps and name in _NOT_ON_MPS:
        raise NotImplementedError(f"The operator 'aten::{name}' is not currently implemented")
    if name in _PRODUCTS and not (tensors[0].is_floating_point() or tensors[0].is_complex()):
        raise NotImplementedError(f"'{name}' not implemented for {tensors[0].dtype}")


def _count(gpu, operation, tensors, target):
    name = operation.overloadpacket.__name__
    if not (operation.is_view or name in _ALLOCATIONS or name == "_unsafe_view"):
        gpu.launches[name] += 1
    is_masking = name in _INDEXING and any(x.dtype == torch.bool for x in tensors[1:])
    gpu.uploads += name in _COPIES and not isinstance(tensors[-1], DeviceTensor)
    gpu.waits += (name in _COPIES and target == _CPU) or name in _WAITING or is_masking


def _as_tf32(factor):
    if factor.dtype != torch.float32:
        return factor
    half = 1 << _TF32_DROPPED_BITS - 1
    rounded = ((factor.view(torch.int32) + half) & -2 * half).view(torch.float32)
    return rounded.where(factor.isfinite(), factor)


def _shuffled(axis, index, terms):
    order = torch.randperm(len(index), generator=_ORDERS)
    return axis, index[order], terms.index_select(axis, order)


def _copy(source, target, non_blocking=False):
    return _dispatch(_aten.copy_.default, target, source)


def _register():
    """Kernels for the calls that have no tensor of ours to dispatch on, or that ignore it."""
    library = torch.library.Library("aten", "IMPL", "Lazy")
    for name in _FACTORIES:
        packet, _, overload = name.partition(".")
        operation = getattr(getattr(_aten, packet), overload or "default")
        library.impl(name, lambda *a, operation=operation, **k: _dispatch(operation, *a, **k))
    library.impl("_copy_from", _copy)
    return library


_LIBRARY = _register()  # The kernels last as long as this does.
