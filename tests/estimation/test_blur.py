import io

import numpy as np
import pytest
import skimage.data
import skimage.draw
import torch
from PIL import Image
from scipy import ndimage, signal

from pnp.estimation.blind import grey_denoiser
from pnp.estimation.blur import Estimate, estimate, estimate_blur, estimate_grid, taps
from pnp.estimation.blur.evidence import Spectrum
from pnp.estimation.blur.plane import Plane
from pnp.estimation.blur.poses import _Projection
from pnp.estimation.blur.refine import refined
from pnp.estimation.mismatch import Mismatch, find_mismatch
from pnp.optics import load_kernel

SCENE = skimage.data.astronaut().mean(2) / 255
NOISE = 0.004


def hook():
    """A shake that differs from its mirror image."""
    kernel = np.zeros((11, 11))
    kernel[2, 1:10] = kernel[2:10, 9] = 1
    kernel = signal.convolve2d(kernel, np.outer([1, 6, 1], [1, 6, 1]))
    return kernel / kernel.sum()


def discs(side=121):
    random, scene = np.random.default_rng(0), np.full((side, side), 0.5)
    for *centre, radius, grey in random.uniform((0, 0, 4, 0.1), (side, side, 14, 0.9), (120, 4)):
        scene[skimage.draw.disk(centre, radius, shape=scene.shape)] = grey
    return scene


def observed(kernel, side=128, scene=SCENE, top=60, left=160):
    blurred = signal.fftconvolve(scene, kernel, "same")[top : top + side, left : left + side]
    blurred += np.random.default_rng(0).normal(0, NOISE, blurred.shape)
    return torch.from_numpy(blurred.clip(0, 1)).float()[None, None]


def likeness(found, kernel):
    return signal.correlate(found, kernel).max() / np.linalg.norm(found) / np.linalg.norm(kernel)


def test_a_shake_is_found_past_holes_and_clipped_lights():
    scene = SCENE.copy()
    scene[120:123, 270:273] = 30
    image, missing = observed(hook(), scene=scene), torch.zeros(128, 128, dtype=torch.bool)
    missing[100:103] = True
    found = estimate_blur(image.masked_fill(missing, torch.nan), NOISE, missing)
    assert (found.name, found.doubt) == ("free", None)
    assert likeness(found.kernel, hook()) > 0.85 > likeness(found.kernel, hook()[::-1, ::-1])
    assert found.kernel.min() >= 0 and found.kernel.sum() == pytest.approx(1)
    assert max(map(abs, taps.centre_of_mass(found.kernel))) <= 0.51


def test_missed_focus_is_found_in_a_jpeg():
    pixels = observed(load_kernel("disk:3.5"), 160)[0, 0].mul(255).round().byte().numpy()
    Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", quality=85)
    image = torch.from_numpy(np.array(Image.open(file)))[None, None] / 255
    shape, _, radius = estimate_blur(image, NOISE).name.partition(":")
    assert shape == "disk" and float(radius) == pytest.approx(3.5, abs=0.15)


def test_a_sharp_picture_has_no_blur():
    found = estimate_blur(observed(np.ones((1, 1)), 96, top=330, left=100), NOISE)
    assert (found.name, found.doubt, found.kernel.tolist()) == ("none", None, [[1]])


@pytest.mark.parametrize("name", ["lattice", "stripes", "wallpaper"])
def test_a_sharp_scene_that_repeats_is_no_evidence_of_a_blur(name):
    down, across = np.mgrid[:128, :128]
    scene = {
        "lattice": 0.4 * ((across % 19 < 3) | (down % 12 < 3)),
        "stripes": 0.5 * ((across + 0.2 * down) % 17 < 5),
        "wallpaper": 0.6 * np.tile(SCENE[90:106, 200:232], (8, 4)),
    }[name]
    scene = ndimage.gaussian_filter(scene, 0.5) + 0.2 * SCENE[300:428, 100:228]
    assert estimate_blur(observed(np.ones((1, 1)), 128, scene, 0, 0), NOISE).name == "none"


def test_a_kernel_gains_evidence_only_where_it_blurred():
    shaken, sharp = (
        Spectrum(Plane.of(observed(kernel), NOISE), 13, white=True)
        for kernel in (hook(), np.ones((1, 1)))
    )
    true, turned, point = torch.tensor(hook()), torch.tensor(hook()).flip(0), torch.ones(1, 1)
    assert shaken.evidence(true) > max(shaken.evidence(turned), shaken.evidence(point)) + 10
    assert sharp.evidence(point) > sharp.evidence(true)


def test_an_exact_kernel_is_not_doubted_in_any_array_even_on_a_sharpened_scene():
    line = np.exp(-((np.arange(25) - 12) ** 2) / (2 * 1.6**2))
    array = np.outer(line, line) / line.sum() ** 2
    scene = 2 * SCENE - ndimage.gaussian_filter(SCENE, 0.7)
    image = observed(array, 256, 0.1 + 0.8 * scene, 20, 100)[0]
    for kernel in (array, load_kernel("gaussian:1.6")):
        assert find_mismatch(image, None, kernel, NOISE, True)._replace(noise=0) == Mismatch()
    assert find_mismatch(image, None, load_kernel("gaussian:2.2"), NOISE, True).size < 0.85


def test_the_evidence_ignores_pixels_that_are_not_valid():
    plane, valid = Plane.of(observed(hook()), NOISE), torch.ones(128, 128, dtype=torch.bool)
    valid[40:50, 20:100] = False
    clean, spoiled = (
        Spectrum(Plane(values, valid, NOISE), 13, True).evidence(torch.tensor(hook()))
        for values in (plane.values, plane.values.where(valid, 9))
    )
    assert clean == spoiled


def test_an_enlarged_picture_is_sharpened_by_a_bounded_amount():
    small = Image.fromarray(SCENE[40:232, 130:322].astype("f4")).resize((64, 64), Image.LANCZOS)
    soft = torch.from_numpy(np.array(small.resize((192, 192), Image.BICUBIC)))
    found = estimate_blur(soft.mul(255).round()[None, None] / 255, 0.001)
    assert found.name not in ("none", "free") and found.relative_error > 0
    assert 0.3 < torch.fft.fft2(found.kernel, (64, 64)).abs().min() < 0.6


def test_a_soft_lens_under_a_sensors_noise_is_found_in_full():
    image = observed(load_kernel("gaussian:1.5"), 192, top=30, left=130)
    image += 0.01 * torch.randn(image.shape, generator=torch.Generator().manual_seed(0))
    found = estimate_blur(image, 0.011)
    assert found.name.startswith("gaussian")
    assert likeness(found.kernel, load_kernel("gaussian:1.5")) > 0.9


@pytest.mark.parametrize("image", [torch.zeros(1, 3, 64, 64), torch.eye(9)[None, None]])
def test_a_picture_that_shows_nothing_is_doubtful(image):
    found = estimate_blur(image, NOISE)
    assert found.name == "none" and found.doubt


def test_a_lens_that_wins_against_a_long_streak_is_doubted(monkeypatch):
    streak = torch.from_numpy(ndimage.gaussian_filter(np.pad(np.eye(25), 5), 1.5)).float()
    monkeypatch.setattr("pnp.estimation.blur.estimate.free_kernel", lambda *_: streak / 25)
    found = estimate_blur(observed(load_kernel("gaussian:2"), 192), NOISE)
    assert found.name.startswith("gaussian") and "borne out" in found.doubt


def test_a_blur_beyond_the_size_is_doubtful():
    found = estimate_blur(observed(hook(), 96), NOISE, size=5)
    assert max(found.kernel.shape) <= 5 and "larger than 5" in found.doubt


def test_a_gentle_kernel_has_a_tame_inverse():
    kernel = torch.from_numpy(load_kernel("motion:15,20"))
    gentle = Estimate(kernel, "free").gentle()
    least, tame = (torch.fft.fft2(k, (64, 64)).abs().min() for k in (kernel, gentle))
    assert gentle.sum() == pytest.approx(1) and least < 0.01 and tame > 0.1


def test_each_cell_has_its_kernel_and_a_blank_one_takes_its_neighbours():
    kernels = [load_kernel(f"motion:7,{angle}") for angle in (30, 120)]
    parts = [observed(kernel, 100, discs(), 10, 10) for kernel in kernels]
    image = torch.cat([*parts, torch.full_like(parts[0], 0.5)], 3)
    places = torch.arange(300).expand(100, 300)
    missing = (places > 180) | ((places - 100).abs() < 16)
    found = estimate_grid(image, NOISE, missing, (1, 3)).kernel[0]
    assert min(likeness(*pair) for pair in zip(found, kernels, strict=False)) > 0.85
    assert torch.equal(found[2], found[1])


def test_poses_give_each_place_its_shifted_kernels_and_the_adjoint_holds():
    random = torch.Generator().manual_seed(0)
    poses = torch.rand(3, 5, 7, generator=random)
    projection = _Projection(poses.shape, torch.tensor([[0.0, 0.0], [-0.6, 0.8]]))
    still, corner = projection.kernels(poses)
    padded = np.pad(poses.numpy(), ((0, 0), (1, 1), (1, 1)))
    moved = [ndimage.shift(padded[a + 1], (-0.8 * a, -0.6 * a), order=1) for a in (-1, 0, 1)]
    assert np.allclose(still, padded.sum(0), atol=1e-5)
    assert np.allclose(corner[1:-1, 1:-1], sum(moved)[1:-1, 1:-1], atol=1e-5)
    other = torch.rand(2, *projection.shape, generator=random)
    pulled = projection.adjoint(taps.spectrum(other, projection.grid))
    assert torch.isclose((pulled * poses).sum(), (projection.kernels(poses) * other).sum(), 1e-4)


@pytest.mark.slow
def test_a_turn_about_a_corner_gives_even_a_blank_cell_its_kernel():
    scene = np.kron(np.random.default_rng(1).uniform(0.1, 0.9, (15, 15)), np.ones((13, 13)))
    scene = ndimage.rotate(scene, 20, reshape=False, order=1, mode="reflect")
    scene[:80, 115:] = 0.5
    down, across = np.mgrid[:195, :195]
    turns = np.linspace(-0.025, 0.025, 15)
    views = [(down + turn * across, across - turn * down) for turn in turns]
    image = np.mean([ndimage.map_coordinates(scene, v, order=1, mode="reflect") for v in views], 0)
    found = estimate_grid(torch.from_numpy(image).float()[None, None], NOISE, None, (3, 3)).kernel
    upright, level = (load_kernel(f"motion:8,{angle}") for angle in (79, 11))
    assert likeness(found[0, 2], upright) > 0.7 > likeness(found[0, 2], level)
    assert likeness(found[2, 0], level) > 0.7 > likeness(found[2, 0], upright)


def test_a_turning_camera_is_doubted_if_its_blur_fills_the_allowed_size(monkeypatch):
    image, shake = observed(hook()), torch.from_numpy(hook()).float().expand(2, -1, -1)
    monkeypatch.setattr("pnp.estimation.blur.estimate._turning", lambda *_: shake)
    tight, ample = (estimate_grid(image, NOISE, None, (1, 2), size=size) for size in (9, 21))
    assert "larger than 9 pixels" in tight.doubt and ample.doubt is None


def test_refining_under_the_denoiser_brings_a_kernel_closer():
    plane, rough = Plane.of(observed(hook()), NOISE), ndimage.gaussian_filter(hook(), 1.0)
    start, denoise = torch.from_numpy(rough).float(), grey_denoiser(torch.device("cpu"))
    better = refined([plane], plane.contrast, start / start.sum(), 31, denoise)
    assert likeness(better, hook()) > likeness(rough, hook()) + 0.03
    assert better.min() >= 0 and better.sum() == pytest.approx(1)


def test_a_large_picture_is_read_where_edges_cross():
    values = torch.zeros(1400, 1400)
    values[:700] = (torch.arange(1400) // 8 % 2).float() * 0.9  # stronger, but of one direction
    values[900:1220, 600:920] = torch.from_numpy(SCENE[:320, :320])
    windows = Plane.of(values[None, None], 0).windows(31)
    assert sum(values[window].numel() for window in windows) <= 700_000
    assert any(
        abs(rows.start - 900) < 80 and abs(across.start - 600) < 80 for rows, across in windows
    )


def test_a_free_kernel_that_is_a_soft_spot_is_sharpened_by_a_bounded_amount(monkeypatch):
    oval = np.outer(*(signal.windows.gaussian(13, width) for width in (2.2, 1.6)))
    oval = torch.tensor(oval / oval.sum()).float()
    monkeypatch.setattr(estimate, "free_kernel", lambda *_: oval)
    monkeypatch.setattr(estimate, "_price", lambda _: -1e3)
    image = signal.fftconvolve(SCENE, oval, "same")[60:188, 160:288]
    image = torch.tensor(np.round(255 * image) / 255).float()[None, None]
    found = estimate_blur(image, 0.001, denoise=grey_denoiser(image.device))
    assert found.name == "free" and np.abs(np.fft.fft2(found.kernel, (64, 64))).min() > 0.3


def test_a_kernel_in_pieces_needs_more_evidence_than_a_path():
    path = torch.zeros(21, 21)
    path[0, 10] = path[20, 10] = 0.5
    echo, path = path.clone(), (path + 1e-4 * (torch.arange(21) == 10)) / 1.0021
    assert taps.detached(echo) == 0.5 and taps.detached(path) < 1e-6
    assert estimate._price(echo) > estimate._price(path) + 15
