"""Vendors' formats. The files are made here, from the layouts that their libraries read."""

import pickle
import re
import struct
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from types import SimpleNamespace as Record

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from napari_gfc.files import FileError, read_image
from napari_gfc.files.vendors import reading

DATA = np.random.default_rng(0).integers(0, 4000, (2, 3, 2, 8, 10), dtype="uint16")

CZI_XML = """<ImageDocument><Metadata><Scaling><Items>
<Distance Id="X"><Value>2e-7</Value></Distance><Distance Id="Y"><Value>2e-7</Value></Distance>
</Items></Scaling><Information><Image><Dimensions>
<Channels><Channel Name="DAPI"/><Channel Name="GFP"/></Channels>
<T><Positions><List><Offsets>0 60 120</Offsets></List></Positions></T>
</Dimensions></Image></Information><DisplaySetting><Channels>
<Channel><Color>#FF0000FF</Color><High>0.5</High></Channel><Channel/>
</Channels></DisplaySetting></Metadata></ImageDocument>"""

LIF_XML = """<LMSDataContainerHeader Version="2"><Element Name="project"><Children>
<Element Name="scan" UniqueID="1"><Data><Image><ImageDescription><Channels>
<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" Min="0" Max="65535" BitInc="0"
 NameOfMeasuredQuantity="" Unit="" LUTName="Green" IsLUTInverted="0" BytesInc="0"/>
<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" Min="0" Max="65535" BitInc="0"
 NameOfMeasuredQuantity="" Unit="" LUTName="Red" IsLUTInverted="0" BytesInc="160"/>
</Channels><Dimensions>{}</Dimensions>
</ImageDescription></Image></Data><Memory Size="1920" MemoryBlockID="MemBlock_1"/></Element>
</Children></Element></LMSDataContainerHeader>"""


def read_both_ways(path, **options):
    picture = read_image(path, **options)
    lazy = pickle.loads(pickle.dumps(read_image(path, lazy=True, **options).data))
    assert_array_equal(lazy.compute(), picture.data, strict=True)
    return picture


def write_czi(path, step=5):
    """Two scenes, each a mosaic of two tiles of 5 columns that are `step` apart."""

    def segment(name, body):
        body += bytes(-len(body) % 32)
        return struct.pack("<16sqq", name, len(body), len(body)) + body

    content, entries = bytes(544), []
    for s, t, c, m in np.ndindex(2, 3, 2, 2):
        pixels = DATA[s, t, c, :, 5 * m : 5 * m + 5].tobytes()
        spans = {"X": (100 * s + step * m, 5), "Y": (-3, 8), "C": (c, 1), "T": (t, 1), "S": (s, 1)}
        entry = struct.pack("<2siqiiB5xi", b"DV", 1, len(content), 0, 0, 0, 6)
        for letter, (start, size) in (spans | {"M": (m, 1)}).items():
            entry += struct.pack("<4siifi", letter.encode(), start, size, 0, size)
        header = (struct.pack("<iiq", 0, 0, len(pixels)) + entry).ljust(256, b"\0")
        content += segment(b"ZISRAWSUBBLOCK", header + pixels)
        entries.append(entry)
    directory = segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(entries)) + b"".join(entries))
    metadata = segment(
        b"ZISRAWMETADATA", struct.pack("<ii248x", len(CZI_XML), 0) + CZI_XML.encode()
    )
    places = struct.pack("<ii8x32xiqqiq", 1, 0, 0, len(content), len(content + directory), 0, 0)
    header = segment(b"ZISRAWFILE", places.ljust(512, b"\0"))
    path.write_bytes(header + content[544:] + directory + metadata)


def test_czi_gives_a_scene_with_its_tiles_in_place(tmp_path):
    pytest.importorskip("czifile")
    write_czi(tmp_path / "a")
    with pytest.raises(FileError, match=r"2 images.*--series"):
        read_image(tmp_path / "a")
    picture = read_both_ways(tmp_path / "a", series=1)
    assert_array_equal(picture.data, DATA[1])
    assert (picture.axes, picture.channel_names) == ("TCYX", ("DAPI", "GFP"))
    assert picture.scale == pytest.approx((60, 1, 0.2, 0.2))
    assert (picture.displays[0].colour, picture.displays[0].limits) == ((0, 0, 255), (0, 32767.5))


@pytest.mark.parametrize(("step", "labels"), [(4, [1] * 4 + [2] * 5), (5, None)])
def test_czi_tiles_that_overlap_reach_the_layer_and_the_command(tmp_path, step, labels):
    pytest.importorskip("czifile")
    from napari.layers import Image
    from typer.testing import CliRunner

    from napari_gfc import layers
    from napari_gfc.cli.app import app
    from napari_gfc.layers.io import _metadata

    write_czi(path := tmp_path / "a.czi", step)
    picture = read_image(path, series=1)
    assert picture.tiles == (((0, 0, 8, 5), (0, 4, 8, 9)) if labels else ())
    if labels:
        layer = Image(picture.data[:, 0], metadata=_metadata(picture, 0, 2))
        assert np.reshape(layers.find_tiles(layer).data, (-1, 9))[0].tolist() == labels
        with pytest.raises(ValueError, match="no grid"):  # The positions do not fit a crop.
            layers.find_tiles(Image(layer.data[..., 1:], metadata=layer.metadata))
        CliRunner().invoke(app, ["tiles", str(path), str(tmp_path / "b.tif"), "--series", "1"])
        assert read_image(tmp_path / "b.tif").data.reshape(-1, 9)[0].tolist() == labels


def write_lif(path, template, axes, pixels):
    dimensions = "".join(
        f'<DimensionDescription DimID="{number}" NumberOfElements="{size}" Origin="0" '
        f'Length="{length}" Unit="m" BitInc="0" BytesInc="{stride}"/>'
        for number, size, length, stride in axes
    )
    xml, name = (text.encode("utf-16-le") for text in (template.format(dimensions), "MemBlock_1"))
    header = struct.pack("<IIBI", 0x70, len(xml) + 5, 0x2A, len(xml) // 2) + xml
    block = struct.pack("<IIBQBI", 0x70, len(name) + 14, 0x2A, pixels.nbytes, 0x2A, len(name) // 2)
    path.write_bytes(header + block + name + pixels.tobytes())


def test_lif_gives_a_tile_with_its_calibration(tmp_path):
    pytest.importorskip("liffile")
    axes = [(1, 10, 9e-6, 2), (2, 8, 14e-6, 20), (3, 3, -6e-6, 320), (10, 2, 1, 960)]
    write_lif(tmp_path / "a.lif", LIF_XML, axes, DATA)
    picture = read_both_ways(tmp_path / "a.lif", series=1)
    assert_array_equal(picture.data, DATA[1])
    assert (picture.axes, picture.scale) == ("ZCYX", pytest.approx((3, 1, 2, 1)))
    assert [each.colour for each in picture.displays] == [(0, 255, 0), (255, 0, 0)]


@pytest.mark.parametrize(
    ("size", "stack", "units"), [(2.5, False, 3), (2.5, True, 2), (1, False, 0), (0, False, 0)]
)
def test_mrc_gives_its_voxel_size_where_it_has_one(tmp_path, size, stack, units):
    mrcfile = pytest.importorskip("mrcfile")
    with mrcfile.new(tmp_path / "a.mrc", DATA[0, :, 0].astype(">i2")) as file:
        if stack:
            file.set_image_stack()
        file.voxel_size = size
    picture = read_both_ways(tmp_path / "a.mrc")
    assert_array_equal(picture.data, DATA[0, :, 0].astype("int16"), strict=True)
    assert picture.units == (None,) * (3 - units) + ("angstrom",) * units
    assert picture.scale[-1] == (size or 1)


@pytest.mark.parametrize(
    ("stamp", "flags", "top", "dtype"),
    [
        (b"IMOD", 0, 0, "u1"),
        (b"IMOD", 1, 255, "i1"),
        (bytes(4), 0, 255, "u1"),
        (bytes(4), 0, 127, "i1"),
    ],
)
def test_an_mrcs_header_says_whether_its_bytes_have_a_sign(tmp_path, stamp, flags, top, dtype):
    mrcfile = pytest.importorskip("mrcfile")
    stored = np.arange(256, dtype="u1").reshape(16, 16)
    with mrcfile.new(path := tmp_path / "a.mrc", stored.view("i1")) as file:
        file.header.dmin, file.header.dmax = 0, top
    content = path.read_bytes()
    path.write_bytes(content[:152] + stamp + struct.pack("<i", flags) + content[160:])
    assert_array_equal(read_both_ways(path).data, stored.view(dtype), strict=True)


def test_a_colour_lif_of_12_bits_has_red_first_and_white_at_the_top(tmp_path):
    pytest.importorskip("liffile")
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="{3 - i}" Resolution="12" Min="0" Max="4095" '
        f'BitInc="0" NameOfMeasuredQuantity="" Unit="" LUTName="" IsLUTInverted="0" '
        f'BytesInc="{2 * i}"/>'
        for i in range(3)
    )
    xml = re.sub("<Channels>.*</Channels>", f"<Channels>{channels}</Channels>", LIF_XML, flags=re.S)
    stored = np.full((20, 16, 3), (0, 819, 4095), "u2")
    write_lif(tmp_path / "a.lif", xml, [(1, 16, 1e-6, 6), (2, 20, 1e-6, 96)], stored)
    assert read_both_ways(tmp_path / "a.lif").data[3, 3].tolist() == [65535, 13107, 0]


def install(monkeypatch, name, **members):
    module = ModuleType(name)
    vars(module).update(members, __spec__=ModuleSpec(name, None))
    monkeypatch.setitem(sys.modules, name, module)


class FakeND2:
    """No library writes ND2, so this stands for nd2's file: time outside, positions inside."""

    sizes, dtype = dict(zip("TPCYX", DATA.shape, strict=True)), DATA.dtype
    volume = Record(axesCalibrated=(True, True, False))
    metadata = Record(
        channels=[Record(volume=volume, channel=Record(name="a", color=(0, 9, 0)))] * 2
    )

    def __init__(self, path):
        self.close = lambda: None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    def voxel_size(self):
        return 0.3, 0.3, 1

    def read_frame(self, number):
        return DATA.reshape(6, 2, 8, 10)[number]

    def frame_metadata(self, number):
        return Record(channels=[Record(time=Record(relativeTimeMs=500 * number))])


def test_nd2_gives_one_position_with_its_own_times(tmp_path, monkeypatch):
    install(monkeypatch, "nd2", ND2File=FakeND2)
    (tmp_path / "a.nd2").write_bytes(b"\xda\xce\xbe\x0a")
    picture = read_image(tmp_path / "a.nd2", series=2)
    assert_array_equal(picture.data, DATA[:, 2])
    assert (picture.axes, picture.scale) == ("TCYX", (1.5, 1, 0.3, 0.3))
    assert picture.times.ravel().tolist() == [1, 2.5]


class ColourND2(FakeND2):
    sizes, is_legacy = {"Y": 2, "X": 2, "S": 3}, False
    attributes = Record(bitsPerComponentSignificant=12)

    def read_frame(self, number):
        return np.full((2, 2, 3), (0, 819, 4095), "u2")


def test_a_colour_nd2_of_12_bits_has_red_first_and_white_at_the_top(tmp_path, monkeypatch):
    install(monkeypatch, "nd2", ND2File=ColourND2)
    (tmp_path / "a.nd2").write_bytes(b"\xda\xce\xbe\x0a")
    assert read_image(tmp_path / "a.nd2").data[0, 0].tolist() == [65535, 13107, 0]


def test_another_format_goes_to_bioio(tmp_path, monkeypatch):
    sizes = Record(_asdict=lambda: {"Z": None, "Y": 0.5, "X": 0.5})
    image = Record(scenes=["a"], set_scene=id, physical_pixel_sizes=sizes, time_interval=None)
    image.dask_data, image.channel_names = da.from_array(DATA[:1, :, :1]), ["x", "y", "z"]
    image.dims = Record(order="TCZYX", shape=image.dask_data.shape)
    install(monkeypatch, "bioio", BioImage=lambda path: image)
    install(monkeypatch, "bioio_base.exceptions", UnsupportedFileFormatError=LookupError)
    (tmp_path / "a.dv").write_bytes(b"anything")
    picture = read_image(tmp_path / "a.dv")
    assert_array_equal(picture.data, DATA[0, :, 0])
    assert (picture.axes, picture.scale) == ("CYX", (1, 0.5, 0.5))


@pytest.mark.parametrize(
    ("name", "content", "advice"),
    [
        ("a.bin", b"ZISRAWFILE", r"Zeiss CZI.*napari-gfc\[formats\]"),
        ("a.ND2", b"old", r"Nikon ND2.*napari-gfc\[formats\]"),
        ("a.dv", b"?", "DeltaVision.*pip install bioio bioio-dv"),
        ("a.xyz", b"?", "install bioio and its plugin"),
    ],
)
def test_without_a_reader_the_error_says_what_to_install(
    tmp_path, monkeypatch, name, content, advice
):
    monkeypatch.setattr(reading, "find_spec", lambda name: None)
    (tmp_path / name).write_bytes(content)
    with pytest.raises(FileError, match=advice):
        read_image(tmp_path / name)
