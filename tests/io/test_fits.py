"""FITS files keep their values, headers and sky coordinates, as astropy reads them."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pnp.errors import InputError
from pnp.io.images import check_output, read_header, read_image, write_image
from pnp.optics import load_kernel

fits = pytest.importorskip("astropy.io.fits")
wcs = pytest.importorskip("astropy.wcs")
pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")

COUNTS = np.random.default_rng(0).poisson(60, (12, 20))
SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 80.0, "CRVAL2": -3.0}
CENTRE = {"CRPIX1": 4.0, "CRPIX2": 7.5}
MATRIX = {"CD1_1": -2e-4, "CD1_2": 5e-5, "CD2_1": 6e-5, "CD2_2": 3e-4}
SIP = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2}


def copy(source, target, scale=1, **options):
    picture = read_image(source)
    pages = [picture.page(index) for index in range(read_header(source).pages)]
    if scale != 1:
        pages = [
            np.zeros((1, *np.rint(np.multiply(page.shape[1:], scale)).astype(int)))
            for page in pages
        ]
    write_image(target, pages, picture, scale=scale, **options)
    with fits.open(target, checksum=True) as units:
        units.verify("exception")
    return target


def assert_same_sky(source, target, centred=True):
    old, new = fits.getheader(source), fits.getheader(target)
    factors = np.array([new[key] / old[key] for key in ("NAXIS1", "NAXIS2")])
    points, fixed = np.array([[1.0, 1], [19, 3], [6.5, 12]]), 0.5 if centred else 1
    before = wcs.WCS(old).all_pix2world(points, 1)
    after = wcs.WCS(new).all_pix2world((points - fixed) * factors + fixed, 1)
    assert_allclose(after, before, rtol=0, atol=1e-8)


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "i8", "f4", "f8"])
@pytest.mark.parametrize("leading", [(), (1, 3)])
def test_every_type_and_cube_comes_back(tmp_path, dtype, leading):
    data = np.resize(COUNTS - 50 * (dtype[0] != "u"), (*leading, 11, 20)).astype(dtype)
    header = fits.Header({"OBJECT": "M 42", "HIERARCH ESO DET GAIN": 1.5, "COMMENT": "kept"})
    fits.writeto(tmp_path / "a.fits", data, header, checksum=True)
    picture = read_image(tmp_path / "a.fits")
    assert_array_equal(picture.samples.reshape(data.shape), data, strict=True)
    assert not picture.encoded
    back, kept = fits.getdata(copy(tmp_path / "a.fits", tmp_path / "b.fits"), header=True)
    assert back.dtype.newbyteorder("=") == data.dtype and "CHECKSUM" not in kept
    assert_allclose(back, data, atol=1e-4, strict=False)
    assert (kept["OBJECT"], kept["ESO DET GAIN"], kept["COMMENT"][0]) == ("M 42", 1.5, "kept")


def test_scaled_and_blank_samples_become_physical_values(tmp_path):
    unit = fits.PrimaryHDU(np.int16([[1, 2, -7]]))
    unit.header.update(BSCALE=0.5, BZERO=100, BLANK=-7)
    unit.writeto(tmp_path / "a.fits")
    assert_allclose(
        fits.getdata(copy(tmp_path / "a.fits", tmp_path / "b.fits")), [[100.5, 101, np.nan]]
    )


@pytest.mark.parametrize("kind", ["ImageHDU", "CompImageHDU"])
def test_science_extensions_are_pages_and_the_rest_is_carried(tmp_path, kind, caplog):
    science = [getattr(fits, kind)((COUNTS * n).astype("i2"), name="SCI") for n in (1, 2)]
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1, 2])], name="STARS")
    errors = fits.ImageHDU(np.sqrt(COUNTS), name="ERR")
    first = fits.PrimaryHDU(header=fits.Header({"TELESCOP": "small"}))
    fits.HDUList([first, errors, *science, table]).writeto(tmp_path / "a.fits")
    assert_array_equal(read_image(tmp_path / "a.fits").samples[..., 0], [COUNTS, 2 * COUNTS])
    with fits.open(copy(tmp_path / "a.fits", tmp_path / "b.fits", depth="float")) as units:
        assert [unit.name for unit in units] == ["PRIMARY", "ERR", "SCI", "SCI", "STARS"]
        assert units[0].header["TELESCOP"] == "small" and list(units[4].data["flux"]) == [1, 2]
        assert_array_equal(units[1].data, errors.data)
        assert_allclose(units[3].data, 2 * COUNTS, rtol=1e-6)
    assert not caplog.text
    with fits.open(copy(tmp_path / "a.fits", tmp_path / "c.fits", 2)) as units:
        assert [unit.name for unit in units] == ["PRIMARY", "SCI", "SCI", "STARS"]
    assert "ERR is dropped" in caplog.text


@pytest.mark.parametrize(
    "cards",
    [
        CENTRE | MATRIX,
        {"CDELT1": -2e-4, "CDELT2": 3e-4, "CROTA2": 30.0},
        CENTRE | {"PC1_1": -2e-4, "PC1_2": 5e-5, "PC2_1": 6e-5, "PC2_2": 3e-4},
        CENTRE | MATRIX | SIP | {"A_2_0": 1e-3, "A_1_1": -2e-3, "B_0_2": 3e-3, "B_2_0": 1e-3},
    ],
)
@pytest.mark.parametrize(("scale", "centred"), [(1.3, True), (2, False), (0.5, True)])
def test_the_sky_stays_in_place_at_any_scale(tmp_path, cards, scale, centred):
    fits.writeto(tmp_path / "a.fits", COUNTS, fits.Header(SKY | cards))
    copy(tmp_path / "a.fits", tmp_path / "b.fits", scale, centred=centred)
    assert_same_sky(tmp_path / "a.fits", tmp_path / "b.fits", centred)


@pytest.mark.parametrize("scale", [1, 1.5])
def test_a_survey_plate_keeps_its_solution(shared, tmp_path, scale):
    source = shared / "formats" / "fits" / "HorseHead.fits"
    assert_same_sky(source, copy(source, tmp_path / "a.fits", scale))
    assert_array_equal(fits.getdata(tmp_path / "a.fits", 1), fits.getdata(source, 1))


def test_other_formats_and_kernels(tmp_path, caplog):
    colour = np.random.default_rng(0).random((3, 5, 6), "f4")
    write_image(tmp_path / "a.fits", [colour])
    assert_array_equal(fits.getdata(tmp_path / "a.fits"), colour)
    kernel = np.float32([[0, 1, 0], [1, 9, 2], [0, 3, 0]])
    fits.writeto(tmp_path / "psf.fits", kernel)
    assert_allclose(load_kernel(tmp_path / "psf.fits"), kernel / 16)
    write_image(tmp_path / "a.tif", [kernel[None]], read_image(tmp_path / "psf.fits"))
    assert "cannot hold the FITS header" in caplog.text


def test_files_without_a_whole_image_are_refused(tmp_path):
    fits.writeto(tmp_path / "a.fits", np.arange(9.0))
    with pytest.raises(InputError, match="tables or spectra"):
        read_header(tmp_path / "a.fits")
    fits.writeto(tmp_path / "b.fits", np.ones((60, 60)))
    (tmp_path / "b.fits").write_bytes((tmp_path / "b.fits").read_bytes()[:9000])
    with pytest.raises(InputError, match="cut short"):
        read_header(tmp_path / "b.fits")


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    fits.writeto(tmp_path / "a.fits", COUNTS)
    monkeypatch.setitem(sys.modules, "astropy", None)
    for call in (read_header, check_output):
        with pytest.raises(InputError, match=r"a\.fits: .*FITS .* pip install astropy"):
            call(tmp_path / "a.fits")


def test_enlarging_keeps_fluxes_and_sections_true(tmp_path):
    frame = np.random.default_rng(0).random((8, 10), "f4")
    facts = {"PIXAR_SR": 2e-14, "XPIXSZ": 3.76, "DATASEC": "[3:10,1:8]", "MAGZP": 20.0}
    science = fits.ImageHDU(frame, fits.Header(facts), "SCI")
    primary = fits.PrimaryHDU(header=fits.Header({"PHOTFLAM": 8e-20}))
    fits.HDUList([primary, science]).writeto(tmp_path / "a.fits")
    picture = read_image(tmp_path / "a.fits")
    write_image(tmp_path / "b.fits", [picture.page(0).repeat(2, 1).repeat(2, 2)], picture, scale=2)
    data, header = fits.getdata(tmp_path / "b.fits", "SCI", header=True)
    assert data.sum() * header["PIXAR_SR"] / 2e-14 == pytest.approx(frame.sum())
    assert header["MAGZP"] - 2.5 * np.log10(data.sum() / frame.sum()) == pytest.approx(20)
    assert (header["XPIXSZ"], header["DATASEC"]) == (1.88, "[5:20,1:16]")
    assert fits.getval(tmp_path / "b.fits", "PHOTFLAM") / 2e-20 == pytest.approx(1)
