"""Make an observation from a clean image."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from pnp.errors import InputError, notes
from pnp.io.images.levels import UNIT, Levels
from pnp.likelihoods import noise_model
from pnp.model.optics import Optics
from pnp.restoration.options import DegradeOptions
from pnp.restoration.restorer import check_mask, read_mask, stated_model
from pnp.terms.curves import Srgb


def observe(
    clean: Tensor, options: DegradeOptions, optics: Optics, page: int = 0, levels: Levels = UNIT
) -> Tensor:
    """Blur, reduce, add noise to and mask a C×(Z×)H×W image. An open scene mirrors at its edges."""
    whole = options.scale % 1 == 0
    sides = [int(side / options.scale + 0.5 * (not whole)) for side in clean.shape[-2:]]
    if 0 in sides:
        raise InputError(f"--scale {options.scale} leaves nothing of this image")
    like = clean.new_empty(()).expand(1, *clean.shape[:-2], *sides)
    check_mask(options, like)
    geometry = optics.geometry(like, None if whole else tuple(clean.shape[-2:]))
    frame = geometry.frame
    if frame.shape[-2:] != clean.shape[-2:] and page == 0:
        notes.info("cropped to %d×%d, a multiple of the scale", *frame.shape[::-1])
    if not clean.isfinite().all():
        raise InputError("a clean image must hold no NaN or infinity")
    for axis, size, before, side in zip(
        range(-frame.ndim, 0), geometry.shape, frame[: frame.ndim], frame.shape, strict=True
    ):
        index = np.pad(np.arange(side), (before, size - side - before), mode="symmetric")
        clean = clean.index_select(axis, torch.from_numpy(index).to(clean.device))
    if options.gamma == "srgb":
        observed = Srgb().encode(geometry.operator.apply(Srgb().decode(clean)))
    else:
        observed = geometry.operator.apply(clean)
    noise, random = (
        noise_model(options.stated_noise or "gaussian"),
        np.random.default_rng([options.seed, page]),
    )
    observed, missing = (
        noise.simulate(observed, stated_model(options), random, levels),
        read_mask(options),
    )
    return observed if missing is None else observed.masked_fill_(missing.to(observed.device), 0)
