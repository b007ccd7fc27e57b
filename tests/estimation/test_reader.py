"""The noise reader, its labels, and the chain that trains it."""

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image
from scipy import ndimage

import pnp
from pnp.estimation import noise
from pnp.model.noise import Evidence
from pnp.model.units import Units
from pnp.networks.cards import load_spectral_prior
from pnp.networks.reader import BANDS, describe
from pnp.training import reader, scenes
from pnp.training.chain import degrade

PHOTO = torch.tensor(skimage.data.rocket()[150:310, 220:400] / 255).permute(2, 0, 1)[None].float()


def read(image, missing=None):
    return noise.read_noise(Evidence(image, missing, Units()), 0.0, False)


def white(shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def test_the_labels_of_white_noise_are_its_level_and_a_flat_spectrum():
    level, spectrum = describe(0.1 * white((1, 3, 512, 512)), torch.tensor(-20.0))
    assert level.exp().mean().item() == pytest.approx(0.1, rel=0.01) and spectrum.abs().max() < 0.06


def test_the_labels_of_row_noise_follow_from_haars_filters():
    rows = white((1, 1, 4096, 1)).expand(-1, -1, -1, 16)
    bands = describe(rows, torch.tensor(-20.0))[1].view(4, 4).mul(2).exp() - 0.01
    torch.testing.assert_close(bands[:, 1], 2.0 ** torch.arange(1, 5), rtol=0.2, atol=0)
    assert bands[:, [0, 2]].abs().max() < 1e-4


def test_a_level_that_differs_from_side_to_side_is_followed():
    deviations = read(PHOTO + torch.linspace(0.015, 0.06, 180) * white(PHOTO.shape)).deviations[0]
    assert np.median(deviations[:, 1]) == pytest.approx(0.021, rel=0.25)
    assert np.median(deviations[:, 9]) == pytest.approx(0.053, rel=0.25)


def test_tiles_and_holes_hardly_change_the_reading(monkeypatch):
    noisy = PHOTO + 0.03 * white(PHOTO.shape)
    whole, holes = read(noisy), white((160, 180), 1) > 0.8
    assert read(noisy.masked_fill(holes, 99), holes).deviation == pytest.approx(
        whole.deviation, rel=0.12
    )
    monkeypatch.setattr(noise, "_TILE", 32)
    np.testing.assert_allclose(read(noisy).deviations, whole.deviations, rtol=0.03)


def test_the_spectral_prior_is_the_gradient_of_its_potential():
    prior = load_spectral_prior("grey", torch.device("cpu"), torch.float64)
    network, x = (
        prior.for_spectrum(0.5 * white((1, BANDS)).double())[0],
        PHOTO[:, :1, :16, :20].double(),
    )
    value = (x.requires_grad_() - network(x, 0.05)).square().sum() / 2
    ours = pnp.Denoiser(network).potential_grad(x.detach(), 0.05)
    torch.testing.assert_close(ours, torch.autograd.grad(value, x)[0])
    assert not torch.allclose(network(x, 0.05), prior.network(x, 0.05))


@pytest.mark.parametrize("seed", range(4))
def test_the_chain_keeps_shapes_and_tells_the_step_of_its_samples(seed):
    random, photographs = np.random.default_rng(seed), [Image.fromarray(skimage.data.coffee())]
    pairs = [
        degrade(scenes.draw_scene(48, photographs, random)[..., : 1 + 2 * (seed % 2)], random)
        for _ in range(30)
    ]
    for pair in pairs:
        assert pair.clean.shape == pair.noisy.shape == (48, 48, 1 + 2 * (seed % 2))
        counts = pair.noisy / (pair.step or np.inf)
        assert np.isfinite(pair.noisy).all() and np.abs(counts - counts.round()).max() < 0.02
    assert 0 < sum(np.array_equal(pair.clean, pair.noisy) for pair in pairs) < 15


def test_without_edits_the_chain_leaves_the_clean_picture():
    random, scene = np.random.default_rng(0), skimage.data.camera()[:24, 200:224, None] / 255
    for _ in range(60):
        pair = degrade(scene, random, edits=False)
        assert np.abs(pair.clean - scene).max() <= pair.step / 2 + 1e-6


@pytest.mark.slow
def test_training_writes_its_parts_and_the_bundled_reader_has_a_low_loss(tmp_path):
    Image.fromarray(skimage.data.coffee()).save(tmp_path / "coffee.png")
    torch.manual_seed(0)
    reader.train(tmp_path, tmp_path, 1e-3, ["reader", "grey"])
    assert {path.stem for path in tmp_path.glob("*.safetensors")} == {"reader", "grey-spectral"}
    batch = reader.Pool(reader.load_photographs(tmp_path), 1, np.random.default_rng(0)).draw(64, 24)
    fresh, trained = reader.Reader(), noise.load_reader(torch.device("cpu"))
    assert reader.step_loss(batch, trained, None) < 0.6 * reader.step_loss(batch, fresh, None)


def sprites():
    random = np.random.default_rng(1)
    return random.integers(256, size=(5, 3))[random.integers(5, size=(40, 56))]


def code():
    return 255 * np.kron(np.random.default_rng(2).random((29, 29)) < 0.5, np.ones((2, 2)))


def labels():
    return ndimage.label(ndimage.gaussian_filter(white((96, 96)).numpy(), 2) > 0.05)[0]


@pytest.mark.parametrize("draw", [sprites, code, labels])
def test_a_clean_graphic_comes_back_as_it_was(draw):
    picture = draw().astype(np.uint8)
    assert np.array_equal(pnp.restore(picture).image, picture)


def test_a_jpeg_that_was_saved_again_without_loss_is_deblocked(tmp_path):
    clean = skimage.data.chelsea()[40:170, 100:230]
    Image.fromarray(clean).save(tmp_path / "a.jpg", quality=15)
    before, clean = np.asarray(Image.open(tmp_path / "a.jpg"))[5:, 2:], 1.0 * clean[5:, 2:]
    assert np.mean((pnp.restore(before).image - clean) ** 2) < 0.85 * np.mean((before - clean) ** 2)
