"""What a file says of its samples, and the depth and units in which they are written back."""

import imagecodecs
import numpy as np
import pytest
import scipy.fft
import skimage.data
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, PngImagePlugin
from PIL.ExifTags import Base

from pnp.errors import InputError
from pnp.io.images import check_output, read_header, read_image, write_image

PHOTO = skimage.data.astronaut()[60:121, 180:271]
COUNTS = np.random.default_rng(0).poisson(300, (20, 30)).astype("u2")


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.parametrize("orientation", range(1, 9))
def test_displayed_blocks_lie_on_the_lattice_of_the_tables(tmp_path, orientation):
    exif = Image.Exif()
    exif[Base.Orientation] = orientation
    table = 24 + 5 * np.arange(8)[:, None] + np.arange(8)
    grey = Image.fromarray(PHOTO[..., 1] // 2 + 64)
    grey.save(tmp_path / "a.jpg", qtables=[table.ravel().tolist()], exif=exif)
    picture = read_image(tmp_path / "a.jpg")
    (top, left), (steps,) = picture.block_origin, picture.quantisation
    blocks = picture.samples[0, top : top + 48, left : left + 48, 0].reshape(6, 8, 6, 8) - 128.0
    multiples = scipy.fft.dctn(blocks, axes=(1, 3), norm="ortho").swapaxes(1, 2) / steps
    assert abs(multiples - multiples.round()).max() < 0.15


def test_each_component_has_its_table_and_its_subsampling(tmp_path):
    Image.fromarray(PHOTO).save(tmp_path / "a.jpg", quality=50, subsampling="4:2:2")
    picture = read_image(tmp_path / "a.jpg")
    assert picture.subsampling == ((1, 1), (1, 2), (1, 2))
    first_rows = [table[0, :4].tolist() for table in picture.quantisation]
    assert first_rows == [[16, 11, 10, 16], [17, 18, 24, 47], [17, 18, 24, 47]]  # T.81, annex K
    tifffile.imwrite(tmp_path / "a.tif", PHOTO, compression="jpeg", compressionargs={"level": 50})
    assert_array_equal(read_image(tmp_path / "a.tif").quantisation, picture.quantisation)
    Image.fromarray(PHOTO).save(tmp_path / "a.png")
    assert read_image(tmp_path / "a.png").quantisation == ()


def test_encoded_or_linear(tmp_path):
    def png(array, gamma):
        chunks = PngImagePlugin.PngInfo()
        chunks.add(b"gAMA", gamma.to_bytes(4))
        Image.fromarray(array).save(tmp_path / "a.png", pnginfo=chunks)
        return read_image(tmp_path / "a.png").encoded

    def tiff(array, **options):
        tifffile.imwrite(tmp_path / "a.tif", array, **options)
        return read_image(tmp_path / "a.tif").encoded

    linear = imagecodecs.cms_profile("gray", gamma=1.0)
    assert png(COUNTS, 45455) and not png(PHOTO, 100_000)
    assert tiff(PHOTO) and not tiff(COUNTS) and not tiff(PHOTO[..., 0] / 255)
    assert not tiff(PHOTO[..., 0], imagej=True) and not tiff(PHOTO[..., 0], ome=True)
    assert tiff(PHOTO * np.uint16(257), iccprofile=imagecodecs.cms_profile("srgb"))
    assert not tiff(PHOTO[..., 0], iccprofile=linear)


@pytest.mark.parametrize(
    ("source", "depth", "expected"),
    [
        (np.uint8([[0, 51, 255]]), "16", np.uint16([[0, 13107, 65535]])),
        (np.uint16([[0, 819, 4095]]), "8", np.uint8([[0, 51, 255]])),
        (np.uint16([[0, 819, 4095]]), "16", np.uint16([[0, 819, 4095]])),
        (np.float32([[0, 0.2, 1]]), "16", np.uint16([[0, 13107, 65535]])),
    ],
)
@pytest.mark.parametrize("suffix", [".tif", ".png", ".npy"])
def test_integer_depths_map_full_scale_to_full_scale(tmp_path, source, depth, expected, suffix):
    tifffile.imwrite(tmp_path / "a.tif", source)
    picture = read_image(tmp_path / "a.tif")
    write_image(tmp_path / f"b{suffix}", [picture.page(0)], picture, depth=depth)
    assert_array_equal(
        read_image(tmp_path / f"b{suffix}").samples[0, ..., 0], expected, strict=True
    )


@pytest.mark.parametrize("suffix", [".tif", ".npy"])
def test_float_keeps_counts_unrounded(tmp_path, suffix):
    tifffile.imwrite(tmp_path / "a.tif", COUNTS)
    picture = read_image(tmp_path / "a.tif")
    write_image(tmp_path / f"b{suffix}", [picture.page(0) / -7], picture, depth="float")
    assert_allclose(read_image(tmp_path / f"b{suffix}").samples[0, ..., 0], COUNTS / -7, rtol=1e-6)


@pytest.mark.parametrize(("name", "depth"), [("a.jpg", "16"), ("a.png", "float"), ("a.tif", "12")])
def test_a_depth_that_cannot_be_held_is_refused(tmp_path, name, depth):
    with pytest.raises(InputError, match="--depth"):
        check_output(tmp_path / name, depth=depth)


def test_clipping_is_reported_only_where_it_matters(tmp_path, caplog):
    def warned(source, change, depth="same"):
        caplog.clear()
        tifffile.imwrite(tmp_path / "a.tif", source)
        picture = read_image(tmp_path / "a.tif")
        write_image(tmp_path / "b.tif", [change(picture.page(0))], picture, depth=depth)
        return any("--depth float" in line for line in warnings(caplog))

    star = COUNTS.copy()
    star[5, 5] = 50_000
    assert not warned(PHOTO, lambda x: 1.1 * x - 0.03) and warned(PHOTO, lambda x: 2 * x)
    assert warned(star, lambda x: 1.6 * x) and not warned(star, lambda x: 1.3 * x)
    assert warned(COUNTS, lambda x: x - x.mean()) and not warned(star, lambda x: 2 * x, "float")


@pytest.mark.parametrize("description", ["ImageJ=1.54f\n", None])
def test_counts_come_back_from_a_file_that_shows_zero_as_white(tmp_path, description):
    options = {"photometric": "miniswhite", "metadata": None, "description": description}
    tifffile.imwrite(tmp_path / "a.tif", COUNTS, **options)
    picture = read_image(tmp_path / "a.tif")
    assert_array_equal(picture.samples[0, ..., 0], COUNTS if description else 65535 - COUNTS)
    write_image(tmp_path / "b.tif", [picture.page(0)], picture)
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert_array_equal(tiff.asarray(), COUNTS)
        assert tiff.pages.first.photometric == tifffile.PHOTOMETRIC.MINISWHITE


def test_any_scale_keeps_imagej_positions(tmp_path):
    metadata = {"unit": "um", "xorigin": 10, "yorigin": 4.5}
    tifffile.imwrite(tmp_path / "a.tif", COUNTS, imagej=True, resolution=(4, 4), metadata=metadata)
    picture = read_image(tmp_path / "a.tif")
    write_image(tmp_path / "b.tif", [np.zeros((1, 30, 45), "f4")], picture, scale=1.5)
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert tiff.pages.first.resolution == (6, 6)
        assert (tiff.imagej_metadata["xorigin"], tiff.imagej_metadata["yorigin"]) == (15, 6.75)


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "resolution": (10, 10), "metadata": {"unit": "micron", "spacing": 0.3}},
        {
            "ome": True,
            "metadata": {
                **{"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1},
                **{"PhysicalSizeZ": 300, "PhysicalSizeZUnit": "nm"},
            },
        },
    ],
)
def test_axes_and_voxel(tmp_path, options):
    stack = np.zeros((3, 5, 8, 9), "u2")
    options = options | {"metadata": options["metadata"] | {"axes": "TZYX"}}
    tifffile.imwrite(tmp_path / "a.tif", stack, **options)
    header, kept = read_header(tmp_path / "a.tif"), read_image(tmp_path / "a.tif").metadata
    assert header.axes == kept.stack == (("T", 3), ("Z", 5))
    assert header.voxel == kept.voxel == pytest.approx((300, 100, 100))
    tifffile.imwrite(tmp_path / "b.tif", stack[0])
    assert (read_header(tmp_path / "b.tif").axes, read_header(tmp_path / "b.tif").voxel) == (
        (),
        None,
    )


def test_a_file_may_say_that_it_is_a_mosaic(tmp_path):
    pattern = [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2))]
    tifffile.imwrite(tmp_path / "a.tif", COUNTS, photometric="cfa", extratags=pattern)
    picture = read_image(tmp_path / "a.tif")
    write_image(tmp_path / "b.tif", [picture.page(0)], picture)
    assert picture.mosaic and read_image(tmp_path / "b.tif").mosaic
    fits = pytest.importorskip("astropy.io.fits")
    for value in ("RGGB", "NONE"):
        fits.writeto(tmp_path / f"{value}.fits", COUNTS, fits.Header({"BAYERPAT": value}))
        assert read_image(tmp_path / f"{value}.fits").mosaic == (value == "RGGB")


def test_a_jpeg_keeps_its_comment(tmp_path):
    Image.fromarray(PHOTO).save(tmp_path / "a.jpg", comment="Aunt May, 1962")
    picture = read_image(tmp_path / "a.jpg")
    write_image(tmp_path / "b.jpg", [picture.page(0)], picture)
    assert Image.open(tmp_path / "b.jpg").info["comment"] == b"Aunt May, 1962"
