"""Small images that need only one denoising step take it together, as one batch."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterable

import torch
from torch import Tensor

from pnp.networks.unet import noise_level
from pnp.priors.base import LastStep
from pnp.solving.solve import Solve


def denoise_together(solves: Iterable[Solve]) -> None:
    """Sets `denoised` on those that share a network and a shape. The others are left to run."""
    batches: dict[object, list[tuple[Solve, LastStep, Tensor, Tensor]]] = defaultdict(list)
    for solve in solves:
        last_step = solve.objective.prior.last_step
        if solve.effort.direct and last_step and (step := last_step()).network is not None:
            x = solve.cold_start()
            level = noise_level(step.sigma, x)
            batches[step.network, x.shape, level.shape].append((solve, step, x, level))
    for batch in batches.values():
        (members, steps, images, levels), began = zip(*batch, strict=True), time.perf_counter()
        results = steps[0].denoise(torch.cat(images), torch.cat(levels)).chunk(len(members))
        seconds = (time.perf_counter() - began) / len(members)
        for solve, result in zip(members, results, strict=True):
            solve.denoised, solve.seconds = result, seconds
