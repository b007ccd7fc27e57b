"""Each estimator alone, on images whose truth is known."""

import io

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image, ImageFilter
from scipy import ndimage

import pnp
from pnp.estimation.degradation import estimate
from pnp.estimation.gamma import light_advantage
from pnp.estimation.halos import sharpening, unsharpened
from pnp.estimation.mismatch import find_mismatch, resized_kernel
from pnp.estimation.validity import find_defects
from pnp.experiments import samples
from pnp.experiments.cases import shake_kernel
from pnp.likelihoods.sensor import camera_grain
from pnp.model.observation import Observation
from pnp.model.optics import Optics
from pnp.model.stated import Stated
from pnp.optics import Kernel, load_kernel
from pnp.terms.curves import Srgb

COLOUR = skimage.data.coffee()[20:212, 150:342].transpose(2, 0, 1) / 255
GREY = skimage.data.camera()[None, 60:252, 140:332] / 255
SHAKE = shake_kernel(13, seed=4)


def tensor(image):
    return torch.tensor(image, dtype=torch.float32)


def white(level, shape=GREY.shape):
    return np.random.default_rng(0).normal(0, level, shape)


def blurred(kernel, noise=0.005, image=GREY):
    return tensor(ndimage.convolve(image, kernel[None]) + white(noise))


def estimated(image, kernel=None, **stated):
    optics = Optics(None if kernel is None else Kernel(kernel[None, None]))
    return estimate(Observation(torch.as_tensor(image).float()[None]), optics, Stated(**stated))[0]


def test_photon_noise_gives_its_gain_and_black_level():
    facts = estimated(np.random.default_rng(0).poisson(40 * GREY) / 40 + 0.2).facts
    assert facts["noise_model"] == "poisson"
    assert facts["noise_parameters"]["gain"] == pytest.approx(1 / 40, rel=0.1)
    assert facts["noise_parameters"]["offset"] == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize("clean", [GREY, COLOUR])
@pytest.mark.parametrize("level", [0.02, 0.1, 0.2])
def test_white_noise_is_white_even_if_it_is_clipped(clean, level):
    noisy = (clean + white(level, clean.shape)).clip(0, 1)
    assert estimated(noisy).facts["noise_model"] == "gaussian"


@pytest.mark.parametrize(("clean", "spread"), [(GREY, 0.58), (COLOUR, 0.37)])
def test_a_cameras_grain_is_read_at_its_low_frequencies(clean, spread):
    facts = estimated(clean + 0.025 * camera_grain(clean.shape, np.random.default_rng(0))).facts
    assert facts["noise_model"] == "camera"
    assert facts["noise"] == pytest.approx(0.025 / spread, rel=0.25)


@pytest.mark.parametrize("name", ["grass", "gravel"])
def test_under_a_known_blur_grain_is_not_taken_for_texture(name):
    blurred = ndimage.gaussian_filter(getattr(skimage.data, name)()[100:228, 100:228] / 255, 1.2)
    noisy = blurred + 0.01 * camera_grain((1, 128, 128), np.random.default_rng(0))
    facts = estimated(noisy, load_kernel("gaussian:1.2")).facts
    assert facts["noise_model"] == "camera" and facts["noise"] == pytest.approx(
        0.01 / 0.58, rel=0.25
    )


def test_without_a_blur_no_pixel_is_dropped_for_standing_out():
    image = 0.2 + white(0.01, (1, 64, 64))
    image[0, [0, 14, 39], [3, 50, 26]] = [0.8, 0.9, 1]
    assert estimated(image).validity.missing is None


@pytest.mark.parametrize("kernel", [SHAKE, load_kernel("gaussian:1"), load_kernel("motion:7,20")])
def test_under_a_blur_hot_pixels_are_found_on_edges_too(kernel):
    hot = torch.zeros(GREY.shape[1:], dtype=torch.bool)
    hot[4::9, 4::9] = True
    found = estimated(blurred(kernel) + 0.35 * hot, kernel, noise=0.005).validity.missing
    assert not (found & ~hot).any() and found.sum() > 0.97 * hot.sum()


@pytest.mark.parametrize("width", [0.4, 0.6, 0.8, 1.2])
def test_a_point_of_the_scene_is_no_outlier_under_its_own_blur(width):
    sky, kernel = np.zeros((1, 64, 64)), load_kernel(f"gaussian:{width}")
    sky[0, 8::12, 8::12] = np.geomspace(0.3, 30, 25).reshape(5, 5) / kernel.max()
    image = ndimage.convolve(sky, kernel[None]) + white(0.005, sky.shape)
    assert estimated(image, kernel, noise=0.005).validity.missing is None


@pytest.mark.parametrize("kernel", ["disk:4", "disk:6", "gaussian:3"])
def test_blurred_print_is_no_outlier_under_its_own_blur(kernel):
    page = pnp.degrade(samples.page("Blurred words", (56, 80), 18), kernel=kernel, noise=0.005)
    assert estimated(page[0], load_kernel(kernel), noise=0.005).validity.missing is None


def test_a_mark_for_no_data_is_told_from_a_dark_part_of_the_scene():
    image = tensor(GREY)
    assert estimated(image, noise=0.01).validity.missing is None
    image[:, :30] = -9999
    assert torch.equal(estimated(image, noise=0.01).validity.missing, image[0] < -1)


def test_saturation_is_found_wherever_it_lies():
    counts = tensor(np.round(900 * GREY + white(5)))
    levels = [
        find_defects(Observation(x[None]), Optics(scale=2), Stated()).saturation
        for x in (counts, counts.clamp_max(700))
    ]
    assert levels == [None, 700]


@pytest.mark.parametrize("kernel", [SHAKE, load_kernel("gaussian:1.5"), load_kernel("disk:3")])
def test_a_right_kernel_is_left_alone(kernel):
    assert find_mismatch(blurred(kernel), None, kernel, 0.005, True)[:2] == (1, 0)


@pytest.mark.parametrize(
    ("true", "given"), [("gaussian:1.4", "gaussian:2"), ("disk:3.5", "disk:5")]
)
def test_a_kernel_that_is_too_wide_gives_its_right_size(true, given):
    true, given = load_kernel(true), load_kernel(given)
    size = find_mismatch(blurred(true), None, given, 0.005, True).size
    assert size == pytest.approx(0.7, abs=0.11)
    first, second = blurred(resized_kernel(given, 0.7), 0), blurred(true, 0)
    assert (first - second).std() < 0.15 * (blurred(given, 0) - second).std()


def test_an_estimate_is_never_taken_as_exact():
    for kernel in (SHAKE, load_kernel("disk:3")):
        found = find_mismatch(blurred(kernel), None, kernel, 0.005, True, relative_error=0.12)
        assert found.error > 0 and found.level > 0


def test_a_mirrored_kernel_has_a_large_error():
    found = find_mismatch(blurred(SHAKE), None, SHAKE[::-1], 0.005, True)
    assert found.sure and (found.error >= 0.16 or found.size < 0.6)


def test_a_blur_of_light_is_told_from_one_of_encoded_values():
    light = Srgb().encode(blurred(SHAKE, 0, Srgb().decode(tensor(GREY)).numpy())) + tensor(
        white(0.005)
    )
    of_light, plain = (
        light_advantage(x, None, SHAKE, 0.005, Srgb()) for x in (light, blurred(SHAKE))
    )
    assert of_light > 0.01 and plain < 0


def test_sharpening_is_seen_and_undone():
    small = Image.fromarray(skimage.data.camera()).resize((128, 128), Image.BICUBIC)
    small.filter(ImageFilter.UnsharpMask(1, 100, 0)).save(file := io.BytesIO(), "JPEG", quality=90)
    plain, sharp = (tensor(np.array(image)[None] / 255) for image in (small, Image.open(file)))
    assert sharpening(plain) <= 0.1 and sharpening(sharp) >= 0.5
    assert (unsharpened(sharp, 1) - plain).std() < 0.5 * (sharp - plain).std()
