import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image

from pnp.networks.cards import load_model
from pnp.operators.opponent import OPPONENT
from pnp.training.artefacts import grain
from pnp.training.batches import Batches
from pnp.training.data import Patches
from pnp.training.generated import KINDS
from pnp.training.recipe import Recipe


@pytest.fixture
def flat(tmp_path):
    Image.new("RGB", (64, 64), (128, 128, 128)).save(tmp_path / "flat.png")
    return Patches(tmp_path, 48)


@pytest.mark.parametrize("kind", KINDS)
def test_generated_patches_follow_from_the_seed(kind):
    first, again, other = (KINDS[kind](32, np.random.default_rng(seed)) for seed in (1, 1, 2))
    assert first.shape == (3, 32, 32) and np.array_equal(first, again)
    assert np.abs(first - other).max() > 0.02


def test_grain_is_nowhere_stronger_than_white_noise_and_as_strong_somewhere():
    noise = np.tensordot(OPPONENT, grain((3, 512, 512), np.random.default_rng(0)), 1)
    power = np.abs(np.fft.fft2(noise, norm="ortho")) ** 2
    assert power[:, :12, :12].mean((1, 2)).max() == pytest.approx(1, rel=0.25)
    assert power[:, 200:300].mean() < 0.5


def test_a_quiet_patch_has_less_noise_than_sigma_and_its_target_all_of_it(flat):
    batch = Batches(Recipe(patch=48, quieter=0.5), flat, 3, False, slice(None))[0]
    noisy, target = (t.std((1, 2, 3)) / batch.sigma.flatten() for t in (batch.noisy, batch.target))
    assert batch.quiet == 4 and noisy[:4].max() < 0.9 and target[4:].max() == 0
    np.testing.assert_allclose(torch.cat([target[:4], noisy[4:]]), 1, rtol=0.05)


def test_each_process_draws_only_its_share_of_the_same_batch(flat, monkeypatch):
    def sums(share):
        return Batches(Recipe(patch=48, generated=0), flat, 3, True, share)[5].noisy.sum((1, 2, 3))

    whole, real, drawn = sums(slice(None)), flat.draw, []
    monkeypatch.setattr(flat, "draw", lambda n, *rest: drawn.append(n) or real(n, *rest))
    halves = torch.cat([sums(slice(rank, None, 2)) for rank in (0, 1)])
    assert torch.equal(halves.sort().values, whole.sort().values) and sum(drawn) == 8


@pytest.mark.slow
def test_fine_tuning_fits_a_wrong_default_strength_again(cli, tmp_path):
    from pnp.networks.weights import save_network

    (tmp_path / "images").mkdir()
    Image.fromarray(skimage.data.camera()[60:260, 150:350]).save("images/a.png")
    model = load_model("grey")
    right, p, q = model.rules["deblur"]["strength"]
    wrong = model.rules | {"deblur": model.rules["deblur"] | {"strength": [right / 6, p, q]}}
    save_network(tmp_path / "weak.safetensors", model.network, defaults=wrong)
    flags = ("--init", "weak.safetensors", "--steps", 1, "--patch", 24, "--batch", 1)
    assert cli("train", "--data", "images", "-o", "own.safetensors", *flags)[0] == 0
    assert 0.4 < load_model("own.safetensors").rules["deblur"]["strength"][0] / right < 2.5
