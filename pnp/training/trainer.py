"""One step of training through the gradient step: min ‖D(x + σξ) − x‖², where D = Id − ∇g.

After Hurault, Leclaire and Papadakis, "Gradient Step Denoiser for convergent Plug-and-Play".
"""

from __future__ import annotations

import copy
import math

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from pnp.errors import InputError, notes, out_of_memory
from pnp.networks.gradient import residual
from pnp.networks.unet import UNet
from pnp.runtime import distributed
from pnp.runtime.devices import has_bfloat16
from pnp.training.batches import Batch, Batches
from pnp.training.data import Patches
from pnp.training.noisy import LEAST_SIGMA, for_the_noise, recorrupted
from pnp.training.optimizer import Optimizer
from pnp.training.recipe import Recipe

VALIDATION_NOISE = (5, 15, 25, 50)
_RATES = {"muon": (0.008, 0.002), "adam": (3e-4, 3e-5)}  # for a new network, and for fine-tuning
_AVERAGED_SHARE = 0.02


class _GradientStep(nn.Module):
    def __init__(self, network: UNet, mixed: bool = False) -> None:
        super().__init__()
        self.network, self._mixed = network, mixed

    def forward(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        with torch.autocast(x.device.type, torch.bfloat16, self._mixed, cache_enabled=False):
            r, pullback = residual(self.network, x, sigma)
            return x - pullback(r)


class Trainer:
    """The weights, their running average and the optimizer."""

    def __init__(self, recipe: Recipe, network: UNet, data: Patches, device: torch.device) -> None:
        if recipe.batch % distributed.size():
            raise InputError(f"--batch must be a multiple of the {distributed.size()} processes")
        if distributed.size() > 1 and device.type not in ("cpu", "cuda"):
            raise InputError("processes cannot train together on MPS; use one, or --device cpu")
        recipe = for_the_noise(recipe, data, network.architecture.channels)
        self.recipe, self.data, self.device = recipe, data, device
        self.network = network.to(device).requires_grad_()
        self.average = copy.deepcopy(self.network).requires_grad_(False)
        method = recipe.optimizer or ("muon" if network.architecture.normalised else "adam")
        self._optimizer = Optimizer(self.network, method == "muon", recipe.weight_decay)
        self._rate = recipe.learning_rate or _RATES[method][recipe.init is not None]
        automatic = device.type == "cuda" and has_bfloat16(device)
        mixed = automatic if recipe.mixed_precision is None else recipe.mixed_precision
        self._denoise: nn.Module = _GradientStep(self.network, mixed).train()
        self._teacher = _GradientStep(self.average, mixed and device.type == "cuda")
        shape, mine = network.architecture, slice(distributed.rank(), None, distributed.size())
        self.batches = Batches(recipe, data, shape.channels, shape.equivariant, mine)
        if device.type == "cuda":
            self._record()
        if distributed.size() > 1:
            self._denoise = DistributedDataParallel(self._denoise)

    def _record(self) -> None:
        """Replace the thousand calls of a step's passes by two CUDA graphs."""
        noisy, sigma = (part.to(self.device) for part in self.batches[0][:2])
        try:
            with torch.cuda.device(self.device):
                torch.cuda.make_graphed_callables(self._denoise, (noisy, sigma))
        except RuntimeError as error:
            if out_of_memory(error):
                raise
            notes.warning("training is slower without CUDA graphs (%s)", str(error)[:120])

    def tensors(self) -> dict[str, Tensor]:
        """Live views of all that a resumed run needs."""
        parts = {
            "network": self.network.state_dict(),
            "average": self.average.state_dict(),
            "optimizer": self._optimizer.state,
        }
        return {f"{part}.{name}": t for part, own in parts.items() for name, t in own.items()}

    def step(self, index: int, batch: Batch, rate_factor: float) -> Tensor:
        """Take step `index`, and give this process's loss."""
        noisy, sigma, target, quiet = batch
        if quiet:
            # The clean patch as the target would teach D to ignore σ, and so weaken the prior.
            with torch.no_grad():
                target[:quiet] = self._teacher(target[:quiet], sigma[:quiet])
        errors = (self._denoise(noisy, sigma) - target) ** 2
        # A good denoiser's squared error grows about as σ^1.3.
        loss = (errors / (sigma + 0.01) ** 1.3 if self.recipe.balanced else errors).mean()
        self.network.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)
        self._optimizer.step(index, self._rate * rate_factor)
        means, weights = ([w.data for w in n.parameters()] for n in (self.average, self.network))
        torch._foreach_lerp_(means, weights, 1 / (1 + _AVERAGED_SHARE * index))
        return loss.detach()

    @torch.no_grad()
    def validate(self) -> dict[str, float]:
        """The averaged weights' mean PSNR on the held-back images, at each level of noise.
        On noisy images it is against a noisy target, which lowers it but keeps its order."""
        images = self.data.held_back(self.network.architecture.channels)
        denoise, generator, scores = _GradientStep(self.average), torch.Generator(), {}
        own = self.recipe.noise or 0.0
        for level in sorted({max(n, math.ceil(255 * LEAST_SIGMA * own)) for n in VALIDATION_NOISE}):
            generator.manual_seed(level)
            errors = []
            for image in images:
                z = torch.randn(image.shape, generator=generator)
                noisy, clean = recorrupted(image, z, own, level / 255)
                restored = denoise(noisy.to(self.device), level / 255).clamp(0, 1)
                errors.append(((restored - clean.to(self.device)) ** 2).mean())
            scores[f"psnr_{level}"] = -10 * torch.stack(errors).log10().mean().item()
        return scores
