"""What a file says about its picture is written again, as Pillow and tifffile read it."""

import io
import struct
import warnings
import zlib
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image, ImageCms, ImageOps, IptcImagePlugin
from PIL.ExifTags import GPS, IFD, Base
from PIL.PngImagePlugin import PngInfo
from skimage import data

from napari_gfc.files import Export, Picture, read_image, write_image

PHOTO = data.coffee()[::10, ::10]
SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
OWNER, TAKEN, RECIPE = "© Ateliér <b>&", "2020:01:02 03:04:05", {"format": 2, "note": "<&>"}
FORMATS = [".jpg", ".png", ".tif", ".webp"]


def packet(attributes="", elements=""):
    return f"""<x:xmpmeta xmlns:x="adobe:ns:meta/">
    <rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"><rdf:Description rdf:about=""
    xmlns:xmp="http://ns.adobe.com/xap/1.0/" xmlns:e="http://ns.adobe.com/exif/1.0/"
    xmlns:tiff="http://ns.adobe.com/tiff/1.0/" xmlns:photoshop="http://ns.adobe.com/photoshop/1.0/"
    xmp:Rating="4" {attributes}>{elements}</rdf:Description></rdf:RDF></x:xmpmeta>""".encode()


def iptc_segment(records):
    block = b"".join(struct.pack(">BBBH", 0x1C, 2, n, len(text)) + text for n, text in records)
    content = b"Photoshop 3.0\08BIM\4\4\0\0" + struct.pack(">I", len(block)) + block
    return b"\xff\xed" + struct.pack(">H", len(content) + 2) + content


def camera_jpeg(path, orientation=1, **options):
    exif = Image.Exif()
    exif[Base.Orientation], exif[Base.ImageDescription] = orientation, "A cup"
    exif[Base.Copyright] = OWNER.encode()
    exif[IFD.Exif] = {Base.DateTimeOriginal: TAKEN, Base.FNumber: 2.8, Base.ExifImageWidth: 60}
    exif[IFD.GPSInfo] = {GPS.GPSLatitude: (48.0, 8.0, 30.0), GPS.GPSLatitudeRef: "N"}
    places = 'e:GPSLatitude="48,8.5N"', "<photoshop:City>Lakeside</photoshop:City>"
    defaults = {
        "exif": exif,
        "xmp": packet(f'{places[0]} tiff:Orientation="{orientation}"', places[1]),
        "extra": iptc_segment([(25, b"cup"), (25, b"saucer"), (90, b"Lakeside")]),
        "icc_profile": SRGB,
        "dpi": (300, 300),
    }
    Image.fromarray(PHOTO).save(path, **defaults | options)
    return path


def written(path, picture, **options):
    """Write a file, and give the warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        write_image(path, picture, export=Export(**options))
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("suffix", FORMATS)
def test_every_block_survives_by_way_of_any_format(tmp_path, suffix):
    picture = replace(read_image(camera_jpeg(tmp_path / "a.jpg")), recipe=RECIPE)
    said = written(between := tmp_path / f"b{suffix}", picture)
    assert said == (f"{between}: is written without IPTC" if suffix == ".webp" else "")
    again = read_image(between)
    assert (again.recipe, again.scale) == (RECIPE, (1, 1, 1))
    write_image(tmp_path / "c.jpg", again)
    for path in (between, tmp_path / "c.jpg"):
        with Image.open(path) as image:
            exif = image.getexif()
            assert exif[Base.Copyright].encode("latin-1").decode() == OWNER
            assert exif[Base.ImageDescription] == "A cup"
            assert exif.get_ifd(IFD.Exif)[Base.DateTimeOriginal] == TAKEN
            assert exif.get_ifd(IFD.Exif)[Base.FNumber] == pytest.approx(2.8)
            assert exif.get_ifd(IFD.GPSInfo)[GPS.GPSLatitude] == (48, 8, 30)
            assert b'xmp:Rating="4"' in image.info["xmp"]
            assert image.info["icc_profile"] == SRGB
            assert (image.info.get("dpi") or [exif[Base.XResolution]])[0] == pytest.approx(
                300, 1e-4
            )
            if image.format in ("JPEG", "TIFF") and suffix != ".webp":
                assert IptcImagePlugin.getiptcinfo(image)[2, 25] == [b"cup", b"saucer"]


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("orientation", [3, 6, 7])
def test_an_orientation_is_applied_once(tmp_path, suffix, orientation):
    with Image.open(camera_jpeg(tmp_path / "a.jpg", orientation, dpi=(300, 150))) as image:
        upright = np.array(ImageOps.exif_transpose(image), int)
    written(tmp_path / f"b{suffix}", read_image(tmp_path / "a.jpg"), quality=None)
    with Image.open(tmp_path / f"b{suffix}") as image:
        assert b'tiff:Orientation="1"' in image.info["xmp"]
        assert np.abs(ImageOps.exif_transpose(image) - upright).mean() < 8
    assert read_image(tmp_path / f"b{suffix}").metadata.dpi == pytest.approx(
        (150, 300) if orientation > 4 else (300, 150), 1e-3
    )


@pytest.mark.parametrize("suffix", FORMATS)
def test_the_location_and_the_history_can_be_left_out(tmp_path, suffix):
    picture = replace(read_image(camera_jpeg(tmp_path / "a.jpg")), recipe=RECIPE)
    written(path := tmp_path / f"b{suffix}", picture, location=False, history=False)
    for word in (b"Lakeside", b"GPS", b"napari"):
        assert word not in path.read_bytes()
    with Image.open(path) as image:
        assert IFD.GPSInfo not in image.getexif()
        assert image.getexif().get_ifd(IFD.Exif)[Base.DateTimeOriginal] == TAKEN
    assert picture.metadata.has_location
    assert not read_image(path).metadata.has_location


def test_a_maker_note_stays_in_its_place_and_a_thumbnail_goes(tmp_path):
    note, thumbnail = b"points into itself", b"\xff\xd8 shows what was removed"
    main = struct.pack(">HHHIII", 1, IFD.Exif, 4, 1, 26, 44)
    camera = struct.pack(">HHHIII", 1, Base.MakerNote, 7, len(note), 301, 0)
    second = struct.pack(">HHHIIHHIII", 2, 513, 4, 1, 74, 514, 4, 1, len(thumbnail), 0)
    block = (b"MM\0*\0\0\0\x08" + main + camera + second + thumbnail).ljust(301, b"\0") + note
    picture = read_image(camera_jpeg(tmp_path / "a.jpg", exif=b"Exif\0\0" + block))
    assert written(tmp_path / "b.jpg", picture).endswith("without the thumbnail")
    assert thumbnail not in (tmp_path / "b.jpg").read_bytes()
    with Image.open(tmp_path / "b.jpg") as image:
        assert image.info["exif"][6:].index(note) == 301
        assert image.getexif().get_ifd(IFD.Exif)[Base.MakerNote] == note
    assert "the maker note" in written(tmp_path / "b.tif", picture)


def test_a_gain_map_goes_with_what_points_to_it(tmp_path):
    xmp = packet('xmlns:g="http://ns.adobe.com/hdr-gain-map/1.0/" g:Version="1.0"')
    more = {"format": "MPO", "save_all": True, "append_images": [Image.new("L", (8, 8))]}
    Image.fromarray(PHOTO).save(tmp_path / "a.jpg", xmp=xmp, **more)
    assert written(tmp_path / "b.jpg", read_image(tmp_path / "a.jpg")).endswith("the gain map")
    with Image.open(tmp_path / "b.jpg") as image:
        assert b"gain-map" not in image.info["xmp"]
        assert b"Rating" in image.info["xmp"]


def test_a_jpegs_own_comment_and_compression_are_kept(tmp_path):
    camera_jpeg(tmp_path / "a.jpg", comment="Für dich", quality=61, subsampling="4:2:2")
    picture = replace(read_image(tmp_path / "a.jpg"), recipe=RECIPE)
    write_image(tmp_path / "b.jpg", picture)
    write_image(tmp_path / "c.jpg", picture, export=Export(quality=30))
    Image.fromarray(PHOTO).save(tmp_path / "d.jpg", quality=30)
    a, b, c, d = (Image.open(io.BytesIO((tmp_path / f"{n}.jpg").read_bytes())) for n in "abcd")
    assert (b.info["comment"], b.quantization, b.layer) == (
        a.info["comment"],
        a.quantization,
        a.layer,
    )
    assert c.quantization == d.quantization
    assert read_image(tmp_path / "b.jpg").recipe == RECIPE


def with_chunk(path, kind, content, checksum=None, *, last=False):
    Image.fromarray(PHOTO).save(path)
    checksum = zlib.crc32(kind + content) if checksum is None else checksum
    chunk = struct.pack(">I", len(content)) + kind + content + struct.pack(">I", checksum)
    whole, place = path.read_bytes(), -12 if last else 33
    path.write_bytes(whole[:place] + chunk + whole[place:])
    return path


def test_a_pngs_text_and_colour_chunks_are_kept(tmp_path):
    info = PngInfo()
    texts = {"Title": "日本語 <i>", "Copyright": OWNER, "dpi": "text", "transparency": "too"}
    for key, text in texts.items():
        info.add_text(key, text, zip=key == "Title")
    chunks = {b"gAMA": struct.pack(">I", 55555), b"cICP": b"\x09\x10\0\1", b"cLLI": bytes(range(8))}
    Image.fromarray(PHOTO).save(tmp_path / "a.png", pnginfo=info)
    for kind, content in chunks.items():
        write_image(
            path := tmp_path / f"{kind.decode()}.png",
            read_image(with_chunk(tmp_path / "in.png", kind, content)),
        )
        assert kind + content in path.read_bytes()
    write_image(tmp_path / "b.png", picture := read_image(tmp_path / "a.png"))
    assert_array_equal(picture.data, PHOTO)
    assert read_image(tmp_path / "b.png").metadata.text == texts
    assert "the text 'Title'" in written(tmp_path / "b.jpg", picture)
    with Image.open(tmp_path / "b.jpg") as image:
        assert image.getexif()[Base.Copyright].encode("latin-1").decode() == OWNER
    late = read_image(with_chunk(tmp_path / "late.png", b"tEXt", b"Author\0A studio", last=True))
    assert late.metadata.text == {"Author": "A studio"}


ENTITIES = b'<!DOCTYPE x [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;">]><x>&b;</x>'
DAMAGED = {
    "EXIF": lambda p: camera_jpeg(p, exif=b"Exif\0\0MM\0*\0\0\0\x08\0\x09 cut", format="JPEG"),
    "XMP": lambda p: camera_jpeg(p, xmp=packet()[:-20], format="JPEG"),
    "XMP is damaged": lambda p: camera_jpeg(p, xmp=ENTITIES, format="JPEG"),
    "IPTC": lambda p: camera_jpeg(
        p, extra=iptc_segment([(5, b"a")]).replace(b"\x1c\2", b"no"), format="JPEG"
    ),
    "colour profile": lambda p: camera_jpeg(p, icc_profile=SRGB[:200], format="JPEG"),
    "chunk tEXt": lambda p: with_chunk(p, b"tEXt", b"Title\0a", 0),
    "chunk zTXt": lambda p: with_chunk(p, b"zTXt", b"Title\0\0" + zlib.compress(bytes(10**7))),
    "chunk iCCP": lambda p: with_chunk(p, b"iCCP", b"name\0\0not packed"),
    "text 'Title' is too large": lambda p: with_chunk(p, b"tEXt", b"Title\0" + b"a" * 4_000_001),
}


@pytest.mark.parametrize("name", DAMAGED)
def test_a_damaged_block_is_dropped_and_the_pixels_open(tmp_path, name):
    path = DAMAGED[name](tmp_path / "a.png")
    with pytest.warns(UserWarning, match=f"a.png: its {name}.* is dropped"):
        picture = read_image(path)
    assert np.abs(picture.data - PHOTO.astype(int)).mean() < 10
    write_image(tmp_path / "b.jpg", picture)


def test_exif_that_is_damaged_anywhere_never_stops_a_picture(tmp_path, random):
    with Image.open(camera_jpeg(tmp_path / "a.jpg")) as image:
        block = np.frombuffer(image.info["exif"], np.uint8)
    for _ in range(15):
        damaged = block.copy()
        damaged[random.integers(6, len(block), 3)] = random.integers(0, 256, 3)
        with warnings.catch_warnings(action="ignore"):
            picture = read_image(camera_jpeg(tmp_path / "a.jpg", exif=damaged.tobytes()))
            for name in ("b.jpg", "b.tif"):
                write_image(tmp_path / name, picture, overwrite=True)
                assert read_image(tmp_path / name).data.size == PHOTO.size


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif"])
@pytest.mark.parametrize(("dpi", "size"), [(300, None), (254, None), (4000, None), (50_800, 0.5)])
def test_only_a_microscopes_resolution_is_a_pixel_size(tmp_path, suffix, dpi, size):
    Image.fromarray(PHOTO).save(tmp_path / f"a{suffix}", dpi=(dpi, dpi))
    picture = read_image(tmp_path / f"a{suffix}")
    assert picture.step("X") == ((pytest.approx(size), "micrometer") if size else (1, None))
    write_image(tmp_path / "b.png", picture)
    with Image.open(tmp_path / "b.png") as image:
        assert image.info["dpi"] == pytest.approx((dpi, dpi), abs=0.1)


def test_a_grey_tiff_in_centimetres_is_measured(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", PHOTO[..., 0], resolution=(200, 200), resolutionunit=3)
    assert read_image(tmp_path / "a.tif").step("X") == (pytest.approx(50), "micrometer")


def test_a_stack_keeps_its_credits_and_zarr_says_that_it_cannot(tmp_path):
    stack, tags = np.moveaxis(PHOTO, -1, 0), [(Base.Artist, "s", 0, "A facility", True)]
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, extratags=tags)
    for name in ("b.tif", "b.ome.tif"):
        write_image(tmp_path / name, picture := read_image(tmp_path / "a.tif"))
        with tifffile.TiffFile(tmp_path / name) as tiff:
            assert tiff.pages.first.tags.valueof("Artist") == "A facility"
            assert_array_equal(tiff.asarray(), stack)
    assert written(tmp_path / "b.zarr", picture).endswith("without EXIF")


def test_a_picture_of_which_nothing_is_known_has_no_notes(tmp_path):
    write_image(tmp_path / "a.png", Picture(PHOTO))
    with Image.open(tmp_path / "a.png") as image:
        assert image.info == {}
