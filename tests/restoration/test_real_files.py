"""What cameras and microscopes really record, restored with no flags."""

import json

import matplotlib
import numpy as np
import pytest
import skimage.data
import tifffile
import torch
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from scipy.fft import dctn

import pnp
from pnp.experiments.cases import shake_kernel
from pnp.likelihoods.hits import salt_values
from pnp.likelihoods.sensor import camera_grain
from pnp.model.quantised import Steps, within_steps

COLOUR = skimage.data.coffee()[40:104, 200:264] / 255
GREY = skimage.data.camera()[90:154, 220:284] / 255
BLUR = {"kernel": "gaussian:1.3"}


def gain(before, after, clean):
    return 10 * np.log10(np.mean((before - clean) ** 2) / np.mean((after - clean) ** 2))


def eight_bits(image):
    return np.round(255 * image.clip(0, 1)).astype(np.uint8)


@pytest.fixture
def restore(cli, tmp_path):
    def run(source, *flags):
        status, _, errors = cli("restore", source, "-o", "out.tif", "--report", "r.json", *flags)
        assert status == 0, errors
        report = json.loads((tmp_path / "r.json").read_text())
        warned = [line[9:] for line in errors.splitlines() if line.startswith("warning: ")]
        assert report["warnings"] == warned
        return tifffile.imread("out.tif").astype(float), report

    return run


@pytest.mark.parametrize("seed", range(4))
def test_units_change_nothing_but_the_units_of_the_result(seed):
    random = np.random.default_rng(seed)
    a, b = 10 ** random.uniform(-4, 4), random.uniform(-20, 20)
    noise = [{"noise": 0.03}, {"gain": 0.02}, {"noise": 0.03, "noise_model": "camera"}][seed % 3]
    task = [{}, BLUR, {}, {"scale": 2}][seed]
    data = pnp.degrade(GREY[:48, :48], seed=seed, **noise, **task)
    first, second = (pnp.restore(x, max_sweeps=3, **task) for x in (data, a * (data + b)))
    assert first.report["noise_model"] == second.report["noise_model"]
    np.testing.assert_allclose(second.image / a - b, first.image, atol=2e-3)


def test_white_noise_is_removed_as_well_as_if_it_were_stated():
    data = pnp.degrade(COLOUR, noise=0.06)
    guessed, told = pnp.restore(data), pnp.restore(data, noise=0.06)
    assert guessed.report["noise_model"] == "gaussian" and not guessed.report["warnings"]
    assert guessed.report["fit"] == pytest.approx(1, abs=0.15)
    assert gain(told.image, guessed.image, COLOUR) > -0.1


def test_a_photograph_in_floats_is_as_the_prior_leaves_it():
    data = pnp.degrade(COLOUR, noise=0.06)
    assert np.array_equal(pnp.restore(data).image, pnp.restore(data, prior="gs").image)


def test_a_clean_photograph_is_left_nearly_as_it_is():
    assert np.mean((pnp.restore(COLOUR).image - COLOUR) ** 2) < 10**-4.5


@pytest.mark.parametrize(("clean", "share"), [(COLOUR, 0.05), (GREY, 0.03), (GREY, 0.4)])
def test_salt_and_pepper_are_removed_unasked(clean, share):
    spoilt = pnp.degrade(0.1 + 0.8 * clean, noise_model="impulse", noise=share)
    restored = pnp.restore(7 * spoilt - 2).image
    assert gain(spoilt, (restored + 2) / 7, 0.1 + 0.8 * clean) > 15


def test_salt_is_removed_without_pepper():
    clean = 0.1 + 0.7 * GREY
    spoilt = np.where(np.random.default_rng(0).random(clean.shape) < 0.1, 1, clean)
    assert gain(spoilt, pnp.restore(spoilt).image, clean) > 15


def test_a_caption_outlasts_the_salt_and_pepper_round_it():
    picture = Image.fromarray(eight_bits(0.2 + 0.4 * skimage.data.camera()[90:218, 220:348] / 255))
    ImageDraw.Draw(picture).line([(8, 100), (60, 110), (120, 90), (70, 20)], fill=255)
    clean = np.asarray(picture) / 255
    restored = pnp.restore(pnp.degrade(clean, noise_model="impulse", noise=0.04)).image
    assert np.mean(restored[clean == 1] > 0.9) > 0.85
    assert np.mean(restored[clean < 1] > 0.9) < 0.004


def test_the_dotted_grid_of_a_chart_is_no_pepper():
    chart = 0.5 + 0.4 * ndimage.gaussian_filter(GREY, 2)
    scattered = np.where(np.random.default_rng(0).random(chart.shape) < 0.03, 0, chart)
    chart[::16, ::3] = chart[::3, ::16] = 0
    assert salt_values(torch.tensor(scattered)[None, None].float(), None)
    assert not salt_values(torch.tensor(chart)[None, None].float(), None)


@pytest.mark.parametrize(("name", "top"), [("grass", 100), ("gravel", 200), ("brick", 0)])
def test_a_clean_texture_is_not_taken_for_a_cameras_noise(name, top):
    clean = getattr(skimage.data, name)()[top : top + 128, :128] / 255
    assert np.std(pnp.restore(clean).image - clean) < (0.011 if name == "grass" else 0.006)


def test_a_pattern_of_single_pixels_is_no_noise_and_few_photons_get_no_warning():
    random = np.random.default_rng(0)
    pattern = 2000 + 400 * (random.random((64, 64)) < 0.5) + random.normal(0, 3, (64, 64))
    assert np.std(pnp.restore(pattern.astype(np.uint16)).image - pattern) < 10
    assert not pnp.restore(random.poisson(0.05, (64, 64)).astype(np.uint16)).report["warnings"]


def test_undoing_a_blur_makes_no_maze_of_a_cameras_grain():
    scene, kernel = skimage.data.coffee()[24:120, 184:280] / 255, shake_kernel(9, seed=1)
    grain = camera_grain((3, 80, 80), np.random.default_rng(0)).transpose(1, 2, 0)
    data = ndimage.convolve(scene, kernel[..., None])[8:-8, 8:-8] + 0.015 * grain
    assert gain(data, pnp.restore(data, kernel=kernel).image, scene[8:-8, 8:-8]) > 5


def test_a_cameras_grain_is_removed_from_a_jpeg(restore):
    Image.fromarray(eight_bits(pnp.degrade(COLOUR, noise=0.03, noise_model="camera"))).save(
        "in.jpg", quality=95
    )
    after, report = restore("in.jpg")
    assert report["noise_model"] == "camera"
    assert gain(np.array(Image.open("in.jpg")), after, 255 * COLOUR) > 3


@pytest.mark.parametrize("clean", [GREY, COLOUR], ids=["grey", "colour"])
def test_a_jpegs_blocks_are_removed(restore, clean):
    Image.fromarray(eight_bits(clean)).save("in.jpg", quality=15)
    assert gain(np.array(Image.open("in.jpg")), restore("in.jpg")[0], 255 * clean) > 0.8


def test_a_deblocked_picture_stays_within_its_jpegs_steps():
    random = np.random.default_rng(0)
    data, x = (torch.from_numpy(random.random((1, 3, 19, 26))) for _ in range(2))
    steps = random.uniform(0.1, 1, (8, 8))
    held = within_steps(x.clone(), data, Steps(steps, (0, 9)))
    before, after = (
        dctn(np.tensordot([0.299, 0.587, 0.114], (v - data)[0, :, 8:16, 17:25], 1), norm="ortho")
        for v in (x, held)
    )
    assert np.allclose(after, before.clip(-0.3 * steps, 0.3 * steps))
    assert not np.allclose(after, before) and torch.equal(held[..., 16:, :], x[..., 16:, :])
    assert torch.allclose(held.diff(dim=1), x.diff(dim=1))


def test_few_photons_give_a_result_finer_than_counts(restore):
    tifffile.imwrite(
        "in.tif", counts := np.random.default_rng(0).poisson(10 * GREY).astype("uint16")
    )
    after, report = restore("in.tif", "--depth", "float")
    assert report["noise_parameters"]["gain"] == pytest.approx(1, rel=0.2)
    assert after.mean() == pytest.approx(counts.mean(), rel=0.02)
    assert gain(ndimage.gaussian_filter(1.0 * counts, 1.2), after, 10 * GREY) > 1


def test_the_poisson_term_deblurs_few_photons_better_than_the_gaussian():
    data = pnp.degrade(clean := GREY[:48, :48] ** 2, gain=0.1, **BLUR)
    counted, plain = (
        pnp.restore(data, max_sweeps=15, **BLUR, **noise).image
        for noise in ({"gain": 0.1}, {"noise": data.mean() ** 0.5 * 0.1**0.5})
    )
    assert gain(plain, counted, clean) > 0.2 and counted.min() >= -1e-6


def test_a_dim_channel_is_restored_as_well_as_a_bright_one():
    data, depths = pnp.degrade(clean := GREY[:40, :40], noise=0.01, **BLUR), np.array([3e4, 400])
    after = pnp.restore(
        np.round(1000 + data[..., None] * depths).astype("uint16"), max_sweeps=5, **BLUR
    )
    gains = [gain(data, (after.image[..., c] - 1000.0) / depths[c], clean) for c in (0, 1)]
    assert gains[1] > max(gains[0] - 0.3, 1.5)


@pytest.mark.parametrize("value", [1.0, -9999.0])
def test_stray_pixels_are_treated_as_missing(value, caplog):
    caplog.set_level("INFO", "pnp")
    data = pnp.degrade(clean := 0.6 * GREY[:48, :48], noise=0.005, **BLUR)
    hit = data.copy()
    hit[[5, 20, 33], [40, 21, 8]] = value
    assert gain(data, pnp.restore(hit, max_sweeps=6, **BLUR).image, clean) > 2
    assert "3 pixels" in caplog.text


@pytest.mark.parametrize("flags", [(), ("--kernel", "gaussian:1.3"), ("--scale", 2)])
def test_hidden_pixels_never_reach_visible_ones(restore, flags):
    data, results = eight_bits(pnp.degrade(COLOUR[:24, :24], noise=0.02)), []
    alpha = np.uint8(255) * (np.hypot(*np.mgrid[-12:12, -12:12]) < 10)
    for under in (0, 255):
        Image.fromarray(np.dstack([np.where(alpha[..., None], data, under), alpha])).save("in.png")
        results.append(restore("in.png", "--max-sweeps", 2, *flags)[0])
    assert np.array_equal(*results)


def test_a_blur_that_acted_on_light_is_undone_there():
    flags = {"kernel": shake_kernel(9, seed=1)}
    data = eight_bits(pnp.degrade(GREY, gamma="srgb", noise=0.004, **flags))
    ours, plain = (
        pnp.restore(data, gamma=how, max_sweeps=10, **flags).image for how in ("auto", "none")
    )
    assert gain(plain, ours, 255 * GREY) > 1.5


def test_a_wrong_kernel_gets_a_warning_and_the_right_one_none(restore):
    Image.fromarray(
        eight_bits(pnp.degrade(skimage.data.camera()[60:156, 190:286] / 255, noise=0.005, **BLUR))
    ).save("in.png")
    wrong, right = (
        restore("in.png", "--kernel", k, "--max-sweeps", 1)[1]
        for k in ("motion:15,40", "gaussian:1.3")
    )
    assert "kernel" in wrong["warnings"][0] and right["warnings"] == []


@pytest.mark.parametrize(("stated", "words"), [(0.003, "times the noise"), (0.15, "less noise")])
def test_a_stated_noise_that_is_far_off_gets_a_warning(stated, words):
    task = BLUR if stated < 0.03 else {}
    data = pnp.degrade(GREY[:24, :24], noise=0.03, **task)
    assert words in pnp.restore(data, noise=stated, tol=1e-3, **task).report["warnings"][0]


def test_inpainting_leaves_the_known_pixels_of_a_clean_image_alone():
    clean, mask = eight_bits(ndimage.gaussian_filter(GREY, 1)), np.eye(64, dtype=bool)
    after = pnp.restore(clean * ~mask, mask=mask, max_sweeps=4).image
    assert np.array_equal(after[~mask], clean[~mask]) and np.abs(1.0 * after - clean).max() < 20


def test_a_page_of_nan_is_named_and_the_others_are_restored(restore):
    pages = pnp.degrade(torch.tensor(GREY[:16, :16]).expand(2, 1, 16, 16), noise=0.05)[:, 0].numpy()
    pages[0] = np.nan
    tifffile.imwrite("in.tif", pages.astype("float32"))
    after, report = restore("in.tif", "--noise", 0.05)
    assert "page 1" in report["warnings"][0] and gain(pages[1], after[1], GREY[:16, :16]) > 2


@pytest.mark.parametrize(
    ("depth", "dtype", "white"),
    [("8", "uint8", 255), ("16", "uint16", 65535), ("float", "float32", 255)],
)
def test_an_array_comes_back_at_the_depth_asked_for(depth, dtype, white):
    after = pnp.restore(np.full((4, 4), 51, np.uint8), depth=depth).image
    assert after.dtype == dtype and after == pytest.approx(white / 5)


@pytest.mark.parametrize("black", [0, 500])
def test_a_stated_gain_leaves_the_black_level_to_be_found(black):
    photons = np.random.default_rng(0).poisson(60 * skimage.data.camera()[::4, ::4] / 255)
    report = pnp.restore((black + 2 * photons).astype("u2"), gain=2, effort="quick").report
    assert report["noise_parameters"]["offset"] == pytest.approx(black, abs=8)


def test_the_size_of_an_estimated_kernel_may_be_limited():
    blurred = pnp.degrade(GREY, kernel="motion:5,30", noise=0.005)
    result = pnp.restore(blurred, kernel="auto", kernel_size=7, max_sweeps=0)
    assert np.ptp(np.argwhere(result.kernel), axis=0).max() < 7
    assert "uncertain" in result.report["warnings"][0]  # the picture is tiny


def test_stars_keep_their_light_and_give_no_kernel():
    sky = np.zeros((64, 64))
    sky[10::20, 12::20] = 8000
    frame = np.random.default_rng(0).poisson(100 + ndimage.gaussian_filter(sky, 1.5))
    near = ndimage.binary_dilation(sky > 0, iterations=6)
    kept = (pnp.restore(frame.astype("u2")).image - 100.0)[near].sum()
    assert kept == pytest.approx(sky.sum(), rel=0.05)
    report = pnp.restore(frame.astype("u2"), max_sweeps=1, kernel="auto").report
    assert "cut-out" in report["warnings"][0]


def test_a_noise_that_is_stated_too_low_gets_a_warning_and_the_estimate_does_no_harm():
    clean, flags = COLOUR[:32, :32], {"kernel": "gaussian:1.6"}
    data = pnp.degrade(clean, noise=0.03, **flags)
    stated = pnp.restore(data, noise=0.012, **flags)
    assert gain(data, stated.image, clean) < -3 and "`noise`" in stated.report["warnings"][0]
    assert gain(data, pnp.restore(data, noise_model="gaussian", **flags).image, clean) > 0


def small_print(size, bold):
    page, words = Image.new("L", (96, 96), 235), "Pack my box with five dozen liquor jugs"
    path = matplotlib.get_data_path() + "/fonts/ttf/DejaVuSans-Bold.ttf"
    font = ImageFont.truetype(path, size) if bold else ImageFont.load_default(size)
    for line in range(-(-96 // (size + 2))):
        ImageDraw.Draw(page).text((-9 * line, (size + 2) * line), words, 25, font)
    return np.asarray(page, np.float32) / 255


def test_dense_print_is_not_taken_for_noise():
    data = pnp.degrade(clean := small_print(10, bold=True), noise=0.03)
    assert np.std(pnp.restore(data).image - clean) < np.std(data - clean)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bold", "kernel", "noise"), [(False, "motion:9,30", 0.02), (True, "disk:2.5", 0.03)]
)
def test_small_print_is_not_taken_for_a_pattern(bold, kernel, noise):
    data = pnp.degrade(clean := small_print(12, bold), kernel=kernel, noise=noise)
    ours, told = (pnp.restore(data, kernel=kernel, noise=n) for n in ("auto", noise))
    errors = [np.mean((result.image - clean) ** 2) for result in (ours, told)]
    assert errors[0] < (1.4 if bold else 1.2) * errors[1] and not ours.report["warnings"]
