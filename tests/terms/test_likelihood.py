import dataclasses

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
import torch

from pnp.operators import Blur, Box
from pnp.terms import L1, Bounds, likelihood
from pnp.terms.boxed import Boxed
from pnp.terms.curves import Srgb, Stabiliser
from pnp.terms.likelihood import Likelihood, divergence, squares_in
from pnp.terms.penalties import Fraction
from pnp.terms.robust_fit import RobustFit

CURVES = [Srgb(0.02, 0.9), Stabiliser.of(1e-4, 0.01, 2e-4), Stabiliser.of(0.01, -0.008, 3e-3)]


def random(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def terms():
    blur = Blur(random(3, 4), (10, 12), boundary="open")
    data, x = random(1, 2, 10, 12, seed=1), random(1, 2, *blur.input_shape, seed=2) - 0.3
    extras = random(10, 12, seed=3), data > 0.8
    yield Likelihood(blur, data, squares_in(CURVES[0]), CURVES[0], *extras), x
    yield Likelihood(blur, data, lambda m, b: divergence(m, b + 0.9, 0.9), None, *extras), x
    yield RobustFit(blur, data, Fraction(0.1), 0.1), x


@pytest.mark.parametrize("curve", CURVES)
def test_a_curve_is_invertible_with_the_slope_that_it_states(curve):
    u = torch.linspace(-0.5, 1.5, 101, dtype=torch.float64)
    torch.testing.assert_close(curve.encode(curve.decode(u)), u)
    numeric = (curve.decode(u + 1e-6) - curve.decode(u - 1e-6)) / 2e-6
    torch.testing.assert_close(curve.slope(u), numeric, rtol=1e-4, atol=0)


def test_srgb_is_the_standards():
    from skimage.color import rgb2xyz

    grey = torch.linspace(0, 1, 50, dtype=torch.float64)
    expected = rgb2xyz(grey.numpy()[:, None].repeat(3, 1))[:, 1]
    np.testing.assert_allclose(Srgb().decode(grey), expected, atol=1e-5)


@pytest.mark.parametrize("mean", [0.5, 3, 40])
def test_photons_are_stabilised_and_come_back_without_bias(mean):
    curve = dataclasses.replace(Stabiliser.of(3 / 8, 1, 3 / 8), photons=True)
    counts = torch.arange(200.0, dtype=torch.float64)
    chances, u = torch.from_numpy(scipy.stats.poisson.pmf(counts, mean)), curve.encode(counts)
    assert curve.restore((chances @ u)[None]).item() == pytest.approx(mean, rel=0.02)
    spread = (chances @ (u - chances @ u) ** 2).sqrt()
    assert mean < 3 or spread == pytest.approx(curve.level, rel=0.02)


def test_the_poisson_term_is_the_kullback_leibler_divergence():
    mean, counts = 0.1 + 30 * random(50), 0.1 + 30 * random(50, seed=1)
    np.testing.assert_allclose(
        divergence(mean, counts, 0.1)[0], scipy.special.kl_div(counts.numpy(), mean.numpy())
    )


@pytest.mark.parametrize("by_planes", [False, True])
@pytest.mark.parametrize(("term", "x"), list(terms()))
def test_the_gradient_is_the_values(term, x, by_planes, monkeypatch):
    before, direction = term.value(x), random(*x.shape, seed=4) - 0.5
    if by_planes:
        monkeypatch.setattr("pnp.operators.base._LARGE_PLANE", 1)
        monkeypatch.setattr(likelihood, "_PIECE", 40)
    assert term.value(x).item() == pytest.approx(before.item())
    numeric = (term.value(x + 1e-6 * direction) - term.value(x - 1e-6 * direction)) / 2e-6
    assert (term.gradient(x) * direction).sum().item() == pytest.approx(numeric.item(), rel=1e-5)


@pytest.mark.parametrize(("term", "x"), list(terms()))
def test_a_block_changes_as_the_whole_does(term, x):
    box, moved = Box(2, 3, 7, 9), x.clone()
    block = term.restrict(x, box)
    box.of(moved).add_(0.2)
    change = block.value(box.of(moved)) - block.value(box.of(x))
    assert change.item() == pytest.approx((term.value(moved) - term.value(x)).item())
    torch.testing.assert_close(block.gradient(box.of(moved)), box.of(term.gradient(moved)))


def test_a_boxed_prox_is_the_constrained_minimiser_and_its_bound_is_one():
    z, term = 3 * random(6) - 1.5, Boxed(L1(0.3, random(6, seed=1)), Bounds(-0.2, 0.6))
    expected = [
        scipy.optimize.minimize_scalar(
            lambda y, a=a, b=b: 0.3 * abs(y - b) + (y - a) ** 2, bounds=term.bounds
        ).x
        for a, b in zip(z.tolist(), term.term.centre.tolist(), strict=True)
    ]
    np.testing.assert_allclose(term.prox(z, 0.5), expected, atol=1e-4)
    estimates = term.approach(term.evaluate(0 * z), z, 0.5)
    found = [next(estimates) for _ in range(20)]
    assert max(one.bound for one in found) <= min(one.change for one in found) + 1e-12
    assert found[-1].change - found[-1].bound < 1e-4
