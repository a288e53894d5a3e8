"""What we write is valid to the OME community's own validators."""

from dataclasses import replace

import numpy as np
import ome_types
import pytest
import tifffile
import zarr

from napari_gfc.files import Display, Picture, write_image

SHAPES = {
    "YX": (8, 9),
    "XY": (8, 9),
    "YXS": (8, 9, 4),
    "CYX": (2, 3, 4100),
    "ZTYX": (2, 2, 8, 9),
    "TZCYXS": (2, 2, 2, 8, 9, 3),
}


@pytest.fixture(params=SHAPES)
def pictures(request):
    """A bare picture, and one with all the facts that there are."""
    bare = Picture(np.ones(SHAPES[request.param], "uint8"), request.param)
    full = replace(bare, data=bare.data / 2, recipe={"a": "<&>"}, levels=2, nodata=0)
    full = full.with_steps({"X": (-3, "angstrom"), "Y": (1, "furlong"), "T": (5, "ms")})
    full = replace(full, alpha=bare.samples == 4).with_times([1, 2]).with_origins({"X": 7})
    look = Display.of(colour=(9, 9, 9), limits=(0, 4))
    return bare, full.with_channel_names(["α\0", "b"]).with_displays([look, Display()])


def test_ome_tiff_follows_the_schema(tmp_path, pictures):
    for picture in pictures:
        write_image(tmp_path / "a.ome.tif", picture, overwrite=True)
        ome = ome_types.from_xml(tifffile.tiffcomment(tmp_path / "a.ome.tif"), validate=True)
        assert ome.images[0].pixels.size_x == picture.sizes["X"]


def test_ome_zarr_follows_the_specification(tmp_path, pictures):
    models = pytest.importorskip("ome_zarr_models.v05")
    for picture in pictures:
        write_image(tmp_path / "a.zarr", picture, overwrite=True)
        image = models.Image.from_zarr(zarr.open_group(tmp_path / "a.zarr", mode="r"))
        assert len(image.ome_attributes.multiscales[0].datasets) >= picture.levels
