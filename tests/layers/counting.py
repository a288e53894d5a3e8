import dask.array as da
import numpy as np


class Counting:
    """A chunked array that notes the corner of each piece that is read from it."""

    def __init__(self, values, chunks):
        self._values, self.reads = values, []
        self.shape, self.dtype, self.ndim = values.shape, values.dtype, values.ndim
        meta = np.empty((0,) * self.ndim, self.dtype)
        self.lazy = da.from_array(self, chunks, name=False, meta=meta)

    def __getitem__(self, region):
        self.reads.append(tuple(getattr(side, "start", side) or 0 for side in region))
        return self._values[region]

    @property
    def planes(self):
        return {corner[0] for corner in self.reads}
