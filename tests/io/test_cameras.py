"""What phones and cameras write. Each file shows the same four coloured quadrants."""

import io
import struct
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import skimage.data
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageCms, IptcImagePlugin
from PIL.ExifTags import IFD, Base

from pnp.errors import InputError
from pnp.io.images import (
    check_output,
    find_images,
    output_suffix,
    read_header,
    read_image,
    write_image,
)

FIXTURES = Path(__file__).parents[1] / "fixtures"
COLOURS = np.uint8([[[200, 40, 40], [40, 200, 40]], [[40, 40, 200], [128, 128, 128]]])
QUADRANTS = COLOURS.repeat(32, 0).repeat(48, 1)
XMP = (
    '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF><rdf:Description tiff:Orientation="6">'
    "<dc:rights>© Someone</dc:rights></rdf:Description></rdf:RDF></x:xmpmeta>"
).encode()
CAPTION = b"\x1c\x02\x78\x00\x0aA caption."


def copy(source, target, **options):
    picture = read_image(source)
    write_image(target, [picture.page(0)], picture, **options)
    return target


def colours(path):
    header, picture = read_header(path), read_image(path)
    assert (header.height, header.width, header.dtype) == (64, 96, picture.samples.dtype)
    return 255 * picture.page(0)[:, 16::32, 24::48].transpose(1, 2, 0)


@pytest.mark.parametrize("name", ["quadrants.heic", "quadrants.jxl", "quadrants_repacked.jxl"])
def test_files_stored_on_their_side_come_out_upright(tmp_path, name):
    assert_allclose(colours(FIXTURES / name), COLOURS, atol=4)
    assert read_image(FIXTURES / name).lossy and read_image(FIXTURES / name).encoded
    assert_allclose(colours(copy(FIXTURES / name, tmp_path / "a.png")), COLOURS, atol=4)


def test_a_deep_wide_gamut_heic_keeps_depth_colour_and_tags(tmp_path):
    assert read_header(FIXTURES / "quadrants.heic").dtype == np.uint16
    with Image.open(copy(FIXTURES / "quadrants.heic", tmp_path / "a.jpg")) as image:
        assert (image.getexif()[Base.Artist], image.getexif()[Base.Orientation]) == ("Someone", 1)
        source, srgb = io.BytesIO(image.info["icc_profile"]), ImageCms.createProfile("sRGB")
        shown = np.asarray(ImageCms.profileToProfile(image, source, srgb))
    assert_allclose(
        shown[16, 24], (218, 0, 27), atol=6
    )  # Display P3's (200, 40, 40), by CSS's matrix
    assert_allclose(shown[48, 72], 128, atol=2)


def test_a_repacked_jpeg_has_its_tables():
    assert len(read_image(FIXTURES / "quadrants_repacked.jxl").quantisation) == 3


@pytest.mark.parametrize("suffix", [".avif", ".jxl"])
def test_ten_bits_fill_sixteen(tmp_path, suffix):
    deep, path = np.rint(QUADRANTS / 255 * 1023).astype("u2"), tmp_path / f"a{suffix}"
    encode = imagecodecs.avif_encode if suffix == ".avif" else imagecodecs.jpegxl_encode
    path.write_bytes(encode(deep, level=100, bitspersample=10))
    assert_allclose(colours(path), COLOURS, atol=0.5)
    assert output_suffix(path) == ".png"
    with pytest.raises(InputError, match="--depth 8"):
        check_output(tmp_path / f"b{suffix}", read_header(path))
    check_output(tmp_path / f"b{suffix}", read_header(path), "8")


def test_avif_is_turned_and_alpha_is_kept(tmp_path):
    exif = Image.Exif()
    exif[Base.Orientation] = 6
    clear = np.dstack([QUADRANTS, QUADRANTS[..., 0]])
    Image.fromarray(np.rot90(clear)).save(tmp_path / "a.avif", exif=exif, quality=95, speed=10)
    assert output_suffix(tmp_path / "a.avif") == ".avif"
    for name in ("b.avif", "b.jxl"):
        assert_allclose(colours(copy(tmp_path / "a.avif", tmp_path / name)), COLOURS, atol=3)
        assert_allclose(
            read_image(tmp_path / name).alpha[0, 16::32, 24::48], COLOURS[..., 0], atol=3
        )


@pytest.mark.parametrize("size", [(8, 8), (9, 12), (48, 64), (600, 17)])
def test_the_size_of_a_jpeg_xl_is_read_from_its_header(tmp_path, size):
    grey = np.random.default_rng(0).integers(256, size=size, dtype="u1")
    (tmp_path / "a.jxl").write_bytes(imagecodecs.jpegxl_encode(grey, lossless=True, effort=1))
    assert_array_equal(
        read_image(copy(tmp_path / "a.jxl", tmp_path / "b.jxl")).samples[0, ..., 0], grey
    )


def test_a_huge_jpeg_xl_is_refused_unread(tmp_path):
    size = 0b110 | 99_999 << 3 | 1 << 33 | 1 << 36  # 30 bits of height, square, all else by default
    (tmp_path / "a.jxl").write_bytes(b"\xff\x0a" + size.to_bytes(8, "little"))
    with pytest.raises(InputError, match="100000 x 100000 pixels is over the limit"):
        read_image(tmp_path / "a.jxl")


def save_raw(path, shown, stops=0):
    light = 2.0**stops * ((np.rot90(shown) / 255 + 0.055) / 1.055) ** 2.4
    y, x = np.indices(light.shape[:2])
    mosaic = 256 + 3839 * (light * [0.5, 1, 0.625])[y, x, y % 2 + x % 2]
    to_srgb = [32406, -15372, -4986, -9689, 18758, 415, 557, -2040, 10570]  # from XYZ
    tags = [
        (274, "H", 1, 6),
        (271, "s", 0, "Maker"),
        (33421, "H", 2, (2, 2)),
        (33422, "B", 4, (0, 1, 1, 2)),
        (50706, "B", 4, (1, 4, 0, 0)),
        (50714, "H", 1, 256),
        (50717, "H", 1, 4095),
        (50721, "2i", 9, [part for value in to_srgb for part in (value, 10000)]),
        (50728, "2I", 3, (1, 2, 1, 1, 5, 8)),
    ]
    tifffile.imwrite(path, mosaic.round().astype("u2"), photometric="cfa", extratags=tags)
    return path


@pytest.mark.parametrize("stops", [-1, -4])
def test_raw_for_display_is_as_bright_as_libraw_makes_it(tmp_path, stops):
    rawpy = pytest.importorskip("rawpy")
    source = save_raw(tmp_path / "a.KDC", skimage.data.coffee()[::6, ::6][:64, :96], stops)
    assert find_images(tmp_path) == [source]
    with rawpy.imread(str(source)) as raw:
        theirs = raw.postprocess(use_camera_wb=True)
    ours = np.asarray(Image.open(copy(source, tmp_path / "b.png")))
    assert ours.mean() == pytest.approx(theirs.mean(), rel=0.04)
    plain = tifffile.imread(copy(source, tmp_path / "b.tif"))
    assert_array_equal(plain, read_image(source).samples[0])
    brighter = tifffile.imread(copy(source, tmp_path / "b.tif", exposure=0.5))
    assert brighter.mean() == pytest.approx(2**0.5 * plain.mean(), rel=0.001)


def test_raw_is_linear_upright_and_balanced(tmp_path):
    pytest.importorskip("rawpy")
    source = save_raw(tmp_path / "a.dng", QUADRANTS)
    assert_allclose(colours(source), 255 * ((COLOURS / 255 + 0.055) / 1.055) ** 2.4, atol=1)
    assert find_images(tmp_path) == [source] and output_suffix(source) == ".tif"
    assert not read_image(source).encoded
    assert not read_image(copy(source, tmp_path / "b.tif")).encoded
    assert_allclose(colours(tmp_path / "b.tif"), colours(source))
    for name in ("b.png", "b.jpg"):
        assert_allclose(colours(copy(source, tmp_path / name, exposure=0)), COLOURS, atol=2)
        assert read_image(tmp_path / name).encoded
    with pytest.raises(InputError, match=r"only read; write a \.tif"):
        check_output(tmp_path / "b.dng")


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".webp", ".avif", ".jxl"])
def test_captions_and_copyright_survive_there_and_back(tmp_path, suffix, caplog):
    resource = b"Photoshop 3.0\08BIM\4\4\0\0" + struct.pack(">I", len(CAPTION)) + CAPTION + b"\0"
    segment = b"\xff\xed" + struct.pack(">H", len(resource) + 2) + resource
    Image.fromarray(QUADRANTS).save(tmp_path / "a.jpg", xmp=XMP, extra=segment)
    there = copy(tmp_path / "a.jpg", tmp_path / f"b{suffix}")
    with Image.open(copy(there, tmp_path / "c.jpg")) as image:
        assert image.info["xmp"] == XMP.replace(b'"6"', b'"1"')
        if suffix in (".jpg", ".png", ".tif"):
            assert IptcImagePlugin.getiptcinfo(image) == {(2, 120): b"A caption."}
            assert not caplog.text
        else:
            assert "cannot hold the IPTC data" in caplog.text


def test_a_jpeg_that_only_exif_marks_as_adobe_rgb_keeps_its_colours(tmp_path):
    exif = Image.Exif()
    exif[IFD.Exif] = {Base.ColorSpace: 0xFFFF, IFD.Interop: {1: "R03"}}
    Image.fromarray(QUADRANTS).save(tmp_path / "a.jpg", exif=exif, quality=100)
    for name, depth in (("b.tif", "16"), ("b.png", "same")):
        profile = read_image(copy(tmp_path / "a.jpg", tmp_path / name, depth=depth)).metadata.icc
        source, srgb = io.BytesIO(profile), ImageCms.createProfile("sRGB")
        shown = np.asarray(ImageCms.profileToProfile(Image.fromarray(QUADRANTS), source, srgb))
        assert_allclose(shown[16, 24], (233, 35, 35), atol=2)  # by the two standards' matrices


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".webp", ".tif"])
def test_a_makers_note_keeps_its_offsets_or_is_dropped(tmp_path, suffix, caplog):
    """As in Canon's, its one tag points to a text by its place in the whole block."""
    lens = b"EF 50mm f/1.8\0"
    note = struct.pack("<HHHIII", 1, 0x95, 2, len(lens), 300 + 18, 0) + lens
    first = struct.pack("<2sHIHHHIII", b"II", 42, 8, 1, IFD.Exif, 4, 1, 26, 0)
    second = struct.pack("<HHHIII", 1, Base.MakerNote, 7, len(note), 300, 0)
    block = b"Exif\0\0" + (first + second).ljust(300, b"\0") + note
    Image.fromarray(QUADRANTS).save(tmp_path / "a.jpg", exif=block)
    with Image.open(copy(tmp_path / "a.jpg", tmp_path / f"b{suffix}", software="new")) as image:
        kept = image.getexif().get_ifd(IFD.Exif).get(Base.MakerNote)
        if suffix == ".tif":
            assert kept is None and "maker's note is dropped" in caplog.text
        else:
            assert kept == note and image.info["exif"].removeprefix(b"Exif\0\0").find(lens) == 318


def test_xmp_stops_naming_a_gain_map_that_is_gone(tmp_path, caplog):
    directory = (
        b'<Container:Directory><rdf:Seq><rdf:li><Container:Item Item:Semantic="GainMap" '
        b'Item:Length="99"/></rdf:li></rdf:Seq></Container:Directory>'
    )
    ultra = XMP.replace(b'"6">', b'"1" hdrgm:Version="1.0">' + directory)
    Image.fromarray(QUADRANTS).save(tmp_path / "a.jpg", xmp=ultra)
    with Image.open(copy(tmp_path / "a.jpg", tmp_path / "b.jpg")) as image:
        assert image.info["xmp"] == XMP.replace(b'"6"', b'"1"') and "gain map" in caplog.text
