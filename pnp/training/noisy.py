"""Training on noisy images alone.

After Pang, Zheng, Quan and Ji, "Recorrupted-to-Recorrupted: Unsupervised Deep Learning for Image
Denoising". If y has white noise of ν, then y + a·z and y − (ν²/a)·z have independent noise, so the
squared error towards the second is that towards the clean image, plus a constant.
"""

from __future__ import annotations

import statistics
from dataclasses import replace
from typing import TypeVar

import numpy as np
from torch import Tensor

from pnp.errors import InputError, notes
from pnp.estimation.noise import noise_deviation
from pnp.training.data import Patches
from pnp.training.recipe import Recipe

Image = TypeVar("Image", np.ndarray, Tensor)

LEAST_SIGMA = 1.1  # of ν: nearer to it, the target's noise grows without bound
_PLAINLY_NOISY, _CLEAN = 0.02, 0.001
_CROPS, _SIDE = 9, 128


def recorrupted(y: Image, z: Image, noise: float, sigma: float) -> tuple[Image, Image]:
    """An input with noise of σ in all, and its target, from standard normal z."""
    added = (sigma**2 - noise**2) ** 0.5
    return y + added * z, y - noise**2 / added * z if noise else y


def for_the_noise(recipe: Recipe, data: Patches, channels: int) -> Recipe:
    """The recipe with the images' noise, and only the patches that can be made from them."""
    crops = data.resized(_SIDE).draw(_CROPS, channels, np.random.default_rng(0))
    noise = recipe.noise or statistics.median(noise_deviation(crop) for crop in crops)
    if not recipe.noisy:
        if noise > _PLAINLY_NOISY:
            notes.warning(
                "the images have noise of about %.2g; add --noisy, or the prior learns to keep it",
                noise,
            )
        return recipe
    if data.depths != {channels}:
        kind = "grey" if channels == 1 else "in colour"
        raise InputError(f"--noisy: every image must be {kind}, as the model is; see --init")
    if recipe.noise is None:
        if noise < _CLEAN:
            raise InputError("--noisy: the images look clean; drop it, or state --noise")
        notes.info("the images have noise of %.2g; state another with --noise", noise)
    least = max(recipe.sigma_min, LEAST_SIGMA * noise)
    most = min(max(recipe.sigma_max, 2 * least), 1.0)
    return replace(recipe, noise=noise, sigma_min=least, sigma_max=most, artefacts=0, quieter=0)
