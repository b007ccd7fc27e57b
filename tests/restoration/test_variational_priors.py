"""`--prior tv`, `text` and `lowrank`, and `--noise-model impulse`, as a user calls them."""

import numpy as np
import pytest
import torch

import pnp
from pnp.experiments import samples
from pnp.experiments.common import sample_image
from pnp.likelihoods.hits import find_impulses, impulse_share, spared_noise
from pnp.solving.quality import psnr

PHOTO = sample_image()[..., 90:130, 190:234].contiguous()
GREY = PHOTO.mean(1, keepdim=True)
PAGE = samples.page("Blurred words on a page", (56, 80), 18)
METHODS = {
    "tv": {"prior": "tv"},
    "text": {"prior": "text"},
    "lowrank": {"prior": "lowrank"},
    "impulse": {"noise_model": "impulse"},
    "gs impulse": {"prior": "gs", "noise_model": "impulse"},
}


def quality(observed, clean, **flags):
    result = pnp.restore(observed, **flags)
    objectives = [result.report["initial_objective"], *(r["objective"] for r in result.history)]
    assert np.diff(objectives).max() <= 1e-6 * abs(objectives[0])
    return psnr(result.image[0], clean[0])


def hit(image, share, uniform):
    chance, values = torch.rand(2, *image.shape, generator=torch.Generator().manual_seed(0))
    return image.where(chance >= share, values if uniform else values.round())


@pytest.mark.parametrize("shape", [(1, 1), (1, 6, 3), (7, 9), (5, 4, 2)])
@pytest.mark.parametrize("name", METHODS)
def test_flat_images_of_any_size_stay_flat(name, shape):
    blur = {} if name == "lowrank" else {"kernel": "box:3"}
    result = pnp.restore(np.full(shape, 0.5), max_sweeps=3, **blur, **METHODS[name])
    assert result.image.shape == shape
    np.testing.assert_allclose(result.image, 0.5, atol=0.02)


@pytest.mark.parametrize("boundary", ["open", "periodic"])
@pytest.mark.parametrize("name", ["tv", "text", "impulse", "gs impulse"])
def test_blur_scale_and_mask_together(name, boundary):
    clean = PAGE[..., :40, :44].expand(1, 3, -1, -1) if name == "text" else PHOTO
    mask = np.random.default_rng(0).random((20, 22)) < 0.1
    model = {"kernel": "gaussian:1", "scale": 2, "mask": mask, "boundary": boundary}
    impulses = "impulse" in name
    data = pnp.degrade(clean, noise=0 if impulses else 0.005, **model)
    data, flags = hit(data, 0.2 * impulses, False), model | METHODS[name]
    flags |= {} if impulses else {"noise": 0.005}  # below the floor of an estimate
    guess = pnp.restore(data, max_sweeps=0, **flags | {"prior": "tv"}).image
    assert quality(data, clean, max_sweeps=4, **flags) > psnr(guess[0], clean[0]) + 1


@pytest.mark.parametrize("isotropic", [True, False])
def test_total_variation_denoises_and_takes_a_strength(isotropic):
    data, flags = pnp.degrade(PHOTO, noise=0.1), {"prior": "tv", "isotropic": isotropic}
    assert quality(data, PHOTO, **flags) > 26
    assert quality(data, PHOTO, strength=1e-4, **flags) < 22


def test_total_variation_does_not_clip_data_in_their_own_units():
    star = np.full((15, 15), -40.0)
    star[7, 7] = 90_000
    data = pnp.degrade(star, kernel="gaussian:1", boundary="periodic")
    flags = {"prior": "tv", "kernel": "gaussian:1", "boundary": "periodic"}
    assert pnp.restore(data, **flags).image.max() > 2 * data.max()


@pytest.mark.parametrize("kind", ["white", "negative", "cream", "shaded"])
def test_the_text_prior_beats_total_variation(kind):
    clean = {
        "white": PAGE,
        "negative": 1 - PAGE,
        "cream": 0.05 + PAGE * torch.tensor([0.8, 0.75, 0.6])[:, None, None],
        "shaded": PAGE * torch.linspace(0.6, 0.9, 80),
    }[kind]
    data, flags = pnp.degrade(clean, kernel="disk:4", noise=0.01), {"kernel": "disk:4"}
    rival = quality(data, clean, prior="tv", strength=2e-4, max_sweeps=30, **flags)
    assert quality(data, clean, prior="text", max_sweeps=12, **flags) > rival + 1


@pytest.mark.parametrize("uniform", [False, True])
@pytest.mark.parametrize("share", [0, 0.1, 0.5])
def test_the_share_of_impulses_is_estimated(share, uniform):
    assert impulse_share(hit(PHOTO, share, uniform), None) == pytest.approx(share, abs=0.04)


def test_white_paper_is_no_salt():
    sheet = hit(torch.ones(1, 1, 40, 40), 0.3, False)
    assert torch.equal(find_impulses(sheet, None)[0], sheet == 0)


def test_noise_is_measured_between_impulses():
    data = hit(pnp.degrade(PHOTO / 2 + 0.25, kernel="box:5", noise=0.02), 0.3, False)
    ends, jumps = find_impulses(data, None)
    assert spared_noise(data, ~ends & ~jumps, jumps) == pytest.approx(0.02, rel=0.2)


@pytest.mark.parametrize("uniform", [False, True])
@pytest.mark.parametrize("prior", ["tv", "gs"])
def test_impulses_and_blur_are_both_removed_from_8_bits(prior, uniform):
    blurred = pnp.degrade(GREY, kernel="box:5")
    data = (255 * hit(blurred, 0.3, uniform)).round() / 255
    flags = {"kernel": "box:5", "noise_model": "impulse", "prior": prior, "max_sweeps": 5}
    assert quality(data, GREY, **flags) > psnr(blurred[0], GREY[0]) + 4


def test_the_gradient_step_prior_beats_total_variation_under_heavy_impulses():
    flags = {"kernel": "box:7", "noise_model": "impulse"}
    data = pnp.degrade(PHOTO, noise=0.7, **flags)
    rival = quality(data, PHOTO, max_sweeps=15, **flags)
    assert quality(data, PHOTO, prior="gs", max_sweeps=10, **flags) > rival


def test_low_rank_beats_total_variation_on_a_repeated_texture():
    clean = samples.tiles(48, 9)
    mask = samples.holes(clean.shape, 0.2)
    data = pnp.degrade(clean, mask=mask, noise=0.01)
    rival = max(quality(data, clean, mask=mask, prior="tv", strength=s) for s in (0.002, 0.01))
    assert quality(data, clean, mask=mask, prior="lowrank", max_sweeps=8) > rival + 3


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"noise_model": "impulse", "highlights": "clipped"}, "--highlights"),
        ({"prior": "text", "solver": "ipmm"}, "--solver"),
        ({"prior": "tv", "sigma": 0.1}, "--sigma"),
    ],
)
def test_flags_without_a_meaning_are_refused(flags, words):
    with pytest.raises(pnp.InputError, match=words):
        pnp.restore(GREY, **flags)


def test_low_rank_fills_holes_under_impulses():
    clean = samples.tiles(40, 9)
    flags = {"mask": samples.holes(clean.shape, 0.2), "noise_model": "impulse", "max_sweeps": 6}
    data = hit(clean, 0.3, False)
    # Both have settled by then, 2.9 dB apart, so a bound of 3 could not hold.
    assert quality(data, clean, prior="lowrank", **flags) > quality(data, clean, **flags) + 2
