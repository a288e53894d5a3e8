"""Refusing, from the shapes, an edit that cannot fit in memory."""

import math

import numpy as np

from napari_gfc.arrays.indexing import Box
from napari_gfc.files import require_memory
from napari_gfc.requests.request import Request
from napari_gfc.requests.running import changed_box

_STREAMED_COPIES = 5  # What a global solve on threads holds, in planes of working floats.

_ADVISE_STREAMING = "pass --lazy and write Zarr or TIFF"
_ADVISE_CLUSTER = (
    "pass --scheduler: the workers of a dask cluster, even on this machine, spill to disk"
)


def check_in_memory(request: Request, result_bytes: int) -> None:
    """There must be room for the inputs that are yet to be read, the result and the work."""
    unread = sum(each.data.nbytes for each in request.inputs.values() if each.lazy)
    work = _work_bytes(request, request.operation.copies)
    if not request.operation.lazy:
        advice = "this edit works only in memory, so give it a part at a time"
    elif not request.main.lazy:
        advice = f"convert it to TIFF or Zarr, and {_ADVISE_CLUSTER}"
    else:
        advice = _ADVISE_STREAMING if work < unread else _ADVISE_CLUSTER
    require_memory(unread + result_bytes + work, f"editing {request.main.name}", advice)


def check_streamed(request: Request) -> None:
    """Threads stream a stack, but hold all of the plane or volume that is being solved."""
    if request.operation.global_solve:
        part = "volume" if len(request.solved) > 2 else "plane"
        what = f"solving a {part} of {request.main.name}"
        require_memory(_work_bytes(request, _STREAMED_COPIES), what, _ADVISE_CLUSTER)


def _work_bytes(request: Request, default_copies: int) -> int:
    """The peak memory of one solve, with the request's settings."""
    main, settings = request.main, {**request.parameters, **request.inputs}
    copies = max([default_copies, *request.operation.copies_for(settings)])
    dtypes = main.data.dtype, request.parameters.get("dtype") or np.float32, np.float32
    channels = 3 if main.rgb else 1
    return copies * _solved_pixels(request) * channels * np.result_type(*dtypes).itemsize


def _solved_pixels(request: Request) -> int:
    """The pixels of one solve. Under a mask that is yet to be read, they are not known."""
    solved = request.solved
    if request.region or not request.local:
        return _area(request.region or request.whole, solved)
    if any(each.lazy for each in request.inputs.values()):
        return 0
    if request.pasted:
        return _area(changed_box(request), solved)
    # Not the mask's box: scattered specks span the image, but are solved apart.
    return int(np.count_nonzero(request.mask_on(request.whole), axis=tuple(solved)).max())


def _area(box: Box, axes: list[int]) -> int:
    return math.prod(box[axis].stop - box[axis].start for axis in axes)
