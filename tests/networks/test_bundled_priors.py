"""What the default priors promise on any image."""

import numpy as np
import pytest
import torch

import pnp
from pnp.networks.architecture import Architecture
from pnp.training.start import random_network

NAMES = {"colour": 3, "grey": 1}


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


def rms(x):
    return x.square().mean().sqrt().item()


@pytest.fixture(scope="module", params=list(NAMES))
def bundled(request):
    return pnp.load_denoiser(request.param), NAMES[request.param]


@pytest.mark.parametrize("activation", ["elu", "softplus", "silu"])
def test_constants_are_fixed_points_of_any_equivariant_network(activation):
    shape = Architecture(3, (32, 32), (1, 1), activation, normalised=True, equivariant=True)
    flat = torch.tensor([0.2, -7.0, 3e4]).view(1, 3, 1, 1).expand(1, 3, 9, 14)
    assert rms(pnp.Denoiser(random_network(shape, 0))(flat, 0.05) - flat) < 1e-7


@pytest.mark.parametrize(("a", "b"), [(1e-4, 0), (0.3, 2), (5e4, -1e3)])
def test_units_do_not_matter(bundled, photo, a, b):
    denoiser, channels = bundled
    x = photo(19, 22, channels) + 0.05 * noise(1, channels, 19, 22)
    assert rms((denoiser(a * x + b, a * 0.05) - b) / a - denoiser(x, 0.05)) < 3e-6
    assert torch.equal(denoiser(0 * x + b, a * 0.05), 0 * x + b)


@pytest.mark.parametrize("pattern", ["speckle", "lines"])
def test_fine_detail_far_above_the_noise_hardly_moves(bundled, pattern):
    denoiser, channels = bundled
    x = (noise(1, channels, 32, 32) > 0).float()
    if pattern == "lines":
        x = torch.ones_like(x)
        x[..., ::2, :16] = x[..., 17::5] = 0
    assert rms(denoiser(x, 0.004) - x) < 2 * 0.004


@pytest.mark.parametrize("sigma", [0.02, 0.1])
def test_less_noise_gives_no_worse_a_result(bundled, photo, sigma):
    denoiser, channels = bundled
    clean = photo(40, channels=channels)
    shares = torch.tensor([0, 0.25, 0.5, 0.75, 1]).view(-1, 1, 1, 1)
    results = denoiser(clean + shares * sigma * noise(*clean.shape), sigma)
    errors = [rms(result - clean) for result in results]
    assert np.diff(errors).min() > -0.02 * errors[0]


def test_flat_noise_is_deblurred_to_no_maze():
    flags = {"kernel": "gaussian:1.6", "noise": 0.03, "boundary": "periodic"}
    data = pnp.degrade(np.full((40, 40, 3), 0.5), **flags)
    result = pnp.restore(data, max_sweeps=30, **flags).image
    assert result.std() < 0.1 * data.std()


def test_the_denoising_quality_is_kept(bundled, photo):
    denoiser, channels = bundled
    clean = photo(96, channels=channels)
    restored = denoiser(clean + 0.1 * noise(*clean.shape), 0.1)
    assert -20 * np.log10(rms(restored - clean)) > {3: 31.1, 1: 29.4}[channels]
