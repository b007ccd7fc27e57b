"""Light trails show the kernel, and other marks that repeat do not."""

import numpy as np
import pytest
import skimage.data
import torch
from scipy import ndimage, signal

from pnp.estimation.blur import estimate_blur, taps
from pnp.estimation.blur.trails import common_trail
from pnp.experiments.cases import shake_kernel

SCENE = (skimage.data.camera()[40:280, 130:370] / 255) ** 2.2


def lamps(random):
    points = np.zeros_like(SCENE)
    points[tuple(random.integers(20, 220, (2, 14)))] = 10 ** random.uniform(1, 3, 14)
    return ndimage.gaussian_filter(points, 0.6)


def found_in(light, random):
    encoded = light.clip(0, 1) ** (1 / 2.2) + random.normal(0, 0.01, light.shape)
    return estimate_blur(torch.tensor(encoded.clip(0, 1)).float()[None, None], 0.01)


@pytest.mark.parametrize("seed", range(3))
def test_the_kernel_of_a_night_scene_is_read_from_its_trails(seed):
    random, kernel = np.random.default_rng(seed), shake_kernel(17, seed=seed)
    found = found_in(signal.fftconvolve(0.08 * SCENE + lamps(random), kernel, "valid"), random)
    assert found.doubt is None and taps.likeness(found.kernel, torch.tensor(kernel).float()) > 0.9


@pytest.mark.parametrize("mark", [np.ones((1, 1)), np.eye(15) / 15, shake_kernel(17, seed=1)])
def test_sharp_lamps_and_marks_that_repeat_on_a_sharp_scene_are_no_blur(mark):
    random = np.random.default_rng(5)
    drawn = signal.fftconvolve(lamps(random), mark, "same")
    assert found_in(0.3 * SCENE + drawn, random).name == "none"


def test_light_print_on_a_dark_page_is_no_trail():
    page = torch.tensor(1 - skimage.data.page()[:, :256] / 255).float()
    assert estimate_blur(page[None, None], 0.003).name == "none"


def test_the_corners_of_broad_lights_do_not_outvote_trails():
    random, kernel = np.random.default_rng(0), shake_kernel(17, seed=0)
    signs = np.zeros((240, 240))
    for top, left in random.integers(10, 210, (8, 2)):
        signs[top : top + 12, left : left + 22] = 3
    light = signal.fftconvolve(0.05 * SCENE + signs + lamps(random), kernel, "valid")
    image = torch.tensor(light.clip(0, 1) ** (1 / 2.2)).float()[None, None]
    trail = common_trail(image, [np.s_[:, :]], 71)
    assert trail.share > 0.75 and taps.likeness(trail.kernel, torch.tensor(kernel).float()) > 0.9


def test_copies_of_one_sign_on_a_dark_screen_are_no_trails():
    places = np.zeros((200, 200))
    places[20:190:32, 20:190:24] = 0.8
    ring = abs(np.hypot(*np.mgrid[-8:9, -8:9] * [[[1]], [[1.6]]]) - 6.5) < 1
    screen = torch.tensor(0.1 + signal.fftconvolve(places, ring, "same")).float()[None, None]
    assert common_trail(screen, [np.s_[:, :]], 61) is None
