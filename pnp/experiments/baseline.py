"""deepinv's GS-PnP and DPIR on one of our cases, with the settings that suit it best.

It keeps PyTorch's own precision, TF32 included, as its users do. Where it is absent, plain autograd
runs the same GS-PnP.
"""

from __future__ import annotations

import copy
import importlib
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from pnp.errors import RunError
from pnp.experiments.cases import Case
from pnp.interop import as_prior, import_deepinv
from pnp.networks.official import official_names
from pnp.networks.unet import UNet
from pnp.operators import Blur
from pnp.runtime.devices import synchronise
from pnp.solvers.driver import Record


def rival() -> str:
    try:
        return import_deepinv().__name__
    except RunError:
        return "autograd"


def timed(work: Callable[[], Any], device: torch.device) -> tuple[Any, float]:
    """The result, and the seconds that it took."""
    synchronise(device)
    began, result = time.perf_counter(), work()
    synchronise(device)
    return result, time.perf_counter() - began


def best_seconds(work: Callable[[], object], device: torch.device, repeats: int = 3) -> float:
    """The least time of several runs, after one to warm up."""
    work()
    return min(timed(work, device)[1] for _ in range(repeats))


class _Autograd(nn.Module):
    def __init__(self, network: UNet) -> None:
        super().__init__()
        self.network = copy.deepcopy(network).requires_grad_(False)

    def potential(self, x: Tensor, sigma: float) -> Tensor:
        return (x - self.network(x, sigma)).square().sum() / 2

    @torch.enable_grad()
    def potential_grad(self, x: Tensor, sigma: float) -> Tensor:
        return torch.autograd.grad(self.potential(x := x.detach().requires_grad_(), sigma), x)[0]


def their_denoiser(network: UNet) -> nn.Module:
    """deepinv's own GS-DRUNet where it has this shape, or else its wrapper round our plain module.
    The weights are frozen and channels-last, so that autograd does no more than it must."""
    if rival() != "deepinv":
        return _Autograd(network)
    models, shape = import_deepinv().models, network.architecture
    if (
        shape.normalised
        or shape.blocks != (2, 2, 2, 2)
        or shape.activation != "elu"
        or shape.fold > 1
    ):
        denoiser = importlib.import_module("deepinv.models.GSPnP").GSPnP(copy.deepcopy(network))
    else:
        denoiser = models.GSDRUNet(
            in_channels=shape.channels, out_channels=shape.channels, nc=shape.widths
        )
        state = network.state_dict()
        names = official_names(shape)
        denoiser.student_grad.model.load_state_dict(
            {name: state[ours] for name, ours in names.items()}
        )
    return denoiser.requires_grad_(False).to(
        network.head.weight.device, memory_format=torch.channels_last
    )


def their_physics(blur: Blur, like: Tensor) -> Any:
    """The same periodic blur, for an odd kernel and corner sampling."""
    physics, kernel = import_deepinv().physics, blur.kernel.to(like)[None, None]
    shape = tuple(like.shape[1:])
    if blur.scale == 1:
        return physics.BlurFFT(shape, kernel, device=like.device)
    return physics.Downsampling(shape, kernel, blur.scale, device=like.device, padding="circular")


def their_dpir(case: Case) -> tuple[Tensor, float]:
    """The result, and the seconds that it took."""
    denoiser = their_denoiser(case.solve.method.problem.smooth.potential.network)
    solver = import_deepinv().optim.DPIR(case.problem.level, denoiser, case.start.device)
    assert isinstance(case.problem.samples.operator, Blur)
    physics, x = their_physics(case.problem.samples.operator, case.start), case.start.clone()
    return timed(lambda: solver(case.problem.data, physics, init=x).detach(), x.device)


def their_gs_pnp(
    case: Case, step_factor: float = 1.0, max_iter: int = 300, early_stop: bool = True
) -> tuple[Tensor, list[Record]]:
    """The last iterate, and the objective and the time after each iteration."""
    if rival() != "deepinv":
        return _plain_gs_pnp(case, step_factor, max_iter, early_stop)
    optim, prior = import_deepinv().optim, case.solve.method.problem.smooth
    assert isinstance(case.problem.samples.operator, Blur)
    times: list[float] = []

    def clock(*ignored: object) -> float:
        synchronise(case.start.device)
        times.append(time.perf_counter())
        return 0.0

    solver = optim.PGD(
        prior=as_prior(their_denoiser(prior.potential.network)),
        data_fidelity=optim.L2(),
        g_first=True,
        lambda_reg=prior.strength,
        stepsize=step_factor / prior.strength,
        sigma_denoiser=prior.sigma,
        backtracking=True,
        early_stop=early_stop,
        crit_conv="cost",
        thres_conv=1e-5,
        max_iter=max_iter,
        custom_metrics={"clock": clock},
    )
    physics = their_physics(case.problem.samples.operator, case.start)
    clock()
    x, metrics = solver(case.problem.data, physics, init=case.start.clone(), compute_metrics=True)
    pairs = zip(metrics["cost"][0], times[1:], strict=True)
    return x.detach(), [{"objective": cost, "seconds": now - times[0]} for cost, now in pairs]


def _plain_gs_pnp(
    case: Case, step_factor: float, max_iter: int, early_stop: bool
) -> tuple[Tensor, list[Record]]:
    prior, fit = case.solve.method.problem.smooth, case.solve.method.problem.proximable
    denoiser, history = _Autograd(prior.potential.network), list[Record]()

    def cost(x: Tensor) -> float:
        return (fit.value(x) + prior.strength * denoiser.potential(x, prior.sigma)).item()

    x, step, began = case.start, step_factor / prior.strength, time.perf_counter()
    before = cost(x)
    for _ in range(max_iter):
        y = fit.prox(x - step * prior.strength * denoiser.potential_grad(x, prior.sigma), step)
        fall = before - (after := cost(y))
        if fall < 0.1 / step * (y - x).square().sum():
            step *= 0.9
        else:
            x, before = y, after
        history.append({"objective": before, "seconds": time.perf_counter() - began})
        if early_stop and abs(fall) < 1e-5 * after:
            break
    return x, history
