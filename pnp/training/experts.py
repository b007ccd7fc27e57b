"""Learn a field of experts such that its minimisers are close to clean images.

This is the bilevel training of Chen, Pock, Ranftl and Bischof, "Revisiting loss-specific training
of filter-based MRFs for image restoration", on random patches. With x the minimiser of
E(x) = ½‖x − b‖² + f(x), the loss ½‖x − clean‖² has the gradient −∂⟨∇f(x), v⟩ in f's parameters,
where ∇²E(x)·v = x − clean.
"""

from __future__ import annotations

import math
import threading

import numpy as np
import scipy.fft
import torch
import torch.nn.functional as F
from torch import Tensor

from pnp.errors import InputError, RunError, notes
from pnp.operators import Identity
from pnp.solvers import solve
from pnp.solvers.ipiano import IPiano
from pnp.terms import LeastSquares, Problem
from pnp.terms.experts import FieldOfExperts
from pnp.training.data import Patches
from pnp.training.recipe import ExpertsRecipe

_FIRST_NORM, _FIRST_WEIGHT = 1.5, 0.04
_FIRST_LIPSCHITZ = 10.0
_REPORTS = 20
_LAST_STEPS, _USELESS = 5, 0.98  # the share of the noise's power that is left in those steps


def train_experts(
    recipe: ExpertsRecipe, stop: threading.Event | None = None
) -> tuple[Tensor, Tensor]:
    """Filters without a mean, and their weights. They start as the cosine basis.

    Once `stop` is set, the step in hand is the last.
    """
    if recipe.data is None:
        raise InputError("--data: name a folder of clean images")
    patches, random = Patches(recipe.data, recipe.patch), np.random.default_rng(recipe.seed)
    line = torch.from_numpy(scipy.fft.dct(np.eye(recipe.side), norm="ortho", axis=0)).float()
    basis = torch.kron(line.contiguous(), line.contiguous())[1:]
    mixture = (torch.eye(len(basis)) * recipe.side).requires_grad_()
    logs = torch.tensor([_FIRST_NORM, _FIRST_WEIGHT]).log().repeat(len(basis), 1).requires_grad_()

    def model() -> tuple[Tensor, Tensor]:
        norms, weights = logs.exp().unbind(1)
        filters = norms[:, None] * F.normalize(mixture) @ basis
        return filters.view(-1, recipe.side, recipe.side), weights

    optimizer = torch.optim.Adam([mixture, logs], recipe.learning_rate, (0.9, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, recipe.steps)
    errors, period = [], max(recipe.steps // _REPORTS, 1)
    for step in range(1, recipe.steps + 1):
        clean = patches.draw(recipe.batch, 1, random) / recipe.noise
        noisy = clean + torch.from_numpy(random.standard_normal(clean.shape, np.float32))
        filters, weights = model()
        prior = FieldOfExperts(filters.detach(), weights.detach())
        problem = Problem(prior, LeastSquares(Identity(), noisy))
        result = solve(problem, IPiano(_FIRST_LIPSCHITZ), noisy, max_sweeps=recipe.sweeps, tol=0)
        if result.stop_reason == "interrupted":
            raise KeyboardInterrupt
        if result.error:
            raise MemoryError(result.error)
        x = result.x
        optimizer.zero_grad()
        implicit_loss(filters, weights, x, clean, recipe.iterations).backward()
        torch.nn.utils.clip_grad_norm_([mixture, logs], 0.05)
        optimizer.step()
        schedule.step()
        errors.append(F.mse_loss(x, clean).item() * recipe.noise**2)
        if result.stop_reason == "failed" or not all(t.isfinite().all() for t in model()):
            raise RunError(f"training diverged at step {step}; lower --learning-rate")
        if step % period == 0:
            notes.info("step %d: %.2f dB", step, -10 * math.log10(np.mean(errors[-period:])))
        if stop is not None and stop.is_set():
            notes.warning("stopped at step %d of %d", step, recipe.steps)
            break
    if step > _LAST_STEPS and np.mean(errors[-_LAST_STEPS:]) > _USELESS * recipe.noise**2:
        notes.warning("the filters remove no noise; lower --learning-rate, or raise --noise")
    filters, weights = model()
    return filters.detach(), weights.detach()


def implicit_loss(
    filters: Tensor, weights: Tensor, x: Tensor, clean: Tensor, iterations: int
) -> Tensor:
    """A number whose gradient in `filters` and `weights` is that of mean(x − clean)²/2."""
    radius, weights = filters.shape[-1] // 2, weights[:, None, None]

    def respond(image: Tensor, bank: Tensor) -> Tensor:
        return F.conv2d(F.pad(image, (radius,) * 4, mode="replicate"), bank[:, None])

    responses = respond(x, filters)
    squares = responses.detach().square()
    curvature = 2 * weights.detach() * (1 - squares) / (1 + squares).square()

    def inner(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((1, 2, 3), keepdim=True)

    # Conjugate gradients for each patch, which stop where its Hessian is not positive.
    v, residual = torch.zeros_like(x), x - clean
    direction, energy = residual.clone(), inner(residual, residual)
    going = torch.ones_like(energy, dtype=torch.bool)
    for _ in range(iterations):
        probe = direction.clone().requires_grad_()
        image = respond(probe, filters.detach())
        product = direction + torch.autograd.grad(image, probe, curvature * image.detach())[0]
        bend = inner(direction, product)
        going &= bend > 0.1 * inner(direction, direction)
        length = torch.where(going, energy / bend, 0)
        v, residual = v + length * direction, residual - length * product
        before, energy = energy, inner(residual, residual)
        direction = residual + torch.where(going, energy / before, 0) * direction
    slopes = 2 * weights * responses / (1 + responses.square())
    return -(slopes * respond(v, filters)).sum() / x.numel()
