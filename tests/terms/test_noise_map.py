"""The gradient-step prior with a σ that differs from place to place."""

import pytest
import torch

import pnp


@pytest.fixture(scope="module")
def denoiser():
    return pnp.load_denoiser(halo="exact").double().requires_grad_(False)


@pytest.fixture
def ramp():
    return torch.linspace(0.01, 0.2, 27, dtype=torch.float64).expand(1, 1, 22, 27)


def test_a_flat_map_is_the_number(denoiser, photo, ramp):
    x = photo(22, 27).double()
    flat, number = (denoiser.prior(s, 1.0).gradient(x) for s in (0 * ramp + 0.1, 0.1))
    torch.testing.assert_close(flat, number)


@pytest.mark.parametrize("tiles", [1, 4])
def test_the_gradient_under_a_map_is_autograds_and_ignores_brightness(denoiser, photo, ramp, tiles):
    x = photo(22, 27).double().requires_grad_()
    value = (x - denoiser.network(x, ramp)).square().sum() / 2
    ours = denoiser.prior(ramp, 1.0, tiles).gradient(x.detach() + 3)
    torch.testing.assert_close(ours, torch.autograd.grad(value, x)[0])
