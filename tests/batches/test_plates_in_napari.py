import numpy as np
import pytest
from napari.components import ViewerModel
from napari.layers import Layer
from numpy.testing import assert_array_equal

from napari_gfc.files import FileError
from napari_gfc.files.ome_zarr import overview
from napari_gfc.layers import plates
from napari_gfc.layers.io import read_layers


def opened(path):
    viewer = ViewerModel()
    for each in read_layers(path):
        viewer.add_layer(Layer.create(*each))
    names = viewer.layers["wells"]
    places = (names.data_to_world(point) for point in names.data)
    return viewer, dict(zip(names.text.values, places, strict=True))


def test_a_small_plate_has_a_layer_for_each_field_where_its_well_lies(plate):
    fields = plate("screen.zarr", count=1)
    viewer, wells = opened("screen.zarr")
    assert list(wells) == ["A1", "A3", "C2"]
    (down, across), (height, width) = np.divide(wells["C2"], (2, 1)), 2 * np.array([40, 48])
    assert (wells["A1"], wells["A3"]) == ((0, 0), (0, 2 * across))
    assert height < down < 1.3 * height
    assert width < across < 1.3 * width
    for name, field in fields.items():
        layer = viewer.layers[f"{name[0]}{name[2]} 1"]
        assert_array_equal(layer.data, field[1])
        assert (layer.visible, tuple(layer.translate)) == (True, wells[layer.name[:2]])


def test_a_large_plate_is_one_pyramid_for_each_channel(plate, monkeypatch):
    monkeypatch.setattr(plates, "MAX_FIELD_LAYERS", 4)
    monkeypatch.setattr(overview, "_COARSEST_SIDE", 200)
    fields = plate("screen.zarr", ["A/1", "B/3"])
    viewer, wells = opened("screen.zarr")
    assert [layer.name for layer in viewer.layers] == ["screen 0", "screen 1", "wells"]
    finest, coarser = map(np.asarray, viewer.layers[1].data)
    top, left = np.round(viewer.layers[1].world_to_data(wells["B3"])).astype(int)
    well = np.hstack([fields["B/3/0"][1], fields["B/3/1"][1]])
    assert_array_equal(finest[top:, left:][:40, :96], well)
    assert finest.sum() == sum(field[1].sum() for field in fields.values())
    assert_array_equal(coarser, finest[::2, ::2])


def test_a_well_cannot_lead_out_of_its_plate(plate, tmp_path):
    plate("screen.zarr", ["A/1"], 1)
    file = tmp_path / "screen.zarr" / ".zattrs"
    file.write_text(file.read_text().replace("A/1", "../1"))
    with pytest.raises(FileError, match="no valid name"):
        read_layers("screen.zarr")
