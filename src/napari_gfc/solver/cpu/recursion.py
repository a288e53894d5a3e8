"""The one-dimensional Green's function as a recursion down each column and back.

After cosine transforms along the other axes, a column obeys
``u[i-1] − (2 + λ) u[i] + u[i+1] = f[i]``. With ``r + 1/r = 2 + λ`` that factors into
``y[i] = f[i] + r y[i-1]`` and ``u[i] = r (u[i+1] − y[i])``. A free boundary is a
mirror, which gives both recursions their first value. The running value is float64,
since in float32 the lowest modes' ``r`` rounds to 1.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_gfc.solver.cpu.runtime import compiled
from napari_gfc.solver.cpu.threads import spread

_GROUP = 16  # Columns that share the depth to which their mirror image is summed.
_STRIP = 2048  # Columns whose running values stay in the first cache.

Array = NDArray[Any]


class Recursion:
    """Solves ``(second difference along the rows) / step² − decay · u = f``, a decay a column."""

    def __init__(self, rows: int, step: float, decay: Array, dtype: Any) -> None:
        rate = 2 * np.arcsinh(step * np.sqrt(decay.ravel()) / 2)  # r = exp(−rate)
        with np.errstate(divide="ignore", under="ignore"):
            depth = np.minimum(rows, np.ceil(3 - np.log(np.finfo(dtype).eps) / rate))
            entry, turn = -1 / np.expm1(-2 * rows * rate), -1 / np.expm1(-rate)
            entry[rate == 0] = turn[rate == 0] = 0  # The caller centres this column.
            self._tables = np.exp(-rate), entry, np.exp(-rows * rate) * entry, turn
        self._depth = np.maximum.reduceat(depth, range(0, len(rate), _GROUP)).astype(np.intp)
        self._gain = step**2
        self._tiny = float(np.finfo(dtype).tiny) * 1024
        self.nbytes = sum(table.nbytes for table in self._tables) + self._depth.nbytes

    def __call__(self, planes: Array) -> None:
        """Solve ``(planes, rows, columns)`` in place."""
        spread(self._run, len(self._depth), planes.size, planes)

    def _run(self, planes: Array, first_group: int, last_group: int) -> None:
        stop = min(last_group * _GROUP, planes.shape[2])
        state = np.empty((2, _STRIP))
        for start in range(first_group * _GROUP, stop, _STRIP):
            strip = start, min(start + _STRIP, stop)
            _sweep(planes, *self._tables, self._depth, self._gain, self._tiny, *state, *strip)


@compiled
def _sweep(
    planes: Array,
    ratio: Array,
    entry: Array,
    echo: Array,
    turn: Array,
    depth: Array,
    gain: float,
    tiny: float,
    state: Array,
    far: Array,
    start: int,
    stop: int,
) -> None:
    rows = planes.shape[1]
    left, width = np.uintp(start), np.uintp(stop - start)  # Unsigned indices vectorise.
    for p in range(len(planes)):
        for j in range(width):
            state[j] = far[j] = 0
        for group in range(start, stop, _GROUP):
            deep = depth[group // _GROUP]
            for i in range(deep):
                for j in range(
                    np.uintp(group - start), np.uintp(min(group + _GROUP, stop) - start)
                ):
                    state[j] = planes[p, deep - 1 - i, left + j] + ratio[left + j] * state[j]
                    if deep == rows:
                        far[j] = planes[p, i, left + j] + ratio[left + j] * far[j]
        for j in range(width):
            state[j] = state[j] * entry[left + j] + far[j] * echo[left + j]
        for i in range(rows):
            for j in range(width):
                y = planes[p, i, left + j] + ratio[left + j] * state[j]
                # Where f is zero, y would decay into subnormal numbers, which are slow.
                planes[p, i, left + j] = state[j] = 0.0 if abs(y) < tiny else y
        for j in range(width):
            state[j] *= -gain * ratio[left + j] * turn[left + j]
        for i in range(rows - 1, -1, -1):
            for j in range(width):
                u = ratio[left + j] * (state[j] - gain * planes[p, i, left + j])
                planes[p, i, left + j] = state[j] = 0.0 if abs(u) < tiny else u
