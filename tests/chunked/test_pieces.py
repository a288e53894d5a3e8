import dask
import dask.array as da
import numpy as np
import pytest
import torch

from napari_gfc.arrays.kinds import padded
from napari_gfc.chunked.pieces import collect_pieces


@pytest.mark.parametrize("halo", [0, 1, 5])
@pytest.mark.parametrize("kind", [torch.from_numpy, lambda plane: da.from_array(plane, (1, 2, 9))])
def test_pieces_cover_the_plane_and_carry_their_halo(monkeypatch, kind, halo):
    monkeypatch.setattr("napari_gfc.chunked.pieces._STRIP_SAMPLES", (40, 40))  # Two rows.
    plane = np.arange(1.0, 1 + 2 * 13 * 20).reshape(2, 13, 20)
    padded, visits = np.pad(plane, [(0, 0), (halo, halo), (halo, halo)]), np.zeros((13, 20))
    (pieces,) = dask.compute(collect_pieces(lambda *given: given, kind(plane), halo=halo))
    assert len(pieces) > 1
    for box, piece in pieces:
        grown = (slice(side.start, side.stop + 2 * halo) for side in box)
        np.testing.assert_array_equal(piece, padded[:, *grown])
        visits[box] += 1
    assert (visits == 1).all()


def test_a_tiny_lazy_array_is_padded_with_few_chunks():
    widths = [(0, 0), (3, 400), (0, 500)]
    result = padded(da.ones((1, 1, 2)), widths, 7)
    assert result.npartitions <= 9
    np.testing.assert_array_equal(result, np.pad(np.ones((1, 1, 2)), widths, constant_values=7))
