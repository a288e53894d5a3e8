"""Refusing, from the shapes, an edit that cannot fit in memory."""

import math

import numpy as np

from napari_gfc.files import require_memory
from napari_gfc.requests.request import Request

_STREAMED_COPIES = 5  # What a global solve on threads holds, in planes of working floats.

_STREAM = "pass --lazy and write Zarr or TIFF"
_SPILL = "pass --scheduler: the workers of a dask cluster, even on this machine, spill to disk"


def check_in_memory(request: Request, result_bytes: int) -> None:
    """There must be room for the inputs that are yet to be read, the result and the work."""
    unread = sum(each.data.nbytes for each in request.inputs.values() if each.lazy)
    work = request.operation.copies * _solved_bytes(request)
    if not request.operation.lazy:
        way_out = "this edit works only in memory, so give it a part at a time"
    elif not request.main.lazy:
        way_out = f"convert it to TIFF or Zarr, and {_SPILL}"
    else:
        way_out = _STREAM if work < unread else _SPILL
    require_memory(unread + result_bytes + work, f"editing {request.main.name}", way_out)


def check_streamed(request: Request) -> None:
    """Threads stream a stack, but hold all of the plane or volume that is being solved."""
    if request.operation.global_solve:
        part = "volume" if len(request.solved) > 2 else "plane"
        what = f"solving a {part} of {request.main.name}"
        require_memory(_STREAMED_COPIES * _solved_bytes(request), what, _SPILL)


def _solved_bytes(request: Request) -> int:
    """The size of one solve. Under a mask the shapes do not tell it."""
    if request.local:
        return 0
    main = request.main
    samples = math.prod(main.shape[axis] for axis in request.solved) * (3 if main.rgb else 1)
    dtypes = main.data.dtype, request.parameters.get("dtype") or np.float32, np.float32
    return samples * np.result_type(*dtypes).itemsize
