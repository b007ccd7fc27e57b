"""Files go in and come back as the same kind of file, as other decoders see them."""

import imagecodecs
import numpy as np
import pytest
import skimage.data
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageCms, ImageOps
from PIL.ExifTags import IFD, Base

from pnp.errors import InputError
from pnp.io.images import output_suffix, read_header, read_image, write_image
from pnp.io.images.levels import Levels

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
PHOTO = skimage.data.astronaut()[60:124, 180:276]


def noise(*shape, top=255, dtype="u1"):
    return np.random.default_rng(0).integers(top + 1, size=shape).astype(dtype)


def copy(source, suffix=None, scale=1, folder=None):
    """Read a file and write it again, enlarged by repeating pixels."""
    header, picture = read_header(source), read_image(source)
    assert (header.pages, header.height, header.width, header.channels) == picture.samples.shape
    assert header.dtype == picture.samples.dtype
    pages = [picture.page(i).repeat(scale, 1).repeat(scale, 2) for i in range(header.pages)]
    target = (folder or source.parent) / f"out{suffix or output_suffix(source)}"
    write_image(target, pages, picture, scale=scale)
    return target


def shown(path):
    with Image.open(path) as image:
        return np.asarray(ImageOps.exif_transpose(image).convert("RGBA")).astype(int)


@pytest.mark.parametrize("size", [(1, 1), (7, 9), (101, 127), (700, 300)])
@pytest.mark.parametrize("suffix", [".png", ".tif", ".webp", ".pnm", ".bmp"])
@pytest.mark.parametrize("colour", [(), (3,)])
def test_contrast_and_size_are_unchanged(tmp_path, size, suffix, colour):
    Image.fromarray(noise(*size, *colour, top=40) + 100).save(tmp_path / "a.png")
    assert_array_equal(shown(copy(copy(tmp_path / "a.png", suffix))), shown(tmp_path / "a.png"))


@pytest.mark.parametrize("depth", [(), (2,), (3,), (4,)])
def test_16_bit_png(tmp_path, depth):
    samples = noise(300, 500, *depth, top=65535, dtype="u2")
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(samples, level=0))
    assert_array_equal(imagecodecs.imread(copy(tmp_path / "a.png")), samples, strict=True)
    assert_array_equal(tifffile.imread(copy(tmp_path / "a.png", ".tif")), samples, strict=True)


def test_12_bit_data_keeps_its_units_and_is_clipped_to_the_container(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.array([[0, 4095, 7]], "u2"))
    picture = read_image(tmp_path / "a.tif")
    assert picture.page(0).max() == 1
    write_image(tmp_path / "b.png", [np.float32([[[-1, 1, 2, 99, np.nan]]])], picture)
    assert np.asarray(Image.open(tmp_path / "b.png")).tolist() == [[0, 4095, 8190, 65535, 0]]


@pytest.mark.parametrize("dtype", ["f4", ">f8", "i4"])
def test_wide_ranges_keep_their_units_unclipped(tmp_path, dtype, caplog):
    caplog.set_level("INFO", "pnp")
    samples = np.linspace(-5, 100_000, 600).reshape(20, 30).astype(dtype)
    tifffile.imwrite(tmp_path / "a.tif", samples)
    back = tifffile.imread(copy(tmp_path / "a.tif"))
    assert back.dtype == samples.dtype.newbyteorder("=")
    assert_allclose(back, samples, atol=0.01)
    write_image(tmp_path / "b.tif", [np.full((1, 2, 2), 2, "f4")], read_image(tmp_path / "a.tif"))
    assert_allclose(tifffile.imread(tmp_path / "b.tif"), 200_005)
    assert np.asarray(Image.open(copy(tmp_path / "a.tif", ".png"))).max() == 65535
    assert "-5 to 100000 is written as 0 to 65535" in caplog.text


@pytest.mark.parametrize("shape", [(5, 6), (5, 6, 1), (5, 6, 3), (5, 6, 4), (5, 6, 31)])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_npy_keeps_rank_type_and_values(tmp_path, shape, dtype):
    samples = noise(*shape, dtype=dtype) / 128 - 0.5
    samples[0, 0], samples[1, 1] = np.nan, np.inf
    np.save(tmp_path / "a.npy", np.asfortranarray(samples))
    assert np.isnan(read_image(tmp_path / "a.npy").page(0)[:, 0, 0]).all()
    assert_array_equal(np.load(copy(tmp_path / "a.npy")), samples, strict=True)
    assert_array_equal(
        read_image(copy(tmp_path / "a.npy", ".tif")).samples[0], np.atleast_3d(samples)
    )


def test_crossing_between_integers_and_floats(tmp_path):
    Image.fromarray(PHOTO).save(tmp_path / "a.png")
    array = copy(tmp_path / "a.png", ".npy")
    assert_array_equal(np.load(array), (PHOTO / 255).astype("f4"), strict=True)
    assert_array_equal(Image.open(copy(array, ".png")), PHOTO, strict=True)
    write_image(tmp_path / "new" / "b.png", [np.load(array).transpose(2, 0, 1)])
    assert_array_equal(Image.open(tmp_path / "new" / "b.png"), PHOTO, strict=True)


@pytest.mark.parametrize("suffix", [".png", ".tif", ".webp"])
@pytest.mark.parametrize("mode", ["RGBA", "LA", "P"])
def test_alpha_and_palettes(tmp_path, suffix, mode):
    image = Image.fromarray(noise(9, 11, 4))
    (image.quantize(16) if mode == "P" else image.convert(mode)).save(tmp_path / "a.png")
    assert_array_equal(shown(copy(copy(tmp_path / "a.png", suffix))), shown(tmp_path / "a.png"))


def test_alpha_is_resized_or_reported_lost(tmp_path, caplog):
    image = Image.fromarray(noise(141, 143, 4))
    image.save(tmp_path / "a.png")
    alpha = shown(copy(tmp_path / "a.png", scale=3))[..., 3]
    expected = image.getchannel("A").convert("F").resize((429, 423), Image.Resampling.BICUBIC)
    assert_allclose(alpha, np.clip(expected, 0, 255), atol=0.51)
    copy(tmp_path / "a.png", ".jpg")
    assert "alpha channel is dropped" in caplog.text


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", [".jpg", ".png", ".webp", ".tif"])
def test_orientation(tmp_path, orientation, suffix):
    exif = Image.Exif()
    exif[Base.Orientation] = orientation
    source = tmp_path / f"a{suffix}"
    options = {"compression": "tiff_lzw"} if suffix == ".tif" else {}
    Image.fromarray(PHOTO).save(source, exif=exif, **options)
    assert_array_equal(read_image(source).samples[0], shown(source)[..., :3])
    assert abs(shown(copy(source)) - shown(source)).mean() < 1


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".webp", ".tif"])
def test_profile_resolution_and_exif_survive_there_and_back(tmp_path, suffix):
    exif = Image.Exif()
    exif.update(
        {Base.Orientation: 6, Base.Make: "Maker", Base.XResolution: 100, Base.YResolution: 150}
    )
    exif[IFD.Exif] = {Base.ExposureTime: 0.125, Base.DateTimeOriginal: "2020:01:02 03:04:05"}
    exif[IFD.GPSInfo] = {1: "N", 2: (1.0, 2.0, 3.0)}
    Image.fromarray(PHOTO).save(tmp_path / "a.jpg", exif=exif, icc_profile=PROFILE, dpi=(100, 150))
    there = copy(tmp_path / "a.jpg", suffix, scale=2)
    for path in (there, copy(there, ".jpeg")):
        with Image.open(path) as image:
            tags = image.getexif()
            assert (image.size, image.info["icc_profile"]) == ((128, 192), PROFILE)
            dpi = image.info.get("dpi") or (tags[Base.XResolution], tags[Base.YResolution])
            assert_allclose(np.array(dpi, float), (300, 200), atol=0.02)
            assert (tags.get(Base.Orientation, 1), tags[Base.Make]) == (1, "Maker")
            assert tags.get_ifd(IFD.Exif) == exif[IFD.Exif]
            assert tags.get_ifd(IFD.GPSInfo) == exif[IFD.GPSInfo]


def test_each_loss_gets_a_note_and_nothing_else_does(tmp_path, caplog):
    Image.fromarray(PHOTO).save(tmp_path / "a.png", icc_profile=PROFILE, dpi=(300, 300))
    copy(tmp_path / "a.png", ".tif")
    assert not caplog.text
    copy(tmp_path / "a.png", ".ppm")
    assert "colour profile" in caplog.text and "resolution" in caplog.text


def test_damaged_exif_does_not_cost_the_picture(tmp_path):
    Image.fromarray(PHOTO).save(tmp_path / "a.jpg", exif=b"Exif\0\0II*\0\xff\xff\xff\x7fjunk")
    for suffix in (".jpg", ".tif", ".png"):
        assert shown(copy(tmp_path / "a.jpg", suffix)).shape == (64, 96, 4)


@pytest.mark.parametrize(
    ("name", "mode", "options"),
    [
        ("a.jpg", "CMYK", {}),
        ("a.jpg", "RGB", {"progressive": True}),
        (
            "a.jpg",
            "RGB",
            {"format": "MPO", "save_all": True, "append_images": [Image.new("RGB", (8, 8))]},
        ),
        ("a.jpg", "RGB", {"format": "PNG"}),
        ("a.png", "1", {}),
        ("a.png", "L", {"transparency": 7}),
        ("a.tif", "1", {"compression": "group4"}),
        ("a.tif", "P", {}),
        ("a.tif", "CMYK", {}),
        ("a.tif", "RGB", {"compression": "jpeg"}),
        ("a.bmp", "P", {}),
        ("a.bmp", "1", {}),
        ("a.pnm", "1", {}),
    ],
)
def test_ordinary_variants(tmp_path, name, mode, options):
    Image.fromarray(PHOTO).convert(mode).save(tmp_path / name, **options)
    assert_allclose(shown(copy(tmp_path / name, ".png")), shown(tmp_path / name), atol=1)


def test_tiff_layouts(tmp_path):
    path, grey = tmp_path / "a.tif", PHOTO[..., 0]
    tifffile.imwrite(
        path, PHOTO.transpose(2, 0, 1), photometric="rgb", planarconfig="separate", tile=(16, 16)
    )
    assert_array_equal(read_image(path).samples[0], PHOTO)
    tifffile.imwrite(path, 255 - grey, photometric="miniswhite")
    assert_array_equal(shown(copy(path))[..., 0], grey)
    tifffile.imwrite(path, np.uint8([[[10, 20, 30, 51]]]), extrasamples=["assocalpha"])
    assert shown(copy(path)).tolist() == [[[50, 100, 150, 51]]]
    tifffile.imwrite(path, PHOTO, compression="jpeg", compressionargs={"level": 95})
    assert abs(read_image(path).samples[0] - PHOTO.astype(int)).mean() < 4
    Image.fromarray(PHOTO).convert("YCbCr").save(path)
    assert_allclose(read_image(path).samples[0], PHOTO, atol=3)


@pytest.mark.parametrize("shape", [(10, 7, 9), (3, 7, 9), (10, 7, 4), (5, 7, 1), (2, 5, 7, 9)])
def test_a_stack_keeps_its_axes(tmp_path, shape):
    stack = noise(*shape, top=60000, dtype="u2")
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        for page in stack.reshape(-1, *shape[-2:]):
            writer.write(page, metadata={} if shape[0] == 3 else None)
    pages = stack.reshape(-1, *shape[-2:])
    assert_array_equal(read_image(tmp_path / "a.tif").samples[..., 0], pages)
    with tifffile.TiffFile(copy(tmp_path / "a.tif")) as tiff:
        assert_array_equal([page.asarray() for page in tiff.pages], pages)


@pytest.mark.parametrize("kind", ["imagej", "ome", "shaped"])
@pytest.mark.parametrize(
    ("axes", "shape"), [("TZCYX", (2, 3, 2, 7, 9)), ("TYXS", (2, 7, 9, 3)), ("YX", (7, 9))]
)
def test_hyperstacks_keep_their_calibration(tmp_path, kind, axes, shape):
    stack = noise(*shape)
    metadata = {"axes": axes, "spacing": 0.5, "unit": "um", "PhysicalSizeX": 0.25}
    tifffile.imwrite(
        tmp_path / "a.tif", stack, resolution=(4, 4), metadata=metadata, **{kind: True}
    )
    with tifffile.TiffFile(copy(tmp_path / "a.tif", scale=2)) as tiff:
        down = axes.index("Y")
        assert_array_equal(tiff.asarray(), stack.repeat(2, down).repeat(2, down + 1))
        assert (tiff.series[0].axes, tiff.pages.first.resolution) == (axes, (8, 8))
        if kind == "imagej":
            assert (tiff.imagej_metadata["spacing"], tiff.imagej_metadata["unit"]) == (0.5, "um")
        if kind == "ome":
            assert 'PhysicalSizeX="0.125"' in tiff.ome_metadata


def test_min_is_white_floats_keep_their_values_and_their_look(tmp_path):
    samples = np.float32([[0, 0.25, 1]])
    tifffile.imwrite(tmp_path / "a.tif", samples, photometric="miniswhite")
    assert_array_equal(read_image(tmp_path / "a.tif").page(0)[0], 1 - samples)
    with tifffile.TiffFile(copy(tmp_path / "a.tif")) as tiff:
        assert_array_equal(tiff.asarray(), samples)
        assert tiff.pages.first.photometric == tifffile.PHOTOMETRIC.MINISWHITE


def test_imagej_units_beyond_ascii(tmp_path):
    description = "ImageJ=1.53\nunit=µm\n".encode("latin-1")
    tifffile.imwrite(tmp_path / "a.tif", PHOTO[..., 0], description=description, metadata=None)
    with tifffile.TiffFile(copy(tmp_path / "a.tif")) as tiff:
        assert tiff.imagej_metadata["unit"] == r"\u00B5m"


def test_an_imagej_lookup_table_only_tints_the_data(tmp_path):
    table = noise(3, 256, top=65535, dtype="u2")
    tifffile.imwrite(tmp_path / "a.tif", PHOTO[..., 0], imagej=True, colormap=table)
    with tifffile.TiffFile(copy(tmp_path / "a.tif")) as tiff:
        assert_array_equal(tiff.asarray(), PHOTO[..., 0])
        assert_array_equal(tiff.pages.first.colormap, table)


@pytest.mark.parametrize(
    ("content", "white", "written"),
    [
        (b"P2\n# note\n2 1\n1000\n0 500\n", 1000, b"P5\n2 1\n1000\n\0\0\1\xf4"),
        (b"P5 2 1 15\n\x0a\x0f", 15, b"P5\n2 1\n15\n\x0a\x0f"),
        (b"P6 1 1 65535\n\xff\1\2\3\4\5", 65535, b"P6\n1 1\n65535\n\xff\1\2\3\4\5"),
        (b"P1 3 1\n10 1", 255, b"P5\n3 1\n255\n\0\xff\0"),
    ],
)
def test_pnm_keeps_its_maxval(tmp_path, content, white, written):
    (tmp_path / "a.pnm").write_bytes(content)
    assert read_image(tmp_path / "a.pnm").levels == Levels(0, white)
    assert copy(tmp_path / "a.pnm").read_bytes() == written


@pytest.mark.parametrize("quality", [20, 75, 95])
@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_a_jpeg_is_lossy(tmp_path, quality, mode):
    clean = Image.fromarray(skimage.data.astronaut()).convert(mode)
    clean.save(tmp_path / "a.jpg", quality=quality, subsampling=0)
    assert read_image(tmp_path / "a.jpg").lossy


@pytest.mark.parametrize("lossless", [True, False])
def test_webp_says_whether_it_is_lossy(tmp_path, lossless):
    Image.fromarray(PHOTO).save(tmp_path / "a.webp", lossless=lossless, icc_profile=PROFILE)
    assert read_image(tmp_path / "a.webp").lossy != lossless


@pytest.mark.slow
def test_every_outside_file(shared, tmp_path):
    pytest.importorskip("astropy")
    pytest.importorskip("rawpy")
    refused = {}
    for source in sorted((shared / "formats").glob("*/*.*")):
        if source.parent.name == "instruments":  # which have their own tests
            continue
        try:
            target = copy(source, folder=tmp_path)
        except InputError as error:
            refused[source.name] = str(error)
            continue
        before, after = read_image(source), read_image(target)
        assert after.samples.dtype == before.samples.dtype, source
        assert after.samples.shape == before.samples.shape, source
        assert after.metadata.png_chunks == before.metadata.png_chunks, source
        if source.suffix in (".dng", ".fits", ".heif"):  # which Pillow does not decode rightly
            assert_allclose(after.samples, before.samples, atol=1e-8, rtol=1e-6)
            assert (after.encoded, after.metadata.xmp) == (before.encoded, before.metadata.xmp)
            continue
        with Image.open(source) as image, Image.open(target) as written:
            assert written.has_transparency_data == image.has_transparency_data, source
            if image.mode != "CMYK":
                assert written.info.get("icc_profile") == image.info.get("icc_profile"), source
            if image.mode.startswith(("I", "F")):  # deep grey, which RGBA would clip
                # Pillow cuts grey with alpha to 8 bits, so another reader must judge those.
                grey = imagecodecs.imread(target)[..., 0] if after.alpha is not None else written
                assert_allclose(np.asarray(grey), np.asarray(image), atol=1e-6)
                continue
        difference = abs(shown(target) - shown(source))
        if source.name == "tiff_16bit_RGBa.tiff":  # Pillow cuts it to 8 bits, then divides by alpha
            difference = difference * shown(source)[..., 3:] // 255
        if source.name == "tbbn0g04.png":  # white is transparent; Pillow leaves the key at 4 bits
            assert_array_equal(shown(target)[..., 3] == 0, shown(source)[..., 0] == 255)
            difference = difference[..., :3]
        if source.suffix == ".jpg":
            assert difference.mean() < 2, source
        else:
            assert difference.max() <= 1, source
    assert refused.keys() == UNUSUAL.keys()
    assert all(feature in refused[name] for name, feature in UNUSUAL.items())


UNUSUAL = {
    "hopper.Lab.tif": "CIELAB",
    "iss634.webp": "animated",
    "multipage.tiff": "differ in size",
}
