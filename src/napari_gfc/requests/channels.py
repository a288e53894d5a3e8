"""Repairing channels together, where each is an input of its own, as napari's layers are.

The request for one channel has the others as its inputs ``channel_0``, ``channel_1`` and so on.
The number that is left out is its own. They are stacked, repaired as one image, and taken apart.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import numpy as np

from napari_gfc.catalogue.operation import CHANNEL_ROLES
from napari_gfc.messages import Found, record, recording
from napari_gfc.requests.inputs import Input
from napari_gfc.requests.request import Request

_RESULTS: ContextVar[dict[str, tuple[Any, Found]] | None] = ContextVar("results", default=None)


@contextlib.contextmanager
def one_repair_for_all_channels() -> Iterator[None]:
    """Let requests that differ only in whose channel they are share the work."""
    token = _RESULTS.set({})
    try:
        yield
    finally:
        _RESULTS.reset(token)


def own_number(roles: Any) -> int:
    """Which channel the main input is, given the roles of a request."""
    return next(n for n in itertools.count() if f"channel_{n}" not in roles)


def run_together(request: Request, run: Callable[[Request], Any]) -> Any:
    """The main input's part of what `run` makes of all channels."""
    channels = [request.inputs[role] for role in CHANNEL_ROLES if role in request.inputs]
    channels.insert(own := own_number(request.inputs), request.main)
    others = {role: each for role, each in request.inputs.items() if role not in CHANNEL_ROLES}
    names = [each.name for each in (*channels, *others.values()) if each is not request.main]
    key = repr((sorted([*names, request.main.name]), sorted(request.parameters.items())))
    results = {} if _RESULTS.get() is None else _RESULTS.get()
    assert results is not None
    if key not in results:
        with recording() as found:
            results[key] = run(_stacked(request, channels, others)), found
    result, found = results[key]
    record(_of_channel(found, own))
    if request.operation.yields == "correction":
        return result[:, own % result.shape[1]]
    return result[own]


def _stacked(request: Request, channels: list[Input], others: dict[str, Input]) -> Request:
    """The request for all channels, along a new first axis."""
    main = request.main
    for each in channels:
        if each.rgb or (each.data.shape, each.data.dtype) != (main.data.shape, main.data.dtype):
            raise ValueError(
                f"{each.name!r} is {each.data.dtype} of shape {each.data.shape} but {main.name!r} "
                f"is {main.data.dtype} of shape {main.data.shape}; channels must be alike, and grey"
            )
    arrays = [each.data for each in channels]
    if main.lazy:
        import dask.array as da

        chunks = main.data.chunks
        data = da.stack(
            [a if hasattr(a, "dask") else da.from_array(a, chunks, False) for a in arrays]
        )
    else:
        data = (np.ma if any(map(np.ma.isMaskedArray, arrays)) else np).stack(arrays)
    inputs = {role: replace(e, matrix=np.insert(e.matrix, 0, 0, 1)) for role, e in others.items()}
    inputs[request.operation.required[0]] = replace(main, data=data, matrix=np.eye(data.ndim + 1))
    axes = [axis + 1 for axis in request.solved]
    return Request(
        request.operation, inputs, {**request.parameters, "axes": axes, "channel_axis": 0}
    )


def _of_channel(found: Found, number: int) -> Found:
    """What was found, with only one entry where each channel has one."""

    def cut(values: dict[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
        return values | {key: values[key][number : number + 1] for key in keys if values.get(key)}

    own = cut(found, ("dark", "range"))
    if own.get("profile"):
        own["profile"] = cut(own["profile"], ("before", "after", "change"))
    return own
