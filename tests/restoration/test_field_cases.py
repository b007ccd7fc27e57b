"""Inputs on which restoration tools are known to fail their users."""

import json
import re

import imagecodecs
import numpy as np
import pytest
import scipy.io
import scipy.ndimage
import skimage.data
import tifffile
from PIL import Image, ImageCms, ImageDraw, ImageOps
from skimage.registration import phase_cross_correlation

import pnp
from pnp.experiments.cases import shake_kernel
from pnp.likelihoods.sensor import camera_grain
from pnp.priors.gradient_step import GradientStep

SCENE = skimage.data.astronaut() / 255
CLEAN = SCENE[90:138, 190:246]
RAMP = np.arange(1.0, 17).reshape(4, 4) / 136


def psnr(a, b):
    return -10 * np.log10(np.mean((np.asarray(a, float) - b) ** 2))


def blurred(image, kernel=None, noise=0.01):
    """By SciPy: a Gaussian of 1.2 px unless a kernel is given."""
    if kernel is None:
        image = scipy.ndimage.gaussian_filter(image, 1.2, axes=(0, 1))
    else:
        image = scipy.ndimage.convolve(
            image, kernel.reshape(kernel.shape + (1,) * (image.ndim - 2))
        )
    return image + noise * np.random.default_rng(0).standard_normal(image.shape)


def quantised(image, peak=255):
    return np.round(image.clip(0, 1) * peak).astype(np.uint8 if peak == 255 else np.uint16)


@pytest.fixture
def restore(cli):
    def run(source, target, *flags, kernel="gaussian:1.2"):
        status, _, errors = cli(
            "restore", source, "-o", target, *flags, *(["--kernel", kernel] if kernel else [])
        )
        assert status == 0, errors
        return errors

    return run


def test_a_blurry_photo_is_restored_as_it_is(restore):
    Image.fromarray(before := quantised(blurred(CLEAN))).save("in.png")
    restore("in.png", "out.png")
    assert psnr(np.array(Image.open("out.png")) / 255, CLEAN) > psnr(before / 255, CLEAN) + 2


def test_a_crop_from_a_blurred_scene_improves_at_its_border_too():
    kernel, crop = shake_kernel(11, seed=3), np.s_[40:104, 40:104]
    scene = SCENE[40:180, 140:290]
    before, clean = blurred(scene, kernel)[crop], scene[crop]
    after, border = (
        pnp.restore(before, kernel=kernel).image,
        np.pad(np.zeros((56, 56), bool), 4, constant_values=True),
    )
    assert psnr(after, clean) > psnr(before, clean) + 4
    assert psnr(after[border], clean[border]) > psnr(before[border], clean[border]) + 2
    assert (
        psnr(pnp.restore(before, kernel=kernel, boundary="periodic", max_sweeps=9).image, clean)
        < psnr(after, clean) - 4
    )


def test_clipped_highlights_do_not_ring():
    scene, kernel = np.full((56, 56), 0.3), shake_kernel(9, seed=2)
    scene[26:30, 26:30] = 12
    before = quantised(blurred(scene, kernel, 0.005)) / 255
    outside = ~scipy.ndimage.binary_dilation(scene > 1, iterations=2)
    ringing = [
        np.abs(pnp.restore(before, kernel=kernel, highlights=how, max_sweeps=150).image - 0.3)[
            outside
        ].mean()
        for how in ("auto", "exact")
    ]
    assert ringing[0] < min(0.01, ringing[1] / 3)


@pytest.mark.parametrize("shape", [(32, 32), (32, 32, 3)])
def test_flat_grey_stays_flat(shape):
    assert np.abs(pnp.restore(np.full(shape, 0.5), kernel="box:5").image - 0.5).max() < 0.5 / 255


def test_a_bright_pixel_goes_back_to_its_place():
    scene = np.zeros((24, 24))
    scene[11, 13] = 0.9
    after = pnp.restore(blurred(scene, RAMP, 0), kernel=RAMP).image
    assert np.unravel_index(after.argmax(), after.shape) == (11, 13) and after.max() > 0.5


def test_a_kernel_gives_one_result_however_it_is_stored(restore, tmp_path):
    np.save("in.npy", blurred(CLEAN[:24, :24], RAMP))
    counts = np.round(RAMP * 136 * 15)
    np.save("clean.npy", RAMP)
    np.save("peak.npy", RAMP / RAMP.max())
    Image.fromarray(counts.astype(np.uint8)).convert("RGB").save("rgb.png")
    tifffile.imwrite("double.tif", counts)
    scipy.io.savemat("kernel.mat", {"psf": counts})
    (tmp_path / "sheet.csv").write_text(
        "\n".join(";".join(f"{v / 10}".replace(".", ",") for v in row) for row in counts)
    )
    results = []
    for kernel in ("clean.npy", "peak.npy", "rgb.png", "double.tif", "kernel.mat", "sheet.csv"):
        restore("in.npy", "out.npy", "--max-sweeps", 3, kernel=kernel)
        results.append(np.load("out.npy"))
    np.testing.assert_allclose(results, [results[0]] * 6, atol=1e-5)


@pytest.mark.parametrize("kernel", [np.zeros((3, 3)), np.full((3, 3), np.nan), np.ones((101, 101))])
def test_an_impossible_kernel_is_refused_by_name(cli, tmp_path, kernel):
    np.save("in.npy", CLEAN[:20, :20])
    np.save("psf.npy", kernel)
    status, _, errors = cli("restore", "in.npy", "-o", "out.npy", "--kernel", "psf.npy")
    assert status == 2 and "psf.npy" in errors and not (tmp_path / "out.npy").exists()


@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_an_odd_size_is_enlarged_exactly(boundary):
    result = pnp.restore(CLEAN[:41, :43], scale=3, boundary=boundary, max_sweeps=1)
    assert result.image.shape == (123, 129, 3)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1.5, 2, 3, 4])
def test_an_editors_reduction_is_undone_in_place(scale):
    side = 72 if scale < 4 else 128
    clean = SCENE[70 : 70 + side, 170 : 170 + side]
    small = Image.fromarray(quantised(clean)).resize((int(side / scale),) * 2, Image.BICUBIC)
    after = pnp.restore(np.array(small), scale=scale).image / 255
    shift, *_ = phase_cross_correlation(
        clean.mean(2), after.mean(2), upsample_factor=100, normalization=None
    )
    assert np.abs(shift).max() < 0.1
    assert (
        psnr(after, clean)
        > psnr(np.array(small.resize((side, side), Image.BICUBIC)) / 255, clean) + 0.3
    )


def test_a_clean_drawing_is_enlarged_by_a_fraction_without_ringing():
    clean = np.full((60, 60), 0.3)
    clean[10::16], clean[:, 7::20] = 0.8, 0.8
    after = pnp.restore(pnp.degrade(clean, scale=1.5), scale=1.5).image
    assert np.abs(after - clean)[np.ix_([1, 2, 3, 18, 34, 50], [16, 17, 37])].max() < 0.01


@pytest.mark.parametrize("noise", [0.01, 0.05])
@pytest.mark.parametrize("kernel", [None, np.ones((1, 1))])
def test_the_noise_is_estimated_and_printed(restore, noise, kernel):
    Image.fromarray(quantised(blurred(SCENE[60:188, 150:278], kernel, noise))).save("in.png")
    told = "gaussian:1.2" if kernel is None else None  # the second image is sharp
    errors = restore("in.png", "out.png", "--max-sweeps", 0, "--no-final-denoise", kernel=told)
    level = float(re.search(r"estimated at ([\d.]+)", errors)[1])
    assert level == pytest.approx(noise, rel=0.15, abs=0.0035 * (told is None))


@pytest.mark.parametrize("name", ["in.jpg", "in.npy"])
def test_a_jpeg_gets_no_blocks_and_a_noise_free_input_a_floor(restore, name):
    clean = SCENE[80:144, 180:244]
    np.save("in.npy", before := blurred(clean, noise=0))
    Image.fromarray(quantised(before)).save("in.jpg", quality=60)
    before = before if name == "in.npy" else np.array(Image.open(name)) / 255
    assert ("floor" if name == "in.npy" else "camera") in restore(name, "out.npy")
    after = np.load("out.npy")
    steps = np.abs(np.diff(after - clean, axis=1)).mean((0, 2))
    assert (
        psnr(after, clean) > psnr(before, clean) + 0.5 and steps[7::8].mean() < 1.3 * steps.mean()
    )


def test_sixteen_bit_colour_stays_sixteen_bit(restore, tmp_path):
    (tmp_path / "in.png").write_bytes(imagecodecs.png_encode(quantised(blurred(CLEAN), 65535)))
    restore("in.png", "out.png")
    after = imagecodecs.png_decode((tmp_path / "out.png").read_bytes())
    assert after.dtype == np.uint16 and len(np.unique(after)) > 1000
    assert psnr(after / 65535, CLEAN) > psnr(blurred(CLEAN), CLEAN) + 2


@pytest.mark.slow
def test_twelve_bits_in_sixteen_and_floats_are_restored_as_well(restore):
    clean, scores = CLEAN.mean(2), []
    for black, white in ((0, 65535), (0, 4095), (-5, 100_000)):
        before = (
            quantised(blurred(clean), white)
            if black == 0
            else (blurred(clean) * 100_005 - 5).astype(np.float32)
        )
        tifffile.imwrite("in.tif", before)
        restore("in.tif", "out.tif")
        after = tifffile.imread("out.tif")
        assert after.dtype == before.dtype and after.mean() == pytest.approx(
            before.mean(), rel=0.01
        )
        scores.append(psnr((after - black) / (white - black), clean))
    assert min(scores) > max(max(scores) - 0.3, psnr(blurred(clean), clean) + 2)


@pytest.mark.slow
@pytest.mark.parametrize("palette", [False, True])
def test_colours_are_restored_and_alpha_is_kept(restore, palette):
    image = Image.fromarray(quantised(blurred(CLEAN)))
    if palette:
        image.quantize(255).save("in.png", transparency=3)
    else:
        image.putalpha(Image.linear_gradient("L").resize(image.size))
        image.save("in.png")
    restore("in.png", "out.png")
    before, after = (np.array(Image.open(name).convert("RGBA")) for name in ("in.png", "out.png"))
    assert np.array_equal(after[..., 3], before[..., 3]) and before[..., 3].min() < 9
    assert psnr(after[..., :3] / 255, CLEAN) > psnr(before[..., :3] / 255, CLEAN) + 1


def test_a_turned_jpeg_is_restored_as_it_is_displayed(restore):
    kernel, missing = np.ones((1, 7)) / 7, np.zeros(CLEAN.shape[:2], bool)
    missing[10:12, 5:30] = True
    before = blurred(CLEAN, kernel) * ~missing[..., None]
    exif, profile = Image.Exif(), ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(quantised(before))).save(
        "in.jpg", quality=98, subsampling=0, exif=exif, icc_profile=profile
    )
    Image.fromarray(missing).save("mask.png")
    np.save("psf.npy", kernel)
    restore("in.jpg", "out.jpg", "--mask", "mask.png", kernel="psf.npy")
    after = ImageOps.exif_transpose(Image.open("out.jpg"))
    assert after.info["icc_profile"] == profile
    assert psnr(np.array(after) / 255, CLEAN) > psnr(blurred(CLEAN, kernel), CLEAN) + 2


@pytest.mark.parametrize(("weights", "clean"), [("colour", CLEAN.mean(2)), ("grey", CLEAN)])
def test_either_model_takes_either_kind_of_image(weights, clean):
    after = pnp.restore(blurred(clean), kernel="gaussian:1.2", weights=weights).image
    assert psnr(after, clean) > psnr(blurred(clean), clean) + 2


def test_a_stack_gives_as_many_restored_pages(restore):
    clean = np.stack([SCENE[100:124, 180 + 8 * page : 208 + 8 * page, 1] for page in range(10)])
    tifffile.imwrite("in.tif", before := np.stack([quantised(blurred(page)) for page in clean]))
    restore("in.tif", "out.tif", "--noise", 0.01, "--max-sweeps", 8)
    for ours, theirs, truth in zip(tifffile.imread("out.tif"), before, clean, strict=True):
        assert psnr(ours / 255, truth) > psnr(theirs / 255, truth)


def test_a_nan_pixel_is_missing(caplog):
    caplog.set_level("INFO", "pnp")
    before = blurred(CLEAN)
    before[20, 20, 1] = np.nan
    after = pnp.restore(before, kernel="gaussian:1.2").image
    assert psnr(after, CLEAN) > psnr(blurred(CLEAN), CLEAN) + 2
    assert "missing" in caplog.text and np.isnan(before[20, 20, 1])


@pytest.mark.parametrize(
    "options", [{}, {"kernel": "gaussian:1.6"}, {"kernel": "box:4", "boundary": "periodic"}]
)
@pytest.mark.parametrize("size", [(1, 1), (7, 9), (101, 127)])
def test_any_size_works(size, options):
    before = SCENE[100 : 100 + size[0], 200 : 200 + size[1]]
    after = pnp.restore(before, max_sweeps=2, **options).image
    assert after.shape == before.shape and abs(after.mean() - before.mean()) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "gs-pnp", "phila-v1", "phila-v4"])
def test_a_step_a_hundred_times_too_long_still_converges(solver):
    options = {"kernel": "gaussian:1.2", "noise": 0.03, "strength": 0.1}
    before = blurred(CLEAN[:24, :24], noise=0.03)
    result = pnp.restore(before, solver=solver, step=1000, **options)
    expected = pnp.restore(before, **options).history[-1]["objective"]
    assert result.stop_reason == "converged"
    assert result.history[-1]["objective"] == pytest.approx(expected, rel=2e-3)


@pytest.mark.slow
def test_a_photograph_fits_a_small_device_unasked(monkeypatch):
    monkeypatch.setattr("pnp.blocks.planning.spare_bytes", lambda device: 400 * 10**6)
    image = np.zeros((750, 1000, 3), np.uint8)
    report = pnp.restore(image, kernel="disk:2", max_sweeps=0, final_denoise=False).report
    assert report["blocks"] >= 4 and report["stop_reason"] == "max_sweeps"


@pytest.mark.slow
def test_the_number_of_tiles_does_not_show():
    before = blurred(SCENE[70:150, 170:250], noise=0.03)
    whole, *tiled = (
        pnp.restore(before, kernel="gaussian:1.2", blocks=n, max_sweeps=8).image for n in (1, 4, 9)
    )
    assert all(np.abs(image - whole).max() < 1 / 255 for image in tiled)


def test_a_flag_wins_over_a_preset(restore, tmp_path):
    np.save("in.npy", CLEAN[:16, :16])
    (tmp_path / "preset.yaml").write_text(
        "strength: 0.5\nsigma: 10/255\nmax-sweeps: 1\nno-final-denoise: yes\n"
    )
    restore(
        "in.npy", "out.npy", "--config", "preset.yaml", "--strength", 0.2, "--report", "report.json"
    )
    report = json.loads((tmp_path / "report.json").read_text())
    assert (report["strength"], report["sigma"], len(report["history"])) == (0.2, 10 / 255, 1)


def test_contrast_is_not_stretched(restore):
    Image.fromarray(before := quantised(blurred(0.4 + 0.2 * CLEAN, noise=0.002))).save("in.png")
    restore("in.png", "out.png")
    after = np.array(Image.open("out.png"))
    assert after.min() > 90 and after.max() < 165 and abs(after.mean() - before.mean()) < 0.5


def test_noise_is_estimated_between_scattered_holes():
    holes = np.random.default_rng(1).random((160, 160)) < 0.5
    before = blurred(SCENE[40:200, 150:310], np.ones((1, 1)), 0.02)
    result = pnp.restore(before, mask=holes, max_sweeps=0, final_denoise=False)
    assert result.report["noise"] == pytest.approx(0.02, rel=0.35)


def test_a_periodic_image_is_enlarged_without_a_seam():
    waves = np.tile(0.5 + 0.3 * np.sin(np.arange(48) * np.pi / 12)[:, None], (1, 24))
    flags = {"scale": 2, "boundary": "periodic"}
    assert np.abs(pnp.restore(pnp.degrade(waves, **flags), **flags).image - waves).max() < 4 / 255


def test_grain_is_better_removed_before_enlarging_than_on_the_way(monkeypatch):
    clean = skimage.data.coffee()[40:168, 240:368] / 255
    small = np.array(Image.fromarray(quantised(clean)).resize((64, 64))) / 255
    grain = camera_grain((3, 64, 64), np.random.default_rng(0)).transpose(1, 2, 0)
    small = quantised(small + 0.04 * grain)
    before = pnp.restore(small, scale=2).image / 255
    monkeypatch.setattr(GradientStep, "prepared", lambda self, problem, plan: problem)
    on_the_way = pnp.restore(small, scale=2).image / 255
    assert psnr(before, clean) > psnr(on_the_way, clean)


@pytest.mark.parametrize("shape", [(96, 1), (1, 96)])
def test_stripes_are_not_sharpened_as_detail(shape, monkeypatch):
    clean = SCENE[70:166, 176:272, 1]
    random = np.random.default_rng(3)
    stripes, noise = random.normal(0, 0.005, shape), random.normal(0, 0.005, clean.shape)
    seen = quantised(scipy.ndimage.gaussian_filter(clean, 1.8) + stripes + noise)
    ours = pnp.restore(seen, kernel="gaussian:1.8").image / 255
    monkeypatch.setattr(GradientStep, "prepared", lambda self, problem, plan: problem)
    as_white = pnp.restore(seen, kernel="gaussian:1.8").image / 255
    assert psnr(ours, clean) > psnr(as_white, clean) + 0.3
    assert psnr(ours, clean) > psnr(seen / 255, clean) + 2


@pytest.mark.slow
def test_a_long_run_on_the_papers_problem_leaves_strong_edges_soft():
    horse = Image.fromarray(quantised(0.1 + 0.8 * skimage.data.horse())).convert("RGB")
    clean = np.array(horse.resize((48, 48), Image.Resampling.BILINEAR)) / 255
    model = {"kernel": "gaussian:1.6", "noise": 0.03, "boundary": "periodic"}
    seen = pnp.degrade(clean, **model)
    usual = pnp.restore(seen, solver="gs-pnp", **model).image
    long = pnp.restore(seen, solver="phila-v1", tol=0, max_sweeps=300, **model).image
    assert psnr(long, clean) > psnr(usual, clean) - 0.15


def test_a_clean_fine_pattern_amid_noise_does_not_blow_up():
    clean = skimage.data.camera()[60:188, 160:288] / 255
    seen = clean + 0.03 * np.random.default_rng(0).standard_normal(clean.shape)
    seen[32:96, 32:96] = clean[32:96, 32:96] = 0.1 + 0.8 * (np.arange(64) % 2)
    assert psnr(pnp.restore(seen).image, clean) > psnr(seen, clean) + 2


def test_a_small_opaque_part_is_denoised(restore):
    clean, alpha = SCENE[40:200, 140:300], np.pad(np.full((32, 32), 1.0), 64)
    seen = clean + 0.05 * np.random.default_rng(0).standard_normal(clean.shape)
    Image.fromarray(quantised(np.dstack([seen, alpha]))).save("in.png")
    restore("in.png", "out.png", kernel=None)
    after, part = np.array(Image.open("out.png"))[..., :3] / 255, alpha > 0
    assert psnr(after[part], clean[part]) > psnr(seen[part], clean[part]) + 3


def test_clean_bars_in_floats_are_left_alone():
    bars = np.tile(np.random.default_rng(1).random(128), (128, 1))
    assert psnr(pnp.restore(bars).image + 1e-6, bars) > 45


@pytest.mark.parametrize("name", ["strength", "sigma"])
def test_a_reported_weight_gives_the_same_result_on_the_papers_problem(name):
    model = {"kernel": "gaussian:1.2", "noise": 0.01, "boundary": "periodic", "max_sweeps": 2}
    first = pnp.restore(blurred(CLEAN), **model)
    again = pnp.restore(blurred(CLEAN), **model, **{name: first.report[name]})
    np.testing.assert_allclose(again.image, first.image, atol=1e-3)


@pytest.mark.parametrize(("kernel", "scale"), [("auto", 2), ("gaussian:0.5", 2.5)])
def test_pure_white_is_no_glare_when_enlarging(kernel, scale):
    horse = Image.fromarray(quantised(1.0 * skimage.data.horse()))
    small = np.array(horse.resize((48, 48)))
    large = pnp.restore(small, kernel=kernel, scale=scale).image
    assert psnr(np.array(Image.fromarray(large).resize((48, 48))) / 255, small / 255) > 29


def test_a_narrow_kernel_goes_with_a_fractional_scale():
    model = {"kernel": "gaussian:0.6", "scale": 2.5, "noise": 0.002}
    clean = SCENE[60:140, 170:250, 1]
    small = pnp.degrade(clean, **model)
    plain = np.array(Image.fromarray(small.astype("f4")).resize((80, 80)))
    assert psnr(pnp.restore(small, **model).image, clean) > psnr(plain, clean)


def test_an_exact_kernel_is_kept_on_a_drawing_on_pure_white():
    random, kernel = np.random.default_rng(0), shake_kernel(9, seed=2)
    pen = ImageDraw.Draw(page := Image.new("L", (96, 96), 255))
    for ends in random.integers(96, size=(14, 4)).tolist():
        pen.line(ends, 0)
    clean = np.array(page) / 255
    seen = quantised(blurred(clean, kernel, 0))
    result = pnp.restore(seen, kernel=kernel, effort="quick")
    assert result.report["kernel_size"] == 1
    assert psnr(result.image / 255, clean) > psnr(seen / 255, clean) + 6
