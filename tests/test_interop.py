import pytest
import torch

import pnp
from pnp.interop import Physics, as_operator, as_prior
from pnp.operators import Blur, Operator
from pnp.solvers import BlockPhila, GSPnP, QuasiNewton, solve
from pnp.solving.quality import psnr
from pnp.terms import Differentiable, LeastSquares, Problem

deepinv = pytest.importorskip("deepinv")


def noisy(y, level):
    return y + level * torch.randn(y.shape, generator=torch.Generator().manual_seed(0))


def solved(operator, data, start, solver, weights="grey", strength=0.1, sigma=0.05):
    prior = pnp.load_denoiser(weights).prior(sigma, strength)
    return solve(Problem(prior, LeastSquares(operator, data)), solver, start, max_sweeps=25).x


@pytest.mark.parametrize("solver", [QuasiNewton(20), BlockPhila(10, blocks=2)])
def test_mri_beats_zero_filling(photo, solver):
    clean = torch.cat([photo(48, channels=1), torch.zeros(1, 1, 48, 48)], 1)
    columns = torch.rand(48, generator=torch.Generator().manual_seed(1)) < 0.3
    columns[21:28] = True
    operator = Physics(deepinv.physics.MRI(columns.float().expand(48, 48)))
    data = noisy(operator.apply(clean), 0.01)
    zero_filled = operator.adjoint(data)
    result = solved(operator, data, zero_filled, solver)
    assert (
        operator.exact
        and psnr(result[:, :1], clean[:, :1]) > psnr(zero_filled[:, :1], clean[:, :1]) + 2
    )


def test_tomography_beats_filtered_back_projection(photo):
    clean = photo(40, channels=1)
    physics = deepinv.physics.Tomography(20, 40, normalize=True)
    data = noisy(physics.A(clean), 0.002)
    projected = physics.fbp(data)
    result = solved(Physics(physics), data, projected, QuasiNewton(1000), strength=0.002)
    assert psnr(result, clean) > psnr(projected, clean) + 2


@pytest.mark.parametrize("exact", [None, False])
def test_a_physics_prox_is_our_own_operators(photo, exact):
    x, kernel = photo(16), torch.arange(9.0).view(3, 3) / 36
    theirs = Physics(deepinv.physics.BlurFFT((3, 16, 16), kernel[None, None]), exact)
    proxes = (LeastSquares(a, x.flip(2)).prox(x, 5.0) for a in (theirs, Blur(kernel, x.shape)))
    torch.testing.assert_close(*proxes, atol=1e-4, rtol=0)


def test_our_prior_and_denoiser_work_in_deepinvs_optimisers(photo):
    clean, denoiser = photo(32), pnp.load_denoiser()
    physics = deepinv.physics.Demosaicing((3, 32, 32))
    data, start, optim = noisy(physics.A(clean), 0.01), torch.full_like(clean, 0.5), deepinv.optim
    common = {"data_fidelity": optim.L2(), "sigma_denoiser": 0.1, "max_iter": 8}
    theirs = optim.PGD(
        prior=as_prior(denoiser), g_first=True, lambda_reg=0.1, stepsize=5.0, **common
    )
    problem = Problem(denoiser.prior(0.1, 0.1), LeastSquares(Physics(physics), data))
    ours = solve(problem, GSPnP(5.0), start, max_sweeps=8, tol=0).x
    torch.testing.assert_close(theirs(data, physics, init=start), ours, atol=1e-4, rtol=0)
    split = optim.HQS(prior=optim.PnP(denoiser), stepsize=10.0, **common)
    assert psnr(split(data, physics, init=(start, start)), clean) > psnr(start, clean) + 3


class Smoother(torch.nn.Module):
    def forward(self, x, sigma):
        return torch.nn.functional.avg_pool2d(x, 5, 1, 2, count_include_pad=False)


def test_a_users_own_module_is_a_prior_with_a_measured_receptive_field(photo):
    clean = photo(32)
    options = {
        "weights": Smoother(),
        "noise": 0.1,
        "strength": 2,
        "final_denoise": False,
        "tol": 1e-7,
    }
    observed = pnp.degrade(clean, noise=0.1)
    whole = pnp.restore(observed, **options)
    blocks = pnp.restore(observed, solver="phila-v2", blocks=4, **options)
    assert blocks.report["halo"] == 4 and psnr(whole.image, clean) > psnr(observed, clean) + 4
    torch.testing.assert_close(blocks.image, whole.image, atol=1e-3, rtol=0)


def test_a_wrong_closed_form_prox_is_not_trusted(photo):
    x, physics = photo(8), deepinv.physics.Decolorize()
    fit = LeastSquares(Physics(physics), physics.A(x.flip(2)))
    y = fit.prox(x, 3.0)
    assert (y - x + 3 * physics.A_adjoint(physics.A(y) - fit.data)).abs().max() < 1e-4
    assert not as_operator(physics, fit.data).exact


def test_stacked_physics_are_solved_together(photo):
    clean, blur = photo(8), deepinv.physics.Blur(torch.ones(1, 1, 3, 3) / 9)
    physics = deepinv.physics.stack(blur, deepinv.physics.Demosaicing((3, 8, 8)))
    measured = physics.A(clean)
    operator = as_operator(physics, measured)
    ridge = Differentiable(lambda x: 0.05 * x.square().sum())
    problem = ridge + LeastSquares(operator, operator.observation(measured))
    x = solve(problem, QuasiNewton(10), torch.zeros_like(clean), tol=1e-7).x
    assert (physics.A_adjoint(physics.A(x) - measured) + 0.1 * x).abs().max() < 1e-3


class Shear(Operator):
    """x + its shift, with these slips in the adjoint or the solve."""

    def __init__(self, shift=-1, gain=1.0, exact=False):
        self.shift, self.gain, self.exact = shift, gain, exact

    def apply(self, x):
        return x + x.roll(1, -1)

    def adjoint(self, y):
        return self.gain * (y + y.roll(self.shift, -1))


def test_a_wrong_adjoint_or_solve_is_refused(photo, caplog):
    right = Shear()
    assert as_operator(right, photo(8)) is right and not caplog.text
    as_operator(Shear(gain=1.03), photo(8))
    assert "adjoint is off" in caplog.text
    for wrong, words in [
        (Shear(shift=1), "adjoint is wrong"),
        (Shear(gain=2.0), "adjoint is wrong"),
        (Shear(exact=True), "does not invert"),
        (deepinv.physics.Inpainting((3, 5, 5), 0.5), "fails on data"),
        (torch.eye(8), "expected a pnp Operator"),
    ]:
        with pytest.raises(pnp.InputError, match=words):
            as_operator(wrong, photo(8))


def test_deepinvs_gradient_step_denoiser_is_taken_apart(photo):
    theirs = deepinv.models.GSDRUNet(nb=1, nc=(4, 4, 4, 4)).eval()
    ours, x = pnp.Denoiser(theirs), photo(32)
    torch.testing.assert_close(ours(x, 0.1), theirs(x.clone(), 0.1).detach(), atol=1e-5, rtol=0)


@pytest.mark.slow
def test_diffpir_comes_near_our_own_solver(photo):
    clean, line = photo(48), torch.arange(-6.0, 7).div(1.6).square().div(-2).softmax(0)
    kernel = torch.outer(line, line)
    physics = deepinv.physics.BlurFFT((3, 48, 48), kernel[None, None])
    data = noisy(physics.A(clean), 0.03)
    settings = {"sigma": 0.03, "zeta": 1, "lambda_": 1}
    sampler = deepinv.sampling.DiffPIR(pnp.load_denoiser(), deepinv.optim.L2(), **settings)
    ours = pnp.restore(data, kernel=kernel, noise=0.03, boundary="periodic").image
    assert psnr(sampler(data, physics, seed=1), clean) > psnr(ours, clean) - 1
