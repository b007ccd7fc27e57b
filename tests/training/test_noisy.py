"""`pnp train --noisy`."""

from pathlib import Path

import numpy as np
import pytest
import skimage.data
from PIL import Image

from pnp.training.batches import Batches
from pnp.training.data import Patches
from pnp.training.noisy import for_the_noise
from pnp.training.recipe import Recipe

SMALL = "train --data . -o w.safetensors --widths 32 --blocks 1 --patch 16 --steps 1"


def save(folder, clean, noise):
    noisy = clean + noise * np.random.default_rng(0).standard_normal(clean.shape)
    Image.fromarray(noisy.astype(np.float32)).save(folder / "a.tif")


def test_the_input_has_noise_of_sigma_and_the_targets_is_independent_of_it(tmp_path):
    save(tmp_path, np.full((256, 256), 0.5), 0.05)
    data = Patches(tmp_path, 200)
    recipe = for_the_noise(Recipe(noisy=True, patch=200, generated=0), data, 1)
    assert recipe.noise == pytest.approx(0.05, rel=0.05)
    noisy, sigmas, targets, _ = Batches(recipe, data, 1, True, slice(None))[0]
    for x, sigma, target in zip(noisy, sigmas, targets, strict=True):
        assert x.std() == pytest.approx(sigma.item(), rel=0.03)
        assert abs(np.corrcoef(x.flatten(), target.flatten())[0, 1]) < 0.05
        assert target.mean() == pytest.approx(0.5, abs=0.003)


@pytest.mark.parametrize(
    ("noise", "flags", "status", "words"),
    [
        (0.05, "", 0, "add --noisy"),
        (0.05, "--noisy", 0, "have noise of 0.05"),
        (0.05, "--noisy --noise 0.3", 0, "dB at 85"),
        (0.05, "--noisy --channels 3", 2, "in colour"),
        (0.05, "--noise 0.05", 2, "add --noisy"),
        (0.05, "--noisy --quieter 0.1", 2, "need clean images"),
        (0, "--noisy", 2, "look clean"),
    ],
)
def test_the_command_says_what_it_finds(cli, noise, flags, status, words):
    save(Path(), np.linspace(0.3, 0.7, 128) * np.ones((128, 1)), noise)
    result = cli(*f"{SMALL} {flags}".split())
    assert result[0] == status and words in result[2].replace("0.049", "0.05")


def test_one_noise_in_counts_stays_one_noise_in_dim_and_bright_frames(cli):
    for name, light in enumerate([500, 500, 900, 500, 5000]):
        frame = np.random.default_rng(name).normal(light, 50, (64, 64))
        Image.fromarray(frame.astype("u2")).save(f"{name}.tif")
    assert "have noise of 0.003" in cli(*f"{SMALL} --noisy".split())[2]


@pytest.mark.parametrize("name", ["camera", "gravel", "brick"])
def test_clean_photographs_get_no_warning(tmp_path, caplog, name):
    save(tmp_path, getattr(skimage.data, name)() / 255, 0)
    for_the_noise(Recipe(), Patches(tmp_path, 16), 1)
    assert "--noisy" not in caplog.text
