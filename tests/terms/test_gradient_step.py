import itertools

import pytest
import torch

import pnp
from pnp.blocks.grid import partition
from pnp.networks.architecture import Architecture
from pnp.operators import Box, Identity
from pnp.solvers import BlockPhila, QuasiNewton, solve
from pnp.terms import LeastSquares, Problem
from pnp.terms.anchor import Anchor
from pnp.training.start import random_network


def near(value, **tolerances):
    return pytest.approx(float(value), **tolerances)


def error(ours, expected):
    return ((ours - expected).norm() / expected.norm()).item()


def noisy(x):
    return x + 0.05 * torch.randn(
        x.shape, generator=torch.Generator().manual_seed(0), dtype=x.dtype
    )


@pytest.fixture(scope="module")
def network():
    """Small, with orthogonal weights, whose reach does not die away inside the receptive field."""
    network = random_network(Architecture(3, (8, 8, 8), (1, 1, 1)), 0)
    torch.manual_seed(0)
    for weight in network.parameters():
        weight.data.copy_(torch.nn.init.orthogonal_(torch.empty(weight.shape), 0.8))
    return network


@pytest.mark.parametrize("grid", [(2, 3), (1, 5), (4, 1)])
def test_tiles_and_blocks_are_exact_at_the_exact_halo_and_not_below(network, photo, grid):
    x = noisy(photo(131, 157))
    whole = pnp.Denoiser(network).prior(0.1, 2.0).evaluate(x)
    gradient = whole.gradient()
    for halo, exact in (("exact", True), (4, False)):
        prior = pnp.Denoiser(network, halo=halo).prior(0.1, 2.0, grid)
        tiled = prior.evaluate(x)
        assert (error(tiled.gradient(), gradient) < 1e-5) == exact
        assert not exact or error(tiled.value, whole.value) < 1e-6
        blocks = [(prior.restrict(x, box), box) for box in partition(x.shape, grid)]
        worst = max(error(term.gradient(box.of(x)), box.of(gradient)) for term, box in blocks)
        assert (worst < 1e-5) == exact


def test_the_bundled_model_tiles_exactly(photo):
    x = noisy(photo(101, 127))
    whole, tiled = pnp.load_denoiser(), pnp.load_denoiser(tile=40, halo="exact")
    assert error(tiled.potential_grad(x, 0.05), whole.potential_grad(x, 0.05)) < 1e-5
    assert error(tiled.potential(x, 0.05), whole.potential(x, 0.05)) < 1e-6
    assert error(pnp.load_denoiser(tile=40, halo=0)(x, 0.05), whole(x, 0.05)) > 1e-4


@pytest.mark.parametrize("channels", [1, 2, 3])
@pytest.mark.parametrize("halo", [0, 3])
def test_a_tiled_gradient_is_the_derivative_of_its_own_value(halo, channels):
    network = random_network(Architecture(3, (4, 4), (1, 1), "silu", normalised=True), 0).double()
    prior = pnp.Denoiser(network, halo=halo).prior(0.1, 1.0, (2, 3))
    x, direction = noisy(torch.zeros(2, 1, channels, 21, 26).double())
    slope = (prior.value(x + 1e-6 * direction) - prior.value(x - 1e-6 * direction)) / 2e-6
    assert float((prior.gradient(x) * direction).sum()) == near(slope, rel=1e-6)


def test_a_block_costs_its_window_and_a_trial_serves_the_gradient(network, photo):
    x, prior = photo(128), pnp.Denoiser(network, halo=8).prior(0.1, 1.0)
    point = prior.evaluate(x)
    assert prior.passes == 1
    point.gradient()
    assert prior.passes == 2
    prior.restrict(x, box := Box(32, 32, 48, 48)).gradient(box.of(x))
    assert prior.passes == 2 + 2 * 32**2 / 128**2


def test_reduced_precision_leaves_the_value_exact(photo):
    x, prior = noisy(photo()), pnp.load_denoiser().prior(0.05, 1.0)
    full = prior.evaluate(x)
    gradient = full.gradient()
    prior.backward_dtype = torch.bfloat16
    reduced = prior.evaluate(x)
    assert reduced.value == full.value
    assert 1e-5 < error(reduced.gradient(), gradient) < 0.05


@pytest.mark.parametrize("native", ["1", "0"])
def test_denoising_in_bfloat16_is_near_autograds_in_float64(photo, monkeypatch, native):
    monkeypatch.setenv("PNP_NATIVE", native)
    monkeypatch.setattr("pnp.terms.gradient_step._CACHED_SIDE", 40)
    x, prior = noisy(photo(24, 72)), pnp.load_denoiser().prior(0.3, 2.0)
    prior.backward_dtype, wide = torch.bfloat16, x.double().requires_grad_()
    value = (wide - pnp.load_denoiser().double().network(wide, 0.05)).square().sum() / 2
    assert 1e-4 < error(x - prior.denoise(x, 0.05), torch.autograd.grad(value, wide)[0]) < 0.01


def test_a_prior_follows_weights_that_change(photo):
    denoiser, x = pnp.load_denoiser().double().requires_grad_(False), noisy(photo(8)).double()
    before = (prior := denoiser.prior(0.05, 1.0)).gradient(x)
    for weight in denoiser.parameters():
        weight.mul_(0.9)
    assert error(prior.gradient(x), before) > 0.01
    assert torch.equal(prior.gradient(x), denoiser.potential_grad(x, 0.05))


@pytest.mark.parametrize("solver", [QuasiNewton(1.0), BlockPhila(1.0)], ids=["auto", "phila"])
def test_rounded_gradients_lead_to_the_same_stationary_point(photo, solver):
    data, prior = noisy(photo(16)), pnp.load_denoiser().prior(0.05, 0.5)
    problem = Problem(prior, LeastSquares(Identity(), data))
    prior.backward_dtype = torch.bfloat16
    result = solve(problem, solver, data, max_sweeps=25, tol=0)
    objectives = [record["objective"] for record in result.history]
    assert max(b - a for a, b in itertools.pairwise(objectives)) < 1e-7
    prior.backward_dtype = None
    assert error(-prior.gradient(result.x), result.x - data) < 1e-3  # bfloat16 errs by 4e-3


def test_the_denoiser_agrees_with_its_plain_network_and_denoises(photo):
    clean, denoiser = torch.cat([photo(), photo(left=220)]), pnp.load_denoiser()
    x, sigma = noisy(clean).requires_grad_(), torch.tensor([0.05, 0.06])
    potentials = (x - denoiser.network(x, sigma)).square().sum((1, 2, 3)) / 2
    expected = torch.autograd.grad(potentials.sum(), x)[0]
    assert error(denoiser.potential(x, sigma), potentials) < 1e-5
    assert error(denoiser.potential_grad(x, sigma), expected) < 1e-5
    assert error(torch.autograd.grad(denoiser.potential(x, sigma).sum(), x)[0], expected) < 1e-5
    assert (denoiser(x, sigma) - clean).norm() < 0.45 * (x - clean).norm()


def test_a_volumes_prior_is_the_sum_over_its_planes(network, photo):
    x = noisy(torch.stack([photo(16, 20, top=20 * z) for z in range(3)], 2))
    prior = pnp.Denoiser(network).prior(0.1, 2.0)
    planes = [prior.evaluate(plane.contiguous()) for plane in x.unbind(2)]
    gradient = torch.stack([plane.gradient() for plane in planes], 2)
    for tiles in (1, (2, 1, 2)):
        point = pnp.Denoiser(network).prior(0.1, 2.0, tiles).evaluate(x)
        assert float(point.value) == near(sum(plane.value for plane in planes), rel=1e-5)
        assert error(point.gradient(), gradient) < 1e-5
    box = Box(1, 4, 8, 3, 12, 20)
    assert error(prior.restrict(x, box).gradient(box.of(x)), box.of(gradient)) < 1e-5


@pytest.mark.parametrize("frame", [Box(2, 1, 6, 9), Box(1, 2, 1, 3, 6, 9)])
def test_the_anchor_holds_the_margins_only(frame):
    guess, x = noisy(torch.zeros(2, 1, 1, 4, 9, 11).double())
    box = Box(1, 5, 8, 11)
    gap = x - guess
    frame.of(gap).zero_()
    anchor = Anchor.outside(frame, guess, 3.0)
    assert float(anchor.value(x)) == near(1.5 * gap.square().sum())
    torch.testing.assert_close(anchor.gradient(x), 3 * gap)
    torch.testing.assert_close(anchor.restrict(x, box).gradient(box.of(x)), 3 * box.of(gap))
