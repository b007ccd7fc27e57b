"""Default settings destroy nothing that was measured, drawn or stated."""

import numpy as np
import pytest
import skimage.data
import tifffile
from astropy.io import fits
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

import pnp

SCENE = skimage.data.chelsea()[60:188, 120:248] / 255
GREY = SCENE.mean(2)


def gain(before, after, clean):
    return 10 * np.log10(np.mean((before - clean) ** 2) / np.mean((after - clean) ** 2))


def noise(level, shape, seed=0):
    return np.random.default_rng(seed).normal(0, level, shape)


def soft(image):
    return ndimage.gaussian_filter(image, 1.4, axes=(0, 1)) + noise(0.008, image.shape)


def test_the_points_of_a_table_and_of_a_scatter_chart_stay():
    pen = ImageDraw.Draw(page := Image.new("L", (128, 96), 240))
    pen.fontmode = "1"
    for row in range(3):
        pen.text((3, 2 + 13 * row), f"pH 7.{row}4   0.0{row} ml", 20, ImageFont.load_default(10))
    chart = np.array(page)
    chart[tuple(np.random.default_rng(0).integers([50, 5], [90, 120], (40, 2)).T)] = 20
    assert np.array_equal(pnp.restore(chart).image, chart)


@pytest.mark.parametrize("flags", [{}, {"kernel": "gaussian:0.4"}], ids=["alone", "psf"])
def test_stars_of_one_pixel_keep_their_flux(flags):
    sky = np.zeros((64, 64))
    sky[6::13, 8::11] = 5000
    light = ndimage.gaussian_filter(sky, 0.4)
    frame = np.random.default_rng(0).poisson(300 + light).astype("f4")
    near = ndimage.binary_dilation(sky > 0, iterations=2)
    kept = (pnp.restore(frame, **flags).image - 300)[near].sum()
    assert kept == pytest.approx(light.sum(), rel=0.03)


@pytest.mark.parametrize("seed", range(6))
def test_missing_samples_change_the_result_only_near_themselves(seed):
    random, deep = np.random.default_rng(seed), seed % 2 == 1
    shape = (12, 20, 56) if deep else (24, 72, 3)
    field = ndimage.gaussian_filter(random.normal(size=shape), 1.2)
    data = (500 + 100 * field / field.std() + random.normal(0, 5, shape)).astype("f4")
    taps = ndimage.gaussian_filter(np.pad(np.ones((1,) * (2 + deep)), 1), 0.6)
    flags = {"kernel": taps, "noise": 0.01, "strength": 1e-3, "tol": 0, "max_sweeps": 25}
    flags |= {"axes": "ZYX", "bounds": (0, None)} if deep else {"prior": "tv"}
    holes, columns = np.zeros(shape, bool), np.s_[:, :, :10] if deep else np.s_[:, :10]
    holes[columns] = random.random(holes[columns].shape) < random.uniform(0.05, 0.9)
    if deep:  # and any part of the first plane, up to all of it
        holes[0, :, : random.choice([30, 56])] = True
    far = np.s_[8:, :, 30:] if deep else np.s_[:, 40:]
    whole, holed = (pnp.restore(x, **flags).image for x in (data, np.where(holes, np.nan, data)))
    assert np.isfinite(holed).all()
    assert np.abs(holed - whole)[far].mean() < 0.1 * np.abs(whole - data)[far].mean()
    assert np.abs(holed - whole)[holes].mean() > np.abs(holed - whole)[far].max()


@pytest.mark.parametrize("seed", range(4))
def test_holes_do_not_change_how_the_rest_is_denoised(seed):
    random, clean = np.random.default_rng(seed), (SCENE if seed % 2 else GREY)[:48, :96]
    noisy, holes = clean + noise(0.06, clean.shape, seed), np.zeros((48, 96), bool)
    holes[:, :12] = random.random((48, 12)) < random.uniform(0.3, 1)
    holed = (
        pnp.restore(noisy, mask=holes)
        if seed < 2
        else pnp.restore(np.where(holes.T, np.nan, noisy.T).T)
    )
    far = np.s_[:, 48:]
    assert np.std((holed.image - pnp.restore(noisy).image)[far]) < 0.05 * 0.06


def test_a_hole_in_one_plane_leaves_a_bead_in_another():
    taps = ndimage.gaussian_filter(np.pad([[[1.0]]], 3), 1.0)
    beads = np.zeros((14, 24, 24))
    beads[10, 12, 12] = 20000
    stack = np.random.default_rng(0).poisson(50 + ndimage.convolve(beads, taps)).astype("f4")
    stack[0], stack[1, 6:18, 6:18] = np.nan, np.nan
    result = pnp.restore(stack, kernel=taps, axes="ZYX", gain=1).image
    assert (result[7:, 8:17, 8:17] - 50).sum() == pytest.approx(20000, rel=0.05)


def test_a_nan_in_one_colour_leaves_the_others():
    image = GREY[:32, :32, None].repeat(3, 2)
    image[10, 10] = [np.nan, 1, 1]
    assert pnp.restore(image, noise=0.002).image[10, 10, 1] > 0.98


@pytest.mark.parametrize("shape", [(96, 96), (95, 81)])
def test_a_mosaic_keeps_its_colours_and_loses_its_noise(shape):
    rows, columns = np.indices(shape)
    colours = np.array([[2, 1], [1, 0]])[rows % 2, columns % 2]
    clean = 600 + 3000 * (SCENE * [0.6, 1, 0.7])[rows, columns, colours]
    frame = np.round(clean + noise(90, shape)).astype("u2")
    result = pnp.restore(frame).image
    assert gain(frame, result, clean) > 2
    assert result[::2, ::2].mean() == pytest.approx(frame[::2, ::2].mean(), rel=0.005)


def test_a_header_names_a_mosaic_that_no_pixel_shows(cli):
    fits = pytest.importorskip("astropy.io.fits")
    frame = np.float32(500 + 900 * GREY[:32, :32] + noise(20, (32, 32)))
    fits.writeto("in.fits", frame, fits.Header({"BAYERPAT": "RGGB"}))
    assert "each of its colours" in cli("restore", "in.fits", "-o", "out.fits")[2]
    status, _, errors = cli("restore", "in.fits", "-o", "sharp.fits", "--kernel", "box:3")
    assert status == 2 and "demosaic" in errors


def test_a_stated_noise_is_obeyed_beside_a_bright_patch(cli):
    clean = 400 + 60 * GREY[:96, :64]
    clean[:12, :12] = 62000
    tifffile.imwrite("in.tif", frame := np.round(clean + noise(2, clean.shape)).astype("u2"))
    errors = cli("restore", "in.tif", "-o", "out.tif", "--noise", 2 / 65535, "--depth", "float")[2]
    assert "floor" not in errors
    assert gain(frame[48:], tifffile.imread("out.tif")[48:], clean[48:]) > 2


@pytest.mark.parametrize("kernel", ["gaussian:1.4", "motion:7,30"])
def test_a_scale_bar_comes_back_as_it_was_and_the_scene_is_sharpened(kernel):
    pen = ImageDraw.Draw(overlay := Image.new("L", (96, 96)))
    pen.text((40, 70), "20 um", 255)
    pen.rectangle((40, 85, 75, 87), 255)
    ink, clean = np.asarray(overlay) > 127, 0.8 * GREY[:96, :96]
    before = np.where(ink, 0.95, pnp.degrade(clean, kernel=kernel, noise=0.005))
    after = pnp.restore(before, kernel=kernel).image
    assert np.abs(after - 0.95)[ink].mean() < 0.01
    assert gain(before[~ink], after[~ink], clean[~ink]) > 1.5


@pytest.mark.parametrize("value", [0, 700])
def test_a_fill_stays_out_of_the_fit_and_comes_back(value):
    seen, clean = np.add.outer(np.arange(96), np.arange(96)) > 50, 1500 + 3000 * GREY[:96, :96]
    frame = np.where(seen, 1500 + 3000 * soft(GREY)[:96, :96], value).round().astype("u2")
    after = pnp.restore(frame, kernel="gaussian:1.4").image
    assert (after[:20, :20] == value).all()
    assert gain(frame[seen], after[seen], clean[seen]) > 1


def test_a_blur_that_was_padded_with_zeros_is_undone_to_the_border():
    clean = GREY[:64, :64]
    before = ndimage.gaussian_filter(clean, 1.4, mode="constant") + noise(0.003, clean.shape)
    after = pnp.restore(before, kernel="gaussian:1.4").image
    assert gain(before, after, clean) > 3 and abs(after[0] - clean[0]).mean() < 0.03


def test_counts_that_wrapped_round_are_filled_in_and_a_saturated_patch_stays():
    frame = np.round(30 + 900 * GREY[:48, :48] + noise(10, (48, 48))).astype("u2")
    wrapped, lit = frame.copy(), frame.copy()
    wrapped[[5, 30], [7, 20]], lit[4:9, 4:9] = [65530, 65490], 65535
    assert pnp.restore(wrapped).image.max() < 1000
    assert pnp.restore(lit).image[4:9, 4:9].min() > 65000


def test_a_film_of_under_one_photon_keeps_its_light_on_its_way_through_the_disk(cli, monkeypatch):
    monkeypatch.setattr("pnp.restoration.files._LONG", 0)
    film = np.random.default_rng(0).poisson(0.3, (5, 32, 32)).astype("u2")
    tifffile.imwrite("in.tif", film, metadata={"axes": "TYX"})
    flags = ("--gain", 1, "--offset", 0, "--read-noise", 0)
    assert cli("restore", "in.tif", "-o", "out.tif", *flags)[0] == 0
    assert tifffile.imread("out.tif").sum() == pytest.approx(film.sum(), rel=0.15)


@pytest.mark.parametrize("stated", [{}, {"gain": 1.0}])
@pytest.mark.parametrize("width", [4, 9])
def test_dark_strokes_are_not_lifted_to_a_black_level_above_them(stated, width):
    light = np.full((32, 32), 90.0)
    light[3:23, 4 : 4 + width] = 5
    counts = np.random.default_rng(0).poisson(light).astype(np.uint16)
    result = pnp.restore(counts, noise_model="poisson", prior="tv", **stated).image
    assert np.median(result[light == 5]) < 15


def test_crowded_stars_in_a_fits_file_keep_their_flux(cli):
    random = np.random.default_rng(0)
    fluxes = 4 * random.uniform(1e-3, 1, (128, 128)) ** -1.2 * (random.random((128, 128)) < 0.3)
    frame = random.normal(150 + ndimage.gaussian_filter(fluxes, 0.5), 1).astype("f4")
    fits.writeto("in.fits", frame)
    assert cli("restore", "in.fits", "-o", "out.fits")[0] == 0
    stars = (fluxes > 30) & (fluxes < 200)
    before, after = (ndimage.uniform_filter(x - 150, 3) for x in (frame, fits.getdata("out.fits")))
    assert np.median(abs(after / before - 1)[stars]) < 0.05
