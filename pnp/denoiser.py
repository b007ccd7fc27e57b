"""The gradient-step denoiser as a module, with deepinv's method names."""

from __future__ import annotations

import os
from typing import Any

import torch
from torch import Tensor, nn

from pnp.blocks.grid import Blocks
from pnp.errors import InputError
from pnp.io.settings import integer, word_or
from pnp.networks.cards import Rules, bundled_name, load_model
from pnp.networks.foreign import ForeignPotential, inner_network
from pnp.networks.potential import Potential
from pnp.networks.unet import UNet
from pnp.runtime.devices import choose_device
from pnp.terms import GradientStepPrior


class Denoiser(nn.Module):
    """D(x) = x − ∇g(x) with g(x) = ½‖x − N(x, σ)‖², on B×C×H×W images, for any module N.

    With `tile`, the network sees at most that many pixels a side at a time, and `halo` more round
    them. For a module of your own, `radius` and `stride` describe its receptive field, and are
    measured when tiles or blocks first need them if they are not given.

    D can be differentiated, without tiles, if x or σ requires a gradient. After `train()` it can
    also be when only the weights do. `name` and `rules`, which give λ and σ, are a loaded model's.
    """

    def __init__(
        self,
        network: nn.Module,
        tile: int | None = None,
        halo: int | str = "exact",
        radius: int | None = None,
        stride: int | None = None,
    ) -> None:
        super().__init__()
        self.network, self.training = inner_network(network), False
        kind = Potential if type(self.network) is UNet else ForeignPotential
        self._potential = kind(self.network, radius, stride)
        self.name: str | None = None
        self.rules: Rules | None = None
        self.tile = None if tile is None else integer(1)(tile)
        self.halo = word_or("exact", integer(0))(halo)

    def forward(self, x: Tensor, sigma: float | Tensor, *args: Any, **kwargs: Any) -> Tensor:
        return x - self.potential_grad(x, sigma)

    def potential(self, x: Tensor, sigma: float | Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """g(x), one value an image. Autograd can differentiate it once, with respect to x."""
        return _Value.apply(x, self._term(x, _levels(x, sigma).detach()))

    def potential_grad(self, x: Tensor, sigma: float | Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """∇g(x)."""
        levels = _levels(x, sigma)
        inputs = [x, levels, *(self.parameters() if self.training else ())]
        if not (torch.is_grad_enabled() and any(each.requires_grad for each in inputs)):
            return self._term(x, levels.detach()).gradient(x.detach())
        check_beside(self.network, x)
        residual, pullback = self._potential.residual(x, levels, True)
        return pullback(residual)

    def prior(self, sigma: float | Tensor, strength: float, tiles: Blocks = 1) -> GradientStepPrior:
        """The term strength·g for a solver, evaluated in this many tiles."""
        halo = None if self.halo == "exact" else self.halo
        return GradientStepPrior(self._potential, sigma, strength, tiles, halo)

    def _term(self, x: Tensor, sigma: Tensor) -> GradientStepPrior:
        check_beside(self.network, x)
        tile = self.tile or max(x.shape)
        return self.prior(sigma, 1.0, (-(-x.shape[2] // tile), -(-x.shape[3] // tile)))


def check_beside(network: nn.Module, x: Tensor) -> None:
    """A caller's module is never moved or converted for them."""
    weight = next(network.parameters(), x)
    if (weight.device, weight.dtype) != (x.device, x.dtype):
        raise InputError(
            f"the image is {x.dtype} on {x.device} and the denoiser {weight.dtype} on "
            f"{weight.device}; move one of them with .to()"
        )


def _levels(x: Tensor, sigma: float | Tensor) -> Tensor:
    """σ as B×1×1×1."""
    if not isinstance(x, Tensor) or x.ndim != 4 or not x.is_floating_point() or not x.numel():
        raise InputError("a denoiser takes a float tensor of shape B×C×H×W")
    levels = (
        x.new_full((), sigma) if isinstance(sigma, int | float) else torch.as_tensor(sigma).to(x)
    )
    if levels.numel() not in (1, len(x)):
        raise InputError(f"σ must be one number, or one for each of the {len(x)} images")
    return levels.reshape(-1, 1, 1, 1).expand(len(x), 1, 1, 1)


class _Value(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, prior: GradientStepPrior) -> Tensor:
        ctx.save_for_backward(x)
        ctx.prior = prior
        return prior.values(x).to(x.dtype)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor, None]:
        return weight.view(-1, 1, 1, 1) * ctx.prior.gradient(ctx.saved_tensors[0]), None


def load_denoiser(
    weights: str | os.PathLike[str] | None = None,
    *,
    tile: int | None = None,
    halo: int | str | None = None,
    activation: str | None = None,
    device: str | torch.device = "cpu",
) -> Denoiser:
    """The bundled colour denoiser, a model from `models/` by name, or the one in a checkpoint.

    `halo` defaults to the model's card. `activation` is for official checkpoints, which do not
    record it: `elu` unless told `softplus`.
    """
    model = load_model(bundled_name(3) if weights is None else weights, activation)
    denoiser = Denoiser(model.network, tile, model.halo if halo is None else halo)
    denoiser.name, denoiser.rules = model.name, model.rules
    return denoiser.to(choose_device(device))
